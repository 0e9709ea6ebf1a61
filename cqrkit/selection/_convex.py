"""A convex penalty at work: its expression, and its own constraints and degrees of freedom."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from scipy import sparse

from ..atoms._calling import users_method
from ..atoms._context import PenaltyContext
from ..atoms._keywords import keyword
from ..atoms.penalties import ConvexPenalty, ElasticNet, GroupLasso
from ..errors import NotConvexError, ParameterError
from ..problems._expressions import times
from ..problems._layout import Values
from ..problems._regression import Regression
from ..problems._user_terms import as_list, validate_term
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._stats import SolveStats
from ..support._arguments import is_number
from ..support._stats import Array
from ._columns import for_whole
from ._freedom import Kinks, find_kinks
from ._penalised import Penalised, Solve


class ConvexProblem(Penalised):
    """The penalty's term is compiled once, and λ multiplies it."""

    def regression(self, lam: float) -> Regression:
        self._checked  # noqa: B018 (the check runs once, before the first problem is built)
        ties = self._constraints if _method(self.penalty, "constraints") else None
        return replace(self.linear, penalty=self._term, lam=lam, penalty_constraints=ties)

    def solver(self, choice: SolverChoice, stats: SolveStats) -> Solve:
        choice = for_whole(self.linear, choice)
        solver = RegressionSolver(self.regression(1.0), self.least_scale, choice, stats)
        return lambda lam: solver.solve(lam=lam)

    def value(self, lam: float) -> float:
        term = self._term({"beta": cp.Constant(self.start.reference.beta)})
        return np.nan if term.variables() else lam * float(term.value)

    def shrunk(self, beta: Array, lam: float) -> Array:
        return self.penalised & (beta != 0) & (lam > 0)

    def end(self, solve: Solve) -> Answer:
        return solve(0.0) if _method(self.penalty, "constraints") else super().end(solve)

    def df(self, beta: Array) -> float:
        own = (beta * self.units)[self.penalised]
        exempt = int(np.count_nonzero(beta[~self.penalised]))
        if _method(self.penalty, "df"):
            return exempt + self._given_df(own)
        if self._only_drops_columns:
            return super().df(beta)
        if self._kinks is None:
            return np.nan
        noise = (self.start.scale / self.spreads * self.units)[self.penalised]
        return exempt + self._kinks.df(own, noise)

    @cached_property
    def _context(self) -> PenaltyContext:
        names = [self.names[j] for j in np.flatnonzero(self.penalised).tolist()]
        return PenaltyContext((self.start.beta * self.units)[self.penalised], names, self.groups)

    @cached_property
    def _checked(self) -> tuple[cp.Expression, cp.Variable]:
        """The penalty's term, and the variable in which it is written."""
        beta = cp.Variable(len(self._context.names), name="beta")
        return _checked_term(self.penalty, beta, self._context), beta

    @cached_property
    def _kinks(self) -> Kinks | None:
        return None if _method(self.penalty, "constraints") else find_kinks(*self._checked)

    @property
    def _only_drops_columns(self) -> bool:
        expression = type(self.penalty).expression
        if expression is ElasticNet.expression:
            return bool(self.penalty.l1_ratio > 0)
        return expression is GroupLasso.expression

    def _own(self, named: Values) -> cp.Expression:
        """Give the penalised coefficients, in the penalty's units."""
        rows = sparse.diags_array(self.units, format="csr")[np.flatnonzero(self.penalised)]
        return times(rows, named["beta"])

    def _term(self, named: Values) -> cp.Expression:
        return self.multiplier * _call(self.penalty.expression, self._own(named), self._context)

    def _constraints(self, named: Values) -> list[cp.Constraint]:
        return as_list(_call(self.penalty.constraints, self._own(named), self._context))

    def _given_df(self, beta: Array) -> float:
        with users_method(self.penalty, "df", "a NumPy array of coefficients"):
            df = _call(self.penalty.df, beta, self._context)
        if not (is_number(df) and df >= 0):
            name = type(self.penalty).__name__
            raise ParameterError(f"{name}.df must give a number of 0 or more; it gave {df!r}.")
        return df


def check_before_solving(penalty: ConvexPenalty, count: int) -> None:
    """Check all that does not need the first estimate, for a penalty on this many columns."""
    methods = [_method(penalty, name) for name in ("expression", "constraints", "df")]
    if any(method and _asks_for_context(method) for method in methods):
        return
    if keyword(penalty, "groups") is not None:
        raise ParameterError(
            f"{type(penalty).__name__} takes no context, so it cannot see groups; use GroupLasso "
            "or a concave penalty, or define expression(self, beta, context)."
        )
    _checked_term(penalty, cp.Variable(count, name="beta"), None)


def _method(penalty: ConvexPenalty, name: str) -> Callable[..., Any] | None:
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


def _asks_for_context(method: Callable[..., Any]) -> bool:
    """Whether its second argument has no default, or is called ``context``."""
    for second in list(inspect.signature(method).parameters.values())[1:2]:
        is_single = second.kind not in (second.VAR_POSITIONAL, second.VAR_KEYWORD)
        return is_single and (second.default is second.empty or second.name == "context")
    return False


def _call(method: Callable[..., Any], beta: Any, context: PenaltyContext | None) -> Any:
    if not _asks_for_context(method):
        return method(beta)
    second = list(inspect.signature(method).parameters.values())[1]
    with np.errstate(divide="ignore", invalid="ignore"):  # `_refuse_non_finite` says what to do
        if second.kind is second.KEYWORD_ONLY:
            return method(beta, **{second.name: context})
        return method(beta, context)


def _checked_term(
    penalty: ConvexPenalty, beta: cp.Variable, context: PenaltyContext | None
) -> cp.Expression:
    """Give the penalty's term, once it and its constraints are seen to be convex and finite."""
    label = f"the penalty {type(penalty).__name__}"
    given = f"a cvxpy vector for {beta.size} columns"
    with users_method(penalty, "expression", given):
        term = _call(penalty.expression, beta, context)
    if isinstance(term, cp.Expression) and context is not None:
        _refuse_non_finite(term, label, context)
    validate_term("select", term, label)
    if (method := _method(penalty, "constraints")) is None:
        return term
    with users_method(penalty, "constraints", given):
        constraints = as_list(_call(method, beta, context))
    if not all(isinstance(each, cp.Constraint) for each in constraints):
        raise ParameterError(f"In the select stage, {label} must give a list of cvxpy constraints.")
    if not all(each.is_dcp() for each in constraints):
        raise NotConvexError(
            f"In the select stage, a constraint of {label} is not convex by cvxpy's rules; "
            "rewrite it with convex atoms."
        )
    in_term = {variable.id for variable in term.variables()} - {beta.id}
    tied = {variable.id for each in constraints for variable in each.variables()} - {beta.id}
    if in_term and tied and not in_term & tied:
        raise ParameterError(
            f"The expression and the constraints of {label} each made their own variables; "
            'share them, as in context.variable("part", beta.size).'
        )
    return term


def _refuse_non_finite(term: cp.Expression, label: str, context: PenaltyContext) -> None:
    if _is_finite(term):
        return
    zeros = np.count_nonzero(context.initial == 0)
    raise ParameterError(
        f"In the select stage, {label} divides by 0 or holds numbers that are not finite. Of the "
        f"first estimate's {len(context.initial)} values {zeros} are exactly 0; add a small "
        "number to any size that you divide by."
    )


def _is_finite(node: Any) -> bool:
    if isinstance(node, cp.Constant):
        return bool(
            np.isfinite(node.value.data if sparse.issparse(node.value) else node.value).all()
        )
    if isinstance(node, DivExpression) and np.any(node.args[1].value == 0):
        return False
    return all(map(_is_finite, node.args))
