"""The fitted curves, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..data import Data
from ..errors import CqrkitWarning, DataError, ParameterError
from ..inference._chosen import dropped_curves, far_from_zero
from ..inference._curve_bands import bands as confidence_bands
from ..inference._curve_bands import read_options
from ..inference._term_bands import term_band
from ..model._fitted import Fitted, Model
from ..support._arguments import positions
from ..support._runtime import warn
from ..support._stats import Array, quantile, thin
from ..support._types import Column
from ._canvas import BLUE, GUIDE, Panels, index_axis, index_points, label, panels, result

_POINTS = 120
_MOST_MARKS = 400
_FLARE = 8  # times a band's median width, beyond which it may run off the axes
_RUG: dict[str, Any] = {"color": "black", "linewidth": 0.5, "alpha": 0.5}
_REMARK: dict[str, Any] = {"loc": "right", "fontsize": "small", "color": "dimgray"}


def curves(
    model: Model,
    ax: Panels = None,
    *,
    names: Column | Sequence[Column] | None = None,
    level: float | None = 0.95,
    simultaneous: bool = False,
) -> Array:
    """Draw the baseline and each varying coefficient, with a band and a rug of the index.

    A curve is dotted where its column does not vary. Where few rows make a band very wide, it runs
    off the axes.

    Parameters
    ----------
    model : VaryingCoefficientRegressor
        Fitted, with an index.
    ax : Axes or array of Axes, optional
        One for each curve.
    names : str or sequence of str, optional
        The curves to draw, among ``"baseline"``, the varying columns and any further smooth terms,
        such as ``"s(w)"``. All by default. A smooth term's band is always pointwise.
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
    data = fitted.data
    if not data.has_index:
        raise ParameterError("This model has no index, so it has no curves; use model.plot().")
    known = data.curve_names + data.term_labels
    dropped = dropped_curves(fitted)
    wanted = positions("names", range(len(known)) if names is None else names, known)
    if not wanted:
        raise ParameterError("names is empty; name some curves, or leave it out to draw all.")
    u = index_points(data, _POINTS)
    bands = None if level is None else _bands(fitted, u, *read_options(fitted, level, simultaneous))
    heights = fitted.curves.values_at(u) if bands is None else bands.estimate
    supported = fitted.curves.supported(u)
    axes = panels(ax, len(wanted))
    for each, j in zip(axes, wanted, strict=True):
        if j >= len(dropped):
            _smooth_term(each, fitted, j - len(dropped), None if bands is None else bands.level)
            continue
        shown = index_axis(each, data, u)
        _line(each, shown, heights[:, j], supported[:, j])
        each.set_ylabel(_curve_label(known[j]) if j else _baseline_label(fitted))
        if dropped[j]:
            each.text(0.5, 0.6, "dropped", transform=each.transAxes, ha="center")
            each.set(ylim=(-1, 1), yticks=[0])
        elif bands is not None:
            band = np.c_[bands.lower[:, j], bands.upper[:, j]]
            lower, upper = np.where(np.isfinite(band), band, np.nan).T
            each.fill_between(shown, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
            _trim(each, data, u, heights[:, j], np.c_[lower, upper], j > 0)
            if fitted.settings.curve_constraints is not None:
                each.set_title("the band ignores the constraints", **_REMARK)
        if j:
            each.axhline(0, **GUIDE)
        _rug(each, index_axis(each, data, data.distinct))
        each.margins(x=0.02, y=0.1)
    return axes


def _smooth_term(ax: Axes, fitted: Fitted, term: int, level: float | None) -> None:
    """Draw a further smooth term against its own column."""
    data = fitted.data
    name = data.smooth_names[term]
    column = data.smooth[:, term]
    values = np.linspace(column.min(), column.max(), _POINTS)
    table = np.tile(values[:, None], len(data.smooth_names))
    _line(ax, values, fitted.curves.smooth_terms_at(table)[:, term], np.ones(_POINTS, bool))
    if level is not None:
        lower, upper = term_band(fitted, term, values, level)
        ax.fill_between(values, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    ax.axhline(0, **GUIDE)
    _rug(ax, np.unique(column))
    ax.set(xlabel=label(name), ylabel=f"s({label(name)})")
    ax.margins(x=0.02, y=0.1)


def _line(ax: Axes, shown: Array, curve: Array, supported: Array) -> None:
    """Draw a curve, dotted where its column does not vary and it is only carried over."""
    ax.plot(shown, np.where(supported, curve, np.nan), color=BLUE, linewidth=1.6, zorder=3)
    if not supported.all():
        ax.plot(shown, curve, color=BLUE, linewidth=1.2, linestyle=":", zorder=3)
        ax.set_title("dotted: no data", **{**_REMARK, "loc": "left"})


def _trim(ax: Axes, data: Data, u: Array, curve: Array, band: Array, with_zero: bool) -> None:
    """Let a band run off the axes where few rows make it so wide as to flatten the curve."""
    first, last = quantile(data.u, [0.01, 0.99], data.weights)
    widths = band[:, 1] - band[:, 0]
    known = widths[np.isfinite(widths)]
    # A band also flares where its column's rows begin, which may be anywhere along the index.
    widest = _FLARE * np.median(known) if len(known) else np.inf
    bulk = band[(u >= first) & (u <= last) & (widths <= widest)].ravel()
    shown = np.concatenate([curve, bulk, [0.0] * with_zero])
    low, high = np.nanmin(shown), np.nanmax(shown)
    finite = band[np.isfinite(band)]
    if len(finite) and np.ptp(finite) > 2 * (high - low) > 0:
        ax.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _curve_label(name: str) -> str:
    return "coefficient of" + (" " if len(name) <= 16 else "\n") + label(name)


def _baseline_label(fitted: Fitted) -> str:
    """Say where the baseline stands when that is far from the data, which widens its band."""
    if not (far := far_from_zero(fitted)):
        return "baseline"
    return f"baseline\n(at {label(far[0]) if len(far) == 1 else 'all columns'} = 0)"


def _bands(fitted: Fitted, u: Array, level: float, simultaneous: bool) -> Any:
    try:
        return confidence_bands(fitted, u, level, simultaneous)
    except (DataError, ParameterError) as error:  # the curves are still worth showing
        warn(CqrkitWarning(f"The curves are drawn without bands. {error}"))
        return None


def _rug(ax: Axes, distinct: Array) -> None:
    """Mark each value, or of many the evenly spaced ranks, which keep their density."""
    ax.vlines(thin(distinct, _MOST_MARKS), 0, 0.03, transform=ax.get_xaxis_transform(), **_RUG)
