"""Newton's method for a smooth loss, a quadratic penalty and linear inequalities.

Each step is one Cholesky factorisation, and a small nonnegative least-squares problem if an
inequality binds. So a joint fit with shapes needs no cvxpy solver.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from ..atoms._calculus import SmoothForm
from ..problems._groups import MixedRegression
from ..problems._levels import LevelRegression
from ..problems._regression import Regression, RidgeRegression
from ..support._algebra import contrasts, with_ridge
from ..support._runtime import progress
from ..support._stats import Array
from ._mixed import MixedLoss, eliminating
from ._newton import Minimiser, Model, Newton, SmoothLoss, loss_of
from ._solver import Solver

_TOLERANCE = 1e-9  # of a gradient, relative to the sum of its terms' sizes
_FIRST_DAMPING = 1e-2
_SLACK = 1e-7  # by which rounding may break an inequality, in working units


class RidgeSolver(Solver):
    """Solves a `RidgeRegression`."""

    name = "newton"
    kinds: tuple[type[RidgeRegression], ...] = (RidgeRegression, LevelRegression, MixedRegression)

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        is_smooth = problem.loss.smooth_form is not None
        return type(problem) in cls.kinds and is_smooth and not problem.user.terms

    def minimiser(self, problem: Regression) -> Minimiser:
        """Give what minimises a model of the loss together with the problem's other parts."""
        assert isinstance(problem, RidgeRegression)
        return _within_limits(problem)

    def solve(self, problem: Regression) -> Array:
        assert isinstance(problem, RidgeRegression) and problem.loss.smooth_form is not None
        started = time.perf_counter()
        form = problem.loss.smooth_form
        theta, newton = newton_solution(problem, form, _TOLERANCE, self.minimiser(problem))
        self.stats.add({self.name}, time.perf_counter() - started, newton.steps)
        matrix, bounds = problem.limits
        slack = _SLACK * np.abs(matrix).max(axis=1)
        holds = matrix @ theta[problem.n_intercepts :][: matrix.shape[1]] >= bounds - slack
        return theta if holds.all() else np.full(len(theta), np.nan)


def newton_solution(
    problem: RidgeRegression, form: SmoothForm, tolerance: float, minimiser: Minimiser | None = None
) -> tuple[Array, Newton]:
    """Give the optimum for a loss of this form, or NaN, and the iteration where it stopped."""
    assert problem.start is not None
    minimise = minimiser or _within_limits(problem)
    with np.errstate(all="ignore"), progress(None, "Newton steps") as advance:

        def counted(model: Model) -> Array:
            advance(1)
            return minimise(model)

        newton = Newton(problem.start, counted, _FIRST_DAMPING)
        kind = MixedLoss if isinstance(problem, MixedRegression) else _PenalisedLoss
        return newton.solve(kind(problem, form), tolerance), newton  # type: ignore[arg-type]


@dataclass(frozen=True)
class _PenalisedLoss(SmoothLoss):
    """The loss and the quadratic penalty together."""

    problem: RidgeRegression

    @cached_property
    def _loss(self) -> SmoothLoss:
        return loss_of(self.problem, self.form)

    @cached_property
    def _penalty(self) -> Array:
        return self.problem.root.T @ self.problem.root

    def gradient(self, theta: Array) -> tuple[Array, float]:
        problem, count = self.problem, self.problem.n_intercepts
        gradient, size = self._loss.gradient(theta)
        gradient[count:] += problem.root.T @ (problem.root @ (theta[count:] - problem.centre))
        return gradient, size

    def hessian(self, theta: Array, damping: float) -> tuple[Array, float]:
        count = self.problem.n_intercepts
        hessian, rounding = self._loss.hessian(theta, damping)
        hessian[count:, count:] += self._penalty
        largest = np.abs(theta[count:] - self.problem.centre).max()
        rounding += np.finfo(float).eps * self._penalty.trace() * largest
        return with_ridge(hessian), rounding


def _within_limits(problem: RidgeRegression) -> Minimiser:
    def minimise(model: Model) -> Array:
        return _minimise(model, problem.n_intercepts, *problem.limits)

    return eliminating(problem, minimise) if isinstance(problem, MixedRegression) else minimise


def _minimise(model: Model, count: int, matrix: Array, bounds: Array) -> Array:
    """Minimise the model within the inequalities, or give NaN. The intercepts keep their sum."""
    free = contrasts(count) if count else np.empty((0, 0))

    def reduced(array: Array) -> Array:
        return np.concatenate([free @ array[:count], array[count:]])

    try:
        hessian = reduced(reduced(model.hessian).T)
        lower = cholesky(hessian, lower=True, check_finite=False)
        step = cho_solve((lower, True), -reduced(model.gradient), check_finite=False)
        shortfalls = bounds - matrix @ (model.centre[count:] + step[len(free) :])
        if (shortfalls > 0).any():
            padded = np.pad(matrix.T, ((len(free), 0), (0, 0)))
            normals = solve_triangular(lower, padded, lower=True)
            step += solve_triangular(lower.T, _shortest(normals, shortfalls))
    except (LinAlgError, RuntimeError):  # the second is the limit on iterations of nnls
        return np.full(len(model.centre), np.nan)
    return model.centre + np.r_[step[: len(free)] @ free, step[len(free) :]]


def _shortest(normals: Array, shortfalls: Array) -> Array:
    """Give the shortest ``v`` with ``normals' v ≥ shortfalls``.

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
