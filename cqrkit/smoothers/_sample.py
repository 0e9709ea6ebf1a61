"""The rows on which a choice is made: independent ones, not too many, and their folds."""

from dataclasses import dataclass

import numpy as np

from ..data import Data
from ..model._chain import Fitted
from ..problems._outliers import winsorise
from ..support._arguments import generator
from ..support._stats import Array, location_scale

_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Sample:
    """Rows to tune on, with gross outliers pulled in, and what a first fit says of them.

    Attributes
    ----------
    data : Data
        With an index, the response is ``y − z'β`` and there are no linear columns.
    levels : ndarray of shape (n, q)
        The first fit to that response.
    scale : float
        A robust, positive scale of its residuals.
    folds : ndarray of shape (n,)
    shrinkage : float
        The best bandwidth for the whole data over the best for these rows.
    """

    data: Data
    levels: Array
    scale: float
    folds: Array
    shrinkage: float

    @property
    def splits(self) -> list[tuple[Data, Array]]:
        """For each fold, the rows to fit and a mask of those held out."""
        masks = [self.folds == fold for fold in np.unique(self.folds)]
        splits = [(self.data._subset(~held), held) for held in masks]
        return [each for each in splits if len(each[0]._distinct) > self.data.has_index]


def draw_sample(first: Fitted) -> Sample:
    """Give the rows of a fit, or 20,000 of them at random."""
    settings, rng = first.settings, generator(first.settings.random_state)
    data, share = _draw(first.data, rng)
    if data.has_index:
        data = data.without_linear(first.beta)
        levels = first.curves._levels(data.u, data.x)
    else:
        levels = first.levels(data.u, data.x, data.z)
    fit = levels.mean(axis=1)
    scale = max(location_scale(data.y - fit, data.weights)[1], first.data._rounding)
    if settings.loss._is_robust(scale):
        data = data._replace(y=winsorise(data.y, fit, scale))
    # Tied rows may be held in the order of y. Dealt out so, every fold would mirror the others.
    folds = np.empty(len(fit), np.int64)
    folds[np.lexsort([rng.random(len(fit)), data.u])] = data._folds(rng)
    return Sample(data, levels, scale, folds, share ** (1 / (2 * settings.degree + 3)))


def _draw(data: Data, rng: np.random.Generator) -> tuple[Data, float]:
    """Give some rows, and their share of all.

    A row of weight 2 stays one row, so that a copy cannot vouch for its held-out twin. Only rows
    that repeat by chance are taken apart.
    """
    apart = _repeats_by_chance(data)
    ends = np.cumsum(data.weights if apart else np.ones(len(data.y)))
    total = int(ends[-1])
    if total <= _MOST_ROWS and not apart:
        return data, 1.0
    drawn = np.sort(rng.choice(total, min(total, _MOST_ROWS), replace=False))
    drawn[[0, -1]] = 0, total - 1  # keeps the index's range
    sample = data._subset(np.searchsorted(ends, drawn, side="right"))
    return sample._replace(weights=np.ones(len(drawn))) if apart else sample, len(drawn) / total


def _repeats_by_chance(data: Data) -> bool:
    """Whether the weights count rows, in a table whose response and predictors have few values."""
    weights, half = data.weights, len(data.y) / 2
    if (weights == 1).all() or (weights % 1).any() or data.n > 1e15:
        return False
    if len(data._distinct) > half or len(np.unique(data.y)) > half:
        return False
    return len(np.unique(np.c_[data.u, data.x, data.z], axis=0)) <= half
