"""A penalty that cvxpy gets as it is written: its expression, constraints and kinks."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._keywords import changed_keywords, keyword
from ..atoms._penalty import PenaltyContext
from ..atoms.penalties import ConvexPenalty, ElasticNet, GroupLasso
from ..errors import NotConvexError, ParameterError
from ..problems._constraints import domain_of, value_of
from ..problems._expressions import ByColumn, is_finite, nodes_of, own_variables, times
from ..problems._layout import Values
from ..problems._regression import Proximal, Regression
from ..problems._user_terms import UserTerms, as_list, validate_term
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._solver import SolveStats
from ..solvers._with_cvxpy import run
from ..support._records import fields_of
from ..support._stats import Array
from ..support._subclasses import users_method
from ._kinks import Kinks, find_kinks
from ._own_methods import asks_for_context, call, has_own_expression, own_method, usable_prox
from ._penalised import Penalised, Solve, reweights
from ._start import Start

_OF_MATRICES = (cp.normNuc, cp.sigma_max)
_ROUNDING = 1e-6  # of the largest coefficient: what a solver leaves of a variable that is 0


class ConvexProblem(Penalised):
    """The penalty's term is compiled once, and λ multiplies it."""

    def about(self, lam: float, beta: Array) -> Regression:
        self._checked  # noqa: B018 (the check runs once, before the first problem is built)
        ties = self._constraints if own_method(self.penalty, "constraints") else None
        problem = replace(self.linear, penalty=self._term, lam=lam, penalty_constraints=ties)
        return replace(problem, proximal=self._proximal)

    def parametric(self, lam: cp.Parameter) -> tuple[Regression, Values]:
        return self.regression(1.0), {"lam": lam}

    def kinked_term(self, beta: cp.Variable) -> cp.Expression | None:
        if self._only_drops_columns:
            return super().kinked_term(beta)
        return None if own_method(self.penalty, "constraints") else self._term(self._named(beta))

    def own_variables(self, beta: Array, lam: float) -> dict[str, Array]:
        """They minimise the penalty, with the coefficients held where they are."""
        held = self._named(cp.Constant(beta))
        term = self._term(held) / self.multiplier
        ties = self._constraints(held) if own_method(self.penalty, "constraints") else []
        problem = cp.Problem(cp.Minimize(term), [each for each in ties if each.variables()])
        if not problem.variables():
            return {}
        run(SolverChoice(), problem, "select", SolveStats(), f"the penalty {self.penalty!r}")
        least = _ROUNDING * np.abs(self._own(held).value).max()
        return {
            each.name(): np.where(np.abs(each.value) <= max(least, 1e-9), 0.0, each.value)
            for each in problem.variables()
        }

    def value(self, lam: float) -> float:
        beta = cp.Variable(len(self.units))
        beta.value = self.start.reference.beta
        term = self._term(self._named(beta))
        return np.nan if own_variables([term], [beta]) else lam * value_of(term)

    def end(self, solve: Solve) -> Answer:
        # At any λ above 0, the penalty keeps the coefficients within its domain.
        if own_method(self.penalty, "constraints") or domain_of([cp.Minimize(self._checked[0])]):
            return solve(0.0)
        return super().end(solve)

    def counted_df(self, beta: Array) -> float:
        if self._only_drops_columns:
            return super().counted_df(beta)
        if self._kinks is None:
            return np.nan
        own = beta[self.penalised], self.noise[self.penalised]
        return int(np.count_nonzero(beta[~self.penalised])) + self._kinks.df(*own)

    def exact(self, answer: Answer) -> Answer:
        if self._only_drops_columns or self._kinks is None:
            return answer
        beta = answer.beta.copy()
        beta[self.penalised] = self._kinks.exact(beta[self.penalised], self.noise[self.penalised])
        return Answer(answer.intercepts, beta)

    @cached_property
    def _checked(self) -> tuple[cp.Expression, cp.Variable]:
        """The penalty's term, and the variable in which it is written."""
        beta = cp.Variable(len(self.context.names), name="beta")
        return checked_term(self.penalty, beta, self.context), beta

    @cached_property
    def _proximal(self) -> Proximal | None:
        prox = usable_prox(self.penalty, *self._checked)
        return prox and Proximal(prox, self.units, self.penalised, self.multiplier)

    @cached_property
    def _kinks(self) -> Kinks | None:
        """Those of the penalised coefficients, in the data's units."""
        if own_method(self.penalty, "constraints"):
            return None
        return find_kinks(*self._checked, sparse.diags_array(self.units[self.penalised]))

    @property
    def _only_drops_columns(self) -> bool:
        expression = getattr(type(self.penalty), "expression", None)
        if expression is ElasticNet.expression:
            return bool(self.penalty.l1_ratio > 0)
        return expression is GroupLasso.expression

    def _named(self, beta: cp.Expression) -> Values:
        return {"beta": beta}

    def _own(self, named: Values) -> cp.Expression:
        """Give the penalised coefficients, in the penalty's units."""
        rows = sparse.diags_array(self.units, format="csr")[np.flatnonzero(self.penalised)]
        return times(rows, named["beta"])

    def _term(self, named: Values) -> cp.Expression:
        return self.multiplier * call(self.penalty.expression, self._own(named), self.context)

    def _constraints(self, named: Values) -> list[cp.Constraint]:
        return as_list(call(self.penalty.constraints, self._own(named), self.context))


@dataclass(frozen=True)
class FunctionProblem(ConvexProblem):
    """A `Penalty`. Its function gets the variables that it names, as a user's term does."""

    function: UserTerms

    def on_fold(self, rows: Array, start: Start) -> Self:
        return replace(super().on_fold(rows, start), function=self.function.on_rows(rows))

    @cached_property
    def _checked(self) -> tuple[cp.Expression, cp.Variable]:
        variables = self.linear.layout.variables()
        return self.function.term(variables), variables["beta"]

    def kinked_term(self, beta: cp.Variable) -> cp.Expression | None:
        return self.function.term(self.linear.layout.variables() | {"beta": beta})

    def _named(self, beta: cp.Expression) -> Values:
        intercepts = {"intercepts": cp.Constant(self.start.reference.intercepts)}
        return {"beta": beta} | (intercepts if self.linear.n_intercepts else {})

    def _term(self, named: Values) -> cp.Expression:
        return self.multiplier * self.function.term(named)


class WrittenOutProblem(Penalised):
    """A concave penalty that has an expression or constraints of its own.

    Its expression holds λ in any way it likes, so each λ gives a convex penalty of its own.
    """

    def about(self, lam: float, beta: Array) -> Regression:
        return self._step(lam, beta).about(1.0, beta)

    def kinked_term(self, beta: cp.Variable) -> cp.Expression | None:
        return self._at_large_lam.kinked_term(beta)

    def parametric(self, lam: cp.Parameter) -> tuple[Regression, Values]:
        raise ParameterError(
            f"{type(self.penalty).__name__} writes λ into its own expression or constraints, so "
            "lam cannot be a Parameter; give a number."
        )

    def exact(self, answer: Answer) -> Answer:
        return self._at_large_lam.exact(answer)

    def value(self, lam: float) -> float:
        return self._step(lam, self.start.beta).value(1.0)

    def end(self, solve: Solve) -> Answer:
        return solve(0.0)

    def own_variables(self, beta: Array, lam: float) -> dict[str, Array]:
        first = beta if reweights(self.penalty) else self.start.beta
        return self._step(lam, first).own_variables(beta, lam)

    def counted_df(self, beta: Array) -> float:
        if has_own_expression(self.penalty):
            return self._at_large_lam.counted_df(beta)
        return super().counted_df(beta)

    @cached_property
    def _at_large_lam(self) -> ConvexProblem:
        """The problem at a λ that gives every coefficient a weight, and so shows every kink."""
        return self._step(max(np.abs(self.context.initial).max(), 1.0), self.start.beta)

    def _step(self, lam: float, first: Array) -> ConvexProblem:
        """Give the problem about a first estimate. Its own λ is to be 1."""
        penalty = changed_keywords(self.penalty, groups="terms")  # those of the context
        object.__setattr__(penalty, "lam", lam)
        if "lam" in inspect.signature(penalty.expression).parameters:
            object.__setattr__(penalty, "expression", partial(penalty.expression, lam=lam))
        shared = fields_of(self, Penalised)
        start = replace(self.start, beta=first)
        return replace(ConvexProblem(**shared), penalty=penalty, start=start)


def check_before_solving(penalty: ConvexPenalty, names: Sequence[str]) -> None:
    """Check all that does not need the first estimate, for a penalty on these columns."""
    methods = [own_method(penalty, name) for name in ("expression", "constraints", "df")]
    if any(method and asks_for_context(method) for method in methods):
        return
    if keyword(penalty, "groups") is not None:
        raise ParameterError(
            f"{type(penalty).__name__} takes no context, so it cannot see groups; use GroupLasso "
            "or a concave penalty, or define expression(self, beta, context)."
        )
    checked_term(penalty, ByColumn(cp.Variable(len(names), name="beta"), None, names), None)


def checked_term(
    penalty: ConvexPenalty, beta: cp.Expression, context: PenaltyContext | None
) -> cp.Expression:
    """Give the penalty's term, once it and its constraints are seen to be convex and finite."""
    label = f"the penalty {type(penalty).__name__}"
    given = f"a cvxpy vector for {beta.size} columns"
    with users_method(penalty, "expression", given):
        term = call(penalty.expression, beta, context)
    if isinstance(term, cp.Expression) and context is not None:
        _refuse_non_finite(term, label, context)
    validate_term("select", term, label)
    if any(isinstance(each, _OF_MATRICES) and each.args[0].ndim < 2 for each in nodes_of(term)):
        is_curve = context is not None and context.u is not None
        raise ParameterError(
            f"{type(penalty).__name__}.expression treats its argument as a matrix, and gets a "
            + ("single curve" if is_curve else "vector")
            + ". For a penalty across the curves or the levels, give penalty=Penalty(function), "
            "with an argument called curve_coef or level_coef."
        )
    if (method := own_method(penalty, "constraints")) is None:
        return term
    with users_method(penalty, "constraints", given):
        constraints = as_list(call(method, beta, context))
    if not all(isinstance(each, cp.Constraint) for each in constraints):
        raise ParameterError(f"In the select stage, {label} must give a list of cvxpy constraints.")
    if not all(each.is_dcp() for each in constraints):
        raise NotConvexError(
            f"In the select stage, a constraint of {label} is not convex by cvxpy's rules; "
            "rewrite it with convex atoms."
        )
    in_term = {variable.id for variable in own_variables([term], [beta])}
    tied = {variable.id for variable in own_variables(constraints, [beta])}
    if in_term and tied and not in_term & tied:
        raise ParameterError(
            f"The expression and the constraints of {label} each made their own variables; "
            'share them, as in context.variable("part", beta.size).'
        )
    return term


def _refuse_non_finite(term: cp.Expression, label: str, context: PenaltyContext) -> None:
    if is_finite(term):
        return
    zeros = np.count_nonzero(context.initial == 0)
    raise ParameterError(
        f"In the select stage, {label} divides by 0 or holds numbers that are not finite. Of the "
        f"first estimate's {len(context.initial)} values {zeros} are exactly 0; add a small "
        "number to any size that you divide by."
    )
