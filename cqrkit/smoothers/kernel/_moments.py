"""The kernel weights of a run's windows, and their weighted cross-products."""

import numpy as np

from ...atoms.kernels import Epanechnikov, Kernel
from ...solvers._parabola import parabola_products, parabola_weights
from ...support._stats import Array

MOST_PRODUCTS = 1 << 19  # numbers held at once


class Moments:
    """For any kernel. ``table`` has a row for each column of the data."""

    def __init__(
        self, kernel: Kernel, u: Array, weights: Array, table: Array, points: Array, widths: Array
    ) -> None:
        self._kernel = kernel
        self._table = table
        # Copies are contiguous and writable, so that the compiled code has one signature.
        self._u = np.array(u)
        self._weights = np.array(weights)
        self._points = np.array(points)
        self._widths = np.array(widths)

    def of(self, part: slice, rows: slice, spans: Array) -> tuple[Array, Array]:
        """Give weights as (W, rows) and cross-products as (W, columns, columns).

        Only the weights within ``spans``, which count from ``rows.start``, are defined.
        """
        t = self._u[rows] - self._points[part, None]
        t *= 1 / self._widths[part, None]
        weights = np.require(self._kernel.weight(t) * self._weights[rows], float, ["C"])
        table = self._table[:, rows]
        size = len(self._table)
        if len(weights) > 2 * size and size * table.size < MOST_PRODUCTS:
            products = (table[:, None] * table).reshape(size * size, -1)
            return weights, (weights @ products.T).reshape(-1, size, size)
        grams = np.empty((len(weights), size, size))
        for gram, row, (low, high) in zip(grams, weights, spans, strict=True):
            np.matmul(table[:, low:high] * row[low:high], table[:, low:high].T, out=gram)
        return weights, grams


class _ParabolaMoments(Moments):
    """For Epanechnikov's kernel, whose cross-products cost the same for any bandwidth."""

    _ready = slice(0, 0)  # the windows whose cross-products are in hand
    _grams = np.empty(0)

    def of(self, part: slice, rows: slice, spans: Array) -> tuple[Array, Array]:
        weights = np.empty((len(spans), rows.stop - rows.start))
        windows = self._points[part], self._widths[part], spans
        parabola_weights(self._u[rows], self._weights[rows], *windows, weights)
        if part.stop > self._ready.stop:
            count = max(len(spans), MOST_PRODUCTS // len(self._table) ** 2)
            self._ready = slice(part.start, part.start + count)
            self._grams = self._products(self._points[self._ready], self._widths[self._ready])
        return weights, self._grams[part.start - self._ready.start :][: len(spans)]

    def _products(self, points: Array, widths: Array) -> Array:
        size = len(self._table)
        spans = np.empty((len(points), 2), np.int64)
        spans[:, 0] = np.searchsorted(self._u, points - widths, "right")
        spans[:, 1] = np.searchsorted(self._u, points + widths)
        rows = slice(spans.min(), spans.max())
        data = self._u[rows], self._weights[rows], np.ascontiguousarray(self._table[:, rows].T)
        sums = np.empty((4, size * size))
        grams = np.zeros((len(points), size * size))
        parabola_products(*data, points, widths, spans - rows.start, sums, grams)
        return grams.reshape(-1, size, size)


def moments_for(kernel: Kernel) -> type[Moments]:
    """Give the fastest class that suits the kernel."""
    return _ParabolaMoments if type(kernel).weight is Epanechnikov.weight else Moments
