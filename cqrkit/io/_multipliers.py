"""The columns that multiply effects, as in ``s(w, by=x)``, where no other term makes them."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..errors import DataError
from ..support._arguments import quote
from ._kinds import in_levels
from ._names import readable, unused
from ._sizes import check_levels
from ._values import as_array, is_date, is_factor, width


@dataclass
class Multipliers:
    """Makes a column of each number, and a dummy for each level of a factor.

    Attributes
    ----------
    columns : dict
        By its name, each column's code and, for a dummy, the position of its level.
    levels : dict
        Each factor's levels, by its code.
    """

    columns: dict[str, tuple[str, int | None]] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)

    def learn(self, code: str, value: Any, skips_first: bool, taken: Container[str]) -> list[str]:
        """Add the columns of one multiplier, and give their names."""
        name = readable(code)
        wanted: dict[str, int | None] = {name: None}
        if is_factor(value):
            check_levels(name, width(value), len(value), penalised=False)
            if width(value) == 1:
                raise DataError(f"The factor {quote(name)} has only one level. Leave out by=.")
            self.levels[code] = levels = list(value.cat.categories)
            wanted = {f"{name}[{levels[k]}]": k for k in range(skips_first, len(levels))}
        elif is_date(value) or width(value) != 1:
            raise DataError(f"In by=, {quote(name)} must be one column of numbers, or a factor.")
        made = {unused(title, taken): (code, level) for title, level in wanted.items()}
        self.columns |= made
        return list(made)

    def added_to(self, X: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
        """Give a table with these columns too, from the multipliers' values in its rows."""
        codes = {
            code: in_levels(values[code].__wrapped__, levels, readable(code), X.index).codes
            for code, levels in self.levels.items()
        }
        for name, (code, level) in self.columns.items():
            X[name] = (
                as_array(values[code])[:, 0] if level is None else 1.0 * (codes[code] == level)
            )
        return X
