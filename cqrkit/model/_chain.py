"""The stages in order: pilot, refit, selection, curves."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..atoms._penalty import Penalty
from ..atoms.curve_penalties import CurveLasso
from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..smoothers._curves import Curves, GridCurves, lattice
from ..stages.curve_select import CurveSelectStage
from ..stages.local import LocalFit, LocalStage
from ..stages.refit import RefitFit, RefitStage
from ..stages.select import SelectFit, SelectStage
from ..support._stats import Array


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments. The chain needs every automatic choice but λ already made."""

    loss: Loss = field(default_factory=CompositeQuantile)
    kernel: Kernel = field(default_factory=Epanechnikov)
    bandwidth: Any = None
    degree: int = 1
    penalty: Penalty | None = None
    curve_penalty: CurveLasso | None = None
    beta_constraints: Any = None
    curve_constraints: Any = None
    refit: str = "profile"
    grid: Any = "auto"
    solver: Any = "auto"
    solver_options: Any = None
    n_jobs: int | None = None
    random_state: Any = 0

    def points(self, data: Data, steps: int) -> Array:
        """Give index values next to the data, with this many to a bandwidth."""
        return lattice(data, min(self.bandwidth * self.kernel._radii[0], data._spread) / steps)

    def local_stage(self, data: Data, constraints: Any = None) -> LocalStage:
        """Give a local stage with these settings."""
        options = {"degree": self.degree, "grid": self.grid, "constraints": constraints}
        return LocalStage(data, self.loss, self.kernel, self.bandwidth, **options)

    def solve_local(self, data: Data) -> LocalFit:
        """Solve an unconstrained local stage with these settings."""
        return self.local_stage(data).solve(self.solver, self.solver_options, self.n_jobs)


@dataclass(frozen=True)
class Coefficients:
    """The stages that lead to ``β``. A stage that the model has no need of is None."""

    pilot: LocalFit | None = None
    refit: RefitFit | None = None
    selection: SelectFit | None = None

    @property
    def beta(self) -> Array:
        """The last stage's estimate."""
        last = self.selection or self.refit
        return np.empty(0) if last is None else last.beta


@dataclass(frozen=True)
class Fitted:
    """A whole fit."""

    data: Data
    settings: Settings
    linear: Coefficients
    curves: Curves

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return self.linear.beta

    def levels(self, u: Array, x: Array, z: Array) -> Array:
        """Give the fit at each level, as (m, q), for index values within the range."""
        return self.curves._levels(u, x) + (z @ self.beta)[:, None]

    @cached_property
    def residuals(self) -> Array:
        """The response less the prediction, for the rows of ``data``."""
        return self.data.y - self.levels(self.data.u, self.data.x, self.data.z).mean(axis=1)


def fit_coefficients(data: Data, settings: Settings) -> Coefficients:
    """Run the stages up to ``β``."""
    if data.has_index and not data.z_names:
        return Coefficients()
    solver = settings.solver, settings.solver_options
    pilot = settings.solve_local(data) if data.has_index else None
    options = {"loss": settings.loss, "constraints": settings.beta_constraints}
    refit = RefitStage(data, pilot, settings.refit, **options).solve(*solver)
    if settings.penalty is None or not data.z_names:
        return Coefficients(pilot, refit)
    select = SelectStage(refit, settings.penalty, random_state=settings.random_state)
    return Coefficients(pilot, refit, select.solve(*solver))


def fit_curves(data: Data, settings: Settings, linear: Coefficients) -> Curves:
    """Run the local stage on ``y − z'β``. Without an index the curves are the intercepts."""
    rest = data.without_linear(linear.beta)
    if data.has_index:
        local = settings.local_stage(rest, settings.curve_constraints)
        local._check_reach()
        penalty = settings.curve_penalty
        stage = local if penalty is None else CurveSelectStage(local, penalty)
        return stage.solve(settings.solver, settings.solver_options, settings.n_jobs)
    last = linear.selection or linear.refit
    assert last is not None
    return GridCurves(rest, np.zeros(1), last.intercepts[None], last.solver)


def run(data: Data, settings: Settings) -> Fitted:
    """Run every stage."""
    linear = fit_coefficients(data, settings)
    return Fitted(data, settings, linear, fit_curves(data, settings, linear))
