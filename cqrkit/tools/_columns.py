"""From a column of cells to numbers, dates, times, truth values or labels."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..errors import CqrkitWarning, DataError
from ..io import _dates as dates
from ..io._cells import (
    MISSING_NUMBER,
    MISSING_TEXT,
    NO_RESULT,
    NUMBER,
    RECALCULATE,
    UNSURE_ZERO,
    Cell,
    looks_numeric,
    mostly,
    tidy_label,
    to_number,
)
from ..io._messages import backticked
from ..support._arguments import quote
from ..support._runtime import warn

Values: TypeAlias = np.ndarray | pd.Series

_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_PLAIN = re.compile(r"[-+.0-9eE]*")


class Column:
    """The cells under one name, with the line on which each stands."""

    def __init__(self, name: str, cells: Sequence[Cell], lines: Sequence[int]) -> None:
        self.name = name
        self.cells = cells
        self.lines = lines

    @cached_property
    def present(self) -> list[Cell]:
        """The cells that are not missing."""
        return [cell for cell in self.cells if cell not in MISSING_NUMBER]

    @cached_property
    def texts(self) -> list[str]:
        """The distinct cells that are present as text."""
        return [cell for cell in dict.fromkeys(self.present) if isinstance(cell, str)]

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks with which every cell is a number."""
        if self._plain_numbers is None:
            return [mark for mark in NUMBER if self._all_numbers(mark)]
        has_point = "." in "".join(self.texts)
        return ["."] if has_point and not self._all_numbers(",") else [".", ","]

    def _all_numbers(self, mark: str) -> bool:
        return all(map(NUMBER[mark].fullmatch, self.texts))

    @cached_property
    def _plain_numbers(self) -> np.ndarray | None:
        """The values, if every cell is a number as Python writes them. That is quick to read."""
        if not _PLAIN.fullmatch("".join(self.texts)):
            return None
        try:
            return np.array([np.nan if c in MISSING_NUMBER else float(c) for c in self.cells])
        except ValueError:
            return None

    def calculated(self, used: bool) -> "Column":
        """Give the column without the marks of a workbook's formulas that have no result."""
        if used and NO_RESULT in self.cells:
            line = self.lines[self.cells.index(NO_RESULT)]
            raise DataError(
                f"Column {quote(self.name)} has a formula on line {line} whose result was never "
                f"calculated. {RECALCULATE}."
            )
        if used and UNSURE_ZERO in self.cells:
            line = self.lines[self.cells.index(UNSURE_ZERO)]
            doubt = f"Column {quote(self.name)} has a formula on line {line} with the result 0"
            warn(CqrkitWarning(f"{doubt}, which may never have been calculated. {RECALCULATE}."))
        settled: dict[Cell, Cell] = {NO_RESULT: "", UNSURE_ZERO: "0"}
        return Column(self.name, [settled.get(cell, cell) for cell in self.cells], self.lines)

    def without(self, code: str, decimal: str | None) -> "Column":
        """Give the column with this code as a missing value, or itself if it has no such cell."""
        held: set[Cell] = {code}
        if "," not in code and NUMBER["."].fullmatch(code):
            held.update(self._spellings(to_number(code, "."), decimal))
        if held.isdisjoint(self.cells):
            return self
        return Column(self.name, ["" if cell in held else cell for cell in self.cells], self.lines)

    def _spellings(self, number: float, decimal: str | None) -> Iterator[Cell]:
        """Give the ways in which the column writes a number, such as ``-200`` and ``-200,0``."""
        yield number
        for mark in decimal or self.marks or NUMBER:
            if mark in self.marks:
                yield from compress(self.cells, self._numbers(mark) == number)
            else:
                numeric = filter(NUMBER[mark].fullmatch, self.texts)
                yield from (text for text in numeric if to_number(text, mark) == number)

    def labels(self) -> pd.Series:
        """Return the cells as text."""
        return pd.Series(
            [None if cell in MISSING_TEXT else tidy_label(cell) for cell in self.cells]
        )

    def holds_codes(self) -> bool:
        """Tell whether reading the cells as numbers would merge or drop distinct labels."""
        words = (MISSING_NUMBER - MISSING_TEXT).intersection(self.cells)
        if any(map(_CODE.fullmatch, self.texts)) or any(word.isalpha() for word in words):
            return True
        if not self.marks:
            return mostly(dates.may_be_code, self.present)
        # 1.1 and 1.10 are two codes, but rounding alone makes both 0.0 and -0.0.
        values = self._numbers(self.marks[0])
        spelt = {c for c, value in zip(self.cells, values, strict=True) if abs(value) > 0}
        return len(spelt) > len(np.unique(values[np.abs(values) > 0]))

    def convert(
        self, decimal: str | None, usual: Callable[["Column"], str | None], date_format: str | None
    ) -> Values:
        """Return the values, or say why they are unclear.

        Parameters
        ----------
        decimal : str or None
            The decimal mark that the user named.
        usual : callable
            Gives the mark of the file as a whole, which settles a value such as ``1,234``.
        date_format : str or None
            The format in which the column's dates are written, if it holds dates.
        """
        if not self.present:
            return np.full(len(self.cells), np.nan)
        if date_format is not None:
            reading = dates.read_with_format(self.texts, date_format)
            return self._dates(reading, f"Write it in the format {date_format}")
        if decimal in self.marks:
            return self._numbers(str(decimal))
        if self.marks and decimal is None:
            return self._numbers(self._own_mark(usual))
        if mostly(dates.looks_like_date, self.present):
            remedy = "Write dates as 2024-12-31, name their form with --date-format"
            return self._dates(self._only_reading(), remedy)
        if mostly(dates.looks_like_time, self.present):
            return self._times()
        if mostly(looks_numeric, self.present):
            raise self._stray(decimal)
        if all(str(cell).lower() in ("true", "false") for cell in self.present):
            truth = pd.Series(self.cells).map({t: t.lower() == "true" for t in self.texts})
            return truth.astype("boolean" if truth.hasnans else bool)
        return self.labels()

    def follows(self, date_format: str) -> bool:
        """Tell whether the column is meant to hold dates in this format."""
        sample = self.texts[:: len(self.texts) // 200 + 1]
        read = [date is not None for date in dates.read_with_format(sample, date_format)]
        # An ordinary number can pass for a date by chance, but most of a column cannot.
        return sum(read) > (0.9 * len(read) if self.marks else 0)

    def _fault(self, cell: Cell, problem: str) -> DataError:
        line = self.lines[self.cells.index(cell)]
        return DataError(f"Column {quote(self.name)} has {quote(cell)} on line {line}, {problem}.")

    def _or_factor(self) -> str:
        return f"or write C({backticked(self.name)}) if the column is a factor"

    def _own_mark(self, usual: Callable[["Column"], str | None]) -> str:
        if len(self.marks) == 1:
            return self.marks[0]
        unclear = next((text for text in self.texts if "," in text or "." in text), None)
        if unclear is None:
            return "."
        if mark := usual(self):
            return mark
        raise self._fault(
            unclear,
            "where the mark could separate either decimals or thousands. "
            "Name the decimal mark with --decimal ',' or --decimal '.'",
        )

    def _numbers(self, mark: str) -> np.ndarray:
        values = self._plain_numbers if mark == "." else None
        if values is None:
            values = np.array(
                [np.nan if cell in MISSING_NUMBER else to_number(cell, mark) for cell in self.cells]
            )
        if mark in "".join(self.texts):
            return values
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        return values.astype(np.int64) if whole else values

    def _stray(self, decimal: str | None) -> DataError:
        misfits = {
            mark: [text for text in self.texts if not NUMBER[mark].fullmatch(text)]
            for mark in decimal or ".,"
        }
        mark = min(misfits, key=lambda mark: len(misfits[mark]))
        cell = misfits[mark][0]
        if any(pattern.fullmatch(cell) for pattern in NUMBER.values()):
            return self._fault(
                cell,
                f"which is not a number when the decimal mark is {mark!r}. "
                "Use one mark throughout, and name it with --decimal",
            )
        remedy = "Correct it, name it with --missing"
        if looks_numeric(cell):
            remedy = "Write it as a plain number"
        return self._fault(cell, f"where a number is expected. {remedy}, {self._or_factor()}")

    def _only_reading(self) -> dates.Dates:
        first, *others = dates.readings(self.texts)
        if others:
            place = first.first_difference(others[0])
            options = f"{first.dates[place]:%Y-%m-%d} or {others[0].dates[place]:%Y-%m-%d}"
            raise self._fault(
                self.texts[place],
                f"which could be {options}, since the day or the month could stand elsewhere. "
                "Name the order, as in --date-format '%d/%m/%Y', with %y for a year of two digits",
            )
        return first.dates

    def _dates(self, reading: dates.Dates, remedy: str) -> pd.Series:
        known = {text: date for text, date in zip(self.texts, reading, strict=True) if date}
        for cell in self.present:
            if cell not in known:
                raise self._fault(cell, f"where a date is expected. {remedy}, {self._or_factor()}")
        naive = [text for text, date in known.items() if date.tzinfo is None]
        if 0 < len(naive) < len(known):
            raise self._fault(naive[0], "with no time zone, unlike other rows. Add the zone")
        column = pd.Series(dates.as_column(list(known.values())), index=list(known))
        return column.reindex(list(self.cells)).reset_index(drop=True)

    def _times(self) -> Values:
        """Give times of day as such, and longer durations in hours."""
        hours: dict[Cell, float] = {}
        for cell in dict.fromkeys(self.present):
            if (value := dates.to_hours(str(cell))) is None:
                remedy = f"Write times as 18:30, {self._or_factor()}"
                raise self._fault(cell, f"where a time is expected. {remedy}")
            hours[cell] = value
        if max(hours.values()) < 24:
            times = {cell: _time_of_day(value) for cell, value in hours.items()}
            return pd.Series([times.get(cell) for cell in self.cells], dtype=object)
        short = [text for text in self.texts if text.count(":") == 1 and hours[text] > 24]
        if short and any(text.count(":") == 2 for text in self.texts):
            problem = "which could be hours or minutes. Write every duration as 1:30:00"
            raise self._fault(short[0], problem)
        return np.array([hours.get(cell, np.nan) for cell in self.cells])


def _time_of_day(hours: float) -> datetime.time:
    return (datetime.datetime.min + datetime.timedelta(hours=hours)).time()
