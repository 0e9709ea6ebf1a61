"""The covariance of the linear coefficients, and the error law behind it."""

from dataclasses import dataclass, replace

import numpy as np

from .._runtime import parallel_map
from .._stats import Array
from ..atoms.losses import CompositeQuantile, is_check_loss, is_squared_error
from ..data import Data
from ..solvers._cvxpy import Choice, Effort
from ..stages._chain import Fitted, Settings
from ..stages._extras import Extras
from ..stages._linear import Linear, LinearSolver
from ..stages._windows import Windows
from ..tuning._trial import coarse
from ._cache import per_fit
from ._scores import Factors, Scores, check_factors
from ._smoother import Smoother, grid, pseudo_inverse, smoother

_FOLDS = 5
_STEPS = 3  # grid points to a bandwidth
_NEGLIGIBLE = 0.01  # parameters to a row, below which residuals are as good as errors


@dataclass(frozen=True)
class Uncertainty:
    """The errors' variance factors, and the covariance of ``β`` that they give."""

    factors: Factors
    covariance: Array


def kept(fitted: Fitted) -> Array:
    """Tell which linear columns selection has left in the model."""
    return (fitted.beta != 0) | (fitted.linear.selection is None)


def plain(fitted: Fitted) -> Settings:
    """Give the settings for trial fits: a coarse grid, and no penalties or constraints."""
    return coarse(fitted.data, fitted.settings, fitted.settings.bandwidth)


@per_fit
def uncertainty(fitted: Fitted) -> Uncertainty:
    """Give ``R2 (D'WD)⁻¹ G'WG (D'WD)⁻¹``, where ``G = (I − S)'D``.

    ``D`` is the refit's design on the kept columns, and ``S`` maps the response to what the refit
    takes from it for the curves.
    """
    data, refit, active = fitted.data, fitted.linear.refit, kept(fitted)
    design = data.z if refit is None else refit.stage.design[:, active]
    if data.has_index:
        curves = own = _smoother(fitted, fitted.curves.data, design)
        if refit is not None and refit.stage.refit == "paper":
            own = _smoother(fitted, data, design)
        influence = design - own.adjoint
    else:
        design = influence = design - data.weights @ design / data.n
        curves = Smoother(1.0, 1.0, design)
    factors = _error_factors(fitted, curves)
    bread = pseudo_inverse((design.T * data.weights) @ design)[0]
    covariance = np.zeros((len(active), len(active)))
    meat = (influence.T * data.weights) @ influence
    covariance[np.ix_(active, active)] = factors.r2 * bread @ meat @ bread
    return Uncertainty(factors, (covariance + covariance.T) / 2)


def _smoother(fitted: Fitted, data: Data, columns: Array) -> Smoother:
    settings, local = fitted.settings, fitted.linear.pilot
    points = grid(data, settings, _STEPS)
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
    if is_squared_error(loss):
        spare = max(data.n - p - 2 * curves.trace + curves.square_trace, min(data.n / 10, 1))
        return Factors(1.0, 1.0, 1.0).times(data.weights @ fitted.residuals**2 / spare)
    rows, size = len(data.y), p + curves.square_trace
    tail = 1.0
    if isinstance(loss, CompositeQuantile):
        tail = 2 * min(loss.taus.max(), 1 - loss.taus.min(), 0.5)
    residuals, ratio = fitted.residuals, 1.0
    if size > _NEGLIGIBLE * rows * tail and rows >= 2 * _FOLDS:
        residuals, ratio = _held_out(fitted), max(1 - size / (rows * (1 - 1 / _FOLDS)), 0.5)
    if isinstance(loss, CompositeQuantile) and is_check_loss(loss):
        return check_factors(loss, residuals, data.weights).times(ratio)
    return Scores(fitted, residuals).factors().times(ratio)


def unconstrained(fitted: Fitted) -> Linear:
    """Give the refit's problem without the user's constraints."""
    assert fitted.linear.refit is not None
    linear = fitted.linear.refit.stage._linear
    return replace(linear, extras=Extras("refit", None, None, {}, "beta"))


def _held_out(fitted: Fitted) -> Array:
    """Give each row's residual from curves and coefficients that were fitted without its fold."""
    data, rest, settings, active = fitted.data, fitted.curves.data, plain(fitted), kept(fitted)
    folds = data._folds(_FOLDS, np.random.default_rng(0))
    trial, choice = replace(settings, n_jobs=None), Choice(settings.solver, settings.solver_options)
    linear = None
    if active.any() or not data.has_index:
        linear = unconstrained(fitted)
        linear = replace(linear, design=linear.design[:, active])

    def residuals(fold: int) -> Array:
        held = folds == fold
        if linear is not None:
            intercepts, beta = LinearSolver(linear.subset(~held), choice, Effort()).solve()
            moved = intercepts.mean() + linear.design[held] @ (beta - fitted.beta[active])
        out = rest.y[held] - (0.0 if linear is None else moved)
        if not data.has_index:
            return out
        trained = rest._subset(~held)
        if len(trained._distinct) < 2:
            return fitted.residuals[held]
        inside = np.clip(rest.u[held], trained.u[0], trained.u[-1])
        return out - trial.solve_local(trained)._levels(inside, rest.x[held]).mean(axis=1)

    out = np.empty(len(folds))
    parts = parallel_map(residuals, range(_FOLDS), n_jobs=settings.n_jobs, label="standard errors")
    for fold, part in enumerate(parts):
        out[folds == fold] = part
    return out
