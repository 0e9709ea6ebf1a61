"""The stages of a model without an index: the refit, and any selection."""

import numpy as np

from ...data import Data
from ...smoothers._curves import Curves, GridCurves
from .._fitted import Coefficients, Fitted
from .._linear_stages import refit_and_select
from .._settings import Settings
from ._chain import Chain


class LinearChain(Chain):
    """Its curves are constants: the intercepts of the last stage."""

    def coefficients(self, data: Data, settings: Settings) -> Coefficients:
        return refit_and_select(data, settings, Coefficients())

    def run(self, data: Data, settings: Settings) -> Fitted:
        return linear_fit(data, settings, self.coefficients(data, settings))

    def curves_state(self, curves: Curves) -> None:
        return None

    def read_curves(
        self, state: None, data: Data, settings: Settings, linear: Coefficients
    ) -> Curves:
        return _constant_curves(data, linear)


def linear_fit(data: Data, settings: Settings, linear: Coefficients) -> Fitted:
    """Give the whole fit, once its stages are solved."""
    return Fitted(data, settings, linear, _constant_curves(data, linear))


def _constant_curves(data: Data, linear: Coefficients) -> Curves:
    last = linear.selection or linear.refit
    assert last is not None
    rest = data.without_linear(linear.beta)
    return GridCurves(rest, np.zeros(1), last.intercepts[None], last.solver)
