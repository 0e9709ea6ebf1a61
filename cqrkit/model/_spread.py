"""Fit the spread about a fit, and fit the centre again with the rows weighted by it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..atoms._traits import growth
from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..engine._spread import Candidate, SpreadFit, SpreadTest
from ..support._columns import Predictors
from ..support._runtime import collect_warnings, warn
from ..support._stats import Array
from ._fitted import Fitted
from ._held_out import held_out_residuals
from ._settings import Settings


def spread_columns(rows: Predictors, centre: Array) -> list[Array]:
    """List all that a spread can depend on: the columns, and last the fitted value."""
    return [rows.u, *rows.x.T, *rows.z.T, *rows.further.T, centre]


def _column_names(data: Data) -> list[str]:
    """Name the `spread_columns` but the last."""
    return [
        data.u_name if data.has_index else "",
        *data.x_names,
        *data.z_names,
        *data.further_names,
    ]


def examine_spread(
    data: Data,
    centre: Array,
    residuals: Array,
    settings: Settings,
    *,
    weights: Array | None = None,
    step: float = 0.0,
) -> SpreadTest:
    """Test the spread of residuals about a centre, against the columns that the settings allow.

    ``weights`` take the place of the frequencies. ``step`` is that between tied responses.
    """
    named, smoother = settings.spread, settings.smoother
    columns = spread_columns(data.predictors(), centre)
    names = _column_names(data)
    first = {name: j for j, name in reversed(list(enumerate(names))) if name}
    used = sorted(j for name, j in first.items() if not isinstance(named, tuple) or name in named)
    # With one column, the fitted value is a function of it and says no more.
    if not isinstance(named, tuple) and len(used) > 1 and np.ptp(centre) > 100 * data.rounding:
        used.append(len(names))
    period = None if smoother is None else smoother.period
    candidates = [Candidate(j, columns[j], None if j else period) for j in used]
    weights = data.counts if weights is None else weights
    least = max(step / 2, 1e3 * data.rounding)
    return SpreadTest(residuals, centre, candidates, weights, data.clusters, least)


def spread_and_sources(
    data: Data, centre: Array, residuals: Array, settings: Settings, weights: Array, step: float
) -> tuple[Array, list[str]]:
    """Give each row's relative spread, and name what it clearly changes with."""
    test = examine_spread(data, centre, residuals, settings, weights=weights, step=step)
    names = [*map(repr, _column_names(data)), "the fitted value"]
    spread = SpreadFit(test).spread.at(spread_columns(data.predictors(), centre))
    return spread, [names[j] for j in test.sources]


def fit_with_spread(
    data: Data, settings: Settings, tune_and_fit: Callable[[Data, Settings], Fitted]
) -> Fitted:
    """Fit, find the spread of the residuals, and fit again with the rows weighted by it."""
    with collect_warnings() as doubts:
        first = tune_and_fit(data, settings)
    # A fit's own residuals are smaller than the errors, and held-out ones larger by as much.
    residuals = (first.residuals + held_out_residuals(first)) / 2
    centre = data.y - first.residuals
    test = examine_spread(data, centre, residuals, settings)
    if not test.sources:  # needless weights cost precision
        for doubt in doubts:
            warn(doubt)
        return first
    found = SpreadFit(test)
    # Without the floor, rows that have no noise would outweigh all the rest.
    spread = np.maximum(found.spread.at(spread_columns(data.predictors(), centre)), found.floor)

    # A loss that grows as a power k of the residual weights a row by its spread to the power −k.
    loss = first.settings.loss
    scale = data.residual_scale(first.residuals)
    power = 1.0 if isinstance(loss, CompositeQuantile) else min(growth(loss, scale), 2)
    smoother = first.settings.smoother and first.settings.smoother.for_retuning()
    weighted = data.with_precision(spread**-power)
    fitted = tune_and_fit(weighted, replace(settings, loss=loss, smoother=smoother))
    return replace(fitted, q_scores=first.q_scores)
