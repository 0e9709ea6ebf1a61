"""Affine cvxpy expressions, written with sparse matrices, which cvxpy compiles fastest."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..support._stats import Array


def times(matrix: Array, vector: Any) -> Any:
    """Give ``matrix @ vector``."""
    return sparse.csr_array(matrix) @ vector


def level_fits(fit: Any, intercepts: Any, n: int, q: int, owner: Array | None = None) -> Any:
    """Give ``a_k + fit_i`` as (n, q). Either part may be None.

    With ``owner``, the intercepts come in runs of ``q``, and row ``i`` takes run ``owner[i]``.
    """
    first = np.zeros(n, int) if owner is None else q * owner
    picks = (fit, np.tile(np.arange(n), q)), (intercepts, (first + np.arange(q)[:, None]).ravel())
    parts = [vector[places] for vector, places in picks if vector is not None]
    return cp.reshape(sum(parts[1:], parts[0]), (n, q), order="F") if parts else np.zeros((n, q))


def block_diagonal(values: Array, places: Array, width: int) -> Any:
    """Give the sparse matrix that has each row's values at its places."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = sparse.csr_array((values.flatten(), places.flatten(), starts), (len(values), width))
    matrix.eliminate_zeros()
    return matrix
