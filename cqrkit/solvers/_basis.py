"""A vertex of the check-loss problem, and the linear algebra that moves it.

The unknowns ``theta`` are the intercepts, if any, and then the coefficients. A *row* is a pair
(observation ``i``, level ``k``) with id ``k m + i``, or the unit row of unknown ``j`` with id
``-1 - j``, which carries its L1 term. A vertex is fixed by as many rows with zero residual as
there are unknowns. The first vertex is ``theta = 0``, fixed by the unit rows.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from ..support._stats import Array
from ._compiled import add_rows, dot_rows, fill, inner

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
