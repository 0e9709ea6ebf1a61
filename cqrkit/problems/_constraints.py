"""Prepare constraints for a solver, and check its answer against them and their domains."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Equality, Inequality
from scipy import sparse

from ..atoms._balance import balanced, probe
from ..errors import InfeasibleError, SolverError
from ..support._stats import Array
from ._expressions import rewritten

# Evaluate cvxpy expressions as a solver understands them.
#
# Many atoms are convex only on a domain, as ``inv_pos(x)`` is for ``x > 0``. A solver keeps to that
# domain, but an expression's ``value`` does not: it gives −0.5 for ``inv_pos(−2)``, and NaN for the
# square root of a solver's −1e-12.


def domain_of(parts: Iterable[Any]) -> list[Constraint]:
    """Give the constraints that the atoms of some constraints or objectives imply."""
    implied = [each for part in parts for side in part.args for each in side.domain]
    return [each for each in implied if each.variables()]


def violation(constraints: Iterable[Constraint]) -> float:
    """Give the largest violation at the variables' values. It does not check their domains."""
    each = [np.max(_evaluated(item, lambda part: part.violation())) for item in constraints]
    return float(np.max(each, initial=0.0))


def value_of(expression: Any) -> float:
    """Give a scalar's value at the variables' values. It does not check its domain."""
    return float(np.sum(_evaluated(expression, lambda part: part.value)))


def _evaluated(node: Any, read: Callable[[Any], Any]) -> Array:
    """Read a node's numbers. If it has none, take its arguments to the edge of their domains."""
    with np.errstate(all="ignore"):
        try:
            if np.isfinite(numbers := read(node)).all():
                return numbers
            return read(rewritten(node, _within_domain))
        except (np.linalg.LinAlgError, AssertionError):  # a singular matrix, or a perspective at 0
            return np.array(np.inf)


def _within_domain(part: Any) -> Any:
    if not isinstance(part, cp.Expression):
        return None
    if part.is_affine():
        return part
    arguments = []
    for argument in part.args:
        moved = rewritten(argument, _within_domain)
        for implied in part.domain:
            if isinstance(implied, Inequality) and implied.args[1] is argument:  # a lower bound
                moved = cp.maximum(moved, implied.args[0])
            elif isinstance(implied, cp.PSD | Equality) and _is_square(argument):
                moved = cp.symmetric_wrap((moved + moved.T) / 2)
        arguments.append(moved)
    return part.copy(arguments)


def _is_square(expression: cp.Expression) -> bool:
    return expression.ndim == 2 and expression.shape[0] == expression.shape[1]


HOLDS = 1e-6  # the largest violation that is put down to a solver's tolerance, once normalised


def without_infinities(constraint: Constraint, stage: str) -> Constraint:
    """Turn each entry that has an infinite bound into ``−1 ≤ 0``. Some solvers take no infinity."""
    if not isinstance(constraint, Inequality) or not constraint.variables():
        return constraint
    given = [each.value for each in (*constraint.constants(), *constraint.parameters())]
    if not any(isinstance(each, np.ndarray | float) and np.isinf(each).any() for each in given):
        return constraint
    (values,) = probe([constraint.expr], constraint.variables())
    if np.isposinf(values).all(axis=0).any():
        raise InfeasibleError(
            f"In the {stage} stage, a constraint has a lower bound of inf or an upper bound of "
            "-inf, which no point satisfies; correct its sign."
        )
    free = np.isneginf(values).all(axis=0).ravel(order="F")
    if not free.any():
        return constraint
    if free.all():
        return cp.Constant(np.full(constraint.shape, -1.0)) <= 0
    bounded = cp.vec(constraint.expr, order="F")[np.flatnonzero(~free)]
    whole = sparse.eye_array(len(free), format="csc")[:, ~free] @ bounded - 1.0 * free
    return cp.reshape(whole, constraint.shape, order="F") <= 0


def normalised(constraints: list[Constraint]) -> tuple[list[Constraint], list[Array]]:
    """Divide each constraint by its change over a unit move, so that tolerances have no units.

    It gives the new constraints, and what each was divided by.
    """
    out = list(constraints)
    changes = [np.ones(()) for _ in constraints]
    plain = {j: c for j, c in enumerate(constraints) if isinstance(c, Inequality | Equality)}
    unknowns = {v.id: v for constraint in plain.values() for v in constraint.variables()}
    probes = probe([c.expr for c in plain.values()], list(unknowns.values())) if plain else []
    for (j, constraint), values in zip(plain.items(), probes, strict=True):
        with np.errstate(invalid="ignore"):
            change = np.ptp(values, axis=0)
        changes[j] = np.where(np.isfinite(change) & (change > 0), change, 1)
        scaled = cp.multiply(1 / changes[j], balanced(constraint.expr))
        out[j] = scaled <= 0 if isinstance(constraint, Inequality) else scaled == 0
    return out, changes


def verify(constraints: list[Constraint], stage: str, solver: str, tolerance: float) -> None:
    """Refuse an answer that the solver calls optimal but that breaks a constraint.

    ``tolerance`` is the solver's own, if it was a loose one.
    """
    if not (worst := violation(constraints)) <= max(HOLDS, 100 * tolerance):
        raise SolverError(
            f"In the {stage} stage, {solver} reports status 'optimal' but breaks a constraint by "
            f"{worst:.1g}; tighten its tolerances in solver_options, or try another solver."
        )
