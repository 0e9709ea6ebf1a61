"""A group lasso whose quadratic is block diagonal, solved in one unknown for each group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from ..problems._regression import Regression
from ..support._stats import Array
from ._solver import Solver

_OPTIMAL = 1e-5  # the largest relative error in the optimality conditions


@dataclass(frozen=True)
class BlockGroups:
    """The arrays of ``Σ_g ‖R_g θ_g‖² / 2 + λ Σ_j ‖v[:, :, j]‖``, with ``v_g = ṽ_g + W_g θ_g``."""

    roots: Array  # R, of shape (G, s, s)
    readouts: Array  # W, of shape (G, k d, s)
    centres: Array  # ṽ, of shape (G, k, d)

    @cached_property
    def moves(self) -> Array:
        """``(R'R)⁻¹ W'``: the dual values ``w`` give ``θ = −moves @ w``."""
        grams = self.roots.transpose(0, 2, 1) @ self.roots
        return np.linalg.solve(grams, self.readouts.transpose(0, 2, 1))

    @cached_property
    def covariances(self) -> Array:
        """``C = W (R'R)⁻¹ W'``."""
        return self.readouts @ self.moves

    def lambda_max(self) -> float:
        """Give the λ from which every group is 0: the largest norm of the dual values there."""
        pull = _duals(self.covariances, self.centres, np.zeros(self.centres.shape[2]))
        return float(np.sqrt((pull**2).sum(axis=(0, 1)).max()))


@dataclass(frozen=True, kw_only=True)
class GroupedRegression(Regression):
    """A problem whose design and penalty have the structure of `BlockGroups`."""

    groups: BlockGroups


class GroupLassoSolver(Solver):
    """Solves a `GroupedRegression`."""

    name = "direct"
    dropped: Array  # a mask of the groups that are 0 in the last answer

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return isinstance(problem, GroupedRegression)

    def solve(self, problem: Regression) -> Array:
        assert isinstance(problem, GroupedRegression)
        groups = problem.groups
        lam = problem.lam / (problem.magnification or 1.0) ** 2
        if (found := _group_lasso(groups.covariances, groups.centres, lam)) is None:
            return np.full(problem.layout.size, np.nan)
        norms, duals = found
        self.dropped = norms == 0
        self.stats.add({self.name}, 0.0, None)
        return -(groups.moves @ duals.reshape(len(groups.moves), -1, 1)).ravel()


def _duals(covariances: Array, centres: Array, ridges: Array) -> Array:
    """Give ``w_g = (C_g + diag(η))⁻¹ ṽ_g``, where each entry takes its group's ``η``."""
    count, k, _ = centres.shape
    matrices = covariances + np.diag(np.tile(ridges, k))
    return np.linalg.solve(matrices, centres.reshape(count, -1, 1)).reshape(centres.shape)


def _group_lasso(covariances: Array, centres: Array, lam: float) -> tuple[Array, Array] | None:
    """Minimise ``Σ_g (v_g − ṽ_g)' C_g⁻¹ (v_g − ṽ_g) / 2 + λ Σ_j ‖v[:, :, j]‖``.

    Since ``λ ‖v‖`` is the least ``‖v‖² / (2η) + λ² η / 2``, this is a smooth convex problem in
    ``λ η ≥ 0``, which at the optimum holds the groups' norms. There ``v = ṽ − C w``.

    Parameters
    ----------
    covariances : (G, k d, k d) array
    centres : (G, k, d) array, whose groups have norms of about 1

    Returns
    -------
    The groups' norms and ``w``, or None if the optimality conditions fail.
    """

    def objective(norms: Array) -> tuple[float, Array]:
        pull = _duals(covariances, centres, norms / lam) / lam
        return (np.vdot(pull, centres) + norms.sum()) / 2, (1 - (pull**2).sum(axis=(0, 1))) / 2

    norms = np.ones(centres.shape[2])
    options = {"ftol": 0, "gtol": 1e-8}
    for _ in range(3):  # a fresh start clears a poor estimate of the curvature
        bounds = [(0, None)] * len(norms)
        norms = minimize(objective, norms, jac=True, bounds=bounds, options=options).x
        slopes = objective(norms)[1]
        if (np.where(norms > 0, np.abs(slopes), -slopes) <= _OPTIMAL).all():
            return norms, _duals(covariances, centres, norms / lam)
    return None
