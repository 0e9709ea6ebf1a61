"""A user's solver that sees the regression, and the simplex when its vertices are traced."""

import time
from copy import deepcopy
from typing import Any

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..errors import SolverError
from ..problems._family import Family
from ..problems._plain import PlainRegression
from ..problems._regression import Regression
from ..support._arguments import vector
from ..support._stats import Array
from ._choice import SolverChoice
from ._solver import Solver
from ._stats import Iterate, SolveStats
from ._with_cvxpy import SNAPS
from ._with_simplex import SimplexSolver


class _TimeIsUp(BaseException):
    """Raised by ``report``. It is no `Exception`, so that a solver's own handlers pass it on."""


class _Judge:
    """One problem as a `PlainRegression`, without the columns that are held at 0."""

    def __init__(self, problem: Regression, optimum: Array) -> None:
        loss, rows = problem.loss, len(problem.weights)
        assert isinstance(loss, CompositeQuantile)
        l1 = np.zeros(problem.design.shape[1]) if problem.l1 is None else problem.l1
        self._problem = problem
        self._free = np.isfinite(l1)
        response = np.broadcast_to(problem.response, (rows, loss.q))
        given = problem.design[:, self._free], response, problem.weights, loss.taus, loss.weights
        arrays = [np.array(each, float) for each in (*given, l1[self._free])]
        for each in arrays:
            each.flags.writeable = False
        fields: list[Any] = [*arrays, problem.n_intercepts > 0]
        self.regression = PlainRegression(*fields)
        self._least = self.regression.objective(*self.pair(optimum))

    def pair(self, theta: Array) -> tuple[Array, Array]:
        """Give the intercepts and ``β`` that the user's function knows."""
        intercepts, beta = self._problem.split(theta)
        return intercepts.copy(), beta[self._free]

    def theta(self, intercepts: Any, beta: Any) -> Array | None:
        """Undo `pair`, or give None if they have the wrong sizes."""
        count = self._problem.n_intercepts
        given = [vector(intercepts) if count else np.empty(0), vector(beta)]
        if [len(each) for each in given] != [count, self._free.sum()]:
            return None
        theta = np.zeros(self._problem.size)
        theta[np.r_[np.ones(count, bool), self._free]] = np.concatenate(given)
        return theta

    def gap(self, theta: Array) -> float:
        """Give the objective's relative excess over the least."""
        excess = self.regression.objective(*self.pair(theta)) - self._least
        return float(np.maximum(excess, 0) / max(self._least, 1.0))

    def iterate(self, seconds: float, theta: Array) -> Iterate:
        """Give a point of a trace."""
        assert self._problem.units is not None
        return Iterate(seconds, self.gap(theta), self._problem.units.to_user(theta))

    def snapped(self, theta: Array) -> Array:
        """Make 0 what the penalty acts on and the solver has left near 0, unless that is worse."""
        is_penalised = np.zeros(len(theta), bool)
        is_penalised[self._problem.n_intercepts :][self._free] = self.regression.l1 > 0
        tries = (np.where(is_penalised & (np.abs(theta) < size), 0.0, theta) for size in SNAPS)
        allowed = max(2 * self.gap(theta), 1e-9)
        return next((each for each in tries if self.gap(each) <= allowed), theta)


class StructuredSolver(Solver):
    """Calls the function with each problem in turn. Its answer is checked against the simplex's."""

    name = "structured"
    is_native = False
    _last: Array | None = None

    def sweep(self, family: Family, members: Array) -> Array:
        return np.array([self.solve(family.member(j)) for j in members])

    def solve(self, problem: Regression) -> Array:
        optimum = SimplexSolver(problem, SolverChoice(), SolveStats()).solve(problem)
        if np.isnan(optimum).any():
            raise self._refusal("cannot be checked, since the simplex failed; use a cvxpy solver")
        judge = _Judge(problem, optimum)
        theta = self._call(judge)
        if self.choice.is_checked and not judge.gap(theta) <= (self.choice.tolerance or 0):
            raise self._refusal(
                f"gave a point that is not optimal: its relative gap is {judge.gap(theta):.1g}, "
                f"and {self.choice.tolerance:g} is allowed. Let it run longer, check that it "
                "honours weights, l1 and has_intercepts, or give structured a tolerance"
            )
        self._last = theta
        return judge.snapped(theta)

    def _call(self, judge: _Judge) -> Array:
        """Give the function's answer. The time that ``report`` takes is not the function's."""
        choice, trace = self.choice, []
        count, paused, reported = 0, 0.0, None

        def report(intercepts: Any, beta: Any) -> None:
            nonlocal count, paused, reported
            now = time.perf_counter()
            count += 1
            if choice.is_traced or now > choice.deadline:
                reported = self._read(judge, (intercepts, beta), "reported")
                trace.append(judge.iterate(now - started - paused, reported))
            if now > choice.deadline:
                raise _TimeIsUp
            paused += time.perf_counter() - now

        start = None if self._last is None else judge.pair(self._last)
        options = deepcopy(choice.options)
        started = time.perf_counter()
        try:
            answer = choice.solver(judge.regression, start, report, **options)
        except _TimeIsUp:
            assert reported is not None
            answer, self.stats.ran_out_of_time = judge.pair(reported), True
        except SolverError:
            raise
        except Exception as error:
            raise self._refusal(
                f"raised {error!r}. It is called as solver(regression, start, report, "
                "**solver_options), and must return intercepts, beta"
            ) from error
        self.stats.add({choice.name}, time.perf_counter() - started - paused, count or None)
        if choice.is_traced and trace:
            self.stats.traces.append(trace)
        return self._read(judge, answer, "returned")

    def _read(self, judge: _Judge, answer: Any, verb: str) -> Array:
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


class TracedSimplex(SimplexSolver):
    """Stops after every pivot to note the vertex, so its own times mean nothing."""

    def solve(self, problem: Regression) -> Array:
        return self._noted(problem, lambda: SimplexSolver.solve(self, problem))

    def sweep(self, family: Family, members: Array) -> Array:
        def one(j: int) -> Array:
            return SimplexSolver.sweep(self, family, np.array([j]))[0]

        return np.array([self._noted(family.member(j), lambda j=j: one(j)) for j in members])

    def _noted(self, problem: Regression, solve: Any) -> Array:
        vertices: list[Array] = []
        self.simplex.vertices = vertices
        theta = solve()
        if not np.isnan(theta).any():
            judge = _Judge(problem, theta)
            self.stats.traces.append([judge.iterate(np.nan, v) for v in [*vertices[:-1], theta]])
        return theta
