"""Put several solvers through the same stages, and score them all by the stages' own problems."""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import cvxpy as cp
import numpy as np

from ..errors import CqrkitError, InfeasibleError, ParameterError, SolverError
from ..estimator import VaryingCoefficientRegressor
from ..problems._constraints import violation
from ..smoothers.kernel._design import WindowLayout
from ..solvers._choice import SolverChoice
from ..stages.curve_select import CurveSelectFit
from ..stages.local import LocalStage
from ..stages.refit import RefitStage
from ..stages.select import SelectStage
from ..support._arguments import whole_number
from ..support._runtime import collect_warnings, progress
from ..support._stats import thin
from ..support._types import SolverName, SolverOptions

if TYPE_CHECKING:
    import pandas as pd


_DEFAULT_SOLVERS = ("auto", "CLARABEL", "ECOS", "HIGHS")
_NUMBERS = ("build_seconds", "solve_seconds", "iterations", "objective_gap", "violation")
_KINDS = {"local": LocalStage, "refit": RefitStage, "select": SelectStage}
_LEAST_RESIDUAL = 1e-3  # of the response's scale: a gap is never relative to less than its loss

_Entrant: TypeAlias = SolverName | tuple[SolverName, SolverOptions]
_Row = dict[str, Any]
_Values = Mapping[str, Any]


def compare_solvers(
    source: LocalStage | RefitStage | SelectStage | VaryingCoefficientRegressor,
    solvers: _Entrant | Iterable[_Entrant] | None = None,
    repeats: int = 3,
    *,
    windows: int = 20,
) -> "pd.DataFrame":
    """Time each solver on each stage, and score its answer by the stage's own ``problem()``.

    Parameters
    ----------
    source : LocalStage, RefitStage, SelectStage or fitted VaryingCoefficientRegressor
        For a model, every solver gets each stage with the inputs that it had in the fit.
    solvers : list, optional
        Each is a solver as in ``solver=``, or a pair ``(solver, options)``. By default
        ``"auto"``, ``"CLARABEL"``, ``"ECOS"`` and ``"HIGHS"``.
    repeats : int, default 3
        The times are medians of this many runs, after an untimed one with ``"auto"``.
    windows : int, default 20
        A local stage is solved whole, and scored at this many of its points, evenly spread.

    Returns
    -------
    pandas.DataFrame
        A row for each ``stage`` and ``solver``. ``status`` is ``"optimal"``, or else
        ``"infeasible"``, ``"failed"``, ``"unsupported"`` or ``"absent"``, with the cause in
        ``message`` and NaN for the numbers. ``solve_seconds`` and ``iterations`` are the solver's
        own, and ``build_seconds`` is the rest of the time. ``objective_gap`` is
        ``(f − f*) / |f*|``, where ``f*`` is the least objective that any of the solvers, or
        ``"auto"``, reached. ``violation`` is the largest by which a constraint is broken, in the
        user's units. Both are the worst over the scored windows.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=50)
    >>> stage = ck.RefitStage(ck.Data(y, z=X), loss=ck.Quantile(0.5))
    >>> ck.compare_solvers(stage, ["simplex", "HIGHS"], repeats=1).status.tolist()
    ['optimal', 'optimal']
    """
    import pandas as pd

    stages, entrants = _stages(source), _entrants(solvers)
    repeats, windows = whole_number("repeats", repeats, 1), whole_number("windows", windows, 1)
    rows = []
    with collect_warnings(), progress(len(stages) * len(entrants), "solvers") as advance:
        for name, given in stages.items():
            stage = _with_fixed_start(given)
            reference = _solve_quietly(stage)  # this also compiles the built-in solvers
            solved = []
            for label, (solver, options) in entrants.items():
                row, fit = _run(stage, solver, options, repeats)
                rows.append({"stage": name, "solver": label, **row})
                if fit is not None:
                    solved.append((rows[-1], fit))
                advance(1)
            _score(stage, solved, reference, windows)
    table = pd.DataFrame(rows, columns=["stage", "solver", "status", *_NUMBERS, "message"])
    return table.astype(dict.fromkeys(_NUMBERS, float))


def _stages(source: Any) -> dict[str, Any]:
    if isinstance(source, VaryingCoefficientRegressor):
        fitted = source.fitted_result()
        linear, curves = fitted.linear, fitted.curves
        fits: dict[str, Any] = {"pilot": linear.pilot, "refit": linear.refit}
        fits["select"] = linear.selection
        if linear.selection is not None and linear.selection.stage.crowded:
            del fits["refit"]  # there is no unpenalised fit
        fits["curves"] = curves.local if isinstance(curves, CurveSelectFit) else curves
        if stages := {name: fit.stage for name, fit in fits.items() if hasattr(fit, "stage")}:
            return stages
        raise ParameterError("This model's curves come from no single stage; pass a LocalStage.")
    for name, kind in _KINDS.items():
        if isinstance(source, kind):
            return {name: source}
    raise ParameterError(
        "compare_solvers takes a LocalStage, a RefitStage, a SelectStage or a fitted model; got "
        f"{type(source).__name__}. A solved stage has its own in .stage."
    )


def _entrants(solvers: Any) -> dict[str, tuple[Any, Any]]:
    """Give each solver and its options under a label."""
    if isinstance(solvers, Mapping):
        solvers = solvers.items()
    elif solvers is None:
        solvers = _DEFAULT_SOLVERS
    elif isinstance(solvers, str) or not isinstance(solvers, Iterable) or _is_pair(solvers):
        solvers = [solvers]
    entrants = {}
    for entry in solvers:
        solver, options = entry if _is_pair(entry) else (entry, None)
        with suppress(SolverError):  # an absent solver gets a row
            SolverChoice(solver, options)
        label = solver if isinstance(solver, str) else solver.name()
        if options:
            label += f"({', '.join(f'{key}={value!r}' for key, value in options.items())})"
        if label in entrants:
            raise ParameterError(f"solvers has {label} twice; give it once, and raise repeats.")
        entrants[label] = solver, options
    if not entrants:
        raise ParameterError('solvers is empty; give some, as in ["auto", "ECOS"].')
    return entrants


def _is_pair(entry: Any) -> bool:
    has_two = isinstance(entry, tuple | list) and len(entry) == 2
    return has_two and isinstance(entry[1], Mapping | None)


def _solve_quietly(stage: Any) -> Any:
    try:
        return stage.solve()
    except SolverError:
        return None


def _with_fixed_start(stage: Any) -> Any:
    """Solve a selection's refit once, or else each solver would weight the penalty by its own."""
    if isinstance(stage, SelectStage) and stage.start is None and not stage.crowded:
        return stage.changed(_solve_quietly(stage.refit), stage.penalty.lam)
    return stage


def _run(stage: Any, solver: Any, options: Any, repeats: int) -> tuple[_Row, Any]:
    """Give the status and the times, and the last fit if there is one."""
    try:
        automatic = SolverChoice(solver, options).auto
    except SolverError as error:
        return {"status": "absent", "message": str(error)}, None
    building, solving = [], []
    for _ in range(repeats):
        started = time.perf_counter()
        try:
            fit = stage.solve(solver, options)
        except CqrkitError as error:
            status = "failed" if isinstance(error, SolverError) else "unsupported"
            status = "infeasible" if isinstance(error, InfeasibleError) else status
            return {"status": status, "message": str(error)}, None
        building.append(max(time.perf_counter() - started - fit.stats.seconds, 0.0))
        solving.append(fit.stats.seconds)
    return {
        "status": "optimal",
        "build_seconds": np.median(building),
        "solve_seconds": np.median(solving),
        "iterations": fit.stats.iterations,
        "message": f"Served by {fit.solver}." if automatic else "",
    }, fit


def _score(stage: Any, solved: list[tuple[_Row, Any]], reference: Any, windows: int) -> None:
    """Fill in each row's gap and violation."""
    base = stage.refit if isinstance(stage, SelectStage) else stage
    data = base.data
    floor = base.loss.size_at(_LEAST_RESIDUAL * data.units[1][-1]) * data.weights.mean()
    answers = [_answers(stage, fit, windows) for _, fit in solved]
    known = {} if reference is None else _answers(stage, reference, windows)
    scores: list[list[tuple[float, float]]] = [[] for _ in solved]
    for key in dict.fromkeys(key for answer in answers for key in answer):
        if known and key not in known:  # a solver's path led it to another λ
            known |= _answers_at(stage, *key)
        problem = stage.problem(*key)
        found = {j: _evaluate(problem, each[key]) for j, each in enumerate(answers) if key in each}
        objectives = [objective for objective, _ in found.values()]
        best = np.min(objectives + ([_evaluate(problem, known[key])[0]] if key in known else []))
        for j, (objective, broken) in found.items():
            scores[j].append(((objective - best) / max(abs(best), floor), broken))
    for (row, fit), each in zip(solved, scores, strict=True):
        row["objective_gap"], row["violation"] = worst = np.max(each, axis=0)
        notes = [row["message"]]
        if isinstance(stage, SelectStage) and reference is not None and fit.lam != reference.lam:
            notes.append(f'Scored at its own λ, {fit.lam:.4g}; "auto" chose {reference.lam:.4g}.')
        if np.isnan(worst).any():
            notes.append("A constraint or term that has variables of its own cannot be scored.")
        row["message"] = " ".join(filter(None, notes))


def _answers(stage: Any, fit: Any, windows: int) -> dict[tuple[float, ...], _Values]:
    """Give the variables' values under the arguments with which ``problem`` is to be called."""
    if isinstance(stage, LocalStage):
        places = thin(np.arange(len(fit.points)), windows)
        layout = WindowLayout.of(stage.data, stage.loss.q, stage.degree)
        return {(fit.points[j],): layout.split(fit.swept.coef[j]) for j in places}
    key = (fit.lam,) if isinstance(stage, SelectStage) else ()
    return {key: {"beta": fit.beta, "intercepts": fit.intercepts}}


def _answers_at(stage: SelectStage, lam: float) -> dict[tuple[float, ...], _Values]:
    fixed = stage.changed(stage.start, lam)
    fit = _solve_quietly(fixed)
    return {} if fit is None else _answers(fixed, fit, 1)


def _evaluate(problem: cp.Problem, values: _Values) -> tuple[float, float]:
    """Give the objective and the violation, or NaN for one that needs other variables."""

    def is_known(part: Any) -> bool:
        return all(variable.name() in values for variable in part.variables())

    for variable in problem.variables():
        if variable.name() in values:
            variable.value = values[variable.name()]
    objective = float(problem.objective.value) if is_known(problem.objective) else np.nan
    constraints = problem.constraints
    return objective, violation(constraints) if all(map(is_known, constraints)) else np.nan
