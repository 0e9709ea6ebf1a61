"""The equalities that a convex penalty holds at a solution, read from its cvxpy expression.

A generalised lasso, ``‖Dβ‖₁``, holds some rows of ``Dβ`` at 0. Its degrees of freedom are the
dimension of the coefficients that keep those rows at 0 (Tibshirani and Taylor 2012). The same
count serves for Euclidean norms, which hold whole groups of rows at 0, and beside a ridge. A
penalty that sorts its values, as SLOPE does, also holds some of them at equal sizes. The count
gives no credit for shrinkage.

A solver meets these equalities only to its tolerance, so they are then made exact.
"""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from ..atoms._reweighting import AffineMap
from ..support._stats import Array

# By class name, because cvxpy exports many of these only as functions.
_NORMS = {"abs", "norm1", "Pnorm"}
_HINGES = {"maximum", "minimum"}
_SORTING = {"dotsort", "sum_largest", "max", "norm_inf", "maximum"}
_SQUARES = {"quad_over_lin", "power", "Power"}

# What a solver leaves of a row that is 0 is at most the sum of these two.
_OF_TERMS = 1e-6  # of the terms that the row adds up
_OF_NOISE = 1e-5  # of the changes in those terms that would move the fit by a residual scale
_LARGE_GROUP = 10  # values in a Euclidean norm, from which it shrinks far more than it selects


@dataclass(frozen=True)
class Kinks:
    """Where a penalty is not smooth. ``noise`` is each coefficient's own unit.

    Attributes
    ----------
    zeros : AffineMap
        The penalty has a kink where one of these values is 0.
    ranked : AffineMap or None
        It has one where two of these have the same size.
    can_count : bool
        Whether the kinks tell the degrees of freedom.
    """

    zeros: AffineMap
    ranked: AffineMap | None = None
    can_count: bool = True
    # Neighbouring λ mostly hold the same rows, and picking them out is slow.
    _known: dict[object, AffineMap] = field(default_factory=dict, init=False, compare=False)

    def df(self, beta: Array, noise: Array) -> float:
        """Count the directions in which ``beta`` can move."""
        if not self.can_count:
            return np.nan
        held, free = self._held(beta, noise)
        if not len(held.offset):
            return len(free)
        if (labels := _fused_sets(held)) is not None:
            return int(labels.max()) + 1
        return self.free_directions(beta, noise).shape[1]

    def free_directions(self, beta: Array, noise: Array) -> Array:
        """Give columns that span the directions in which ``beta`` can move."""
        held, free = self._held(beta, noise)
        directions = np.diag(noise)[:, free]
        if not len(held.offset):
            return directions
        dense = held.matrix.toarray() * noise[free]
        return directions @ null_space(dense / np.linalg.norm(dense, axis=1, keepdims=True))

    def held_rows(self, beta: Array, noise: Array) -> Array:
        """Give rows of length 1, to which any change of ``beta / noise`` must be orthogonal."""
        held, free = self._held(beta, noise)
        rows = np.zeros((len(held.offset), len(beta)))
        rows[:, free] = held.matrix.toarray() * noise[free]
        is_kinked = abs(self.zeros.matrix).sum(axis=0) > 0
        rows = np.vstack([rows, np.eye(len(beta))[is_kinked & (beta == 0)]])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def exact(self, beta: Array, noise: Array) -> Array:
        """Give the nearest coefficients at which the equalities that nearly hold do so exactly."""
        held, free = self._held(beta, noise)
        if not len(held.offset):
            return beta
        own, unit = beta[free], noise[free]
        rows = held.matrix.toarray() * unit
        sizes = np.linalg.norm(rows, axis=1)
        moved = own - unit * np.linalg.lstsq(rows / sizes[:, None], held(own) / sizes)[0]
        moved[np.abs(moved) <= _OF_TERMS * np.abs(own)] = 0.0
        # Rounding is left, so each set of coefficients of one size takes that of its first.
        labels = _sets(held.rows(np.flatnonzero(_equate_sizes(held))))
        firsts = np.unique(labels, return_index=True)[1]
        out = beta.copy()
        out[free] = np.sign(moved) * np.abs(moved[firsts])[labels] + 0.0
        return out

    def _held(self, beta: Array, noise: Array) -> tuple[AffineMap, Array]:
        """Give the rows that are 0, as a map of the nonzero coefficients, and where those are."""
        rows = self.zeros if self.ranked is None else _with_gaps(self.zeros, self.ranked, beta)
        sizes, free = abs(rows.matrix), np.flatnonzero(beta)
        allowed = sizes @ (_OF_TERMS * np.abs(beta) + _OF_NOISE * noise)
        held = np.flatnonzero((np.abs(rows(beta)) <= allowed) & (sizes @ (beta != 0) > 0))
        key = held.tobytes(), free.tobytes()
        if key not in self._known or self.ranked is not None:
            self._known[key] = AffineMap(rows.matrix[held][:, free], rows.offset[held])
        return self._known[key], free


def _with_gaps(zeros: AffineMap, ranked: AffineMap, beta: Array) -> AffineMap:
    """Add to the rows the difference between each size and the next larger one."""
    values = ranked(beta)
    sizes = ranked.times(np.where(values < 0, -1.0, 1.0)).rows(np.argsort(np.abs(values)))
    matrix = sparse.vstack([zeros.matrix, sizes.matrix[1:] - sizes.matrix[:-1]], format="csr")
    matrix.eliminate_zeros()
    return AffineMap(matrix, np.r_[zeros.offset, np.diff(sizes.offset)])


def _equate_sizes(rows: AffineMap) -> Array:
    """Mark the rows that say of two coefficients that they are equal, or opposite."""
    starts, sizes = rows.matrix.indptr, np.abs(rows.matrix.data)
    is_pair = (np.diff(starts) == 2) & (rows.offset == 0)
    return is_pair & np.isclose(sizes[starts[:-1]], sizes[starts[1:] - 1], rtol=1e-12, atol=0)


def _fused_sets(rows: AffineMap) -> Array | None:
    """Label the coefficients that move as one, if each row ties two. A graph is quick."""
    is_graph = (np.diff(rows.matrix.indptr) == 2).all() and not rows.offset.any()
    return _sets(rows) if is_graph else None


def _sets(rows: AffineMap) -> Array:
    return connected_components(abs(rows.matrix).T @ abs(rows.matrix))[1]


@dataclass
class _Parts:
    """The affine arguments of a term's atoms, by what the atom does with them."""

    kinked: list[Any] = field(default_factory=list)
    ranked: list[Any] = field(default_factory=list)
    squared: list[Any] = field(default_factory=list)
    largest_norm: int = 0  # the most values in one Euclidean norm


def find_kinks(term: cp.Expression, beta: cp.Variable, basis: Any) -> Kinks | None:
    """Give a term's kinks in ``c``, where ``beta = basis @ c``; or None if it shows none."""

    def rows(arguments: list[Any]) -> AffineMap:
        found = AffineMap.of(arguments, beta)
        return AffineMap(found.matrix @ sparse.csr_array(basis), found.offset)

    if any(variable is not beta for variable in term.variables()):
        return None
    parts = _Parts()
    can_count = _collect(term, parts)
    if not parts.kinked + parts.ranked:
        return None
    # A square that mixes coefficients smooths them, which takes freedom that no count sees. So
    # does a norm of very many.
    if parts.squared and (np.diff(rows(parts.squared).matrix.indptr) > 1).any():
        can_count = False
    if parts.largest_norm >= np.clip(beta.size, 2, _LARGE_GROUP):
        can_count = False
    ranked = rows(parts.ranked) if parts.ranked else None
    return Kinks(rows(parts.kinked + parts.ranked), ranked, can_count)


def _collect(node: Any, parts: _Parts) -> bool:
    """Gather the arguments of a sum's atoms. False if some of them are of no known kind."""
    if node.is_affine():
        return True
    if isinstance(node, MulExpression) and any(map(_is_zero, node.args)):
        return True
    if isinstance(node, AffAtom):
        known = [_collect(argument, parts) for argument in node.args]
        return all(known)
    names = {kind.__name__ for kind in type(node).__mro__}
    is_plain = all(argument.is_affine() for argument in node.args)
    if names & _SQUARES and _is_euclidean(node.args[0]):  # a ridge, written as a norm squared
        parts.squared.append(node.args[0].args[0])
    elif is_plain and names & _NORMS:
        parts.kinked.append(node.args[0])
        if isinstance(node, cp.atoms.Pnorm):
            parts.largest_norm = max(parts.largest_norm, node.args[0].size // node.size)
    elif is_plain and names & _HINGES and len(node.args) == 2:
        parts.kinked.append(node.args[0] - node.args[1])
    elif is_plain and names & _SQUARES:
        parts.squared.append(node.args[0])
    else:
        return bool(names & _SORTING) and all(_collect_ranked(each, parts) for each in node.args)
    return True


def _collect_ranked(node: Any, parts: _Parts) -> bool:
    """Gather the values that a sorting atom compares, with or without their signs."""
    if node.is_constant():
        return True
    if isinstance(node, cp.atoms.abs):
        node = node.args[0]
    if node.is_affine():
        parts.ranked.append(node)
        return True
    is_rearranged = type(node).__name__ in ("index", "special_index", "Hstack", "Vstack", "reshape")
    return is_rearranged and all(_collect_ranked(argument, parts) for argument in node.args)


def _is_euclidean(node: Any) -> bool:
    return isinstance(node, cp.atoms.Pnorm) and node.p == 2 and node.args[0].is_affine()


def _is_zero(node: Any) -> bool:
    return bool(node.is_constant() and np.max(abs(node.value)) == 0)
