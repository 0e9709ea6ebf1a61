"""A banded design, held as one small dense block for each run of rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..support._algebra import summing_by
from ..support._stats import Array

_MOST_DENSE = 60_000  # entries, up to which one dense block is quicker than a loop over pieces
_ROWS_AT_ONCE = 8192  # so that a block's residuals stay in the processor's cache


class Block(NamedTuple):
    """Some rows of a design. They are 0 outside ``columns``."""

    rows: slice | Array
    columns: Any  # their positions; a dense design has a slice of them all
    values: Array


@dataclass(frozen=True)
class BlockMatrix:
    """A matrix ``D`` whose every row lies in one of the blocks.

    Only four B-splines are not 0 at any point. So with a block for each piece of a spline, the work
    on a row does not grow with the number of pieces.
    """

    blocks: Iterable[Block]  # which can be gone through any number of times
    shape: tuple[int, int]

    @classmethod
    def of_dense(cls, values: Array) -> "BlockMatrix":
        """Give a matrix as one block."""
        return cls([Block(slice(None), np.arange(values.shape[1]), values)], values.shape)

    @classmethod
    def of_products(
        cls, splines: sparse.csr_array, multipliers: Array, others: Array
    ) -> "BlockMatrix":
        """Give ``(m_1 B, …, m_k B, others)``. The rows of ``B`` store equally many entries."""
        n, count = multipliers.shape
        size = splines.shape[1]
        width = count * size + others.shape[1]

        def values(rows: slice | Array, own: Array) -> Array:
            products = multipliers[rows, :, None] * own[:, None, :]
            return np.hstack([products.reshape(len(own), -1), others[rows]])

        if n * width <= _MOST_DENSE:
            return cls.of_dense(values(slice(None), splines.toarray()))
        entries = splines.data.reshape(n, -1)
        places = splines.indices.reshape(n, -1)
        pieces = places[:, 0]
        in_order = bool((pieces[1:] >= pieces[:-1]).all())
        order = np.argsort(pieces, kind="stable")
        firsts = np.flatnonzero(np.diff(pieces[order], prepend=-1, append=-1))
        blocks = []
        for start, stop in pairwise(np.union1d(firsts, np.arange(0, n, _ROWS_AT_ONCE))):
            rows = slice(start, stop) if in_order else order[start:stop]
            own = size * np.arange(count)[:, None] + places[order[start]]
            columns = np.r_[own.ravel(), count * size : width]
            blocks.append(Block(rows, columns, values(rows, entries[rows])))
        return cls(blocks, (n, width))

    def __matmul__(self, coefficients: Array) -> Array:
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

    def score_covariance(self, scores: Array, counts: Array, clusters: Array | None) -> Array:
        """Estimate the covariance of ``D'(counts · scores)``, for scores of mean 0.

        The rows are independent, or else the clusters are.
        """
        if clusters is None:
            return self.gram(counts * scores**2)
        sums = self.cluster_sums(counts * scores, clusters)
        return (sums.T @ sums).toarray()

    def cluster_sums(self, weights: Array, clusters: Array) -> sparse.csr_array:
        """Add up the weighted rows within each cluster."""
        return summing_by(clusters, weights).tocsr() @ self.tocsr()

    def quadratic_forms(self, matrix: Array) -> Array:
        """Give ``d_i' M d_i`` for each row."""
        out = np.empty(self.shape[0])
        for rows, columns, values in self.blocks:
            out[rows] = np.einsum("ij,ij->i", values @ matrix[columns[:, None], columns], values)
        return out

    @cached_property
    def as_sparse(self) -> sparse.csr_array:
        """The result of `tocsr`, kept for those who need it again and again."""
        return self.tocsr()

    def tocsr(self) -> sparse.csr_array:
        """Give the matrix itself, as SciPy's sparse arrays do."""
        every = np.arange(self.shape[0])
        rows = np.concatenate([np.repeat(every[b.rows], len(b.columns)) for b in self.blocks])
        columns = np.concatenate([np.tile(b.columns, len(b.values)) for b in self.blocks])
        values = np.concatenate([block.values.ravel() for block in self.blocks])
        matrix = sparse.csr_array((values, (rows, columns)), self.shape)
        matrix.eliminate_zeros()
        return matrix
