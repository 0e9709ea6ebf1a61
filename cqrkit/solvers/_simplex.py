"""The built-in simplex: exact, warm-started solutions of weighted check-loss problems.

Each round passes over all the rows, and recomputes from the data the residuals and the gradient.
Either they prove the vertex optimal, or a working set is gathered and pivoted on.
"""

from functools import cache

import numpy as np
from numba import uint64

from ..support._runtime import progress
from ..support._stats import Array
from ._compiled import add_rows, compiled, dot_rows, fill, inner
from ._pivoting import (
    INTERRUPTED,
    UNBOUNDED,
    Basis,
    Rows,
    WorkingSet,
    descend,
    duals_are_accurate,
    first_basis,
    gather,
    invert,
    measure_edges,
    refine,
    steepest_edge,
    working_set,
)
from ._solver import Report

_PERTURBATION, _RETRY_PERTURBATION = 1e-9, 1e-7  # of the response
_TILT = 1e-9  # of the levels: among equal optima, take the lowest whatever the starting vertex
_TOLERANCE = 1e-13  # of a slope, relative to the total weight
_ROUNDING = 1e-13  # a degenerate vertex has zeros that its basis does not fix
_WORK_PER_CALL = 300_000_000  # multiplications, after which Python may handle Ctrl-C
_MAX_ROUNDS = 60

_DONE, _PAUSED, _NEEDS_ROOM, _FAILED = range(4)
_PROBLEM, _ROUNDS, _PIVOTS, _AGE, _ALL_PIVOTS = range(5)  # the entries of the tally
_STALE = 1 << 40  # an age at which the edges are always recomputed


@inner
def _full_pass(
    rows: Rows, basis: Basis, start: int, weights: Array, l1: Array, fit: Array, score: Array
) -> None:
    """Compute the fit, the gradient and the basic rows' mass; clear ``l1`` where it is basic."""
    count = len(weights)
    first = uint64(start)
    free = rows.n_intercepts
    theta = basis.theta
    gradient = basis.gradient
    m = rows.design.shape[1]
    fill(fit, count, 0.0)
    fill(score, count, 0.0)
    add_rows(rows.design, start, count, theta[free:], fit)
    for k in range(len(rows.taus)):
        intercept = theta[k] if free else 0.0
        response = rows.response[k]
        above = -rows.level_weights[k] * rows.taus[k]
        below = above + rows.level_weights[k]
        total = 0.0
        for i in range(uint64(count)):
            slope = weights[i] * (below if response[first + i] - fit[i] < intercept else above)
            score[i] += slope
            total += slope
        if free:
            gradient[k] = total
    dot_rows(rows.design, start, count, score, gradient[free:])
    for j in range(len(theta)):
        row = basis.ids[j]
        basis.mass[j] = 0.0
        if row >= 0:
            k = row // m
            if 0 <= row - k * m - start < count:
                basis.mass[j] = weights[row - k * m - start] * rows.level_weights[k]
        elif row < -free:
            column = -1 - row - free
            basis.mass[j] = 2.0 * l1[column]
            gradient[free + column] -= l1[column]
            l1[column] = 0.0
    for c in range(len(l1)):
        gradient[free + c] += l1[c] if theta[free + c] > 0.0 else -l1[c]


@inner
def _read_answer(rows: Rows, basis: Basis, out: Array) -> None:
    """Solve the basic rows with their unperturbed response."""
    m = rows.design.shape[1]
    target = basis.spare[1]
    for j in range(len(out)):
        row = basis.ids[j]
        out[j] = basis.theta[j]
        target[j] = rows.exact[min(row // m, len(rows.exact) - 1), row % m] if row >= 0 else 0.0
    refine(basis, target, out)
    for row in basis.ids:
        if row < 0:
            out[-1 - row] = 0.0


@compiled
def _solve_sequence(
    rows: Rows,
    basis: Basis,
    near: WorkingSet,
    first: int,
    spans: Array,
    all_weights: Array,
    all_l1: Array,
    scratch: Array,
    tally: Array,
    out: Array,
    budget: int,
) -> int:
    """Work through the problems from ``tally[_PROBLEM]`` on. A later call resumes the work.

    It pauses after ``budget`` multiplications, or with 0 after each pivot. Such a pivot sees every
    row, since a new sample at each one would make the objective rise and fall.
    """
    p = len(rows.design)
    size = len(basis.ids)
    work = 0
    while tally[_PROBLEM] < len(spans):
        index = tally[_PROBLEM]
        start = first + spans[index, 0]
        weights = all_weights[index][spans[index, 0] : spans[index, 1]]
        fit = scratch[0, : len(weights)]
        l1 = scratch[2, :p]
        count = len(weights) * len(rows.taus)
        total = 0.0
        for i in range(uint64(len(weights))):
            total += weights[i]
        total *= rows.level_weights.sum()
        while True:
            if work > budget:
                return _PAUSED
            if tally[_ROUNDS] > _MAX_ROUNDS or tally[_PIVOTS] > 2000 + 300 * size:
                return _FAILED
            if tally[_AGE] > 60 + size:
                if not invert(basis):
                    return _FAILED
                measure_edges(rows, basis, start, weights)
                tally[_AGE] = 0
            for c in range(p):
                l1[c] = min(all_l1[index, c], 1e4 * total)
            refine(basis, basis.target, basis.theta)
            _full_pass(rows, basis, start, weights, l1, fit, scratch[1])
            work += 4 * count + 2 * len(weights) * p
            if steepest_edge(basis, _TOLERANCE * total)[0] < 0:
                if duals_are_accurate(basis, 1e-9 * total):
                    break
                tally[_ROUNDS] += 10
                tally[_AGE] = _STALE
                continue
            wanted = int(1.4 * (count * size) ** 0.5 * 1.5 ** max(tally[_ROUNDS] - 1, 0))
            wanted = count if 2 * wanted > count or budget == 0 else wanted
            if min(2 * wanted, count) + p >= len(near.ids):
                return _NEEDS_ROOM
            found = gather(rows, basis, near, start, weights, fit, l1, wanted)
            cost = found * (p + 8) + 5 * size * size
            allowed = min(1 + budget // cost, 200 + 10 * size)
            outcome, pivots = descend(rows, basis, near, found, _TOLERANCE * total, allowed)
            work += pivots * cost
            tally[_ROUNDS] += 0 if outcome == INTERRUPTED else 2 if outcome == UNBOUNDED else 1
            tally[_PIVOTS] += pivots
            tally[_ALL_PIVOTS] += pivots
            tally[_AGE] += pivots
        _read_answer(rows, basis, out[index])
        tally[_PROBLEM] = index + 1
        tally[_ROUNDS] = 0
        tally[_PIVOTS] = 0
    return _DONE


@cache
def _uniforms(power: int) -> Array:
    return np.random.default_rng(0).random(1 << power)


def _leverage(design: Array, intercept: bool) -> Array:
    """Rows that alone determine a coefficient must be sampled. Small problems need no such help."""
    p, m = design.shape
    if m < 5000 or p == 0:
        return np.ones(m)
    centred = design - design.mean(axis=1, keepdims=True) if intercept else design
    solved = np.linalg.pinv(centred @ centred.T / m, hermitian=True) @ centred
    return np.maximum(np.einsum("ji,ji->i", solved, centred) / p, 0.5)


class Simplex:
    """Minimise ``sum_ik w_i v_k rho_k(y_ki - a_k - x_i'b) + sum_j l1_j |b_j|``, again and again.

    The data stay and the weights ``w`` and ``l1`` change, each solve starting from the last vertex.

    Parameters
    ----------
    design : (p, m) array, of about unit scale
    response : (1, m) or (q, m) array, of about unit scale
    taus, level_weights : (q,) arrays; the weights are positive
    intercepts : whether the ``a_k`` are free, rather than 0
    """

    report: Report | None = None  # is told of each vertex, for which the simplex then pauses

    def __init__(
        self, design: Array, response: Array, taus: Array, level_weights: Array, intercepts: bool
    ) -> None:
        p, m = design.shape
        q = len(taus)
        self._noise = _uniforms((m + q).bit_length())
        leverage = _leverage(design, intercepts)
        self._rows = Rows(
            np.require(design, float, ["C", "W"]),
            np.require(response, float, ["C", "W"]),
            np.empty((q, m)),
            taus * (1 - _TILT),
            level_weights,
            leverage,
            self._noise[::-1][:m] / leverage,
            q if intercepts else 0,
        )
        self.size = self._rows.n_intercepts + p
        self._near = working_set(self._rows, int(7 * (m * q * self.size) ** 0.5) + p + 8)
        self._scratch = np.empty((3, max(m, p)))
        self._tally = np.zeros(5, np.int64)
        self._restart(_PERTURBATION)

    @property
    def pivots(self) -> int:
        """Pivots made so far."""
        return int(self._tally[_ALL_PIVOTS])

    def _vertex(self) -> Array:
        """The fit through the basic rows, without their perturbation."""
        ids, exact = self._basis.ids, self._rows.exact
        levels, rows = np.divmod(np.maximum(ids, 0), exact.shape[1])
        targets = exact[np.minimum(levels, len(exact) - 1), rows]
        return np.linalg.solve(self._basis.matrix, np.where(ids >= 0, targets, 0.0))

    def move_to(self, taus: Array) -> None:
        """Change the levels. The next solve starts from the last one's vertex all the same."""
        self._rows.taus[:] = taus * (1 - _TILT)

    def _restart(self, perturbation: float) -> None:
        response = self._rows.response
        q, m = self._rows.response.shape
        by_level = perturbation * (0.5 + self._noise[m : m + q, None])
        np.multiply(by_level, self._noise[:m] - 0.5, out=response)
        response += self._rows.exact
        self._basis = first_basis(self.size)
        self._tally[[_ROUNDS, _PIVOTS, _AGE]] = 0, 0, _STALE

    def solve(self, first: int, spans: Array, weights: Array, l1: Array) -> Array:
        """Solve a sequence of problems; give a row of ``(a, b)`` for each, NaN where it failed.

        Problem ``j`` gives row ``first + i`` the weight ``weights[j, i]``, for ``i`` in
        ``range(*spans[j])``. Its L1 weights are ``l1[j]``, of which an infinite one forces a zero.
        """
        out = np.empty((len(spans), self.size))
        done = self._advance(first, spans, weights, l1, out, 0)
        while done < len(spans):
            self._retry(first, spans[: done + 1], weights, l1, out)
            done = self._advance(first, spans, weights, l1, out, done + 1)
        out[~np.isfinite(out).all(axis=1)] = np.nan
        out[np.abs(out) < _ROUNDING] = 0.0
        return out

    def _advance(
        self, first: int, spans: Array, weights: Array, l1: Array, out: Array, start: int
    ) -> int:
        """Solve from problem ``start`` on, and give the first that is left unsolved."""
        tally = self._tally
        tally[_PROBLEM] = start

        def is_finished() -> bool:
            state = self._rows, self._basis, self._near
            budget = _WORK_PER_CALL if self.report is None else 0
            pivots = self.pivots
            status = _solve_sequence(
                *state, first, spans, weights, l1, self._scratch, tally, out, budget
            )
            if self.report and self.pivots > pivots:
                self.report(self._vertex, np.nan)
            if status == _NEEDS_ROOM:
                radius = self._near.radius[0]
                self._near = working_set(self._rows, 2 * len(self._near.ids))
                self._near.radius[0] = radius
            return status in (_DONE, _FAILED)

        if not is_finished():  # nearly every call is over before a bar is worth setting up
            with progress(None, "simplex pivots") as advance:
                shown = self.pivots
                while not is_finished():
                    advance(self.pivots - shown)
                    shown = self.pivots
        return int(tally[_PROBLEM])

    def _retry(self, first: int, spans: Array, weights: Array, l1: Array, out: Array) -> None:
        """Solve the last problem afresh, with a perturbation that rounding does not swallow.

        A fit through a gross outlier has huge coefficients, and rounding errors to match.
        """
        index = len(spans) - 1
        low, high = first + spans[-1]
        largest = float(np.abs(self._rows.exact[:, low:high]).max())
        for size in 0.0, 1e-3 * largest, largest:
            self._restart(_RETRY_PERTURBATION + 1e-11 * size)
            solved = self._advance(first, spans, weights, l1, out, index) > index
            if solved and np.abs(out[index]).max() + 1e4 >= 1e-3 * size:
                break
        else:
            out[index] = np.nan
        self._restart(_PERTURBATION)
