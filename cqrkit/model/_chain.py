"""The stages in order: pilot, refit, selection, curves."""

from typing import Any

import numpy as np

from ..data import Data
from ..smoothers._curves import Curves, GridCurves
from ..smoothers.kernel._smoother import KernelSmoother
from ..stages.curve_select import CurveSelectStage
from ..stages.local import LocalStage
from ..support._runtime import collect_warnings
from ..support._types import Constraints
from ._fitted import Coefficients, Fitted
from ._linear_stages import refit_and_select
from ._settings import Settings
from ._spline_chain import run_splines, spline_coefficients
from ._wide import screened


def smoothing_stage(data: Data, settings: Settings, constraints: Constraints = None) -> LocalStage:
    """Give the public stage that fits curves with the settings' smoother."""
    smoother = settings.smoother
    assert isinstance(smoother, KernelSmoother)
    options: dict[str, Any] = {"degree": smoother.degree, "grid": smoother.grid}
    stage = LocalStage(
        data, settings.loss, smoother.kernel, smoother.bandwidth, constraints=constraints, **options
    )
    return stage.guarded(smoother.guarded)


def curve_stage(
    data: Data, settings: Settings, linear: Coefficients
) -> LocalStage | CurveSelectStage:
    """Give the last stage, which fits the curves to ``y − z'β``."""
    stage = smoothing_stage(data.without_linear(linear.beta), settings, settings.curve_constraints)
    stage.doubt_grid()
    penalty = settings.curve_penalty
    return stage if penalty is None else CurveSelectStage(stage, penalty)


def fit_coefficients(data: Data, settings: Settings) -> Coefficients:
    """Run the stages up to ``β``."""
    if settings.has_splines:
        return spline_coefficients(data, settings)
    linear = Coefficients()
    solver = settings.solver, settings.solver_options
    if data.has_index:
        if not data.z_names:
            return linear
        stage = smoothing_stage(screened(data, settings), settings)
        linear = Coefficients(stage.solve(*solver, settings.n_jobs))
    return refit_and_select(data, settings, linear)


def intercepts_as_curves(data: Data, linear: Coefficients) -> Curves:
    """Give the curves of a model without an index, which are constants."""
    last = linear.selection or linear.refit
    assert last is not None
    rest = data.without_linear(linear.beta)
    return GridCurves(rest, np.zeros(1), last.intercepts[None], last.solver)


def run(data: Data, settings: Settings) -> Fitted:
    """Run every stage. Every automatic choice but λ must already be made."""
    if settings.has_splines:
        return run_splines(data, settings)
    linear = fit_coefficients(data, settings)
    if not data.has_index:
        return Fitted(data, settings, linear, intercepts_as_curves(data, linear))
    stage = curve_stage(data, settings, linear)
    curves = stage.solve(settings.solver, settings.solver_options, settings.n_jobs)
    return Fitted(data, settings, linear, curves)


def trial_fit(data: Data, settings: Settings) -> Fitted:
    """Fit quickly and quietly, without penalties or constraints, to guide an automatic choice."""
    with collect_warnings():
        return run(screened(data, settings), settings.for_trials(data))
