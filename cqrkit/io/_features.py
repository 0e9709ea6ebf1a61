"""Split a table ``X`` into the index, the varying, the linear and the further columns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from ..errors import DataError
from ..support._arguments import listing, positions
from ..support._columns import Columns, read_matrix, read_vector
from ..support._stats import Array
from ._labels import as_codes, learn_labels


@dataclass(frozen=True)
class Features:
    """The columns of the training table, and the role of each."""

    names: tuple[str, ...]
    named: bool
    index: list[int]
    varying: list[int]
    linear: list[int]
    further: list[int]  # which effects read; each may have another role too

    def split(self, table: Columns) -> tuple[Columns, ...]:
        """Give the index, the varying, the linear and the further columns."""
        return tuple(map(table.take, (self.index, self.varying, self.linear, self.further)))

    def read(self, table: Any, labels: Mapping[str, Array | None]) -> Columns:
        """Read a new table. A frame's columns are found by name. ``labels`` are those of `Data`."""

        def coded(_: list[str], columns: list[Any]) -> list[Any]:
            pairs = zip(self.names, columns, strict=False)
            known = [as_codes(column, labels.get(name), name) for name, column in pairs]
            return known + columns[len(known) :]

        given = tuple(getattr(table, "columns", self.names))
        if self.named and given != self.names:
            present = set(given)
            if missing := [name for name in self.names if name not in present]:
                raise DataError(f"X lacks {listing(missing)}, which the model was fitted on.")
            table = table[list(self.names)]
        columns = read_matrix(table, "X", allow_vector=False, recode=coded if labels else None)
        if len(columns.names) != len(self.names):
            raise DataError(
                f"X has {len(columns.names)} features, but VaryingCoefficientRegressor is "
                f"expecting {len(self.names)} features as input; give the columns it was fitted on."
            )
        return columns


def read_training(
    X: Any, y: Any, groups: Sequence[Any] = ()
) -> tuple[Columns, Columns, dict[str, Array | None]]:
    """Check the arguments of ``fit``. Give the labels of the columns that name ``groups`` too."""
    labels: dict[str, Array | None] = {}

    def coded(names: list[str], columns: list[Any]) -> list[Any]:
        for j in positions("Random", list(dict.fromkeys(groups)), names):
            labels[names[j]] = learn_labels(columns[j])
        pairs = zip(names, columns, strict=True)
        return [as_codes(column, labels.get(name), name) for name, column in pairs]

    if y is None:
        raise DataError("fit requires y to be passed, but the target y is None; give the response.")
    columns = read_matrix(X, "X", allow_vector=False, recode=coded if groups else None)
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
    return columns, response, labels
