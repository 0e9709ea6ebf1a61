"""The stages of a kernel fit, in order: pilot, refit, selection, curves."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...atoms.kernels import Epanechnikov, Kernel
from ...atoms.losses import CompositeQuantile
from ...data import Data
from ...errors import InfeasibleError, ParameterError, SolverError
from ...kernel._backfit import BackfitCurves
from ...kernel._smoother import KernelSmoother
from ...kernel._sweep import Swept
from ...kernel._window_curves import RefitCurves
from ...selection._path import Path
from ...smoothers._curves import Curves, Pilot
from ...smoothers._sample import Sample
from ...solvers._choice import SolverChoice
from ...solvers._stats import SolveStats
from ...stages.curve_select import CurveSelectFit, CurveSelectStage
from ...stages.local import LocalFit, LocalStage
from ...support._arguments import instance, one_of, whole_number, width
from ...support._records import from_plain, to_plain
from ...support._runtime import collect_warnings
from ...support._types import Constraints
from .._fitted import Coefficients, Fitted
from .._linear_stages import refit_and_select
from .._settings import Settings
from .._wide import screened
from ._chain import SmootherChain, State


class KernelChain(SmootherChain):
    """The paper's estimator."""

    name = "kernel"
    smoother_class = KernelSmoother

    def read_smoother(self, arguments: dict[str, Any], data: Data) -> KernelSmoother | None:
        if arguments["shape"] is not None:
            raise ParameterError(
                "shape= is about whole curves, and kernel windows are fitted one by one; use "
                'smoother="spline".'
            )
        kernel = Epanechnikov() if arguments["kernel"] is None else arguments["kernel"]
        instance("kernel", kernel, Kernel, "Epanechnikov()")
        degree = whole_number("degree", arguments["degree"], 1, 2)
        if isinstance(grid := arguments["grid"], str):
            one_of("grid", grid, ["auto", "exact"], "some index values")
        rule = "given"
        bandwidth = arguments["bandwidth"]
        if isinstance(bandwidth, str):
            rule = one_of("bandwidth", bandwidth, ["cv", "plugin", "per-curve"], "a number above 0")
            bandwidth = None
        elif data.has_index or bandwidth is not None:
            bandwidth = width(bandwidth)
        if rule == "per-curve" and arguments["curve_constraints"] is not None:
            raise ParameterError(
                'bandwidth="per-curve" fits the curves one at a time, so it cannot hold '
                'curve_constraints; use bandwidth="cv" or a number.'
            )
        if not data.has_index:
            return None
        smoother = KernelSmoother(kernel, bandwidth, degree, grid, rule)
        smoother.refuse_huge_windows(data, getattr(arguments["loss"], "q", CompositeQuantile().q))
        return smoother

    def coefficients(self, data: Data, settings: Settings) -> Coefficients:
        if not data.z_names:
            return Coefficients()
        stage = _local_stage(screened(data, settings), settings)
        pilot = stage.solve_with(settings.choice)
        try:
            return refit_and_select(data, settings, Coefficients(pilot))
        except InfeasibleError as error:
            if not settings.row_constraints:
                raise
            raise InfeasibleError(
                f"{error} With the kernel smoother only the linear coefficients can move the "
                'fitted values; with smoother="spline" the curves can too.'
            ) from None

    def run(self, data: Data, settings: Settings) -> Fitted:
        linear = self.coefficients(data, settings)
        if settings.row_constraints:  # windows that were solved again would break them
            return Fitted(data, settings, linear, _refit_curves(settings, linear))
        stage = _curve_stage(data, settings, linear)
        curves = stage.solve(settings.solver, settings.solver_options, settings.n_jobs)
        return Fitted(data, settings, linear, curves)

    def tune_and_run(self, data: Data, settings: Settings) -> Fitted:
        def first_sample() -> Sample:
            return self.trial_fit(self._without_idle_curves(data, settings), settings).sample()

        if settings.row_constraints:
            _need_refit_curves(data, settings)
        loss = settings.loss
        smoother = _smoother(settings).tuned(first_sample, loss, settings.plain().choice)
        fitted = self.run(data, replace(settings, smoother=smoother))
        smoother, curves = smoother.refined(fitted.curves, fitted.sample, loss, settings.choice)
        return replace(fitted, settings=replace(settings, smoother=smoother), curves=curves)

    def _without_idle_curves(self, data: Data, settings: Settings) -> Data:
        """Leave out the varying columns that the curve penalty drops from a first, narrow fit.

        Idle curves add variance, which pushes the bandwidth up until it smooths a real curve away.
        """
        if settings.curve_penalty is None:
            return data
        first = self.trial_fit(data, settings).curves
        assert isinstance(first, LocalFit)
        stage = CurveSelectStage(first, settings.curve_penalty)
        with collect_warnings():
            return data.with_varying(stage.solve(n_jobs=settings.n_jobs).kept)

    def curves_state(self, curves: Curves) -> State:
        if isinstance(curves, RefitCurves):
            return {"kind": "refit"}
        if isinstance(curves, BackfitCurves):
            return {
                "kind": "backfit",
                "start": self.curves_state(curves.unrefined),
                "points": curves.points,
                "coef": curves.coef,
                "solver": curves.solver,
            }
        if isinstance(curves, CurveSelectFit):
            return {
                "kind": "selected",
                "local": self.curves_state(curves.local),
                "kept": curves.kept,
                "lam": curves.lam,
                "path": to_plain(curves.path),
                "solvers": sorted(curves.stats.solvers),
            }
        assert isinstance(curves, LocalFit)
        return {
            "kind": "windows",
            "points": curves.points,
            "exact": curves.exact,
            "windows": to_plain(curves.swept),
            "fingerprint": curves.fingerprint,
            "solvers": sorted(curves.stats.solvers),
        }

    def read_curves(
        self, state: State, data: Data, settings: Settings, linear: Coefficients
    ) -> Curves:
        if state["kind"] == "refit":
            return _refit_curves(settings, linear)
        return _read_curves(state, _curve_stage(data, settings, linear), _stored_choice(settings))

    def read_pilot(self, state: State, data: Data, settings: Settings) -> Pilot:
        return _read_curves(state, _local_stage(data, settings), _stored_choice(settings))


def _need_refit_curves(data: Data, settings: Settings) -> None:
    """Refuse a model whose final curves cannot be those of its refit stage."""
    obstacles = {
        "no linear columns": not data.z_names,
        "curve_constraints": settings.curve_constraints is not None,
        "a curve_penalty": settings.curve_penalty is not None,
        'bandwidth="per-curve"': _smoother(settings).rule == "per-curve",
        "so many linear columns": settings.pilot_columns is not None,
    }
    for obstacle, is_present in obstacles.items():
        if is_present:
            raise ParameterError(
                f"With {obstacle}, the curves are fitted window by window, which cannot keep a "
                'constraint on fitted or residuals; use smoother="spline".'
            )


def _refit_curves(settings: Settings, linear: Coefficients) -> RefitCurves:
    assert isinstance(linear.pilot, LocalFit)
    return RefitCurves(linear.pilot, linear.beta, settings.refit == "profile")


def _smoother(settings: Settings) -> KernelSmoother:
    assert isinstance(settings.smoother, KernelSmoother)
    return settings.smoother


def _local_stage(data: Data, settings: Settings, constraints: Constraints = None) -> LocalStage:
    """Give the public stage that fits curves with the settings' smoother."""
    smoother = _smoother(settings)
    options: dict[str, Any] = {"degree": smoother.degree, "grid": smoother.grid}
    stage = LocalStage(
        data, settings.loss, smoother.kernel, smoother.bandwidth, constraints=constraints, **options
    )
    return stage.guarded(smoother.guarded)


def _curve_stage(
    data: Data, settings: Settings, linear: Coefficients
) -> LocalStage | CurveSelectStage:
    """Give the last stage, which fits the curves to ``y − z'β``."""
    stage = _local_stage(data.without_linear(linear.beta), settings, settings.curve_constraints)
    stage.doubt_grid()
    penalty = settings.curve_penalty
    return stage if penalty is None else CurveSelectStage(stage, penalty)


def _stored_choice(settings: Settings) -> SolverChoice:
    """Give the model's own solver or, where that is not installed, the default one."""
    with suppress(SolverError):
        return settings.choice
    return SolverChoice()


def _read_curves(state: State, stage: Any, choice: SolverChoice) -> Any:
    """Give the result that this stage had."""
    if state["kind"] == "backfit":
        start = _read_curves(state["start"], stage, choice)
        return BackfitCurves(start, state["points"], state["coef"], state["solver"])
    if state["kind"] == "selected":
        local = _read_curves(state["local"], stage.local.on_columns(state["kept"]), choice)
        path = from_plain(Path, state["path"])
        return CurveSelectFit(
            stage, local, state["kept"], state["lam"], path, SolveStats.of(state["solvers"])
        )
    swept = from_plain(Swept, state["windows"])
    stats = SolveStats.of(state["solvers"])
    fit = LocalFit(stage, choice, state["points"], state["exact"], swept, stats)
    fit.fingerprint = state.get("fingerprint", fit.fingerprint)
    return fit
