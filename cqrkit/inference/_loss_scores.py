"""What a loss makes of the errors: their scores, and the variance factors that follow."""

import numpy as np

from ..atoms._scores import Levels
from ..atoms._traits import pulled_in
from ..atoms.losses import CompositeQuantile, Loss
from ..errors import DataError
from ..model._fitted import Fitted
from ..support._stats import Array, location_scale
from ..theory._density import density_at_quantiles, effective_size
from ..theory._variance import Factors, score_factors, variance_factors

_TABLE = 4000  # residuals at which a loss is evaluated; its score is interpolated between them
FINE = 1e-4  # the step of a derivative, in residual scales


def one_slope(loss: Loss) -> DataError:
    """Make the error for a loss that is straight across all the residuals."""
    return DataError(
        f"{loss!r} has one slope at every residual, so the data do not determine the fit or its "
        "standard errors; give the loss a kink or a bend among them."
    )


def check_factors(loss: CompositeQuantile, residuals: Array, weights: Array) -> Factors:
    """Give the paper's ``R1`` and ``R2`` at the residuals' own density."""
    density = density_at_quantiles(residuals, loss.taus, weights)
    return variance_factors(loss.taus, loss.weights, density)


class Scores:
    """The derivatives of any convex loss at some residuals, by central differences.

    Attributes
    ----------
    scale : float
        A robust scale of the residuals; 0 if they are rounding errors.
    step : float
        ``scale · n^(−1/3)``: a kink of the loss is smoothed over about this width.
    """

    def __init__(self, fitted: Fitted, residuals: Array) -> None:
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
        """Give ``Σ_k ψ_k`` for each row, smoothed."""
        return self._at_rows(self._levels.scores(self._knots, self.step))

    def _shares(self) -> Array:
        """Give each knot's share of the weight."""
        nearest = np.searchsorted((self._knots[1:] + self._knots[:-1]) / 2, self._residuals)
        return np.bincount(nearest, self._weights, len(self._knots)) / self._weights.sum()

    def slopes(self) -> Array:
        """Give ``E ψ'_k``, over a wider step if the loss is flat at all the residuals."""
        shares = self._shares()
        step = self.step
        for _ in range(60):
            slopes = shares @ self._loss.curvature_at(self._by_level, 2 * step)
            if (slopes[self._loss.used_levels] > 0).all():
                break
            step *= 2
        return np.maximum(slopes, 1e-12 * slopes.max())

    def factors(self) -> Factors:
        """Give the sandwich of an M-estimator, ``Var ψ / (E ψ')²``."""
        if not self.scale:
            return Factors(0.0, 0.0, 0.0)
        shares = self._shares()
        scores = self._loss.derivative_at(self._by_level, FINE * self.scale)
        if not np.ptp(scores, axis=0).any():
            raise one_slope(self._loss)
        scores -= shares @ scores
        covariance = (scores.T * shares) @ scores
        return score_factors(covariance, self.slopes(), np.ones(self._loss.q))


def _offsets(fitted: Fitted) -> Array:
    """Give where the fitted levels lie about their mean."""
    some = fitted.data.u[:: 1 + len(fitted.data.u) // 200]
    loss = fitted.settings.loss
    if loss.q == 1 or loss.is_check_loss:  # those of a check loss are found among the residuals
        return np.zeros(loss.q)
    intercepts = fitted.curves.coefficients_at(some)[:, : loss.q].mean(axis=0)
    return intercepts - intercepts.mean()
