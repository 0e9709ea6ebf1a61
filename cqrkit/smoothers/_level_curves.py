"""The curves of a fit in which each level has its own."""

from collections.abc import Callable, Sequence

import numpy as np

from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..errors import ParameterError
from ..support._arguments import is_number, listing
from ..support._columns import Columns, Predictors
from ..support._stats import Array
from ..support._types import IndexValues, Table
from ._curves import Curves


class LevelCurves(Curves):
    """Some curves for each level, and their mean with the given shares.

    `coefficients_at` has each level's own baseline. All the other values are those of the mean.
    """

    def __init__(
        self,
        by_level: Sequence[Curves],
        shares: Array,
        freedom: Callable[[], dict[str, float] | None],
    ) -> None:
        self.by_level = by_level
        self.shares = shares
        self._freedom = freedom
        self._first = first = by_level[0]
        self._counted = [(own, share) for own, share in zip(by_level, shares, strict=True) if share]
        self.data = first.data
        self.q = len(by_level)
        self.points = first.points
        self.exact = first.exact
        self.solver = ", ".join(dict.fromkeys(own.solver for own in by_level))

    def _mean(self, value: Callable[[Curves], Array]) -> Array:
        return np.sum([share * value(own) for own, share in self._counted], axis=0)

    def coefficients_at(self, u: Array) -> Array:
        values = np.array([own.values_at(u) for own in self.by_level])
        return np.c_[values[:, :, 0].T, np.tensordot(self.shares, values[:, :, 1:], 1)]

    def values_at(self, u: Array) -> Array:
        return self._mean(lambda own: own.values_at(u))

    def baseline(self, u: IndexValues) -> Array:
        return self.values_at(self.read_index(u))[:, 0]

    def varying_coef(self, u: IndexValues) -> Array:
        return self.values_at(self.read_index(u))[:, 1:]

    def levels_at(self, u: Array, x: Array) -> Array:
        return np.hstack([own.levels_at(u, x) for own in self.by_level])

    def levels_on(self, data: Data) -> Array:
        return np.column_stack([own.centre_on(data) for own in self.by_level])

    def centre_on(self, data: Data) -> Array:
        return self._mean(lambda own: own.centre_on(data))

    def effect_at(self, place: int, values: Sequence[Array]) -> Array:
        return self._mean(lambda own: own.effect_at(place, values))

    def derivative_at(self, place: int, values: Array, order: int) -> Array:
        return self._mean(lambda own: own.derivative_at(place, values, order))

    @property
    def group_deviations(self) -> dict[str, float]:
        return {
            name: float(sum(share * own.group_deviations[name] for own, share in self._counted))
            for name in self._first.group_deviations
        }

    def unseen_reach(self, rows: Predictors, taus: Array) -> Array:
        return self._mean(lambda own: own.unseen_reach(rows, taus))

    def further_at(self, further: Array) -> Array:
        return self._mean(lambda own: own.further_at(further))

    def smooth_term(self, name: str, values: Table) -> Array:
        return self._mean(lambda own: own.smooth_term(name, values))

    @property
    def kept_columns(self) -> Array:
        return np.any([own.kept_columns for own, _ in self._counted], axis=0)

    @property
    def constant_columns(self) -> Array:
        varying = [own.kept_columns & ~own.constant_columns for own, _ in self._counted]
        return self.kept_columns & ~np.any(varying, axis=0)

    def supported(self, u: Array) -> Array:
        return np.all([own.supported(u) for own, _ in self._counted], axis=0)

    @property
    def df(self) -> dict[str, float] | None:
        return self._freedom()

    # Every level reads its columns in the same way.

    def columns_of(self, place: int) -> tuple[list[Array], Array | None]:
        return self._first.columns_of(place)

    def shown_points(self, place: int, count: int) -> list[Array]:
        return self._first.shown_points(place, count)

    def read_further(self, columns: Columns) -> Array:
        return self._first.read_further(columns)

    def within_range(self, values: Array) -> Array:
        return self._first.within_range(values)


def level_place(loss: Loss, tau: object) -> int:
    """Check the argument ``tau``, and give that level's place."""
    if not isinstance(loss, CompositeQuantile):
        raise ParameterError(f"{loss!r} has no quantile levels; drop tau.")
    if is_number(tau) and len(found := np.flatnonzero(np.abs(loss.taus - tau) < 1e-9)):
        return int(found[0])
    raise ParameterError(
        f"tau must be one of this model's levels, {listing(loss.taus.round(10).tolist())}; got "
        f"{tau!r}. For another, fit with loss=CompositeQuantile(taus=[...])."
    )
