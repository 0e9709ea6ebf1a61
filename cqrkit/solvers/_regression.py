"""Solve a problem that is given, and answered, in the user's units, and find its dual values."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..atoms._traits import is_check_loss
from ..atoms.losses import CompositeQuantile, Loss, Quantile
from ..errors import SolverError
from ..problems._compiler import has_integers, working_problem
from ..problems._expressions import level_fits
from ..problems._layout import Values
from ..problems._regression import Regression, in_working_units
from ..problems._user_terms import UserTerms
from ..support._stats import Array, quantile
from ._choice import SolverChoice
from ._chooser import Solvers
from ._solver import SolveStats
from ._with_cvxpy import CvxpySolver, run
from ._with_simplex import SimplexSolver


class Answer(NamedTuple):
    """The solution of a `Regression`."""

    intercepts: Array  # (q,); all 0 if the problem has none
    beta: Array


class RegressionSolver:
    """Solves one problem with a dense design, at any number of strengths.

    ``least_scale`` is the size of a rounding error in the response.
    """

    def __init__(
        self, problem: Regression, least_scale: float, choice: SolverChoice, stats: SolveStats
    ) -> None:
        self._problem = problem
        self._working, self._units = in_working_units(problem, least_scale)
        self._solvers = Solvers(self._working, choice, stats)

    def solve(self, l1: Array | None = None, lam: float | Array | None = None) -> Answer:
        """Solve with these L1 weights and this λ. Each defaults to the problem's own."""
        problem, working = self._problem, self._working
        if working.layout.size == 0:
            return Answer(np.zeros(problem.loss.q), np.empty(0))
        if l1 is not None:
            working = replace(working, l1=self._units.l1_to_working(l1))
        if lam is not None:
            working = replace(working, lam=lam)
        row = self._units.to_user(self._solvers.solve(working))
        intercepts = row[: working.n_intercepts]
        beta = row[working.n_intercepts :] + 0.0  # the sum turns -0.0 into 0.0
        if not problem.n_intercepts:
            return Answer(np.zeros(problem.loss.q), beta)
        if len(intercepts) < problem.loss.q:
            intercepts = every_intercept(problem, problem.loss, intercepts, beta)
        return Answer(intercepts, beta)


def each_level(
    problem: Regression, taus: Array, least_scale: float
) -> Iterator[tuple[Answer, SolveStats]]:
    """Solve a plain linear problem with the check loss at each of some rising levels.

    The simplex starts each from the vertex of the level before.
    """
    problem = replace(problem, loss=Quantile(taus[0]))
    working, units = in_working_units(problem, least_scale)
    simplex = SimplexSolver(working, SolverChoice(), SolveStats())
    for tau in taus:
        simplex.stats = stats = SolveStats()
        simplex.move_to(tau)
        theta = simplex.solve(working)
        if np.isnan(theta).any():
            alone = replace(problem, loss=Quantile(tau))
            yield RegressionSolver(alone, least_scale, SolverChoice(), stats).solve(), stats
        else:
            yield Answer(*problem.split(units.to_user(theta) + 0.0)), stats


def every_intercept(problem: Regression, loss: Loss, intercepts: Array, slopes: Array) -> Array:
    """Do `with_unused_levels` on a problem's rows. ``intercepts`` are those of the used levels."""
    residuals = problem.response[:, 0] - problem.design @ slopes
    return with_unused_levels(intercepts, loss, residuals, problem.weights)


def with_unused_levels(intercepts: Array, loss: Loss, residuals: Array, weights: Array) -> Array:
    """Give every level an intercept. One of weight 0 gets that quantile of the residuals."""
    assert isinstance(loss, CompositeQuantile)
    every = quantile(residuals, loss.taus, weights)
    every[loss.used_levels] = intercepts
    return every


class Duals:
    """The dual values of one solved problem, which is in the user's units.

    The built-in solvers never see the constraints, so these take a further solve.
    ``row`` is the solution, and ``least_scale`` the size of a rounding error in the response.
    """

    def __init__(self, problem: Regression, row: Array, least_scale: float) -> None:
        self._problem = replace(problem, user=problem.user.frozen())
        self._row = row
        self._least_scale = least_scale

    @cached_property
    def values(self) -> list[Array] | None:
        """An array for each constraint, in order: how fast the optimum falls as it is relaxed.

        A problem with integer variables has none.
        """
        problem = self._problem
        if not problem.user.constraints:
            return []
        (view,) = problem.layout.views(problem.named(self._row))
        return user_duals(
            problem.user, view, lambda: in_working_units(problem, self._least_scale)[0], Solvers
        )


def user_duals(
    user: UserTerms,
    view: Values,
    working: Callable[[], Regression],
    solver: type[Solvers | CvxpySolver] = CvxpySolver,
) -> list[Array] | None:
    """Give the dual values of the user's constraints at the solution ``view``, in the user's units.

    ``working`` builds the problem in working units, which is needed only if a constraint binds.
    """
    if (zeros := user.duals_if_slack(view)) is not None:
        return zeros
    problem = working()
    if has_integers(problem):
        return None
    assert problem.units is not None
    duals = solver(problem, SolverChoice(), SolveStats()).duals(problem)
    return [problem.units.factor * each for each in duals[: user.count(view)]]


_NEAR = 1e-3  # in working units: a residual so small may lie at a kink, given a solver's error
_PULL = 1e-3  # towards the solution, which leaves the problem on those rows alone a single optimum


def row_duals(problem: Regression, answer: Answer, least_scale: float) -> Array | None:
    """Give the loss's subgradient that proves a solution, as (n, q) and before any weights.

    It is the derivative wherever the loss has one. The rows at kinks form a small problem, in which
    the other rows' derivatives make a linear term, and its dual values are the rest.
    """
    loss, residuals = problem.loss, problem.residuals_at(*answer)
    level_weights = loss.weights if isinstance(loss, CompositeQuantile) else np.ones(loss.q)
    used = level_weights > 0
    divisors = np.where(used, level_weights, 1.0)
    if (form := loss.smooth_form) is not None or loss.is_squared_error:
        return residuals if form is None else form.derivative(residuals) / divisors
    if has_integers(problem):
        return None
    working, units = in_working_units(problem, least_scale)
    if is_check_loss(loss):
        duals = loss.taus - (residuals < 0)
        distances = np.abs(residuals[:, used]).min(axis=1)
        near = distances <= max(_NEAR * units.response_scale, distances.min())
    else:
        duals, near = np.zeros(residuals.shape), np.ones(len(residuals), bool)
    factors = units.factor / units.response_scale / problem.weights[:, None] / level_weights[used]
    pulls = duals[:, used] / factors * ~near[:, None]
    tilt = np.r_[pulls.sum(axis=0)[: working.n_intercepts], pulls.sum(axis=1) @ working.design]
    centre = units.to_working(answer.intercepts[used], answer.beta)
    duals[np.ix_(near, used)] = _duals_of_rows(working, near, tilt, centre) * factors[near]
    if not is_check_loss(loss):
        return duals
    # A dual value within the solver's tolerance of an end of its range is at that end.
    below = np.clip(loss.taus - duals, 0, 1)
    return loss.taus - np.where(np.abs(below - below.round()) < 1e-7, below.round(), below)


def _duals_of_rows(working: Regression, rows: Array, tilt: Array, centre: Array) -> Array:
    """Minimise the loss of some rows less ``tilt'θ``, and give the residuals' dual values."""
    blank = {name: 0 * getattr(working, name)[:1] for name in ("response", "design", "weights")}
    rest = working_problem([replace(working, **blank)])  # the penalties and the constraints
    theta, count, q = rest.theta, working.n_intercepts, working.loss.q
    residuals = cp.Variable((np.count_nonzero(rows), q))
    slopes = working.design[rows] @ theta[count:] if theta.size > count else None
    fit = level_fits(slopes, theta[:count] if count else None, residuals.shape[0], q)
    tie = np.broadcast_to(working.response[rows], residuals.shape) - fit - residuals == 0
    own = cp.sum(working.weights[rows] @ working.loss.expression(residuals)) - tilt @ theta
    objective = rest.problem.objective.expr + own + _PULL * cp.sum_squares(theta - centre)
    whole = cp.Problem(cp.Minimize(objective), [tie, *rest.problem.constraints])
    run(SolverChoice(), whole, working.user.stage, SolveStats())
    if np.abs(theta.value - centre).max() > 100 * _NEAR * max(np.abs(centre).max(), 1):
        raise SolverError(
            "This result is not the optimum of its stage's problem, so it has no dual solution. If "
            "you changed the Problem's objective, read the dual values from that Problem."
        )
    return tie.dual_value
