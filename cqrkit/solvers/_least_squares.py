"""Least squares from cross-products: many small fits at once, and the weighted lasso."""

import time
from functools import cached_property

import numpy as np
from numba import uint64
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from ..problems._regression import Family, Regression
from ..support._stats import Array
from ._compiled import compiled
from ._solver import Solver


class LeastSquaresSolver(Solver):
    """Squared error with an L1 term, from the normal equations."""

    name = "direct"
    _last: Array | None = None

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return problem.loss.is_squared_error and cls.is_plain(problem)

    @cached_property
    def _moments(self) -> tuple[Array, Array, float]:
        """The cross-products, and the mean response. With intercepts the columns are centred."""
        problem = self.first
        weighted = problem.design.T * problem.weights
        response = problem.response[:, 0]
        mean = float(np.average(response, weights=problem.weights))
        return weighted @ problem.design, weighted @ response, mean

    def solve(self, problem: Regression) -> Array:
        started = time.perf_counter()
        gram, moment, mean = self._moments
        l1 = np.zeros(len(gram)) if problem.l1 is None else problem.l1
        guess = np.ones(len(gram)) if self._last is None else self._last
        self._last = weighted_lasso(gram, moment, l1, guess)
        self.stats.add({self.name}, time.perf_counter() - started, None)
        return np.concatenate([np.full(problem.n_intercepts, mean), self._last])

    def sweep(self, family: Family, members: Array) -> Array:
        self.stats.add({self.name}, 0.0, None)
        return family.least_squares[members]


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
        gram = grams[index]
        total = grams[index, 0, 0]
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


def weighted_lasso(gram: Array, moment: Array, l1: Array, guess: Array) -> Array:
    """Minimise ``b'Gb / 2 − b'm + Σ l1_j |b_j|`` exactly; NaN if that fails.

    The signs of the answer fix it. If those of ``guess`` fail the optimality conditions, they are
    found from the dual, which is least squares with bounds. An infinite weight forces a zero.
    """
    allowed = np.isfinite(l1)
    bounded = allowed & (l1 > 0)
    signs = np.sign(np.nan_to_num(guess))
    try:
        out = _with_signs(gram, moment, l1, signs * bounded)
        if np.isnan(out).any() and bounded.any():
            root = cholesky(gram[np.ix_(allowed, allowed)])
            inverse = solve_triangular(root, np.eye(len(root)), trans="T")
            matrix = inverse[:, bounded[allowed]]
            bounds = (-l1[bounded], l1[bounded])
            dual = lsq_linear(
                matrix, inverse @ moment[allowed], bounds, "bvls", 1e-14, max_iter=2000
            )
            signs[bounded] = dual.active_mask
            out = _with_signs(gram, moment, l1, signs * bounded)
    except np.linalg.LinAlgError:
        return np.full(len(l1), np.nan)
    return out


def _with_signs(gram: Array, moment: Array, l1: Array, signs: Array) -> Array:
    """Solve with the penalised coefficients' signs given; NaN unless the result is optimal."""
    out = np.zeros(len(l1))
    free = (l1 == 0) | (signs != 0)
    if free.any():
        root = np.linalg.cholesky(gram[free][:, free])
        out[free] = cho_solve(
            (root, True), moment[free] - signs[free] * l1[free], check_finite=False
        )
    slack = 1e-9 * np.abs(moment).max(initial=0)
    optimal = (np.abs(moment - gram @ out) <= l1 + slack).all() and (out * signs >= 0).all()
    return out if optimal else out + np.nan
