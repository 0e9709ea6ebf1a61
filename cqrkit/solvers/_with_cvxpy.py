"""Hand a problem to a cvxpy solver, and accept nothing short of an accurate optimum."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.solver import Solver

from ..errors import InfeasibleError, ParameterError, SolverError

_FALLBACK = "CLARABEL"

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


@dataclass
class Effort:
    """Which solvers served a stage, their own time and their iterations."""

    solvers: set[str] = field(default_factory=set)
    seconds: float = 0.0
    iterations: int = 0

    def add(self, solvers: set[str], seconds: float, iterations: int) -> None:
        """Count more work."""
        self.solvers |= solvers
        self.seconds += seconds
        self.iterations += iterations

    @property
    def label(self) -> str:
        """The solvers' names, the built-in ones first."""
        return " + ".join(sorted(self.solvers, reverse=True)) or "none"


@cache
def _installed() -> list[str]:
    return cp.installed_solvers()


class Choice:
    """A checked ``solver`` argument with its options."""

    def __init__(self, solver: Any = "auto", options: Any = None) -> None:
        if not isinstance(solver, str | Solver):
            raise ParameterError(
                f'solver must be "auto", "simplex", or a cvxpy solver or its name; got {solver!r}.'
            )
        if not (options is None or isinstance(options, Mapping)):
            raise ParameterError(f"solver_options must be a dictionary or None; got {options!r}.")
        name = solver.upper() if isinstance(solver, str) else ""
        self.auto, self.simplex = name == "AUTO", name == "SIMPLEX"
        self.solver = _FALLBACK if self.auto or self.simplex else name or solver
        self.options = dict(options or {})
        if self.simplex and self.options:
            raise ParameterError('solver="simplex" takes no options; drop solver_options.')
        if name == self.solver and name not in _installed():
            raise SolverError(
                f'The solver {solver!r} is not installed; install it, or use "auto", "simplex" '
                f"or one of {', '.join(_installed())}."
            )

    @property
    def name(self) -> str:
        """The name of the cvxpy solver."""
        return self.solver if isinstance(self.solver, str) else self.solver.name()

    def built_in(self, stage: str, obstacle: str | None) -> bool:
        """Whether built-in solvers may be tried. ``obstacle`` is what the simplex cannot take."""
        if self.simplex and obstacle:
            raise ParameterError(
                f'In the {stage} stage, solver="simplex" cannot take {obstacle}: it solves check '
                'losses with weighted-L1 terms. Use "auto", which picks a solver for each stage.'
            )
        return self.auto or self.simplex

    def solve(self, problem: cp.Problem, stage: str, effort: Effort, constraints: str = "") -> None:
        """Fill in the problem's variables, or raise. ``constraints`` describes the user's."""
        for settings in _TIGHT.get(self.name, [{}]):
            status = self._attempt(problem, {**settings, **self.options}, stage, effort)
            if status == cp.OPTIMAL:
                return
            if status in (cp.INFEASIBLE, cp.UNBOUNDED) and not settings:
                break
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and constraints:
            raise InfeasibleError(
                f"In the {stage} stage, no point satisfies the constraints {constraints} "
                f"({self.name} reports {status}); relax or drop one."
            )
        remedy = (
            "check that the extra terms are bounded below"
            if "unbounded" in status
            else "raise its iteration limit in solver_options, or try another solver"
        )
        raise SolverError(
            f"In the {stage} stage, {self.name} stopped with status {status!r}, short of an "
            f"accurate optimum; {remedy}."
        )

    def _attempt(
        self, problem: cp.Problem, options: dict[str, Any], stage: str, effort: Effort
    ) -> str:
        """Do what ``problem.solve`` does, but leave the judging of the status to the caller."""
        backend = None if problem.parameters() else "COO"  # the quickest to compile
        try:
            with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zeros
                data, chain, inverse = problem.get_problem_data(
                    self.solver, canon_backend=backend, solver_opts=dict(options)
                )
            started = time.perf_counter()
            raw = chain.solve_via_data(problem, data, False, False, dict(options))
            elapsed = time.perf_counter() - started
            solution = chain.invert(raw, inverse)
        except Exception as error:  # each solver has its own exceptions for a wrong option
            remedy = "check solver_options" if self.options else 'use solver="auto"'
            raise SolverError(
                f"In the {stage} stage, {self.name} failed with status 'error' "
                f"({' '.join(str(error).split()).rstrip('.')}); {remedy}, or try another solver."
            ) from error
        reported = [solution.attr.get(key) or 0 for key in ("setup_time", "solve_time")]
        effort.add({self.name}, sum(reported) or elapsed, solution.attr.get("num_iters") or 0)
        if solution.status == cp.OPTIMAL:
            problem.unpack(solution)
        return str(solution.status)
