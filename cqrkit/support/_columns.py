"""Turn lists, arrays and data frames into named float64 columns, or say why that fails."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sized
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..errors import CqrkitWarning, DataError
from ._arguments import MAX_COLUMNS, MAX_PENALISED_COLUMNS, listing
from ._runtime import warn
from ._stats import Array

_LARGEST = 1e100  # squares of anything larger overflow in sums
_EPOCH = np.datetime64("1970-01-01")
_DAY = np.timedelta64(1, "D")
ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[-+][\d:]+)$")  # at the end of an ISO date and time


@dataclass(frozen=True)
class Columns:
    """Finite columns. Dates are held as days since 1970."""

    values: Array  # (n, k)
    names: tuple[str, ...]
    dates: tuple[bool, ...]
    named: bool  # whether the names are the user's
    zoned: bool = False  # whether the dates had a time zone; they are then held in UTC

    def take(self, positions: list[int]) -> "Columns":
        """Give some of the columns."""
        names = tuple(self.names[j] for j in positions)
        dates = tuple(self.dates[j] for j in positions)
        return Columns(self.values[:, positions], names, dates, self.named, self.zoned)


Recode = Callable[[list[str], list[Any]], list[Any]]
"""Gets a table's names and columns, and gives the columns with any labels turned into numbers."""


class Predictors(NamedTuple):
    """The columns of some rows, by their roles."""

    u: Array
    x: Array
    z: Array
    further: Array

    def keeping(self, columns: Array) -> "Predictors":
        """The same rows with only some of the linear columns."""
        return Predictors(self.u, self.x, self.z[:, columns], self.further)


def count_columns(table: Any) -> int:
    """Count a table's columns without reading it, so that an oversize one is refused at once."""
    if isinstance(table, list | tuple) and table and isinstance(table[0], Sized):
        return len(table[0])
    shape: tuple[int, ...] = getattr(table, "shape", ())
    return int(shape[1]) if len(shape) == 2 else 1


def too_many_columns(label: str, count: int) -> DataError:
    """Make the error for a table that is too wide for its model."""
    return DataError(
        f"{label} has {count:,} columns and the limit is {MAX_COLUMNS}, or "
        f"{MAX_PENALISED_COLUMNS:,} linear ones with a penalty such as SCAD(); drop some."
    )


def warn_if_reordered(table: Any, **columns: Any) -> None:
    """Warn of a Series that has the table's row labels in another order."""
    rows: Any = getattr(table, "index", None)
    for name, column in columns.items():
        own: Any = getattr(column, "index", None)
        is_comparable = hasattr(rows, "isin") and hasattr(own, "isin") and len(own) == len(rows)
        if is_comparable and not own.equals(rows) and own.isin(rows).all() and rows.isin(own).all():
            warn(
                CqrkitWarning(
                    f"{name} has the table's index in another order, and rows are paired by "
                    f"position. To pair them by label, give {name}.loc[table.index]."
                )
            )


def read_matrix(
    table: Any, label: str, *, allow_vector: bool = True, recode: Recode | None = None
) -> Columns:
    """Read a table. Columns without names are called ``x0, x1, ...`` after the label."""
    if isinstance(table, Columns):
        return table
    if (count := count_columns(table)) > MAX_PENALISED_COLUMNS + MAX_COLUMNS + 1:
        raise too_many_columns(label, count)
    columns = _read_table(table, label, allow_vector, recode)
    if any(columns.dates) and type(table).__module__.startswith("polars"):  # NumPy drops its zones
        kinds = getattr(table, "dtypes", None) or [table.dtype]
        return replace(columns, zoned=any(getattr(kind, "time_zone", None) for kind in kinds))
    return columns


def _read_table(table: Any, label: str, allow_vector: bool, recode: Recode | None) -> Columns:
    if hasattr(table, "columns") and hasattr(table, "shape"):
        given = list(table.columns)
        names = [str(name) for name in given]
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise DataError(f"{label} has the column {twice!r} twice; drop or rename one.")
        named = all(isinstance(name, str) for name in given)
        plain = recode is None and all(
            getattr(kind, "char", "") in ("d", "l") for kind in getattr(table, "dtypes", "?")
        )
        raw = list(np.asarray(table).T) if plain else [table[name] for name in given]
        n = table.shape[0]
    else:
        array = _as_array(table, label)
        if array.ndim == 1 and allow_vector:
            name = getattr(table, "name", None)
            named = isinstance(name, str) and name != ""
            return _assemble([array], [str(name) if named else label], len(array), named, label)
        if array.ndim != 2:
            raise DataError(
                f"{label} must be a 2D table of rows by columns; got shape {array.shape}. "
                "Reshape your data, with reshape(-1, 1) for a single column."
            )
        raw = list(array.T)
        n = len(array)
        named = False
    if not named:
        names = [f"{label.lower()}{j}" for j in range(len(raw))]
    return _assemble(raw if recode is None else recode(names, raw), names, n, named, label)


def read_vector(values: Any, label: str) -> Columns:
    """Read one column."""
    if not isinstance(values, Columns) and not hasattr(values, "shape"):
        values = _as_array(values, label)
    columns = read_matrix(
        np.reshape(values, 1) if getattr(values, "ndim", 1) == 0 else values, label
    )
    if len(columns.names) != 1:
        raise DataError(f"{label} must be one column; got shape {columns.values.shape}.")
    return columns if columns.named else replace(columns, names=(label,))


def parse_dates(values: Any) -> Any:
    """Read text as ISO dates, and give anything else back as it is."""
    if isinstance(values, Columns):
        return values
    array = np.atleast_1d(_as_array(values, "u"))
    if not (array.size and isinstance(array.flat[0], str)):
        return values
    try:
        if any(ZONE.search(str(text)) for text in array.flat):
            return np.vectorize(datetime.datetime.fromisoformat, otypes=[object])(array)
        return array.astype("datetime64[ms]")
    except (TypeError, ValueError) as error:
        raise DataError(f"Write the index's dates as in '2020-06-30' ({error}).") from error


def as_dates(days: Array) -> Array:
    """Undo the conversion of dates to days."""
    return _EPOCH + np.round(days * 86_400_000).astype("timedelta64[ms]")


def show_value(value: float, is_date: bool) -> str:
    """Write a column's value for a message."""
    return str(as_dates(np.asarray(value)).astype("datetime64[m]")) if is_date else f"{value:.6g}"


def _as_array(values: Any, label: str) -> Array:
    if sparse.issparse(values):
        raise DataError(f"{label} is sparse, which is not supported; pass {label}.toarray().")
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{label} has rows of unequal lengths; give each every column.") from error


def _assemble(raw: list[Any], names: list[str], n: int, named: bool, label: str) -> Columns:
    values = np.empty((len(raw), n))
    dates = []
    for row, column, name in zip(values, raw, names, strict=True):
        row[:], is_date = _as_floats(column, name)
        dates.append(is_date)
    if values.size and not -_LARGEST < values.min() <= values.max() < _LARGEST:
        j, i = np.argwhere(~(np.abs(values) < _LARGEST))[0]
        where = f"{label} has {'NaN' if np.isnan(values[j, i]) else values[j, i]} at row {i}"
        where += f" of column {names[j]!r}" if names[j] != label else ""
        if np.isfinite(values[j, i]):
            raise DataError(f"{where}; rescale it to below {_LARGEST:g}.")
        count = np.count_nonzero(~np.isfinite(values))
        raise DataError(
            f"{where} ({count} missing or infinite in all); drop or fill those rows. "
            "cqrkit.fit with a formula drops missing rows for you."
        )
    zoned = any(_has_zone(raw[j], names[j]) for j in np.flatnonzero(dates))
    return Columns(values.T, tuple(names), tuple(dates), named, zoned)


def _has_zone(dates: Any, name: str) -> bool:
    kind = getattr(dates, "dtype", None)
    if getattr(kind, "kind", "O") == "M" and not hasattr(kind, "pyarrow_dtype"):
        return getattr(kind, "tz", None) is not None
    found = {getattr(date, "tzinfo", None) is not None for date in np.asarray(dates)}
    if len(found) > 1:
        raise DataError(f"Some times in {name!r} have a time zone and some do not; give each one.")
    return True in found


def _as_floats(column: Any, name: str) -> tuple[Array, bool]:
    array = np.asarray(column)
    if array.dtype.kind == "O":
        import pandas as pd

        missing = pd.isna(array)
        first = None if missing.all() else array[~missing][0]
        if isinstance(first, datetime.date):
            stamps = pd.to_datetime(array, utc=True, errors="coerce")
            array = stamps.tz_localize(None).to_numpy()
        elif isinstance(first, pd.Period):  # each counts as its start
            array = pd.PeriodIndex(array).to_timestamp().to_numpy()
        elif isinstance(first, datetime.timedelta):
            array = pd.to_timedelta(array, errors="coerce").to_numpy()
        else:
            array = np.where(missing, np.nan, array)
    if array.dtype.kind == "M":
        return (array - _EPOCH) / _DAY, True
    if array.dtype.kind == "m":
        return array / _DAY, False
    if array.dtype.kind == "c":
        raise DataError(f"Complex data not supported: take the real part of {name!r}.")
    try:
        return array.astype(float, copy=False), False
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"{name!r} is not numeric ({error}); correct it, or code it as a factor with "
            "cqrkit.fit and a formula."
        ) from error


def refuse_dates(columns: Columns) -> None:
    """Only the index may hold dates."""
    if dated := [name for name, date in zip(columns.names, columns.dates, strict=True) if date]:
        raise DataError(f"{listing(dated)} holds dates; make it the index, or convert to numbers.")
