"""Confidence bands, centred on a fit whose smoothing bias is small next to its noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from ..data import Data
from ..errors import ParameterError
from ..model._chain import Fitted, Settings
from ..smoothers._curves import Curves, interpolate
from ..smoothers.kernel._influence import readout, windows
from ..support._arguments import instance, number
from ..support._stats import Array
from ._cache import per_fit
from ._chosen import curve_data, dropped_curves, plain
from ._covariance import uncertainty
from ._results import Bands
from ._scores import Factors

_STEPS = 8  # grid points to a bandwidth
_UNDERSMOOTHING = 0.7  # of a bandwidth that was meant for local quadratics
_DEFAULT_POINTS = 101
_LEAST_SPARE = 4


@dataclass(frozen=True)
class Centre:
    """The centre of the bands and its standard error, on a grid."""

    points: Array
    values: Array  # (G, curves kept)
    errors: Array  # (G, curves kept)
    spare: Array  # (G,): a window's effective rows less its parameters
    lengths: Array  # of the path that each curve's normalised weights trace on a sphere


def need_index(fitted: Fitted, what: str) -> None:
    """Refuse a linear model."""
    if not fitted.data.has_index:
        raise ParameterError(
            f"{what} needs curves, and this model has no index; use conf_int or wald_test."
        )


def curve_names(data: Data) -> list[str]:
    """Name the baseline and the varying columns."""
    return ["(baseline)" if "baseline" in data.x_names else "baseline", *data.x_names]


def values(curves: Curves, u: Array) -> Array:
    """Give the baseline and ``α`` as (m, 1 + d), at index values within the range."""
    coef = curves._at(u)
    return np.column_stack([coef[:, : curves.q].mean(axis=1), coef[:, curves.q :]])


def centre_settings(fitted: Fitted) -> Settings:
    """Give the settings of the bands' centre: a local quadratic fit.

    At the same bandwidth this is a local linear fit less an estimate of its bias. A model that is
    itself quadratic is undersmoothed instead.
    """
    data, settings = fitted.data, plain(fitted)
    bandwidth = settings.bandwidth * (_UNDERSMOOTHING if settings.degree == 2 else 1)
    settings = replace(settings, bandwidth=bandwidth, degree=min(2, len(data._distinct) - 1))
    return replace(settings, grid=settings.points(data, _STEPS))


@per_fit
def centre(fitted: Fitted) -> Centre:
    """Fit the centre, and add up the variance that each row and ``β`` give it."""
    data, rest, settings = fitted.data, curve_data(fitted), centre_settings(fitted)
    local, known = settings.solve_local(rest), uncertainty(fitted)
    shape = len(local.points), 1 + len(rest.x_names)
    own, shared = np.empty(shape), np.empty(shape)  # variances, and covariances with the last point
    moved = np.empty((*shape, len(fitted.beta)))  # by a unit error in β
    spare, last = np.empty(len(own)), None
    for g, window in enumerate(windows(rest, settings, local.points, local.bandwidths)):
        w = data.weights[window.rows]
        linear = readout(rest, len(window.basis)) @ window.inverse @ (window.basis * window.kernel)
        mean = window.kernel / (window.kernel @ w)
        this = _Weights(window.rows, linear, mean)
        own[g] = this.covariance(this, known.factors, data.weights)
        shared[g] = this.covariance(last or this, known.factors, data.weights)
        moved[g] = (linear * w) @ data.z[window.rows]
        spare[g], last = max(1 / (mean**2 @ w) - len(window.basis), _LEAST_SPARE), this
    through_beta = moved @ known.covariance
    errors = np.sqrt(np.maximum(own + (through_beta * moved).sum(axis=2), 0))
    shared = shared[1:] + (through_beta[1:] * moved[:-1]).sum(axis=2)
    products = errors[1:] * errors[:-1]
    cosines = np.divide(shared, products, out=np.ones_like(shared), where=products > 0)
    lengths = np.arccos(np.clip(cosines, -1, 1)).sum(axis=0)
    return Centre(local.points, values(local, local.points), errors, spare, lengths)


@dataclass(frozen=True)
class _Weights:
    """A local fit errs by ``linear @ (w e2)``; its baseline adds ``mean @ (w (e1 − e2))``."""

    rows: slice
    linear: Array  # (curves, m)
    mean: Array  # (m,)

    def _on(self, low: int, high: int) -> tuple[Array, Array]:
        part = slice(low - self.rows.start, high - self.rows.start)
        return self.linear[:, part], self.mean[part]

    def covariance(self, other: "_Weights", factors: Factors, weights: Array) -> Array:
        """Give each curve's covariance between two fits, from the rows that they share."""
        low, high = max(self.rows.start, other.rows.start), min(self.rows.stop, other.rows.stop)
        if low >= high:
            return np.zeros(len(self.linear))
        (a, m), (b, k), w = self._on(low, high), other._on(low, high), weights[low:high]
        out = factors.r2 * (a * b) @ w
        out[0] += (factors.r12 - factors.r2) * (a[0] * k + b[0] * m) @ w
        out[0] += (factors.r1 - 2 * factors.r12 + factors.r2) * (m * k) @ w
        return out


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

    A fit to few rows has longer tails than the normal, so each window takes its quantile from
    Student's t, with its spare rows as the degrees of freedom.
    """
    level, simultaneous = read_options(fitted, level, simultaneous)
    known, tail = centre(fitted), np.array([(1 - level) / 2])
    if simultaneous:
        tail = ndtr([-tube_multiplier(length, level) for length in known.lengths])
    half = -stdtrit(known.spare[:, None], tail) * known.errors
    limits = known.values - half, known.values + half
    return assemble(fitted, u, known.points, limits, level, simultaneous)


def assemble(
    fitted: Fitted,
    u: Any,
    points: Array,
    limits: tuple[Array, Array],
    level: float,
    simultaneous: bool,
) -> Bands:
    """Carry the kept curves' limits from a grid to ``u``, and widen them to hold the estimate."""
    data = fitted.data
    u = np.linspace(data.u[0], data.u[-1], _DEFAULT_POINTS) if u is None else u
    inside = fitted.curves._inside(u)
    estimate, live = values(fitted.curves, inside), ~dropped_curves(fitted)
    lower, upper = np.zeros((2, *estimate.shape))
    lower[:, live], upper[:, live] = (interpolate(points, each, inside) for each in limits)
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return Bands(inside, curve_names(data), estimate, lower, upper, level, simultaneous)
