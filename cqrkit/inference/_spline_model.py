"""The model with every curve as a cubic spline, in which a curve's constancy is tested."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ..data import Data
from ..errors import DataError
from ..smoothers._smoother import Smoother
from ..support._algebra import pseudo_inverse
from ..support._splines import bsplines
from ..support._stats import Array, mean_sd, quantile

_ROWS_PER_COLUMN = 4
_MOST_COLUMNS = 600
_ROWS_AT_ONCE = 20_000


def batches(matrix: sparse.csr_array) -> Iterator[slice]:
    """Yield runs of rows that are few enough to be made dense."""
    for start in range(0, matrix.shape[0], _ROWS_AT_ONCE):
        yield slice(start, start + _ROWS_AT_ONCE)


def index_splines(data: Data, smoother: Smoother) -> sparse.csr_array:
    """Give B-splines of the index, with knots at its quantiles, as close as the smoother needs."""
    room = min((len(data.y) - len(data.z_names)) // _ROWS_PER_COLUMN, _MOST_COLUMNS)
    size = min(
        3 + int(np.ceil(data.bulk_span / smoother.resolution(data))),
        max(room // (1 + len(data.x_names) + len(data.smooth_names)), 2),
    )
    return _splines(data.u, min(size, len(data.distinct)), data.weights)


def _splines(values: Array, size: int, weights: Array) -> sparse.csr_array:
    return bsplines(values, size, lambda levels: quantile(values, levels, weights))


class SplineModel:
    """The design ``(B, x_1 B, …, x_d B, z)``, with ``x`` and ``z`` standardised.

    A further smooth term adds splines of its own.
    """

    def __init__(self, data: Data, smoother: Smoother) -> None:
        self.data = data
        splines = index_splines(data, smoother)
        self.size = splines.shape[1]
        columns = np.hstack([data.x, data.z])
        mean, sd = mean_sd(columns, data.weights)
        x, z = np.hsplit((columns - mean) / sd, [len(data.x_names)])
        blocks = [splines, *(splines * column[:, None] for column in x.T), sparse.csr_array(z)]
        blocks += [_splines(column, self.size, data.weights) for column in data.smooth.T]
        self.design = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        self._shifts = (mean / sd)[: x.shape[1]]
        self.gram = self.cross_products(data.weights)
        self.inverse, self.rank = pseudo_inverse(self.gram)
        if data.n - self.rank < 1:
            raise DataError(
                f"constancy_test needs over {self.rank} rows here and has {data.n:g}, counting "
                "their weights; use more rows or fewer columns."
            )

    def cross_products(self, weights: Array) -> Array:
        """Give the design's weighted products with itself."""
        out = np.zeros((self.design.shape[1],) * 2)
        for rows in batches(self.design):
            part = self.design[rows]
            out += (part.T @ (part * weights[rows, None]).tocsr()).toarray()
        return out

    def moments(self, values: Array) -> Array:
        """Give the design's products with a column, under the rows' weights."""
        return self.design.T @ (self.data.weights * values)

    def null_inverse(self, curve: int, gram: Array) -> tuple[Array, int]:
        """Invert cross-products within the model in which one curve is constant; give its rank."""
        null = self._null(curve)
        inverse, rank = pseudo_inverse(null.T @ gram @ null)
        return null @ inverse @ null.T, rank

    def _null(self, curve: int) -> Array:
        """Give the map from the smaller model's coefficients to the full one's."""
        size = self.size
        count = 1 + len(self._shifts)
        blocks = [np.ones((size, 1)) if j == curve else np.eye(size) for j in range(count)]
        out = block_diag(*blocks, np.eye(len(self.gram) - count * size))
        if curve == 0:  # the baseline is the curve at x = 0, not at the mean of x
            out[:size, 1 : 1 + (count - 1) * size] = np.kron(self._shifts, np.eye(size))
            # Where a column is 0 throughout, its products with the splines cancel but for rounding.
            lengths = (out * (self.gram @ out)).sum(axis=0)
            out = out[:, lengths > 1e-12 * self.gram.diagonal() @ out**2]
        return out
