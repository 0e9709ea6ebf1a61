"""The model that selection has left, on which all inference is conditional."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..data import Data
from ..model._chain import Fitted, Settings
from ..model._trial import coarse
from ..problems._regression import Linear
from ..problems._user_terms import Extras
from ..support._stats import Array, mean_sd


def kept(fitted: Fitted) -> Array:
    """Tell which linear columns are left in the model."""
    return (fitted.beta != 0) | (fitted.linear.selection is None)


def dropped_curves(fitted: Fitted) -> Array:
    """Tell which of the baseline and the varying columns a curve penalty has set to 0."""
    data, curves = fitted.data, fitted.curves
    dropped = np.zeros(1 + len(data.x_names), bool)
    if fitted.settings.curve_penalty is not None:
        dropped[1:] = ~curves._at(data.u[:: 1 + len(data.u) // 200])[:, curves.q :].any(axis=0)
    return dropped


def curve_data(fitted: Fitted) -> Data:
    """Give ``y − z'β``, with the varying columns that are left in the model."""
    rest, dropped = fitted.data.without_linear(fitted.beta), dropped_curves(fitted)
    return rest._with_varying(~dropped[1:]) if dropped.any() else rest


def plain(fitted: Fitted) -> Settings:
    """Give the settings for trial fits: a coarse grid, and no penalties or constraints."""
    return coarse(fitted.data, fitted.settings, fitted.settings.bandwidth)


def unconstrained(fitted: Fitted, columns: Array) -> Linear:
    """Give the refit's problem on some columns, without the user's constraints."""
    assert fitted.linear.refit is not None
    linear, nothing = fitted.linear.refit.stage._linear, Extras("refit", None, None, {}, "beta")
    return replace(linear, design=linear.design[:, columns], extras=nothing)


def far_from_zero(fitted: Fitted) -> list[str]:
    """Name the kept columns that make the baseline an extrapolation."""
    data, used = fitted.data, np.r_[~dropped_curves(fitted)[1:], fitted.beta != 0]
    columns = zip(data.x_names + data.z_names, [*data.x.T, *data.z.T], strict=True)
    return [
        name
        for name, column in compress(columns, used)
        if max(column.min(), -column.max()) > 2 * mean_sd(column, data.weights)[1]
    ]
