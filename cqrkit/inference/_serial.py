"""Whether the residuals of neighbouring index values are correlated."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..data import Data
from ..model._cache import per_fit
from ..model._fitted import Fitted
from ..support._stats import Array, location_scale
from ._residuals import errors, leverage, unrefined

_FEWEST_VALUES = 30
_CLEAR = 2.5  # standard errors
_LEAST = 0.1  # a correlation that is worth a note
_CLOSE = 0.17  # the share of the errors that a curve takes up when it follows nearly every row
_NEIGHBOURS = 31  # index values, over which such a curve is averaged


@dataclass(frozen=True)
class Serial:
    """A clear correlation between neighbours.

    If the curves follow nearly every row, they hide it from their own residuals. It is then that
    of a smoother fit's residuals, and ``ambiguous``: fine detail in the curves would give it too.
    """

    correlation: float
    ambiguous: bool


@per_fit
def serial_correlation(fitted: Fitted) -> Serial | None:
    """Give the correlation along the index, if there clearly is one."""
    data = fitted.data
    if not data.has_index or len(data.distinct) < _FEWEST_VALUES or errors(fitted).exact:
        return None
    own = unrefined(fitted)
    pull = leverage(fitted)
    count = len(data.distinct)
    baseline_share = 1 / (1 + len(data.x_names))
    # The baseline takes the same amount from neighbours, which makes their residuals disagree.
    taken = (2 - pull.sharpness) * (data.counts @ pull.curves) * baseline_share / count
    central = errors(fitted).central
    residuals = own.residuals if central is None else central
    correlation = _of_residuals(fitted, residuals) + taken / max(1 - taken, 0.5)
    if taken > _CLOSE:
        if count < len(data.y) / 2:  # many rows to an index value can bear a close fit
            return None
        baseline = own.curves.values_at(data.distinct)[:, 0]
        trend = np.linspace(baseline[0], baseline[-1], count)
        detail = baseline - trend - uniform_filter1d(baseline - trend, _NEIGHBOURS, mode="nearest")
        correlation = _of_residuals(fitted, residuals + detail[_places(data)])
    if correlation < max(_LEAST, _CLEAR / np.sqrt(count)):
        return None
    return Serial(min(correlation, 0.99), taken > _CLOSE)


def _of_residuals(fitted: Fitted, residuals: Array) -> float:
    standardised = residuals / errors(fitted).spread
    centre, scale = location_scale(standardised, fitted.data.counts)
    return neighbour_correlation(
        fitted.data, np.clip(standardised - centre, -2.5 * scale, 2.5 * scale)
    )


def neighbour_correlation(data: Data, values: Array) -> float:
    """Correlate the sums of some values at each index value with those at the next."""
    places = _places(data)
    weights = data.counts
    centred = values - np.average(values, weights=weights)
    sums = np.bincount(places, weights * centred) / np.sqrt(np.bincount(places, weights**2))
    return float(sums[1:] @ sums[:-1] / (sums @ sums)) if sums.any() else 0.0


def _places(data: Data) -> Array:
    return data.distinct.searchsorted(data.u)
