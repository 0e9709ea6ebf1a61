"""Read a table ``X``, and give each of its columns its role in the model."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from cvxpy.constraints import Equality, Zero
from sklearn.exceptions import DataConversionWarning

from ..additive._spread import Spread, column_names
from ..atoms._reweighting import AffineMap
from ..atoms._sums import variables_of
from ..atoms._variables import SPLINE_NAMES
from ..atoms.splines import Spline
from ..data import Data
from ..effects._bsplines import phases
from ..effects._list import (
    columns_read,
    is_plain_curve,
    read_effects,
    renamed,
    split_by_index,
    with_options,
)
from ..effects.curve import Curve
from ..effects.effect import Effect
from ..effects.random import Random
from ..errors import CqrkitError, DataError, ParameterError
from ..problems._layout import linear_layout
from ..problems._user_terms import UserTerms, as_list, asks_for_rows
from ..selection._curve_path import suits_windows
from ..stages._refusals import refuse
from ..support._arguments import MAX_COLUMNS, as_several, is_word, listing, positions
from ..support._columns import (
    Columns,
    Predictors,
    count_columns,
    parse_dates,
    read_matrix,
    read_vector,
    refuse_dates,
    too_many_columns,
)
from ..support._stats import Array
from ._fit import Fit, Names

if TYPE_CHECKING:
    from ..io._encoding import Encoder

_UNSEEN = -1.0
_EXACT = 2**53  # whole numbers beyond this differ by less than floats can tell


def learn_labels(column: Any) -> Array | None:
    """Give a column's sorted labels, or None if its own numbers or dates can serve as codes."""
    values = np.asarray(column)
    if values.dtype.kind in "fbM" or (
        values.dtype.kind in "iu" and abs(values).max(initial=0) < _EXACT
    ):
        return None
    return np.asarray(pd.factorize(values, sort=True)[1])


def as_codes(column: Any, labels: Array | None, name: str) -> Any:
    """Give each label's place among the fitted ones: −1 if it is new, and NaN if missing."""
    if labels is None:
        return column
    values = np.atleast_1d(np.asarray(column))
    missing = pd.isna(values)
    if len(given := values[~missing]) and _is_text(given[:1]) != _is_text(labels):
        fitted = " and ".join("text" if each else "not text" for each in _is_text(labels))
        if not (pd.Index(labels, tupleize_cols=False).get_indexer(given[:1]) >= 0).all():
            raise DataError(
                f"The fitted labels of {name!r} are {fitted}, such as {labels[0]!r}; got "
                f"{given[0]!r}. Give the same type, or every group would count as a new one."
            )
    codes = pd.Index(labels, tupleize_cols=False).get_indexer(values)
    return np.where(missing, np.nan, np.where(codes < 0, _UNSEEN, codes))


def _is_text(values: Iterable[object]) -> list[bool]:
    """Tell whether the first label is text or, if its groups are nested, each part of it."""
    first = next(iter(values))
    return [isinstance(part, str) for part in (first if isinstance(first, tuple) else [first])]


@dataclass(frozen=True)
class Features:
    """The columns of the training table, and the role of each."""

    names: tuple[str, ...]
    named: bool
    index: list[int]
    varying: list[int]
    linear: list[int]
    further: list[int]  # which effects read; each may have another role too

    def split(self, table: Columns) -> tuple[Columns, ...]:
        """Give the index, the varying, the linear and the further columns."""
        return tuple(map(table.take, (self.index, self.varying, self.linear, self.further)))

    def read(self, table: Any, labels: Mapping[str, Array | None]) -> Columns:
        """Read a new table. A frame's columns are found by name. ``labels`` are those of `Data`."""

        def coded(_: list[str], columns: list[Any]) -> list[Any]:
            pairs = zip(self.names, columns, strict=False)
            known = [as_codes(column, labels.get(name), name) for name, column in pairs]
            return known + columns[len(known) :]

        given = tuple(getattr(table, "columns", self.names))
        if self.named and given != self.names:
            present = set(given)
            if missing := [name for name in self.names if name not in present]:
                raise DataError(f"X lacks {listing(missing)}, which the model was fitted on.")
            table = table[list(self.names)]
        columns = read_matrix(table, "X", allow_vector=False, recode=coded if labels else None)
        if len(columns.names) != len(self.names):
            raise DataError(
                f"X has {len(columns.names)} features, but VaryingCoefficientRegressor is "
                f"expecting {len(self.names)} features as input; give the columns it was fitted on."
            )
        return columns


def read_training(
    X: Any, y: Any, groups: Sequence[Any] = ()
) -> tuple[Columns, Columns, dict[str, Array | None]]:
    """Check the arguments of ``fit``. Give the labels of the columns that name ``groups`` too."""
    labels: dict[str, Array | None] = {}

    def coded(names: list[str], columns: list[Any]) -> list[Any]:
        for j in positions("Random", list(dict.fromkeys(groups)), names):
            labels[names[j]] = learn_labels(columns[j])
        pairs = zip(names, columns, strict=True)
        return [as_codes(column, labels.get(name), name) for name, column in pairs]

    if y is None:
        raise DataError("fit requires y to be passed, but the target y is None; give the response.")
    columns = read_matrix(X, "X", allow_vector=False, recode=coded if groups else None)
    response = read_vector(y, "y")
    names = columns.names
    n = len(columns.values)
    if not names and not hasattr(X, "columns"):
        raise DataError(
            f"X has 0 feature(s) (shape=({n}, 0)) while a minimum of 1 is required; add a column."
        )
    if len(response.values) != n:
        raise DataError(f"X has {n} rows and y has {len(response.values)}; make them agree.")
    if not hasattr(y, "columns") and np.ndim(np.asarray(y)) == 2:
        message = "A column-vector y was passed when a 1d array was expected; it is read as one."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    return columns, response, labels


# Give each column of the user's table its role: index, varying, linear, or read by an effect.

_GRID_POINTS = 101

Arguments = dict[str, Any]


def read_table(
    X: Any, y: Any, weights: Any, clusters: Any, arguments: Arguments
) -> tuple[Features, Data, Arguments]:
    """Read the arguments of ``fit``, with the roles that the estimator's arguments give.

    It also gives those arguments spelt out: ``effects`` takes in ``smooth`` and names its columns,
    and ``smoother`` is a `Spline` wherever it stands for one.
    """
    # One column may be the index, which the limit does not count.
    if arguments["penalty"] is None and (count := count_columns(X)) > MAX_COLUMNS + 1:
        raise too_many_columns("X", count)
    given = [] if arguments["effects"] is None else as_several(arguments["effects"])
    groups = [each.columns[0] for each in given if isinstance(each, Random)]
    table, response, labels = read_training(X, y, groups)
    names = table.names
    index, varying = _index_and_varying(arguments, names)
    effects, linear = read_effects(given, names)
    _refuse_factors(X, effects)
    smooth = [names[j] for j in positions("smooth", arguments["smooth"], names)]
    if taken := [name for name in smooth + linear if name in (index, *varying)]:
        argument = "smooth" if taken[0] in smooth else "effects"
        raise ParameterError(
            f"{taken[0]!r} is the index or a varying column already; drop it from {argument}."
        )
    effects = [*map(Curve, smooth), *effects]
    smoother = _smoother(arguments, bool(effects))
    further = effects
    if isinstance(smoother, Spline):
        if index is None and not varying:
            index, smoother, effects = _first_curve_as_index(effects, linear, smoother)
        own, further = split_by_index(effects, index, set(names) - set(linear), smoother)
        varying += [name for name in own if name is not None and name not in varying]
    else:
        refuse({"kernel": True, "effects": effects})
    is_periodic = isinstance(smoother, Spline) and smoother.cycle is not None and index is not None
    # A periodic index is held as its phases, so the column itself is kept beside it.
    read = list(dict.fromkeys([*columns_read(further), *[str(index)] * is_periodic]))
    not_linear = {index, *varying, *read} - set(linear)
    features = Features(
        names,
        table.named,
        index=positions("index", index, names),
        varying=positions("varying", varying, names),
        linear=[j for j, name in enumerate(names) if name not in not_linear],
        further=positions("effects", read, names),
    )
    u, x, z, others = features.split(table)
    if index is not None and not table.named:  # `Data` calls an index that has no name "u"
        effects = [renamed(effect, index, "u") for effect in effects]
        others = replace(others, names=tuple("u" if name == index else name for name in read))
    if is_periodic and u.values.size:
        u = replace(u, values=phases(u.values, smoother.cycle, index))
    roles = response, u if u.names else None, x, z, weights
    fixed = _fixed_functions(arguments["beta_constraints"], z.names)
    data = Data(*roles, clusters=clusters, further=others, fixed=fixed)
    if labels:
        numbers = {index, *varying, *linear, *(effect.by for effect in effects)}
        numbers.update(columns_read([effect for effect in effects if not effect.is_random]))
        if clash := [name for name in labels if name in numbers and labels[name] is not None]:
            raise DataError(f"{clash[0]!r} holds labels, so it can only name groups.")
        only = tuple(name for name in labels if name not in numbers)
        data = data.changed(labels=labels, only_labels=only)
        if data.clusters is not None:
            data = data.changed(clusters=data.renumbered(data.clusters))
    return features, data, {**arguments, "smoother": smoother, "effects": effects}


def _fixed_functions(constraints: Any, names: Sequence[str]) -> Array | None:
    """Give a row for each linear function of ``β`` alone that an equality holds fixed."""
    functions = [f for f in as_list(constraints) if callable(f) and not asks_for_rows(f)]
    if not (functions and names):
        return None
    layout = linear_layout(0, len(names), tuple(names))
    variables = layout.variables()
    beta, equalities = variables["beta"], []
    for function in functions:
        # A function of other variables, or a faulty one, is for the stages to deal with.
        with suppress(CqrkitError):
            user = UserTerms("refit", function, None, layout)
            built = user.build(layout.views(variables)[0])[0]
            equalities += [each.expr for each in built if isinstance(each, Equality | Zero)]
    parts = [e for e in equalities if e.is_affine() and [v.id for v in e.variables()] == [beta.id]]
    return AffineMap.of(parts, beta).matrix.toarray() if parts else None


def data_names(features: Features, data: Data) -> list[str]:
    """Give each column of the table by the name that it has in the data."""
    return [data.u_name if j in features.index else name for j, name in enumerate(features.names)]


def _index_and_varying(arguments: Arguments, names: Sequence[str]) -> tuple[str | None, list[str]]:
    index = [names[j] for j in positions("index", arguments["index"], names)]
    varying = [names[j] for j in positions("varying", arguments["varying"], names)]
    if len(index) > 1:
        raise ParameterError(f"index must be one column; got {arguments['index']!r}.")
    if index and index[0] in varying:
        raise ParameterError(
            f"{index[0]!r} is the index, whose effect the baseline holds; drop it from varying."
        )
    return index[0] if index else None, varying


def _refuse_factors(X: Any, effects: Sequence[Effect]) -> None:
    """Refuse a categorical multiplier, whose labels would be taken for amounts."""
    factors = X.select_dtypes("category").columns if effects and isinstance(X, pd.DataFrame) else []
    for effect in effects:
        if effect.by in factors:
            raise DataError(
                f"{effect.by!r} is categorical, and the estimator takes by= as a number; for an "
                "effect for each group, give this effect to ck.fit."
            )


def _smoother(arguments: Arguments, has_effects: bool) -> Any:
    given = arguments["smoother"]
    if is_word(given, "auto"):
        is_joint = has_effects or arguments["shape"] is not None
        is_joint |= is_word(arguments["slopes"], "shrunk")
        is_joint |= bool(variables_of(arguments["penalty"]) & SPLINE_NAMES)
        given = "kernel" if suits_windows(arguments["curve_penalty"]) and not is_joint else "spline"
    return Spline() if is_word(given, "spline") else given


def _first_curve_as_index(
    effects: list[Effect], linear: list[str], spline: Spline
) -> tuple[str | None, Spline, list[Effect]]:
    """Let the first plain curve be the baseline. Its period becomes that of the index.

    The index's varying coefficients would all take that period, so a curve is passed over if a
    curve of its column, with a multiplier, does not ask for it.
    """
    varying = [
        with_options(e, spline) for e in effects if isinstance(e, Curve) and e.by is not None
    ]
    for first in effects:
        if is_plain_curve(first) and first.columns[0] not in linear:
            baseline = with_options(first, spline)
            periods = [each.spline.period for each in varying if each.columns == first.columns]
            if baseline.spline.period is not None and None in periods:
                continue
            effects = [baseline if each is first else each for each in effects]
            return str(first.columns[0]), replace(spline, period=baseline.spline.period), effects
    return None, spline, effects


def unread_columns(
    features: Features, fitted: Fit, excluded: Names, spread: Spread | None
) -> dict[str, float]:
    """Name the table's columns that only the excluded effects read, and give a typical value.

    A column with which the ``spread`` clearly changes is still read.
    """
    data, effects = fitted.data, fitted.effects
    needed = {*data.z_names, *columns_read(list(effects.without(excluded).values()))}
    needed |= {own for j, own in enumerate(column_names(data)) if spread and j in spread.sources}
    columns = data.columns | dict(zip(data.further_names, data.further.T, strict=True))
    return {
        name: float(np.quantile(columns[own], 0.5, method="lower"))
        for name, own in zip(features.names, data_names(features, data), strict=True)
        if excluded and own not in needed
    }


def read_rows(table: Any, features: Features, fitted: Fit, unread: dict[str, float]) -> Predictors:
    """Read a table to predict for. A frame may lack the ``unread`` columns."""
    if not unread:
        columns = features.read(table, fitted.data.labels)
    else:
        names = features.names
        if features.named and hasattr(table, "columns"):
            names = tuple(name for name in names if name not in unread)
        given = replace(features, names=names).read(table, fitted.data.labels)
        found = dict(zip(names, given.values.T, strict=True))
        found |= {name: np.full(len(table), value) for name, value in unread.items()}
        dated = set(compress(names, given.dates)) - set(unread)
        values = np.column_stack([found[name] for name in features.names])
        dates = tuple(name in dated for name in features.names)
        columns = replace(given, values=values, names=features.names, dates=dates)
    u, x, z, further = features.split(columns)
    refuse_dates(x)
    refuse_dates(z)
    inside = fitted.read_index(u) if u.names else np.zeros(len(z.values))
    further = replace(further, names=fitted.data.further_names)
    return Predictors(
        inside, x.values, z.values, fitted.effects.check_new_values(fitted.data, further)
    )


def read_responses(y: Any, count: int) -> Array:
    """Read the responses of this many new rows. A missing one is NaN."""
    values = np.asarray(y)
    missing = pd.isna(values)
    found = read_vector(np.where(missing, 0, values) if missing.any() else y, "y").values[:, 0]
    if len(found) != count:
        raise DataError(f"y has {len(found)} values and X has {count} rows; make them agree.")
    return np.where(missing.ravel(), np.nan, found)


def read_effect_values(
    name: str, new: Any, fitted: Fit, encoder: "Encoder | None", clips: bool
) -> tuple[list[Array], pd.Index | None]:
    """Read one effect's columns from a table. Give labels for the rows too.

    Unless it ``clips``, an index value stays outside the fitted range, where a slope differs.
    """
    effects, data = fitted.effects, fitted.data
    names = tuple(map(str, effects[name].columns))
    of_index = name in effects.index_curves
    dated = [data.dated if of_index else data.is_date(each) for each in names]
    if new is None:
        values = fitted.shown_points(name, _GRID_POINTS)
        shown = {each: data.as_given(each, own) for each, own in zip(names, values, strict=True)}
        return values, pd.DataFrame(shown).set_index([*names]).index
    columns = [
        read_vector(
            parse_dates(column) if is_date else as_codes(column, data.labels.get(each), each), each
        )
        for each, column, is_date in zip(
            names, _columns_in(new, names, encoder), dated, strict=True
        )
    ]
    if len({len(column.values) for column in columns}) > 1:
        raise DataError(f"The columns {listing(names)} differ in length; make them agree.")
    if of_index:
        warns = effects[name].beyond is not None
        values = [data.read_index(columns[0], effects.period, warns, clips and warns)]
    else:
        named = [
            replace(column, names=(each,)) for each, column in zip(names, columns, strict=True)
        ]
        values = [effects.check_new_values(data, column)[:, 0] for column in named]
    return values, new.index if isinstance(new, pd.DataFrame | pd.Series) else None


def _columns_in(table: Any, names: Sequence[str], encoder: "Encoder | None") -> list[Any]:
    """Give the named columns of a frame or a dict, or those of an array in their order."""
    if isinstance(table, pd.Series) and encoder is not None and table.name in encoder.inputs:
        table = table.to_frame()  # which the formula may have to transform
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        if len(names) == 1:
            return [table]
        values = read_matrix(table, "new").values
        if values.shape[1] != len(names):
            raise DataError(f"new must have the columns {listing(names)}; got {values.shape[1]}.")
        return list(values.T)
    if encoder is not None:
        return [encoder.column(name, table) for name in names]
    present = set(table if isinstance(table, Mapping) else table.columns)
    if missing := [name for name in names if name not in present]:
        raise DataError(f"new lacks {listing(missing)}, which this effect reads.")
    return [table[name] for name in names]
