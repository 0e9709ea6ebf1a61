"""Turn a formula and a frame into numeric columns, and new frames into the same columns."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from ..errors import CqrkitWarning, DataError
from ..support._arguments import quote
from ..support._runtime import warn
from . import _formula as syntax
from . import _frames as frames
from . import _sizes as sizes
from ._evaluator import Evaluator
from ._kinds import in_levels
from ._messages import no_such_column
from ._names import readable
from ._values import as_array, checked, explained, is_date, is_factor, width
from ._variables import Variables


@dataclass(frozen=True)
class Encoded:
    """The result of `encode`. ``X`` and ``y`` keep the frame's row labels."""

    encoder: "Encoder"
    X: pd.DataFrame
    y: pd.Series
    index: str | None
    varying: list[str]
    smooth: list[str]
    rows: np.ndarray
    n_dropped: int
    terms: dict[str, list[str]]


def encode(
    formula: str,
    frame: Any,
    context: Mapping[str, Any] | None = None,
    keep: np.ndarray | None = None,
    reserved: Container[str] = (),
    *,
    penalised: bool = False,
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
    penalised : bool
        Whether a penalty acts on the linear columns, of which there may then be more.

    Returns
    -------
    Encoded
        ``X`` holds the linear columns, the varying ones, then the index, and no intercept.
    """
    context = context or {}
    columns = frames.column_names(frame)
    free = [name for name in columns if name not in reserved]
    parts = syntax.parse(formula, free, penalised=penalised, own_s=callable(context.get("s")))
    for name in sorted(set(parts.removed).difference(columns)):
        warn(CqrkitWarning(f"'- {name}' removes nothing. {no_such_column(name, columns)}"))
    terms = parts.response + parts.predictors
    variables = Variables(syntax.declared_factors(terms))
    encoder = Encoder(formula, parts, variables, Evaluator.of(terms, columns, context))
    return encoder.fit(frame, keep, penalised)


class Encoder:
    """Makes a formula's columns: first from the fitted frame, and then alike from any other."""

    def __init__(
        self, formula: str, parts: syntax.Parts, variables: Variables, evaluator: Evaluator
    ) -> None:
        self.formula = formula
        self._parts = parts
        self._variables = variables
        self._evaluator = evaluator
        self._spec: Any = None  # formulaic's record of how it coded the terms
        self._plain: list[str] = []  # the columns that go into the model as they are
        self._places: dict[str, int] = {}  # among formulaic's columns and then the plain ones
        self._index: str | None = None

    def state(self) -> dict[str, Any]:
        """Give what it learnt, for a stored model. Keys may be added, but never changed."""
        own = {"spec": self._spec, "plain": self._plain, "places": self._places}
        own |= {"index": self._index, "formula": self.formula, "parts": tuple(self._parts)}
        return {**own, **vars(self._variables), **vars(self._evaluator)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Encoder":
        """Undo `state`. What an earlier release did not store takes its default."""

        def restored(kind: Any) -> Any:
            return kind(
                **{each.name: state[each.name] for each in fields(kind) if each.name in state}
            )

        parts = syntax.Parts(*state["parts"])
        encoder = cls(state["formula"], parts, restored(Variables), restored(Evaluator))
        encoder._spec = state["spec"]
        encoder._plain = state.get("plain", [])
        encoder._places = state["places"]
        encoder._index = state["index"]
        return encoder

    def transform(self, frame: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the columns for a new frame, and the mask of its rows that are complete."""
        data = frames.select(frame, self._evaluator.columns_of(self._parts.predictors))
        rows = data.notna().to_numpy().all(axis=1)
        if not rows.any():
            return pd.DataFrame(index=data.index[:0], columns=list(self._places), dtype=float), rows
        data = self._variables.convert(data[rows])
        values = self._evaluator.apply(self._coded_terms(), data)
        self._match_levels(values, data)
        return self._frame(self._expand(values, len(data)), values, data), rows

    def fit(self, frame: Any, keep: np.ndarray | None, penalised: bool) -> Encoded:
        """Learn from the frame, and encode it."""
        parts = self._parts
        n_rows = len(frames.select(frame, self._evaluator.columns_of(parts.response)))
        sizes.check_values(n_rows, len(parts.linear))
        if keep is not None and len(keep) != n_rows:
            raise DataError(
                f"Expected {n_rows} weights or cluster labels, one a row, or the name of a "
                f"column; got {len(keep)}."
            )
        data = frames.select(frame, self._evaluator.columns_of(parts.response + parts.predictors))
        rows = data.notna().to_numpy().all(axis=1)
        if keep is not None:
            rows = rows & keep
        if not rows.any():
            raise frames.no_rows(data)
        data = self._variables.learn(data[rows], parts, penalised)
        y = self._response(data)
        self._plain = self._plain_columns(data)
        values = self._evaluator.learn(self._coded_terms(), data)
        self._check_values(values, len(data), penalised)
        sizes.check_terms(parts.linear, parts.varying, values, len(data), penalised)
        matrix = self._expand(values, len(data))
        self._match_levels(values, data)  # C(levels=...) may have left some out
        made = self._name_columns(matrix.shape[1])
        varying = [name for term in parts.varying for name in made[term]]
        sizes.check_columns(sum(len(made[term]) for term in parts.linear), len(varying), penalised)
        self._index = next((made[term][0] for term in parts.indexed_by), None)
        terms: dict[str, list[str]] = {}
        for term, names in made.items():
            terms[_unused(readable(term), terms)] = names
        smooth = [made[term][0] for term in parts.smooth]
        X = self._frame(matrix, values, data)
        return Encoded(self, X, y, self._index, varying, smooth, rows, int((~rows).sum()), terms)

    def _response(self, data: pd.DataFrame) -> pd.Series:
        ((code, y),) = self._evaluator.apply(self._parts.response, data).items()
        if is_factor(y) or width(y) != 1 or is_date(y):
            raise DataError(f"The response {quote(readable(code))} must be one number a row.")
        return pd.Series(as_array(y).ravel(), index=data.index, name=readable(code))

    def _plain_columns(self, data: pd.DataFrame) -> list[str]:
        """List the numeric columns that are terms by themselves and in no interaction.

        They bypass formulaic, which would take seconds over thousands of them.
        """
        terms = self._parts.predictors
        uses = Counter(factor.expr for term in terms for factor in term.factors)
        numeric = set(data.columns[data.dtypes == np.float64])
        alone = (term.factors[0] for term in terms if len(term.factors) == 1)
        bare = (factor.expr for factor in alone if syntax.is_lookup(factor))
        return [code for code in bare if uses[code] == 1 and readable(code) in numeric]

    def _coded_terms(self) -> list[Term]:
        plain = set(self._plain)
        return [term for term in self._parts.predictors if term.factors[0].expr not in plain]

    def _check_values(self, values: dict[str, Any], n_rows: int, penalised: bool) -> None:
        index = {factor.expr for factor in syntax.factors_of(self._parts.indexed_by)}
        smooth = {factor.expr for factor in syntax.factors_of(self._parts.smooth)}
        others = {f.expr for f in syntax.factors_of(self._parts.varying + self._parts.linear)}
        for key, value in values.items():
            name = quote(readable(key))
            if key in index and (is_factor(value) or width(value) != 1):
                raise DataError(f"The index {name} must be one column of numbers or dates.")
            if key in smooth and (is_factor(value) or width(value) != 1):
                raise DataError(f"In s(), {name} must be one column of numbers.")
            if is_date(value) and key in others:
                raise DataError(
                    f"{name} holds dates, which only the index may. Make it a number, as "
                    "I((t - t.min()).dt.days) does for dates t."
                )
            if is_factor(value) and width(value) == 1:
                level = quote(value.iloc[0])
                raise DataError(f"The factor {name} has only one level, {level}. Leave it out.")
            if is_factor(value):
                sizes.check_levels(readable(key), width(value), n_rows, penalised)

    def _match_levels(self, values: dict[str, Any], data: pd.DataFrame) -> None:
        for key, (_, state) in self._spec.encoder_state.items():
            if "categories" in state:
                value = values[key]
                matched = in_levels(
                    value.__wrapped__, state["categories"], readable(key), data.index
                )
                values[key] = FactorValues(
                    pd.Series(matched), metadata=value.__formulaic_metadata__
                )

    def _expand(self, values: dict[str, Any], n_rows: int) -> np.ndarray:
        """Let formulaic code the factors and multiply out the terms, beside an intercept."""
        spec = self._spec
        if spec is None:
            terms = [Term([Factor("1", eval_method="literal")])] + [
                Term(Factor(factor.expr, eval_method="lookup") for factor in term.factors)
                for term in self._coded_terms()
            ]
            formula = SimpleFormula(terms, _ordering="none")
            spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
        numeric = {k: np.zeros(n_rows) if is_date(v) else v for k, v in values.items()}
        with explained("the formula's terms"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=numeric)
            if self._spec is None:
                self._spec = matrix.model_spec
            return np.asarray(matrix.__wrapped__, dtype=float)

    def _name_columns(self, n_coded: int) -> dict[Term, list[str]]:
        """Give each term's columns, and note where they stand."""
        titles = [*self._spec.column_names, *self._plain]
        plain = {code: [place] for place, code in enumerate(self._plain, n_coded)}
        made: dict[Term, list[str]] = {}
        for term in self._parts.linear + self._parts.varying + self._parts.indexed_by:
            made[term] = []
            for place in plain.get(term.factors[0].expr) or self._spec.term_indices[term]:
                name = _unused(readable(titles[place]), self._places)
                made[term].append(name)
                self._places[name] = place
            if not made[term]:
                raise DataError(f"The other terms absorb {quote(readable(term))}. Remove it.")
        return made

    def _frame(self, coded: np.ndarray, values: dict[str, Any], data: pd.DataFrame) -> pd.DataFrame:
        plain = data[list(map(readable, self._plain))].to_numpy(dtype=float)
        matrix = np.hstack([coded, plain])[:, list(self._places.values())]
        X = pd.DataFrame(matrix, data.index, list(self._places), copy=False)
        for name in X.columns[~np.isfinite(matrix).all(axis=0)]:
            checked(X[name], name, data.index)  # raises the error
        for factor in syntax.factors_of(self._parts.indexed_by):
            if is_date(values.get(factor.expr)):
                X[self._index] = values[factor.expr].array
        return X


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "'"
    return name
