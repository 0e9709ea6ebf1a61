"""Make the automatic choices, then fit."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from ..atoms.losses import CompositeQuantile, Loss, Quantile
from ..data import Data
from ..errors import ParameterError
from ..support._frozen import frozen
from ..support._runtime import parallel_map
from ..support._stats import Array, quantile
from ..theory._level_weights import adaptive_weights
from ._by_level import ByLevel, fit_separate, fit_shrunk, whole_fit
from ._fitted import Fitted, per_fit
from ._held_out import error_scale
from ._settings import Settings
from ._spread import fit_with_spread
from ._wide import with_pilot_columns
from .chains import chain_of

_CANDIDATES = (9, 5, 19, 3, 1)  # a tie goes to the earlier
_JUDGE = CompositeQuantile(19)


def tune_and_fit(data: Data, settings: Settings) -> Fitted:
    """Make every automatic choice, and run the stages."""
    fitted: Fitted
    if settings.slopes == "separate":
        fitted = fit_separate(data, settings, tune_and_fit)
    elif settings.slopes == "shrunk":
        fitted = fit_shrunk(data, settings)
    elif settings.spread is None:
        fitted = _fit_centre(data, settings)
    else:
        fitted = fit_with_spread(data, settings, _fit_centre)
    # Whatever the user's functions read may change later, and the fitted model must not.
    kept = replace(
        fitted.settings,
        beta_constraints=frozen(settings.beta_constraints),
        curve_constraints=frozen(settings.curve_constraints),
    )
    return replace(fitted, settings=kept)


def common_fit(fitted: Fitted) -> Fitted:
    """Give the fit with common slopes. For one with slopes by level, it is made on first use."""
    return _with_common_slopes(whole_fit(fitted)) if isinstance(fitted, ByLevel) else fitted


@per_fit
def _with_common_slopes(fitted: Fitted) -> Fitted:
    common = tune_and_fit(fitted.data, replace(fitted.settings, slopes="common"))
    return common.with_origin(fitted.origin)


def _fit_centre(data: Data, settings: Settings) -> Fitted:
    """Choose the loss's own parameters, then the smoothness, and run the stages."""
    settings = with_pilot_columns(data, settings)
    settings, q_scores = _with_levels(data, settings)
    settings = replace(settings, loss=_concrete_loss(data, settings))
    return replace(chain_of(settings).tune_and_run(data, settings), q_scores=q_scores)


def _with_levels(data: Data, settings: Settings) -> tuple[Settings, dict[int, float] | None]:
    """Give the settings with the number of levels chosen, and the scores if there was a choice."""
    loss = settings.loss
    if not isinstance(loss, CompositeQuantile):
        return settings, None
    if (loss.chooses_levels or loss.chooses_weights) and not loss.is_check_loss:
        raise ParameterError(
            f'q="cv" and weights="adaptive" suit the check loss, and {type(loss).__name__} '
            "changes its expression; give the levels and their weights."
        )
    if not loss.chooses_levels:
        return settings, None
    q, scores = level_scores(data, settings)
    chosen = CompositeQuantile(q, weights="adaptive" if loss.chooses_weights else None)
    return replace(settings, loss=chosen), scores


def _concrete_loss(data: Data, settings: Settings) -> Loss:
    """Give the loss with any parameter that depends on the residuals filled in."""
    loss = settings.loss
    if isinstance(loss, CompositeQuantile) and loss.chooses_weights:
        first = chain_of(settings).trial_fit(
            data, replace(settings, loss=CompositeQuantile(taus=loss.taus))
        )
        weights = adaptive_weights(first.residuals, loss.taus, data.weights)
        return CompositeQuantile(taus=loss.taus, weights=weights)
    if loss.needs_error_scale:
        first = chain_of(settings).trial_fit(data, replace(settings, loss=Quantile()))
        return loss.with_error_scale(error_scale(first), data.n)
    return loss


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
