"""The check of the predicted quantiles against held-out rows."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from ..model._calibration import DECILES, Calibration, Part, calibration as checked
from ..model._fit import Model
from ..model._quantiles import read_taus
from ..support._stats import Array
from ._canvas import BLUE, GUIDE, RED, Panels, index_axis, label, panels, result


def calibration(model: Model, ax: Panels = None, *, taus: ArrayLike | None = None) -> Array:
    """Draw the share of held-out rows below each predicted quantile, in fifths of the data.

    One panel takes the fifths along the index, and one along the fitted value. Each share has its
    95% interval, and should lie near its level's grey line. A cross marks one that is so far off
    that `predict_quantiles` warns.

    Parameters
    ----------
    model : VaryingCoefficientRegressor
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
