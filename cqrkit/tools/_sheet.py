"""From one sheet of a workbook to rows of cells, as a spreadsheet program would show them."""

import datetime
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..errors import CqrkitError, DataError
from ..io._cells import NO_RESULT, UNSURE_ZERO, Cell
from ..io._messages import reason
from ._layout import Row, head_of

_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_ESCAPE = re.compile(r"_x((?!0000|[dD][89a-fA-F])[0-9a-fA-F]{4})_")
_ERROR = "#N/A"


@dataclass(frozen=True)
class Book:
    """What the sheets of a workbook share."""

    strings: list[str]
    date_styles: set[str]
    duration_styles: set[str]
    epoch: datetime.datetime
    calculated: bool  # False if the program that wrote it left the formulas for Excel to work out


class _Range(NamedTuple):
    """A block of cells. Rows count from 1, and places from 0."""

    lines: range
    places: range


@contextmanager
def readable_workbook() -> Iterator[None]:
    """Turn whatever a damaged workbook raises into one of cqrkit's errors."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other dressing
            yield
    except (CqrkitError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"The file is not a readable xlsx workbook ({reason(error)}). "
            "Unpack it if it is an archive, or save it again as xlsx or CSV."
        ) from None


def shown_text(item: Element) -> str:
    """Join the runs of a text, without its phonetic hints."""
    space = item.tag[: item.tag.find("}") + 1]
    runs = item.findall(f"{space}t") or item.findall(f"{space}r/{space}t")
    return _unescaped("".join(run.text or "" for run in runs))


def _unescaped(text: str) -> str:
    """Restore the control characters, which a workbook spells as in ``_x000D_``."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text).strip()


class Sheet:
    """A sheet's rows that are not blank. Only the first few are read until more are asked for."""

    delimiter = None

    def __init__(self, content: bytes, book: Book) -> None:
        self._content = content
        self._book = book
        self._merged: dict[int, list[_Range]] = defaultdict(list)  # by their first line
        for reference in _MERGED.findall(content):
            block = _range(reference.decode())
            self._merged[block.lines[0]].append(block)
        self._with_results: set[int] = set()  # places where some formula's result is not 0
        self._arrays: list[_Range] = []  # the cells that formulas of several results fill
        self.head = head_of(self._filled_rows(header_line=None))

    def rows_below(self, line: int) -> Iterator[Row]:
        """Give the rows after the header's line."""
        with readable_workbook():
            rows = [row for row in self._filled_rows(line) if row.line > line]
        for row in rows:
            if UNSURE_ZERO in row.cells:
                for place, cell in enumerate(row.cells):
                    if cell == UNSURE_ZERO and place not in self._with_results:
                        row.cells[place] = NO_RESULT
        return iter(rows)

    def _filled_rows(self, header_line: int | None) -> Iterator[Row]:
        """Give the rows, with the value of a merged range in all its cells.

        A title, a header or a heading that is merged across columns is not repeated in them.
        """
        open_ranges: list[tuple[_Range, Cell]] = []
        for row in self._stored_rows():
            line, cells = row
            filled = len(cells) - cells.count("")
            if not filled:
                continue
            open_ranges = [each for each in open_ranges if line in each[0].lines]
            is_heading = filled == 1 and not open_ranges
            in_body = header_line is not None and line > header_line and not is_heading
            for lines, places in self._merged.get(line, ()):
                if places[0] < len(cells):
                    block = _Range(lines, places if in_body else places[:1])
                    open_ranges.append((block, cells[places[0]]))
            for (_, places), value in open_ranges:
                cells.extend([""] * (places.stop - len(cells)))
                cells[places.start : places.stop] = [value] * len(places)
            if header_line == line:
                self._with_results.clear()
            if cells.count("") < len(cells):
                yield row

    def _stored_rows(self) -> Iterator[Row]:
        from openpyxl.utils import column_index_from_string

        line = 0
        for _, element in ElementTree.iterparse(io.BytesIO(self._content)):
            if not element.tag.endswith("}row"):
                continue
            space = element.tag.removesuffix("row")
            line = int(float(element.get("r", line + 1)))
            self._arrays = [block for block in self._arrays if line in block.lines]
            cells: list[Cell] = []
            place = -1
            for cell in element.iterfind(f"{space}c"):
                letters = cell.get("r", "").rstrip("0123456789")
                place = column_index_from_string(letters) - 1 if letters else place + 1
                if len(cell):  # a cell that has only a style has no parts
                    cells.extend([""] * (place + 1 - len(cells)))
                    cells[place] = self._cell(cell, space, place)
            element.clear()
            yield Row(line, cells)

    def _cell(self, cell: Element, space: str, place: int) -> Cell:
        kind = cell.get("t", "n")
        stored = cell.findtext(f"{space}v")
        formula = cell.find(f"{space}f")
        if formula is not None and formula.get("t") == "array":
            self._arrays.append(_range(formula.get("ref", "A1")))
        if formula is not None or any(place in block.places for block in self._arrays):
            empty_text = kind == "str" and stored == ""
            if not stored and not empty_text and kind != "inlineStr":
                return NO_RESULT
            if stored == "0" and kind in ("n", "str") and not self._book.calculated:
                return UNSURE_ZERO
            self._with_results.add(place)
        if kind == "inlineStr":
            return "".join(map(shown_text, cell.findall(f"{space}is")))
        return self._value(stored, kind, cell.get("s", "0")) if stored else ""

    def _value(self, stored: str, kind: str, style: str) -> Cell:
        if kind == "s":
            return self._book.strings[int(stored)]
        if kind == "b":
            return str(stored in ("1", "true"))
        if kind == "e":
            return _ERROR
        if kind != "n":
            return _unescaped(stored)
        if style in self._book.date_styles:
            return self._date_or_time(float(stored), style in self._book.duration_styles)
        return stored if stored.removeprefix("-").isdigit() else float(stored)

    def _date_or_time(self, days: float, is_duration: bool) -> str:
        from openpyxl.utils.datetime import from_excel

        if is_duration or 0 <= days < 2:  # a time that runs past midnight is no date in 1900
            minutes, milliseconds = divmod(round(abs(days) * 86_400_000), 60_000)
            seconds = f"{milliseconds / 1000:06.3f}".removesuffix(".000")
            return f"{'-' if days < 0 else ''}{minutes // 60:02}:{minutes % 60:02}:{seconds}"
        try:
            return str(from_excel(days, self._book.epoch)).removesuffix(" 00:00:00")
        except (OverflowError, ValueError):
            return _ERROR


def _range(reference: str) -> _Range:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return _Range(range(top, bottom + 1), range(left - 1, right))
