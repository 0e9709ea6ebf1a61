"""The normal equations of a design beside random effects.

The groups' coefficients are very many, but their columns are sparse and their penalty joins
only the effects of one group. So they are eliminated, which leaves a small dense problem for all
the other coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ..errors import DataError
from ..support._algebra import consecutive, with_ridge
from ..support._arguments import MAX_COEFFICIENTS
from ..support._stats import Array
from ._blocks import Block, BlockMatrix, Lazy

_ENTRIES_AT_ONCE = 1 << 20  # of a dense matrix that is made only for a moment


@dataclass(frozen=True)
class Groups:
    """The columns ``Z`` of some random effects, and the penalty ``b'Λb / 2``.

    Attributes
    ----------
    matrix : sparse array of shape (n, groups)
        Within each effect, a row has only one entry.
    sizes : tuple of int
        Each effect's number of groups.
    precision : ndarray of shape (effects, effects)
        The part of ``Λ`` for one group. It is 0 between effects of different groupings.
    copies : ndarray or float
        How many times each group counts: less for an outlying one, or as the bootstrap draws it.
    """

    matrix: sparse.csr_array
    sizes: tuple[int, ...]
    precision: Array
    copies: Array | float = 1.0

    def alone(self, counts: Array) -> Array:
        """Mark the rows that some group has to itself. A count of 2 is the same row twice."""
        members = self.matrix != 0
        return (members @ (members.sum(axis=0) == 1)) & (counts < 2)

    def by_effect(self, values: Array) -> Array:
        """Add up the groups' values within each effect."""
        return np.array([values[place].sum(axis=0) for place in consecutive(self.sizes)])

    @cached_property
    def penalty(self) -> sparse.csr_array:
        """``Λ``."""
        return for_each_group(self.precision, self.sizes, self.copies)

    def penalty_power(self, power: float) -> sparse.csr_array:
        """A power of ``Λ``, such as its symmetric root."""
        values, vectors = np.linalg.eigh(self.precision)
        own = (vectors * values**power) @ vectors.T * np.equal.outer(self.sizes, self.sizes)
        return for_each_group(own, self.sizes, self.copies**power)


def for_each_group(
    matrix: Array, sizes: Sequence[int], factors: Array | float = 1.0
) -> sparse.csr_array:
    """Repeat a matrix over the effects for every group, times that group's factor."""
    places = [np.arange(own.start, own.stop) for own in consecutive(sizes)]
    first, second = matrix.nonzero()
    rows, columns = (np.concatenate([places[j] for j in side]) for side in (first, second))
    roots = np.broadcast_to(np.sqrt(factors), sum(sizes))
    values = np.repeat(matrix[first, second], np.take(sizes, first)) * roots[rows] * roots[columns]
    return sparse.csr_array((values, (rows, columns)), (len(roots), len(roots)))


class NormalEquations:
    """The matrix ``[[A, C'], [C, Z'WZ + Λ]]``, whose second part belongs to the groups.

    Without groups it is just ``A``.

    Attributes
    ----------
    shifts : ndarray
        ``E = (Z'WZ + Λ)⁻¹C``: how the groups' coefficients follow the others.
    gram : ndarray
        ``A − C'E``: the matrix that is left for those others.
    """

    def __init__(
        self, dense: Array, groups: Groups | None = None, mixed: Any = None, of_groups: Any = None
    ) -> None:
        self._dense = dense
        self._mixed = np.empty((0, len(dense))) if groups is None else mixed
        self._of_groups = of_groups
        self._eliminate(groups)

    def _eliminate(self, groups: Groups | None) -> None:
        self.groups = groups
        self.shifts, self.gram = self._mixed, self._dense
        if groups is not None:
            self._block = self._of_groups + groups.penalty
            self._inverse = _GroupInverse(self._block, groups.sizes)
            self.shifts = self._inverse @ self._mixed
            self.gram = self._dense - self._mixed.T @ self.shifts

    def with_precision(self, precision: Array) -> Self:
        """The same equations, with another penalty on the groups."""
        changed = copy(self)
        changed._eliminate(self.groups and replace(self.groups, precision=precision))
        return changed

    def diagonal(self) -> Array:
        """The whole matrix's diagonal."""
        dense = self._dense.diagonal()
        return np.r_[dense, self._block.diagonal()] if self.groups else dense

    def __matmul__(self, vector: Array) -> Array:
        if self.groups is None:
            return self._dense @ vector
        first, last = np.split(vector, [len(self._dense)])
        return np.r_[
            self._dense @ first + last @ self._mixed, self._mixed @ first + self._block @ last
        ]

    def solve(self, moments: Array, solve_dense: Callable[[Array, Array], Array]) -> Array:
        """Find all the unknowns. ``solve_dense(gram, moments)`` finds those but the groups'."""
        if self.groups is None:
            return solve_dense(self.gram, moments)
        first, last = moments[: len(self.gram)], moments[len(self.gram) :]
        dense = solve_dense(self.gram, first - self.shifts.T @ last)
        return np.concatenate([dense, self._inverse @ last - self.shifts @ dense])

    def group_covariances(self, inverse: Array | None, left: Any, right: Any) -> Array:
        """The posterior covariance of each row of one sparse readout of the groups with another's.

        ``inverse`` is that of `gram` plus its penalty, or None if the other coefficients are known.
        The errors have variance 1.
        """
        found = self._inverse.forms(left, right)
        for run in _runs(len(found), len(self.gram)) if inverse is not None else ():
            carried = left[run] @ self.shifts @ inverse
            found[run] += np.einsum("ij,ij->i", carried, right[run] @ self.shifts)
        return found

    def variances(self, inverse: Array, design: BlockMatrix, of_groups: Any) -> Array:
        """The posterior variance of the fit at any rows of ``D`` and, unless None, of ``Z``."""
        if of_groups is None:
            return design.quadratic_forms(inverse)
        reduced = _less_shifts(design, of_groups, self.shifts)
        return reduced.quadratic_forms(inverse) + self._inverse.forms(of_groups, of_groups)

    def group_edf(self, inverse: Array | None) -> Array:
        """Each group's degrees of freedom: the share of its effect that its rows determine."""
        if self.groups is None:
            return np.empty(0)
        every = sparse.eye_array(len(self.shifts), format="csr")
        return 1 - self.group_covariances(inverse, self.groups.penalty, every)

    @property
    def group_influence(self) -> Array:
        """``Λ E``: each group's true effect moves the moments of the others by its row of this."""
        return self.groups.penalty @ self.shifts if self.groups else self.shifts

    def log_determinant(self, penalty: Array) -> float:
        """That of the whole matrix, with a penalty on the coefficients but the groups'."""
        return self._inverse.log_determinant + np.linalg.slogdet(with_ridge(self.gram + penalty))[1]


class LeastSquares(NormalEquations):
    """Those of a weighted least-squares fit on a design ``D`` and any groups."""

    def __init__(self, design: BlockMatrix, groups: Groups | None, weights: Array) -> None:
        self.design = design
        self.weights = weights
        if groups is None:
            super().__init__(design.gram(weights))
        else:
            weighted = (groups.matrix.T * weights).tocsr()
            mixed, of_groups = design.sums(weighted), weighted @ groups.matrix
            super().__init__(design.gram(weights), groups, mixed, of_groups)

    def inverse(self, penalty: Array) -> Array:
        """The inverse of `gram` plus a penalty."""
        return np.linalg.inv(with_ridge(self.gram + penalty))

    def moments(self, response: Array) -> Array:
        """``(D, Z)'Wy``, for a response or for each column of one."""
        weighted = (self.weights * response.T).T
        dense = self.design.transposed_times(weighted)
        if self.groups is None:
            return dense
        return np.concatenate([dense, self.groups.matrix.T @ weighted])

    def reduced(self, moments: Array) -> Array:
        """The moments that go with `gram`."""
        return moments[: len(self.gram)] - self.shifts.T @ moments[len(self.gram) :]

    def coefficients(self, moments: Array, penalty: Array) -> list[Array]:
        """Solve with a penalty. Returns the design's coefficients, and the groups'."""
        found = self.solve(moments, lambda gram, b: np.linalg.solve(with_ridge(gram + penalty), b))
        return np.split(found, [len(self.gram)])

    def fit(self, dense: Array, of_groups: Array) -> Array:
        """``D c + Z b``."""
        return self.design @ dense + (self.groups.matrix @ of_groups if self.groups else 0.0)

    def leverages(self, inverse: Array) -> Array:
        """What one unit of a row's weight adds to its own fit."""
        return self.variances(inverse, self.design, self.groups and self.groups.matrix)

    def without_design(self) -> NormalEquations:
        """The equations alone, which take little memory."""
        return NormalEquations(self._dense, self.groups, self._mixed, self._of_groups)

    def rows(self, eliminated: bool = True) -> BlockMatrix:
        """``D − ZE``, whose products with the errors move the moments; or ``D`` in its blocks."""
        if self.groups is None:
            return self.design
        return _less_shifts(self.design, self.groups.matrix, self.shifts * eliminated)


def _less_shifts(design: BlockMatrix, of_groups: Any, shifts: Array) -> BlockMatrix:
    def blocks() -> Iterator[Block]:
        for run in _runs(*design.shape):
            own = design.contracted(design.sparse_basis[run].toarray().T).T
            yield Block(run, np.arange(design.shape[1]), own - of_groups[run] @ shifts)

    return BlockMatrix(Lazy(blocks), design.shape)


class _GroupInverse:
    """The inverse of a sparse matrix that has a block for each effect, of these ``sizes``.

    An effect's own block is diagonal, so the largest is eliminated at once. If the next effect is
    on the same groups, or on groups that contain those, its block is still diagonal, and so on.
    Only effects on crossed groups are left for one dense inverse. ``log_determinant`` is that of
    the matrix itself.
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
            factor = cho_factor(matrix.toarray())
            self._dense = cho_solve(factor, np.eye(len(first)))
            self.log_determinant = 2 * np.log(factor[0].diagonal()).sum()
            return
        self._diagonal = 1 / own.diagonal()
        self.log_determinant = -np.log(self._diagonal).sum()
        if not first.all():
            mixed = matrix[first][:, ~first]
            self._shifts = sparse.diags_array(self._diagonal) @ mixed
            rest = matrix[~first][:, ~first] - mixed.T @ self._shifts
            self._rest = _GroupInverse(rest.tocsr(), np.delete(sizes, largest).tolist())
            self.log_determinant += self._rest.log_determinant

    def __matmul__(self, vectors: Array) -> Array:
        if self._dense is not None:
            return self._dense @ vectors
        first, product = self._is_first, np.empty(vectors.shape)
        product[first] = (self._diagonal * vectors[first].T).T
        if self._rest is not None:
            product[~first] = self._rest @ (vectors[~first] - self._shifts.T @ vectors[first])
            product[first] -= self._shifts @ product[~first]
        return product

    def forms(self, left: Any, right: Any) -> Array:
        """``a' M⁻¹ b`` for each row ``a`` of one sparse matrix, and that row ``b`` of another."""
        if self._dense is not None:
            runs = _runs(*left.shape)
            return np.concatenate([(left[r] * (right[r] @ self._dense)).sum(axis=1) for r in runs])
        if self._rest is None:
            return (left * right) @ self._diagonal
        own = [each[:, self._is_first] for each in (left, right)]
        rest = [
            a[:, ~self._is_first] - b @ self._shifts
            for a, b in zip((left, right), own, strict=True)
        ]
        return (own[0] * own[1]) @ self._diagonal + self._rest.forms(*rest)


def _runs(rows: int, width: int) -> Iterator[slice]:
    length = _ENTRIES_AT_ONCE // max(width, 1)
    return (slice(start, start + length) for start in range(0, rows, length))
