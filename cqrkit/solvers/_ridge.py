"""Newton's method for the problem of an additive model, within limits or with a group lasso.

Each step is one Cholesky factorisation, and a small nonnegative least-squares problem if an
inequality binds. So a joint fit with shapes needs no cvxpy solver.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numba import uint64
from scipy.linalg import LinAlgError, cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from ..atoms._loss import SmoothForm
from ..problems._groups import NormalEquations
from ..problems._regression import Regression
from ..problems._ridge import RidgeRegression
from ..support._algebra import with_ridge
from ..support._runtime import progress
from ..support._stats import Array
from ._compiled import compiled
from ._newton import ROUNDING, Model, Newton, SmoothLoss
from ._solver import Report, Solver

_TOLERANCE = 1e-9  # of a gradient, relative to the sum of its terms' sizes
_ROUGH = 0.02  # standard errors: how far from the optimum a fit that only guides may stop
_FIRST_DAMPING = 1e-2
_SLACK = 1e-7  # by which rounding may break an inequality, in working units

Step = Callable[[Model], Array]
"""Finds the change of the unknowns, but for the groups', that minimises a model; or NaN."""


class RidgeSolver(Solver):
    """Solves a `RidgeRegression` that has no further term."""

    name = "newton"

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        is_smooth = problem.loss.smooth_form is not None
        return is_smooth and not problem.user.terms and cls.knows_penalty(problem)

    @staticmethod
    def knows_penalty(problem: Regression) -> bool:
        """Whether `step` takes all of the problem's penalty into account."""
        return isinstance(problem, RidgeRegression) and not np.ndim(problem.lam)

    def step(self, problem: Any, model: Model) -> Array:
        """The problem's `Step`."""
        matrix, bounds = problem.limits
        return _step_within(matrix, bounds, model)

    def solve(self, problem: Regression) -> Array:
        assert isinstance(problem, RidgeRegression) and problem.loss.smooth_form is not None
        started = time.perf_counter()
        loss = _PenalisedLoss(problem, problem.loss.smooth_form)
        theta, newton = _iterate(
            loss, partial(self.step, problem), _TOLERANCE, self.reporter(problem)
        )
        self.stats.add({self.name}, time.perf_counter() - started, newton.steps)
        matrix, bounds = problem.limits
        holds = matrix @ theta[: matrix.shape[1]] >= bounds - _SLACK * np.abs(matrix).max(axis=1)
        return theta if holds.all() else np.full(len(theta), np.nan)


def rough_solution(problem: RidgeRegression, form: SmoothForm) -> Array:
    """Find unknowns that are good enough to guide a choice, for a loss of this form."""
    step, tolerance = partial(_step_within, *problem.limits), _ROUGH / len(problem.weights) ** 0.5
    return _iterate(_RoughLoss(problem, form), step, tolerance)[1].theta


def _iterate(
    loss: "LevelLoss", step: Step, tolerance: float, report: Report | None = None
) -> tuple[Array, Newton]:
    """Find the optimum, or NaN. Returns the stopped iteration too."""
    problem = loss.problem
    with np.errstate(all="ignore"), progress(None, "Newton steps") as advance:

        def minimise(model: Model) -> Array:
            advance(1)
            centre = model.centre[: len(problem.centre)]
            return model.centre + model.hessian.solve(
                -model.gradient, lambda gram, moments: step(Model(centre, -moments, gram))
            )

        newton = Newton(problem.start, minimise, _FIRST_DAMPING)
        return newton.solve(loss, tolerance, report), newton


@dataclass(frozen=True)
class LevelLoss(SmoothLoss):
    """The loss of a `RidgeRegression`. Its Hessian leaves out any groups."""

    problem: Any

    def gradient(self, theta: Array) -> tuple[Array, float]:
        problem, design = self.problem, self.problem.design
        by_level = np.zeros(problem.loss.q)
        by_function = np.zeros((design.width, problem.functions.shape[1]))
        by_row = np.empty(len(problem.weights))
        size = 0.0
        for (rows, columns, values), residuals in self._blocks(theta):
            scores = self.form.derivative(residuals).T * problem.weights[rows]
            summed = problem.functions.T @ scores
            by_level += scores @ problem.offset_column[rows]
            by_function[columns] += (summed @ values).T
            by_row[rows] = summed[0]
            size += float(np.abs(scores).sum())
        of_groups = by_row @ problem.groups.matrix if problem.groups else []
        parts = by_level @ problem.patterns, design.contracted(by_function).T.ravel(), of_groups
        return -np.concatenate(parts), size

    def hessian(self, theta: Array, damping: float) -> tuple[Any, float]:
        hessian, rounding, _ = self._hessian(theta, damping)
        return with_ridge(hessian), rounding

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The pairs of functions that share a level, and each pair's product at every level."""
        functions = self.problem.functions
        pairs = np.transpose(np.triu_indices(functions.shape[1]))
        products = functions.T[pairs].prod(axis=1)
        return pairs[products.any(axis=1)], products[products.any(axis=1)]

    def _hessian(self, theta: Array, damping: float) -> tuple[Array, float, Array]:
        """Returns each row's curvature at each level too, if there are groups."""
        problem, design = self.problem, self.problem.design
        functions, patterns = problem.functions, problem.patterns
        q = len(functions)
        pairs, products = self._pairs
        grams = np.zeros((len(pairs), design.width, design.width))
        with_offsets, of_offsets = np.zeros((q, design.width)), np.zeros(q)
        every = np.empty((len(problem.weights) if problem.groups else 0, q))
        rounding = 0.0
        for (rows, columns, values), residuals in self._blocks(theta):
            bends = self.form.damped_curvature(residuals, damping).T * problem.weights[rows]
            for gram, weights in zip(grams, products @ bends, strict=True):
                gram[columns[:, None], columns] += (values.T * weights) @ values
            rounding += float(bends.sum(axis=0) @ (1 + np.abs(problem.response[rows, 0])))
            if problem.groups:
                every[rows] = bends.T
            column = problem.offset_column[rows]
            with_offsets[:, columns] += (bends * column) @ values
            of_offsets += bends @ column**2

        offsets, places = slice(patterns.shape[1]), problem.places
        hessian = np.zeros((places[-1].stop, places[-1].stop))
        hessian[offsets, offsets] = (patterns.T * of_offsets) @ patterns
        for function, place in zip(functions.T, places, strict=True):
            hessian[place, offsets] = design.contracted((with_offsets.T * function) @ patterns)
            hessian[offsets, place] = hessian[place, offsets].T
        for (first, second), gram in zip(pairs, grams, strict=True):
            own = design.contracted(design.contracted(gram).T)
            hessian[places[first], places[second]] = hessian[places[second], places[first]] = own
        return hessian, ROUNDING * rounding, every


@dataclass(frozen=True)
class _PenalisedLoss(LevelLoss):
    """The loss and the quadratic penalties together. Its Hessian is `NormalEquations`."""

    @cached_property
    def _penalty(self) -> Array:
        return self.problem.root.T @ self.problem.root

    def gradient(self, theta: Array) -> tuple[Array, float]:
        problem, dense = self.problem, len(self.problem.centre)
        gradient, size = super().gradient(theta)
        gradient[:dense] += problem.root.T @ (problem.root @ (theta[:dense] - problem.centre))
        if problem.groups:
            gradient[dense:] += problem.groups.penalty @ theta[dense:]
        return gradient, size

    def hessian(self, theta: Array, damping: float) -> tuple[Any, float]:
        problem, groups = self.problem, self.problem.groups
        hessian, rounding, bends = self._hessian(theta, damping)
        largest = np.abs(theta[: len(hessian)] - problem.centre).max()
        rounding += np.finfo(float).eps * self._penalty.trace() * largest
        hessian = with_ridge(hessian + self._penalty)
        if groups is None:
            return NormalEquations(hessian), rounding
        summing = groups.matrix.T
        weighted = [(summing * weights).tocsr() for weights in (bends @ problem.functions).T]
        with_offsets = summing @ (bends * problem.offset_column[:, None]) @ problem.patterns
        mixed = np.hstack([with_offsets, *map(problem.design.sums, weighted)])
        return NormalEquations(hessian, groups, mixed, weighted[0] @ groups.matrix), rounding


class _RoughLoss(_PenalisedLoss):
    """Its errors are measured by Newton's decrement, which does not depend on the coordinates.

    So the iteration stops at the same fit, whichever curve holds the intercept.
    """

    def norm(self, error: Array, hessian: Any, size: float) -> float:
        decrement = abs(error @ hessian.solve(error, np.linalg.solve))
        return float(np.sqrt(decrement * size / len(error)))


def _step_within(matrix: Array, bounds: Array, model: Model) -> Array:
    """The `Step` that keeps ``matrix @ θ ≥ bounds``."""
    try:
        lower = cholesky(model.hessian, lower=True, check_finite=False)
        step = cho_solve((lower, True), -model.gradient, check_finite=False)
        shortfalls = bounds - matrix @ (model.centre + step)
        if (shortfalls > 0).any():
            normals = solve_triangular(lower, matrix.T, lower=True)
            step += solve_triangular(lower.T, _shortest(normals, shortfalls))
    except (LinAlgError, RuntimeError):  # the second is the limit on iterations of nnls
        return np.full(len(model.centre), np.nan)
    return step


def _shortest(normals: Array, shortfalls: Array) -> Array:
    """Find the shortest ``v`` with ``normals' v ≥ shortfalls``.

    Lawson and Hanson (1974, chapter 23) reduce this to nonnegative least squares.
    """
    lengths = np.linalg.norm(normals, axis=0)
    unit = (shortfalls / lengths).max()
    stacked = np.vstack([normals, shortfalls / unit]) / lengths
    target = np.r_[np.zeros(len(normals)), 1.0]
    left = stacked @ nnls(stacked, target, maxiter=50 * len(lengths))[0] - target
    if not left[-1] < 0:
        raise LinAlgError("The inequalities leave no room, to working precision.")
    return -unit * left[:-1] / left[-1]


# Newton's method for a joint problem with a group lasso, whose steps are by block descent.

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
