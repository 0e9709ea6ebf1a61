"""The one problem that holds every curve and ``β``, and the ways to solve it."""

import time
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, block_diag

from ...atoms.losses import Loss, SquaredError
from ...data import Data
from ...problems._compiler import has_integers
from ...problems._domains import value_of
from ...problems._expressions import times
from ...problems._layout import Values
from ...problems._regression import Regression
from ...problems._row_fit import RowFit
from ...problems._units import MatrixUnits
from ...problems._user_terms import UserTerms, as_list
from ...problems._wrappers import Named, own_variables
from ...solvers._choice import SolverChoice
from ...solvers._chooser import Solvers
from ...solvers._regression import with_unused_levels
from ...solvers._stats import SolveStats
from ...solvers._with_cvxpy import CvxpySolver
from ...support._stats import Array
from ...support._types import Constraints, Terms
from ._layout import JointLayout
from ._newton import Point
from ._rows import Rows, on_used_levels, rounded
from ._shapes import Shape, spline_names
from ._smoothness import Smoothness

STAGE = "joint"
_TOLERANCE = 1e-9  # in units of log likelihood
_CVXPY_TOLERANCE = 1e-6  # the same, where cvxpy finds each step
_MANY_RESIDUALS = 10_000  # beyond which such steps are quicker than one whole solve
_MODEST = 100  # residual scales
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
        return JointLayout.of(self.smoothness.frame, self.loss.q, self.data.z_names)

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
        for curve, name in enumerate(spline_names(self.data)):
            if name in self.shapes:
                own, limits = self.shapes[name].inequalities(frame.bases[curve])
                matrix = np.zeros((len(own), frame.size + len(self.data.z_names)))
                matrix[:, frame.places[curve]] = own @ frame.to_splines(curve)
                matrices.append(matrix)
                bounds.append(limits)
        return (np.vstack(matrices), np.concatenate(bounds)) if matrices else None

    def _user_terms(self, constraints: Constraints) -> UserTerms:
        return joint_user_terms(self.data, self.layout, constraints, self.terms)

    @cached_property
    def _every_term(self) -> UserTerms:
        """The user's terms and constraints, and then the problem's own constraints."""
        limits = self._shape_limits

        def own(intercepts: Any, coefficients: Any) -> list[cp.Constraint]:
            built = [cp.sum(intercepts) == 0]
            if limits is not None:
                built.append(Named(times(limits[0], coefficients) - limits[1], "shapes") >= 0)
            return built

        return self._user_terms([*as_list(self.constraints), own])

    def regression(self) -> Regression:
        """Give the problem in the user's units."""
        rows = self._rows
        to_working = np.linalg.inv(self._to_user[0])
        root = np.sqrt(self.smoothness.errors.curvature) * self.smoothness.root(self.data)

        def roughness(named: Values) -> cp.Expression:
            return cp.sum_squares(times(root @ to_working, self.layout.slopes(named))) / 2

        return Regression(
            response=(self.data.y * rows.factors)[:, None],
            design=rows.design.to_sparse() @ sparse.csr_array(to_working),
            weights=rows.weights,
            loss=self.loss,
            layout=self.layout,
            user=self._every_term,
            penalty=roughness if root.any() else None,
        )

    def solve(self, choice: SolverChoice, stats: SolveStats, start: Point | None = None) -> Point:
        """Give the solution in the user's units. ``start`` is in working units.

        Newton's method takes a smooth loss, and its answer stands if the user's constraints hold.
        With the user's terms, or constraints that bind, cvxpy finds its steps or takes over.
        """
        if start is None:
            start = self._rows.start(self.smoothness.penalty(self.data), self.loss)
        if choice.auto and self.loss.smooth_form is not None:
            found = self._newton(start, stats, None)
            if found is not None and (self.terms or not self._satisfies_user(found)):
                start = found
                many = len(self.data.y) * self.loss.q > _MANY_RESIDUALS
                found = self._newton(start, stats, choice) if many else None
            if found is not None:
                return self.with_every_level(self._in_user_units(found))
        working = self._working(start)
        assert working.units is not None
        row = working.units.to_user(Solvers(working, choice, stats).solve(working))
        return self.with_every_level(Point(*np.split(row, [self.loss.q])))

    def duals(self, solution: Point, functions: int | None = None) -> list[Array] | None:
        """Give the dual values of the user's constraints in the user's units, if there are any.

        ``functions`` limits them to those of the first so many functions.
        """
        if not self.constraints:
            return []
        user = self._user_terms(as_list(self.constraints)[:functions])
        point = self._in_working_units(solution)
        view = self._view(point)
        if (zeros := user.duals_if_slack(view)) is not None:
            return zeros
        count = user.count(view)
        working = self._working(point)
        if has_integers(working):
            return None
        assert working.units is not None
        duals = CvxpySolver(working, SolverChoice(), SolveStats()).duals(working)
        return [working.units.factor * each for each in duals[:count]]

    def with_every_level(self, found: Point) -> Point:
        """Give the levels of weight 0 their offsets too."""
        if self.loss.q == self.given_loss.q:
            return found
        residuals = self._rows.residuals(self._in_working_units(found).coefficients)
        offsets = with_unused_levels(found.offsets, self.given_loss, residuals, self._rows.weights)
        return Point(offsets, found.coefficients)

    def _in_user_units(self, point: Point) -> Point:
        matrix, offset = self._to_user
        return Point(point.offsets, matrix @ point.coefficients + offset)

    def _in_working_units(self, point: Point) -> Point:
        matrix, offset = self._to_user
        return Point(point.offsets, np.linalg.solve(matrix, point.coefficients - offset))

    def _newton(
        self, start: Point, stats: SolveStats, steps_by: SolverChoice | None
    ) -> Point | None:
        """Give the solution in working units, or None if the method fails."""
        began = time.perf_counter()
        errors = self.smoothness.errors
        limits = None
        if self._shape_limits is not None:
            matrix, bounds = self._shape_limits
            to_user, offset = self._to_user
            limits = matrix @ to_user, bounds - matrix @ offset
        problem = self._rows.smooth_problem(
            self.loss, errors, self.smoothness.root(self.data), limits
        )
        tolerance = _TOLERANCE
        if steps_by is not None:
            problem = replace(problem, stepper=partial(self._step_by_cvxpy, steps_by, stats))
            tolerance = _CVXPY_TOLERANCE
        point, solved, steps = problem.solve(start, tolerance * errors.curvature * errors.variance)
        stats.add({"newton"}, time.perf_counter() - began, steps)
        if solved and limits is not None:
            slack = _SLACK * errors.scale * np.abs(limits[0]).max(axis=1)
            solved = bool((limits[0] @ point.coefficients >= limits[1] - slack).all())
        return point if solved else None

    def _view(self, point: Point) -> Values:
        """Give what the user's functions see at a working point, as cvxpy's constants."""
        return self.layout.views(self.layout.split(np.concatenate(self._in_user_units(point))))[0]

    def _satisfies_user(self, point: Point) -> bool:
        return not self.constraints or self._user_terms(self.constraints).hold(self._view(point))

    def _changes_from(self, start: Point, factor: float) -> MatrixUnits:
        """Give the units in which the unknowns are changes from a point, in residual scales."""
        matrix = self.smoothness.errors.scale * block_diag(np.eye(self.loss.q), self._to_user[0])
        return MatrixUnits(factor, matrix, np.concatenate(self._in_user_units(start)))

    def _working(self, start: Point) -> Regression:
        """Give the whole problem, for the changes of the coefficients."""
        rows, scale = self._rows, self.smoothness.errors.scale
        loss, factor = self.loss.in_units(scale)
        # HiGHS's QP solver fails on tiny constants, such as a smooth start's roughness. So unless
        # the curves dwarf the errors, the origin is only the part of the start that is not rough.
        root = self.smoothness.root(self.data)
        rough = np.linalg.lstsq(root, root @ start.coefficients, rcond=None)[0]
        if np.abs(rough).max() < _MODEST * scale:
            start = Point(start.offsets, start.coefficients - rough)
        origin = Point(np.zeros(self.loss.q), start.coefficients)
        return replace(
            self.regression(),
            response=rows.residuals(start.coefficients)[:, None] / scale,
            design=rows.design.to_sparse(),
            weights=rows.weights / rows.weights.mean(),
            loss=loss,
            units=self._changes_from(origin, factor * rows.weights.mean()),
        )

    def _step_by_cvxpy(
        self, choice: SolverChoice, stats: SolveStats, point: Point, root: Array, target: Array
    ) -> tuple[Point, float]:
        """Serve as a `Stepper`. Its problem has only as many rows as unknowns."""
        errors = self.smoothness.errors
        size = errors.scale * np.sqrt(errors.curvature * self._rows.weights.mean())
        model = Regression(
            response=target[:, None] / size,
            design=root * (errors.scale / size),
            weights=np.ones(len(target)),
            loss=SquaredError(),
            layout=self.layout,
            user=self._every_term,
            units=self._changes_from(point, size**2),
        )
        change = errors.scale * CvxpySolver(model, choice, stats).solve(model)
        step = Point(*np.split(change, [self.loss.q]))
        after = Point(point.offsets + step.offsets, point.coefficients + step.coefficients)
        return step, self._terms_at(after) - self._terms_at(point)

    def _terms_at(self, point: Point) -> float:
        if not self.terms:
            return 0.0
        variables = self._every_term.variables_at(self._view(point))
        terms = self._every_term.build(variables)[1]
        if own_variables(terms, variables.values()):
            raise LinAlgError("A term with variables of its own has no value at a point.")
        return sum(map(value_of, terms))


def joint_user_terms(
    data: Data, layout: JointLayout, constraints: Constraints, terms: Terms
) -> UserTerms:
    """Check the user's functions against the variables of the joint problem."""

    def row_fit() -> RowFit:
        to_working = sparse.csr_array(np.linalg.inv(layout.frame.to_user(data)))
        design = layout.frame.design(data).to_sparse() @ to_working
        return RowFit.of(data, np.zeros(len(data.y)), design, "coefficients")

    main = "alpha" if data.x_names else "baseline"
    return UserTerms(STAGE, constraints, terms, layout, main, row_fit)
