"""The evidence for the automatic choices: a penalty's path, and the bandwidth search."""

from __future__ import annotations

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import ParameterError
from ..model._fit import Fit
from ..selection._path import Path
from ..support._arguments import one_of
from ..support._stats import Array, mean_sd
from ._canvas import (
    BLUE,
    CHOSEN,
    GREY,
    GUIDE,
    PALE,
    RED,
    Drawn,
    Panels,
    label,
    line_style,
    name_line_ends,
    panel,
    plain_log_ticks,
    result,
)

_MOST_NAMED = 8
_SCORE_STRIP = (0.74, 0.98)  # the heights that the score takes, as fractions of the axes
_PATH_STRIP = (0.03, 0.68)


def found_paths(fitted: Fit) -> dict[Literal["linear", "curves"], Path]:
    """Give the paths of the penalties whose λ was chosen."""
    paths: dict[Literal["linear", "curves"], Path] = {}
    if (selection := fitted.selection) and selection.path:
        paths["linear"] = selection.path
    if fitted.curve_path:
        paths["curves"] = fitted.curve_path
    return paths


def path(model: Drawn, ax: Panels = None, *, of: Literal["linear", "curves"] | None = None) -> Axes:
    """Draw the coefficients against λ, under the score that chose it.

    Each coefficient is multiplied by its column's standard deviation, so that their sizes
    compare. The 8 largest that were kept are named; those dropped are thin and grey.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
        Fitted with a penalty whose λ was chosen by BIC or cross-validation.
    ax : Axes, optional
    of : "linear" or "curves", optional
        The path of ``penalty``, or that of ``curve_penalty``, which shows each curve's root mean
        square. By default, the first of the two that the model has.

    Returns
    -------
    Axes
        That of the coefficients. The score is on a twin of it.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    >>> ck.plots.path(model).get_xscale()
    'log'
    """
    fitted = result(model)
    data = fitted.data
    paths = found_paths(fitted)
    if of is None:
        of = next(iter(paths), "linear")
    linear = one_of("of", of, ["linear", "curves"]) == "linear"
    found = paths.get(of)
    if found is None:
        example = "penalty=SCAD()" if linear else "curve_penalty=CurveLasso()"
        raise ParameterError(f"This model has no such path; fit it with {example}, lam not fixed.")
    ax = panel(ax)
    spreads = (
        dict(zip(data.z_names, mean_sd(data.z, data.weights)[1], strict=True)) if linear else {}
    )
    names = found.names or tuple(spreads or fitted.effects.selectable.values())
    for name, shown in fitted.effects.selectable.items():
        if (by := fitted.columns_of(name)[1]) is not None:
            spreads.setdefault(shown, mean_sd(by[:, None], data.weights)[1][0])
    # A column has an entry "x at 0.5" for each level, if the penalty acts on those.
    sd = [spreads.get(name) or spreads.get(name.rpartition(" at ")[0], 1.0) for name in names]
    _draw_sizes(ax, found, found.betas * sd, names)
    ax.set_ylabel(
        "coefficient × s.d." if linear and data.z_names else "curve's r.m.s. × s.d.",
        y=np.mean(_PATH_STRIP),
    )
    ax.axvline(chosen := found.lambdas[found.best], **CHOSEN)
    ax.set_xlabel(f"λ (chosen: {chosen:.3g})")
    _draw_score(ax.twinx(), found)
    ax.set_xscale("log")
    ends = found.lambdas[found.lambdas > 0][[0, -1]] if found.lambdas.any() else np.ones(2)
    ax.set_xlim(ends[0] * 1.1, ends[1] / (1.1 if ends[0] == ends[1] else 1.01))
    plain_log_ticks(ax.xaxis)
    return ax


def _draw_sizes(ax: Axes, found: Path, sizes: Array, names: tuple[str, ...]) -> None:
    chosen = np.abs(sizes[found.best])
    named = np.argsort(-chosen, kind="stable")[: min(np.count_nonzero(chosen), _MOST_NAMED)]
    styles = {j: line_style(k) for k, j in enumerate(named)}
    for j in np.flatnonzero(sizes.any(axis=0)):  # of thousands of columns, few ever enter
        other = {"color": GREY if chosen[j] else PALE, "linewidth": 0.8, "zorder": 1.5}
        ax.plot(found.lambdas, sizes[:, j], **styles.get(j, other))
    ax.axhline(0, **GUIDE)
    low, high = _confine(ax, np.append(sizes, 0), _PATH_STRIP, 6)
    ends = (sizes[-1, named] - low) / (high - low)
    colours = [styles[j]["color"] for j in named]
    name_line_ends(ax, ends, [label(names[j]) for j in named], colours, _PATH_STRIP[1])


def _draw_score(ax: Axes, found: Path) -> None:
    name, score = ("BIC", found.bic) if found.cv is None else ("CV loss", found.cv)
    if found.criterion is not None:
        name = "criterion"
        score = found.criterion
    ax.plot(found.lambdas, score, color="black", linewidth=1)
    ax.plot(found.lambdas[found.best], score[found.best], "o", color=RED, markersize=5)
    _confine(ax, score[np.isfinite(score)], _SCORE_STRIP, 3)
    ax.set_ylabel(name, y=np.mean(_SCORE_STRIP))
    ax.spines[["top", "left", "bottom"]].set_visible(False)


def _confine(ax: Axes, values: Array, strip: tuple[float, float], ticks: int) -> Array:
    """Set the limits so that the values, and their ticks, fill a strip of the axes' height."""
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * abs(high):
        low, high = low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1)
    limits = low + (np.array([0, 1]) - strip[0]) * (high - low) / (strip[1] - strip[0])
    marks = np.asarray(MaxNLocator(ticks, steps=[1, 2, 5, 10]).tick_values(low, high))
    marks = marks[np.abs(marks - (low + high) / 2) <= 0.53 * (high - low)]
    ax.set_yticks(marks[::2] if len(marks) > ticks else marks)
    ax.set_ylim(*limits)
    ax.spines[ax.yaxis.get_label_position()].set_bounds(low, high)
    return limits


def bandwidth(model: Drawn, ax: Panels = None) -> Axes:
    """Draw the held-out loss of each bandwidth that cross-validation tried, and mark its choice.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
        Fitted with ``bandwidth="cv"``.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    >>> ck.plots.bandwidth(model).get_ylabel()
    'held-out loss'
    """
    fitted = result(model)
    data = fitted.data
    search = getattr(fitted, "search", None)
    if search is None:
        raise ParameterError(
            'This model has no bandwidth search; fit it with an index and bandwidth="cv".'
        )
    ax = panel(ax)
    chosen, score = search.bandwidths[search.best], search.scores[search.best]
    ax.plot(search.bandwidths, search.scores, "o-", color=BLUE, markersize=4)
    ax.plot(chosen, score, "o", color=RED, markersize=10, fillstyle="none", markeredgewidth=1.5)
    ax.axvline(chosen, **CHOSEN)
    unit = "days" if data.dated else f"units of {label(data.u_name)}"
    ax.set(xscale="log", xlabel=f"bandwidth, in {unit} (chosen: {chosen:.3g})")
    ax.set_ylabel("held-out loss")
    plain_log_ticks(ax.xaxis)
    return ax
