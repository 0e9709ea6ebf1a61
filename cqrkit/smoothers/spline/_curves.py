"""Fitted spline curves."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from ...atoms.losses import CompositeQuantile, Loss
from ...data import Data
from ...errors import CqrkitWarning, ParameterError
from ...selection._path import Path
from ...solvers._stats import SolveStats
from ...support._arguments import listing
from ...support._columns import read_vector
from ...support._runtime import warn
from ...support._stats import Array
from ...support._types import Table
from .._curves import Pilot
from ._design import with_ridge
from ._newton import Point
from ._rows import Rows
from ._shapes import spline_names
from ._smoothness import Smoothness

_STEPS = 3  # grid points to a piece
_LONG_RUN = 0.15  # of the rows
_UNLIKELY = 1e-3  # the chance that a column unrelated to the index has such a run


class SplineCurves(Pilot):
    """The solution of a `JointProblem`, in the user's units.

    The smoothness may lack some of the data's varying columns. Their curves are exactly 0.
    """

    def __init__(
        self,
        data: Data,
        loss: Loss,
        smoothness: Smoothness,
        solution: Point,
        stats: SolveStats,
        path: Path | None = None,
    ) -> None:
        self.path = path
        self.data = data
        self.loss = loss
        self.q = loss.q
        self.smoothness = smoothness
        self.solution = solution
        self.stats = stats
        self.solver = stats.label
        self.points = smoothness.frame.basis.grid(_STEPS)

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return self.solution.coefficients[self.smoothness.frame.size :]

    @property
    def kept_columns(self) -> Array:
        return np.array([name in self.smoothness.frame.x_names for name in self.data.x_names], bool)

    def coefficients_at(self, u: Array) -> Array:
        values = self.values_at(u)
        offsets = self.solution.offsets
        return np.hstack([values[:, :1] + (offsets - offsets.mean()), values[:, 1:]])

    def values_at(self, u: Array) -> Array:
        frame = self.smoothness.frame
        splines = self.solution.coefficients[: frame.n_curves * frame.basis.size]
        values = np.zeros((len(u), 1 + len(self.data.x_names)))
        kept = np.r_[True, self.kept_columns]
        values[:, kept] = frame.basis.curve(splines.reshape(frame.n_curves, -1).T, u)
        values[:, 0] += self.solution.offsets.mean()  # which is 0 unless a level has no weight
        return values

    def supported(self, u: Array) -> Array:
        """A varying curve lacks support along a stretch where its column holds one value.

        Unless that value is 0, so does the baseline: the rows show only a sum of the two.
        """
        data = self.data
        out = super().supported(u)
        for j in np.flatnonzero(self.kept_columns):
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
        for j in np.flatnonzero(self.kept_columns):
            for first, last in _long_runs(data.x[:, j])[:1]:
                low, high = map(data.show_index, data.u[[first, last]])
                warn(
                    CqrkitWarning(
                        f"{data.x_names[j]!r} does not vary where {data.u_name!r} is from {low} to "
                        f"{high}. Its curve is unsupported there, and is only carried on from the "
                        "other rows; do not interpret it there, or make that column linear."
                    )
                )

    def smooth_terms_at(self, smooth: Array) -> Array:
        terms = np.empty(smooth.shape)
        for j, column in enumerate(smooth.T):
            terms[:, j] = self._term_at(j, column)
        return terms

    def levels_on(self, data: Data) -> Array:
        offsets = self.solution.offsets - self.solution.offsets.mean()
        if isinstance(self.loss, CompositeQuantile):  # the levels fan out with the spread
            return self.centre_on(data)[:, None] + offsets / data.precision[:, None]
        return self.centre_on(data)[:, None] + offsets

    def centre_on(self, data: Data) -> Array:
        values = self.values_at(data.u)
        varying = np.einsum("ij,ij->i", values[:, 1:], data.x)
        return values[:, 0] + varying + self.smooth_terms_at(data.smooth).sum(axis=1)

    def _term_at(self, term: int, values: Array) -> Array:
        frame = self.smoothness.frame
        curve = frame.n_curves + term
        splines = frame.to_splines(curve) @ self.solution.coefficients[frame.places[curve]]
        return frame.bases[curve].curve(splines, values)

    def smooth_term(self, name: str, values: Table) -> Array:
        names = self.data.smooth_names
        name = dict(zip(self.data.term_labels, names, strict=True)).get(name, name)
        if name not in names:
            raise ParameterError(
                f"{name!r} is not a smooth term; this model has {listing(names) or 'none'}."
            )
        return self._term_at(names.index(name), read_vector(values, name).values[:, 0])

    def within_range(self, values: Array) -> Array:
        basis = self.smoothness.frame.basis
        if not basis.periodic:
            return super().within_range(values)
        # The end of the first period stays where it is, so that a grid over it keeps its order.
        within = (basis.breaks[0] <= values) & (values <= basis.breaks[-1])
        return np.where(within, values, basis.breaks[0] + basis.span * basis.scaled(values))

    def _rows(self, data: Data) -> Rows:
        return Rows.of(data.with_varying(self.kept_columns), self.smoothness.frame, self.loss)

    @cached_property
    def df(self) -> dict[str, float]:
        """The degrees of freedom of each curve and smooth term, by name, before any constraint."""
        live = np.r_[True, self.kept_columns, np.ones(len(self.data.smooth_names), bool)]
        freedom = np.zeros(len(live))
        freedom[live] = self.smoothness.freedom(self._rows(self.data))
        return dict(zip(spline_names(self.data), freedom.tolist(), strict=True))

    def with_path(self, path: Path | None) -> SplineCurves:
        """Give the same curves, with the path of the penalty that chose among them."""
        return SplineCurves(self.data, self.loss, self.smoothness, self.solution, self.stats, path)

    def without_linear(self) -> Self:
        """Give the same curves, as a fit to ``y − z'β``."""
        changed = copy(self)
        changed.data = self.data.without_linear(self.beta)
        splines = self.solution.coefficients[: self.smoothness.frame.size]
        changed.solution = Point(self.solution.offsets, splines)
        return changed

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        response = data.y[:, None] - self.levels_on(data)
        if not profile:
            return response, data.z
        rest = data.without_linear(self.beta)
        rows = self._rows(rest)
        centres = data.z.mean(axis=0)
        weights = rows.weights * rows.factors
        moments = rows.design.transposed_times(weights[:, None] * (data.z - centres))
        penalised = with_ridge(rows.gram + self.smoothness.penalty(rest))
        smoothed = rows.design.times(np.linalg.solve(penalised, moments)) / rows.factors[:, None]
        response -= ((smoothed + centres) @ self.beta)[:, None]
        return response, data.z - centres - smoothed

    def left_out_residuals(self, data: Data, residuals: Array) -> Array:
        """Give, to first order, each row's residual from a fit without that row.

        ``data`` has the linear columns that were fitted, and ``residuals`` are the fit's own.
        """
        rows = self._rows(data)
        leverages = rows.leverages(self.smoothness.penalty(data))
        offsets = self.solution.offsets - self.solution.offsets.mean()
        scores = rows.scores(residuals * rows.factors, offsets, self.loss, self.smoothness.errors)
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
