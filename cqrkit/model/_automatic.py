"""Make the automatic choices, then fit."""

from dataclasses import dataclass, replace

from ..atoms.losses import CompositeQuantile, Huber, Loss, Quantile
from ..data import Data
from ..errors import ParameterError
from ..smoothers._sample import draw_sample
from ..smoothers.kernel._backfit import backfit
from ..smoothers.kernel._bandwidth import BandwidthSearch, cross_validate, plug_in_bandwidth
from ..smoothers.kernel._per_curve import curve_bandwidths
from ..stages.curve_select import CurveSelectFit
from ..stages.local import LocalFit
from ..support._arguments import one_of, width
from ..support._runtime import collect_warnings
from ..support._stats import Array
from ..theory._level_weights import adaptive_weights
from ._chain import Fitted, Settings, run
from ._level_count import level_scores
from ._screening import without_idle_curves
from ._trial import held_out_levels, trial_fit


@dataclass(frozen=True)
class Tuned:
    """A fit, whose settings hold the choices made, and the evidence for them."""

    fitted: Fitted
    bandwidth_rule: str | None = None  # None if the bandwidth was given
    bandwidth_search: BandwidthSearch | None = None
    curve_bandwidths: Array | None = None  # the baseline's, then each varying column's
    q_scores: dict[int, float] | None = None


def tune_and_fit(data: Data, settings: Settings) -> Tuned:
    """Choose the loss's own parameters, then the bandwidth, and run the stages."""
    settings = replace(settings, bandwidth=_read_bandwidth(data, settings))
    rule, loss, search, q_scores = settings.bandwidth, settings.loss, None, None
    chooses = isinstance(loss, CompositeQuantile) and (loss._cross_validated or loss._adaptive)
    if chooses and not loss._is_check:
        raise ParameterError(
            f'q="cv" and weights="adaptive" suit the check loss, and {type(loss).__name__} '
            "changes its expression; give the levels and their weights."
        )
    if isinstance(loss, CompositeQuantile) and loss._cross_validated:
        q, q_scores = level_scores(data, settings)
        loss = CompositeQuantile(q, weights="adaptive" if loss._adaptive else None)
    settings = replace(settings, loss=_concrete_loss(data, replace(settings, loss=loss)))
    if rule == "plugin":
        bandwidth = plug_in_bandwidth(without_idle_curves(data, settings), settings)
        settings = replace(settings, bandwidth=bandwidth)
    elif isinstance(rule, str):
        search = cross_validate(without_idle_curves(data, settings), settings)
        settings = replace(settings, bandwidth=float(search.bandwidths[search.best]))
    fitted, own = run(data, settings), None
    if rule == "per-curve":
        assert isinstance(fitted.curves, LocalFit | CurveSelectFit)
        own = curve_bandwidths(fitted)
        fitted = replace(fitted, curves=backfit(fitted.curves, settings, own))
    return Tuned(fitted, rule if isinstance(rule, str) else None, search, own, q_scores)


def _read_bandwidth(data: Data, settings: Settings) -> float | str | None:
    bandwidth = settings.bandwidth
    if isinstance(bandwidth, str):
        one_of("bandwidth", bandwidth, ["cv", "plugin", "per-curve"], "a number above 0")
    elif data.has_index or bandwidth is not None:
        bandwidth = width(bandwidth)
    if bandwidth == "per-curve" and settings.curve_constraints is not None:
        raise ParameterError(
            'bandwidth="per-curve" fits the curves one at a time, so it cannot hold '
            'curve_constraints; use bandwidth="cv" or a number.'
        )
    return bandwidth if data.has_index else None


def _concrete_loss(data: Data, settings: Settings) -> Loss:
    loss = settings.loss
    if isinstance(loss, CompositeQuantile) and loss._adaptive:
        first = trial_fit(data, replace(settings, loss=CompositeQuantile(taus=loss.taus)))
        weights = adaptive_weights(first.residuals, loss.taus, data.weights)
        return CompositeQuantile(taus=loss.taus, weights=weights)
    if isinstance(loss, Huber) and loss.delta == "auto":
        first = trial_fit(data, replace(settings, loss=Quantile()))
        return replace(loss, delta=1.345 * _error_scale(first))
    return loss


def _error_scale(first: Fitted) -> float:
    """A local fit's own residuals are too small, and held-out ones too large by as much."""
    sample = draw_sample(first)
    rows = sample.data
    if not (rows.has_index and sample.splits):
        return sample.scale
    residuals = rows.y - sample.levels[:, 0]
    with collect_warnings():
        for trained, held in sample.splits:
            fit = held_out_levels(rows, first.settings, trained, held)
            residuals[held] = rows.y[held] - fit[:, 0]
    return (sample.scale + rows._residual_scale(residuals)) / 2
