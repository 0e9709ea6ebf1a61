"""Run one solver on one stage: in this process or, under a time limit, in another."""

import os
import signal
import threading
import time
from dataclasses import dataclass, field, replace
from pickle import PicklingError
from typing import Any

import numpy as np
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from ..errors import CqrkitError, InfeasibleError, ParameterError, SolverError
from ..solvers._choice import SolverChoice, UncheckedOptions, name_of
from ..solvers._stats import Iterate
from ..support._runtime import collect_warnings, progress
from ._entrants import Entrant
from ._scoring import Answers, answers_of

_SHARE_OF_LIMIT = 0.8  # after which a solver that reports is stopped, in time to keep its answer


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
    options.is_traced, options.deadline = is_traced, started + limit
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
    if fit.stats.ran_out_of_time:
        status, message = "timeout", "It was stopped at its last report before the time limit."
    return Run(
        status=status,
        message=message,
        build_seconds=max(seconds - fit.stats.seconds, 0.0),
        solve_seconds=fit.stats.seconds,
        iterations=np.nan if fit.stats.iterations is None else fit.stats.iterations,
        answers=answers_of(stage, fit, windows),
        iterates=fit.stats.traces,
    )
