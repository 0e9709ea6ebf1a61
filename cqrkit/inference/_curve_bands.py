"""Confidence bands for the curves of the index, and for any one effect.

A band is centred on a fit whose smoothing bias is small next to its noise: a local quadratic for
kernel windows, and a fit with weaker penalties for splines. docs/method.md gives the formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..effects._design import LINEAR, basis_of
from ..errors import ExtrapolationWarning, ParameterError
from ..model._additive import AdditiveFit
from ..model._fit import Fit, per_fit
from ..model._paper import KernelFit
from ..model._separate import Stack
from ..model._targets import Target, averaging
from ..support._arguments import MAX_BAND_WINDOWS, instance, number
from ..support._runtime import collect_warnings, one_blas_thread, warn
from ..support._stats import Array, interpolate
from ._checks import has_noisy_stretch
from ._errors import errors, is_robust
from ._results import Bands
from ._row_scores import RowScores, row_scores
from ._sandwich import coefficient_covariance, covariance_of_mean, sandwich
from ._tube import band_multiplier, path_length

_DEFAULT_POINTS = 101
_OPEN = [[-np.inf], [np.inf]]  # the limits where a curve lacks data
_GRID_STEPS = 4  # points at which a simultaneous band's path is measured, for each coefficient
_POINTS_AT_ONCE = 4096  # whose rows of the design are held together
_UNUSUAL = 5  # times the median distance between index values: the length of a gap
_PLACES = 100  # at which a gap's length is laid along the curves

Limits = tuple[Array, Array]


def need_index(fitted: Fit, what: str) -> None:
    """Refuse a model without curves of an index."""
    if not fitted.data.has_index:
        remedy = "model.effect" if fitted.data.has_effects else "conf_int or wald_test"
        raise ParameterError(f"{what} needs curves, and this model has no index; use {remedy}.")


def read_options(level: Any, simultaneous: Any) -> tuple[float, bool]:
    """Check the arguments that all bands take."""
    if not isinstance(simultaneous, np.bool_):
        instance("simultaneous", simultaneous, bool, "True")
    return number("level", level, below=1), bool(simultaneous)


def bands(fitted: Fit, u: Any, level: Any, simultaneous: Any) -> Bands:
    """The bands of the index's curves, from the asymptotic variance."""
    need_index(fitted, "bands")
    level, simultaneous = read_options(level, simultaneous)
    names = fitted.effects.index_curves
    if isinstance(fitted, Stack):
        parts = [bands(part, u, level, simultaneous) for part in fitted.parts]
        estimate, u = fitted.index_curves(parts[0].u), parts[0].u
        limits = np.array([(part.lower, part.upper) for part in parts])
        pairs = [
            _limits_of_mean(fitted, Target.of_effect(name), [u], limits[..., j], estimate[:, j])
            for j, name in enumerate(names)
        ]
        lower, upper = np.transpose(pairs, (1, 2, 0))
        return replace(parts[0], estimate=estimate, lower=lower, upper=upper)

    def of_splines(u: Array) -> Limits:
        assert isinstance(fitted, AdditiveFit)
        live = (Target.of_effect(names[j]) for j in np.flatnonzero(fitted.live_curves))
        pairs = [_spline_limits(fitted, each, [u], level, simultaneous) for each in live]
        lower, upper = np.transpose(pairs, (1, 2, 0))
        return lower, upper

    of_windows = partial(_window_limits, fitted, level, simultaneous)
    return assemble(
        fitted, u, of_splines if fitted.settings.is_additive else of_windows, level, simultaneous
    )


def assemble(
    fitted: Fit, u: Any, limits_at: Callable[[Array], Limits], level: float, simultaneous: bool
) -> Bands:
    """Make the bands at ``u``, from a function that gives the limits of the kept curves.

    They are infinite where a curve lacks data, and they always hold the estimate.
    """
    data, live = fitted.data, fitted.live_curves
    u = fitted.read_index(np.linspace(data.u[0], data.u[-1], _DEFAULT_POINTS) if u is None else u)
    if isinstance(fitted, KernelFit) and fitted.solves_windows and len(u) > MAX_BAND_WINDOWS:
        _refuse_many_windows(len(np.setdiff1d(u, fitted.points)))
    estimate = fitted.index_curves(u)
    limits = np.zeros((2, *estimate.shape))
    limits[:, :, live] = limits_at(u)
    _warn_of_gaps(fitted, _find_gaps(fitted, u))
    limits[:, ~fitted.supported(u) & live] = _OPEN
    lower, upper = _within_shapes(fitted, fitted.effects.index_curves, limits, estimate)
    return Bands(u, data.curve_names, estimate, lower, upper, level, simultaneous)


def effect_band(
    fitted: Fit, target: Target, values: Sequence[Array], level: float, simultaneous: bool
) -> Limits:
    """The limits of any target, at some values of its columns."""
    name, of_index = target.name, fitted.effects.index_curves
    if target.is_plain and name in of_index:
        found = bands(fitted, values[0], level, simultaneous)
        return found.lower[:, of_index.index(name)], found.upper[:, of_index.index(name)]
    estimate = target.value(fitted, values)
    if isinstance(fitted, Stack):
        parts = [effect_band(part, target, values, level, simultaneous) for part in fitted.parts]
        return _limits_of_mean(fitted, target, values, np.array(parts), estimate)
    assert isinstance(fitted, AdditiveFit)
    if (groups := fitted.solution.design.group_places.get(name)) is not None:
        count = groups.stop - groups.start
        level = level ** (1 / count) if simultaneous else level
        half = stdtrit(count - 1, (1 + level) / 2) * np.sqrt(
            fitted.group_variances(name, values[0])
        )
        return estimate - half, estimate + half

    limits = np.array(_spline_limits(fitted, target, values, level, simultaneous))
    if name in of_index:
        varying = [j for j, each in enumerate(of_index) if j and each in target.weights]
        limits[:, ~fitted.supported(values[0])[:, varying].all(axis=1)] = _OPEN
    if not target.is_plain:
        return np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    lower, upper = _within_shapes(fitted, [name], limits[:, :, None], estimate[:, None])
    return lower[:, 0], upper[:, 0]


def _within_shapes(fitted: Fit, names: Sequence[str], limits: Array, estimate: Array) -> Limits:
    """Keep the limits within any bounds on these effects, and widen them to hold the estimate."""
    bounds = [(shape.low, shape.high) for shape in map(fitted.effects.shape, names)]
    lower, upper = np.clip(limits, *np.transpose(bounds))
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _refuse_many_windows(count: int) -> None:
    if count > MAX_BAND_WINDOWS:
        raise ParameterError(
            f"Bands at {count:,} new index values would solve a kernel window at each, and the "
            f"limit is {MAX_BAND_WINDOWS:,}. Ask for a few thousand, and interpolate between them."
        )


def _limits_of_mean(
    fitted: Stack, target: Target, values: Sequence[Array], limits: Array, estimate: Array
) -> Limits:
    """Join each level's lower and upper limits, as (q, 2, m), into a band for their mean."""
    is_open = np.isinf(limits).any(axis=(0, 1))
    lower, upper = np.where(is_open, 0, limits).transpose(1, 0, 2)
    shared = np.zeros(lower.shape)
    if fitted.effects.random and target.name not in fitted.effects.random:
        for own, part in zip(shared, fitted.parts, strict=True):
            assert isinstance(part, AdditiveFit)
            readout, found = _readout(part, target, values), coefficient_covariance(part)[0]
            of_groups, whole = (
                ((readout @ m) * readout).sum(1) for m in (found.shared, found.matrix)
            )
            np.divide(of_groups, whole, out=own, where=whole > 0)
    variance = covariance_of_mean(fitted, (upper - lower)[..., None, None] / 2, shared[..., None])
    half = np.where(is_open, np.inf, np.sqrt(np.maximum(variance[:, 0, 0], 0)))
    middle = fitted.shares @ (lower + upper) / 2
    return np.minimum(middle - half, estimate), np.maximum(middle + half, estimate)


# Splines


def _readout(fitted: AdditiveFit, target: Target, values: Sequence[Array]) -> Array:
    """The map from every function's coefficients to a target, at some values of its columns."""
    design = fitted.solution.design
    readout = np.zeros((len(values[0]), design.size))
    for name, weight in target.weights.items():
        readout[:, design.places[name]] = weight * design.terms[name].columns(
            values, target.derivative
        )
    for name, weight in target.averaged.items():
        (rows, shares), term = averaging(fitted, name), design.terms[name]
        readout[:, design.places[name]] = (
            weight * shares @ basis_of(term.effect, rows) @ term.to_basis
        )
    if target.linear is not None:
        readout[:, design.places[LINEAR]] = target.linear[fitted.kept]
    return np.kron(fitted.function_shares, readout)


def _spline_limits(
    fitted: AdditiveFit, target: Target, values: Sequence[Array], level: float, simultaneous: bool
) -> Limits:
    """The covariance allows for the smoothing bias on average along a curve (Wahba 1983)."""
    if target.is_plain and not fitted.solution.design.terms[target.name].size:  # it was dropped
        return target.value(fitted, values), target.value(fitted, values)
    covariance, df = coefficient_covariance(fitted)

    def products(points: Sequence[Array]) -> tuple[Array, Array]:
        """The variance at each point, and the covariance of each with the next."""
        own, with_next = [], []
        for start in range(0, len(points[0]), _POINTS_AT_ONCE):
            some = [each[start : start + _POINTS_AT_ONCE + 1] for each in points]
            readout = _readout(fitted, target, some)
            used = readout.any(axis=0)
            carried = readout[:, used] @ covariance.matrix[np.ix_(used, used)]
            own.append((carried * readout[:, used]).sum(axis=1)[:_POINTS_AT_ONCE])
            with_next.append((carried[1:] * readout[:-1, used]).sum(axis=1))
        return np.concatenate([[], *own]), np.concatenate([[], *with_next])

    length = None
    if simultaneous:
        size = max([1, *(fitted.solution.design.terms[name].size for name in target.weights)])
        length = path_length(*products(fitted.shown_points(target.name, _GRID_STEPS * size)))
    variance = np.maximum(products(values)[0], 0)
    if is_robust(fitted) and not target.derivative:
        # An effect that rests on ties moves by a step over its multiplier's range.
        by = fitted.columns_of(target.name)[1]
        variance += errors(fitted).ties.variance / (1.0 if by is None else np.ptp(by)) ** 2
    half = band_multiplier(level, df, length) * np.sqrt(variance)
    with collect_warnings(), one_blas_thread():
        middle = target.value(fitted.for_intervals, values)
    return middle - half, middle + half


# Kernel windows


@dataclass(frozen=True)
class _Centre:
    """The centre of the kept curves' bands and its standard error, at each of ``G`` points."""

    curves: Any
    values: Array  # (G, curves)
    errors: Array  # (G, curves)
    df: Array  # (G, curves): for Student's t, since a fit to few rows has long tails
    lengths: list[float]  # of each curve's path


@dataclass(frozen=True)
class _Error:
    """The curves' error at one point: a sum of independent terms, less ``moved @`` β's error."""

    place: slice  # the rows, or the clusters, of the terms
    terms: Array  # (m, draws, curves)
    moved: Array  # (curves, k)
    with_beta: Array  # (curves, k): the covariance of the sum with β

    def covariance(self, other: "_Error", of_beta: Array) -> Array:
        """Each curve's covariance with itself at another point."""
        low, high = max(self.place.start, other.place.start), min(self.place.stop, other.place.stop)
        out = ((self.moved @ of_beta - self.with_beta) * other.moved).sum(axis=1)
        out -= (other.with_beta * self.moved).sum(axis=1)
        if low < high:
            mine = self.terms[low - self.place.start : high - self.place.start]
            theirs = other.terms[low - other.place.start : high - other.place.start]
            out += np.einsum("irj,irj->j", mine, theirs)
        return out


@per_fit
def _window_centre(fitted: KernelFit) -> _Centre:
    """Fit the centre, and add up the variance that the rows and ``β`` give it.

    This is the finite-sample form of the paper's Theorem 2.3. Only the covariances of neighbouring
    points are needed, so the windows pass by one at a time.
    """
    data, scores, is_sandwich = fitted.data, row_scores(fitted), is_robust(fitted)
    curves, windows = fitted.band_centre(scores.curvature, has_noisy_stretch(fitted))
    linear, of_beta = data.z[:, fitted.kept], sandwich(fitted).sampling.matrix
    # If the errors all follow one law, β's error is uncorrelated with that of a window.
    beta_terms = scores.independent(sandwich(fitted).weights * is_sandwich)[1]
    weights = data.weights * (scores.curvature if is_sandwich else 1.0)

    own, shared, df = np.empty((3, len(curves.points), fitted.live_curves.sum()))
    last = None
    for g, (rows, influence, spare) in enumerate(windows):
        place, terms = scores.independent(influence, rows)
        moved = (influence[:, 0].T * weights[rows]) @ linear[rows]
        this = _Error(place, terms, moved, terms[:, 0].T @ beta_terms[place, 0])
        own[g], shared[g] = this.covariance(this, of_beta), this.covariance(last or this, of_beta)
        df[g] = _window_df(scores, rows, influence[:, 0], spare)
        last = this

    own = np.maximum(own, 0)
    lengths = list(map(path_length, own.T, shared[1:].T))
    if is_sandwich:  # a curve that rests on ties moves by a step over the range of its column
        own += errors(fitted).ties.variance / np.r_[1.0, np.ptp(curves.data.x, axis=0)] ** 2
    coef, q = curves.coefficients_at(curves.points), fitted.settings.loss.q
    return _Centre(curves, np.c_[coef[:, :q].mean(axis=1), coef[:, q:]], np.sqrt(own), df, lengths)


def _window_df(scores: RowScores, rows: slice, weights: Array, spare: float) -> Array | float:
    """The degrees of freedom of each curve's variance: the window's spare rows or clusters."""
    if scores.data.clusters is None:
        return spare
    parts = weights**2 * (scores.multiplicity[rows] * scores.variance[rows])[:, None]
    shares = parts / np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
    # This is Satterthwaite's rule, less what the rows would give by themselves.
    noise = (scores.cluster_sums(shares, rows) ** 2).sum(axis=0) - (shares**2).sum(axis=0)
    return 1 / np.maximum(noise, 1 / min(spare, scores.data.n_clusters - 1))


def _window_limits(fitted: Any, level: float, simultaneous: bool, u: Array) -> Limits:
    """The limits of the kept curves. They are infinite where the centre lacks data."""
    known = _window_centre(fitted)
    multipliers = [
        band_multiplier(level, df, length if simultaneous else None)
        for df, length in zip(known.df.T, known.lengths, strict=True)
    ]
    half = np.transpose(multipliers) * known.errors
    limits = known.values - half, known.values + half
    lower, upper = carried_to(fitted, known.curves.points, limits, u)
    lacking = ~known.curves.supported(u)
    return np.where(lacking, -np.inf, lower), np.where(lacking, np.inf, upper)


# Stretches of the index without rows, across which the curves are only joined up


def _find_gaps(fitted: Fit, u: Array) -> Array:
    """Find the ends, as (m, 2), of the gaps that hold any ``u`` and that a curve could bend in."""
    values = fitted.data.distinct
    after = np.unique(values.searchsorted(u[~np.isin(u, values)]))
    after = after[(after > 0) & (after < len(values))]
    ends = np.column_stack([values[after - 1], values[after]])
    lengths = ends[:, 1] - ends[:, 0]
    unusual = lengths > _UNUSUAL * np.median(np.diff(values))
    return ends[unusual & (lengths > fitted.resolution)]


def _warn_of_gaps(fitted: Fit, gaps: Array) -> None:
    """Warn of a long gap in the midst of the rows. Those in a thin tail are to be expected."""
    data = fitted.data
    below = np.cumsum(data.weights)[data.u.searchsorted(gaps[:, 1]) - 1] / data.n
    lengths = np.diff(gaps).ravel() * (np.abs(below - 0.5) < 0.45)
    if len(gaps) and lengths.max() > data.span / 20:
        low, high = map(data.show_index, gaps[lengths.argmax()])
        warn(
            ExtrapolationWarning(
                f"No row has {data.u_name!r} between {low} and {high}, so the data do not show "
                "what the curves do there, and the bands there are a guess."
            )
        )


def carried_to(
    fitted: Fit, points: Array, limits: tuple[Array, Array], u: Array
) -> tuple[Array, Array]:
    """Carry the kept curves' limits from a grid to ``u``. Robust ones widen across a gap."""
    lower, upper = (interpolate(points, each, u) for each in limits)
    if not is_robust(fitted):
        return lower, upper
    allowance = _gap_allowance(points, (limits[0] + limits[1]) / 2, _find_gaps(fitted, u), u)
    return lower - allowance, upper + allowance


def _gap_allowance(points: Array, curves: Array, gaps: Array, u: Array) -> Array:
    """How far each curve may stray at ``u`` from a straight line across its gap.

    It is as far as the curve strays from a chord of that length anywhere along the index.
    """
    out = np.zeros((len(u), curves.shape[1]))
    for low, high in gaps:
        starts = np.linspace(points[0], points[-1] - (high - low), _PLACES)
        first, middle, last = (
            interpolate(points, curves, starts + part * (high - low)) for part in (0, 0.5, 1)
        )
        bend = np.quantile(np.abs(middle - (first + last) / 2), 0.95, axis=0)
        along = np.clip((u - low) / (high - low), 0, 1)
        out += np.outer(np.sin(np.pi * along), bend)
    return out
