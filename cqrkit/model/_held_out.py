"""Residuals as large as those of new rows. A fit's own are too small."""

from collections.abc import Callable

import numpy as np

from ..support._algebra import leverages
from ..support._folds import FOLDS, held_out_rows
from ..support._stats import Array
from ._fitted import Fitted

_MANY_ROWS = 10_000  # beyond which a kernel fit's own residuals are as good


def held_out_residuals(fitted: Fitted) -> Array:
    """Give each row's residual from a fit that did not use it, or an estimate of that."""
    data, curves, residuals = fitted.data, fitted.curves, fitted.residuals
    data = data.with_linear(fitted.beta != 0)
    if (left_out := curves.left_out_residuals(data, residuals)) is not None:
        return left_out
    if data.has_index and 2 * FOLDS <= len(data.y) <= _MANY_ROWS:
        residuals = from_folds(fitted, data.draw_folds(np.random.default_rng(0)))
    centred = data.z - data.weights @ data.z / data.n
    forms = leverages(centred, data.weights) + 1 / data.n
    return residuals / (1 - np.minimum(forms * data.weights / np.maximum(data.counts, 1), 0.5))


def from_folds(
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
        return np.where(np.isnan(out), fitted.residuals[held], out)

    return held_out_rows(residuals, folds, n_jobs=trial.n_jobs, label="held-out residuals")
