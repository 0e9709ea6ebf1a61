"""Run the solvers of a comparison on one stage, and record their times and their progress."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pickle import PicklingError
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from ..errors import CqrkitError, InfeasibleError, ParameterError, SolverError
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice, UncheckedOptions, name_of
from ..solvers._chooser import optimum_of
from ..solvers._plain import Translation, obstacle_to
from ..solvers._solver import Report, Stop
from ..solvers._structured import Feature
from ..support._arguments import is_several
from ..support._runtime import collect_warnings, progress
from ..support._stats import Array
from ..support._types import SolverName, SolverOptions
from ._scoring import Answers, answers_of

DEFAULT_SOLVERS = ("auto", "CLARABEL", *["ECOS"] * bool(find_spec("ecos")), "HIGHS")


class Entrant(NamedTuple):
    """The arguments of a stage's ``solve``."""

    solver: SolverName
    options: SolverOptions


def read_entrants(solvers: Any) -> dict[str, Entrant]:
    """Give each solver and its options under a label."""
    entrants: dict[str, Entrant] = {}
    for given_label, entry in _labelled(solvers):
        entrant = Entrant(*entry) if _is_pair(entry) else Entrant(entry, None)
        with suppress(SolverError):  # an absent solver gets a row
            SolverChoice(*entrant)
        label = stem = given_label or _label(entrant)
        count = 1
        while label in entrants:  # different functions may share a name, as lambdas do
            if not callable(entrant.solver) or entrants[label].solver is entrant.solver:
                raise ParameterError(f"solvers has {label} twice; give it once, and raise repeats.")
            count += 1
            label = f"{stem} {count}"
        entrants[label] = entrant
    if not entrants:
        raise ParameterError('solvers is empty; give some, as in ["auto", "HIGHS"].')
    return entrants


def _labelled(solvers: Any) -> list[tuple[str, Any]]:
    """Give each entry, with the user's label for it or an empty one."""
    if isinstance(solvers, Mapping):  # from solvers to options, or from labels to solvers
        return [
            ("", (key, value)) if isinstance(value, Mapping | None) else (str(key), value)
            for key, value in solvers.items()
        ]
    if solvers is None:
        solvers = DEFAULT_SOLVERS
    elif not is_several(solvers) or _is_pair(solvers):
        solvers = [solvers]
    return [("", entry) for entry in solvers]


def _is_pair(entry: Any) -> bool:
    has_two = isinstance(entry, tuple | list) and len(entry) == 2
    return has_two and isinstance(entry[1], Mapping | None)


def _label(entrant: Entrant) -> str:
    options = ", ".join(f"{key}={value!r}" for key, value in (entrant.options or {}).items())
    return name_of(entrant.solver) + (f"({options})" if options else "")


# Run one solver on one stage: in this process or, under a time limit, in another.

_SHARE_OF_LIMIT = 0.8  # after which a solver that reports is stopped, in time to keep its answer


class Iterate(NamedTuple):
    """Where a solver stood after one iteration."""

    seconds: float  # of its own, since that solve began; NaN for a built-in solver
    gap: float  # of the objective, relative to the least
    coefficients: Array  # in the user's units


@dataclass
class _Watcher:
    """Notes the iterates of each solve if they are wanted, and stops a solver at a deadline."""

    is_traced: bool
    deadline: float  # on `time.perf_counter`
    solves: list[tuple[Regression, list[tuple[float, Array]]]] = field(default_factory=list)
    has_stopped: bool = False

    def __call__(self, problem: Regression) -> Report:
        points: list[tuple[float, Array]] = []
        self.solves += [(problem, points)] * self.is_traced

        def report(theta: Any, seconds: float) -> None:
            if self.is_traced:
                points.append((seconds, theta()))
            if time.perf_counter() > self.deadline:
                self.has_stopped = True
                raise Stop

        return report

    def iterates(self) -> list[list[Iterate]]:
        """Score them. There are none if a solver's iterates ignore part of the problem."""
        if any(obstacle_to(problem, get_args(Feature)) for problem, _ in self.solves):
            return []
        found = []
        for problem, points in self.solves:
            assert problem.units is not None
            gap, to_user = Translation(problem, optimum_of(problem)).gap, problem.units.to_user
            found.append([Iterate(seconds, gap(each), to_user(each)) for seconds, each in points])
        return [each for each in found if each]


@dataclass(frozen=True)
class Run:
    """What came of a solver's attempt at a stage. It has ``answers`` only if it finished."""

    status: str
    message: str
    build_seconds: float = np.nan
    solve_seconds: float = np.nan
    iterations: float = np.nan
    objective_gap: float = np.nan
    violation: float = np.nan
    answers: Answers = field(default_factory=dict)
    iterates: list[list[Iterate]] = field(default_factory=list)  # of each solve, if it was traced


class Timer:
    """Times solvers. Close it after use, which ends its process.

    Only a process can be stopped at any moment. So with a ``limit`` the solvers run in one, which
    is kept from run to run, and replaced when a solver hangs or crashes.
    """

    def __init__(self, repeats: int, windows: int, limit: float | None) -> None:
        self._repeats = repeats
        self._windows = windows
        self._limit = limit
        self._worker: Any = None
        self._warmed_for: Any = None  # the stage for which the worker has loaded compiled code

    def run(self, stage: Any, entrant: Entrant) -> Run:
        """Give the last run with the median times, or else the first that did not finish."""
        try:
            SolverChoice(*entrant)
        except SolverError as error:
            return Run("absent", str(error))
        runs = []
        for _ in range(self._repeats):
            runs.append(self.once(stage, entrant))
            if runs[-1].status != "optimal":
                return runs[-1]
        return replace(
            runs[-1],
            build_seconds=float(np.median([run.build_seconds for run in runs])),
            solve_seconds=float(np.median([run.solve_seconds for run in runs])),
        )

    def close(self) -> None:
        """End the process, whatever it is doing."""
        if self._worker is not None:
            self._worker.shutdown(kill_workers=True)
        self._worker = None
        self._warmed_for = None

    def once(self, stage: Any, entrant: Entrant, is_traced: bool = False) -> Run:
        """Give one run."""
        if self._limit is None:
            return _once(stage, entrant, self._windows, is_traced)
        self._prepare(stage, entrant)
        arguments = stage, entrant, self._windows, is_traced, _SHARE_OF_LIMIT * self._limit
        try:
            return self._worker.submit(_once, *arguments).result(self._limit)
        except TimeoutError:
            self.close()
            return Run("timeout", f"It was stopped at the time limit of {self._limit:g} seconds.")
        except BrokenProcessPool:
            self.close()
            return Run("failed", "Its process died, by a crash or for want of memory.")

    def _prepare(self, stage: Any, entrant: Entrant) -> None:
        """Start the process and import the solver there, outside the limit."""
        if self._worker is None:
            self._worker = ProcessPoolExecutor(1, initializer=_follow_parent)
        try:
            self._worker.submit(_load, stage, entrant, self._warmed_for is not stage).result()
        except (PicklingError, BrokenProcessPool) as error:
            raise ParameterError(
                f"With a time limit the solvers run in another process, and the stage or "
                f"{name_of(entrant.solver)} cannot be sent there; create such things as open files "
                "and solver handles within the function, or leave out time_limit."
            ) from error
        self._warmed_for = stage


def solve_quietly(stage: Any) -> Any:
    """Give the fit by ``"auto"``, or None if there is none."""
    try:
        with collect_warnings(), progress(1, "solver"):  # a bar that never advances is not shown
            return stage.solve()
    except SolverError:
        return None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent process, and end this one if the parent is killed."""

    def watch() -> None:
        while os.getppid() == first_parent:
            time.sleep(1)
        os._exit(1)

    first_parent = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _load(stage: Any, entrant: Entrant, is_new: bool) -> None:
    SolverChoice(*entrant)
    if is_new:
        solve_quietly(stage)


def _once(
    stage: Any, entrant: Entrant, windows: int, is_traced: bool, limit: float = np.inf
) -> Run:
    started = time.perf_counter()
    options = UncheckedOptions(entrant.options or {})
    is_structured = SolverChoice(*entrant).contract is not None  # only such a one can be stopped
    watcher = _Watcher(is_traced, started + limit if is_structured else np.inf)
    options.watcher = watcher if is_traced or is_structured else None
    try:
        with collect_warnings(), progress(1, "solver"):
            fit = stage.solve(entrant.solver, options)
    except SystemExit as error:
        return Run("failed", f"It called sys.exit({error.code!r}).")
    except InfeasibleError as error:
        return Run("infeasible", str(error))
    except CqrkitError as error:
        return Run("failed" if isinstance(error, SolverError) else "unsupported", str(error))
    seconds = time.perf_counter() - started
    status, message = "optimal", f"Served by {fit.solver}." * SolverChoice(*entrant).auto
    if watcher.has_stopped:
        status, message = "timeout", "It was stopped at its last report before the time limit."
    return Run(
        status=status,
        message=message,
        build_seconds=max(seconds - fit.stats.seconds, 0.0),
        solve_seconds=fit.stats.seconds,
        iterations=np.nan if fit.stats.iterations is None else fit.stats.iterations,
        answers=answers_of(stage, fit, windows),
        iterates=watcher.iterates(),
    )


COLUMNS = ["iterations", "seconds", "gap"]

_LIMITS = {  # the option that stops each of cvxpy's solvers
    "CLARABEL": "max_iter",
    "ECOS": "max_iters",
    "HIGHS": "simplex_iteration_limit",
    "OSQP": "max_iter",
    "SCS": "max_iters",
}
_MOST_RERUNS = 12


def of_iterates(solves: list[list[Iterate]], seconds: float) -> pd.DataFrame:
    """Give a row for each ``k``, with every solve stopped after ``k`` iterations.

    Iterates that have no time of their own share these ``seconds`` evenly.
    """
    lengths = np.array([len(solve) for solve in solves])
    times, gaps = np.zeros((2, lengths.max()))
    for solve in solves:
        padding = 0, lengths.max() - len(solve)
        times += np.pad([each.seconds for each in solve], padding, "edge")
        gaps = np.maximum(gaps, np.pad([each.gap for each in solve], padding, "edge"))
    counts = np.minimum.outer(np.arange(1, lengths.max() + 1), lengths).sum(axis=1)
    if np.isnan(times).any():
        times = seconds * counts / counts[-1]
    trace = pd.DataFrame(dict(zip(COLUMNS, (counts, times, gaps), strict=True)))
    if len(solves) == 1:
        trace["coefficients"] = [each.coefficients for each in solves[0]]
    return trace


def stopped_early(entrant: Entrant, iterations: float) -> Iterator[Entrant]:
    """Yield a cvxpy solver with rising limits below these iterations. Any other yields nothing."""
    choice = SolverChoice(*entrant)
    is_cvxpys = isinstance(entrant.solver, str) and not (choice.auto or choice.simplex)
    if is_cvxpys and choice.name in _LIMITS and iterations > 1:
        for limit in np.unique(np.geomspace(1, iterations - 1, _MOST_RERUNS).round()):
            options = {**(entrant.options or {}), _LIMITS[choice.name]: int(limit)}
            yield Entrant(entrant.solver, options)
