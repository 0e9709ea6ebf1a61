"""The stages that lead from a pilot to ``β``, with kernel windows or with splines.

The linear columns may be more than an unpenalised fit can take. A first selection, with the curves
as small splines, then leaves a few. The trial fits and the pilot use only those, and the select
stage chooses afresh among all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..atoms._sums import penalised_columns
from ..data import Data
from ..effects._list import Effects
from ..selection._account import Account
from ..selection._path import Path
from ..selection._screening import screen, without_curves
from ..selection._start import starts_sparse
from ..solvers._regression import RegressionSolver
from ..solvers._solver import SolveStats
from ..stages.refit import RefitFit, RefitStage
from ..stages.select import SelectFit, SelectStage
from ..support._identification import check_columns, require_determined
from ..support._records import from_plain, to_plain
from ..support._stats import Array
from ._settings import Settings


@dataclass(frozen=True)
class Stages:
    """Their results. A stage that the model has no need of is None."""

    pilot: Any = None
    refit: RefitFit | None = None
    selection: SelectFit | None = None

    @property
    def beta(self) -> Array:
        """The last stage's estimate."""
        last = self.selection or self.refit
        return np.empty(0) if last is None else last.beta

    @property
    def is_crowded(self) -> bool:
        """Whether the selection was among more columns than an unpenalised fit can take."""
        return self.selection is not None and self.selection.stage.crowded

    @property
    def solvers(self) -> dict[str, str]:
        """The solvers that served each."""
        stages = {"pilot": self.pilot, "refit": self.refit, "select": self.selection}
        return {name: stage.solver for name, stage in stages.items() if stage is not None}

    def state(self) -> dict[str, Any]:
        """The refit and the selection as plain data."""

        def linear(fit: RefitFit | SelectFit) -> dict[str, Any]:
            solvers = sorted(fit.stats.solvers)
            return {"intercepts": fit.intercepts, "beta": fit.beta, "solvers": solvers}

        state = {"refit": self.refit and linear(self.refit), "selection": None}
        if (fit := self.selection) is not None:
            chosen = {"lam": fit.lam, "path": to_plain(fit.path), "account": to_plain(fit.account)}
            state["selection"] = linear(fit) | chosen
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any], data: Data, settings: Settings, pilot: Any) -> Self:
        """Build the stages again around their stored results, and solve nothing."""
        if (own := state["refit"]) is None:
            return cls()
        stage = refit_stage(data, settings, pilot)
        refit = RefitFit(stage, own["intercepts"], own["beta"], SolveStats.of(own["solvers"]))
        if (own := state["selection"]) is None:
            return cls(pilot, refit)
        found = own["intercepts"], own["beta"], own["lam"], from_plain(Path, own["path"])
        stats, account = SolveStats.of(own["solvers"]), from_plain(Account, own.get("account"))
        select = _select_stage(refit, settings).candidates[account.candidate if account else 0]
        return cls(pilot, refit, SelectFit(select, *found, stats, account))


def refit_stage(data: Data, settings: Settings, pilot: Any) -> RefitStage:
    """The stage that follows the pilot."""
    if pilot is not None and settings.pilot_columns is not None:
        pilot = WidenedPilot(pilot, data, settings)
    constraints = settings.beta_constraints
    return RefitStage(data, pilot, settings.refit, loss=settings.loss, constraints=constraints)


def _select_stage(refit: RefitFit | RefitStage, settings: Settings) -> SelectStage:
    assert settings.penalty is not None
    return SelectStage(refit, settings.penalty, random_state=settings.random_state)


def refit_and_select(data: Data, settings: Settings, pilot: Any) -> Stages:
    """Estimate ``β`` again from all the rows, and select among its columns."""
    stage, solver = refit_stage(data, settings, pilot), (settings.solver, settings.solver_options)
    if settings.penalty is None or not data.z_names:
        return Stages(pilot, stage.solve(*solver))
    if not starts_sparse(data, settings.penalty):
        refit = stage.solve(*solver)
        return Stages(pilot, refit, _select_stage(refit, settings).solve(*solver))

    # There is no unpenalised fit, so the lasso that the selection starts from takes its place.
    select, first = _select_stage(stage, settings), SolveStats()
    start = select.first_estimate(settings.choice, first)
    refit = RefitFit(stage, start.reference.intercepts, start.reference.beta, first)
    return Stages(pilot, refit, select.solve_from(start, settings.choice, SolveStats()))


def linear_moves(
    profile: RefitStage, stages: Stages, beta: Array, settings: Settings, how: str
) -> Callable[[Array], Array]:
    """Make a function that tells how ``β``, fitted without some rows, moves their predictions.

    With ``how="select"`` the columns are selected again. Otherwise they stay. A fold may hold all
    the rows of a dummy, whose coefficient is then the whole fit's if "anchored", and otherwise 0.
    """
    selection, last = stages.selection, stages.selection or stages.refit
    kept = (beta != 0) | (selection is None) | (how == "select")
    linear, start = profile.regression.on_columns(kept), beta[kept]
    if how == "anchored":
        linear = replace(linear, response=linear.response - (linear.design @ start)[:, None])
        start = np.zeros(len(start))
    choice = settings.plain().choice.on_one_worker()
    intercept = 0.0 if last is None else last.intercepts.mean()

    def move(held: Array) -> Array:
        stats = SolveStats()
        if how == "select" and selection is not None:
            problem = selection.stage.by_default.on(~held, choice, stats)
            found = problem.solver(choice, stats)(selection.lam)
        else:
            trained = linear.on_rows(~held)
            found = RegressionSolver(trained, profile.data.rounding, choice, stats).solve()
        return found.intercepts.mean() - intercept + linear.design[held] @ (found.beta - start)

    return move


def with_pilot_columns(data: Data, settings: Settings) -> Settings:
    """Choose the pilot's columns, if it cannot have them all."""
    if not starts_sparse(data, settings.penalty):
        require_determined(data)
        return settings
    if not data.has_effects:  # there is no pilot, and few losses need a trial fit
        return settings
    # The paper's refit would need the pilot's curves to have been fitted beside every column.
    return replace(settings, pilot_columns=_screen(data, settings), refit="profile")


def screened(data: Data, settings: Settings) -> Data:
    """The data on which to fit without the penalty."""
    columns = settings.pilot_columns
    if columns is None:
        if not starts_sparse(data, settings.penalty):
            return data
        columns = _screen(data, settings)
    return data.with_linear(columns)


def _screen(data: Data, settings: Settings) -> Array:
    assert settings.penalty is not None
    penalised = penalised_columns(settings.penalty, data.z_names)
    check_columns(data, ~penalised, ", or exempt fewer columns")
    return screen(data, settings.effects or Effects.of(data), penalised)


class WidenedPilot:
    """A pilot that was fitted beside a few of the linear columns, as one for all of them."""

    def __init__(self, pilot: Any, data: Data, settings: Settings) -> None:
        self.data = data
        self.loss = pilot.loss
        self.curve_parameters = pilot.curve_parameters
        self.pilot = pilot
        self.columns: Any = settings.pilot_columns
        self._effects = settings.effects or Effects.of(data)

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        """The pilot's own response and columns. The other columns lose their spline fits."""
        response, own = self.pilot.partial_residuals(data.with_linear(self.columns), profile)
        design = without_curves(data, self._effects, data.z) if profile else np.array(data.z)
        design[:, self.columns] = own
        return response, design
