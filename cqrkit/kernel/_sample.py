"""The rows on which a choice is made: independent ones, not too many, and their folds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..atoms._traits import pulled_in
from ..atoms.losses import Loss
from ..data import Data
from ..support._arguments import generator
from ..support._folds import held_out_rows
from ..support._stats import Array, location_scale
from ..support._types import Seed

_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Sample:
    """Rows to tune on, with gross outliers pulled in, and what a first fit says of them.

    Attributes
    ----------
    data : Data
        With effects, the response is ``y − z'β`` and there are no linear columns.
    levels : ndarray of shape (n, q)
        The first fit to that response.
    scale : float
        A robust, positive scale of its residuals.
    folds : ndarray of shape (n,)
    least_scale : float
        The size of a rounding error in the whole data's response.
    share : float
        The sample's share of the whole data.
    """

    data: Data
    levels: Array
    scale: float
    folds: Array
    least_scale: float
    share: float

    def held_out_residuals(self, levels: Callable[[Array], Array], n_jobs: int | None) -> Array:
        """Each row's residuals as (n, q), from a fit without its fold; NaN where none can be.

        ``levels`` takes the mask of a fold, and gives the fit at its rows.
        """
        fit = held_out_rows(levels, self.folds, n_jobs=n_jobs, label="folds")
        return self.data.y[:, None] - fit


def draw_sample(
    whole: Data, beta: Array, levels_on: Callable[[Data], Array], loss: Loss, random_state: Seed
) -> Sample:
    """Take the rows of a first fit, or 20,000 of them at random."""
    rng = generator(random_state)
    data, share = _draw(whole, rng)
    levels = levels_on(data)
    if data.has_effects:
        levels = levels - (data.z @ beta)[:, None]
        data = data.without_linear(beta)
    fit = levels.mean(axis=1)
    scale = max(location_scale(data.y - fit, data.weights)[1], whole.rounding)
    if (response := pulled_in(loss, data.y, fit, scale)) is not data.y:
        data = data.changed(y=response)
    if data.clusters is None and not data.further_names:
        # Tied rows may be held in the order of y. Dealt out so, every fold would mirror the others.
        folds = np.empty(len(fit), np.int64)
        folds[np.lexsort([rng.random(len(fit)), data.u])] = data.draw_folds(rng)
    else:
        folds = data.draw_folds(rng)
    return Sample(data, levels, scale, folds, whole.rounding, share)


def _draw(data: Data, rng: np.random.Generator) -> tuple[Data, float]:
    """Draw some rows, and find their share of all.

    Duplicate rows go in the same fold, or the held-out loss would be too low. So a row of weight 2
    stays one row. Only rows that repeat by chance are taken apart.
    """
    apart = _repeats_by_chance(data)
    ends = np.cumsum(data.weights if apart else np.ones(len(data.y)))
    total = int(ends[-1])
    if total <= _MOST_ROWS and not apart:
        return data, 1.0
    drawn = np.sort(rng.choice(total, min(total, _MOST_ROWS), replace=False))
    drawn[[0, -1]] = 0, total - 1  # keeps the index's range
    sample = data.subset(np.searchsorted(ends, drawn, side="right"))
    return sample.changed(weights=np.ones(len(drawn))) if apart else sample, len(drawn) / total


def _repeats_by_chance(data: Data) -> bool:
    """Whether the weights count rows, in a table whose response and predictors have few values."""
    weights = data.weights
    half = len(data.y) / 2
    if (weights == 1).all() or (weights % 1).any() or data.n > 1e15:
        return False
    if len(data.distinct) > half or len(np.unique(data.y)) > half:
        return False
    return len(np.unique(np.c_[data.u, data.x, data.z], axis=0)) <= half
