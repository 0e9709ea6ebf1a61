"""What a loss makes of the errors: their scores, and the variance factors that follow."""

import numpy as np

from ..atoms._scores import Levels
from ..atoms._traits import is_check_loss, pulled_in
from ..atoms.losses import Loss
from ..errors import DataError
from ..model._fit import Fit, per_fit
from ..support._folds import FOLDS
from ..support._stats import Array, location_scale
from ..theory._density import density_at_quantiles, effective_size
from ..theory._variance import Factors, score_factors, variance_factors
from ._errors import held_out_errors, overfits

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
