"""A vertex of the check-loss problem, and the Barrodale-Roberts pivots that move it.

As in Portnoy and Koenker (1997), rows far from the fit keep their sign and so enter only through
the gradient. The working set holds every row near the fit, and a thinning sample of the others
whose mass is raised to stand for those left out, so that long moves also land near the optimum.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from ..support._stats import Array
from ._compiled import add_rows, dot_rows, fill, inner

# A vertex of the check-loss problem, and the linear algebra that moves it.
#
# The unknowns ``theta`` are the intercepts, if any, and then the coefficients. A *row* is a pair
# (observation ``i``, level ``k``) with id ``k m + i``, or the unit row of unknown ``j`` with id
# ``-1 - j``, which carries its L1 term. A vertex is fixed by as many rows with zero residual as
# there are unknowns. The first vertex is ``theta = 0``, fixed by the unit rows.

BASIC = 1e150
"""Stands in for the response of a basic row, so that every pass sees a positive residual."""


class Rows(NamedTuple):
    """The data, shared by a sequence of problems that differ in their weights."""

    design: Array  # (p, m)
    exact: Array  # (1 or q, m): the response as given
    response: Array  # (q, m): perturbed to break ties, and BASIC at basic rows
    taus: Array  # (q,)
    level_weights: Array  # (q,)
    leverage: Array  # (m,), mean 1
    draw: Array  # (m,): fixed uniform numbers over the leverage, to sample rows
    n_intercepts: int  # q or 0


class Basis(NamedTuple):
    """The rows that fix the vertex."""

    ids: Array
    matrix: Array  # their stacked design
    target: Array  # their perturbed response
    mass: Array  # how much the slope of the objective jumps as each residual changes sign
    edges: Array  # edges[j] lifts row j's fit by 1 and holds the others: the inverse, transposed
    metric: Array  # the weighted cross-products of the design
    lengths: Array  # squared length of each edge in that metric
    theta: Array
    gradient: Array  # of the objective, with the basic residuals counted as positive
    square: Array  # scratch
    spare: Array  # scratch, three vectors


def first_basis(size: int) -> Basis:
    """Give the vertex ``theta = 0``."""
    target, mass, lengths, theta, gradient = np.zeros((5, size))
    matrix, edges, metric, square = np.zeros((4, 1, 1)) + np.eye(size)
    ids = -1 - np.arange(size)
    spare = np.empty((3, size))
    return Basis(ids, matrix, target, mass, edges, metric, lengths, theta, gradient, square, spare)


@inner
def invert(basis: Basis) -> bool:
    """Recompute the edges by Gauss-Jordan elimination; False if the basis is singular."""
    size = len(basis.ids)
    work = basis.square
    edges = basis.edges
    for i in range(size):
        for j in range(size):
            work[i, j] = basis.matrix[j, i]
            edges[i, j] = 1.0 if i == j else 0.0
    for column in range(size):
        best = column
        for i in range(column + 1, size):
            if abs(work[i, column]) > abs(work[best, column]):
                best = i
        pivot = work[best, column]
        if abs(pivot) < 1e-15:
            return False
        for j in range(size):
            work[best, j], work[column, j] = work[column, j], work[best, j] / pivot
            edges[best, j], edges[column, j] = edges[column, j], edges[best, j] / pivot
        for i in range(size):
            factor = work[i, column]
            if i != column and factor != 0.0:
                for j in range(uint64(size)):
                    work[i, j] -= factor * work[column, j]
                    edges[i, j] -= factor * edges[column, j]
    return True


@inner
def measure_edges(rows: Rows, basis: Basis, start: int, weights: Array) -> None:
    """Estimate the metric from a sample of the rows. It guides the pivots, never the answer."""
    size = len(basis.ids)
    free = rows.n_intercepts
    metric = basis.metric
    levels = rows.level_weights.sum()
    row = basis.spare[0]
    for a in range(size):
        fill(metric[a], size, 0.0)
    total = 1e-300
    for i in range(0, len(weights), 1 + len(weights) // (8 * size)):
        total += weights[i]
        for a in range(size):
            row[a] = (
                rows.level_weights[a] / levels if a < free else rows.design[a - free, start + i]
            )
        for a in range(free, size):
            factor = weights[i] * row[a]
            for b in range(uint64(size)):
                metric[a, b] += factor * row[b]
    for a in range(size):
        if a < free:
            metric[a, a] = total * rows.level_weights[a] / levels
            for b in range(free, size):
                metric[a, b] = metric[b, a]
        metric[a, a] += 1e-4 * total
    for j in range(size):
        dot_rows(metric, np.intp(0), size, basis.edges[j], row)
        length = 0.0
        for a in range(size):
            length += row[a] * basis.edges[j, a]
        basis.lengths[j] = length


@inner
def refine(basis: Basis, target: Array, theta: Array) -> None:
    """Move ``theta`` to where the basic rows fit ``target``."""
    size = len(theta)
    miss = basis.spare[0]
    dot_rows(basis.matrix, np.intp(0), size, theta, miss)
    for j in range(size):
        miss[j] = target[j] - miss[j]
    add_rows(basis.edges, np.intp(0), size, miss, theta)


@inner
def steepest_edge(basis: Basis, tolerance: float) -> tuple[int, float, float]:
    """Give the edge of steepest descent, its sign and its slope; edge -1 at an optimum."""
    size = len(basis.ids)
    dual = basis.spare[0]
    dot_rows(basis.edges, np.intp(0), size, basis.gradient, dual)
    best = -1
    sign = 0.0
    slope = 0.0
    steepest = 0.0
    for j in range(size):
        fall = max(dual[j], -dual[j] - basis.mass[j])
        if fall > 0.0 and fall * fall > steepest * basis.lengths[j]:
            reach = 0.0
            for a in range(uint64(size)):
                reach += abs(basis.edges[j, a])
            if fall > tolerance * reach:
                best = j
                slope = fall
                steepest = fall * fall / basis.lengths[j]
                sign = -1.0 if dual[j] > 0.0 else 1.0
    return best, sign, slope


@inner
def duals_are_accurate(basis: Basis, tolerance: float) -> bool:
    """Check that the dual values reproduce the gradient, which does not trust the edges."""
    size = len(basis.ids)
    dual = basis.spare[0]
    rebuilt = basis.spare[1]
    dot_rows(basis.edges, np.intp(0), size, basis.gradient, dual)
    fill(rebuilt, size, 0.0)
    add_rows(basis.matrix, np.intp(0), size, dual, rebuilt)
    error = 0.0
    for j in range(size):
        error += abs(rebuilt[j] - basis.gradient[j])
    return error <= tolerance


@inner
def update_edges(basis: Basis, leaving: int) -> None:
    """Update the edges and their lengths by rank one, after ``matrix[leaving]`` was replaced."""
    size = len(basis.ids)
    edges = basis.edges
    lengths = basis.lengths
    rates = basis.spare[0]
    pulled = basis.spare[1]
    overlap = basis.spare[2]
    dot_rows(edges, np.intp(0), size, basis.matrix[leaving], rates)
    dot_rows(basis.metric, np.intp(0), size, edges[leaving], pulled)
    dot_rows(edges, np.intp(0), size, pulled, overlap)
    scale = 1.0 / rates[leaving]
    length = overlap[leaving] * scale * scale
    for a in range(uint64(size)):
        pulled[a] = edges[leaving, a] * scale
    for j in range(uint64(size)):
        rate = rates[j]
        for a in range(uint64(size)):
            edges[j, a] -= rate * pulled[a]
        updated = lengths[j] + rate * (rate * length - 2.0 * scale * overlap[j])
        lengths[j] = max(updated, 1e-6 * lengths[j])
    for a in range(uint64(size)):
        edges[leaving, a] = pulled[a]
    lengths[leaving] = length


# Barrodale-Roberts pivots on a working set of rows.

OPTIMAL, UNBOUNDED, INTERRUPTED = range(3)


class WorkingSet(NamedTuple):
    """The nonbasic rows that the pivots can see."""

    ids: Array
    level: Array  # which intercept a row has; n_intercepts for none
    passed: Array  # scratch: the rows that one step may cross
    design: Array  # (p, capacity)
    mass: Array
    side: Array  # the sign of the residual
    gap: Array  # its size
    rate: Array  # how fast the gap closes along the edge
    urgency: Array  # rate over gap
    step: Array  # the signed edge
    lift: Array  # its intercepts, then 0
    radius: Array  # (1,): rows this near the fit are all taken


def working_set(rows: Rows, capacity: int) -> WorkingSet:
    """Allocate a working set."""
    p = len(rows.design)
    free = rows.n_intercepts
    ids, level, passed = np.empty((3, capacity), np.int64)
    mass, side, gap, rate, urgency = np.empty((5, capacity))
    vectors = np.empty(free + p), np.zeros(free + 1), np.array([0.1])
    design = np.empty((p, capacity))
    return WorkingSet(ids, level, passed, design, mass, side, gap, rate, urgency, *vectors)


@inner
def _scan(
    rows: Rows, theta: Array, start: int, fit: Array, near: WorkingSet, bound: float, cap: float
) -> int:
    """List the rows with ``draw * min(residual², cap) < bound``; count those past capacity too."""
    first = uint64(start)
    last = uint64(len(near.ids) - 1)
    count = uint64(0)
    for k in range(len(rows.taus)):
        intercept = theta[k] if rows.n_intercepts else 0.0
        response = rows.response[k]
        for i in range(uint64(len(fit))):
            residual = response[first + i] - fit[i] - intercept
            if rows.draw[first + i] * min(residual * residual, cap) < bound:
                slot = min(count, last)
                near.ids[slot] = i
                near.level[slot] = k
                count += uint64(1)
    return int64(count)


@inner
def gather(
    rows: Rows,
    basis: Basis,
    near: WorkingSet,
    start: int,
    weights: Array,
    fit: Array,
    l1: Array,
    wanted: int,
) -> int:
    """Fill the working set with about ``wanted`` rows, and give its size.

    A row is taken with probability ``leverage * max((radius / residual)², floor)``.
    """
    p, m = rows.design.shape
    free = rows.n_intercepts
    total = len(fit) * len(rows.taus)
    floor = 1e9 if wanted >= total else 0.125 * wanted / total
    shrink = 1.0
    found = 0
    bound = 1.0
    for attempt in range(100):
        bound = near.radius[0] ** 2
        found = _scan(rows, basis.theta, start, fit, near, bound, bound / floor)
        if wanted >= total:
            break
        change = min(wanted / (found + 1.0), 8.0)
        if found + p >= len(near.ids):
            shrink *= 0.7  # tied residuals make the count a step function of the radius
            near.radius[0] = max(near.radius[0] * change * shrink, 1e-30)
        elif change > 2.0 and shrink == 1.0 and attempt < 12:
            near.radius[0] = min(near.radius[0] * change, 1e30)
        else:
            near.radius[0] *= change**0.5
            break
    size = uint64(0)
    for slot in range(uint64(min(found, len(near.ids) - p))):
        i, k = uint64(near.ids[slot]), uint64(near.level[slot])
        row = uint64(start) + i
        if rows.response[k, row] == BASIC:
            continue
        residual = rows.response[k, row] - fit[i] - (basis.theta[k] if free else 0.0)
        chance = rows.leverage[row] * max(bound / (residual * residual + 1e-200), floor)
        near.ids[size] = k * uint64(m) + row
        near.level[size] = k if free else uint64(0)
        near.mass[size] = weights[i] * rows.level_weights[k] / min(chance, 1.0)
        near.side[size] = -1.0 if residual < 0.0 else 1.0
        near.gap[size] = abs(residual)
        for c in range(uint64(p)):
            near.design[c, size] = rows.design[c, row]
        size += uint64(1)
    for c in range(p):
        if l1[c] > 0.0:
            value = basis.theta[free + c]
            near.ids[size] = -1 - free - c
            near.level[size] = free
            near.mass[size] = 2.0 * l1[c]
            near.side[size] = -1.0 if value > 0.0 else 1.0
            near.gap[size] = abs(value)
            for other in range(p):
                near.design[other, size] = 1.0 if other == c else 0.0
            size += uint64(1)
    return int64(size)


@inner
def _line_search(near: WorkingSet, size: int, slope: float) -> int:
    """Find the row at which the objective stops falling: a weighted median of the breakpoints.

    Gives how many rows the step crosses, or -1. They lead ``passed``, and that row comes next.
    """
    rate, urgency, passed, mass = near.rate, near.urgency, near.passed, near.mass
    available = summed = 0.0
    for s in range(uint64(size)):
        rate[s] *= near.side[s]
        closing = max(rate[s], 0.0)
        urgency[s] = closing / max(near.gap[s], 1e-30)
        available += mass[s] * closing
        summed += urgency[s]
    if available <= slope:
        return -1
    limit = summed / 8.0
    gained = 0.0
    while gained < slope:
        if limit < 1e-200:
            return -1
        limit = limit / 3.0
        gained = 0.0
        for s in range(uint64(size)):
            gained += mass[s] * rate[s] * (1.0 if urgency[s] > limit else 0.0)
    count = uint64(0)
    for s in range(uint64(size)):
        passed[count] = s
        count += uint64(urgency[s] > limit)
    low = 0
    high = int64(count) - 1
    while low < high:  # quickselect
        middle = (low + high) // 2
        chosen = passed[middle]
        passed[middle] = passed[high]
        split = low
        gained = 0.0
        for j in range(uint64(low), uint64(high)):
            row = uint64(passed[j])
            sooner = urgency[row] > urgency[chosen]
            passed[j] = passed[uint64(split)]
            passed[uint64(split)] = row
            gained += mass[row] * rate[row] * sooner
            split += sooner
        passed[high] = passed[split]
        passed[split] = chosen
        if gained >= slope:
            high = split - 1
        else:
            slope -= gained + mass[chosen] * rate[chosen]
            if slope <= 0.0 or split == high:
                return split
            low = split + 1
    return low


@inner
def _flip(near: WorkingSet, s: int, gradient: Array, free: int) -> None:
    """Move a row to the other side of the fit."""
    jump = near.mass[s] * near.side[s]
    if near.level[s] < free:
        gradient[near.level[s]] += jump
    for c in range(len(near.design)):
        gradient[uint64(free + c)] += jump * near.design[c, uint64(s)]
    near.side[s] = -near.side[s]
    near.gap[s] = abs(near.gap[s])


@inner
def _exchange(rows: Rows, basis: Basis, near: WorkingSet, j: int, s: int) -> None:
    """Swap basic row ``j`` with working row ``s``."""
    p, m = rows.design.shape
    free = rows.n_intercepts
    leaving, entering = basis.ids[j], near.ids[s]
    for k in range(free):
        basis.matrix[j, k] = 1.0 if k == near.level[s] else 0.0
    for c in range(p):
        basis.matrix[j, free + c], near.design[c, s] = near.design[c, s], basis.matrix[j, free + c]
    basis.ids[j] = entering
    near.ids[s] = leaving
    basis.mass[j], near.mass[s] = near.mass[s], basis.mass[j]
    near.level[s] = leaving // m if free and leaving >= 0 else free
    if leaving >= 0:
        rows.response[leaving // m, leaving % m] = basis.target[j]
    basis.target[j] = 0.0
    if entering >= 0:
        basis.target[j] = rows.response[entering // m, entering % m]
        rows.response[entering // m, entering % m] = BASIC
    update_edges(basis, j)


@inner
def descend(
    rows: Rows, basis: Basis, near: WorkingSet, size: int, tolerance: float, allowed: int
) -> tuple[int, int]:
    """Pivot to the optimum of the working set. Gives the outcome and the number of pivots."""
    free, step = rows.n_intercepts, near.step
    for pivots in range(allowed):
        j, sign, slope = steepest_edge(basis, tolerance)
        if j < 0:
            return OPTIMAL, pivots
        for a in range(len(step)):
            step[a] = sign * basis.edges[j, a]
        for k in range(free):
            near.lift[k] = step[k]
        for s in range(uint64(size)):
            near.rate[s] = near.lift[uint64(near.level[s])]
        add_rows(near.design, np.intp(0), size, step[free:], near.rate)
        crossed = _line_search(near, size, slope)
        if crossed < 0:
            return UNBOUNDED, pivots
        entering = near.passed[crossed]
        length = 1.0 / near.urgency[entering]
        for s in range(uint64(size)):
            near.gap[s] -= length * near.rate[s]
        for a in range(len(step)):
            basis.theta[a] += length * step[a]
        for index in range(crossed + (near.side[entering] < 0.0)):
            _flip(near, near.passed[index], basis.gradient, free)
        _exchange(rows, basis, near, j, entering)
        near.gap[entering] = length
        if sign > 0.0:
            _flip(near, entering, basis.gradient, free)
    return INTERRUPTED, allowed
