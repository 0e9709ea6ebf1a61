"""Where the table lies in a grid of cells: its header, its names and its body."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..errors import DataError
from ..io._cells import NO_RESULT, RECALCULATE, UNSURE_ZERO, Cell, looks_numeric, tidy_label
from ..io._messages import no_such_column
from ..support._arguments import quote

HEAD_ROWS = 200
"""The header is sought among this many rows."""

WIDE_ROWS = 4
"""Or among this many rows that have thousands of cells."""

_UNCALCULATED = frozenset({NO_RESULT, UNSURE_ZERO})
_WIDE = 2000  # cells
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not blank, and the line of the file on which it starts."""

    line: int
    cells: list[Cell]


def head_of(rows: Iterable[Row]) -> list[Row]:
    """Take the rows among which the header is sought."""
    head: list[Row] = []
    wide_rows = 0
    for row in rows:
        head.append(row)
        wide_rows += len(row.cells) > _WIDE and _filled(row) > _WIDE
        if len(head) == HEAD_ROWS or wide_rows == WIDE_ROWS:
            break
    return head


def tidy(name: Cell) -> str:
    """Give a name with single plain spaces inside and none around."""
    return " ".join(tidy_label(name).split())


def names_found(rows: Sequence[Row], names: Sequence[str]) -> list[int]:
    """Count, for each leading row, how many of ``names`` it holds."""
    wanted = set(_folded(names)) - {""}
    return [len(wanted & set(_folded(row.cells))) if wanted else 0 for row in rows[:HEAD_ROWS]]


def _folded(names: Sequence[Cell]) -> list[str]:
    """Tidy the names and fold their case, all in one text, which is far quicker for a wide row."""
    return list(map(str.strip, tidy("\1".join(map(str, names))).casefold().split("\1")))


class Header:
    """The row that names the columns.

    Attributes
    ----------
    row : Row
    places : dict
        The position of each column, by its name. A name that was asked for is spelt as it was.
    names : list of str
        The columns that have a title, or a value in the first rows.
    untitled : set of str
        The names made up for columns without a title.
    """

    def __init__(self, head: Sequence[Row], asked: Sequence[str]) -> None:
        if not head:
            raise DataError("The file is empty.")
        start = _find_header(head, asked)
        self.row = head[start]
        below = head[start + 1 :]
        titles = ["" if cell in _UNCALCULATED else tidy(cell) for cell in self.row.cells]
        filled = {place for row in below for place, cell in enumerate(row.cells) if cell != ""}
        spelling = _spelling(titles, asked)
        self.places: dict[str, int] = {}
        self.untitled: set[str] = set()
        self._repeated: set[str] = set()
        for place in sorted(filled.union(range(len(titles)))):
            title = titles[place] if place < len(titles) else ""
            name = spelling.get(title, title) or f"column {place + 1}"
            while name in self.places:
                self._repeated.add(name)
                name = f"{name} (column {place + 1})"
            self.places[name] = place
            if not title:
                self.untitled.add(name)
        self.names = [n for n, at in self.places.items() if at in filled or n not in self.untitled]

    def require(self, names: Iterable[str]) -> None:
        """Check that each name belongs to exactly one column."""
        for name in names:
            if name in self._repeated:
                raise DataError(
                    f"The header on line {self.row.line} has {quote(name)} more than once. "
                    "Give each column its own name."
                )
            if name in self.places:
                continue
            if _UNCALCULATED.intersection(self.row.cells):
                raise DataError(
                    f"There is no column {quote(name)}, but the header has a formula whose result "
                    f"was never calculated. {RECALCULATE}."
                )
            raise no_such_column(name, self.names)


def _spelling(titles: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Match titles to the names asked for. Case counts only where it tells titles apart."""
    by_case = defaultdict(set)
    for title in titles:
        by_case[title.casefold()].add(title)
    spelling = {tidy(name): name for name in names}
    for name in names:
        alike = by_case[tidy(name).casefold()]
        if len(alike) == 1:
            spelling.setdefault(min(alike), name)
    return spelling


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _numbers(row: Row) -> int:
    return sum(map(looks_numeric, row.cells))


def _find_header(head: Sequence[Row], names: Sequence[str]) -> int:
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


def lacks_first_title(header: Row, below: Sequence[Row]) -> bool:
    """Whether each row has one cell more than the header, and could start with its own name."""
    width = len(header.cells) + 1
    if any(len(row.cells) != width for row in below):
        return False
    names = {row.cells[0] for row in below} - {""}
    return len(names) == len(below) and any(row.cells[-1] != "" for row in below)


def take_columns(
    header: Row, body: Iterable[Row], places: Sequence[int], delimited: bool
) -> tuple[list[Sequence[Cell]], list[int]]:
    """Return the cells at these rising places, column by column, and the line of each row.

    The rows of a ``delimited`` file must be as long as its header. A sheet's may end early.
    """
    needed = places[-1] + 1
    taken: list[list[Cell]] = []
    lines: list[int] = []
    lengths: Counter[int] = Counter()
    first_of_shape: dict[tuple[int, int], Row] = {}
    for row in body:
        cells = row.cells
        if delimited:
            lengths[len(cells)] += 1
            shape = len(cells), _extent(cells)
            if shape not in first_of_shape:
                first_of_shape[shape] = Row(row.line, cells[:1])
        if len(cells) < needed:
            taken.append([cells[place] if place < len(cells) else "" for place in places])
        else:
            taken.append(cells if len(cells) == len(places) else [cells[at] for at in places])
        lines.append(row.line)
    if not lines:
        raise DataError(f"There are no rows of data below the header on line {header.line}.")
    if delimited:
        _refuse_ragged(header, first_of_shape, lengths.most_common(1)[0][0])
    columns: list[Sequence[Cell]] = list(zip(*taken, strict=True))
    _refuse_summary_row(columns, lines[-1])
    return columns, lines


def _extent(cells: Sequence[Cell]) -> int:
    """Count the cells up to the last one that is filled."""
    extent = len(cells)
    while cells[extent - 1] == "":
        extent -= 1
    return extent


def _refuse_ragged(header: Row, first_of_shape: dict[tuple[int, int], Row], usual: int) -> None:
    named = _extent(header.cells)
    width = len(header.cells)
    # The header alone, or the data alone, may end each line with a spare delimiter.
    expected = usual if usual >= named else width
    for (length, extent), row in first_of_shape.items():
        if (length == expected and extent <= width) or (length == width and extent <= named):
            continue
        remedy = (
            "Put quotes around values that contain the delimiter, or check --delimiter."
            if length > width
            else "Give every row all its fields, even empty ones, and remove any notes."
        )
        raise DataError(
            f"Line {row.line}, which starts with {quote(row.cells[0])}, has {length} "
            f"field(s), but the header on line {header.line} has {width}. {remedy}"
        )


def _refuse_summary_row(columns: Sequence[Sequence[Cell]], line: int) -> None:
    cells = next((cells for cells in columns if cells[-1] != ""), [""])
    if _SUMMARY.fullmatch(str(cells[-1])) and cells.count(cells[-1]) == 1:
        raise DataError(
            f"Line {line} starts with {quote(cells[-1])}, so it seems to sum up the other rows. "
            "Remove it, or rename it if it is an observation."
        )
