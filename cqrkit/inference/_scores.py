"""What a loss makes of the errors: their scores, and the variance factors that follow."""

from dataclasses import dataclass

import numpy as np

from ..atoms.losses import CompositeQuantile, Loss
from ..errors import DataError
from ..model._chain import Fitted
from ..problems._outliers import winsorise
from ..support._stats import Array, location_scale, quantile
from ..theory._density import density_at_quantiles, effective_size
from ..theory._variance import level_covariance

_TABLE = 4000  # residuals at which a loss is evaluated; its score is interpolated between them
_FINE = 1e-4  # the step of a derivative, in residual scales


@dataclass(frozen=True)
class Factors:
    """What stands in place of the error variance.

    With ``ψ_k`` the derivative of level ``k``'s loss, the coefficients respond to
    ``e2 = Σ ψ_k / Σ E ψ'_k``, and the mean of the intercepts to ``e1 = mean(ψ_k / E ψ'_k)``.
    """

    r1: float  # the variance of e1
    r2: float  # of e2
    r12: float  # their covariance

    def times(self, ratio: float) -> "Factors":
        """Give the factors of errors whose variance is ``ratio`` times as large."""
        return Factors(self.r1 * ratio, self.r2 * ratio, self.r12 * ratio)


def _factors(covariance: Array, first: Array, second: Array) -> Factors:
    pairs = (first, first), (second, second), (first, second)
    return Factors(*(float(left @ covariance @ right) for left, right in pairs))


def check_factors(loss: CompositeQuantile, residuals: Array, weights: Array) -> Factors:
    """Give the paper's ``R1`` and ``R2`` at the residuals' own density."""
    density = density_at_quantiles(residuals, loss.taus, weights)
    if np.isinf(density).any():
        return Factors(0.0, 0.0, 0.0)
    second = loss.weights / (loss.weights @ density)
    return _factors(level_covariance(loss.taus), 1 / (loss.q * density), second)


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
        if self.scale < (least := fitted.data._rounding):
            far = np.abs(residuals - centre) > least
            self.scale = float(np.median(np.abs(residuals[far] - centre))) if far.any() else 0.0
        if self.scale and self._loss._is_robust(self.scale):
            residuals = winsorise(residuals, np.asarray(centre), self.scale)
        self._residuals = residuals
        self.step = self.scale * effective_size(residuals, weights) ** (-1 / 3)
        ordered = np.sort(residuals)
        self._knots = np.unique(np.r_[ordered[:: 1 + len(ordered) // _TABLE], ordered[-1]])
        self._offsets = _offsets(fitted, residuals)

    def _table(self, step: float, shift: float = 0.0) -> Array:
        at, values = self._knots[:, None] - self._offsets + shift, self._loss._values
        return (values(at + step) - values(at - step)) / (2 * step)

    def _at_rows(self, column: Array) -> Array:
        return np.interp(self._residuals, self._knots, column)

    def total(self) -> Array:
        """Give ``Σ_k ψ_k`` for each row, smoothed."""
        return self._at_rows(self._table(self.step).sum(axis=1))

    def _shares(self) -> Array:
        """Give each knot's share of the weight."""
        nearest = np.searchsorted((self._knots[1:] + self._knots[:-1]) / 2, self._residuals)
        return np.bincount(nearest, self._weights, len(self._knots)) / self._weights.sum()

    def slopes(self) -> Array:
        """Give ``E ψ'_k``, over a wider step if the loss is flat at all the residuals."""
        shares, step = self._shares(), self.step
        for _ in range(60):
            slopes = shares @ (self._table(step, step) - self._table(step, -step)) / (2 * step)
            if (slopes[self._loss._used] > 0).all():
                break
            step *= 2
        return np.maximum(slopes, 1e-12 * slopes.max())

    def factors(self) -> Factors:
        """Give the sandwich of an M-estimator, ``Var ψ / (E ψ')²``."""
        if not self.scale:
            return Factors(0.0, 0.0, 0.0)
        shares, slopes, scores = self._shares(), self.slopes(), self._table(_FINE * self.scale)
        if not np.ptp(scores, axis=0).any():
            raise DataError(
                f"{self._loss!r} has one slope at every residual, so the data do not determine "
                "the fit or its standard errors; give the loss a kink or a bend among them."
            )
        scores -= shares @ scores
        second = np.full(len(slopes), 1 / slopes.sum())
        return _factors((scores.T * shares) @ scores, 1 / (len(slopes) * slopes), second)


def _offsets(fitted: Fitted, residuals: Array) -> Array:
    """Give where each level's intercept lies among the residuals."""
    loss, data = fitted.settings.loss, fitted.data
    if isinstance(loss, CompositeQuantile) and loss._is_check:
        return quantile(residuals, loss.taus, data.weights)
    if loss.q == 1:
        return np.zeros(1)
    intercepts = fitted.curves._at(data.u[:: 1 + len(data.u) // 200])[:, : loss.q].mean(axis=0)
    return intercepts - intercepts.mean()
