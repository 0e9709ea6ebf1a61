"""The one description of a problem, which every stage writes and every solver reads."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..atoms.losses import Loss
from ..errors import ParameterError
from ..support._arguments import MAX_RESIDUALS, instance
from ..support._stats import Array, mean_sd, rough_location_scale
from ._blocks import Block
from ._layout import Layout, Values, linear_layout
from ._units import ColumnUnits, Units
from ._user_terms import UserTerms

_ROWS_AT_ONCE = 8192  # so that the residuals stay in the processor's cache
_EVERY = slice(None)


class Proximal(NamedTuple):
    """The term ``multiplier · P((units · b)[penalised])``, by the proximal map of ``P``."""

    prox: Callable[[Array, float], Array]
    units: Array
    penalised: Array
    multiplier: float

    def in_working_units(
        self, units: Units | None
    ) -> tuple[Array, Callable[[Array, float], Array]]:
        """Give a factor for each working coefficient, and the term's map for the stretched ones.

        A proximal map takes one step for all its values, so they must share their units.
        """
        assert isinstance(units, ColumnUnits)
        own, sizes = self.penalised, self.units * units.response_scale / units.scales
        unit, multiplier = float(np.exp(np.log(sizes[own]).mean())), self.multiplier / units.factor

        def prox(values: Array, step: float) -> Array:
            shrunk = np.array(values, float)
            if step > 0:
                shrunk[own] = self.prox(shrunk[own] * unit, step * multiplier * unit**2) / unit
            return shrunk

        return np.where(own, sizes / unit, 1.0), prox


@dataclass(frozen=True)
class Regression:
    """Minimise ``Σ_i w_i L(y_ik − a_k − d_i'b) + Σ_j l1_j |b_j| + λ P`` and the user's terms.

    The user's constraints apply too. The unknowns, ``theta``, are the intercepts ``a`` and then
    the coefficients ``b``. A problem whose layout has no intercepts has ``a = 0``.

    Attributes
    ----------
    response : ndarray of shape (n, q), or (n, 1) if the levels share it
    design : ndarray, sparse array or BlockMatrix of shape (n, p)
    weights : ndarray of shape (n,)
    loss : Loss
    layout : Layout
        Names the unknowns.
    user : UserTerms
        The user's constraints and terms. They see the named variables, in the user's units.
    l1 : ndarray of shape (p,), optional
        An infinite weight forces its coefficient to 0.
    penalty : callable, optional
        Gives the convex term ``P`` of the named variables, in the user's units. It may be a
        vector, such as each group's norm.
    lam : float, or ndarray if ``P`` is a vector
        ``λ``: a finite weight for each term of ``P``.
    penalty_constraints : callable, optional
        Gives the constraints that tie a penalty's own variables to the named ones. It is called
        just after ``penalty``.
    magnification : float, optional
        Multiplies every residual before the loss sees it.
    units : Units, optional
        None if the arrays are in the user's units. Solvers get problems in working units, of
        about unit scale, and this is the way back.
    start : ndarray, optional
        A ``theta`` near the solution.
    proximal : Proximal, optional
        The same term as ``penalty``, in the form that the proximal method takes.
    """

    response: Array
    design: Any
    weights: Array
    loss: Loss
    layout: Layout
    user: UserTerms = field(default_factory=UserTerms)
    l1: Array | None = None
    penalty: Callable[[Values], cp.Expression] | None = None
    lam: Any = 1.0
    magnification: float | None = None
    units: Units | None = None
    penalty_constraints: Callable[[Values], list[cp.Constraint]] | None = None
    start: Array | None = None
    proximal: Proximal | None = None

    @classmethod
    def without_rows(cls, loss: Loss, user: UserTerms | None = None) -> "Regression":
        """Give a problem of some kind, to ask the solvers whether they would support it."""
        arrays = np.empty((0, 1)), np.empty((0, 0)), np.empty(0)
        return cls(*arrays, loss, linear_layout(loss.q, 0), UserTerms() if user is None else user)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.layout.size

    @property
    def n_intercepts(self) -> int:
        """The number of free intercepts: ``q`` or 0."""
        return self.size - self.design.shape[1]

    def on_rows(self, rows: Array) -> "Regression":
        """Give the problem on the rows of a mask."""
        arrays = {name: getattr(self, name)[rows] for name in ("response", "design", "weights")}
        return replace(self, **arrays, user=self.user.on_rows(rows))

    def on_columns(self, columns: Array) -> "Regression":
        """Give a linear problem on some columns, without penalties or the user's terms."""
        design = self.design[:, columns]
        layout = linear_layout(self.n_intercepts, design.shape[1])
        return Regression(self.response, design, self.weights, self.loss, layout)

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Give an intercept for each level, which is 0 if none is free, and the coefficients."""
        count = self.n_intercepts
        return theta[:count] if count else np.zeros(self.loss.q), theta[count:]

    def fit_at(self, intercepts: Array, coefficients: Array, rows: slice = _EVERY) -> Array:
        """Give ``a_k + d_i'b`` as (rows, q). Each level's values lie together in memory."""
        return (intercepts[:, None] + self.design[rows] @ coefficients).T

    def residuals_at(self, intercepts: Array, coefficients: Array, rows: slice = _EVERY) -> Array:
        """Give the response less `fit_at`."""
        fit = self.fit_at(intercepts, coefficients, rows)
        return np.subtract(self.response[rows], fit, out=fit)

    @property
    def is_dense(self) -> bool:
        """Whether the design is a NumPy array."""
        return isinstance(self.design, np.ndarray)

    def in_blocks(self, theta: Array, length: int) -> Iterator[tuple[Block, Array]]:
        """Yield about this many rows at a time, with their residuals as (rows, q)."""
        for start in range(0, len(self.weights), length):
            rows = slice(start, start + length)
            yield (
                Block(rows, _EVERY, self.design[rows]),
                self.residuals_at(*self.split(theta), rows),
            )

    def total_loss(self, intercepts: Array, coefficients: Array) -> float:
        """Give the objective's first sum."""
        theta = np.concatenate([intercepts[: self.n_intercepts], coefficients])
        total = 0.0
        for block, residuals in self.in_blocks(theta, _ROWS_AT_ONCE):
            total += float((self.weights[block.rows] @ self.loss.value_at(residuals)).sum())
        return total

    def named(self, theta: Any) -> Values:
        """Give the named variables in the user's units, from numbers or from cvxpy's unknowns."""
        return self.layout.split(theta if self.units is None else self.units.to_user(theta))

    def is_feasible(self, theta: Array) -> bool:
        """Whether these numbers satisfy the user's constraints, with no tolerance."""
        if not self.user.constraints:
            return True
        return all(map(self.user.hold, self.layout.views(self.named(theta))))


@dataclass(frozen=True, kw_only=True)
class Condensed(Regression):
    """A few rows, and the term ``tilt'θ``, in place of a larger problem's loss.

    Its design has a column for every unknown, the intercepts included, and its L1 weights are
    finite. It is compiled alone, with parameters for the rows and the tilt.
    """

    tilt: Array

    @property
    def size(self) -> int:
        return len(self.tilt)


def outlying_loss(loss: Loss, residuals: Array, weights: Array, scale: float = 1.0) -> float:
    """The loss that gross outliers add, beyond what they would at 20 times a typical residual.

    A gap is taken relative to the objective without it, or one outlier would let any answer pass.
    ``scale`` is that of the response.
    """
    sizes = np.abs(residuals)
    limit = 20 * np.median(np.r_[sizes[sizes > 1e-6 * scale], scale, scale])
    far = sizes.max(axis=1) > limit
    if not far.any():
        return 0.0
    pulled_in = np.clip(residuals[far], -limit, limit)
    return float((weights[far] @ (loss.value_at(residuals[far]) - loss.value_at(pulled_in))).sum())


def relative_gap(reached: Any, least: float, outlying: float, floor: float = 1.0) -> Any:
    """How far an objective lies above the least, beyond rounding, as a share of the least."""
    excess = np.maximum(reached - least - 8 * np.finfo(float).eps * outlying, 0)
    return excess / max(abs(least - outlying), floor)


def validate_loss(loss: Any, rows: int, stage: str) -> Loss:
    """Give a loss that the stage can minimise on this many rows."""
    instance("loss", loss, Loss, "CompositeQuantile(9)").validate_for(stage)
    refuse_many_residuals(rows, loss.q)
    return loss


def refuse_many_residuals(rows: int, levels: int) -> None:
    """Refuse a table of rows by levels that would not fit in memory."""
    if rows * levels > MAX_RESIDUALS:
        raise ParameterError(
            f"{rows:,} rows at {levels:,} levels exceed the limit of {MAX_RESIDUALS:,} "
            "residuals; use fewer levels."
        )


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
    describe : callable
        Gives a member's layout and its units.
    """

    shared: Regression
    first: int
    spans: Array
    weights: Array
    dropped: Array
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


def in_working_units(problem: Regression, least_scale: float) -> tuple[Regression, ColumnUnits]:
    """Scale the response and a dense design, and centre them if there are intercepts.

    Levels of weight 0 are left out. ``least_scale`` is the size of a rounding error in the
    response, below which its scale is not taken.
    """
    has_intercepts = problem.n_intercepts > 0
    means, deviations = mean_sd(problem.design, problem.weights)
    centres = means if has_intercepts else np.zeros(len(means))
    sizes = np.hypot(deviations, means - centres)
    scales = np.where(sizes > 0, sizes, 1.0)
    # Solvers read a column, or a level, at a time. So these are built transposed.
    design = (problem.design.T - centres[:, None]) / scales[:, None]

    middle_level = problem.response[:, problem.response.shape[1] // 2]
    (median,), (spread,) = rough_location_scale([middle_level])
    centre = median if has_intercepts else 0.0
    scale = max(spread, abs(median - centre), least_scale)
    used = problem.loss.used_levels
    levels = problem.response.T
    if len(levels) > 1 and not used.all():
        levels = levels[used]
    response = np.subtract(levels, centre, order="C")
    response /= scale

    loss, loss_factor = problem.loss.in_units(scale)
    mean_weight = problem.weights.mean()
    n_intercepts = loss.q if has_intercepts else 0
    units = ColumnUnits(loss_factor * mean_weight, n_intercepts, centre, scale, centres, scales)
    layout = problem.layout
    if n_intercepts != problem.n_intercepts:
        layout = replace(layout, all_shapes={**layout.all_shapes, "intercepts": (n_intercepts,)})
    working = replace(
        problem,
        response=response.T,
        design=design.T,
        weights=problem.weights / mean_weight,
        loss=loss,
        layout=layout,
        l1=None if problem.l1 is None else units.l1_to_working(problem.l1),
        units=units,
    )
    return working, units
