"""The built-in simplex, as a `Solver`."""

import time
from functools import cached_property

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..errors import ParameterError
from ..problems._regression import Family, Regression
from ..support._arguments import MAX_SIMPLEX_LEVELS
from ..support._stats import Array
from ._simplex import Simplex
from ._solver import Solver


class SimplexSolver(Solver):
    """Check losses with an L1 term. Each solve starts from the last one's vertex."""

    name = "simplex"

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return problem.loss.is_check_loss and cls.is_plain(problem)

    @cached_property
    def simplex(self) -> Simplex:
        """What holds the last vertex."""
        problem, loss = self.first, self.first.loss
        assert isinstance(loss, CompositeQuantile)
        if problem.n_intercepts > MAX_SIMPLEX_LEVELS:
            raise ParameterError(
                f"The simplex takes at most {MAX_SIMPLEX_LEVELS:,} levels, and this loss has "
                f"{loss.q:,}; use fewer, since a few dozen are as efficient, or SmoothedQuantile."
            )
        has_intercepts = problem.n_intercepts > 0
        return Simplex(
            problem.design.T, problem.response.T, loss.taus, loss.weights, has_intercepts
        )

    def move_to(self, tau: float) -> None:
        """Solve the later problems at this level, in place of the first one's single level."""
        self.simplex.move_to(np.array([tau]))

    def solve(self, problem: Regression) -> Array:
        rows, columns = problem.design.shape
        l1 = np.zeros(columns) if problem.l1 is None else problem.l1
        self.simplex.report = self.reporter(problem)
        return self._timed(0, np.array([[0, rows]]), problem.weights[None], l1[None])[0]

    def sweep(self, family: Family, members: Array) -> Array:
        if self.choice.watcher:  # it is told of one window at a time
            if len(members) > 1:
                return np.concatenate([self.sweep(family, one) for one in members[:, None]])
            self.simplex.report = self.reporter(family.member(members[0]))
        first, spans, weights, dropped = family.windows(members)
        return self._timed(first, spans, weights, np.where(dropped, np.inf, 0.0))

    def _timed(self, first: int, spans: Array, weights: Array, l1: Array) -> Array:
        started = time.perf_counter()
        pivots = self.simplex.pivots
        theta = self.simplex.solve(first, spans, weights, l1)
        if self.simplex.report and self.simplex.pivots == pivots:
            self.simplex.report(lambda: theta[0], np.nan)
        self.stats.add({self.name}, time.perf_counter() - started, self.simplex.pivots - pivots)
        return theta
