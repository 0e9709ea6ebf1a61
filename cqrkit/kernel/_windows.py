"""Kernel windows: how wide each is, and which rows it holds."""

from dataclasses import dataclass

import numpy as np

from ..atoms.kernels import Kernel
from ..data import Data
from ..support._stats import Array


@dataclass(frozen=True)
class Windows:
    """The windows of one data set, kernel and degree.

    Windows that are not ``guarded`` follow the rules of release 0.1.0, for the models that it
    stored: they keep every curve and slope, and are widened until all are determined.
    """

    data: Data
    kernel: Kernel
    degree: int
    guarded: bool = True

    @property
    def n_curve_columns(self) -> int:
        """The columns of the design before ``z``."""
        return (self.degree + 1) * (1 + len(self.data.x_names))

    @property
    def widest(self) -> float:
        """A bandwidth at which every window gives every row a fair weight."""
        return 2 * self.data.span / self.kernel.core_radius

    @property
    def fewest_rows(self) -> int:
        """The rows that a window needs: a quarter more than its columns, and at least two more."""
        columns = self.n_curve_columns + len(self.data.z_names)
        return columns + max(2, columns // 4)

    def widths(self, points: Array, bandwidth: float) -> Array:
        """Give each point's bandwidth, raised until its window has rows to spare."""
        distinct = self.data.distinct
        for_slopes = _radius(distinct, points, self.degree + 1)
        if self.guarded:  # rows at the very centre give the curves there without any slope
            nearest = np.minimum(np.searchsorted(distinct, points), len(distinct) - 1)
            for_slopes[distinct[nearest] == points] = 0.0
        radius = np.maximum(_radius(self.data.u, points, self.fewest_rows), for_slopes)
        needed = radius / self.kernel.core_radius
        return np.where(needed > bandwidth, 1.05 * needed, bandwidth)

    def narrowest(self) -> float:
        """Give the bandwidth below which most windows would be widened, or no longer change."""
        rows = self.data.u[:: 1 + len(self.data.u) // 500]
        # Just under the gap to the next index value, tied rows have their window to themselves.
        alone = _radius(self.data.distinct, rows, 2) / self.kernel.core_radius / 1.1
        return float(np.median(np.maximum(self.widths(rows, 0.0), alone)))

    def is_coarse(self, points: Array, widths: Array) -> Array:
        """Mark the windows that hold so few index values that a fit between them ripples."""
        radius = widths * self.kernel.core_radius
        first = np.searchsorted(self.data.distinct, points - radius)
        return np.searchsorted(self.data.distinct, points + radius) - first <= 2 * (self.degree + 1)

    def wider(self, widths: Array) -> Array:
        """Give the next bandwidths to try for windows that do not determine the curves."""
        return np.minimum(1.3 * widths, self.widest)

    def bounds(self, points: Array, widths: Array) -> Array:
        """Give the first row of each window, and the row past its last."""
        reach = self.kernel.outer_radius * widths
        return np.searchsorted(self.data.u, np.stack([points - reach, points + reach], axis=1))


def _radius(values: Array, points: Array, count: int) -> Array:
    """Give the distance from each point to the ``count``-th nearest of the sorted values."""
    count = min(count, len(values))
    middles = (values[: len(values) - count] + values[count:]) / 2
    first = np.searchsorted(middles, points)
    return np.maximum(points - values[first], values[first + count - 1] - points)
