"""Confidence bands, centred on a fit whose smoothing bias is small next to its noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from ..data import Data
from ..errors import ParameterError
from ..model._fitted import Fitted
from ..smoothers._curves import interpolate
from ..smoothers._smoother import Influence
from ..support._arguments import instance, number
from ..support._stats import Array
from ..theory._variance import Factors
from ._cache import per_fit
from ._chosen import curve_data, dropped_curves
from ._results import Bands
from ._sandwich import uncertainty

_DEFAULT_POINTS = 101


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


@per_fit
def centre(fitted: Fitted) -> Centre:
    """Fit the centre, and add up the variance that each row and ``β`` give it."""
    data, rest, settings = fitted.data, curve_data(fitted), fitted.settings.plain()
    smoother, known = fitted.smoother.for_bands(data), uncertainty(fitted)
    local = smoother.fit(rest, settings.loss, settings.choice)
    shape = len(local.points), 1 + len(rest.x_names)
    own = np.empty(shape)  # the variance at each point
    shared = np.empty(shape)  # the covariance with the point before
    moved = np.empty((*shape, len(fitted.beta)))  # by a unit error in β
    spare = np.empty(len(own))
    last = None
    for g, this in enumerate(smoother.influences(local)):
        own[g] = _covariance(this, this, known.factors, data.weights)
        shared[g] = _covariance(this, last or this, known.factors, data.weights)
        moved[g] = (this.linear * data.weights[this.rows]) @ data.z[this.rows]
        spare[g] = this.spare
        last = this
    through_beta = moved @ known.covariance
    errors = np.sqrt(np.maximum(own + (through_beta * moved).sum(axis=2), 0))
    shared = shared[1:] + (through_beta[1:] * moved[:-1]).sum(axis=2)
    products = errors[1:] * errors[:-1]
    cosines = np.divide(shared, products, out=np.ones_like(shared), where=products > 0)
    lengths = np.arccos(np.clip(cosines, -1, 1)).sum(axis=0)
    return Centre(local.points, local.values_at(local.points), errors, spare, lengths)


def _covariance(one: Influence, other: Influence, factors: Factors, weights: Array) -> Array:
    """Give each curve's covariance between two points, from the rows that move both."""
    low, high = max(one.rows.start, other.rows.start), min(one.rows.stop, other.rows.stop)
    if low >= high:
        return np.zeros(len(one.linear))

    def on_shared_rows(influence: Influence) -> tuple[Array, Array]:
        part = slice(low - influence.rows.start, high - influence.rows.start)
        return influence.linear[:, part], influence.mean[part]

    linear, mean = on_shared_rows(one)
    other_linear, other_mean = on_shared_rows(other)
    weights = weights[low:high]
    out = factors.r2 * (linear * other_linear) @ weights
    crossed = linear[0] * other_mean + other_linear[0] * mean
    out[0] += (factors.r12 - factors.r2) * crossed @ weights
    out[0] += (factors.r1 - 2 * factors.r12 + factors.r2) * (mean * other_mean) @ weights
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
    inside = fitted.curves.read_index(u)
    estimate, live = fitted.curves.values_at(inside), ~dropped_curves(fitted)
    lower, upper = np.zeros((2, *estimate.shape))
    lower[:, live], upper[:, live] = (interpolate(points, each, inside) for each in limits)
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return Bands(inside, curve_names(data), estimate, lower, upper, level, simultaneous)
