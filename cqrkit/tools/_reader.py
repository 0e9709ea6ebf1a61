"""Read a CSV, TSV or xlsx file as people save them."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import CqrkitWarning, DataError, ParameterError
from ..io._dates import validate_format
from ..io._messages import reason, refuse_large_file
from ..support._arguments import quote
from ..support._runtime import warn
from ._columns import Column, Values
from ._decoding import decode
from ._delimited import Delimited
from ._layout import Header, Row, lacks_first_title, take_columns
from ._sheet import Sheet
from ._workbook import open_sheet

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_WITNESSES = 50  # leading columns that are looked at, used or not, to learn the file's customs


class TableFile:
    """A file whose header has been found. The content, not the suffix, decides the format.

    Parameters
    ----------
    path : str or path
        A CSV, TSV or xlsx file.
    names : sequence of str
        Columns that must exist. They help to find the sheet and the header.
    sheet : str or int, optional
        A sheet's name, or its position from 1.
    encoding, delimiter, decimal : str, optional
        Detected when not given.
    missing : sequence of str
        Codes for a missing value, as ``"-200"`` for every used column or ``"age=99"`` for one.
    date_format : str, optional
        A format of ``strptime``, for the columns that follow it.

    Attributes
    ----------
    names : list of str
        All the columns.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in more than one way.

    Warns
    -----
    CqrkitWarning
        If a legacy code page was guessed. That can misspell labels, but not change numbers.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        names: Sequence[str] = (),
        *,
        sheet: str | int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        missing: Sequence[str] = (),
        date_format: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ParameterError(f"The decimal mark must be '.' or ','; got {quote(decimal)}.")
        if date_format is not None:
            validate_format(date_format)
        self._decimal = decimal
        self._missing = missing
        self._date_format = date_format
        raw = _read_bytes(path)
        self._source: Sheet | Delimited
        if raw.startswith(_ZIP):
            self._source = open_sheet(raw, sheet, names)
        elif sheet is not None:
            raise ParameterError("The file is not an xlsx workbook, so leave out --sheet.")
        else:
            self._source = Delimited(decode(raw, encoding, names), delimiter, names)
        self._header = Header(self._source.head, names)
        if self._has_row_names():
            title = self._header.row
            shifted = Row(title.line, ["", *title.cells])
            self._header = Header([shifted if r is title else r for r in self._source.head], names)
            del self._header.names[0]  # they are no variable, unless asked for as "column 1"
        self._header.require(names)
        self.names = self._header.names

    def read(
        self, used: Iterable[str], factors: Collection[str] = (), *, others: bool = False
    ) -> pd.DataFrame:
        """Give columns as numbers, dates, times, truth values or text, with their lines as labels.

        Parameters
        ----------
        used : iterable of str
            The columns that must be clear.
        factors : collection of str
            Those of them that may mix numbers and words.
        others : bool
            Give the other columns too. Any that is unclear, or holds codes, is given as text.
        """
        used = dict.fromkeys(used)
        self._header.require(used)
        columns, lines = self._columns(used, others)
        columns = self._without_missing(columns, used)
        proven = cache(partial(_proven_marks, columns))
        usual = partial(self._usual_mark, proven=proven)
        formats = self._date_formats([column for column in columns if column.name in used])
        values: dict[str, Values] = {}
        for column in columns:
            name = column.name
            if name in used and name not in factors:
                if not column.present:
                    raise DataError(f"Column {quote(name)} has no values.")
                values[name] = column.convert(self._decimal, usual, formats.get(name))
            elif name in used or others:
                with suppress(DataError):
                    if name in formats or not column.holds_codes():
                        values[name] = column.convert(self._decimal, usual, formats.get(name))
                if name not in values:
                    values[name] = column.labels()
        return pd.DataFrame(values).set_axis(lines)

    def _has_row_names(self) -> bool:
        """Whether the rows start with names that the header skips, as R's ``write.table`` does."""
        source, header = self._source, self._header.row
        below = [row for row in source.head if row.line > header.line]
        if not (isinstance(source, Delimited) and lacks_first_title(header, below)):
            return False
        if source.starts_quoted(below[0].line):  # as R writes them by default
            return True
        if source.delimiter == ",":  # a decimal comma gives each row a further cell too
            return False
        warn(
            CqrkitWarning(
                f"The rows have one field more than the header on line {header.line}, so the first "
                "is taken as a row's name. If another column lacks its title, add that."
            )
        )
        return True

    def _date_formats(self, columns: list[Column]) -> dict[str, str]:
        """Give the user's date format for each column that follows it."""
        if (date_format := self._date_format) is None:
            return {}
        formats = {column.name: date_format for column in columns if column.follows(date_format)}
        if not formats:
            warn(CqrkitWarning(f"No used column has dates as {quote(date_format)}."))
        return formats

    def _columns(self, used: Collection[str], others: bool) -> tuple[list[Column], list[int]]:
        header = self._header
        places = {
            name: place
            for order, (name, place) in enumerate(header.places.items())
            if others or name in used or order < _WITNESSES
        }
        body = self._source.rows_below(header.row.line)
        delimited = isinstance(self._source, Delimited)
        cells, lines = take_columns(header.row, body, list(places.values()), delimited)
        columns = [
            Column(name, column, lines)
            for name, column in zip(places, cells, strict=True)
            if name in used or name not in header.untitled or column.count("") < len(column)
        ]
        if not delimited:
            columns = [column.calculated(column.name in used) for column in columns]
        return columns, lines

    def _without_missing(self, columns: list[Column], used: Collection[str]) -> list[Column]:
        by_name = {column.name: column for column in columns}
        spelling = {name.casefold(): name for name in self.names}
        for given in self._missing:
            start, equals, rest = (part.strip() for part in given.rpartition("="))
            target = start if start in self._header.places else spelling.get(start.casefold())
            code = rest if equals and target else given.strip()
            found = False
            for name in used:
                if target in (None, name):
                    cleaned = by_name[name].without(code, self._decimal)
                    found = found or cleaned is not by_name[name]
                    by_name[name] = cleaned
            if not found:
                warn(
                    CqrkitWarning(
                        f"No used column holds the missing-value code {quote(given)}. "
                        "Give --missing once for each code."
                    )
                )
        return list(by_name.values())

    def _usual_mark(self, column: Column, proven: Callable[[], set[str]]) -> str | None:
        """Return the decimal mark to assume for ``1.234`` or ``1,234``, if there is a safe one."""
        delimiter = self._source.delimiter
        if len(proven()) == 1:
            (mark,) = proven()
            # Against the delimiter's custom, another column is too little to make 1,234 a thousand.
            unusual = (delimiter, mark) in ((",", ","), (";", "."))
            grouped = any(("," if mark == "." else ".") in text for text in column.texts)
            return None if unusual and grouped else mark
        if proven() or delimiter == ";" or any("," in text for text in column.texts):
            return None
        return "."


def read_table(
    path: str | PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    factors: Collection[str] = (),
    **layout: Any,
) -> pd.DataFrame:
    """Read every column of a `TableFile`. Those in ``columns``, by default all, must be clear."""
    names = None if columns is None else list(columns)
    file = TableFile(path, names or (), **layout)
    table = file.read(file.names if names is None else names, factors, others=True)
    return table.reset_index(drop=True)


def _proven_marks(columns: Iterable[Column]) -> set[str]:
    """Give the decimal marks that some column cannot be read without."""
    return {column.marks[0] for column in columns if len(column.marks) == 1}


def _read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        file = Path(path).expanduser()
        size = file.stat().st_size
    except (OSError, ValueError, RuntimeError) as error:
        raise _unreadable(path, error) from None
    refuse_large_file(size)
    try:
        raw = file.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from None
    if raw.startswith(_OLD_OFFICE):
        raise DataError(
            "The file is an old .xls workbook or has a password. Save it as plain xlsx or CSV."
        )
    if not raw:
        raise DataError("The file is empty.")
    return raw


def _unreadable(path: str | PathLike[str], error: Exception) -> DataError:
    cause = getattr(error, "strerror", None) or reason(error)
    return DataError(f"Cannot read {str(path)!r}: {cause}.")
