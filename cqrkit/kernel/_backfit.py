"""Refit the curves in turn, each at its own bandwidth."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..atoms.losses import Loss
from ..data import Data
from ..solvers._choice import SolverChoice
from ..support._runtime import collect_warnings, progress, warn
from ..support._stats import Array, interpolate, location_scale, mean_sd
from ._local import LocalPolynomial
from ._window_curves import Grid

_STEPS_PER_BANDWIDTH = 8
_MOST_SWEEPS = 8
_INSET = 1 / 3  # the share of a window that a straight end covers
_INSET_ROWS = 25  # the most rows that it covers


def backfit(
    start: Grid,
    data: Data,
    local: LocalPolynomial,
    loss: Loss,
    choice: SolverChoice,
    bandwidths: Array,
) -> Grid:
    """Fit each curve to the response less the others, until they settle.

    The varying columns are centred, so the first bandwidth is that of ``α0(u) + mean(x)'α(u)``
    and no result depends on where a column has its zero. The gaps between the levels' intercepts
    stay those of the start: a flat baseline does not mean an even spread.

    Parameters
    ----------
    start : Grid
        The curves at the common bandwidth.
    data : Data
        Without linear columns.
    local : LocalPolynomial
        Gives the kernel and the degree.
    loss : Loss
    choice : SolverChoice
    bandwidths : ndarray of shape (1 + d,)
        The baseline's, then each varying column's. An infinite one keeps its curve at 0.
    """
    q, known = loss.q, start.coef
    mean = mean_sd(data.x, data.weights)[0]
    data = data.changed(x=data.x - mean)
    baseline = known[:, :q].mean(axis=1)
    curves = [(start.points, each) for each in (baseline + known[:, q:] @ mean, *known[:, q:].T)]
    columns = [1.0, *data.x.T]
    parts = [np.interp(data.u, *curve) * x for curve, x in zip(curves, columns, strict=True)]
    residuals = data.y - sum(parts)
    small = (location_scale(residuals, data.weights)[1] / 2) ** 2 / len(residuals)
    order = [j for j in np.argsort(-bandwidths, kind="stable") if j and bandwidths[j] < np.inf]
    solvers = {start.solver}
    with progress(_MOST_SWEEPS, "backfitting") as advance:
        for _ in range(_MOST_SWEEPS):
            moved = 0.0
            with collect_warnings() as widened:
                for j in [*order, 0]:
                    own = replace(local, bandwidth=float(bandwidths[j]))
                    points, values, solver = smooth(
                        one_curve(data, j, residuals + parts[j]), own, loss, choice
                    )
                    change = np.interp(data.u, points, values) * columns[j] - parts[j]
                    curves[j] = (points, values)
                    parts[j] = parts[j] + change
                    residuals = residuals - change
                    moved = max(moved, np.average(change**2, weights=data.weights))
                    solvers.add(solver)
            advance(1)
            if moved <= small or not order:
                break
    for warning in widened:
        warn(warning)
    points = reduce(np.union1d, [each for each, _ in curves], start.points)
    coef = np.column_stack([np.interp(points, *curve) for curve in curves])
    gaps = interpolate(start.points, known[:, :q] - baseline[:, None], points)
    intercepts = gaps + (coef[:, 0] - coef[:, 1:] @ mean)[:, None]
    return Grid(points, np.c_[intercepts, coef[:, 1:]], max(solvers, key=len))


def one_curve(data: Data, j: int, response: Array) -> Data:
    """Give the data for the baseline (``j = 0``) or for varying column ``j − 1`` alone."""
    return data.with_varying(np.arange(len(data.x_names)) == j - 1).changed(y=response)


def smooth(
    data: Data, local: LocalPolynomial, loss: Loss, choice: SolverChoice
) -> tuple[Array, Array, str]:
    """Give points, the one curve's values there, and the solver.

    A varying column is fitted beside a local baseline, which is then discarded. A quadratic is
    wild at the very ends of a small sample, so there the curve runs straight, as a natural spline
    does.
    """
    u, radius = data.u, local.radius
    points = local.points(data, _STEPS_PER_BANDWIDTH)
    inset = _INSET * min(radius, data.span / 2) * (local.degree == 2)
    rows = min(_INSET_ROWS, len(u) - 1)
    low = min(u[0] + inset, u[rows])
    high = max(u[-1] - inset, u[-1 - rows])
    fit = replace(local, grid=np.clip(points, low, high)).fit(data, loss, choice)
    if data.x_names:
        values, slopes = fit.alpha[:, 0], fit.slope[:, 0]
    else:
        values = fit.intercepts.mean(axis=1)
        slopes = fit.baseline_slope
    first, last = values[[0, -1]] + slopes[[0, -1]] * (u[[0, -1]] - fit.points[[0, -1]])
    points, kept = np.unique(np.r_[u[0], fit.points, u[-1]], return_index=True)
    return points, np.r_[first, values, last][kept], fit.solver
