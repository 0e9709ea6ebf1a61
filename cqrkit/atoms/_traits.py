"""Questions that the rest of the package asks of any loss, and the scores that it gives rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from ..errors import ParameterError
from ..support._arguments import is_number, listing, one_of
from ..support._stats import Array, quantile
from ._loss import Loss
from .losses import CompositeQuantile

_FAR = 100  # residual scales, beyond which a response is a gross outlier


def is_check_loss(loss: Loss) -> TypeGuard[CompositeQuantile]:
    """Whether it is a composite check loss, and so has ``taus`` and ``weights``."""
    return loss.is_check_loss


def growth(loss: Loss, scale: float) -> float:
    """Give the power at which the loss grows at this scale: 1 for a check loss, 2 for squares."""
    return float(max(np.log2(loss.size_at(2 * scale) / loss.size_at(scale)), 1))


def pulled_in(loss: Loss, response: Array, fit: Array | float, scale: float) -> Array:
    """Move responses to within 100 scales of a fit, if the loss is robust.

    One gross outlier would otherwise flatten a score, such as BIC, that adds up the losses.
    """
    if not (scale and loss.is_robust_at(scale)):
        return response
    return np.clip(response, fit - _FAR * scale, fit + _FAR * scale)


def read_slopes(argument: object, loss: Loss) -> str:
    """Check the argument ``slopes`` against the loss."""
    slopes = one_of("slopes", argument, ["common", "shrunk", "separate"])
    if slopes == "common":
        return slopes
    if not is_check_loss(loss) or loss.q == 1 or loss.chooses_levels or loss.chooses_weights:
        raise ParameterError(
            f'slopes="{slopes}" needs the check loss at several given levels, such as '
            f"CompositeQuantile(9); got {loss!r}."
        )
    if slopes == "shrunk" and not loss.used_levels.all():
        raise ParameterError("A level of weight 0 has no slopes to shrink; leave it out of taus.")
    return slopes


def level_place(loss: Loss, tau: object) -> int:
    """Check the argument ``tau``, and find that level's place."""
    if not isinstance(loss, CompositeQuantile):
        raise ParameterError(f"{loss!r} has no quantile levels; drop tau.")
    if is_number(tau) and len(found := np.flatnonzero(np.abs(loss.taus - tau) < 1e-9)):
        return int(found[0])
    raise ParameterError(
        f"tau must be one of this model's levels, {listing(loss.taus.round(10).tolist())}; got "
        f"{tau!r}. For another, fit with loss=CompositeQuantile(taus=[...])."
    )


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
