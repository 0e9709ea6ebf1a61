"""The weighted norm that stands in for a concave penalty, and the values that it acts on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._arguments import positions
from ..support._stats import Array
from ..support._subclasses import users_method

MOST_STEPS = 1000  # of reweighting


class Weights(NamedTuple):
    """The term ``Σ_j l1_j |b_j| + Σ_g by_group_g ‖b_g‖₂``."""

    l1: Array  # 0 for a group's columns; an infinite weight forces its coefficient to 0
    by_group: Array  # finite


@dataclass(frozen=True)
class Grouping:
    """The groups of two or more coefficients, from the smallest to the largest."""

    members: list[Array]

    @classmethod
    def of(cls, groups: Sequence[Sequence[int]]) -> Self:
        """Take the groups that have several members."""
        return cls([np.array(group) for group in sorted(groups, key=len) if len(group) > 1])

    def __bool__(self) -> bool:
        return bool(self.members)

    @cached_property
    def columns(self) -> Array:
        """The members of one group after another."""
        return np.concatenate([np.empty(0, int), *self.members])

    @cached_property
    def counts(self) -> Array:
        """The size of each group."""
        return np.array([len(group) for group in self.members], int)

    def norms(self, values: Array) -> Array:
        """Give each group's norm."""
        starts = np.cumsum(self.counts) - self.counts
        return np.sqrt(np.add.reduceat(values[self.columns] ** 2, starts))

    def spread(self, by_group: Array) -> Array:
        """Give each of `columns` its group's value."""
        return np.repeat(by_group, self.counts)

    def expression(self, values: cp.Expression) -> cp.Expression:
        """Give each group's norm, with one atom for all the groups of a size."""
        norms = []
        for size, alike in groupby(self.members, key=len):
            block = cp.reshape(values[np.concatenate(list(alike))], (size, -1), order="F")
            norms.append(cp.norm(block, 2, axis=0))
        return cp.hstack(norms)


def weights_at(penalty: Any, beta: Array, lam: float, grouping: Grouping) -> Weights:
    """Give a concave penalty's weights at some coefficients.

    A group of ``m`` columns gets ``sqrt(m) p'_λ(‖β_g‖ / sqrt(m))``: its size is its coefficients'
    root mean square, so that one λ suits large groups and small.
    """
    roots = np.sqrt(grouping.counts)
    sizes = np.abs(beta)
    sizes[grouping.columns] = grouping.spread(grouping.norms(beta) / roots)
    l1 = _derivative(penalty, sizes, lam)
    by_group = roots * l1[[group[0] for group in grouping.members]]
    forced = np.isinf(by_group)
    l1[grouping.columns] = grouping.spread(np.where(forced, np.inf, 0.0))
    return Weights(l1, np.where(forced, 0.0, by_group))


def _derivative(penalty: Any, sizes: Array, lam: float) -> Array:
    if lam == 0:
        return np.zeros(len(sizes))
    with (
        np.errstate(divide="ignore", over="ignore"),
        users_method(penalty, "derivative", "NumPy arrays, elementwise"),
    ):
        slopes = np.asarray(penalty.derivative(sizes, lam), dtype=float)
    if slopes.shape not in (sizes.shape, ()) or not (slopes >= 0).all():
        raise ParameterError(
            f"In the select stage, {type(penalty).__name__}.derivative must give a "
            f"weight of 0 or more for each size; at λ = {lam:g} it gave {slopes}."
        )
    return np.broadcast_to(slopes, sizes.shape).copy()


# The values that a concave penalty acts on, where they are not simply the coefficients.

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
