"""The asymptotic variance of a composite quantile fit, and the level weights that minimise it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ..support._stats import Array


def level_covariance(taus: ArrayLike) -> Array:
    """Give the matrix ``T`` with entries ``min(τ, τ') − τ τ'``."""
    levels = np.asarray(taus, dtype=float)
    return np.minimum.outer(levels, levels) - np.outer(levels, levels)


@dataclass(frozen=True)
class Factors:
    """What stands in place of the error variance.

    With ``ψ_k`` the derivative of level ``k``'s loss, the coefficients respond to
    ``e2 = Σ ψ_k / Σ E ψ'_k``, and the mean of the intercepts to ``e1 = mean(ψ_k / E ψ'_k)``.
    """

    r1: float  # the variance of e1
    r2: float  # the variance of e2
    r12: float  # their covariance

    def times(self, ratio: float) -> "Factors":
        """Give the factors of errors whose variance is ``ratio`` times as large."""
        return Factors(self.r1 * ratio, self.r2 * ratio, self.r12 * ratio)


def score_factors(covariance: Array, slopes: Array, level_weights: Array) -> Factors:
    """Give the factors of scores with this covariance and these mean slopes, before weighting."""
    first = 1 / (len(slopes) * slopes)
    second = level_weights / (level_weights @ slopes)
    return Factors(
        r1=float(first @ covariance @ first),
        r2=float(second @ covariance @ second),
        r12=float(first @ covariance @ second),
    )


def variance_factors(taus: ArrayLike, level_weights: ArrayLike, density: Array) -> Factors:
    """Give ``R1 = (1/f)'T(1/f) / q²`` and ``R2 = w'Tw / (w'f)²``; both are 0 for infinite ``f``."""
    if np.isinf(density).any():
        return Factors(0.0, 0.0, 0.0)
    return score_factors(level_covariance(taus), density, np.asarray(level_weights, dtype=float))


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
