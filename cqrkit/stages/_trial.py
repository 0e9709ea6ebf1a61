"""Quick fits on a coarse grid, which guide the automatic choices and the standard errors."""

from dataclasses import replace

import numpy as np

from .._runtime import collect_warnings
from .._stats import location_scale, quantile
from ..data import Data
from ._chain import Fitted, Settings, run
from ._curves import lattice

_STEPS_PER_BANDWIDTH = 4


def spread(data: Data) -> float:
    """Give the index's range or, if less, that of a uniform law with the same middle 90%."""
    low, high = quantile(data.u, [0.05, 0.95], data.weights)
    span = float(data.u[-1] - data.u[0])
    return min(span, float(high - low) / 0.9) or span


def first_bandwidth(data: Data, settings: Settings) -> float:
    """Give a bandwidth narrow enough for most curves: the paper's for its Example 1, rescaled."""
    return 0.128 * spread(data) * (len(data.y) / 200) ** -0.2 / settings.kernel._radii[0]


def coarse(data: Data, settings: Settings, bandwidth: float | None) -> Settings:
    """Give settings for a fit on a coarse grid, without penalties or constraints."""
    if settings.loss._is_built_in:
        settings = replace(settings, solver="auto", solver_options=None)
    if bandwidth is not None:
        radius = min(bandwidth * settings.kernel._radii[0], spread(data))
        settings = replace(settings, grid=lattice(data, radius / _STEPS_PER_BANDWIDTH))
    plain = dict.fromkeys(["penalty", "curve_penalty", "beta_constraints", "curve_constraints"])
    return replace(settings, bandwidth=bandwidth, refit="profile", **plain)  # type: ignore[arg-type]


def trial_fit(data: Data, settings: Settings) -> Fitted:
    """Fit on a coarse grid, at the settings' bandwidth if that is a number."""
    bandwidth = settings.bandwidth if data.has_index else None
    if isinstance(bandwidth, str):
        bandwidth = first_bandwidth(data, settings)
    with collect_warnings():
        return run(data, coarse(data, settings, bandwidth))


def residual_scale(fitted: Fitted) -> float:
    """Give a robust, positive scale of a fit's residuals."""
    scale = location_scale(fitted.residuals, fitted.data.weights)[1]
    return float(np.maximum(scale, 1e-8 * fitted.data._units[1][-1]))
