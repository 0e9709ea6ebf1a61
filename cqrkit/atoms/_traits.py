"""Questions that the rest of the package asks of any loss."""

from typing import TypeGuard

import numpy as np

from ..support._stats import Array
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
