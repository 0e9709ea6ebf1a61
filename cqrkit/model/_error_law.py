"""The law of the standardised errors, from which the quantiles at any level follow."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine._additive import AdditiveFitter
from ..support._stats import Array, location_scale

DRIFTING = np.array([0.15, 0.5, 0.85])
"""The levels whose standardised quantiles may drift with the columns, as skewness does."""

_ROUNDING_WIDTH = 0.6  # residual scales, at 200 rows


@dataclass(frozen=True)
class ErrorLaw:
    """Rising residuals that the fit did not see, and the level at which each stands.

    ``drift`` has a column for each of the `DRIFTING` levels: the coefficients, in the spread's
    additive model, of that quantile's departure from its overall value.
    """

    residuals: Array
    levels: Array
    size: float  # the number of rows behind them
    drift: Array | None = None

    @classmethod
    def of(cls, residuals: Array, weights: Array, drift: Array | None = None) -> Self:
        """Give the k-th of n residuals the level ``k / (n + 1)``: a new one's chance to be less."""
        order = np.argsort(residuals)
        residuals, weights = residuals[order], weights[order]
        unit = min(float(weights.mean()), 1.0)
        ends = np.cumsum(weights)
        # A row of weight 3 stands for the three levels from its first copy's to its last's.
        inset = np.minimum(weights, unit) / 2
        both = np.column_stack([ends - weights + inset, ends - inset]).ravel()
        levels = (both + unit / 2) / (ends[-1] + unit)
        return cls(np.repeat(residuals, 2), levels, float(ends[-1] / unit), drift)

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


def fit_drift(additive: AdditiveFitter, residuals: Array, weights: Array) -> Array | None:
    """Take one scoring step from each overall quantile. Most columns' terms stay flat."""
    scale = location_scale(residuals, weights)[1]
    if not scale > 0:
        return None
    width = _ROUNDING_WIDTH * (max(weights.sum(), 20) / 200) ** -0.2
    columns = []
    for tau, overall in zip(
        DRIFTING, ErrorLaw.of(residuals, weights).quantiles(DRIFTING), strict=True
    ):
        gaps = (residuals - overall) / (scale * width)
        density = max(np.average(np.abs(gaps) < 1, weights=weights) / (2 * width), 0.02)
        scores = (tau - 1 + np.clip((gaps + 1) / 2, 0, 1)) / density
        scores -= np.average(scores, weights=weights)
        additive.restart(100.0)
        columns.append(scale * additive.fit(scores, additive.noise(scores)))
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
