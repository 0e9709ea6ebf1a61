"""Hand a problem to a cvxpy solver, and accept nothing short of an accurate optimum."""

import time
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import InfeasibleError, SolverError
from ._choice import SolverChoice
from ._stats import SolveStats

_TIGHT: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10),
        {},
        {"max_step_fraction": 0.9},
        {"equilibrate_enable": False},
    ],
    "ECOS": [
        {**dict.fromkeys(["abstol", "reltol", "feastol"], 1e-10), "max_iters": 300},
        {"max_iters": 300},
    ],
    "HIGHS": [{"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}, {}],
    "OSQP": [{"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000}],
    "SCS": [{"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 200_000}],
}
"""Settings to try in turn, under the user's own. Exact zeros need more than default accuracy."""


def run(
    choice: SolverChoice, problem: cp.Problem, stage: str, stats: SolveStats, constraints: str = ""
) -> None:
    """Fill in the problem's variables, or raise. ``constraints`` describes the user's."""
    for settings in _TIGHT.get(choice.name, [{}]):
        status = _attempt(choice, problem, {**settings, **choice.options}, stage, stats)
        if status == cp.OPTIMAL:
            return
        if status in (cp.INFEASIBLE, cp.UNBOUNDED) and not settings:
            break
    if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and constraints:
        raise InfeasibleError(
            f"In the {stage} stage, no point satisfies the constraints {constraints} "
            f"({choice.name} reports {status}); relax or drop one."
        )
    remedy = (
        "check that the extra terms are bounded below"
        if "unbounded" in status
        else "raise its iteration limit in solver_options, or try another solver"
    )
    raise SolverError(
        f"In the {stage} stage, {choice.name} stopped with status {status!r}, short of an "
        f"accurate optimum; {remedy}."
    )


def _attempt(
    choice: SolverChoice,
    problem: cp.Problem,
    options: dict[str, Any],
    stage: str,
    stats: SolveStats,
) -> str:
    """Do what ``problem.solve`` does, but leave the judging of the status to the caller."""
    backend = None if problem.parameters() else "COO"  # the quickest to compile
    try:
        with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zeros
            data, chain, inverse = problem.get_problem_data(
                choice.solver, canon_backend=backend, solver_opts=dict(options)
            )
        started = time.perf_counter()
        raw = chain.solve_via_data(problem, data, False, False, dict(options))
        elapsed = time.perf_counter() - started
        solution = chain.invert(raw, inverse)
    except Exception as error:  # each solver has its own exceptions for a wrong option
        remedy = "check solver_options" if choice.options else 'use solver="auto"'
        raise SolverError(
            f"In the {stage} stage, {choice.name} failed with status 'error' "
            f"({' '.join(str(error).split()).rstrip('.')}); {remedy}, or try another solver."
        ) from error
    reported = [solution.attr.get(key) or 0 for key in ("setup_time", "solve_time")]
    stats.add({choice.name}, sum(reported) or elapsed, solution.attr.get("num_iters") or 0)
    if solution.status == cp.OPTIMAL:
        problem.unpack(solution)
    return str(solution.status)
