"""Put a problem in working units, where one set of tolerances suits all data."""

from dataclasses import replace

import numpy as np

from ..support._stats import mean_sd, rough_location_scale
from ._regression import Regression
from ._units import ColumnUnits


def in_working_units(problem: Regression, least_scale: float) -> tuple[Regression, ColumnUnits]:
    """Scale the response and a dense design, and centre them if there are intercepts.

    Levels of weight 0 are left out. ``least_scale`` is the size of a rounding error in the
    response, below which its scale is not taken.
    """
    has_intercepts = problem.n_intercepts > 0
    means, deviations = mean_sd(problem.design, problem.weights)
    centres = means if has_intercepts else np.zeros(len(means))
    sizes = np.hypot(deviations, means - centres)
    scales = np.where(sizes > 0, sizes, 1.0)
    # Solvers read a column, or a level, at a time. So these are built transposed.
    design = (problem.design.T - centres[:, None]) / scales[:, None]

    middle_level = problem.response[:, problem.response.shape[1] // 2]
    (median,), (spread,) = rough_location_scale([middle_level])
    centre = median if has_intercepts else 0.0
    scale = max(spread, abs(median - centre), least_scale)
    used = problem.loss.used_levels
    levels = problem.response.T
    if len(levels) > 1 and not used.all():
        levels = levels[used]
    response = np.subtract(levels, centre, order="C")
    response /= scale

    loss, loss_factor = problem.loss.in_units(scale)
    mean_weight = problem.weights.mean()
    n_intercepts = loss.q if has_intercepts else 0
    units = ColumnUnits(loss_factor * mean_weight, n_intercepts, centre, scale, centres, scales)
    layout = problem.layout
    if n_intercepts != problem.n_intercepts:
        layout = replace(layout, all_shapes={**layout.all_shapes, "intercepts": (n_intercepts,)})
    working = replace(
        problem,
        response=response.T,
        design=design.T,
        weights=problem.weights / mean_weight,
        loss=loss,
        layout=layout,
        l1=None if problem.l1 is None else units.l1_to_working(problem.l1),
        units=units,
    )
    return working, units
