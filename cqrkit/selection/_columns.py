"""Solve a problem with a weighted L1 or group penalty, on all its columns or a few at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..atoms._reweighting import Grouping, Weights
from ..problems._layout import Values
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._chooser import for_whole
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._stats import SolveStats
from ..support._stats import Array, mean_sd, rough_location_scale
from ._scores import Conditions, kkt_ratio, row_scores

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
