"""Kernel windows: their design, their rows, and what to do where those do not determine a curve."""

from dataclasses import dataclass

import numpy as np

from ..atoms.kernels import Kernel
from ..data import Data
from ..problems._layout import Layout, Values
from ..solvers._windows import slope_inflation
from ..support._algebra import pseudo_inverse
from ..support._stats import Array


def local_design(t: Array, columns: Array, n_varying: int, degree: int) -> Array:
    """Give ``t^k (1, x)`` for ``k`` from 0 to the degree, and then the other columns.

    ``t`` is each row's distance from the window's centre, and ``x`` is the first ``n_varying`` of
    the columns. Here, and in the result, each column of the data is a row of the array.
    """
    size = 1 + n_varying
    n_curve_columns = size * (degree + 1)
    design = np.empty((n_curve_columns + len(columns) - n_varying, len(t)))
    design[0] = 1.0
    design[1:size] = columns[:n_varying]
    for start in range(size, n_curve_columns, size):
        np.multiply(design[start - size : start], t, out=design[start : start + size])
    design[n_curve_columns:] = columns[n_varying:]
    return design


def working_columns(data: Data, rows: slice) -> Array:
    """Give ``x``, ``z`` and then ``y`` in working units, each column as a row of the array."""
    centres, scales = data.units
    columns = np.vstack([data.x[rows].T, data.z[rows].T, data.y[rows]])
    columns -= centres[:, None]
    columns /= scales[:, None]
    return columns


@dataclass(frozen=True)
class WindowLayout(Layout):
    """The ``q`` intercepts, and then a coefficient for each other column of `local_design`."""

    point: float = 0.0  # the window's centre

    @classmethod
    def of(cls, data: Data, q: int, degree: int) -> "WindowLayout":
        """Give the layout for these data, at their lowest index value."""
        d = len(data.x_names)
        shapes: dict[str, tuple[int, ...]] = {"intercepts": (q,), "alpha": (d,)}
        for name in ("slope", "curvature")[:degree]:
            shapes[f"baseline_{name}"] = ()
            shapes[name] = (d,)
        shapes["beta"] = (len(data.z_names),)
        columns = dict.fromkeys(["alpha", "slope", "curvature"], data.x_names)
        return cls(shapes, float(data.u[0]), columns={**columns, "beta": data.z_names})

    def views(self, values: Values) -> list[Values]:
        (q,) = self.all_shapes["intercepts"]
        baseline = values["intercepts"] @ np.full(q, 1 / q)
        return [{**values, "baseline": baseline, "u": self.point}]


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


# What to do where a window's rows do not determine every curve.
#
# A slope that the rows would have to extrapolate is left out of that window. So is a varying column
# that does not vary there: its curve is carried over from the windows in which it does.

_MOST_INFLATION = {1: 30.0, 2: 80.0}
"""By degree: how many times the slopes may multiply a curve's variance at the window's centre.

At the very end of evenly spread rows they multiply it by about 3.4, or with degree 2 by 8.
"""

_RIDGE = 1e-9  # on cross-products of about unit size, so that every matrix has an inverse


def _centred(grams: Array, offsets: Array, degree: int) -> Array:
    """Rewrite a run's cross-products of ``s^k (1, x)`` in ``t = s − offset``.

    The result is per unit of weight, with a small ridge.
    """
    size = grams.shape[1] // (degree + 1)
    moved = grams / grams[:, :1, :1]
    blocks = moved.reshape(len(grams), degree + 1, size, degree + 1, size)
    for side in blocks, blocks.transpose(0, 3, 4, 1, 2):
        for lowest in range(1, degree + 1):  # Horner's scheme, for each power
            for k in range(degree, lowest - 1, -1):
                side[:, k] -= offsets[:, None, None, None] * side[:, k - 1]
    return moved + _RIDGE * np.eye(grams.shape[1])


def distances(grams: Array, offsets: Array, size: int) -> Array:
    """Give how far each window's centre lies from its rows, in their standard deviations."""
    mean = grams[:, 0, size] / grams[:, 0, 0]
    variance = grams[:, size, size] / grams[:, 0, 0] - mean**2
    return np.abs(mean - offsets) / np.sqrt(np.maximum(variance, _RIDGE))


def extrapolated(grams: Array, offsets: Array, size: int, degree: int) -> Array | None:
    """Mark the curve columns to leave out of each window, or give None if no window has any.

    ``grams`` starts with a run's cross-products of ``s^k (1, x)``, where ``(1, x)`` has ``size``
    columns. The windows' centres are at ``s = offsets``.
    """
    width = size * (degree + 1)
    inflation = np.empty(len(grams))
    slope_inflation(grams, offsets, size, _RIDGE, np.empty((width + 1, width)), inflation)
    if inflation.max() <= _MOST_INFLATION[degree]:
        return None
    doubted = inflation > _MOST_INFLATION[degree]
    left_out = np.zeros((len(grams), width), bool)
    products = _centred(grams[doubted, :width, :width], offsets[doubted], degree)
    left_out[doubted] = _columns_to_leave_out(products, degree)
    return left_out


def _columns_to_leave_out(products: Array, degree: int) -> Array:
    """Take columns out of each window, one at a time, until no variance is too inflated."""
    count, width = products.shape[:2]
    size = width // (degree + 1)
    left_out = np.zeros((count, width), bool)
    without_slopes = _variances(products[:, :size, :size], size)
    pending = np.arange(count)
    while True:
        inflation = _variances(products, size) / without_slopes[pending]
        too_high = (inflation > _MOST_INFLATION[degree]).any(axis=1)
        if not too_high.any():
            return left_out
        pending, products = pending[too_high], products[too_high]
        culprits = _culprits(products, left_out[pending], without_slopes[pending], size)
        left_out[pending, culprits] = True
        windows = np.arange(len(pending))
        products[windows, culprits, :] = products[windows, :, culprits] = 0.0
        products[windows, culprits, culprits] = 1.0


def _variances(products: Array, size: int) -> Array:
    """Give the variance of each curve's value at the centre, up to a factor."""
    return np.linalg.inv(products).diagonal(axis1=1, axis2=2)[:, :size]


def _culprits(products: Array, left_out: Array, without_slopes: Array, size: int) -> Array:
    """Give the column whose removal takes most from the inflation of each window's curves.

    A curve's highest power goes first, and the baseline's only after the others of that power.
    """
    inverse = np.linalg.inv(products)
    removed = inverse[:, :size] ** 2 / inverse.diagonal(axis1=1, axis2=2)[:, None]
    gains = (removed / without_slopes[:, :, None]).sum(axis=1)
    gone = left_out.reshape(len(products), -1, size)
    may_go = ~gone
    may_go[:, 0] = False
    may_go[:, :-1] &= gone[:, 1:]
    may_go[:, :, 0] &= gone[:, :, 1:].all(axis=2)
    return np.where(may_go.reshape(gains.shape), gains, -1.0).argmax(axis=1)


def carry_over(
    windows: Windows, points: Array, widths: Array, absent: Array, values: Array
) -> tuple[Array, Array]:
    """Fill in the curves of the columns that windows lacked, without changing any row's fit.

    Where a column is constant, only its curve's sum with the baseline is known. So the baseline
    gives up what the curve gains, and is unsupported too unless that constant is 0.

    Parameters
    ----------
    absent : ndarray of bool, shape (G, d)
        The varying columns that each window left out.
    values : ndarray of shape (G, d)
        The curves, which are 0 there.

    Returns
    -------
    The change to the baseline and the curves as (G, 1 + d), and a mask of the unsupported ones.
    """
    unsupported = np.c_[np.zeros(len(points), bool), absent]
    places = np.flatnonzero(absent.any(axis=1))
    relations = [_relations(windows, points[g], widths[g], absent[g]) for g in places]
    sizes = np.r_[1.0, windows.data.units[1][: absent.shape[1]]]
    for g, relation in zip(places, relations, strict=True):
        shares = np.abs(relation) * sizes[:, None] / sizes[1:][absent[g]]
        unsupported[g] |= (shares > 1e-6).any(axis=1)
    targets = np.zeros(values.shape)
    for j, known in enumerate(~unsupported.T[1:]):
        if known.any():
            targets[:, j] = np.interp(points, points[known], values[known, j])
    change = np.zeros(unsupported.shape)
    for g, relation in zip(places, relations, strict=True):
        change[g] = -relation @ targets[g, absent[g]]
        change[g, 1:][absent[g]] = targets[g, absent[g]]
    return change, unsupported


def _relations(windows: Windows, point: float, width: float, absent: Array) -> Array:
    """Write each absent column as a combination of 1 and the others, as (1 + d, absent ones)."""
    data = windows.data
    rows = slice(*windows.bounds(np.array([point]), np.array([width]))[0])
    weights = data.weights[rows] * windows.kernel.weight((data.u[rows] - point) / width)
    means = weights @ data.x[rows] / weights.sum()
    centred = data.x[rows] - means
    products = (centred[:, ~absent].T * weights) @ centred
    relations = np.zeros((1 + len(absent), np.count_nonzero(absent)))
    relations[1:][~absent] = pseudo_inverse(products[:, ~absent])[0] @ products[:, absent]
    relations[0] = means[absent] - means @ relations[1:]
    return relations
