"""The estimator's arguments, checked, as the stages need them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..atoms._penalty import Penalty
from ..atoms.curve_penalties import CurveLasso
from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..errors import ParameterError
from ..selection._penalised import validate_penalty
from ..smoothers._smoother import Smoother
from ..smoothers.kernel._smoother import KernelSmoother
from ..smoothers.spline._shapes import read_shapes
from ..smoothers.spline._smoother import SplineSmoother
from ..solvers._choice import SolverChoice
from ..solvers._chooser import has_native_solver
from ..support._arguments import flag, generator, instance, one_of, positions, whole_number, width
from ..support._stats import Array
from ..support._types import Constraints, Seed, SolverName, SolverOptions

_KERNEL_DEFAULTS = {
    "kernel": None,
    "bandwidth": "cv",
    "degree": 1,
    "grid": "auto",
    "refit": "profile",
}


@dataclass(frozen=True)
class Settings:
    """In a fitted model these hold the choices that were made, except for λ."""

    loss: Loss = field(default_factory=CompositeQuantile)
    smoother: Smoother | None = None  # None without an index
    penalty: Penalty | None = None
    curve_penalty: CurveLasso | None = None
    beta_constraints: Constraints = None
    curve_constraints: Constraints = None
    refit: Any = "profile"
    cov_type: str = "robust"
    jitter: bool = False
    spread: str | tuple[str, ...] | None = None  # "auto", or the names of columns
    solver: SolverName = "auto"
    solver_options: SolverOptions = None
    n_jobs: int | None = None
    random_state: Seed = 0
    pilot_columns: Array | None = None  # a mask, if the linear columns are too many for the pilot

    @property
    def choice(self) -> SolverChoice:
        """How to solve."""
        return SolverChoice(self.solver, self.solver_options, self.n_jobs)

    @property
    def has_splines(self) -> bool:
        """Whether the curves are splines."""
        return isinstance(self.smoother, SplineSmoother)

    def plain(self) -> "Settings":
        """Give the settings without penalties or constraints, on the fastest solver."""
        plain = Settings(
            self.loss, self.smoother, n_jobs=self.n_jobs, random_state=self.random_state
        )
        if has_native_solver(self.loss):
            return plain
        return replace(plain, solver=self.solver, solver_options=self.solver_options)

    def for_trials(self, data: Data) -> "Settings":
        """Give plain settings with a coarse smoother."""
        return replace(self.plain(), smoother=self.smoother and self.smoother.coarse(data))


def read_settings(arguments: dict[str, Any], data: Data) -> Settings:
    """Check every argument of the estimator before any work is done."""
    loss = CompositeQuantile() if arguments["loss"] is None else arguments["loss"]
    settings = Settings(
        loss=instance("loss", loss, Loss, "CompositeQuantile(9)"),
        smoother=_smoother(arguments, data),
        penalty=arguments["penalty"],
        curve_penalty=arguments["curve_penalty"],
        beta_constraints=arguments["beta_constraints"],
        curve_constraints=arguments["curve_constraints"],
        refit=one_of("refit", arguments["refit"], ["profile", "paper"]),
        cov_type=one_of("cov_type", arguments["cov_type"], ["robust", "iid"]),
        jitter=flag("jitter", arguments["jitter"]),
        spread=arguments["spread"],
        solver=arguments["solver"],
        solver_options=arguments["solver_options"],
        n_jobs=arguments["n_jobs"],
        random_state=arguments["random_state"],
    )
    if isinstance(settings.penalty, CurveLasso):
        raise ParameterError("CurveLasso selects among the curves; give it as curve_penalty.")
    if settings.penalty is not None:
        validate_penalty(settings.penalty)
    if settings.curve_penalty is not None:
        instance("curve_penalty", settings.curve_penalty, CurveLasso, "CurveLasso()")
    SolverChoice(settings.solver, settings.solver_options, settings.n_jobs)
    generator(settings.random_state)
    if data.clusters is not None and settings.cov_type == "iid":
        raise ParameterError(
            'cov_type="iid" takes the rows as independent; with clusters, drop it.'
        )
    if settings.spread is not None and settings.cov_type == "iid":
        raise ParameterError('cov_type="iid" takes the spread as equal; with spread=, drop it.')
    for name, present, needed in (
        ("shape", data.has_index, "an index"),
        ("beta_constraints", data.z_names, "linear columns"),
        ("curve_constraints", data.has_index, "an index"),
        ("curve_penalty", data.x_names, "varying columns"),
    ):
        if arguments[name] is not None and not present:
            raise ParameterError(f"{name} needs {needed}, and this model has none; drop it.")
    return settings


def read_spline(argument: Any) -> Spline | None:
    """Check the argument ``smoother``, and give None for the kernel."""
    if isinstance(argument, Spline):
        return argument
    name = one_of("smoother", argument, ["kernel", "spline"], "a Spline, such as Spline(period=24)")
    return Spline() if name == "spline" else None


def read_spread(argument: Any, columns: Sequence[str]) -> str | tuple[str, ...] | None:
    """Check the argument ``spread``, and give any columns by their names."""
    if argument is None or (isinstance(argument, str) and argument == "auto"):
        return argument
    if isinstance(argument, bool) or not (found := positions("spread", argument, columns)):
        raise ParameterError(f'spread must be None, "auto" or a list of columns; got {argument!r}.')
    return tuple(columns[j] for j in found)


def _smoother(arguments: dict[str, Any], data: Data) -> Smoother | None:
    spline = read_spline(arguments["smoother"])
    if spline is None:
        for given, what in (
            (arguments["shape"] is not None, "shape= is about whole curves"),
            (_is_given(arguments["smooth"]), "A further smooth term, such as s(w), spans all rows"),
        ):
            if given:
                raise ParameterError(
                    f'{what}, and kernel windows are fitted one by one; use smoother="spline".'
                )
        return _kernel_smoother(arguments, data)
    for name, default in _KERNEL_DEFAULTS.items():
        if not (isinstance(arguments[name], type(default)) and arguments[name] == default):
            raise ParameterError(
                f"{name}= belongs to the kernel smoother; drop it. A spline's options are those of "
                "Spline(pieces, order=, roughness=, period=)."
            )
    if not data.has_index:
        if spline.period is not None:
            raise ParameterError("A period needs an index, and this model has none; give one.")
        return None
    return SplineSmoother(spline, read_shapes(arguments["shape"], data, spline.period is not None))


def _is_given(columns: Any) -> bool:
    return columns is not None and np.size(columns) > 0


def _kernel_smoother(arguments: dict[str, Any], data: Data) -> KernelSmoother | None:
    """Give the smoother. Without an index there is none, but its arguments are still checked."""
    kernel = Epanechnikov() if arguments["kernel"] is None else arguments["kernel"]
    instance("kernel", kernel, Kernel, "Epanechnikov()")
    degree = whole_number("degree", arguments["degree"], 1, 2)
    if isinstance(grid := arguments["grid"], str):
        one_of("grid", grid, ["auto", "exact"], "some index values")
    rule, bandwidth = "given", arguments["bandwidth"]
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
    return KernelSmoother(kernel, bandwidth, degree, grid, rule) if data.has_index else None
