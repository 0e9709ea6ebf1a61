"""Find and call the methods that a user's penalty defines."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..atoms._keywords import keyword
from ..atoms._penalty import Penalty, PenaltyContext
from ..atoms.penalties import ConcavePenalty
from ..errors import ParameterError
from ..problems._user_terms import asks_for_rows
from ..support._arguments import is_number
from ..support._stats import Array
from ..support._subclasses import idle_methods, names_reached, refuse_idle_methods, users_method


def own_method(penalty: Penalty, name: str) -> Callable[..., Any] | None:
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


def asks_for_context(method: Callable[..., Any]) -> bool:
    """Whether its second argument has no default, or is called ``context``."""
    for second in list(inspect.signature(method).parameters.values())[1:2]:
        is_single = second.kind not in (second.VAR_POSITIONAL, second.VAR_KEYWORD)
        return is_single and (second.default is second.empty or second.name == "context")
    return False


def call(method: Callable[..., Any], beta: Any, context: PenaltyContext | None) -> Any:
    """Call a penalty's method, with the context if it asks for one."""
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


def refuse_idle_penalty_methods(penalty: Any) -> None:
    """Refuse a method of a user's penalty that the selection could not call, or would not."""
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
    if is_written_out and isinstance(penalty, Penalty) and keyword(penalty, "on") is not None:
        raise ParameterError(
            f"{name} has an expression or constraints of its own, so it cannot take on; write the "
            "map into its expression."
        )
    is_concave = isinstance(penalty, ConcavePenalty)
    refuse_idle_methods(penalty, ["derivative"] * is_concave + called)
