"""What a single cell can mean: a number, a date, or nothing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

Cell = str | float
"""Text as it was typed, or a number that a workbook stored as one."""

NO_RESULT = "\0"
"""Stands for a workbook's formula that was never calculated. No file's text can hold it."""

UNSURE_ZERO = "\0\0"
"""Stands for a formula's result of 0, from a program that stores 0 unless it is given a result."""

RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it"

_SPREADSHEET_ERRORS = (
    {"#N/A", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
    | {"#ERROR!", "#NV", "#BEZUG!", "#WERT!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!"}
    | {"#N/D", "#¡REF!", "#¡DIV/0!", "#¡VALOR!", "#¿NOMBRE?", "#¡NUM!"}
)
MISSING_TEXT = frozenset(
    {"", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"}
    | _SPREADSHEET_ERRORS
)
MISSING_NUMBER = frozenset(
    {spell(word) for word in MISSING_TEXT for spell in (str, str.lower, str.upper)}
    | {"None", "none", "NONE", "Null", "missing", "Missing", "MISSING", "n.a.", "N.A."}
    | {".", "?", "-", "--", "–", "—"}
)
"""More words mean "missing" among numbers than among labels, where "None" can be a level."""

_SAMPLE = 20_000  # cells
_SPACERS = " \u00a0\u202f\u2009'’"
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    group = f"[{_OTHER_MARK[decimal]}{_SPACERS}]"
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
    )
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    if decimal == ",":
        digits = rf"(?!.*,.*,)(?:{digits})"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))")


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_PLAIN = {
    decimal: str.maketrans({decimal: ".", "−": "-", **dict.fromkeys(other + _SPACERS)})
    for decimal, other in _OTHER_MARK.items()
}
_DRESSED_NUMBER = re.compile(
    rf"[-+−(<>≤≥~'=\"$€£¥\s]*[.,]?\d[\d.,{_SPACERS}]*(?:[eE][-+]?\d+)?"
    r"(?:[-%‰$€£¥)\"*]|(?<=\d\s)[a-zµ°][a-zA-Z]{0,2})?"
)

_TIME = r"(?:[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)?"
YEAR_FIRST = re.compile(rf"\d{{4}}([-/])\d\d?\1\d\d?{_TIME}(?: ?(?:Z|[-+]\d\d(?::?\d\d)?))?")


def to_number(cell: Cell, decimal: str) -> float:
    """Read a cell that matches ``NUMBER[decimal]``."""
    return float(cell.translate(_PLAIN[decimal])) if isinstance(cell, str) else cell


def tidy_label(cell: Cell) -> str:
    """Give one spelling to labels that look the same."""
    return unicodedata.normalize("NFC", str(cell)).replace("\u00a0", " ").replace("\u200b", "")


def looks_numeric(cell: Cell) -> bool:
    """Tell whether a person would see a number here, perhaps with a unit or a currency."""
    return not isinstance(cell, str) or bool(_DRESSED_NUMBER.fullmatch(cell))


def sample_of(cells: Sequence[Cell]) -> Sequence[Cell]:
    """Give evenly spaced cells of a long column, by which its kind can be judged."""
    return cells[:: len(cells) // _SAMPLE + 1]


def mostly(test: Callable[[Any], object], cells: Sequence[Cell]) -> bool:
    """Tell whether half of the cells pass the test, or more than half of the distinct ones."""
    counts = Counter(sample_of(cells))
    passed = [count for cell, count in counts.items() if test(cell)]
    return bool(passed) and (2 * sum(passed) >= counts.total() or 2 * len(passed) > len(counts))
