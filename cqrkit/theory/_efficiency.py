"""The asymptotic efficiency of composite quantile regression, and its best level weights."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..atoms.losses import CompositeQuantile
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..errors import DataError, ParameterError
from ..support._arguments import MAX_LEVELS, invalid_distribution, vector, whole_number
from ..support._stats import Array
from ..support._types import ErrorLaw
from ._density import density_at_quantiles, effective_size
from ._variance import best_weights, variance_factors

_MIN_RESIDUALS = 10


def read_loss(loss: Any) -> CompositeQuantile:
    """Give a quantile loss, from one or from its number of levels."""
    if isinstance(loss, Integral):
        return CompositeQuantile(whole_number("loss", loss, 1, MAX_LEVELS))
    if not isinstance(loss, CompositeQuantile):
        shown = repr(loss) if np.isscalar(loss) else f"a {type(loss).__name__}"
        raise ParameterError(
            f"loss is {shown}, which has no quantile levels; pass a whole number of levels, "
            "CompositeQuantile(...) or Quantile(...)."
        )
    if isinstance(loss, SmoothedQuantile):
        raise ParameterError(
            f"loss is {loss!r}, and the formula holds for check losses only; pass "
            "CompositeQuantile(...) with the same levels."
        )
    return loss


def read_errors(errors: Any, taus: Array) -> tuple[Array, float]:
    """Give ``f(F⁻¹(τ))`` and the variance, of a distribution or of a sample."""
    if hasattr(errors, "pdf") or hasattr(errors, "pmf"):
        return _read_distribution(errors, taus)
    residuals = _read_sample(errors)
    density = density_at_quantiles(residuals, taus, np.ones(len(residuals)))
    return density, float(residuals.var(ddof=1))


def _read_sample(errors: Any) -> Array:
    residuals = vector(errors)
    if np.isscalar(errors) or errors is None or not len(residuals):
        raise DataError(
            "errors is neither a distribution nor a 1-D sample of numbers; "
            "pass, say, scipy.stats.t(3) or a vector of residuals."
        )
    if bad := np.count_nonzero(~np.isfinite(residuals)):
        raise DataError(f"errors has {bad} missing or infinite values; drop them.")
    if len(residuals) < _MIN_RESIDUALS:
        raise DataError(
            f"errors has {len(residuals)} residuals, too few to estimate a density; "
            f"pass at least {_MIN_RESIDUALS}, or a SciPy distribution."
        )
    if residuals.min() == residuals.max():
        raise DataError("errors is constant, so it has no density; pass residuals that vary.")
    return residuals


def _read_distribution(law: Any, taus: Array) -> tuple[Array, float]:
    """Read either of SciPy's interfaces: ``ppf`` and ``var``, or ``icdf`` and ``variance``."""
    if not hasattr(law, "pdf"):
        raise ParameterError("errors is discrete, so it has no density; pass a continuous law.")
    try:
        with np.errstate(all="ignore"):
            classic = hasattr(law, "ppf")
            quantiles = law.ppf(taus) if classic else law.icdf(taus)
            density = np.asarray(law.pdf(quantiles), dtype=float)
            variance = np.asarray(law.var() if classic else law.variance(), dtype=float)
    except (AttributeError, TypeError, ValueError) as error:
        raise invalid_distribution() from error
    if variance.ndim or density.shape != taus.shape or not np.isfinite(quantiles).all():
        raise invalid_distribution()
    if (bad := ~((density > 0) & np.isfinite(density))).any():
        raise ParameterError(
            f"errors has density {density[bad][0]:g} at its {taus[bad][0]:g} quantile; pass a "
            "continuous law with a finite, positive density at every level."
        )
    # SciPy reports NaN for a variance that does not exist, such as the Cauchy's.
    return density, np.inf if np.isnan(variance) else float(variance)


# The asymptotic efficiency of composite quantile regression, relative to least squares.


@dataclass(frozen=True)
class Efficiency:
    """The variance factors of a quantile loss under one error law.

    Each factor stands where least squares has the error variance. An efficiency above 1 favours
    the quantile loss, and none depends on the errors' units. If the variance is infinite, so are
    the efficiencies, and the bandwidth ratio is 0.

    Attributes
    ----------
    r1 : float
        ``R1 = (1/f)'T(1/f) / q²``, the factor of the baseline, the plain mean of the intercepts.
    r2 : float
        ``R2 = w'Tw / (w'f)²``, the factor of the linear and the varying coefficients.
    variance : float
        The error variance ``σ²``, which may be infinite.
    """

    r1: float
    r2: float
    variance: float

    def __repr__(self) -> str:
        names = "beta", "curves", "baseline", "bandwidth_ratio", "r1", "r2", "variance"
        return f"Efficiency({', '.join(f'{name}={getattr(self, name):.4g}' for name in names)})"

    @property
    def beta(self) -> float:
        """The efficiency for the linear coefficients, ``σ² / R2``."""
        return self.variance / self.r2

    @property
    def curves(self) -> float:
        """The efficiency for the varying coefficients at the best bandwidths, ``(σ²/R2)^(4/5)``."""
        return self.beta ** (4 / 5)

    @property
    def baseline(self) -> float:
        """The efficiency for the baseline at the best bandwidths, ``(σ²/R1)^(4/5)``."""
        return (self.variance / self.r1) ** (4 / 5)

    @property
    def bandwidth_ratio(self) -> float:
        """The best bandwidth over that of least squares, ``(R2/σ²)^(1/5)``."""
        return (self.r2 / self.variance) ** (1 / 5)


def efficiency(errors: ErrorLaw | ArrayLike, loss: int | CompositeQuantile = 9) -> Efficiency:
    """Compare a quantile loss with least squares, for a known error law or a sample.

    With levels ``τ_k``, level weights ``w``, ``f_k = f(F⁻¹(τ_k))`` and
    ``T_kl = min(τ_k, τ_l) − τ_k τ_l``, the variance factors are ``R1 = (1/f)'T(1/f) / q²`` and
    ``R2 = w'Tw / (w'f)²`` (Kai, Li and Zou 2011, Section 3).

    Parameters
    ----------
    errors : distribution or array_like of shape (n,)
        A continuous SciPy distribution, such as ``scipy.stats.t(3)`` or ``scipy.stats.Normal()``,
        or at least 10 residuals, from which the density and the variance are estimated.
    loss : int, CompositeQuantile or Quantile, default 9
        A number ``q`` means the levels ``k / (q + 1)`` with equal weights. Weights of
        ``"adaptive"`` mean the optimal ones; a small sample overstates what they gain.

    Returns
    -------
    Efficiency
        ``r1``, ``r2`` and the error ``variance`` ``σ²``, which may be infinite. From them follow
        ``beta``, the efficiency ``σ² / R2`` for the linear coefficients; ``curves`` and
        ``baseline``, the efficiencies ``(σ² / R2)^(4/5)`` and ``(σ² / R1)^(4/5)`` at the best
        bandwidths; and ``bandwidth_ratio``, the best bandwidth over that of least squares,
        ``(R2 / σ²)^(1/5)``.

    Examples
    --------
    >>> import cqrkit as ck
    >>> from scipy import stats
    >>> result = ck.efficiency(stats.t(3))
    >>> round(result.r2, 4), round(result.beta, 2)
    (1.5781, 1.9)
    """
    loss = read_loss(loss)
    density, variance = read_errors(errors, loss.taus)
    weights = best_weights(loss.taus, density) if loss.chooses_weights else loss.weights
    factors = variance_factors(loss.taus, weights, density)
    return Efficiency(factors.r1, factors.r2, variance)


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
