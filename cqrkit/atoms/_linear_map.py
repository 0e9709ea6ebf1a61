"""The values that a concave penalty acts on, where they are not simply the coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._arguments import positions
from ..support._stats import Array
from ._reweighting import Grouping

_EXAMPLE = "as in on=lambda beta: cp.diff(beta)"


@dataclass(frozen=True)
class AffineMap:
    """The values ``matrix @ β + offset``."""

    matrix: Any  # sparse
    offset: Array

    @classmethod
    def of(cls, parts: Sequence[Any], beta: cp.Variable) -> Self:
        """Read affine cvxpy expressions of ``beta``, each entry as a row."""
        stacked = cp.hstack([cp.vec(part, order="F") for part in parts])
        beta.value = np.zeros(beta.size)
        gradient = stacked.grad[beta]
        if not sparse.issparse(gradient):
            gradient = np.reshape(gradient, (beta.size, -1))
        matrix = sparse.csr_array(gradient.T)
        matrix.eliminate_zeros()
        return cls(matrix, np.asarray(stacked.value, float))

    def __call__(self, beta: Any) -> Any:
        """Give the values, for numbers or for a cvxpy vector."""
        matrix = cp.Constant(self.matrix) if isinstance(beta, cp.Expression) else self.matrix
        return matrix @ beta + self.offset

    def rows(self, wanted: Array) -> Self:
        """Give the rows at these positions."""
        return replace(self, matrix=self.matrix[wanted], offset=self.offset[wanted])

    def times(self, factors: Array) -> Self:
        """Multiply each row by a factor."""
        matrix = sparse.diags_array(factors, format="csr") @ self.matrix
        return replace(self, matrix=matrix, offset=factors * self.offset)


def overlap(groups: Sequence[Sequence[int]]) -> bool:
    """Whether some position is in several groups."""
    return sum(map(len, groups)) > len(set().union(*groups))


def penalised_values(
    on: Any, groups: Sequence[Sequence[int]], names: Sequence[str]
) -> tuple[AffineMap, Grouping]:
    """Give what a penalty on these columns' coefficients acts on, and the groups of those values.

    Without ``on``, each group gets its own copy of its coefficients, so groups may overlap.
    """
    count = len(names)
    if isinstance(on, Mapping):  # a frame's columns, by name; any other column gets zeros
        matrix = np.zeros((len(next(iter(on.values()))), count))
        matrix[:, positions("on", list(on), names)] = np.transpose(list(on.values()))
        on = matrix
    if on is not None:
        return _read_map(on, count), Grouping([])
    identity = AffineMap(sparse.eye_array(count, format="csr"), np.zeros(count))
    copies = np.concatenate(groups)
    places = np.split(np.arange(len(copies)), np.cumsum([len(group) for group in groups])[:-1])
    return identity.rows(copies), Grouping.of([each.tolist() for each in places])


def check_on(on: Any) -> None:
    """Refuse what is neither a function nor a matrix."""
    if on is None or callable(on):
        return
    try:
        entries = np.asarray(list(on.values()) if isinstance(on, Mapping) else on, float)
        is_matrix = entries.ndim == 2 and np.isfinite(entries).all()
    except (TypeError, ValueError):
        is_matrix = False
    if not is_matrix:
        raise ParameterError(
            f"on must be a matrix of finite numbers or a linear function, {_EXAMPLE}; got {on!r}."
        )


def _read_map(on: Any, count: int) -> AffineMap:
    beta = cp.Variable(count, name="beta")
    try:
        given = on(beta) if callable(on) else np.asarray(on, float) @ beta
    except Exception as error:
        raise ParameterError(
            f"on failed for a cvxpy vector of the {count} columns that are not exempt: {error!r}. "
            f"Give a matrix with {count} columns, or use cvxpy's atoms, {_EXAMPLE}."
        ) from error
    parts = list(given) if isinstance(given, list | tuple) else [given]
    is_linear = all(isinstance(part, cp.Expression) and part.is_affine() for part in parts)
    if not is_linear or {v.id for part in parts for v in part.variables()} != {beta.id}:
        raise ParameterError(
            f"on must give a linear cvxpy expression of beta alone, {_EXAMPLE}. The penalty takes "
            "the absolute values itself."
        )
    found = AffineMap.of(parts, beta)
    if not (found.matrix.nnz and np.isfinite(np.r_[found.matrix.data, found.offset]).all()):
        raise ParameterError(f"on must give finite values that depend on beta, {_EXAMPLE}.")
    return found.rows(np.flatnonzero(np.diff(found.matrix.indptr)))
