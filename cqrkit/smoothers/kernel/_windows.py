"""Kernel windows: how wide each is, and which rows it holds."""

from dataclasses import dataclass

import numpy as np

from ...atoms.kernels import Kernel
from ...data import Data
from ...support._stats import Array


@dataclass(frozen=True)
class Windows:
    """The windows of one data set, kernel and degree."""

    data: Data
    kernel: Kernel
    degree: int

    @property
    def n_curve_columns(self) -> int:
        """The columns of the design before ``z``."""
        return (self.degree + 1) * (1 + len(self.data.x_names))

    @property
    def widest(self) -> float:
        """A bandwidth at which every window gives every row a fair weight."""
        return 2 * self.data.span / self.kernel.core_radius

    def widths(self, points: Array, bandwidth: float) -> Array:
        """Give each point's bandwidth, raised until its window has rows to spare."""
        columns = self.n_curve_columns + len(self.data.z_names)
        radius = np.maximum(
            _radius(self.data.u, points, columns + max(2, columns // 4)),
            _radius(self.data.distinct, points, self.degree + 1),
        )
        needed = radius / self.kernel.core_radius
        return np.where(needed > bandwidth, 1.05 * needed, bandwidth)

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
