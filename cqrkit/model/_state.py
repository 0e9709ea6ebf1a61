"""A fit as plain data, and back. This is a stored format, described in docs/limits.md.

The state holds the data, the choices and the coefficients: dictionaries, arrays and public atoms.
Reading it builds the stages again around those coefficients, and solves nothing.

A key may be added if its absence has a meaning. Any other change needs a new `FORMAT`, and a step
in `_legacy.py` that converts the old one.
"""

from contextlib import suppress
from dataclasses import asdict, fields, replace
from typing import Any

from ..data import Data
from ..errors import SolverError
from ..selection._account import Account
from ..selection._path import Path
from ..smoothers._curves import Curves
from ..smoothers._smoother import Smoother
from ..smoothers.kernel._backfit import BackfitCurves
from ..smoothers.kernel._smoother import KernelSmoother
from ..smoothers.kernel._sweep import Swept
from ..smoothers.spline._curves import SplineCurves
from ..smoothers.spline._newton import Point
from ..smoothers.spline._smoother import SplineSmoother
from ..solvers._choice import SolverChoice
from ..solvers._stats import SolveStats
from ..stages.curve_select import CurveSelectFit
from ..stages.local import LocalFit
from ..stages.refit import RefitFit
from ..stages.select import SelectFit
from ..support._runtime import collect_warnings
from ._chain import curve_stage, intercepts_as_curves, smoothing_stage
from ._fitted import Coefficients, Fitted, Origin
from ._linear_stages import refit_stage, select_stage
from ._scatter import Scatter, scatter
from ._settings import Settings
from ._wide import screened

FORMAT = 2
"""Format 1 was the objects themselves, as release 0.1.0 pickled them."""

State = dict[str, Any]

_SMOOTHERS: dict[str, type[Smoother]] = {"kernel": KernelSmoother, "spline": SplineSmoother}


def to_state(fitted: Fitted) -> State:
    """Write a fit as plain data."""
    linear = fitted.linear
    keeps_scatter = fitted.settings.spread is not None or fitted.settings.has_splines
    return {
        "data": fitted.data.state(),
        "choices": _settings_state(fitted.settings),
        "pilot": linear.pilot and _curves_state(linear.pilot),
        "refit": linear.refit and _linear_state(linear.refit),
        "selection": linear.selection and _selection_state(linear.selection),
        "curves": _curves_state(fitted.curves) if fitted.data.has_index else None,
        "q_scores": fitted.q_scores,
        "origin": asdict(fitted.origin),
        "scatter": scatter(fitted).state() if keeps_scatter else None,
    }


def from_state(state: State) -> Fitted:
    """Undo `to_state`."""
    data, settings = Data.from_state(state["data"]), _read_settings(state["choices"])
    choice = SolverChoice()
    with suppress(SolverError):  # a model still predicts where its own solver is not installed
        choice = settings.choice
    linear = Coefficients()
    with collect_warnings():  # the stages gave theirs when the model was fitted
        if (pilot := state["pilot"]) and settings.has_splines:
            linear = Coefficients(_read_splines(pilot, screened(data, settings), settings))
        elif pilot:
            local = smoothing_stage(screened(data, settings), settings)
            linear = Coefficients(_read_curves(pilot, local, choice))
        if refit := state["refit"]:
            stage = refit_stage(data, settings, linear)
            fit = RefitFit(stage, refit["intercepts"], refit["beta"], _stats(refit))
            linear = replace(linear, refit=fit)
        if selection := state["selection"]:
            linear = replace(linear, selection=_read_selection(selection, settings, linear))
        curves: Curves
        if settings.has_splines:
            curves = _read_splines(state["curves"], data.without_linear(linear.beta), settings)
        elif data.has_index:
            curves = _read_curves(state["curves"], curve_stage(data, settings, linear), choice)
        else:
            curves = intercepts_as_curves(data, linear)
    fitted = Fitted(data, settings, linear, curves, state["q_scores"], Origin(**state["origin"]))
    if stored := state.get("scatter"):
        scatter(fitted, Scatter.from_state(stored))
    return fitted


def _settings_state(settings: Settings) -> State:
    state = {each.name: getattr(settings, each.name) for each in fields(settings)}
    if (smoother := settings.smoother) is not None:
        (kind,) = (name for name, each in _SMOOTHERS.items() if type(smoother) is each)
        state["smoother"] = {"kind": kind, "options": smoother.state()}
    return state


def _read_settings(state: State) -> Settings:
    if (stored := state["smoother"]) is None:
        return Settings(**state)
    smoother = _SMOOTHERS[stored["kind"]].from_state(stored["options"])
    return Settings(**{**state, "smoother": smoother})


def _stats(state: State) -> SolveStats:
    return SolveStats(set(state["solvers"]))


def _linear_state(fit: RefitFit | SelectFit) -> State:
    return {"intercepts": fit.intercepts, "beta": fit.beta, "solvers": sorted(fit.stats.solvers)}


def _selection_state(fit: SelectFit) -> State:
    path = fit.path and asdict(fit.path)
    return {**_linear_state(fit), "lam": fit.lam, "path": path, "account": asdict(fit.account)}


def _read_selection(state: State, settings: Settings, linear: Coefficients) -> SelectFit:
    stage, path = select_stage(settings, linear), state["path"] and Path(**state["path"])
    account = Account(**state["account"]) if "account" in state else None
    answer = state["intercepts"], state["beta"]
    return SelectFit(stage, *answer, state["lam"], path, _stats(state), account)


def _curves_state(curves: Curves) -> State:
    if isinstance(curves, SplineCurves):
        return {
            "kind": "splines",
            "kept": curves.kept_columns,
            "solution": curves.solution._asdict(),
            "path": curves.path and asdict(curves.path),
            "solvers": sorted(curves.stats.solvers),
        }
    if isinstance(curves, BackfitCurves):
        return {
            "kind": "backfit",
            "start": _curves_state(curves.unrefined),
            "points": curves.points,
            "coef": curves.coef,
            "solver": curves.solver,
        }
    if isinstance(curves, CurveSelectFit):
        return {
            "kind": "selected",
            "local": _curves_state(curves.local),
            "kept": curves.kept,
            "lam": curves.lam,
            "path": curves.path and asdict(curves.path),
            "solvers": sorted(curves.stats.solvers),
        }
    assert isinstance(curves, LocalFit)
    return {
        "kind": "windows",
        "points": curves.points,
        "exact": curves.exact,
        "windows": curves.swept._asdict(),
        "solvers": sorted(curves.stats.solvers),
    }


def _read_splines(state: State, data: Data, settings: Settings) -> SplineCurves:
    assert isinstance(settings.smoother, SplineSmoother)
    smoothness = settings.smoother.smoothness_for(data.with_varying(state["kept"]))
    curves = SplineCurves(
        data, settings.loss, smoothness, Point(**state["solution"]), _stats(state)
    )
    curves.path = state["path"] and Path(**state["path"])
    return curves


def _read_curves(state: State, stage: Any, choice: SolverChoice) -> Any:
    """Give the result that this stage had."""
    if state["kind"] == "backfit":
        start = _read_curves(state["start"], stage, choice)
        return BackfitCurves(start, state["points"], state["coef"], state["solver"])
    if state["kind"] == "selected":
        local = _read_curves(state["local"], stage.local.on_columns(state["kept"]), choice)
        path = state["path"] and Path(**state["path"])
        return CurveSelectFit(stage, local, state["kept"], state["lam"], path, _stats(state))
    swept = Swept(**state["windows"])
    return LocalFit(stage, choice, state["points"], state["exact"], swept, _stats(state))
