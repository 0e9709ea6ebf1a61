"""Where each named variable lies in a problem's row of coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np

from ..support._stats import Array

Shapes = Mapping[str, tuple[int, ...]]
Values = dict[str, Any]  # by name: numbers, or cvxpy expressions


@dataclass(frozen=True)
class Layout:
    """A row holds the variables one after another. Any ``intercepts`` come first.

    A variable is a scalar, a vector, or a matrix that is held by rows. One of size 0 has a place,
    but no cvxpy variable. ``columns`` names the entries of those that have one for each column.
    """

    all_shapes: Shapes
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict, kw_only=True)

    @cached_property
    def places(self) -> dict[str, int | slice]:
        """The position of each scalar, and the slice of each other variable."""
        places: dict[str, int | slice] = {}
        start = 0
        for name, shape in self.all_shapes.items():
            places[name] = slice(start, start + prod(shape)) if shape else start
            start += prod(shape)
        return places

    @property
    def size(self) -> int:
        """The length of a row."""
        return sum(map(prod, self.all_shapes.values()))

    @property
    def shapes(self) -> Shapes:
        """The shape of each variable that is not empty."""
        return {name: shape for name, shape in self.all_shapes.items() if prod(shape)}

    def variables(self) -> dict[str, cp.Variable]:
        """Make the named cvxpy variables."""
        return {name: cp.Variable(shape, name=name) for name, shape in self.shapes.items()}

    def split(self, row: Any) -> Values:
        """Name the parts of a row."""
        parts = {name: row[self.places[name]] for name in self.shapes}
        matrices = {name: shape for name, shape in self.shapes.items() if len(shape) == 2}
        return parts | {
            name: parts[name].reshape(shape, order="C") for name, shape in matrices.items()
        }

    def join(self, values: Values) -> Array:
        """Undo `split`, for numbers."""
        return np.concatenate([np.ravel(values[name]) for name in self.shapes])

    def slopes(self, values: Values) -> Any:
        """Join every variable but the intercepts into the coefficients of the design's columns."""
        parts = [value for name, value in values.items() if name != "intercepts"]
        if len(parts) == 1 and parts[0].ndim:
            return parts[0]
        return cp.hstack(parts) if parts else None

    def views(self, values: Values) -> list[Values]:
        """Give what a user's function may ask for. It is called once with each view."""
        return [values]


def linear_layout(n_intercepts: int, n_columns: int, names: Sequence[str] = ()) -> Layout:
    """Give the layout of a linear regression, with its columns' names if they are known."""
    shapes = {"intercepts": (n_intercepts,), "beta": (n_columns,)}
    return Layout(shapes, columns={"beta": names} if names else {})
