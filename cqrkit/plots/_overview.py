"""A whole model in one figure."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..model._fit import Fit
from ..report._record import summarise
from ..summary import Summary
from ..support._stats import Array, mean_sd
from ._canvas import BLUE, GREY, GUIDE, Drawn, Panels, label, panels, result
from ._curves import curves
from ._tuning import found_paths, path

_MOST_ROWS = 25


def overview(model: Drawn, ax: Panels = None) -> Array:
    """Draw the effects, or in a linear model the coefficients, and then each penalty's path.

    Of many coefficients, the 25 largest are shown. With slopes by level it draws their mean over
    the levels; `levels` draws each.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
    ax : Axes or array of Axes, optional
        One for each effect (the baseline is one) or one for the coefficients, then one a path.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    >>> len(ck.plots.overview(model))  # three curves and the path
    4
    """
    fitted = result(model)
    data = fitted.data
    paths = list(found_paths(fitted))
    first = max(len(fitted.effects), 1)
    count = first + len(paths)
    # The names of the columns stand beside the axes, and take this many inches.
    margin = 0.07 * max((len(label(name)) for name in data.x_names + data.z_names), default=0)
    if data.has_effects:
        width = 3.6 + (margin / 2 if paths else 0)
        axes = panels(ax, count, (width, 3.0) if count > 1 else (5.2, 3.6))
        curves(model, axes[:first])
    else:
        height = max(1.2 + 0.22 * min(len(data.z_names), _MOST_ROWS), 3.4 if paths else 0)
        axes = panels(ax, count, (4.5 + margin, height))
        _coefficients(fitted, axes[0])
    for each, of in zip(axes[first:], paths, strict=True):
        path(model, each, of=of)
    return axes


def _coefficients(fitted: Fit, ax: Axes) -> None:
    """Draw the coefficients and their intervals, each for one standard deviation of its column."""
    data = fitted.data
    table = Summary(summarise(fitted, 0.95)).coefficients
    sd = mean_sd(data.z, data.weights)[1]
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T * sd
    shown = np.sort(np.argsort(-np.abs(estimate), kind="stable")[:_MOST_ROWS])
    rows = np.arange(len(shown))
    dropped = table["dropped"].to_numpy()[shown]
    ax.hlines(rows, lower[shown], upper[shown], color=BLUE, linewidth=1.6)
    ax.plot(estimate[shown][~dropped], rows[~dropped], "o", color=BLUE, markersize=5)
    ax.plot(estimate[shown][dropped], rows[dropped], "x", color=GREY, markersize=5)
    ax.axvline(0, **GUIDE)
    ax.set_yticks(rows, [label(name) for name in table.index[shown]])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel("coefficient × s.d." + ", with 95% interval" * bool(np.isfinite(lower).any()))
    if len(shown) < len(table):
        ax.set_title(f"the {len(shown)} largest of {len(table)}", fontsize="medium")
