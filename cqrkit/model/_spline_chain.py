"""The stages of a spline fit. Without penalties there is only one: the joint problem."""

from dataclasses import replace

import numpy as np

from ..data import Data
from ..smoothers.spline._curves import SplineCurves
from ..smoothers.spline._newton import Point
from ..smoothers.spline._screen import select_curves
from ..smoothers.spline._smoother import SplineSmoother
from ..stages.refit import RefitFit
from ..support._stats import Array
from ._fitted import Coefficients, Fitted
from ._linear_stages import refit_and_select, refit_stage
from ._settings import Settings
from ._wide import screened


def _smoother(settings: Settings) -> SplineSmoother:
    assert isinstance(settings.smoother, SplineSmoother)
    return settings.smoother


def tune_and_run_splines(data: Data, settings: Settings) -> Fitted:
    """Choose the smoothness, and run the stages."""
    smoother, start = _smoother(settings).tuned_on(screened(data, settings), settings.loss)
    return run_splines(data, replace(settings, smoother=smoother), start)


def spline_coefficients(data: Data, settings: Settings, start: Point | None = None) -> Coefficients:
    """Run the stages up to ``β``.

    A penalty acts on the profile refit, which takes the joint fit's curves from ``y`` and ``z``.
    """
    if not data.z_names:
        return Coefficients()
    constraints = settings.curve_constraints
    on_beta = settings.beta_constraints if settings.penalty is None else None
    few = screened(data, settings)
    joint = _smoother(settings).fit(
        few, settings.loss, settings.choice, constraints, beta_constraints=on_beta, start=start
    )
    linear = Coefficients(joint)
    if settings.penalty is not None:
        return refit_and_select(data, settings, linear)
    stage = refit_stage(data, settings, linear)
    return replace(linear, refit=RefitFit(stage, np.zeros(joint.q), joint.beta, joint.stats))


def run_splines(data: Data, settings: Settings, start: Point | None = None) -> Fitted:
    """Run every stage. ``start`` is a point near the joint problem's solution."""
    smoother = _smoother(settings)
    if smoother.smoothness is None:
        return tune_and_run_splines(data, settings)
    linear = spline_coefficients(data, settings, start)
    rest = data.without_linear(linear.beta)

    def fit(kept: Array | None = None, start: Point | None = None) -> SplineCurves:
        constraints = settings.curve_constraints
        return smoother.fit(rest, settings.loss, settings.choice, constraints, kept, start=start)

    if linear.pilot is None:
        curves = fit(start=start)
    elif linear.selection is None:
        assert isinstance(linear.pilot, SplineCurves)
        curves = linear.pilot.without_linear()
    else:
        curves = fit()
    if settings.curve_penalty is not None:
        kept, path = select_curves(curves, settings.curve_penalty, smoother.shapes, fit)
        curves = fit(kept)
        curves.path = path
    curves.doubt_support()
    return Fitted(data, settings, linear, curves)
