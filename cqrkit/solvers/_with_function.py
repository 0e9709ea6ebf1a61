"""Solve a linear problem through a user's function, and check its answer."""

from __future__ import annotations

import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..atoms.losses import CompositeQuantile
from ..errors import SolverError
from ..problems._compiler import Compiled
from ..problems._constraints import HOLDS
from ..problems._programme import Conversion, LinearProgramme, handed_out
from ..problems._regression import Family, Regression
from ..support._arguments import is_number, vector
from ..support._stats import Array
from ._choice import SolverChoice
from ._solver import Iterate, Solver, SolveStats
from ._structured import LARGEST_GAP
from ._with_cvxpy import SNAPS, CvxpySolver, run
from ._with_simplex import SimplexSolver


@dataclass(frozen=True, eq=False)
class PlainRegression:
    """What a `structured` solver gets. It is to minimise, over the intercepts ``a`` and ``β``,

    ``Σ_i Σ_k weights_i level_weights_k ρ_τk(response_ik − a_k − design_i'β) + Σ_j l1_j |β_j|``.

    The arrays are read-only, and scaled to about unit size.

    Attributes
    ----------
    design : ndarray of shape (n, p)
    response : ndarray of shape (n, q)
    weights : ndarray of shape (n,)
    taus, level_weights : ndarray of shape (q,)
    l1 : ndarray of shape (p,)
        Finite, and 0 for a coefficient without a penalty.
    has_intercepts : bool
        If it is False, ``a`` is held at 0. That is so after a pilot, whose curves hold them.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> one = np.ones(1)
    >>> median = ck.PlainRegression(np.eye(1), 3 * np.eye(1), one, one / 2, one, one, False)
    >>> median.objective(None, [1.0])
    2.0
    """

    design: Array
    response: Array
    weights: Array
    taus: Array
    level_weights: Array
    l1: Array
    has_intercepts: bool

    def objective(self, intercepts: ArrayLike | None, beta: ArrayLike) -> float:
        """Give the objective's value."""
        residuals = self.response - (self.design @ np.asarray(beta))[:, None]
        if self.has_intercepts:
            residuals -= np.asarray(intercepts)
        losses = residuals * (self.taus - (residuals < 0))
        return float(self.weights @ losses @ self.level_weights + self.l1 @ np.abs(beta))


# A linear problem, through a plain function of its arrays. The answer is checked, not trusted.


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
        theta = conversion.positions[compiled.theta.id]
        result = self._call(handed_out(programme, lambda x: problem.named(x[theta])))
        x = self._read(result, len(programme.c))
        conversion.fill(x)
        if self.choice.is_checked:
            self._check(programme, x, compiled, least)
        return 0.0

    def _check(
        self, programme: LinearProgramme, x: Array, compiled: Compiled, least: float
    ) -> None:
        if (broken := programme.violation(x)) > HOLDS:
            raise SolverError(
                self._refusal(f"gave a point that breaks a constraint by {broken:.1g}")
                + "; check that it keeps to A_ub, A_eq, bounds and integrality."
            )
        # Rows that are each broken a little could make the programme's own objective look low.
        reached = max(programme.objective(x), compiled.score(compiled.theta.value)[0])
        if not (gap := (reached - least) / max(abs(least), 1.0)) <= LARGEST_GAP:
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


# A user's solver that sees the regression, and the simplex when its vertices are traced.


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
