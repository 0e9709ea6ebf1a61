"""Dates and times of day, as people type them."""

import calendar
import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import ParameterError
from ..support._arguments import quote

_TIME = re.compile(
    r"(?P<hour>\d{1,4})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_WITH_TIME = re.compile(
    r"(?P<date>.+?)(?:T|,? +)(?P<time>\d\d?:\d\d[:.,\d]*(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?)"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: str(number)
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_MONTH = r"(?P<month>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?P<rest>[a-z]*)\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAMED = (
    re.compile(rf"{_WEEKDAY}{_DAY}[-./ ]*{_MONTH}[-/ ,]*{_YEAR}", re.IGNORECASE),
    re.compile(rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}[-/ ,]+{_YEAR}", re.IGNORECASE),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}", re.IGNORECASE),
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})")
_SHORT_NUMBERS = re.compile(r"\d\d?([-/.])\d\d?\1\d\d?")
_LONGEST = 80  # characters of a date
_LAST_YEAR = 2039  # in which a column's latest year of two digits can lie


Dates = list[datetime.datetime | None]
"""The date of each text, or None where it has none."""

Custom = tuple[str, int]
"""The order of day, month and year, as in ``"mdy"``, and the last year that two digits mean."""


class Reading(NamedTuple):
    """One way to read a column, and its custom if the texts show one."""

    dates: Dates
    custom: Custom | None

    def span(self) -> float:
        """Count the days from the first date to the last."""
        days = [date.toordinal() for date in self.dates if date is not None]
        return max(days) - min(days) if days else np.inf

    def first_difference(self, other: "Reading") -> int:
        """Give the position of the first text that the other reads otherwise."""
        return [one == two for one, two in zip(self.dates, other.dates, strict=True)].index(False)


def looks_like_time(text: object) -> bool:
    """Tell whether a person would see a time here, even an impossible one."""
    return isinstance(text, str) and bool(_TIME.fullmatch(text))


def to_hours(text: str) -> float | None:
    """Read ``18:30`` or ``6:30 pm`` as 18.5. A duration may pass 24 hours."""
    match = _TIME.fullmatch(text)
    if match is None:
        return None
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if minute >= 60 or second >= 60 or (match["half"] and hour > 12):
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    return hour + minute / 60 + second / 3600


def looks_like_date(text: object) -> bool:
    """Tell whether a person would see a date here, even an impossible one."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        return False
    return any(form.match(text) and _ends_there(form, text) for form in (_NUMERIC, *_NAMED))


def may_be_code(text: object) -> bool:
    """Tell a time, or three short numbers such as ``1.2.10``, either of which can be a label."""
    return looks_like_time(text) or bool(_SHORT_NUMBERS.fullmatch(str(text)))


def _ends_there(form: re.Pattern[str], text: str) -> bool:
    return form.sub("", text, count=1)[:1] in ("", "T", " ", ",")


def readings(texts: Sequence[str], custom: Custom | None = None) -> list[Reading]:
    """Give each way in which all the texts are dates. If there is none, give the nearest one."""
    if custom is not None:
        return [_read(texts, *custom)]
    day_first = _read(texts, "dmy")
    numeric = [match for text in texts if (match := _NUMERIC.match(text)) and len(match[1]) <= 2]
    if not numeric:
        return [Reading(day_first.dates, None)]
    if all(match[2] == "." for match in numeric) and None not in day_first.dates:
        options = [day_first]  # wherever dates have dots, the day comes first
    else:
        options = [day_first, _read(texts, "mdy")]
    # 25/12/23 could be in 2025, but a column of such dates would then be strewn over decades.
    year_first = _read(texts, "ymd")
    if None not in year_first.dates and all(year_first.span() < other.span() for other in options):
        options.append(year_first)
    complete = [option for option in options if None not in option.dates]
    if not complete:
        return [min(options, key=lambda option: option.dates.count(None))]
    rivals = [option for option in complete[1:] if option.dates != complete[0].dates]
    if len(complete) > 1 and not rivals:
        return [Reading(complete[0].dates, None)]  # as for 1/1/2024, which teaches no order
    return [complete[0], *rivals]


def _read(texts: Sequence[str], order: str, last_year: int | None = None) -> Reading:
    """Read the texts, taking three bare numbers in this order of day, month and year."""
    parts = [_split_time(text) for text in texts]
    fields = [_fields(date, order) for date, _ in parts]
    last_year = last_year or _last_year(int(each["y"]) % 100 for each in fields if each)
    dates: Dates = []
    for each, (_, time) in zip(fields, parts, strict=True):
        if each is None:
            dates.append(None)
            continue
        year = _in_full(int(each["y"]), last_year) if len(each["y"]) == 2 else int(each["y"])
        dates.append(_moment(year, int(each["m"]), int(each["d"]), time))
    return Reading(dates, (order, last_year))


def _split_time(text: str) -> tuple[str, re.Match[str] | None]:
    match = _WITH_TIME.fullmatch(text) if len(text) <= _LONGEST else None
    return (match["date"] if match else text), match


def _fields(date: str, order: str) -> dict[str, str] | None:
    if match := _NUMERIC.fullmatch(date):
        letters = "ymd" if len(match[1]) == 4 else order
        fields = dict(zip(letters, match.group(1, 3, 4), strict=True))
        return fields if len(fields["y"]) in (2, 4) else None
    for form in _NAMED:
        match = form.fullmatch(date)
        if match and (month := _MONTHS.get((match["month"] + match["rest"]).lower())):
            return {"y": match["year"], "m": month, "d": match["day"]}
    return None


def _last_year(short_years: Iterable[int]) -> int:
    """Give the end of the hundred years that keep these years of two digits closest together."""
    years = sorted(set(short_years)) or [0]
    gaps = np.diff(years, append=years[0] + 100)
    widest = int(np.argmax(gaps))
    return _in_full(years[widest], _LAST_YEAR) + int(gaps[widest]) // 2


def _in_full(year: int, last_year: int) -> int:
    """Give the year with these last two digits among the hundred that end in ``last_year``."""
    return last_year - (last_year - year) % 100


def _moment(
    year: int, month: int, day: int, time: re.Match[str] | None
) -> datetime.datetime | None:
    if not (
        0 < year < 9999 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    ):
        return None
    midnight = datetime.datetime(year, month, day)
    if time is None:
        return midnight
    hours = to_hours(time["time"])
    if hours is None or hours > 24:
        return None
    moment = midnight + datetime.timedelta(hours=hours)
    if time["zone"] is None:
        return moment
    offset = "Z" if time["zone"].isalpha() else time["zone"]
    try:
        return datetime.datetime.fromisoformat(moment.isoformat() + offset)
    except ValueError:
        return None


def validate_format(date_format: str) -> None:
    """Check a format of ``strptime``."""
    example = datetime.datetime(2024, 12, 31, tzinfo=datetime.UTC)
    try:
        year = datetime.datetime.strptime(example.strftime(date_format), date_format).year
    except (ValueError, re.error):
        year = None
    if year != example.year:
        raise ParameterError(
            f"--date-format {quote(date_format)} does not describe a date. Write '%d/%m/%Y' for "
            "31/12/2024, '%m/%d/%y' for 12/31/24, or '%Y%m%d' for 20241231."
        )


def read_with_format(texts: Sequence[str], date_format: str) -> Dates:
    """Read the texts in a format of ``strptime``. A time may follow a format that has none."""
    dates = [_with_format(text, date_format) for text in texts]
    if "%y" not in date_format:
        return dates
    last_year = _last_year(date.year % 100 for date in dates if date)
    return [
        date and date + pd.DateOffset(years=_in_full(date.year, last_year) - date.year)
        for date in dates
    ]


def _with_format(text: str, date_format: str) -> datetime.datetime | None:
    for date, time in ((text, None), _split_time(text)):
        try:
            found = datetime.datetime.strptime(date, date_format)
        except ValueError:
            continue
        # strptime would take the number 202411 for a date in the format %Y%m%d.
        if date.isdigit() and found.strftime(date_format) != date:
            return None
        return found if time is None else _moment(found.year, found.month, found.day, time)
    return None


def as_column(dates: Sequence[datetime.datetime]) -> pd.DatetimeIndex:
    """Give dates that all have a zone, or all have none. Those in several zones are put in UTC."""
    offsets = {date.utcoffset() for date in dates}
    return pd.to_datetime(list(dates), utc=len(offsets) > 1)
