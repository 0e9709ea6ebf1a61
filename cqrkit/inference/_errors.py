"""Estimates of a fit's errors: held-out residuals, their spread, and any ties.

A fit lies nearer its rows than the truth does, so its own residuals are too small.
"""

from dataclasses import dataclass

import numpy as np

from ..atoms._traits import is_check_loss, pulled_in
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..errors import DataError
from ..model._automatic import common_fit
from ..model._fit import Fit, per_whole_fit
from ..model._quantiles import spread_and_sources
from ..model._separate import Stack
from ..support._algebra import pseudo_inverse
from ..support._folds import FOLDS
from ..support._stats import MOST_LEVERAGE, Array, location_scale
from ..theory._density import density_at_quantiles
from ._plain_model import PlainModel

_NEGLIGIBLE = 0.01  # parameters to a row, below which residuals are as good as errors
_CLUSTER_FOLDS = 10  # with five, a standard error changes by 6% from one draw of them to another
_HUBER_STEPS = 6  # of the central fit, which need only be rough
_HEAP = 5  # identical rows, among rows that are mostly single


@dataclass(frozen=True)
class Ties:
    """The tied rows through which a quantile fit passes, when there are more than by chance."""

    share: float = 0.0  # of all the rows, at a typical level
    step: float = 0.0  # in y: the fit jumps by about this much, or does not move at all
    flat: bool = False  # whether they are too many for a density to be estimated among them

    @property
    def variance(self) -> float:
        """The variance of an error that is uniform within one step to either side."""
        return self.step**2 / 3


@dataclass(frozen=True)
class Errors:
    """Estimates of the errors, about the mean of the fitted levels."""

    values: Array
    held_out: bool
    by_cluster: bool  # whether whole clusters were held out
    size: float  # the number of independent rows that they amount to
    spread: Array  # each row's scale
    central: Array | None  # the residuals of a rough central fit, if the fit itself is of a tail
    sources: list[str]  # that the spread clearly changes with, the clearest first
    ties: Ties

    @property
    def exact(self) -> bool:
        """Whether the fit passes through every row."""
        return not self.values.any()


def is_robust(fitted: Fit) -> bool:
    """Whether the errors' law may change from row to row."""
    return fitted.settings.cov_type == "robust"


@per_whole_fit
def errors(fitted: Fit) -> Errors:
    """Estimate the errors and their spread.

    Least-squares residuals are too small by a known factor. A check loss fits one row exactly for
    each parameter, which no factor undoes, and a cluster pulls the fit further than its rows'
    leverages say. Such residuals are held out, and the variance that the fit adds is divided out.
    """
    data, loss, leverage = fitted.data, fitted.settings.loss, fitted.leverage
    weights, own = data.counts, fitted.unrefined.residuals
    size = data.n if weights_count_rows(data) else data.n**2 / (weights @ weights)
    ties = _find_ties(fitted.unrefined, weights @ (leverage.linear + leverage.curves), size)
    exact = bool((np.abs(own) <= data.rounding).all())

    held_out = by_cluster = False
    total = float(weights @ leverage.variance)
    if isinstance(fitted, Stack):
        values = fitted.mean(lambda part: errors(part).values)
        by_cluster = errors(fitted.middle).by_cluster
    elif not (exact or ties.flat) and _needs_holding_out(fitted, total):
        held_out, by_cluster = True, data.clusters is not None and not _has_cluster_effects(fitted)
        share = np.minimum(weights * leverage.variance, MOST_LEVERAGE)
        added = share / (1 - share)
        if fitted.settings.is_additive and not by_cluster:
            values = fitted.leave_one_out(fitted.kept) / np.sqrt(1 + added)
        else:
            rows, count = (
                (data, _CLUSTER_FOLDS) if by_cluster else (data.changed(clusters=None), FOLDS)
            )
            values = held_out_errors(
                fitted, fitted.settings.held_out_folds(rows, count), anchored=True
            )
            values /= np.sqrt(1 + added / (1 - 1 / count))
    elif loss.is_squared_error:
        values = own / np.sqrt(1 - np.minimum(leverage.shrinkage, MOST_LEVERAGE))
    else:
        values = own.copy()
    values[(np.abs(values) <= data.rounding) | exact] = 0.0
    values = pulled_in(loss, values, *location_scale(values, weights))

    centre = data.y - own
    central = None if ties.flat else _central_residuals(fitted, centre, values)
    centre, shown = (centre, values) if central is None else (data.y - central, central)
    spread, sources = spread_and_sources(fitted, centre, shown, size, ties.step)
    spread *= location_scale(values / spread, weights)[1] or 1.0
    return Errors(values, held_out, by_cluster, size, spread, central, sources, ties)


def _central_residuals(fitted: Fit, fit: Array, residuals: Array) -> Array | None:
    """Those of a rough fit by Huber's loss, unless the fit itself lies near the errors' centre.

    A fit of a tail quantile errs far more than a central one. Its error would pass for unequal
    spread, and for correlation between neighbours.
    """
    centre, scale = location_scale(residuals, fitted.data.counts)
    if abs(centre) <= scale / 2 or fitted.effects.random:
        return None
    try:
        model = PlainModel(fitted, fitted.chosen_data)
    except DataError:  # there are too few rows for it
        return None
    fit = model.projected(fit + centre)
    for _ in range(_HUBER_STEPS):
        fit += model.projected(np.clip(fitted.data.y - fit, -1.5 * scale, 1.5 * scale))
    return fitted.data.y - fit


def held_out_errors(fitted: Fit, folds: Array, anchored: bool) -> Array:
    """Each row's residual about the mean of the levels, from a fit without its fold."""
    levels = fitted.held_out(folds, anchored)
    shares = fitted.settings.loss.weights if levels.shape[1] > 1 else None  # type: ignore[attr-defined]
    return fitted.data.y - np.average(levels, axis=1, weights=shares)


def _needs_holding_out(fitted: Fit, parameters: float) -> bool:
    data, loss = fitted.data, fitted.settings.loss
    if data.clusters is not None:
        few = 1 + fitted.kept.sum() > _NEGLIGIBLE * data.n_clusters
        if few and len(data.y) >= 2 * FOLDS:
            return True
    elif loss.is_squared_error:
        return False
    return overfits(loss, len(data.y), parameters)


def _has_cluster_effects(fitted: Fit) -> bool:
    """Whether many columns belong to single clusters, and cannot be fitted without them."""
    if fitted.effects.random:
        return True
    data = fitted.data
    columns = data.z[:, fitted.kept]
    folds = fitted.settings.held_out_folds(data)

    def rank(rows: Array) -> int:
        centred = columns[rows] - columns[rows.argmax()]  # a constant column becomes exactly 0
        centred -= centred.mean(axis=0)
        return pseudo_inverse(centred.T @ centred)[1]

    lost = sum(columns.shape[1] - rank(folds != fold) for fold in np.unique(folds))
    return lost > max(data.n_clusters / 10, 1)


def overfits(loss: Loss, rows: int, parameters: float) -> bool:
    """Whether so many parameters spoil a fit's own residuals, and there are rows to hold out."""
    informative = float(rows)
    if isinstance(loss, CompositeQuantile):  # only the rows near its quantiles count
        taus = loss.taus[loss.used_levels]
        beyond = 2 * rows * np.minimum(taus, 1 - taus)
        informative = float(min(beyond.max(), 2 * np.sum(beyond ** (2 / 3))))
    return parameters > _NEGLIGIBLE * informative and rows >= 2 * FOLDS


def _tied_rows(data: Data) -> Array:
    """Tell which rows share their response with another, or stand for a heap of equal rows."""
    _, places, counts = np.unique(data.y, return_inverse=True, return_counts=True)
    heaped = (data.counts >= _HEAP) & _mostly_single(data)
    return (counts[places] > 1) | heaped


def weights_count_rows(data: Data) -> bool:
    """Whether the weights come from rows that repeat by chance, as a discrete response's do."""
    weights = data.counts.round(9)
    if (weights % 1).any() or data.n > 1e15:
        return False
    return _mostly_single(data) or bool(weights @ _tied_rows(data) > data.n / 2)


def _mostly_single(data: Data) -> bool:
    return bool(np.mean(data.counts.round(9) == 1) >= 0.5)


def _find_ties(fitted: Fit, parameters: float, size: float) -> Ties:
    """Measure the ties of a fit with so many parameters, to ``size`` independent rows."""
    data, loss = fitted.data, fitted.settings.loss
    if not is_check_loss(loss):
        return Ties()
    tied = _tied_rows(data)
    if not tied.any():
        return Ties()
    if fitted.settings.slopes == "shrunk" and not data.has_effects:
        fitted = common_fit(fitted)  # rounded corners hide the ties on which a quantile rests
    levels = fitted.levels_on(fitted.data)[tied]
    resting = np.abs(data.y[tied, None] - levels) <= 100 * data.rounding
    share = float(data.counts[tied] @ resting @ loss.weights / (data.n * loss.q))
    if share * size <= 2 * parameters:  # any fit passes through a row for each parameter
        return Ties()
    residuals = np.where(np.abs(fitted.residuals) > data.rounding, fitted.residuals, 0.0)
    density = loss.weights @ density_at_quantiles(residuals, loss.taus, data.counts) / loss.q
    return Ties(share, float(share / density), share > 0.2 * size ** (-1 / 3))
