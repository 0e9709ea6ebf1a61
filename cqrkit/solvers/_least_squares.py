"""Least squares from cross-products: many small fits at once, and the weighted lasso."""

import numpy as np
from numba import uint64
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from .._stats import Array
from ._compiled import compiled


@compiled
def eliminate(grams: Array, start: int, stop: int, floors: Array, pivots: Array) -> None:
    """Eliminate columns ``start:stop`` from a stack of cross-product matrices, in place.

    Afterwards ``gram[:stop, j]`` holds the coefficients of each later column ``j`` on the first
    ``stop``. A column's pivot is the sum of squares that the earlier ones leave unexplained. If
    that is below its floor, the column is aliased and gets the coefficient 0.
    """
    size = uint64(grams.shape[1])
    for index in range(uint64(len(grams))):
        gram = grams[index]
        for k in range(uint64(start), uint64(stop)):
            pivots[index, k] = gram[k, k]
            scale = 1.0 / gram[k, k] if gram[k, k] > floors[index, k] else 0.0
            for j in range(k + uint64(1), size):
                gram[k, j] *= scale
            for i in range(uint64(stop) if stop + 1 == size else size):
                factor = gram[i, k] if i != k else 0.0
                for j in range(k + uint64(1), size):
                    gram[i, j] -= factor * gram[k, j]


def weighted_lasso(gram: Array, moment: Array, l1: Array) -> Array:
    """Minimise ``b'Gb / 2 − b'm + Σ l1_j |b_j|`` exactly; NaN if that fails.

    The dual is least squares with bounds, and tells which coefficients are zero and the others'
    signs. An infinite weight forces a zero.
    """
    out, free = np.zeros(len(l1)), np.isfinite(l1)
    try:
        pull, bounded = np.zeros(len(l1)), free & (l1 > 0)
        if bounded.any():
            root = cholesky(gram[np.ix_(free, free)])
            inverse = solve_triangular(root, np.eye(len(root)), trans="T")
            matrix, bounds = inverse[:, bounded[free]], (-l1[bounded], l1[bounded])
            dual = lsq_linear(matrix, inverse @ moment[free], bounds, "bvls", 1e-14, max_iter=2000)
            pull[bounded] = dual.active_mask * l1[bounded]
            free &= ~bounded | (pull != 0)
        if free.any():
            root = cholesky(gram[np.ix_(free, free)])
            out[free] = cho_solve((root, False), (moment - pull)[free])
    except np.linalg.LinAlgError:
        return out + np.nan
    slack = 1e-9 * np.abs(moment).max(initial=0)
    optimal = (np.abs(moment - gram @ out) <= l1 + slack).all() and (out * pull >= 0).all()
    return out if optimal else out + np.nan
