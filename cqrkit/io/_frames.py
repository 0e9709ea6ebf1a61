"""From a pandas frame, a polars frame or a dict to pandas columns of a settled kind."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import CqrkitWarning, DataError
from ..support._arguments import listing, quote
from ..support._runtime import warn
from ._cells import NUMBER, YEAR_FIRST, looks_numeric, mostly, to_number
from ._messages import backticked, no_such_column, reason

Kind = Literal["number", "date", "label"]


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


def select(frame: Any, names: list[str]) -> pd.DataFrame:
    """Return the named columns as a pandas frame, with the row labels if there are any."""
    known = column_names(frame)
    for name in names:
        if name not in known:
            raise no_such_column(name, known)
        if known.count(name) > 1:
            raise DataError(f"The data have more than one column {quote(name)}. Rename one.")
    if isinstance(frame, pd.DataFrame):
        return frame.iloc[:, [known.index(name) for name in names]].set_axis(names, axis=1)
    if isinstance(frame, Mapping):
        by_name = dict(zip(known, frame.values(), strict=True))
        columns = {name: _series(name, by_name[name]) for name in names or known[:1]}
    else:
        columns = {name: _series(name, frame.get_column(name)) for name in names or known[:1]}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{quote(name)} has {len(col)}" for name, col in columns.items())
        raise DataError(f"The columns must have equally many rows, but {lengths}.")
    return pd.DataFrame(columns)[list(names)]


def _series(name: str, values: Any) -> pd.Series:
    """Convert one column. Rows are matched by position, never by a Series' own labels."""
    try:
        if type(values).__module__.startswith("polars"):
            kind = type(values.dtype).__name__
            if kind in ("Enum", "Categorical"):
                levels = values.dtype.categories.to_list() if kind == "Enum" else None
                return pd.Series(pd.Categorical(values.to_list(), categories=levels))
            values = values.to_numpy() if kind != "Datetime" else values.to_list()
        return pd.Series(values).reset_index(drop=True)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"Column {quote(name)} must hold one value a row: {reason(error)}."
        ) from None


def read_weights(frame: Any, weights: Any) -> np.ndarray:
    """Return the weights, named or given by position, with NaN for the missing ones."""
    if isinstance(weights, str):
        column = select(frame, [weights])[weights]
    else:
        column = _series("weights", weights).rename("weights")
    present, values = column.notna().to_numpy(), np.full(len(column), np.nan)
    values[present] = _numbers(column[present], may_be_factor=False)
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise _fault(column, int(np.argmax(wrong)), "A weight must be finite, and 0 or more")
    if len(values) and not (values > 0).any():
        raise DataError("All weights are zero or missing. Give some rows a positive weight.")
    return values


def no_rows(data: pd.DataFrame) -> DataError:
    """Make the error for a frame of which no row can be used."""
    gaps = data.isna().sum()
    if not gaps.any():
        return DataError("The data have no rows that can be used.")
    return DataError(
        f"No complete row is left: column {quote(gaps.idxmax())} is missing in "
        f"{gaps.max()} of {len(data)} rows. Fill it in, or leave it out of the formula."
    )


def kind_of(column: pd.Series, declared: bool) -> Kind:
    """Judge a column without gaps. ``declared`` means that the formula wraps it in ``C()``."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "label"
    content = types.infer_dtype(column)
    if content in ("datetime64", "datetime", "date"):
        return "date"
    if content in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return "number"
    if content not in ("string", "mixed", "mixed-integer") or not all(map(np.isscalar, column)):
        raise DataError(
            f"Column {quote(column.name)} holds {content} values. "
            "Convert them to real numbers, dates or text."
        )
    if declared:
        return "label"
    cells = [str(cell).strip() for cell in column]
    if mostly(YEAR_FIRST.fullmatch, cells):
        return "date"
    return "number" if mostly(looks_numeric, cells) else "label"


def doubt_twin_levels(column: pd.Series) -> None:
    """Warn of two labels that differ only as typing slips do: in case, spaces or a full stop."""
    seen: dict[str, str] = {}
    for label in map(str, column.unique()):
        plain = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if seen.setdefault(plain, label) != label:
            name = str(column.name)
            warn(
                CqrkitWarning(
                    f"Column {quote(name)} has both {quote(seen[plain])} and {quote(label)}, "
                    f"which are fitted as two levels. Spell them alike, or write "
                    f"C({backticked(name)}) if they do differ."
                )
            )
            return


def settle(column: pd.Series, kind: Kind, declared: bool) -> pd.Series:
    """Convert a column without gaps to the plain form of its kind."""
    if kind == "date":
        return _dates(column)
    if kind == "label":
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        return column.astype(object).astype("category")  # so that numbers stay labels
    if types.infer_dtype(column) == "boolean":
        return column.astype(bool)
    if declared and types.is_integer_dtype(column):
        return column
    values = _numbers(column)
    if not (finite := np.isfinite(values)).all():
        raise _fault(column, int(np.argmin(finite)), "Correct it, or mark it as missing")
    whole = declared and np.all((values == np.round(values)) & (np.abs(values) < 2**53))
    return pd.Series(values.astype(np.int64) if whole else values, column.index, name=column.name)


def match_levels(values: pd.Series, levels: Sequence[Any], name: str, rows: pd.Index) -> pd.Series:
    """Express a factor in known levels, where ``2`` and ``"2"`` are the same if need be."""
    codes, seen = pd.factorize(values)
    places = {str(level): place for place, level in enumerate(levels)}
    places |= {level: place for place, level in enumerate(levels)}
    found = [places.get(value, places.get(str(value), -1)) for value in seen]
    if -1 in found:
        unseen = found.index(-1)
        raise DataError(
            f"{quote(name)} has the unknown level {quote(seen[unseen])} in row "
            f"{quote(rows[int(np.argmax(codes == unseen))])}. "
            f"The known levels are {listing(levels)}."
        )
    return pd.Series(pd.Categorical.from_codes(np.array(found)[codes], pd.Index(levels)))


def _fault(column: pd.Series, place: int, remedy: str) -> DataError:
    return DataError(
        f"Column {quote(column.name)} has {quote(column.iloc[place])} in row "
        f"{quote(column.index[place])}. {remedy}."
    )


def _numbers(column: pd.Series, may_be_factor: bool = True) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return np.asarray(column, dtype=float)
    values = np.empty(len(column))
    for place, cell in enumerate(column):
        text = str(cell).strip()
        if isinstance(cell, float | np.floating | bool):
            values[place] = cell
        elif "," not in text and NUMBER["."].fullmatch(text):
            values[place] = to_number(text, ".")
        else:
            remedy = "A number is expected: correct it, or mark it as missing"
            if may_be_factor:
                remedy += f", or fit with C({backticked(str(column.name))}) if it is a factor"
            raise _fault(column, place, remedy)
    return values


def _dates(column: pd.Series) -> pd.Series:
    if types.is_datetime64_any_dtype(column):
        return column
    if types.is_numeric_dtype(column):
        raise _fault(column, 0, "A date is expected")
    zoned = any(getattr(cell, "tzinfo", None) for cell in column)
    try:
        dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce", utc=zoned)
    except ValueError:
        raise _fault(column, 0, "Give all its dates the same time zone") from None
    if dates.hasnans:
        raise _fault(column, int(np.argmax(dates.isna())), "A date such as 2024-12-31 is expected")
    return dates
