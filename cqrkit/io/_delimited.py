"""From delimited text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ..errors import DataError, ParameterError
from ..support._arguments import quote
from ._layout import HEAD_ROWS, Row, names_found
from ._messages import reason

# Commas also occur in numbers and spaces in names, so they lose a tie.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)


def read_rows(text: str, delimiter: str | None, names: Sequence[str]) -> tuple[list[Row], str]:
    """Return the rows that are not blank, and the delimiter that split them."""
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        head = "".join(islice(io.StringIO(text, newline=""), 2 * HEAD_ROWS))
        delimiter = max(_DELIMITERS, key=lambda option: _merit(head, option, names))
    delimiter = _SPELLED.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ParameterError(
            f"The delimiter must be one character, such as ';', or 'tab'; got {quote(delimiter)}."
        )
    try:
        return list(_split(text, delimiter)), delimiter
    except DataError:
        # The csv module's strict mode takes padding after a closing quote for a fault.
        unpadded = re.sub(rf'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
        return list(_split(unpadded, delimiter)), delimiter


def _split(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for fields in reader:
            row = Row(line, list(map(str.strip, fields)))
            if any(row.cells):
                yield row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} has a quotation mark that is not closed properly ({reason(error)}). "
            'Close it, and write a quotation mark inside a value as "".'
        ) from None


def _merit(head: str, delimiter: str, names: Sequence[str]) -> tuple[int, float]:
    """Rank a delimiter by the names it reveals, then by the share of rows it splits alike."""
    rows: list[Row] = []
    with suppress(DataError):
        rows.extend(_split(head, delimiter, strict=False))
    if not rows:
        return 0, 0.0
    found = max(names_found(rows, names))
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if widths.total() <= len(rows) / 2:
        return (found if len(names) == 1 else 0), 0.0
    share = max(widths.values()) / len(rows)
    return found, share / 4 if delimiter == " " else share
