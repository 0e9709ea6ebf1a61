"""The user's ``solver``, ``solver_options`` and ``n_jobs`` arguments, checked."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cache, partial
from typing import Any, cast

import cvxpy as cp
from cvxpy.reductions.solvers.defines import INSTALLED_MI_SOLVERS
from cvxpy.reductions.solvers.solver import Solver as CvxpyInterface

from ..errors import ParameterError, SolverError
from ..support._arguments import workers
from ..support._types import SolverName, SolverOptions
from ._structured import contract_of

_FALLBACK = "CLARABEL"  # takes what the built-in solvers cannot
_ONLY_LINEAR = {"HIGHS", "SCIPY", "GLPK_MI", "CBC"}  # of the solvers that take integers
_UNRELIABLE_FOR_INTEGERS = {"ECOS_BB"}


@cache
def _installed() -> list[str]:
    return cp.installed_solvers()


def name_of(solver: Any) -> str:
    """Give the name of a solver in any of its forms."""
    if isinstance(solver, str):
        return solver
    if isinstance(solver, CvxpyInterface):
        return solver.name()
    if isinstance(solver, partial):
        return name_of(solver.func)
    return getattr(solver, "__name__", type(solver).__name__)


class UncheckedOptions(dict[str, object]):
    """The options of a caller who will judge the answer, so that an inexact one is no error."""

    watcher: Any = None  # see `Solver.reporter`


class SolverChoice:
    """How the user wants problems solved.

    Attributes
    ----------
    auto, simplex : bool
        Whether the argument was that word.
    solver : str, cvxpy solver or function
        The one to use wherever cvxpy is.
    function : callable or None
        The same, if it is a plain function.
    contract : Contract or None
        That function's, if it is `structured`. Otherwise it takes a linear programme.
    is_checked : bool
        Whether an answer is refused if it breaks a constraint, or is a function's and not optimal.
    options : dict
    n_jobs : int or None
    """

    def __init__(
        self, solver: SolverName = "auto", options: SolverOptions = None, n_jobs: int | None = None
    ) -> None:
        self.is_checked = not isinstance(options, UncheckedOptions)
        self.watcher = getattr(options, "watcher", None)
        self.contract = contract_of(solver)
        is_cvxpys = isinstance(solver, str | CvxpyInterface)
        if not is_cvxpys and (isinstance(solver, type) or not callable(solver)):
            raise ParameterError(
                'solver must be "auto", "simplex", a cvxpy solver or its name, or a function of a '
                f"linear programme; got {solver!r}."
            )
        self.function = None if is_cvxpys else cast(Callable[..., Any], solver)
        if not (options is None or isinstance(options, Mapping)):
            raise ParameterError(f"solver_options must be a dictionary or None; got {options!r}.")
        if is_cvxpys and type(solver).__module__.startswith("cvxpy."):
            solver = cast(CvxpyInterface, solver).name()  # cvxpy takes its own only by name
        name = solver.upper() if isinstance(solver, str) else ""
        self.auto = name == "AUTO"
        self.simplex = name == "SIMPLEX"
        self.solver: Any = _FALLBACK if self.auto or self.simplex else name or solver
        self.options = dict(options or {})
        if is_cvxpys and isinstance(nested := self.options.get("highs_options"), Mapping):
            self.options |= nested  # cvxpy refuses an option that is both nested and not
            del self.options["highs_options"]
        self.n_jobs = workers(n_jobs)
        if self.simplex and self.options:
            raise ParameterError('solver="simplex" takes no options; drop solver_options.')
        if name == self.solver and name not in _installed():
            raise SolverError(
                f'The solver {solver!r} is not installed; install it, or use "auto", "simplex" '
                f"or one of {', '.join(_installed())}."
            )

    @property
    def name(self) -> str:
        """The name of the cvxpy solver or of the function."""
        return name_of(self.solver)

    def for_integers(self, problem: cp.Problem, stage: str) -> "SolverChoice":
        """Give the choice for a problem with integer variables, which ``"auto"`` gives to HiGHS."""
        able = [name for name in INSTALLED_MI_SOLVERS if name not in _UNRELIABLE_FOR_INTEGERS]
        others = [each for each in problem.constraints if not isinstance(each, cp.FiniteSet)]
        if not cp.Problem(problem.objective, others).is_lp():
            able = [name for name in able if name not in _ONLY_LINEAR]
        if self.auto and able:
            changed = copy(self)
            changed.solver = "HIGHS" if "HIGHS" in able else able[0]
            return changed
        if not self.auto and (self.name in INSTALLED_MI_SOLVERS or self.name not in _installed()):
            return self
        remedy = 'use solver="auto"'
        if not able:
            remedy = "use a quantile loss and linear terms, or pip install pyscipopt for SCIP"
        raise SolverError(
            f"In the {stage} stage, the problem has integer variables, which {self.name} cannot "
            f"take; {remedy}."
        )

    def on_one_worker(self) -> "SolverChoice":
        """Give the choice for a task that is itself one of several running side by side."""
        changed = copy(self)
        changed.n_jobs = None
        return changed
