"""The engine as a `Smoother`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..atoms.losses import Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._list import Effects
from ..effects.curve import Curve
from ..problems._groups import reduced
from ..problems._layout import linear_layout
from ..problems._user_terms import UserTerms, as_list, asks_for_rows
from ..smoothers._curves import Curves
from ..smoothers._sample import Sample
from ..smoothers._smoother import LinearMap, PenalisedFit, Smoother
from ..solvers._choice import SolverChoice
from ..solvers._stats import SolveStats
from ..support._algebra import contrasts
from ..support._stats import Array
from ..support._types import Constraints
from ._curves import SplineCurves
from ._joint import STAGE, JointProblem, joint_user_terms
from ._layout import JointLayout, PointLayout, at_each_point
from ._smoothness import Smoothness, choose_smoothness
from ._working import Point, on_used_levels

_RIGID = 1e5  # the root of a penalty that leaves a curve only its level, for up to millions of rows


@dataclass(frozen=True)
class SplineSmoother(Smoother):
    """The effects, the `Spline` that filled in their options, and the smoothness once it is chosen.

    Until then, each fit chooses its own.
    """

    spline: Spline
    effects: Effects
    smoothness: Smoothness | None = None

    is_joint: ClassVar[bool] = True

    @property
    def period(self) -> float | None:
        return self.spline.cycle

    def effects_of(self, data: Data) -> Effects:
        return self.effects.on_varying(data.x_names)

    def tuned_on(self, data: Data, loss: Loss) -> tuple[Self, Point]:
        """Choose the smoothness, from any earlier choice. Give a point near the solution too."""
        smoothness, start = choose_smoothness(
            data, loss, self.effects_of(data), self.spline, earlier=self.smoothness
        )
        return replace(self, smoothness=smoothness), start

    def fit(
        self,
        data: Data,
        loss: Loss,
        choice: SolverChoice,
        constraints: Constraints = None,
        kept: Array | None = None,
        beta_constraints: Constraints = None,
        start: Point | None = None,
    ) -> SplineCurves:
        """Fit the effects and ``β`` together. ``constraints`` are those for one index value."""
        tuned = self
        if self.smoothness is None:
            tuned, start = self.tuned_on(data if kept is None else data.with_varying(kept), loss)
        problem = tuned.problem(data, loss, constraints, kept, beta_constraints)
        stats = SolveStats()
        solution = problem.solve(choice, stats, start)
        return SplineCurves(data, loss, problem.smoothness, solution, stats)

    def problem(
        self,
        data: Data,
        loss: Loss,
        constraints: Constraints,
        kept: Array | None,
        beta_constraints: Constraints,
    ) -> JointProblem:
        """Give the problem of `fit`, once the smoothness is chosen. ``β``'s constraints lead."""
        own = data if kept is None else data.with_varying(kept)
        smoothness = self.smoothness_for(own)
        layout = JointLayout.of(smoothness.design, on_used_levels(loss).q, data.z_names)
        functions = [_in_joint_problem(each, data) for each in as_list(beta_constraints)]
        joint_user_terms(own, layout, functions, None).need_intercepts(loss.used_levels)
        if constraints is not None:
            variables = PointLayout.of(data, loss.q)
            user = UserTerms(STAGE, constraints, None, variables, "alpha")
            user.need_intercepts(loss.used_levels)
            functions.append(at_each_point(user if kept is None else user.on_columns(kept), layout))
        return JointProblem(own, loss, smoothness, functions)

    def free_fit(self, data: Data, loss: Loss, choice: SolverChoice) -> SplineCurves:
        problem = JointProblem(data, loss, self.smoothness_for(data), is_free=True)
        stats = SolveStats()
        return SplineCurves(data, loss, problem.smoothness, problem.solve(choice, stats), stats)

    def coarse(self, data: Data, steps: int = 4) -> Self:
        return self

    def roughly_tuned(self, sample: Sample, loss: Loss) -> Self:
        # A penalty suits only the loss that it was chosen for.
        return replace(self, smoothness=None)

    def smoothness_for(self, data: Data) -> Smoothness:
        """Give the chosen smoothness, for data that may lack some of the varying columns."""
        assert self.smoothness is not None
        return self.smoothness.for_data(data)

    def penalised_fit(self, data: Data, curvature: Array | None) -> PenalisedFit:
        smoothness = self.smoothness_for(data)
        weights = data.weights if curvature is None else data.weights * curvature
        penalty = smoothness.penalty(data) / smoothness.row_weight
        design = smoothness.design
        groups = design.groups(data.predictors(), smoothness.ridges / smoothness.row_weight)
        deviations = np.array([each.deviation for each in smoothness.groups])
        rows = reduced(design.matrix(data), groups, weights)
        return PenalisedFit(design, rows, penalty, deviations)

    def linear_map(
        self,
        data: Data,
        columns: Array,
        pilot: Curves | None = None,
        *,
        curvature: Array | None = None,
        linear_at: Array | None = None,
    ) -> LinearMap:
        fit = self.penalised_fit(data, curvature)
        hat, of_groups = fit.inverse @ fit.gram, fit.rows.freedom(fit.inverse)
        return LinearMap(
            trace=float(np.trace(hat) + of_groups.sum()),
            square_trace=float(np.vdot(hat, hat.T) + of_groups @ of_groups),
            adjoint=fit.rows.smoothed(fit.inverse, columns),
            leverage=fit.rows.forms(fit.inverse) * fit.rows.weights / data.weights,
        )

    def for_bands(self, data: Data, *, noisy_stretch: bool = False) -> Self:
        assert self.smoothness is not None
        return replace(self, smoothness=self.smoothness.for_bands())

    def holding(self, constant: Array) -> Self:
        if not constant.any():
            return self
        assert self.smoothness is not None
        roots = list(self.smoothness.roots)
        for place in 1 + np.flatnonzero(constant):
            roots[place] = _RIGID * contrasts(roots[place].shape[1])
        return replace(self, smoothness=replace(self.smoothness, roots=tuple(roots)))

    def resolution(self, data: Data) -> float:
        return data.bulk_span / (0.4 * self._pieces)

    @property
    def _pieces(self) -> int:
        """Those of the first curve, or 0 if there is none."""
        assert self.smoothness is not None
        curves = (each for each in self.smoothness.design.effects if isinstance(each, Curve))
        return next((curve.bsplines.pieces for curve in curves), 0)

    def describe(self, data: Data) -> dict[str, Any]:
        return {
            "spline": {
                "pieces": self._pieces,
                "period": self.spline.cycle,
                "order": self.spline.order,
                "roughness": self.spline.roughness,
                "shapes": {name: str(shape) for name, shape in self.effects.named_shapes.items()},
            }
        }


def _in_joint_problem(function: Callable[..., Any], data: Data) -> Callable[..., Any]:
    """Let one of ``beta_constraints`` get ``beta`` under any name, as it would in the refit."""
    if asks_for_rows(function):
        return function
    on_beta = UserTerms(STAGE, function, None, linear_layout(0, len(data.z_names), data.z_names))
    return lambda beta: on_beta.build({"beta": beta})[0]
