"""The covariance of the linear coefficients, and the error law behind it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..atoms.losses import CompositeQuantile, Loss
from ..model._fitted import Fitted
from ..smoothers._smoother import LinearMap
from ..support._algebra import pseudo_inverse
from ..support._arguments import number
from ..support._folds import FOLDS, held_out_rows
from ..support._stats import Array
from ..theory._variance import Factors
from ._cache import per_fit
from ._chosen import curve_data, dropped_curves, kept, solve_plainly, unconstrained
from ._loss_scores import Scores, check_factors

_NEGLIGIBLE = 0.01  # parameters to a row, below which residuals are as good as errors


@dataclass(frozen=True)
class Uncertainty:
    """The errors' variance factors, and the covariance of ``β`` that they give."""

    factors: Factors
    covariance: Array


@per_fit
def uncertainty(fitted: Fitted) -> Uncertainty:
    """Give ``R2 (D'WD)⁻¹ G'WG (D'WD)⁻¹``, where ``G = (I − S)'D``.

    ``D`` is the refit's design on the kept columns, and ``S`` maps the response to what the refit
    takes from it for the curves.
    """
    data, refit, active = fitted.data, fitted.linear.refit, kept(fitted)
    design = data.z if refit is None else refit.stage.design[:, active]
    if data.has_index:
        curves = pilot = fitted.smoother.linear_map(curve_data(fitted), design)
        if refit is not None and refit.stage.refit == "paper":
            pilot = fitted.smoother.linear_map(data, design, fitted.linear.pilot)
        elif refit is not None and dropped_curves(fitted).any():
            pilot = fitted.smoother.linear_map(data.without_linear(fitted.beta), design)
        influence = design - pilot.adjoint
    else:
        design = influence = design - data.weights @ design / data.n
        curves = LinearMap(1.0, 1.0, design)
    factors = _error_factors(fitted, curves)
    bread = pseudo_inverse((design.T * data.weights) @ design)[0]
    covariance = np.zeros((len(active), len(active)))
    rows = influence @ bread  # multiplied first, so that no variance rounds below 0
    covariance[np.ix_(active, active)] = factors.r2 * (rows.T * data.weights) @ rows
    return Uncertainty(factors, (covariance + covariance.T) / 2)


def standard_errors(fitted: Fitted) -> Array:
    """Give the standard errors of ``β``, as (p,)."""
    return np.sqrt(uncertainty(fitted).covariance.diagonal())


def conf_int(fitted: Fitted, level: float) -> Array:
    """Give normal confidence intervals for ``β``, as (p, 2)."""
    multiplier = -ndtri((1 - number("level", level, below=1)) / 2)
    return fitted.beta[:, None] + np.outer(multiplier * standard_errors(fitted), [-1, 1])


def _error_factors(fitted: Fitted, curves: LinearMap) -> Factors:
    """Estimate the factors from residuals, allowing for the parameters that were fitted.

    A check loss fits one row exactly for each parameter, which no rescaling undoes. So the
    residuals are held out. Their variance then exceeds the errors' by that of the fit, a known
    multiple, which is divided out.
    """
    data, loss, p = fitted.data, fitted.settings.loss, int(kept(fitted).sum())
    unrefined = fitted.curves.unrefined  # the fit whose parameters were counted
    residuals = (
        fitted if unrefined is fitted.curves else replace(fitted, curves=unrefined)
    ).residuals
    if loss.is_squared_error:
        spare = max(data.n - p - 2 * curves.trace + curves.square_trace, min(data.n / 10, 1))
        return Factors(1.0, 1.0, 1.0).times(data.weights @ residuals**2 / spare)
    rows, size, ratio = len(data.y), p + curves.square_trace, 1.0
    if size > _NEGLIGIBLE * _informative_rows(loss, rows) and rows >= 2 * FOLDS:
        residuals, ratio = _held_out(fitted), max(1 - size / (rows * (1 - 1 / FOLDS)), 0.5)
    if isinstance(loss, CompositeQuantile) and loss.is_check_loss:
        if loss.q == 1 and ratio < 1:
            loss = _attained(loss, residuals, data.weights)
        return check_factors(loss, residuals, data.weights).times(ratio)
    return Scores(fitted, residuals).factors().times(ratio)


def _informative_rows(loss: Loss, rows: int) -> float:
    """Count the rows behind the variance factors: for a check loss, those near its quantiles."""
    if not isinstance(loss, CompositeQuantile):
        return rows
    taus = loss.taus[loss.used_levels]
    beyond = 2 * rows * np.minimum(taus, 1 - taus)
    return float(min(beyond.max(), 2 * np.sum(beyond ** (2 / 3))))


def _attained(loss: CompositeQuantile, held_out: Array, weights: Array) -> CompositeQuantile:
    """Give the level that a quantile fit attains on new rows.

    With few rows beyond it in each window, a fit lies nearer the median than its level says, and
    varies as a fit at that milder level does.
    """
    below = np.average(held_out < 0, weights=weights)
    return CompositeQuantile(taus=[np.median([below, loss.taus[0], 0.5])])


def _held_out(fitted: Fitted) -> Array:
    """Give each row's residual from curves and coefficients that were fitted without its fold."""
    data, rest, active = fitted.data, curve_data(fitted), kept(fitted)
    trial = fitted.settings.for_trials(data)
    choice = trial.choice.on_one_worker()
    linear = unconstrained(fitted, active) if active.any() or not data.has_index else None

    def residuals(held: Array) -> Array:
        out = rest.y[held]
        if linear is not None:
            intercepts, beta = solve_plainly(fitted, linear.on_rows(~held))
            out -= intercepts.mean() + linear.design[held] @ (beta - fitted.beta[active])
        if trial.smoother is None:
            return out
        out -= trial.smoother.held_out_levels(rest, held, trial.loss, choice).mean(axis=1)
        return np.where(np.isnan(out), fitted.residuals[held], out)

    folds = data.draw_folds(np.random.default_rng(0))
    return held_out_rows(residuals, folds, n_jobs=trial.n_jobs, label="standard errors")
