"""The stages that lead from a pilot to ``β``, with either smoother."""

from dataclasses import replace

from ..data import Data
from ..selection._start import starts_sparse
from ..solvers._stats import SolveStats
from ..stages.refit import RefitFit, RefitStage
from ..stages.select import SelectStage
from ._fitted import Coefficients
from ._settings import Settings
from ._wide import WidenedPilot


def refit_stage(data: Data, settings: Settings, linear: Coefficients) -> RefitStage:
    """Give the stage that follows the pilot."""
    pilot, constraints = linear.pilot, settings.beta_constraints
    if pilot is not None and settings.pilot_columns is not None:
        pilot = WidenedPilot(pilot, data, settings)
    return RefitStage(data, pilot, settings.refit, loss=settings.loss, constraints=constraints)


def select_stage(settings: Settings, linear: Coefficients) -> SelectStage:
    """Give the stage that follows the refit."""
    assert linear.refit is not None and settings.penalty is not None
    return SelectStage(linear.refit, settings.penalty, random_state=settings.random_state)


def refit_and_select(data: Data, settings: Settings, linear: Coefficients) -> Coefficients:
    """Run the stages that follow the pilot."""
    stage = refit_stage(data, settings, linear)
    solver = (settings.solver, settings.solver_options)
    if settings.penalty is None or not data.z_names:
        return replace(linear, refit=stage.solve(*solver))
    if not starts_sparse(data, settings.penalty):
        linear = replace(linear, refit=stage.solve(*solver))
        return replace(linear, selection=select_stage(settings, linear).solve(*solver))
    # There is no unpenalised fit, so the lasso that the selection starts from takes its place.
    select = SelectStage(stage, settings.penalty, random_state=settings.random_state)
    first = SolveStats()
    problem = select.prepared(settings.choice, first)
    refit = RefitFit(stage, *problem.start.reference, first)
    selection = select.solve_problem(problem, settings.choice, SolveStats())
    return replace(linear, refit=refit, selection=selection)
