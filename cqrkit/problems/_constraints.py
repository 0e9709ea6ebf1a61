"""Prepare constraints for a solver, and check its answer against them."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Equality, Inequality
from scipy import sparse

from ..atoms._balance import balanced, probe
from ..errors import InfeasibleError, SolverError
from ..support._stats import Array
from ._domains import violation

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
