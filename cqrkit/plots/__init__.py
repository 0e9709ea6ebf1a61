"""Plots that take and return matplotlib axes.

Each takes ``ax``: the axes to draw on, or None for a new figure. A plot with several panels takes
and returns an array of axes. No line is told from another by colour alone, and matplotlib's global
settings are left as they are.
"""

from ._benchmarks import convergence, performance_profile, solver_times
from ._comparisons import efficiency, solvers
from ._curves import curves
from ._levels import levels
from ._overview import overview
from ._quantiles import calibration, fan
from ._residuals import residuals
from ._teaching import penalties, window
from ._tuning import bandwidth, path

__all__ = [
    "bandwidth",
    "calibration",
    "convergence",
    "curves",
    "efficiency",
    "fan",
    "levels",
    "overview",
    "path",
    "penalties",
    "performance_profile",
    "residuals",
    "solver_times",
    "solvers",
    "window",
]
