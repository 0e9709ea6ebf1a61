"""Fit the centre and the spread in turn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..atoms._traits import growth
from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..engine._averaging import Belief
from ..support._runtime import collect_warnings, warn
from ._fitted import Fitted
from ._held_out import held_out_residuals
from ._settings import Settings
from ._spread import SpreadColumns, SpreadFitter, column_names

_MOST_COLUMNS = 100  # linear ones, beyond which "auto" takes those with the largest effects
_EQUAL = 0.05  # a standard deviation of the spread's log at which weights would gain under 1%

# Needless weights cost precision, so each column must show that the spread depends on it.
_BELIEF = Belief(flat_odds=3.0, cost=0.0, largest=2.0)


def fit_with_spread(
    data: Data, settings: Settings, tune_and_fit: Callable[[Data, Settings], Fitted]
) -> Fitted:
    """Fit, find the spread of the residuals, and fit again with the rows weighted by it."""
    with collect_warnings() as doubts:
        first = tune_and_fit(data, settings)
    # A fit's own residuals are smaller than the errors, and held-out ones larger by as much.
    spread = spread_fitter(first, _BELIEF).fit((first.residuals + held_out_residuals(first)) / 2)
    logarithms = np.log(spread.at(data.predictors(), data.y - first.residuals))
    if np.average(logarithms**2, weights=data.weights) < _EQUAL**2:
        for doubt in doubts:
            warn(doubt)
        return first

    # A loss that grows as a power k of the residual weights a row by its spread to the power −k.
    loss = first.settings.loss
    scale = data.residual_scale(first.residuals)
    power = 1.0 if isinstance(loss, CompositeQuantile) else min(growth(loss, scale), 2)
    smoother = first.settings.smoother and first.settings.smoother.for_retuning()
    weighted = data.with_precision(np.exp(-power * logarithms))
    fitted = tune_and_fit(weighted, replace(settings, loss=loss, smoother=smoother))
    return replace(fitted, q_scores=first.q_scores)


def spread_fitter(fitted: Fitted, belief: Belief) -> SpreadFitter:
    """Give what fits the spread about this fit, on the columns that its settings allow."""
    data, smoother = fitted.data, fitted.settings.smoother
    period = None if smoother is None else smoother.period
    return SpreadFitter(data, _columns(fitted), data.y - fitted.residuals, period, belief)


def _columns(fitted: Fitted) -> SpreadColumns:
    data, named = fitted.data, fitted.settings.spread
    names = column_names(data)
    if isinstance(named, tuple):
        return SpreadColumns(np.flatnonzero(np.isin(names, named)), with_centre=False)
    used = np.ones(len(names), bool)
    used[0] = data.has_index
    effects = np.abs(fitted.beta) * data.z.std(axis=0)
    if len(effects) > _MOST_COLUMNS:
        least = np.sort(effects)[-_MOST_COLUMNS - 1]
        used[1 + len(data.x_names) + np.flatnonzero(effects <= least)] = False
    # With one column, the centre is a function of it and says no more.
    return SpreadColumns(np.flatnonzero(used), with_centre=bool(used.sum() != 1))
