"""Split a table ``X`` into the index, the varying columns and the linear ones."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from ..data import Data
from ..errors import DataError, ParameterError
from ..support._arguments import listing, positions
from ..support._columns import Columns, read_matrix, read_vector


@dataclass(frozen=True)
class Features:
    """The columns of the training table, and the role of each."""

    names: tuple[str, ...]
    named: bool
    index: list[int]
    varying: list[int]
    linear: list[int]

    def read(self, table: Any) -> tuple[Columns, Columns, Columns]:
        """Give the three parts of a new table. A frame's columns are found by name."""
        given = tuple(getattr(table, "columns", self.names))
        if self.named and given != self.names:
            present = set(given)
            if missing := [name for name in self.names if name not in present]:
                raise DataError(f"X lacks {listing(missing)}, which the model was fitted on.")
            table = table[list(self.names)]
        columns = read_matrix(table, "X", allow_vector=False)
        if len(columns.names) != len(self.names):
            raise DataError(
                f"X has {len(columns.names)} features, but VaryingCoefficientRegressor is "
                f"expecting {len(self.names)} features as input; give the columns it was fitted on."
            )
        return columns.take(self.index), columns.take(self.varying), columns.take(self.linear)


def read_training(
    X: Any, y: Any, weights: Any, clusters: Any, index: Any, varying: Any
) -> tuple[Features, Data]:
    """Check the arguments of ``fit``."""
    if y is None:
        raise DataError("fit requires y to be passed, but the target y is None; give the response.")
    columns = read_matrix(X, "X", allow_vector=False)
    response = read_vector(y, "y")
    names = columns.names
    n = len(columns.values)
    if not names and not hasattr(X, "columns"):
        raise DataError(
            f"X has 0 feature(s) (shape=({n}, 0)) while a minimum of 1 is required; add a column."
        )
    if len(response.values) != n:
        raise DataError(f"X has {n} rows and y has {len(response.values)}; make them agree.")
    if not hasattr(y, "columns") and np.ndim(np.asarray(y)) == 2:
        message = "A column-vector y was passed when a 1d array was expected; it is read as one."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    at, along = positions("index", index, names), positions("varying", varying, names)
    if len(at) > 1:
        raise ParameterError(f"index must be one column; got {index!r}.")
    if at and at[0] in along:
        raise ParameterError(
            f"{names[at[0]]!r} is the index, whose effect the baseline holds; drop it from varying."
        )
    curves = {*at, *along}
    linear = [j for j in range(len(names)) if j not in curves]
    u = columns.take(at) if at else None
    data = Data(response, u, columns.take(along), columns.take(linear), weights, clusters=clusters)
    return Features(names, columns.named, at, along, linear), data
