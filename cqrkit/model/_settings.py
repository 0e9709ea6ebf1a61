"""The estimator's arguments as the stages need them, once they are checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..additive._smoothness import Smoothness
from ..atoms._penalty import Penalty
from ..atoms.curve_penalties import CurvePenalty
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._list import Effects
from ..kernel._local import LocalPolynomial
from ..problems._user_terms import asks_for_rows
from ..solvers._choice import SolverChoice
from ..solvers._chooser import has_native_solver
from ..support._arguments import generator
from ..support._folds import FOLDS
from ..support._stats import Array
from ..support._types import Constraints, Seed, SolverName, SolverOptions


@dataclass(frozen=True)
class Settings:
    """In a fitted model these hold the choices that were made, except for λ."""

    loss: Loss = field(default_factory=CompositeQuantile)
    kernel: LocalPolynomial | None = None  # of the paper's estimator, if the model has an index
    bandwidth_rule: str = "given"  # or "cv", "plugin" or "per-curve"
    effects: Effects = field(default_factory=Effects)  # of an additive model
    spline: Spline = field(default_factory=Spline)  # which filled in their options
    smoothness: Smoothness | None = None  # of those effects, once it is chosen
    penalty: Penalty | None = None
    curve_penalty: CurvePenalty | None = None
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
    fold_seed: int | Sequence[int] = 0  # of the held-out residuals, which are worked out on use
    pilot_columns: Array | None = None  # a mask, if the linear columns are too many for the pilot
    slopes: str = "common"
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the response
    holds_out_clusters: bool = False  # for predicted quantiles; models of release 0.2.0 did not

    @property
    def choice(self) -> SolverChoice:
        """How to solve."""
        return SolverChoice(self.solver, self.solver_options, self.n_jobs)

    @property
    def is_additive(self) -> bool:
        """Whether one problem gives ``β`` and every curve."""
        return bool(self.effects) or self.slopes == "shrunk"

    @property
    def row_constraints(self) -> list[Callable[..., Any]]:
        """Those of ``beta_constraints`` that ask for ``fitted`` or ``residuals``."""
        return asks_for_rows(self.beta_constraints)

    def held_out_folds(self, data: Data, count: int = FOLDS) -> Array:
        """Deal the rows into folds for held-out residuals. They are the same at every call."""
        return data.draw_folds(generator(self.fold_seed), count)

    def plain(self) -> "Settings":
        """The settings without penalties or constraints, with common slopes and a fast solver."""
        kept = "loss kernel bandwidth_rule effects spline smoothness n_jobs random_state fold_seed"
        kept += "" if has_native_solver(self.loss) else " solver solver_options"
        return Settings(**{name: getattr(self, name) for name in kept.split()})

    def for_trials(self, data: Data) -> "Settings":
        """Plain settings, with any kernel fit on a coarse grid."""
        return replace(self.plain(), kernel=self.kernel and self.kernel.coarse(data))

    def untuned(self) -> "Settings":
        """The settings with the bandwidth or the smoothness still to be chosen."""
        kernel = self.kernel
        if kernel is not None and self.bandwidth_rule != "given":
            kernel = replace(kernel, bandwidth=None)
        return replace(self, kernel=kernel, smoothness=None)
