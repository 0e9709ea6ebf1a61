"""The stages of a spline fit. Without penalties there is only one: the joint problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ...atoms.splines import Spline
from ...data import Data
from ...effects._list import Effects
from ...engine._curve_selection import select_curves
from ...engine._curves import SplineCurves
from ...engine._smoother import SplineSmoother
from ...engine._working import Point
from ...errors import ParameterError
from ...problems._user_terms import argument_names, as_list
from ...problems._wrappers import ByColumn
from ...selection._path import Path
from ...solvers._stats import SolveStats
from ...stages.refit import RefitFit
from ...support._arguments import generator
from ...support._records import from_plain, to_plain
from ...support._stats import Array
from ...support._types import Constraints
from .._fitted import Coefficients, Fitted
from .._linear_stages import refit_and_select, refit_stage
from .._settings import Settings
from .._wide import screened
from ._chain import SmootherChain, State

_KERNEL_DEFAULTS = {
    "kernel": None,
    "bandwidth": "cv",
    "degree": 1,
    "grid": "auto",
    "refit": "profile",
}


class SplineChain(SmootherChain):
    """A penalty on ``β`` acts on the profile refit of the joint fit, and the curves are refitted.

    Where a method takes ``start``, that is a point near the joint problem's solution.
    """

    name = "spline"
    smoother_class = SplineSmoother
    options_classes = (Spline,)

    def read_smoother(self, arguments: dict[str, Any], data: Data) -> SplineSmoother | None:
        spline = arguments["smoother"]
        for name, default in _KERNEL_DEFAULTS.items():
            if not (isinstance(arguments[name], type(default)) and arguments[name] == default):
                raise ParameterError(
                    f"{name}= belongs to the kernel smoother; drop it. A spline's options are "
                    "those of Spline(pieces, order=, roughness=, period=)."
                )
        if spline.period is not None and not data.has_index:
            raise ParameterError(
                "A Spline's period is that of the index, and this model has none; give one, or "
                "give the period to a Curve."
            )
        if not data.has_effects:
            return None
        return SplineSmoother(
            spline, Effects.of(data, arguments["effects"], spline, arguments["shape"])
        )

    def coefficients(
        self, data: Data, settings: Settings, start: Point | None = None
    ) -> Coefficients:
        if not data.z_names:
            return Coefficients()
        # With a penalty the refit holds the constraints. But it cannot move the curves, so those
        # on the rows must be met here first, unless this fit lacks some of the columns.
        on_rows = settings.row_constraints and settings.pilot_columns is None
        on_beta = settings.beta_constraints if settings.penalty is None or on_rows else None
        joint = _smoother(settings).fit(
            screened(data, settings),
            settings.loss,
            settings.choice,
            settings.curve_constraints,
            beta_constraints=on_beta,
            start=start,
        )
        if settings.penalty is not None:
            return refit_and_select(data, settings, Coefficients(joint))
        return _of_joint_fit(data, settings, joint)

    def run(self, data: Data, settings: Settings, start: Point | None = None) -> Fitted:
        smoother = _smoother(settings)
        if smoother.smoothness is None:  # a trial fit chooses its own
            return self.tune_and_run(data, settings)
        linear = self.coefficients(data, settings, start)
        if linear.pilot is not None and linear.selection is None:
            assert isinstance(linear.pilot, SplineCurves)
            joint = _with_curve_penalty(linear.pilot, settings, settings.beta_constraints)
            if joint is not linear.pilot:
                linear = _of_joint_fit(data, settings, joint)
            curves = joint.without_linear()
        else:
            on_rows = as_list(settings.beta_constraints) if settings.row_constraints else []
            if data.z_names:
                on_rows = [_with_fixed_beta(each, data, linear.beta) for each in on_rows]
                start = None
            rest, constraints = data.without_linear(linear.beta), settings.curve_constraints
            curves = smoother.fit(
                rest, settings.loss, settings.choice, constraints, None, on_rows, start
            )
            curves = _with_curve_penalty(curves, settings, on_rows)
        curves.warn_if_unsupported()
        return Fitted(data, settings, linear, curves)

    def tune_and_run(self, data: Data, settings: Settings) -> Fitted:
        smoother, start = _smoother(settings).tuned_on(screened(data, settings), settings.loss)
        return self.run(data, replace(settings, smoother=smoother), start)

    def duals(self, fitted: Fitted) -> list[Array] | None:
        settings, data = fitted.settings, fitted.data
        if fitted.linear.selection is not None or not settings.row_constraints:
            return super().duals(fitted)
        # These constraints move the curves too, so the refit cannot stand in for the problem.
        joint = fitted.linear.pilot or fitted.curves
        assert isinstance(joint, SplineCurves)
        functions = as_list(settings.beta_constraints)
        problem = _smoother(settings).problem(
            data, settings.loss, settings.curve_constraints, joint.kept_columns, functions
        )
        offsets = joint.solution.offsets[settings.loss.used_levels]
        return problem.duals(joint.solution._replace(offsets=offsets), len(functions))

    def curves_state(self, curves: SplineCurves) -> State:
        return {
            "kind": "splines",
            "kept": curves.kept_columns,
            "solution": to_plain(curves.solution),
            "path": to_plain(curves.path),
            "freedom": curves.freedom,
            "solvers": sorted(curves.stats.solvers),
        }

    def read_curves(
        self, state: State, data: Data, settings: Settings, linear: Coefficients
    ) -> SplineCurves:
        return self.read_pilot(state, data.without_linear(linear.beta), settings)

    def read_pilot(self, state: State, data: Data, settings: Settings) -> SplineCurves:
        smoothness = _smoother(settings).smoothness_for(data.with_varying(state["kept"]))
        solution = from_plain(Point, state["solution"])
        path = from_plain(Path, state["path"])
        stats = SolveStats.of(state["solvers"])
        freedom = state.get("freedom")
        return SplineCurves(data, settings.loss, smoothness, solution, stats, path, freedom)


def _of_joint_fit(data: Data, settings: Settings, joint: SplineCurves) -> Coefficients:
    """Give the stages that a joint fit stands for."""
    stage = refit_stage(data, settings, Coefficients(joint))
    return Coefficients(joint, RefitFit(stage, np.zeros(joint.q), joint.beta, joint.stats))


def _with_curve_penalty(
    full: SplineCurves, settings: Settings, on_beta: Constraints
) -> SplineCurves:
    """Solve the problem of a fit again, with any penalty on its curves."""
    if settings.curve_penalty is None:
        return full
    data, constraints = full.data, settings.curve_constraints
    joint = _smoother(settings).problem(data, settings.loss, constraints, None, on_beta)
    folds = partial(data.draw_folds, generator(settings.random_state))
    return select_curves(joint, full, settings.curve_penalty, settings.choice, folds)


def _with_fixed_beta(function: Callable[..., Any], data: Data, beta: Array) -> Callable[..., Any]:
    """Give one of ``beta_constraints`` for a fit of the curves alone, to ``y − z'β``."""
    linear_part = (data.z @ beta)[data.given_rows]
    fixed = ByColumn(cp.Constant(beta), "beta", data.z_names)

    def constraints(fitted: Any, residuals: Any) -> list[cp.Constraint]:
        values = {"fitted": fitted + linear_part, "residuals": residuals}
        built = as_list(function(*(values.get(name, fixed) for name in argument_names(function))))
        return [each for each in built if each.variables()]  # the selection has met the others

    return constraints


def _smoother(settings: Settings) -> SplineSmoother:
    assert isinstance(settings.smoother, SplineSmoother)
    return settings.smoother
