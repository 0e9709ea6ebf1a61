"""The problem of an additive model, in the form that Newton's method solves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..support._algebra import consecutive
from ..support._stats import Array
from ._blocks import Block, BlockMatrix
from ._expressions import level_fits, times
from ._groups import Groups
from ._regression import Regression


@dataclass(frozen=True, kw_only=True)
class RidgeRegression(Regression):
    """Row ``i`` has the fit ``e_i (P a)_k + Σ_l g_kl d_i'c_l + z_i'b`` at level ``k``.

    The unknowns are the offsets ``a``, the coefficients ``c_l`` for each function ``g_l`` of the
    level, and any groups' ``b``. With common slopes the only function is 1.

    ``penalty`` and ``penalty_constraints`` are also given as numbers, for the unknowns ``θ`` but
    the groups'. The penalty is ``‖root @ (θ − centre)‖² / 2`` plus the groups' own. The
    constraints are ``A θ ≥ bounds``, for the pair in ``limits``.
    """

    design: BlockMatrix
    functions: Array  # g, as (q, m); with groups the first is 1
    patterns: Array  # P: orthonormal columns for what the functions cannot make
    offset_column: Array  # e
    groups: Groups | None
    root: Array
    centre: Array
    limits: tuple[Array, Array]

    @property
    def places(self) -> list[slice]:
        """The coefficients of each function, among the unknowns."""
        sizes = [self.design.shape[1]] * self.functions.shape[1]
        return consecutive(sizes, start=self.patterns.shape[1])

    @property
    def size(self) -> int:
        return len(self.centre) + (sum(self.groups.sizes) if self.groups else 0)

    @property
    def n_intercepts(self) -> int:
        return 0

    def in_blocks(self, theta: Array, length: int) -> Iterator[tuple[Block, Array]]:
        count, dense = self.patterns.shape[1], len(self.centre)
        by_function = self.design.expanded(theta[count:dense].reshape(-1, self.design.shape[1]).T)
        response = self.response[:, 0]
        if self.groups is not None:
            response = response - self.groups.matrix @ theta[dense:]
        # One product adds up the response, the offsets and each function's fit.
        weights = np.column_stack(
            [np.ones(self.loss.q), -self.patterns @ theta[:count], -self.functions]
        )
        for block in self.design.blocks:
            parts = np.empty((weights.shape[1], len(block.values)))
            parts[0], parts[1] = response[block.rows], self.offset_column[block.rows]
            parts[2:] = (block.values @ by_function[block.columns]).T
            yield block, (weights @ parts).T

    def fit_in_cvxpy(self, theta: cp.Variable) -> tuple[Any, list[cp.Constraint]]:
        """Each row's fit at each level, and the constraints that define it.

        Each function's fit is a variable of its own, so that the solver sees the design once.
        """
        (q, count), n = self.functions.shape, len(self.weights)
        matrix = self.design.tocsr()
        if q == count > 1 and self.groups is None:  # then each level's own slopes are sparser
            slopes = cp.Variable((matrix.shape[1], q))
            by_function = cp.reshape(theta, slopes.shape, order="F")
            return matrix @ slopes, [slopes == by_function @ self.functions.T]
        fits = [matrix @ theta[place] for place in self.places]
        if self.groups is not None:
            fits[0] += self.groups.matrix @ theta[len(self.centre) :]
        if q == 1:
            return level_fits(fits[0], None, n, q), []
        own = cp.Variable((n, count))
        fit = own @ self.functions.T
        if offsets := self.patterns.shape[1]:
            by_level = cp.reshape(times(self.patterns, theta[:offsets]), (1, q), order="C")
            fit += self.offset_column[:, None] @ by_level
        return fit, [own == cp.vstack(fits).T]
