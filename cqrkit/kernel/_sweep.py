"""Solve the local problem at many points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np

from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import Loss
from ..problems._layout import Layout
from ..problems._regression import Family, Regression
from ..problems._units import Units
from ..problems._user_terms import UserTerms
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers, choose
from ..solvers._regression import every_intercept
from ..solvers._solver import SolveStats
from ..solvers._windows import parabola_products, parabola_weights, regress
from ..support._frozen import snapshot
from ..support._runtime import parallel_map
from ..support._stats import Array
from ._windows import (
    WindowLayout,
    Windows,
    carry_over,
    distances,
    extrapolated,
    local_design,
    working_columns,
)

# Runs of neighbouring windows, which share one design.
#
# The design of a run is written about one anchor, in working units, with ``s = (u − anchor) /
# unit`` in place of each window's own distance. Moving the window's centre only reparametrises it,
# so each solve can start from the last.

_BLOCK = 1 << 17  # kernel weights held at once, to stay in the processor's cache
_ALIASED = 1e-6  # a column's unexplained variance in a window, in working units
_NEVER_ENOUGH = 1e100  # the same, for a column that is to be left out
MOST_PRODUCTS = 1 << 19  # numbers held at once


@dataclass(frozen=True)
class Block:
    """Some windows of a run. Window ``j`` has ``weights[j, i]`` on the run's row ``first + i``."""

    part: slice
    first: int
    spans: Array  # (W, 2): the range of ``i`` in which the weights may be positive
    weights: Array  # defined within the spans only
    projection: Array  # (W, p, curve columns): those of each z on the curves' columns
    aliased: Array  # (W, P): the columns that the earlier ones explain, or that are left out
    distances: Array  # (W,): of each centre from its rows, in their standard deviations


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
        data = self.windows.data
        s = (data.u[self.rows] - self.anchor) / self.unit
        columns = working_columns(data, self.rows)
        return local_design(s, columns, len(data.x_names), self.windows.degree)

    def blocks(self, table: Array) -> Iterator[Block]:
        """Yield the windows' kernel weights and least-squares fits."""
        windows = self.windows
        rows = self.rows
        size = len(table)
        data = windows.data
        free = windows.n_curve_columns
        bounds = self.bounds - rows.start
        longest = int((bounds[:, 1] - bounds[:, 0]).max())
        count = max(1, min(_BLOCK // (longest + 200), MOST_PRODUCTS // size**2))
        arrays = data.u[rows], data.weights[rows], table, self.points, self.widths
        moments = moments_for(windows.kernel)(windows.kernel, *arrays)
        stretch = np.minimum(self.widths, data.span)[:, None] / self.unit
        powers = np.arange(size - 1) // (1 + len(data.x_names)) * (np.arange(size - 1) < free)
        floors = (_ALIASED * stretch ** (2 * np.arange(windows.degree + 1))).take(powers, axis=1)
        n_curves = 1 + len(data.x_names)
        offsets = (self.points - self.anchor) / self.unit
        starts = np.arange(0, len(bounds), count)
        firsts = np.minimum.reduceat(bounds[:, 0], starts).tolist()
        lasts = np.maximum.reduceat(bounds[:, 1], starts).tolist()
        for start, first, last in zip(starts.tolist(), firsts, lasts, strict=True):
            part = slice(start, start + count)
            spans = bounds[part] - first
            weights, grams = moments.of(part, slice(first, last), spans)
            away = distances(grams, offsets[part], n_curves)
            if windows.guarded:
                left_out = extrapolated(grams, offsets[part], n_curves, windows.degree)
                if left_out is not None:
                    floors[part, :free][left_out] = _NEVER_ENOUGH
            projection = np.empty((len(spans), size - 1 - free, free))
            aliased = np.empty((len(spans), size - 1), bool)
            regress(grams, floors[part], projection, aliased)
            yield Block(part, first, spans, weights, projection, aliased, away)

    def lacking(self, block: Block) -> Array:
        """Give the first curve column that each window lacks and is to be widened for, or -1.

        A window of few rows may lack a column by chance. Widening a fuller one for the sake of one
        curve would smear the others.
        """
        windows = self.windows
        needed = 1 + len(windows.data.x_names) if windows.guarded else windows.n_curve_columns
        narrow = block.aliased[:, :needed].any(axis=1)
        if not narrow.any():
            return np.full(len(block.aliased), -1)
        narrow &= self.widths[block.part] < windows.widest
        if windows.guarded:
            narrow &= block.spans[:, 1] - block.spans[:, 0] < 2 * windows.fewest_rows
        return np.where(narrow, block.aliased.argmax(axis=1), -1)

    def recentre(self, curves: Array, points: Array) -> Array:
        """Rewrite coefficients of the curves' columns about each point, and for the user's ``x``.

        ``curves`` has a point on its first axis and a column on its last. In the result the
        columns are ``(u − point)^k (1, x)``, and the response is still in working units.
        """
        data, degree = self.windows.data, self.windows.degree
        centres, scales = data.units
        d = len(data.x_names)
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
        centres, scales = data.units
        d = len(data.x_names)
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
        centres, scales = data.units
        d = len(data.x_names)
        if not data.z_names:
            return projection[..., : 1 + d]
        out = self.recentre(projection, self.points)[..., : 1 + d] * scales[d:-1, None]
        out[..., 0] += centres[d:-1]
        return out


def split_into_runs(windows: Windows, points: Array, widths: Array, most_work: float) -> list[Run]:
    """Split rising points into runs, each near its anchor and with at most so many rows in all."""
    bounds = windows.bounds(points, widths)
    units = np.minimum(widths, windows.data.span)
    work = np.cumsum(bounds[:, 1] - bounds[:, 0])
    length = 8 if len(windows.data.u) <= 5000 else 2  # in bandwidths
    runs = []
    start = 0
    while start < len(points):
        unit = units[start]
        stop = min(
            np.searchsorted(points, points[start] + length * unit, "right"),
            max(np.searchsorted(work, work[start] + most_work), start + 8),
        )
        unlike = np.flatnonzero(np.abs(np.log(units[start:stop] / unit)) > 0.7)
        part = slice(start, start + unlike[0] if len(unlike) else stop)
        runs.append(Run(windows, points[part], widths[part], bounds[part], float(unit)))
        start = part.stop
    return runs


def settle_window(windows: Windows, point: float, bandwidth: float) -> tuple[float, Array]:
    """Give one window's bandwidth after any widening, and a mask of the columns that it drops."""
    points = np.array([point])
    widths = windows.widths(points, bandwidth)
    while True:
        (run,) = split_into_runs(windows, points, widths, np.inf)
        block = next(run.blocks(run.table()))
        if run.lacking(block)[0] < 0:
            return float(widths[0]), block.aliased[0]
        widths = windows.wider(widths)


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


# Solve the local problem at many points.

_NATIVE_WORK = 2e8  # residuals in a run, which is one worker's task
_CVXPY_WORK = 2e5


class Swept(NamedTuple):
    """The solutions at some points, in the user's units."""

    coef: Array  # (G, size), as in `WindowLayout`
    projection: Array  # (G, p, 1 + d): the local least-squares fit of each z on (1, x)
    widths: Array  # (G,)
    lacking: Array  # (G,): the first curve column that a window at the given width lacked, or -1
    unsupported: Any = None  # (G, 1 + d): the curves that a window's rows say nothing of
    distances: Any = None  # (G,): of each centre from its rows, in standard deviations


@dataclass(frozen=True)
class _WindowUnits(Units):
    """From the coefficients of a run's shared design to those of one window."""

    run: Run
    point: float
    size: int

    def numbers_to_user(self, theta: Array) -> Array:
        return self.run.to_user(theta[None], np.array([self.point]))[0]

    def affine(self) -> tuple[Any, Array]:
        zero_then_units = np.eye(self.size + 1, self.size, -1)
        images = self.run.to_user(zero_then_units, np.full(self.size + 1, self.point))
        return (images[1:] - images[0]).T, images[0]


@dataclass(frozen=True)
class Sweep:
    """What the windows of one stage have in common."""

    windows: Windows
    loss: Loss
    user: UserTerms
    choice: SolverChoice

    def solve(self, points: Array, widths: Array, stats: SolveStats) -> Swept:
        """Solve at rising points, widening each window until it determines the curves."""
        native = choose(Regression.without_rows(self.loss, self.user), self.choice)[0].is_native
        most_work = (_NATIVE_WORK if native else _CVXPY_WORK) / self.loss.q
        runs = split_into_runs(self.windows, points, widths, most_work)
        prefer = "threads" if native and not self.user else "processes"
        parts = []
        for part, spent in parallel_map(
            self._solve_run, runs, n_jobs=self.choice.n_jobs, label="local fits", prefer=prefer
        ):
            parts.append(part)
            stats.merge(spent)
        swept = Swept(*map(np.concatenate, zip(*parts, strict=True)))
        if (again := swept.lacking >= 0).any():
            redone = self.solve(points[again], self.windows.wider(widths[again]), stats)
            swept.coef[again] = redone.coef
            swept.projection[again] = redone.projection
            swept.widths[again] = redone.widths
            swept.unsupported[again] = redone.unsupported
            swept.distances[again] = redone.distances
        return swept

    def frozen(self) -> "Sweep":
        """Give a sweep that no later change to the user's objects can alter."""
        windows = replace(self.windows, kernel=snapshot(self.windows.kernel))
        return Sweep(windows, snapshot(self.loss), self.user.frozen(), self.choice)

    def completed(self, points: Array, swept: Swept) -> Swept:
        """Carry each curve over to the windows that lacked its column, if the constraints allow."""
        absent = swept.unsupported[:, 1:]
        if not (self.windows.guarded and absent.any()):
            return swept._replace(unsupported=np.zeros_like(swept.unsupported))
        layout = WindowLayout.of(self.windows.data, self.loss.q, self.windows.degree)
        intercepts, alpha = layout.places["intercepts"], layout.places["alpha"]
        fitted = np.where(absent, 0.0, swept.coef[:, alpha])
        change, unsupported = carry_over(self.windows, points, swept.widths, absent, fitted)
        coef = swept.coef.copy()
        coef[:, intercepts] += change[:, :1]
        coef[:, alpha] += change[:, 1:]
        for g in np.flatnonzero(absent.any(axis=1)) if self.user.constraints else []:
            (view,) = replace(layout, point=points[g]).views(layout.split(coef[g]))
            if swept.coef[g, alpha][absent[g]].any() or not self.user.hold(view):
                coef[g] = swept.coef[g]
        return swept._replace(coef=coef, unsupported=unsupported)

    @cached_property
    def _working_loss(self) -> tuple[Loss, float]:
        """The loss in working units, and the user's loss over it."""
        return self.loss.in_units(self.windows.data.units[1][-1])

    def _solve_run(self, run: Run) -> tuple[Swept, SolveStats]:
        windows = self.windows
        table = run.table()
        stats = SolveStats()
        loss = self._working_loss[0]
        layout = WindowLayout.of(windows.data, loss.q, windows.degree)
        weights = windows.data.weights[run.rows]
        shared = Regression(table[-1:].T, table[1:-1].T, weights, loss, layout, self.user)
        solvers = Solvers(shared, self.choice, stats)
        thetas = []
        projections = []
        lacking = []
        aliased = []
        distances = []
        for block in run.blocks(table):
            family = self._family(run, block, shared)
            lacking.append(run.lacking(block))
            theta = solvers.sweep(family, np.flatnonzero(lacking[-1] < 0))
            thetas.append(theta if loss.q == self.loss.q else self._every_level(family, theta))
            projections.append(block.projection)
            aliased.append(block.aliased[:, : 1 + len(windows.data.x_names)])
            distances.append(block.distances)
        coef = run.to_user(np.concatenate(thetas), run.points)
        projection = run.projection_to_user(np.concatenate(projections))
        support = map(np.concatenate, (lacking, aliased, distances))
        return Swept(coef, projection, run.widths, *support), stats

    def _family(self, run: Run, block: Block, shared: Regression) -> Family:
        def describe(j: int) -> tuple[Layout, Units]:
            assert isinstance(shared.layout, WindowLayout)
            point = run.points[block.part][j]
            units = _WindowUnits(self._working_loss[1], run, point, shared.layout.size)
            return replace(shared.layout, point=point), units

        return Family(
            shared=shared,
            first=block.first,
            spans=block.spans,
            weights=block.weights,
            dropped=block.aliased[:, 1:],
            describe=describe,
        )

    def _every_level(self, family: Family, theta: Array) -> Array:
        """Add the intercepts of the levels that have no weight."""
        intercepts, slopes = np.hsplit(theta, [family.shared.loss.q])
        every = np.empty((len(theta), self.loss.q))
        for j in range(len(theta)):
            every[j] = every_intercept(family.member(j), self.loss, intercepts[j], slopes[j])
        return np.hstack([every, slopes])
