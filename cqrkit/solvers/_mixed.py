"""Newton's method beside random effects. Each step eliminates the groups, so its work is linear."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..problems._groups import MixedRegression, WeightedGroups
from ..support._algebra import with_ridge
from ..support._stats import Array
from ._newton import ROUNDING, Minimiser, Model, SmoothLoss


@dataclass(frozen=True)
class _Hessian:
    """The matrix ``[[dense, mixed'], [mixed, of_groups + diag(ridges)]]``."""

    dense: Array
    mixed: Array
    of_groups: Any  # sparse
    ridges: Array

    def diagonal(self) -> Array:
        return np.r_[self.dense.diagonal(), self.of_groups.diagonal() + self.ridges]

    def __matmul__(self, vector: Array) -> Array:
        first, last = np.split(vector, [len(self.dense)])
        of_groups = self.mixed @ first + self.of_groups @ last + self.ridges * last
        return np.r_[self.dense @ first + last @ self.mixed, of_groups]


@dataclass(frozen=True)
class MixedLoss(SmoothLoss):
    """The loss of a `MixedRegression`, and both of its quadratic penalties."""

    problem: MixedRegression

    @cached_property
    def _penalty(self) -> Array:
        return self.problem.root.T @ self.problem.root

    def _parts(self, theta: Array) -> list[Array]:
        """Give the offsets, the dense part's coefficients, and the groups'."""
        count = self.problem.n_intercepts
        return np.split(theta, [count, count + len(self.problem.centre)])

    def _residuals(self, theta: Array) -> Array:
        """Give them as (n, q). Each level's values lie together in memory."""
        design, (offsets, dense, of_groups) = self.problem.design, self._parts(theta)
        fit = design.dense @ dense + design.groups.matrix @ of_groups
        return (self.problem.response[:, 0] - fit - offsets[:, None]).T

    def gradient(self, theta: Array) -> tuple[Array, float]:
        problem, (_, dense, of_groups) = self.problem, self._parts(theta)
        groups = problem.design.groups
        pulls = self.form.derivative(self._residuals(theta)).T * problem.weights
        by_row = pulls.sum(axis=0)
        roughness = problem.root.T @ (problem.root @ (dense - problem.centre))
        gradient = np.r_[
            -pulls.sum(axis=1),
            roughness - problem.design.dense.transposed_times(by_row),
            groups.penalty * of_groups - by_row @ groups.matrix,
        ]
        return gradient, float(np.abs(pulls).sum())

    def hessian(self, theta: Array, damping: float) -> tuple[Any, float]:
        problem = self.problem
        design, groups = problem.design.dense, problem.design.groups
        bends = self.form.damped_curvature(self._residuals(theta), damping)
        bends = bends * problem.weights[:, None]
        products = WeightedGroups(design, groups, bends.sum(axis=1))
        with_offsets = design.transposed_times(bends)
        dense = np.block(
            [
                [np.diag(bends.sum(axis=0)), with_offsets.T],
                [with_offsets, products.of_design + self._penalty],
            ]
        )
        mixed = np.c_[groups.matrix.T @ bends, products.mixed]
        rounding = ROUNDING * float(products.weights @ (1 + np.abs(problem.response[:, 0])))
        largest = np.abs(self._parts(theta)[1] - problem.centre).max()
        rounding += np.finfo(float).eps * self._penalty.trace() * largest
        return _Hessian(with_ridge(dense), mixed, products.of_groups, groups.penalty), rounding


def eliminating(problem: MixedRegression, minimise_dense: Minimiser) -> Minimiser:
    """Turn a minimiser for the other unknowns into one for them and the groups together."""

    def minimise(model: Model) -> Array:
        hessian: Any = model.hessian
        size = len(hessian.dense)
        inverse = problem.design.groups.inverse(hessian.of_groups)
        shifts = inverse @ hessian.mixed
        centre, gradient = model.centre[:size], model.gradient[size:]
        dense = minimise_dense(
            Model(
                centre,
                model.gradient[:size] - gradient @ shifts,
                hessian.dense - hessian.mixed.T @ shifts,
            )
        )
        return np.r_[dense, model.centre[size:] - inverse @ gradient - shifts @ (dense - centre)]

    return minimise
