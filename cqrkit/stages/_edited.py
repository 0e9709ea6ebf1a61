"""Read a stage's Problem back, after the user has edited and solved it."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import InfeasibleError, ParameterError, SolverError
from ..problems._compiler import named_problem
from ..problems._expressions import substituted
from ..problems._layout import Layout, Values
from ..problems._regression import Regression
from ..support._stats import Array


@dataclass(frozen=True)
class Solved:
    """What a solved Problem holds.

    Attributes
    ----------
    argument : float or None
        That with which ``problem`` was called: an index value or λ.
    row : ndarray
        The variables' values, in the order of the stage's layout.
    duals : list of ndarray
        Those of its constraints, in order.
    constraints : callable
        Its constraints, as a function of the variables.
    solver : str
    """

    argument: Any
    row: Array
    duals: list[Array]
    constraints: Callable[..., list[cp.Constraint]]
    solver: str


class Issued:
    """Hands out a stage's Problems, and knows them again by their variables."""

    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._arguments: dict[int, tuple[int, Any]] = {}  # by variable: which Problem, and its own

    def problem(
        self, regression: Regression, argument: Any = None, strengths: Values | None = None
    ) -> cp.Problem:
        """Compile a problem, and note its variables."""
        variables = regression.layout.variables()
        record = len(self._arguments), argument
        self._arguments |= {variable.id: record for variable in variables.values()}
        return named_problem(regression, variables, strengths)

    def read(self, problem: Any, layout: Layout) -> Solved:
        """Give the solution of a Problem that was built on one of those handed out."""
        if not isinstance(problem, cp.Problem):
            raise ParameterError(
                f"result takes a solved cvxpy Problem; got {type(problem).__name__}. Start from "
                "stage.problem()."
            )
        own = {v.name(): v for v in problem.variables() if v.id in self._arguments}
        records = {self._arguments[v.id] for v in problem.variables() if v.id in self._arguments}
        if len(records) != 1 or set(own) != set(layout.shapes):
            raise ParameterError(
                f"This Problem does not have the variables of one problem of this {self._stage} "
                "stage. Build it from one call of this stage's problem(), and reach the "
                "variables through that Problem's var_dict."
            )
        self._need_optimum(problem)
        # A variable's own value may since have been overwritten by a Problem that shares it.
        solution = problem.solution
        row = layout.join({name: solution.primal_vars[own[name].id] for name in own})
        duals = [solution.dual_vars.get(each.id, np.nan) for each in problem.constraints]
        return Solved(
            argument=records.pop()[1],
            row=row,
            duals=[np.asarray(each) for each in duals],
            constraints=_Constraints(problem.constraints, own),
            solver=problem.solver_stats.solver_name,
        )

    def _need_optimum(self, problem: cp.Problem) -> None:
        if problem.status is None:
            raise ParameterError("This Problem is not solved yet; call problem.solve() first.")
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise InfeasibleError(
                f"No point satisfies the constraints of this {self._stage} Problem; relax or drop "
                "one, and solve it again."
            )
        if problem.status != cp.OPTIMAL:
            raise SolverError(
                f"This {self._stage} Problem has the status {problem.status!r}, so it has no "
                "accurate optimum; check its objective, or solve it with another solver."
            )


class _Constraints:
    """A Problem's constraints, written again for another stage's variables."""

    def __init__(self, constraints: list[cp.Constraint], variables: dict[str, cp.Variable]) -> None:
        self._constraints = constraints
        self._ids = [variable.id for variable in variables.values()]
        self.__signature__ = Signature(
            [Parameter(name, Parameter.POSITIONAL_ONLY) for name in variables]
        )

    def __call__(self, *values: cp.Expression) -> list[cp.Constraint]:
        by_id = dict(zip(self._ids, values, strict=True))
        return [substituted(constraint, by_id) for constraint in self._constraints]
