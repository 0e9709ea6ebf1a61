"""Newton's method for a smooth loss, a quadratic penalty and linear inequalities.

Each step is one Cholesky factorisation, and a small nonnegative least-squares problem if an
inequality binds. So a joint fit with shapes needs no cvxpy solver.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from ..atoms._calculus import SmoothForm
from ..problems._groups import NormalEquations
from ..problems._regression import Regression
from ..problems._ridge import RidgeRegression
from ..support._algebra import with_ridge
from ..support._runtime import progress
from ..support._stats import Array
from ._newton import ROUNDING, Model, Newton, SmoothLoss
from ._solver import Solver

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
        theta, newton = _iterate(loss, partial(self.step, problem), _TOLERANCE)
        self.stats.add({self.name}, time.perf_counter() - started, newton.steps)
        matrix, bounds = problem.limits
        holds = matrix @ theta[: matrix.shape[1]] >= bounds - _SLACK * np.abs(matrix).max(axis=1)
        return theta if holds.all() else np.full(len(theta), np.nan)


def rough_solution(problem: RidgeRegression, form: SmoothForm) -> Array:
    """Find unknowns that are good enough to guide a choice, for a loss of this form."""
    step, tolerance = partial(_step_within, *problem.limits), _ROUGH / len(problem.weights) ** 0.5
    return _iterate(_RoughLoss(problem, form), step, tolerance)[1].theta


def _iterate(loss: "LevelLoss", step: Step, tolerance: float) -> tuple[Array, Newton]:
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
        return newton.solve(loss, tolerance), newton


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
            gradient[dense:] += problem.groups.penalty * theta[dense:]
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
