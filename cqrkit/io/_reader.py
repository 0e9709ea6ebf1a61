"""Read a CSV, TSV or xlsx file as people save them."""

from collections.abc import Collection, Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from ..errors import DataError, ParameterError
from ..support._arguments import quote
from ._columns import Column
from ._decoding import decode
from ._delimited import read_rows
from ._layout import split_columns
from ._messages import reason
from ._workbook import read_sheet

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    factors: Collection[str] = (),
    by_line: bool = False,
) -> pd.DataFrame:
    """Read the table in a file. The content, not the suffix, decides the format.

    Parameters
    ----------
    path : str or path
        A CSV, TSV or xlsx file.
    columns : iterable of str, optional
        The columns that will be used, by default all. They must exist, and they help to find
        the sheet and the header. Any other that is unclear, or holds codes, is returned as text.
    sheet : str or int, optional
        A sheet's name, or its position from 1.
    encoding, delimiter, decimal : str, optional
        Detected when not given.
    factors : collection of str
        Columns that may mix numbers and words.
    by_line : bool
        Label the rows with their lines in the file, which later errors then name.

    Returns
    -------
    pandas.DataFrame
        Every column of the table, as numbers, dates, truth values or text.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in more than one way.

    Warns
    -----
    CqrkitWarning
        If a legacy code page was guessed. That can misspell labels, but not change numbers.
    """
    if decimal not in (None, ".", ","):
        raise ParameterError(f"The decimal mark must be '.' or ','; got {quote(decimal)}.")
    names = None if columns is None else list(columns)
    raw = _read_bytes(path)
    if raw.startswith(_ZIP):
        rows, delimiter = read_sheet(raw, sheet, names or ()), None
    elif sheet is not None:
        raise ParameterError("The file is not an xlsx workbook, so leave out --sheet.")
    else:
        rows, delimiter = read_rows(decode(raw, encoding, names or ()), delimiter, names or ())
    cells, lines = split_columns(rows, names)
    table = [Column(name, column, lines) for name, column in cells.items()]
    proven = {column.marks[0] for column in table if len(column.marks) == 1}

    values = {}
    for column in table:
        if names and column.name in names and not column.present and column.name not in factors:
            raise DataError(
                f"Column {quote(column.name)} has no values. If it holds spreadsheet formulas, "
                "open the workbook and save it, so that their results are stored."
            )
        as_given = column.name in factors or (names is not None and column.name not in names)
        try:
            if as_given and column.holds_codes():
                values[column.name] = column.labels()
            else:
                values[column.name] = column.convert(decimal, _usual(column, proven, delimiter))
        except DataError:
            if not as_given:
                raise
            values[column.name] = column.labels()
    frame = pd.DataFrame(values)
    return frame.set_axis(lines) if by_line else frame


def _read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        raw = Path(path).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or reason(error)
        raise DataError(f"Cannot read {str(path)!r}: {cause}.") from None
    if raw.startswith(_OLD_OFFICE):
        raise DataError(
            "The file is an old .xls workbook or has a password. Save it as plain xlsx or CSV."
        )
    if not raw:
        raise DataError("The file is empty.")
    return raw


def _usual(column: Column, proven: set[str], delimiter: str | None) -> str | None:
    """Return the decimal mark to assume for ``1.234`` or ``1,234``, if there is a safe one."""
    if len(proven) == 1:
        (mark,) = proven
        # Against the delimiter's custom, another column is too little to make 1,234 a thousand.
        unusual = (delimiter, mark) in ((",", ","), (";", "."))
        grouped = any(("," if mark == "." else ".") in text for text in column.texts)
        return None if unusual and grouped else mark
    if proven or delimiter == ";" or any("," in text for text in column.texts):
        return None
    return "."
