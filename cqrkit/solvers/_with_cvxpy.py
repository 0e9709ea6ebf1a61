"""Any problem, through the cvxpy solver that the user chose."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..errors import InfeasibleError, SolverError
from ..problems._compiler import Compiled, working_problem
from ..problems._constraints import verify
from ..problems._family import Family
from ..problems._regression import Regression
from ..support._runtime import warn
from ..support._stats import Array
from ._choice import SolverChoice
from ._dispatch import first_order_warning, run
from ._solver import Solver
from ._stats import SolveStats

_BATCH = {"HIGHS": 3000}  # residuals in one cvxpy problem; a simplex slows down on larger ones
_DEFAULT_BATCH = 20_000
_CLIPS = (1e3, 1e5, 1e7, np.inf)  # bounds on the response to try in turn, in working units
SNAPS = (1e-4, 1e-6, 1e-8)  # sizes below which a coefficient may be 0, to try in turn


class CvxpySolver(Solver):
    """Compiles a path once, and a family's members in batches. It raises where it fails."""

    name = "cvxpy"
    is_native = False

    def __init__(self, first: Regression, choice: SolverChoice, stats: SolveStats) -> None:
        super().__init__(first, choice, stats)
        self._reusable: dict[tuple[bool, float], Compiled] = {}
        self._last: Compiled | None = None
        self._tolerance = 0.0  # of the last solve, if it was a loose one

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return True

    def solve(self, problem: Regression) -> Array:
        loosest = self.stats.tolerance
        self._last = compiled = self._solve_clipped([problem], reusable=True)
        if self._tolerance > loosest:
            warn(first_order_warning(self.choice, self._tolerance))
        if problem.l1 is None and problem.penalty is None and not problem.user:
            return compiled.theta.value
        return snapped(compiled, problem.n_intercepts, self._tolerance)

    def duals(self, problem: Regression) -> list[Array]:
        return dual_values(self._solve_clipped([problem], reusable=False))

    def violation(self, theta: Array) -> float:
        """Give the largest violation of the last problem's constraints at other unknowns."""
        assert self._last is not None
        return self._last.score(theta)[1]

    def sweep(self, family: Family, members: Array) -> Array:
        capacity = _BATCH.get(self.choice.name, _DEFAULT_BATCH) / family.shared.loss.q
        rows = np.cumsum(family.spans[members, 1] - family.spans[members, 0])
        batches = np.minimum(rows * max(round(rows[-1] / capacity), 1) // (rows[-1] + 1), len(rows))
        theta = np.empty((len(members), family.shared.layout.size))
        for batch in np.unique(batches):
            problems = [family.member(j) for j in members[batches == batch]]
            theta[batches == batch] = self._solve_batch(problems)
        family.zero_dropped(members, theta)
        return theta

    def _solve_batch(self, problems: Sequence[Regression]) -> Array:
        """Give a row of ``theta`` for each problem.

        An interior-point method takes one step length for a whole batch, so it can stall on a batch
        whose members it would each solve. Then each half is tried by itself.
        """
        try:
            solved = self._solve_clipped(problems, reusable=False).theta.value
        except SolverError as error:
            if len(problems) == 1 or isinstance(error, InfeasibleError):
                raise
        else:
            return solved.reshape(len(problems), -1)
        half = len(problems) // 2
        return np.vstack([self._solve_batch(problems[:half]), self._solve_batch(problems[half:])])

    def minimise(self, compiled: Compiled, problems: Sequence[Regression]) -> float:
        """Fill in the variables, or raise. It gives the solver's tolerance, if that was loose."""
        user = problems[0].user
        return run(self.choice, compiled.problem, user.stage, self.stats, user.description)

    def _solve_clipped(self, problems: Sequence[Regression], reusable: bool) -> Compiled:
        """Solve with far responses pulled in, so that no outlier sets the solver's tolerances.

        A robust loss has a constant slope far out. So the optimum is the same as long as the
        clipped rows stay far from the fit; if they do not, the bound is raised.
        """
        user = problems[0].user
        response = np.concatenate([each.response for each in problems])
        largest = float(np.abs(response).max())
        can_clip = largest > _CLIPS[0] and problems[0].loss.is_robust_at(1.0)
        for bound in _CLIPS if can_clip else _CLIPS[-1:]:
            compiled = self._compile(problems, bound if bound < largest else np.inf, reusable)
            tolerance = self.minimise(compiled, problems)
            clipped = np.abs(response) > bound
            if not clipped.any():
                break
            if not (clipped & (np.sign(response) * compiled.fit.value > 0.5 * bound)).any():
                break
        if self.choice.is_checked:
            verify(compiled.constraints, user.stage, self.choice.name, tolerance)
        self._tolerance = tolerance
        return compiled

    def _compile(self, problems: Sequence[Regression], bound: float, reusable: bool) -> Compiled:
        if bound < np.inf:
            problems = [replace(p, response=np.clip(p.response, -bound, bound)) for p in problems]
        if not reusable:
            return working_problem(problems)
        key = problems[0].l1 is None, bound
        if key not in self._reusable:
            self._reusable[key] = working_problem(problems, reusable=True)
        self._reusable[key].set_parameters(problems[0])
        return self._reusable[key]


def dual_values(compiled: Compiled) -> list[Array]:
    """Give a solved problem's dual values, for its constraints as they were first written."""
    pairs = zip(compiled.constraints, compiled.divisors, strict=True)
    return [_dual_value(constraint) / divisor for constraint, divisor in pairs]


def _dual_value(constraint: cp.Constraint) -> Array:
    value = constraint.dual_value
    if isinstance(value, list):  # a cone's comes in parts
        return np.concatenate([np.ravel(part) for part in value])
    return np.reshape(value, constraint.shape)


def snapped(
    compiled: Compiled, n_intercepts: int, tolerance: float, size: float | None = None
) -> Array:
    """Give the solution, with 0 where only the solver's tolerance keeps a coefficient from it.

    ``size`` is the objective's, if the compiled one lacks a constant.
    """
    found = compiled.theta.value.copy()
    best, broken = compiled.score(found)
    size = abs(best) if size is None else size
    slack = max(1e-8, tolerance)
    for threshold in (100 * tolerance, 10 * tolerance, *SNAPS) if tolerance else SNAPS:
        small = (np.abs(found) < threshold) & (np.arange(len(found)) >= n_intercepts)
        if not small.any():
            break
        tried = np.where(small, 0.0, found)
        objective, violated = compiled.score(tried)
        if objective - best <= slack * (1 + size) and violated <= broken + slack:
            return tried
    return found
