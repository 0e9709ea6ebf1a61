"""The estimator's arguments, checked, as the stages need them."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..atoms._penalty import Penalty
from ..atoms.curve_penalties import CurveLasso
from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..errors import ParameterError
from ..selection._penalised import validate_penalty
from ..smoothers._smoother import Smoother
from ..smoothers.kernel._smoother import KernelSmoother
from ..solvers._choice import SolverChoice
from ..solvers._chooser import has_native_solver
from ..support._arguments import flag, generator, instance, one_of, whole_number, width
from ..support._types import Constraints, Seed, SolverName, SolverOptions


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
    solver: SolverName = "auto"
    solver_options: SolverOptions = None
    n_jobs: int | None = None
    random_state: Seed = 0

    @property
    def choice(self) -> SolverChoice:
        """How to solve."""
        return SolverChoice(self.solver, self.solver_options, self.n_jobs)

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
        smoother=_kernel_smoother(arguments, data),
        penalty=arguments["penalty"],
        curve_penalty=arguments["curve_penalty"],
        beta_constraints=arguments["beta_constraints"],
        curve_constraints=arguments["curve_constraints"],
        refit=one_of("refit", arguments["refit"], ["profile", "paper"]),
        cov_type=one_of("cov_type", arguments["cov_type"], ["robust", "iid"]),
        jitter=flag("jitter", arguments["jitter"]),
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
    for name, present, needed in (
        ("beta_constraints", data.z_names, "linear columns"),
        ("curve_constraints", data.has_index, "an index"),
        ("curve_penalty", data.x_names, "varying columns"),
    ):
        if arguments[name] is not None and not present:
            raise ParameterError(f"{name} needs {needed}, and this model has none; drop it.")
    return settings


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
