"""Effects without a penalty: the constant, and small regression splines."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..support._stats import Array
from .effect import Effect


class Constant(Effect):
    """The baseline of a model without an index. Pickles name this class."""

    def __init__(self) -> None:
        super().__init__(name="intercept")

    def basis(self, *values: Array) -> Array:
        return np.ones((len(values[0]), 1))


class RegressionSpline(Effect):
    """At most ``size`` B-splines in a curve's place: cubic ones, if there is room for four.

    The inner knots are ``quantiles(values, levels)``, at evenly spaced levels.
    """

    def __init__(
        self, curve: Effect, size: int, quantiles: Callable[[Array, Array], Array]
    ) -> None:
        super().__init__(*curve.columns, by=curve.by, name=curve.name)
        self._size = size
        self._quantiles = quantiles

    def prepare(self, *values: Array) -> None:
        (column,) = values
        size = max(min(self._size, len(np.unique(column))), 2)
        self._degree = degree = min(size - 1, 3)
        low, high = column.min(), column.max()
        inner = np.unique(self._quantiles(column, np.linspace(0, 1, size - degree + 1)[1:-1]))
        inner = inner[(inner > low) & (inner < high)]
        self._knots = np.r_[np.full(degree + 1, low), inner, np.full(degree + 1, high)]

    def basis(self, *values: Array) -> sparse.csr_array:
        return BSpline.design_matrix(values[0], self._knots, self._degree)

    def has_basis_of(self, other: Effect) -> bool:
        return isinstance(other, RegressionSpline) and np.array_equal(other._knots, self._knots)
