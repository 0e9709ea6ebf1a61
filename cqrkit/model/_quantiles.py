"""Predict the response's quantiles at any levels, from how held-out responses scatter about a fit.

That scatter is their spread, and the law of the standardised errors. It is worked out when first
needed, and then stored with the model.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..engine._spread import Spread, SpreadFit
from ..errors import CqrkitWarning, ParameterError
from ..support._arguments import vector
from ..support._columns import Predictors
from ..support._runtime import warn
from ..support._stats import Array, location_scale, thin
from ._fitted import Fitted, per_fit
from ._held_out import held_out_residuals
from ._spread import examine_spread, spread_columns

DRIFTING = np.array([0.15, 0.5, 0.85])
"""The levels whose standardised quantiles may drift with the columns, as skewness does."""

_MOST_ROWS = 100_000  # whose residuals are kept
_ROUNDING_WIDTH = 0.6  # residual scales, at 200 rows
_CLEAR_MISS = 3.0  # standard errors of the share of rows below a quantile


@dataclass(frozen=True)
class ErrorLaw:
    """Rising residuals that the fit did not see, and the level at which each stands.

    ``drift`` has a column for each of the `DRIFTING` levels: the coefficients, of the spread's
    terms, for that quantile's departure from its overall value.
    """

    residuals: Array
    levels: Array
    size: float  # the number of rows behind them
    drift: Array | None = None

    @classmethod
    def of(cls, residuals: Array, weights: Array) -> Self:
        """Give the k-th of n residuals the level ``k / (n + 1)``: a new one's chance to be less."""
        order = np.argsort(residuals)
        residuals, weights = residuals[order], weights[order]
        unit = min(float(weights.mean()), 1.0)
        ends = np.cumsum(weights)
        # A row of weight 3 stands for the three levels from its first copy's to its last's.
        inset = np.minimum(weights, unit) / 2
        both = np.column_stack([ends - weights + inset, ends - inset]).ravel()
        levels = (both + unit / 2) / (ends[-1] + unit)
        return cls(np.repeat(residuals, 2), levels, float(ends[-1] / unit))

    def levels_of_zero(self, rounding: float) -> Array:
        """Give the least and the greatest level of a residual of 0, which ties set apart."""
        ends = np.searchsorted(self.residuals, [-rounding, rounding])
        return np.r_[0.0, self.levels, 1.0][ends + np.array([0, 1])]

    def quantiles(self, taus: Array) -> Array:
        """Give each quantile as a mean over nearby levels, which is steadier than one residual."""
        reach = np.minimum(
            1.5 * np.sqrt(taus * (1 - taus) / self.size), np.minimum(taus, 1 - taus) / 2
        )
        nearby = taus[:, None] + reach[:, None] * np.linspace(-1, 1, 9)
        return np.interp(nearby, self.levels, self.residuals).mean(axis=1)


@dataclass(frozen=True)
class Scatter:
    """The spread of the held-out residuals, if it is modelled, and their law once divided by it."""

    spread: Spread | None
    law: ErrorLaw


@per_fit
def scatter(fitted: Fitted) -> Scatter:
    """Give the fit's scatter."""
    residuals = held_out_residuals(fitted)
    settings = fitted.settings
    if settings.spread is None:
        rows = thin(np.arange(len(residuals)), _MOST_ROWS)
        return Scatter(None, ErrorLaw.of(residuals[rows], fitted.data.counts[rows]))
    found = SpreadFit(examine_spread(fitted.data, fitted.row_centres, residuals, settings))
    errors = found.standardised()
    # A drift would bend the quantiles away from a shape that was asked of the curves.
    may_drift = not fitted.effects.named_shapes and settings.curve_constraints is None
    noisy = found.is_noisy
    law = ErrorLaw.of(errors[noisy], found.weights[noisy])
    return Scatter(
        found.spread, replace(law, drift=_drift(found, errors, law)) if may_drift else law
    )


def _drift(found: SpreadFit, residuals: Array, law: ErrorLaw) -> Array | None:
    """Take one scoring step from each overall quantile. Most columns' terms stay flat."""
    weights = found.weights * found.is_noisy
    scale = location_scale(residuals, weights)[1]
    if not scale > 0:
        return None
    width = _ROUNDING_WIDTH * (max(weights.sum(), 20) / 200) ** -0.2
    columns = []
    for tau, overall in zip(DRIFTING, law.quantiles(DRIFTING), strict=True):
        gaps = (residuals - overall) / (scale * width)
        density = max(np.average(np.abs(gaps) < 1, weights=weights) / (2 * width), 0.02)
        scores = (tau - 1 + np.clip((gaps + 1) / 2, 0, 1)) / density
        scores -= np.average(scores, weights=weights)
        columns.append(scale * found.smoothed(scores))
    return np.column_stack(columns)


def stretched(values: Array, anchors: Array, targets: Array) -> Array:
    """Apply to some values, for each row, the rising broken line that takes anchors to its targets.

    Beyond the outer anchors it keeps the slope of the line between them. So the results of one row
    are in the order of the values, and none depends on which others were asked for.
    """
    shares = np.array([np.interp(values, anchors, one) for one in np.eye(len(anchors))])
    beyond = values - np.clip(values, anchors[0], anchors[-1])
    span = anchors[-1] - anchors[0]
    slopes = (targets[:, -1] - targets[:, 0]) / span if span > 0 else np.ones(len(targets))
    return targets @ shares + slopes[:, None] * beyond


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
