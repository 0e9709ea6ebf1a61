"""Make the automatic choices, then fit."""

from dataclasses import replace

from ..atoms.losses import CompositeQuantile, Loss, Quantile
from ..data import Data
from ..errors import ParameterError
from ..support._frozen import frozen
from ..theory._level_weights import adaptive_weights
from ._fitted import Fitted
from ._held_out import error_scale
from ._level_count import level_scores
from ._settings import Settings
from ._spread import fit_with_spread
from ._wide import with_pilot_columns
from .chains import chain_of


def tune_and_fit(data: Data, settings: Settings) -> Fitted:
    """Make every automatic choice, and run the stages."""
    if settings.spread is None:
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
