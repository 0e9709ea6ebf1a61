"""Solve a problem with a weighted L1 or group penalty, on all its columns or on a working set."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..atoms._reweighting import Grouping, Weights
from ..atoms._traits import is_check_loss
from ..atoms.losses import Loss
from ..errors import SolverError
from ..problems._layout import Values
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._chooser import for_whole
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._solver import SolveStats
from ..solvers._with_cvxpy import run
from ..support._stats import Array, mean_sd, rough_location_scale

# Each row's pull on the coefficients at a solution: the dual values that prove it optimal.
#
# Where the loss is smooth, a residual's score is the loss's slope. At a kink the score may be any
# value between the slopes on either side, and the optimality conditions say which.

_AT_KINK = 1e-7  # of the response's scale: a residual this near a kink lies on it
_FAR = 1e3  # of the response's scale: a robust loss is straight from here on
_KINK = 1e-3  # the least jump in the slope, relative to the largest slope
_SLACK = 1e-6  # of the conditions, relative to the pull that a column of noise has


class Conditions(NamedTuple):
    """What optimality asks of some columns' pulls, ``design' scores``."""

    design: Array  # standardised, so that one tolerance suits every column
    beta: Array
    weights: Weights
    grouping: Grouping

    def required(self) -> tuple[Array, Array]:
        """Give the columns whose pull is fixed, and the penalty's slope in each."""
        l1, by_group = self.weights
        fixed = (self.beta != 0) | (l1 == 0)
        slopes = np.sign(self.beta) * np.where(fixed, l1, 0.0)
        norms = self.grouping.norms(self.beta)
        members = self.grouping.columns
        fixed[members] &= self.grouping.spread((norms > 0) | (by_group == 0))
        ratios = by_group / np.where(norms > 0, norms, 1.0)
        slopes[members] = self.beta[members] * self.grouping.spread(ratios)
        return fixed, slopes[fixed]


def kkt_ratio(pull: Array, weights: Weights, grouping: Grouping) -> Array:
    """Give each column's pull over what its penalty resists. Above 1 it cannot stay at 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.abs(pull) / weights.l1
        ratios[grouping.columns] = grouping.spread(grouping.norms(pull) / weights.by_group)
    return np.where(np.isinf(weights.l1), 0.0, ratios)


def slopes_around(loss: Loss, residuals: Array, scale: float) -> tuple[Array, Array]:
    """Give the loss's slopes just below and just above each residual."""
    step = _AT_KINK * scale
    if is_check_loss(loss):
        taus, weights = loss.taus, loss.weights
        return weights * (taus - (residuals < step)), weights * (taus - (residuals < -step))
    if loss.is_squared_error:
        return residuals, residuals
    if loss.is_robust_at(scale):
        residuals = np.clip(residuals, -_FAR * scale, _FAR * scale)
    below = loss.derivative_at(residuals - 2 * step, step)
    return below, loss.derivative_at(residuals + 2 * step, step)


def row_scores(
    problem: Regression, answer: Answer, conditions: Conditions, scale: float
) -> Array | None:
    """Give each row's weighted score, summed over the levels; None if none proves the answer.

    ``scale`` is that of the response.
    """
    below, above = slopes_around(problem.loss, problem.residuals_at(*answer), scale)
    scores = problem.weights[:, None] * (below + above) / 2
    rows, levels = np.nonzero(above - below > _KINK * np.abs([below, above]).max())
    totals = scores.sum(axis=1)
    if not len(rows):
        return totals
    # A score at a kink moves from the middle by `reach` times an unknown in [-1, 1].
    reach = problem.weights[rows] * (above - below)[rows, levels] / 2
    by_level = levels == np.arange(problem.n_intercepts)[:, None]
    unit = float(np.sqrt(np.sum(scores**2) + reach @ reach))
    system = _System(
        moves=np.vstack([by_level, conditions.design[rows].T]) * (reach / unit),
        pull=np.r_[scores.sum(axis=0)[: problem.n_intercepts], totals @ conditions.design] / unit,
        conditions=conditions._replace(weights=Weights(*(w / unit for w in conditions.weights))),
    )
    found = system.by_least_squares()
    if found is None:
        found = system.by_cvxpy()
    return None if found is None else totals + np.bincount(rows, reach * found, len(totals))


class _System:
    """Find ``x`` in [-1, 1] at which ``pull + moves @ x`` meets the conditions.

    The first entries of the pull belong to the intercepts, and must be 0.
    """

    def __init__(self, moves: Array, pull: Array, conditions: Conditions) -> None:
        count = len(pull) - len(conditions.beta)
        fixed, slopes = conditions.required()
        equal = np.r_[np.ones(count, bool), fixed]
        self._matrix = moves[equal]
        self._target = np.r_[np.zeros(count), slopes] - pull[equal]
        self._moves = moves[count:]
        self._pull = pull[count:]
        self._at_zero = ~fixed
        self._weights = conditions.weights
        self._grouping = conditions.grouping
        # A group's direction comes from an interior-point solver, and is less accurate.
        self._slack = 100 * _SLACK if conditions.grouping else _SLACK

    def by_least_squares(self) -> Array | None:
        """Solve the equations alone. That is enough unless residuals are tied."""
        found = np.linalg.lstsq(self._matrix, self._target, rcond=None)[0]
        miss = np.abs(self._matrix @ found - self._target).max(initial=0)
        ratios = kkt_ratio(self._pull + self._moves @ found, self._weights, self._grouping)
        largest = max(np.abs(found).max(), ratios[self._at_zero].max(initial=0))
        return found if miss <= self._slack and largest <= 1 + self._slack else None

    def by_cvxpy(self) -> Array | None:
        """Find the scores that break the conditions least."""
        found = cp.Variable(self._moves.shape[1])
        miss = cp.Variable(nonneg=True)
        l1, by_group = self._weights
        constraints = [found >= -1, found <= 1]
        if len(self._target):
            constraints.append(cp.abs(self._matrix @ found - self._target) <= miss)
        if (alone := self._at_zero & (l1 > 0) & np.isfinite(l1)).any():
            pull = self._pull[alone] + self._moves[alone] @ found
            constraints.append(cp.abs(pull) <= l1[alone] + miss)
        if (held := np.flatnonzero(by_group)).size:
            norms = self._grouping.expression(self._pull + self._moves @ found)
            constraints.append(norms[held] <= by_group[held] + miss)
        problem = cp.Problem(cp.Minimize(miss), constraints)
        try:
            run(SolverChoice(), problem, "select", SolveStats())
        except SolverError:
            return None
        return found.value if problem.value <= self._slack else None


# Solve a problem with a weighted L1 or group penalty, on all its columns or a few at a time.

_ENTERS = 1 - 1e-6  # the KKT ratio from which a column must join the working set
_NEARLY = 0.75  # the KKT ratio from which it joins with others, since it soon would
_FEWEST_ADDED = 12


@dataclass(frozen=True)
class WeightedProblem:
    """A linear problem whose penalty is some `Weights` on ``units · β``."""

    linear: Regression
    units: Array
    grouping: Grouping
    least_scale: float  # the size of a rounding error in the response

    def at(self, weights: Weights) -> Regression:
        """Give the problem with these weights."""
        problem = replace(self.linear, l1=weights.l1 * self.units)
        if not self.grouping:
            return problem
        return replace(problem, penalty=self._norms, lam=weights.by_group)

    def _norms(self, named: Values) -> cp.Expression:
        return self.grouping.expression(cp.multiply(self.units, named["beta"]))


class WholeSolver:
    """Solves a `WeightedProblem` on all its columns, for one set of weights after another."""

    def __init__(self, problem: WeightedProblem, choice: SolverChoice, stats: SolveStats) -> None:
        self.problem = problem
        self.choice = choice
        self.stats = stats

    @cached_property
    def _solver(self) -> RegressionSolver:
        problem = self.problem
        first = problem.at(
            Weights(np.ones(len(problem.units)), np.ones(len(problem.grouping.counts)))
        )
        return RegressionSolver(first, problem.least_scale, self.choice, self.stats)

    def solve(self, weights: Weights) -> Answer:
        """Give the solution."""
        by_group = weights.by_group if self.problem.grouping else None
        return self._solver.solve(weights.l1 * self.problem.units, by_group)


class ColumnSolver:
    """Solves a `WeightedProblem` on a working set of columns, and holds the others at 0.

    The scores of that solution show which other columns would leave 0. They join the set, and when
    none is left the solution is that of the whole problem.
    """

    def __init__(self, problem: WeightedProblem, choice: SolverChoice, stats: SolveStats) -> None:
        linear = problem.linear
        self._problem = problem
        self._choice = choice
        self._stats = stats
        self._whole = WholeSolver(problem, for_whole(linear, choice), stats)
        means, self._spreads = mean_sd(linear.design, linear.weights)
        self._centres = means if linear.n_intercepts else np.zeros(len(means))
        (spread,) = rough_location_scale([linear.response[:, linear.response.shape[1] // 2]])[1]
        self._scale = max(float(spread), problem.least_scale)
        self._take(np.zeros(len(means), bool))

    def solve(self, weights: Weights) -> Answer:
        """Give the solution. If it breaks a user's constraint, the whole problem is solved."""
        answer = self._without_constraints(weights)
        if answer is not None and self._is_feasible(answer):
            return answer
        return self._whole.solve(weights)

    def _is_feasible(self, answer: Answer) -> bool:
        linear = self._problem.linear
        return linear.is_feasible(np.r_[answer.intercepts[: linear.n_intercepts], answer.beta])

    def _without_constraints(self, weights: Weights) -> Answer | None:
        problem = self._problem
        unpenalised = np.isinf(kkt_ratio(np.ones(len(weights.l1)), weights, problem.grouping))
        if (unpenalised & ~self._working).any():
            self._take(self._working | unpenalised)
        while True:
            own = Weights(weights.l1[self._working], weights.by_group[self._groups])
            answer = self._solver.solve(own)
            scores = self._scores(answer, own)
            if scores is None:
                return None
            pull = (scores @ problem.linear.design - scores.sum() * self._centres) / problem.units
            ratios = np.where(self._working, 0.0, kkt_ratio(pull, weights, problem.grouping))
            if ratios.max() < _ENTERS:
                beta = np.zeros(len(ratios))
                beta[self._working] = answer.beta
                return Answer(answer.intercepts, beta)
            # A group's members have equal ratios, so they join together.
            count = min(max(_FEWEST_ADDED, len(answer.beta) // 2), len(ratios))
            least = max(np.partition(ratios, -count)[-count], _NEARLY)
            self._take(self._working | (ratios >= least))

    def _take(self, working: Array) -> None:
        """Make these columns the working set."""
        problem, members = self._problem, self._problem.grouping.members
        places = np.cumsum(working) - 1
        self._working = working
        self._groups = np.array([working[group[0]] for group in members], bool)
        grouping = Grouping([places[members[g]] for g in np.flatnonzero(self._groups)])
        linear = problem.linear.on_columns(working)
        part = WeightedProblem(linear, problem.units[working], grouping, problem.least_scale)
        self._solver = WholeSolver(part, self._choice, self._stats)
        # The conditions are checked on columns of unit spread, or for a group of about that.
        sizes = self._spreads[working] / part.units
        self._group_sizes = grouping.norms(sizes) / np.sqrt(grouping.counts)
        sizes[grouping.columns] = grouping.spread(self._group_sizes)
        self._sizes = sizes
        self._standardised = (linear.design - self._centres[working]) / (part.units * sizes)

    def _scores(self, answer: Answer, weights: Weights) -> Array | None:
        part = self._solver.problem
        scaled = Weights(weights.l1 / self._sizes, weights.by_group / self._group_sizes)
        conditions = Conditions(self._standardised, answer.beta * part.units, scaled, part.grouping)
        return row_scores(part.linear, answer, conditions, self._scale)


def weighted_solver(
    problem: WeightedProblem, crowded: bool, choice: SolverChoice, stats: SolveStats
) -> WholeSolver | ColumnSolver:
    """Give the solver that suits. A cvxpy solver that the user named gets the whole problem."""
    user = problem.linear.user
    if crowded and not user.terms and (choice.auto or (choice.simplex and not user)):
        return ColumnSolver(problem, choice, stats)
    return WholeSolver(problem, for_whole(problem.linear, choice), stats)
