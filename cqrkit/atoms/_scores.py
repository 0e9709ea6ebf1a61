"""What a loss makes of each row's residual: its score and its curvature, summed over the levels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..support._stats import Array, quantile
from ._loss import Loss
from ._traits import is_check_loss

_RESIDUALS_AT_ONCE = 1 << 16  # so that they stay in the processor's cache


@dataclass(frozen=True)
class Levels:
    """Where a loss's levels lie among the residuals: in row ``i``, at ``stretch[i] * offsets``."""

    loss: Loss
    offsets: Array
    stretch: Array | float = 1.0

    def among(self, residuals: Array, weights: Array) -> "Levels":
        """Move a check loss's levels to the residuals' own quantiles. Others stay as they are."""
        if not is_check_loss(self.loss):
            return self
        offsets = quantile(residuals / self.stretch, self.loss.taus, weights)
        return Levels(self.loss, offsets, self.stretch)

    def scores(self, residuals: Array, step: Array | float, shares: Array | None = None) -> Array:
        """Give ``Σ_k L'``, smoothed over a step to either side. ``shares`` weight the levels."""
        return self.summed(self.loss.derivative_at, residuals, step, shares)

    def curvatures(self, residuals: Array, step: Array | float) -> Array:
        """Give ``Σ_k L''``. For a check loss it is a triangular kernel that reaches one step."""
        return np.maximum(self.summed(self.loss.curvature_at, residuals, step), 0)

    def summed(
        self,
        function: Callable[..., Array],
        residuals: Array,
        step: Array | float,
        shares: Array | None = None,
    ) -> Array:
        """Add up a function of each level's residual and of the step, a few rows at a time."""
        _, steps, stretch = np.broadcast_arrays(residuals, step, self.stretch)
        length = _RESIDUALS_AT_ONCE // len(self.offsets) + 1
        totals = np.empty(len(residuals))
        for start in range(0, len(residuals), length):
            rows = slice(start, start + length), None
            values = function(residuals[rows] - stretch[rows] * self.offsets, steps[rows])
            totals[rows[0]] = values.sum(axis=1) if shares is None else values @ shares
        return totals
