"""Penalised splines as a `Smoother`."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ...atoms.losses import Loss
from ...atoms.splines import Spline
from ...data import Data
from ...problems._layout import linear_layout
from ...problems._user_terms import UserTerms, as_list, asks_for_rows
from ...solvers._choice import SolverChoice
from ...solvers._stats import SolveStats
from ...support._stats import Array
from ...support._types import Constraints
from .._curves import Curves
from .._sample import Sample
from .._smoother import Influence, LinearMap, Smoother
from ._curves import SplineCurves
from ._influence import loosened, spline_influences, spline_map, term_influences
from ._joint import STAGE, JointProblem, joint_user_terms
from ._layout import JointLayout, PointLayout, at_each_point
from ._newton import Point
from ._rows import on_used_levels
from ._shapes import Shape
from ._smoothness import Smoothness, choose_smoothness


@dataclass(frozen=True)
class SplineSmoother(Smoother):
    """A `Spline`, the curves' shapes, and the smoothness once it is chosen.

    Until then, each fit chooses its own.
    """

    spline: Spline
    shapes: dict[str, Shape] = field(default_factory=dict)
    smoothness: Smoothness | None = None

    is_joint: ClassVar[bool] = True

    @property
    def period(self) -> float | None:
        return self.spline.cycle

    @property
    def has_shapes(self) -> bool:
        return bool(self.shapes)

    def tuned_on(self, data: Data, loss: Loss) -> tuple[Self, Point]:
        """Choose the smoothness, from any earlier choice. Give a point near the solution too."""
        smoothness, start = choose_smoothness(data, loss, self.spline, None, self.smoothness)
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
        """Fit the curves and ``β`` together. ``constraints`` are those for one index value."""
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
        layout = JointLayout.of(smoothness.frame, on_used_levels(loss).q, data.z_names)
        functions = [_in_joint_problem(each, data) for each in as_list(beta_constraints)]
        joint_user_terms(own, layout, functions, None).need_intercepts(loss.used_levels)
        if constraints is not None:
            variables = PointLayout.of(data, loss.q)
            user = UserTerms(STAGE, constraints, None, variables, "alpha")
            user.need_intercepts(loss.used_levels)
            functions.append(at_each_point(user if kept is None else user.on_columns(kept), layout))
        return JointProblem(own, loss, smoothness, self.shapes, functions)

    def coarse(self, data: Data, steps: int = 4) -> Self:
        return self

    def roughly_tuned(self, sample: Sample, loss: Loss) -> Self:
        # A penalty suits only the loss that it was chosen for.
        return replace(self, smoothness=None)

    def smoothness_for(self, data: Data) -> Smoothness:
        """Give the chosen smoothness, for data that may lack some of the varying columns."""
        assert self.smoothness is not None
        return self.smoothness.for_data(data)

    def linear_map(
        self,
        data: Data,
        columns: Array,
        pilot: Curves | None = None,
        *,
        curvature: Array | None = None,
        linear_at: Array | None = None,
    ) -> LinearMap:
        return spline_map(data, self.smoothness_for(data), columns, curvature, linear_at)

    def for_bands(self, data: Data, *, cautious: bool = False) -> Self:
        assert self.smoothness is not None
        return replace(self, smoothness=loosened(self.smoothness, data))

    def influences(self, curves: Curves, *, curvature: Array | None = None) -> Iterator[Influence]:
        return spline_influences(
            curves.data, self.smoothness_for(curves.data), curves.points, curvature
        )

    def resolution(self, data: Data) -> float:
        assert self.smoothness is not None
        return data.bulk_span / (0.4 * self.smoothness.frame.basis.pieces)

    def bounds(self, names: list[str]) -> Array:
        shapes = [self.shapes.get(name, Shape()) for name in names]
        return np.array([(shape.low, shape.high) for shape in shapes]).T

    def unshaped_beta(
        self, data: Data, loss: Loss, choice: SolverChoice, constrained: bool
    ) -> Array | None:
        if not (self.shapes or constrained):
            return None
        return replace(self, shapes={}).fit(data, loss, choice).beta

    def term_influences(
        self, data: Data, term: int, values: Array, curvature: Array | None
    ) -> Iterator[Array]:
        return term_influences(data, self.smoothness_for(data), term, values, curvature)

    def describe(self, data: Data) -> dict[str, Any]:
        assert self.smoothness is not None
        return {
            "spline": {
                "pieces": self.smoothness.frame.basis.pieces,
                "period": self.spline.cycle,
                "order": self.spline.order,
                "roughness": self.spline.roughness,
                "shapes": {name: str(shape) for name, shape in self.shapes.items()},
            }
        }

    def state(self) -> dict[str, Any]:
        return {
            "spline": self.spline,
            "shapes": {name: asdict(shape) for name, shape in self.shapes.items()},
            "smoothness": self.smoothness and self.smoothness.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        shapes = {name: Shape(**shape) for name, shape in state["shapes"].items()}
        smoothness = state["smoothness"] and Smoothness.from_state(state["smoothness"])
        return cls(state["spline"], shapes, smoothness)


def _in_joint_problem(function: Callable[..., Any], data: Data) -> Callable[..., Any]:
    """Let one of ``beta_constraints`` get ``beta`` under any name, as it would in the refit."""
    if asks_for_rows(function):
        return function
    on_beta = UserTerms(STAGE, function, None, linear_layout(0, len(data.z_names), data.z_names))
    return lambda beta: on_beta.build({"beta": beta})[0]
