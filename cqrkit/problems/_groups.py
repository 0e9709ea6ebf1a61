"""The normal equations of a design beside random effects.

The groups' coefficients are very many, but their columns are sparse and each has a ridge penalty.
So they are eliminated, which leaves a small dense problem for all the other coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..support._algebra import consecutive, with_ridge
from ..support._arguments import MAX_COEFFICIENTS
from ..support._stats import Array
from ._blocks import Block, BlockMatrix, Lazy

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
    copies : ndarray or float
        How many times each group counts. The bootstrap draws that.
    """

    matrix: sparse.csr_array
    sizes: tuple[int, ...]
    ridges: Array
    copies: Array | float = 1.0

    def alone(self, counts: Array) -> Array:
        """Mark the rows that some group has to itself. A count of 2 is the same row twice."""
        members = self.matrix != 0
        return (members @ (members.sum(axis=0) == 1)) & (counts < 2)

    def by_effect(self, values: Array) -> Array:
        """Add up the groups' values within each effect."""
        return np.array([values[place].sum(axis=0) for place in consecutive(self.sizes)])

    @cached_property
    def penalty(self) -> Array:
        """The diagonal of ``Λ``."""
        return np.repeat(self.ridges, self.sizes) * self.copies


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
            self._block = self._of_groups + sparse.diags_array(groups.penalty, format="csr")
            self._inverse = _GroupInverse(self._block, groups.sizes)
            self.shifts = self._inverse @ self._mixed
            self.gram = self._dense - self._mixed.T @ self.shifts

    def with_ridges(self, ridges: Array) -> Self:
        """The same equations, with another penalty for each random effect."""
        changed = copy(self)
        changed._eliminate(self.groups and replace(self.groups, ridges=ridges))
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

    def group_variances(self, inverse: Array, readout: Any = None) -> Array:
        """The posterior variance of each group's coefficient, or of each row of a sparse readout.

        ``inverse`` is that of `gram` plus its penalty. The errors have variance 1.
        """
        if self.groups is None:
            return np.empty(0)
        if readout is None:
            own, shifts = self._inverse.diagonal(), self.shifts
        else:
            own, shifts = self._inverse.quadratic_forms(readout), readout @ self.shifts
        return own + np.einsum("ij,ij->i", shifts @ inverse, shifts)

    def group_edf(self, inverse: Array) -> Array:
        """Each group's degrees of freedom: the share of its effect that its rows determine."""
        penalty = self.groups.penalty if self.groups else 0.0
        return np.maximum(1 - penalty * self.group_variances(inverse), 0)

    @property
    def group_influence(self) -> Array:
        """``λ E``: each group's true effect moves the moments of the others by its row of this."""
        return self.shifts * (self.groups.penalty[:, None] if self.groups else 1.0)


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
        own = self._inverse.quadratic_forms(self.groups.matrix) if self.groups else 0.0
        return self.rows().quadratic_forms(inverse) + own

    def rows(self, eliminated: bool = True) -> BlockMatrix:
        """``D − ZE``, whose products with the errors move the moments; or ``D`` in its blocks."""
        if self.groups is None:
            return self.design
        design, groups, columns = self.design, self.groups.matrix, np.arange(len(self.gram))

        def blocks() -> Iterator[Block]:
            for run in _runs(*design.shape):
                own = design.contracted(design.sparse_basis[run].toarray().T).T
                yield Block(run, columns, own - groups[run] @ self.shifts if eliminated else own)

        return BlockMatrix(Lazy(blocks), design.shape)


class _GroupInverse:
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
            self._rest = _GroupInverse(rest.tocsr(), np.delete(sizes, largest).tolist())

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
        """``z' M⁻¹ z`` for each row ``z`` of a sparse matrix."""
        if self._dense is not None:
            parts = (rows[run] for run in _runs(*rows.shape))
            return np.concatenate([(part * (part @ self._dense)).sum(axis=1) for part in parts])
        if self._rest is None:
            return rows.power(2) @ self._diagonal
        own, rest = rows[:, self._is_first], rows[:, ~self._is_first]
        return own.power(2) @ self._diagonal + self._rest.quadratic_forms(rest - own @ self._shifts)

    def diagonal(self) -> Array:
        """The inverse's diagonal."""
        return self.quadratic_forms(sparse.eye_array(len(self._is_first), format="csr"))


def _runs(rows: int, width: int) -> Iterator[slice]:
    length = _ENTRIES_AT_ONCE // max(width, 1)
    return (slice(start, start + length) for start in range(0, rows, length))
