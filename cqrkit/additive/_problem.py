"""The one problem that holds every effect and ``β``, at every level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..atoms.losses import Loss
from ..data import Data
from ..problems._expressions import Named, times
from ..problems._layout import Values
from ..problems._regression import Regression
from ..problems._ridge import RidgeRegression
from ..problems._units import MatrixUnits
from ..problems._user_terms import as_list
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._regression import user_duals, with_unused_levels
from ..solvers._solver import SolveStats
from ..support._algebra import block_diag
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._layout import JointLayout, level_shares
from ._rows import Noise, Point, WorkingRows, on_used_levels, roughly_solved, rounded
from ._smoothness import Smoothness

_MODEST = 100  # residual scales: a rough part beyond this stays in the origin; see `working`


@dataclass(frozen=True)
class JointProblem:
    """Minimise the loss and every term's penalty, within the effects' and the user's constraints.

    The slopes are common, unless the smoothness has functions of the level. ``constraints`` and
    ``terms`` see all the variables. ``at_each_level`` are constraints for a problem of one level.
    """

    data: Data
    given_loss: Loss
    smoothness: Smoothness  # for these very columns
    constraints: Constraints = None
    terms: Terms = None
    at_each_level: Sequence[Callable[..., Any]] = ()
    rounds_corners: bool = True
    is_free: bool = False  # whether the effects are let off their shapes and their cvxpy parts

    @cached_property
    def loss(self) -> Loss:
        """The loss that is minimised."""
        return rounded(on_used_levels(self.given_loss), self.noise.width)

    @property
    def noise(self) -> Noise:
        """What the problem knows of the errors."""
        noise = self.smoothness.noise
        return noise if self.rounds_corners else noise._replace(width=0.0)

    @property
    def is_separate(self) -> bool:
        """Whether each level has slopes of its own, which nothing holds near the others'."""
        roots = [root for each in self.smoothness.roots[1:] for root in each.values()]
        return bool(roots) and not any(root.any() for root in roots)

    @cached_property
    def layout(self) -> JointLayout:
        """The names of the unknowns."""
        shares = None if self.smoothness.functions is None else level_shares(self.given_loss)
        return JointLayout.of(self.smoothness.design, self.data, self.loss.q, shares)

    @cached_property
    def rows(self) -> WorkingRows:
        """The rows as the loss sees them."""
        return self.smoothness.rows(self.data, self.loss)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """``A`` and ``b`` of the shapes, as ``A c ≥ b`` on each row of the user's coefficients."""
        matrix, bounds = self.smoothness.design.inequalities()
        return (matrix[:0], bounds[:0]) if self.is_free else (matrix, bounds)

    def _parts_in_cvxpy(self, in_users_units: bool) -> dict[str, Any]:
        """The fields of a `Regression` that hold all but the loss, for the named variables."""
        layout, design, functions = self.layout, self.smoothness.design, self.smoothness.functions
        root = np.sqrt(self.noise.curvature) * self.smoothness.root()
        matrix, bounds = self.limits

        def roughness(named: Values) -> cp.Expression:
            own = layout.coefficients(named)
            if functions is not None:
                own = (np.linalg.pinv(functions) @ own).flatten("C")
            blocks = [sparse.coo_array(design.to_working)] * len(self.smoothness.roots)
            to_working = sparse.block_diag(blocks, "csr")
            whole = sparse.csr_array(root @ to_working)
            if (groups := self.rows.groups) is not None:
                of_groups = np.sqrt(self.noise.curvature) * groups.penalty_power(0.5)
                whole = sparse.block_diag([whole, of_groups @ design.groups_to_user(inverse=True)])
                own = cp.hstack([own, named["group_coef"]])
            return cp.sum_squares(times(whole, own)) / 2

        def own_constraints(named: Values) -> list[cp.Constraint]:
            own, built = layout.coefficients(named), []
            # The working unknowns cannot break these first two.
            if in_users_units and functions is None:
                built.append(cp.sum(named["intercepts"]) == 0)
            elif in_users_units and functions is not None:
                others, slopes = null_space(functions.T), null_space(design.intercept[None])
                if others.size and slopes.size:
                    built.append(Named(others.T @ own @ slopes, "other_changes") == 0)
            if len(bounds):
                least = bounds if functions is None else bounds[:, None]
                built.append(Named(times(matrix, own.T) - least, "shapes") >= 0)
            return built

        user = layout.user_terms(self.constraints, self.terms, self.at_each_level, not self.is_free)
        return {
            "layout": layout,
            "user": user,
            "penalty": roughness if root.any() or design.n_groups else None,
            "penalty_constraints": own_constraints,
        }

    def regression(self) -> Regression:
        """The problem in the user's units."""
        rows = self.rows
        return Regression(
            response=(self.data.y * rows.factors)[:, None],
            design=self.smoothness.design.users_matrix(self.data, rows.factors),
            weights=rows.weights,
            loss=self.loss,
            **self._parts_in_cvxpy(in_users_units=True),
        )

    def working(self, start: Point) -> RidgeRegression:
        """The problem for the working coefficients' changes, in residual scales."""
        smoothness, layout, scale = self.smoothness, self.layout, self.noise.scale
        design, functions = smoothness.design, smoothness.functions

        # HiGHS's QP solver fails on tiny constants, such as a smooth start's roughness. So unless a
        # term dwarfs the errors, changes are measured from only the part of it that is not rough.
        mix = np.ones(1) if functions is None else functions.mean(axis=0)
        origin = mix @ start.coefficients
        for name, place in design.places.items():
            root = smoothness.roots[0][name]
            rough = np.linalg.lstsq(root, root @ origin[place], rcond=None)[0]
            if np.abs(rough).max(initial=0) < _MODEST * scale:
                origin[place] -= rough
        bare = self.rows.regression(self.noise, smoothness.root(), start, origin, functions)
        assert bare.units is not None

        # The unknowns but the groups' map to the user's coefficients, and to the layout's row.
        at_origin = design.to_user @ origin + self.rows.centre * design.intercept
        matrix, bounds = self.limits
        bounds = (bounds - matrix @ at_origin) / scale
        to_row: Any
        if functions is None:
            to_row = block_diag(bare.patterns, design.to_user)
            limits = matrix @ to_row[self.loss.q :], bounds
        else:
            of_offsets = sparse.csr_array(np.kron(bare.patterns, design.intercept[:, None]))
            of_functions = sparse.kron(functions, sparse.coo_array(design.to_user))
            by_level = sparse.hstack([of_offsets, of_functions], "csr")
            each_level = sparse.kron(sparse.eye_array(self.loss.q), matrix, "csr")
            limits = (each_level @ by_level).toarray(), np.tile(bounds, self.loss.q)
            places = np.arange(by_level.shape[0]).reshape(self.loss.q, -1)
            to_row = by_level[layout.to_row(Point(np.empty(0), places)).astype(int)]
            at_origin = np.tile(at_origin, (self.loss.q, 1))
        if design.n_groups:
            to_row = sparse.block_diag([to_row, design.groups_to_user()], "csr")
        shift = Point(np.zeros(self.loss.q), np.atleast_2d(at_origin), np.zeros(design.n_groups))
        units = MatrixUnits(bare.units.factor, scale * to_row, layout.to_row(shift))
        return replace(bare, units=units, limits=limits, **self._parts_in_cvxpy(False))

    def solve(self, choice: SolverChoice, stats: SolveStats, start: Point | None = None) -> Point:
        """Find the solution in the user's units. ``start`` is in working units."""
        if start is None:
            start = self.rows.start(self.smoothness.penalty())
            if self.smoothness.functions is not None:  # every level starts at the common fit
                start = self.in_working_units(self._at_every_level(start))
        working = self.working(start)
        return self.solution_of(working, Solvers(working, choice, stats).solve(working))

    def _at_every_level(self, start: Point) -> Point:
        design = self.smoothness.design
        intercepts = np.outer(self.rows.centre + start.offsets, design.intercept)
        groups = design.groups_to_user() @ start.groups
        return Point(0 * start.offsets, start.coefficients @ design.to_user.T + intercepts, groups)

    def solution_of(self, working: Regression, theta: Array) -> Point:
        """Carry the unknowns of a `working` problem to the user's units."""
        assert working.units is not None
        return self.from_row(working.units.to_user(theta))

    def from_row(self, row: Array) -> Point:
        """Read a row of the layout, and find the offsets of any levels of weight 0."""
        found = self.layout.from_row(row)
        if self.loss.q == self.given_loss.q:
            return found
        residuals = self.rows.residuals(self.in_working_units(found))
        offsets = with_unused_levels(found.offsets, self.given_loss, residuals, self.rows.weights)
        return found._replace(offsets=offsets)

    def to_row(self, solution: Point) -> Array:
        """Undo `from_row`."""
        offsets = solution.offsets[self.given_loss.used_levels]
        return self.layout.to_row(solution._replace(offsets=offsets))

    def in_working_units(self, solution: Point) -> Point:
        """Carry a solution from the user's units."""
        design, functions = self.smoothness.design, self.smoothness.functions
        offsets, coefficients, groups = solution
        if len(offsets) > self.loss.q:
            offsets = offsets[self.given_loss.used_levels]
        coefficients = (coefficients - self.rows.centre * design.intercept) @ design.to_working.T
        if functions is not None:
            constant = self.rows.constant
            by_function = np.linalg.pinv(functions) @ coefficients
            offsets = (coefficients - functions @ by_function) @ constant / (constant @ constant)
            coefficients = by_function
        if len(groups):
            groups = design.groups_to_user(inverse=True) @ groups
        return Point(offsets, coefficients, groups)

    def without_rows(self, solution: Point) -> Callable[[Array], Point]:
        """Make a function that solves again, roughly, without the rows of a mask.

        It keeps the penalties and the shapes. A coefficient that the other rows leave open stays
        where it is.
        """
        working = self.working(self.in_working_units(solution))

        def solve(held: Array) -> Point:
            trained = replace(working, weights=working.weights * ~held)
            return self.solution_of(working, roughly_solved(trained, self.noise))

        return solve

    def duals(
        self,
        solution: Point,
        functions: int | None = None,
        working: Callable[[], Regression] | None = None,
    ) -> list[Array] | None:
        """The dual values of ``constraints`` in the user's units, or of the first few functions.

        ``working`` builds the problem, if a penalty has added to it.
        """
        if not self.constraints:
            return []
        user = self.layout.user_terms(as_list(self.constraints)[:functions])
        view = self.layout.views(self.layout.split(self.to_row(solution)))[0]
        return user_duals(
            user, view, working or (lambda: self.working(self.in_working_units(solution)))
        )
