"""Predict quantiles of the response, from residuals as large as those of new rows.

That scatter is their spread, and the law of the standardised errors. It is worked out when first
needed, and then stored with the model.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from ..additive._spread import (
    QUIET,
    Spread,
    SpreadFit,
    column_names,
    examine_spread,
    spread_columns,
)
from ..atoms.losses import CompositeQuantile
from ..errors import ParameterError
from ..problems._regression import refuse_many_residuals
from ..support._arguments import vector
from ..support._columns import Predictors
from ..support._folds import FOLDS, design_effect, held_out_rows
from ..support._stats import Array, location_scale, quantile, thin
from ._extrapolation import fit_variances, held_out_variances, usual_variance
from ._fit import MANY_ROWS, Fit, Names, per_fit
from ._stages import linear_moves
from ._targets import excluded_part

_MOST_CHECKED = 20_000  # rows on which predicted quantiles are checked

# Leverages describe a least-squares fit on given columns. With many columns they miss the rows
# that a check loss fits exactly, and what the selection has learnt from each row.
_FEW_COLUMNS = 0.1  # to a row
_SHARE_OF_SPARE = 0.1  # the rows in a fold, over those that the kept columns leave spare
_MOST_FOLDS = 40  # each costs a fit


@per_fit
def held_out_residuals(fitted: Fit) -> Array:
    """Each row's residual from a fit that did not use it or its cluster, or an estimate of that."""
    data, settings, kept = fitted.data, fitted.settings, fitted.beta != 0
    if np.count_nonzero(kept) > _FEW_COLUMNS * len(data.y):
        # A fit's error grows as its spare rows run out, so a fold takes only a share of those.
        spare = max(len(data.y) - int(np.count_nonzero(kept)), 1)
        count = min(round(len(data.y) / (_SHARE_OF_SPARE * spare)), len(data.y), _MOST_FOLDS)
        move = linear_moves(fitted.profile, fitted.stages, fitted.beta, settings, "select")
        folds, label = settings.held_out_folds(data, count), "held-out residuals"
        moves = held_out_rows(move, folds, n_jobs=settings.n_jobs, label=label)
        return fitted.leave_one_out(np.zeros_like(kept)) - moves
    if data.clusters is not None and settings.holds_out_clusters:
        return data.y - fitted.held_out(settings.held_out_folds(data), anchored=True)[:, 0]
    return fitted.leave_one_out(kept)


@per_fit
def held_out_levels(fitted: Fit) -> tuple[Array, Array]:
    """The places of some rows, and their levels from fits that did not use them."""
    rows, levels = _levels_without_row(fitted)
    residuals = fitted.data.y[rows] - levels.mean(axis=1)
    return rows, levels + _error_of_groups(fitted, residuals, rows)[:, None]


def _adds_whole_variance(fitted: Fit) -> bool:
    """Whether held-out residuals are cleared of the fit's error, and each row gets its own back.

    Among groups that error is large, and differs from row to row with the size of the group.
    """
    return fitted.settings.widens_intervals and bool(fitted.effects.random)


def _error_of_groups(fitted: Fit, residuals: Array, rows: Array | slice) -> Array:
    """The part of some held-out residuals by which they are larger than the errors."""
    if not _adds_whole_variance(fitted):
        return np.zeros(len(residuals))
    data = fitted.data
    ratios = (held_out_variances(fitted) * data.precision**2)[rows] / fitted.residual_scale**2
    return (residuals - quantile(residuals, 0.5, data.counts[rows])) * (1 - (1 + ratios) ** -0.5)


def _levels_without_row(fitted: Fit) -> tuple[Array, Array]:
    data, settings = fitted.data, fitted.settings
    rows = thin(data.row_order, _MOST_CHECKED)
    if len(fitted.parts) > 1:
        return rows, np.column_stack([_levels_without_row(part)[1] for part in fitted.parts])
    levels = fitted.quantiles(data.predictors(rows))
    if settings.slopes == "common":
        return rows, levels + (fitted.residuals - held_out_residuals(fitted))[rows, None]
    data = data if settings.holds_out_clusters else data.changed(clusters=None)
    if len(data.y) >= 2 * FOLDS and (
        fitted.effects.random or (data.n_clusters or len(data.y)) <= MANY_ROWS
    ):
        levels = fitted.held_out(settings.held_out_folds(data), anchored=True)[rows]
    return rows, levels


# Predict the response's quantiles at any levels, from how held-out responses scatter about a fit.

DRIFTING = np.array([0.15, 0.5, 0.85])
"""The levels whose standardised quantiles may drift with the columns, as skewness does."""

_MOST_ROWS = 100_000  # whose residuals are kept
_ROUNDING_WIDTH = 0.6  # residual scales, at 200 rows
HEAPED = 0.1  # the share of the rows on one value of y, from which it is not continuous
_CENTILE_STEPS = 401  # levels, between which a centile is interpolated
_ROWS_AT_ONCE = 4096  # whose quantiles at all those levels are held together


@dataclass(frozen=True)
class ErrorLaw:
    """Rising residuals that the fit did not see, and the level at which each stands.

    ``drift`` has a column for each of the `DRIFTING` levels: the coefficients, of the spread's
    terms, for that quantile's departure from its overall value.
    """

    residuals: Array
    levels: Array
    size: float  # the number of independent rows behind them
    drift: Array | None = None

    @classmethod
    def of(cls, residuals: Array, weights: Array, clusters: Array | None = None) -> Self:
        """Put the k-th of n residuals at the level ``k / (n + 1)``: a new one's chance to be less.

        With clusters, ``n`` is the number of independent rows that the residuals amount to.
        """
        together = 1.0
        if clusters is not None:
            signs = np.sign(residuals - quantile(residuals, 0.5, weights))
            (together,) = design_effect(signs[:, None], weights, clusters)
        order = np.argsort(residuals)
        residuals, weights = residuals[order], weights[order]
        unit = min(float(weights.mean()), 1.0)
        ends = np.cumsum(weights)
        # A row of weight 3 stands for the three levels from its first copy's to its last's.
        inset = np.minimum(weights, unit) / 2
        both = np.column_stack([ends - weights + inset, ends - inset]).ravel()
        unit *= together
        levels = (both + unit / 2) / (ends[-1] + unit)
        return cls(np.repeat(residuals, 2), levels, float(ends[-1] / unit))

    def quantiles(self, taus: Array) -> Array:
        """Estimate each quantile as a mean over nearby levels, which is steadier than one row."""
        reach = np.minimum(
            1.5 * np.sqrt(taus * (1 - taus) / self.size), np.minimum(taus, 1 - taus) / 2
        )
        nearby = taus[:, None] + reach[:, None] * np.linspace(-1, 1, 9)
        return np.interp(nearby, self.levels, self.residuals).mean(axis=1)


@dataclass(frozen=True)
class Scatter:
    """The spread of the held-out residuals, if it is modelled, and their law once divided by it.

    With slopes by level, the law is that of a row's place from its lowest level, at 0, to its
    highest, at 1. ``width`` is then the mean distance between those two. Shrunk levels follow
    their own rows and lie too close, so each moves by its entry of ``shifts`` times that distance.
    """

    spread: Spread | None
    law: ErrorLaw
    width: float = 0.0
    shifts: Array | None = None


@per_fit
def scatter(fitted: Fit) -> Scatter:
    """Work out the fit's scatter."""
    if fitted.is_by_level:
        return _among_levels(fitted)
    residuals = held_out_residuals(fitted)
    residuals = residuals - _error_of_groups(fitted, residuals, slice(None))
    data, settings = fitted.data, fitted.settings
    if settings.spread is None:
        rows = thin(data.row_order, _MOST_ROWS)
        law = ErrorLaw.of(residuals[rows], data.counts[rows], _some(fitted, data.clusters, rows))
        return Scatter(None, law)
    test = examine_spread(
        data, fitted.row_centres, residuals, settings.spread, settings.effects or None
    )
    found = SpreadFit(test)
    errors = found.standardised(test.clusters if settings.holds_out_clusters else None)
    noisy = found.is_noisy
    law = ErrorLaw.of(errors[noisy], found.weights[noisy], _some(fitted, test.clusters, noisy))
    if _has_shapes(fitted):  # a drift would bend the quantiles away from them
        return Scatter(found.spread, law)
    return Scatter(found.spread, replace(law, drift=_drift(found, errors, law)))


def spread_and_sources(
    fitted: Fit, centre: Array, errors: Array, size: float, step: float
) -> tuple[Array, list[str]]:
    """Fit the spread of errors that amount to ``size`` rows. Name what it clearly changes with."""
    data, settings = fitted.data.with_linear(fitted.kept), fitted.settings
    effects, weights = (
        settings.effects if settings.is_additive else None,
        data.counts * (size / data.n),
    )
    test = examine_spread(data, centre, errors, "auto", effects, weights=weights, step=step)
    names = [*map(repr, column_names(data)), "the fitted value"]
    spread = SpreadFit(test).spread.at(spread_columns(data.predictors(), centre))
    return spread, list(dict.fromkeys(names[j] for j in test.sources))


def _some(fitted: Fit, clusters: Array | None, rows: Array) -> Array | None:
    return clusters[rows] if clusters is not None and fitted.settings.holds_out_clusters else None


def _among_levels(fitted: Fit) -> Scatter:
    data = fitted.data
    rows, levels = held_out_levels(fitted)
    levels = np.sort(levels, axis=1)
    usual = float(
        np.average(np.maximum(np.ptp(levels, axis=1), data.rounding), weights=data.counts[rows])
    )
    shifts = None
    if fitted.settings.slopes == "shrunk" or _adds_whole_variance(fitted):
        shifts = _shifts(fitted, rows, levels, usual)
        levels = _shifted(fitted, levels, shifts, usual)
    widths = np.maximum(levels[:, -1] - levels[:, 0], data.rounding)
    within = np.clip(data.y[rows], levels[:, 0], levels[:, -1])
    units = np.maximum(_tail_units(fitted, levels, usual), data.rounding)
    places = (within - levels[:, 0]) / widths + (data.y[rows] - within) / units
    noisy = units >= QUIET * usual  # where the levels coincide, a row has no place among them
    clusters = _some(fitted, data.clusters, rows[noisy])
    return Scatter(
        None, ErrorLaw.of(places[noisy], data.counts[rows][noisy], clusters), usual, shifts
    )


def _shifts(fitted: Fit, rows: Array, levels: Array, usual: float) -> Array:
    """Each level's quantile of its held-out residuals, in units of the rows' outer intervals."""
    data = fitted.data
    units = np.maximum(_tail_units(fitted, levels, usual), data.rounding)
    noisy = units >= QUIET * usual
    scaled, weights = (
        ((data.y[rows, None] - levels) / units[:, None])[noisy],
        data.counts[rows][noisy],
    )
    pairs = zip(scaled.T, fitted.taus, strict=True)
    return np.array([quantile(own, tau, weights) for own, tau in pairs])


def _shifted(fitted: Fit, levels: Array, shifts: Array | None, usual: float) -> Array:
    if shifts is None:
        return levels
    return np.sort(levels + np.outer(_tail_units(fitted, levels, usual), shifts), axis=1)


def _drift(found: SpreadFit, residuals: Array, law: ErrorLaw) -> Array | None:
    """Take one scoring step from each overall quantile. Most columns' terms stay flat."""
    weights = found.weights * found.is_noisy
    scale = location_scale(residuals, weights)[1]
    if not scale > 0:
        return None
    width = _ROUNDING_WIDTH * (max(weights.sum(), 20) / 200) ** -0.2
    columns = []
    for tau, overall in zip(DRIFTING, law.quantiles(DRIFTING), strict=True):
        gaps = (residuals - overall) / (scale * width)
        density = max(np.average(np.abs(gaps) < 1, weights=weights) / (2 * width), 0.02)
        scores = (tau - 1 + np.clip((gaps + 1) / 2, 0, 1)) / density
        scores -= np.average(scores, weights=weights)
        columns.append(scale * found.smoothed(scores))
    return np.column_stack(columns)


def stretched(values: Array, anchors: Array, targets: Array) -> Array:
    """Apply to some values, for each row, the rising broken line that takes anchors to its targets.

    Beyond the outer anchors it keeps the slope of the line between them. So the results of one row
    are in the order of the values, and none depends on which others were asked for.
    """
    shares = np.array([np.interp(values, anchors, one) for one in np.eye(len(anchors))])
    beyond = values - np.clip(values, anchors[0], anchors[-1])
    span = anchors[-1] - anchors[0]
    slopes = (targets[:, -1] - targets[:, 0]) / span if span > 0 else np.ones(len(targets))
    return targets @ shares + slopes[:, None] * beyond


def read_taus(taus: object, fitted: Fit) -> Array:
    """Check the argument ``taus``. By default they are the loss's levels."""
    loss = fitted.settings.loss
    if taus is None:
        if isinstance(loss, CompositeQuantile):
            return loss.taus
        raise ParameterError(
            f"{loss!r} estimates no quantiles of its own; give taus, or fit with "
            "CompositeQuantile or Quantile."
        )
    levels = vector(taus)
    if not (len(levels) and ((levels > 0) & (levels < 1)).all()):
        raise ParameterError(f"taus must be one or more numbers in (0, 1); got {taus!r}.")
    return levels


def predict_quantiles(
    fitted: Fit, rows: Predictors, taus: Array | None, excluded: Names = ()
) -> Array:
    """Predict the response's quantiles as (m, levels). None stands for the loss's own levels.

    The fit's error and any new group's effect add to the errors. Their distances from the median
    add as squares, which is exact if all are normal.
    """
    wanted = read_taus(taus, fitted)
    refuse_many_residuals(len(rows.u), len(wanted))
    levels = fitted.quantiles(rows)
    if excluded:
        places = range(levels.shape[1] if fitted.is_by_level else 1)
        levels = levels - np.transpose(
            [excluded_part(fitted.at_level(k), rows, excluded) for k in places]
        )
    found = quantiles_about(fitted, rows, levels, taus)
    squares = fitted.new_group_halfwidth(rows, wanted, excluded) ** 2 if len(found) else found
    squares += np.outer(_excess_variances(fitted, rows, taus, excluded), ndtri(wanted) ** 2)
    if squares.any():
        distances = np.abs(found - quantiles_about(fitted, rows, levels, np.array([0.5])))
        found += np.sign(wanted - 0.5) * (np.hypot(distances, np.sqrt(squares)) - distances)
    return fitted.within_bounds(found)


def _excess_variances(fitted: Fit, rows: Predictors, taus: Array | None, excluded: Names) -> Array:
    """The fit's variance at some rows, beyond what the held-out residuals hold already.

    Quantiles that are the fit's own levels, or that keep a shape, stay so among the fitted rows.
    """
    settings = fitted.settings
    if not settings.widens_intervals:
        return np.zeros(len(rows.u))
    variances = fit_variances(fitted, rows, excluded)
    if _adds_whole_variance(fitted):
        return np.maximum(variances, 0)
    is_own = _is_plain_kernel(fitted, taus) or settings.slopes == "separate" or _is_single(fitted)
    usual = usual_variance(fitted)
    return np.maximum(
        variances - (usual.largest if is_own or _has_shapes(fitted) else usual.mean), 0
    )


def _is_plain_kernel(fitted: Fit, taus: Array | None) -> bool:
    """Whether the quantiles are the fit's own, since it has a curve for each level."""
    return taus is None and fitted.settings.spread is None and not fitted.settings.is_additive


def _is_single(fitted: Fit) -> bool:
    """Whether the fit is itself one of the predicted quantiles."""
    loss = fitted.settings.loss
    return isinstance(loss, CompositeQuantile) and loss.q == 1 and not _adds_whole_variance(fitted)


def quantiles_about(fitted: Fit, rows: Predictors, levels: Array, taus: Array | None) -> Array:
    """The quantiles at rows where the fit is as certain as usual, given its levels there."""
    if fitted.is_by_level:
        return _through_levels(fitted, np.sort(levels, axis=1), read_taus(taus, fitted))
    if _is_plain_kernel(fitted, taus):
        return np.sort(levels, axis=1)
    return _about_centre(fitted, rows, levels.mean(axis=1), read_taus(taus, fitted))


def _about_centre(fitted: Fit, rows: Predictors, centre: Array, taus: Array) -> Array:
    """The centre plus the spread times the standardised errors' quantiles."""
    spread, law = scatter(fitted).spread, scatter(fitted).law
    columns = spread_columns(rows, centre)
    # A fit of one quantile is that quantile, with any shape that was asked of it.
    wanted = np.r_[taus, fitted.taus] if _is_single(fitted) else taus
    errors = np.tile(law.quantiles(wanted), (len(centre), 1))
    if spread is not None and law.drift is not None:
        anchors = law.quantiles(DRIFTING)
        drift = spread.added_up(law.drift, columns)
        errors = stretched(law.quantiles(wanted), anchors, np.sort(anchors + drift, axis=1))
    if _is_single(fitted):
        errors = errors[:, :-1] - errors[:, -1:]
    if spread is not None:
        errors *= spread.at(columns)[:, None]
    return centre[:, None] + errors


def _through_levels(fitted: Fit, levels: Array, taus: Array) -> Array:
    """Join rising levels by straight lines in the normal score, and add the held-out tails."""
    own = fitted.taus
    if fitted.settings.slopes == "shrunk" or _adds_whole_variance(fitted):
        levels = _shifted(fitted, levels, scatter(fitted).shifts, scatter(fitted).width)
    within = np.clip(taus, own[0], own[-1])
    found = stretched(ndtri(within), ndtri(own), levels)
    if (np.abs(taus - within) < 1e-12).all():
        return found
    law = scatter(fitted).law
    beyond = law.quantiles(taus) - law.quantiles(within)
    return found + np.outer(_tail_units(fitted, levels, scatter(fitted).width), beyond)


def _tail_units(fitted: Fit, levels: Array, usual: float) -> Array:
    """Each row's distance between its outer levels, unless that would bend a shape."""
    return np.full(len(levels), usual) if _has_shapes(fitted) else levels[:, -1] - levels[:, 0]


def _has_shapes(fitted: Fit) -> bool:
    return bool(fitted.effects.shapes) or fitted.settings.curve_constraints is not None


def centiles(fitted: Fit, rows: Predictors, y: Array, excluded: Names = ()) -> Array:
    """Find the level of each response among its row's quantiles, or the middle one of several."""
    size = scatter(fitted).law.size
    loss = fitted.settings.loss
    reach = -ndtri(0.5 / (size + 1))  # half of the way beyond the most extreme row
    grid = ndtr(np.linspace(-reach, reach, _CENTILE_STEPS))
    grid = np.union1d(grid, loss.taus if isinstance(loss, CompositeQuantile) else [])
    found, slack = np.empty(len(y)), _reach_of_heaps(fitted, y)
    for start in range(0, len(y), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        some = Predictors(*(column[part] for column in rows))
        gaps = predict_quantiles(fitted, some, grid, excluded) - y[part, None]
        gaps[np.abs(gaps) <= slack[part, None]] = 0.0
        found[part] = (_crossing(gaps, gaps < 0, grid) + _crossing(gaps, gaps <= 0, grid)) / 2
    return found


def _reach_of_heaps(fitted: Fit, y: Array) -> Array:
    """How near each response a quantile must lie to count as equal to it.

    A rounded loss leaves a quantile just beside a value that many rows share, such as 0. So that
    value reaches half of the way to where the nearest few of the other rows end.
    """
    data, slack = fitted.data, np.full(len(y), fitted.data.rounding)
    values, places = np.unique(data.observed, return_inverse=True)
    shares = np.bincount(places, data.counts) / data.n
    for value in np.intersect1d(values[(shares > HEAPED) & (shares < 1)], y):
        others = values != value
        slack[y == value] = quantile(np.abs(values[others] - value), HEAPED, shares[others]) / 2
    return slack


def _crossing(gaps: Array, is_before: Array, grid: Array) -> Array:
    """Find where each row of rising gaps passes 0, just after the last place that a mask marks."""
    after = np.clip(is_before.sum(axis=1), 1, len(grid) - 1)
    low, high = (gaps[np.arange(len(gaps)), place] for place in (after - 1, after))
    share = np.divide(-low, high - low, out=1.0 * is_before[:, -1], where=high > low)
    return grid[after - 1] + np.clip(share, 0, 1) * (grid[after] - grid[after - 1])
