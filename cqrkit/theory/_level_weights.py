"""Weights for the levels of a composite quantile loss."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..atoms.losses import CompositeQuantile
from ..support._stats import Array
from ..support._types import ErrorLaw
from ._density import density_at_quantiles, effective_size
from ._laws import read_errors, read_loss
from ._variance import best_weights

_RIDGE = 0.25
"""Holds the loss to about 2% for errors, such as the logistic, that equal weights suit best."""


def optimal_weights(errors: ErrorLaw | ArrayLike, loss: int | CompositeQuantile = 9) -> Array:
    """Give the level weights that minimise the asymptotic variance of the coefficients.

    They minimise ``R2 = w'Tw / (w'f)²`` over ``w ≥ 0``, where ``f_k = f(F⁻¹(τ_k))`` and
    ``T_kl = min(τ_k, τ_l) − τ_k τ_l``. Negative weights would make the loss nonconvex.

    Parameters
    ----------
    errors : distribution or array_like of shape (n,)
        A continuous SciPy distribution, or at least 10 residuals. A sample's estimated density is
        taken at face value, so its weights are noisy; ``CompositeQuantile(weights="adaptive")``
        allows for that.
    loss : int, CompositeQuantile or Quantile, default 9
        Gives the levels. A number ``q`` means ``k / (q + 1)``.

    Returns
    -------
    ndarray of shape (q,)
        Nonnegative weights with mean 1.

    Examples
    --------
    >>> import cqrkit as ck
    >>> from scipy import stats
    >>> ck.optimal_weights(stats.laplace(), 3).round(6)
    array([0., 3., 0.])
    """
    taus = read_loss(loss).taus
    density, _ = read_errors(errors, taus)
    return best_weights(taus, density)


def adaptive_weights(residuals: Array, taus: ArrayLike, weights: Array) -> Array:
    """Estimate the optimal level weights from residuals, shrunk toward equal weights.

    As in Bradic, Fan and Wang (2011), the weights minimise an estimate of the variance. A ridge
    is added: with ``n`` the effective sample size, the problem is

    ``minimise w'Tw − 2 w'f + 0.25 q |w − 1|² / sqrt(n)  over  w ≥ 0``.

    ``T`` is large along smooth patterns of weights and small along jagged ones. So the ridge keeps
    most of a tilt toward one side or toward the middle, and removes the jagged part, which is
    mostly noise in ``f``.

    Parameters
    ----------
    residuals : ndarray of shape (n,)
        Finite residuals of a first fit.
    taus : array_like of shape (q,)
        Distinct levels in (0, 1).
    weights : ndarray of shape (n,)
        Positive row weights.

    Returns
    -------
    ndarray of shape (q,)
        Nonnegative weights with mean 1; all 1 if the residuals are all equal.
    """
    density = density_at_quantiles(residuals, taus, weights)
    if np.isinf(density).any():
        return np.ones(len(density))
    return best_weights(taus, density, _RIDGE / np.sqrt(effective_size(residuals, weights)))
