"""Residuals as large as those of new rows. A fit's own are too small."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..solvers._regression import RegressionSolver
from ..solvers._stats import SolveStats
from ..support._algebra import leverages
from ..support._folds import FOLDS, held_out_rows
from ..support._stats import Array, thin
from ._by_level import Separate, Shrunk
from ._fitted import Fitted, per_fit

_MANY_ROWS = 10_000  # beyond which a fit's own residuals are as good as those of refits
_MOST_CHECKED = 20_000  # rows on which predicted quantiles are checked

# Leverages describe a least-squares fit on given columns. With many columns they miss the rows
# that a check loss fits exactly, and what the selection has learnt from each row.
_FEW_COLUMNS = 0.1  # to a row
_SHARE_OF_SPARE = 0.1  # the rows in a fold, over those that the kept columns leave spare
_MOST_FOLDS = 40  # each costs a fit


@per_fit
def held_out_residuals(fitted: Fitted) -> Array:
    """Give each row's residual from a fit that did not use it or its cluster, or an estimate."""
    data, kept = fitted.data, fitted.beta != 0
    if np.count_nonzero(kept) > _FEW_COLUMNS * len(data.y):
        return _by_leverage(fitted, np.zeros_like(kept)) - _moves_without_own_fold(fitted)
    if data.clusters is not None and fitted.settings.holds_out_clusters:
        return refitted_residuals(fitted, fitted.settings.held_out_folds(data), anchored=True)
    return _by_leverage(fitted, kept)


@per_fit
def held_out_levels(fitted: Fitted) -> tuple[Array, Array]:
    """Give the places of some rows, and their levels from fits that did not use them."""
    data = fitted.data
    rows = thin(np.arange(len(data.y)), _MOST_CHECKED)
    if isinstance(fitted, Separate):
        return rows, np.column_stack([held_out_levels(part)[1] for part in fitted.parts])
    levels = fitted.levels(data.predictors(rows))
    if not isinstance(fitted, Shrunk):
        return rows, levels + (fitted.residuals - held_out_residuals(fitted))[rows, None]
    if len(data.y) >= 2 * FOLDS and (data.n_clusters or len(data.y)) <= _MANY_ROWS:
        refitted = fitted.problem.without_rows(fitted.solution)
        folds = fitted.settings.held_out_folds(data)
        levels = held_out_rows(refitted, folds, n_jobs=1, label="held-out quantiles")[rows]
    return rows, levels


def _by_leverage(fitted: Fitted, columns: Array) -> Array:
    """Hold each row out of the curves and, to first order, out of some linear coefficients."""
    data, residuals = fitted.data.with_linear(columns), fitted.residuals
    if (left_out := fitted.curves.left_out_residuals(data, residuals)) is not None:
        return left_out
    if data.has_index and 2 * FOLDS <= len(data.y) <= _MANY_ROWS:
        residuals = _from_folds(fitted, fitted.settings.held_out_folds(data))
    centred = data.z - data.weights @ data.z / data.n
    forms = leverages(centred, data.weights) + 1 / data.n
    return residuals / (1 - np.minimum(forms * data.weights / np.maximum(data.counts, 1), 0.5))


def _moves_without_own_fold(fitted: Fitted) -> Array:
    """Give how each row's prediction moves when ``β`` is fitted, and selected, without its fold."""
    data = fitted.data
    # A fit's error grows as its spare rows run out, so a fold takes only a share of those.
    rows = len(data.y)
    spare = max(rows - int(np.count_nonzero(fitted.beta)), 1)
    count = min(round(rows / (_SHARE_OF_SPARE * spare)), rows, _MOST_FOLDS)
    folds = fitted.settings.held_out_folds(data, count)
    move = _linear_moves(fitted, anchored=False, selects=fitted.linear.selection is not None)
    return held_out_rows(move, folds, n_jobs=fitted.settings.n_jobs, label="held-out residuals")


def _linear_moves(fitted: Fitted, *, anchored: bool, selects: bool) -> Callable[[Array], Array]:
    """Give how refitting ``β`` without the rows of a mask moves their predictions.

    Unless it ``selects`` again, it keeps the model's columns. A fold may hold all the rows of a
    dummy. Its coefficient is then the whole fit's if ``anchored``, and otherwise 0.
    """
    selection, refit = fitted.linear.selection, fitted.linear.refit
    assert refit is not None
    kept = (fitted.beta != 0) | (selection is None) | selects
    linear = refit.stage.regression.on_columns(kept)
    start = fitted.beta[kept]
    if anchored:
        linear = replace(linear, response=linear.response - (linear.design @ start)[:, None])
        start = np.zeros(len(start))
    choice = fitted.settings.plain().choice.on_one_worker()
    intercept = (selection or refit).intercepts.mean()

    def move(held: Array) -> Array:
        stats = SolveStats()
        if selects and selection is not None:
            problem = selection.stage.by_default.on(~held, choice, stats)
            found = problem.solver(choice, stats)(selection.lam)
        else:
            trained = linear.on_rows(~held)
            found = RegressionSolver(trained, fitted.data.rounding, choice, stats).solve()
        return found.intercepts.mean() - intercept + linear.design[held] @ (found.beta - start)

    return move


def refitted_residuals(fitted: Fitted, folds: Array, *, anchored: bool) -> Array:
    """Give each row's residual from curves and coefficients that were fitted without its fold."""
    moves = None
    if fitted.beta.any() or not fitted.data.has_effects:
        moves = _linear_moves(fitted, anchored=anchored, selects=False)
    return _from_folds(fitted, folds, moves)


def error_scale(first: Fitted) -> float:
    """Give a robust scale of the errors, from the rows that a trial fit is tuned on.

    A local fit's own residuals are too small, and held-out ones are too large by about as much.
    So this is the mean of their two scales.
    """
    sample = first.sample()
    settings = first.settings
    rows = sample.data
    if not rows.has_effects:
        return sample.scale
    levels = partial(
        first.smoother.held_out_levels, rows, loss=settings.loss, choice=settings.choice
    )
    held_out = sample.held_out_residuals(levels, n_jobs=1)[:, 0]
    residuals = np.where(np.isnan(held_out), rows.y - sample.levels[:, 0], held_out)
    return (sample.scale + rows.residual_scale(residuals)) / 2


def _from_folds(
    fitted: Fitted, folds: Array, linear_change: Callable[[Array], Array] | None = None
) -> Array:
    """Give each row's residual from curves that were fitted without its fold.

    ``β`` stays as it is, unless ``linear_change(held)`` says how refitting it moves those rows.
    """
    rest = fitted.curve_data()
    trial = fitted.settings.for_trials(fitted.data)
    choice = trial.choice.on_one_worker()

    def residuals(held: Array) -> Array:
        out = rest.y[held]
        if linear_change is not None:
            out -= linear_change(held)
        if trial.smoother is not None:
            out -= trial.smoother.held_out_levels(rest, held, trial.loss, choice).mean(axis=1)
        else:
            out -= fitted.curves.centre_on(rest)[held]
        return np.where(np.isnan(out), fitted.residuals[held], out)

    return held_out_rows(residuals, folds, n_jobs=trial.n_jobs, label="held-out residuals")
