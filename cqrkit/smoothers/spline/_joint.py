"""The one problem that holds every curve and ``β``, and the ways to solve it."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ...atoms.losses import Loss
from ...data import Data
from ...problems._expressions import times
from ...problems._layout import Values
from ...problems._regression import Regression
from ...problems._units import MatrixUnits
from ...problems._user_terms import UserTerms, as_list
from ...solvers._choice import SolverChoice
from ...solvers._chooser import Solvers
from ...solvers._regression import with_unused_levels
from ...solvers._stats import SolveStats
from ...support._stats import Array
from ...support._types import Constraints, Terms
from ._layout import JointLayout
from ._newton import Point
from ._rows import Rows, on_used_levels, rounded
from ._shapes import Shape, curve_names
from ._smoothness import Smoothness

STAGE = "joint"
_TOLERANCE = 1e-9  # in units of log likelihood
_SLACK = 1e-7  # residual scales, by which rounding may break a shape


@dataclass(frozen=True)
class JointProblem:
    """Minimise the loss and every curve's penalty, within the shapes and the user's constraints.

    The unknowns are the levels' offsets, which sum to 0, and then the frame's coefficients.
    """

    data: Data
    given_loss: Loss
    smoothness: Smoothness  # for these very columns
    shapes: dict[str, Shape]
    constraints: Constraints = None
    terms: Terms = None
    rounds_corners: bool = True

    @cached_property
    def loss(self) -> Loss:
        """The loss that is minimised."""
        width = self.smoothness.errors.width if self.rounds_corners else 0.0
        return rounded(on_used_levels(self.given_loss), width)

    @cached_property
    def layout(self) -> JointLayout:
        """The names of the unknowns."""
        return JointLayout.of(self.smoothness.frame, self.loss.q, len(self.data.z_names))

    @cached_property
    def _rows(self) -> Rows:
        return Rows.of(self.data, self.smoothness.frame, self.loss)

    @cached_property
    def _to_user(self) -> tuple[Array, Array]:
        """The matrix and the offset that give the user's coefficients from the working ones."""
        frame = self.smoothness.frame
        matrix = frame.to_user(self.data)
        offset = np.zeros(len(matrix))
        offset[frame.places[0]] = self._rows.centre
        return matrix, offset

    @cached_property
    def _shape_limits(self) -> tuple[Array, Array] | None:
        """``A`` and ``b`` of the shapes' inequalities ``A c ≥ b``, on the user's coefficients."""
        frame = self.smoothness.frame
        matrices, bounds = [], []
        for curve, name in enumerate(curve_names(self.data)):
            if name in self.shapes:
                own, limits = self.shapes[name].inequalities(frame.bases[curve])
                matrix = np.zeros((len(own), frame.size + len(self.data.z_names)))
                matrix[:, frame.places[curve]] = own @ frame.to_splines(curve)
                matrices.append(matrix)
                bounds.append(limits)
        return (np.vstack(matrices), np.concatenate(bounds)) if matrices else None

    def _user(self, constraints: Constraints, terms: Terms) -> UserTerms:
        main = "alpha" if self.data.x_names else "baseline"
        return UserTerms(STAGE, constraints, terms, self.layout, main)

    def regression(self) -> Regression:
        """Give the problem in the user's units."""
        rows = self._rows
        to_working = np.linalg.inv(self._to_user[0])
        root = np.sqrt(self.smoothness.errors.curvature) * self.smoothness.root(self.data)

        def roughness(named: Values) -> cp.Expression:
            return cp.sum_squares(times(root @ to_working, self.layout.slopes(named))) / 2

        def structure(intercepts: Any, coefficients: Any) -> list[cp.Constraint]:
            built = [cp.sum(intercepts) == 0]
            if self._shape_limits is not None:
                matrix, bounds = self._shape_limits
                built.append(times(matrix, coefficients) >= bounds)
            return built

        constraints = [*as_list(self.constraints), structure]
        return Regression(
            response=(self.data.y * rows.factors)[:, None],
            design=rows.design.to_sparse() @ sparse.csr_array(to_working),
            weights=rows.weights,
            loss=self.loss,
            layout=self.layout,
            user=self._user(constraints, self.terms),
            penalty=roughness if root.any() else None,
        )

    def solve(self, choice: SolverChoice, stats: SolveStats, start: Point | None = None) -> Point:
        """Give the solution in the user's units. ``start`` is in working units.

        Newton's method takes a smooth loss. Its answer stands if the user's constraints hold.
        """
        if start is None:
            start = self._rows.start(self.smoothness.penalty(self.data), self.loss)
        if choice.auto and self.loss.smooth_form is not None:
            start, solved = self._newton(start, stats)
            matrix, offset = self._to_user
            found = Point(start.offsets, matrix @ start.coefficients + offset)
            if solved and not self.terms and self._satisfies_user(found):
                return self.with_every_level(found)
        return self.with_every_level(self._through_cvxpy(start, choice, stats))

    def with_every_level(self, found: Point) -> Point:
        """Give the levels of weight 0 their offsets too."""
        if self.loss.q == self.given_loss.q:
            return found
        matrix, offset = self._to_user
        residuals = self._rows.residuals(np.linalg.solve(matrix, found.coefficients - offset))
        offsets = with_unused_levels(found.offsets, self.given_loss, residuals, self._rows.weights)
        return Point(offsets, found.coefficients)

    def _newton(self, start: Point, stats: SolveStats) -> tuple[Point, bool]:
        began = time.perf_counter()
        errors, limits = self.smoothness.errors, None
        if self._shape_limits is not None:
            matrix, bounds = self._shape_limits
            to_user, offset = self._to_user
            limits = matrix @ to_user, bounds - matrix @ offset
        root = self.smoothness.root(self.data)
        problem = self._rows.smooth_problem(self.loss, errors, root, limits)
        point, solved, steps = problem.solve(start, _TOLERANCE * errors.curvature * errors.variance)
        stats.add({"newton"}, time.perf_counter() - began, steps)
        if solved and limits is not None:
            slack = _SLACK * errors.scale * np.abs(limits[0]).max(axis=1)
            solved = bool((limits[0] @ point.coefficients >= limits[1] - slack).all())
        return (point, True) if solved else (start, False)

    def _satisfies_user(self, found: Point) -> bool:
        if not self.constraints:
            return True
        user = self._user(self.constraints, None)
        (view,) = self.layout.views(self.layout.split(np.concatenate(found)))
        return user.hold({name: getattr(item, "value", item) for name, item in view.items()})

    def _through_cvxpy(self, start: Point, choice: SolverChoice, stats: SolveStats) -> Point:
        """Solve for the change from the start, in residual scales."""
        rows, scale, q = self._rows, self.smoothness.errors.scale, self.loss.q
        matrix, offset = self._to_user
        loss, factor = self.loss.in_units(scale)
        units = MatrixUnits(
            factor * rows.weights.mean(),
            matrix=scale * block_diag(np.eye(q), matrix),
            offset=np.r_[np.zeros(q), matrix @ start.coefficients + offset],
        )
        working = replace(
            self.regression(),
            response=rows.residuals(start.coefficients)[:, None] / scale,
            design=rows.design.to_sparse(),
            weights=rows.weights / rows.weights.mean(),
            loss=loss,
            units=units,
        )
        found = units.to_user(Solvers(working, choice, stats).solve(working))
        return Point(found[:q], found[q:])
