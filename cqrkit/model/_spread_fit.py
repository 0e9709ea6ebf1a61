"""Fit the centre and the spread in turn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data import Data
from ..smoothers.spline._smoother import SplineSmoother
from ..support._runtime import collect_warnings
from ._error_law import ErrorLaw, fit_drift
from ._fitted import Fitted
from ._held_out import held_out_residuals
from ._settings import Settings
from ._spread import Predictors, SpreadColumns, SpreadFitter, column_names

_MOST_COLUMNS = 100  # linear ones, beyond which "auto" takes those with the largest effects


def fit_with_spread(
    data: Data, settings: Settings, tune_and_fit: Callable[[Data, Settings], Fitted]
) -> Fitted:
    """Fit, find the spread of the residuals, and fit again with the rows weighted by it.

    The spread is then fitted once more, to held-out residuals, for predictions.
    """
    with collect_warnings():  # the second fit gives them again
        first = tune_and_fit(data, settings)
    smoother = first.settings.smoother
    splines = smoother if isinstance(smoother, SplineSmoother) else None
    centre = data.y - first.residuals
    fitter = SpreadFitter(data, _columns(first), centre, splines and splines.spline.cycle)
    # A fit's own residuals are smaller than the errors, and held-out ones larger by as much.
    spread = fitter.fit((first.residuals + held_out_residuals(first)) / 2)

    loss, scale = first.settings.loss, data.residual_scale(first.residuals)
    power = np.clip(np.log2(loss.size_at(2 * scale) / loss.size_at(scale)), 1, 2)
    weighted = data.with_precision(spread.at(Predictors.of(data), centre) ** -power)
    settings = replace(settings, loss=loss, smoother=splines or settings.smoother)
    fitted = tune_and_fit(weighted, settings)

    residuals = held_out_residuals(fitted)
    spread = fitter.fit(residuals)
    errors = fitter.standardised(residuals)
    # A drift would bend the quantiles away from a shape that was asked of the curves.
    shaped = settings.curve_constraints is not None or (splines and splines.shapes)
    drift = None if shaped else fit_drift(fitter.additive, errors, fitter.weights)
    law = ErrorLaw.of(errors, fitter.weights, drift)
    return replace(fitted, spread=spread, error_law=law, q_scores=first.q_scores)


def _columns(first: Fitted) -> SpreadColumns:
    data, named = first.data, first.settings.spread
    names = column_names(data)
    if not isinstance(named, str):
        assert named is not None
        return SpreadColumns(np.flatnonzero(np.isin(names, named)), with_centre=False)
    used = np.ones(len(names), bool)
    used[0] = data.has_index
    effects = np.abs(first.beta) * data.z.std(axis=0)
    if len(effects) > _MOST_COLUMNS:
        least = np.sort(effects)[-_MOST_COLUMNS - 1]
        used[1 + len(data.x_names) + np.flatnonzero(effects <= least)] = False
    # With one column, the centre is a function of it and says no more.
    return SpreadColumns(np.flatnonzero(used), with_centre=bool(used.sum() != 1))
