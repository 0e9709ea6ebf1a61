"""Which coefficient belongs to which curve, and the design that they multiply.

The working coefficients are, in order: the curve at the mean of the varying columns; the curve of
each standardised varying column; each further smooth term; and the standardised linear columns.
So no penalty depends on a column's zero or unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ...data import Data
from ...errors import DataError
from ...support._arguments import positions
from ...support._stats import Array, mean_sd
from ._basis import Basis
from ._design import BlockDesign
from ._priors import contrasts

_SMOOTH_SHARE = 0.6  # a further smooth term's pieces, against the index's


@dataclass(frozen=True)
class SmoothTerm:
    """A curve of one further column, with mean 0 over the rows that it was made for."""

    basis: Basis
    means: Array  # of the B-splines

    @cached_property
    def to_splines(self) -> Array:
        """The map from the term's coefficients, one fewer than the B-splines, to theirs."""
        columns = contrasts(self.basis.size).T
        return columns - self.means @ columns

    def columns(self, values: Array) -> Array:
        """Give its columns of the design."""
        return self.basis.curve(self.to_splines, values)


@dataclass(frozen=True)
class Frame:
    """The bases, and the standard units of the varying columns."""

    basis: Basis
    x_names: tuple[str, ...]
    x_centres: Array
    x_scales: Array
    smooth_terms: tuple[SmoothTerm, ...]

    @classmethod
    def of(cls, data: Data, pieces: int, period: float | None) -> Self:
        """Give the frame with about this many pieces along the index."""
        if period is None:
            basis = Basis.at_quantiles(data.distinct, pieces)
        else:
            basis = Basis.around(data.u[0], period, min(pieces, len(data.distinct)))
        terms = []
        for column in data.smooth.T:
            own = Basis.at_quantiles(np.unique(column), round(_SMOOTH_SHARE * pieces))
            terms.append(SmoothTerm(own, own.means(column, data.counts)))
        return cls(basis, data.x_names, *standard_units(data.x, data), tuple(terms))

    def on_columns(self, kept: Array) -> Self:
        """Give the frame for the varying columns at these positions."""
        names = tuple(self.x_names[j] for j in kept)
        return replace(
            self, x_names=names, x_centres=self.x_centres[kept], x_scales=self.x_scales[kept]
        )

    @property
    def n_curves(self) -> int:
        """The number of curves of the index."""
        return 1 + len(self.x_names)

    @property
    def bases(self) -> list[Basis]:
        """Each curve's basis, and then each smooth term's."""
        return [self.basis] * self.n_curves + [term.basis for term in self.smooth_terms]

    @cached_property
    def places(self) -> list[slice]:
        """The coefficients of each curve, and then of each smooth term."""
        sizes = [self.basis.size] * self.n_curves
        sizes += [term.basis.size - 1 for term in self.smooth_terms]
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]

    @property
    def size(self) -> int:
        """The number of coefficients before the linear columns'."""
        return self.places[-1].stop

    def to_splines(self, curve: int) -> Array:
        """Give the map from one curve's or smooth term's coefficients to those of its B-splines."""
        if curve < self.n_curves:
            return np.eye(self.basis.size)
        return self.smooth_terms[curve - self.n_curves].to_splines

    def design(self, data: Data, row_factors: Array | None = None) -> BlockDesign:
        """Give the working design, with each row multiplied by its factor."""
        z_centres, z_scales = standard_units(data.z, data)
        multipliers = np.c_[np.ones(len(data.y)), (data.x - self.x_centres) / self.x_scales]
        pairs = zip(self.smooth_terms, data.smooth.T, strict=True)
        smooth = [term.columns(column) for term, column in pairs]
        others = np.hstack([*smooth, (data.z - z_centres) / z_scales])
        if row_factors is not None:
            multipliers *= row_factors[:, None]
            others *= row_factors[:, None]
        return BlockDesign.of(self.basis, data.u, multipliers, others)

    def to_user(self, data: Data) -> Array:
        """Give the matrix that turns working coefficients into the user's.

        The user's baseline is the curve where every varying and linear column is 0.
        """
        z_centres, z_scales = standard_units(data.z, data)
        matrix = np.diag(np.r_[np.ones(self.size), 1 / z_scales])
        baseline = self.places[0]
        identity = np.eye(self.basis.size)
        for place, centre, scale in zip(self.places[1:], self.x_centres, self.x_scales):  # noqa: B905
            matrix[place, place] = identity / scale
            matrix[baseline, place] = -identity * centre / scale
        matrix[baseline, self.size :] = -z_centres / z_scales
        return matrix

    def state(self) -> dict[str, Any]:
        """Give it as plain data."""
        return {
            "breaks": self.basis.breaks,
            "periodic": self.basis.periodic,
            "x_names": self.x_names,
            "x_centres": self.x_centres,
            "x_scales": self.x_scales,
            "smooth_terms": [(term.basis.breaks, term.means) for term in self.smooth_terms],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        basis = Basis(state["breaks"], state["periodic"])
        terms = tuple(SmoothTerm(Basis(breaks), means) for breaks, means in state["smooth_terms"])
        return cls(basis, state["x_names"], state["x_centres"], state["x_scales"], terms)


def standard_units(columns: Array, data: Data) -> tuple[Array, Array]:
    """Give each column's mean, and its standard deviation or 1 if it is constant."""
    centres, scales = mean_sd(columns, data.weights)
    return centres, np.where(np.ptp(columns, axis=0) > 0, scales, 1.0)


def with_smooth_terms(data: Data, smooth: Any) -> Data:
    """Turn the linear columns that the argument ``smooth`` names into further smooth terms."""
    moved = np.isin(np.arange(len(data.z_names)), positions("smooth", smooth, data.z_names))
    return data.with_smooth(moved) if moved.any() else data


def within_one_period(data: Data, period: float) -> Data:
    """Move every index value into the first period, and sort the rows again."""
    start = np.floor(data.u[0] / period) * period
    phases = start + np.round((data.u - start) / period, 12) % 1 * period
    order = np.argsort(phases, kind="stable")
    held_at = np.where(data.held_at >= 0, np.argsort(order)[data.held_at], -1)
    wrapped = data.subset(order).changed(u=phases[order], held_at=held_at)
    if wrapped.span < 1e-9 * period:
        raise DataError(
            f"Every value of {data.u_name!r} falls at one point of the period {period:g}, so no "
            "curve can be fitted; check the period's unit, which is days for dates."
        )
    return wrapped
