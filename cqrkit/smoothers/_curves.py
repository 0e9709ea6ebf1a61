"""What every estimate of the curves offers, however it was made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..atoms.losses import Loss
from ..data import Data
from ..errors import DataError, ExtrapolationWarning, ParameterError
from ..support._columns import Columns, Predictors, parse_dates, read_vector
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import IndexValues, Table


class Curves:
    """Base of fitted curves. A subclass gives the first four attributes and `coefficients_at`."""

    data: Data
    q: int
    solver: str
    points: Array  # rising index values, between which straight lines follow the curves well
    exact = False  # whether a further problem is solved for each new index value
    path: Any = None  # of a penalty on the curves

    def coefficients_at(self, u: Array) -> Array:
        """Give the intercepts and then ``α``, as (m, q + d), at index values within the range."""
        raise NotImplementedError

    @property
    def kept_columns(self) -> Array:
        """A mask of the varying columns that no penalty has dropped."""
        return np.ones(len(self.data.x_names), bool)

    @property
    def constant_columns(self) -> Array:
        """A mask of the varying columns whose curves a penalty has made constants other than 0."""
        return np.zeros(len(self.data.x_names), bool)

    @property
    def structure(self) -> dict[str, str]:
        """Whether each varying column's coefficient is "zero", "constant" or "varying"."""
        kinds = np.where(self.constant_columns, "constant", "varying")
        kinds = np.where(self.kept_columns, kinds, "zero")
        return dict(zip(self.data.x_names, kinds.tolist(), strict=True))

    @property
    def unrefined(self) -> Curves:
        """The curves before any last refinement. The smoother's linear map belongs to these."""
        return self

    def supported(self, u: Array) -> Array:
        """Mark where the rows say something of the baseline and of each ``α``, as (m, 1 + d)."""
        return np.ones((len(u), 1 + len(self.data.x_names)), bool)

    def values_at(self, u: Array) -> Array:
        """Give the baseline and ``α`` as (m, 1 + d), at index values within the range."""
        coef = self.coefficients_at(u)
        return np.column_stack([coef[:, : self.q].mean(axis=1), coef[:, self.q :]])

    def baseline(self, u: IndexValues) -> Array:
        """Give the mean of the intercepts at each index value, as (m,)."""
        return self.coefficients_at(self.read_index(u))[:, : self.q].mean(axis=1)

    def varying_coef(self, u: IndexValues) -> Array:
        """Give ``α(u)``, as (m, number of varying columns)."""
        return self.coefficients_at(self.read_index(u))[:, self.q :]

    def levels_at(self, u: Array, x: Array) -> Array:
        """Give ``α0_k(u) + x'α(u)`` as (m, q), at index values within the range."""
        coef = self.coefficients_at(u)
        return coef[:, : self.q] + np.einsum("ij,ij->i", coef[:, self.q :], x)[:, None]

    def levels_on(self, data: Data) -> Array:
        """Give the fit at each level of any rows as (n, q), without the linear columns' part."""
        return self.levels_at(np.clip(data.u, *self.data.u[[0, -1]]), data.x)

    def centre_on(self, data: Data) -> Array:
        """Give the mean of `levels_on`."""
        return self.levels_on(data).mean(axis=1)

    # An effect's place counts the baseline, the varying columns, and then any further effects.

    def effect_at(self, place: int, values: Sequence[Array]) -> Array:
        """Give one effect at some values of its columns, before any multiplier."""
        return self.values_at(values[0])[:, place]

    def derivative_at(self, place: int, values: Array, order: int) -> Array:
        """Give a derivative of one curve of a joint fit."""
        raise NotImplementedError

    @property
    def group_deviations(self) -> dict[str, float]:
        """The standard deviation of each random effect, by name."""
        return {}

    @property
    def group_effects(self) -> Array:
        """The coefficients of all the random effects of a joint fit."""
        raise NotImplementedError

    def unseen_reach(self, rows: Predictors, taus: Array) -> Array:
        """Give how far from 0 these quantiles of the effects of new groups lie, as (m, levels)."""
        raise NotImplementedError

    def columns_of(self, place: int) -> tuple[list[Array], Array | None]:
        """Give the columns that one effect reads in the fit's rows, and its multiplier."""
        return [self.data.u], self.data.x[:, place - 1] if place else None

    def shown_points(self, place: int, count: int) -> list[Array]:
        """Give about this many values of one effect's columns, at which to show it."""
        return [np.linspace(self.data.u[0], self.data.u[-1], count)]

    def further_at(self, further: Array) -> Array:
        """Give what each further effect adds to the fit, at (m, k) values of their columns."""
        return np.zeros((len(further), 0))

    def read_further(self, columns: Columns) -> Array:
        """Check new values of some of the further columns."""
        return columns.values

    def smooth_term(self, name: str, values: Table) -> Array:
        """Give a further smooth term at some values of its column, as (m,). Its mean is 0."""
        raise ParameterError('This model has no smooth terms; they need smoother="spline".')

    @property
    def df(self) -> dict[str, float] | None:
        """The degrees of freedom of each effect, by name, if they are counted."""
        return None

    def left_out_residuals(self, data: Data, residuals: Array) -> Array | None:
        """Give each row's residual from a fit without that row, or None if that takes refitting."""
        return None

    def read_index(self, u: Any) -> Array:
        """Read index values, and bring them within the fitted range."""
        data = self.data
        index = read_vector(parse_dates(u) if data.dated else u, "u")
        if not data.has_index:
            return np.zeros(len(index.values))
        if index.dates[0] and not data.dated:
            raise DataError(f"The index {data.u_name!r} was fitted on numbers; got dates.")
        data.compare_zones(index)
        return self.within_range(index.values[:, 0])

    def within_range(self, values: Array) -> Array:
        """Move index values that lie outside the fitted range to its edge, with a warning."""
        data = self.data
        ends = data.u[[0, -1]]
        inside = np.clip(values, *ends)
        if count := np.count_nonzero(np.abs(values - inside) > 1e-9 * (ends[1] - ends[0])):
            low, high = map(data.show_index, ends)
            warn(
                ExtrapolationWarning(
                    f"{count} of {len(values)} values of {data.u_name!r} lie outside the fitted "
                    f"range, {low} to {high}; each curve is held at its edge value there."
                )
            )
        return inside


class Pilot(Curves):
    """Curves that were fitted beside the linear columns, from which ``β`` can be refitted."""

    loss: Loss

    @property
    def curve_parameters(self) -> float:
        """The degrees of freedom that all the curves take together."""
        raise NotImplementedError

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        """Give the refit's response ``y*`` as (n, q), and its design ``d`` as (n, p).

        With ``profile``, the smoother's fit of each linear column is taken from that column.
        """
        raise NotImplementedError


class GridCurves(Curves):
    """Curves given at rising points and joined by straight lines. One point makes constants."""

    def __init__(self, data: Data, points: Array, coef: Array, solver: str) -> None:
        self.data = data
        self.points = points
        self.coef = coef
        self.solver = solver
        self.q = coef.shape[1] - len(data.x_names)

    def coefficients_at(self, u: Array) -> Array:
        return interpolate(self.points, self.coef, u)


def interpolate(points: Array, values: Array, u: Array) -> Array:
    """Join the rows of ``values`` by straight lines, and hold them level past the ends."""
    if len(points) == len(u) and np.array_equal(points, u):
        return values
    flat = values.reshape(len(points), -1)
    out = np.empty((flat.shape[1], len(u)))
    for row, column in zip(out, flat.T, strict=True):
        row[:] = np.interp(u, points, column)
    return out.T.reshape(len(u), *values.shape[1:])


def lattice(data: Data, step: float) -> Array:
    """Give evenly spaced points next to the data, or its distinct values if those are few."""
    values = data.distinct
    low = values[0]
    span = values[-1] - values[0]
    count = np.ceil(span / step)
    cells = np.minimum(np.floor((values - low) * (count / span)), count - 1)
    cells = cells[np.r_[True, cells[1:] > cells[:-1]]]
    points = low + np.union1d(cells, cells + 1) * (span / count)
    points[-1] = values[-1]
    return points if len(points) < len(values) else values
