"""Warnings, progress bars and workers: how long work behaves around the user."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
import sklearn
from threadpoolctl import ThreadpoolController

from ..errors import CqrkitWarning

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_collector: ContextVar[list[CqrkitWarning] | None] = ContextVar("collector", default=None)
_in_progress: ContextVar[bool] = ContextVar("in_progress", default=False)

_SECONDS_BEFORE_BAR = 1.0
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(warning: CqrkitWarning) -> None:
    """Warn at the user's own line, unless `collect_warnings` is listening."""
    collected = _collector.get()
    if collected is not None:
        collected.append(warning)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[CqrkitWarning]]:
    """Gather cqrkit's warnings in a list. Unlike ``catch_warnings``, this is safe in threads."""
    collected: list[CqrkitWarning] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress(total: int | None, label: str) -> Iterator[Callable[[int], None]]:
    """Yield ``advance(steps)``. The outermost work gets a bar once it has run for a second."""
    shown = not _in_progress.get() and _is_watched()
    started = time.monotonic()
    done = 0
    bar: Any = None

    def advance(steps: int) -> None:
        nonlocal bar, done
        done += steps
        if bar is not None:
            bar.update(steps)
        elif shown and time.monotonic() - started > _SECONDS_BEFORE_BAR:
            with warnings.catch_warnings(action="ignore"):  # notebooks without widgets get text
                from tqdm.auto import tqdm
            bar = tqdm(total=total, initial=done, desc=label, leave=False)

    token = _in_progress.set(True)
    try:
        yield advance
    finally:
        _in_progress.reset(token)
        if bar is not None:
            bar.close()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Hold BLAS to one thread, so that its threads do not compete with the workers."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _quietly(function: Callable[[_Item], _Result], item: _Item, config: dict[str, Any]) -> _Result:
    """Run a task under the caller's configuration of scikit-learn.

    Its own ``Parallel`` would do that too, but it also resets the warning filters, which all
    threads share.
    """
    token = _in_progress.set(True)
    try:
        with collect_warnings(), sklearn.config_context(**config):
            return function(item)
    finally:
        _in_progress.reset(token)


def _workers(n_jobs: int | None, prefer: str) -> Any:
    """Give joblib's workers, which hand back each result as it is ready."""
    backend, configured = joblib.parallel.get_active_backend(prefer=prefer)
    if backend.supports_return_generator:
        return joblib.Parallel(n_jobs, prefer=prefer, return_as="generator")
    # The "multiprocessing" backend cannot, nor can it send closures. Loky stands in for it.
    return joblib.Parallel(n_jobs or configured, "loky", return_as="generator")


def parallel_map(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    *,
    n_jobs: int | None,
    label: str,
    prefer: str = "threads",
) -> Iterator[_Result]:
    """Yield ``function(item)`` in order, through joblib, with a progress bar.

    The tasks are trial fits, so their own warnings and bars are muted. An enclosing
    ``joblib.parallel_config`` chooses the backend, a Dask cluster included.
    """
    if len(items) == 1:  # joblib's set-up would outweigh a small fit
        with collect_warnings():  # its own bar, if it has one, is then the outermost
            result = function(items[0])
        yield result
        return
    config = sklearn.get_config()
    tasks = (joblib.delayed(_quietly)(function, item, config) for item in items)
    with progress(len(items), label) as advance, one_blas_thread():
        results = _workers(n_jobs, prefer)(tasks)
        try:
            for result in results:
                advance(1)
                yield result
        except BaseException:
            with warnings.catch_warnings(action="ignore"):  # of the tasks that joblib cancels
                results.close()
            raise
