"""A concave penalty at work: a weighted lasso, or a weighted group lasso, at each λ."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..atoms._reweighting import Grouping, Weights, weights_at
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._stats import SolveStats
from ..support._stats import Array
from ._columns import ColumnSolver, WeightedProblem, WholeSolver, weighted_solver
from ._penalised import Penalised, Solve

_VANISHING = 1e-12  # a λ at which only an infinite weight still holds a column back


class ConcaveProblem(Penalised):
    """The penalty's weights come from the first estimate, and then from each step's answer."""

    def regression(self, lam: float) -> Regression:
        solver = self._weighted_solver(SolverChoice(), SolveStats())
        return self._weighted.at(self._last_weights(solver, lam))

    def solver(self, choice: SolverChoice, stats: SolveStats) -> Solve:
        solver = self._weighted_solver(choice, stats)
        return lambda lam: solver.solve(self._last_weights(solver, lam))

    def value(self, lam: float) -> float:
        l1, by_group = self._weights(self.start.beta, lam)
        sizes = np.abs(self.start.beta * self.units)
        alone = l1[sizes > 0] @ sizes[sizes > 0]
        return float(alone + by_group @ self._weighted.grouping.norms(sizes))

    def shrunk(self, beta: Array, lam: float) -> Array:
        pulls, by_group = self._weights(self.start.beta if self.penalty.steps == 1 else beta, lam)
        grouping = self._weighted.grouping
        pulls[grouping.columns] = grouping.spread(by_group)
        return (pulls > 0) & (beta != 0)

    def followers(self, beta: Array) -> int:
        grouping = self._weighted.grouping
        kept = np.count_nonzero(grouping.norms(beta))
        return int(np.count_nonzero(beta[grouping.columns]) - kept)

    @cached_property
    def reachable(self) -> Array:
        return np.isfinite(self._weights(self.start.beta, _VANISHING).l1)

    def end(self, solve: Solve) -> Answer:
        if self.reachable.all() or self.start.source == "unpenalised":
            return super().end(solve)
        weights = Weights(np.where(self.reachable, 0.0, np.inf), np.empty(0))
        problem = replace(self._weighted, grouping=Grouping([]))
        solver = weighted_solver(problem, self.start.crowded, SolverChoice(), SolveStats())
        return solver.solve(weights)

    @cached_property
    def _grouping(self) -> Grouping:
        """The groups, by their positions among the penalised columns."""
        return Grouping.of(self.groups)

    @cached_property
    def _weighted(self) -> WeightedProblem:
        columns = np.flatnonzero(self.penalised)
        grouping = Grouping([columns[group] for group in self._grouping.members])
        return WeightedProblem(self.linear, self.units, grouping, self.least_scale)

    def _weighted_solver(
        self, choice: SolverChoice, stats: SolveStats
    ) -> WholeSolver | ColumnSolver:
        return weighted_solver(self._weighted, self.start.crowded, choice, stats)

    def _weights(self, beta: Array, lam: float) -> Weights:
        own = weights_at(self.penalty, (beta * self.units)[self.penalised], lam, self._grouping)
        l1 = np.zeros(len(beta))
        l1[self.penalised] = self.multiplier * own.l1
        return Weights(l1, self.multiplier * own.by_group)

    def _last_weights(self, solver: WholeSolver | ColumnSolver, lam: float) -> Weights:
        return self.last_step(lambda beta: self._weights(beta, lam), solver.solve)
