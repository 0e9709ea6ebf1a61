"""The density of the errors at their own quantiles, estimated from residuals."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..support._stats import Array

_SPAN = 1.5
"""Sets the window's width. Wider is biased for Cauchy errors; narrower is noisier for all."""

_TIE_GAP = 1e-8
"""Residuals closer than this, relative to their spread, differ by rounding alone."""

_END_SHARE = 1 / 8
"""An extreme value with more of the weight than this is no outlier."""


def density_at_quantiles(residuals: Array, taus: ArrayLike, weights: Array) -> Array:
    """Estimate the error density at its quantiles, ``f(F⁻¹(τ))``.

    Write ``Q(z) = F⁻¹(Φ(z))`` for the quantile at the normal score ``z = Φ⁻¹(τ)``. Then
    ``f(F⁻¹(τ)) = φ(z) / Q'(z)``, and ``Q`` is a straight line for normal errors and bends slowly
    for most others. Its slope is estimated by the geometric mean of two difference quotients,

    ``Q'(z) ≈ sqrt((Q(z) − Q(z − δ)) (Q(z + δ) − Q(z))) / δ``,  ``δ = 1.5 (n φ(z))^(−1/3)``,

    which a long tail on one side biases less than it does their plain mean. The sample's ``Q``
    joins the distinct residuals by straight lines, so it rises strictly even through ties. A
    window that would leave the sample is moved inward. ``n`` is the `effective_size`.

    Parameters
    ----------
    residuals : ndarray of shape (n,)
        Finite values.
    taus : array_like of shape (q,)
        Levels in (0, 1).
    weights : ndarray of shape (n,)
        Positive row weights.

    Returns
    -------
    ndarray of shape (q,)
        Positive densities, which are infinite only if all the residuals are equal.
    """
    scores = ndtri(np.asarray(taus, dtype=float))
    values, shares = _distinct(residuals, weights)
    if len(values) == 1:
        return np.full(len(scores), np.inf)
    knots, values = _quantile_curve(values, shares)
    normal = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    span = np.minimum(_SPAN / np.cbrt(_kish_size(shares) * normal), (knots[-1] - knots[0]) / 2)
    centre = np.clip(scores, knots[0] + span, knots[-1] - span)
    low, middle, high = np.interp([centre - span, centre, centre + span], knots, values)
    return normal * span / (np.sqrt(middle - low) * np.sqrt(high - middle))


def effective_size(residuals: Array, weights: Array) -> float:
    """Give ``1 / Σ p_j²``, where ``p_j`` is the share of the weight on the j-th distinct residual.

    This is the number of rows when the weights are equal and nothing is tied. It does not change
    when the weights are rescaled, or when a row of weight 2 is written as two rows.
    """
    return _kish_size(_distinct(residuals, weights)[1])


def _kish_size(shares: Array) -> float:
    return float(1 / np.sum(shares**2))


def _distinct(residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Give the distinct residuals in order, less their median, and each one's share of weight."""
    order = np.argsort(residuals)
    values = residuals[order]
    shares = weights[order] / weights.sum()
    lower, median, upper = values[np.searchsorted(np.cumsum(shares), [0.25, 0.5, 0.75])]
    values = values - median
    apart = np.diff(values) > _TIE_GAP * np.maximum(upper - lower, np.abs(values[1:]))
    starts = np.flatnonzero(np.r_[True, apart])
    return values[starts], np.add.reduceat(shares, starts)


def _quantile_curve(values: Array, shares: Array) -> tuple[Array, Array]:
    """Pair each value with the normal score of the middle of its share.

    The smallest and the largest value are left out where they may be gross outliers.
    """
    tiny = np.finfo(float).eps
    knots = ndtri(np.clip(np.cumsum(shares) - shares / 2, tiny, 1 - tiny))
    keep = np.ones(len(values), dtype=bool)
    if len(values) >= 4:
        keep[[0, -1]] = shares[[0, -1]] > _END_SHARE
    return knots[keep], values[keep]
