"""More linear columns than an unpenalised fit can take.

A first selection, with the curves as small splines, leaves a few columns. The trial fits and the
pilot use only those. The select stage then chooses afresh among all the columns.
"""

from dataclasses import replace

import numpy as np

from ..data import Data
from ..selection._screening import screen, without_curves
from ..selection._start import starts_sparse
from ..smoothers._curves import Pilot
from ..support._arguments import not_exempt
from ..support._identification import check_columns, require_determined
from ..support._stats import Array
from ._settings import Settings


def with_pilot_columns(data: Data, settings: Settings) -> Settings:
    """Give the settings with the pilot's columns chosen, if it cannot have them all."""
    if not starts_sparse(data, settings.penalty):
        require_determined(data)
        return settings
    if not data.has_effects:  # there is no pilot, and few losses need a trial fit
        return settings
    # The paper's refit would need the pilot's curves to have been fitted beside every column.
    return replace(settings, pilot_columns=_screen(data, settings), refit="profile")


def screened(data: Data, settings: Settings) -> Data:
    """Give the data on which to fit without the penalty."""
    columns = settings.pilot_columns
    if columns is None:
        if not starts_sparse(data, settings.penalty):
            return data
        columns = _screen(data, settings)
    return data.with_linear(columns)


def _screen(data: Data, settings: Settings) -> Array:
    assert settings.penalty is not None
    penalised = not_exempt(settings.penalty.exempt, data.z_names)
    check_columns(data, ~penalised, ", or exempt fewer columns")
    return screen(data, settings.effects_of(data), penalised)


class WidenedPilot(Pilot):
    """A pilot that was fitted beside a few of the linear columns, as one for all of them."""

    def __init__(self, pilot: Pilot, data: Data, settings: Settings) -> None:
        self.data = data
        self.loss = pilot.loss
        self.q = pilot.q
        self.solver = pilot.solver
        self.points = pilot.points
        self._pilot = pilot
        assert settings.pilot_columns is not None
        self._columns = settings.pilot_columns
        self._effects = settings.effects_of(data)

    def coefficients_at(self, u: Array) -> Array:
        return self._pilot.coefficients_at(u)

    @property
    def curve_parameters(self) -> float:
        return self._pilot.curve_parameters

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        """Give the pilot's own response and columns. The other columns lose their spline fits."""
        response, own = self._pilot.partial_residuals(data.with_linear(self._columns), profile)
        design = without_curves(data, self._effects, data.z) if profile else np.array(data.z)
        design[:, self._columns] = own
        return response, design
