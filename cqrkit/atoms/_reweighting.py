"""The weighted L1 norm, or weighted sum of group norms, that stands in for a concave penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np

from ..errors import ParameterError
from ..support._stats import Array
from ._calling import users_method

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
