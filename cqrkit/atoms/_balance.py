"""Rewrite a user's expression so that the unknowns which cvxpy adds for it are of about unit size.

Problems are solved in working units, but ``norm(beta)`` brings in an unknown in the user's, which
no tolerance suits when ``beta`` is near 1e8 or 1e-8. A homogeneous atom ``f`` of degree ``k`` has
``f(x) = s^k f(x / s)``, so its argument can be brought to unit size without changing its value.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ..support._stats import Array

_FAIR = 100.0  # sizes within this factor of 1 are left alone

_DEGREES = {
    **dict.fromkeys(["abs", "maximum", "minimum", "max", "min", "sum_largest"], 1),
    **dict.fromkeys(["norm1", "norm_inf", "Pnorm", "GeoMean", "geo_mean"], 1),
    **dict.fromkeys(["normNuc", "sigma_max"], 1),
    **dict.fromkeys(["quad_over_lin", "QuadForm", "huber", "HuberAtom"], 2),
}
"""By class name, because cvxpy exports many of these only as functions."""


@contextmanager
def at_values(values: Iterable[tuple[cp.Variable, Any]]) -> Iterator[None]:
    """Give some variables other values for a while."""
    before = []
    for variable, value in values:
        before.append((variable, variable.value))
        variable.save_value(value)
    try:
        yield
    finally:
        for variable, value in before:
            variable.save_value(value)


def probe(expressions: list[Any], unknowns: list[cp.Variable]) -> list[Array]:
    """Give each expression's values at three random points of unit size; NaN where it has none."""
    rng = np.random.default_rng(0)
    values = []
    for _ in range(3):
        points = [(unknown, rng.uniform(-1, 1, unknown.shape)) for unknown in unknowns]
        signed = [(each, np.abs(point) if each.is_nonneg() else point) for each, point in points]
        with at_values(signed), np.errstate(all="ignore"):
            values.append([expression.value for expression in expressions])
    return [np.array(each, float) for each in zip(*values, strict=True)]


def balanced(expression: Any) -> Any:
    """Give an equal expression, for variables of about unit size."""
    atoms = list(_homogeneous(expression))
    if not atoms:
        return expression
    arguments = [argument for atom in atoms for argument in _scaling(atom)]
    found = zip(arguments, probe(arguments, expression.variables()), strict=True)
    return _rebuilt(expression, {id(each): np.abs(values).max(axis=0) for each, values in found})


def _degree(atom: Any) -> float | None:
    for kind in type(atom).__mro__:
        if kind.__name__.lower() == "power":
            return float(atom.p.value)
        if kind.__name__ in _DEGREES:
            return _DEGREES[kind.__name__]
    return None


def _homogeneous(expression: Any) -> Iterator[Any]:
    if isinstance(expression, cp.Expression) and not expression.is_affine():
        if _degree(expression) is not None:
            yield expression
        for argument in expression.args:
            yield from _homogeneous(argument)


def _scaling(atom: Any) -> list[Any]:
    """Give the arguments in which the atom is homogeneous."""
    return atom.args if isinstance(atom, Elementwise) else atom.args[:1]


def _rebuilt(node: Any, sizes: dict[int, Array]) -> Any:
    if node.is_affine():
        return node
    arguments = [_rebuilt(argument, sizes) for argument in node.args]
    degree = _degree(node)
    if degree is None:
        is_unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
        return node if is_unchanged else node.copy(arguments)
    each = np.max(np.broadcast_arrays(*(sizes[id(part)] for part in _scaling(node))), axis=0)
    each = np.where(np.isfinite(each) & (each > 0), each, 1.0)
    if isinstance(node, cp.norm1) and node.shape == () and each.max() > _FAIR * each.min():
        return cp.sum(cp.multiply(each, cp.abs(cp.multiply(1 / each, arguments[0]))))
    size = float(np.median(each) if isinstance(node, Elementwise) else each.max())
    if 1 / _FAIR < size < _FAIR:
        return node.copy(arguments)
    count = len(_scaling(node))
    arguments[:count] = [argument / size for argument in arguments[:count]]
    if "huber" in type(node).__name__.lower():
        return size**2 * cp.huber(arguments[0], node.M / size)
    return size**degree * node.copy(arguments)
