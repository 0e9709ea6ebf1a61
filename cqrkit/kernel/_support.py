"""What to do where a window's rows do not determine every curve.

A slope that the rows would have to extrapolate is left out of that window. So is a varying column
that does not vary there: its curve is carried over from the windows in which it does.
"""

import numpy as np

from ..solvers._inflation import slope_inflation
from ..support._algebra import pseudo_inverse
from ..support._stats import Array
from ._windows import Windows

_MOST_INFLATION = {1: 30.0, 2: 80.0}
"""By degree: how many times the slopes may multiply a curve's variance at the window's centre.

At the very end of evenly spread rows they multiply it by about 3.4, or with degree 2 by 8.
"""

_RIDGE = 1e-9  # on cross-products of about unit size, so that every matrix has an inverse


def _centred(grams: Array, offsets: Array, degree: int) -> Array:
    """Rewrite a run's cross-products of ``s^k (1, x)`` in ``t = s − offset``.

    The result is per unit of weight, with a small ridge.
    """
    size = grams.shape[1] // (degree + 1)
    moved = grams / grams[:, :1, :1]
    blocks = moved.reshape(len(grams), degree + 1, size, degree + 1, size)
    for side in blocks, blocks.transpose(0, 3, 4, 1, 2):
        for lowest in range(1, degree + 1):  # Horner's scheme, for each power
            for k in range(degree, lowest - 1, -1):
                side[:, k] -= offsets[:, None, None, None] * side[:, k - 1]
    return moved + _RIDGE * np.eye(grams.shape[1])


def distances(grams: Array, offsets: Array, size: int) -> Array:
    """Give how far each window's centre lies from its rows, in their standard deviations."""
    mean = grams[:, 0, size] / grams[:, 0, 0]
    variance = grams[:, size, size] / grams[:, 0, 0] - mean**2
    return np.abs(mean - offsets) / np.sqrt(np.maximum(variance, _RIDGE))


def extrapolated(grams: Array, offsets: Array, size: int, degree: int) -> Array | None:
    """Mark the curve columns to leave out of each window, or give None if no window has any.

    ``grams`` starts with a run's cross-products of ``s^k (1, x)``, where ``(1, x)`` has ``size``
    columns. The windows' centres are at ``s = offsets``.
    """
    width = size * (degree + 1)
    inflation = np.empty(len(grams))
    slope_inflation(grams, offsets, size, _RIDGE, np.empty((width + 1, width)), inflation)
    if inflation.max() <= _MOST_INFLATION[degree]:
        return None
    doubted = inflation > _MOST_INFLATION[degree]
    left_out = np.zeros((len(grams), width), bool)
    products = _centred(grams[doubted, :width, :width], offsets[doubted], degree)
    left_out[doubted] = _columns_to_leave_out(products, degree)
    return left_out


def _columns_to_leave_out(products: Array, degree: int) -> Array:
    """Take columns out of each window, one at a time, until no variance is too inflated."""
    count, width = products.shape[:2]
    size = width // (degree + 1)
    left_out = np.zeros((count, width), bool)
    without_slopes = _variances(products[:, :size, :size], size)
    pending = np.arange(count)
    while True:
        inflation = _variances(products, size) / without_slopes[pending]
        too_high = (inflation > _MOST_INFLATION[degree]).any(axis=1)
        if not too_high.any():
            return left_out
        pending, products = pending[too_high], products[too_high]
        culprits = _culprits(products, left_out[pending], without_slopes[pending], size)
        left_out[pending, culprits] = True
        windows = np.arange(len(pending))
        products[windows, culprits, :] = products[windows, :, culprits] = 0.0
        products[windows, culprits, culprits] = 1.0


def _variances(products: Array, size: int) -> Array:
    """Give the variance of each curve's value at the centre, up to a factor."""
    return np.linalg.inv(products).diagonal(axis1=1, axis2=2)[:, :size]


def _culprits(products: Array, left_out: Array, without_slopes: Array, size: int) -> Array:
    """Give the column whose removal takes most from the inflation of each window's curves.

    A curve's highest power goes first, and the baseline's only after the others of that power.
    """
    inverse = np.linalg.inv(products)
    removed = inverse[:, :size] ** 2 / inverse.diagonal(axis1=1, axis2=2)[:, None]
    gains = (removed / without_slopes[:, :, None]).sum(axis=1)
    gone = left_out.reshape(len(products), -1, size)
    may_go = ~gone
    may_go[:, 0] = False
    may_go[:, :-1] &= gone[:, 1:]
    may_go[:, :, 0] &= gone[:, :, 1:].all(axis=2)
    return np.where(may_go.reshape(gains.shape), gains, -1.0).argmax(axis=1)


def carry_over(
    windows: Windows, points: Array, widths: Array, absent: Array, values: Array
) -> tuple[Array, Array]:
    """Fill in the curves of the columns that windows lacked, without changing any row's fit.

    Where a column is constant, only its curve's sum with the baseline is known. So the baseline
    gives up what the curve gains, and is unsupported too unless that constant is 0.

    Parameters
    ----------
    absent : ndarray of bool, shape (G, d)
        The varying columns that each window left out.
    values : ndarray of shape (G, d)
        The curves, which are 0 there.

    Returns
    -------
    The change to the baseline and the curves as (G, 1 + d), and a mask of the unsupported ones.
    """
    unsupported = np.c_[np.zeros(len(points), bool), absent]
    places = np.flatnonzero(absent.any(axis=1))
    relations = [_relations(windows, points[g], widths[g], absent[g]) for g in places]
    sizes = np.r_[1.0, windows.data.units[1][: absent.shape[1]]]
    for g, relation in zip(places, relations, strict=True):
        shares = np.abs(relation) * sizes[:, None] / sizes[1:][absent[g]]
        unsupported[g] |= (shares > 1e-6).any(axis=1)
    targets = np.zeros(values.shape)
    for j, known in enumerate(~unsupported.T[1:]):
        if known.any():
            targets[:, j] = np.interp(points, points[known], values[known, j])
    change = np.zeros(unsupported.shape)
    for g, relation in zip(places, relations, strict=True):
        change[g] = -relation @ targets[g, absent[g]]
        change[g, 1:][absent[g]] = targets[g, absent[g]]
    return change, unsupported


def _relations(windows: Windows, point: float, width: float, absent: Array) -> Array:
    """Write each absent column as a combination of 1 and the others, as (1 + d, absent ones)."""
    data = windows.data
    rows = slice(*windows.bounds(np.array([point]), np.array([width]))[0])
    weights = data.weights[rows] * windows.kernel.weight((data.u[rows] - point) / width)
    means = weights @ data.x[rows] / weights.sum()
    centred = data.x[rows] - means
    products = (centred[:, ~absent].T * weights) @ centred
    relations = np.zeros((1 + len(absent), np.count_nonzero(absent)))
    relations[1:][~absent] = pseudo_inverse(products[:, ~absent])[0] @ products[:, absent]
    relations[0] = means[absent] - means @ relations[1:]
    return relations
