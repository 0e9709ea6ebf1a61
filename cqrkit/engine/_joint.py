"""The one problem that holds every effect and ``β``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._calling import users_method
from ..atoms.losses import Loss
from ..data import Data
from ..effects._design import Design, Term
from ..problems._expressions import times
from ..problems._layout import Values
from ..problems._regression import Regression, RidgeRegression
from ..problems._row_fit import RowFit
from ..problems._units import MatrixUnits
from ..problems._user_terms import UserTerms, as_list
from ..problems._wrappers import Named
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._duals import user_duals
from ..solvers._regression import with_unused_levels
from ..solvers._stats import SolveStats
from ..support._algebra import block_diag
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._layout import JointLayout
from ._smoothness import Smoothness
from ._working import Noise, Point, WorkingRows, on_used_levels, rounded

STAGE = "joint"
_MODEST = 100  # residual scales


@dataclass(frozen=True)
class JointProblem:
    """Minimise the loss and every effect's penalty, within the effects' and the user's constraints.

    The unknowns are the levels' offsets, which sum to 0, and then the design's coefficients.
    """

    data: Data
    given_loss: Loss
    smoothness: Smoothness  # for these very columns
    constraints: Constraints = None
    terms: Terms = None
    rounds_corners: bool = True
    is_free: bool = False  # whether the effects are let off their shapes and their cvxpy parts

    @property
    def _design(self) -> Design:
        return self.smoothness.design

    @cached_property
    def loss(self) -> Loss:
        """The loss that is minimised."""
        return rounded(on_used_levels(self.given_loss), self.noise.width)

    @property
    def noise(self) -> Noise:
        """What the problem knows of the errors."""
        noise = self.smoothness.noise
        return noise if self.rounds_corners else noise._replace(width=0.0)

    @cached_property
    def layout(self) -> JointLayout:
        """The names of the unknowns."""
        return JointLayout.of(self._design, self.loss.q, self.data.z_names)

    @cached_property
    def rows(self) -> WorkingRows:
        """The rows as the loss sees them."""
        return self.smoothness.rows(self.data, self.loss)

    @cached_property
    def to_user(self) -> tuple[Array, Array]:
        """The matrix and the offset that give the user's coefficients from the working ones."""
        design = self._design
        return design.to_user(self.data), self.rows.centre * design.intercept(self.data)

    @cached_property
    def to_working(self) -> Array:
        """The inverse of that matrix."""
        return np.linalg.inv(self.to_user[0])

    @cached_property
    def _root(self) -> Array:
        """The root of the roughness penalty on the working coefficients, in the loss's units."""
        return np.sqrt(self.smoothness.noise.curvature) * self.smoothness.root(self.data)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """``A`` and ``b`` of the shapes, as ``A c ≥ b`` on the user's coefficients."""
        matrix, bounds = self._design.inequalities(self.data)
        return (matrix[:0], bounds[:0]) if self.is_free else (matrix, bounds)

    def _parts_in_cvxpy(self) -> dict[str, Any]:
        """Give the fields of a `Regression` that hold all but the loss, for the named variables."""
        matrix, bounds = self.limits

        def roughness(named: Values) -> cp.Expression:
            root = self._root @ self.to_working
            if (groups := self.rows.groups) is not None:
                ridges = sparse.diags_array(np.sqrt(self.noise.curvature * groups.penalty))
                root = sparse.block_diag([root, ridges @ self._design.groups_to_user(inverse=True)])
            return cp.sum_squares(times(root, self.layout.slopes(named))) / 2

        def own_constraints(named: Values) -> list[cp.Constraint]:
            built = [cp.sum(named["intercepts"]) == 0]
            if len(bounds):
                dense = self.layout.slopes(named)[: matrix.shape[1]]
                built.append(Named(times(matrix, dense) - bounds, "shapes") >= 0)
            return built

        constraints, terms = as_list(self.constraints), as_list(self.terms)
        if not self.is_free:
            constraints += functions_of_effects(self._design, "constraints")
            terms += functions_of_effects(self._design, "penalty")
        return {
            "layout": self.layout,
            "user": joint_user_terms(self.data, self.layout, constraints, terms),
            "penalty": roughness if self._root.any() or self._design.n_groups else None,
            "penalty_constraints": own_constraints,
        }

    def regression(self) -> Regression:
        """Give the problem in the user's units."""
        rows = self.rows
        return Regression(
            response=(self.data.y * rows.factors)[:, None],
            design=users_matrix(self.data, self._design, rows.factors),
            weights=rows.weights,
            loss=self.loss,
            **self._parts_in_cvxpy(),
        )

    def working(self, start: Point) -> RidgeRegression:
        """Give the problem for the working coefficients' changes, in residual scales."""
        scale = self.noise.scale
        origin = self.origin(start.coefficients)
        bare = self.rows.regression(self.noise, self.smoothness.root(self.data), start, origin)
        assert bare.units is not None
        to_user, offset = self.to_user
        at_origin = to_user @ origin + offset
        matrix, bounds = self.limits
        q = self.loss.q
        to_row = scale * block_diag(np.eye(q), to_user)
        if count := self._design.n_groups:
            to_row = sparse.block_diag([to_row, scale * self._design.groups_to_user()], "csr")
        shift = np.r_[np.zeros(q), at_origin, np.zeros(count)]
        return replace(
            bare,
            units=MatrixUnits(bare.units.factor, to_row, shift),
            limits=(matrix @ to_user, (bounds - matrix @ at_origin) / scale),
            **self._parts_in_cvxpy(),
        )

    def origin(self, coefficients: Array) -> Array:
        """Give the point from which changes are measured.

        HiGHS's QP solver fails on tiny constants, such as a smooth start's roughness. So unless a
        term dwarfs the errors, its origin is only the part of the start that is not rough.
        """
        origin = coefficients.copy()
        for place, root in zip(self._design.places, self.smoothness.roots, strict=True):
            rough = np.linalg.lstsq(root, root @ origin[place], rcond=None)[0]
            if np.abs(rough).max(initial=0) < _MODEST * self.smoothness.noise.scale:
                origin[place] -= rough
        return origin

    def solve(self, choice: SolverChoice, stats: SolveStats, start: Point | None = None) -> Point:
        """Give the solution in the user's units. ``start`` is in working units."""
        working = self.working(start or self.rows.start(self.smoothness.penalty(self.data)))
        assert working.units is not None
        row = working.units.to_user(Solvers(working, choice, stats).solve(working))
        return self.with_every_level(self.rows.split(row))

    def duals(self, solution: Point, functions: int | None = None) -> list[Array] | None:
        """Give the dual values of the user's constraints in the user's units, if there are any.

        ``functions`` limits them to those of the first so many functions.
        """
        if not self.constraints:
            return []
        user = joint_user_terms(self.data, self.layout, as_list(self.constraints)[:functions], None)
        view = self.layout.views(self.layout.split(np.concatenate(solution)))[0]
        return user_duals(user, view, lambda: self.working(self.in_working_units(solution)))

    def with_every_level(self, found: Point) -> Point:
        """Give the levels of weight 0 their offsets too."""
        if self.loss.q == self.given_loss.q:
            return found
        residuals = self.rows.residuals(self.in_working_units(found))
        offsets = with_unused_levels(found.offsets, self.given_loss, residuals, self.rows.weights)
        return found._replace(offsets=offsets)

    def in_users_units(self, point: Point) -> Point:
        """Give a point without groups in the user's units, and every level its offset."""
        matrix, offset = self.to_user
        return self.with_every_level(
            point._replace(coefficients=matrix @ point.coefficients + offset)
        )

    def in_working_units(self, point: Point) -> Point:
        """Give the user's coefficients as working ones."""
        coefficients = self.to_working @ (point.coefficients - self.to_user[1])
        if len(groups := point.groups):
            groups = self._design.groups_to_user(inverse=True) @ groups
        return Point(point.offsets, coefficients, groups)


def users_matrix(data: Data, design: Design, factors: Array | None = None) -> sparse.csr_array:
    """Give the design that multiplies the user's coefficients, with each row times its factor."""
    to_working = sparse.csr_array(np.linalg.inv(design.to_user(data)))
    matrix = design.matrix(data, factors).tocsr() @ to_working
    groups = design.groups(data.predictors(), np.empty(0), 1.0 if factors is None else factors)
    if groups is None:
        return matrix
    return sparse.hstack([matrix, groups.matrix @ design.groups_to_user(inverse=True)], "csr")


def functions_of_effects(design: Design, method: str) -> list[Callable[..., Any]]:
    """Give the effects' own ``penalty`` or ``constraints``, as a user's functions of the stage."""

    def function(term: Term, place: slice) -> Callable[..., Any]:
        def of_variables(intercepts: Any, coefficients: Any) -> Any:
            own = Named(times(term.to_basis, coefficients[place]), term.effect.name)
            with users_method(
                term.effect, method, "a cvxpy vector, so write it with cvxpy's atoms"
            ):
                built = getattr(term.effect, method)(own)
            return [] if built is None else built

        return of_variables

    pairs = zip(design.terms, design.places, strict=True)
    return [function(term, place) for term, place in pairs if term.effect.defines_method(method)]


def joint_user_terms(data: Data, layout: Any, constraints: Constraints, terms: Terms) -> UserTerms:
    """Check the user's functions against the variables of a joint problem, of either layout."""

    def row_fit() -> RowFit:
        matrix = users_matrix(data, layout.design)
        return RowFit.of(data, np.zeros(len(data.y)), matrix, "coefficients")

    main = "alpha" if data.x_names else "baseline" if data.has_index else "coefficients"
    main = main if data.has_effects else "beta"
    return UserTerms(STAGE, constraints, terms, layout, main, row_fit)
