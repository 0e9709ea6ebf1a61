"""How the coefficients and the curves change from level to level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from ..atoms._traits import is_check_loss
from ..errors import CqrkitWarning, ParameterError
from ..inference._intervals import conf_int, with_terms_expanded
from ..model._automatic import common_fit, tune_and_fit
from ..model._fit import Fit, per_fit
from ..model._targets import Target, effects_by_factor, read_target
from ..support._arguments import as_several, positions
from ..support._runtime import warn
from ..support._stats import Array, thin
from ..support._types import Column
from ._canvas import (
    BLUE,
    GUIDE,
    Drawn,
    Panels,
    column_axis,
    label,
    line_style,
    name_line_ends,
    panels,
    result,
)

_POINTS = 200
_MOST_CURVES = 5
_MOST_PANELS = 36
_MOST_MARKERS = 19
_COMMON = {**line_style(1), "linewidth": 1.3, "label": "common (CQR)", "zorder": 4}


def levels(
    model: Drawn,
    ax: Panels = None,
    *,
    names: Column | Sequence[Column] | None = None,
    level: float | None = 0.95,
) -> Array:
    """Draw each linear coefficient against ``τ``, with its band and CQR's common slope.

    Each curve is drawn along its column at up to five levels, beside the common one. A group's own
    curve includes its intercept. A model with common slopes is first fitted separately at each
    level, on the columns that it has kept.

    Parameters
    ----------
    model : VaryingCoefficientRegressor, or a stage's result
        Fitted with the check loss at several levels.
    ax : Axes or array of Axes, optional
        One for each linear column, and then one for each curve.
    names : str or sequence of str, optional
        The linear columns, formula terms or effects to draw. By default, up to 36.
    level : float or None, default 0.95
        The level of the pointwise bands. None leaves them out.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=300)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], slopes="shrunk").fit(X, y)
    >>> [ax.get_ylabel() for ax in ck.plots.levels(model, names=["z1", "x1"])]
    ['z1', 's(u, by=x1)']
    """
    fitted = result(model)
    loss = fitted.settings.loss
    if not is_check_loss(loss) or loss.q == 1:
        raise ParameterError(
            f"This plot compares quantile levels, and {loss!r} does not have several; fit with "
            "CompositeQuantile(9)."
        )
    by_level = fitted if fitted.is_by_level else _separate_fit(fitted)
    common = common_fit(fitted).with_origin(fitted.origin)
    wanted = _wanted(by_level, with_terms_expanded(fitted, names))
    linear = by_level.data.z_names
    limits = None
    if level is not None and set(wanted) & set(linear):
        limits = np.array([conf_int(by_level.at_level(k), level) for k in range(loss.q)])
    axes = panels(ax, len(wanted), (3.5, 2.9) if len(wanted) > 1 else (5.2, 3.6))
    for each, name in zip(axes, wanted, strict=True):
        if name in linear:
            place = linear.index(name)
            _coefficient(each, by_level, place, None if limits is None else limits[:, place])
            each.axhline(common.beta[common.data.z_names.index(name)], **_COMMON)
        else:
            _curves(each, by_level, common, name)
        each.set_ylabel(label(name))
    axes[0].legend(frameon=False, fontsize="small")
    return axes


@per_fit
def _separate_fit(fitted: Fit) -> Fit:
    settings, varying = fitted.settings, fitted.effects.index_curves[1:]
    effects = settings.effects.without([name for name in fitted.dropped if name in varying])
    own = replace(settings.untuned().plain(), effects=effects, slopes="separate")
    data = fitted.chosen_data
    data = data.changed(weights=data.counts, row_precision=None)
    return tune_and_fit(data, replace(own, cov_type=settings.cov_type)).with_origin(fitted.origin)


def _wanted(fitted: Fit, names: Column | Sequence[Column] | None) -> list[str]:
    """List the linear columns' names, and those of the effects of one column."""
    effects, linear = fitted.effects, fitted.data.z_names
    curves = [name for name, each in effects.items() if len(each.columns) == 1 and each.periods]
    every = [*linear, *curves]
    if names is not None:
        found = [
            name if name in linear else effects.find(name) or name for name in as_several(names)
        ]
        every = [every[j] for j in positions("names", found, every)]
    if not every:
        raise ParameterError("There is no coefficient or curve to draw; name some, or fit some.")
    if names is None and len(every) > _MOST_PANELS:
        warn(CqrkitWarning(f"Only the first {_MOST_PANELS} of {len(every)} columns are drawn."))
        return every[:_MOST_PANELS]
    return every


def _coefficient(ax: Axes, fitted: Fit, place: int, limits: Array | None) -> None:
    taus = fitted.taus
    marker = "o" if len(taus) <= _MOST_MARKERS else None
    ax.plot(
        taus,
        fitted.level_betas[:, place],
        color=BLUE,
        marker=marker,
        markersize=3.5,
        label=f"{fitted.settings.slopes} slopes",
        zorder=3,
    )
    if limits is not None:
        ax.fill_between(taus, *limits.T, color=BLUE, alpha=0.2, linewidth=0)
    if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
        ax.axhline(0, **GUIDE)
    ax.set(xlim=(0, 1), xlabel="level τ")


def _whole_curve(fitted: Fit, name: str) -> Target:
    """A curve as it is or, if it is one group's own, with that group's intercept."""
    for whole, (factor, names) in effects_by_factor(fitted).items():
        groups = fitted.origin.factors[factor]
        if name in names and len(names) == len(groups):
            by = str(fitted.effects[name].by)
            return read_target(fitted, whole, 0, next(g for g in groups if groups[g][by]), None)
    return Target.of_effect(name)


def _curves(ax: Axes, fitted: Fit, common: Fit, name: str) -> None:
    taus = fitted.taus
    values = fitted.shown_points(name, _POINTS)
    shown = column_axis(ax, fitted.data, str(fitted.effects[name].columns[0]), values[0])
    some = thin(np.arange(len(taus)), _MOST_CURVES)
    heights = np.array([_whole_curve(fitted, name).value(fitted.at_level(k), values) for k in some])
    lines = ax.plot(shown, heights.T, color=BLUE, linewidth=1)
    lines[0].set_label(f"{fitted.settings.slopes} levels")
    ax.plot(shown, _whole_curve(common, name).value(common, values), **_COMMON)
    ax.margins(x=0.01)
    bottom, top = ax.get_ylim()
    names = [f"{100 * tau:.3g}%" for tau in taus[some]]
    name_line_ends(ax, (heights[:, -1] - bottom) / (top - bottom), names, [BLUE] * len(some))
