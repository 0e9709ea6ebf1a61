"""Unpenalised B-splines, for the rough fits that screen columns and test curves."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ._stats import Array


def bsplines(values: Array, size: int, quantiles: Callable[[Array], Array]) -> sparse.csr_array:
    """Give at most ``size`` B-splines of some values: cubic ones, if there is room for four.

    The inner knots are ``quantiles(levels)``, at evenly spaced levels.
    """
    degree = min(size - 1, 3)
    low, high = values.min(), values.max()
    inner = np.unique(quantiles(np.linspace(0, 1, size - degree + 1)[1:-1]))
    inner = inner[(inner > low) & (inner < high)]
    knots = np.r_[np.full(degree + 1, low), inner, np.full(degree + 1, high)]
    return BSpline.design_matrix(values, knots, degree)
