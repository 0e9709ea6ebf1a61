"""The asymptotic efficiency of composite quantile regression, relative to least squares."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..atoms.losses import CompositeQuantile
from ..support._types import ErrorLaw
from ._laws import read_errors, read_loss
from ._variance import best_weights, variance_factors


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
