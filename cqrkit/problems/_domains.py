"""Evaluate cvxpy expressions as a solver understands them.

Many atoms are convex only on a domain, as ``inv_pos(x)`` is for ``x > 0``. A solver keeps to that
domain, but an expression's ``value`` does not: it gives −0.5 for ``inv_pos(−2)``, and NaN for the
square root of a solver's −1e-12.
"""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Equality, Inequality

from ..support._stats import Array
from ._wrappers import rewritten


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
