"""The variables of the joint problem, and the whole curves that the user's functions see."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..data import Data
from ..effects._bsplines import BSplines
from ..effects._design import Design
from ..effects.curve import Curve
from ..problems._expressions import times
from ..problems._layout import Layout, Values
from ..problems._user_terms import UserTerms
from ..problems._wrappers import Named
from ..support._stats import Array

_STEPS = 4  # grid points to a piece
_NAMES = (("baseline", "alpha"), ("baseline_slope", "slope"), ("baseline_curvature", "curvature"))


@dataclass(frozen=True)
class JointLayout(Layout):
    """The levels' offsets, the coefficients of each kind of effect, ``β``, and the groups'."""

    design: Design

    @classmethod
    def of(cls, design: Design, q: int, z_names: Sequence[str]) -> Self:
        """Give the layout for this many levels, and these linear columns."""
        size = design.terms[0].size
        shapes = {
            "intercepts": (q,),
            "baseline_coef": (size,),
            "alpha_coef": (size * len(design.x_names),),
            "smooth_coef": (design.size - size * design.n_curves,),
            "beta": (len(z_names),),
            "group_coef": (design.n_groups,),
        }
        return cls(shapes, design, columns={"beta": z_names, **_by_column(design.x_names)})

    @property
    def bsplines(self) -> BSplines:
        """The basis that the curves of the index share."""
        baseline = self.design.effects[0]
        assert isinstance(baseline, Curve)
        return baseline.bsplines

    @property
    def grid(self) -> Array:
        """The index values at which the user's functions see the curves."""
        return self.bsplines.grid(_STEPS)

    def views(self, values: Values) -> list[Values]:
        parts = [cp.Constant(v) if isinstance(v, np.ndarray) else v for v in values.values()]
        values = dict(zip(values, parts, strict=True))
        view = {**values, "coefficients": Named(self.slopes(values), "coefficients")}
        if not self.design.effects.has_index:
            return [view]
        view["u"] = grid = self.grid
        count = len(self.design.x_names)
        for order, (of_baseline, of_columns) in enumerate(_NAMES):
            matrix = self.bsplines.matrix(grid, order)
            view[of_baseline] = times(matrix, values["baseline_coef"])
            if count:
                stacked = sparse.block_diag([sparse.csr_array(matrix)] * count, "csr")
                flat = stacked @ values["alpha_coef"]
                view[of_columns] = cp.reshape(flat, (count, len(grid)), order="C")
        return [view]


def at_each_point(user: UserTerms, layout: JointLayout) -> Callable[..., list[cp.Constraint]]:
    """Turn constraints that were written for one index value into constraints on whole curves."""

    def constraints(intercepts: Any, coefficients: Any) -> list[cp.Constraint]:
        basis, count = layout.bsplines, layout.design.n_curves
        splines = cp.reshape(coefficients[: count * basis.size], (count, basis.size), order="C")
        matrices = [basis.matrix(layout.grid, order) for order in range(len(_NAMES))]
        built = []
        for g, point in enumerate(layout.grid):
            values: Values = {"u": float(point)}
            for matrix, (of_baseline, of_columns) in zip(matrices, _NAMES, strict=True):
                near = np.flatnonzero(matrix[g])
                values[of_baseline] = splines[0, near] @ matrix[g, near]
                if count > 1:
                    values[of_columns] = splines[1:, near] @ matrix[g, near]
            values["intercepts"] = values["baseline"] + intercepts
            built += user.build(values)[0]
        return built

    return constraints


@dataclass(frozen=True)
class PointLayout(Layout):
    """The variables that a constraint for one index value may name."""

    point: float

    @classmethod
    def of(cls, data: Data, q: int) -> Self:
        """Give the layout at the lowest index value."""
        shapes: dict[str, tuple[int, ...]] = {"intercepts": (q,)}
        for of_baseline, of_columns in _NAMES:
            shapes |= {of_baseline: (), of_columns: (len(data.x_names),)}
        return cls(shapes, float(data.u[0]), columns=_by_column(data.x_names))

    def views(self, values: Values) -> list[Values]:
        return [{**values, "u": self.point}]


def _by_column(x_names: Sequence[str]) -> dict[str, Sequence[str]]:
    return {of_columns: x_names for _, of_columns in _NAMES}
