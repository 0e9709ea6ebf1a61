"""What the text in a file's column means: numbers, dates, times, truth values or labels."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any, Self

import numpy as np
import pandas as pd

from ..errors import CqrkitWarning, DataError
from ..support._arguments import quote
from ..support._runtime import collect_warnings, warn
from ..support._stats import Array
from . import _dates as dates
from ._messages import fault, or_factor
from ._workbook import UNCALCULATED

_SPREADSHEET_ERRORS = (
    {"#N/A", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
    | {"#ERROR!", "#NV", "#BEZUG!", "#WERT!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!"}
    | {"#N/D", "#¡REF!", "#¡DIV/0!", "#¡VALOR!", "#¿NOMBRE?", "#¡NUM!", UNCALCULATED}
)
_MISSING_TEXT = frozenset(
    {"", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"}
    | _SPREADSHEET_ERRORS
)
# More words mean "missing" among numbers than among labels, where "None" can be a level.
_MISSING_NUMBER = frozenset(
    {spell(word) for word in _MISSING_TEXT for spell in (str, str.lower, str.upper)}
    | {"None", "none", "NONE", "Null", "missing", "Missing", "MISSING", "n.a.", "N.A."}
    | {".", "?", "-", "--", "–", "—"}
)

_SAMPLE = 20_000  # cells
_SPACERS = " \u00a0\u202f\u2009'’"
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Thousands must come in threes. pandas does not check that, and would read 1,5 as 15."""
    group = f"[{_OTHER_MARK[decimal]}{_SPACERS}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    whole += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" * (decimal == ".")  # as in India
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))")


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
CODE = re.compile(r"0[0-9]+")
_AS_PYTHON = {
    decimal: str.maketrans({decimal: ".", "−": "-", **dict.fromkeys(other + _SPACERS)})
    for decimal, other in _OTHER_MARK.items()
}
_DRESSED_NUMBER = re.compile(
    rf"[-+−(<>≤≥~'=\"$€£¥\s]*[.,]?\d[\d.,{_SPACERS}]*(?:[eE][-+]?\d+)?"
    r"(?:[-%‰$€£¥)\"*]|(?<=\d\s)[a-zµ°][a-zA-Z]{0,2})?"
)


def to_number(cell: str, decimal: str) -> float:
    """Read a cell with this decimal mark. It gives NaN if that is no number."""
    return float(cell.translate(_AS_PYTHON[decimal])) if NUMBER[decimal].fullmatch(cell) else np.nan


def _numbers(cells: Sequence[str], decimal: str) -> Array | None:
    """Read the cells, if all are numbers with this decimal mark."""
    if re.fullmatch(rf"[-+0-9eE{decimal}]*", joined := "".join(cells)):  # the quick, usual case
        with suppress(ValueError):
            return np.array([c.replace(",", ".") for c in cells] if "," in joined else cells, float)
    if all(map(NUMBER[decimal].fullmatch, cells)):
        return np.array([to_number(cell, decimal) for cell in cells])
    return None


def _readings(cells: Sequence[str]) -> dict[str, Array]:
    """Read the cells under each decimal mark that makes numbers of them all."""
    return {mark: found for mark in NUMBER if (found := _numbers(cells, mark)) is not None}


def tidy_label(cell: str) -> str:
    """Spell alike the labels that look the same."""
    return unicodedata.normalize("NFC", cell).replace("\u00a0", " ").replace("\u200b", "")


def looks_numeric(cell: str) -> bool:
    """Tell whether a person would see a number here, perhaps with a unit or a currency."""
    return bool(_DRESSED_NUMBER.fullmatch(cell))


def mostly(test: Callable[[str], object], cells: Any) -> bool:
    """Tell whether half of the cells pass the test, or more than half of the distinct ones."""
    counts = Counter(str(cell).strip() for cell in cells[:: len(cells) // _SAMPLE + 1])
    passed = [count for cell, count in counts.items() if test(cell)]
    return bool(passed) and (2 * sum(passed) >= counts.total() or 2 * len(passed) > len(counts))


def _present(cells: Iterable[str]) -> list[str]:
    return list(filterfalse(_MISSING_NUMBER.__contains__, cells))


@dataclass(frozen=True)
class Conventions:
    """How a file writes its numbers.

    Attributes
    ----------
    decimal : str or None
        The decimal mark that the user named.
    delimiter : str or None
        None for a workbook.
    proven : set of str
        The marks that some column cannot be read without.
    """

    decimal: str | None
    delimiter: str | None
    proven: set[str]

    @classmethod
    def of(cls, decimal: str | None, delimiter: str | None, samples: Iterable[Any]) -> Self:
        """Learn them from the first cells of every column."""
        readings = (_readings(_present(cells)) for cells in samples)
        return cls(decimal, delimiter, {min(each) for each in readings if len(each) == 1})

    def spellings(self, code: str, cells: list[str]) -> set[str]:
        """Find the cells that are this code, such as ``-200`` and ``-200,0`` for ``-200``."""
        distinct, number = _present(set(cells)), np.nan if "," in code else to_number(code, ".")
        marks = self.decimal or _readings(distinct) or NUMBER
        equal = {cell for cell in distinct for mark in marks if to_number(cell, mark) == number}
        return equal | ({code} & set(cells))

    def convert_labels(self, column: pd.Series, date_format: str | None) -> Any:
        """Convert a column that may be a factor, unless that would merge or drop its labels."""
        distinct = set(column.tolist())
        cells = _present(distinct)
        if numbers := _readings(cells):
            values = next(iter(numbers.values()))
            values = values[values != 0]  # rounding alone makes both 0.0 and -0.0
            is_lossy = len(np.unique(values)) < len(values)  # as for 1.1 and 1.10
            is_lossy |= any(CODE.fullmatch(c) or (c.isdigit() and len(c) > 15) for c in cells)
        else:
            is_lossy = mostly(dates.may_be_code, cells)
        is_lossy |= any(map(str.isalpha, distinct & (_MISSING_NUMBER - _MISSING_TEXT)))
        if cells and (date_format or not is_lossy):
            with suppress(DataError), collect_warnings():
                return self.convert(column, date_format, is_along=False)
        return _labels(column)

    def convert(self, column: pd.Series, date_format: str | None, is_along: bool) -> Any:
        """Read a column's values, or say why they are unclear.

        If a curve runs along it, it holds no labels, and ``20040131`` is a date.
        """
        every = column.tolist()
        if not (cells := _present(every)):
            raise DataError(f"Column {quote(column.name)} has no values.")
        known = column if len(cells) == len(every) else column[~column.isin(_MISSING_NUMBER)]
        is_compact = all(map(dates.COMPACT.fullmatch, cells))
        if date_format or (is_along and is_compact):
            return dates.as_dates(known, date_format=date_format)[0]

        readings = _readings(cells)
        if readings and (self.decimal is None or self.decimal in readings):
            mark = self.decimal or self._own_mark(known, readings)
            values = readings[mark]
            is_whole = np.abs(values).max() < 2**53 and mark not in "".join(cells)
            if is_compact or (is_whole and not is_along and any(map(CODE.fullmatch, cells))):
                shown = next(filter(CODE.fullmatch, cells), cells[0])
                doubt = f"Column {quote(column.name)} has {quote(shown)}, and is read as numbers."
                warn(CqrkitWarning(f"{doubt} For dates give --date-format{or_factor(column)}."))
            if known is not column:
                return pd.Series(values, known.index)
            return values.astype(np.int64) if is_whole and not (values % 1).any() else values
        if mostly(dates.DATE.match, cells):
            return dates.as_dates(known)[0]
        if mostly(dates.TIME.fullmatch, cells):
            return _times(known)
        if mostly(looks_numeric, cells):
            raise self._stray(known)
        if {cell.lower() for cell in set(cells)} <= {"true", "false"}:
            return (known.str.lower() == "true").astype(bool if known is column else "boolean")
        return _labels(column)

    def _own_mark(self, column: pd.Series, marks: Collection[str]) -> str:
        """Choose the decimal mark. The rest of the file may settle a value such as ``1,234``."""
        if len(marks) == 1:
            return min(marks)
        cells = column.tolist()
        seen = {mark for mark in marks if mark in "".join(cells)}
        if not seen:
            return "."
        if len(self.proven) == 1:
            (mark,) = self.proven
            # Against the delimiter's custom, another column is too little to make 1,234 a thousand.
            is_unusual = self.delimiter in (None, "," if mark == "," else ";")
            if not (is_unusual and _OTHER_MARK[mark] in seen):
                return mark
        elif not (self.proven or self.delimiter == ";" or "," in seen):
            return "."
        raise fault(
            column,
            next(place for place, cell in enumerate(cells) if seen & set(cell)),
            "Its mark could separate either decimals or thousands: name the decimal mark with "
            "--decimal ',' or --decimal '.'",
        )

    def _stray(self, column: pd.Series) -> DataError:
        """Make the error for the first cell that is no number, among others that are."""
        misfits = {
            mark: [place for place, cell in enumerate(column) if not NUMBER[mark].fullmatch(cell)]
            for mark in self.decimal or ".,"
        }
        mark = min(misfits, key=lambda mark: len(misfits[mark]))
        cell = column.iloc[place := misfits[mark][0]]
        if _readings([cell]):
            remedy = "use one mark throughout, and name it with --decimal"
            return fault(column, place, f"It is no number with the decimal mark {mark!r}: {remedy}")
        remedy = "write it plainly" if looks_numeric(cell) else "correct it, name it with --missing"
        return fault(column, place, f"A number is expected: {remedy}{or_factor(column)}")


def _labels(column: pd.Series) -> pd.Series:
    labels = {c: None if c in _MISSING_TEXT else tidy_label(c) for c in set(column.tolist())}
    return pd.Series([labels[cell] for cell in column.tolist()], column.index)


def _times(column: pd.Series) -> pd.Series:
    """Read times of day as such, and longer durations as hours."""
    hours = dates.as_hours(column)
    if hours.max() < 24:
        midnight = datetime.datetime.min
        return hours.map({h: (midnight + datetime.timedelta(hours=h)).time() for h in set(hours)})
    colons = column.str.count(":")
    if (unclear := (colons == 1) & (hours > 24)).any() and (colons == 2).any():
        remedy = "It could be hours or minutes: write every duration as 1:30:00"
        raise fault(column, int(np.argmax(unclear)), remedy)
    return hours
