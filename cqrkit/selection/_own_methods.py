"""Find and call the methods that a user's penalty defines."""

import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms._balance import at_values
from ..atoms._keywords import given_keywords, keyword
from ..atoms._penalty import PenaltyContext
from ..atoms._reweighting import overlap
from ..atoms._sums import BasePenalty, parts_of
from ..atoms.function_penalty import Penalty
from ..atoms.penalties import ConcavePenalty, ConvexPenalty, ElasticNet, GroupLasso
from ..errors import CqrkitWarning, ParameterError
from ..problems._constraints import value_of
from ..problems._expressions import ByColumn
from ..problems._user_terms import asks_for_rows
from ..support._arguments import is_number, required_arguments
from ..support._runtime import warn
from ..support._stats import Array
from ..support._subclasses import idle_methods, names_reached, refuse_idle_methods, users_method


def own_method(penalty: BasePenalty, name: str) -> Callable[..., Any] | None:
    """Give a method that takes ``beta``. A field or any other attribute of that name is not one."""
    if not inspect.isroutine(getattr(type(penalty), name, None)):
        return None
    if name != "expression" and name in vars(penalty):
        return None
    method = getattr(penalty, name)
    try:
        inspect.signature(method).bind_partial(None)
    except TypeError:
        return None
    return method


def has_own_expression(penalty: Any) -> bool:
    """Whether a concave penalty has replaced the weighted L1 norm that stands in for it."""
    is_concave = isinstance(penalty, ConcavePenalty)
    return is_concave and type(penalty).expression is not ConcavePenalty.expression


def needs_one_slope(penalty: Any) -> bool:
    """Whether a penalty makes sense only for the one vector of coefficients of a refit."""
    return any(
        has_own_expression(part)
        or own_method(part, "constraints")
        or given_keywords(part).keys() & {"on", "initial"}
        for _, part in parts_of(penalty)
    )


def asks_for_context(method: Callable[..., Any]) -> bool:
    """Whether its second argument has no default, or is called ``context``."""
    for second in list(inspect.signature(method).parameters.values())[1:2]:
        is_single = second.kind not in (second.VAR_POSITIONAL, second.VAR_KEYWORD)
        return is_single and (second.default is second.empty or second.name == "context")
    return False


def call(method: Callable[..., Any], beta: Any, context: PenaltyContext | None) -> Any:
    """Call a penalty's method, with the context if it asks for one."""
    if context is not None and isinstance(beta, cp.Expression):
        beta = ByColumn(beta, None, context.names)
    if not asks_for_context(method):
        return method(beta)
    second = list(inspect.signature(method).parameters.values())[1]
    with np.errstate(divide="ignore", invalid="ignore"):  # the term is checked for such numbers
        if second.kind is second.KEYWORD_ONLY:
            return method(beta, **{second.name: context})
        return method(beta, context)


def own_df(penalty: Any, values: Array, context: PenaltyContext) -> float:
    """Give what the penalty's own method ``df`` makes of some values, once it is checked."""
    with users_method(penalty, "df", "a NumPy array of coefficients"):
        df = call(penalty.df, values, context)
    if not (is_number(df) and df >= 0):
        name = type(penalty).__name__
        raise ParameterError(f"{name}.df must give a number of 0 or more; it gave {df!r}.")
    return df


def usable_prox(
    penalty: Any, term: cp.Expression, beta: cp.Variable
) -> Callable[[Array, float], Array] | None:
    """Find a convex penalty's proximal map. A user's must agree with its ``term`` in ``beta``."""
    prox = own_method(penalty, "prox") if isinstance(penalty, ConvexPenalty) else None
    prox = penalty.prox if isinstance(penalty, Penalty) else prox
    if prox is None or not (isinstance(penalty, Penalty) or len(required_arguments(prox)) == 2):
        return None
    for kind in (ElasticNet, GroupLasso):
        if type(penalty).prox is kind.prox:  # a subclass may have changed the rest
            is_same = type(penalty).expression is kind.expression
            is_plain = not own_method(penalty, "constraints")
            overlaps = kind is GroupLasso and overlap(penalty.groups or [])
            return prox if is_same and is_plain and not overlaps else None
    fault: str | None
    if own_method(penalty, "constraints") or len(term.variables()) > 1:
        fault = "belongs to a penalty with constraints or variables of its own"
    elif (fault := _prox_fault(prox, term, beta)) is None:
        return lambda values, step: np.asarray(prox(values, step), float)
    warn(
        CqrkitWarning(
            f"{type(penalty).__name__}.prox {fault}, so it is not used and the fit is slower. It "
            "must give the b that minimises step * P(b) + ‖b − values‖² / 2; if it is meant for "
            "something else, rename it."
        )
    )
    return None


def _prox_fault(prox: Callable[..., Any], term: cp.Expression, beta: cp.Variable) -> str | None:
    """Say what is wrong with a proximal map, if anything: no point near its answer is better."""
    rng = np.random.default_rng(0)
    for size, step in (1.0, 0.3), (0.1, 0.01), (10.0, 1.0), (1.0, 3.0):
        values = size * rng.normal(size=beta.size)
        try:
            found = np.asarray(prox(values.copy(), step), float)
        except Exception as error:
            return f"raised {error!r}"
        if found.shape != values.shape or not np.isfinite(found).all():
            return f"did not give {beta.size} finite numbers"
        away = values - found
        moves = [found, away, found * rng.normal(size=beta.size), away * (found == 0)]
        objectives = []
        for point in [found, *(found + sign * 1e-3 * move for move in moves for sign in (1, -1))]:
            with at_values([(beta, point)]):
                objectives.append(step * value_of(term) + np.sum((point - values) ** 2) / 2)
        own, *others = objectives
        if not np.isfinite(own) or any(each < own - 1e-9 * abs(own) for each in others):
            return "is not the proximal map of its expression"
    return None


def refuse_idle_penalty_methods(penalty: Any) -> None:
    """Refuse a method of a user's penalty that the selection could not call, or would not."""
    if isinstance(penalty, Penalty):
        return
    name = type(penalty).__name__
    called = ["expression", "constraints", "df"]
    idle = idle_methods(penalty)
    for method in called:
        if method in idle and own_method(penalty, method) is None:
            raise ParameterError(
                f"{name}.{method} would never be called, since it takes no coefficients; define it "
                f"as {method}(self, beta), or rename it."
            )
        if (given := own_method(penalty, method)) and asks_for_rows(given):
            raise ParameterError(
                f"{name}.{method} gets the coefficients, not fitted or residuals; call its "
                "argument beta. For those, use beta_constraints or a stage's constraints."
            )
    if has_own_expression(penalty):
        if list(inspect.signature(penalty.expression).parameters)[1:2] in ([], ["lam"]):
            raise ParameterError(
                f"{name}.expression cannot be used. A concave penalty's is the whole term, λ "
                "included: define expression(self, beta, context, *, lam). For λ times a fixed "
                "expression(self, beta), subclass ConvexPenalty."
            )
        if "derivative" in idle and "expression" not in names_reached(type(penalty).expression):
            raise ParameterError(
                f"{name}.derivative would never be called, since {name}.expression takes its "
                "place; call super().expression there, or drop one of them."
            )
    is_written_out = has_own_expression(penalty) or own_method(penalty, "constraints")
    if is_written_out and isinstance(penalty, BasePenalty) and keyword(penalty, "on") is not None:
        raise ParameterError(
            f"{name} has an expression or constraints of its own, so it cannot take on; write the "
            "map into its expression."
        )
    is_concave = isinstance(penalty, ConcavePenalty)
    refuse_idle_methods(penalty, ["derivative"] * is_concave + called)
