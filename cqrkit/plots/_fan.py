"""The response's quantiles along the index, over the data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..data import Data
from ..errors import ParameterError
from ..model._calibration import DECILES
from ..model._fitted import Fitted, Model
from ..model._quantiles import predict_quantiles, read_taus
from ..support._arguments import instance, number, positions
from ..support._columns import Predictors
from ..support._stats import Array, quantile, thin
from ._canvas import BLUE, GREY, index_axis, index_points, label, name_line_ends, panel, result

_POINTS = 150
_MOST_MARKS = 3000


def fan(
    model: Model,
    ax: Axes | None = None,
    *,
    taus: ArrayLike = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
    at: Mapping[str, float] | None = None,
) -> Axes:
    """Draw the quantiles of the response along the index, over the data.

    The other columns are held at their medians. Each row is then drawn where it would lie at those
    values: as far from the median, in units of its own spread, as it does at its own values.

    Parameters
    ----------
    model : VaryingCoefficientRegressor
        Fitted, with an index. With ``spread="auto"`` the fan widens and narrows with the data.
    ax : Axes, optional
    taus : array_like, default (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
    at : dict, optional
        Other values to hold columns at, by their names.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother="spline", spread="auto")
    >>> ax = ck.plots.fan(model.fit(X, y), taus=[0.1, 0.5, 0.9], at={"x1": 2})
    >>> [text.get_text() for text in ax.texts]
    ['10%', '50%', '90%']
    """
    fitted = result(model)
    data = fitted.data
    if not data.has_index:
        raise ParameterError("This model has no index to draw a fan along; use predict_quantiles.")
    levels = np.unique(read_taus(taus, fitted))
    held = _held_values(data, at)
    u = index_points(data, _POINTS)
    curves = predict_quantiles(fitted, _along(u, held, data), levels)
    rows = thin(np.arange(len(data.y)), _MOST_MARKS)
    marks = _moved(fitted, rows, held) if len(held) else data.y[rows]

    ax = panel(ax, (6.0, 4.0))
    style = {"s": 6, "color": GREY, "alpha": min(0.6, 20 / np.sqrt(len(rows))), "linewidths": 0}
    ax.scatter(index_axis(ax, data, data.u[rows]), marks, zorder=2, **style)  # type: ignore[arg-type]
    shown = index_axis(ax, data, u)
    for k in range(len(levels) // 2):
        ax.fill_between(shown, curves[:, k], curves[:, -1 - k], color=BLUE, alpha=0.12, linewidth=0)
    for tau, curve in zip(levels, curves.T, strict=True):
        ax.plot(shown, curve, color=BLUE, linewidth=2.0 if tau == 0.5 else 0.8, zorder=3)
    ax.set_ylabel(label(data.y_name))
    remarks = []
    if at:
        remarks.append("at " + ", ".join(f"{label(name)} = {at[name]:g}" for name in at))
    if len(at or {}) < len(held):
        remarks.append("other columns at their medians")
    if far := _frame(ax, curves, marks, levels):
        remarks.append(f"{far:,} off the scale")
    ax.set_title("\n".join(remarks), loc="right", fontsize="small")
    return ax


def _held_values(data: Data, at: Mapping[str, float] | None) -> dict[str, float]:
    """Give a value for each column but the index."""
    others = list(data.columns.items())[1:]
    values = {name: float(quantile(column, 0.5, data.counts)) for name, column in others}
    if at is not None:
        instance("at", at, Mapping, "{'x': 1}")  # type: ignore[type-abstract]
        names = list(values)
        for place, value in zip(positions("at", list(at), names), at.values(), strict=True):
            values[names[place]] = number(f"at[{names[place]!r}]", value, above=-np.inf)
    return values


def _along(u: Array, held: dict[str, float], data: Data) -> Predictors:
    def table(names: tuple[str, ...]) -> Array:
        columns = [np.full(len(u), held[name]) if name in held else u for name in names]
        return np.column_stack([np.empty((len(u), 0)), *columns])

    return Predictors(u, table(data.x_names), table(data.z_names), table(data.further_names))


def _moved(fitted: Fitted, rows: Array, held: dict[str, float]) -> Array:
    """Give some responses as they would be at the held values of the other columns."""
    data = fitted.data
    own = predict_quantiles(fitted, data.predictors(rows), DECILES)
    there = predict_quantiles(fitted, _along(data.u[rows], held, data), DECILES)
    stretch = (np.ptp(there, axis=1) + data.rounding) / (np.ptp(own, axis=1) + data.rounding)
    return there[:, 1] + stretch * (data.y[rows] - own[:, 1])


def _frame(ax: Axes, curves: Array, marks: Array, levels: Array) -> int:
    """Name each curve at its right end. Leave gross outliers off the axes, and give their count."""
    reach = max(np.ptp(curves), np.subtract(*np.quantile(marks, [0.95, 0.05])))
    low, high = curves.min() - reach, curves.max() + reach
    if far := np.count_nonzero((marks < low) | (marks > high)):
        ax.set_ylim(max(low, ax.get_ylim()[0]), min(high, ax.get_ylim()[1]))
    ax.margins(x=0.01)
    bottom, top = ax.get_ylim()
    names = [f"{100 * tau:g}%" for tau in levels]
    name_line_ends(ax, (curves[-1] - bottom) / (top - bottom), names, [BLUE] * len(names))
    return int(far)
