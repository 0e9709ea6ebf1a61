"""Predict the response's quantiles at any levels."""

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..errors import CqrkitWarning, ParameterError
from ..support._arguments import vector
from ..support._columns import Predictors
from ..support._runtime import warn
from ..support._stats import Array
from ._error_law import DRIFTING, ErrorLaw, scatter, stretched
from ._fitted import Fitted
from ._spread import spread_columns

_CLEAR_MISS = 3.0  # standard errors of the share of rows below a quantile


def read_taus(taus: object, fitted: Fitted) -> Array:
    """Check the argument ``taus``. By default they are the loss's levels."""
    loss = fitted.settings.loss
    if taus is None:
        if isinstance(loss, CompositeQuantile):
            return loss.taus
        raise ParameterError(
            f"{loss!r} estimates no quantiles of its own; give taus, or fit with "
            "CompositeQuantile or Quantile."
        )
    levels = vector(taus)
    if not (len(levels) and ((levels > 0) & (levels < 1)).all()):
        raise ParameterError(f"taus must be one or more numbers in (0, 1); got {taus!r}.")
    return levels


def own_quantiles(fitted: Fitted, rows: Predictors) -> Array:
    """Give the quantiles at the loss's levels. A plain kernel fit has a curve for each."""
    if fitted.settings.spread is None and not fitted.settings.is_joint:
        return np.sort(fitted.levels(rows), axis=1)
    return predict_quantiles(fitted, rows, read_taus(None, fitted))


def predict_quantiles(fitted: Fitted, rows: Predictors, taus: Array) -> Array:
    """Give the centre plus the spread times the standardised errors' quantiles, as (m, levels)."""
    loss = fitted.settings.loss
    levels = fitted.levels(rows)
    own = loss.taus if isinstance(loss, CompositeQuantile) else np.empty(0)
    spread, law = scatter(fitted).spread, scatter(fitted).law
    centre = levels.mean(axis=1)
    columns = spread_columns(rows, centre)
    # A fit of one quantile is that quantile, with any shape that was asked of it.
    wanted = np.r_[taus, own] if len(own) == 1 else taus
    errors = np.tile(law.quantiles(wanted), (len(centre), 1))
    if spread is not None and law.drift is not None:
        anchors = law.quantiles(DRIFTING)
        drift = spread.added_up(law.drift, columns)
        errors = stretched(law.quantiles(wanted), anchors, np.sort(anchors + drift, axis=1))
    if len(own) == 1:
        _warn_if_level_is_missed(float(own[0]), law, fitted.data.rounding)
        errors = errors[:, :-1] - errors[:, -1:]
    if spread is not None:
        errors *= spread.at(columns)[:, None]
    return centre[:, None] + errors


def _warn_if_level_is_missed(tau: float, law: ErrorLaw, rounding: float) -> None:
    """Every predicted quantile is placed by the fitted one, so they all share its miss."""
    attained = float(np.clip(tau, *law.levels_of_zero(rounding)))
    if abs(attained - tau) > _CLEAR_MISS * np.sqrt(tau * (1 - tau) / law.size):
        warn(
            CqrkitWarning(
                f"The fitted {tau:g} quantile lies above {attained:.0%} of the held-out rows, so "
                "the predicted quantiles and intervals are off their levels. Fit with "
                "CompositeQuantile(), or with fewer columns or a stronger penalty."
            )
        )
