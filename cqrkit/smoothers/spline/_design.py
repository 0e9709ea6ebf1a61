"""A spline design, held as one small dense block for each piece of the index."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ...support._stats import Array
from ._basis import Basis

_MOST_DENSE = 60_000  # entries, up to which one dense block is quicker than a loop over pieces
_ROWS_AT_ONCE = 8192  # so that a block's residuals stay in the processor's cache


class Block(NamedTuple):
    """Some rows of a design. They are 0 outside ``columns``."""

    rows: slice | Array
    columns: Array
    values: Array


@dataclass(frozen=True)
class BlockDesign:
    """The matrix ``(c_1 B, …, c_k B, others)``, where ``B`` holds the B-splines of the index.

    Only four B-splines are not 0 in any row. So the work on a row does not grow with the number of
    pieces.
    """

    blocks: list[Block]
    shape: tuple[int, int]

    @classmethod
    def of(cls, basis: Basis, index: Array, multipliers: Array, others: Array) -> Self:
        """Build it from the index, the (n, k) columns ``c``, and the other columns."""
        n, count = multipliers.shape
        width = count * basis.size + others.shape[1]

        def values(rows: slice | Array, splines: Array) -> Array:
            products = multipliers[rows, :, None] * splines[:, None, :]
            return np.hstack([products.reshape(len(splines), -1), others[rows]])

        if n * width <= _MOST_DENSE:
            whole = values(slice(None), basis.matrix(index))
            return cls([Block(slice(None), np.arange(width), whole)], (n, width))
        pieces, splines = basis.local(index)
        in_order = bool((pieces[1:] >= pieces[:-1]).all())
        order = np.argsort(pieces, kind="stable")
        firsts = np.flatnonzero(np.diff(pieces[order], prepend=-1, append=-1))
        blocks = []
        for start, stop in pairwise(np.union1d(firsts, np.arange(0, n, _ROWS_AT_ONCE))):
            rows = slice(start, stop) if in_order else order[start:stop]
            own = basis.size * np.arange(count)[:, None] + basis.places(pieces[order[start]])
            columns = np.r_[own.ravel(), count * basis.size : width]
            blocks.append(Block(rows, columns, values(rows, splines[rows])))
        return cls(blocks, (n, width))

    def times(self, coefficients: Array) -> Array:
        """Give ``D c``, for a vector or a matrix."""
        out = np.empty((self.shape[0], *coefficients.shape[1:]))
        for rows, columns, values in self.blocks:
            out[rows] = values @ coefficients[columns]
        return out

    def transposed_times(self, vectors: Array) -> Array:
        """Give ``D'v``, for a vector or a matrix."""
        out = np.zeros((self.shape[1], *vectors.shape[1:]))
        for rows, columns, values in self.blocks:
            out[columns] += values.T @ vectors[rows]
        return out

    def gram(self, weights: Array) -> Array:
        """Give ``D'WD``."""
        out = np.zeros((self.shape[1], self.shape[1]))
        for rows, columns, values in self.blocks:
            out[columns[:, None], columns] += (values.T * weights[rows]) @ values
        return out

    def quadratic_forms(self, matrix: Array) -> Array:
        """Give ``d_i' M d_i`` for each row."""
        out = np.empty(self.shape[0])
        for rows, columns, values in self.blocks:
            out[rows] = np.einsum("ij,ij->i", values @ matrix[columns[:, None], columns], values)
        return out

    def to_sparse(self) -> sparse.csr_array:
        """Give the matrix itself."""
        every = np.arange(self.shape[0])
        rows = np.concatenate([np.repeat(every[b.rows], len(b.columns)) for b in self.blocks])
        columns = np.concatenate([np.tile(b.columns, len(b.values)) for b in self.blocks])
        values = np.concatenate([block.values.ravel() for block in self.blocks])
        matrix = sparse.csr_array((values, (rows, columns)), self.shape)
        matrix.eliminate_zeros()
        return matrix


def with_ridge(matrix: Array) -> Array:
    """Give cross-products that can be inverted even where the rows leave a coefficient open."""
    diagonal = matrix.diagonal()
    return matrix + np.diag(1e-12 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
