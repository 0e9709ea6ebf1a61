"""Give each factor of a formula its value, from the columns and the user's context."""

import hashlib
import importlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import pandas as pd
from formulaic.parser.types import Factor, Term

from ..errors import DataError
from ..support._arguments import quote
from . import _expressions as expressions, _formula as syntax
from ._names import readable
from ._transforms import FUNCTIONS
from ._values import checked, explained


@dataclass
class Evaluator:
    """What the formula's expressions need, and what they learnt from the fitted rows.

    Attributes
    ----------
    context, modules : dict
        What they use of the user's context. Modules do not pickle, so they are kept by name.
    not_columns : set of str
        The names in them that are no columns.
    state : dict
        What formulaic's transformations learnt.
    codes, statistics : dict
        Expressions rewritten to use the fitted rows' statistics, and those statistics by name.
    fingerprints : dict
        For each expression that depends on other rows, a digest of the rows it was fitted on.
    """

    context: dict[str, Any]
    modules: dict[str, str]
    not_columns: set[str]
    state: dict[str, Any] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)
    statistics: dict[str, Any] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, terms: list[Term], columns: Collection[str], context: Mapping[str, Any]
    ) -> "Evaluator":
        """Take from the context what the terms use. A column hides a constant of its name."""
        names = syntax.symbols(terms, called=True)
        used = {name: context[name] for name in names if name in context}
        modules = {k: v.__name__ for k, v in used.items() if isinstance(v, ModuleType)}
        bare = {factor.expr for factor in syntax.factors_of(terms) if syntax.is_lookup(factor)}
        not_columns = (used.keys() | syntax.HELPERS) - bare - set(columns)
        return cls({k: v for k, v in used.items() if k not in modules}, modules, not_columns)

    def columns_of(self, terms: list[Term]) -> list[str]:
        """List the columns that the terms read."""
        symbols = (name for name in syntax.symbols(terms) if name not in self.not_columns)
        return list(dict.fromkeys(map(readable, symbols)))

    def learn(self, terms: list[Term], data: pd.DataFrame) -> dict[str, Any]:
        """Evaluate and check each factor on the fitted rows, and prepare it for new ones."""
        values = {}
        for factor in syntax.factors_of(terms):
            code = factor.expr
            columns = self._inputs(factor, data)
            if syntax.is_lookup(factor) or expressions.is_row_by_row(code, self._scope(), columns):
                values[code] = self._value(factor, columns, data.index)
                continue
            with explained(quote(readable(code))):
                rewritten = expressions.keep_statistics(
                    code, self._scope(), columns, self.statistics
                )
                self.codes[code] = rewritten
                values[code] = self._value(factor, columns, data.index)
                if expressions.depends_on_other_rows(rewritten, self._scope(), columns, self.state):
                    self.fingerprints[code] = _fingerprint(columns)
        return values

    def apply(self, terms: list[Term], data: pd.DataFrame) -> dict[str, Any]:
        """Evaluate and check each factor on any rows."""
        values = {}
        for factor in syntax.factors_of(terms):
            columns = self._inputs(factor, data)
            fitted = self.fingerprints.get(factor.expr)
            if fitted is not None and fitted != _fingerprint(columns):
                raise DataError(
                    f"A row's value of {quote(readable(factor.expr))} depends on the other rows, "
                    "so only the fitted rows, all together, can be predicted. Use center(), "
                    "scale() or fixed limits, or compute the column before the fit."
                )
            values[factor.expr] = self._value(factor, columns, data.index)
        return values

    def _scope(self) -> dict[str, Any]:
        modules = {name: importlib.import_module(path) for name, path in self.modules.items()}
        return {**FUNCTIONS, **modules, **self.context, **self.statistics}

    def _inputs(self, factor: Factor, data: pd.DataFrame) -> dict[str, pd.Series]:
        return {
            symbol: data[readable(symbol)].reset_index(drop=True)
            for symbol in syntax.symbols([Term([factor])])
            if symbol not in self.not_columns
        }

    def _value(self, factor: Factor, columns: dict[str, pd.Series], rows: pd.Index) -> Any:
        name = readable(factor.expr)
        with explained(quote(name)):
            if syntax.is_lookup(factor):
                return checked(columns[factor.expr], name, rows)
            code = self.codes.get(factor.expr, factor.expr)
            return checked(
                expressions.evaluate(code, self._scope(), columns, self.state), name, rows
            )


def _fingerprint(columns: Mapping[str, pd.Series]) -> str:
    digest = hashlib.sha256()
    for column in columns.values():
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()
