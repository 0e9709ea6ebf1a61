"""Confidence bands for the curves of the index, and for any one effect."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import ParameterError
from ..model._by_level import Separate
from ..model._fitted import Fitted
from ..model._readings import Reading
from ..support._arguments import instance, number
from ..support._limits import MAX_BAND_WINDOWS
from ..support._stats import Array
from ._chosen import dropped_curves
from ._gaps import find_gaps, warn_of_gaps
from ._groups import group_limits
from ._joint_bands import joint_limits
from ._levels import limits_of_mean
from ._results import Bands
from ._window_bands import window_limits

_DEFAULT_POINTS = 101
_OPEN = [[-np.inf], [np.inf]]  # the limits where a curve lacks data

Limits = tuple[Array, Array]


def need_index(fitted: Fitted, what: str) -> None:
    """Refuse a model without curves of an index."""
    if not fitted.data.has_index:
        remedy = "model.effect" if fitted.data.has_effects else "conf_int or wald_test"
        raise ParameterError(f"{what} needs curves, and this model has no index; use {remedy}.")


def read_options(level: Any, simultaneous: Any) -> tuple[float, bool]:
    """Check the arguments that all bands take."""
    if not isinstance(simultaneous, np.bool_):
        instance("simultaneous", simultaneous, bool, "True")
    return number("level", level, below=1), bool(simultaneous)


def bands(fitted: Fitted, u: Any, level: Any, simultaneous: Any) -> Bands:
    """Give the bands of the index's curves, from the asymptotic variance."""
    need_index(fitted, "bands")
    level, simultaneous = read_options(level, simultaneous)
    if isinstance(fitted, Separate):
        parts = [bands(part, u, level, simultaneous) for part in fitted.parts]
        estimate = fitted.curves.values_at(parts[0].u)
        lower, upper = limits_of_mean(fitted, [(p.lower, p.upper) for p in parts], estimate)
        return replace(parts[0], estimate=estimate, lower=lower, upper=upper)
    method = _joint_curves if fitted.settings.is_joint else window_limits
    return assemble(fitted, u, partial(method, fitted, level, simultaneous), level, simultaneous)


def _joint_curves(fitted: Fitted, level: float, simultaneous: bool, u: Array) -> Limits:
    places = np.flatnonzero(~dropped_curves(fitted)).tolist()
    pairs = [joint_limits(fitted, Reading.of_effect(j), [u], level, simultaneous) for j in places]
    lower, upper = np.transpose(pairs, (1, 2, 0))
    return lower, upper


def assemble(
    fitted: Fitted, u: Any, limits_at: Callable[[Array], Limits], level: float, simultaneous: bool
) -> Bands:
    """Give the bands at ``u``, from a function that gives the limits of the kept curves.

    They are infinite where a curve lacks data, and they always hold the estimate.
    """
    data = fitted.data
    u = np.linspace(data.u[0], data.u[-1], _DEFAULT_POINTS) if u is None else u
    inside = fitted.curves.read_index(u)
    if fitted.curves.exact and len(inside) > MAX_BAND_WINDOWS:
        _refuse_many_windows(len(np.setdiff1d(inside, fitted.curves.points)))
    estimate = fitted.curves.values_at(inside)
    live = ~dropped_curves(fitted)
    limits = np.zeros((2, *estimate.shape))
    limits[:, :, live] = limits_at(inside)
    warn_of_gaps(fitted, find_gaps(fitted, inside))
    limits[:, ~fitted.curves.supported(inside) & live] = _OPEN
    lower, upper = _finished(fitted, range(len(live)), limits, estimate)
    return Bands(inside, data.curve_names, estimate, lower, upper, level, simultaneous)


def effect_band(
    fitted: Fitted, reading: Reading, values: Sequence[Array], level: float, simultaneous: bool
) -> Limits:
    """Give the limits of any reading, at some values of its columns."""
    place, of_index = reading.place, len(fitted.effects.of_index)
    if reading.is_plain and place < of_index:
        found = bands(fitted, values[0], level, simultaneous)
        return found.lower[:, place], found.upper[:, place]
    estimate = reading.estimate(fitted, values)
    if isinstance(fitted, Separate):
        parts = [effect_band(part, reading, values, level, simultaneous) for part in fitted.parts]
        return limits_of_mean(fitted, parts, estimate)
    if fitted.effects[place].is_random:
        return group_limits(fitted, place, values[0], level, simultaneous)
    limits = np.array(joint_limits(fitted, reading, values, level, simultaneous))
    if not reading.is_plain:
        if place < of_index:
            varying = [j for j in reading.weights if 0 < j < of_index]
            limits[:, ~fitted.curves.supported(values[0])[:, varying].all(axis=1)] = _OPEN
        return np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    lower, upper = _finished(fitted, [place], limits[:, :, None], estimate[:, None])
    return lower[:, 0], upper[:, 0]


def _finished(fitted: Fitted, places: Sequence[int], limits: Array, estimate: Array) -> Limits:
    """Keep the limits within any bounds on these effects, and widen them to hold the estimate."""
    shapes = fitted.effects.shapes
    lower, upper = np.clip(limits, *np.transpose([(shapes[j].low, shapes[j].high) for j in places]))
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _refuse_many_windows(count: int) -> None:
    if count > MAX_BAND_WINDOWS:
        raise ParameterError(
            f"Bands at {count:,} new index values would solve a kernel window at each, and the "
            f"limit is {MAX_BAND_WINDOWS:,}. Ask for a few thousand, and interpolate between them."
        )
