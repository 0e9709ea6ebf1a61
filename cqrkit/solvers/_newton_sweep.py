"""Newton's method, compiled, for a sequence of windows with a piecewise quadratic loss.

Once each residual lies on its final piece, one step is exact. A window that starts from its
neighbour's answer takes about three. It ends only when its gradient is 0 but for rounding.
With the uncompiled `Newton`, a fit of 1,000 rows takes about 15 times as long.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from ..atoms._loss import QuadraticPieces
from ..support._stats import Array
from ._compiled import add_rows, compiled, dot_rows, fill, inner
from ._newton import FLAT_ENOUGH, LEAST_DAMPING, MOST_TRIALS, RIDGE, ROUNDING, TOLERANCE, most_steps

_WIDEST = 1e300  # compiled code takes every number to be finite


class _Rows(NamedTuple):
    """What the windows share."""

    design: Array  # (p, m)
    response: Array  # (1, m) or (q, m)
    slope: Array  # this and the next three are those of `QuadraticPieces`
    below: Array
    above: Array
    width: float


class _Work(NamedTuple):
    """The state of the iteration. The unknowns are the ``q`` intercepts, then the ``p`` slopes."""

    theta: Array
    step: Array
    descent: Array  # minus the gradient
    hessian: Array  # its lower triangle
    fit: Array  # each row's ``d_i'b``
    move: Array  # how the step changes that
    score: Array  # each row's weighted derivative, summed over the levels
    bend: Array  # likewise its curvature
    spare: Array


@inner
def _scores(
    rows: _Rows, work: _Work, start: int, weights: Array, length: float
) -> tuple[float, float, float]:
    """Fill in the scores and the intercepts' descent, at this length along the step.

    Give the objective's slope along the step, the scores' total size, and their rounding error.
    """
    first = uint64(start)
    width = rows.width
    fit, move, score = work.fit, work.move, work.score
    along = size = rounding = 0.0
    fill(score, len(weights), 0.0)
    for k in range(len(rows.slope)):
        response = rows.response[min(k, len(rows.response) - 1)]
        slope = rows.slope[k]
        below = rows.below[k]
        above = rows.above[k]
        shift = work.step[k]
        intercept = work.theta[k] + length * shift
        total = 0.0
        for i in range(uint64(len(weights))):
            residual = response[first + i] - (fit[i] + length * move[i] + intercept)
            bend = below if residual < 0.0 else above
            pull = weights[i] * (slope + bend * min(max(residual, -width), width))
            error = weights[i] * bend * (1.0 + abs(response[first + i]))
            score[i] += pull
            total += pull
            along -= pull * (move[i] + shift)
            size += abs(pull)
            rounding += error if abs(residual) <= width else 0.0
        work.descent[k] = total
    return along, size, ROUNDING * rounding


@inner
def _hessian(rows: _Rows, work: _Work, start: int, weights: Array, damping: float) -> None:
    """Fill in the Hessian. A residual on a straight piece gets a share of its secant's slope."""
    first = uint64(start)
    width = rows.width
    count = len(weights)
    q = len(rows.slope)
    fit, bend, spare, hessian = work.fit, work.bend, work.spare, work.hessian
    fill(bend, count, 0.0)
    for k in range(q):
        response = rows.response[min(k, len(rows.response) - 1)]
        intercept = work.theta[k]
        below = rows.below[k]
        above = rows.above[k]
        total = 0.0
        for i in range(uint64(count)):
            residual = response[first + i] - (fit[i] + intercept)
            distance = abs(residual)
            share = 1.0 if distance <= width else damping * width / distance
            spare[i] = weights[i] * share * (below if residual < 0.0 else above)
            bend[i] += spare[i]
            total += spare[i]
        fill(hessian[k], k, 0.0)
        hessian[k, k] = total
        dot_rows(rows.design, start, count, spare, work.step[q:])
        for j in range(q, len(hessian)):
            hessian[j, k] = work.step[j]
    for j in range(len(rows.design)):
        column = rows.design[j]
        for i in range(uint64(count)):
            spare[i] = bend[i] * column[first + i]
        dot_rows(rows.design, start, count, spare, hessian[q + j][q : q + j + 1])


@inner
def _newton_step(work: _Work, dropped: Array) -> None:
    """Solve for the step by Cholesky's method, with 0 for the dropped columns."""
    root = work.hessian
    step = work.step
    size = len(work.step)
    q = size - len(dropped)
    for j in range(size):
        floor = RIDGE * root[j, j] + 1e-200
        for k in range(j + 1):
            left = root[j, k]
            for i in range(uint64(k)):
                left -= root[j, i] * root[k, i]
            if k < j:
                root[j, k] = left * root[k, k]
            elif j >= q and dropped[j - q]:
                root[j, j] = 0.0  # the diagonal holds reciprocals
            else:
                root[j, j] = 1.0 / np.sqrt(max(left, floor))
        left = work.descent[j]
        for i in range(uint64(j)):
            left -= root[j, i] * step[i]
        step[j] = left * root[j, j]
    for j in range(size - 1, -1, -1):
        step[j] *= root[j, j]
        for i in range(uint64(j)):
            step[i] -= root[j, i] * step[j]


@inner
def _search(rows: _Rows, work: _Work, start: int, weights: Array) -> tuple[float, float]:
    """Move to where the objective is about flat along the step, as `_newton.step_length` does.

    Give the scores' size and their rounding error there.
    """
    first_slope = 0.0
    for j in range(len(work.step)):
        first_slope -= work.descent[j] * work.step[j]
    low = 0.0
    low_slope = first_slope
    high = 0.0
    high_slope = 0.0
    length, was_short = 1.0, False
    size = rounding = 0.0
    for trial in range(MOST_TRIALS):
        slope, size, rounding = _scores(rows, work, start, weights, length)
        if abs(slope) <= -FLAT_ENOUGH * first_slope or trial == MOST_TRIALS - 1:
            break
        if slope < 0.0:
            low, low_slope = length, slope
            high_slope *= 0.5 if was_short else 1.0
        else:
            high, high_slope = length, slope
            low_slope *= 1.0 if was_short or trial == 0 else 0.5
        was_short = slope < 0.0
        length = low + (high - low) * low_slope / (low_slope - high_slope) if high else 4 * low
    for j in range(len(work.step)):
        work.theta[j] += length * work.step[j]
    for i in range(uint64(len(weights))):
        work.fit[i] += length * work.move[i]
    return size, rounding


@compiled
def _solve_windows(
    rows: _Rows,
    work: _Work,
    first: int,
    spans: Array,
    all_weights: Array,
    all_dropped: Array,
    limit: int,
    out: Array,
    solved: Array,
) -> int:
    """Solve each window from the last one's answer, or failing that from 0. Count the steps."""
    q = len(rows.slope)
    steps = 0
    for index in range(len(spans)):
        start = first + spans[index, 0]
        dropped = all_dropped[index]
        weights = all_weights[index][spans[index, 0] : spans[index, 1]]
        count = len(weights)
        solved[index] = False
        for _ in range(2):
            for j in range(len(dropped)):
                work.theta[q + j] = 0.0 if dropped[j] else work.theta[q + j]
            fill(work.step, len(work.step), 0.0)
            fill(work.move, count, 0.0)
            fill(work.fit, count, 0.0)
            add_rows(rows.design, start, count, work.theta[q:], work.fit)
            _, size, rounding = _scores(rows, work, start, weights, 0.0)
            for _ in range(limit):
                dot_rows(rows.design, start, count, work.score, work.descent[q:])
                steepest = 0.0
                for j in range(len(work.descent)):
                    if j < q or not dropped[j - q]:
                        steepest = max(steepest, abs(work.descent[j]))
                if steepest <= TOLERANCE * size + rounding:
                    solved[index] = True
                    break
                damping = min(max((steepest / size) ** 2, LEAST_DAMPING), 1.0)
                _hessian(rows, work, start, weights, damping)
                _newton_step(work, dropped)
                fill(work.move, count, 0.0)
                add_rows(rows.design, start, count, work.step[q:], work.move)
                size, rounding = _search(rows, work, start, weights)
                steps += 1
            if solved[index]:
                break
            fill(work.theta, len(work.theta), 0.0)
        for j in range(len(work.theta)):
            out[index, j] = work.theta[j]
    return steps


class NewtonSweep:
    """Minimise ``Σ_ik w_i L_k(y_ki − a_k − x_i'b)`` again and again, with other weights ``w``.

    Parameters
    ----------
    design : (p, m) array, of about unit scale
    response : (1, m) or (q, m) array, of about unit scale
    pieces : QuadraticPieces
    """

    def __init__(self, design: Array, response: Array, pieces: QuadraticPieces) -> None:
        arrays = design, response, pieces.slope, pieces.below, pieces.above
        contiguous = [np.require(array, float, ["C", "W"]) for array in arrays]
        self._rows = _Rows._make([*contiguous, float(min(pieces.width, _WIDEST))])
        size = len(pieces.slope) + len(design)
        by_unknown = np.zeros((3, size))
        by_row = np.zeros((5, design.shape[1]))
        self._work = _Work._make([*by_unknown, np.zeros((size, size)), *by_row])

    def solve(self, first: int, spans: Array, weights: Array, dropped: Array) -> tuple[Array, int]:
        """Give ``(a, b)`` for each window of a `Family`, NaN where it failed, and the steps."""
        size = len(self._work.theta)
        out = np.empty((len(spans), size))
        solved = np.empty(len(spans), bool)
        windows = first, spans, weights, np.ascontiguousarray(dropped)
        limit = most_steps(size)
        steps = _solve_windows(self._rows, self._work, *windows, limit, out, solved)
        out[~(solved & np.isfinite(out).all(axis=1))] = np.nan
        np.nan_to_num(self._work.theta, copy=False, posinf=0.0, neginf=0.0)
        return out, steps
