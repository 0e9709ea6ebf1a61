"""Solve any problem through a cvxpy solver, and accept nothing short of an accurate optimum."""

import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..errors import CqrkitWarning, InfeasibleError, SolverError
from ..problems._compiler import Compiled, working_problem
from ..problems._constraints import verify
from ..problems._expressions import is_mixed_integer, without_values
from ..problems._regression import Family, Regression
from ..support._runtime import warn
from ..support._stats import Array
from ._choice import SolverChoice
from ._solver import Solver, SolveStats


class _Attempt(NamedTuple):
    """Options to try, under the user's own."""

    options: dict[str, Any]
    tolerance: float = 0.0  # if it is loose enough for the user to be told


def _first_order(limit: str, *steps: tuple[float, int]) -> list[_Attempt]:
    """Give attempts at falling accuracy, each from where the last one stopped."""
    return [
        _Attempt({"eps_abs": eps, "eps_rel": eps, limit: iterations}, eps if eps > 1e-8 else 0.0)
        for eps, iterations in steps
    ]


_ATTEMPTS: dict[str, list[_Attempt]] = {
    "CLARABEL": [
        _Attempt(dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)),
        _Attempt({}),
        _Attempt({"max_step_fraction": 0.9}),
        _Attempt({"equilibrate_enable": False}),
    ],
    "ECOS": [
        _Attempt({**dict.fromkeys(["abstol", "reltol", "feastol"], 1e-10), "max_iters": 300}),
        _Attempt({"max_iters": 300}),
    ],
    "HIGHS": [
        _Attempt(
            {
                "primal_feasibility_tolerance": 1e-9,
                "dual_feasibility_tolerance": 1e-9,
                "mip_feasibility_tolerance": 1e-9,
                "mip_rel_gap": 1e-9,
            }
        ),
        _Attempt({"mip_rel_gap": 1e-9}),
    ],
    "OSQP": _first_order("max_iter", (1e-8, 1000), (1e-5, 2000), (1e-4, 10_000), (1e-3, 200_000)),
    "SCS": _first_order("max_iters", (1e-8, 1000), (1e-5, 2000), (1e-4, 200_000)),
}
"""What to try in turn. Exact zeros need more than a solver's default accuracy."""

_TOLERANCES = {"eps", "eps_abs", "eps_rel"}  # a user who sets one has stated the accuracy
_LIMITS = {"max_iter", "max_iters"}
_EARLY_STOPS = {*_LIMITS, "time_limit", "simplex_iteration_limit", "ipm_iteration_limit"}
_ECOS_AT_LIMIT, _ECOS_NEARLY = -1, 10  # its exit flags; cvxpy keeps the point only for the second

# HiGHS's method for quadratic programmes can cycle for ever. When it ends by itself, it takes about
# one iteration for each row and column of the problem.
_HIGHS_QP_ITERATIONS = 10  # for each row and column

_CONES = {
    "soc": "second-order cones, such as a group's Euclidean norm",
    "exp": "exponential cones, from exp, log or their kin",
    "psd": "semidefinite cones",
    "p3d": "power cones",
}


def run(
    choice: SolverChoice, problem: cp.Problem, stage: str, stats: SolveStats, constraints: str = ""
) -> float:
    """Fill in the problem's variables, or raise. ``constraints`` describes the user's.

    It gives the tolerance that a first-order solver fell back to, or else 0.
    """
    choice = choice.for_integers(problem, stage) if is_mixed_integer(problem) else choice
    for number, attempt in enumerate(_attempts(choice)):
        options = {"warm_start": number > 0 and attempt.tolerance > 0, **attempt.options}
        status = _try(choice, problem, options | deepcopy(choice.options), stage, stats)
        if status == cp.OPTIMAL:
            stats.tolerance = max(stats.tolerance, attempt.tolerance)
            return attempt.tolerance
        if status in (cp.INFEASIBLE, cp.UNBOUNDED) and number > 0:
            break
    if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and constraints:
        raise InfeasibleError(
            f"In the {stage} stage, no point satisfies the constraints {constraints} "
            f"({choice.name} reports {status}); relax or drop one."
        )
    remedy = f"raise its iteration limit in solver_options, or {_another_solver(choice)}"
    if "unbounded" in status:
        remedy = "check that the extra terms are bounded below"
    raise SolverError(
        f"In the {stage} stage, {choice.name} stopped with status {status!r}, short of an "
        f"accurate optimum; {remedy}."
    )


def first_order_warning(choice: SolverChoice, tolerance: float) -> CqrkitWarning:
    """Make the warning that states the accuracy of a first-order solver's answer."""
    return CqrkitWarning(
        f"{choice.name} is a first-order solver, and met a relative tolerance of only "
        f'{tolerance:g} here, so its estimates are approximate; solver="auto" is exact.'
    )


def _another_solver(choice: SolverChoice) -> str:
    if choice.auto:
        return 'try another solver, such as "ECOS" or "SCS"'
    other = "ECOS" if choice.name == "CLARABEL" else "CLARABEL"
    return f'try another solver, such as "auto" or "{other}"'


def _refuse_cones(choice: SolverChoice, problem: cp.Problem, stage: str) -> None:
    """Raise if the solver cannot be given a problem that Clarabel can, and say what it has."""
    try:
        with without_values(problem):
            sizes = problem.get_problem_data("CLARABEL")[0]["dims"]
    except Exception:  # the fault is not in the choice of solver
        return
    cones = [words for name, words in _CONES.items() if getattr(sizes, name)]
    raise SolverError(
        f"In the {stage} stage, {choice.name} cannot solve this problem, which has "
        f"{' and '.join(cones) or 'a quadratic objective'}; "
        'use solver="auto" or "CLARABEL".'
    )


def _may_stop_early(choice: SolverChoice) -> bool:
    """Whether the caller has set a limit, and will judge the point at which the solver stops."""
    return not (choice.is_checked or choice.auto) and bool(_EARLY_STOPS & set(choice.options))


def _attempts(choice: SolverChoice) -> list[_Attempt]:
    attempts = _ATTEMPTS.get(choice.name, [_Attempt({})])
    if _may_stop_early(choice):
        return attempts[:1]
    if attempts[-1].tolerance and _TOLERANCES & set(choice.options):
        limits = {name: value for name, value in attempts[-1].options.items() if name in _LIMITS}
        return [_Attempt(attempts[0].options | limits)]
    return attempts


def _try(
    choice: SolverChoice,
    problem: cp.Problem,
    options: dict[str, Any],
    stage: str,
    stats: SolveStats,
) -> str:
    """Do what ``problem.solve`` does, but leave the judging of the status to the caller."""
    # These are arguments of cvxpy's own ``solve``. The rest are the solver's.
    verbose = options.pop("verbose", False)
    verbose = options.pop("solver_verbose", verbose)
    warm_start = options.pop("warm_start")
    compiling = {
        "canon_backend": options.pop("canon_backend", "COO"),  # others take memory quadratic in n
        "ignore_dpp": options.pop("ignore_dpp", False),
        "enforce_dpp": options.pop("enforce_dpp", False),
    }
    data = None
    try:
        with without_values(problem):
            data, chain, inverse = problem.get_problem_data(
                choice.solver, solver_opts=dict(options), **compiling
            )
        if choice.name == "HIGHS" and "P" in data:
            size = sum(data["A"].shape) + data["F"].shape[0]
            options.setdefault("qp_iteration_limit", _HIGHS_QP_ITERATIONS * size)
        started = time.perf_counter()
        raw = chain.solve_via_data(problem, data, warm_start, verbose, options)
        elapsed = time.perf_counter() - started
        at_limit = choice.name == "ECOS" and raw["info"]["exitFlag"] == _ECOS_AT_LIMIT
        if at_limit and _may_stop_early(choice):
            raw["info"]["exitFlag"] = _ECOS_NEARLY
        solution = chain.invert(raw, inverse)
    except Exception as error:  # each solver has its own exceptions for a wrong option
        if data is None and isinstance(error, cp.SolverError):
            _refuse_cones(choice, problem, stage)
        remedy = "check solver_options" if choice.options else 'use solver="auto"'
        if choice.auto and not choice.options:
            remedy = "check the constraints and terms for NaN"
        raise SolverError(
            f"In the {stage} stage, {choice.name} failed with status 'error' "
            f"({' '.join(str(error).split()).rstrip('.')}); {remedy}, or try another solver."
        ) from error
    reported = [solution.attr.get(key) or 0 for key in ("setup_time", "solve_time")]
    stats.add({choice.name}, sum(reported) or elapsed, solution.attr.get("num_iters"))
    has_stopped = solution.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE)
    if solution.status == cp.OPTIMAL or (has_stopped and _may_stop_early(choice)):
        problem.unpack(solution)
        return cp.OPTIMAL
    return str(solution.status)


# Any problem, through the cvxpy solver that the user chose.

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
