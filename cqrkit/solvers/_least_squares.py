"""Least squares from cross-products: many small fits at once, and the weighted lasso."""

import numpy as np
from numba import uint64
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from .._stats import Array
from ._compiled import compiled


@compiled
def regress(grams: Array, floors: Array, projection: Array, aliased: Array) -> None:
    """Solve a stack of cross-product matrices in place, by Gauss-Jordan elimination.

    The first column is the constant and the last the response, whose coefficients end up in
    ``gram[:-1, -1]``. On the way, ``projection[:, j]`` gets the coefficients of the ``j``-th of
    the last few regressors on the ones before them all. A column is aliased, and gets the
    coefficient 0, if the earlier ones leave less of it unexplained than its floor times the
    total weight.
    """
    size, first = grams.shape[1], projection.shape[2]
    for index in range(len(grams)):
        gram, total = grams[index], grams[index, 0, 0]
        for k in range(size - 1):
            gram[size - 1, k] = max(floors[index, k] * total, 1e-12 * gram[k, k])
        for k in range(size - 1):
            if k == first:
                for j in range(projection.shape[1]):
                    for i in range(first):
                        projection[index, j, i] = gram[i, first + j]
            aliased[index, k] = gram[k, k] <= gram[size - 1, k]
            scale = 0.0 if aliased[index, k] else 1.0 / gram[k, k]
            for j in range(uint64(k + 1), uint64(size)):
                gram[k, j] *= scale
            for i in range(size - 1):
                factor = gram[i, k] if i != k else 0.0
                for j in range(uint64(k + 1), uint64(size)):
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
