"""A check loss with a generalised lasso, as one median regression for the simplex.

Each absolute value of the penalty is a further row, whose weight follows λ. The loss's own rows are
stacked by level, with ``ρ_τ(r) = |r| / 2 + (τ − 1/2) r``. The linear parts add up to one more row,
whose response is so large that its residual never changes sign.
"""

import time
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms._reweighting import AffineMap
from ..atoms.losses import CompositeQuantile
from ..problems._expressions import NEEDING_VARIABLES, contains, rewritten
from ..problems._regression import Family, Regression
from ..support._algebra import consecutive
from ..support._stats import Array
from ._simplex import Simplex
from ._solver import Solver

_MOST_ENTRIES = 5e6  # of the stacked design, beyond which the working set is as quick
_HEAVIEST = 1e3  # weight of a row, over that of the whole loss; more would blunt the tolerances
_FAR = 1e6  # that last row's response, in working units


class PseudoRowSolver(Solver):
    """Each solve starts from the last one's vertex. Any other kind of penalty is passed on."""

    name = "simplex"

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        if not (problem.loss.is_check_loss and problem.is_dense and problem.penalty is not None):
            return False
        has_more = problem.user.terms or problem.penalty_constraints or problem.magnification
        return (
            not has_more and len(problem.weights) * problem.loss.q * problem.size <= _MOST_ENTRIES
        )

    def sweep(self, family: Family, members: Array) -> Array:
        return np.full((len(members), family.shared.layout.size), np.nan)

    @cached_property
    def _penalty(self) -> tuple[AffineMap, AffineMap] | None:
        """Give the values within the absolute values, and the map from those to the terms."""
        problem, parts = self.first, []
        assert problem.penalty is not None
        theta = cp.Variable(problem.size)
        terms = problem.penalty(problem.named(theta))

        def is_absolute(node: Any) -> bool:
            is_whole_norm = isinstance(node, cp.norm1) and node.axis is None
            is_kink = (is_whole_norm or isinstance(node, cp.abs)) and not node.is_constant()
            return is_kink and node.args[0].is_affine()

        def collected(node: Any) -> Any:
            if is_absolute(node):
                parts.append(node.args[0])
                return node
            return None

        def as_unknowns(node: Any) -> Any:
            if not is_absolute(node):
                return None
            own = absolute[next(places)]
            return cp.reshape(own if isinstance(node, cp.abs) else cp.sum(own), node.shape, "F")

        if contains(terms, NEEDING_VARIABLES) or [v.id for v in terms.variables()] != [theta.id]:
            return None
        rewritten(terms, collected)
        sizes = [part.size for part in parts]
        if not parts or sum(sizes) * problem.size > _MOST_ENTRIES:
            return None
        absolute, places = cp.Variable(sum(sizes)), iter(consecutive(sizes))
        linear = rewritten(terms, as_unknowns)
        if not linear.is_affine() or [v.id for v in linear.variables()] != [absolute.id]:
            return None
        return AffineMap.of(parts, theta), AffineMap.of([linear], absolute)

    @cached_property
    def _stacked(self) -> tuple[Simplex, Array, Array, Array]:
        """Give the simplex, the loss's weights, that last row, and the penalty's rows' sizes."""
        problem, loss, count = self.first, self.first.loss, self.first.n_intercepts
        assert isinstance(loss, CompositeQuantile) and self._penalty is not None
        rows, values = len(problem.weights), self._penalty[0]
        of_levels = np.repeat(np.eye(loss.q)[:, :count], rows, axis=0)
        design = np.c_[of_levels, np.tile(problem.design, (loss.q, 1))]
        response = np.broadcast_to(problem.response.T, (loss.q, rows)).ravel()
        weights = np.outer(loss.weights, problem.weights).ravel()
        tilt = (weights * np.repeat(2 * loss.taus - 1, rows)) @ design / len(weights)
        penalty = values.matrix.toarray()
        sizes = np.maximum(np.abs(penalty).max(axis=1), np.finfo(float).tiny)
        design = np.vstack([design, tilt, penalty / sizes[:, None]])
        response = np.r_[response, _FAR, -values.offset / sizes]
        simplex = Simplex(design.T, response[None], np.array([0.5]), np.ones(1), False)
        return simplex, np.r_[weights, len(weights)], tilt, sizes

    def solve(self, problem: Regression) -> Array:
        failed = np.full(problem.size, np.nan)
        if self._penalty is None:
            return failed
        assert problem.units is not None
        started = time.perf_counter()
        simplex, of_loss, tilt, sizes = self._stacked
        strengths = np.atleast_1d(problem.lam) @ self._penalty[1].matrix
        of_penalty, most = 2 * strengths * sizes / problem.units.factor, _HEAVIEST * of_loss.sum()
        weights = np.r_[of_loss, np.minimum(of_penalty, most)]
        l1 = np.zeros(problem.size)
        if problem.l1 is not None:
            l1[problem.n_intercepts :] = problem.l1
        pivots = simplex.pivots
        (theta,) = simplex.solve(0, np.array([[0, len(weights)]]), weights[None], l1[None])
        self.stats.add({self.name}, time.perf_counter() - started, simplex.pivots - pivots)
        # A row that is 0 at the optimum stays so under any larger weight.
        is_met = (np.abs(self._penalty[0](theta) / sizes)[of_penalty > most] < 1e-9).all()
        return theta if is_met and tilt @ theta < _FAR / 2 else failed
