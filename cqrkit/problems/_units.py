"""The way back from a solver's working units to the user's."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..support._stats import Array
from ._expressions import times


@dataclass(frozen=True)
class Units:
    """Base of the affine maps from working unknowns to the user's row of coefficients.

    ``factor`` is the user's objective over the working one.
    """

    factor: float

    def affine(self) -> tuple[Any, Array]:
        """Give the map's matrix, dense or sparse, and its offset."""
        raise NotImplementedError

    def numbers_to_user(self, theta: Array) -> Array:
        """Map numbers. A subclass may have a quicker way than through the matrix."""
        matrix, offset = self.affine()
        return matrix @ theta + offset

    def to_user(self, theta: Any) -> Any:
        """Map numbers, or a cvxpy expression."""
        if not isinstance(theta, cp.Expression):
            return self.numbers_to_user(theta)
        matrix, offset = self.affine()
        return times(matrix, theta) + offset


@dataclass(frozen=True)
class MatrixUnits(Units):
    """A map that is given by its matrix."""

    matrix: Any
    offset: Array

    def affine(self) -> tuple[Any, Array]:
        return self.matrix, self.offset


@dataclass(frozen=True)
class ColumnUnits(Units):
    """The response and each column were centred and then scaled."""

    n_intercepts: int
    response_centre: float
    response_scale: float
    centres: Array
    scales: Array

    def affine(self) -> tuple[Any, Array]:
        count = self.n_intercepts
        stretch = self.response_scale / self.scales
        matrix = sparse.diags_array(np.r_[np.full(count, self.response_scale), stretch]).tolil()
        matrix[:count, count:] = -self.centres * stretch
        return matrix, np.r_[np.full(count, self.response_centre), np.zeros(len(stretch))]

    def numbers_to_user(self, theta: Array) -> Array:
        count = self.n_intercepts
        beta = self.response_scale / self.scales * theta[count:]
        at_centres = self.response_centre + self.response_scale * theta[:count]
        return np.concatenate([at_centres - self.centres @ beta, beta])

    def to_working(self, intercepts: Array, beta: Array) -> Array:
        """Undo `numbers_to_user`."""
        at_centres = intercepts[: self.n_intercepts] + self.centres @ beta - self.response_centre
        return np.r_[at_centres, beta * self.scales] / self.response_scale

    def l1_to_working(self, l1: Array) -> Array:
        """Convert the weights of an L1 term."""
        return l1 * (self.response_scale / self.factor) / self.scales
