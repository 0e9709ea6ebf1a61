"""The few ways in which a coefficient is let to change from level to level."""

import numpy as np

from ..support._stats import Array

MOST_FUNCTIONS = 4
"""No change, a change of spread, and two changes of shape. More made no fit more accurate."""


def level_functions(quantiles: Array, curvatures: Array) -> Array:
    """Give polynomials of rising degree in the errors' quantiles, as (levels, functions).

    They are orthonormal when each level counts in proportion to the loss's curvature there. A
    column that scales the errors then changes its coefficient by a multiple of the second.
    """
    scaled = (quantiles - np.median(quantiles)) / (np.ptp(quantiles) or 1.0)
    powers = np.vander(scaled, min(len(scaled), MOST_FUNCTIONS), increasing=True)
    roots = np.sqrt(curvatures / curvatures.sum())[:, None]
    orthonormal, triangle = np.linalg.qr(roots * powers)
    return orthonormal / roots * np.where(triangle.diagonal() < 0, -1, 1)
