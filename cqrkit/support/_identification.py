"""Refuse data from which the model's coefficients cannot be told apart."""

import numpy as np

from ..errors import DataError
from ._arguments import listing
from ._columns import Columns
from ._limits import MAX_COLUMNS
from ._stats import Array, rough_location_scale

_COLLINEAR = 1e-11  # the share of a column's variance that the others leave unexplained


def check_identified(u: Columns, x: Columns, z: Columns) -> None:
    """Check that straight-line curves and ``β`` could be fitted to all the rows at once.

    The rows are distinct and sorted by ``u``, which has no column if there is no index.
    """
    d, p, rows = len(x.names), len(z.names), len(u.values)
    has_index = bool(u.names)
    if d + p > MAX_COLUMNS:
        raise DataError(
            f"The model has {d + p:,} columns and the limit is {MAX_COLUMNS}; drop some."
        )
    needed = (1 + d) * (1 + has_index) + p
    if rows < needed:
        raise DataError(
            f"The model needs at least {needed} distinct rows, one for each parameter, and the "
            f"data have {rows} sample(s); add rows or drop columns."
        )
    if has_index and u.values[0, 0] == u.values[-1, 0]:
        raise DataError(
            f"The index {u.names[0]!r} is constant, and curves need at least two distinct "
            "values; choose another index, or none."
        )
    names = [*u.names, *x.names, *z.names]
    if not names:
        return
    columns = np.vstack([u.values.T, x.values.T, z.values.T])
    low, high = columns.min(axis=1), columns.max(axis=1)
    if len(constant := np.flatnonzero(high - low <= 1e-14 * np.abs(high))):
        raise DataError(
            f"{listing([names[j] for j in constant])} is constant, so it is collinear with the "
            "model's own intercept; drop it."
        )
    centres, scales = rough_location_scale(list(columns))
    columns -= centres[:, None]
    columns /= scales[:, None]
    products = columns[:1] * columns[1 : 1 + d] if d else columns[:0]
    columns = np.vstack([np.ones(rows), columns[: 1 + d], products, columns[1 + d :]])
    names[1 + d : 1 + d] = [f"{u.names[0]} × {name}" for name in x.names]
    columns /= np.maximum(columns.max(axis=0), -columns.min(axis=0))  # no row may outweigh the rest
    if found := _first_dependent(columns @ columns.T):
        column, partners = found[0] - 1, found[1][found[1] > 0] - 1
        absorbed = has_index and (partners <= 2 * d).any()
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
