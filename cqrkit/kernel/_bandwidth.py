"""The common bandwidth, by five-fold cross-validation or by the plug-in rule."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..atoms.losses import Loss
from ..data import Data
from ..errors import CqrkitWarning
from ..solvers._choice import SolverChoice
from ..support._runtime import progress, warn
from ..support._stats import Array
from ._local import LocalPolynomial
from ._plugin import plug_in
from ._sample import Sample

_RUNG = 2 ** (1 / 8)  # the ratio of neighbouring candidates
_STRIDE = 4  # candidates in one step of the search: about a factor of 1.4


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


def plug_in_bandwidth(sample: Sample, local: LocalPolynomial, loss: Loss) -> float:
    """Give the plug-in rule's bandwidth, within the range that the data allow."""
    allowed = ladder(sample.data, local, _RUNG)
    chosen = float(np.clip(plug_in(sample, local, loss), allowed[0], allowed[-1]))
    return settle(chosen, allowed, sample, local, "The plug-in rule chose the bandwidth")


def for_comparing_losses(sample: Sample, local: LocalPolynomial, loss: Loss) -> LocalPolynomial:
    """A quick fit whose bandwidth suits the sample's rows: the given one, or the plug-in rule's."""
    if local.bandwidth is not None:
        bandwidth = local.bandwidth / shrinkage(sample, local)
    else:
        allowed = ladder(sample.data, local, 1.1)
        bandwidth = float(np.clip(plug_in(sample, local, loss), allowed[0], allowed[-1]))
    return replace(local, bandwidth=bandwidth).coarse(sample.data)


def cross_validate(
    sample: Sample,
    local: LocalPolynomial,
    loss: Loss,
    choice: SolverChoice,
) -> BandwidthSearch:
    """Score bandwidths for the curves by the model's own loss, with ``β`` held at a first fit.

    The search starts at the plug-in bandwidth, and walks until the best has a worse one on either
    side. That costs a few fits, and passes over the chance dips of a noisy score far away.
    """
    rest = sample.data
    allowed = ladder(rest, local, _RUNG)
    floor = loss.q * loss.size_at(sample.least_scale)
    scores: dict[int, float] = {}

    def add(rung: int) -> None:
        if (rung := min(max(rung, 0), len(allowed) - 1)) in scores:
            return
        trial = replace(local, bandwidth=float(allowed[rung])).coarse(rest)
        levels = partial(trial.held_out_levels, rest, loss=loss, choice=choice.on_one_worker())
        residuals = sample.held_out_residuals(levels, choice.n_jobs)
        total = float((rest.weights @ loss.value_at(np.nan_to_num(residuals))).sum())
        scores[rung] = max(total / rest.n, floor)
        advance(1)

    def best() -> int:
        least = min(scores.values())
        return max(rung for rung, score in scores.items() if score <= least * (1 + 1e-9))

    start, usual = (
        int(np.abs(np.log(allowed / min(h, allowed[-1]))).argmin())
        for h in (plug_in(sample, local, loss), local.starting_bandwidth(rest))
    )
    with progress(8, "choosing the bandwidth") as advance:
        add(start)
        for rung in range(start - 2 * _STRIDE, usual - 1, -2 * _STRIDE):
            add(rung)  # in case the rule has overlooked a wiggle
        if rest.clusters is not None:  # the rule takes a cluster's shared error for a wiggle
            for rung in range(start + 2 * _STRIDE, len(allowed), 2 * _STRIDE):
                add(rung)
        centre = -1
        while centre != best():
            centre = best()
            add(centre - _STRIDE)
            add(centre + _STRIDE)
        left, right = (scores.get(centre + k, 0) - scores[centre] for k in (-_STRIDE, _STRIDE))
        if min(left, right) > 0:  # try the lowest point of the parabola through the three scores
            add(centre + round(_STRIDE * (left - right) / (left + right) / 2))
    rungs = sorted(scores)
    label = "Cross-validation chose the bandwidth"
    chosen = settle(allowed[best()], allowed, sample, local, label)
    bandwidths = allowed[rungs] * (chosen / allowed[best()])
    return BandwidthSearch(bandwidths, np.array([scores[k] for k in rungs]), rungs.index(best()))


def ladder(data: Data, local: LocalPolynomial, ratio: float) -> Array:
    """Give rising bandwidths, from where most windows would be widened to where all are global."""
    windows = local.windows(data)
    count = np.log(windows.widest / windows.narrowest()) / np.log(ratio)
    return windows.widest / ratio ** np.arange(max(int(count + 1e-6), 1), -1, -1)


def shrinkage(sample: Sample, local: LocalPolynomial) -> float:
    """Give the best bandwidth for the whole data over the best for the sample's rows."""
    return float(sample.share ** (1 / (2 * local.degree + 3)))


def settle(
    chosen: float, allowed: Array, sample: Sample, local: LocalPolynomial, label: str
) -> float:
    """Carry a sample's bandwidth over to the whole data, and warn if it is at an end of its range.

    A window is never narrowed below the gaps of a tied index, which more rows do not close.
    """
    data = sample.data
    least = allowed[0] * (1 if len(data.distinct) < len(data.u) / 10 else shrinkage(sample, local))
    if chosen >= allowed[-1]:
        meaning = (
            f"the widest it tried: a polynomial in {data.u_name!r} fits about as well, so a linear "
            "model with interactions may do"
        )
    elif (chosen := chosen * shrinkage(sample, local)) <= least:
        meaning = "the narrowest the data allow: the truth may be rougher than the fit shows"
        chosen = least
    else:
        return float(chosen)
    warn(CqrkitWarning(f"{label} {chosen:.3g}, {meaning}."))
    return float(chosen)
