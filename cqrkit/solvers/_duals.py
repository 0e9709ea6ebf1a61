"""The dual values of the user's constraints, worked out when they are asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from ..problems._compiler import has_integers
from ..problems._layout import Values
from ..problems._regression import Regression
from ..problems._scaling import in_working_units
from ..problems._user_terms import UserTerms
from ..support._stats import Array
from ._choice import SolverChoice
from ._chooser import Solvers
from ._stats import SolveStats
from ._with_cvxpy import CvxpySolver


class Duals:
    """The dual values of one solved problem, which is in the user's units.

    The built-in solvers never see the constraints, so these take a further solve.
    ``row`` is the solution, and ``least_scale`` the size of a rounding error in the response.
    """

    def __init__(self, problem: Regression, row: Array, least_scale: float) -> None:
        self._problem = replace(problem, user=problem.user.frozen())
        self._row = row
        self._least_scale = least_scale

    @cached_property
    def values(self) -> list[Array] | None:
        """An array for each constraint, in order: how fast the optimum falls as it is relaxed.

        A problem with integer variables has none.
        """
        problem = self._problem
        if not problem.user.constraints:
            return []
        (view,) = problem.layout.views(problem.named(self._row))
        return user_duals(
            problem.user, view, lambda: in_working_units(problem, self._least_scale)[0], Solvers
        )


def user_duals(
    user: UserTerms,
    view: Values,
    working: Callable[[], Regression],
    solver: type[Solvers | CvxpySolver] = CvxpySolver,
) -> list[Array] | None:
    """Give the dual values of the user's constraints at the solution ``view``, in the user's units.

    ``working`` builds the problem in working units, which is needed only if a constraint binds.
    """
    if (zeros := user.duals_if_slack(view)) is not None:
        return zeros
    problem = working()
    if has_integers(problem):
        return None
    assert problem.units is not None
    duals = solver(problem, SolverChoice(), SolveStats()).duals(problem)
    return [problem.units.factor * each for each in duals[: user.count(view)]]
