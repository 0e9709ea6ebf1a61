"""Number the labels of a random effect's groups, so that a table holds only numbers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..support._stats import Array

_UNSEEN = -1.0
_EXACT = 2**53  # whole numbers beyond this differ by less than floats can tell


def learn_labels(column: Any) -> Array | None:
    """Give a column's sorted labels, or None if its own numbers or dates can serve as codes."""
    values = np.asarray(column)
    if values.dtype.kind in "fbM" or (
        values.dtype.kind in "iu" and abs(values).max(initial=0) < _EXACT
    ):
        return None
    return np.asarray(pd.factorize(values, sort=True)[1])


def as_codes(column: Any, labels: Array | None, name: str) -> Any:
    """Give each label's place among the fitted ones: −1 if it is new, and NaN if missing."""
    if labels is None:
        return column
    values = np.atleast_1d(np.asarray(column))
    missing = pd.isna(values)
    if len(given := values[~missing]) and _is_text(given[:1]) != _is_text(labels):
        fitted = "text" if _is_text(labels) else "not text"
        if not (pd.Index(labels).get_indexer(given[:1]) >= 0).all():
            raise DataError(
                f"The fitted labels of {name!r} are {fitted}, such as {labels[0]!r}; got "
                f"{given[0]!r}. Give the same type, or every group would count as a new one."
            )
    codes = pd.Index(labels).get_indexer(values)
    return np.where(missing, np.nan, np.where(codes < 0, _UNSEEN, codes))


def _is_text(values: Iterable[object]) -> bool:
    return isinstance(next(iter(values)), str)
