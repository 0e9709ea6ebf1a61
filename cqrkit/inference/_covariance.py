"""The covariance of the linear coefficients, and the error law behind it."""

from dataclasses import dataclass, replace

import numpy as np

from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..model._chain import Fitted
from ..model._trial import held_out_levels
from ..problems._regression import LinearSolver
from ..smoothers.kernel._influence import Smoother, pseudo_inverse, smoother
from ..smoothers.kernel._windows import Windows
from ..solvers._with_cvxpy import Choice, Effort
from ..support._runtime import parallel_map
from ..support._stats import FOLDS, Array
from ._cache import per_fit
from ._chosen import curve_data, dropped_curves, kept, plain, unconstrained
from ._scores import Factors, Scores, check_factors

_STEPS = 3  # grid points to a bandwidth, for local linear fits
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
        curves = pilot = _smoother(fitted, curve_data(fitted), design)
        if refit is not None and refit.stage.refit == "paper":
            pilot = _smoother(fitted, data, design)
        elif refit is not None and dropped_curves(fitted).any():
            pilot = _smoother(fitted, data.without_linear(fitted.beta), design)
        influence = design - pilot.adjoint
    else:
        design = influence = design - data.weights @ design / data.n
        curves = Smoother(1.0, 1.0, design)
    factors = _error_factors(fitted, curves)
    bread = pseudo_inverse((design.T * data.weights) @ design)[0]
    covariance = np.zeros((len(active), len(active)))
    rows = influence @ bread  # multiplied first, so that no variance rounds below 0
    covariance[np.ix_(active, active)] = factors.r2 * (rows.T * data.weights) @ rows
    return Uncertainty(factors, (covariance + covariance.T) / 2)


def _smoother(fitted: Fitted, data: Data, columns: Array) -> Smoother:
    settings, local = fitted.settings, fitted.linear.pilot
    points = settings.points(data, _STEPS * settings.degree**2)
    if data.z_names and local is not None:
        widths = np.interp(points, local.points, local.bandwidths)
    else:
        widths = Windows(data, settings.kernel, settings.degree).widths(points, settings.bandwidth)
    return smoother(data, settings, points, widths, columns)


def _error_factors(fitted: Fitted, curves: Smoother) -> Factors:
    """Estimate the factors from residuals, allowing for the parameters that were fitted.

    A check loss fits one row exactly for each parameter, which no rescaling undoes. So the
    residuals are held out. Their variance then exceeds the errors' by that of the fit, a known
    multiple, which is divided out.
    """
    data, loss, p = fitted.data, fitted.settings.loss, int(kept(fitted).sum())
    # Per-curve bandwidths come after the fit whose parameters were counted.
    start = getattr(fitted.curves, "start", None)
    residuals = (fitted if start is None else replace(fitted, curves=start)).residuals
    if loss._is_squared:
        spare = max(data.n - p - 2 * curves.trace + curves.square_trace, min(data.n / 10, 1))
        return Factors(1.0, 1.0, 1.0).times(data.weights @ residuals**2 / spare)
    rows, size, ratio = len(data.y), p + curves.square_trace, 1.0
    if size > _NEGLIGIBLE * _informative_rows(loss, rows) and rows >= 2 * FOLDS:
        residuals, ratio = _held_out(fitted), max(1 - size / (rows * (1 - 1 / FOLDS)), 0.5)
    if isinstance(loss, CompositeQuantile) and loss._is_check:
        if loss.q == 1 and ratio < 1:
            loss = _attained(loss, residuals, data.weights)
        return check_factors(loss, residuals, data.weights).times(ratio)
    return Scores(fitted, residuals).factors().times(ratio)


def _informative_rows(loss: Loss, rows: int) -> float:
    """Count the rows behind the variance factors: for a check loss, those near its quantiles."""
    if not isinstance(loss, CompositeQuantile):
        return rows
    taus = loss.taus[loss._used]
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
    data, rest, settings, active = fitted.data, curve_data(fitted), plain(fitted), kept(fitted)
    folds = data._folds(np.random.default_rng(0))
    trial, choice = replace(settings, n_jobs=None), Choice(settings.solver, settings.solver_options)
    linear = unconstrained(fitted, active) if active.any() or not data.has_index else None

    def residuals(fold: int) -> Array:
        held = folds == fold
        out = rest.y[held]
        if linear is not None:
            intercepts, beta = LinearSolver(linear.subset(~held), choice, Effort()).solve()
            out -= intercepts.mean() + linear.design[held] @ (beta - fitted.beta[active])
        if not data.has_index:
            return out
        trained = rest._subset(~held)
        if len(trained._distinct) < 2:
            return fitted.residuals[held]
        return out - held_out_levels(rest, trial, trained, held).mean(axis=1)

    out = np.empty(len(folds))
    parts = parallel_map(residuals, range(FOLDS), n_jobs=settings.n_jobs, label="standard errors")
    for fold, part in enumerate(parts):
        out[folds == fold] = part
    return out
