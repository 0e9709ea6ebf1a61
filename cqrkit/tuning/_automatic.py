"""Make the automatic choices, then fit."""

from dataclasses import dataclass, replace

from .._arguments import one_of, width
from .._stats import Array
from ..atoms.losses import CompositeQuantile, Huber, Loss, Quantile
from ..data import Data
from ..stages._chain import Fitted, Settings, run
from ._trial import residual_scale, trial_fit
from .bandwidth import BandwidthSearch, cross_validate
from .levels import adaptive_weights


@dataclass(frozen=True)
class Tuned:
    """A fit, whose settings hold the choices made, and the evidence for them."""

    fitted: Fitted
    bandwidth_search: BandwidthSearch | None = None
    curve_bandwidths: Array | None = None  # the baseline's, then each varying column's
    q_scores: dict[int, float] | None = None


def tune_and_fit(data: Data, settings: Settings) -> Tuned:
    """Choose the loss's own parameters, then the bandwidth, and run the stages."""
    bandwidth = settings.bandwidth
    if isinstance(bandwidth, str):
        one_of("bandwidth", bandwidth, ["cv"], "a number above 0")
    elif data.has_index or bandwidth is not None:
        bandwidth = width(bandwidth)
    settings = replace(settings, bandwidth=bandwidth if data.has_index else None)
    settings = replace(settings, loss=_concrete_loss(data, settings))
    search = None
    if isinstance(settings.bandwidth, str):
        search = cross_validate(data, settings)
        settings = replace(settings, bandwidth=float(search.bandwidths[search.best]))
    return Tuned(run(data, settings), search)


def _concrete_loss(data: Data, settings: Settings) -> Loss:
    loss = settings.loss
    if isinstance(loss, CompositeQuantile) and loss._adaptive:
        first = trial_fit(data, replace(settings, loss=CompositeQuantile(taus=loss.taus)))
        weights = adaptive_weights(first.residuals, loss.taus, data.weights)
        return CompositeQuantile(taus=loss.taus, weights=weights)
    if isinstance(loss, Huber) and loss.delta == "auto":
        first = trial_fit(data, replace(settings, loss=Quantile()))
        return replace(loss, delta=1.345 * residual_scale(first))
    return loss
