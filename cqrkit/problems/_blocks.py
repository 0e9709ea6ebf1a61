"""A banded design, held as one small dense block for each run of rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..support._stats import Array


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

    blocks: list[Block]
    shape: tuple[int, int]

    @classmethod
    def of_dense(cls, values: Array) -> "BlockMatrix":
        """Give a matrix as one block."""
        return cls([Block(slice(None), np.arange(values.shape[1]), values)], values.shape)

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
        members = sparse.csc_array((counts * scores, clusters, np.arange(len(scores) + 1)))
        sums = members.tocsr() @ self.tocsr()
        return (sums.T @ sums).toarray()

    def quadratic_forms(self, matrix: Array) -> Array:
        """Give ``d_i' M d_i`` for each row."""
        out = np.empty(self.shape[0])
        for rows, columns, values in self.blocks:
            out[rows] = np.einsum("ij,ij->i", values @ matrix[columns[:, None], columns], values)
        return out

    def tocsr(self) -> sparse.csr_array:
        """Give the matrix itself, as SciPy's sparse arrays do."""
        every = np.arange(self.shape[0])
        rows = np.concatenate([np.repeat(every[b.rows], len(b.columns)) for b in self.blocks])
        columns = np.concatenate([np.tile(b.columns, len(b.values)) for b in self.blocks])
        values = np.concatenate([block.values.ravel() for block in self.blocks])
        matrix = sparse.csr_array((values, (rows, columns)), self.shape)
        matrix.eliminate_zeros()
        return matrix
