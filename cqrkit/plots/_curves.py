"""The fitted effects, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from ..effects.surface import Surface
from ..errors import CqrkitWarning, DataError, ParameterError
from ..inference._checks import far_from_zero
from ..inference._curve_bands import effect_band, read_options
from ..model._fit import Fit
from ..model._targets import Target
from ..support._arguments import as_several, positions
from ..support._runtime import collect_warnings, warn
from ..support._stats import Array, quantile, thin
from ..support._types import Column
from ._canvas import BLUE, GUIDE, Drawn, Panels, column_axis, index_points, label, panels, result

_POINTS = 120
_MOST_MARKS = 400
_MAP_POINTS = 900
_TOO_FAR = 0.1  # from every row, as a share of the map's side: mgcv's limit too
_MOST_DOTS = 2000
_MOST_GROUPS = 150
_MOST_NAMED = 30
_FLARE = 8  # times a band's median width, beyond which it may run off the axes
_RUG: dict[str, Any] = {"color": "black", "linewidth": 0.5, "alpha": 0.5}
_REMARK: dict[str, Any] = {"loc": "right", "fontsize": "small", "color": "dimgray"}


def curves(
    model: Drawn,
    ax: Panels = None,
    *,
    names: Column | Sequence[Column] | None = None,
    level: float | None = 0.95,
    simultaneous: bool = False,
) -> Array:
    """Draw each effect, with a band and a rug of its column.

    A curve is dotted where its column does not vary. Where few rows make a band very wide, it runs
    off the axes.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
        Fitted, with an index or effects.
    ax : Axes or array of Axes, optional
        One for each effect.
    names : str or sequence of str, optional
        The effects to draw: ``"baseline"``, a varying column, or any name in ``effect_names_``.
        All by default. A surface is a contour map, which is blank where there are no data. Any
        other effect of several columns is coloured points. A random effect's groups are ranked.
    level : float or None, default 0.95
        The level of the bands. None leaves them out.
    simultaneous : bool, default False
        Draw bands that cover the whole curve at once, and not each point by itself.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    >>> [ax.get_ylabel() for ax in ck.plots.curves(model, names=["x1"])]
    ['coefficient of x1']
    """
    fitted = result(model)
    effects = fitted.effects
    if not fitted.data.has_effects:
        raise ParameterError("This model has no index, so it has no curves; use model.plot().")
    labels = effects.labels
    given = list(effects) if names is None else as_several(names)
    found = [
        name if (own := effects.find(name)) is None else list(effects).index(own) for name in given
    ]
    wanted = [list(effects)[j] for j in positions("names", found, list(labels.values()))]
    if not wanted:
        raise ParameterError("names is empty; name some curves, or leave it out to draw all.")
    options = None if level is None else read_options(level, simultaneous)
    axes = panels(ax, len(wanted))
    with collect_warnings() as doubts:
        for each, name in zip(axes, wanted, strict=True):
            if effects[name].is_random:
                _groups(each, fitted, name, options)
            elif isinstance(effects[name], Surface):
                _contours(each, fitted, name)
            elif len(effects[name].columns) > 1:
                _points(each, fitted, name)
            else:
                _curve(each, fitted, name, options)
    for doubt in {str(doubt): doubt for doubt in doubts}.values():  # the curves share theirs
        warn(doubt)
    return axes


def _curve(ax: Axes, fitted: Fit, name: str, options: tuple[float, bool] | None) -> None:
    """Draw an effect of one column. ``options`` are the band's level, and whether it is whole."""
    data, effects = fitted.data, fitted.effects
    column_name = str(effects[name].columns[0])
    (column,) = fitted.columns_of(name)[0]
    of_index, is_baseline = name in effects.index_curves, name == effects.baseline
    if of_index:
        values = index_points(data, _POINTS)
        supported = fitted.supported(values)[:, effects.index_curves.index(name)]
        ax.set_ylabel(
            _baseline_label(fitted) if is_baseline else _curve_label(effects.labels[name])
        )
    else:
        (values,) = fitted.shown_points(name, 2 * _POINTS)
        supported = np.ones(len(values), bool)
        ax.set_ylabel(label(name))
    heights = fitted.value(name, [values])
    shown = column_axis(ax, data, column_name, values)
    _line(ax, shown, heights, supported)
    if name in fitted.dropped:
        ax.text(0.5, 0.6, "dropped", transform=ax.transAxes, ha="center")
        ax.set(ylim=(heights[0] - 1, heights[0] + 1), yticks=[heights[0]])
    elif options is not None and (band := _band(fitted, name, values, *options)) is not None:
        ax.fill_between(shown, *band.T, color=BLUE, alpha=0.2, linewidth=0)
        bulk = quantile(column, [0.01, 0.99], data.weights)
        if values[0] <= bulk[0] and bulk[1] <= values[-1]:  # a periodic curve shows one period
            _trim(ax, (bulk[0] <= values) & (values <= bulk[1]), heights, band, not is_baseline)
        if fitted.settings.curve_constraints is not None and of_index:
            ax.set_title("the band ignores the constraints", **_REMARK)
    if fitted.structure.get(name) == "constant":
        ax.set_title("constant", **{**_REMARK, "loc": "left"})
    if not is_baseline:
        ax.axhline(0, **GUIDE)
    marks = np.unique(column)
    _rug(ax, column_axis(ax, data, column_name, marks[marks <= values[-1]]))
    ax.margins(x=0.02, y=0.1)


def _contours(ax: Axes, fitted: Fit, name: str) -> None:
    """Draw a surface as a map, with its rows as dots."""
    effect, data = fitted.effects[name], fitted.data
    grid = fitted.shown_points(name, _MAP_POINTS)
    rows = np.column_stack(fitted.columns_of(name)[0])
    points = np.column_stack(grid)
    low, spans = points.min(axis=0), np.ptp(points, axis=0)
    for j, column in enumerate(effect.columns):
        if effect.periods[str(column)] is not None:  # one period is shown
            rows[:, j] = low[j] + (rows[:, j] - low[j]) % spans[j]
    is_far = KDTree(rows / spans).query(points / spans)[0] > _TOO_FAR
    square = (round(len(points) ** 0.5), -1)
    heights = np.ma.array(fitted.value(name, grid), mask=is_far).reshape(square)
    first, second = map(str, effect.columns)

    def drawn(values: Array) -> tuple[Array, Array]:
        return column_axis(ax, data, first, values[..., 0]), data.as_given(second, values[..., 1])

    shown = drawn(points.reshape(*heights.shape, 2))
    filled = ax.contourf(*shown, heights, levels=10, cmap="viridis")
    ax.plot(*drawn(thin(rows, _MOST_DOTS)), ".", color="black", markersize=1, alpha=0.5)
    ax.set_ylabel(label(second))
    if not data.is_date(first):  # long numbers, such as longitudes, would overprint
        ax.locator_params("x", nbins=3)
    ax.figure.colorbar(filled, ax=ax, label=label(effect.name))


def _groups(ax: Axes, fitted: Fit, name: str, options: tuple[float, bool] | None) -> None:
    """Draw a random effect's groups from the lowest to the highest, or of many an even choice."""
    effect = fitted.effects[name]
    (codes,) = fitted.shown_points(name, 0)
    heights = fitted.value(name, [codes])
    ranks = thin(np.arange(len(codes)), _MOST_GROUPS)
    shown = np.argsort(heights)[ranks]
    if options is not None and (band := _band(fitted, name, codes[shown], *options)) is not None:
        ax.vlines(1 + ranks, *band.T, color=BLUE, alpha=0.35, linewidth=1)
    ax.plot(1 + ranks, heights[shown], "o", color=BLUE, markersize=2.5)
    ax.axhline(0, **GUIDE)
    column = str(effect.columns[0])
    ax.set(xlabel=f"{label(column)}, ranked", ylabel=label(effect.name))
    if len(codes) <= _MOST_NAMED:
        given = fitted.data.as_given(column, codes[shown])
        names = [":".join(map(label, g)) if isinstance(g, tuple) else label(g) for g in given]
        ax.set_xticks(1 + ranks, names, rotation=90, fontsize="x-small")


def _points(ax: Axes, fitted: Fit, name: str) -> None:
    """Draw an effect of several columns at the fit's rows, against the first two."""
    effect = fitted.effects[name]
    values = fitted.shown_points(name, _POINTS)
    heights = fitted.value(name, values)
    shown = column_axis(ax, fitted.data, str(effect.columns[0]), values[0])
    points = ax.scatter(shown, values[1], c=heights, s=12, linewidths=0)
    ax.set_ylabel(label(effect.columns[1]))
    ax.figure.colorbar(points, ax=ax, label=label(effect.name))


def _line(ax: Axes, shown: Array, curve: Array, supported: Array) -> None:
    """Draw a curve, dotted where its column does not vary and it is only carried over."""
    ax.plot(shown, np.where(supported, curve, np.nan), color=BLUE, linewidth=1.6, zorder=3)
    if not supported.all():
        ax.plot(shown, curve, color=BLUE, linewidth=1.2, linestyle=":", zorder=3)
        ax.set_title("dotted: no data", **{**_REMARK, "loc": "left"})


def _trim(ax: Axes, in_bulk: Array, curve: Array, band: Array, with_zero: bool) -> None:
    """Let a band run off the axes where few rows make it so wide as to flatten the curve."""
    widths = band[:, 1] - band[:, 0]
    known = widths[np.isfinite(widths)]
    # A band also flares where its column's rows begin, which may be anywhere along the index.
    widest = _FLARE * np.median(known) if len(known) else np.inf
    bulk = band[in_bulk & (widths <= widest)].ravel()
    shown = np.concatenate([curve, bulk, [0.0] * with_zero])
    low, high = np.nanmin(shown), np.nanmax(shown)
    finite = band[np.isfinite(band)]
    if len(finite) and np.ptp(finite) > 2 * (high - low) > 0:
        ax.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _curve_label(name: str) -> str:
    return "coefficient of" + (" " if len(name) <= 16 else "\n") + label(name)


def _baseline_label(fitted: Fit) -> str:
    """Say where the baseline stands when that is far from the data, which widens its band."""
    if not (far := far_from_zero(fitted)):
        return "baseline"
    return f"baseline\n(at {label(far[0]) if len(far) == 1 else 'all columns'} = 0)"


def _band(fitted: Fit, name: str, values: Array, level: float, simultaneous: bool) -> Array | None:
    """The limits as (m, 2), with NaN for infinite ones."""
    target = Target.of_effect(name)
    try:
        band = np.column_stack(effect_band(fitted, target, [values], level, simultaneous))
    except (DataError, ParameterError) as error:  # the curves are still worth showing
        warn(CqrkitWarning(f"The curves are drawn without bands. {error}"))
        return None
    return np.where(np.isfinite(band), band, np.nan)


def _rug(ax: Axes, distinct: Array) -> None:
    """Mark each value, or of many the evenly spaced ranks, which keep their density."""
    ax.vlines(thin(distinct, _MOST_MARKS), 0, 0.03, transform=ax.get_xaxis_transform(), **_RUG)
