"""Confidence bands, centred on a fit whose smoothing bias is small next to its noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from ..errors import ParameterError
from ..model._cache import per_fit
from ..model._fitted import Fitted
from ..smoothers._curves import Curves, interpolate
from ..support._arguments import instance, number
from ..support._limits import MAX_BAND_WINDOWS
from ..support._stats import Array
from ._chosen import dropped_curves, is_robust
from ._gaps import find_gaps, gap_allowance, warn_of_gaps
from ._iid import iid_variances
from ._results import Bands
from ._robust_bands import robust_variances

_DEFAULT_POINTS = 101


@dataclass(frozen=True)
class Centre:
    """The centre of the bands and its standard error, on a grid."""

    curves: Curves
    points: Array
    values: Array  # (G, curves kept)
    errors: Array  # (G, curves kept)
    df: Array  # (G, curves kept): for Student's t
    lengths: Array  # of the path that each curve's normalised weights trace on a sphere


def need_index(fitted: Fitted, what: str) -> None:
    """Refuse a linear model."""
    if not fitted.data.has_index:
        raise ParameterError(
            f"{what} needs curves, and this model has no index; use conf_int or wald_test."
        )


@per_fit
def centre(fitted: Fitted) -> Centre:
    """Fit the centre, and add up the variance that each row and ``β`` give it."""
    settings = fitted.settings.plain()
    robust = is_robust(fitted)
    smoother = fitted.smoother.for_bands(fitted.data, cautious=robust)
    local = smoother.fit(fitted.curve_data(), settings.loss, settings.choice)
    variances = (robust_variances if robust else iid_variances)(fitted, smoother, local)
    errors = np.sqrt(np.maximum(variances.own, 0))
    products = errors[1:] * errors[:-1]
    cosines = np.divide(variances.shared, products, out=np.ones_like(products), where=products > 0)
    lengths = np.arccos(np.clip(cosines, -1, 1)).sum(axis=0)
    errors = np.hypot(errors, np.sqrt(variances.added))
    values = local.values_at(local.points)
    return Centre(local, local.points, values, errors, variances.df, lengths)


def tube_multiplier(length: float, level: float) -> float:
    """Solve ``2 Φ(−c) + length · exp(−c²/2) / π = 1 − level``, the volume-of-tube formula."""

    def excess(c: float) -> float:
        return 2 * ndtr(-c) + length / np.pi * np.exp(-c * c / 2) - (1 - level)

    return brentq(excess, 0, 40)


def read_options(fitted: Fitted, level: Any, simultaneous: Any) -> tuple[float, bool]:
    """Check the arguments that both kinds of bands take."""
    need_index(fitted, "bands")
    if not isinstance(simultaneous, np.bool_):
        instance("simultaneous", simultaneous, bool, "True")
    return number("level", level, below=1), bool(simultaneous)


def bands(fitted: Fitted, u: Any, level: Any, simultaneous: Any) -> Bands:
    """Give the bands from the asymptotic variance.

    A fit to few rows has longer tails than the normal, so each point takes its quantile from
    Student's t.
    """
    level, simultaneous = read_options(fitted, level, simultaneous)
    known = centre(fitted)
    tail = np.array([(1 - level) / 2])
    if simultaneous:
        tail = ndtr([-tube_multiplier(length, level) for length in known.lengths])
    half = -stdtrit(known.df, tail) * known.errors
    limits = known.values - half, known.values + half
    return assemble(fitted, u, known.points, limits, level, simultaneous, known.curves)


def assemble(
    fitted: Fitted,
    u: Any,
    points: Array,
    limits: tuple[Array, Array],
    level: float,
    simultaneous: bool,
    source: Curves | None = None,
) -> Bands:
    """Carry the kept curves' limits from a grid to ``u``, and widen them to hold the estimate.

    They are infinite where the model's curve, or that of the limits' ``source``, lacks data.
    """
    data = fitted.data
    u = np.linspace(data.u[0], data.u[-1], _DEFAULT_POINTS) if u is None else u
    inside = fitted.curves.read_index(u)
    if fitted.curves.exact and len(inside) > MAX_BAND_WINDOWS:
        _refuse_many_windows(len(np.setdiff1d(inside, fitted.curves.points)))
    estimate = fitted.curves.values_at(inside)
    live = ~dropped_curves(fitted)
    lower, upper = np.zeros((2, *estimate.shape))
    lower[:, live], upper[:, live] = (interpolate(points, each, inside) for each in limits)
    gaps = find_gaps(fitted, inside)
    warn_of_gaps(fitted, gaps)
    if is_robust(fitted):
        allowance = gap_allowance(points, (limits[0] + limits[1]) / 2, gaps, inside)
        lower[:, live] -= allowance
        upper[:, live] += allowance
    lacking = ~fitted.curves.supported(inside) & live
    if source is not None:
        lacking[:, live] |= ~source.supported(inside)
    lower[lacking] = -np.inf
    upper[lacking] = np.inf
    lower, upper = np.clip([lower, upper], *fitted.smoother.bounds(data.curve_names))
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return Bands(inside, data.curve_names, estimate, lower, upper, level, simultaneous)


def _refuse_many_windows(count: int) -> None:
    if count > MAX_BAND_WINDOWS:
        raise ParameterError(
            f"Bands at {count:,} new index values would solve a kernel window at each, and the "
            f"limit is {MAX_BAND_WINDOWS:,}. Ask for a few thousand, and interpolate between them."
        )
