"""Newton's method for a joint problem with a group lasso, whose steps are by block descent."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba import uint64
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..problems._regression import Regression
from ..problems._ridge import RidgeRegression
from ..support._stats import Array
from ._compiled import compiled
from ._newton import Model
from ._ridge import RidgeSolver

_MOST_SWEEPS = 20_000
_SETTLED = 1e-11  # the largest change in a sweep, over the largest value
_ROUNDING = 1e-13  # of the largest value: what is left of a group that is 0
_MOST_STEPS = 50  # of Newton's method for one group's norm


@dataclass(frozen=True, kw_only=True)
class GroupRidgeRegression(RidgeRegression):
    """It has the further term ``Σ_g lam[1 + g] ‖v_g‖``, where ``θ − centre = basis @ (free, v)``.

    ``basis`` is square. Its first columns are free of that term, and group ``g`` has those from
    ``edges[g]`` to ``edges[g + 1]``. ``readout`` holds the rows of its inverse that give ``v``.
    """

    basis: Array
    readout: Array
    edges: Array


class GroupDescentSolver(RidgeSolver):
    """Solves a `GroupRidgeRegression`, unless one of its inequalities binds."""

    @staticmethod
    def knows_penalty(problem: Regression) -> bool:
        return isinstance(problem, GroupRidgeRegression)

    def step(self, problem: GroupRidgeRegression, model: Model) -> Array:
        """Most groups stay at 0, so only those that have left it, or are pulled, take part."""
        assert problem.units is not None
        basis, weights = problem.basis, problem.lam[1:] / problem.units.factor
        free = problem.edges[0]
        starts, sizes = problem.edges[:-1] - free, np.diff(problem.edges)

        def norms(values: Array) -> Array:
            return np.sqrt(np.add.reduceat(values**2, starts))

        values = problem.readout @ (model.centre - problem.centre)
        active = (norms(values) > _ROUNDING * np.abs(values).max()) | (weights == 0)
        active |= norms(model.gradient @ basis[:, free:]) > weights
        while True:
            used = np.repeat(active, sizes)
            columns = basis[:, np.r_[np.ones(free, bool), used]]
            hessian, gradient = columns.T @ model.hessian @ columns, model.gradient @ columns
            edges = np.r_[0, np.cumsum(sizes[active])]
            step = columns @ _step(hessian, gradient, values[used], edges, weights[active])
            pulled = norms((model.gradient + model.hessian @ step) @ basis[:, free:]) > weights
            if not (pulled & ~active).any():
                return step
            active |= pulled


def _step(hessian: Array, gradient: Array, start: Array, edges: Array, weights: Array) -> Array:
    """Give the best change of some free unknowns and then of some groups' values, or NaN."""
    failed = np.full(len(gradient), np.nan)
    free = len(gradient) - len(start)
    try:
        factor = cho_factor(hessian[:free, :free], check_finite=False)
    except LinAlgError:
        return failed
    # The free unknowns follow the groups linearly, which leaves a quadratic in the groups alone.
    follow = cho_solve(factor, np.c_[gradient[:free], hessian[:free, free:]], check_finite=False)
    gradient = gradient[free:] - hessian[free:, :free] @ follow[:, 0]
    hessian = hessian[free:, free:] - hessian[free:, :free] @ follow[:, 1:]
    # A rotation within each group makes its own block diagonal, and keeps its norm.
    turn = np.eye(len(start))
    for own in (slice(first, last) for first, last in pairwise(edges) if last > first + 1):
        turn[own, own] = np.linalg.eigh(hessian[own, own])[1]
    values = start @ turn
    if not _descend(turn.T @ hessian @ turn, gradient @ turn, values, edges, weights):
        return failed
    change = turn @ values - start
    return np.r_[-follow[:, 0] - follow[:, 1:] @ change, change]


@compiled
def _descend(hessian: Array, gradient: Array, values: Array, edges: Array, weights: Array) -> bool:
    """Minimise over one group after another, in place. Say whether the values have settled.

    Let ``p`` be the pull on a group at 0, and ``h`` its block's diagonal. The group is 0 if
    ``‖p‖ ≤ w``. Otherwise it is ``t p / (t h + w)``, where its norm ``t`` makes
    ``‖p / (t h + w)‖ = 1``.
    """
    for _ in range(_MOST_SWEEPS):
        moved = largest = 0.0
        for g in range(len(weights)):
            first, last, weight = edges[g], edges[g + 1], weights[g]
            squares = norm = 0.0
            for i in range(first, last):
                squares += (hessian[i, i] * values[i] - gradient[i]) ** 2
            for _ in range(_MOST_STEPS if squares > weight**2 and weight > 0 else 0):
                squares = slope = 0.0
                for i in range(first, last):
                    divisor = norm * hessian[i, i] + weight
                    square = ((hessian[i, i] * values[i] - gradient[i]) / divisor) ** 2
                    squares += square
                    slope += square * hessian[i, i] / divisor
                rise = squares * (squares**0.5 - 1) / slope
                norm += rise
                if rise <= 1e-14 * norm:
                    break
            for i in range(first, last):
                pull = hessian[i, i] * values[i] - gradient[i]
                share = norm / (norm * hessian[i, i] + weight) if weight else 1 / hessian[i, i]
                change = share * pull - values[i]
                if change:
                    values[i] += change
                    for j in range(uint64(len(values))):
                        gradient[j] += hessian[i, j] * change
                moved, largest = max(moved, abs(change)), max(largest, abs(values[i]))
        if moved <= _SETTLED * largest:
            return True
    return False
