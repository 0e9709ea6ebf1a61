"""Turn a formula and a frame into numeric columns, and new frames into the same columns."""

import importlib
import math
from collections.abc import Container, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ..errors import DataError
from ..support._arguments import quote
from ..support._limits import MAX_COLUMNS
from . import _formula as syntax
from . import _frames as frames
from ._formula import readable
from ._values import as_array, checked, explained, is_date, is_factor, width

_FEW_ROWS = 20


@dataclass(frozen=True)
class Encoded:
    """The result of `encode`. ``X`` and ``y`` keep the frame's row labels."""

    encoder: "Encoder"
    X: pd.DataFrame
    y: pd.Series
    index: str | None
    varying: list[str]
    rows: np.ndarray
    n_dropped: int
    terms: dict[str, list[str]]


def encode(
    formula: str,
    frame: Any,
    context: Mapping[str, Any] | None = None,
    keep: Any = None,
    reserved: Container[str] = (),
) -> Encoded:
    """Encode ``y ~ linear | varying | index``. A formula is code, so it must be trusted.

    Parameters
    ----------
    formula : str
        Two parts mean ``linear | index``, and one means no index.
    frame : pandas.DataFrame, polars.DataFrame or dict of columns
        Rows with a missing value in a used column are dropped.
    context : mapping, optional
        Functions and constants for the formula's expressions. Columns take precedence.
    keep : array of bool, optional
        Rows marked False are dropped too, and counted in ``n_dropped``.
    reserved : container of str
        Columns that ``.`` does not stand for.

    Returns
    -------
    Encoded
        ``X`` holds the linear columns, the varying ones, then the index, and no intercept.
    """
    columns = [name for name in frames.column_names(frame) if name not in reserved]
    return Encoder(formula, columns, context or {})._fit(frame, keep)


class Encoder:
    """What `encode` learnt from the training frame: kinds, levels and transforms' state."""

    def __init__(self, formula: str, columns: list[str], context: Mapping[str, Any]) -> None:
        self.formula = formula
        self._parts = syntax.parse(formula, columns)
        terms = self._parts.response + self._parts.predictors
        used = {
            name: context[name] for name in syntax.symbols(terms, called=True) if name in context
        }
        # Modules do not pickle, so they are kept by name.
        self._modules = {k: v.__name__ for k, v in used.items() if isinstance(v, ModuleType)}
        self._context = {k: v for k, v in used.items() if k not in self._modules}
        bare = {factor.expr for factor in syntax.factors_of(terms) if syntax.is_lookup(factor)}
        self._not_columns = (used.keys() | syntax.HELPERS) - bare - set(columns)
        self._declared = syntax.declared_factors(terms)
        self._kinds: dict[str, frames.Kind] = {}
        self._state: dict[str, Any] = {}
        self._spec: Any = None
        self._places: dict[str, int] = {}
        self._index: str | None = None

    def state(self) -> dict[str, Any]:
        """Give what it learnt, for a stored model. Keys may be added, but never changed."""
        state = {name.lstrip("_"): value for name, value in vars(self).items()}
        return {**state, "parts": tuple(self._parts)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Encoder":
        """Undo `state`."""
        encoder = cls.__new__(cls)
        vars(encoder).update({f"_{name}": state[name] for name in state if name != "formula"})
        encoder.formula = state["formula"]
        encoder._parts = syntax.Parts(*state["parts"])
        return encoder

    def transform(self, frame: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the columns for a new frame, and the mask of its rows that are complete."""
        data, rows = self._complete_rows(frame, self._parts.predictors, None)
        if not rows.any():
            return pd.DataFrame(index=data.index, columns=list(self._places), dtype=float), rows
        values = self._evaluate(self._parts.predictors, data)
        self._match_levels(values, data)
        return self._frame(self._expand(values, len(data)), values, data), rows

    def _fit(self, frame: Any, keep: Any) -> Encoded:
        parts = self._parts
        data, rows = self._complete_rows(frame, parts.response + parts.predictors, keep)
        ((response, y),) = self._evaluate(parts.response, data).items()
        if is_factor(y) or width(y) != 1 or is_date(y):
            raise DataError(f"The response {quote(readable(response))} must be one number a row.")
        values = self._evaluate(parts.predictors, data)
        self._check_sizes(values, len(data))
        matrix = self._expand(values, len(data))
        self._match_levels(values, data)  # C(levels=...) may have left some out
        _check_total(matrix.shape[1] - 1 - len(parts.indexed_by), "")

        terms: dict[str, list[str]] = {}
        varying: list[str] = []
        for term in parts.linear + parts.varying + parts.indexed_by:
            names = terms[_unused(readable(term), terms)] = []
            for place in self._spec.term_indices[term]:
                names.append(_unused(readable(self._spec.column_names[place]), self._places))
                self._places[names[-1]] = place
            if not names:
                raise DataError(f"The other terms absorb {quote(readable(term))}. Remove it.")
            if term in parts.varying:
                varying += names
            elif term in parts.indexed_by:
                self._index = names[0]
        y = pd.Series(as_array(y).ravel(), index=data.index, name=readable(response))
        X = self._frame(matrix, values, data)
        return Encoded(self, X, y, self._index, varying, rows, int((~rows).sum()), terms)

    def _complete_rows(
        self, frame: Any, terms: list[Any], keep: Any
    ) -> tuple[pd.DataFrame, np.ndarray]:
        symbols = (name for name in syntax.symbols(terms) if name not in self._not_columns)
        data = frames.select(frame, list(dict.fromkeys(map(readable, symbols))))
        rows = np.array(data.notna().all(axis=1), dtype=bool)
        if keep is not None:
            if np.shape(keep) != rows.shape:
                raise DataError(f"Expected {len(rows)} weights, one a row; got {np.shape(keep)}.")
            rows &= np.asarray(keep, dtype=bool)
        if not rows.any():
            if self._spec is None:
                raise frames.no_rows(data)
            return data[rows], rows
        data = data[rows].copy()
        for name in map(str, data):
            if name not in self._kinds:
                self._kinds[name] = frames.kind_of(data[name], name in self._declared)
                if self._kinds[name] == "label" and name not in self._declared:
                    frames.doubt_twin_levels(data[name])
            data[name] = frames.settle(data[name], self._kinds[name], name in self._declared)
        return data, rows

    def _evaluate(self, terms: list[Any], data: pd.DataFrame) -> dict[str, Any]:
        """Evaluate and check each factor, so that faults are found before dummies are built."""
        modules = {name: importlib.import_module(path) for name, path in self._modules.items()}
        scope = {**TRANSFORMS, **modules, **self._context}
        values = {}
        for factor in syntax.factors_of(terms):
            name = readable(factor.expr)
            columns = {
                symbol: data[readable(symbol)].reset_index(drop=True)
                for symbol in syntax.symbols([Term([factor])])
                if symbol not in self._not_columns
            }
            with explained(quote(name)):
                if syntax.is_lookup(factor):
                    value = columns[factor.expr]
                else:
                    value = stateful_eval(factor.expr, scope | columns, None, self._state, None)
                values[factor.expr] = checked(value, name, data.index)
        return values

    def _check_sizes(self, values: dict[str, Any], n_rows: int) -> None:
        index = [factor.expr for factor in syntax.factors_of(self._parts.indexed_by)]
        others = syntax.factors_of(self._parts.varying + self._parts.linear)
        for key, value in values.items():
            name, size = quote(readable(key)), width(value)
            if key in index and (is_factor(value) or size != 1):
                raise DataError(f"The index {name} must be one column of numbers or dates.")
            if is_date(value) and key in others:
                raise DataError(f"{name} holds dates, which only the index may. Make it a number.")
            if is_factor(value) and size == 1:
                raise DataError(f"The factor {name} has only one level, {quote(value.iloc[0])}.")
            if is_factor(value) and (size > MAX_COLUMNS + 1 or size == n_rows > _FEW_ROWS):
                raise DataError(
                    f"The factor {name} has {size} levels in {n_rows} rows, and a model may have "
                    f"{MAX_COLUMNS} columns at most. Leave it out if it is an ID, or merge levels."
                )
        least = 0
        for term in self._parts.linear + self._parts.varying:
            members = [values[factor.expr] for factor in term.factors]
            least += math.prod(width(value) - is_factor(value) for value in members)
            cells = math.prod(map(width, members))
            _check_total(max(least, cells - 1), f" by the term {quote(readable(term))}")

    def _match_levels(self, values: dict[str, Any], data: pd.DataFrame) -> None:
        for key, (_, state) in self._spec.encoder_state.items():
            if "categories" in state:
                raw, metadata = values[key].__wrapped__, values[key].__formulaic_metadata__
                matched = frames.match_levels(raw, state["categories"], readable(key), data.index)
                values[key] = FactorValues(matched, metadata=metadata)

    def _expand(self, values: dict[str, Any], n_rows: int) -> np.ndarray:
        """Let formulaic code the factors and multiply out the terms, beside an intercept."""
        spec = self._spec
        if spec is None:
            terms = [Term([Factor("1", eval_method="literal")])] + [
                Term(Factor(factor.expr, eval_method="lookup") for factor in term.factors)
                for term in self._parts.predictors
            ]
            formula = SimpleFormula(terms, _ordering="none")
            spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
        numeric = {k: np.zeros(n_rows) if is_date(v) else v for k, v in values.items()}
        with explained("the formula's terms"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=numeric)
            if self._spec is None:
                self._spec = matrix.model_spec
            return np.asarray(matrix.__wrapped__, dtype=float)

    def _frame(
        self, matrix: np.ndarray, values: dict[str, Any], data: pd.DataFrame
    ) -> pd.DataFrame:
        X = pd.DataFrame(matrix[:, list(self._places.values())], data.index, list(self._places))
        for name in X.columns[~np.isfinite(X.to_numpy()).all(axis=0)]:
            checked(X[name], name, data.index)
        for factor in syntax.factors_of(self._parts.indexed_by):
            if is_date(values[factor.expr]):
                X[self._index] = values[factor.expr].array
        return X


def _check_total(n_columns: int, where: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"The formula reaches {n_columns} columns{where}, and a model may have "
            f"{MAX_COLUMNS} at most. Use fewer terms, or merge levels."
        )


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "'"
    return name
