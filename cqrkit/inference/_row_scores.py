"""What each row adds to the sandwich: its score, and the loss's curvature there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..atoms._traits import is_check_loss
from ..atoms.losses import Loss
from ..data import Data
from ..model._cache import per_fit
from ..model._fitted import Fitted
from ..support._stats import Array
from ._curvature import (
    Levels,
    by_spread,
    fitted_levels,
    kernel_curvature,
    modelled_curvature,
    single_level,
    tied_curvature,
)
from ._loss_scores import FINE, one_slope
from ._residuals import Errors, errors, leverage
from ._ties import weights_count_rows

# Powell's estimate takes over from the model as the rows to a parameter outgrow its noise by
# these factors. They were set by simulation.
_CAUTION_FOR_BETA = 30
_CAUTION_FOR_CURVES = 10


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
    curvature, curve_curvature : ndarray
        ``Σ_k E ψ'_k``: for sums over all the rows, and, steadier, for sums over a window.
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
    curve_curvature: Array
    kernel_noise: Array
    model_noise: float
    unit: float

    @cached_property
    def _members(self) -> sparse.csc_array:
        """A matrix with a row for each cluster, which adds up its rows."""
        count = len(self.score)
        return sparse.csc_array((np.ones(count), self.data.clusters, np.arange(count + 1)))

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
        return RowScores(data, zeros, zeros, zeros, zeros, ones, ones, zeros, 0.0, 1.0)
    spread = found.spread
    pull = leverage(fitted)
    if loss.is_squared_error:
        score, level_score, modelled, kernel = found.values, zeros, ones, ones
    else:
        levels = fitted_levels(fitted, found)
        modelled, shares = modelled_curvature(loss, found, weights, levels)
        score, level_score = _scores(loss, found, weights, levels, shares)
        if found.ties.flat:
            modelled = kernel = np.minimum(modelled, tied_curvature(loss, found, weights, levels))
        else:
            kernel = kernel_curvature(loss, found, weights, levels)
        # The kernel tells rows apart. The model's overall level is the better one in a tail.
        total = weights @ (kernel * spread)
        kernel = kernel * (weights @ (modelled * spread) / total) if total > 0 else modelled
    noise = np.average(((kernel - modelled) * spread) ** 2, weights=weights)
    noise /= np.average(modelled * spread, weights=weights) ** 2
    for_beta = 1 / (1 + _CAUTION_FOR_BETA * noise * weights * pull.linear)
    for_curves = 1 / (1 + _CAUTION_FOR_CURVES * noise * weights * pull.variance)
    model_noise = noise * (1 - np.average(for_beta, weights=weights)) ** 2 + 0.5 * (noise > 0)

    variance = _score_variance(loss, found, weights, score)
    # A row that the fit follows closely has a residual that says little about its error.
    followed = pull.shrinkage * (1 if weights_count_rows(data) else weights)
    assumed = np.clip((followed - 0.2) / 0.3, 0, 1)
    if is_check_loss(loss) and loss.q == 1:
        level = single_level(loss, found, weights)
        variance = np.full(len(score), level * (1 - level))
        assumed = ones if data.clusters is None else assumed
    kurtosis = np.average((score**2 / variance) ** 2, weights=weights)
    kurtosis /= np.average(score**2 / variance, weights=weights) ** 2 or 1.0
    score = np.copysign(np.sqrt((1 - assumed) * score**2 + assumed * variance), score)
    if (count := data.n_clusters) and not found.by_cluster:
        score *= np.sqrt(count / (count - 1))

    unit = float(np.average(modelled, weights=data.weights))
    factor = data.precision / unit
    return RowScores(
        data=data,
        score=factor * score,
        level_score=factor * level_score,
        variance=factor**2 * variance,
        roughness=np.clip(kurtosis - 1, 0, 2) * (1 - assumed) ** 2,
        curvature=(modelled + for_beta * (kernel - modelled)) / unit,
        curve_curvature=(modelled + for_curves * (kernel - modelled)) / unit,
        kernel_noise=noise * for_beta**2,
        model_noise=float(model_noise / found.size),
        unit=unit,
    )


def _scores(
    loss: Loss, found: Errors, weights: Array, levels: Levels, shares: Array
) -> tuple[Array, Array]:
    """Give each row's score, and its further pull on the mean of the intercepts.

    Each intercept responds to its own level's score over that level's share of the curvature.
    """
    score, level_score = np.empty((2, len(weights)))
    used = loss.used_levels & (shares > 0)
    for rows, scale in by_spread(found, weights, loss.q):
        residuals = found.values[rows, None] - levels.at(rows)
        by_level = loss.derivative_at(residuals, FINE * scale)
        score[rows] = by_level.sum(axis=1)
        level_score[rows] = by_level[:, used] @ (1 / shares[used]) / max(used.sum(), 1)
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
