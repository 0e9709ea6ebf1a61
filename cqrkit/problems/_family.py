"""A sequence of problems that share their rows and differ in the rows' weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..support._stats import Array
from ._layout import Layout
from ._regression import Regression
from ._units import Units

_NEARLY_ZERO = 1e-6  # in working units


@dataclass(frozen=True)
class Family:
    """Member ``j`` gives row ``first + i`` of ``shared`` the weight ``weights[j, i]``.

    Neighbouring members have similar answers, so a solver can start each from the last.

    Attributes
    ----------
    shared : Regression
        In working units. Its own weights are not used.
    first : int
    spans : ndarray of shape (W, 2)
        The range of ``i`` in which a member has weights. They are undefined outside it.
    weights : ndarray of shape (W, rows)
    dropped : ndarray of bool, shape (W, p)
        The columns whose coefficients a member holds at 0.
    least_squares : ndarray of shape (W, 1 + p)
        Each member's least-squares fit: one intercept, then the coefficients.
    describe : callable
        Gives a member's layout and its units.
    """

    shared: Regression
    first: int
    spans: Array
    weights: Array
    dropped: Array
    least_squares: Array
    describe: Callable[[int], tuple[Layout, Units]]

    def member(self, j: int) -> Regression:
        """Give one member by itself: on its rows of positive weight, the largest of which is 1."""
        low, high = self.spans[j]
        places = low + np.flatnonzero(self.weights[j, low:high])
        weights = self.weights[j, places]
        layout, units = self.describe(j)
        # The user's constraints may forbid a 0. Then a dropped coefficient is only pulled hard.
        strength = (
            100.0 * len(places) * self.shared.loss.q if self.shared.user.constraints else np.inf
        )
        return replace(
            self.shared,
            response=self.shared.response[self.first + places],
            design=self.shared.design[self.first + places],
            weights=weights / weights.max(),
            layout=layout,
            l1=np.where(self.dropped[j], strength, 0.0) if self.dropped[j].any() else None,
            units=replace(units, factor=units.factor * weights.max()),
        )

    def windows(self, members: Array) -> tuple[int, Array, Array, Array]:
        """Give ``first``, and these members' ``spans``, ``weights`` and ``dropped``."""
        part = slice(None) if len(members) == len(self.spans) else members  # a slice is no copy
        return self.first, self.spans[part], self.weights[part], self.dropped[part]

    def zero_dropped(self, members: Array, theta: Array) -> None:
        """In these members' ``theta``, clear what a solver left of each dropped coefficient."""
        slopes = theta[:, self.shared.n_intercepts :]
        slopes[self.dropped[members] & (np.abs(slopes) < _NEARLY_ZERO)] = 0.0

    def is_feasible(self, j: int, theta: Array) -> bool:
        """Whether these numbers satisfy the user's constraints on one member."""
        layout, units = self.describe(j)
        return replace(self.shared, layout=layout, units=units).is_feasible(theta)
