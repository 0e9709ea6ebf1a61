"""Make the automatic choices, then fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..atoms.losses import CompositeQuantile, Loss, Quantile
from ..data import Data
from ..errors import ParameterError
from ..smoothers._sample import Sample
from ..stages.curve_select import CurveSelectStage
from ..stages.local import LocalFit
from ..support._frozen import frozen
from ..support._runtime import collect_warnings
from ..theory._level_weights import adaptive_weights
from ._chain import run, trial_fit
from ._fitted import Fitted
from ._level_count import level_scores
from ._settings import Settings
from ._spline_chain import tune_and_run_splines
from ._spread_fit import fit_with_spread
from ._wide import with_pilot_columns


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
    if settings.smoother is None:
        return replace(run(data, settings), q_scores=q_scores)
    if settings.has_splines:
        return replace(tune_and_run_splines(data, settings), q_scores=q_scores)

    def first_sample() -> Sample:
        return trial_fit(_without_idle_curves(data, settings), settings).sample()

    smoother = settings.smoother.tuned(first_sample, settings.loss, settings.plain().choice)
    fitted = run(data, replace(settings, smoother=smoother))
    smoother, curves = smoother.refined(
        fitted.curves, fitted.sample, settings.loss, settings.choice
    )
    settings = replace(settings, smoother=smoother)
    return replace(fitted, settings=settings, curves=curves, q_scores=q_scores)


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
        first = trial_fit(data, replace(settings, loss=CompositeQuantile(taus=loss.taus)))
        weights = adaptive_weights(first.residuals, loss.taus, data.weights)
        return CompositeQuantile(taus=loss.taus, weights=weights)
    if loss.needs_error_scale:
        first = trial_fit(data, replace(settings, loss=Quantile()))
        return loss.with_error_scale(_error_scale(first), data.n)
    return loss


def _error_scale(first: Fitted) -> float:
    """Give a robust scale of the errors.

    A local fit's own residuals are too small, and held-out ones are too large by about as much.
    So this is the mean of their two scales.
    """
    sample, settings = first.sample(), first.settings
    rows = sample.data
    if not rows.has_index:
        return sample.scale
    levels = partial(
        first.smoother.held_out_levels, rows, loss=settings.loss, choice=settings.choice
    )
    held_out = sample.held_out_residuals(levels, n_jobs=1)[:, 0]
    residuals = np.where(np.isnan(held_out), rows.y - sample.levels[:, 0], held_out)
    return (sample.scale + rows.residual_scale(residuals)) / 2


def _without_idle_curves(data: Data, settings: Settings) -> Data:
    """Give the data less the varying columns that the curve penalty drops from a first, narrow fit.

    Idle curves add variance, which pushes the bandwidth up until it smooths a real curve away.
    """
    if settings.curve_penalty is None:
        return data
    first = trial_fit(data, settings).curves
    assert isinstance(first, LocalFit)
    with collect_warnings():
        selection = CurveSelectStage(first, settings.curve_penalty).solve(n_jobs=settings.n_jobs)
    return data.with_varying(selection.kept)
