"""Ties in the response, on which a fitted quantile comes to rest."""

from dataclasses import dataclass

import numpy as np

from ..atoms._traits import is_check_loss
from ..data import Data
from ..model._fitted import Fitted
from ..support._stats import Array
from ..theory._density import density_at_quantiles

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


def tied_rows(data: Data) -> Array:
    """Tell which rows share their response with another, or stand for a heap of equal rows."""
    _, places, counts = np.unique(data.y, return_inverse=True, return_counts=True)
    heaped = (data.counts >= _HEAP) & _mostly_single(data)
    return (counts[places] > 1) | heaped


def weights_count_rows(data: Data) -> bool:
    """Whether the weights come from rows that repeat by chance, as a discrete response's do."""
    weights = data.counts.round(9)
    if (weights % 1).any() or data.n > 1e15:
        return False
    return _mostly_single(data) or bool(weights @ tied_rows(data) > data.n / 2)


def _mostly_single(data: Data) -> bool:
    return bool(np.mean(data.counts.round(9) == 1) >= 0.5)


def find_ties(fitted: Fitted, parameters: float, size: float) -> Ties:
    """Measure the ties of a fit with so many parameters, to ``size`` independent rows."""
    data, loss = fitted.data, fitted.settings.loss
    if not is_check_loss(loss):
        return Ties()
    tied = tied_rows(data)
    if not tied.any():
        return Ties()
    levels = fitted.row_levels[tied]
    resting = np.abs(data.y[tied, None] - levels) <= 100 * data.rounding
    share = float(data.counts[tied] @ resting @ loss.weights / (data.n * loss.q))
    if share * size <= 2 * parameters:  # any fit passes through a row for each parameter
        return Ties()
    residuals = np.where(np.abs(fitted.residuals) > data.rounding, fitted.residuals, 0.0)
    density = loss.weights @ density_at_quantiles(residuals, loss.taus, data.counts) / loss.q
    return Ties(share, float(share / density), share > 0.2 * size ** (-1 / 3))
