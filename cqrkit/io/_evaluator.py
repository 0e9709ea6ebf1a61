"""Evaluate the Python in a formula's terms, from the columns and the user's context."""

import ast
import copy
import datetime
import hashlib
import importlib
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import wraps
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ..errors import DataError
from ..support._arguments import MAX_COLUMNS, quote
from . import _formula as syntax
from ._messages import readable
from ._sizes import MOST_TERMS
from ._values import checked, comparable, explained

_SIZES = ("df", "degree", "knots", "levels")


def _limited(name: str, most: int) -> Callable[..., Any]:
    """Refuse ``bs(x, df=10**6)`` and its like before any column is made."""
    function = TRANSFORMS[name]

    @wraps(function)
    def limited(data: Any, *arguments: Any, **options: Any) -> Any:
        for given in [*arguments[:1], *map(options.get, _SIZES)]:
            size = len(given) if isinstance(given, list | tuple | range) else given
            if isinstance(size, Real) and float(size) > most:
                raise DataError(
                    f"{name}() is asked for {size:,} columns, and may have {most:,} at most. "
                    "Ask for fewer."
                )
        return function(data, *arguments, **options)

    return limited


def _summing_to_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Tell formulaic that a basis holds the constant, so that it drops a column where it must."""

    @wraps(function)
    def marked(*arguments: Any, **options: Any) -> Any:
        basis = function(*arguments, **options)
        if options["_state"].get("constraints") is not None:
            return basis
        return FactorValues(basis, spans_intercept=True, drop_field=1)

    return marked


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _limited(name, MAX_COLUMNS) for name in ("bs", "poly")},
    **{name: _limited(name, MOST_TERMS) for name in ("C", "hashed")},
    **{name: _summing_to_one(_limited(name, MAX_COLUMNS)) for name in ("cr", "cs", "cc")},
}


# Evaluate the Python in a term, so that a row's value does not depend on the other rows.
#
# A statistic such as ``age.mean()`` is computed once, from the fitted rows, and kept. What still
# depends on other rows, as ``age.rank()`` does, is found by trial, and new rows are then refused.

Scope = Mapping[str, Any]
Columns = Mapping[str, pd.Series]

_ROW_BY_ROW = {"I", "C", "Treatment", "center", "scale", "standardize", "poly", "bs", "cr", "cc"}
_SCALARS = (int, float, str, np.generic, datetime.date, datetime.timedelta)
_COLLECTIONS = (list, tuple, dict, np.ndarray, pd.Series, pd.Index, pd.Categorical)
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TRIAL_ROWS = 100


def evaluate(code: str, scope: Scope, columns: Columns, state: dict[str, Any]) -> Any:
    """Run a term's code. Transformations such as ``center`` learn into ``state``, or read it."""
    return stateful_eval(code, {**scope, **columns}, None, state, None)


def is_row_by_row(code: str | ast.AST, scope: Scope, columns: Columns) -> bool:
    """Tell, from the code alone, that it treats each row by itself. False leaves that open."""
    nodes = list(ast.walk(ast.parse(code, mode="eval") if isinstance(code, str) else code))
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if node in functions:
            if not _is_known_function(node, scope):
                return False
        elif isinstance(node, ast.Name):
            if node.id not in columns and isinstance(scope.get(node.id), _COLLECTIONS):
                return False
        elif isinstance(node, (ast.Attribute, ast.Subscript, ast.MatMult, ast.List, *_OWN_SCOPE)):
            return False
    return True


def _is_known_function(node: ast.AST, scope: Scope) -> bool:
    name = ast.unparse(node)
    module, _, attribute = name.rpartition(".")
    function = getattr(np, attribute, None) if scope.get(module) is np else scope.get(name)
    if isinstance(function, np.ufunc):
        return function.signature is None
    return name in _ROW_BY_ROW and function is FUNCTIONS[name]


def keep_statistics(code: str, scope: Scope, columns: Columns, statistics: dict[str, Any]) -> str:
    """Give the code with a name in place of each statistic, and add its value to ``statistics``."""
    tree = ast.parse(code, mode="eval")
    tree.body = _Keeper(scope, columns, statistics).generic_visit(tree.body)  # type: ignore[assignment]
    return ast.unparse(_PowerOfTen(scope).visit(tree))


class _Keeper(ast.NodeTransformer):
    """Replaces each outermost piece that reads a column, yet gives no value for each row."""

    def __init__(self, scope: Scope, columns: Columns, statistics: dict[str, Any]) -> None:
        self._scope = scope
        self._columns = columns
        self._statistics = statistics

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, _OWN_SCOPE) or not self._reads_a_column(node):
            return node
        if is_row_by_row(node, self._scope, self._columns):
            return node
        if isinstance(node, ast.Call | ast.Subscript | ast.BinOp) and not _is_length(node):
            with suppress(Exception):  # the whole term will raise it again, and be explained
                value = evaluate(ast.unparse(node), self._scope, self._columns, {})
                if self._is_statistic(value):
                    name = f"_cqrkit_statistic_{len(self._statistics)}"
                    self._statistics[name] = copy.deepcopy(value)
                    return ast.Name(name, ast.Load())
        return self.generic_visit(node)

    def _reads_a_column(self, node: ast.AST) -> bool:
        return any(isinstance(n, ast.Name) and n.id in self._columns for n in ast.walk(node))

    def _is_statistic(self, value: Any) -> bool:
        if type(value).__module__.startswith("formulaic") or hasattr(value, "__wrapped__"):
            return False
        if isinstance(value, _COLLECTIONS):
            return len(value) != len(next(iter(self._columns.values())))
        return isinstance(value, _SCALARS)


def _is_length(node: ast.expr) -> bool:
    """Tell the number of rows, which ``np.zeros(len(x))`` must take from each new frame."""
    code = ast.unparse(node)
    return code.endswith(".shape[0]") or (isinstance(node, ast.Call) and code.startswith("len("))


class _PowerOfTen(ast.NodeTransformer):
    """Spells out ``exp10(x)``, which formulaic 1.2 computes as ``x**10``."""

    def __init__(self, scope: Scope) -> None:
        self._is_formulaics = scope.get("exp10") is FUNCTIONS["exp10"]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if self._is_formulaics and ast.unparse(node.func) == "exp10" and len(node.args) == 1:
            return ast.BinOp(ast.Constant(10.0), ast.Pow(), node.args[0])
        return node


def depends_on_other_rows(code: str, scope: Scope, columns: Columns, state: dict[str, Any]) -> bool:
    """Tell whether some rows get another value in another order, or in other company."""
    whole = comparable(evaluate(code, scope, columns, state))
    for rows in _trials(whole, columns):
        some = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
        try:
            found = comparable(evaluate(code, scope, some, copy.deepcopy(state)))
        except Exception:  # new rows would raise it too, so it hides no wrong answer
            continue
        if not _agree(found, whole[rows], whole):
            return True
    return False


def _trials(whole: np.ndarray, columns: Columns) -> list[np.ndarray]:
    """Give all rows shuffled; then the lowest and highest of each column, together and alone."""
    shuffled = np.random.default_rng(0).permutation(len(whole))
    trials = [shuffled, shuffled[: min(_TRIAL_ROWS, len(whole) // 2 + 1)], shuffled[:1]]
    for values in [whole[:, 0], *(column.to_numpy() for column in columns.values())][:4]:
        order = np.argsort(values if values.dtype.kind in "biufM" else pd.factorize(values)[0])
        few = min(_TRIAL_ROWS, len(order) // 3 + 1)
        trials += [order[:1], order[-1:], order[:few], order[-few:]]
    return trials


def _agree(found: np.ndarray, expected: np.ndarray, whole: np.ndarray) -> bool:
    if found.size == expected.size == 1:  # a function may give one row's value as a scalar
        found = found.reshape(expected.shape)
    if found.shape != expected.shape:
        return False
    if found.dtype.kind == expected.dtype.kind == "f":
        return bool(np.allclose(found, expected, rtol=1e-9, atol=1e-9 * np.ptp(whole)))
    return bool(np.all(found == expected))


# Give each factor of a formula its value, from the columns and the user's context.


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
            if syntax.is_lookup(factor) or is_row_by_row(code, self._scope(), columns):
                values[code] = self._value(factor, columns, data.index)
                continue
            with explained(quote(readable(code))):
                rewritten = keep_statistics(code, self._scope(), columns, self.statistics)
                self.codes[code] = rewritten
                values[code] = self._value(factor, columns, data.index)
                if depends_on_other_rows(rewritten, self._scope(), columns, self.state):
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
            return checked(evaluate(code, self._scope(), columns, self.state), name, rows)


def _fingerprint(columns: Mapping[str, pd.Series]) -> str:
    digest = hashlib.sha256()
    for column in columns.values():
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()
