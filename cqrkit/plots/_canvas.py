"""What the plots share: axes, colours, and labels that keep users' text as text."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.optimize import isotonic_regression

from ..data import Data
from ..errors import ParameterError
from ..model._fit import Fit, Model
from ..model._stage_results import StageResult, fit_of
from ..support._arguments import instance, listing, printable
from ..support._columns import as_dates
from ..support._stats import Array, quantile

Drawn: TypeAlias = Model | StageResult
"""A fitted model, or the result of a stage."""

Panels: TypeAlias = Axes | Sequence[Axes] | Array | None
"""The axes to draw on, or None for a new figure."""

# Okabe and Ito's palette, less the yellow that fades on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
BLUE, RED = COLOURS[:2]
MARKERS = "osD^v<>"
GREY, PALE = "0.4", "0.7"
GUIDE: dict[str, Any] = {"color": PALE, "linewidth": 0.8, "zorder": 1}
CHOSEN: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": ":", "zorder": 1}

_DASHES = ("-", "--", "-.", (0, (1, 1)))
_LONGEST = 32  # characters in a label


def result(model: Drawn) -> Fit:
    """Give the fit behind a model, or behind a stage's result."""
    if isinstance(model, Model):
        return model.fitted_result()
    if not isinstance(model, StageResult):
        raise ParameterError(
            "model must be a VaryingCoefficientRegressor, such as the result of cqrkit.fit, or the "
            f"result of a stage's solve(); got {type(model).__name__}."
        )
    return fit_of(model)


def panels(ax: Any, count: int, size: tuple[float, float] = (3.5, 2.9)) -> Array:
    """Give ``count`` axes as a flat array: the user's, or new ones, each of this size in inches."""
    if ax is not None:
        given = np.array(ax, dtype=object).ravel()
        if not all(isinstance(each, Axes) for each in given):
            raise ParameterError(f"ax must be matplotlib axes or None; got {type(ax).__name__}.")
        if len(given) < count:
            raise ParameterError(
                f"This plot has {count} panels and ax has {len(given)}; pass {count} axes, as from "
                f"plt.subplots(1, {count}), or None."
            )
        return given[:count]
    columns = 2 if count == 4 else min(count, max(3, int(np.sqrt(count))))
    rows = -(-count // columns)
    figure = plt.figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    made = np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
    for each in made:
        each.spines[["top", "right"]].set_visible(False)
    return made


def panel(ax: Any, size: tuple[float, float] = (5.2, 3.6)) -> Axes:
    """Give one axes."""
    return panels(ax, 1, size)[0]


def label(name: object) -> str:
    """Write a user's name so that it fits, and is not read as mathematics."""
    text = printable(name)
    if len(text) > _LONGEST:  # the levels of a factor differ at the end
        text = f"{text[: _LONGEST // 2 - 1]}…{text[-_LONGEST // 2 :]}"
    return text.replace("$", r"\$")


def line_style(k: int) -> dict[str, Any]:
    """Give the ``k``-th of 28 different lines."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": _DASHES[k % len(_DASHES)]}


def index_axis(ax: Axes, data: Data, u: Array) -> Array:
    """Label the horizontal axis as the index, and give ``u`` as it is to be drawn."""
    return column_axis(ax, data, data.u_name, u)


def column_axis(ax: Axes, data: Data, name: str, values: Array) -> Array:
    """Label the horizontal axis as a column, and give its values as they are to be drawn."""
    ax.set_xlabel(label(name))
    if not data.is_date(name):
        return values
    locator = AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return as_dates(values)


def index_points(data: Data, count: int) -> Array:
    """Give this many evenly spaced index values, and as many again where the rows are."""
    even = np.linspace(data.u[0], data.u[-1], count)
    return np.union1d(even, quantile(data.u, np.linspace(0, 1, count)[1:-1], data.counts))


def require_columns(table: pd.DataFrame, columns: Sequence[str], source: str) -> None:
    """Refuse anything but a comparison's table with these columns. ``source`` would give one."""
    instance("table", table, pd.DataFrame, f"the result of {source}")
    if (absent := [name for name in columns if name not in table]) or table.empty:
        lacking = listing(absent) if absent else "rows"
        raise ParameterError(f"table has no {lacking}; pass the result of {source}.")


def plain_log_ticks(axis: Axis) -> None:
    """Mark a logarithmic axis with a few round numbers, whatever its span."""
    low, high = sorted(axis.get_view_interval())
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 5) if high < 50 * low else (1, 3) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def name_line_ends(
    ax: Axes, ends: Array, names: Sequence[str], colours: Sequence[str], top: float = 1.0
) -> None:
    """Name lines in the right margin, moved apart where they end close together.

    ``ends`` holds their heights as fractions of the axes. The names stay below ``top`` if they fit.
    """
    gap = 11 / 72 / (ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi)
    order = np.argsort(ends)
    steps = gap * np.arange(len(ends))
    # The closest heights that keep the gap are an isotonic regression.
    lowest = np.minimum(isotonic_regression(ends[order] - steps).x, top - steps.max(initial=0))
    heights = np.maximum(lowest, 0) + steps
    for j, height in zip(order, heights, strict=True):
        leader = {"arrowstyle": "-", "color": colours[j], "linewidth": 0.6, "relpos": (0, 0.5)}
        ax.annotate(
            names[j],
            (1, ends[j]),
            (1.05, height),
            xycoords="axes fraction",
            va="center",
            fontsize="small",
            arrowprops=leader | {"shrinkA": 1, "shrinkB": 1, "patchA": None},
        )
