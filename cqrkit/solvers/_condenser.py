"""Solve a problem's other parts together with a few rows that stand for its loss.

cvxpy takes far longer to compile such a small problem than to solve it. So it is compiled once,
with parameters for the rows, and serves a whole path or a whole run of windows.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms.losses import Loss, SquaredError
from ..errors import InfeasibleError, SolverError
from ..problems._compiler import STRONGEST, Compiled, working_problem
from ..problems._constraints import verify
from ..problems._expressions import is_mixed_integer
from ..problems._regression import Condensed, Regression
from ..support._records import fields_of
from ..support._stats import Array
from ._choice import SolverChoice
from ._newton import Model
from ._solver import SolveStats
from ._with_cvxpy import dual_values, run, snapped

_MOST_ENTRIES = 1e7  # of a matrix that cvxpy builds while it compiles


class _Hinge(Loss):
    """``|r| / 2 + r / 2``. With it the rows' numbers stay out of the objective's linear part."""

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return cp.pos(residuals)


_HINGE = _Hinge()


class Condenser:
    """Holds the compiled problems of one ``anchor``, and solves others in its unknowns.

    A window's constraints concern its own centre. Another window is the same problem after a
    change of unknowns, ``theta = matrix @ phi + shift``, which the rows can absorb.
    """

    def __init__(self, anchor: Regression, choice: SolverChoice, stats: SolveStats) -> None:
        self._choice = choice
        self._stats = stats
        self._anchor_at(anchor)

    def _anchor_at(self, problem: Regression) -> None:
        self._anchor = self._problem = problem
        self._compiled: dict[tuple[Any, ...], Compiled] = {}
        self._matrix = np.eye(problem.size)
        self._shift = np.zeros(problem.size)
        self._anchor_map: tuple[Array, Array] | None = None
        self._ratio = 1.0  # of the anchor's objective to the problem's

    def take(self, problem: Regression) -> None:
        """Turn to this problem, which is the last at other strengths, or another window."""
        same_units = problem.units is self._problem.units
        self._problem = problem
        if same_units:
            return
        assert problem.units is not None and self._anchor.units is not None
        if "u" in problem.user.names:
            self._anchor_at(problem)
            return
        self._anchor_map = self._anchor_map or _dense_map(self._anchor)
        own_matrix, own_offset = _dense_map(problem)
        self._matrix = np.linalg.solve(own_matrix, self._anchor_map[0])
        self._shift = np.linalg.solve(own_matrix, self._anchor_map[1] - own_offset)
        self._ratio = problem.units.factor / self._anchor.units.factor
        if problem.l1 is not None:  # its term is the same only on unknowns that did not change
            held = problem.n_intercepts + np.flatnonzero(problem.l1)
            change = np.c_[self._matrix - np.eye(len(self._shift)), self._shift][held]
            if np.abs(change).max(initial=0.0) > 1e-12:
                self._anchor_at(problem)

    def minimise_model(self, model: Model) -> Array:
        """Give the optimum with a quadratic in place of the loss, or NaN."""
        values, vectors = np.linalg.eigh(model.hessian)
        root = (vectors * np.sqrt(np.maximum(values, 0.0) * self._ratio)).T
        return self._minimise(SquaredError(), root, root @ model.centre, model.gradient)

    def minimise_rows(self, design: Array, response: Array, tilt: Array) -> Array:
        """Give the optimum with ``Σ |response − design θ| / 2 + tilt'θ`` as the loss, or NaN."""
        tilt = tilt + design.sum(axis=0) / 2
        return self._minimise(_HINGE, self._ratio * design, self._ratio * response, tilt)

    def snapped(self, size: float) -> Array:
        """Give the last optimum with exact zeros. ``size`` is about that of the whole loss."""
        found = snapped(self._last, self._problem.n_intercepts, 0.0, self._ratio * size)
        return self._matrix @ found + self._shift

    def duals(self) -> list[Array]:
        """Give the constraints' dual values at the last optimum."""
        return [each / self._ratio for each in dual_values(self._last)]

    def _minimise(self, loss: Loss, design: Array, response: Array, tilt: Array) -> Array:
        small = self._condensed(loss, design, response, tilt)
        key = loss, len(response), small.l1 is None
        if key not in self._compiled:
            self._compiled[key] = working_problem([small], reusable=True)
        self._last = compiled = self._compiled[key]
        failed = np.full(len(tilt), np.nan)
        if is_mixed_integer(compiled.problem):  # the methods that call this need convexity
            return failed
        compiled.set_parameters(small)
        user, choice = small.user, self._choice_for(small)
        try:
            run(choice, compiled.problem, user.stage, self._stats, user.description)
            verify(compiled.constraints, user.stage, self._choice.name, 0.0)
        except InfeasibleError:  # so is the whole problem, which has the same constraints
            raise
        except SolverError:
            return failed
        return self._matrix @ compiled.theta.value + self._shift

    def _choice_for(self, small: Condensed) -> SolverChoice:
        """Compile a large problem afresh for each solve, which is quick beside solving it.

        For a quadratic objective, cvxpy would hold a dense matrix of its variables by parameters.
        """
        rows, unknowns = small.design.shape
        if (rows + 3 * unknowns) * small.design.size <= _MOST_ENTRIES:
            return self._choice
        changed = copy(self._choice)
        changed.options = {"ignore_dpp": True, **changed.options}
        return changed

    def _condensed(self, loss: Loss, design: Array, response: Array, tilt: Array) -> Condensed:
        problem = self._problem
        l1 = None
        if problem.l1 is not None:
            strongest = STRONGEST * len(problem.weights) * problem.loss.q
            l1 = np.zeros(len(tilt))
            l1[problem.n_intercepts :] = self._ratio * np.minimum(problem.l1, strongest)
        shared = fields_of(self._anchor, Regression)
        return replace(
            Condensed(**shared, tilt=self._ratio * tilt @ self._matrix),
            response=(response - design @ self._shift)[:, None],
            design=design @ self._matrix,
            weights=np.ones(len(response)),
            loss=loss,
            l1=l1,
            lam=problem.lam,
        )


def _dense_map(problem: Regression) -> tuple[Array, Array]:
    assert problem.units is not None
    matrix, offset = problem.units.affine()
    return matrix.toarray() if sparse.issparse(matrix) else matrix, offset
