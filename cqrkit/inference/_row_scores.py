"""What each row adds to the sandwich: its score, and the loss's expected curvature there.

For a check loss the curvature is the errors' density, of which two estimates are blended. Powell's
kernel estimate looks only at the row's own residual. It is noisy, but its averages are right
whatever the errors' law. The modelled one is its mean over all the errors, as they would be at this
row's spread. It is steady, but wrong if their law changes in more than its spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..atoms._scores import Levels
from ..atoms._traits import is_check_loss
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..model._fitted import Fitted, per_fit
from ..support._algebra import summing_by
from ..support._stats import CURVATURE_STEP, MOST_WIDENINGS, Array, quantile
from ..theory._density import density_at_quantiles
from ._loss_scores import FINE, one_slope
from ._residuals import Errors, errors, leverage, unrefined
from ._ties import weights_count_rows

_DRAWS = 400  # quantiles of the standardised errors, over which the modelled curvature is averaged
_TABLE_STEP = 0.1  # of the log of the spread, between the values at which it is worked out

# Powell's estimate takes over from the model as the rows to a parameter outgrow its relative
# variance by this factor. By itself it leaves a rare dummy's few rows with hardly any density.
_CAUTION = 30
_FOLLOWED = 1 / 3  # of a row's error: if the fit takes up more, its score is modelled


@dataclass(frozen=True)
class RowScores:
    """The rows' terms, scaled so that the curvature has mean 1 and a score is in units of ``y``.

    A score includes its row's precision, so it goes with ``data.counts``. A curvature does not, so
    it goes with ``data.weights``.

    Attributes
    ----------
    score : ndarray
        ``Σ_k ψ_k``, the loss's derivative. Where a row's own says little, its size is modelled.
    level_score : ndarray
        What the mean of the intercepts responds to besides. It is 0 for a loss of one level.
    variance : ndarray
        The variance of the score, by a model. It sets only degrees of freedom.
    roughness : ndarray
        The variance of the squared score, over its squared mean.
    curvature : ndarray
        ``Σ_k E ψ'_k``.
    kernel_noise, model_noise : ndarray, float
        The relative variances of a row's curvature: its own, and that which all rows share.
    unit : float
        The mean curvature, by which the terms were divided.
    """

    data: Data
    score: Array
    level_score: Array
    variance: Array
    roughness: Array
    curvature: Array
    kernel_noise: Array
    model_noise: float
    unit: float

    @cached_property
    def _members(self) -> sparse.csc_array:
        """A matrix with a row for each cluster, which adds up its rows."""
        assert self.data.clusters is not None
        return summing_by(self.data.clusters, np.ones(len(self.score)))

    @cached_property
    def multiplicity(self) -> Array:
        """What a row's weight does to a variance. In a cluster, its copies err as one."""
        weights = self.data.counts
        return weights if self.data.clusters is None else weights**2

    def cluster_sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """Add up the (m, k) values of some rows by cluster."""
        members = self._members if rows == slice(None) else self._members[:, rows]
        return members @ values

    def independent(self, terms: Array, rows: slice = slice(None)) -> tuple[slice, Array]:
        """Turn (m, k) terms of a weighted sum into ones whose cross-products give its covariance.

        They belong to rows, or else to clusters. The slice says to which.
        """
        weights = self.data.counts[rows, None]
        if self.data.clusters is None:
            return slice(*rows.indices(len(self.score))[:2]), terms * np.sqrt(weights)
        sums = self.cluster_sums(terms * weights, rows)
        return slice(0, len(sums)), sums


@per_fit
def row_scores(fitted: Fitted) -> RowScores:
    """Work out the rows' terms."""
    data = fitted.data
    loss = fitted.settings.loss
    found = errors(fitted)
    weights = data.counts
    ones = np.ones(len(data.y))
    zeros = np.zeros(len(data.y))
    if found.exact:
        return RowScores(data, zeros, zeros, zeros, zeros, ones, zeros, 0.0, 1.0)
    spread = found.spread
    pull = leverage(fitted)
    if loss.is_squared_error:
        score, level_score, modelled, kernel = found.values, zeros, ones, ones
    else:
        levels = fitted_levels(fitted, found)
        modelled, shares = modelled_curvature(levels, found, weights)
        kernel = levels.curvatures(found.values, _kernel_widths(found, spread))
        score, level_score = _scores(levels, found, weights, shares)
        if is_check_loss(loss) and loss.q == 1 and not found.ties.flat:
            # A kernel flattens the density at the one level on which everything then rests.
            level = _single_level(loss, found, weights)
            (density,) = density_at_quantiles(found.values / spread, [level], weights)
            factor = density / np.average(modelled * spread, weights=weights)
            modelled, kernel = factor * modelled, factor * kernel
    noise = np.average(((kernel - modelled) * spread) ** 2, weights=weights)
    noise /= np.average(modelled * spread, weights=weights) ** 2
    trust = 1 / (1 + _CAUTION * noise * weights * pull.variance)
    model_noise = noise * (1 - np.average(trust, weights=weights)) ** 2 + 0.5 * (noise > 0)

    # A row that the fit follows closely has a residual that says little about its error.
    variance = _score_variance(loss, found, weights, score)
    assumed = pull.shrinkage * (1 if weights_count_rows(data) else weights) > _FOLLOWED
    if is_check_loss(loss) and loss.q == 1:  # the score of one quantile has a known variance
        level = _single_level(loss, found, weights)
        variance = np.full(len(score), level * (1 - level))
        assumed |= data.clusters is None
    kurtosis = np.average((score**2 / variance) ** 2, weights=weights)
    kurtosis /= np.average(score**2 / variance, weights=weights) ** 2 or 1.0
    score = np.where(assumed, np.copysign(np.sqrt(variance), score), score)
    if (count := data.n_clusters) and not found.by_cluster:
        score *= np.sqrt(count / (count - 1))

    unit = float(np.average(modelled, weights=data.weights))
    factor = data.precision / unit
    return RowScores(
        data=data,
        score=factor * score,
        level_score=factor * level_score,
        variance=factor**2 * variance,
        roughness=np.clip(kurtosis - 1, 0, 2) * ~assumed,
        curvature=(modelled + trust * (kernel - modelled)) / unit,
        kernel_noise=noise * trust**2,
        model_noise=float(model_noise / found.size),
        unit=unit,
    )


def fitted_levels(fitted: Fitted, found: Errors) -> Levels:
    """Give the levels among the errors. A local fit draws them apart where those spread more."""
    data, loss = fitted.data, fitted.settings.loss
    if loss.q == 1:
        return Levels(loss, np.zeros(1))
    by_row = unrefined(fitted).row_levels
    by_row -= by_row.mean(axis=1, keepdims=True)
    offsets = data.counts @ by_row / data.n
    stretch = np.ones(len(data.y))
    if np.ptp(offsets) > data.rounding and not found.ties.flat:
        stretch = np.maximum(by_row @ offsets / (offsets @ offsets), 0.05)
    return Levels(loss, offsets, stretch).among(found.values, data.counts)


def attained_level(loss: CompositeQuantile, held_out: Array, weights: Array) -> float:
    """Give the level that the fit of a single quantile attains on new rows.

    With few rows beyond it in each window, a fit lies nearer the median than its level says, and
    varies as a fit at that milder level does.
    """
    below = np.average(held_out < 0, weights=weights)
    return float(np.median([below, loss.taus[0], 0.5]))


def _single_level(loss: CompositeQuantile, found: Errors, weights: Array) -> float:
    return attained_level(loss, found.values, weights) if found.held_out else float(loss.taus[0])


def _kernel_widths(found: Errors, spread: Array) -> Array:
    """Give how far Powell's kernel reaches at these spreads. It spans the step between any ties."""
    return np.maximum(CURVATURE_STEP * found.size ** (-1 / 3) * spread, 2 * found.ties.step)


def modelled_curvature(levels: Levels, found: Errors, weights: Array) -> tuple[Array, Array]:
    """Give each row's modelled curvature, and each level's share of it in a typical row."""
    draws = quantile(found.values / found.spread, (np.arange(_DRAWS) + 0.5) / _DRAWS, weights)
    # Dividing a row by its stretch leaves a function of one number, which is tabulated.
    logarithms = np.log(found.spread / levels.stretch)
    count = 2 + int(np.ptp(logarithms) / _TABLE_STEP)
    grid = np.linspace(logarithms.min(), logarithms.max(), count)
    spreads = np.repeat(np.exp(grid), _DRAWS)[:, None]
    residuals = spreads * np.tile(draws, count)[:, None] - levels.offsets
    widths = _kernel_widths(found, spreads)
    for _ in range(MOST_WIDENINGS):  # the loss may be straight at all these errors
        curvatures = np.maximum(levels.loss.curvature_at(residuals, widths), 0)
        table = curvatures.reshape(count, _DRAWS, -1).mean(axis=1)
        if table.any():
            break
        widths = 2 * widths
    totals = table.sum(axis=1) * np.exp(grid)
    totals = np.maximum(totals, 1e-3 * totals.max())
    typical = table[np.abs(grid - np.average(logarithms, weights=weights)).argmin()]
    return np.interp(logarithms, grid, totals) / found.spread, typical / (typical.sum() or 1.0)


def _scores(levels: Levels, found: Errors, weights: Array, shares: Array) -> tuple[Array, Array]:
    """Give each row's score, and its further pull on the mean of the intercepts.

    Each intercept responds to its own level's score over that level's share of the curvature.
    """
    loss, step = levels.loss, FINE * found.spread
    used = loss.used_levels & (shares > 0)
    responses = used / np.where(used, shares, 1) / max(used.sum(), 1)
    score = levels.scores(found.values, step)
    level_score = levels.scores(found.values, step, responses)
    if not loss.is_check_loss and np.ptp(score) <= 1e-9 * np.abs(score).max():
        raise one_slope(loss)
    if found.ties.flat:  # the tied rows' scores may be anywhere between two slopes
        score -= np.average(score, weights=weights)
        level_score -= np.average(level_score, weights=weights)
    return score, (level_score - score) * (loss.q > 1)


def _score_variance(loss: Loss, found: Errors, weights: Array, score: Array) -> Array:
    """Model the score's variance as a power of the spread: 0 for a bounded score, else 2."""
    spread = found.spread
    bounded = loss.is_robust_at(float(np.median(spread)))
    shape = np.ones(len(score)) if bounded else spread**2
    return shape * max(np.average(score**2 / shape, weights=weights), np.finfo(float).tiny)
