"""A problem in which each level of the loss has coefficients of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..support._stats import Array
from ._blocks import Block
from ._regression import RidgeRegression


@dataclass(frozen=True)
class LevelBasis:
    """The map from a problem's unknowns to ``p`` coefficients for each of ``q`` levels.

    The unknowns are ``p`` coefficients for each of ``m`` functions of the level. Then come
    ``q − m`` offsets, which leave every level's intercept free.
    """

    functions: Array  # (q, m)
    constant: Array  # (p,): the coefficients that add 1 to every row's fit

    @cached_property
    def others(self) -> Array:
        """Orthonormal columns for the patterns over the levels that the functions cannot make."""
        return null_space(self.functions.T)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.functions.shape[1] * len(self.constant) + self.others.shape[1]

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Give each function's coefficients as (m, p), and the offsets."""
        end = self.size - self.others.shape[1]
        return theta[:end].reshape(-1, len(self.constant)), theta[end:]

    def by_level(self, theta: Array) -> Array:
        """Give the coefficients as (q, p)."""
        by_function, offsets = self.split(theta)
        return self.functions @ by_function + np.outer(self.others @ offsets, self.constant)

    def unknowns(self, by_level: Array) -> Array:
        """Undo `by_level`."""
        offsets = self.others.T @ by_level @ self.constant / (self.constant @ self.constant)
        return np.r_[(np.linalg.pinv(self.functions) @ by_level).ravel(), offsets]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map itself. Its rows run through the first level's coefficients, and so on."""
        of_functions = sparse.kron(self.functions, sparse.eye_array(len(self.constant)))
        of_offsets = sparse.csr_array(np.kron(self.others, self.constant[:, None]))
        return sparse.csr_array(sparse.hstack([of_functions, of_offsets]))

    def gradient(self, by_level: Array) -> Array:
        """Carry a gradient in the (q, p) coefficients to the unknowns."""
        of_offsets = self.others.T @ (by_level @ self.constant)
        return np.r_[(self.functions.T @ by_level).ravel(), of_offsets]

    def hessian(self, by_level: Array) -> Array:
        """Carry a Hessian for each level, as (q, p, p), to the unknowns."""
        functions, others = self.functions, self.others
        size = self.size - others.shape[1]
        pairs = functions[:, :, None] * functions[:, None, :]
        within = np.tensordot(pairs, by_level, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        along = by_level @ self.constant
        across = (functions[:, :, None] * along[:, None, :]).reshape(-1, size).T @ others
        corner = (others.T * (along @ self.constant)) @ others
        return np.block([[within, across], [across.T, corner]])


@dataclass(frozen=True, kw_only=True)
class LevelRegression(RidgeRegression):
    """Minimise ``Σ_i w_i Σ_k L_k(y_i − d_i'b_k)`` and the rest, with the ``b_k`` from ``basis``.

    It has no intercepts of its own, since the design spans a constant. Its layout names the
    ``b_k``, and its ``root``, ``centre`` and ``limits`` concern the unknowns.
    """

    basis: LevelBasis

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def n_intercepts(self) -> int:
        return 0

    def in_blocks(self, theta: Array, length: int) -> Iterator[tuple[Block, Array]]:
        by_level = self.basis.by_level(theta)
        for block in self.design.blocks:
            fit = (by_level[:, block.columns] @ block.values.T).T
            yield block, np.subtract(self.response[block.rows], fit, out=fit)

    def fits(self, by_level: Any) -> Any:
        """Give each row's fit at each level, for (q, p) coefficients in cvxpy."""
        return self.design.tocsr() @ by_level.T
