"""Two pictures of the method itself: a kernel window, and the shapes of penalties."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..atoms._sums import is_tuned
from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import ConcavePenalty, ConvexPenalty
from ..errors import ParameterError
from ..model._fit import Model
from ..model._stage_results import stage_results
from ..stages.local import LocalFit, LocalStage
from ..support._arguments import is_number
from ..support._runtime import collect_warnings
from ..support._stats import Array, interpolate, quantile, thin
from ..support._types import IndexValues
from ._canvas import (
    BLUE,
    CHOSEN,
    GREY,
    PALE,
    RED,
    Panels,
    index_axis,
    label,
    line_style,
    panel,
    panels,
)

_POINTS = 201
_MOST_DOTS = 3000
_FAINT = 1e-3  # of the largest kernel weight, below which a row is drawn as outside the window
_REACH = 5  # times the largest λ, which is beyond where SCAD and MCP level off


def window(stage: LocalStage | LocalFit | Model, u0: IndexValues, ax: Panels = None) -> Axes:
    """Draw the kernel window at one index value: its rows, their weights, and its local fit.

    The area of a dot is its row's weight, and rows with next to no weight are grey. Each quantile
    level has a line. Where there are other columns, their fitted part is taken from the response.

    Parameters
    ----------
    stage : LocalStage, its result, or a model with the kernel smoother
        Of a model, the window of its last local stage is drawn.
    u0 : float or date
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> stage = ck.LocalStage(ck.Data(y, X.u), ck.CompositeQuantile(3), bandwidth=0.15)
    >>> ck.plots.window(stage, 0.4).get_title()
    'window at u = 0.4: 53 of 200 rows'
    """
    local = _local_stage(stage)
    data, point, degree = local.data, local.read_point(u0), local.degree
    grid = np.union1d(local.polynomial.points(data, 4), point)
    with collect_warnings():  # about other windows than this one
        fit = local.on_columns(np.ones(len(data.x_names), bool), grid).solve()
    kernel, place = local.polynomial.weights_at(point, data)[0], int(grid.searchsorted(point))
    weights, kernel = data.weights * kernel, kernel / kernel.max()
    inside = kernel > _FAINT  # a Gaussian kernel gives every row some weight

    # The window's own polynomials explain its rows, and the neighbouring fits explain the others.
    others = np.sum(
        interpolate(grid, np.c_[fit.alpha, fit.beta], data.u) * np.c_[data.x, data.z], 1
    )
    problem = local.polynomial.problem_at(point, data, local.loss, local.user)
    slopes, powers = fit.swept.coef[place, local.loss.q :], np.arange(1, degree + 1)
    of_baseline = slopes[powers * (1 + len(data.x_names)) - 1]

    def trend(u: Array) -> Array:
        return (u - point)[:, None] ** powers @ of_baseline

    others[inside] = (problem.design @ slopes)[inside[weights > 0]] - trend(data.u[inside])
    heights = data.y - others

    ax = panel(ax, (6.4, 3.8))
    shown = index_axis(ax, data, data.u)
    outer, inner = (thin(np.flatnonzero(mask), _MOST_DOTS) for mask in (~inside, inside))
    ax.scatter(shown[outer], heights[outer], s=8, color=PALE, linewidths=0)
    areas = 2 + min(60, 6000 / len(inner)) * weights[inner] / weights.max()
    ax.scatter(shown[inner], heights[inner], s=areas, color=BLUE, alpha=0.6, linewidths=0)
    u = np.linspace(data.u[inside][0], data.u[inside][-1], _POINTS)
    lines = fit.intercepts[place] + trend(u)[:, None]
    drawn = ax.plot(index_axis(ax, data, u), lines, color=RED, linewidth=1.1)
    is_quantile = isinstance(local.loss, CompositeQuantile) and local.loss.q > 1
    drawn[0].set_label("local fit at each quantile level" if is_quantile else "local fit")
    ax.axvline(index_axis(ax, data, np.array([point]))[0], **CHOSEN)

    low, high = quantile(heights, [0.01, 0.99], data.weights)  # an outlier would flatten the rest
    low, high = min(low, lines.min()), max(high, lines.max())
    ax.set_ylim(low - 0.35 * (high - low), high + 0.25 * (high - low))
    strip: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "color": GREY,
        "alpha": 0.25,
        "linewidth": 0,
    }
    ax.fill_between(
        shown, 0, 0.18 * kernel, label=f"{label(type(local.kernel).__name__)} kernel", **strip
    )
    is_partial = data.x_names or data.z_names
    ax.set_ylabel(label(data.y_name) + ", less the other columns' part" * bool(is_partial))
    rows = f"{np.count_nonzero(inside[data.given_rows]):,} of {len(data.given_rows):,} rows"
    ax.set_title(
        f"window at {label(data.u_name)} = {data.show_index(point)}: {rows}", size="medium"
    )
    ax.legend(frameon=False, fontsize="small", loc="upper center", ncols=2)
    return ax


def _local_stage(source: object) -> LocalStage:
    results = (
        stage_results(source.fitted_result()).values() if isinstance(source, Model) else [source]
    )
    for each in reversed(list(results)):
        stage = getattr(each := getattr(each, "local", each), "stage", each)
        if isinstance(stage, LocalStage):
            return stage
    raise ParameterError(
        "Only the kernel smoother has windows. Give a LocalStage, its result, or a model that has "
        'an index and smoother="kernel".'
    )


def penalties(
    penalties: ConcavePenalty | ConvexPenalty | Sequence[ConcavePenalty | ConvexPenalty],
    ax: Panels = None,
) -> Array:
    """Draw some penalties against one coefficient, and beside them their derivatives.

    A concave penalty's derivative at a first estimate is that coefficient's weight in the lasso.

    Parameters
    ----------
    penalties : penalty or sequence of penalties
        Each has a number as its λ, as ``SCAD(1)`` has.
    ax : array of two Axes, optional

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> [ax.get_ylabel() for ax in ck.plots.penalties([ck.SCAD(1), ck.MCP(1), ck.Lasso(1)])]
    ['penalty', 'derivative']
    """
    given: list[Any] = list(penalties) if isinstance(penalties, list | tuple) else [penalties]
    for each in given or [None]:
        is_plain = isinstance(each, ConcavePenalty | ConvexPenalty) and is_number(each.lam)
        if not is_plain or is_tuned(each) or getattr(each, "groups", None):
            raise ParameterError(
                "Each penalty must be one such as SCAD(1), with a number as its λ, and with no "
                f"Tune and no groups; got {each!r}."
            )
    sizes = np.linspace(0, _REACH * (max(each.lam for each in given) or 1), _POINTS)
    of_values, of_slopes = axes = panels(ax, 2, (4.0, 3.2))
    for k, each in enumerate(given):
        values, slopes = _values_and_slopes(each, sizes)
        style = line_style(k) | {"label": _short_name(each)}
        of_values.plot(np.r_[-sizes[::-1], sizes], np.r_[values[::-1], values], **style)
        of_slopes.plot(sizes, slopes, **style)
    of_values.set(xlabel="coefficient β", ylabel="penalty")
    of_slopes.set(xlabel="size |β|", ylabel="derivative")
    highest = max(3 * np.nanmedian(line.get_ydata()[: _POINTS // 5]) for line in of_slopes.lines)
    of_slopes.set_ylim(None, min(of_slopes.get_ylim()[1], highest) or 1)  # one may be infinite at 0
    of_slopes.set_ylim(-0.05 * of_slopes.get_ylim()[1])
    of_values.legend(frameon=False, fontsize="small", loc="upper center")
    return axes


def _values_and_slopes(penalty: Any, sizes: Array) -> tuple[Array, Array]:
    if isinstance(penalty, ConvexPenalty):
        values = np.array([penalty.value(size) for size in sizes])
        return values, np.gradient(values, sizes, edge_order=2)
    with np.errstate(divide="ignore"):
        slopes = np.broadcast_to(penalty.derivative(sizes, penalty.lam), sizes.shape)
    try:
        return penalty.value(sizes), slopes
    except ParameterError:  # its derivative has no integral from 0, as the adaptive lasso's
        return np.full(len(sizes), np.nan), slopes


def _short_name(penalty: ConcavePenalty | ConvexPenalty) -> str:
    shared = vars(ConcavePenalty())
    own = [f"{k}={v:g}" for k, v in vars(penalty).items() if k not in shared and is_number(v)]
    return label(f"{type(penalty).__name__}({', '.join([f'{penalty.lam:g}', *own])})")
