"""Comparisons that need no fitted model: of losses, and of solvers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..errors import ParameterError
from ..support._arguments import MAX_LEVELS, listing, one_of, whole_number
from ..support._stats import Array
from ..support._types import ErrorLaw
from ..theory._efficiency import efficiency as relative_efficiency
from ._canvas import (
    BLUE,
    GUIDE,
    MARKERS,
    RED,
    Panels,
    label,
    line_style,
    name_line_ends,
    panel,
    panels,
    plain_log_ticks,
    require_columns,
)

_SOLVER_COLUMNS = ["stage", "solver", "status", "build_seconds", "solve_seconds", "objective_gap"]


def efficiency(
    errors: ErrorLaw | ArrayLike | Mapping[str, ErrorLaw | ArrayLike],
    ax: Panels = None,
    *,
    max_q: int = 19,
    of: Literal["beta", "curves", "baseline"] = "beta",
) -> Axes:
    """Draw the efficiency of ``CompositeQuantile(q)`` relative to least squares, against ``q``.

    Parameters
    ----------
    errors : distribution, array_like, or a dict of them by name
        As in `cqrkit.efficiency`. Their variances must be finite.
    ax : Axes, optional
    max_q : int, default 19
        The largest number of levels. ``q = 1`` is median regression.
    of : "beta", "curves" or "baseline", default "beta"
        The estimate whose efficiency is drawn.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> from scipy import stats
    >>> ck.plots.efficiency({"normal": stats.norm(), "t3": stats.t(3)}).get_xlabel()
    'number of levels, q'
    """
    one_of("of", of, ["beta", "curves", "baseline"])
    qs = range(1, whole_number("max_q", max_q, 2, MAX_LEVELS) + 1)
    laws = errors if isinstance(errors, Mapping) else {"errors": errors}
    if not laws:
        raise ParameterError("errors is empty; pass a SciPy distribution, or a dict of them.")
    lines = np.array([[getattr(relative_efficiency(e, q), of) for q in qs] for e in laws.values()])
    if infinite := [str(k) for k, line in zip(laws, lines, strict=True) if np.isinf(line).any()]:
        raise ParameterError(
            f"The variance of {listing(infinite)} is infinite, and so is the efficiency at every "
            "q; leave it out."
        )
    ax = panel(ax)
    styles = [line_style(k) for k in range(len(lines))]
    for line, style in zip(lines, styles, strict=True):
        ax.plot(qs, line, marker="o" if max_q <= 30 else "", markersize=3, **style)
    ax.axhline(1, **GUIDE)
    ax.set(
        yscale="log", xlabel="number of levels, q", ylabel="efficiency relative to least squares"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0.015)
    plain_log_ticks(ax.yaxis)
    if isinstance(errors, Mapping):
        low, high = np.log(ax.get_ylim())
        ends = (np.log(lines[:, -1]) - low) / (high - low)
        name_line_ends(ax, ends, [label(name) for name in laws], [s["color"] for s in styles])
    return ax


def solvers(table: pd.DataFrame, ax: Panels = None) -> Axes:
    """Draw each solver's time, with its objective gap beside it. One that is not optimal says so.

    Parameters
    ----------
    table : DataFrame
        The result of `cqrkit.compare_solvers`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=50)
    >>> table = ck.compare_solvers(ck.RefitStage(ck.Data(y, z=X)), ["auto", "CLARABEL"], repeats=1)
    >>> ck.plots.solvers(table).get_xlabel()
    'seconds'
    """
    require_columns(table, _SOLVER_COLUMNS, "compare_solvers(model)")
    headings = table["stage"]
    if "problem" in table:
        has_one_stage = table.groupby("problem")["stage"].transform("nunique") == 1
        names = table["problem"].astype(str)
        headings = names.where(has_one_stage, names + ": " + headings)
    stage, stages = pd.factorize(headings, use_na_sentinel=False)
    table = table.iloc[np.argsort(stage, kind="stable")]
    stage = np.sort(stage)
    rows = np.arange(len(table)) + 1.2 * stage  # each stage has room for a heading
    ax = panel(ax, (6.0, 1.5 + 0.22 * (rows[-1] + 2)))
    build, solve, gaps = table[_SOLVER_COLUMNS[3:]].to_numpy(float, na_value=np.nan).T
    total, solve = (np.where(time > 0, time, np.nan) for time in (build + solve, solve))
    ax.hlines(rows, solve, total, color=BLUE, linewidth=1)
    ax.plot(solve, rows, "o", color=BLUE, markerfacecolor="white", label="solve")
    ax.plot(total, rows, "o", color=BLUE, markersize=4, label="build and solve")

    at: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
    for k, name in enumerate(stages):
        ax.text(0.02, rows[stage == k][0] - 0.9, label(name), fontweight="bold", **at)
    ax.text(1.03, -0.9, "objective gap", fontsize="small", **at)
    for row, gap, status in zip(rows, gaps, table["status"], strict=True):
        ax.axhline(row, color="0.92", linewidth=0.8, zorder=0)
        text = label(status) if np.isnan(gap) else f"{gap:.1g}"
        if status != "optimal" and not np.isnan(gap):
            text += f", {label(status)}"
        colour = "black" if status == "optimal" else RED
        ax.text(1.03, row, text, color=colour, fontsize="small", **at)
    ax.set_yticks(rows, [label(name) for name in table["solver"]])
    ax.set(ylim=(rows[-1] + 0.7, -1.6), xlabel="seconds")
    if np.isfinite(total).any():
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))
    return ax


def study_measure(table: pd.DataFrame, name: str, against: str, ax: Panels) -> Array:
    """Draw one measure of a study, as `Study.plot` describes."""
    rows = table[[name, f"{name}_se"]].reset_index()
    others = [each for each in table.index.names if each not in (against, "method")]
    parts = list(rows.groupby(others, sort=False)) if others else [((), rows)]
    methods, ticks = list(rows["method"].unique()), list(rows[against].unique())
    is_size = against == "n"
    axes = panels(ax, len(parts), (3.8, 3.1) if len(parts) > 1 else (5.2, 3.6))
    for each, (setting, part) in zip(axes, parts, strict=True):
        for method, own in part.groupby("method", sort=False):
            k = methods.index(method)
            style, aside = line_style(k), (k - (len(methods) - 1) / 2) / len(methods)
            if is_size:
                own = own.sort_values("n")
                places = own["n"] * (max(ticks) / min(ticks)) ** (0.04 * aside)
            else:  # a line between two laws would mean nothing
                places, style["linestyle"] = own[against].map(ticks.index) + 0.5 * aside, "none"
            style |= {"marker": MARKERS[k % len(MARKERS)], "markersize": 4, "label": label(method)}
            each.errorbar(places, own[name], own[f"{name}_se"], elinewidth=1, **style)
        if is_size:
            each.set_xscale("log")
            each.minorticks_off()
        else:
            each.set_xlim(-0.5, len(ticks) - 0.5)
        names = [label(tick) for tick in ticks]
        slant = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
        each.set_xticks(ticks if is_size else range(len(ticks)), names, **slant)
        each.set(xlabel=against, ylabel=label(name.replace("_", " ")))
        pairs = zip(others, setting, strict=True)
        each.set_title(", ".join(f"{key}: {label(value)}" for key, value in pairs), size="medium")
    known = {bars.get_label(): bars for each in axes for bars in each.containers}
    axes[0].legend(known.values(), known, frameon=False, fontsize="small")
    return axes
