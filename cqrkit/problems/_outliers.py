"""Keep a gross outlier from setting the scale of a solver's tolerances, or of a score."""

from collections.abc import Callable

import numpy as np

from ..support._stats import Array

_CLIPS = (1e3, 1e5, 1e7, np.inf)  # in working units
_WINSORISED = 100


def solve_clipped(solve: Callable[[Array], Array], response: Array, robust: bool) -> None:
    """Call ``solve(response) -> fit`` with far values pulled in, where that changes nothing.

    A robust loss has a constant slope far out. So the optimum is the same as long as the clipped
    rows stay far from the fit; if they do not, the bound is raised.
    """
    for bound in _CLIPS if robust else _CLIPS[-1:]:
        far = np.abs(response) > bound
        fit = solve(np.clip(response, -bound, bound))
        if not (far & (np.sign(response) * fit > 0.5 * bound)).any():
            return


def winsorise(response: Array, fit: Array, scale: float) -> Array:
    """Pull in responses that lie over 100 residual scales from a fit, for BIC and CV scores."""
    return np.clip(response, fit - _WINSORISED * scale, fit + _WINSORISED * scale)
