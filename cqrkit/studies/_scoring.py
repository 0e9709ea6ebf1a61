"""Score answers by a stage's own ``problem()``, whatever their solvers said of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from ..atoms._balance import at_values
from ..errors import SolverError
from ..kernel._windows import WindowLayout
from ..problems._compiler import named_fit
from ..problems._constraints import domain_of, normalised, value_of, violation
from ..problems._expressions import own_variables
from ..problems._regression import outlying_loss, relative_gap
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..solvers._with_cvxpy import run
from ..stages.joint import JointStage
from ..stages.local import LocalStage
from ..stages.select import SelectStage
from ..support._stats import thin

_LEAST_RESIDUAL = 1e-3  # of the response's scale: a gap is never relative to less than its loss
_FEASIBLE = 1e-9  # the relative violation up to which an objective may count as the least

_Values: TypeAlias = Mapping[str, Any]
Answers: TypeAlias = dict[tuple[float, ...], _Values]
"""The variables' values, under the arguments with which ``problem`` is to be called."""


class Score(NamedTuple):
    """Each is the worst over an answer's problems, or NaN if it could not be found."""

    gap: float
    violation: float  # in the user's units
    relative_violation: float


class _Point(NamedTuple):
    objective: float
    violation: float
    relative_violation: float


def answers_of(stage: Any, fit: Any, windows: int) -> Answers:
    """Give what is scored of a fit."""
    if isinstance(stage, LocalStage):
        places = thin(np.arange(len(fit.points)), windows)
        layout = WindowLayout.of(stage.data, stage.loss.q, stage.degree)
        return {(fit.points[j],): layout.split(fit.swept.coef[j]) for j in places}
    key = (fit.lam,) if isinstance(stage, SelectStage) else ()
    if isinstance(base_of(stage), JointStage):
        return {key: fit.variables}
    return {key: {"beta": fit.beta, "intercepts": fit.intercepts}}


def base_of(stage: Any) -> Any:
    """Give the stage that holds the data and the loss."""
    return stage.refit if isinstance(stage, SelectStage) else stage


def score(stage: Any, answers: Sequence[Answers], known: Answers) -> list[Score]:
    """Score each answer against the best of them and of the ``known`` ones."""
    data, loss = base_of(stage).data, base_of(stage).loss
    floor = loss.size_at(_LEAST_RESIDUAL * data.units[1][-1]) * data.weights.mean()
    scores: list[list[Score]] = [[] for _ in answers]
    for key in dict.fromkeys(key for answer in answers for key in answer):
        problem = stage.problem(*key)
        found = {j: _evaluate(problem, each[key]) for j, each in enumerate(answers) if key in each}
        points = list(found.values())
        # A point that breaks a constraint may have an objective below the optimum.
        feasible = [point for point in points if not point.relative_violation > _FEASIBLE]
        if key in known:
            feasible.append(_evaluate(problem, known[key]))
        objectives = [point.objective for point in feasible or points]
        best = np.fmin.reduce(objectives)  # which passes over NaN
        nearest = known.get(key) or answers[min(found, key=lambda j: found[j].objective)][key]
        outlying = _outlying_loss(base_of(stage), key, nearest)
        for j, point in found.items():
            gap = relative_gap(point.objective, best, outlying, floor)
            scores[j].append(Score(gap, point.violation, point.relative_violation))
    return [Score(*np.max(each, axis=0)) for each in scores]


def _outlying_loss(stage: Any, key: tuple[float, ...], values: _Values) -> float:
    if isinstance(stage, LocalStage):
        problem = stage.polynomial.problem_at(key[0], stage.data, stage.loss, stage.user)
    else:
        problem = stage.joint.regression() if isinstance(stage, JointStage) else stage.regression
    fit = named_fit(problem, {name: cp.Constant(values[name]) for name in problem.layout.shapes})
    residuals = problem.response - fit.value
    return outlying_loss(problem.loss, residuals, problem.weights, stage.data.units[1][-1])


def _evaluate(problem: cp.Problem, values: _Values) -> _Point:
    if not all(np.isfinite(each).all() for each in values.values()):
        return _Point(np.inf, np.inf, np.inf)
    known = [variable for variable in problem.variables() if variable.name() in values]
    for variable in known:
        variable.save_value(np.asarray(values[variable.name()], float))
    if own_variables([problem], known):
        try:
            _fill_own_variables(problem, known)
        except SolverError:
            return _Point(np.nan, np.nan, np.nan)
    constraints = problem.constraints + domain_of([problem.objective, *problem.constraints])
    size = max(np.abs(each).max(initial=1.0) for each in values.values())
    relative = violation(normalised(constraints)[0]) / size
    return _Point(value_of(problem.objective), violation(constraints), relative)


def _fill_own_variables(problem: cp.Problem, known: list[cp.Variable]) -> None:
    """Give the variables of a constraint, term or penalty their best values for the known ones.

    If no values meet the constraints, they get the best for the nearest point at which some do.
    """
    answer = [(variable, variable.value) for variable in known]
    whole = problem.objective.expr
    terms = whole.args if isinstance(whole, AddExpression) else [whole]
    objective = sum(term for term in terms if own_variables([term], known))
    constraints = [each for each in problem.constraints if own_variables([each], known)]
    distance = cp.Variable()
    near = [cp.abs(v - value) <= distance * np.maximum(np.abs(value), 1) for v, value in answer]
    with at_values(answer):  # which puts the answer back afterwards
        _minimise(distance, constraints + near)
        _minimise(objective, [*constraints, *near, distance == max(distance.value, 0) + _FEASIBLE])


def _minimise(objective: Any, constraints: list[cp.Constraint]) -> None:
    run(SolverChoice(), cp.Problem(cp.Minimize(objective), constraints), "scoring", SolveStats())
