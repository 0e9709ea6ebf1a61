"""From delimited text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from ..errors import DataError, ParameterError
from ..io._messages import reason
from ..support._arguments import quote
from ._layout import HEAD_ROWS, WIDE_ROWS, Row, head_of, names_found

# Commas also occur in numbers and spaces in names, so they lose a tie.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_MOST_LINES = 20_000_000
_LONG_LINE = 10_000  # characters
_LONGEST_CELL = 2**31 - 1


class Delimited:
    """A text's rows that are not blank. Only the first few are split until more are asked for."""

    def __init__(self, text: str, delimiter: str | None, names: Sequence[str]) -> None:
        if declared := _DECLARATION.match(text):
            text = text[declared.end() :]
            delimiter = delimiter or declared[1]
        self._content = text.encode(errors="surrogatepass")
        if len(text) > _MOST_LINES and (count := self._content.count(b"\n")) > _MOST_LINES:
            raise DataError(
                f"The file has {count:,} lines, and the command reads {_MOST_LINES:,} at most. "
                "Fit a sample, or count identical rows in a column for --weights."
            )
        if delimiter is None:
            lines = _first_lines(_lines(self._content))
            delimiter = max(_DELIMITERS, key=lambda option: _merit(lines, option, names))
        self.delimiter = _SPELLED.get(delimiter, delimiter)
        if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise ParameterError(
                f"The delimiter must be one character, such as ';', or 'tab'; "
                f"got {quote(delimiter)}."
            )
        self.head = head_of(self.rows_below(0))

    def starts_quoted(self, line: int) -> bool:
        """Whether the first cell on this line is in quotation marks."""
        return next(islice(_lines(self._content), line - 1, None)).lstrip().startswith('"')

    def rows_below(self, line: int) -> Iterator[Row]:
        """Give the rows that start after this line."""
        try:
            for row in _split(_lines(self._content), self.delimiter):
                if row.line > line:
                    line = row.line
                    yield row
        except DataError:
            # The csv module's strict mode takes padding after a closing quote for a fault.
            padding = re.compile(rf'" +(?={re.escape(self.delimiter)}|\r|\n|$)')
            unpadded = (padding.sub('"', text) for text in _lines(self._content))
            yield from (row for row in _split(unpadded, self.delimiter) if row.line > line)


def _lines(content: bytes) -> Iterator[str]:
    """Give the lines with their ends, so that a carriage return within quotes is kept."""
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8", "surrogatepass", newline="")
    return (line[:-2] + "\n" if line.endswith("\r\n") else line for line in stream)


def _first_lines(lines: Iterable[str]) -> list[str]:
    first: list[str] = []
    long_lines = 0
    for line in lines:
        first.append(line)
        long_lines += len(line) > _LONG_LINE
        if len(first) == 2 * HEAD_ROWS or long_lines == WIDE_ROWS:
            break
    return first


def _split(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    remaining = (line.strip() + "\n" for line in lines) if delimiter == " " else iter(lines)
    number = 1
    for line in remaining:
        if '"' in line or delimiter == " ":
            cells, length = _quoted_row(chain([line], remaining), delimiter, strict, number)
        else:
            cells = _plain_row(line, delimiter)
            length = 1
        if any(cells):
            yield Row(number, list(cells))
        number += length


def _plain_row(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\r\n")
    cells = line.split(delimiter)
    has_spaces = line.split(maxsplit=1) != [line]
    return list(map(str.strip, cells)) if has_spaces else cells


def _quoted_row(
    lines: Iterator[str], delimiter: str, strict: bool, number: int
) -> tuple[list[str], int]:
    """Give the cells of the row that starts on line ``number``, and how many lines it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    usual_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        return list(map(str.strip, next(reader, []))), reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {number} has a quotation mark that is not closed properly ({reason(error)}). "
            'Close it, and write a quotation mark inside a value as "".'
        ) from None
    finally:
        csv.field_size_limit(usual_limit)


def _merit(lines: list[str], delimiter: str, names: Sequence[str]) -> tuple[int, float]:
    """Rank a delimiter by the names it reveals, then by the share of rows it splits alike."""
    rows: list[Row] = []
    with suppress(DataError):
        rows.extend(_split(lines, delimiter, strict=False))
    if not rows:
        return 0, 0.0
    found = max(names_found(rows, names))
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if widths.total() <= len(rows) / 2:
        return (found if found == len(names) else 0), 0.0
    share = max(widths.values()) / len(rows)
    return found, share / 4 if delimiter == " " else share
