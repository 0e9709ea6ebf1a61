"""Fit a model from a formula and a data frame."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .atoms._penalty import Penalty
from .atoms.curve_penalties import CurveLasso
from .atoms.penalties import GroupLasso
from .errors import CqrkitWarning, ParameterError
from .estimator import VaryingCoefficientRegressor
from .model._fitted import Origin
from .support._arguments import instance, listing
from .support._runtime import collect_warnings, warn
from .support._types import Frame, Table

__all__ = ["fit"]


def fit(
    formula: str,
    frame: Frame | Mapping[str, Table],
    weights: str | Table | None = None,
    context: Mapping[str, object] | None = None,
    **arguments: Any,
) -> VaryingCoefficientRegressor:
    """Fit ``y = α0(u) + x'α(u) + z'β + ε``, written as ``"y ~ z | x | u"``.

    A formula is Python code, so it must come from a source that you trust.

    Parameters
    ----------
    formula : str
        ``"y ~ linear | varying | index"``, ``"y ~ linear | index"`` or ``"y ~ linear"``, with
        ``1`` for an empty part. Terms are written as in formulaic: ``C(group)``, ``log(x)``.
    frame : pandas.DataFrame, polars.DataFrame or dict of columns
        Rows with a missing value in a used column are left out, with a warning.
    weights : str or array_like of shape (n,), optional
        Frequencies: a column's name, or one number for each row of the frame.
    context : mapping, optional
        Functions and constants that the formula uses.
    **arguments
        Those of `VaryingCoefficientRegressor`, except ``index`` and ``varying``. In a penalty's
        ``exempt`` and ``groups``, a term's name stands for all its columns.

    Returns
    -------
    VaryingCoefficientRegressor
        Fitted. Its ``predict`` takes frames with the columns that the formula reads.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> model = ck.fit("y ~ z1 + z2 + z3 | x1 + x2 | u", X.assign(y=y), bandwidth=0.3)
    >>> model.linear_names_, model.varying_names_
    (['z1', 'z2', 'z3'], ['x1', 'x2'])
    """
    from .io import _frames as frames
    from .io._encoding import encode

    _check_names(arguments)
    if context is not None:
        instance("context", context, Mapping, "{'f': f}")  # type: ignore[type-abstract]
    given = None if weights is None else frames.read_weights(frame, weights)
    keep = None if given is None else given > 0
    reserved = [weights] if isinstance(weights, str) else []
    with collect_warnings() as doubts:
        encoded = encode(formula, frame, context, keep, reserved)
    terms = {term: names for term, names in encoded.terms.items() if names[0] != encoded.index}
    for key, kind in ("penalty", Penalty), ("curve_penalty", CurveLasso):
        if isinstance(arguments.get(key), kind):
            varying = kind is CurveLasso
            own = {k: v for k, v in terms.items() if (v[0] in encoded.varying) == varying}
            arguments[key] = _by_columns(arguments[key], own)

    n_dropped = encoded.n_dropped - (0 if given is None else int(np.count_nonzero(given == 0)))
    if n_dropped:
        count = f"{n_dropped:,} of {len(encoded.rows):,}"
        doubts.append(CqrkitWarning(f"Left out {count} rows for missing values."))
    for doubt in doubts:
        warn(doubt)
    model = VaryingCoefficientRegressor(encoded.index, encoded.varying, **arguments)
    origin = Origin([str(doubt) for doubt in doubts], n_dropped, encoded.rows, terms)
    return model.fit_encoded(encoded, None if given is None else given[encoded.rows], origin)


def _check_names(arguments: Iterable[str]) -> None:
    from_formula = ("index", "varying")
    known = [n for n in VaryingCoefficientRegressor().get_params() if n not in from_formula]
    for name in arguments:
        if name in from_formula:
            raise ParameterError(f"Give {name} in the formula: 'y ~ linear | varying | index'.")
        if name not in known:
            allowed = listing(["weights", "context", *known], most=len(known) + 2)
            raise ParameterError(f"fit has no argument {name!r}; it takes {allowed}.")


def _by_columns(penalty: Any, terms: dict[str, list[str]]) -> Any:
    """Give the penalty with the terms that it names replaced by their columns."""

    def columns(named: Any) -> list[Any]:
        items = named if _is_list(named) else [named]
        nested = [terms.get(item, [item]) if isinstance(item, str) else [item] for item in items]
        return [column for group in nested for column in group]

    if penalty.exempt is not None and (exempt := columns(penalty.exempt)):
        penalty = replace(penalty, exempt=exempt)
    if not isinstance(penalty, GroupLasso):
        return penalty
    if penalty.groups is None:
        linear = [name for names in terms.values() for name in names]
        by_name: Any = penalty.for_columns(linear, np.ones(len(linear), bool))
        if [[linear[j] for j in group] for group in by_name.groups] == list(terms.values()):
            return penalty  # the names tell the terms apart, as they nearly always do
        return replace(penalty, groups=[names for names in terms.values() if len(names) > 1])
    if _is_list(penalty.groups) and all(map(_is_list, penalty.groups)):
        return replace(penalty, groups=[columns(group) for group in penalty.groups])
    return penalty  # the select stage says what is wrong with it


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
