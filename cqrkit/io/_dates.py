"""Dates and times of day, as people type them.

pandas reads them, under each order of day, month and year that could be meant. Its own guess of a
format is not used, since it knows no years of two digits and settles 01/02/2024 without a word.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import ParameterError
from ..support._arguments import quote
from ..support._columns import ZONE
from ._messages import LINE, fault, or_factor

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )"
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_CLOCK = r"\d\d?:\d\d[:.,\d]*(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"

# What a person would take for a date or a time, even for an impossible one
DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]{_DAY}"
    rf"|{_WEEKDAY}?(?:{_DAY}[-./ ]*{_MONTH}[-/ ,]*|{_MONTH}[-/ ]{_DAY}[-/ ,]+)(?:\d\d){{1,2}})"
    r"(?=$|[T ,])",
    re.IGNORECASE,
)
TIME = re.compile(
    r"(?P<hour>\d{1,4})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
YEAR_FIRST = re.compile(
    r"\d{4}([-/])\d\d?\1\d\d?(?:[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)?"
    r"(?: ?(?:Z|[-+]\d\d(?::?\d\d)?))?"
)
COMPACT = re.compile(  # dates that are numbers too
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])|(?:0[1-9]|1[0-2])\.(?:19|20)\d\d"
)
_MONTHLY = re.compile(
    rf"\d{{4}}(?:[-/]\d\d?|[-/ ]{_MONTH})|\d\d?[-/]\d{{4}}|{_MONTH}[-/ ]?(?:\d\d){{1,2}}",
    re.IGNORECASE,
)
_PARTS = re.compile(
    rf"^(?P<date>.*?)(?:(?:T|,? +)(?P<time>{_CLOCK}) ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?$",
    re.IGNORECASE | re.DOTALL,
)

_IN_ANY_ORDER = (
    *("%Y %m %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d"),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%Y%m%d"),
)
_BY_ORDER = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_LAST_YEAR = 2039  # in which a column's latest year of two digits can lie

Custom = tuple[str, int]
"""The order of day, month and year, as in ``"mdy"``, and the last year that two digits mean."""


class _Reading(NamedTuple):
    """One way to read some texts as days. Any that it cannot read is NaT."""

    days: pd.Series
    custom: Custom | None


def looks_like_date(text: str) -> bool:
    """Tell a day or a month, in a column that cannot hold labels."""
    return bool(DATE.match(text) or _MONTHLY.fullmatch(text) or COMPACT.fullmatch(text))


def may_be_code(text: str) -> bool:
    """Tell a time, or three short numbers such as ``1.2.10``, either of which can be a label."""
    return bool(TIME.fullmatch(text) or re.fullmatch(r"\d\d?([-/.])\d\d?\1\d\d?", text))


def _to_hours(text: str) -> float:
    """Read ``18:30`` or ``6:30 pm`` as 18.5, or else give NaN. A duration may pass 24 hours."""
    if (match := TIME.fullmatch(text)) is None:
        return np.nan
    hour, minute, second = (float((each or "0").replace(",", ".")) for each in match.groups()[:3])
    if minute >= 60 or second >= 60 or (match["half"] and hour > 12):
        return np.nan
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    return hour + minute / 60 + second / 3600


def as_hours(column: pd.Series) -> pd.Series:
    """Read times of day as hours since midnight."""
    codes, times = pd.factorize(column)
    hours = np.array([_to_hours(str(time).strip()) for time in times])[codes]
    if np.isnan(hours).any():
        remedy = f"A time is expected: write it as 18:30{or_factor(column)}"
        raise fault(column, int(np.argmax(np.isnan(hours))), remedy)
    return pd.Series(hours, column.index, name=column.name)


def as_dates(
    column: pd.Series, custom: Custom | None = None, date_format: str | None = None
) -> tuple[pd.Series, Custom | None]:
    """Read dates, and tell the custom by which text was read. A known ``custom`` is followed."""
    if types.is_datetime64_any_dtype(column):
        return column, None
    if types.is_numeric_dtype(column):
        raise fault(column, 0, "A date is expected")
    codes, cells = pd.factorize(column)
    texts = pd.Series([str(cell).strip() for cell in cells], dtype=object)
    zoned = all(getattr(cell, "tzinfo", None) for cell in cells)
    offsets = {bool(ZONE.search(text)) and text[-6:] for text in texts}
    if date_format is None and (zoned or len(offsets) == 1):
        with suppress(ValueError):
            found = pd.to_datetime(texts, format="ISO8601", utc=zoned)
            if not found.hasnans:
                return pd.Series(found.array[codes], column.index, name=column.name), None

    def require(fine: pd.Series, remedy: str) -> None:
        if not fine.all():
            raise fault(column, int(np.argmax(codes == np.argmin(fine))), remedy)

    parts = texts.str.extract(_PARTS)
    how = "name the form with --date-format, as in '%d/%m/%Y' or '%b-%y'"
    how = how if column.index.name == LINE else "convert the column with pd.to_datetime"
    if date_format is None:
        (days, custom), *others = _readings(parts.date, custom)
        expected = f"A date is expected: write it as 2024-12-31, or {how}"
    else:
        if re.search("%[HI]", date_format):
            parts = pd.DataFrame({"date": texts, "time": None, "zone": None})
        (days, custom), others = _read(parts.date, [date_format]), []
        expected = f"A date in the format {date_format} is expected"
    hours = parts.time.map(_to_hours, na_action="ignore").astype(float).where(parts.time.notna(), 0)
    require(days.notna() & (hours <= 24), expected)
    for other, _ in others:
        one, two = days[days != other].iloc[0], other[days != other].iloc[0]
        doubt = f"It could be {one:%Y-%m-%d} or {two:%Y-%m-%d}"
        require(days == other, f"{doubt}, since the day or the month could come first: {how}")

    moments = days + pd.to_timedelta((hours * 3600e6).round(), "us")
    if parts.zone.notna().any():
        require(parts.zone.notna(), "It has no time zone, and other rows have one: add it")
        shifts = parts.zone.map({zone: _utc_offset(zone) for zone in set(parts.zone)})
        require(shifts.notna(), expected)
        zone = datetime.timezone(shifts[0]) if shifts.nunique() == 1 else datetime.UTC
        moments = (moments - shifts).dt.tz_localize(datetime.UTC).dt.tz_convert(zone)
    return pd.Series(moments.array[codes], column.index, name=column.name), custom


def _utc_offset(zone: str) -> datetime.timedelta | None:
    with suppress(ValueError):
        return datetime.time.fromisoformat("00:00" + ("Z" if zone.isalpha() else zone)).utcoffset()
    return None


def _readings(texts: pd.Series, custom: Custom | None) -> list[_Reading]:
    """Find each way in which all the texts are days. If there is none, find the nearest one."""
    pieces = texts.str.replace(f"(?i)^{_WEEKDAY}|(?<=\\d)(?:st|nd|rd|th)", "", regex=True)
    words = pieces.str.findall(r"\d+|[^\W\d_]+").map(lambda each: " ".join(map(_shortened, each)))

    def read(order: str, last_year: int | None = None) -> _Reading:
        return _read(words, _BY_ORDER[order] + _IN_ANY_ORDER, order, last_year)

    if custom is not None:
        return [read(*custom)]
    options = [read("dmy")]
    marks = texts.str.extract(r"^\d\d?([-/.]) ?\d\d?\1")[0].dropna()
    if marks.empty:
        return [_Reading(options[0].days, None)]
    if options[0].days.hasnans or (marks != ".").any():  # with dots, the day always comes first
        options.append(read("mdy"))
    # 25/12/23 could be in 2025, but a column of such dates would then be strewn over decades.
    year_first = read("ymd")
    spans = [each.days.max() - each.days.min() for each in [year_first, *options]]
    if not year_first.days.hasnans and not any(span <= spans[0] for span in spans[1:]):
        options.append(year_first)
    if not (complete := [each for each in options if not each.days.hasnans]):
        return [max(options, key=lambda each: each.days.count())]
    rivals = [each for each in complete[1:] if (each.days != complete[0].days).any()]
    if len(complete) > 1 and not rivals:
        return [_Reading(complete[0].days, None)]  # as for 1/1/2024, which teaches no order
    return [complete[0], *rivals]


def _shortened(word: str) -> str:
    return word[:3] if word.isalpha() and re.fullmatch(_MONTH, word, re.IGNORECASE) else word


def _read(
    texts: pd.Series, formats: Sequence[str], order: str = "", last_year: int | None = None
) -> _Reading:
    """Read each text in the first format that fits, with years of two digits close together."""
    found, short = [], texts.index[:0]
    rest = texts
    for form in formats:
        # strptime would take the number 202411 for a date in the format %Y%m%d.
        length = len(datetime.date(2024, 12, 31).strftime(form))
        tried = rest[~rest.str.isdigit() | (rest.str.len() == length)]
        days = pd.to_datetime(tried, format=form, errors="coerce", utc="%z" in form).dropna()
        found.append(days.dt.as_unit("us"))
        short = short.union(days.index) if "%y" in form else short
        if (rest := rest.drop(days.index)).empty:
            break
    days = pd.concat(found).reindex(texts.index)
    last_year = last_year or _last_year(days.dropna().dt.year.to_numpy(int) % 100)
    centuries = (last_year - days[short].dt.year) // 100
    for count in set(centuries) - {0}:
        days[short[centuries == count]] += pd.DateOffset(years=100 * count)
    return _Reading(days, (order, last_year))


def _last_year(short_years: np.ndarray) -> int:
    """Find the end of the hundred years that keep these years of two digits closest together."""
    years = np.unique(short_years) if len(short_years) else np.zeros(1, int)
    gaps = np.diff(years, append=years[0] + 100)
    return int(_LAST_YEAR - (_LAST_YEAR - years[gaps.argmax()]) % 100 + gaps.max() // 2)


def validate_format(date_format: str) -> None:
    """Check a format of ``strptime``."""
    example = datetime.datetime(2024, 12, 31, tzinfo=datetime.UTC)
    with suppress(ValueError, re.error):
        if pd.to_datetime(example.strftime(date_format), format=date_format).year == example.year:
            return
    raise ParameterError(
        f"--date-format {quote(date_format)} does not describe a date. Write '%d/%m/%Y' for "
        "31/12/2024, '%m/%d/%y' for 12/31/24, or '%Y%m%d' for 20241231."
    )


def follows_format(cells: Sequence[str], date_format: str) -> bool:
    """Tell whether a column is meant to hold dates in this format."""
    texts = list(dict.fromkeys(cell for cell in cells if re.search(r"\d", cell)))
    sample = pd.Series(texts[:: len(texts) // 200 + 1], dtype=object)
    if not re.search("%[HI]", date_format):
        sample = sample.str.extract(_PARTS).date
    read = _read(sample, [date_format]).days.notna()
    # An ordinary number can pass for a date by chance, but most of a column cannot.
    return bool(read.mean() > 0.9 * pd.to_numeric(sample, errors="coerce").notna().all())
