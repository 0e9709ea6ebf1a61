"""Solve a problem that is given, and answered, in the user's units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..atoms.losses import CompositeQuantile, Loss, Quantile
from ..problems._regression import Regression
from ..problems._scaling import in_working_units
from ..support._stats import Array, quantile
from ._choice import SolverChoice
from ._chooser import Solvers
from ._stats import SolveStats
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
