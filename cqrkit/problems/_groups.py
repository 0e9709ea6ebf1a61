"""The coefficients of random effects: very many, but sparse, and each with a ridge penalty.

No matrix has a row and a column for every group. The groups are eliminated instead, which leaves a
small dense problem for all the other coefficients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..support._algebra import consecutive
from ..support._limits import MAX_COEFFICIENTS
from ..support._stats import Array
from ._blocks import Block, BlockMatrix
from ._regression import RidgeRegression

_ENTRIES_AT_ONCE = 1 << 20  # of a dense matrix that is made only for a moment


@dataclass(frozen=True)
class Groups:
    """The columns ``Z`` of some random effects, and the penalty ``Σ_j λ_j ‖b_j‖² / 2``.

    Attributes
    ----------
    matrix : sparse array of shape (n, groups)
        Within each effect, a row has only one entry.
    sizes : tuple of int
        Each effect's number of groups.
    ridges : ndarray
        Each effect's ``λ``.
    """

    matrix: sparse.csr_array
    sizes: tuple[int, ...]
    ridges: Array

    @property
    def places(self) -> list[slice]:
        """The coefficients of each effect."""
        return consecutive(self.sizes)

    def alone(self, counts: Array) -> Array:
        """Mark the rows that some group has to itself. A count of 2 is the same row twice."""
        members = self.matrix != 0
        return (members @ (members.sum(axis=0) == 1)) & (counts < 2)

    def for_each_group(self, by_effect: Array) -> Array:
        """Repeat each effect's value for its groups."""
        return np.repeat(by_effect, self.sizes)

    def by_effect(self, values: Array) -> Array:
        """Add up the groups' values within each effect."""
        return np.array([values[place].sum(axis=0) for place in self.places])

    @cached_property
    def penalty(self) -> Array:
        """The diagonal of ``Λ``."""
        return self.for_each_group(self.ridges)

    @cached_property
    def _penalty_matrix(self) -> Any:
        return sparse.diags_array(self.penalty, format="csr")

    def with_ridges(self, ridges: Array) -> Self:
        """Give it another penalty."""
        return replace(self, ridges=ridges)

    def weighted(self, weights: Array) -> Any:
        """Give ``Z'W``."""
        return (self.matrix.T * weights).tocsr()

    def inverse(self, products: Any) -> "GroupInverse":
        """Give ``(Z'WZ + Λ)⁻¹``, from ``Z'WZ``."""
        return GroupInverse(products + self._penalty_matrix, self.sizes)


class GroupInverse:
    """The inverse of a sparse matrix that has a block for each effect, of these ``sizes``.

    An effect's own block is diagonal, so the largest is eliminated at once. If the next effect is
    on the same groups, or on groups that contain those, its block is still diagonal, and so on.
    Only effects on crossed groups are left for one dense inverse.
    """

    def __init__(self, matrix: Any, sizes: Sequence[int]) -> None:
        largest = int(np.argmax(sizes))
        self._is_first = first = np.repeat(np.arange(len(sizes)) == largest, sizes)
        self._dense = self._rest = None
        own = matrix if first.all() else matrix[first][:, first]
        if own.nnz > sizes[largest]:
            if len(first) > MAX_COEFFICIENTS[0]:
                raise DataError(
                    f"The random effects on crossed groups have {len(first):,} coefficients "
                    f"besides the largest one's, over the limit of {MAX_COEFFICIENTS[0]:,}; drop "
                    "one of them."
                )
            self._dense = np.linalg.inv(matrix.toarray())
            return
        self._diagonal = 1 / own.diagonal()
        if not first.all():
            mixed = matrix[first][:, ~first]
            self._shifts = sparse.diags_array(self._diagonal) @ mixed
            rest = matrix[~first][:, ~first] - mixed.T @ self._shifts
            self._rest = GroupInverse(rest.tocsr(), np.delete(sizes, largest).tolist())

    def __matmul__(self, vectors: Array) -> Array:
        if self._dense is not None:
            return self._dense @ vectors
        first, product = self._is_first, np.empty(vectors.shape)
        product[first] = (self._diagonal * vectors[first].T).T
        if self._rest is not None:
            product[~first] = self._rest @ (vectors[~first] - self._shifts.T @ vectors[first])
            product[first] -= self._shifts @ product[~first]
        return product

    def quadratic_forms(self, rows: Any) -> Array:
        """Give ``z' M⁻¹ z`` for each row ``z`` of a sparse matrix."""
        if self._dense is not None:
            parts = (rows[run] for run in _runs(*rows.shape))
            return np.concatenate([(part * (part @ self._dense)).sum(axis=1) for part in parts])
        if self._rest is None:
            return rows.power(2) @ self._diagonal
        own, rest = rows[:, self._is_first], rows[:, ~self._is_first]
        return own.power(2) @ self._diagonal + self._rest.quadratic_forms(rest - own @ self._shifts)

    def diagonal(self) -> Array:
        """Give the inverse's diagonal."""
        return self.quadratic_forms(sparse.eye_array(len(self._is_first), format="csr"))


def _runs(rows: int, width: int) -> Iterator[slice]:
    length = _ENTRIES_AT_ONCE // max(width, 1)
    return (slice(start, start + length) for start in range(0, rows, length))


class WeightedGroups:
    """A design ``D`` beside the groups, with the cross-products for some weights ``W``."""

    def __init__(self, design: BlockMatrix, groups: Groups, weights: Array) -> None:
        self.design = design
        self.weights = weights
        weighted = groups.weighted(weights)
        self.of_groups = weighted @ groups.matrix
        self.mixed = (weighted @ design.as_sparse).toarray()
        self.of_design = design.gram(weights)


class Reduced:
    """A weighted least-squares problem in the dense coefficients. This base has no groups.

    Attributes
    ----------
    matrix : BlockMatrix
        Its design.
    gram : ndarray
        Its cross-products.
    """

    def __init__(self, design: BlockMatrix, weights: Array) -> None:
        self.matrix = design
        self.weights = weights

    @cached_property
    def gram(self) -> Array:
        return self.matrix.gram(self.weights)

    def moments(self, response: Array) -> Array:
        """Give the design's weighted products with a response, or with each column of one."""
        return self.matrix.transposed_times((self.weights * response.T).T)

    def effects(self, response: Array) -> Array:
        """Give the groups' coefficients for a response that the dense part has left."""
        return response[:0]

    def smoothed(self, inverse: Array, response: Array) -> Array:
        """Give the whole fit to a response. ``inverse`` is that of the gram plus its penalty."""
        return self.matrix @ (inverse @ self.moments(response))

    def forms(self, inverse: Array) -> Array:
        """Give what one unit of a row's weight adds to its own fit."""
        return self.matrix.quadratic_forms(inverse)

    def freedom(self, inverse: Array) -> Array:
        """Give each group's degrees of freedom: the share of its effect that its rows determine."""
        return np.empty(0)

    def group_covariance(self, deviations: Array) -> Array | float:
        """Give what effects of these standard deviations add to the moments' covariance."""
        return 0.0


class Eliminated(Reduced):
    """What is left for ``D``'s coefficients, once the groups' are fitted.

    With ``E = (Z'WZ + Λ)⁻¹Z'WD``, it has the design ``D − ZE``. Each group moves the moments too,
    by ``λ E_g`` times its true effect.
    """

    def __init__(self, products: WeightedGroups, groups: Groups) -> None:
        self.products = products
        self.groups = groups
        self.inverse = groups.inverse(products.of_groups)
        self.shifts = self.inverse @ products.mixed  # E
        self.gram = products.of_design - products.mixed.T @ self.shifts
        rows = _RowsWithout(products.design.as_sparse, groups.matrix, self.shifts)
        super().__init__(BlockMatrix(rows, products.design.shape), products.weights)

    def moments(self, response: Array) -> Array:
        weighted = (self.weights * response.T).T
        of_groups = self.groups.matrix.T @ weighted
        return self.products.design.transposed_times(weighted) - self.shifts.T @ of_groups

    def effects(self, response: Array) -> Array:
        return self.inverse @ (self.groups.matrix.T @ (self.weights * response.T).T)

    def smoothed(self, inverse: Array, response: Array) -> Array:
        dense = self.products.design @ (inverse @ self.moments(response))
        return dense + self.groups.matrix @ self.effects(response - dense)

    def forms(self, inverse: Array) -> Array:
        return super().forms(inverse) + self.inverse.quadratic_forms(self.groups.matrix)

    def freedom(self, inverse: Array) -> Array:
        variances = self._own_variances + np.einsum("ij,ij->i", self.shifts @ inverse, self.shifts)
        return np.maximum(1 - self.groups.penalty * variances, 0)

    @cached_property
    def _own_variances(self) -> Array:
        return self.inverse.diagonal()

    @property
    def pulls(self) -> Array:
        """``λ E``."""
        return self.groups.penalty[:, None] * self.shifts

    def group_covariance(self, deviations: Array) -> Array:
        terms = self.pulls * self.groups.for_each_group(deviations)[:, None]
        return terms.T @ terms


def reduced(design: BlockMatrix, groups: Groups | None, weights: Array) -> Reduced:
    """Eliminate any groups from a design, under these weights."""
    if groups is None:
        return Reduced(design, weights)
    return Eliminated(WeightedGroups(design, groups, weights), groups)


@dataclass(frozen=True)
class _RowsWithout:
    """The rows of ``D − ZE``, a few at a time: it is dense, and too large to keep."""

    design: sparse.csr_array
    groups: sparse.csr_array
    shifts: Array

    def __iter__(self) -> Iterator[Block]:
        columns = np.arange(self.design.shape[1])
        for run in _runs(*self.design.shape):
            yield Block(run, columns, self.design[run].toarray() - self.groups[run] @ self.shifts)


@dataclass(frozen=True)
class BesideGroups:
    """The design ``(D, Z)``, for the solvers that take a whole sparse matrix."""

    dense: BlockMatrix
    groups: Groups

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.dense.shape[0], self.dense.shape[1] + sum(self.groups.sizes)

    def tocsr(self) -> sparse.csr_array:
        """Give the matrix itself."""
        return sparse.hstack([self.dense.as_sparse, self.groups.matrix], "csr")


@dataclass(frozen=True, kw_only=True)
class MixedRegression(RidgeRegression):
    """Its design is a `BesideGroups`, whose ridges add to the penalty.

    ``root``, ``centre`` and ``limits`` concern only the dense part's coefficients.
    """

    design: BesideGroups
