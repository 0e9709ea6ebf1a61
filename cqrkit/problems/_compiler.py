"""The one compiler from a `Regression` to cvxpy.

A problem in the user's units gets its named variables: that is a stage's ``problem()``. Problems in
working units get one vector of unknowns, and are what cvxpy's solvers see.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._balance import balanced
from ..support._stats import Array
from ._constraints import domain_of, normalised, value_of, violation
from ._expressions import (
    Named,
    at_present_values,
    block_diagonal,
    is_mixed_integer,
    level_fits,
    times,
    without_faulty_bounds,
)
from ._layout import Values
from ._regression import Condensed, Regression
from ._ridge import RidgeRegression

STRONGEST = 1e3  # an L1 weight, for each of a problem's residuals, that is as good as infinite
_LONGEST_NAME = 120  # characters of a penalty that is printed in full


@dataclass(frozen=True)
class Compiled:
    """Problems in working units, as one cvxpy problem.

    Attributes
    ----------
    problem : cvxpy.Problem
    theta : cvxpy.Variable
        The unknowns of each problem in turn.
    fit : cvxpy.Expression of shape (rows in all, q)
    response : ndarray
        That of the first problem.
    constraints : list
        The user's, and those that force coefficients to 0.
    divisors : list
        What each of those was divided by.
    ties : list
        The constraints that define any variable for each row's fit, or for each level's slopes.
    parameters : dict
        By the name of the `Regression` field that each stands for.
    """

    problem: cp.Problem
    theta: cp.Variable
    fit: Any
    response: Array
    constraints: list[cp.Constraint]
    divisors: list[Array]
    ties: list[cp.Constraint]
    parameters: dict[str, cp.Parameter]

    def set_parameters(self, source: Regression) -> None:
        """Take the strengths from a problem, and the rows too from a condensed one."""
        for name, parameter in self.parameters.items():
            value = getattr(source, name)
            if name == "l1" and not isinstance(source, Condensed):  # a parameter cannot be inf
                value = np.minimum(value, STRONGEST * source.response.size * source.loss.q)
            parameter.save_value(np.asarray(value, float))  # cvxpy's checks are slow

    def score(self, theta: Array) -> tuple[float, float]:
        """Give the objective at these unknowns, and the largest violation of a constraint."""
        self.theta.value = theta
        for tie in self.ties:
            variable, definition = tie.args
            variable.value = definition.value
        return value_of(self.problem.objective), violation(self.constraints + self._domain)

    @cached_property
    def _domain(self) -> list[cp.Constraint]:
        return normalised(domain_of([self.problem.objective, *self.constraints]))[0]


def named_problem(
    problem: Regression, variables: Values | None = None, strengths: Values | None = None
) -> cp.Problem:
    """Compile a problem that is in the user's units. Its long parts print as short names.

    ``strengths`` has any cvxpy parameters that stand for ``l1`` and ``lam``.
    """
    variables = problem.layout.variables() if variables is None else variables
    slopes = problem.layout.slopes(variables)
    fit = named_fit(problem, variables)
    terms, constraints = _side_terms(problem, variables, slopes, strengths or {})
    loss = Named(_total_loss([problem], fit, {}), _loss_text(problem, variables))
    return _minimise([loss, *terms], constraints)


def named_fit(problem: Regression, variables: Values) -> Any:
    """Give each row's fit at each level, from the named variables."""
    slopes = problem.layout.slopes(variables)
    if slopes is not None and slopes.ndim == 2:  # each level has a row of its own
        return problem.design @ slopes.T
    row_fit = None if slopes is None else times(problem.design, slopes)
    return level_fits(row_fit, variables.get("intercepts"), len(problem.weights), problem.loss.q)


def has_integers(problem: Regression) -> bool:
    """Whether a constraint, a term or the penalty brings in an integer variable."""
    variables = problem.layout.variables()
    terms, constraints = _side_terms(replace(problem, l1=None, units=None), variables, None, {})
    return is_mixed_integer(_minimise([cp.Constant(0), *terms], constraints))


def _loss_text(problem: Regression, variables: Values) -> str:
    slopes = [name for name in variables if name != "intercepts"]
    parts = ["response", *variables.keys() - slopes]
    if slopes:
        parts.append(f"design @ {slopes[0] if len(slopes) == 1 else '[' + ', '.join(slopes) + ']'}")
    return f"sum(weights @ {problem.loss!r}({' - '.join(parts)}))"


def _minimise(terms: list[cp.Expression], constraints: list[cp.Constraint]) -> cp.Problem:
    objective = without_faulty_bounds(sum(terms[1:], start=terms[0]))
    return cp.Problem(cp.Minimize(objective), [without_faulty_bounds(c) for c in constraints])


def working_problem(problems: Sequence[Regression], reusable: bool = False) -> Compiled:
    """Compile problems of one shape and one loss, in working units, as one separable problem.

    cvxpy takes about as long to compile a batch as one of its members. A ``reusable`` problem
    stands alone, and has parameters for its strengths, so that a whole path is compiled once.
    """
    first = problems[0]
    count, q = first.n_intercepts, first.loss.q
    places = np.arange(len(problems) * first.size).reshape(len(problems), -1)
    theta = cp.Variable(places.size)
    owner = np.repeat(np.arange(len(problems)), [len(each.weights) for each in problems])
    parameters = _parameters(first) if reusable or isinstance(first, Condensed) else {}
    if isinstance(first, RidgeRegression):  # which is never one of a batch
        fit, ties = first.fit_in_cvxpy(theta)
    else:
        row_fit, ties = _row_fit(problems, theta, places[:, count:], owner, parameters)
        intercepts = theta[places[:, :count].ravel()] if count else None
        fit = level_fits(row_fit, intercepts, len(owner), q, owner)

    terms = [parameters["tilt"] @ theta] if "tilt" in parameters else []
    constraints = []
    for problem, own in zip(problems, places, strict=True):
        is_named = bool(problem.user or problem.penalty or problem.penalty_constraints)
        if is_named or problem.l1 is not None:
            unknowns = theta[own[0] : own[-1] + 1]
            slopes = unknowns[count:] if len(own) > count else None
            named = problem.named(unknowns) if is_named else {}
            more_terms, more_constraints = _side_terms(
                problem, named, slopes, parameters, is_batched=len(problems) > 1
            )
            terms += more_terms
            constraints += more_constraints
    constraints, divisors = normalised(constraints)
    # cvxpy will not give SCS a problem without constraints, so that gets one which always holds.
    every_constraint = constraints + ties or [0 * theta[0] <= 1]
    whole = _minimise([_total_loss(problems, fit, parameters), *terms], every_constraint)
    return Compiled(
        whole,
        theta,
        fit,
        first.response,
        whole.constraints[: len(divisors)],
        divisors,
        ties,
        parameters,
    )


def _row_fit(
    problems: Sequence[Regression],
    theta: cp.Variable,
    places: Array,
    owner: Array,
    parameters: dict[str, cp.Parameter],
) -> tuple[Any, list[cp.Constraint]]:
    """Give ``d_i'b`` for each row, and any constraint that defines it.

    With several levels it is a variable of its own, so that the solver sees the design once.
    """
    if not places.size:
        return None, []
    if "design" in parameters:
        return parameters["design"] @ theta, []
    if not problems[0].is_dense:
        designs = [each.design.tocsr() for each in problems]
        fit = sparse.block_diag(designs, "csr") @ theta[places.ravel()]
    else:
        rows = np.concatenate([each.design for each in problems])
        fit = block_diagonal(rows, places[owner], theta.size) @ theta
    if problems[0].loss.q == 1:
        return fit, []
    variable = cp.Variable(fit.shape)
    return variable, [variable == fit]


def _parameters(problem: Regression) -> dict[str, cp.Parameter]:
    present = {
        "l1": problem.l1 is not None,
        "lam": problem.penalty is not None,
        "magnification": problem.magnification is not None,
    }
    names = [name for name in present if present[name]]
    signed = ["design", "response", "tilt"] if isinstance(problem, Condensed) else []
    return {
        name: cp.Parameter(np.shape(getattr(problem, name)), nonneg=name not in signed)
        for name in names + signed
    }


def _total_loss(
    problems: Sequence[Regression], fit: Any, parameters: dict[str, cp.Parameter]
) -> cp.Expression:
    first = problems[0]
    response = np.concatenate([each.response for each in problems])
    weights = np.concatenate([each.weights for each in problems])
    known = cp.Constant(np.broadcast_to(response, (len(weights), first.loss.q)))
    residuals = parameters.get("response", known) - fit
    if first.magnification is not None:
        residuals = parameters.get("magnification", first.magnification) * residuals
    return cp.sum(weights @ first.loss.expression(residuals))


def _side_terms(
    problem: Regression,
    named: Values,
    slopes: Any,
    parameters: dict[str, cp.Parameter],
    is_batched: bool = False,
) -> tuple[list[cp.Expression], list[cp.Constraint]]:
    """Give the objective's terms after the loss, and the constraints."""

    def converted(term: cp.Expression) -> cp.Expression:
        """Carry a term from the user's units to the problem's."""
        return term if problem.units is None else balanced(term) / problem.units.factor

    terms: list[cp.Expression] = []
    constraints: list[cp.Constraint] = []
    views = problem.layout.views(named) if problem.user else []
    for view in views:
        own_constraints, own_terms = problem.user.build(view, is_batched or len(views) > 1)
        constraints += own_constraints
        terms += map(converted, own_terms)
    if problem.penalty is not None:
        lam = parameters.get("lam", problem.lam)
        term = problem.penalty(named)
        if problem.units is not None and term.parameters():  # λ times one would not be DPP
            term = at_present_values(term)
        term = converted(term)
        if problem.units is None and len(term.name()) > _LONGEST_NAME:
            term = Named(term, f"penalty({', '.join(named)})")
        terms.append(lam @ term if np.ndim(problem.lam) else lam * term)
    if problem.penalty_constraints is not None:
        constraints += problem.penalty_constraints(named)
    if "l1" in parameters:
        terms.append(parameters["l1"] @ cp.abs(slopes))
    elif problem.l1 is not None:
        forced = np.isinf(problem.l1)
        if problem.l1[~forced].any():
            terms.append(
                cp.Constant(np.where(forced, 0, problem.l1), "l1_weights") @ cp.abs(slopes)
            )
        if forced.any():
            constraints.append(slopes[np.flatnonzero(forced)] == 0)
    return terms, constraints
