"""From a column of cells to numbers, dates, truth values or labels."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import DataError
from ..support._arguments import quote
from ._cells import (
    MISSING_NUMBER,
    MISSING_TEXT,
    NUMBER,
    YEAR_FIRST,
    YEAR_LAST,
    Cell,
    looks_like_date,
    looks_numeric,
    mostly,
    tidy_label,
    to_number,
)
from ._messages import backticked

_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_NAMED_MONTH = re.compile(r"(?:\d\d?[- ][A-Za-z]+[- ]|[A-Za-z]+ \d\d?,? )\d{4}")
_ZONED = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[-+][\d:]+)$")


class Column:
    """The cells under one name, with the line on which each stands."""

    def __init__(self, name: str, cells: Sequence[Cell], lines: Sequence[int]) -> None:
        self.name, self.cells, self.lines = name, cells, lines
        self.present = [cell for cell in cells if cell not in MISSING_NUMBER]
        self.texts = [cell for cell in dict.fromkeys(self.present) if isinstance(cell, str)]

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks with which every cell is a number."""
        return [mark for mark, pattern in NUMBER.items() if all(map(pattern.fullmatch, self.texts))]

    def labels(self) -> pd.Series:
        """Return the cells as text."""
        return pd.Series(
            [None if cell in MISSING_TEXT else tidy_label(cell) for cell in self.cells]
        )

    def holds_codes(self) -> bool:
        """Tell whether reading the cells as numbers would merge or drop distinct labels."""
        words = (MISSING_NUMBER - MISSING_TEXT).intersection(self.cells)
        return any(map(_CODE.fullmatch, self.texts)) or any(word.isalpha() for word in words)

    def convert(self, decimal: str | None, usual: str | None) -> pd.Series:
        """Return the values, or say why they are unclear.

        Parameters
        ----------
        decimal : str or None
            The decimal mark that the user named.
        usual : str or None
            The mark of the file as a whole, which settles a value such as ``1,234``.
        """
        if not self.present:
            return pd.Series(np.full(len(self.cells), np.nan))
        if decimal in self.marks:
            return self._numbers(str(decimal))
        if self.marks and decimal is None:
            return self._numbers(self._own_mark(usual))
        if mostly(looks_like_date, self.present):
            return self._dates()
        if mostly(looks_numeric, self.present):
            raise self._stray(decimal)
        if all(str(cell).lower() in ("true", "false") for cell in self.present):
            truth = pd.Series(self.cells).map({t: t.lower() == "true" for t in self.texts})
            return truth.astype("boolean" if truth.hasnans else bool)
        return self.labels()

    def _fault(self, cell: Cell, problem: str) -> DataError:
        line = self.lines[self.cells.index(cell)]
        return DataError(f"Column {quote(self.name)} has {quote(cell)} on line {line}, {problem}.")

    def _or_factor(self) -> str:
        return f"or write C({backticked(self.name)}) if the column is a factor"

    def _own_mark(self, usual: str | None) -> str:
        if len(self.marks) == 1:
            return self.marks[0]
        unclear = next((text for text in self.texts if "," in text or "." in text), None)
        if unclear is None or usual:
            return usual or "."
        raise self._fault(
            unclear,
            "where the mark could separate either decimals or thousands. "
            "Name the decimal mark with --decimal ',' or --decimal '.'",
        )

    def _numbers(self, mark: str) -> pd.Series:
        values = np.array(
            [np.nan if cell in MISSING_NUMBER else to_number(cell, mark) for cell in self.cells]
        )
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        if whole and not any(mark in text for text in self.texts):
            return pd.Series(values.astype(np.int64))
        return pd.Series(values)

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
        remedy = "Leave only the number" if looks_numeric(cell) else "Correct it or leave it empty"
        return self._fault(cell, f"where a number is expected. {remedy}, {self._or_factor()}")

    def _dates(self) -> pd.Series:
        if all(YEAR_LAST.fullmatch(str(cell)) for cell in self.present):
            dates = self._day_or_month_first()
        elif all(_NAMED_MONTH.fullmatch(str(cell)) for cell in self.present):
            spelt = pd.Series(self.texts, index=self.texts)
            dates = pd.to_datetime(spelt, format="mixed", errors="coerce")
        else:
            dates = self._from_iso([t if YEAR_FIRST.fullmatch(t) else "" for t in self.texts])
        known = set(dates.dropna().index)
        for cell in self.present:
            if cell not in known:
                problem = "where a date is expected. Write dates as 2024-12-31"
                raise self._fault(cell, f"{problem}, {self._or_factor()}")
        return dates.reindex(list(self.cells)).reset_index(drop=True)

    def _from_iso(self, texts: list[str]) -> pd.Series:
        zoned = {bool(_ZONED.search(text)): text for text in texts if text}
        if len(zoned) > 1:
            raise self._fault(zoned[False], "with no time zone, unlike other rows. Add the zone")
        iso = pd.Series([text.replace("/", "-") for text in texts], index=self.texts)
        return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True in zoned)

    def _day_or_month_first(self) -> pd.Series:
        day_first = self._from_iso([YEAR_LAST.sub(r"\4-\3-\1\5", text) for text in self.texts])
        if all(text[:3].count(".") for text in self.texts):
            return day_first
        month_first = self._from_iso([YEAR_LAST.sub(r"\4-\1-\3\5", text) for text in self.texts])
        if day_first.hasnans or month_first.hasnans or day_first.equals(month_first):
            return max(day_first, month_first, key=lambda dates: dates.count())
        raise self._fault(
            self.texts[int(np.argmax(day_first != month_first))],
            "where either the day or the month could come first. Write dates as 2024-12-31",
        )
