"""Predict the response's quantiles at any levels."""

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..errors import ParameterError
from ..support._arguments import vector
from ..support._stats import Array
from ._error_law import DRIFTING, stretched
from ._fitted import Fitted
from ._scatter import scatter
from ._spread import Predictors


def read_taus(taus: object, fitted: Fitted) -> Array:
    """Check the argument ``taus``. By default they are the loss's levels."""
    loss = fitted.settings.loss
    if taus is None:
        if isinstance(loss, CompositeQuantile):
            return loss.taus
        raise ParameterError(
            f"{loss!r} estimates no quantiles of its own; give taus, or fit with "
            "CompositeQuantile or Quantile."
        )
    levels = vector(taus)
    if not (len(levels) and ((levels > 0) & (levels < 1)).all()):
        raise ParameterError(f"taus must be one or more numbers in (0, 1); got {taus!r}.")
    return levels


def predict_quantiles(fitted: Fitted, rows: Predictors, taus: Array) -> Array:
    """Give the centre plus the spread times the standardised errors' quantiles, as (m, levels)."""
    loss = fitted.settings.loss
    levels = np.sort(fitted.levels(*rows), axis=1)
    own = loss.taus if isinstance(loss, CompositeQuantile) else np.empty(0)
    if len(own) and fitted.settings.spread is None and not fitted.settings.has_splines:
        # The fit has a curve for each of its levels. The others are placed between and around them.
        if np.array_equal(taus, own):
            return levels
        law = scatter(fitted).law
        out = stretched(law.quantiles(taus), law.quantiles(own), levels)
        asked, fitted_at = np.nonzero(np.isclose(taus[:, None], own, rtol=0, atol=1e-12))
        out[:, asked] = levels[:, fitted_at]
        return out
    spread, law = scatter(fitted).spread, scatter(fitted).law
    centre = levels.mean(axis=1)
    # A fit of one quantile is that quantile, with any shape that was asked of it.
    wanted = np.r_[taus, own] if len(own) == 1 else taus
    errors = np.tile(law.quantiles(wanted), (len(centre), 1))
    if spread is not None and law.drift is not None:
        anchors = law.quantiles(DRIFTING)
        drift = spread.model.values(law.drift, spread.columns.values(rows, centre))
        errors = stretched(law.quantiles(wanted), anchors, np.sort(anchors + drift, axis=1))
    if len(own) == 1:
        errors = errors[:, :-1] - errors[:, -1:]
    if spread is not None:
        errors *= spread.at(rows, centre)[:, None]
    return centre[:, None] + errors
