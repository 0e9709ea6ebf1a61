"""Where the table lies in a grid of cells: its header, its names and its body."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import DataError
from ..support._arguments import quote
from ._cells import Cell, looks_numeric, tidy_label
from ._messages import no_such_column

HEAD_ROWS = 200
"""The header is sought among this many rows."""

_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not blank, and the line of the file on which it starts."""

    line: int
    cells: list[Cell]


def tidy(name: Cell) -> str:
    """Give a name with single plain spaces inside and none around."""
    return " ".join(tidy_label(name).split())


def names_found(rows: Sequence[Row], names: Sequence[str]) -> list[int]:
    """Count, for each leading row, how many of ``names`` it holds."""
    wanted = set(map(_folded, names))
    return [
        len(wanted.intersection(map(_folded, row.cells))) if wanted else 0
        for row in rows[:HEAD_ROWS]
    ]


def _folded(name: Cell) -> str:
    return tidy(name).casefold()


def _spelling(header: Row, names: Sequence[str]) -> dict[str, str]:
    """Match titles to the names asked for. Case counts only where it tells titles apart."""
    spelling = {tidy(name): name for name in names}
    for name in names:
        alike = {tidy(title) for title in header.cells if _folded(title) == _folded(name)}
        if len(alike) == 1:
            spelling.setdefault(alike.pop(), name)
    return spelling


def split_columns(
    rows: Sequence[Row], names: Sequence[str] | None
) -> tuple[dict[str, Sequence[Cell]], list[int]]:
    """Return the cells of each column by name, and the line of each row of data."""
    if not rows:
        raise DataError("The file is empty.")
    start = _find_header(rows, names or ())
    header, body = rows[start], rows[start + 1 :]
    if not body:
        raise DataError(f"There are no rows of data below the header on line {header.line}.")
    _refuse_ragged(header, body)
    spelling = _spelling(header, names or ())
    columns: dict[str, Sequence[Cell]] = {}
    cells_by_column = zip(*(row.cells for row in body), strict=False)
    for place, (title, cells) in enumerate(zip(header.cells, cells_by_column, strict=False), 1):
        if not tidy(title) and all(cell == "" for cell in cells):
            continue
        name = spelling.get(tidy(title), tidy(title)) or f"column {place}"
        if name in columns and (names is None or name in names):
            raise DataError(
                f"The header on line {header.line} has {quote(name)} more than once. "
                "Give each column its own name."
            )
        while name in columns:
            name = f"{name} (column {place})"
        columns[name] = cells
    for name in names or ():
        if name not in columns:
            raise no_such_column(name, columns)
    _refuse_summary_row(body)
    return columns, [row.line for row in body]


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _numbers(row: Row) -> int:
    return sum(map(looks_numeric, row.cells))


def _find_header(rows: Sequence[Row], names: Sequence[str]) -> int:
    head = rows[:HEAD_ROWS]
    found = names_found(head, names)
    if any(found):
        return max(range(len(head)), key=lambda i: (found[i], _filled(head[i])))
    widths = sorted(map(_filled, head))
    usual = widths[len(widths) // 2]
    start = next(i for i, row in enumerate(head) if _filled(row) > usual / 2)
    for i in range(start + 1, len(head)):
        if _numbers(head[i]):
            break
        above = head[start]
        is_note = _numbers(above) or str(above.cells[0]).startswith("#")
        has_numbers_below = any(map(_numbers, head[i + 1 : i + 2]))
        if has_numbers_below and (is_note or _filled(head[i]) > _filled(above) + 1):
            start = i
    if _numbers(head[start]) == _filled(head[start]):
        raise DataError(
            f"Line {head[start].line} holds numbers where the column names should be. "
            "Add a header line, or check --delimiter."
        )
    return start


def _refuse_ragged(header: Row, body: Sequence[Row]) -> None:
    named = max(place for place, cell in enumerate(header.cells, 1) if cell != "")
    width = len(header.cells)
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    # The header alone, or the data alone, may end each line with a spare delimiter.
    expected = usual if usual >= named else width
    shared = min(width, expected)
    for row in body:
        if len(row.cells) == expected and not any(row.cells[shared:]):
            continue
        if len(row.cells) == width and not any(row.cells[named:]):
            continue
        remedy = (
            "Put quotes around values that contain the delimiter, or check --delimiter."
            if len(row.cells) > width
            else "Give every row all its fields, even empty ones, and remove any notes."
        )
        raise DataError(
            f"Line {row.line}, which starts with {quote(row.cells[0])}, has {len(row.cells)} "
            f"field(s), but the header on line {header.line} has {width}. {remedy}"
        )


def _refuse_summary_row(body: Sequence[Row]) -> None:
    last = body[-1]
    place, label = next((i, cell) for i, cell in enumerate(last.cells) if cell != "")
    if _SUMMARY.fullmatch(str(label)) and all(row.cells[place] != label for row in body[:-1]):
        raise DataError(
            f"Line {last.line} starts with {quote(label)}, so it seems to sum up the other rows. "
            "Remove it, or rename it if it is an observation."
        )
