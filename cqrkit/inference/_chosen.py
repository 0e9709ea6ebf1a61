"""The model that selection has left, on which all inference is conditional."""

from itertools import compress

import numpy as np

from ..data import Data
from ..model._by_level import Separate
from ..model._fitted import Fitted
from ..problems._regression import Regression
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._stats import SolveStats
from ..support._algebra import pseudo_inverse
from ..support._stats import Array, mean_sd


def is_robust(fitted: Fitted) -> bool:
    """Whether the errors' law may change from row to row."""
    return fitted.settings.cov_type == "robust"


def kept(fitted: Fitted) -> Array:
    """Tell which linear columns are left in the model."""
    if isinstance(fitted, Separate):
        return np.any([kept(part) for part in fitted.parts], axis=0)
    return (fitted.beta != 0) | (fitted.linear.selection is None)


def dropped_curves(fitted: Fitted) -> Array:
    """Tell which of the baseline and the varying columns a curve penalty has set to 0."""
    return np.r_[False, ~fitted.curves.kept_columns]


def chosen_data(fitted: Fitted) -> Data:
    """Give the rows, with the varying and the linear columns that are left in the model."""
    return fitted.data.with_varying(fitted.curves.kept_columns).with_linear(kept(fitted))


def refit_design(fitted: Fitted) -> Array:
    """Give ``D``, the refit's design on the kept columns. In a linear model it is centred."""
    data, refit = fitted.data, fitted.linear.refit
    design = data.z if refit is None else refit.stage.design[:, kept(fitted)]
    return design if data.has_effects else design - data.weights @ design / data.n


def identifying_shift(fitted: Fitted) -> Array:
    """Give the map that moves coefficients of collinear columns to where the constraints hold.

    It leaves the fit as it is, and is the identity for columns that are not collinear.
    """
    assert fitted.data.fixed is not None
    design, fixed = refit_design(fitted), fitted.data.fixed[:, kept(fitted)]
    lengths = np.linalg.norm(design, axis=0)
    values, vectors = np.linalg.eigh((design / lengths).T @ (design / lengths))
    idle = vectors[:, : len(values) - pseudo_inverse(design.T @ design)[1]] / lengths[:, None]
    return np.eye(len(lengths)) - idle @ np.linalg.pinv(fixed @ idle) @ fixed


def unconstrained(fitted: Fitted, columns: Array) -> Regression:
    """Give the refit's problem on some columns, without the user's constraints."""
    assert fitted.linear.refit is not None
    return fitted.linear.refit.stage.regression.on_columns(columns)


def solve_plainly(fitted: Fitted, problem: Regression) -> Answer:
    """Solve a variant of the refit's problem with the fastest solver."""
    choice = fitted.settings.plain().choice
    return RegressionSolver(problem, fitted.data.rounding, choice, SolveStats()).solve()


def far_from_zero(fitted: Fitted) -> list[str]:
    """Name the kept columns that make the baseline an extrapolation."""
    data = fitted.data
    used = np.r_[~dropped_curves(fitted)[1:], fitted.beta != 0]
    columns = zip(data.x_names + data.z_names, [*data.x.T, *data.z.T], strict=True)
    return [
        name
        for name, column in compress(columns, used)
        if max(column.min(), -column.max()) > 2 * mean_sd(column, data.weights)[1]
    ]
