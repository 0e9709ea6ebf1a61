"""The one place that decides which solver gets a problem."""

import numpy as np

from ..atoms.losses import Loss
from ..errors import ParameterError
from ..problems._regression import Family, Regression
from ..problems._ridge import RidgeRegression
from ..support._arguments import MAX_COLUMNS
from ..support._stats import Array
from ._choice import SolverChoice
from ._plain import obstacle_to
from ._proximal import ProximalSolver
from ._ridge import GroupDescentSolver, RidgeSolver
from ._solver import Solver, SolveStats
from ._with_cvxpy import CvxpySolver
from ._with_function import FunctionSolver, StructuredSolver
from ._with_newton import NewtonSolver
from ._with_pseudo_rows import PseudoRowSolver
from ._with_simplex import SimplexSolver
from ._with_working_set import ProximalNewtonSolver, WorkingSetSolver

_AUTOMATIC: tuple[type[Solver], ...] = (
    SimplexSolver,
    PseudoRowSolver,
    NewtonSolver,
    ProximalSolver,
    RidgeSolver,
    GroupDescentSolver,
    WorkingSetSolver,
    ProximalNewtonSolver,
    CvxpySolver,
)
"""What ``solver="auto"`` tries, fastest first."""


def choose(problem: Regression, choice: SolverChoice) -> list[type[Solver]]:
    """Give the solvers to try, in order."""
    if choice.contract is not None:
        if obstacle := obstacle_to(problem, choice.contract.handles):
            raise ParameterError(
                f"In the {problem.user.stage} stage, the function {choice.name} cannot take "
                f'{obstacle}. Use solver="auto" for it.'
            )
        return [_CheckedByAuto]
    if choice.simplex:
        if obstacle := _obstacle_to_simplex(problem):
            raise ParameterError(
                f'In the {problem.user.stage} stage, solver="simplex" cannot take {obstacle}: it '
                'solves check losses with weighted-L1 terms. Use "auto", which picks a solver for '
                "each stage."
            )
        return [SimplexSolver, CvxpySolver]  # the second serves only if the first breaks down
    if choice.function is not None:
        return [FunctionSolver]
    if not choice.auto:
        return [CvxpySolver]
    if _is_wide(problem) and ProximalSolver.supports(problem):
        return [ProximalSolver, CvxpySolver]
    return [each for each in _AUTOMATIC if each.supports(problem)]


def optimum_of(problem: Regression) -> Array:
    """Solve one problem as ``solver="auto"`` does."""
    return Solvers(problem, SolverChoice(), SolveStats()).solve(problem)


class _CheckedByAuto(StructuredSolver):
    optimum = staticmethod(optimum_of)


def for_whole(problem: Regression, choice: SolverChoice) -> SolverChoice:
    """Give the choice for a problem on all its columns.

    All the built-in solvers but the proximal method hold a square matrix of the columns, so with
    many they give way to cvxpy.
    """
    is_for_cvxpy = problem.loss.has_expression and not ProximalSolver.supports(problem)
    if choice.auto and _is_wide(problem) and is_for_cvxpy:
        return SolverChoice(choice.solver, choice.options, choice.n_jobs)
    return choice


def _is_wide(problem: Regression) -> bool:
    rows, columns = problem.design.shape
    return columns >= rows or columns > MAX_COLUMNS


def has_native_solver(loss: Loss) -> bool:
    """Whether ``solver="auto"`` minimises this loss without cvxpy."""
    return choose(Regression.without_rows(loss), SolverChoice())[0].is_native


def _obstacle_to_simplex(problem: Regression) -> str | None:
    if isinstance(problem, RidgeRegression):
        return "the splines' roughness penalty"
    if problem.penalty is not None:
        return "a convex penalty"
    if problem.user or problem.penalty_constraints:
        return "constraints or terms"
    return None if SimplexSolver.supports(problem) else repr(problem.loss)


class Solvers:
    """The chosen solvers for a sequence of related problems in working units.

    A problem goes to each in turn, until one gives an answer that satisfies the constraints.

    Attributes
    ----------
    served : Solver
        The one that gave the last answer of `solve`.
    """

    def __init__(self, first: Regression, choice: SolverChoice, stats: SolveStats) -> None:
        self._solvers = [kind(first, choice, stats) for kind in choose(first, choice)]
        self.served = self._solvers[0]

    def solve(self, problem: Regression) -> Array:
        """Give ``theta``."""
        for solver in self._solvers:
            self.served = solver
            theta = solver.solve(problem)
            if not np.isnan(theta).any() and (not solver.is_native or problem.is_feasible(theta)):
                break
        return theta

    def duals(self, problem: Regression) -> list[Array]:
        """Give each constraint's dual value for the working objective, the user's first."""
        found = (solver.duals(problem) for solver in self._solvers)
        return next(each for each in found if each is not None)

    def sweep(self, family: Family, members: Array) -> Array:
        """Give a row of ``theta`` for each member of the family; 0 for those not asked for."""
        theta = np.zeros((len(family.spans), family.shared.layout.size))
        for solver in self._solvers:
            if not len(members):
                break
            theta[members] = solved = solver.sweep(family, members)
            left = np.isnan(solved[:, 0])
            if solver.is_native and family.shared.user.constraints:
                left[~left] = [not family.is_feasible(j, theta[j]) for j in members[~left]]
            members = members[left]
        return theta
