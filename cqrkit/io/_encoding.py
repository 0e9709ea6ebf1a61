"""Turn a formula and a frame into numeric columns, and new frames into the same columns."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from ..errors import CqrkitError, CqrkitWarning, DataError
from ..support._arguments import quote
from ..support._runtime import warn
from . import _formula as syntax, _frames as frames, _sizes as sizes
from ._evaluator import Evaluator
from ._messages import no_such_column, readable, unused
from ._sizes import check_levels
from ._values import as_array, checked, explained, is_date, is_factor, width
from ._variables import Variables, in_levels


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


# Turn a formula and a frame into numeric columns, and new frames into the same columns.


@dataclass(frozen=True)
class Encoded:
    """The result of `encode`. ``X`` and ``y`` keep the frame's row labels."""

    encoder: "Encoder"
    X: pd.DataFrame
    y: pd.Series
    index: str | None
    varying: list[str]
    smooth: list[str]  # the columns that effects read
    rows: np.ndarray
    n_dropped: int
    terms: dict[str, list[str]]
    effects: list["EncodedEffect"]  # for each of the formula's calls
    also_linear: list[str]  # the columns that effects read, and that the formula makes linear too
    factors: dict[str, dict[Any, dict[str, float]]]  # as in `Origin`


class EncodedEffect(NamedTuple):
    """The columns of one call. A factor gives several multipliers, and an effect for each."""

    columns: list[str]
    multipliers: list[str]
    call: syntax.Call
    by: str | None = None  # as it was written, if no other term makes the multipliers


def encode(
    formula: str,
    frame: Any,
    context: Mapping[str, Any] | None = None,
    keep: np.ndarray | None = None,
    reserved: Container[str] = (),
    *,
    penalised: bool = False,
    effects: Sequence[syntax.Call] = (),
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
    effects : sequence of Call
        The columns of effects that are not written in the formula.

    Returns
    -------
    Encoded
        ``X`` holds the linear columns, the varying ones, the index, then any other multipliers
        of effects, and no intercept.
    """
    context = context or {}
    columns = frames.column_names(frame)
    free = [name for name in columns if name not in reserved]
    own = [name for name, value in context.items() if callable(value)]
    parts = syntax.parse(formula, free, penalised=penalised, own=own, effects=effects)
    for name in sorted(set(parts.removed).difference(columns)):
        warn(CqrkitWarning(f"'- {name}' removes nothing. {no_such_column(name, columns)}"))
    terms = parts.response + parts.inputs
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
        self._spec: Any = None  # formulaic's record of how it coded the terms, which is not stored
        self._categories: dict[str, list[Any]] = {}  # each coded factor's fitted levels
        self._titles: list[str] = []  # of formulaic's columns
        self._plain: list[str] = []  # the columns that go into the model as they are
        self._places: dict[str, int] = {}  # among formulaic's columns and then the plain ones
        self._index: str | None = None
        self._read: dict[str, str] = {}  # the codes of the columns that effects read, by name
        self._multipliers = Multipliers()
        self._sources: dict[str, list[str]] = {}  # the frame's columns behind each made one
        self._example: dict[str, Any] = {}  # a fitted row's values in those that effects read

    def state(self) -> dict[str, Any]:
        """Write what it learnt as plain data, which any later formulaic can be given."""
        own: dict[str, Any] = {"categories": self._categories, "titles": self._titles}
        own |= {"plain": self._plain, "places": self._places, "index": self._index}
        own |= {"formula": self.formula, "read": self._read}
        own |= {"sources": self._sources, "example": self._example}
        own |= {"terms": self._parts.as_text(), "by": vars(self._multipliers)}
        return {**own, **vars(self._variables), **vars(self._evaluator)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Encoder":
        """Undo `state`. What an earlier release did not store takes its default."""

        def restored(kind: Any) -> Any:
            return kind(
                **{each.name: state[each.name] for each in fields(kind) if each.name in state}
            )

        if "spec" in state:  # up to release 0.3.0, a pickle held formulaic's own objects
            spec, old = state["spec"], syntax.Parts(*state["parts"])
            state = {**state, "terms": old.as_text(), "titles": list(spec.column_names)}
            state["categories"] = _categories(spec)
        parts = syntax.Parts.from_text(state["terms"])
        encoder = cls(state["formula"], parts, restored(Variables), restored(Evaluator))
        encoder._categories, encoder._titles = state["categories"], state["titles"]
        encoder._plain = state.get("plain", [])
        encoder._places = state["places"]
        encoder._index = state["index"]
        codes = [factor.expr for factor in syntax.factors_of(parts.smooth)]
        encoder._read = state.get("read") or {readable(code): code for code in codes}
        encoder._multipliers = Multipliers(**state.get("by", {}))
        encoder._sources, encoder._example = state.get("sources", {}), state.get("example", {})
        return encoder

    def transform(self, frame: Any, unread: Container[str] = ()) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the columns for a new frame, and the mask of its rows that are complete.

        The ``unread`` columns may be left out or hold anything, so the frame need not give them.
        """
        needed = {name for made, own in self._sources.items() if made not in unread for name in own}
        filled = {name: value for name, value in self._example.items() if name not in needed}
        names = [
            name for name in self._evaluator.columns_of(self._parts.inputs) if name not in filled
        ]
        data = frames.select(frame, names).assign(**filled)
        groups, rows = self._groups_and_complete_rows(frame, data, unread)
        if not rows.any():
            names = list(dict.fromkeys([*self._places, *self._multipliers.columns, *groups]))
            return pd.DataFrame(index=data.index[:0], columns=names, dtype=float), rows
        data = self._variables.convert(data[rows])
        values = self._evaluator.apply(self._coded_terms(), data)
        self._match_levels(values, data)
        X = self._frame(self._expand(values, len(data)), values, data)
        by = self._evaluator.apply(list(self._parts.multipliers), data)
        return _with_groups(self._multipliers.added_to(X, by), groups, rows), rows

    def _groups_and_complete_rows(
        self, frame: Any, data: pd.DataFrame, unread: Container[str] = ()
    ) -> tuple[dict[str, pd.Series], np.ndarray]:
        """Give the random effects' labels, which are not coded here, and mask the complete rows."""
        groups = {
            name: self._labels(name, frame) for name in self._parts.grouping if name not in unread
        }
        rows = data.notna().to_numpy().all(axis=1)
        for name, labels in groups.items():
            if len(labels) != len(rows):
                raise DataError(f"{quote(name)} has {len(labels)} rows; give it {len(rows)}.")
            rows = rows & labels.notna().to_numpy()
        return groups, rows

    def _labels(self, name: str, frame: Any) -> pd.Series:
        """Give one column as it is or, for nested groups, a tuple of labels in each row."""
        table = frames.select(
            frame, list(dict.fromkeys(self._parts.label_columns.get(name, [name])))
        )
        if name in table:
            return table[name]
        # A day must be the same label whether it comes as a date or as a timestamp.
        days = [own for own in table if pd.api.types.infer_dtype(table[own]) == "date"]
        table = table.assign(**{own: pd.to_datetime(table[own]) for own in days})
        tuples = pd.Series(list(table.itertuples(index=False, name=None)), table.index, object)
        return tuples.where(table.notna().all(axis=1).to_numpy())

    @property
    def inputs(self) -> list[str]:
        """The frame's columns that the effects read, before any transformation."""
        return self._evaluator.columns_of([*self._parts.indexed_by, *self._parts.smooth])

    def column(self, name: str, frame: Any) -> Any:
        """Give one column that an effect reads, from a frame that may lack all the others."""
        terms = [*self._parts.indexed_by] if name == self._index else []
        terms += [
            term for term in self._parts.smooth if self._read.get(name) == term.factors[0].expr
        ]
        is_made = terms and not syntax.is_lookup(terms[0].factors[0])
        if not terms or (is_made and name in frames.column_names(frame)):
            return self._labels(name, frame)
        data = frames.select(frame, self._evaluator.columns_of(terms[:1]))
        (value,) = self._evaluator.apply(terms[:1], self._variables.convert(data)).values()
        return value if is_date(value) else as_array(value)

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
        data = frames.select(frame, self._evaluator.columns_of(parts.response + parts.inputs))
        groups, rows = self._groups_and_complete_rows(frame, data)
        if keep is not None:
            rows = rows & keep
        if not rows.any():
            raise frames.no_rows(data)
        first = data.iloc[[rows.argmax()]]
        data = self._variables.learn(data[rows], parts, penalised)
        y = self._response(data)
        self._plain = self._plain_columns(data)
        values = self._evaluator.learn(self._coded_terms(), data)
        self._check_values(values, len(data), penalised)
        sizes.check_terms(parts.linear, parts.varying, values, len(data), penalised)
        matrix = self._expand(values, len(data))
        self._categories, self._titles = _categories(self._spec), list(self._spec.column_names)
        self._match_levels(values, data)  # C(levels=...) may have left some out
        made = self._name_columns(matrix.shape[1])
        varying = [name for term in parts.varying for name in made[term]]
        sizes.check_columns(sum(len(made[term]) for term in parts.linear), len(varying), penalised)
        self._index = next((made[term][0] for term in parts.indexed_by), None)
        terms: dict[str, list[str]] = {}
        for term, names in made.items():
            terms[unused(readable(term), terms)] = names
        self._read = {made[term][0]: term.factors[0].expr for term in parts.smooth}
        by = self._evaluator.learn(list(parts.multipliers), data)
        effects = [self._effect(call, made, by) for call in parts.calls]
        X = self._multipliers.added_to(self._frame(matrix, values, data), by)
        factors = self._factors(X, made, values | by)
        X = _with_groups(X, groups, rows)
        read = {name for effect in effects for name in effect.columns + effect.multipliers}
        for term, names in made.items():
            self._sources |= dict.fromkeys(names, self._evaluator.columns_of([term]))
        for term in parts.multipliers:
            names = [
                n
                for n, (code, _) in self._multipliers.columns.items()
                if code == term.factors[0].expr
            ]
            self._sources |= dict.fromkeys(names, self._evaluator.columns_of([term]))
        of_effects = [*parts.indexed_by, *parts.varying, *parts.smooth, *parts.multipliers]
        self._example = {
            name: first[name].iloc[0] for name in self._evaluator.columns_of(of_effects)
        }
        linear = [name for t in parts.linear if t not in parts.only_read for name in made[t]]
        return Encoded(
            self,
            X,
            y,
            self._index,
            varying,
            list(self._read),
            rows,
            int((~rows).sum()),
            terms,
            effects,
            [name for name in linear if name in read],
            factors,
        )

    def _factors(
        self, X: pd.DataFrame, made: dict[Term, list[str]], values: dict[str, Any]
    ) -> dict[str, dict[Any, dict[str, float]]]:
        """Give, for each factor that multiplies a curve, each level's row of its columns."""
        parts, found = self._parts, {}
        for term in [*parts.multipliers, *parts.varying]:
            code = term.factors[0].expr
            if len(term.factors) == 1 and is_factor(values.get(code)):
                names = [n for n, (own, _) in self._multipliers.columns.items() if own == code]
                for other, columns in made.items():  # such as g beside C(g)
                    if syntax.uncoded_symbols(other) == syntax.uncoded_symbols(term):
                        names += columns
                levels = values[code].__wrapped__.reset_index(drop=True).drop_duplicates()
                rows = X[names].iloc[levels.index].to_dict("records")
                found[readable(code)] = dict(zip(levels.tolist(), rows, strict=True))
        return found

    def _effect(
        self, call: syntax.Call, made: dict[Term, list[str]], by: dict[str, Any]
    ) -> EncodedEffect:
        """Name a call's columns.

        A factor gives each of its levels an effect. But beside an effect of the same columns
        without ``by``, the first level has none, and the others' are their differences from it.
        """
        parts = self._parts
        if call.function == syntax.GROUPING:
            columns = [readable(call.columns[0])]
        else:
            columns = [made[term][0] for term in call.columns]
        if call.by is None:
            return EncodedEffect(columns, [], call)
        code = call.by.factors[0].expr
        plain = [parts.indexed_by, *(each.columns for each in parts.calls if each.by is None)]
        has_plain = call.columns in plain
        if call.by in made and (has_plain if is_factor(by[code]) else len(made[call.by]) == 1):
            return EncodedEffect(columns, made[call.by], call)
        if has_plain and syntax.has_coding(call.by.factors[0]):
            raise DataError(
                f"In by=, {quote(readable(code))} sets a coding, which needs that term in the "
                "formula too. Add it, or make the reference the column's first category."
            )
        names = self._multipliers.learn(code, by[code], has_plain, self._places)
        return EncodedEffect(columns, names, call, readable(code))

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
        linear = [term for term in self._parts.linear if term not in self._parts.only_read]
        others = {factor.expr for factor in syntax.factors_of(self._parts.varying + linear)}
        for key, value in values.items():
            name = quote(readable(key))
            if key in index and (is_factor(value) or width(value) != 1):
                raise DataError(f"The index {name} must be one column of numbers or dates.")
            if key in smooth and (is_factor(value) or width(value) != 1):
                raise DataError(
                    f"In s() or an effect, {name} must be one column of numbers or dates."
                )
            if is_date(value) and key in others:
                raise DataError(
                    f"{name} holds dates, which only the index or s() may. Make it a number, as "
                    "I((t - t.min()).dt.days) does for dates t."
                )
            if is_factor(value) and width(value) == 1:
                level = quote(value.iloc[0])
                raise DataError(f"The factor {name} has only one level, {level}. Leave it out.")
            if is_factor(value):
                sizes.check_levels(readable(key), width(value), n_rows, penalised)

    def _match_levels(self, values: dict[str, Any], data: pd.DataFrame) -> None:
        for key, levels in self._categories.items():
            matched = in_levels(values[key].__wrapped__, levels, readable(key), data.index)
            metadata = values[key].__formulaic_metadata__
            values[key] = FactorValues(pd.Series(matched), metadata=metadata)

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
        if self._titles and self._titles != list(matrix.model_spec.column_names):
            raise CqrkitError(
                "This version of formulaic makes other columns of the formula than the one that "
                "fitted the model. Install that version, or fit the model again."
            )
        self._spec = matrix.model_spec
        return np.asarray(matrix, dtype=float)

    def _name_columns(self, n_coded: int) -> dict[Term, list[str]]:
        """Give each term's columns, and note where they stand."""
        titles = [*self._titles, *self._plain]
        plain = {code: [place] for place, code in enumerate(self._plain, n_coded)}
        made: dict[Term, list[str]] = {}
        for term in self._parts.linear + self._parts.varying + self._parts.indexed_by:
            made[term] = []
            for place in plain.get(term.factors[0].expr) or self._spec.term_indices[term]:
                name = unused(readable(titles[place]), self._places)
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
        index = [(self._index, each.expr) for each in syntax.factors_of(self._parts.indexed_by)]
        for column, code in [*index, *self._read.items()]:
            if is_date(values.get(code)):
                X[column] = values[code].array
        return X


def _categories(spec: ModelSpec) -> dict[str, list[Any]]:
    states = {key: state for key, (_, state) in spec.encoder_state.items()}
    return {
        key: list(state["categories"]) for key, state in states.items() if "categories" in state
    }


def _with_groups(X: pd.DataFrame, groups: dict[str, pd.Series], rows: np.ndarray) -> pd.DataFrame:
    """Add the complete rows' labels. A column of numbers that has another role is there already."""
    for name, labels in groups.items():
        if name not in X:
            X[name] = labels.array[rows]
    return X
