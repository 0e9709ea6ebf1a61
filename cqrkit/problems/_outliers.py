"""Keep a gross outlier from flattening a score."""

import numpy as np

from ..support._stats import Array

_WINSORISED = 100


def winsorise(response: Array, fit: Array, scale: float) -> Array:
    """Pull in responses that lie over 100 residual scales from a fit, for BIC and CV scores."""
    return np.clip(response, fit - _WINSORISED * scale, fit + _WINSORISED * scale)
