"""From an xlsx workbook to rows of cells."""

import datetime
import io
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

from ..errors import CqrkitError, DataError
from ..support._arguments import listing, quote
from ._cells import Cell
from ._layout import HEAD_ROWS, Row, names_found
from ._messages import reason


def read_sheet(raw: bytes, sheet: str | int | None, names: Sequence[str]) -> list[Row]:
    """Return the rows of the given sheet, or of the only one that can be meant."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other dressing
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            title = _only_sheet(sheets, names) if sheet is None else _named_sheet(sheets, sheet)
            return _rows(sheets[title])
    except CqrkitError:
        raise
    except Exception as error:
        raise DataError(
            f"The file is not a readable xlsx workbook ({reason(error)}). "
            "Unpack it if it is an archive, or save it again as xlsx or CSV."
        ) from None


def _named_sheet(sheets: dict[str, Any], sheet: str | int) -> str:
    by_position = {str(place): title for place, title in enumerate(sheets, 1)}
    if sheet in sheets:
        return str(sheet)
    if str(sheet) in by_position:
        return by_position[str(sheet)]
    raise DataError(
        f"There is no sheet {quote(sheet)}. Give --sheet one of {listing(sheets)}, "
        "or a position from 1."
    )


def _only_sheet(sheets: dict[str, Any], names: Sequence[str]) -> str:
    found = {
        title: max(names_found(head, names))
        for title, page in sheets.items()
        if page.sheet_state == "visible" and (head := _rows(page, HEAD_ROWS))
    }
    best = [title for title, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise DataError(f"The sheets {listing(best)} all hold data. Choose one with --sheet.")
    return best[0] if best else next(iter(sheets))


def _rows(page: Any, limit: int | None = None) -> list[Row]:
    page.reset_dimensions()  # some programs record the wrong extent
    every = (
        Row(line, list(map(_cell, values)))
        for line, values in enumerate(page.iter_rows(values_only=True), 1)
    )
    rows = list(islice((row for row in every if row.cells.count("") < len(row.cells)), limit))
    width = max((len(row.cells) for row in rows), default=0)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, float):
        return value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value).strip()
