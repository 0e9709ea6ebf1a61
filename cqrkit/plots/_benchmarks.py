"""Solvers compared: time against size, performance profiles, and convergence."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..errors import ParameterError
from ..support._arguments import one_of
from ._canvas import MARKERS, Panels, label, line_style, panel, plain_log_ticks, require_columns

_COLUMNS = ["problem", "stage", "solver", "status", "build_seconds", "solve_seconds"]
_SIZES = {"n": "rows, n", "p": "columns, p", "q": "levels, q"}
_TIMES = {"solve": "seconds in the solver", "total": "seconds to build and solve"}
_SHORTEST = 1e-6  # seconds; a time of 0 has no logarithm
_LEAST_GAP = 1e-12


def solver_times(
    table: pd.DataFrame,
    ax: Panels = None,
    *,
    against: Literal["n", "p", "q"] = "n",
    time: Literal["solve", "total"] = "total",
) -> Axes:
    """Draw each solver's time against the problems' size.

    A small mark is one problem, and the line joins the medians of those problems whose other
    sizes occur all along the axis, so that it compares like with like. A problem that was not
    solved to optimality is a cross along the top. It counts as endless, so a line has no point at a
    size where half of the problems are unsolved.

    Parameters
    ----------
    table : DataFrame
        The result of `cqrkit.compare_solvers` on several problems.
    ax : Axes, optional
    against : "n", "p" or "q", default "n"
    time : "solve" or "total", default "total"
        The solver's own time, or that and the time to build its problem. The first flatters the
        built-in solvers, whose set-up counts as building.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> suite = ck.solver_suite("refit", n=[50, 100], q=1, difficulty="plain")
    >>> table = ck.compare_solvers(suite, ["auto", "CLARABEL"], repeats=1)
    >>> ck.plots.solver_times(table).get_xlabel()
    'rows, n'
    """
    one_of("against", against, list(_SIZES))
    seconds = _seconds(table, time, *(name for name in _SIZES if name == against or name in table))
    sizes = seconds.index.get_level_values(against).to_numpy(float)
    others = [
        seconds.index.get_level_values(name) for name in _SIZES if name != against and name in table
    ]
    spans = pd.Series(sizes).groupby(others or [0 * sizes]).transform("nunique").to_numpy()
    alike = spans == spans.max()
    ax = panel(ax)
    for k, (name, column) in enumerate(seconds.items()):
        style = line_style(k)
        mark: dict[str, Any] = {"color": style["color"], "marker": MARKERS[k % len(MARKERS)]}
        solved = np.isfinite(column.to_numpy())
        medians = column[alike].groupby(sizes[alike]).agg(lambda own: np.median(own))
        ax.plot(medians.replace(np.inf, np.nan), markersize=5, label=label(name), **style | mark)
        apart = sizes * 1.02 ** (k - (seconds.shape[1] - 1) / 2)  # or the solvers' marks overlap
        ax.scatter(apart[solved], column[solved], s=6, alpha=0.35, linewidths=0, **mark)
        top = np.ones(np.count_nonzero(~solved))
        crosses = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": style["color"]}
        ax.scatter(apart[~solved], top, marker="x", **crosses)
    if not np.isfinite(seconds.to_numpy()).all():
        ax.scatter([], [], marker="x", color="black", label="not solved")
    if not np.isfinite(seconds.to_numpy()).any():
        ax.set_ylim(0.001, 10)
    ax.set_xlim(sizes.min() / 1.2, sizes.max() * 1.2)
    ax.set(xscale="log", yscale="log", xlabel=_SIZES[against], ylabel=_TIMES[time])
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
    if len(ticks := np.unique(sizes)) <= 6:
        ax.set_xticks(ticks, [f"{size:,.0f}" for size in ticks])
    _legend(ax)
    return ax


def performance_profile(
    table: pd.DataFrame, ax: Panels = None, *, time: Literal["solve", "total"] = "total"
) -> Axes:
    """Draw Dolan and Moré's performance profiles.

    At a ratio ``r``, a solver's line is the share of the problems that it solved to optimality
    within ``r`` times the fastest solver's time. So it starts at the share on which the solver was
    fastest, and ends at the share that it solved. Each stage of a model is a problem.

    Parameters
    ----------
    table : DataFrame
        The result of `cqrkit.compare_solvers` on several problems.
    ax : Axes, optional
    time : "solve" or "total", default "total"
        The solver's own time, or that and the time to build its problem. The first flatters the
        built-in solvers, whose set-up counts as building.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> suite = ck.solver_suite("refit", n=50, q=1)
    >>> table = ck.compare_solvers(suite, ["auto", "CLARABEL"], repeats=1)
    >>> ck.plots.performance_profile(table).get_ylabel()
    'problems solved'
    """
    seconds = _seconds(table, time)
    fastest = seconds.min(axis=1).replace(np.inf, 1.0)  # any divisor will do where all failed
    ratios = seconds.div(fastest, axis=0)
    every = ratios.to_numpy()
    end = 2 * every[np.isfinite(every)].max(initial=1.0)
    ax = panel(ax)
    for k, (name, column) in enumerate(ratios.items()):
        steps = np.unique([1.0, *column[np.isfinite(column)], end])
        shares = np.searchsorted(np.sort(column), steps, side="right") / len(column)
        ax.step(steps, shares, where="post", label=label(name), **line_style(k))
    ax.set(xscale="log", xlim=(1, end), ylim=(-0.03, 1.03), ylabel="problems solved")
    ax.set_xlabel(f"within this multiple of the fastest {time} time")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    plain_log_ticks(ax.xaxis)
    _legend(ax)
    return ax


def convergence(
    table: pd.DataFrame, ax: Panels = None, *, against: Literal["seconds", "iterations"] = "seconds"
) -> Axes:
    """Draw each solver's objective gap as it works. A dot marks where it stopped.

    The seconds are the solver's own. A gap below 1e-12 is drawn as that.

    Parameters
    ----------
    table : DataFrame
        The result of ``compare_solvers(..., trace=True)`` for one stage, or its rows for one.
    ax : Axes, optional
    against : "seconds" or "iterations", default "seconds"

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> (stage,) = ck.solver_suite("refit", n=50, difficulty="plain").values()
    >>> table = ck.compare_solvers(stage, ["auto", "CLARABEL"], repeats=1, trace=True)
    >>> ck.plots.convergence(table, against="iterations").get_ylabel()
    'relative objective gap'
    """
    require_columns(table, ["solver", "trace"], "compare_solvers(..., trace=True)")
    one_of("against", against, ["seconds", "iterations"])
    if table["solver"].duplicated().any():
        raise ParameterError("table has several stages or problems; pass the rows of one of them.")
    if not all(isinstance(trace, pd.DataFrame) for trace in table["trace"]):
        raise ParameterError("A table loses its traces in a CSV file; keep it with to_pickle.")
    ax = panel(ax)
    for k, (name, trace) in enumerate(zip(table["solver"], table["trace"], strict=True)):
        style, gaps = line_style(k), np.maximum(trace["gap"].to_numpy(), _LEAST_GAP)
        spent = np.maximum(trace[against].to_numpy(), _SHORTEST if against == "seconds" else 1)
        ax.plot(spent, gaps, label=label(name), **style)
        ax.plot(spent[-1:], gaps[-1:], "o", color=style["color"], markersize=5)
    ax.set(xscale="log", yscale="log", ylabel="relative objective gap")
    ax.set_xlabel(_TIMES["solve"] if against == "seconds" else against)
    plain_log_ticks(ax.xaxis)
    _legend(ax)
    return ax


def _seconds(table: pd.DataFrame, time: str, *sizes: str) -> pd.DataFrame:
    """Give a row for each problem and a column for each solver, with inf where it was unsolved."""
    require_columns(table, [*_COLUMNS, *sizes], "compare_solvers on a dict or a list of problems")
    one_of("time", time, list(_TIMES))
    keys = ["problem", "stage", *sizes, "solver"]
    if table.duplicated(keys).any():
        raise ParameterError("table has a solver twice on one problem; rename or drop one of them.")
    seconds = table["solve_seconds"] + (table["build_seconds"] if time == "total" else 0)
    seconds = seconds.clip(lower=_SHORTEST).where(table["status"] == "optimal")
    seconds.index = pd.MultiIndex.from_frame(table[keys])
    return seconds.unstack("solver")[table["solver"].unique()].fillna(np.inf).astype(float)


def _legend(ax: Axes) -> None:
    # The entries are given by hand, or matplotlib would skip a name that starts with "_".
    named = [each for each in (*ax.lines, *ax.collections) if "_child" not in str(each.get_label())]
    names = [str(each.get_label()) for each in named]
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.02)}
    columns = 2 if max(map(len, names)) > 16 else 3 if len(names) > 4 else 4
    ax.legend(named, names, frameon=False, fontsize="small", ncols=columns, **place)
