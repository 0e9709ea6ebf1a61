"""Spell users' names and text: within a formula's code, and in one-line error messages."""

import difflib
import keyword
import re
from collections.abc import Container, Iterable

import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import DataError
from ..support._arguments import listing, quote

_ALIAS = re.compile(r"_cqrkit_([0-9a-f]+)_")


def alias(name: str) -> str:
    """Give any column name a spelling that is safe both in a formula and in Python."""
    taken = keyword.iskeyword(name) or name in TRANSFORMS
    if name.isascii() and name.isidentifier() and not taken:
        return name
    return f"_cqrkit_{name.encode(errors='surrogatepass').hex()}_"


def unused(name: str, taken: Container[str]) -> str:
    """Add primes to a name until it is new."""
    while name in taken:
        name += "'"
    return name


def readable(text: object) -> str:
    """Put the column names back in place of their aliases."""
    return _ALIAS.sub(lambda m: bytes.fromhex(m[1]).decode(errors="surrogatepass"), str(text))


_MAX_FILE_BYTES = 2 * 10**9

LINE = "line of the file"
"""The name of an index that holds the rows' lines, which messages then call so."""


def reason(error: BaseException) -> str:
    """Give a library's complaint on one line."""
    return " ".join(str(error).split("\n\n")[0].split())[:300].rstrip(".") or type(error).__name__


def backticked(name: str) -> str:
    """Spell a column name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def where(rows: pd.Index, place: int) -> str:
    """Name the row at this position."""
    return f"on line {rows[place]}" if rows.name == LINE else f"in row {quote(rows[place])}"


def fault(column: pd.Series, place: int, remedy: str) -> DataError:
    """Make the error for the cell at this position."""
    found = f"{quote(column.iloc[place])} {where(column.index, place)}"
    return DataError(f"Column {quote(column.name)} has {found}. {remedy}.")


def or_factor(column: pd.Series) -> str:
    """End a remedy with the way to make this column a factor."""
    return f", or write C({backticked(str(column.name))}) if the column is a factor"


def no_such_column(name: str, known: Iterable[str]) -> DataError:
    """Make the error for an absent column, with the closest names."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    matches = difflib.get_close_matches(name.casefold(), folded)
    close = [folded[match] for match in matches] or [n for n in names if n.startswith(name)][:3]
    if not close:
        return DataError(f"There is no column {quote(name)}. The columns are {listing(names)}.")
    hint = "" if close[0].isidentifier() else " In a formula, put such a name in `backticks`."
    options = " or ".join(map(quote, close))
    return DataError(f"There is no column {quote(name)}. Did you mean {options}?{hint}")


def refuse_large_file(size: int, state: str = "") -> None:
    """Refuse a file of this many bytes if its cells would not fit in memory."""
    if size > _MAX_FILE_BYTES:
        raise DataError(
            f"The file takes {size / 1e9:.1f} GB{state}, and the command reads "
            f"{_MAX_FILE_BYTES / 1e9:g} GB at most. Save only the columns that the model uses, "
            "or load them in Python and call cqrkit.fit."
        )
