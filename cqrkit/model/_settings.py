"""The estimator's arguments as the stages need them, once they are checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..atoms._penalty import Penalty
from ..atoms.curve_penalties import CurvePenalty
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..effects._list import Effects
from ..problems._user_terms import asks_for_rows
from ..smoothers._smoother import Smoother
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
    smoother: Smoother | None = None  # None for a linear model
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
    def is_joint(self) -> bool:
        """Whether one problem gives ``β`` and every curve."""
        return self.smoother is not None and self.smoother.is_joint

    @property
    def period(self) -> float | None:
        """The length of the index after which its curves repeat, if they do."""
        return None if self.smoother is None else self.smoother.period

    @property
    def row_constraints(self) -> list[Callable[..., Any]]:
        """Those of ``beta_constraints`` that ask for ``fitted`` or ``residuals``."""
        return asks_for_rows(self.beta_constraints)

    def effects_of(self, data: Data) -> Effects:
        """Give the model's effects."""
        return Effects.of(data) if self.smoother is None else self.smoother.effects_of(data)

    def held_out_folds(self, data: Data, count: int = FOLDS) -> Array:
        """Give each row its fold for held-out residuals. They are the same at every call."""
        return data.draw_folds(generator(self.fold_seed), count)

    def plain(self) -> "Settings":
        """Give the settings without penalties or constraints, on the fastest solver."""
        plain = Settings(
            self.loss,
            self.smoother,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            fold_seed=self.fold_seed,
        )
        if has_native_solver(self.loss):
            return plain
        return replace(plain, solver=self.solver, solver_options=self.solver_options)

    def for_trials(self, data: Data) -> "Settings":
        """Give plain settings with a coarse smoother."""
        return replace(self.plain(), smoother=self.smoother and self.smoother.coarse(data))
