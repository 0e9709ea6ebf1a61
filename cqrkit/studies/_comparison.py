"""Put several solvers through the same stages, and score them all by the stages' own problems."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..atoms._keywords import changed_keywords
from ..errors import ParameterError
from ..estimator import VaryingCoefficientRegressor
from ..solvers._choice import SolverChoice
from ..stages.joint import JointStage
from ..stages.local import LocalStage
from ..stages.refit import RefitStage
from ..stages.select import SelectStage
from ..support._arguments import flag, is_number, is_several, number, whole_number
from ..support._runtime import collect_warnings, progress
from ..support._types import SolverName, SolverOptions
from . import _timing as traces
from ._scoring import Answers, Score, answers_of, base_of, score
from ._timing import Run, Timer, read_entrants, solve_quietly

TOLERANCE = 1e-5
_LABELS = ["problem", "n", "p", "q"]
_NUMBERS = ["build_seconds", "solve_seconds", "iterations", "objective_gap", "violation"]
_KINDS = {"local": LocalStage, "joint": JointStage, "refit": RefitStage, "select": SelectStage}

_Source: TypeAlias = (
    LocalStage | JointStage | RefitStage | SelectStage | VaryingCoefficientRegressor
)
_Entrant: TypeAlias = SolverName | tuple[SolverName, SolverOptions]


def compare_solvers(
    source: _Source | Mapping[str, _Source] | Iterable[_Source],
    solvers: _Entrant | Iterable[_Entrant] | Mapping[str, _Entrant] | None = None,
    repeats: int = 3,
    *,
    windows: int = 20,
    time_limit: float | None = None,
    tolerance: float = TOLERANCE,
    trace: bool = False,
) -> pd.DataFrame:
    """Time each solver on each stage, and score its answer by the stage's own ``problem()``.

    Parameters
    ----------
    source : a stage or a fitted VaryingCoefficientRegressor, or a dict or list of them
        `solver_suite` gives such a dict. For a model, every solver gets each stage with the inputs
        that it had in the fit. Those are the stages of its ``stages_``. The choice of the bandwidth
        or the smoothness, the screening of curves, and curves with a bandwidth each are left out.
    solvers : list or dict, optional
        Each is a solver as in ``solver=``, or a pair ``(solver, options)``. A dict's keys label
        them. By default ``"auto"``, ``"CLARABEL"``, ``"HIGHS"`` and, if installed, ``"ECOS"``.
    repeats : int, default 3
        The times are medians of this many runs, after an untimed one with ``"auto"``.
    windows : int, default 20
        A local stage is solved whole, and scored at this many of its points, evenly spread.
    time_limit : float, optional
        Seconds for one run of one solver on one stage, building included. The solvers then run in
        another process, which takes a few seconds to start, and again after a run that is stopped.
        One that crashes gets the status ``"failed"``. The untimed run has no limit.
    tolerance : float, default 1e-5
        The largest gap, and the largest violation relative to the coefficients, that is optimal.
    trace : bool, default False
        Adds the column ``trace``, which `plots.convergence` draws. Each cell is a table of
        ``iterations``, ``seconds`` and ``gap``, had every solve of the stage been stopped early.
        It comes from a `structured` solver's reports, from the steps of the simplex, Newton's
        method or the proximal method, or from running a cvxpy solver again under rising limits.
        Any other solver has only its last point. With one solve, the first two kinds also give
        ``coefficients``: any intercepts, and then ``β``. The steps of a built-in solver share its
        usual time evenly, and a traced simplex sees every row at each pivot.

    Returns
    -------
    pandas.DataFrame
        A row for each ``stage`` and ``solver``. With a dict or a list, the first columns are the
        name of the ``problem``, and its numbers of rows ``n``, columns ``p`` and levels ``q``.

        ``status`` is ``"optimal"``, ``"inaccurate"``, ``"timeout"``, ``"infeasible"``,
        ``"failed"``, ``"unsupported"`` or ``"absent"``, with the cause in ``message``. The numbers
        of a run that gave no answer are NaN. One that stops at a limit in its options keeps them,
        and so does a `structured` one that reports, which is stopped at 80% of ``time_limit``.

        ``solve_seconds`` is the solver's own time, and ``build_seconds`` the rest: windows,
        scaling, cvxpy's compilation and, for a function, a reference solve. ``iterations`` is
        summed over the windows or the path, and is NaN if the solver reports none.

        ``objective_gap`` is ``(f − f*) / |f*|``, where ``f*`` is the least objective that any of
        the solvers, or ``"auto"``, reached within the constraints. The denominator is at least the
        loss of one residual a thousandth of the response's scale, and it leaves out what
        gross outliers add. ``violation`` is the largest by
        which a constraint is broken, in the user's units. Both are the worst over the scored
        windows. A selection is scored at the λ that the solver's own path chose. The own
        variables of a constraint, term or penalty are given their best values for the answer.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=50)
    >>> stage = ck.RefitStage(ck.Data(y, z=X), loss=ck.Quantile(0.5))
    >>> ck.compare_solvers(stage, ["simplex", "HIGHS"], repeats=1).status.tolist()
    ['optimal', 'optimal']
    """
    is_one = not is_several(source)
    problems = {"": source} if is_one else _named(source)
    comparison = Comparison(problems, solvers, repeats, windows, time_limit, tolerance, trace)
    with closing(comparison), progress(comparison.n_runs, "solvers") as advance:
        table = pd.concat(list(comparison.tables(advance)), ignore_index=True)
    return table.drop(columns=_LABELS) if is_one else table


class Comparison:
    """The checked arguments of `compare_solvers`. Close it after use."""

    def __init__(
        self,
        problems: Mapping[Any, Any],
        solvers: Any,
        repeats: int,
        windows: int,
        time_limit: float | None,
        tolerance: float,
        trace: bool = False,
    ) -> None:
        self.stages = {
            (problem, name): stage
            for problem, source in problems.items()
            for name, stage in _stages(source).items()
        }
        self._entrants = read_entrants(solvers)
        self._windows = whole_number("windows", windows, 1)
        self._tolerance = number("tolerance", tolerance)
        self._is_traced = flag("trace", trace)
        limit = None if time_limit is None else number("time_limit", time_limit)
        self._timer = Timer(whole_number("repeats", repeats, 1), self._windows, limit)

    @property
    def n_runs(self) -> int:
        """The number of rows in all."""
        return len(self.stages) * len(self._entrants)

    def close(self) -> None:
        """End any process that it started."""
        self._timer.close()

    def tables(self, advance: Callable[[int], None]) -> Iterator[pd.DataFrame]:
        """Give the rows of each stage as it is finished. ``advance`` counts the rows."""
        for (problem, name), stage in self.stages.items():
            data = base_of(stage).data
            n = np.count_nonzero(data.held_at >= 0)  # before equal rows were merged
            sizes = n, len(data.x_names) + len(data.z_names), base_of(stage).loss.q
            labels = dict(zip(_LABELS, (problem, *sizes), strict=True))
            with collect_warnings():
                stage = _with_fixed_start(stage)
                runs, known = self._runs(stage, advance)
                traced = [
                    self._trace(stage, *each, known) for each in runs.items() if self._is_traced
                ]
            rows = [
                {**labels, "stage": name, "solver": label, **vars(run)}
                for label, run in runs.items()
            ]
            columns = [*_LABELS, "stage", "solver", "status", *_NUMBERS, "message"]
            table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_NUMBERS, float))
            yield table.assign(trace=pd.Series(traced, dtype=object)) if traced else table

    def _trace(self, stage: Any, label: str, run: Run, known: Answers) -> pd.DataFrame:
        entrant = self._entrants[label]
        if not run.answers:
            return pd.DataFrame(columns=traces.COLUMNS, dtype=float)
        choice = SolverChoice(*entrant)
        reports = choice.auto or choice.simplex or choice.contract is not None
        if reports and (iterates := self._timer.once(stage, entrant, is_traced=True).iterates):
            return traces.of_iterates(iterates, run.solve_seconds)
        if isinstance(stage, SelectStage) and not is_number(stage.penalty.lam):
            early = []  # a path of rough answers would choose another λ
        else:
            limited = traces.stopped_early(entrant, run.iterations)
            early = [each for own in limited if (each := self._timer.once(stage, own)).answers]
        gaps = [each.gap for each in score(stage, [each.answers for each in early], known)]
        pairs = zip([*early, run], [*gaps, run.objective_gap], strict=True)
        rows = [(each.iterations, each.solve_seconds, gap) for each, gap in pairs]
        trace = pd.DataFrame(rows, columns=traces.COLUMNS)
        # The runs are timed apart, so by chance a shorter one may have taken longer.
        return trace.assign(seconds=trace["seconds"][::-1].cummin())

    def _runs(self, stage: Any, advance: Callable[[int], None]) -> tuple[dict[str, Run], Answers]:
        """Give each solver's run, and the answers that they were scored against."""
        reference = solve_quietly(stage)  # this also compiles the built-in solvers
        runs = {}
        for label, entrant in self._entrants.items():
            runs[label] = self._timer.run(stage, entrant)
            advance(1)
        answered = {label: run.answers for label, run in runs.items() if run.answers}
        known = {} if reference is None else answers_of(stage, reference, self._windows)
        for label, answers in answered.items():
            if isinstance(stage, SelectStage) and known and (reference.lam,) not in answers:
                ((lam,),) = answers
                note = f'Scored at its own λ, {lam:.4g}; "auto" chose {reference.lam:.4g}.'
                runs[label] = _noted(runs[label], note)
                if fit := solve_quietly(stage.changed(stage.start, lam)):
                    known |= answers_of(stage, fit, 1)
        scores = score(stage, list(answered.values()), known)
        for label, found in zip(answered, scores, strict=True):
            runs[label] = self._judged(runs[label], found)
        return runs, known

    def _judged(self, run: Run, found: Score) -> Run:
        run = replace(run, objective_gap=found.gap, violation=found.violation)
        if run.status == "timeout":
            return run
        if found.relative_violation > self._tolerance:
            note = f"Its answer breaks a constraint by {found.violation:.1g}."
            run = _noted(replace(run, status="inaccurate"), note)
        if found.gap > self._tolerance:
            note = f"Its objective's gap is above the tolerance of {self._tolerance:g}."
            run = _noted(replace(run, status="inaccurate"), note)
        if np.isnan(found).any():
            note = "Clarabel could not complete its answer with the user's own variables."
            run = _noted(replace(run, status="inaccurate"), note)
        return run


def _noted(run: Run, note: str) -> Run:
    return replace(run, message=f"{run.message} {note}".strip())


def _named(sources: Any) -> Mapping[Any, Any]:
    if not isinstance(sources, Mapping):
        sources = {f"problem {j}": each for j, each in enumerate(sources, start=1)}
    if not sources:
        raise ParameterError("There is no problem to compare on; give a stage, or solver_suite().")
    return sources


def _stages(source: Any) -> dict[str, Any]:
    if isinstance(source, VaryingCoefficientRegressor):
        results = {name: getattr(fit, "local", fit) for name, fit in source.stages_.items()}
        if source.curve_bandwidths_ is not None:
            del results["curves"]
        if results:
            return {name: fit.stage for name, fit in results.items()}
        raise ParameterError("This model's curves come from no single stage; pass a LocalStage.")
    for name, kind in _KINDS.items():
        if isinstance(source, kind):
            return {name: source}
    raise ParameterError(
        "compare_solvers takes a LocalStage, a JointStage, a RefitStage, a SelectStage or a fitted "
        f"model, or a dict of them; got {type(source).__name__}. A solved stage has its own in "
        ".stage."
    )


def _with_fixed_start(stage: Any) -> Any:
    """Find a selection's first estimate once, or else each solver would start from its own."""
    if not isinstance(stage, SelectStage):
        return stage
    if stage.crowded:
        return stage.with_penalty(changed_keywords(stage.penalty, initial=stage.by_default.start))
    return stage if stage.start else stage.changed(solve_quietly(stage.refit), stage.penalty.lam)
