"""The loss's expected curvature in each row. For a check loss it is the errors' density there.

Two estimates are made. The modelled one takes the errors to differ only in their spread, so it is
steady but can be wrong. Powell's kernel estimate looks only at the row's own residual, so it is
noisy, but its averages are right whatever the errors' law.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..atoms._traits import is_check_loss
from ..atoms.losses import CompositeQuantile, Loss
from ..model._fitted import Fitted
from ..support._stats import Array, location_scale, quantile
from ..theory._density import density_at_quantiles
from ._residuals import Errors, unrefined

_BIN = 0.14  # of log spread; the rows within one share a kernel width
_RESIDUALS_AT_ONCE = 1 << 19
_KERNEL_WIDTH = 3.0  # times the errors' scale and n^(−1/3)
_DRAWS = 400  # quantiles of the standardised errors, over which a curvature is averaged


@dataclass(frozen=True)
class Levels:
    """Where the fitted levels lie among the errors: at ``stretch[i] * pattern[k]``."""

    pattern: Array
    stretch: Array

    def at(self, rows: Array) -> Array:
        """Give the levels of some rows, as (m, q)."""
        return self.stretch[rows, None] * self.pattern


def fitted_levels(fitted: Fitted, errors: Errors) -> Levels:
    """Give the levels. A local fit draws them apart where the errors spread more."""
    data, loss = fitted.data, fitted.settings.loss
    pattern = np.zeros(1)
    stretch = np.ones(len(data.y))
    if loss.q > 1:
        offsets = unrefined(fitted).row_levels
        offsets -= offsets.mean(axis=1, keepdims=True)
        pattern = data.counts @ offsets / data.n
        if np.ptp(pattern) > data.rounding and not errors.ties.flat:
            stretch = np.maximum(offsets @ pattern / (pattern @ pattern), 0.05)
    if is_check_loss(loss) and loss.q > 1:
        pattern = quantile(errors.values / stretch, loss.taus, data.counts)
    return Levels(pattern, stretch)


def by_spread(errors: Errors, weights: Array, q: int) -> Iterator[tuple[Array, float]]:
    """Yield batches of rows of about one spread, each with a robust scale of their errors."""
    spread = errors.spread
    unit = location_scale(errors.values / spread, weights)[1] or 1.0
    logarithm = np.log(spread)
    bins = np.rint((logarithm - np.average(logarithm, weights=weights)) / _BIN)
    for each in np.unique(bins):
        rows = np.flatnonzero(bins == each)
        scale = unit * np.exp(np.average(logarithm[rows], weights=weights[rows]))
        for batch in np.array_split(rows, 1 + len(rows) * q // _RESIDUALS_AT_ONCE):
            yield batch, float(scale)


def attained_level(loss: CompositeQuantile, held_out: Array, weights: Array) -> float:
    """Give the level that the fit of a single quantile attains on new rows.

    With few rows beyond it in each window, a fit lies nearer the median than its level says, and
    varies as a fit at that milder level does.
    """
    below = np.average(held_out < 0, weights=weights)
    return float(np.median([below, loss.taus[0], 0.5]))


def single_level(loss: CompositeQuantile, errors: Errors, weights: Array) -> float:
    """Give the level at which a single quantile's variance is taken."""
    return attained_level(loss, errors.values, weights) if errors.held_out else float(loss.taus[0])


def modelled_curvature(
    loss: Loss, errors: Errors, weights: Array, levels: Levels
) -> tuple[Array, Array]:
    """Give each row's curvature, summed over the levels, and each level's share of them all."""
    curvature = np.empty(len(weights))
    totals = np.zeros(loss.q)
    if is_check_loss(loss):
        batches = _densities(loss, errors, weights, levels)
    else:
        batches = _curvatures(loss, errors, weights, levels)
    for rows, by_level in batches:
        curvature[rows] = by_level.sum(axis=1)
        totals += weights[rows] @ by_level
    floor = 1e-3 * np.average(curvature * errors.spread, weights=weights)
    return np.maximum(curvature, floor / errors.spread), totals / (totals.sum() or 1.0)


def _densities(
    loss: CompositeQuantile, errors: Errors, weights: Array, levels: Levels
) -> Iterator[tuple[Array, Array]]:
    """Yield rows, and their errors' density at each level, times that level's weight."""
    spread = errors.spread
    standardised = errors.values / spread
    if errors.ties.flat:  # dividing by the spread would part the ties by a hair
        common = density_at_quantiles(errors.values, loss.taus, weights)
        common /= np.average(1 / spread, weights=weights)
    elif loss.q == 1:
        level = single_level(loss, errors, weights)
        common = density_at_quantiles(standardised, [level], weights)
    else:
        common = None
        reach = max(2.6, 0.5 + np.abs(ndtri(loss.taus)).max())
        grid = ndtr(np.linspace(-reach, reach, 41))
        places = quantile(standardised, grid, weights)
        heights = density_at_quantiles(standardised, grid, weights)
    for rows, _ in by_spread(errors, weights, loss.q):
        density = common
        if density is None:
            density = np.interp(levels.at(rows) / spread[rows, None], places, heights, 0.0, 0.0)
        yield rows, loss.weights * density / spread[rows, None]


def _curvatures(
    loss: Loss, errors: Errors, weights: Array, levels: Levels
) -> Iterator[tuple[Array, Array]]:
    """Yield rows, and the loss's mean curvature over errors of their spread."""
    spread = errors.spread
    draws = quantile(errors.values / spread, (np.arange(_DRAWS) + 0.5) / _DRAWS, weights)
    for rows, scale in by_spread(errors, weights, loss.q):
        typical = np.average(spread[rows], weights=weights[rows])
        offsets = np.average(levels.stretch[rows], weights=weights[rows]) * levels.pattern
        step = max(_kernel_width(errors), 0.05) * scale
        for _ in range(30):  # widen the step if the loss is flat at all these errors
            mean = loss.curvature_at(typical * draws[:, None] - offsets, step).mean(axis=0)
            if mean.sum() > 0:
                break
            step *= 2
        yield rows, np.broadcast_to(np.maximum(mean, 0), (len(rows), loss.q))


def kernel_curvature(loss: Loss, errors: Errors, weights: Array, levels: Levels) -> Array:
    """Give Powell's estimate for each row, by a triangular kernel as wide as its spread says."""
    curvature = np.empty(len(weights))
    for rows, scale in by_spread(errors, weights, loss.q):
        residuals = errors.values[rows, None] - levels.at(rows)
        curvature[rows] = loss.curvature_at(residuals, _kernel_width(errors) * scale).sum(axis=1)
    return np.maximum(curvature, 0)


def tied_curvature(loss: Loss, errors: Errors, weights: Array, levels: Levels) -> Array:
    """Give the mean of Powell's estimate among rows of one spread, with a kernel that spans ties.

    Rows that are all tied, such as a group of zeros, make the pooled density far too high for
    the others. This is a ceiling for it.
    """
    curvature = np.empty(len(weights))
    for rows, scale in by_spread(errors, weights, loss.q):
        width = max(_kernel_width(errors) * scale, 2 * errors.ties.step)
        each = loss.curvature_at(errors.values[rows, None] - levels.at(rows), width).sum(axis=1)
        one_more = weights.sum() / errors.size / width  # so that a few rows never give 0
        curvature[rows] = (weights[rows] @ each + one_more) / weights[rows].sum()
    return curvature


def _kernel_width(errors: Errors) -> float:
    return float(_KERNEL_WIDTH * errors.size ** (-1 / 3))
