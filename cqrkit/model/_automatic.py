"""Make the automatic choices, then fit."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from ..additive._smoothness import Smoothness
from ..additive._spread import weighting_spread
from ..atoms._sums import variables_of, with_lam
from ..atoms._traits import growth
from ..atoms.curve_penalties import CurveLasso
from ..atoms.losses import CompositeQuantile, Loss, Quantile
from ..atoms.splines import Spline
from ..data import Data
from ..effects._list import Effects
from ..errors import ParameterError
from ..kernel._bandwidth import for_comparing_losses
from ..problems._regression import validate_loss
from ..selection._path import Path
from ..solvers._regression import each_level
from ..stages.refit import RefitFit
from ..support._arguments import is_number
from ..support._frozen import frozen
from ..support._identification import require_determined
from ..support._runtime import collect_warnings, parallel_map, progress, warn
from ..support._stats import Array, quantile
from ..theory._efficiency import adaptive_weights
from ._additive import AdditiveFit, fit_additive
from ._fit import Fit, per_whole_fit
from ._paper import KernelFit, fit_kernel
from ._quantiles import held_out_residuals
from ._separate import Stack
from ._settings import Settings
from ._stages import Stages, refit_stage, screened, with_pilot_columns

_CANDIDATES = (9, 5, 19, 3, 1)  # a tie goes to the earlier
_DROPPING = 1e12  # a λ that no curve withstands
_JUDGE = CompositeQuantile(19)


def run(data: Data, settings: Settings, earlier: Smoothness | None = None) -> Fit:
    """Run one of the two estimators, with a loss that leaves nothing to choose."""
    if settings.is_additive:
        return fit_additive(data, settings, earlier)
    return fit_kernel(data, settings)


def tune_and_fit(data: Data, settings: Settings) -> Fit:
    """Make every automatic choice, and fit."""
    if settings.slopes == "separate" and not settings.is_joint:
        fitted: Fit = _fit_each_level(data, settings)
    elif settings.spread is None or settings.slopes == "shrunk":  # which fits a spread of its own
        fitted = _fit_centre(data, settings)
    else:
        fitted = _fit_with_spread(data, settings)
    # Whatever the user's functions read may change later, and the fitted model must not.
    kept = replace(
        fitted.settings,
        beta_constraints=frozen(settings.beta_constraints),
        curve_constraints=frozen(settings.curve_constraints),
    )
    return replace(fitted, settings=kept)


@per_whole_fit
def common_fit(fitted: Fit) -> Fit:
    """The same model with common slopes."""
    if not fitted.is_by_level:
        return fitted
    data = fitted.data.changed(weights=fitted.data.counts, row_precision=None)
    settings = replace(fitted.settings.untuned(), slopes="common", is_joint=False)
    if variables_of(settings.penalty, is_by_level=True):  # which common slopes may lack
        settings = replace(settings, penalty=None)
    return tune_and_fit(data, settings)


def _fit_centre(data: Data, settings: Settings, earlier: Smoothness | None = None) -> Fit:
    """Choose the loss's own parameters, and fit."""
    settings = with_pilot_columns(data, settings)
    settings, q_scores = _with_levels(data, settings)
    settings = replace(settings, loss=_concrete_loss(data, settings))
    if settings.is_additive:
        validate_loss(settings.loss, len(data.y), "joint")
    fitted = replace(run(data, settings, earlier), q_scores=q_scores)
    if isinstance(fitted, AdditiveFit):
        fitted.warn_if_undetermined()
    return fitted


def _fit_with_spread(data: Data, settings: Settings) -> Fit:
    """Fit, find the spread of the residuals, and fit again with the rows weighted by it."""
    with collect_warnings() as warnings:
        first = _fit_centre(data, settings)
    # A fit's own residuals are smaller than the errors, and held-out ones larger by as much.
    residuals = (first.residuals + held_out_residuals(first)) / 2
    effects = settings.effects or None
    spread = weighting_spread(data, data.y - first.residuals, residuals, settings.spread, effects)
    if spread is None:
        for warning in warnings:
            warn(warning)
        return first

    # A loss that grows as a power k of the residual weights a row by its spread to the power −k.
    loss = first.settings.loss
    scale = data.residual_scale(first.residuals)
    power = 1.0 if isinstance(loss, CompositeQuantile) else min(growth(loss, scale), 2)
    weighted = data.with_precision(spread**-power)
    fitted = _fit_centre(weighted, replace(settings, loss=loss), first.settings.smoothness)
    return replace(fitted, q_scores=first.q_scores)


def _fit_each_level(data: Data, settings: Settings) -> Stack:
    """Fit each level as a model of its own. A plain linear one starts from its neighbour's fit."""
    loss = validate_loss(settings.loss, len(data.y), "refit")
    assert isinstance(loss, CompositeQuantile)
    path, on_curves = None, settings.curve_penalty
    if isinstance(on_curves, CurveLasso) and not is_number(on_curves.lam):
        path, on_curves = _curves_of_all_levels(data, settings, loss.taus)
    common = replace(settings, slopes="common", curve_penalty=on_curves)
    each = [replace(common, loss=Quantile(tau)) for tau in loss.taus]
    extras = settings.penalty, settings.beta_constraints, settings.spread
    is_plain = not data.has_effects and all(extra is None for extra in extras)
    fits: list[Fit] = []
    with progress(loss.q, "levels") as advance:
        if is_plain and (settings.choice.auto or settings.choice.simplex):
            require_determined(data)
            stages = [refit_stage(data, own, None) for own in each]
            answers = each_level(stages[0].regression, loss.taus, data.rounding)
            for own, stage, (answer, stats) in zip(each, stages, answers, strict=True):
                refit = RefitFit(stage, *answer, stats)
                fits.append(KernelFit(data=data, settings=own, stages=Stages(None, refit)))
                advance(1)
        else:
            for own in each:
                fits.append(tune_and_fit(data, own))
                advance(1)
    if path is not None:  # each level reports the penalty that made the choice
        chosen = with_lam(settings.curve_penalty, float(path.lambdas[path.best]))
        fits = [replace(fit, settings=replace(fit.settings, curve_penalty=chosen)) for fit in fits]
    return Stack(data=data, settings=settings, fits=tuple(fits), shared_path=path)


def _curves_of_all_levels(
    data: Data, settings: Settings, taus: Array
) -> tuple[Path | None, CurveLasso]:
    """Select the curves in one fit of all the levels. Give a penalty that keeps just those.

    If each level chose for itself, an idle curve would stay whenever any one of them kept it.
    """
    effects = settings.effects or Effects.of(data, [], Spline())
    loss, rows = CompositeQuantile(taus=taus), screened(data, settings)
    joint = Settings(loss=loss, effects=effects, spline=settings.spline)
    joint = replace(joint, curve_penalty=settings.curve_penalty)
    with collect_warnings():
        try:
            fit = fit_additive(rows, replace(joint, slopes="shrunk"))
        except ParameterError:  # it has too many coefficients to give each level its own
            fit = fit_additive(rows, joint)
    kept = [shown for name, shown in effects.selectable.items() if name not in fit.dropped]
    return fit.curve_path, CurveLasso(_DROPPING, exempt=kept) if fit.dropped else CurveLasso(0)


def _trial_fit(data: Data, settings: Settings, loss: Loss) -> Fit:
    """Fit quickly and quietly, without penalties or constraints, to guide a choice."""
    with collect_warnings():
        return run(screened(data, settings), replace(settings, loss=loss).for_trials(data))


def _with_levels(data: Data, settings: Settings) -> tuple[Settings, dict[int, float] | None]:
    """Choose the number of levels if the loss asks for that. Returns the scores too."""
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
    q, scores = _level_scores(data, settings)
    chosen = CompositeQuantile(q, weights="adaptive" if loss.chooses_weights else None)
    return replace(settings, loss=chosen), scores


def _concrete_loss(data: Data, settings: Settings) -> Loss:
    """Fill in any parameter of the loss that depends on the residuals."""
    loss = settings.loss
    if isinstance(loss, CompositeQuantile) and loss.chooses_weights:
        first = _trial_fit(data, settings, CompositeQuantile(taus=loss.taus))
        weights = adaptive_weights(first.residuals, loss.taus, data.weights)
        return CompositeQuantile(taus=loss.taus, weights=weights)
    if loss.needs_error_scale:
        return loss.with_error_scale(_error_scale(_trial_fit(data, settings, Quantile())), data.n)
    return loss


def _error_scale(first: Fit) -> float:
    """A robust scale of the errors, from the rows that a trial fit is tuned on.

    A smooth fit's own residuals are too small, and held-out ones are too large by about as much.
    So this is the mean of their two scales.
    """
    sample = first.sample()
    if not (rows := sample.data).has_effects:
        return sample.scale
    held_out = sample.held_out_residuals(partial(_held_out_levels, rows, first.settings), 1)[:, 0]
    residuals = np.where(np.isnan(held_out), rows.y - sample.levels[:, 0], held_out)
    return (sample.scale + rows.residual_scale(residuals)) / 2


def _level_scores(data: Data, settings: Settings) -> tuple[int, dict[int, float]]:
    """Find the best ``q``, and each candidate's score. `CompositeQuantile` defines the score."""
    sample = _trial_fit(data, settings, CompositeQuantile()).sample()
    rest = sample.data
    kernel = settings.kernel and for_comparing_losses(sample, settings.kernel, CompositeQuantile())
    trial = replace(replace(settings, loss=CompositeQuantile()).plain(), kernel=kernel, n_jobs=None)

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
    """Fit without the rows of a mask, and predict each level at them."""
    if trial.kernel is not None:
        return trial.kernel.held_out_levels(data, held, trial.loss, trial.choice)
    trained = data.subset(~held)
    if held.all() or (data.has_index and len(trained.distinct) < 2):
        return np.full((np.count_nonzero(held), trial.loss.q), np.nan)
    kept = np.ones(len(data.z_names), bool)
    if data.z_names:  # the other rows may leave some columns undetermined
        columns = trained.z - trained.z[0]
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        triangle, order = qr(columns, mode="r", pivoting=True)
        kept[order[np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9) :]] = False
    return run(trained.with_linear(kept), trial).levels_on(data.with_linear(kept).subset(held))
