"""Refuse a formula that is too large, before its columns are built."""

import math
from collections.abc import Mapping
from typing import Any

from formulaic.parser.types import Term

from ..errors import DataError
from ..support._arguments import MAX_COLUMNS, MAX_PENALISED_COLUMNS, quote
from ._messages import readable
from ._values import is_factor, width

MOST_TERMS = 2 * MAX_PENALISED_COLUMNS
"""A formula is abandoned at this many terms, though a minus sign might yet remove some."""

_FEW_ROWS = 20  # in which every row may have a level of its own
_MOST_CROSSED = 8  # factors in one term; the work of coding them doubles with each
_MOST_VALUES = 250_000_000  # rows times columns, in a model of more than MAX_COLUMNS
_LIMITS = (
    f"a model may have {MAX_COLUMNS} at most, "
    f"or {MAX_PENALISED_COLUMNS:,} linear ones with a penalty"
)


def too_many_terms(count: int | None = None) -> DataError:
    """Make the error for a formula whose expansion was abandoned."""
    size = "too many" if count is None else f"{count:,}"
    return DataError(
        f"The formula reaches {size} columns, and {_LIMITS}. Use fewer terms, or "
        "interactions of a lower order."
    )


def check_columns(linear: int, varying: int, penalised: bool, where: str = "") -> None:
    """Check the numbers of linear and of varying columns."""
    if penalised and varying <= MAX_COLUMNS and linear <= MAX_PENALISED_COLUMNS:
        return
    if linear + varying > MAX_COLUMNS:
        raise DataError(
            f"The formula reaches {linear + varying:,} columns{where}, and {_LIMITS}. "
            "Use fewer terms, or merge levels."
        )


def check_levels(name: str, levels: int, rows: int, penalised: bool) -> None:
    """Check the size of one factor."""
    most = MAX_PENALISED_COLUMNS if penalised else MAX_COLUMNS
    if levels > most + 1 or levels == rows > _FEW_ROWS:
        raise DataError(
            f"The factor {quote(name)} has {levels} levels in {rows} rows, and a model may have "
            f"{most:,} columns at most. Leave it out if it is an ID, or merge levels."
        )


def check_terms(
    linear: list[Term], varying: list[Term], values: Mapping[str, Any], rows: int, penalised: bool
) -> None:
    """Check the columns that terms will make. A factor without a value is one plain column."""
    widths = {key: width(value) for key, value in values.items()}
    factors = {key for key, value in values.items() if is_factor(value)}
    totals = {"linear": 0, "varying": 0}
    for role, terms in (("varying", varying), ("linear", linear)):
        for term in terms:
            keys = [factor.expr for factor in term.factors]
            where = f" by the term {quote(readable(term))}"
            if len(factors.intersection(keys)) > _MOST_CROSSED:
                raise DataError(f"More than {_MOST_CROSSED} factors are crossed{where}. Use fewer.")
            # Each factor loses its reference level, unless the terms below this one are absent.
            totals[role] += math.prod(widths.get(key, 1) - (key in factors) for key in keys)
            alone = math.prod(widths.get(key, 1) for key in keys) - 1
            least = {**totals, role: max(totals[role], alone)}
            check_columns(least["linear"], least["varying"], penalised, where)
    check_values(rows, sum(totals.values()))


def check_values(rows: int, columns: int) -> None:
    """Check that a wide model's table fits in memory."""
    if columns > MAX_COLUMNS and rows * columns > _MOST_VALUES:
        raise DataError(
            f"The formula makes {columns:,} columns of {rows:,} rows, and a model this wide may "
            f"have {_MOST_VALUES:,} values at most. Use fewer terms, or merge levels."
        )
