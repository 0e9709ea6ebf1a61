"""Judge what each column of a frame holds, and convert new frames as the fitted one was."""

import datetime
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import CqrkitWarning, DataError
from ..support._arguments import listing, quote
from ..support._runtime import warn
from . import _dates as dates, _formula as syntax
from ._cells import CODE, NUMBER, looks_numeric, mostly, to_number
from ._dates import Custom, as_dates, as_hours
from ._messages import backticked, fault, or_factor, readable, where
from ._sizes import check_levels

# Judge what a frame's column holds, and convert it to the plain form of that kind.
#
# Every column here is without missing values.

Kind = Literal["number", "date", "time", "label"]


def kind_of(column: pd.Series, as_label: bool, as_quantity: bool, may_be_factor: bool) -> Kind:
    """Judge a column, which the formula may use ``as_label`` or ``as_quantity``.

    It ``may_be_factor`` if it is a predictor that no expression computes with.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "label"
    content = types.infer_dtype(column)
    if content in ("datetime64", "datetime", "date"):
        return "date"
    if content == "time":
        return "label" if as_label else "time"
    if content in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return "number"
    is_mixed = content in ("mixed", "mixed-integer")
    if content != "string" and not (is_mixed and all(map(np.isscalar, column))):
        raise DataError(
            f"Column {quote(column.name)} holds {content} values. "
            "Convert them to real numbers, dates or text."
        )
    if as_label:
        return "label"
    cells = column.to_numpy(object)
    if mostly(dates.looks_like_date if as_quantity else dates.YEAR_FIRST.fullmatch, cells):
        return "date"
    if as_quantity and mostly(dates.TIME.fullmatch, cells):
        return "time"
    if not mostly(looks_numeric, cells):
        return "label"
    if may_be_factor and any(CODE.fullmatch(str(cell)) for cell in column.unique()):
        return "label"  # a leading zero marks codes, such as postcodes
    if may_be_factor and content == "string" and not np.isnan(to_number(cells[0].strip(), ".")):
        doubt = f"Column {quote(column.name)} holds text such as {quote(cells[0])}"
        warn(CqrkitWarning(f"{doubt}, and is fitted as numbers. Convert it{or_factor(column)}."))
    return "number"


def as_quantities(column: pd.Series, declared: bool) -> pd.Series:
    """Give finite numbers. Whole ones stay whole if they are ``declared`` to be levels."""
    if types.infer_dtype(column) == "boolean":
        return column.astype(bool)
    if declared and types.is_integer_dtype(column):
        return column
    values = to_numbers(column)
    if not (finite := np.isfinite(values)).all():
        raise fault(column, int(np.argmin(finite)), "Correct it, or mark it as missing")
    whole = declared and np.all((values == np.round(values)) & (np.abs(values) < 2**53))
    return pd.Series(values.astype(np.int64) if whole else values, column.index, name=column.name)


def to_numbers(column: pd.Series, may_be_factor: bool = True) -> np.ndarray:
    """Give floats, from numbers or from text that spells them."""
    if column.dtype.kind in "iuf":
        return np.asarray(column, dtype=float)
    values = np.empty(len(column))
    for place, cell in enumerate(column):
        text = str(cell).strip()
        if isinstance(cell, float | np.floating | bool):
            values[place] = cell
        elif "," not in text and NUMBER["."].fullmatch(text):
            values[place] = to_number(text, ".")
        else:
            remedy = "A number is expected: correct it, or mark it as missing"
            raise fault(column, place, remedy + or_factor(column) * may_be_factor)
    return values


def in_zone(column: pd.Series, zone: datetime.tzinfo | None) -> pd.Series:
    """Express new dates in the time zone of the fitted ones."""
    name = quote(column.name)
    if zone is None and column.dt.tz is not None:
        raise DataError(
            f"Column {name} has a time zone, and the fitted times had none. Convert it to their "
            "zone, and remove the zone with .dt.tz_localize(None)."
        )
    if zone is not None and column.dt.tz is None:
        raise DataError(
            f"Column {name} has no time zone, and the fitted times were in {zone}. Say which "
            "zone is meant, with .dt.tz_localize(zone)."
        )
    return column if zone is None else column.dt.tz_convert(zone)


def as_labels(column: pd.Series) -> pd.Series:
    """Give a categorical column. One that is categorical already keeps its levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.astype(object).astype("category")  # so that numbers stay labels


def in_levels(
    values: pd.Series, levels: Sequence[Any], name: str, rows: pd.Index, *, closed: bool = True
) -> pd.Categorical:
    """Express a factor in known levels, where ``2`` and ``"2"`` are the same if need be.

    Any other value is an error if the levels are ``closed``, and otherwise a further level.
    """
    codes, seen = pd.factorize(values)
    places = {str(level): place for place, level in enumerate(levels)}
    places |= {level: place for place, level in enumerate(levels)}
    found = np.array([places.get(value, places.get(str(value), -1)) for value in seen])
    unseen = np.flatnonzero(found < 0)
    if len(unseen) and closed:
        raise DataError(
            f"{quote(name)} has the unknown level {quote(seen[unseen[0]])} "
            f"{where(rows, int(np.argmax(codes == unseen[0])))}. "
            f"The known levels are {listing(levels)}."
        )
    found[unseen] = len(levels) + np.arange(len(unseen))
    return pd.Categorical.from_codes(found[codes], pd.Index([*levels, *seen[unseen]]))


def doubt_twin_levels(column: pd.Series) -> None:
    """Warn of two labels that differ only as typing slips do: in case, spaces or a full stop."""
    seen: dict[str, str] = {}
    for label in map(str, column.unique()):
        plain = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if seen.setdefault(plain, label) != label:
            name = str(column.name)
            warn(
                CqrkitWarning(
                    f"Column {quote(name)} has both {quote(seen[plain])} and {quote(label)}, "
                    f"which are fitted as two levels. Spell them alike, or write "
                    f"C({backticked(name)}) if they do differ."
                )
            )
            return


# The columns that a formula reads, and what the fitted frame taught about each.


@dataclass
class Variables:
    """Converts the columns of any frame as it converted those of the fitted one.

    Attributes
    ----------
    declared : list of str
        The columns in ``C()``.
    kinds : dict
        Whether each column holds numbers, dates, times or labels.
    levels : dict
        For labels that an expression reads: their ``levels``, whether those are ``ordered``, and
        whether they are ``closed`` to new ones.
    zones, customs : dict
        For dates: the time zone, and how text was read.
    """

    declared: list[str]
    kinds: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, dict[str, Any]] = field(default_factory=dict)
    zones: dict[str, datetime.tzinfo | None] = field(default_factory=dict)
    customs: dict[str, Custom | None] = field(default_factory=dict)

    def learn(self, data: pd.DataFrame, parts: syntax.Parts, penalised: bool) -> pd.DataFrame:
        """Judge and convert the complete rows of the fitted frame."""
        terms = parts.response + parts.inputs
        bare = filter(syntax.is_lookup, syntax.factors_of(parts.inputs))
        as_factor = {*self.declared, *(readable(factor.expr) for factor in bare)}
        as_label = {*self.declared, *syntax.used_as_text(terms)}
        as_quantity = syntax.used_as_quantity(parts)
        computed = syntax.used_in_expressions(terms)
        for name, dtype in data.dtypes.items():
            if dtype.kind in "iuf":
                self.kinds[name] = "number"
                continue
            column = data[name]
            self.kinds[name] = kind_of(
                column,
                name in as_label,
                name in as_quantity,
                name in as_factor - as_quantity - computed,
            )
            if self.kinds[name] == "date":
                dates, self.customs[name] = as_dates(column)
                self.zones[name] = dates.dt.tz
            elif self.kinds[name] == "label" and name not in as_quantity:
                if name in as_factor:
                    check_levels(name, column.nunique(), len(column), penalised)
                if name not in self.declared:
                    doubt_twin_levels(column)
                if name in computed:
                    self._learn_levels(column, numbered=name in syntax.used_by_codes(terms))
        return self.convert(data)

    def _learn_levels(self, column: pd.Series, numbered: bool) -> None:
        dtype = as_labels(column).dtype
        self.levels[column.name] = {
            "levels": list(dtype.categories),
            "ordered": dtype.ordered,
            "closed": dtype.ordered or numbered,
        }

    def convert(self, data: pd.DataFrame) -> pd.DataFrame:
        """Give complete rows in the plain form of each column's kind."""
        plain = [
            name
            for name, dtype in data.dtypes.items()
            if dtype.kind in "iuf" and self.kinds[name] == "number" and name not in self.declared
        ]
        numbers = data[plain].to_numpy(dtype=float)  # all at once, since there may be thousands
        for place in np.flatnonzero(~np.isfinite(numbers).all(axis=0)):
            self._column(data[plain[place]])  # raises the error
        block = pd.DataFrame(numbers, data.index, plain)
        others = {name: self._column(data[name]).array for name in data if name not in block}
        return pd.concat([block, pd.DataFrame(others, data.index)], axis=1)

    def _column(self, column: pd.Series) -> pd.Series:
        name = column.name
        if self.kinds[name] == "time" and not pd.api.types.is_numeric_dtype(column):
            return as_hours(column)
        if self.kinds[name] in ("number", "time"):
            return as_quantities(column, name in self.declared)
        if self.kinds[name] == "date":
            dates, _ = as_dates(column, self.customs.get(name))
            return in_zone(dates, self.zones[name]) if name in self.zones else dates
        if (known := self.levels.get(name)) is None:
            return as_labels(column).cat.remove_unused_categories()
        labels = in_levels(column, known["levels"], name, column.index, closed=known["closed"])
        return pd.Series(labels.as_ordered() if known["ordered"] else labels)
