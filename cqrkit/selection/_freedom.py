"""The degrees of freedom of a convex penalty, read from its cvxpy expression.

A generalised lasso, ``‖Dβ‖₁``, holds some rows of ``Dβ`` at 0. Its degrees of freedom are the
dimension of the coefficients that keep those rows at 0 (Tibshirani and Taylor 2012). The same
count serves for Euclidean norms, which hold whole groups of rows at 0, and beside a ridge. It gives
no credit for shrinkage.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..support._stats import Array

# By class name, because cvxpy exports many of these only as functions.
_NORMS = {"abs", "norm1", "Pnorm"}
_HINGES = {"maximum", "minimum"}
_SQUARES = {"quad_over_lin", "power", "Power"}

_HELD = 1e-6  # of the terms that a row adds up: what a solver leaves of a row that is 0
_NEGLIGIBLE = 1e-8  # of a coefficient's noise


@dataclass(frozen=True)
class Kinks:
    """The rows ``matrix @ β + offset`` at whose zeros a penalty has a kink."""

    matrix: Any
    offset: Array

    def df(self, beta: Array, noise: Array) -> int:
        """Count the directions in which ``beta`` can move. ``noise`` is each entry's own unit."""
        allowed = abs(self.matrix) @ (_HELD * np.abs(beta) + _NEGLIGIBLE * noise)
        held = np.abs(self.matrix @ beta + self.offset) <= allowed
        free = np.flatnonzero(beta)
        rows = self.matrix[np.flatnonzero(held)][:, free]
        rows = rows[np.flatnonzero(np.diff(rows.indptr))]
        if not rows.shape[0]:
            return len(free)
        if (np.diff(rows.indptr) == 2).all() and not self.offset[held].any():
            # Each row fuses two coefficients, so a graph gives the answer however many there are.
            return int(connected_components(abs(rows).T @ abs(rows))[0])
        dense = rows.toarray() * noise[free]
        dense /= np.linalg.norm(dense, axis=1, keepdims=True)
        return len(free) - int(np.linalg.matrix_rank(dense))


def find_kinks(term: cp.Expression, beta: cp.Variable) -> Kinks | None:
    """Give a term's kinks, or None if they do not tell its degrees of freedom."""
    kinked: list[Any] = []
    squared: list[Any] = []
    if any(variable is not beta for variable in term.variables()):
        return None
    if not _collect(term, kinked, squared) or not kinked:
        return None
    # A square that mixes coefficients smooths them, which takes freedom that no count sees.
    if squared and (np.diff(_rows(squared, beta).matrix.indptr) > 1).any():
        return None
    return _rows(kinked, beta)


def _collect(node: Any, kinked: list[Any], squared: list[Any]) -> bool:
    """Gather the arguments of a sum's norms and of its squares. False if it has other atoms."""
    if node.is_affine():
        return True
    if isinstance(node, MulExpression) and any(map(_is_zero, node.args)):
        return True
    if isinstance(node, AffAtom):
        return all(_collect(argument, kinked, squared) for argument in node.args)
    names = {kind.__name__ for kind in type(node).__mro__}
    if names & _SQUARES and _is_euclidean(node.args[0]):  # a ridge, written as a norm squared
        squared.append(node.args[0].args[0])
        return True
    if not all(argument.is_affine() for argument in node.args):
        return False
    if names & _NORMS:
        kinked.append(node.args[0])
    elif names & _HINGES and len(node.args) == 2:
        kinked.append(node.args[0] - node.args[1])
    elif names & _SQUARES:
        squared.append(node.args[0])
    else:
        return False
    return True


def _is_euclidean(node: Any) -> bool:
    return isinstance(node, cp.atoms.Pnorm) and node.p == 2 and node.args[0].is_affine()


def _is_zero(node: Any) -> bool:
    return bool(node.is_constant() and np.max(abs(node.value)) == 0)


def _rows(parts: list[Any], beta: cp.Variable) -> Kinks:
    """Give affine expressions of ``beta`` as the rows of a matrix."""
    stacked = cp.hstack([cp.vec(part, order="F") for part in parts])
    beta.value = np.zeros(beta.size)
    gradient = stacked.grad[beta]
    if not sparse.issparse(gradient):
        gradient = np.reshape(gradient, (beta.size, -1))
    matrix = sparse.csr_array(gradient.T)
    matrix.eliminate_zeros()
    return Kinks(matrix, np.asarray(stacked.value, float))
