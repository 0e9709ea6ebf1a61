"""Check and measure the value of one expression in a formula."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.cast import as_columns

from ..errors import CqrkitError, DataError, ParameterError
from ..support._arguments import quote
from ._messages import readable, reason, where

_FROM_R = {"factor": "C", "ordered": "C", "ns": "cr", "ifelse": "np.where", "pmin": "np.minimum"}
_FROM_R |= {"pmax": "np.maximum"}


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn whatever the user's expression raises into one of cqrkit's errors."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except CqrkitError:
        raise
    except Exception as error:
        kind = ParameterError if isinstance(error, NameError) else DataError
        cause = readable(reason(error))
        raise kind(f"Cannot compute {subject}: {cause}.{_remedy(error)}") from None


def _remedy(error: Exception) -> str:
    """Say what to write instead, for the slips that users of R and of mathematics make."""
    if "xor" in str(error) or "for ^" in str(error):
        return " Write ** for a power, not ^."
    name = getattr(error, "name", None) if isinstance(error, NameError) else None
    if name is None:
        return ""
    if name in _FROM_R or name in vars(np):
        return f" Write {_FROM_R.get(name, f'np.{name}')}()."
    return " In Python, pass your own functions in context=."


def is_factor(value: Any) -> bool:
    """Tell whether a checked value is categorical."""
    return isinstance(value, FactorValues) and (
        value.__formulaic_metadata__.kind.value == "categorical"
    )


def is_date(value: Any) -> bool:
    """Tell whether a checked value is a column of dates."""
    dtype = getattr(value, "dtype", "")
    return not is_factor(value) and pd.api.types.is_datetime64_any_dtype(dtype)


def as_array(value: Any) -> np.ndarray:
    """Return a numeric value as a matrix with one row for each row of data."""
    columns = as_columns(value)
    if isinstance(columns, dict):
        columns = [part for key, part in columns.items() if not str(key).startswith("__")]
    else:
        columns = [columns]
    return np.column_stack([np.asarray(_unwrap(part), dtype=float) for part in columns])


def comparable(value: Any) -> np.ndarray:
    """Return any value as a matrix, of floats if it is numeric."""
    raw = _unwrap(value)
    array = as_array(value) if isinstance(raw, dict) else np.atleast_1d(np.asarray(raw))
    array = array.reshape(len(array), -1)
    return array.astype(float) if array.dtype.kind in "biuf" else array


def width(value: Any) -> int:
    """Count the levels of a factor, or the columns of any other checked value."""
    if is_factor(value):
        return len(value.cat.categories)
    return 1 if is_date(value) else as_array(value).shape[1]


def checked(value: Any, name: str, rows: pd.Index) -> Any:
    """Return a value ready for formulaic, after checking that it is finite in every row."""
    raw = _unwrap(value)
    if not isinstance(raw, dict):
        if np.shape(raw)[:1] != (len(rows),):
            raise DataError(f"{quote(name)} must give one value for each of the {len(rows)} rows.")
        if np.ndim(raw) == 1:
            raw = pd.Series(raw).reset_index(drop=True).infer_objects()
            if is_factor(value) or raw.dtype.kind not in "biufcmM":
                _require(raw.notna().to_numpy(), "a missing value", name, rows)
                levels = raw.astype("category").cat.remove_unused_categories()
                if is_factor(value):
                    return FactorValues(levels, metadata=value.__formulaic_metadata__)
                return FactorValues(levels, kind="categorical", spans_intercept=True)
            if raw.dtype.kind == "M":
                _require(raw.notna().to_numpy(), "a missing date", name, rows)
                return raw
            if raw.dtype.kind in "cm":
                raise DataError(f"{quote(name)} gives {raw.dtype} values, not real numbers.")
            value = raw.to_numpy(dtype=float, na_value=np.nan)
    _require(np.isfinite(as_array(value)).all(axis=1), "infinity or NaN", name, rows)
    return value


def _unwrap(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _require(fine: np.ndarray, fault: str, name: str, rows: pd.Index) -> None:
    if not fine.all():
        raise DataError(
            f"{quote(name)} gives {fault} {where(rows, int(np.argmin(fine)))} "
            f"({int((~fine).sum())} of {len(rows)} rows). Change the term, or remove those rows."
        )
