"""Weighted summaries. A weight of 2 always acts as the same row given twice."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

MOST_LEVERAGE = 0.9  # a row that is fitted exactly would otherwise be divided by 0

# A loss's curvature is measured over a step, which is doubled while the loss is straight within it.
CURVATURE_STEP = 3.0  # times the errors' scale and n^(−1/3)
MOST_WIDENINGS = 30  # such doublings

_MAD_TO_SD = 1.482602218505602
_ROWS_TO_A_GROUP = 40  # at least, for its scale to be known to a fifth
_MOST_GROUPS = 10


def quantile(values: Array, levels: ArrayLike, weights: Array) -> Array:
    """Minimise the weighted check loss at each level; where a range does, give its middle."""
    order = values.argsort()
    mass = weights[order].cumsum()
    wanted = np.asarray(levels) * mass[-1]
    slack = 1e-12 * mass[-1]
    low = mass.searchsorted(wanted - slack)
    high = np.minimum(mass.searchsorted(wanted + slack), len(mass) - 1)
    return (values[order[low]] + values[order[high]]) / 2


def location_scale(values: Array, weights: Array, rounding: float = 0.0) -> tuple[float, float]:
    """Give the median and a robust scale, which is 0 only for constant values.

    The scale is the median absolute deviation, in units of the normal standard deviation. When
    over half the values are equal, it is taken over the others. Values that differ by no more than
    ``rounding`` count as equal, as the residuals of tied rows should.
    """
    centre = float(quantile(values, 0.5, weights))
    distance = np.abs(values - centre)
    scale = float(quantile(distance, 0.5, weights))
    if scale <= rounding and (apart := distance > rounding).any():
        scale = float(quantile(distance[apart], 0.5, weights[apart]))
    return centre, _MAD_TO_SD * scale


def group_scales(residuals: Array, fit: Array, weights: Array) -> Array:
    """Give each row the robust scale of its group. The groups lie between quantiles of the fit."""
    count = int(np.clip(len(fit) // _ROWS_TO_A_GROUP, 1, _MOST_GROUPS))
    edges = quantile(fit, np.arange(1, count) / count, weights)
    # Rows with the same fit, such as those of a factor's level, must not be parted by rounding.
    rounding = 1e-12 * (np.abs(edges) + np.abs(residuals).mean())
    groups = (edges + rounding).searchsorted(fit)
    scales = np.empty(len(fit))
    for group in np.unique(groups):
        rows = groups == group
        scales[rows] = location_scale(residuals[rows], weights[rows])[1]
    return scales


def mean_sd(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Give the weighted mean and standard deviation of each column."""
    share = weights / weights.sum()
    mean = share @ columns
    return mean, np.sqrt(share @ (columns - mean) ** 2)


def rough_location_scale(columns: list[Array]) -> tuple[Array, Array]:
    """Give a robust centre and a positive scale for each column, quickly, to use as units."""
    step = 1 + len(columns[0]) // 2000
    sample = np.sort([column[::step] for column in columns], axis=1)
    middle = sample.shape[1] // 2
    centre = sample[:, middle]
    scale = _MAD_TO_SD * np.sort(np.abs(sample - centre[:, None]), axis=1)[:, middle]
    for j in np.flatnonzero(scale <= 1e-14 * np.abs(sample[:, [0, -1]]).max(axis=1)):
        distance = np.abs(columns[j] - centre[j])
        apart = np.sort(distance[distance > 1e-15 * abs(centre[j])])
        scale[j] = apart[(len(apart) - 1) * 9 // 10] if len(apart) else abs(centre[j]) or 1.0
    return centre, scale


def thin(values: Array, most: int) -> Array:
    """Give at most this many values, evenly spread from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).round().astype(int)]


def neighbours_agree(column: Array, scores: Array, standard_errors: float) -> bool:
    """Whether neighbouring values of a column have clearly alike scores, in any of (n, k).

    That is the mark of a wiggle too fine for the splines that left these scores.
    """
    order = np.argsort(column, kind="stable")
    sums = np.add.reduceat(scores[order], np.flatnonzero(np.diff(column[order], prepend=-np.inf)))
    products = sums[1:] * sums[:-1]
    return bool((products.sum(axis=0) > standard_errors * np.linalg.norm(products, axis=0)).any())


def interpolate(points: Array, values: Array, u: Array) -> Array:
    """Join the rows of ``values`` by straight lines, and hold them level past the ends."""
    if len(points) == len(u) and np.array_equal(points, u):
        return values
    flat = values.reshape(len(points), -1)
    out = np.empty((flat.shape[1], len(u)))
    for row, column in zip(out, flat.T, strict=True):
        row[:] = np.interp(u, points, column)
    return out.T.reshape(len(u), *values.shape[1:])
