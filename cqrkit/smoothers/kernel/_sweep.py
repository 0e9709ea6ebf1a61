"""Solve the local problem at many points, with the built-in solvers or in cvxpy batches."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...atoms.losses import Loss
from ...problems._expressions import level_fits, shared, times
from ...problems._layout import Layout
from ...problems._outliers import solve_clipped
from ...problems._user_terms import Extras, normalised, verify
from ...solvers._simplex import Simplex
from ...solvers._with_cvxpy import Choice, Effort
from ...stages._route import takes_built_in
from ...support._runtime import parallel_map
from ...support._stats import Array, quantile
from ._windows import Block, Run, Windows

_BUILT_IN_WORK, _CVXPY_WORK = 2e8, 2e5  # residuals in a run, which is one worker's task
_BATCH = {"HIGHS": 3000}  # residuals in one cvxpy problem; a simplex slows down on larger ones
_DEFAULT_BATCH = 20_000


class Swept(NamedTuple):
    """The solutions at some points, in the user's units."""

    coef: Array  # (G, size), as in `Layout`
    projection: Array  # (G, p, 1 + d)
    widths: Array  # (G,)
    aliased: Array  # (G,): the first curve column that a window at the given width lacked, or -1


class _Window(NamedTuple):
    at: int
    rows: slice
    weights: Array
    dropped: Array


@dataclass(frozen=True)
class Sweep:
    """What the windows of one stage have in common."""

    windows: Windows
    loss: Loss
    extras: Extras
    choice: Choice

    @property
    def _built_in(self) -> bool:
        return takes_built_in(self.choice, self.loss, self.extras)

    def solve(self, points: Array, widths: Array, effort: Effort, n_jobs: int | None) -> Swept:
        """Solve at rising points, widening each window until it determines the curves."""
        fast = self._built_in
        most_work = (_BUILT_IN_WORK if fast else _CVXPY_WORK) / self.loss.q
        runs = self.windows.runs(points, widths, most_work)
        prefer = "threads" if fast and not self.extras else "processes"
        parts = []
        for part, spent in parallel_map(
            self._solve_run, runs, n_jobs=n_jobs, label="local fits", prefer=prefer
        ):
            parts.append(part)
            effort.add(spent.solvers, spent.seconds, spent.iterations)
        out = Swept(*map(np.concatenate, zip(*parts, strict=True)))
        if (again := out.aliased >= 0).any():
            redone = self.solve(points[again], self.windows.wider(widths[again]), effort, n_jobs)
            for whole, piece in zip(out[:3], redone[:3], strict=True):
                whole[again] = piece
        return out

    def _solve_run(self, run: Run) -> tuple[Swept, Effort]:
        table, effort, fast = run.table(), Effort(), self._built_in
        used, free = self.loss._used, self.windows.n_curve_columns
        theta = np.full((len(run.points), used.sum() + len(table) - 2), np.nan)
        lacking, projections = np.full(len(theta), -1), []
        simplex = self._simplex(table) if fast and self.loss._is_check else None
        waiting: list[_Window] = []
        every, unused = list[Array](), not used.all()
        for block in run.blocks(table):
            projections.append(block.projection)
            narrow = np.asarray(block.aliased[:, :free].any(axis=1))
            if narrow.any():
                narrow &= run.widths[block.part] < self.windows.widest
                lacking[block.part] = np.where(narrow, block.aliased.argmax(axis=1), -1)
            solved = theta[block.part]
            if fast:
                solved[:] = _solve_block(block, simplex, narrow, effort)
                self._discard_infeasible(run, solved, run.points[block.part])
            solved[narrow] = 0.0
            waiting += [_window(block, j) for j in np.isnan(solved[:, 0]).nonzero()[0].tolist()]
            if waiting:
                self._solve_batches(run, table, waiting, theta, effort, block.part.stop)
            if unused:
                every.append(self._unused_intercepts(run, table, block, theta, waiting, effort))
        full = np.vstack(every) if every else theta
        projection = run.projection_to_user(np.concatenate(projections))
        return Swept(run.to_user(full, run.points), projection, run.widths, lacking), effort

    def _simplex(self, table: Array) -> Simplex:
        loss: Any = self.loss
        return Simplex(
            table[1:-1], table[-1:], loss._taus[loss._used], loss._weights[loss._used], True
        )

    def _layout(self) -> Layout:
        return Layout(self.windows.data, int(self.loss._used.sum()), self.windows.degree)

    def _discard_infeasible(self, run: Run, theta: Array, points: Array) -> None:
        if self.extras:
            layout = self._layout()
            for row, coef, point in zip(theta, run.to_user(theta, points), points, strict=True):
                if np.isnan(row[0]) or not self.extras.hold(layout.named(coef, point)):
                    row[:] = np.nan

    def _solve_batches(
        self, run: Run, table: Array, waiting: list[_Window], theta: Array, effort: Effort, end: int
    ) -> None:
        """Solve and remove waiting windows while they fill a batch, or all at the run's end."""
        capacity = _BATCH.get(self.choice.name, _DEFAULT_BATCH) / self.loss.q
        while waiting:
            sizes = np.cumsum([len(window.weights) for window in waiting])
            if sizes[-1] < capacity and end < len(theta):
                return
            count = int(np.searchsorted(sizes, capacity)) + 1
            batch, waiting[:count] = waiting[:count], []
            theta[[window.at for window in batch]] = self._solve_batch(run, table, batch, effort)

    def _solve_batch(self, run: Run, table: Array, batch: list[_Window], effort: Effort) -> Array:
        """Solve several windows as one block-diagonal problem, which cvxpy compiles once."""
        scale = self.windows.data._units[1][-1]
        loss, factor = self.loss._in_units(scale)
        kept = [np.flatnonzero(window.weights) for window in batch]
        rows = np.concatenate([w.rows.start + k for w, k in zip(batch, kept, strict=True)])
        owner = np.repeat(np.arange(len(batch)), [len(k) for k in kept])
        peaks = np.array([window.weights.max() for window in batch])
        weights = np.concatenate([w.weights[k] for w, k in zip(batch, kept, strict=True)])
        weights /= peaks[owner]
        dropped = np.array([np.r_[np.zeros(loss.q, bool), w.dropped] for w in batch])
        theta = cp.Variable(dropped.size)
        places = np.arange(dropped.size).reshape(dropped.shape)
        design = _block_diagonal(table[1:-1, rows].T, places[owner, loss.q :], dropped.size)
        row_fit, ties = shared(design @ theta, loss.q)
        fit = level_fits(row_fit, theta[places[:, : loss.q].ravel()], len(rows), loss.q, owner)

        constraints, terms = [], []
        for j, window in enumerate(batch if self.extras else []):
            size, point = dropped.shape[1], run.points[window.at]
            offset, *images = run.to_user(np.eye(size + 1, size, -1), np.full(size + 1, point))
            row = times((np.array(images) - offset).T, theta[j * size : (j + 1) * size]) + offset
            built, term = self.extras.build(self._layout().named(row, point))
            constraints += built
            terms.append(term / (factor * peaks[j]))
        constraints = normalised(constraints, [theta])
        if dropped.any():
            constraints.append(theta[np.flatnonzero(dropped)] == 0)

        def solve(response: Array) -> Array:
            total = cp.sum(weights @ loss.expression(np.repeat(response, loss.q, axis=1) - fit))
            problem = cp.Problem(cp.Minimize(total + sum(terms)), constraints + ties)
            self.choice.solve(problem, "local", effort, self.extras.description)
            return fit.value

        solve_clipped(solve, table[-1, rows, None], self.loss._is_robust(scale))
        verify(constraints, "local", self.choice.name)
        return np.where(dropped, 0.0, theta.value.reshape(dropped.shape))

    def _unused_intercepts(
        self,
        run: Run,
        table: Array,
        block: Block,
        theta: Array,
        waiting: list[_Window],
        effort: Effort,
    ) -> Array:
        """Give a block's rows with each level of weight 0 at its quantile of the residuals."""
        self._solve_batches(run, table, waiting, theta, effort, len(theta))
        loss: Any = self.loss
        solved, used = theta[block.part], loss._used
        slopes, intercepts = solved[:, used.sum() :], np.empty((len(solved), loss.q))
        intercepts[:, used] = solved[:, : used.sum()]
        for j, row in enumerate(intercepts):
            window = _window(block, j)
            residuals = table[-1, window.rows] - slopes[j] @ table[1:-1, window.rows]
            row[~used] = quantile(residuals, loss._taus[~used], window.weights)
        return np.hstack([intercepts, slopes])


def _solve_block(block: Block, simplex: Simplex | None, skipped: Array, effort: Effort) -> Array:
    if simplex is None:
        effort.add({"direct"}, 0.0, 0)
        return block.least_squares
    started, pivots = time.perf_counter(), simplex.pivots
    l1 = np.where(block.aliased[:, 1:], np.inf, 0.0)
    if skipped.any():
        theta = np.zeros((len(l1), simplex.size))
        solved = ~skipped
        theta[solved] = simplex.solve(
            block.first, block.spans[solved], block.weights[solved], l1[solved]
        )
    else:
        theta = simplex.solve(block.first, block.spans, block.weights, l1)
    effort.add({"simplex"}, time.perf_counter() - started, simplex.pivots - pivots)
    return theta


def _window(block: Block, j: int) -> _Window:
    low, high = block.spans[j]
    rows = slice(block.first + low, block.first + high)
    return _Window(block.part.start + j, rows, block.weights[j, low:high], block.aliased[j, 1:])


def _block_diagonal(values: Array, places: Array, width: int) -> Any:
    """Give the sparse matrix that has each row's values at its places."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), places.ravel(), starts), (len(values), width))
