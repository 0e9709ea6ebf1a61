"""The fitted effects of a joint problem."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..effects._design import LINEAR, basis_of, columns_of
from ..effects._list import Effects
from ..errors import CqrkitWarning
from ..solvers._solver import SolveStats
from ..support._columns import Predictors, read_vector
from ..support._runtime import warn
from ..support._stats import Array
from ..support._subclasses import Documented
from ..support._types import IndexValues, Table
from ._layout import level_shares
from ._rows import Point
from ._smoothness import Smoothness

_LONG_RUN = 0.15  # of the rows
_UNLIKELY = 1e-3  # the chance that a multiplier which is unrelated to its column has such a run


class Solution(Documented):
    """The solution of a `JointProblem`, in the user's units.

    With slopes by level, an effect is the mean of the levels' own, with the weights ``shares``.
    """

    def __init__(
        self,
        data: Data,
        loss: Loss,
        effects: Effects,
        smoothness: Smoothness,
        point: Point,
        stats: SolveStats,
    ) -> None:
        self.data = data
        self.loss = loss
        self.q = loss.q
        self.effects = effects
        self.smoothness = smoothness
        self.design = smoothness.design
        self.point = point
        self.stats = stats
        self.solver = stats.label
        self.shares = np.ones(1) if smoothness.functions is None else level_shares(loss)

    @property
    def level_coef(self) -> Array:
        """The linear coefficients at each level, as (q, p)."""
        own = self.point.coefficients[:, self.design.places[LINEAR]]
        return np.broadcast_to(own, (self.q, own.shape[1]))

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return self.shares @ self.point.coefficients[:, self.design.places[LINEAR]]

    def baseline(self, u: IndexValues) -> Array:
        """The mean of the levels' intercepts at each index value, as (m,)."""
        return self.index_curves(self.effects.read_index(self.data, u))[:, 0]

    def varying_coef(self, u: IndexValues) -> Array:
        """``α(u)``, as (m, number of varying columns)."""
        return self.index_curves(self.effects.read_index(self.data, u))[:, 1:]

    def smooth_term(self, name: str, values: Table) -> Array:
        """A further smooth term at some values of its column, as (m,). Its mean is 0."""
        own = self.effects.find_smooth_term(name)
        return self.effect_at(own, [read_vector(values, name).values[:, 0]])

    @cached_property
    def df(self) -> dict[str, float] | None:
        """The degrees of freedom of each effect, by name, before any constraint."""
        edf = self.smoothness.edf(self.smoothness.rows(self.data, self.loss))
        return {label: edf[name] for name, label in self.effects.short_labels.items()} or None

    # The rest serves the package itself, and is not part of the API.

    def on_level(self, place: int) -> Self:
        """The same solution, with its effects read at one level."""
        changed = copy(self)
        changed.shares = np.eye(self.q)[place]
        return changed

    def changed(self, data: Data, smoothness: Smoothness, point: Point) -> Solution:
        """A solution of the same model, for other columns or with other coefficients."""
        return Solution(data, self.loss, self.effects, smoothness, point, self.stats)

    def with_linear(self, data: Data, coefficients: Array) -> Solution:
        """The same effects beside the linear columns of some data, with these coefficients."""
        own = self.point.coefficients[:, : self.design.places[LINEAR].start]
        point = self.point._replace(coefficients=np.hstack([own, coefficients]))
        return self.changed(data, self.smoothness.on(data), point)

    def restricted(self, structure: Mapping[str, str]) -> Solution:
        """The same fit, without the coefficients that some flat curves do not need."""
        smoothness = self.smoothness.restricted(structure)
        parts = [
            self.point.coefficients[:, place][:, : smoothness.design.terms[name].size]
            for name, place in self.design.places.items()
        ]
        return self.changed(
            self.data, smoothness, self.point._replace(coefficients=np.hstack(parts))
        )

    def effect_at(self, name: str, values: Sequence[Array], derivative: int = 0) -> Array:
        """One term at some values of its columns, before any multiplier."""
        term = self.design.terms[name]
        if (groups := self.design.group_places.get(name)) is not None:
            return basis_of(term.effect, values) @ self.point.groups[groups]
        coefficients = self.shares @ self.point.coefficients[:, self.design.places[name]]
        if derivative:
            return term.columns(values, derivative) @ coefficients
        # The offsets sum to 0, but for those of any levels of weight 0.
        is_first = name == next(iter(self.design.terms)) and not self.loss.used_levels.all()
        return term.at(values, coefficients) + is_first * self.point.offsets.mean()

    def index_curves(self, u: Array) -> Array:
        """The baseline, or else the intercept, and then ``α``, as (m, 1 + d)."""
        names = list(self.design.terms)[: 1 + len(self.data.x_names)]
        return np.column_stack([self.effect_at(name, [u]) for name in names])

    def intercepts_at(self, u: Array) -> Array:
        """Each level's baseline, as (m, q)."""
        name, term = next(iter(self.design.terms.items()))
        own = self.point.coefficients[:, self.design.places[name]]
        return term.at([u], own.T) + self.point.offsets

    def fits(self, rows: Predictors) -> Array:
        """The fit without the levels' offsets: one column, or one for each level."""
        coefficients, design = self.point.coefficients.T, self.design
        total = rows.z @ coefficients[design.places[LINEAR]]
        for name, term in design.terms.items() if len(rows.u) else ():
            values, by = columns_of(term.effect, self.data, rows)
            if name in design.group_places:
                own = self.effect_at(name, values)[:, None]
            elif name != LINEAR and term.size:
                own = term.at(values, coefficients[design.places[name]])
            else:
                continue
            total += own if by is None else own * by[:, None]
        return total

    def centre(self, rows: Predictors) -> Array:
        """The mean of the levels."""
        return self.fits(rows) @ self.shares + self.point.offsets.mean()

    def levels_on(self, data: Data) -> Array:
        """The fit at each level for some of the rows, as (n, q). Quantiles follow their spread."""
        offsets = self.point.offsets
        if isinstance(self.loss, CompositeQuantile) and data.row_precision is not None:
            offsets = offsets.mean() + (offsets - offsets.mean()) / data.precision[:, None]
        return self.fits(data.predictors()) + offsets

    def leave_one_out(self, residuals: Array) -> Array:
        """Turn the fit's residuals into those from fits without each row, to first order."""
        rows = self.smoothness.rows(self.data, self.loss)
        offsets = self.point.offsets - self.point.offsets.mean()
        if self.smoothness.functions is not None:
            fits = self.fits(self.data.predictors())
            offsets = (rows.weights * rows.factors) @ fits / rows.weights.sum()
            offsets -= self.shares @ offsets
        scores = rows.scores(residuals * rows.factors, offsets, self.smoothness.noise)
        leverages = rows.leverages(self.smoothness.penalty())
        return residuals + scores / rows.factors * leverages / (1 - leverages)

    # Random effects

    @property
    def group_sd(self) -> dict[str, float]:
        """The standard deviation of each random effect, by name."""
        pairs = zip(self.design.group_places, self.smoothness.groups, strict=True)
        return {name: each.deviation / self.design.terms[name].scale for name, each in pairs}

    def group_columns(self, rows: Predictors, excluded: Container[str]) -> tuple[Any, Array]:
        """Part the random effects of some rows into the fitted groups' and those of new groups.

        Returns the working columns ``Z`` of the former, and the working multipliers of the latter.
        """
        design, bases, is_known = self.design, [], []
        multipliers = np.ones((len(rows.u), len(design.group_places)))
        for j, name in enumerate(design.group_places):
            labels, by = columns_of(design.terms[name].effect, self.data, rows)
            bases.append(basis_of(design.terms[name].effect, labels))
            is_known.append(bases[-1].data * (name not in excluded))
            multipliers[:, j] = 1 if by is None else by
        known = multipliers * np.transpose(is_known)
        for basis, own in zip(bases, (known @ design.group_to_user).T, strict=True):
            basis.data *= own
        return sparse.hstack(bases, "csr"), (multipliers - known) @ design.group_to_user

    # Where the rows say nothing of a curve

    @cached_property
    def _stretches(self) -> dict[str, list[tuple[Array, float]]]:
        """For each varying curve, where its multiplier holds one value for long, and that value.

        A stretch is given by the column's values just before it, at its ends, and just after it.
        """
        found = {}
        for name in self.effects.index_curves[1:]:
            if self.design.terms[name].size > 1:
                u, by = np.r_[-np.inf, self.data.u, np.inf], self.effects[name].by
                column = self.data.x[:, self.data.x_names.index(str(by))]
                runs = _long_runs(column)
                found[name] = [(u[[a, a + 1, b + 1, b + 2]], column[a]) for a, b in runs]
        return found

    def supported(self, name: str, values: Array) -> Array:
        """Mark where the rows say something of a curve.

        Where a multiplier holds one value other than 0, they show only its sum with the baseline.
        """
        out = np.ones(len(values), bool)
        for own, stretches in self._stretches.items():
            for ends, value in stretches:
                if name == own or (name == self.effects.baseline and value != 0):
                    out &= (values <= ends[0]) | (values >= ends[-1])
        return out

    def warn_if_unsupported(self) -> None:
        """Warn of each varying column that holds one value along a stretch of the index."""
        for name, stretches in self._stretches.items():
            for ends, _ in stretches[:1]:
                low, high = map(self.data.show_index, ends[1:3])
                warn(
                    CqrkitWarning(
                        f"{self.effects[name].by!r} does not vary where {self.data.u_name!r} is "
                        f"from {low} to {high}. Its curve is unsupported there, and is only "
                        "carried on from the other rows; do not interpret it there, or make that "
                        "column linear."
                    )
                )

    # As the pilot of a `RefitStage`

    def curve_parameters(self) -> float:
        """The degrees of freedom that all the effects take together."""
        return float(sum((self.df or {}).values()))

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        """The refit's response ``y*`` as (n, q), and its design ``d`` as (n, p)."""
        response, design = data.y[:, None] - self.levels_on(data), data.z
        if profile:
            rest = data.without_linear(self.beta)
            smoothness = self.smoothness.on(rest)
            rows = smoothness.rows(rest, self.loss)
            columns, fit = (data.z - data.z.mean(axis=0)) * rows.factors[:, None], rows.equations
            left = columns - fit.fit(*fit.coefficients(fit.moments(columns), smoothness.penalty()))
            if rows.groups is not None:
                # Random effects take up most of a column that is constant within the groups, but
                # pay for it in their penalty. So it is stretched back to the information it holds.
                left *= np.sqrt((rows.weights @ (columns * left)) / (rows.weights @ left**2))
            design = left / rows.factors[:, None]
        response += (design @ self.beta)[:, None]
        return response, design


def _long_runs(column: Array) -> list[tuple[int, int]]:
    """Find the first and last row of each run of equal values that is too long to be chance."""
    starts = np.flatnonzero(np.r_[True, column[1:] != column[:-1], True])
    lengths = np.diff(starts)
    runs = []
    for k in np.flatnonzero(lengths > _LONG_RUN * len(column)):
        share = np.mean(column == column[starts[k]])
        if len(column) * (1 - share) * share ** lengths[k] < _UNLIKELY:
            runs.append((starts[k], starts[k + 1] - 1))
    return runs
