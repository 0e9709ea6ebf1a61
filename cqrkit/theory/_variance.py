"""The asymptotic variance of a composite quantile fit, and the level weights that minimise it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ..support._stats import Array


def level_covariance(taus: ArrayLike) -> Array:
    """Give the matrix ``T`` with entries ``min(τ, τ') − τ τ'``."""
    levels = np.asarray(taus, dtype=float)
    return np.minimum.outer(levels, levels) - np.outer(levels, levels)


def variance_factors(
    taus: ArrayLike, level_weights: ArrayLike, density: Array
) -> tuple[float, float]:
    """Give ``R1 = (1/f)'T(1/f) / q²`` and ``R2 = w'Tw / (w'f)²``; both are 0 for infinite ``f``."""
    covariance = level_covariance(taus)
    weights = np.asarray(level_weights, dtype=float)
    used = weights > 0
    sparsity = 1 / density
    r1 = sparsity @ covariance @ sparsity / len(density) ** 2
    r2 = weights @ covariance @ weights / (weights[used] @ density[used]) ** 2
    return float(r1), float(r2)


def best_weights(taus: ArrayLike, density: Array, ridge: float = 0.0) -> Array:
    """Minimise ``w'Tw − 2 w'f + ridge q |w − 1|²`` over ``w ≥ 0``, and scale to mean 1.

    Without the ridge this also minimises ``R2``. The density is first scaled so that, of all
    equal weights, ``w = 1`` is best; the ridge then changes the shape of ``w`` and not its size.
    """
    covariance = level_covariance(taus)
    q = len(covariance)
    target = density / density.sum() * covariance.sum() + ridge * q
    root = cholesky(covariance + ridge * q * np.eye(q))
    weights, _ = nnls(root, solve_triangular(root, target, trans="T"), maxiter=30 * q)
    return weights / weights.mean()
