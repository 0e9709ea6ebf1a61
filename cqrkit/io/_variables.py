"""The columns that a formula reads, and what the fitted frame taught about each."""

import datetime
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from . import _formula as syntax, _kinds as kinds
from ._dates import Custom, as_dates, as_hours
from ._names import readable
from ._sizes import check_levels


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
            self.kinds[name] = kinds.kind_of(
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
                    kinds.doubt_twin_levels(column)
                if name in computed:
                    self._learn_levels(column, numbered=name in syntax.used_by_codes(terms))
        return self.convert(data)

    def _learn_levels(self, column: pd.Series, numbered: bool) -> None:
        dtype = kinds.as_labels(column).dtype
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
            return kinds.as_quantities(column, name in self.declared)
        if self.kinds[name] == "date":
            dates, _ = as_dates(column, self.customs.get(name))
            return kinds.in_zone(dates, self.zones[name]) if name in self.zones else dates
        if (known := self.levels.get(name)) is None:
            return kinds.as_labels(column).cat.remove_unused_categories()
        labels = kinds.in_levels(
            column, known["levels"], name, column.index, closed=known["closed"]
        )
        return pd.Series(labels.as_ordered() if known["ordered"] else labels)
