"""Refuse data from which the model's coefficients cannot be told apart.

A penalty can choose among more linear columns than the rows determine. So where those columns are
many, `Data` checks only the rest, and a fit without a penalty checks them before it starts.
"""

from typing import Protocol

import numpy as np

from ..errors import DataError
from ._arguments import MAX_COLUMNS, MAX_PENALISED_COLUMNS, listing
from ._columns import Columns
from ._stats import Array, rough_location_scale

_COLLINEAR = 1e-11  # the share of a column's variance that the others leave unexplained
_FEW_COLUMNS = 10
_ROWS_TO_A_COLUMN = 3
_WINDOW = 0.74  # times n^0.8: the rows within the starting bandwidth of a point
_SPARE_ROWS = 4  # beyond those that the curves take, without which a penalty has nothing to go on
_PENALTY = "select among the linear columns with a penalty, such as penalty=SCAD()"


class Rows(Protocol):
    """What is read of a `Data`."""

    y: Array
    u: Array
    x: Array
    z: Array
    weights: Array
    fixed: Array | None
    has_index: bool
    u_name: str
    x_names: tuple[str, ...]
    z_names: tuple[str, ...]


def check_identified(u: Columns, x: Columns, z: Columns, fixed: Array | None) -> None:
    """Refuse what no penalty would mend.

    The rows are distinct and sorted by ``u``, which has no column if there is no index. The rows
    of ``fixed`` are functions of ``β`` that constraints determine.
    """
    rows = len(u.values)
    d = len(x.names)
    p = len(z.names)
    if p > MAX_PENALISED_COLUMNS:
        raise DataError(
            f"The model has {p:,} linear columns and the limit is {MAX_COLUMNS}, or "
            f"{MAX_PENALISED_COLUMNS:,} with a penalty; drop some."
        )
    has_index = bool(u.names)
    can_select = d <= MAX_COLUMNS and rows >= _parameters(d, 0, has_index) + _SPARE_ROWS
    if not (can_select and (_too_many(rows, d, p, has_index) or _many(rows, p, has_index))):
        _check(u.values, u.names, x.values, x.names, z.values, z.names, "", fixed)
        return
    _check(u.values, u.names, x.values, x.names, z.values[:, :0], (), "")
    _refuse_constant(z.values.T, list(z.names))


def is_crowded(data: Rows) -> bool:
    """Whether the linear columns are too many for the unpenalised fit to be well determined."""
    rows = len(data.y)
    d = len(data.x_names)
    p = len(data.z_names)
    if _too_many(rows, d, p, data.has_index):
        return True
    if not _many(rows, p, data.has_index):
        return False
    # A response with few values repeats rows by chance, and then each repeat counts.
    is_discrete = len(np.unique(data.y)) <= rows / 2
    return not is_discrete or _many(float(data.weights.sum()), p, data.has_index)


def require_determined(data: Rows) -> None:
    """Refuse linear columns that `check_identified` left to a penalty, if they need one."""
    rows = len(data.y)
    d = len(data.x_names)
    p = len(data.z_names)
    if _too_many(rows, d, p, data.has_index) or _many(rows, p, data.has_index):
        check_columns(data, np.ones(p, bool), f", or {_PENALTY}")


def check_columns(data: Rows, linear: Array, remedy: str) -> None:
    """Check the model that has only the linear columns of a mask. ``remedy`` ends a message."""
    index = (data.u_name,) if data.has_index else ()
    names = tuple(data.z_names[j] for j in np.flatnonzero(linear))
    u = data.u[:, None][:, : len(index)]
    fixed = None if data.fixed is None else data.fixed[:, linear]
    _check(u, index, data.x, data.x_names, data.z[:, linear], names, remedy, fixed)


def _parameters(d: int, p: int, has_index: bool) -> int:
    """Count the coefficients of a model whose curves are straight lines."""
    return (1 + d) * (1 + has_index) + p


def _too_many(rows: int, d: int, p: int, has_index: bool) -> bool:
    return p > 0 and (d + p > MAX_COLUMNS or _parameters(d, p, has_index) > rows)


def _many(rows: float, p: int, has_index: bool) -> bool:
    """Whether a fit would pass through so many rows that its residuals understate the errors."""
    if p < _FEW_COLUMNS:
        return p > 1 and 2 * (p + 1) > rows
    return p > rows / _ROWS_TO_A_COLUMN or (has_index and p > _WINDOW * rows**0.8)


def _refuse_constant(columns: Array, names: list[str]) -> None:
    low, high = columns.min(axis=1), columns.max(axis=1)
    if len(constant := np.flatnonzero(high - low <= 1e-14 * np.abs(high))):
        raise DataError(
            f"{listing([names[j] for j in constant])} is constant, so it is collinear with the "
            "model's own intercept; drop it."
        )


def _check(
    u: Array,
    u_names: tuple[str, ...],
    x: Array,
    x_names: tuple[str, ...],
    z: Array,
    z_names: tuple[str, ...],
    remedy: str,
    fixed: Array | None = None,
) -> None:
    """Check that straight-line curves and ``β`` could be fitted to all the rows at once."""
    d = len(x_names)
    p = len(z_names)
    rows = len(u)
    has_index = bool(u_names)
    if d + p > MAX_COLUMNS:
        raise DataError(
            f"The model has {d + p:,} columns and the limit is {MAX_COLUMNS}; drop some{remedy}."
        )
    if rows < (needed := _parameters(d, p, has_index)):
        raise DataError(
            f"The model needs at least {needed} distinct rows, one for each parameter, and the "
            f"data have {rows} sample(s); add rows or drop columns{remedy}."
        )
    if has_index and u[0, 0] == u[-1, 0]:
        raise DataError(
            f"The index {u_names[0]!r} is constant, and curves need at least two distinct "
            "values; choose another index, or none."
        )
    names = [*u_names, *x_names, *z_names]
    if not names:
        return
    columns = np.vstack([u.T, x.T, z.T])
    _refuse_constant(columns, names)
    centres, scales = rough_location_scale(list(columns))
    columns -= centres[:, None]
    columns /= scales[:, None]
    products = columns[:1] * columns[1 : 1 + d] if d else columns[:0]
    columns = np.vstack([np.ones(rows), columns[: 1 + d], products, columns[1 + d :]])
    names[1 + d : 1 + d] = [f"{u_names[0]} × {name}" for name in x_names]
    columns /= np.maximum(columns.max(axis=0), -columns.min(axis=0))  # no row may outweigh the rest
    gram = columns @ columns.T
    if fixed is not None and p:  # a constraint tells the columns apart as further rows would
        ties = fixed / scales[-p:]
        ties /= np.maximum(np.abs(ties).max(axis=1, keepdims=True), 1e-300)
        gram[-p:, -p:] += rows * ties.T @ ties
    if found := _first_dependent(gram):
        column = found[0] - 1
        partners = found[1][found[1] > 0] - 1
        absorbed = has_index and (partners <= 2 * d).any()
        raise DataError(
            f"{names[column]!r} is collinear with "
            f"{listing([names[j] for j in partners])} and the intercept"
            + (", so the curves absorb it" if absorbed else "")
            + f"; drop one of these columns (for a factor's dummies, one level){remedy}."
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
