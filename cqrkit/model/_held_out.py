"""Residuals as large as those of new rows. A fit's own are too small."""

from functools import partial
from itertools import compress

import numpy as np

from ..smoothers.spline._curves import SplineCurves
from ..support._algebra import pseudo_inverse
from ..support._folds import FOLDS, held_out_rows
from ..support._runtime import collect_warnings
from ..support._stats import Array
from ._fitted import Fitted

_MANY_ROWS = 10_000  # beyond which a kernel fit's own residuals are as good


def held_out_residuals(fitted: Fitted) -> Array:
    """Give each row's residual from a fit that did not use it, or an estimate of that."""
    data, curves, residuals = fitted.data, fitted.curves, fitted.residuals
    used = fitted.beta != 0
    data = data.changed(z=data.z[:, used], z_names=tuple(compress(data.z_names, used)))
    if isinstance(curves, SplineCurves):
        return curves.left_out_residuals(data, residuals)
    if data.has_index and 2 * FOLDS <= len(data.y) <= _MANY_ROWS:
        residuals = _from_folds(fitted)
    centred = data.z - data.weights @ data.z / data.n
    inverse = pseudo_inverse((centred.T * data.weights) @ centred)[0]
    forms = np.einsum("ij,ij->i", centred @ inverse, centred) + 1 / data.n
    return residuals / (1 - np.minimum(forms * data.weights / np.maximum(data.counts, 1), 0.5))


def _from_folds(fitted: Fitted) -> Array:
    """Refit the curves without each of five folds, with ``β`` as it is."""
    settings = fitted.settings.plain()
    rest = fitted.data.without_linear(fitted.beta).with_varying(fitted.curves.kept_columns)
    smoother, choice = fitted.smoother.coarse(rest), settings.choice.on_one_worker()
    levels = partial(smoother.held_out_levels, rest, loss=settings.loss, choice=choice)
    folds = rest.draw_folds(np.random.default_rng(0))
    with collect_warnings():
        fit = held_out_rows(levels, folds, n_jobs=settings.n_jobs, label="held-out residuals")
    residuals = rest.y - fit.mean(axis=1)
    return np.where(np.isnan(residuals), fitted.residuals, residuals)
