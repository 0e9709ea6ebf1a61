"""Cubic B-splines on one variable."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..errors import DataError
from ..support._stats import Array

DEGREE = 3
WIDTH = DEGREE + 1  # the B-splines that are not 0 at any one point
_FEWEST_PERIODIC_PIECES = 4
_CLOSEST_BREAKS = 1e-6  # as a share of a typical piece
_ROUNDING = 1e-9  # of the span


@dataclass(frozen=True)
class BSplines:
    """The cubic splines whose pieces join at ``breaks``.

    Beyond the outer breaks a periodic curve repeats. Any other is held level or, if it is
    ``continued``, keeps its last slope.
    """

    breaks: Array
    periodic: bool = False
    continued: bool = False

    @classmethod
    def at_quantiles(cls, distinct: Array, pieces: int) -> Self:
        """Put the breaks at quantiles of some rising values."""
        pieces = max(min(pieces, len(distinct) - 1), 1)
        ranks = np.linspace(0, len(distinct) - 1, pieces + 1)
        breaks = np.interp(ranks, np.arange(len(distinct)), distinct)
        # Values that differ only by rounding must not make a piece of their own.
        lengths = np.diff(breaks)
        breaks = breaks[np.r_[True, lengths > _CLOSEST_BREAKS * np.quantile(lengths, 0.75)]]
        breaks[-1] = distinct[-1]
        return cls(breaks)

    @classmethod
    def around(cls, start: float, period: float, pieces: int) -> Self:
        """Put the breaks evenly around one period."""
        pieces = max(pieces, _FEWEST_PERIODIC_PIECES)
        return cls(start + np.linspace(0, period, pieces + 1), periodic=True)

    @property
    def pieces(self) -> int:
        """The number of cubic pieces."""
        return len(self.breaks) - 1

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.pieces if self.periodic else self.pieces + DEGREE

    @property
    def span(self) -> float:
        """The distance between the outer breaks."""
        return float(self.breaks[-1] - self.breaks[0])

    def scaled(self, values: Array) -> Array:
        """Give the values as shares of the span, from 0 to 1. All the algebra is on this scale."""
        shares = (values - self.breaks[0]) / self.span
        return shares % 1 if self.periodic else np.clip(shares, 0, 1)

    @cached_property
    def _knots(self) -> Array:
        if self.periodic:
            return np.arange(-DEGREE, self.pieces + DEGREE + 1) / self.pieces
        return np.r_[np.zeros(DEGREE), self.scaled(self.breaks), np.ones(DEGREE)]

    def _spline(self, coefficients: Array) -> BSpline:
        if self.periodic:
            coefficients = np.concatenate([coefficients, coefficients[:DEGREE]])
        return BSpline.construct_fast(self._knots, np.ascontiguousarray(coefficients), DEGREE)

    def curve(self, coefficients: Array, values: Array, derivative: int = 0) -> Array:
        """Evaluate the spline with these coefficients, or one for each column of them."""
        spline, scaled = self._spline(coefficients), self.scaled(values)
        found = spline(scaled, derivative) / self.span**derivative
        if derivative or self.continued:
            beyond = self._overshoot(values)
            if derivative > self.continued:
                found[beyond != 0] = 0
            elif not derivative:
                found += (spline(scaled, 1).T * beyond).T
        return found

    def _overshoot(self, values: Array) -> Array:
        """How far each value lies beyond the outer breaks, as a share of the span."""
        shares = (values - self.breaks[0]) / self.span - self.scaled(values)
        return shares * (np.abs(shares) > _ROUNDING) * (not self.periodic)

    def matrix(self, values: Array, derivative: int = 0) -> Array:
        """Give every B-spline, or a derivative of it, as (m, size)."""
        return self.curve(np.eye(self.size), values, derivative)

    def banded(self, values: Array) -> sparse.csr_array:
        """Give every B-spline as (m, size). Each row stores the four that act on its piece."""
        # No value lies outside the knots, and SciPy's check of that takes most of its time.
        matrix = BSpline.design_matrix(self.scaled(values), self._knots, DEGREE, extrapolate=True)
        if self.continued and (outside := self._overshoot(values) != 0).any():
            places = matrix.indices.reshape(-1, WIDTH)[outside]
            own = np.take_along_axis(self.matrix(values[outside]), places, axis=1)
            matrix.data.reshape(-1, WIDTH)[outside] = own
        if not self.periodic:
            return matrix
        parts = matrix.data, matrix.indices % self.size, matrix.indptr
        return sparse.csr_array(parts, (len(values), self.size))

    def grid(self, steps: int) -> Array:
        """Give the breaks, and points between them that cut each piece into equal steps."""
        positions = np.arange(self.pieces * steps + 1) / steps
        return np.interp(positions, np.arange(len(self.breaks)), self.breaks)

    @cached_property
    def centres(self) -> Array:
        """Where each B-spline has its mass, on the scale from 0 to 1: Greville's points."""
        return np.convolve(self._knots[1:], np.ones(DEGREE) / DEGREE, "valid")[: self.size]

    @cached_property
    def interpolation(self) -> Array:
        """The matrix that turns a curve's values at the `centres` into its coefficients."""
        at = self.centres % 1 if self.periodic else self.centres
        return np.linalg.inv(self._spline(np.eye(self.size))(at))

    def differences(self, order: int) -> Array:
        """Give the map from a curve's coefficients to the B-spline coefficients of a derivative.

        B-splines are never negative. So where all of these share a sign, so does the derivative.
        """
        every = self._spline(np.eye(self.size))
        if order == 0:
            return np.eye(self.size)
        count = self.size if self.periodic else self.size - order
        return every.derivative(order).c[:count]

    def roughness(self, order: int) -> Array:
        """Give ``R`` with orthogonal rows: the derivative's square integrates to ``‖R c‖²``."""
        nodes, weights = np.polynomial.legendre.leggauss(WIDTH - order)
        lengths = np.diff(self._knots[DEGREE:-DEGREE])[:, None]
        points = self._knots[DEGREE : -DEGREE - 1, None] + lengths * (nodes + 1) / 2
        values = self._spline(np.eye(self.size))(points.ravel(), order)
        rooted = values * np.sqrt(lengths * weights / 2).reshape(-1, 1)
        _, sizes, directions = np.linalg.svd(rooted, full_matrices=False)
        rank = self.size - (min(order, 1) if self.periodic else order)
        return sizes[:rank, None] * directions[:rank]


def phases(values: Array, period: float, name: object) -> Array:
    """Move every value of the named column into its first period."""
    start = np.floor(values.min() / period) * period
    moved = start + np.round((values - start) / period, 12) % 1 * period
    if np.ptp(moved) < 1e-9 * period < np.ptp(values):
        raise DataError(
            f"Every value of {name!r} falls at one point of the period {period:g}, so no curve can "
            "be fitted; check the period's unit, which is days for dates."
        )
    return moved
