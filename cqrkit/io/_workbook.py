"""The sheets of an xlsx, xls or ods workbook, as rows of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from python_calamine import (
    CalamineWorkbook,
    MergedCellsNotSupported,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from ..errors import CqrkitError, DataError
from ..support._arguments import listing, quote
from ._messages import reason, refuse_large_file

UNCALCULATED = "#UNCALCULATED"
"""Stands for a formula whose result was never calculated."""

RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it"

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LEFT_TO_EXCEL = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")
_FORMULA_CELL = re.compile(  # the tags' prefix, the cell's attributes, and its content
    rb"<((?:\w+:)?)c(\s[^>]*[^/]|)>(\s*<\1f[\s>/].*?)</\1c>", re.DOTALL
)


def is_workbook(raw: bytes) -> bool:
    """Tell a workbook from text."""
    return raw.startswith((_ZIP, _OLD_OFFICE))


def sheets(
    raw: bytes, sheet: str | int | None, decimal: str
) -> dict[str, Iterator[tuple[int, list[str]]]]:
    """Open one sheet, or all the visible ones. Numbers are written with this decimal mark."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_with_uncalculated_marked(raw)))
        pages = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in pages]
        known = {str(place): title for place, title in enumerate(titles, 1)}
        known |= {title: title for title in titles}
        if sheet is not None and str(sheet) not in known:
            raise DataError(
                f"There is no sheet {quote(sheet)}. Give --sheet one of {listing(titles)}, "
                "or a position from 1."
            )
        visible = [each.name for each in pages if each.visible == SheetVisibleEnum.Visible]
        chosen = (visible or titles) if sheet is None else [known[str(sheet)]]
        return {title: _rows(*_sheet_and_merges(book, title), decimal) for title in chosen}
    except (CqrkitError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook may raise anything
        raise DataError(
            f"The file is not a readable workbook ({reason(error)}). Unpack it if it is an "
            "archive, remove any password, or save it again as xlsx or CSV."
        ) from None


def _with_uncalculated_marked(raw: bytes) -> bytes:
    """Put a mark in each formula's cell that has no result, which calamine would show as empty.

    Some programs store 0 for such a result, and ask Excel to calculate when it opens the file.
    """
    if not raw.startswith(_ZIP):
        return raw
    archive = zipfile.ZipFile(io.BytesIO(raw))
    refuse_large_file(sum(part.file_size for part in archive.infolist()), " unpacked")
    if "xl/workbook.xml" not in archive.namelist():
        return raw
    doubts_zero = _LEFT_TO_EXCEL.search(archive.read("xl/workbook.xml"))

    def marked(cell: re.Match[bytes]) -> bytes:
        prefix, attributes, content = cell.groups()
        result = re.search(rb"<%b(?:v|t)\b[^>/]*>([^<]+)" % prefix, content)
        is_empty_text = b't="str"' in attributes and b"<%bv" % prefix in content
        if not (result[1] == b"0" and doubts_zero) if result else is_empty_text:
            return cell[0]
        if re.search(rb't="array"', content) and re.search(rb'ref="\w+:', content):
            raise DataError(f"An array formula was never calculated. {RECALCULATE}.")
        place = b"".join(re.findall(rb'\sr="\w+"', attributes))
        mark = b"<%bv>%b</%bv>" % (prefix, UNCALCULATED.encode(), prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, place, mark, prefix)

    parts = {name: archive.read(name) for name in archive.namelist()}
    with_formulas = [name for name, part in parts.items() if re.search(rb"f>|f ", part)]
    if not any("worksheets/" in name for name in with_formulas):
        return raw
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        for name, part in parts.items():
            new.writestr(name, _FORMULA_CELL.sub(marked, part) if "worksheets/" in name else part)
    return copy.getvalue()


def _sheet_and_merges(book: CalamineWorkbook, title: str) -> tuple[Any, list[Any]]:
    try:
        sheet = book.get_sheet_by_name(title, load_merged_cells=True)
    except MergedCellsNotSupported:  # in an ods file
        return book.get_sheet_by_name(title, load_merged_cells=False), []
    return sheet, sheet.merged_cell_ranges


def _rows(sheet: Any, merges: list[Any], decimal: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line. A merged value fills its rows, and a number its columns too."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in merges:
        value = next(iter(rows[top][left:]), "") if top < len(rows) else ""
        own = slice(left, left + 1 if isinstance(value, str) else right + 1)
        for row in rows[top : bottom + 1]:
            if row.count("") < len(row):
                row[own] = [value] * len(row[own])
    for line, row in enumerate(rows, 1):
        yield line, [_text(cell, decimal) for cell in row]
        row.clear()


def _text(cell: Any, decimal: str) -> str:
    """Write a cell. 1.234 gets a further 0, so that it cannot be taken for a thousand."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", decimal)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 3), 60)
        text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return "-" * (cell.days < 0) + text
    return str(cell).strip()
