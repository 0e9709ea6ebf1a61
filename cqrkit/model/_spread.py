"""Fit the spread about a fit, and fit the centre again with the rows weighted by it."""

from collections.abc import Callable
from dataclasses import replace

from ..atoms._traits import growth
from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..engine._spread import (
    SpreadFit,
    column_names,
    examine_spread,
    spread_columns,
    weighting_spread,
)
from ..support._runtime import collect_warnings, warn
from ..support._stats import Array
from ._fitted import Fitted
from ._held_out import held_out_residuals
from ._settings import Settings


def spread_and_sources(
    data: Data, centre: Array, residuals: Array, settings: Settings, weights: Array, step: float
) -> tuple[Array, list[str]]:
    """Give each row's relative spread, and name what it clearly changes with."""
    test = examine_spread(
        data, centre, residuals, "auto", settings.period, weights=weights, step=step
    )
    names = [*map(repr, column_names(data)), "the fitted value"]
    spread = SpreadFit(test).spread.at(spread_columns(data.predictors(), centre))
    return spread, [names[j] for j in test.sources]


def fit_with_spread(
    data: Data, settings: Settings, tune_and_fit: Callable[[Data, Settings], Fitted]
) -> Fitted:
    """Fit, find the spread of the residuals, and fit again with the rows weighted by it."""
    with collect_warnings() as doubts:
        first = tune_and_fit(data, settings)
    # A fit's own residuals are smaller than the errors, and held-out ones larger by as much.
    residuals = (first.residuals + held_out_residuals(first)) / 2
    centre = data.y - first.residuals
    spread = weighting_spread(data, centre, residuals, settings.spread, settings.period)
    if spread is None:
        for doubt in doubts:
            warn(doubt)
        return first

    # A loss that grows as a power k of the residual weights a row by its spread to the power −k.
    loss = first.settings.loss
    scale = data.residual_scale(first.residuals)
    power = 1.0 if isinstance(loss, CompositeQuantile) else min(growth(loss, scale), 2)
    smoother = first.settings.smoother and first.settings.smoother.for_retuning()
    weighted = data.with_precision(spread**-power)
    fitted = tune_and_fit(weighted, replace(settings, loss=loss, smoother=smoother))
    return replace(fitted, q_scores=first.q_scores)
