"""Kernel windows: how wide each is, and the design that a run of neighbouring windows shares.

The design of a run is written about one anchor, in working units: with ``s = (u − anchor) / unit``
its columns are ``s^k (1, x)`` for ``k`` up to the degree, then ``z``. Moving the window's centre
only reparametrises it, so each solve can start from the last.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from ...atoms.kernels import Kernel
from ...data import Data
from ...solvers._least_squares import regress
from ...support._stats import Array
from ._moments import MOST_PRODUCTS, moments_for

_BLOCK = 1 << 17  # kernel weights held at once, to stay in the processor's cache
_ALIASED = 1e-6  # a column's unexplained variance in a window, in working units


@dataclass(frozen=True)
class Windows:
    """The windows of one data set, kernel and degree."""

    data: Data
    kernel: Kernel
    degree: int

    @property
    def n_curve_columns(self) -> int:
        """The columns of the design before ``z``."""
        return (self.degree + 1) * (1 + len(self.data.x_names))

    @property
    def widest(self) -> float:
        """A bandwidth at which every window gives every row a fair weight."""
        return 2 * self.data._span / self.kernel._radii[0]

    def widths(self, points: Array, bandwidth: float) -> Array:
        """Give each point's bandwidth, raised until its window has rows to spare."""
        columns = self.n_curve_columns + len(self.data.z_names)
        radius = np.maximum(
            _radius(self.data.u, points, columns + max(2, columns // 4)),
            _radius(self.data._distinct, points, self.degree + 1),
        )
        needed = radius / self.kernel._radii[0]
        return np.where(needed > bandwidth, 1.05 * needed, bandwidth)

    def settle(self, point: Array, bandwidth: float) -> tuple[float, Array]:
        """Give one window's bandwidth after any widening, and the linear columns it drops."""
        width = self.widths(point, bandwidth)
        while True:
            (run,) = self.runs(point, width, np.inf)
            aliased = next(run.blocks(run.table())).aliased[0]
            if not aliased[: self.n_curve_columns].any() or width[0] >= self.widest:
                return float(width[0]), aliased[self.n_curve_columns :]
            width = self.wider(width)

    def wider(self, widths: Array) -> Array:
        """Give the next bandwidths to try for windows that do not determine the curves."""
        return np.minimum(1.3 * widths, self.widest)

    def bounds(self, points: Array, widths: Array) -> Array:
        """Give the first row of each window, and the row past its last."""
        reach = self.kernel._radii[1] * widths
        return np.searchsorted(self.data.u, np.stack([points - reach, points + reach], axis=1))

    def runs(self, points: Array, widths: Array, most_work: float) -> list["Run"]:
        """Split rising points into runs, each near its anchor and of limited work (rows in all)."""
        bounds, units = self.bounds(points, widths), np.minimum(widths, self.data._span)
        work = np.cumsum(bounds[:, 1] - bounds[:, 0])
        length = 8 if len(self.data.u) <= 5000 else 2
        runs, start = [], 0
        while start < len(points):
            unit = units[start]
            stop = min(
                np.searchsorted(points, points[start] + length * unit, "right"),
                max(np.searchsorted(work, work[start] + most_work), start + 8),
            )
            unlike = np.flatnonzero(np.abs(np.log(units[start:stop] / unit)) > 0.7)
            part = slice(start, start + unlike[0] if len(unlike) else stop)
            runs.append(Run(self, points[part], widths[part], bounds[part], float(unit)))
            start = part.stop
        return runs


def _radius(values: Array, points: Array, count: int) -> Array:
    """Give the distance from each point to the ``count``-th nearest of the sorted values."""
    count = min(count, len(values))
    middles = (values[: len(values) - count] + values[count:]) / 2
    first = np.searchsorted(middles, points)
    return np.maximum(points - values[first], values[first + count - 1] - points)


@dataclass(frozen=True)
class Block:
    """Some windows of a run. Window ``j`` has ``weights[j, i]`` on the run's row ``first + i``."""

    part: slice
    first: int
    spans: Array  # (W, 2): the range of ``i`` in which the weights may be positive
    weights: Array  # defined within the spans only
    least_squares: Array  # (W, P): the coefficients of y on the design
    projection: Array  # (W, p, curve columns): those of each z on the curves' columns
    aliased: Array  # (W, P)


@dataclass(frozen=True)
class Run:
    """Neighbouring windows."""

    windows: Windows
    points: Array
    widths: Array
    bounds: Array
    unit: float

    @cached_property
    def rows(self) -> slice:
        """The rows of the data in any of the windows."""
        return slice(int(self.bounds[:, 0].min()), int(self.bounds[:, 1].max()))

    @property
    def anchor(self) -> float:
        """The index value about which the design is written."""
        return float(self.points[0] + self.points[-1]) / 2

    def table(self) -> Array:
        """Give the design's columns and then the response, as rows."""
        data, rows, free = self.windows.data, self.rows, self.windows.n_curve_columns
        (centres, scales), size = data._units, 1 + len(data.x_names)
        table = np.empty((free + len(data.z_names) + 1, rows.stop - rows.start))
        table[0], table[1:size], table[free:-1] = 1.0, data.x[rows].T, data.z[rows].T
        table[-1] = data.y[rows]
        for place, part in (table[1:size], slice(size - 1)), (table[free:], slice(size - 1, None)):
            place -= centres[part, None]
            place /= scales[part, None]
        s = (data.u[rows] - self.anchor) / self.unit
        for start in range(size, free, size):
            np.multiply(table[start - size : start], s, out=table[start : start + size])
        return table

    def blocks(self, table: Array) -> Iterator[Block]:
        """Yield the windows' kernel weights and least-squares fits."""
        windows, rows, size = self.windows, self.rows, len(table)
        data, free, bounds = windows.data, windows.n_curve_columns, self.bounds - rows.start
        longest = int((bounds[:, 1] - bounds[:, 0]).max())
        count = max(1, min(_BLOCK // (longest + 200), MOST_PRODUCTS // size**2))
        arrays = data.u[rows], data.weights[rows], table, self.points, self.widths
        moments = moments_for(windows.kernel)(windows.kernel, *arrays)
        stretch = np.minimum(self.widths, data._span)[:, None] / self.unit
        powers = np.arange(size - 1) // (1 + len(data.x_names)) * (np.arange(size - 1) < free)
        floors = (_ALIASED * stretch ** (2 * np.arange(windows.degree + 1))).take(powers, axis=1)
        starts = np.arange(0, len(bounds), count)
        firsts = np.minimum.reduceat(bounds[:, 0], starts).tolist()
        lasts = np.maximum.reduceat(bounds[:, 1], starts).tolist()
        for start, first, last in zip(starts.tolist(), firsts, lasts, strict=True):
            part = slice(start, start + count)
            spans = bounds[part] - first
            weights, grams = moments.of(part, slice(first, last), spans)
            projection = np.empty((len(spans), size - 1 - free, free))
            aliased = np.empty((len(spans), size - 1), bool)
            regress(grams, floors[part], projection, aliased)
            yield Block(part, first, spans, weights, grams[:, :-1, -1], projection, aliased)

    def recentre(self, curves: Array, points: Array) -> Array:
        """Rewrite coefficients of the curves' columns about each point, and for the user's ``x``.

        ``curves`` has a point on its first axis and a column on its last. In the result the
        columns are ``(u − point)^k (1, x)``, and the response is still in working units.
        """
        data, degree = self.windows.data, self.windows.degree
        (centres, scales), d = data._units, len(data.x_names)
        unscale = np.diag(np.concatenate([[1.0], 1 / scales[:d]]))
        unscale[0, 1:] = -centres[:d] / scales[:d]
        out = unscale @ curves.T.reshape(degree + 1, 1 + d, curves.size // curves.shape[-1])
        out = out.reshape(degree + 1, -1, len(points))
        s = (points - self.anchor) / self.unit
        for j in range(degree + 1):
            for k in range(j + 1, degree + 1):
                out[j] += comb(k, j) * s ** (k - j) * out[k]
            out[j] /= self.unit**j
        return out.reshape(curves.shape[::-1]).T

    def to_user(self, theta: Array, points: Array) -> Array:
        """Turn rows of (intercepts, the other columns' coefficients) into the user's units."""
        data, free = self.windows.data, self.windows.n_curve_columns
        (centres, scales), d = data._units, len(data.x_names)
        q = theta.shape[1] - (free - 1) - len(data.z_names)
        curves = theta[:, q - 1 : q - 1 + free].copy()
        curves[:, 0] = 0.0
        curves = self.recentre(curves, points)
        beta = theta[:, q - 1 + free :] / scales[d:-1]
        intercepts = theta[:, :q] + (curves[:, 0] - beta @ centres[d:-1])[:, None]
        out = scales[-1] * np.hstack([intercepts, curves[:, 1:], beta])
        out[:, :q] += centres[-1]
        return out

    def projection_to_user(self, projection: Array) -> Array:
        """Give ``Γ`` of shape (W, p, 1 + d), with ``ẑ = Γ (1, x)`` at each window's centre."""
        data = self.windows.data
        (centres, scales), d = data._units, len(data.x_names)
        if not data.z_names:
            return projection[..., : 1 + d]
        out = self.recentre(projection, self.points)[..., : 1 + d] * scales[d:-1, None]
        out[..., 0] += centres[d:-1]
        return out
