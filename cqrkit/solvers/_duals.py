"""The dual values of the user's constraints, worked out when they are asked for."""

from dataclasses import replace
from functools import cached_property

from ..problems._compiler import has_integers
from ..problems._regression import Regression
from ..problems._scaling import in_working_units
from ..support._stats import Array
from ._choice import SolverChoice
from ._chooser import Solvers
from ._stats import SolveStats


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
        if (zeros := problem.user.duals_if_slack(view)) is not None:
            return zeros
        if has_integers(problem):
            return None
        working, units = in_working_units(problem, self._least_scale)
        solvers = Solvers(working, SolverChoice(), SolveStats())
        count = problem.user.count(view)
        return [units.factor * each for each in solvers.duals(working)[:count]]
