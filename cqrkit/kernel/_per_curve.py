"""Choose a bandwidth for each curve, and refit the curves in turn."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..atoms.losses import Loss, SquaredError
from ..data import Data
from ..solvers._choice import SolverChoice
from ..support._runtime import collect_warnings, parallel_map, progress, warn
from ..support._stats import Array, interpolate, location_scale, mean_sd
from ._bandwidth import Reference, Sample, fit_reference, ladder, settle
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


_RATIO = 1.2  # between neighbouring candidates


def curve_bandwidths(
    sample: Sample, kept: Array, local: LocalPolynomial, loss: Loss, n_jobs: int | None
) -> Array:
    """Give the baseline's bandwidth, then each varying column's; infinite for a dropped curve.

    Each is the one at which the kernel fit comes closest to the reference spline. The spline is a
    posterior mean, so that choice has the least expected error given the data. It is much steadier
    than a held-out score.
    """
    names = sample.data.x_names
    sample = replace(sample, data=sample.data.with_varying(kept))
    reference = fit_reference(sample, loss)
    allowed = ladder(one_curve(sample.data, 1, sample.data.y), local, _RATIO)
    places = np.flatnonzero(np.r_[True, kept])
    out = np.full(1 + len(names), np.inf)
    found = parallel_map(
        lambda j: _closest(reference, j, local, allowed),
        range(len(places)),
        n_jobs=n_jobs,
        label="choosing the curves' bandwidths",
    )
    for place, chosen in zip(places, list(found), strict=True):
        label = f"For {repr(names[place - 1]) if place else 'the baseline'}, the search chose"
        flat = place == 0 and chosen == allowed[-1]  # a flat baseline needs no warning
        out[place] = (
            chosen if flat else settle(chosen, allowed, sample, local, f"{label} the bandwidth")
        )
    return out


def _closest(reference: Reference, j: int, local: LocalPolynomial, allowed: Array) -> float:
    """Narrow the window until the fit, well inside the common bandwidth, only gets worse."""
    data, columns = reference.data, reference.columns
    target = reference.curves(data.u)
    others = np.einsum("ij,ij->i", target, columns) - target[:, j] * columns[:, j]
    alone = one_curve(data, j, data.y - others)
    best = allowed[-1]
    least = np.inf
    for h in allowed[::-1]:
        points, values, _ = smooth(
            alone, replace(local, bandwidth=float(h)), SquaredError(), SolverChoice()
        )
        gap = np.interp(data.u, points, values) - target[:, j]
        distance = np.average(gap**2, weights=data.weights)
        if distance < least - 1e-3 * reference.variance / data.n:
            best, least = h, distance
        elif h < local.bandwidth and distance > 1.5 * least:
            break
    return float(best)
