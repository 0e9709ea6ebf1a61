"""Residual diagnostics."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from ..atoms.losses import CompositeQuantile
from ..model._fit import Fit
from ..support._stats import Array, location_scale, quantile, thin
from ._canvas import (
    BLUE,
    GREY,
    GUIDE,
    RED,
    Drawn,
    Panels,
    index_axis,
    label,
    line_style,
    panels,
    result,
)

_MOST_POINTS = 3000
_MOST_LEVELS = 9
_FAR = 8.0  # robust standard deviations


def residuals(model: Drawn, ax: Panels = None) -> Array:
    """Draw the residuals against the index, against the fitted values, and as a normal Q-Q plot.

    With a composite loss the panels show the fitted levels too: each quantile less the baseline.
    Levels that fan out along the index mean that the errors' spread changes with it. Residuals
    beyond 8 robust standard deviations become triangles at the edge, so that one gross outlier
    does not flatten the rest. Of more than 3,000 rows, an even sample is drawn, and up to 100 of
    those far ones.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
    ax : array of Axes, optional
        Three, or two for a model without an index.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    >>> [ax.get_xlabel() for ax in ck.plots.residuals(model)]
    ['u', 'fitted y', 'normal quantile']
    """
    fitted = result(model)
    data, values = fitted.data, fitted.residuals
    axes = panels(ax, 2 + data.has_index, (3.5, 3.2))
    centre, scale = location_scale(values, data.weights)
    reach = centre + _FAR * max(scale, data.rounding) * np.array([-1, 1])
    far = np.flatnonzero((values < reach[0]) | (values > reach[1]))
    rows = np.union1d(thin(np.arange(len(values)), _MOST_POINTS), thin(far, _MOST_POINTS // 30))
    taus, levels = _levels(fitted, rows)
    typical = np.average(levels, axis=0, weights=data.weights[rows])

    if data.has_index:
        shown = index_axis(axes[0], data, data.u[rows])
        _scatter(axes[0], shown, values[rows], reach)
        axes[0].plot(shown, levels, color=BLUE, linewidth=0.8)
    predicted = fitted.row_centres[rows]
    _scatter(axes[-2], predicted, values[rows], reach)
    for height in typical:
        axes[-2].axhline(height, color=BLUE, linewidth=0.8)
    axes[-2].set_xlabel(f"fitted {label(data.y_name)}")

    shares = (np.arange(len(rows)) + 0.5) / len(rows)
    _scatter(axes[-1], ndtri(shares), quantile(values, shares, data.weights), reach)
    ends = ndtri(shares[[0, -1]])
    axes[-1].plot(ends, centre + scale * ends, **line_style(1), linewidth=1, label="normal law")
    if len(taus):
        name = f"fitted levels, {taus[0]:.2g} to {taus[-1]:.2g}"
        axes[-1].plot(ndtri(taus), typical, "D", color=BLUE, markersize=4, label=name)
    if len(far):
        axes[-1].plot([], [], "^", color=RED, markersize=4, label=f"{len(far):,} off the scale")
    axes[-1].set_xlabel("normal quantile")
    axes[-1].legend(frameon=False, fontsize="small", loc="upper left")

    limits = np.array([each.get_ylim() for each in axes])
    for each in axes:
        each.set_ylim(limits.min(), limits.max())
    axes[0].set_ylabel("residual")
    return axes


def _levels(fitted: Fit, rows: Array) -> tuple[Array, Array]:
    """Give some levels of a composite loss, and their intercepts less the baseline."""
    loss = fitted.settings.loss
    if not isinstance(loss, CompositeQuantile) or loss.q == 1:
        return np.empty(0), np.empty((len(rows), 0))
    data = fitted.data
    intercepts = fitted.intercepts(data.u[rows])
    if fitted.is_by_level:  # whose levels lie otherwise where all the columns are 0
        own = fitted.quantiles(data.predictors(rows))
        intercepts += np.average(own - intercepts, axis=0, weights=data.weights[rows])
    intercepts = np.sort(intercepts, axis=1)
    some = thin(np.arange(loss.q), _MOST_LEVELS)
    return loss.taus[some], (intercepts - intercepts.mean(axis=1, keepdims=True))[:, some]


def _scatter(ax: Axes, x: Array, y: Array, reach: Array) -> None:
    below, above = y < reach[0], y > reach[1]
    near = ~(below | above)
    many = len(y) > 600
    style: dict[str, Any] = {"markersize": 2 if many else 3, "alpha": 0.4 if many else 0.7}
    ax.plot(x[near], y[near], "o", color=GREY, markeredgewidth=0, rasterized=many, **style)
    for far, edge, marker in ((below, reach[0], "v"), (above, reach[1], "^")):
        ax.plot(x[far], np.full(far.sum(), edge), marker, color=RED, markersize=4)
    ax.axhline(0, **GUIDE)
