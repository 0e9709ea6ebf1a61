"""What each row adds to the sandwich: its score, and the loss's expected curvature there.

For a check loss the curvature is the errors' density, of which two estimates are blended. Powell's
kernel estimate looks only at the row's own residual. It is noisy, but its averages are right
whatever the errors' law. The modelled one is its mean over all the errors, as they would be at this
row's spread. It is steady, but wrong if their law changes in more than its spread.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..atoms._traits import Levels, is_check_loss, pulled_in
from ..atoms.losses import Loss
from ..data import Data
from ..errors import DataError
from ..model._additive import AdditiveFit
from ..model._fit import Fit, per_fit, per_whole_fit
from ..support._algebra import summing_by
from ..support._folds import FOLDS
from ..support._stats import CURVATURE_STEP, MOST_WIDENINGS, Array, location_scale, quantile
from ..theory._density import density_at_quantiles, effective_size
from ..theory._variance import Factors, score_factors, variance_factors
from ._errors import Errors, errors, held_out_errors, is_robust, overfits, weights_count_rows

_TABLE = 4000  # residuals at which a loss is evaluated; its score is interpolated between them
FINE = 1e-4  # the step of a derivative, in residual scales


def one_slope(loss: Loss) -> DataError:
    """Make the error for a loss that is straight across all the residuals."""
    return DataError(
        f"{loss!r} has one slope at every residual, so the data do not determine the fit or its "
        "standard errors; give the loss a kink or a bend among them."
    )


@per_fit
def error_factors(fitted: Fit) -> Factors:
    """Estimate the paper's ``R1`` and ``R2``, for independent errors that all follow one law.

    A check loss fits one row exactly for each parameter, which no rescaling undoes. So the
    residuals are held out. Their variance then exceeds the errors' by that of the fit, a known
    multiple, which is divided out.
    """
    data, loss, leverage = fitted.data, fitted.settings.loss, fitted.leverage
    residuals, rows = fitted.unrefined.residuals, len(data.y)
    if loss.is_squared_error:
        spare = max(data.n - data.weights @ leverage.shrinkage, min(data.n / 10, 1))
        return Factors(1.0, 1.0, 1.0).times(data.weights @ residuals**2 / spare)

    size, ratio = float(data.weights @ leverage.variance), 1.0
    if overfits(loss, rows, size):
        residuals = held_out_errors(fitted, fitted.settings.held_out_folds(data), anchored=False)
        ratio = max(1 - size / (rows * (1 - 1 / FOLDS)), 0.5)
    if not is_check_loss(loss):
        return LossScores(fitted, residuals).factors().times(ratio)
    taus, weights = loss.taus, loss.weights
    if loss.q == 1 and ratio < 1:
        taus = np.array([attained_level(taus[0], residuals, data.weights)])
    density = density_at_quantiles(residuals, taus, data.weights)
    return variance_factors(taus, weights, density).times(ratio)


def attained_level(tau: float, held_out: Array, weights: Array) -> float:
    """The level that the fit of a single quantile attains on new rows.

    With few rows beyond it in each window, a fit lies nearer the median than its level says, and
    varies as a fit at that milder level does.
    """
    below = np.average(held_out < 0, weights=weights)
    return float(np.median([below, tau, 0.5]))


class LossScores:
    """The derivatives of any convex loss at some residuals, by central differences.

    Attributes
    ----------
    scale : float
        A robust scale of the residuals; 0 if they are rounding errors.
    step : float
        ``scale · n^(−1/3)``: a kink of the loss is smoothed over about this width.
    """

    def __init__(self, fitted: Fit, residuals: Array) -> None:
        self._loss: Loss = fitted.settings.loss
        self._weights = weights = fitted.data.weights
        centre, self.scale = location_scale(residuals, weights)
        if self.scale < (least := fitted.data.rounding):
            far = np.abs(residuals - centre) > least
            self.scale = float(np.median(np.abs(residuals[far] - centre))) if far.any() else 0.0
        residuals = pulled_in(self._loss, residuals, centre, self.scale)
        self._residuals = residuals
        self.step = self.scale * effective_size(residuals, weights) ** (-1 / 3)
        ordered = np.sort(residuals)
        self._knots = np.unique(np.r_[ordered[:: 1 + len(ordered) // _TABLE], ordered[-1]])
        self._levels = Levels(self._loss, _offsets(fitted)).among(residuals, weights)
        self._by_level = self._knots[:, None] - self._levels.offsets

    def _at_rows(self, column: Array) -> Array:
        return np.interp(self._residuals, self._knots, column)

    def total(self) -> Array:
        """``Σ_k ψ_k`` for each row, smoothed."""
        return self._at_rows(self._levels.scores(self._knots, self.step))

    def _shares(self) -> Array:
        """Each knot's share of the weight."""
        nearest = np.searchsorted((self._knots[1:] + self._knots[:-1]) / 2, self._residuals)
        return np.bincount(nearest, self._weights, len(self._knots)) / self._weights.sum()

    def slopes(self) -> Array:
        """``E ψ'_k``, over a wider step if the loss is flat at all the residuals."""
        shares = self._shares()
        step = self.step
        for _ in range(60):
            slopes = shares @ self._loss.curvature_at(self._by_level, 2 * step)
            if (slopes[self._loss.used_levels] > 0).all():
                break
            step *= 2
        return np.maximum(slopes, 1e-12 * slopes.max())

    def factors(self) -> Factors:
        """The sandwich of an M-estimator, ``Var ψ / (E ψ')²``."""
        if not self.scale:
            return Factors(0.0, 0.0, 0.0)
        shares = self._shares()
        scores = self._loss.derivative_at(self._by_level, FINE * self.scale)
        if not np.ptp(scores, axis=0).any():
            raise one_slope(self._loss)
        scores -= shares @ scores
        covariance = (scores.T * shares) @ scores
        return score_factors(covariance, self.slopes(), np.ones(self._loss.q))


def _offsets(fitted: Fit) -> Array:
    """Where the fitted levels lie about their mean."""
    some = fitted.data.u[:: 1 + len(fitted.data.u) // 200]
    loss = fitted.settings.loss
    if loss.q == 1 or loss.is_check_loss:  # those of a check loss are found among the residuals
        return np.zeros(loss.q)
    intercepts = fitted.intercepts(some).mean(axis=0)
    return intercepts - intercepts.mean()


# What each row adds to the sandwich: its score, and the loss's expected curvature there.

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
    scores : ndarray of shape (n, draws, kinds)
        The first kind is ``Σ_k ψ_k``, the loss's derivative. Where a row's own says little, its
        size is modelled. With common slopes the second is what the mean of the intercepts responds
        to besides. With shrunk ones there is a kind for each function of the level. Robust scores
        are one draw. For ``cov_type="iid"``, two draws have the cross-products of the errors' law.
    variance : ndarray
        The variance of the score, by a model. It sets only degrees of freedom.
    roughness : ndarray
        The variance of the squared score, over its squared mean.
    by_level : ndarray of shape (n, q) or (n, 1)
        The curvature ``E ψ'_k``, or with common slopes its sum. It is None if all rows are alike.
    kernel_noise, model_noise : ndarray, float
        The relative variances of a row's curvature: its own, and that which all rows share.
    unit : float
        The mean curvature, by which the terms were divided.
    """

    data: Data
    scores: Array
    variance: Array
    roughness: Array
    by_level: Any
    kernel_noise: Array
    model_noise: float
    unit: float

    @cached_property
    def curvature(self) -> Any:
        """Each row's sum of ``by_level``."""
        return None if self.by_level is None else self.by_level.sum(axis=1)

    @cached_property
    def _members(self) -> sparse.csc_array:
        """A matrix with a row for each cluster, which adds up its rows."""
        assert self.data.clusters is not None
        return summing_by(self.data.clusters, np.ones(len(self.scores)))

    @cached_property
    def multiplicity(self) -> Array:
        """What a row's weight does to a variance. In a cluster, its copies err as one."""
        weights = self.data.counts
        return weights if self.data.clusters is None else weights**2

    def cluster_sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """Add up the (m, k) values of some rows by cluster."""
        members = self._members if rows == slice(None) else self._members[:, rows]
        return members @ values

    def independent(self, weights: Array, rows: slice = slice(None)) -> tuple[slice, Array]:
        """Turn some rows' (m, kinds, k) weights into terms whose cross-products are a covariance.

        The terms, as (m, draws, k), belong to rows or else to clusters. The slice says to which.
        """
        terms = self.scores[rows, :, : weights.shape[1]] @ weights
        counts = self.data.counts[rows, None, None]
        if self.data.clusters is None:
            return slice(*rows.indices(len(self.scores))[:2]), terms * np.sqrt(counts)
        sums = self.cluster_sums((terms * counts)[:, 0], rows)
        return slice(0, len(sums)), sums[:, None]


@per_whole_fit
def row_scores(fitted: Fit) -> RowScores:
    """Work out the rows' terms."""
    data, loss, weights = fitted.data, fitted.settings.loss, fitted.data.counts
    ones, zeros = np.ones(len(data.y)), np.zeros(len(data.y))
    functions = fitted.solution.smoothness.functions if isinstance(fitted, AdditiveFit) else None
    if not is_robust(fitted):
        r1, r2, r12 = (getattr(error_factors(fitted), name) for name in ("r1", "r2", "r12"))
        values, vectors = np.linalg.eigh([[r2, r12 - r2], [r12 - r2, r1 - 2 * r12 + r2]])
        draws = np.broadcast_to((vectors * np.sqrt(np.maximum(values, 0))).T, (len(ones), 2, 2))
        return RowScores(data, draws, zeros, zeros, None, zeros, 0.0, 1.0)
    if (found := errors(fitted)).exact:
        nothing = np.zeros((len(ones), 1, 2 if functions is None else functions.shape[1]))
        flat = (
            np.full((len(ones), 1), 1.0)
            if functions is None
            else np.full((len(ones), loss.q), 1 / loss.q)
        )
        return RowScores(data, nothing, zeros, zeros, flat, zeros, 0.0, 1.0)

    spread, leverage = found.spread, fitted.leverage
    tau = float(loss.taus[0]) if is_check_loss(loss) and loss.q == 1 else None
    if tau is not None and found.held_out:
        tau = attained_level(tau, found.values, weights)
    if loss.is_squared_error:
        scores, modelled, kernel = np.c_[found.values, zeros], ones, ones
    else:
        levels, step = fitted_levels(fitted, found), FINE * spread
        if isinstance(fitted, AdditiveFit) and functions is not None:
            step = fitted.solution.smoothness.noise.width / data.precision  # it steadies contrasts
        modelled, shares = modelled_curvature(levels, found, weights)
        kernel = levels.curvatures(found.values, _kernel_widths(found, spread))
        scores = _scores(levels, found, weights, shares, functions, step)
        if tau is not None and not found.ties.flat:
            # A kernel flattens the density at the one level on which everything then rests.
            (density,) = density_at_quantiles(found.values / spread, [tau], weights)
            factor = density / np.average(modelled * spread, weights=weights)
            modelled, kernel = factor * modelled, factor * kernel

    noise = np.average(((kernel - modelled) * spread) ** 2, weights=weights)
    noise /= np.average(modelled * spread, weights=weights) ** 2
    parameters = weights * leverage.variance * (1 if functions is None else functions.shape[1])
    powell_weight = 1 / (1 + _CAUTION * noise * parameters)
    model_noise = noise * (1 - np.average(powell_weight, weights=weights)) ** 2 + 0.5 * (noise > 0)

    by_level = (modelled + powell_weight * (kernel - modelled))[:, None]
    if functions is not None:  # the law's shape may change from row to row
        gaps = found.values[:, None] - np.outer(levels.stretch, levels.offsets)
        own = np.maximum(loss.curvature_at(gaps, _kernel_widths(found, spread)[:, None]), 0)
        by_level = np.outer(modelled * (1 - powell_weight), shares) + powell_weight[:, None] * own

    # A row that the fit follows closely has a residual that says little about its error.
    score = scores[:, 0]
    variance = _score_variance(loss, found, weights, score)
    assumed = leverage.shrinkage * (1 if weights_count_rows(data) else weights) > _FOLLOWED
    if tau is not None:  # the score of one quantile has a known variance
        variance = np.full(len(score), tau * (1 - tau))
        assumed |= data.clusters is None
    kurtosis = np.average((score**2 / variance) ** 2, weights=weights)
    kurtosis /= np.average(score**2 / variance, weights=weights) ** 2 or 1.0
    score[assumed] = np.copysign(np.sqrt(variance), score)[assumed]
    if (count := data.n_clusters) and not found.by_cluster:
        scores[:, : 1 if functions is None else None] *= np.sqrt(count / (count - 1))
    if functions is not None:  # HC1's factor, since a column has a free slope for each function
        scores /= np.sqrt(1 - min(fitted.kept.sum() * functions.shape[1] / found.size, 0.5))

    unit = float(np.average(modelled, weights=data.weights))
    factor = data.precision / unit
    return RowScores(
        data=data,
        scores=(factor[:, None] * scores)[:, None],
        variance=factor**2 * variance,
        roughness=np.clip(kurtosis - 1, 0, 2) * ~assumed,
        by_level=by_level / unit,
        kernel_noise=noise * powell_weight**2,
        model_noise=float(model_noise / found.size),
        unit=unit,
    )


def fitted_levels(fitted: Fit, found: Errors) -> Levels:
    """Place the levels among the errors. A local fit draws them apart where those spread more."""
    data, loss = fitted.data, fitted.settings.loss
    if loss.q == 1:
        return Levels(loss, np.zeros(1))
    by_row = fitted.unrefined.levels_on(data)
    by_row -= by_row.mean(axis=1, keepdims=True)
    offsets = data.counts @ by_row / data.n
    stretch = np.ones(len(data.y))
    if np.ptp(offsets) > data.rounding and not found.ties.flat:
        stretch = np.maximum(by_row @ offsets / (offsets @ offsets), 0.05)
    return Levels(loss, offsets, stretch).among(found.values, data.counts)


def _kernel_widths(found: Errors, spread: Array) -> Array:
    """How far Powell's kernel reaches at these spreads. It spans the step between any ties."""
    return np.maximum(CURVATURE_STEP * found.size ** (-1 / 3) * spread, 2 * found.ties.step)


def modelled_curvature(levels: Levels, found: Errors, weights: Array) -> tuple[Array, Array]:
    """Each row's modelled curvature, and each level's share of it in a typical row."""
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


def _scores(
    levels: Levels,
    found: Errors,
    weights: Array,
    shares: Array,
    functions: Array | None,
    step: Array,
) -> Array:
    """Each row's scores, as (n, kinds). ``shares`` are the levels' shares of the curvature."""
    loss, used = levels.loss, levels.loss.used_levels & (shares > 0)
    mixes = functions
    if mixes is None:  # an intercept responds to its own level's score over that level's share
        mixes = np.c_[np.ones(loss.q), used / np.where(used, shares, 1) / max(used.sum(), 1)]
    scores = np.column_stack([levels.scores(found.values, step, m) for m in mixes.T])
    if not loss.is_check_loss and np.ptp(scores[:, 0]) <= 1e-9 * np.abs(scores[:, 0]).max():
        raise one_slope(loss)
    if found.ties.flat:  # the tied rows' scores may be anywhere between two slopes
        scores -= np.average(scores, axis=0, weights=weights)
    if functions is None:
        scores[:, 1] = (scores[:, 1] - scores[:, 0]) * (loss.q > 1)
    return scores


def _score_variance(loss: Loss, found: Errors, weights: Array, score: Array) -> Array:
    """Model the score's variance as a power of the spread: 0 for a bounded score, else 2."""
    spread = found.spread
    bounded = loss.is_robust_at(float(np.median(spread)))
    shape = np.ones(len(score)) if bounded else spread**2
    return shape * max(np.average(score**2 / shape, weights=weights), np.finfo(float).tiny)
