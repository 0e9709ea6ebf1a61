"""Leave idle curves out before a bandwidth is chosen."""

from ..data import Data
from ..stages.curve_select import CurveSelectStage
from ..stages.local import LocalFit
from ..support._runtime import collect_warnings
from ._chain import Settings
from ._trial import trial_fit


def without_idle_curves(data: Data, settings: Settings) -> Data:
    """Give the data less the varying columns that the curve penalty drops from a first, narrow fit.

    Idle curves add variance, which pushes the bandwidth up until it smooths a real curve away.
    """
    if settings.curve_penalty is None:
        return data
    first = trial_fit(data, settings).curves
    assert isinstance(first, LocalFit)
    with collect_warnings():
        selection = CurveSelectStage(first, settings.curve_penalty).solve(n_jobs=settings.n_jobs)
    return data._with_varying(selection.kept)
