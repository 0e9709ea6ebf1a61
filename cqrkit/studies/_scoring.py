"""Score answers by a stage's own ``problem()``, whatever their solvers said of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from ..problems._constraints import normalised, violation
from ..smoothers.kernel._design import WindowLayout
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
    """Each is the worst over an answer's problems, or NaN if it needs other variables."""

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
    if isinstance(stage, JointStage):
        return {(): fit.variables}
    key = (fit.lam,) if isinstance(stage, SelectStage) else ()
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
        best = np.min([point.objective for point in feasible or points])
        for j, point in found.items():
            gap = np.maximum(point.objective - best, 0) / max(abs(best), floor)
            scores[j].append(Score(gap, point.violation, point.relative_violation))
    return [Score(*np.max(each, axis=0)) for each in scores]


def _evaluate(problem: cp.Problem, values: _Values) -> _Point:
    def is_known(part: Any) -> bool:
        return all(variable.name() in values for variable in part.variables())

    for variable in problem.variables():
        if variable.name() in values:
            variable.save_value(np.asarray(values[variable.name()], float))
    objective = float(problem.objective.value) if is_known(problem.objective) else np.nan
    if not all(np.isfinite(each).all() for each in values.values()):
        return _Point(np.inf, np.inf, np.inf)
    if not all(map(is_known, problem.constraints)):
        return _Point(objective, np.nan, np.nan)
    size = max(np.abs(each).max(initial=1.0) for each in values.values())
    relative = violation(normalised(problem.constraints)[0]) / size
    return _Point(objective, violation(problem.constraints), relative)
