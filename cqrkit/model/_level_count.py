"""The number of levels, by five-fold cross-validation."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..smoothers._sample import draw_sample
from ..smoothers.kernel._bandwidth import ladder
from ..smoothers.kernel._plugin import plug_in
from ..support._runtime import parallel_map
from ..support._stats import Array, quantile
from ._chain import Settings, run
from ._trial import coarse, held_out_levels, trial_fit

_CANDIDATES = (9, 5, 19, 3, 1)  # a tie goes to the earlier
_JUDGE = CompositeQuantile(19)


def level_scores(data: Data, settings: Settings) -> tuple[int, dict[int, float]]:
    """Give the best ``q``, and each candidate's score.

    Losses with different levels cannot be compared, so all are judged alike: by the mean check
    loss, over 19 levels, of the held-out residuals about their own quantiles. A constant shift,
    which skewed errors give each candidate's baseline, does not count. With an index, ``β`` is
    held at a first fit and all candidates share a bandwidth.
    """
    settings = replace(settings, loss=CompositeQuantile())
    sample = draw_sample(trial_fit(data, settings))
    rest, splits, bandwidth = sample.data, sample.splits, settings.bandwidth
    if isinstance(bandwidth, str):
        bandwidth = float(np.clip(plug_in(sample, settings), *ladder(rest, settings, 1.1)[[0, -1]]))
    elif bandwidth is not None:
        bandwidth /= sample.shrinkage
    trial = replace(coarse(rest, settings, bandwidth), n_jobs=None)
    predict = held_out_levels if data.has_index else _linear_levels

    def score(q: int) -> float:
        residuals, own = np.zeros(len(rest.y)), replace(trial, loss=CompositeQuantile(q))
        for trained, held in splits:
            residuals[held] = rest.y[held] - predict(rest, own, trained, held).mean(axis=1)
        centred = residuals[:, None] - quantile(residuals, _JUDGE.taus, rest.weights)
        return float(np.average(_JUDGE._values(centred).mean(axis=1), weights=rest.weights))

    found = parallel_map(score, _CANDIDATES, n_jobs=settings.n_jobs, label="choosing q")
    scores = dict(zip(_CANDIDATES, found, strict=True))
    enough = min(scores.values()) + 1e-9 * data._units[1][-1]
    return next(q for q in scores if scores[q] <= enough), dict(sorted(scores.items()))


def _linear_levels(data: Data, trial: Settings, trained: Data, held: Array) -> Array:
    """Fit a linear model to some rows, less any column that they leave undetermined."""
    columns = trained.z - trained.z[0]
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    triangle, order = qr(columns, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)])
    names = tuple(trained.z_names[j] for j in kept)
    fitted = run(trained._replace(z=trained.z[:, kept], z_names=names), trial)
    return fitted.levels(data.u[held], data.x[held], data.z[held][:, kept])
