"""Solve a problem through a user's function, and check its answer."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from ..errors import ParameterError, SolverError
from ..problems._compiler import Compiled
from ..problems._constraints import HOLDS
from ..problems._programme import Conversion, LinearProgramme, handed_out
from ..problems._regression import Family, Regression, outlying_loss, relative_gap
from ..support._arguments import is_number, vector
from ..support._stats import Array
from ._choice import SolverChoice
from ._plain import PlainRegression, Translation  # noqa: F401 (pickles name the first here)
from ._solver import Report, Solver, SolveStats, Stop
from ._structured import LARGEST_GAP
from ._with_cvxpy import CvxpySolver, run
from ._with_simplex import SimplexSolver


class FunctionSolver(CvxpySolver):
    """Gives the user's function each problem's linear programme, in working units.

    Nothing in ``x`` alone shows that it is optimal. So the least objective is also found by the
    built-in simplex, which takes a small share of a general solver's time. Where there are
    constraints or terms, Clarabel finds it, or HiGHS if there are integers.
    """

    name = "function"

    def sweep(self, family: Family, members: Array) -> Array:
        solve_batch = super().sweep  # the function sees one window at a time
        return np.concatenate([solve_batch(family, one) for one in members[:, None]])

    def minimise(self, compiled: Compiled, problems: Sequence[Regression]) -> float:
        (problem,) = problems
        purpose = f"In the {problem.user.stage} stage, the function {self.choice.name} takes"
        conversion = Conversion(compiled.problem, purpose)
        programme = conversion.programme
        least = _least_objective(compiled, problem)
        residuals = compiled.response - compiled.fit.value
        outlying = outlying_loss(problem.loss, residuals, problem.weights)
        theta = conversion.positions[compiled.theta.id]
        result = self._call(handed_out(programme, lambda x: problem.named(x[theta])))
        x = self._read(result, len(programme.c))
        conversion.fill(x)
        if self.choice.is_checked:
            self._check(programme, x, compiled, least, outlying)
        return 0.0

    def _check(
        self,
        programme: LinearProgramme,
        x: Array,
        compiled: Compiled,
        least: float,
        outlying: float,
    ) -> None:
        if (broken := programme.violation(x)) > HOLDS:
            raise SolverError(
                self._refusal(f"gave a point that breaks a constraint by {broken:.1g}")
                + "; check that it keeps to A_ub, A_eq, bounds and integrality."
            )
        # Rows that are each broken a little could make the programme's own objective look low.
        reached = max(programme.objective(x), compiled.score(compiled.theta.value)[0])
        if not (gap := relative_gap(reached, least, outlying)) <= LARGEST_GAP:
            raise SolverError(
                self._refusal(f"gave a point that is not optimal: its relative gap is {gap:.1g}")
                + f", and {LARGEST_GAP:g} is allowed. Tighten its tolerance, and check that it "
                "passes lp.bounds on."
            )

    def _refusal(self, cause: str) -> str:
        return f"In the {self.first.user.stage} stage, the function {self.choice.name} {cause}"

    def _call(self, programme: LinearProgramme) -> Any:
        options = deepcopy(self.choice.options)
        started = time.perf_counter()
        try:
            result = self.choice.solver(programme, **options)
        except Exception as error:
            raise SolverError(
                self._refusal(f"raised {error!r}")
                + ". It is called as solver(lp, **solver_options), and must return x, as does "
                "lambda lp: scipy.optimize.linprog(**lp).x. Mark a function of the regression "
                "itself with @ck.structured."
            ) from error
        seconds = time.perf_counter() - started
        iterations: Any = getattr(result, "nit", None)
        self.stats.add({self.choice.name}, seconds, iterations if is_number(iterations) else None)
        return result

    def _read(self, result: Any, size: int) -> Array:
        """Give ``x`` from a vector, or from a result like ``linprog``'s."""
        is_judged = not self.choice.is_checked and getattr(result, "x", None) is not None
        if not (getattr(result, "success", True) or is_judged):
            message = " ".join(str(getattr(result, "message", "no message")).split()).rstrip(".")
            raise SolverError(
                self._refusal(f"reports no success ({message})")
                + ", though the problem has an optimum; raise its limits, or try another solver."
            )
        given = getattr(result, "x", result)
        x = vector(given)
        if given is None or len(x) != size:
            shape = f" of shape {given.shape}" if isinstance(given, np.ndarray) else ""
            raise SolverError(
                self._refusal(f"returned {type(given).__name__}{shape}")
                + f"; it must return x, a vector of {size:,} real numbers like lp.c."
            )
        if not np.isfinite(x).all():
            raise SolverError(
                self._refusal("returned NaN or infinite numbers") + "; mend it, or try another."
            )
        return x


def _least_objective(compiled: Compiled, problem: Regression) -> float:
    """Find the optimum without the function. A problem that has none raises here."""
    choice, stats = SolverChoice(), SolveStats()
    if SimplexSolver.supports(problem) and not problem.user:
        theta = SimplexSolver(problem, choice, stats).solve(problem)
        if not np.isnan(theta).any():
            return compiled.score(theta)[0]
    run(choice, compiled.problem, problem.user.stage, stats, problem.user.description)
    return compiled.problem.value


class StructuredSolver(Solver):
    """Calls the function with each problem in turn, and checks its answer against "auto"'s."""

    name = "structured"
    is_native = False
    _last: Array | None = None

    def sweep(self, family: Family, members: Array) -> Array:
        return np.array([self.solve(family.member(j)) for j in members])

    def solve(self, problem: Regression) -> Array:
        assert self.choice.contract is not None
        judge, allowed = Translation(problem, self.optimum(problem)), self.choice.contract.tolerance
        self._last = problem.start if self._last is None else self._last
        theta = self._call(judge, self.reporter(problem))
        if self.choice.is_checked and not judge.gap(theta) <= allowed:
            raise self._refusal(
                f"gave a point that is not optimal: its relative gap is {judge.gap(theta):.1g}, "
                f"and {allowed:g} is allowed. Let it run longer, check that it honours weights, "
                "has_intercepts and every term of the objective, or give structured a tolerance"
            )
        self._last = theta
        return judge.snapped(theta)

    @staticmethod
    def optimum(problem: Regression) -> Array:
        """Solve without the function. The chooser, which knows every solver, says how."""
        raise NotImplementedError

    def _call(self, judge: Translation, watching: Report | None) -> Array:
        """Give the function's answer. The time that ``report`` takes is not the function's."""
        choice, count, paused = self.choice, 0, 0.0
        answer: Any = None

        def report(intercepts: Any, beta: Any) -> None:
            nonlocal count, paused, answer
            now, answer = time.perf_counter(), (intercepts, beta)
            count += 1
            if watching:
                watching(lambda: self._read(judge, answer, "reported"), now - started - paused)
            paused += time.perf_counter() - now

        start = None if self._last is None else judge.pair(self._last)
        options = deepcopy(choice.options)
        started = time.perf_counter()
        try:
            with suppress(Stop):  # its last report is then its answer
                answer = choice.solver(judge.regression, start, report, **options)
        except (SolverError, ParameterError):
            raise
        except Exception as error:
            raise self._refusal(
                f"raised {error!r}. It is called as solver(regression, start, report, "
                "**solver_options), and must return intercepts, beta"
            ) from error
        self.stats.add({choice.name}, time.perf_counter() - started - paused, count or None)
        return self._read(judge, answer, "returned")

    def _read(self, judge: Translation, answer: Any, verb: str) -> Array:
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        if (theta := judge.theta(*answer) if is_pair else None) is None:
            rows, columns = judge.regression.design.shape
            raise self._refusal(
                f"{verb} something else than intercepts, beta; give {len(judge.regression.taus)} "
                f"and {columns} real numbers for this design of {rows} rows"
            )
        if not np.isfinite(theta).all():
            raise self._refusal(f"{verb} NaN or infinite numbers; mend it, or try another")
        return theta

    def _refusal(self, cause: str) -> SolverError:
        stage = self.first.user.stage
        return SolverError(f"In the {stage} stage, the function {self.choice.name} {cause}.")
