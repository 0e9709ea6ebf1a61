"""The fitted effects of a joint problem."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import stdtrit

from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..effects._design import basis_of
from ..effects.curve import Curve
from ..errors import CqrkitWarning, DataError, ExtrapolationWarning, ParameterError
from ..selection._path import Path
from ..smoothers._curves import Pilot
from ..solvers._stats import SolveStats
from ..support._arguments import listing
from ..support._columns import Columns, Predictors, read_vector, show_value
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import Table
from ._smoothness import Smoothness
from ._working import Point, WorkingRows

_STEPS = 3  # grid points to a piece
_LONG_RUN = 0.15  # of the rows
_UNLIKELY = 1e-3  # the chance that a column unrelated to the index has such a run


class SplineCurves(Pilot):
    """The solution of a `JointProblem`, in the user's units.

    The smoothness may lack some of the data's varying columns. Their curves are exactly 0.
    ``freedom`` has its effects' degrees of freedom, where a penalty on the curves has set them.
    They are NaN where that penalty does not tell them.
    """

    def __init__(
        self,
        data: Data,
        loss: Loss,
        smoothness: Smoothness,
        solution: Point,
        stats: SolveStats,
        path: Path | None = None,
        freedom: Array | None = None,
    ) -> None:
        self.freedom = freedom
        self.path = path
        self.data = data
        self.loss = loss
        self.q = loss.q
        self.smoothness = smoothness
        self.solution = solution
        self.stats = stats
        self.solver = stats.label
        self.design = smoothness.design
        baseline = self.design.effects[0]
        self._bsplines = baseline.bsplines if isinstance(baseline, Curve) else None
        self.points = np.zeros(1) if self._bsplines is None else self._bsplines.grid(_STEPS)

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return self.solution.coefficients[self.design.size :]

    @property
    def kept_columns(self) -> Array:
        return np.array([name in self.design.x_names for name in self.data.x_names], bool)

    @cached_property
    def constant_columns(self) -> Array:
        constant = np.zeros(len(self.data.x_names), bool)
        if self.freedom is not None:
            places = self.design.places[1 : self.design.n_curves]
            constant[self.kept_columns] = [
                not np.ptp(self.solution.coefficients[p]) for p in places
            ]
        return constant

    def coefficients_at(self, u: Array) -> Array:
        values = self.values_at(u)
        offsets = self.solution.offsets
        return np.hstack([values[:, :1] + (offsets - offsets.mean()), values[:, 1:]])

    def values_at(self, u: Array) -> Array:
        design = self.design
        splines = self.solution.coefficients[: design.places[design.n_curves - 1].stop]
        values = np.zeros((len(u), 1 + len(self.data.x_names)))
        if self._bsplines is None:
            values += splines.sum()  # the intercept, unless the effects hold it
        else:
            kept = np.r_[True, self.kept_columns]
            by_curve = splines.reshape(design.n_curves, -1).T
            values[:, kept] = self._bsplines.curve(by_curve, u)
            constant = np.r_[False, self.constant_columns]  # which B-splines would blur by rounding
            values[:, constant] = by_curve[0, constant[kept]]
        if not self.loss.used_levels.all():  # otherwise the offsets sum to 0
            values[:, 0] += self.solution.offsets.mean()
        return values

    def supported(self, u: Array) -> Array:
        """A varying curve lacks support along a stretch where its column holds one value.

        Unless that value is 0, so does the baseline: the rows show only a sum of the two.
        """
        data = self.data
        out = super().supported(u)
        for j in np.flatnonzero(self.kept_columns & ~self.constant_columns):
            for first, last in _long_runs(data.x[:, j]):
                # Rows beyond the run may share the index value at either of its ends.
                low = data.u[first - 1] if first else -np.inf
                high = data.u[last + 1] if last + 1 < len(data.u) else np.inf
                within = (u > low) & (u < high)
                out[within, 1 + j] = False
                out[within, 0] &= data.x[first, j] == 0
        return out

    def warn_if_unsupported(self) -> None:
        """Warn of each varying column that holds one value along a stretch of the index."""
        data = self.data
        for j in np.flatnonzero(self.kept_columns & ~self.constant_columns):
            for first, last in _long_runs(data.x[:, j])[:1]:
                low, high = map(data.show_index, data.u[[first, last]])
                warn(
                    CqrkitWarning(
                        f"{data.x_names[j]!r} does not vary where {data.u_name!r} is from {low} to "
                        f"{high}. Its curve is unsupported there, and is only carried on from the "
                        "other rows; do not interpret it there, or make that column linear."
                    )
                )

    def _further_place(self, place: int) -> int | None:
        """Give a further effect's place in the design, which may lack some varying columns."""
        beyond = place - 1 - len(self.data.x_names)
        return self.design.n_curves + beyond if beyond >= 0 else None

    def effect_at(self, place: int, values: Sequence[Array]) -> Array:
        if (own := self._further_place(place)) is None:
            return super().effect_at(place, values)
        return self._term_at(own, values)

    def _term_at(self, own: int, values: Sequence[Array]) -> Array:
        if (groups := self.design.group_places.get(own)) is not None:
            return basis_of(self.design.effects[own], values) @ self.solution.groups[groups]
        coefficients = self.solution.coefficients[self.design.places[own]]
        return self.design.terms[own].at(values, coefficients)

    def derivative_at(self, place: int, values: Array, order: int) -> Array:
        design, own = self.design, self._further_place(place)
        if own is None:
            kept = np.r_[True, self.kept_columns]
            if not kept[place]:
                return np.zeros(len(values))
            own = int(kept[:place].sum())
        term, coefficients = design.terms[own], self.solution.coefficients[design.places[own]]
        return term.columns([values], order) @ coefficients

    @property
    def group_deviations(self) -> dict[str, float]:
        terms = [self.design.terms[place] for place in self.design.group_places]
        return {
            str(term.effect.name): variance.deviation / term.scale
            for term, variance in zip(terms, self.smoothness.groups, strict=True)
        }

    @property
    def group_effects(self) -> Array:
        return self.solution.groups

    def unseen_reach(self, rows: Predictors, taus: Array) -> Array:
        squares = np.zeros((len(rows.u), len(taus)))
        for place, variance in zip(self.design.group_places, self.smoothness.groups, strict=True):
            seen = basis_of(self.design.effects[place], self.design.values(place, rows)[0]).data
            sizes = (1 - seen) * self.design.multiplier(place, rows) ** 2 * variance.unseen
            squares += np.outer(sizes, stdtrit(variance.df, taus) ** 2)
        return np.sqrt(squares)

    def columns_of(self, place: int) -> tuple[list[Array], Array | None]:
        if (own := self._further_place(place)) is None:
            return super().columns_of(place)
        return self.design.values(own, self.data.predictors())

    def shown_points(self, place: int, count: int) -> list[Array]:
        if (own := self._further_place(place)) is None:
            return super().shown_points(place, count)
        return self.design.effects[own].shown_points(count, *self.columns_of(place)[0])

    def further_at(self, further: Array) -> Array:
        design = self.design
        added = np.empty((len(further), len(design.effects.further)))
        for j, effect in enumerate(design.effects.further if len(further) else ()):
            values, by = design.further_values(effect, further)
            added[:, j] = self._term_at(design.n_curves + j, values) * (1 if by is None else by)
        return added

    def read_further(self, columns: Columns) -> Array:
        """Refuse dates for numbers, and warn of values outside the fitted ranges."""
        data = self.data
        for name, values, is_date in zip(
            columns.names, columns.values.T, columns.dates, strict=True
        ):
            place = data.further_names.index(name)
            if is_date and not data.further_dates[place]:
                raise DataError(f"{name!r} was fitted on numbers; got dates.")
            ends = data.further[:, place].min(), data.further[:, place].max()
            beyond = np.abs(values - np.clip(values, *ends)) > 1e-9 * (ends[1] - ends[0])
            bounded = [each for each in self.design.effects.further if name in each.bounded_columns]
            if bounded and beyond.any():
                low, high = (show_value(end, data.further_dates[place]) for end in ends)
                outcome = "a curve is held at its edge value"
                if not all(each.held_level for each in bounded):
                    outcome = "an effect follows its basis"
                warn(
                    ExtrapolationWarning(
                        f"{beyond.sum()} of {len(values)} values of {name!r} lie outside the "
                        f"fitted range, {low} to {high}; {outcome} there."
                    )
                )
        return columns.values

    def levels_on(self, data: Data) -> Array:
        offsets = self.solution.offsets - self.solution.offsets.mean()
        if isinstance(self.loss, CompositeQuantile):  # the levels fan out with the spread
            return self.centre_on(data)[:, None] + offsets / data.precision[:, None]
        return self.centre_on(data)[:, None] + offsets

    def centre_on(self, data: Data) -> Array:
        values = self.values_at(data.u)
        varying = np.einsum("ij,ij->i", values[:, 1:], data.x)
        return values[:, 0] + varying + self.further_at(data.further).sum(axis=1)

    def smooth_term(self, name: str, values: Table) -> Array:
        effects = self.design.effects
        own = effects.find(name)
        if own is None or own < self.design.n_curves or len(effects[own].columns) > 1:
            known = listing(effects.keys[self.design.n_curves :]) or "none"
            raise ParameterError(f"{name!r} is not a smooth term; this model has {known}.")
        return self._term_at(own, [read_vector(values, name).values[:, 0]])

    def within_range(self, values: Array) -> Array:
        basis = self._bsplines
        if basis is None or not basis.periodic:
            return super().within_range(values)
        # The end of the first period stays where it is, so that a grid over it keeps its order.
        within = (basis.breaks[0] <= values) & (values <= basis.breaks[-1])
        return np.where(within, values, basis.breaks[0] + basis.span * basis.scaled(values))

    def working_rows(self, data: Data) -> WorkingRows:
        """Give some rows, with the varying columns that are left, as the loss sees them."""
        return self.smoothness.rows(data.with_varying(self.kept_columns), self.loss)

    @cached_property
    def df(self) -> dict[str, float]:
        """The degrees of freedom of each effect, by name, before any constraint."""
        effects = self.design.effects
        found = self.freedom
        if found is None:
            found = self.smoothness.freedom(self.working_rows(self.data))
        freedom = found.tolist()
        dropped = dict.fromkeys(self.data.curve_names if effects.has_index else (), 0.0)
        return dropped | {effects.keys[place]: freedom[place] for place in effects.places}

    @property
    def curve_parameters(self) -> float:
        return float(np.nansum(list(self.df.values())))

    def without_linear(self) -> Self:
        """Give the same curves, as a fit to ``y − z'β``."""
        changed = copy(self)
        changed.data = self.data.without_linear(self.beta)
        splines = self.solution.coefficients[: self.design.size]
        changed.solution = self.solution._replace(coefficients=splines)
        return changed

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        response = data.y[:, None] - self.levels_on(data)
        if not profile:
            return response, data.z
        rest = data.without_linear(self.beta)
        rows = self.working_rows(rest)
        centres = data.z.mean(axis=0)
        factors = rows.factors[:, None]
        columns = (data.z - centres) * factors
        left = columns - rows.reduced.smoothed(rows.inverse(self.smoothness.penalty(rest)), columns)
        if rows.groups is not None:
            # Random effects take up most of a column that is constant within the groups, but pay
            # for it in their penalty. So it is stretched back to the information that it holds.
            left *= np.sqrt((rows.weights @ (columns * left)) / (rows.weights @ left**2))
        design = left / factors
        return response - ((data.z - design) @ self.beta)[:, None], design

    def left_out_residuals(self, data: Data, residuals: Array) -> Array:
        """Give, to first order, each row's residual from a fit without that row.

        ``data`` has the linear columns that were fitted, and ``residuals`` are the fit's own.
        """
        rows = self.working_rows(data)
        leverages = rows.leverages(rows.inverse(self.smoothness.penalty(data)))
        offsets = self.solution.offsets - self.solution.offsets.mean()
        scores = rows.scores(residuals * rows.factors, offsets, self.smoothness.noise)
        return residuals + scores / rows.factors * leverages / (1 - leverages)


def _long_runs(column: Array) -> list[tuple[int, int]]:
    """Give the first and last row of each run of equal values that is too long to be chance."""
    starts = np.flatnonzero(np.r_[True, column[1:] != column[:-1], True])
    lengths = np.diff(starts)
    runs = []
    for k in np.flatnonzero(lengths > _LONG_RUN * len(column)):
        share = np.mean(column == column[starts[k]])
        if len(column) * (1 - share) * share ** lengths[k] < _UNLIKELY:
            runs.append((starts[k], starts[k + 1] - 1))
    return runs
