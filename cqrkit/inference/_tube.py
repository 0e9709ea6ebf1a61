"""How many standard errors a band spans: at each point, or along a whole curve at once."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from ..support._stats import Array


def path_length(variances: Array, neighbours: Array) -> float:
    """Give the length of the path that a curve's standardised error traces on a sphere.

    ``neighbours`` holds the covariance of each point with the next.
    """
    products = np.sqrt(np.maximum(variances[1:] * variances[:-1], 0))
    cosines = np.divide(neighbours, products, out=np.ones_like(products), where=products > 0)
    return float(np.arccos(np.clip(cosines, -1, 1)).sum())


def tube_multiplier(length: float, level: float) -> float:
    """Solve ``2 Φ(−c) + length · exp(−c²/2) / π = 1 − level``, the volume-of-tube formula."""

    def excess(c: float) -> float:
        return 2 * ndtr(-c) + length / np.pi * np.exp(-c * c / 2) - (1 - level)

    return brentq(excess, 0, 40)


def band_multiplier(level: float, df: float | Array, length: float | None) -> Array:
    """Give Student's quantile for a pointwise band, or for one along a path of this length."""
    tail = (1 - level) / 2 if length is None else ndtr(-tube_multiplier(length, level))
    return -stdtrit(df, tail)
