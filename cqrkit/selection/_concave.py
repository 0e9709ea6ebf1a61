"""A concave penalty at work: a weighted lasso on the coefficients or on functions of them."""

from dataclasses import replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._keywords import keyword
from ..atoms._reweighting import AffineMap, Grouping, Weights, penalised_values, weights_at
from ..problems._compiler import STRONGEST
from ..problems._layout import Values
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._solver import SolveStats
from ..support._stats import Array
from ._columns import WeightedProblem, weighted_solver
from ._kinks import Kinks
from ._penalised import Penalised, Solve

_VANISHING = 1e-12  # a λ at which only an infinite weight still holds a column back


class ConcaveProblem(Penalised):
    """The penalty's weights come from the first estimate, and then from each step's answer."""

    def about(self, lam: float, beta: Array) -> Regression:
        return self._weighted.at(self._weights(beta, lam))

    def regression(self, lam: float) -> Regression:
        solver = weighted_solver(self._weighted, self.start.crowded, SolverChoice(), SolveStats())
        return self._weighted.at(self.last_step(lam, partial(self._weights, lam=lam), solver.solve))

    def solver(self, choice: SolverChoice, stats: SolveStats) -> Solve:
        solver = weighted_solver(self._weighted, self.start.crowded, choice, stats)
        return lambda lam: solver.solve(
            self.last_step(lam, partial(self._weights, lam=lam), solver.solve)
        )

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

    def _weights(self, beta: Array, lam: float) -> Weights:
        own = weights_at(self.penalty, (beta * self.units)[self.penalised], lam, self._grouping)
        l1 = np.zeros(len(beta))
        l1[self.penalised] = self.multiplier * own.l1
        return Weights(l1, self.multiplier * own.by_group)


# A concave penalty on linear functions of the coefficients, or on groups that overlap.


class MappedProblem(Penalised):
    """Each step is a generalised lasso: a weighted sum of absolute values and of norms."""

    def about(self, lam: float, beta: Array) -> Regression:
        return replace(self.linear, penalty=self._sizes, lam=self._weights(beta, lam))

    def exact(self, answer: Answer) -> Answer:
        return Answer(answer.intercepts, self._kinks.exact(answer.beta, self.noise))

    def kinked_term(self, beta: cp.Variable) -> cp.Expression:
        return cp.norm1(self._values(beta))

    def value(self, lam: float) -> float:
        sizes = self._sizes({"beta": cp.Constant(self.start.beta)}).value
        return float(self._weights(self.start.beta, lam) @ sizes)

    def counted_df(self, beta: Array) -> float:
        return self._kinks.df(beta, self.noise)

    def shrunk(self, beta: Array, lam: float) -> Array:
        values, first = self._values, self.start.beta if self.penalty.steps == 1 else beta
        pulls, by_group = weights_at(self.penalty, values(first), lam, self._grouping)
        pulls[self._grouping.columns] = self._grouping.spread(by_group)
        is_pulled = (pulls > 0) & (np.abs(values(beta)) > 1e-9 * (abs(values.matrix) @ abs(beta)))
        return (is_pulled @ abs(values.matrix) > 0) & (beta != 0)

    @cached_property
    def _given(self) -> tuple[AffineMap, Grouping]:
        names = [self.names[j] for j in np.flatnonzero(self.penalised).tolist()]
        return penalised_values(keyword(self.penalty, "on"), self.groups, names)

    @property
    def _grouping(self) -> Grouping:
        return self._given[1]

    @cached_property
    def _values(self) -> AffineMap:
        """The values in the penalty's units, as a map of every coefficient in the data's.

        So ``on`` compares coefficients as the user sees them. Each value is standardised as a
        whole, and one that is a single coefficient gets that coefficient's usual units.
        """
        given = self._given[0]
        picked = sparse.eye_array(len(self.units), format="csr")[np.flatnonzero(self.penalised)]
        values = AffineMap(given.matrix @ picked, given.offset)
        if not self.penalty.standardize:
            return values
        return values.times((values.matrix.power(2) @ self.units**-2) ** -0.5)

    @cached_property
    def _alone(self) -> Array:
        """The positions of the values that are in no group."""
        return np.setdiff1d(np.arange(len(self._values.offset)), self._grouping.columns)

    def _sizes(self, named: Values) -> cp.Expression:
        """Give the size of each value that stands alone, and then each group's norm."""
        parts = [cp.abs(self._values.rows(self._alone)(named["beta"]))] if len(self._alone) else []
        if self._grouping:
            parts.append(self._grouping.expression(self._values(named["beta"])))
        return cp.hstack(parts)

    def _weights(self, beta: Array, lam: float) -> Array:
        """Give a weight for each of `_sizes`. An infinite one becomes as good as infinite."""
        grouping = self._grouping
        l1, by_group = weights_at(self.penalty, self._values(beta), lam, grouping)
        by_group[np.isinf(l1[[group[0] for group in grouping.members]])] = np.inf
        weights = np.r_[l1[self._alone], by_group]
        strongest = max(STRONGEST, weights[np.isfinite(weights)].max(initial=0))
        return self.multiplier * np.minimum(weights, strongest)

    @cached_property
    def _kinks(self) -> Kinks:
        return Kinks(self._values)
