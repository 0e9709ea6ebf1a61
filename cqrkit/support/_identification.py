"""Refuse data from which the model's coefficients cannot be told apart."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import DataError
from ._arguments import listing
from ._limits import MAX_COLUMNS
from ._stats import Array, rough_location_scale

if TYPE_CHECKING:
    from ..data import Data

_COLLINEAR = 1e-11  # the share of a column's variance that the others leave unexplained


def check_identified(data: "Data") -> None:
    """Check that straight-line curves and ``β`` could be fitted to all the rows at once."""
    d, p, rows = len(data.x_names), len(data.z_names), len(data.y)
    if d + p > MAX_COLUMNS:
        raise DataError(
            f"The model has {d + p:,} columns and the limit is {MAX_COLUMNS}; drop some."
        )
    needed = (1 + d) * (1 + data.has_index) + p
    if rows < needed:
        raise DataError(
            f"The model needs at least {needed} distinct rows, one for each parameter, and the "
            f"data have {rows} sample(s); add rows or drop columns."
        )
    if data.has_index and data.u[0] == data.u[-1]:
        raise DataError(
            f"The index {data.u_name!r} is constant, and curves need at least two distinct "
            "values; choose another index, or none."
        )
    index = [data.u_name] if data.has_index else []
    names = [*index, *data.x_names, *data.z_names]
    if not names:
        return
    columns = np.vstack([data.u[None][: len(index)], data.x.T, data.z.T])
    low, high = columns.min(axis=1), columns.max(axis=1)
    if len(constant := np.flatnonzero(high - low <= 1e-14 * np.abs(high))):
        raise DataError(
            f"{listing([names[j] for j in constant])} is constant, so it is collinear with the "
            "model's own intercept; drop it."
        )
    centres, scales = rough_location_scale(list(columns))
    columns -= centres[:, None]
    columns /= scales[:, None]
    products = columns[: len(index)] * columns[1 : 1 + d] if d else columns[:0]
    columns = np.vstack([np.ones(rows), columns[: 1 + d], products, columns[1 + d :]])
    names[1 + d : 1 + d] = [f"{data.u_name} × {name}" for name in data.x_names]
    columns /= np.maximum(columns.max(axis=0), -columns.min(axis=0))  # no row may outweigh the rest
    if found := _first_dependent(columns @ columns.T):
        column, partners = found[0] - 1, found[1][found[1] > 0] - 1
        absorbed = data.has_index and (partners <= 2 * d).any()
        raise DataError(
            f"{names[column]!r} is collinear with "
            f"{listing([names[j] for j in partners])} and the intercept"
            + (", so the curves absorb it" if absorbed else "")
            + "; drop one of these columns (for a factor's dummies, one level)."
        )


def _first_dependent(gram: Array) -> tuple[int, Array] | None:
    """Give the first column that the earlier ones explain, and those that take part."""
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    work = gram / np.outer(size, size)
    for j in range(1, len(work)):
        row = work[j - 1, j:] / work[j - 1, j - 1]
        work[:, j:] -= np.outer(work[:, j - 1], row)
        work[j - 1, j:] = row
        if work[j, j] < _COLLINEAR:
            share = np.abs(work[:j, j])
            return j, np.flatnonzero(share >= 1e-4 * share.max())
    return None
