"""Find the table in a text file or a workbook, and read the columns that a model needs."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from os import PathLike
from pathlib import Path

import chardet
import clevercsv
import numpy as np
import pandas as pd

from ..errors import CqrkitWarning, DataError, ParameterError
from ..support._arguments import listing, quote
from ..support._runtime import warn
from ._cells import Conventions, looks_numeric, tidy_label
from ._dates import follows_format, validate_format
from ._messages import LINE, no_such_column, reason, refuse_large_file
from ._workbook import RECALCULATE, UNCALCULATED, is_workbook, sheets

Row = tuple[int, list[str]]  # the line on which it starts, and its cells

_HEAD_ROWS = 200  # among which the header is sought
_SAMPLE = 20_000  # characters, which show the delimiter
_HEAD_CELLS = 100_000
_ROWS_AT_ONCE = 256  # so that they stay in the processor's cache
_MOST_CELLS = 250_000_000  # in the columns that are read; each takes about 30 bytes
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class TableFile:
    """A file whose header has been found. The content, not the suffix, decides the format.

    Parameters
    ----------
    path : str or path
    names : sequence of str
        Columns that may be used. The header is the row that holds the most of them.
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
        All the columns, except one that holds the rows' names.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        names: Sequence[str],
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
        self._decimal, self._missing, self._date_format = decimal, missing, date_format
        raw = _read_bytes(path)
        if is_workbook(raw):
            self._delimiter = None
            tables = sheets(raw, sheet, decimal or ".")
        elif sheet is not None:
            raise ParameterError("The file is not a workbook, so leave out --sheet.")
        else:
            encoding = encoding or _detect_encoding(raw, names)
            self._delimiter = _delimiter(delimiter, _lines(raw, encoding))
            tables = {"": _delimited_rows(_lines(raw, encoding), self._delimiter)}

        (self._line, titles), self._head, self._rest = _find_header(tables, names)
        if self._delimiter is not None and _lacks_first_title(titles, self._head):
            first = next(islice(_lines(raw, str(encoding)), self._head[0][0] - 1, None))
            is_quoted = first.lstrip().startswith('"')  # as R writes them by default
            if is_quoted or self._delimiter != ",":  # a decimal comma makes a further cell too
                titles = ["", *titles]
                if not is_quoted:
                    warn(CqrkitWarning(_ROW_NAMES.format(self._line)))
        self._titles = _spelt_as_asked(titles, names)
        filled = {place for _, cells in self._head for place, cell in enumerate(cells) if cell}
        self._places: dict[str, int] = {}
        for place in sorted(filled | {j for j, title in enumerate(self._titles) if title}):
            name = "".join(self._titles[place : place + 1]) or f"column {place + 1}"
            self._places[f"{name} (column {place + 1})" if name in self._places else name] = place
        self.names = [name for name, place in self._places.items() if place or self._titles[0]]

    def read(
        self,
        used: Iterable[str],
        factors: Collection[str] = (),
        along: Collection[str] = (),
        *,
        others: bool = False,
    ) -> pd.DataFrame:
        """Read columns as numbers, dates, times, truth values or text, indexed by their lines.

        Parameters
        ----------
        used : iterable of str
            The columns that must be clear.
        factors : collection of str
            Those of them that may mix numbers and words.
        along : collection of str
            Those of them along which a curve runs, so that they cannot be labels.
        others : bool
            Read the other columns too. Any that is unclear, or holds codes, stays text.
        """
        used = dict.fromkeys(used)
        self._require(used)
        places = {name: place for name, place in self._places.items() if others or name in used}
        lines, grid = self._body(list(places.values()))
        samples = zip(*(self._padded([*cells]) for _, cells in self._head), strict=False)
        conventions = Conventions.of(self._decimal, self._delimiter, samples)
        codes, unseen, dated = self._codes(), set(self._missing), False

        values = {}
        for place, name in enumerate(places):
            cells = list(chain.from_iterable(chunk[:, place].tolist() for chunk in grid))
            if UNCALCULATED in cells and name in used:
                raise DataError(
                    f"Column {quote(name)} has a formula on line {lines[cells.index(UNCALCULATED)]}"
                    f" whose result was never calculated. {RECALCULATE}."
                )
            for given, (target, code) in codes.items() if name in used else ():
                if target in (None, name) and (held := conventions.spellings(code, cells)):
                    cells = ["" if cell in held else cell for cell in cells]
                    unseen.discard(given)
            form = self._date_format if name in used else None
            form = form if form and follows_format(cells, form) else None
            dated |= form is not None
            column = pd.Series(cells, lines, object, name)
            if name in used and name not in factors:
                values[name] = conventions.convert(column, form, name in along)
            else:
                values[name] = conventions.convert_labels(column, form)

        for given in sorted(unseen):
            doubt = f"No used column holds the missing-value code {quote(given)}."
            warn(CqrkitWarning(f"{doubt} Give --missing once for each code."))
        if self._date_format and not dated:
            warn(CqrkitWarning(f"No used column has dates as {quote(self._date_format)}."))
        table = pd.DataFrame(values, lines)
        _refuse_totals(table[[name for name in used if name not in factors]])
        return table

    def _require(self, names: Iterable[str]) -> None:
        """Check that each name belongs to exactly one column."""
        counts = Counter(self._titles)
        for name in names:
            if counts[name] > 1:
                raise DataError(
                    f"The header on line {self._line} has {quote(name)} more than once. "
                    "Give each column its own name."
                )
            if name in self._places:
                continue
            if UNCALCULATED in counts:
                raise DataError(
                    f"There is no column {quote(name)}, but the header has a formula whose result "
                    f"was never calculated. {RECALCULATE}."
                )
            if all(map(looks_numeric, filter(None, self._titles))):
                raise DataError(
                    f"Line {self._line} holds numbers where the column names should be. "
                    "Add a header line, or check --delimiter."
                )
            error = no_such_column(name, self.names)
            if self._delimiter and (len(self.names) < 2 or not "".join(self.names).isascii()):
                error.add_note("If the file was misread, give --delimiter or --encoding.")
            raise error

    def _codes(self) -> dict[str, tuple[str | None, str]]:
        """Split each of ``missing`` into its column, if it names one, and its code."""
        known = {name.casefold(): name for name in self.names} | {n: n for n in self._places}
        codes: dict[str, tuple[str | None, str]] = {}
        for given in self._missing:
            start, _, code = (part.strip() for part in given.rpartition("="))
            target = known.get(start, known.get(start.casefold()))
            codes[given] = target, code if target else given.strip()
        return codes

    def _padded(self, cells: list[str]) -> list[str]:
        cells += [""] * (len(self._titles) - len(cells))
        return cells

    def _body(self, places: list[int]) -> tuple[pd.Index, list[np.ndarray]]:
        """Read the rows' lines, and their cells at some places as a few compact arrays."""
        rows, width = chain(self._head, self._rest), len(self._titles)
        named = max(place for place, title in enumerate(self._titles) if title) + 1
        # The header alone, or the data alone, may end each line with a spare delimiter.
        lengths = Counter(len(cells) for _, cells in self._head if len(cells) >= named)
        allowed = {width, *(length for length, _ in lengths.most_common(1))}
        lines, grid, last = [], [], [""]
        pick = itemgetter(*places)
        while chunk := list(islice(rows, _ROWS_AT_ONCE)):
            for line, last in chunk:
                if self._delimiter and (len(last) not in allowed or any(last[width:])):
                    raise _ragged((line, last), self._line, width)
            lines.append(np.array([line for line, _ in chunk]))
            taken = [pick(self._padded(cells)) for _, cells in chunk]
            grid.append(np.array(taken, np.dtypes.StringDType()).reshape(len(chunk), -1))
            if len(grid) * grid[0].size > _MOST_CELLS:
                raise DataError(
                    f"The command reads {_MOST_CELLS:,} cells at most. Fit a sample, or count "
                    "identical rows in a column for --weights."
                )
        if not grid:
            raise DataError(f"There are no rows of data below the header on line {self._line}.")
        label = next(filter(None, last))
        if _SUMMARY.fullmatch(label) and not any(label in cells for _, cells in self._head[:-1]):
            raise _sums_up(f"Line {line} starts with {quote(label)}")
        return pd.Index(np.concatenate(lines), name=LINE), grid


_ROW_NAMES = (
    "The rows have one field more than the header on line {}, so the first is taken as a row's "
    "name. If another column lacks its title, add that."
)


def _read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        file = Path(path).expanduser()
        refuse_large_file(file.stat().st_size)
        return file.read_bytes()
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or reason(error)
        raise DataError(f"Cannot read {str(path)!r}: {cause}.") from None


def _detect_encoding(raw: bytes, names: Sequence[str]) -> str:
    """Take the likeliest encoding in which the file spells these names."""
    guesses = chardet.detect_all(raw, ignore_threshold=True, max_bytes=len(raw) + 1)
    encodings = [each["encoding"] for each in guesses if each["encoding"]]
    if not encodings:
        raise _not_text("it seems to be binary")
    wanted = [name.casefold() for name in names if not name.isascii()]
    texts = ((each, raw[:_SAMPLE].decode(each, "ignore").casefold()) for each in encodings)
    known = next((each for each, text in texts if wanted and all(n in text for n in wanted)), None)
    encoding = known or encodings[0]
    if not (known or encoding.lower().startswith(("utf", "ascii"))):
        word = re.search(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", raw)
        shown = quote(word[0].decode(encoding, "ignore") if word else "")
        doubt = f"The file is not UTF-8 and was read as {encoding}, which gives {shown}."
        warn(CqrkitWarning(f"{doubt} If that is misspelt, use --encoding."))
    return encoding


def _not_text(cause: str) -> DataError:
    return DataError(
        f"The file is not readable as text: {cause}. Save it as CSV, TSV or xlsx, uncompressed, or "
        "name its encoding with --encoding."
    )


def _lines(raw: bytes, encoding: str) -> Iterator[str]:
    """Decode the lines one by one, with their ends."""
    try:
        stream = io.TextIOWrapper(io.BytesIO(raw), encoding, "replace", newline="")
    except LookupError:
        raise ParameterError(
            f"Unknown encoding {quote(encoding)}. Try utf-8, utf-16 or a code page such as cp1252."
        ) from None
    may_be_invalid = "\ufffd".encode() not in raw  # or an earlier program left that character
    for number, line in enumerate(stream, 1):
        if "\0" in line:
            raise _not_text(f"line {number} has a NUL character")
        if "\ufffd" in line and may_be_invalid:
            raise _not_text(f"line {number} is not valid {encoding}")
        yield line.strip("\ufeff\x1a").replace("\r\n", "\n")


def _delimiter(given: str | None, lines: Iterator[str]) -> str:
    if given is None:
        sample = "".join(islice(lines, _HEAD_ROWS))[:_SAMPLE]
        candidates = [*",;|", "\t" if "\t" in sample else " "]
        dialect = clevercsv.Sniffer().detect(sample, delimiters=candidates)
        return getattr(dialect, "delimiter", "") or ","
    delimiter = _SPELLED.get(given, given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ParameterError(
            f"The delimiter must be one character, such as ';', or 'tab'; got {quote(given)}."
        )
    return delimiter


def _delimited_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Parse with the csv module, since pandas tells neither a row's line nor that it is short."""
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    padding = re.compile(rf'(?<!")" +(?={re.escape(delimiter)}|$)')  # which strict parsing refuses
    lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    csv.field_size_limit(2**31 - 1)
    line = 1
    try:
        for cells in reader:
            yield line, list(map(str.strip, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} has a quotation mark that is not closed properly ({reason(error)}). "
            'Close it, and write a quotation mark inside a value as "".'
        ) from None


def _tidy(name: str) -> str:
    return " ".join(tidy_label(name).split())


def _find_header(
    tables: dict[str, Iterator[Row]], names: Sequence[str]
) -> tuple[Row, list[Row], Iterator[Row]]:
    """Find the row that holds the most names, the first rows below it, and the other rows."""
    wanted, found = {_tidy(name).casefold() for name in names}, {}
    for title, table in tables.items():
        rows = (row for row in table if any(row[1]))
        head, merits = [], []
        for line, cells in islice(rows, _HEAD_ROWS):
            head.append((line, cells))
            folded = _tidy("\1".join(cells)).casefold()  # all at once, for a row of thousands
            count = len(wanted.intersection(map(str.strip, folded.split("\1"))))
            merits.append((count, len(cells) - cells.count("")))
            if sum(filled for _, filled in merits) > _HEAD_CELLS:
                break
        if head:
            best = merits.index(max(merits))
            found[title] = merits[best][0], (head[best], head[best + 1 :], rows)
    if not found:
        raise DataError("The file is empty.")
    most = max(count for count, _ in found.values())
    titles = [title for title, (count, _) in found.items() if count == most]
    if len(titles) > 1:
        raise DataError(f"The sheets {listing(titles)} all hold data. Choose one with --sheet.")
    return found[titles[0]][1]


def _spelt_as_asked(titles: list[str], names: Sequence[str]) -> list[str]:
    """Match titles to the names asked for. Case counts only where it tells titles apart."""
    titles = list(map(_tidy, titles))
    cases = Counter(title.casefold() for title in set(titles))
    exact = {_tidy(name): name for name in names}
    loose = {key.casefold(): name for key, name in exact.items() if cases[key.casefold()] == 1}
    return [exact.get(title) or loose.get(title.casefold(), title) for title in titles]


def _lacks_first_title(titles: list[str], rows: list[Row]) -> bool:
    """Whether each row has one cell more than the header, and could start with its own name."""
    names = {cells[0] for _, cells in rows if len(cells) == len(titles) + 1} - {""}
    return len(names) == len(rows) and any(cells[-1] for _, cells in rows)


def _ragged(row: Row, header_line: int, width: int) -> DataError:
    line, cells = row
    remedy = "Give every row all its fields, even empty ones, and remove any notes."
    if len(cells) > width:
        remedy = "Put quotes around values that contain the delimiter, or check --delimiter."
    return DataError(
        f"Line {line}, which starts with {quote(cells[0])}, has {len(cells)} field(s), but the "
        f"header on line {header_line} has {width}. {remedy}"
    )


def _refuse_totals(table: pd.DataFrame) -> None:
    """Refuse a last row that holds the sums of the columns, whatever its label."""
    values = table.select_dtypes("number").to_numpy(float)
    known = np.isfinite(values[-1])
    last, rest = values[-1, known], np.nan_to_num(values[:-1, known])
    may_be_chance = not ((last % 1).any() or (np.abs(last) > np.abs(rest)).all(axis=0).any())
    if len(rest) > 2 and not may_be_chance and np.allclose(last, rest.sum(axis=0), 1e-3, 0):
        raise _sums_up(f"Line {table.index[-1]} equals the columns' sums")


def _sums_up(evidence: str) -> DataError:
    return DataError(
        f"{evidence}, so it seems to sum up the other rows. Remove it, or move it up if it is an "
        "observation."
    )
