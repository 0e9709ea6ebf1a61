"""A small additive model, in which each column's term is flat unless the rows show otherwise."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..effects._bsplines import BSplines as Basis
from ..effects._priors import Prior, gentle_prior
from ..support._algebra import contrasts, with_ridge
from ..support._stats import Array
from ._averaging import Belief, LeastSquares, updated_penalty

_PIECES = 5  # at 200 rows
_LEAST_NOISE = 0.1
_MOST_CURVED = 16  # columns, beyond which the terms are straight and share one penalty


@dataclass(frozen=True)
class Additive:
    """A constant, and a term for each column: a spline, or a straight line if it has one piece.

    Every term is held level beyond the column's outer breaks.
    """

    bases: tuple[Basis | None, ...]  # None for a constant column

    @classmethod
    def of(cls, columns: Array, curved: Array, period: float | None = None) -> Self:
        """Give the model for these columns. Those of the mask ``curved`` always get a spline.

        With a period, the first column is periodic.
        """
        pieces = int(_PIECES * (len(columns) / 200) ** 0.2)
        bases: list[Basis | None] = []
        for column, always in zip(columns.T, curved, strict=True):
            distinct = np.unique(column)
            own = pieces + 3 if always else pieces if len(curved) <= _MOST_CURVED else 1
            if period is not None and not bases:
                bases.append(Basis.around(distinct[0], period, own))
            else:
                bases.append(Basis.at_quantiles(distinct, own) if len(distinct) > 1 else None)
        return cls(tuple(bases))

    def _maps(self) -> list[tuple[int, Basis, Array | None, slice]]:
        """Give each term's column, basis, map to B-splines (None if straight) and place."""
        maps = []
        start = 1
        # The straight terms come last, so that they can share a penalty.
        present = [(j, basis) for j, basis in enumerate(self.bases) if basis is not None]
        for j, basis in sorted(present, key=lambda pair: pair[1].pieces == 1):
            to_splines = None if basis.pieces == 1 else contrasts(basis.size).T
            size = 1 if to_splines is None else basis.size - 1
            maps.append((j, basis, to_splines, slice(start, start + size)))
            start += size
        return maps

    def design(self, columns: Array) -> Array:
        """Give the design. A straight term runs from −1 to 1."""
        parts = [np.ones(len(columns))]
        for j, basis, to_splines, _ in self._maps():
            if to_splines is None:
                parts.append(2 * basis.scaled(columns[:, j]) - 1)
            else:
                parts.append(basis.curve(to_splines, columns[:, j]))
        return np.column_stack(parts)

    def values(self, coefficients: Array, columns: Array) -> Array:
        """Give the design times the coefficients, without forming it for many rows at once."""
        parts = np.array_split(columns, 1 + len(columns) // 20_000)
        return np.concatenate([self.design(part) @ coefficients for part in parts])

    def terms(self) -> list[tuple[slice, Prior]]:
        """Give the sets of coefficients that share a penalty."""
        terms, straight = [], []
        for _, basis, to_splines, place in self._maps():
            if to_splines is None:
                straight.append(place)
            else:
                terms.append((place, gentle_prior(basis).carried(to_splines)))
        if len(straight) > _MOST_CURVED:
            straight = [slice(straight[0].start, straight[-1].stop)]
        for place in straight:
            size = place.stop - place.start
            terms.append((place, Prior.of_roughness(np.eye(size))))
        return terms

    def state(self) -> list[Any]:
        """Give it as plain data."""
        return [basis and (basis.breaks, basis.periodic) for basis in self.bases]

    @classmethod
    def from_state(cls, state: list[Any]) -> Self:
        """Undo `state`."""
        return cls(tuple(each and Basis(*each) for each in state))


class AdditiveFitter:
    """Fits an `Additive` to one response after another, on the same rows.

    The responses should have about unit scale. Each fit starts from the penalties of the last.
    """

    def __init__(
        self,
        model: Additive,
        columns: Array,
        weights: Array,
        belief: Belief,
        clusters: Array | None,
    ) -> None:
        self._clusters = clusters
        self._belief = belief
        self.design = model.design(columns)
        self._terms = model.terms()
        self._weights = weights
        self._gram = (self.design.T * weights) @ self.design
        self.restart(10.0)

    def restart(self, ridge: float) -> None:
        """Start the next fit from a ridge penalty that counts as this many rows."""
        self._penalty = np.diag(np.r_[0.0, np.full(len(self._gram) - 1, ridge)])

    def fit(self, response: Array, variance: float) -> Array:
        """Choose the penalties once, and give the coefficients."""
        moment = self.design.T @ (self._weights * response)
        problem = LeastSquares(self._gram, moment, self._weights.sum())
        noises = [variance] * len(self._terms)
        self._penalty = updated_penalty(problem, self._penalty, self._terms, noises, self._belief)
        return np.linalg.solve(with_ridge(self._gram + self._penalty), moment)

    def noise(self, scores: Array) -> float:
        """Give the variance of some scores of mean 0, with what any clusters add to it."""
        variance = max(float(np.average(scores**2, weights=self._weights)), _LEAST_NOISE)
        if self._clusters is None:
            return variance
        return max(
            variance,
            (np.bincount(self._clusters, self._weights * scores) ** 2).sum() / self._weights.sum(),
        )

    def leverages(self) -> Array:
        """Give the share of each response in its own last fit."""
        inverse = np.linalg.inv(with_ridge(self._gram + self._penalty))
        forms = np.einsum("ij,ij->i", self.design @ inverse, self.design)
        return forms * np.minimum(self._weights, 1)
