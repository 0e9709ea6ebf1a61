"""Residuals that stand for the errors, although a fit lies nearer its rows than the truth does."""

from dataclasses import dataclass, replace

import numpy as np

from ..atoms._traits import pulled_in
from ..atoms.losses import CompositeQuantile, Loss
from ..errors import DataError
from ..model._fitted import Fitted, per_fit
from ..model._held_out import refitted_residuals
from ..model._spread import spread_and_sources
from ..support._algebra import leverages, pseudo_inverse
from ..support._folds import FOLDS
from ..support._stats import MOST_LEVERAGE, Array, location_scale
from ._chosen import chosen_data, kept, refit_design
from ._plain_model import PlainModel
from ._ties import Ties, find_ties, weights_count_rows

_NEGLIGIBLE = 0.01  # parameters to a row, below which residuals are as good as errors
_HUBER_STEPS = 6  # of the central fit, which need only be rough


@dataclass(frozen=True)
class Leverage:
    """How far the fit follows each row. A row of weight ``w`` counts as ``w`` rows here."""

    linear: Array  # through β
    curves: Array  # through the curves, or the intercept
    sharpness: float  # tr S'S / tr S, which is 1 for a projection and less for a smoother

    @property
    def variance(self) -> Array:
        """The variance of the fit at each row, over that of an error."""
        return self.linear + self.sharpness * self.curves

    @property
    def shrinkage(self) -> Array:
        """The share of an error's variance that its least-squares residual lacks."""
        return self.linear + (2 - self.sharpness) * self.curves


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


@per_fit
def leverage(fitted: Fitted) -> Leverage:
    """Give the leverages of the least-squares fit."""
    data = fitted.data
    nothing = np.empty((len(data.y), 0))
    if fitted.settings.is_joint:  # one linear map holds β too
        linear = np.zeros(len(data.y))
        curves = fitted.smoother.linear_map(chosen_data(fitted), nothing)
    else:
        linear = data.precision * leverages(refit_design(fitted), data.weights)
        if not data.has_index:
            return Leverage(linear, data.precision / data.n, 1.0)
        curves = fitted.smoother.linear_map(fitted.curve_data(), nothing)
    sharpness = min(curves.square_trace / curves.trace, 1.0)
    return Leverage(linear, data.precision * curves.leverage, sharpness)


@per_fit
def errors(fitted: Fitted) -> Errors:
    """Estimate the errors and their spread.

    Least-squares residuals are too small by a known factor. A check loss fits one row exactly for
    each parameter, which no factor undoes, and a cluster pulls the fit further than its rows'
    leverages say. Such residuals are held out, and the variance that the fit adds is divided out.
    """
    data = fitted.data
    loss = fitted.settings.loss
    pull = leverage(fitted)
    weights = data.counts
    size = data.n if weights_count_rows(data) else data.n**2 / (weights @ weights)
    own = unrefined(fitted).residuals
    ties = find_ties(unrefined(fitted), weights @ (pull.linear + pull.curves), size)
    exact = bool((np.abs(own) <= data.rounding).all())
    parameters = float(weights @ pull.variance)
    hold_out = not (exact or ties.flat) and _needs_holding_out(fitted, parameters)
    by_cluster = hold_out and data.clusters is not None and not _has_cluster_effects(fitted)
    if hold_out:
        values = _held_out_errors(fitted, by_cluster)
    elif loss.is_squared_error:
        values = own / np.sqrt(1 - np.minimum(pull.shrinkage, MOST_LEVERAGE))
    else:
        values = own.copy()
    values[(np.abs(values) <= data.rounding) | exact] = 0.0
    values = pulled_in(loss, values, *location_scale(values, weights))
    fit = data.y - own
    central = None if ties.flat else _central_fit(fitted, fit, values)
    spread, sources = _spread(fitted, fit, values, central, ties.step, size)
    of_central = None if central is None else data.y - central
    return Errors(values, hold_out, by_cluster, size, spread, of_central, sources, ties)


def _held_out_errors(fitted: Fitted, by_cluster: bool) -> Array:
    """Give held-out residuals, less the variance that their fit adds."""
    data = fitted.data
    share = np.minimum(data.counts * leverage(fitted).variance, MOST_LEVERAGE)
    added = share / (1 - share)
    if not by_cluster:
        left_out = fitted.curves.left_out_residuals(
            data.with_linear(kept(fitted)), fitted.residuals
        )
        if left_out is not None:
            return left_out / np.sqrt(1 + added)
        data = data.changed(clusters=None)
    refitted = refitted_residuals(fitted, fitted.settings.held_out_folds(data), anchored=True)
    return refitted / np.sqrt(1 + added / (1 - 1 / FOLDS))


def _spread(
    fitted: Fitted, fit: Array, values: Array, central: Array | None, step: float, size: float
) -> tuple[Array, list[str]]:
    """Give each row's scale, and name what it changes with, for ``size`` independent rows."""
    data = fitted.data.with_linear(kept(fitted))
    fit, residuals = (fit, values) if central is None else (central, data.y - central)
    weights = data.counts * (size / data.n)
    spread, sources = spread_and_sources(data, fit, residuals, fitted.settings, weights, step)
    return spread * (location_scale(values / spread, data.counts)[1] or 1.0), sources


def _central_fit(fitted: Fitted, fit: Array, residuals: Array) -> Array | None:
    """Give a rough fit by Huber's loss, unless the fit itself lies near the errors' centre.

    A fit of a tail quantile errs far more than a central one. Its error would pass for unequal
    spread, and for correlation between neighbours.
    """
    centre, scale = location_scale(residuals, fitted.data.counts)
    if abs(centre) <= scale / 2 or fitted.effects.random:
        return None
    try:
        model = PlainModel(chosen_data(fitted), fitted.settings.smoother)
    except DataError:  # there are too few rows for it
        return None
    fit = model.projected(fit + centre)
    for _ in range(_HUBER_STEPS):
        fit += model.projected(np.clip(fitted.data.y - fit, -1.5 * scale, 1.5 * scale))
    return fit


def unrefined(fitted: Fitted) -> Fitted:
    """Give the fit whose parameters the smoother's linear map counts."""
    curves = fitted.curves.unrefined
    return fitted if curves is fitted.curves else replace(fitted, curves=curves)


def _needs_holding_out(fitted: Fitted, parameters: float) -> bool:
    data, loss = fitted.data, fitted.settings.loss
    if data.clusters is not None:
        few = 1 + kept(fitted).sum() > _NEGLIGIBLE * data.n_clusters
        if few and len(data.y) >= 2 * FOLDS:
            return True
    elif loss.is_squared_error:
        return False
    return overfits(loss, len(data.y), parameters)


def _has_cluster_effects(fitted: Fitted) -> bool:
    """Whether many columns belong to single clusters, and cannot be fitted without them."""
    if fitted.effects.random:
        return True
    data = fitted.data
    columns = data.z[:, kept(fitted)]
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
