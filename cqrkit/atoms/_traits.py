"""Questions that the rest of the package asks of any loss."""

from typing import TypeGuard

import numpy as np

from ..errors import ParameterError
from ..support._arguments import is_number, listing, one_of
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
