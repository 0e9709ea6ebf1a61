"""The predicted quantiles: over the data, and checked against held-out rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from ..data import Data
from ..errors import ParameterError
from ..model._calibration import DECILES, Calibration, Part, calibration as checked
from ..model._fit import Fit
from ..model._quantiles import predict_quantiles, read_taus
from ..support._arguments import instance, is_number, listing, number, positions
from ..support._columns import Predictors
from ..support._stats import Array, quantile, thin
from ._canvas import (
    BLUE,
    GREY,
    GUIDE,
    RED,
    Drawn,
    Panels,
    column_axis,
    index_axis,
    index_points,
    label,
    name_line_ends,
    panel,
    panels,
    result,
)

_POINTS = 150
_MOST_MARKS = 3000


def fan(
    model: Drawn,
    ax: Axes | None = None,
    *,
    taus: ArrayLike = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
    at: Mapping[str, Hashable] | None = None,
) -> Axes:
    """Draw the quantiles of the response along the index, over the data.

    Without an index it goes along the first curve's column. The other columns are held at their
    medians. Each row is then drawn where it would lie at those values: as far from the median, in
    units of its own spread, as it does at its own values. With random effects the quantiles are
    those of a new group, so each row keeps its group's effect.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
        Fitted, with a curve. With ``spread="auto"`` the fan widens and narrows with the data.
    ax : Axes, optional
    taus : array_like, default (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
    at : dict, optional
        Other values to hold columns at, by their names. A factor that multiplies a curve takes one
        of its categories, and only that category's rows are then drawn.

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
    curves_of = [name for name, effect in fitted.effects.items() if len(effect.periods) == 1]
    if not curves_of:
        raise ParameterError("This model has no index to draw a fan along; use predict_quantiles.")
    levels = np.unique(read_taus(taus, fitted))
    (name,), (column,) = fitted.effects[curves_of[0]].periods, fitted.columns_of(curves_of[0])[0]
    held, in_group, others = _held_values(fitted, name, at)
    if data.has_index:
        u, column = index_points(data, _POINTS), data.u
    else:
        u = np.linspace(column[in_group].min(), column[in_group].max(), 2 * _POINTS)
    curves = predict_quantiles(fitted, _along(u, held, data), levels, fitted.effects.random)
    rows = thin(np.flatnonzero(in_group), _MOST_MARKS)
    marks = _moved(fitted, rows, column[rows], held) if len(held) else data.y[rows]

    ax = panel(ax, (6.0, 4.0))
    style = {"s": 6, "color": GREY, "alpha": min(0.6, 20 / np.sqrt(len(rows))), "linewidths": 0}
    ax.scatter(column_axis(ax, data, name, column[rows]), marks, zorder=2, **style)  # type: ignore[arg-type]
    shown = column_axis(ax, data, name, u)
    for k in range(len(levels) // 2):
        ax.fill_between(shown, curves[:, k], curves[:, -1 - k], color=BLUE, alpha=0.12, linewidth=0)
    for tau, curve in zip(levels, curves.T, strict=True):
        ax.plot(shown, curve, color=BLUE, linewidth=2.0 if tau == 0.5 else 0.8, zorder=3)
    ax.set_ylabel(label(data.y_name))
    remarks = []
    if at:
        given = {key: f"{value:g}" if is_number(value) else value for key, value in at.items()}
        remarks.append("at " + ", ".join(f"{label(key)} = {label(given[key])}" for key in at))
    if others:
        remarks.append("other columns at their medians")
    if set(held) - set(data.only_labels):
        remarks.append("points are moved to those values")
    if fitted.effects.random:
        remarks.append("quantiles of a new group")
    if far := _frame(ax, curves, marks, levels):
        remarks.append(f"{far:,} off the scale")
    ax.set_title("\n".join(remarks), loc="right", fontsize="small")
    return ax


def _held_values(fitted: Fit, along: str, at: Any) -> tuple[dict[str, float], Array, bool]:
    """Find a value for each column but one.

    Returns a mask of the rows in any named level of a factor too, and whether a median was needed.
    """
    data, given = fitted.data, {}
    columns = {name: column for name, column in data.columns.items() if name != along}
    in_group = np.ones(len(data.y), bool)
    for key, value in instance("at", {} if at is None else at, Mapping, "{'x': 1}").items():  # type: ignore[type-abstract]
        if (levels := fitted.origin.factors.get(key)) is None:
            name = list(columns)[positions("at", [key], list(columns))[0]]
            given[name] = number(f"at[{name!r}]", value, above=-np.inf)
        elif any(value == level for level in levels):
            own = {name: code for name, code in levels[value].items() if name in columns}
            in_group &= np.all([columns[name] == code for name, code in own.items()], axis=0)
            given |= own
        else:
            raise ParameterError(f"at[{key!r}] must be one of {listing(levels)}; got {value!r}.")
    weights = data.counts[in_group]
    medians = {name: float(quantile(own[in_group], 0.5, weights)) for name, own in columns.items()}
    return medians | given, in_group, bool(medians.keys() - given.keys() - set(data.only_labels))


def _along(u: Array, held: dict[str, float], data: Data) -> Predictors:
    def table(names: tuple[str, ...]) -> Array:
        columns = [np.full(len(u), held[name]) if name in held else u for name in names]
        return np.column_stack([np.empty((len(u), 0)), *columns])

    index = u if data.has_index else np.zeros(len(u))
    return Predictors(index, table(data.x_names), table(data.z_names), table(data.further_names))


def _moved(fitted: Fit, rows: Array, u: Array, held: dict[str, float]) -> Array:
    """Some responses as they would be at the held values of the other columns."""
    data = fitted.data
    own = predict_quantiles(fitted, data.predictors(rows), DECILES, fitted.effects.random)
    there = predict_quantiles(fitted, _along(u, held, data), DECILES, fitted.effects.random)
    stretch = (np.ptp(there, axis=1) + data.rounding) / (np.ptp(own, axis=1) + data.rounding)
    return there[:, 1] + stretch * (data.y[rows] - own[:, 1])


def _frame(ax: Axes, curves: Array, marks: Array, levels: Array) -> int:
    """Name each curve at its right end. Leave gross outliers off the axes, and count them."""
    reach = max(np.ptp(curves), np.subtract(*np.quantile(marks, [0.95, 0.05])))
    low, high = curves.min() - reach, curves.max() + reach
    if far := np.count_nonzero((marks < low) | (marks > high)):
        ax.set_ylim(max(low, ax.get_ylim()[0]), min(high, ax.get_ylim()[1]))
    ax.margins(x=0.01)
    bottom, top = ax.get_ylim()
    names = [f"{100 * tau:g}%" for tau in levels]
    name_line_ends(ax, (curves[-1] - bottom) / (top - bottom), names, [BLUE] * len(names))
    return int(far)


def calibration(model: Drawn, ax: Panels = None, *, taus: ArrayLike | None = None) -> Array:
    """Draw the share of held-out rows below each predicted quantile, in fifths of the data.

    One panel takes the fifths along the index, and one along the fitted value. Each share has its
    95% interval, and should lie near its level's grey line. A cross marks one that is so far off
    that `predict_quantiles` warns.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
    ax : Axes or array of Axes, optional
        Two, or one for a model without an index.
    taus : array_like, default (0.1, 0.5, 0.9)

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother="spline").fit(X, y)
    >>> [ax.get_xlabel() for ax in ck.plots.calibration(model, taus=[0.05, 0.95])]
    ['u', 'fitted y']
    """
    fitted = result(model)
    data = fitted.data
    found = checked(fitted, np.unique(read_taus(DECILES if taus is None else taus, fitted)))
    sources = ["index"] * data.has_index + ["fit"]
    axes = panels(ax, len(sources), (4.2, 3.6))
    for each, source in zip(axes, sources, strict=True):
        # A column that does not vary has no fifths, and all the rows take their place.
        parts = [part for part in found.parts if part.source == source] or found.parts[:1]
        shown = np.array([part.middle for part in parts])
        each.set_xlabel(f"fitted {label(data.y_name)}")
        _shares(each, index_axis(each, data, shown) if source == "index" else shown, found, parts)
    axes[0].set_ylabel("held-out rows below the quantile")
    return axes


def _shares(ax: Axes, shown: Array, found: Calibration, parts: list[Part]) -> None:
    below = np.array([part.below for part in parts])
    size = np.array([part.size for part in parts])
    is_off = np.array([found.is_off(part) for part in parts])
    # Jeffreys's interval for a binomial share.
    lower, upper = (
        betaincinv(below * size + 0.5, (1 - below) * size + 0.5, tail) for tail in (0.025, 0.975)
    )
    for k, tau in enumerate(found.taus):
        ax.axhline(tau, **GUIDE)
        ax.vlines(shown, lower[:, k], upper[:, k], color=BLUE, linewidth=1, alpha=0.6)
        ax.plot(shown, below[:, k], "o-", color=BLUE, markersize=3.5, linewidth=1)
    if is_off.any():
        places = shown[is_off.nonzero()[0]]
        ax.plot(places, below[is_off], "X", color=RED, markersize=8, zorder=4)
        ax.set_title("crosses: clearly off", loc="right", fontsize="small", color=RED)
    ax.set_ylim(-0.03, 1.03)
    ax.set_yticks(found.taus, [f"{100 * tau:.3g}%" for tau in found.taus])
