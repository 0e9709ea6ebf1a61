"""Affine cvxpy expressions, written without dense products.

For solvers that take bounds, cvxpy carries infinite ones through each product, and a dense
matrix's zeros turn them into NaN.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._stats import Array


def times(matrix: Array, vector: Any) -> Any:
    """Give ``matrix @ vector``."""
    return sparse.csr_array(matrix) @ vector


def level_fits(design: Array, coefficients: Any, intercepts: Any, q: int) -> Any:
    """Give ``a_k + d_i'b`` as (n, q). Either of ``b`` and ``a`` may be None."""
    n, parts, unknowns = len(design), [], []
    if coefficients is not None:
        parts.append(sparse.kron(np.ones((q, 1)), sparse.csr_array(design), format="csr"))
        unknowns.append(coefficients)
    if intercepts is not None:
        parts.append(sparse.kron(sparse.eye_array(q), np.ones((n, 1)), format="csr"))
        unknowns.append(intercepts)
    if not parts:
        return np.zeros((n, q))
    stacked = sum(part @ unknown for part, unknown in zip(parts, unknowns, strict=True))
    return cp.reshape(stacked, (n, q), order="F")
