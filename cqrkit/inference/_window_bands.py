"""Bands for a kernel fit, centred on a fit whose smoothing bias is small next to its noise."""

from dataclasses import dataclass

import numpy as np

from ..model._cache import per_fit
from ..model._fitted import Fitted
from ..smoothers._curves import Curves
from ..support._stats import Array
from ._chosen import is_robust
from ._gaps import carried_to
from ._iid import iid_variances
from ._robust_bands import robust_variances
from ._tube import band_multiplier, path_length


@dataclass(frozen=True)
class Centre:
    """The centre of the bands and its standard error, on a grid."""

    curves: Curves
    points: Array
    values: Array  # (G, curves kept)
    errors: Array  # (G, curves kept)
    df: Array  # (G, curves kept): for Student's t, since a fit to few rows has long tails
    lengths: list[float]  # of each curve's path


@per_fit
def centre(fitted: Fitted) -> Centre:
    """Fit the centre, and add up the variance that each row and ``β`` give it."""
    settings = fitted.settings.plain()
    smoother = fitted.smoother.for_bands(fitted.data)
    local = smoother.fit(fitted.curve_data(), settings.loss, settings.choice)
    variances = (robust_variances if is_robust(fitted) else iid_variances)(fitted, smoother, local)
    own = np.maximum(variances.own, 0)
    lengths = list(map(path_length, own.T, variances.shared.T))
    errors = np.sqrt(own + variances.added)
    return Centre(local, local.points, local.values_at(local.points), errors, variances.df, lengths)


def window_limits(
    fitted: Fitted, level: float, simultaneous: bool, u: Array
) -> tuple[Array, Array]:
    """Give the limits of the kept curves. They are infinite where the centre lacks data."""
    known = centre(fitted)
    multipliers = [
        band_multiplier(level, df, length if simultaneous else None)
        for df, length in zip(known.df.T, known.lengths, strict=True)
    ]
    half = np.transpose(multipliers) * known.errors
    lower, upper = carried_to(fitted, known.points, (known.values - half, known.values + half), u)
    lacking = ~known.curves.supported(u)
    return np.where(lacking, -np.inf, lower), np.where(lacking, np.inf, upper)
