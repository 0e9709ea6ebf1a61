"""From a fit to the results of its stages, and from a stage's result to a fit that can be drawn."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..additive._path import ColumnSelection, CurveSelection
from ..additive._problem import JointProblem
from ..additive._solution import Solution
from ..atoms._sums import candidates_of, with_lam
from ..atoms.curve_penalties import CurveLasso
from ..kernel._window_curves import Grid
from ..stages.curve_select import CurveSelectFit
from ..stages.joint import JointFit, JointStage, LevelFit
from ..stages.local import LocalFit
from ..stages.refit import RefitFit, RefitStage
from ..stages.select import SelectFit, SelectStage
from ._additive import AdditiveFit, joint_problem, problem_of_curves, problem_of_pilot, solve_joint
from ._fit import Fit, per_fit
from ._paper import KernelFit, curve_stage
from ._separate import Stack
from ._settings import Settings
from ._stages import Stages, WidenedPilot

StageResult = LocalFit | RefitFit | SelectFit | CurveSelectFit | JointFit | LevelFit


@per_fit
def stage_results(fitted: Fit) -> dict[str, Any]:
    """Give each stage's result, by the names that `Fit.solvers` has."""
    if isinstance(fitted, Stack):
        return {
            f"{name} at {tau:g}": result
            for tau, part in zip(fitted.taus, fitted.parts, strict=True)
            for name, result in stage_results(part).items()
        }
    stages, data, settings = fitted.stages, fitted.data, fitted.settings
    # Among very many columns there is no unpenalised refit.
    refit = None if stages.is_crowded else stages.refit
    found = {"pilot": stages.pilot, "refit": refit, "select": stages.selection}
    if isinstance(fitted, KernelFit):
        found["curves"] = fitted.curves
    elif stages.selection is not None:
        found["pilot"] = _joint_result(problem_of_pilot(data, settings), stages.pilot, settings)
        found["curves"] = _last_result(fitted, problem_of_curves(data, settings, stages.beta))
    else:
        joint = joint_problem(data, settings, settings.beta_constraints)
        found["joint"] = _last_result(fitted, joint)
    return {name: result for name, result in found.items() if result is not None}


def _joint_result(joint: JointProblem, solution: Solution, settings: Settings) -> Any:
    stage = JointStage.around(joint, settings.spline, settings.effects, settings.slopes)
    return stage.fit_at(solution.point, solution.stats)


def _last_result(fitted: Any, joint: JointProblem) -> Any:
    """The fit keeps only what a penalty has left, so that stage is solved again at the chosen λ."""
    settings, curves, columns = fitted.settings, fitted.of_curves, fitted.of_columns
    if curves is None and columns is None:
        beta = fitted.level_betas[: len(fitted.solution.shares), : len(joint.data.z_names)]
        return _joint_result(joint, fitted.solution.with_linear(joint.data, beta), settings)
    if columns is None:
        penalty, path = candidates_of(settings.curve_penalty)[curves.candidate], curves.path
        penalty = penalty if path is None else with_lam(penalty, float(path.lambdas[path.best]))
    else:
        penalty, path = fitted.chosen_penalty, columns.path
        if settings.curve_penalty is not None:
            joint = replace(joint, smoothness=joint.smoothness.restricted(fitted.structure))
    start = _joint_result(joint, solve_joint(joint, settings), settings)
    # A stage that began with a penalty on the curves applies any later one to them too.
    stage = SelectStage(start, penalty if columns else CurveLasso()).with_penalty(penalty)
    result = stage.solve(settings.solver, settings.solver_options)
    if path is not None:
        rule = "cv" if path.cv is not None else "bic" if path.criterion is None else "auto"
        result.path, result.rule = path, columns.rule if columns else rule
    return result


def fit_of(result: Any) -> Fit:
    """Complete a stage's result to a whole fit, by running the stages that would follow it."""
    if isinstance(result, JointFit | LevelFit):
        return _fit_of_joint(result)
    if isinstance(result, CurveSelectFit):
        return KernelFit(data=result.data, settings=_settings_of(result.local), curves=result)
    if isinstance(result, LocalFit):
        data, settings = result.data, _settings_of(result)
        if not data.z_names:
            return KernelFit(data=data, settings=settings, curves=result)
        own = Grid(result.points, np.hstack([result.intercepts, result.alpha]), result.solver)
        stages = Stages(result, RefitStage(data, result).solve())
        return KernelFit(data=data, settings=settings, stages=stages, grid=own)

    refit, selection = result, None
    if isinstance(result, SelectFit):
        refit = RefitFit(result.stage.refit, result.intercepts, result.beta, result.stats)
        refit, selection = result.stage.start or refit, result
    stage: Any = refit.stage
    data, pilot, columns = stage.data, stage.pilot, None
    if isinstance(pilot, WidenedPilot):
        pilot, columns = pilot.pilot, pilot.columns
    stages = Stages(pilot, refit, selection)
    settings = replace(
        Settings(stage.loss) if pilot is None else _settings_of(pilot),
        penalty=selection.stage.penalty if selection else None,
        beta_constraints=stage.regression.user.constraints or None,
        refit=stage.refit,
        pilot_columns=columns,
    )
    if not isinstance(pilot, Solution):
        curves = pilot and curve_stage(data, settings, stages.beta).solve()
        return KernelFit(data=data, settings=settings, stages=stages, curves=curves)
    kept = (stages.beta != 0) | (selection is None)
    solution = solve_joint(problem_of_curves(data, settings, stages.beta), settings)
    solution = solution.with_linear(data.with_linear(kept), stages.beta[None, kept])
    return AdditiveFit(data=data, settings=settings, stages=stages, solution=solution)


def _settings_of(curves: LocalFit | Solution) -> Settings:
    if isinstance(curves, LocalFit):
        constraints = curves.stage.user.constraints or None
        return Settings(curves.loss, curves.stage.polynomial, curve_constraints=constraints)
    return Settings(curves.loss, effects=curves.effects, smoothness=curves.smoothness)


def _fit_of_joint(result: Any) -> Fit:
    stage, curves, columns = result.stage, None, None
    if isinstance(stage, SelectStage):
        if stage.of_curves:
            curves = CurveSelection({}, {}, result.path)
        else:
            shrunk = np.zeros(len(result.beta), bool)
            columns = ColumnSelection(result.lam, result.rule, result.path, shrunk)
        stage = stage.refit
    settings = replace(_settings_of(result), slopes=stage.slopes, is_joint=True)
    settings = replace(
        settings, spline=stage.spline, penalty=result.stage.penalty if columns else None
    )
    return AdditiveFit(
        data=result.data, settings=settings, solution=result, of_curves=curves, of_columns=columns
    )
