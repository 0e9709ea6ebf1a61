"""The variances of ``cov_type="iid"``, for independent errors that all follow one law."""

from dataclasses import dataclass

import numpy as np

from ..atoms._traits import is_check_loss
from ..atoms.losses import CompositeQuantile
from ..model._fitted import Fitted, per_fit
from ..model._held_out import refitted_residuals
from ..smoothers._curves import Curves
from ..smoothers._smoother import Influence, LinearMap, Smoother
from ..support._algebra import inverse_gram
from ..support._folds import FOLDS
from ..support._stats import Array
from ..theory._variance import Factors
from ._chosen import dropped_curves, kept, refit_design
from ._loss_scores import Scores, check_factors
from ._residuals import overfits, unrefined
from ._results import CurveVariances
from ._row_scores import attained_level


@dataclass(frozen=True)
class Uncertainty:
    """The errors' variance factors, and the covariance of the kept coefficients."""

    factors: Factors
    covariance: Array


@per_fit
def uncertainty(fitted: Fitted) -> Uncertainty:
    """Give ``R2 (D'WD)⁻¹ G'WG (D'WD)⁻¹``, where ``G = (I − S)'D``.

    ``D`` is the refit's design on the kept columns, and ``S`` maps the response to what the refit
    takes from it for the curves.
    """
    data, refit = fitted.data, fitted.linear.refit
    design = refit_design(fitted)
    if data.has_effects:
        curves = pilot = fitted.smoother.linear_map(fitted.curve_data(), design)
        if refit is not None and refit.stage.refit == "paper":
            pilot = fitted.smoother.linear_map(data, design, fitted.linear.pilot)
        elif refit is not None and dropped_curves(fitted).any():
            pilot = fitted.smoother.linear_map(data.without_linear(fitted.beta), design)
        influence = design - pilot.adjoint
    else:
        influence = design
        curves = LinearMap(1.0, 1.0, design, np.full(len(design), 1 / data.n))
    factors = _error_factors(fitted, curves)
    bread = inverse_gram(design, data.weights)
    rows = influence @ bread  # multiplied first, so that no variance rounds below 0
    covariance = factors.r2 * (rows.T * data.weights) @ rows
    return Uncertainty(factors, (covariance + covariance.T) / 2)


def _error_factors(fitted: Fitted, curves: LinearMap) -> Factors:
    """Estimate the factors from residuals, allowing for the parameters that were fitted.

    A check loss fits one row exactly for each parameter, which no rescaling undoes. So the
    residuals are held out. Their variance then exceeds the errors' by that of the fit, a known
    multiple, which is divided out.
    """
    data = fitted.data
    loss = fitted.settings.loss
    p = int(kept(fitted).sum())
    residuals = unrefined(fitted).residuals
    if loss.is_squared_error:
        spare = max(data.n - p - 2 * curves.trace + curves.square_trace, min(data.n / 10, 1))
        return Factors(1.0, 1.0, 1.0).times(data.weights @ residuals**2 / spare)
    rows = len(data.y)
    size = p + curves.square_trace
    ratio = 1.0
    if overfits(loss, rows, size):
        residuals = refitted_residuals(fitted, fitted.settings.held_out_folds(data), anchored=False)
        ratio = max(1 - size / (rows * (1 - 1 / FOLDS)), 0.5)
    if is_check_loss(loss):
        if loss.q == 1 and ratio < 1:
            loss = CompositeQuantile(taus=[attained_level(loss, residuals, data.weights)])
        return check_factors(loss, residuals, data.weights).times(ratio)
    return Scores(fitted, residuals).factors().times(ratio)


def iid_variances(fitted: Fitted, smoother: Smoother, centre: Curves) -> CurveVariances:
    """Add up the variance that each row and ``β`` give the centre of the bands."""
    data = fitted.data
    known = uncertainty(fitted)
    shape = len(centre.points), 1 + len(centre.data.x_names)
    own, shared, df = np.empty((3, *shape))
    linear_columns = data.z[:, kept(fitted)]
    moved = np.empty((*shape, linear_columns.shape[1]))  # by a unit error in β
    last = None
    for g, this in enumerate(smoother.influences(centre)):
        own[g] = _covariance(this, this, known.factors, data.weights)
        shared[g] = _covariance(this, last or this, known.factors, data.weights)
        moved[g] = (this.linear * data.weights[this.rows]) @ linear_columns[this.rows]
        df[g] = this.spare
        last = this
    through_beta = moved @ known.covariance
    own += (through_beta * moved).sum(axis=2)
    shared = shared[1:] + (through_beta[1:] * moved[:-1]).sum(axis=2)
    return CurveVariances(own, shared, np.zeros(shape), df)


def _covariance(one: Influence, other: Influence, factors: Factors, weights: Array) -> Array:
    """Give each curve's covariance between two points, from the rows that move both."""
    low, high = max(one.rows.start, other.rows.start), min(one.rows.stop, other.rows.stop)
    if low >= high:
        return np.zeros(len(one.linear))

    def on_shared_rows(influence: Influence) -> tuple[Array, Array]:
        part = slice(low - influence.rows.start, high - influence.rows.start)
        return influence.linear[:, part], influence.mean[part]

    linear, mean = on_shared_rows(one)
    other_linear, other_mean = on_shared_rows(other)
    weights = weights[low:high]
    out = factors.r2 * (linear * other_linear) @ weights
    crossed = linear[0] * other_mean + other_linear[0] * mean
    out[0] += (factors.r12 - factors.r2) * crossed @ weights
    out[0] += (factors.r1 - 2 * factors.r12 + factors.r2) * (mean * other_mean) @ weights
    return out
