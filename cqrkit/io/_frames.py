"""Take named columns from a pandas frame, a polars frame or a dict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import DataError
from ..support._arguments import quote
from ._messages import fault, no_such_column, reason
from ._variables import to_numbers


def column_names(frame: Any) -> list[str]:
    """List the names of a frame's columns."""
    if isinstance(frame, Mapping | pd.DataFrame):
        return [str(name) for name in frame]
    if hasattr(frame, "get_column"):
        return list(frame.columns)
    raise DataError(
        "A formula needs named columns: a pandas or polars DataFrame, or a dict of columns; "
        f"got {type(frame).__name__}."
    )


def select(frame: Any, names: Sequence[str]) -> pd.DataFrame:
    """Return the named columns as a pandas frame, with the row labels if there are any."""
    known = column_names(frame)
    counts = Counter(known)
    for name in names:
        if counts[name] == 0:
            raise no_such_column(name, known)
        if counts[name] > 1:
            raise DataError(f"The data have more than one column {quote(name)}. Rename one.")
    if isinstance(frame, pd.DataFrame):
        places = {name: place for place, name in enumerate(known)}
        taken = frame.iloc[:, [places[name] for name in names]].set_axis(list(names), axis=1)
        return _with_plain_types(taken)
    if isinstance(frame, Mapping):
        by_name = dict(zip(known, frame.values(), strict=True))
        columns = {name: _column(name, by_name[name]) for name in names or known[:1]}
    else:
        columns = {name: _column(name, frame.get_column(name)) for name in names or known[:1]}
    lengths = {len(column): name for name, column in columns.items()}
    if len(lengths) > 1:
        found = ", ".join(f"{quote(name)} has {length}" for length, name in lengths.items())
        raise DataError(f"The columns must have equally many rows, but {found}.")
    return _with_plain_types(pd.DataFrame(columns)[list(names)])


def whole(frame: Any) -> pd.DataFrame:
    """Return all the columns as a pandas frame."""
    return frame if isinstance(frame, pd.DataFrame) else select(frame, column_names(frame))


def _with_plain_types(data: pd.DataFrame) -> pd.DataFrame:
    """Convert Arrow's dates and dictionaries, periods to their starts, and time spans to days."""
    changed = {}
    for name in [name for name, dtype in data.dtypes.items() if dtype.kind in "mMO"]:
        column = data[name]
        if isinstance(column.dtype, pd.ArrowDtype):
            column = _from_arrow(column)
        elif types.infer_dtype(column) in ("period", "timedelta"):
            column = column.infer_objects()
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif column.dtype.kind == "m":
            column = column / pd.Timedelta(days=1)
        if column.dtype != data[name].dtype:
            changed[name] = column
    if not changed:
        return data
    data = data.copy(deep=False)
    for name, column in changed.items():
        data[name] = column.array
    return data


def _from_arrow(column: pd.Series) -> pd.Series:
    plain = column.array.__arrow_array__().to_pandas(date_as_object=False).set_axis(column.index)
    if isinstance(plain.dtype, pd.CategoricalDtype) and not plain.cat.ordered:
        # A dictionary lists its values as they first appear, and no fit may depend on row order.
        return plain.cat.reorder_categories(plain.cat.categories.sort_values())
    return plain


def _column(name: str, values: Any) -> pd.Series | np.ndarray:
    """Convert one column. Rows are matched by position, never by a Series' own labels."""
    try:
        if type(values).__module__.startswith("polars"):
            kind = type(values.dtype).__name__
            if kind in ("Enum", "Categorical"):
                levels = values.dtype.categories.to_list() if kind == "Enum" else None
                return pd.Series(pd.Categorical(values.to_list(), levels, ordered=kind == "Enum"))
            values = values.to_list() if kind in ("Datetime", "Time") else values.to_numpy()
        if type(values) is np.ndarray and values.ndim == 1 and values.dtype == float:
            return values  # thousands of columns are much quicker without a Series for each
        return pd.Series(values).reset_index(drop=True)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"Column {quote(name)} must hold one value a row: {reason(error)}."
        ) from None


def named_or_given(frame: Any, argument: Any, role: str) -> pd.Series:
    """Return the column that an argument names, or the values that it gives for the rows."""
    if isinstance(argument, str):
        return select(frame, [argument])[argument]
    if getattr(argument, "shape", ())[1:] == (1,):
        argument = np.asarray(argument)[:, 0]
    return pd.Series(_column(role, argument), name=role)


def read_weights(frame: Any, weights: Any) -> np.ndarray:
    """Return the weights, named or given by position, with NaN for the missing ones."""
    column = named_or_given(frame, weights, "weights")
    present = column.notna().to_numpy()
    values = np.full(len(column), np.nan)
    values[present] = to_numbers(column[present], may_be_factor=False)
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise fault(column, int(np.argmax(wrong)), "A weight must be finite, and 0 or more")
    if len(values) and not (values > 0).any():
        raise DataError("All weights are zero or missing. Give some rows a positive weight.")
    return values


def usable_rows(weights: np.ndarray | None, clusters: pd.Series | None) -> np.ndarray | None:
    """Mark the rows that have a positive weight and a cluster, if either was given."""
    marks = [] if weights is None else [weights > 0]
    marks += [] if clusters is None else [clusters.notna().to_numpy()]
    if len(marks) == 2 and len(marks[0]) != len(marks[1]):
        counts = f"{len(marks[0])} weights and {len(marks[1])} cluster labels"
        raise DataError(f"There are {counts}. Give one of each for every row.")
    return np.logical_and.reduce(marks) if marks else None


def no_rows(data: pd.DataFrame) -> DataError:
    """Make the error for a frame of which no row can be used."""
    gaps = data.isna().sum()
    if not gaps.any():
        return DataError("The data have no rows that can be used.")
    return DataError(
        f"No complete row is left: column {quote(gaps.idxmax())} is missing in "
        f"{gaps.max()} of {len(data)} rows. Fill it in, or leave it out of the formula."
    )
