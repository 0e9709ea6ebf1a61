"""Read the ``errors`` and ``loss`` arguments of the efficiency functions."""

from numbers import Integral
from typing import Any

import numpy as np

from .._limits import MAX_LEVELS
from .._stats import Array
from ..errors import DataError, ParameterError
from ._density import density_at_quantiles

_MIN_RESIDUALS = 10


def read_loss(loss: Any) -> tuple[Array, Array | None]:
    """Give the levels and their weights, which are None when they are to be optimised."""
    if isinstance(loss, Integral) and not isinstance(loss, bool):
        q = int(loss)
        if not 1 <= q <= MAX_LEVELS:
            raise ParameterError(f"loss={q} is out of range; use 1 to {MAX_LEVELS:,} levels.")
        return np.arange(1, q + 1) / (q + 1), np.ones(q)
    if isinstance(loss, type) or not (hasattr(loss, "taus") and hasattr(loss, "weights")):
        shown = repr(loss) if np.isscalar(loss) else f"a {type(loss).__name__}"
        raise ParameterError(
            f"loss is {shown}, which has no quantile levels; pass a whole number of levels, "
            "CompositeQuantile(...) or Quantile(...)."
        )
    taus = _read_taus(loss.taus)
    if isinstance(loss.weights, str) and loss.weights == "adaptive":
        return taus, None
    return taus, _read_level_weights(loss.weights, len(taus))


def read_errors(errors: Any, taus: Array) -> tuple[Array, float]:
    """Give ``f(F⁻¹(τ))`` and the variance, of a distribution or of a sample."""
    if hasattr(errors, "pdf") or hasattr(errors, "pmf"):
        return _read_distribution(errors, taus)
    residuals = _read_sample(errors)
    density = density_at_quantiles(residuals, taus, np.ones(len(residuals)))
    return density, float(residuals.var(ddof=1))


def _as_vector(values: Any) -> Array | None:
    """Give a 1-D array of floats, or None if the values are anything else."""
    try:
        if np.iscomplexobj(values):
            return None
        vector = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return vector if vector.ndim == 1 else None


def _read_taus(values: Any) -> Array:
    taus = _as_vector(values)
    if (
        taus is None
        or not 1 <= len(taus) <= MAX_LEVELS
        or not np.all((taus > 0) & (taus < 1))
        or len(np.unique(taus)) < len(taus)
    ):
        raise ParameterError(
            f"loss.taus is not a set of levels; use 1 to {MAX_LEVELS:,} distinct numbers in (0, 1)."
        )
    return taus


def _read_level_weights(values: Any, q: int) -> Array:
    weights = _as_vector(values)
    if weights is None or len(weights) != q or weights.min() < 0 or not 0 < weights.sum() < np.inf:
        raise ParameterError(
            f'loss.weights does not weigh the {q} levels; use "adaptive" or one nonnegative '
            "number a level, not all zero."
        )
    return weights


def _read_sample(errors: Any) -> Array:
    residuals = _as_vector(errors)
    if residuals is None:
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
        raise _invalid_distribution() from error
    if variance.ndim or density.shape != taus.shape or not np.isfinite(quantiles).all():
        raise _invalid_distribution()
    if (bad := ~((density > 0) & np.isfinite(density))).any():
        raise ParameterError(
            f"errors has density {density[bad][0]:g} at its {taus[bad][0]:g} quantile; pass a "
            "continuous law with a finite, positive density at every level."
        )
    # SciPy reports NaN for a variance that does not exist, such as the Cauchy's.
    return density, np.inf if np.isnan(variance) else float(variance)


def _invalid_distribution() -> ParameterError:
    return ParameterError(
        "errors is not one univariate distribution with valid parameters; "
        "give each parameter a single value, as in scipy.stats.t(3)."
    )
