"""The common bandwidth, by five-fold cross-validation or by the plug-in rule."""

from dataclasses import dataclass, replace

import numpy as np

from ...data import Data
from ...errors import CqrkitWarning
from ...model._chain import Settings
from ...model._trial import coarse, first_bandwidth, held_out_levels, trial_fit
from ...support._runtime import parallel_map, progress, warn
from ...support._stats import Array
from .._sample import Sample, draw_sample
from ._plugin import plug_in
from ._windows import Windows

_STRIDE = 4  # rungs of the ladder; about a factor of 1.4
_RUNG = 2 ** (1 / 8)


@dataclass(frozen=True)
class BandwidthSearch:
    """The candidates of a cross-validation.

    Attributes
    ----------
    bandwidths : ndarray
        In rising order. Those tried on a subsample are rescaled to the whole data.
    scores : ndarray
        The mean held-out loss of each.
    best : int
        The position of the chosen one.
    """

    bandwidths: Array
    scores: Array
    best: int


def plug_in_bandwidth(data: Data, settings: Settings) -> float:
    """Give the plug-in rule's bandwidth, within the range that the data allow."""
    sample = draw_sample(trial_fit(data, settings))
    allowed = ladder(sample.data, settings, _RUNG)
    chosen = float(np.clip(plug_in(sample, settings), allowed[0], allowed[-1]))
    return settle(chosen, allowed, sample, "The plug-in rule chose the bandwidth")


def cross_validate(data: Data, settings: Settings) -> BandwidthSearch:
    """Score bandwidths for the curves by the model's own loss, with ``β`` held at a first fit.

    The search starts at the plug-in bandwidth, and walks until the best has a worse one on either
    side. That costs a few fits, and passes over the chance dips of a noisy score far away.
    """
    sample = draw_sample(trial_fit(data, settings))
    rest, loss, splits = sample.data, settings.loss, sample.splits
    allowed = ladder(rest, settings, _RUNG)
    floor = loss.q * loss._size(data._rounding)
    scores: dict[int, float] = {}

    def add(rung: int) -> None:
        if (rung := min(max(rung, 0), len(allowed) - 1)) in scores:
            return
        trial = replace(coarse(rest, settings, float(allowed[rung])), n_jobs=None)

        def held_out(split: tuple[Data, Array]) -> float:
            residuals = rest.y[split[1], None] - held_out_levels(rest, trial, *split)
            return float((rest.weights[split[1]] @ loss._values(residuals)).sum())

        total = sum(parallel_map(held_out, splits, n_jobs=settings.n_jobs, label="folds"))
        scores[rung] = max(total / rest.n, floor)
        advance(1)

    def best() -> int:
        least = min(scores.values())
        return max(rung for rung, score in scores.items() if score <= least * (1 + 1e-9))

    start, usual = (
        int(np.abs(np.log(allowed / min(h, allowed[-1]))).argmin())
        for h in (plug_in(sample, settings), first_bandwidth(rest, settings))
    )
    with progress(8, "choosing the bandwidth") as advance:
        add(start)
        for rung in range(start - 2 * _STRIDE, usual - 1, -2 * _STRIDE):
            add(rung)  # in case the rule has overlooked a wiggle
        centre = -1
        while centre != (centre := best()):
            add(centre - _STRIDE)
            add(centre + _STRIDE)
        left, right = (scores.get(centre + k, 0) - scores[centre] for k in (-_STRIDE, _STRIDE))
        if min(left, right) > 0:  # the foot of the parabola through the three
            add(centre + round(_STRIDE * (left - right) / (left + right) / 2))
    rungs, label = sorted(scores), "Cross-validation chose the bandwidth"
    chosen = settle(allowed[best()], allowed, sample, label)
    bandwidths = allowed[rungs] * (chosen / allowed[best()])
    return BandwidthSearch(bandwidths, np.array([scores[k] for k in rungs]), rungs.index(best()))


def ladder(data: Data, settings: Settings, ratio: float) -> Array:
    """Give rising bandwidths, from where most windows would be widened to where all are global."""
    windows = Windows(data, settings.kernel, settings.degree)
    narrowest = np.median(windows.widths(data.u[:: 1 + len(data.u) // 500], 0.0))
    count = np.log(windows.widest / narrowest) / np.log(ratio)
    return windows.widest / ratio ** np.arange(max(int(count + 1e-6), 1), -1, -1)


def settle(chosen: float, allowed: Array, sample: Sample, label: str) -> float:
    """Carry a sample's bandwidth over to the whole data, and warn if it is at an end of its range.

    A window is never narrowed below the gaps of a tied index, which more rows do not close.
    """
    data = sample.data
    least = allowed[0] * (1 if len(data._distinct) < len(data.u) / 10 else sample.shrinkage)
    if chosen >= allowed[-1]:
        meaning = (
            f"the widest it tried: a polynomial in {data.u_name!r} fits about as well, so a linear "
            "model with interactions may do"
        )
    elif (chosen := chosen * sample.shrinkage) <= least:
        meaning = "the narrowest the data allow: the truth may be rougher than the fit shows"
        chosen = least
    else:
        return float(chosen)
    warn(CqrkitWarning(f"{label} {chosen:.3g}, {meaning}."))
    return float(chosen)
