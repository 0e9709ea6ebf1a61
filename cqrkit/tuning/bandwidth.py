"""The bandwidth, by five-fold cross-validation."""

from dataclasses import dataclass, replace

import numpy as np

from .._arguments import generator
from .._runtime import parallel_map, progress, warn
from .._stats import Array
from ..data import Data
from ..errors import CqrkitWarning
from ..stages._chain import Settings
from ..stages._outliers import winsorise
from ..stages._windows import Windows
from ._trial import coarse, first_bandwidth, residual_scale, trial_fit

_FOLDS = 5
_RATIO = 1.5  # between neighbouring candidates, before refinement
_PATIENCE = 3  # narrower candidates that must fail to improve


@dataclass(frozen=True)
class BandwidthSearch:
    """The candidates of a cross-validation.

    Attributes
    ----------
    bandwidths : ndarray
        In rising order.
    scores : ndarray
        The mean held-out loss of each.
    best : int
        The position of the chosen one.
    """

    bandwidths: Array
    scores: Array
    best: int


def cross_validate(data: Data, settings: Settings) -> BandwidthSearch:
    """Score bandwidths for the curves by the model's own loss, with ``β`` held at a first fit."""
    first = trial_fit(data, settings)
    rest, loss, scale = first.curves.data, settings.loss, residual_scale(first)
    if loss._is_robust(scale):
        rest = rest._replace(y=winsorise(rest.y, rest.y - first.residuals, scale))
    folds = data._folds(_FOLDS, generator(settings.random_state))
    splits = [(rest._subset(folds != fold), folds == fold) for fold in np.unique(folds)]
    splits = [split for split in splits if len(split[0]._distinct) > 1]
    floor = loss.q * loss._size(1e-8 * data._units[1][-1])
    scores: dict[float, float] = {}

    def add(bandwidth: float) -> None:
        trial = replace(coarse(data, settings, bandwidth), n_jobs=None)

        def held_out(split: tuple[Data, Array]) -> float:
            trained, held = split
            inside = np.clip(rest.u[held], trained.u[0], trained.u[-1])
            fit = trial.solve_local(trained)._levels(inside, rest.x[held])
            return float((rest.weights[held] @ loss._values(rest.y[held, None] - fit)).sum())

        total = sum(parallel_map(held_out, splits, n_jobs=settings.n_jobs, label="folds"))
        scores[bandwidth] = max(total / data.n, floor)
        advance(1)

    def best() -> float:
        least = min(scores.values())
        return max(h for h, score in scores.items() if score <= least * (1 + 1e-9))

    windows = Windows(rest, settings.kernel, settings.degree)
    narrowest, usual = _narrowest(windows), first_bandwidth(data, settings)
    with progress(16, "choosing the bandwidth") as advance:
        add(h := windows.widest)
        while h / _RATIO > narrowest and (h > usual / 2 or h * _RATIO**_PATIENCE > 1.01 * best()):
            add(h := h / _RATIO)
        for ratio in _RATIO ** np.array([0.5, 0.25]):
            for near in best() * np.array([ratio, 1 / ratio]):
                if min(h, narrowest) < near < windows.widest:
                    add(float(near))
    bandwidths = sorted(scores)
    search = BandwidthSearch(
        np.array(bandwidths), np.array([scores[h] for h in bandwidths]), bandwidths.index(best())
    )
    _warn_at_edge(search, data)
    return search


def _narrowest(windows: Windows) -> float:
    """Give the bandwidth below which most windows would have to be widened."""
    u = windows.data.u
    return float(np.median(windows.widths(u[:: 1 + len(u) // 500], 0.0)))


def _warn_at_edge(search: BandwidthSearch, data: Data) -> None:
    chosen = f"Cross-validation chose the bandwidth {search.bandwidths[search.best]:.3g}"
    if search.best == len(search.bandwidths) - 1:
        meaning = (
            f"the widest it tried: the curves are close to polynomials in {data.u_name!r}, so a "
            "linear model with interactions may do"
        )
    elif search.best == 0:
        meaning = "the narrowest the data allow: the curves may be rougher than the fit shows"
    else:
        return
    warn(CqrkitWarning(f"{chosen}, {meaning}."))
