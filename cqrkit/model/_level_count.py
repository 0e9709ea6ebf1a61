"""The number of levels, by five-fold cross-validation."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..support._runtime import parallel_map
from ..support._stats import Array, quantile
from ._settings import Settings
from .chains import chain_of

_CANDIDATES = (9, 5, 19, 3, 1)  # a tie goes to the earlier
_JUDGE = CompositeQuantile(19)


def level_scores(data: Data, settings: Settings) -> tuple[int, dict[int, float]]:
    """Give the best ``q``, and each candidate's score. `CompositeQuantile` defines the score."""
    settings = replace(settings, loss=CompositeQuantile())
    sample = chain_of(settings).trial_fit(data, settings).sample()
    rest = sample.data
    smoother = settings.smoother and settings.smoother.roughly_tuned(sample, settings.loss)
    trial = replace(settings.plain(), smoother=smoother, n_jobs=None)

    def score(q: int) -> float:
        levels = partial(_held_out_levels, rest, replace(trial, loss=CompositeQuantile(q)))
        residuals = np.nan_to_num(sample.held_out_residuals(levels, n_jobs=1)).mean(axis=1)
        centred = residuals[:, None] - quantile(residuals, _JUDGE.taus, rest.weights)
        return float(np.average(_JUDGE.value_at(centred).mean(axis=1), weights=rest.weights))

    found = parallel_map(score, _CANDIDATES, n_jobs=settings.n_jobs, label="choosing q")
    scores = dict(zip(_CANDIDATES, found, strict=True))
    enough = min(scores.values()) + 1e-9 * data.units[1][-1]
    return next(q for q in scores if scores[q] <= enough), dict(sorted(scores.items()))


def _held_out_levels(data: Data, trial: Settings, held: Array) -> Array:
    """Fit without the rows of a mask, and give each level's fit at them."""
    if trial.smoother is not None:
        return trial.smoother.held_out_levels(data, held, trial.loss, trial.choice)
    if held.all():
        return np.full((len(held), trial.loss.q), np.nan)
    # The other rows may leave some columns undetermined. Those are left out.
    trained = data.subset(~held)
    columns = trained.z - trained.z[0]
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    triangle, order = qr(columns, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)
    kept = np.isin(np.arange(len(order)), order[:rank])
    fitted = chain_of(trial).run(trained.with_linear(kept), trial)
    return fitted.levels(data.with_linear(kept).predictors(held))
