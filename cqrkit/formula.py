"""Fit a model from a formula and a data frame."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .atoms._keywords import changed_keywords, keyword
from .atoms._penalty import group_positions
from .atoms._sums import BasePenalty, each_part
from .atoms.curve_penalties import CurvePenalty
from .atoms.penalties import GroupLasso
from .effects._list import changed, read_effects
from .effects.curve import Curve
from .effects.effect import Effect
from .effects.random import Random
from .effects.surface import Surface
from .errors import CqrkitWarning, ParameterError
from .estimator import VaryingCoefficientRegressor
from .model._fit import Origin
from .support._arguments import as_several, instance, is_several, is_word, listing
from .support._columns import warn_if_reordered
from .support._runtime import collect_warnings, warn
from .support._types import Frame, Table

if TYPE_CHECKING:
    from .io._encoding import Encoded

__all__ = ["fit"]

_Terms = dict[str, list[str]]  # the columns that each term made

_SPELLING = str.maketrans('"', "'", " `")  # takes out what does not tell two terms apart
_EFFECTS = {"s": Curve, "te": Surface, "re": Random}
_FROM_FORMULA = {
    "index": "y ~ linear | varying | index",
    "varying": "y ~ linear | varying | index",
    "smooth": "y ~ linear + s(smooth) | index",
}


def fit(
    formula: str,
    frame: Frame | Mapping[str, Table],
    weights: str | Table | None = None,
    context: Mapping[str, object] | None = None,
    *,
    clusters: str | Table | None = None,
    **arguments: Any,
) -> VaryingCoefficientRegressor:
    """Fit ``y = α0(u) + x'α(u) + z'β + ε``, written as ``"y ~ z | x | u"``.

    A formula is Python code, so it must come from a source that you trust.

    Parameters
    ----------
    formula : str
        ``"y ~ linear | varying | index"``, ``"y ~ linear | index"`` or ``"y ~ linear"``, with
        ``1`` for an empty part. Terms are written as in formulaic: ``C(group)``, ``log(x)``.
        In the linear part, ``s(w)`` is a `Curve` of ``w``, and takes its arguments:
        ``s(age, by=dose, shape="increasing")``. A factor as ``by`` gives each category a curve.
        In the same way ``te(a, b)`` is a `Surface`, and ``re(school)`` a `Random` effect.
    frame : pandas.DataFrame, polars.DataFrame or dict of columns
        Rows with a missing value in a used column are left out, with a warning.
    weights : str or array_like of shape (n,), optional
        Frequencies: a column's name, or one number for each row of the frame.
    context : mapping, optional
        Functions and constants that the formula uses.
    clusters : str or array_like of shape (n,), optional
        A column's name, or one label for each row of the frame. Inference then allows for
        correlation within a cluster. A row without a label is left out.
    **arguments
        Those of `VaryingCoefficientRegressor`, except ``index``, ``varying`` and ``smooth``. In
        ``shape``, ``spread``, and a penalty's ``exempt`` and ``groups``, a term's name stands for
        all its columns. ``effects`` may read any column of the frame.

    Returns
    -------
    VaryingCoefficientRegressor
        Fitted. Its ``predict`` takes frames with the columns that the formula reads.

    Notes
    -----
    - An infinite value, such as ``log(0)``, is an error.
    - A formula past the limits on columns is refused before they are built. So is a factor with a
      category for every row (above 20 rows), which is nearly always an ID.
    - Transformations such as ``scale`` ignore the weights.
    - When predicting, an ordered factor keeps its fitted categories.
    - If the fitted times had a time zone, new times need one too, though it may differ. Otherwise
      they must have none.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> model = ck.fit("y ~ z1 + z2 + z3 | x1 + x2 | u", X.assign(y=y), bandwidth=0.3)
    >>> model.linear_names_, model.varying_names_
    (['z1', 'z2', 'z3'], ['x1', 'x2'])
    """
    from .io import _frames as frames  # formulaic is slow to import, and only this call needs it
    from .io._encoding import encode
    from .io._formula import GROUPING, Call, lookup

    _check_names(arguments)
    if context is not None:
        instance("context", context, Mapping, "{'f': f}")  # type: ignore[type-abstract]
    given = None if weights is None else frames.read_weights(frame, weights)
    labels = None if clusters is None else frames.named_or_given(frame, clusters, "clusters")
    keep = frames.usable_rows(given, labels)
    reserved = [name for name in (weights, clusters) if isinstance(name, str)]
    penalised = arguments.get("penalty") is not None
    effects, linear = read_effects(arguments.get("effects"), frames.column_names(frame))
    if linear:
        raise ParameterError(f"Give the linear column {linear[0]!r} in the formula.")
    calls = [
        Call(
            [*map(lookup, map(str, each.columns))],
            each.by and lookup(str(each.by)),
            {},
            GROUPING * each.is_random,
        )
        for each in effects
    ]
    with collect_warnings() as doubts:
        warn_if_reordered(frame, weights=weights, clusters=clusters)
        encoded = encode(
            formula, frame, context, keep, reserved, penalised=penalised, effects=calls
        )

    n_dropped = encoded.n_dropped - (0 if given is None else int(np.count_nonzero(given == 0)))
    if n_dropped:
        count = f"{n_dropped:,} of {len(encoded.rows):,}"
        doubts.append(CqrkitWarning(f"Left out {count} rows for missing values."))
    for doubt in doubts:
        warn(doubt)
    terms = {term: names for term, names in encoded.terms.items() if names[0] != encoded.index}
    arguments = _with_columns(arguments, terms, encoded) | _effects(encoded, effects)
    model = VaryingCoefficientRegressor(encoded.index, encoded.varying, **arguments)
    return model.fit_encoded(
        encoded,
        None if given is None else given[encoded.rows],
        Origin([str(doubt) for doubt in doubts], n_dropped, encoded.rows, terms, encoded.factors),
        None if labels is None else labels[encoded.rows].set_axis(encoded.X.index),
        lambda: frames.whole(frame)[encoded.rows],
    )


def _check_names(arguments: Iterable[str]) -> None:
    known = [n for n in VaryingCoefficientRegressor().get_params() if n not in _FROM_FORMULA]
    for name in arguments:
        if name in _FROM_FORMULA:
            raise ParameterError(f"Give {name} in the formula: {_FROM_FORMULA[name]!r}.")
        if name not in known:
            allowed = listing(["weights", "context", "clusters", *known], most=len(known) + 3)
            raise ParameterError(f"fit has no argument {name!r}; it takes {allowed}.")


def _with_columns(arguments: dict[str, Any], terms: _Terms, encoded: Encoded) -> dict[str, Any]:
    """Give the estimator's arguments, with the terms that they name replaced by their columns."""
    arguments = dict(arguments)
    varying = {term: names for term, names in terms.items() if names[0] in encoded.varying}
    curves = {*encoded.varying, *encoded.smooth} - set(encoded.also_linear)
    linear = {term: names for term, names in terms.items() if names[0] not in curves}
    if isinstance(arguments.get("penalty"), BasePenalty):
        arguments["penalty"] = each_part(
            arguments["penalty"], lambda part: _grouped(_exempting(part, linear), linear)
        )
    by_factor = {each.by: each.multipliers for each in encoded.effects if each.by}
    if isinstance(arguments.get("curve_penalty"), CurvePenalty):
        arguments["curve_penalty"] = each_part(
            arguments["curve_penalty"], lambda part: _exempting(part, varying | by_factor)
        )
    every = encoded.terms | {f"s({name})": [name] for name in encoded.smooth}
    every = by_factor | every
    if isinstance(shape := arguments.get("shape"), Mapping):
        arguments["shape"] = {name: shape[key] for key in shape for name in _columns([key], every)}
    spread = arguments.get("spread")
    if spread is not None and not is_word(spread, "auto"):
        arguments["spread"] = _columns(spread, every)
    return arguments


def _effects(encoded: Encoded, given: list[Effect]) -> dict[str, Any]:
    """Give the estimator's argument for each written and each given effect, on the made columns."""
    written = encoded.effects[: len(encoded.effects) - len(given)]
    is_plain = all(
        each.call.function == "s" and not (each.multipliers or each.call.options)
        for each in written
    )
    if is_plain and not given and not {encoded.index, *encoded.varying} & set(encoded.smooth):
        return {"smooth": encoded.smooth} if written else {}
    originals = [
        _EFFECTS[each.call.function](*each.columns, **each.call.options) for each in written
    ] + given
    effects: list[Effect | str] = []
    for effect, (columns, multipliers, *_) in zip(originals, encoded.effects, strict=True):
        for by in list[str | None](multipliers) or [None]:
            name = f"{effect.name}, {by}" if effect.name and len(multipliers) > 1 else effect.name
            effects.append(changed(effect, columns=tuple(columns), by=by, name=name))
    return {"effects": effects + encoded.also_linear}


def _columns(named: Any, terms: _Terms) -> list[Any]:
    """Give the columns of one or several terms. The estimator judges anything else."""
    items = as_several(named)
    nested = [_columns_of(item, terms) if isinstance(item, str) else [item] for item in items]
    return [column for group in nested for column in group]


def _columns_of(name: str, terms: _Terms) -> list[str]:
    """Find a term by its name, or as it was typed: ``I(x**2)`` is named ``I(x ** 2)``."""
    if name in terms or not re.search(r"[(`]", name):
        return terms.get(name, [name])
    alike = [term for term in terms if term.translate(_SPELLING) == name.translate(_SPELLING)]
    return terms[alike[0]] if len(alike) == 1 else [name]


def _exempting(penalty: Any, terms: _Terms) -> Any:
    if penalty.exempt is not None and (exempt := _columns(penalty.exempt, terms)):
        return replace(penalty, exempt=exempt)
    return penalty


def _grouped(penalty: Any, terms: _Terms) -> Any:
    """Spell out ``groups="terms"``, and the terms that are named in groups of the user's."""
    is_group_lasso = isinstance(penalty, GroupLasso)
    groups = penalty.groups if is_group_lasso else keyword(penalty, "groups")
    if is_several(groups) and all(map(is_several, groups)):
        groups = [_columns(group, terms) for group in groups]
    elif (isinstance(groups, str) or is_group_lasso) and not _names_tell_apart(terms):
        groups = [names for names in terms.values() if len(names) > 1]
    else:
        return penalty
    if is_group_lasso:
        return replace(penalty, groups=groups)
    return changed_keywords(penalty, groups=groups)


def _names_tell_apart(terms: _Terms) -> bool:
    """Tell whether the columns' names are enough to find the terms, as they nearly always are."""
    linear = [name for names in terms.values() for name in names]
    by_name = group_positions("terms", linear, np.ones(len(linear), bool))
    return [[linear[j] for j in group] for group in by_name] == list(terms.values())
