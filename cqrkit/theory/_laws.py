"""Read the ``errors`` and ``loss`` arguments of the efficiency functions."""

from numbers import Integral
from typing import Any

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..errors import DataError, ParameterError
from ..support._arguments import invalid_distribution, vector, whole_number
from ..support._limits import MAX_LEVELS
from ..support._stats import Array
from ._density import density_at_quantiles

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
