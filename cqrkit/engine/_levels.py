"""The joint problem in which each level has coefficients of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..atoms.losses import CompositeQuantile, Quantile
from ..data import Data
from ..problems._expressions import times
from ..problems._layout import Layout, Values
from ..problems._levels import LevelBasis, LevelRegression
from ..problems._units import MatrixUnits
from ..problems._user_terms import UserTerms, as_list
from ..problems._wrappers import Named
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._duals import user_duals
from ..solvers._stats import SolveStats
from ..support._algebra import block_diag
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._curves import SplineCurves
from ._joint import JointProblem, functions_of_effects, joint_user_terms, users_matrix
from ._layout import JointLayout
from ._shrinkage import Shrinkage
from ._working import Point, roughly_solved


@dataclass(frozen=True)
class LevelLayout(Layout):
    """The effects' coefficients for each level, and then ``β`` for each level."""

    one_level: JointLayout
    shares: Array  # of the levels in their mean
    data: Data

    @classmethod
    def of(cls, one_level: JointLayout, loss: CompositeQuantile, data: Data) -> "LevelLayout":
        """Give the layout that has this one for each of the loss's levels."""
        shapes = {
            "level_effects": (loss.q, one_level.design.size),
            "level_coef": (loss.q, len(data.z_names)),
        }
        columns = {**one_level.columns, "level_coef": data.z_names}
        return cls(shapes, one_level, loss.weights / loss.q, data, columns=columns)

    @property
    def design(self) -> Any:
        """The effects' design."""
        return self.one_level.design

    @cached_property
    def rows(self) -> sparse.csr_array:
        """The design that multiplies a level's coefficients, in the user's order of the rows."""
        return users_matrix(self.data, self.design)[self.data.given_rows]

    def view_of(self, coefficients: Any) -> Values:
        """Give what a function that knows nothing of levels sees of one row of coefficients."""
        return self.one_level.views(self.one_level.split(cp.hstack([np.zeros(1), coefficients])))[0]

    def views(self, values: Values) -> list[Values]:
        """The usual names stand for the mean over the levels."""
        own = {k: cp.Constant(v) if isinstance(v, np.ndarray) else v for k, v in values.items()}
        by_level = self.slopes(own)
        mean = self.view_of(self.shares @ by_level)
        del mean["intercepts"]
        return [{**mean, **own, "quantiles": Named(self.rows @ by_level.T, "quantiles")}]


@dataclass(frozen=True)
class LevelProblem:
    """Minimise each level's loss, and the penalties on what the levels share and on the rest.

    ``constraints`` and ``terms`` see all the levels. ``at_each_level`` are constraints for a
    `JointProblem` of one level. Solutions are the user's coefficients, as (levels, coefficients).
    """

    data: Data  # without the shrinkage's precision
    loss: CompositeQuantile
    shrinkage: Shrinkage
    constraints: Constraints = None
    terms: Terms = None
    at_each_level: Sequence[Callable[..., Any]] = field(default_factory=list)
    rounds_corners: bool = True
    is_free: bool = False  # whether the effects are let off their shapes and their cvxpy parts

    @cached_property
    def shared(self) -> JointProblem:
        """The composite fit's problem, which has the same rows, units and shapes."""
        data, precision = self.data, self.shrinkage.precision
        data = data if precision is None else data.with_precision(precision)
        options = {"rounds_corners": self.rounds_corners, "is_free": self.is_free}
        return JointProblem(data, self.loss, self.shrinkage.smoothness, None, None, **options)

    @cached_property
    def layout(self) -> LevelLayout:
        """The names of the unknowns."""
        one_level = JointLayout.of(self.shrinkage.smoothness.design, 1, self.data.z_names)
        return LevelLayout.of(one_level, self.loss, self.shared.data)

    @cached_property
    def basis(self) -> LevelBasis:
        """The map from the working unknowns to each level's working coefficients."""
        return LevelBasis(self.shrinkage.functions, self.shared.rows.constant)

    @cached_property
    def _order(self) -> Array:
        """Where each entry of the layout's row lies among the flat (levels, coefficients)."""
        places = np.arange(self.layout.size).reshape(self.loss.q, -1)
        size = self.layout.design.size
        return np.r_[places[:, :size].ravel(), places[:, size:].ravel()]

    def from_row(self, row: Array) -> Array:
        """Give a row of the layout as (levels, coefficients)."""
        return row[np.argsort(self._order)].reshape(self.loss.q, -1)

    def to_row(self, solution: Array) -> Array:
        """Undo `from_row`."""
        return solution.ravel()[self._order]

    def _parts_in_cvxpy(self, within_span: bool) -> dict[str, Any]:
        """Give the fields of a `Regression` that hold all but the loss, for the named variables."""
        layout, shared = self.layout, self.shared
        matrix, bounds = shared.limits
        factor = np.sqrt(self.shrinkage.smoothness.noise.curvature)
        roots = [factor * r @ shared.to_working for r in self.shrinkage.all_roots(self.data)]

        def roughness(named: Values) -> cp.Expression:
            by_function = np.linalg.pinv(self.shrinkage.functions) @ layout.slopes(named)
            parts = [times(root, by_function[m]) for m, root in enumerate(roots) if len(root)]
            return cp.sum_squares(cp.hstack(parts)) / 2

        def own_constraints(named: Values) -> list[cp.Constraint]:
            by_level, built = layout.slopes(named), []
            if len(bounds):
                margins = times(matrix, by_level.T) - bounds[:, None]
                built.append(Named(margins, "shapes") >= 0)
            slopes = null_space(layout.design.intercept(self.data)[None])
            if not within_span and self.basis.others.size and slopes.size:
                built.append(Named(self.basis.others.T @ by_level @ slopes, "other_changes") == 0)
            return built

        return {
            "layout": layout,
            "user": level_user_terms(
                layout, self.constraints, self.terms, self.at_each_level, not self.is_free
            ),
            "penalty": roughness if any(map(len, roots)) else None,
            "penalty_constraints": own_constraints,
        }

    def regression(self) -> LevelRegression:
        """Give the problem in the user's units, with only the fields that cvxpy reads."""
        rows, nothing = self.shared.rows, np.empty(0)
        return LevelRegression(
            response=(self.data.y * rows.factors)[:, None],
            design=rows.matrix.tocsr() @ sparse.csr_array(self.shared.to_working),
            weights=rows.weights,
            loss=self.shared.loss,
            basis=self.basis,
            root=nothing,
            centre=nothing,
            limits=(nothing, nothing),
            **self._parts_in_cvxpy(within_span=False),
        )

    def working(self, start: Array) -> LevelRegression:
        """Give the problem for the unknowns' changes from a shared origin, in residual scales.

        ``start`` has working coefficients for each level.
        """
        shared, basis, q = self.shared, self.basis, self.loss.q
        origin = shared.origin(start.mean(axis=0))
        root = block_diag(*self.shrinkage.all_roots(self.data), basis.others[:0])
        bare = shared.rows.regression(shared.noise, root, Point(np.empty(0), origin), origin)
        assert bare.units is not None
        scale = shared.noise.scale
        to_user, offset = shared.to_user
        at_origin = to_user @ origin + offset
        by_level = sparse.block_diag([sparse.csr_array(to_user)] * q, "csr") @ basis.matrix
        matrix, bounds = shared.limits
        changes: dict[str, Any] = {
            "units": MatrixUnits(
                bare.units.factor, scale * by_level[self._order], np.tile(at_origin, q)[self._order]
            ),
            "start": basis.unknowns(start - origin) / scale,
            "centre": basis.unknowns(np.tile(bare.centre, (q, 1))),
            "limits": (
                (sparse.block_diag([sparse.csr_array(matrix)] * q, "csr") @ by_level).toarray(),
                np.tile(bounds - matrix @ at_origin, q) / scale,
            ),
        }
        parts = self._parts_in_cvxpy(within_span=True)
        return LevelRegression(**vars(bare) | changes | parts, basis=basis)

    def solve(self, choice: SolverChoice, stats: SolveStats, start: Array) -> Array:
        """Give the solution. ``start`` is in working units."""
        working = self.working(start)
        return self._solution(working, Solvers(working, choice, stats).solve(working))

    def _solution(self, working: LevelRegression, theta: Array) -> Array:
        assert working.units is not None
        return self.from_row(working.units.to_user(theta))

    def in_working_units(self, solution: Array) -> Array:
        """Give a solution as working coefficients for each level."""
        return (solution - self.shared.to_user[1]) @ self.shared.to_working.T

    def without_rows(self, solution: Array) -> Callable[[Array], Array]:
        """Give a function that refits without the rows of a mask, roughly, and gives their levels.

        It keeps the penalties and the shapes.
        """
        working = self.working(self.in_working_units(solution))
        matrix = users_matrix(self.data, self.layout.design)

        def levels(held: Array) -> Array:
            trained = replace(working, weights=working.weights * ~held)
            theta = roughly_solved(trained, self.shared.noise)
            return matrix[held] @ self._solution(working, theta).T

        return levels

    def duals(self, solution: Array) -> list[Array] | None:
        """Give the dual values of ``constraints`` in the user's units, if there are any."""
        if not self.constraints:
            return []
        user = level_user_terms(self.layout, self.constraints, None, [], with_effects=False)
        view = self.layout.views(self.layout.split(self.to_row(solution)))[0]
        return user_duals(user, view, lambda: self.working(self.in_working_units(solution)))

    def level_curves(self, solution: Array, stats: SolveStats) -> tuple[SplineCurves, ...]:
        """Give each level's effects and ``β``."""
        smoothness = self.shrinkage.smoothness
        return tuple(
            SplineCurves(self.data, Quantile(tau), smoothness, Point(np.zeros(1), own), stats)
            for tau, own in zip(self.loss.taus, solution, strict=True)
        )

    def freedom(self) -> dict[str, float]:
        """Give each effect's degrees of freedom, over all the functions of the level, by name."""
        rows, design = self.shared.rows, self.shrinkage.smoothness.design
        roots = self.shrinkage.all_roots(self.data)
        shares = np.sum([rows.inverse(root.T @ root) * rows.gram for root in roots], axis=(0, 2))
        effects = design.effects
        return {effects.keys[j]: float(np.sum(shares[design.places[j]])) for j in effects.places}


def level_user_terms(
    layout: LevelLayout,
    constraints: Constraints,
    terms: Terms,
    at_each_level: Sequence[Callable[..., Any]],
    with_effects: bool,
) -> UserTerms:
    """Check the user's functions. Those for one level, and the effects' own, apply to each."""
    own_constraints, own_terms = list(at_each_level), []
    if with_effects:
        own_constraints += functions_of_effects(layout.design, "constraints")
        own_terms += functions_of_effects(layout.design, "penalty")
    one_level = joint_user_terms(layout.data, layout.one_level, own_constraints, own_terms)

    def built(level_effects: Any, level_coef: Any) -> list[tuple[list[Any], list[Any]]]:
        by_level = level_effects if level_coef is None else cp.hstack([level_effects, level_coef])
        views = (layout.view_of(by_level[k]) for k in range(len(layout.shares)))
        return [one_level.build(view, is_one_of_many=True) for view in views]

    def constraints_of_levels(level_effects: Any, level_coef: Any) -> list[cp.Constraint]:
        return [each for found, _ in built(level_effects, level_coef) for each in found]

    def terms_of_levels(level_effects: Any, level_coef: Any) -> cp.Expression:
        """A term is meant for the sum of all the levels' losses, so each level takes its share."""
        by_level = [sum(found) for _, found in built(level_effects, level_coef)]
        return layout.shares @ cp.hstack(by_level)

    def with_its_variables(function: Callable[..., Any]) -> Callable[..., Any]:
        if layout.data.z_names:
            return function
        return lambda level_effects: function(level_effects, None)

    constraints = as_list(constraints) + [with_its_variables(constraints_of_levels)] * bool(
        own_constraints
    )
    terms = as_list(terms) + [with_its_variables(terms_of_levels)] * bool(own_terms)
    return joint_user_terms(layout.data, layout, constraints, terms)
