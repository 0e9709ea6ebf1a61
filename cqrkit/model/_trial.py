"""Quick fits on a coarse grid, which guide the automatic choices and the standard errors."""

from dataclasses import replace

import numpy as np

from ..data import Data
from ..support._runtime import collect_warnings
from ..support._stats import Array
from ._chain import Fitted, Settings, run

_STEPS_PER_BANDWIDTH = 4


def first_bandwidth(data: Data, settings: Settings) -> float:
    """Give a bandwidth narrow enough for most curves: the paper's for its Example 1, rescaled."""
    return 0.128 * data._spread * (len(data.y) / 200) ** -0.2 / settings.kernel._radii[0]


def coarse(data: Data, settings: Settings, bandwidth: float | None) -> Settings:
    """Give settings for a fit on a coarse grid, without penalties or constraints."""
    if settings.loss._is_built_in:
        settings = replace(settings, solver="auto", solver_options=None)
    settings = replace(settings, penalty=None, curve_penalty=None, refit="profile")
    settings = replace(settings, beta_constraints=None, curve_constraints=None, bandwidth=bandwidth)
    if bandwidth is None:
        return settings
    return replace(settings, grid=settings.points(data, _STEPS_PER_BANDWIDTH))


def trial_fit(data: Data, settings: Settings) -> Fitted:
    """Fit on a coarse grid, at the settings' bandwidth if that is a number."""
    bandwidth = settings.bandwidth if data.has_index else None
    if isinstance(bandwidth, str):
        bandwidth = first_bandwidth(data, settings)
    with collect_warnings():
        return run(data, coarse(data, settings, bandwidth))


def held_out_levels(rest: Data, trial: Settings, trained: Data, held: Array) -> Array:
    """Fit the curves to some rows, and give each level's fit at the rows held out."""
    inside = np.clip(rest.u[held], trained.u[0], trained.u[-1])
    return trial.solve_local(trained)._levels(inside, rest.x[held])
