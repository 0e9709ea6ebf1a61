"""A group lasso whose quadratic is block diagonal, solved in one unknown for each group."""

import numpy as np
from scipy.optimize import minimize

from ..support._stats import Array

_OPTIMAL = 1e-5  # the largest relative error in the optimality conditions


def duals(covariances: Array, centres: Array, ridges: Array) -> Array:
    """Give ``w_g = (C_g + diag(η))⁻¹ ṽ_g``, where each entry takes its group's ``η``."""
    count, k, _ = centres.shape
    matrices = covariances + np.diag(np.tile(ridges, k))
    return np.linalg.solve(matrices, centres.reshape(count, -1, 1)).reshape(centres.shape)


def group_lasso(covariances: Array, centres: Array, lam: float) -> tuple[Array, Array] | None:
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
        pull = duals(covariances, centres, norms / lam) / lam
        return (np.vdot(pull, centres) + norms.sum()) / 2, (1 - (pull**2).sum(axis=(0, 1))) / 2

    norms, options = np.ones(centres.shape[2]), {"ftol": 0, "gtol": 1e-8}
    for _ in range(3):  # a fresh start clears a poor estimate of the curvature
        bounds = [(0, None)] * len(norms)
        norms = minimize(objective, norms, jac=True, bounds=bounds, options=options).x
        slopes = objective(norms)[1]
        if (np.where(norms > 0, np.abs(slopes), -slopes) <= _OPTIMAL).all():
            return norms, duals(covariances, centres, norms / lam)
    return None
