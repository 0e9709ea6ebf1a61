"""Residuals as large as those of new rows. A fit's own are too small."""

import numpy as np

from ..support._folds import FOLDS, held_out_rows
from ..support._stats import Array, thin
from ._fit import MANY_ROWS, Fit, per_fit
from ._stages import linear_moves

_MOST_CHECKED = 20_000  # rows on which predicted quantiles are checked

# Leverages describe a least-squares fit on given columns. With many columns they miss the rows
# that a check loss fits exactly, and what the selection has learnt from each row.
_FEW_COLUMNS = 0.1  # to a row
_SHARE_OF_SPARE = 0.1  # the rows in a fold, over those that the kept columns leave spare
_MOST_FOLDS = 40  # each costs a fit


@per_fit
def held_out_residuals(fitted: Fit) -> Array:
    """Each row's residual from a fit that did not use it or its cluster, or an estimate of that."""
    data, settings, kept = fitted.data, fitted.settings, fitted.beta != 0
    if np.count_nonzero(kept) > _FEW_COLUMNS * len(data.y):
        # A fit's error grows as its spare rows run out, so a fold takes only a share of those.
        spare = max(len(data.y) - int(np.count_nonzero(kept)), 1)
        count = min(round(len(data.y) / (_SHARE_OF_SPARE * spare)), len(data.y), _MOST_FOLDS)
        move = linear_moves(fitted.profile, fitted.stages, fitted.beta, settings, "select")
        folds, label = settings.held_out_folds(data, count), "held-out residuals"
        moves = held_out_rows(move, folds, n_jobs=settings.n_jobs, label=label)
        return fitted.leave_one_out(np.zeros_like(kept)) - moves
    if data.clusters is not None and settings.holds_out_clusters:
        return data.y - fitted.held_out(settings.held_out_folds(data), anchored=True)[:, 0]
    return fitted.leave_one_out(kept)


@per_fit
def held_out_levels(fitted: Fit) -> tuple[Array, Array]:
    """The places of some rows, and their levels from fits that did not use them."""
    data, settings = fitted.data, fitted.settings
    rows = thin(data.row_order, _MOST_CHECKED)
    if settings.slopes == "separate":
        return rows, np.column_stack([held_out_levels(part)[1] for part in fitted.parts])
    levels = fitted.quantiles(data.predictors(rows))
    if settings.slopes == "common":
        return rows, levels + (fitted.residuals - held_out_residuals(fitted))[rows, None]
    data = data if settings.holds_out_clusters else data.changed(clusters=None)
    if len(data.y) >= 2 * FOLDS and (
        fitted.effects.random or (data.n_clusters or len(data.y)) <= MANY_ROWS
    ):
        levels = fitted.held_out(settings.held_out_folds(data), anchored=True)[rows]
    return rows, levels
