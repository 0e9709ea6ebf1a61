"""Stretches of the index without rows, across which the curves are only joined up."""

import numpy as np

from ..errors import ExtrapolationWarning
from ..model._fitted import Fitted
from ..smoothers._curves import interpolate
from ..support._runtime import warn
from ..support._stats import Array
from ._chosen import is_robust

_UNUSUAL = 5  # times the median distance between index values
_PLACES = 100  # at which a gap's length is laid along the curves


def find_gaps(fitted: Fitted, u: Array) -> Array:
    """Give the ends, as (m, 2), of the gaps that hold any ``u`` and that a curve could bend in."""
    values = fitted.data.distinct
    after = np.unique(values.searchsorted(u[~np.isin(u, values)]))
    after = after[(after > 0) & (after < len(values))]
    ends = np.column_stack([values[after - 1], values[after]])
    lengths = ends[:, 1] - ends[:, 0]
    unusual = lengths > _UNUSUAL * np.median(np.diff(values))
    return ends[unusual & (lengths > fitted.smoother.resolution(fitted.data))]


def warn_of_gaps(fitted: Fitted, gaps: Array) -> None:
    """Warn of a long gap in the midst of the rows. Those in a thin tail are to be expected."""
    data = fitted.data
    below = np.cumsum(data.weights)[data.u.searchsorted(gaps[:, 1]) - 1] / data.n
    lengths = np.diff(gaps).ravel() * (np.abs(below - 0.5) < 0.45)
    if len(gaps) and lengths.max() > data.span / 20:
        low, high = map(data.show_index, gaps[lengths.argmax()])
        warn(
            ExtrapolationWarning(
                f"No row has {data.u_name!r} between {low} and {high}, so the data do not show "
                "what the curves do there, and the bands there are a guess."
            )
        )


def carried_to(
    fitted: Fitted, points: Array, limits: tuple[Array, Array], u: Array
) -> tuple[Array, Array]:
    """Carry the kept curves' limits from a grid to ``u``. Robust ones widen across a gap."""
    lower, upper = (interpolate(points, each, u) for each in limits)
    if not is_robust(fitted):
        return lower, upper
    allowance = _gap_allowance(points, (limits[0] + limits[1]) / 2, find_gaps(fitted, u), u)
    return lower - allowance, upper + allowance


def _gap_allowance(points: Array, curves: Array, gaps: Array, u: Array) -> Array:
    """Give how far each curve may stray at ``u`` from a straight line across its gap.

    It is as far as the curve strays from a chord of that length anywhere along the index.
    """
    out = np.zeros((len(u), curves.shape[1]))
    for low, high in gaps:
        starts = np.linspace(points[0], points[-1] - (high - low), _PLACES)
        first, middle, last = (
            interpolate(points, curves, starts + part * (high - low)) for part in (0, 0.5, 1)
        )
        bend = np.quantile(np.abs(middle - (first + last) / 2), 0.95, axis=0)
        along = np.clip((u - low) / (high - low), 0, 1)
        out += np.outer(np.sin(np.pi * along), bend)
    return out
