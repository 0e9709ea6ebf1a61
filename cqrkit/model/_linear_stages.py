"""The stages that lead from a pilot to ``β``, with either smoother."""

from ..data import Data
from ..stages.refit import RefitStage
from ..stages.select import SelectStage
from ._fitted import Coefficients
from ._settings import Settings


def refit_stage(data: Data, settings: Settings, linear: Coefficients) -> RefitStage:
    """Give the stage that follows the pilot."""
    constraints = settings.beta_constraints
    return RefitStage(
        data, linear.pilot, settings.refit, loss=settings.loss, constraints=constraints
    )


def select_stage(settings: Settings, linear: Coefficients) -> SelectStage:
    """Give the stage that follows the refit."""
    assert linear.refit is not None and settings.penalty is not None
    return SelectStage(linear.refit, settings.penalty, random_state=settings.random_state)
