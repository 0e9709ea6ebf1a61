"""Names for the columns and the rows of a linear programme."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ..support._stats import Array

RESIDUALS = "pos(residual"
Labels = dict[str, Any]  # for a variable's name, the labels along each of its axes


def labels_of(data: Any) -> Labels:
    """Label the entries of the variables that have one for each column of some `Data`."""
    labels = dict.fromkeys(["alpha", "slope", "curvature"], (getattr(data, "x_names", ()),))
    return labels | {"beta": (getattr(data, "z_names", ()),)}


def entry_names(name: str, shape: tuple[int, ...], labels: Labels, comma: str = ", ") -> list[str]:
    """Name each entry of a variable or a constraint, in NumPy's order."""
    axes = labels.get(name, ())
    axes = axes if tuple(map(len, axes)) == shape else map(range, shape)
    places = (comma.join(map(str, place)) for place in product(*axes))
    return [f"{name}[{place}]" if place else name for place in places]


@dataclass(frozen=True, eq=False)
class Names:
    """Where each variable lies among the columns, and each constraint among the rows.

    cvxpy adds a variable for each absolute value or maximum, with a row for each of its arguments.
    """

    variables: Sequence[tuple[str, Array]] = ()
    constraints: Sequence[tuple[str, Array]] = ()
    added: Sequence[Array] = ()  # the columns of those variables; the loss's come first
    labels: Labels = field(default_factory=dict)

    def of(self, matrix: sparse.csr_array, limits: Array) -> tuple[list[str], list[str]]:
        """Name the columns and the rows of the programme."""
        columns = np.array([f"aux[{j}]" for j in range(matrix.shape[1])], object)
        rows = np.array([f"aux row {i}" for i in range(len(limits))], object)
        for name, places in self.variables:
            columns[places.ravel()] = entry_names(name, places.shape, self.labels)
        if RESIDUALS in self.labels:
            names = entry_names(RESIDUALS, self.added[0].shape, self.labels)
            columns[self.added[0].ravel()] = [f"{name})" for name in names]
        is_users = np.zeros(len(rows), bool)
        for name, places in self.constraints:
            entries = np.array(entry_names(name, places.shape, {}), object)[places.ravel() >= 0]
            rows[places[places >= 0]], is_users[places[places >= 0]] = entries, True

        by_column = matrix.tocsc()
        for j in np.concatenate([[], *(each.ravel() for each in self.added)]).astype(int):
            own = slice(*by_column.indptr[j : j + 2])
            bounds = [
                i for i in by_column.indices[own][by_column.data[own] == -1] if not is_users[i]
            ]
            sides = [self._side(matrix, limits, i, j, columns) for i in bounds]
            if len(sides) == 2 and sides[0] and sides[1] == f"-{sides[0]}":
                columns[j] = f"abs({sides[0]})"
            for count, (i, side) in enumerate(zip(bounds, sides, strict=True)):
                if columns[j].startswith(RESIDUALS):
                    side = "0" if count else columns[j][4:-1]
                rows[i] = f"{columns[j]} >= {side or f'its argument {count}'}"
        return columns.tolist(), rows.tolist()

    @staticmethod
    def _side(matrix: sparse.csr_array, limits: Array, i: int, j: int, columns: Array) -> str:
        """Write what row ``i`` keeps column ``j`` above, if that is 0 or plus or minus a column."""
        own = slice(*matrix.indptr[i : i + 2])
        others = [
            each for each in zip(matrix.indices[own], matrix.data[own], strict=True) if each[0] != j
        ]
        if limits[i] or len(others) > 1 or any(abs(value) != 1 for _, value in others):
            return ""
        return "".join("-" * int(value < 0) + columns[k] for k, value in others) or "0"
