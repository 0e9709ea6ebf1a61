"""Open an xlsx workbook, and choose its sheet.

openpyxl reads the workbook's structure and its number formats. `Sheet` reads the cells, since
openpyxl's streaming mode hides merged ranges, and shows either a formula or its result.
"""

import io
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from ..errors import DataError
from ..io._messages import refuse_large_file
from ..support._arguments import listing, quote
from ._layout import names_found
from ._sheet import Book, Sheet, readable_workbook, shown_text

_STYLES = "xl/styles.xml"
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")


def open_sheet(raw: bytes, sheet: str | int | None, names: Sequence[str]) -> Sheet:
    """Return the given sheet, or the only one that can be meant."""
    from openpyxl.reader.excel import ExcelReader

    with readable_workbook():
        reader = ExcelReader(io.BytesIO(raw), read_only=True, keep_links=False)
        refuse_large_file(sum(part.file_size for part in reader.archive.infolist()), " unpacked")
        reader.read_manifest()
        reader.read_workbook()
        book = _book(reader)
        pages = [each for each in reader.parser.find_sheets() if "chartsheet" not in each[1].Type]
        paths = {page.name: link.target for page, link in pages}
        if sheet is not None:
            return Sheet(reader.archive.read(paths[_named_sheet(list(paths), sheet)]), book)
        visible = [page.name for page, _ in pages if page.state in ("visible", None)]
        sheets = {
            title: Sheet(reader.archive.read(paths[title]), book) for title in visible or paths
        }
        return _only_sheet(sheets, names)


def _book(reader: Any) -> Book:
    from openpyxl.styles.stylesheet import Stylesheet
    from openpyxl.xml.constants import SHARED_STRINGS

    strings = []
    if (part := reader.package.find(SHARED_STRINGS)) is not None:
        table = ElementTree.fromstring(reader.archive.read(part.PartName.lstrip("/")))
        strings = [shown_text(item) for item in table]
    styles = Stylesheet()
    if _STYLES in reader.valid_files:
        styles = Stylesheet.from_tree(ElementTree.fromstring(reader.archive.read(_STYLES)))
    settings = reader.archive.read(reader.parser.workbook_part_name)
    return Book(
        strings=strings,
        date_styles=set(map(str, styles.date_formats)),
        duration_styles=set(map(str, styles.timedelta_formats)),
        epoch=reader.wb.epoch,
        calculated=not _NOT_CALCULATED.search(settings),
    )


def _named_sheet(titles: list[str], sheet: str | int) -> str:
    by_position = {str(place): title for place, title in enumerate(titles, 1)}
    if sheet in titles:
        return str(sheet)
    if str(sheet) in by_position:
        return by_position[str(sheet)]
    raise DataError(
        f"There is no sheet {quote(sheet)}. Give --sheet one of {listing(titles)}, "
        "or a position from 1."
    )


def _only_sheet(sheets: dict[str, Sheet], names: Sequence[str]) -> Sheet:
    found = {title: max(names_found(s.head, names)) for title, s in sheets.items() if s.head}
    best = [title for title, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise DataError(f"The sheets {listing(best)} all hold data. Choose one with --sheet.")
    return sheets[best[0] if best else next(iter(sheets))]
