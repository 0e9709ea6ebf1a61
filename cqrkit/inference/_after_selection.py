"""Intervals that allow for the selection of columns.

A wrongly dropped column biases a coefficient only if the two columns are related. So each
coefficient comes from an unpenalised fit that holds every column that could do so. Where the rows
allow it, those are all the columns. Otherwise they are the ones that predict the response, and the
ones that predict this column: the double selection of Belloni, Chernozhukov and Kato (2019).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from sklearn.linear_model import lasso_path

from ..errors import DataError, ParameterError
from ..model._automatic import run
from ..model._fit import Fit, per_fit, per_whole_fit
from ..stages._refusals import refuse
from ..support._arguments import MAX_COLUMNS, number
from ..support._runtime import collect_warnings, one_blas_thread, progress
from ..support._stats import Array
from ._intervals import conf_int, p_values, standard_errors
from ._notes import withheld

_LASSO_ROUNDS = 3  # of estimating the noise in turn with the fit, as in the scaled lasso
_ROWS_TO_A_CONTROL = 4  # fewer would leave residuals that understate the errors
_DEPENDENT = 1e-5  # the share of a column's norm that the other columns leave


class Refitted(NamedTuple):
    """A row for each coefficient that was asked for."""

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    p_value: Array


def refitted(fitted: Fit, level: float, columns: Sequence[int]) -> Refitted:
    """The unpenalised estimates of some coefficients, with their intervals."""
    refuse({"separate": len(fitted.parts) > 1, "after_selection": True})
    number("level", level, below=1)
    if not fitted.stages.is_crowded:
        full = _with_every_column(fitted)
        full = full if fitted.level is None else full.at_level(fitted.level)
        return Refitted(*_table(full, level)[list(columns)].T)
    _require_few_free_columns(fitted)
    rows = []
    with collect_warnings(), one_blas_thread(), progress(len(columns), "intervals") as advance:
        for column in columns:
            rows.append(_by_double_selection(fitted, column, level))
            advance(1)
    return Refitted(*np.reshape(rows, (-1, len(Refitted._fields))).T)


def _require_few_free_columns(fitted: Fit) -> None:
    """Refuse a selection that a refit on a few columns cannot stand for."""
    if fitted.settings.beta_constraints is not None:
        raise ParameterError(
            "Among so many columns, after_selection refits a few at a time, which cannot keep "
            "beta_constraints; fit without them, or use bootstrap()."
        )
    if (count := np.count_nonzero(fitted.beta)) >= (most := _most_controls(fitted)):
        raise DataError(
            f"after_selection needs the model to keep fewer than {most} columns on these rows, and "
            f"it keeps {count}; use a larger λ, or more rows."
        )


def _most_controls(fitted: Fit) -> int:
    data = fitted.data
    return min(len(data.y) // _ROWS_TO_A_CONTROL, MAX_COLUMNS - 1 - len(data.x_names))


def _table(fitted: Fit, level: float) -> Array:
    chances = np.where(withheld(fitted), np.nan, p_values(fitted))
    return np.c_[fitted.beta, standard_errors(fitted), conf_int(fitted, level), chances]


@per_whole_fit
def _with_every_column(fitted: Fit) -> Fit:
    settings = fitted.settings
    if settings.penalty is None and settings.curve_penalty is None:
        return fitted
    settings = replace(settings, penalty=None, curve_penalty=None)
    return run(fitted.data, settings).with_origin(fitted.origin)


def _by_double_selection(fitted: Fit, column: int, level: float) -> Array:
    """One row of `Refitted`. A column that others explain fully has an infinite interval."""
    data, design = fitted.data, _unit_columns(fitted)
    ranked = dict.fromkeys([*_for_response(fitted).tolist(), *_predictors(design, column).tolist()])
    controls = np.array([each for each in ranked if each != column][: _most_controls(fitted)], int)
    basis, triangle, order = qr(design[:, controls], mode="economic", pivoting=True)
    independent = np.abs(triangle.diagonal()) > _DEPENDENT
    basis, own = basis[:, independent], design[:, column]
    if np.linalg.norm(own - basis @ (own @ basis)) <= _DEPENDENT:
        return np.array([np.nan, np.inf, -np.inf, np.inf, np.nan])
    used = np.isin(np.arange(design.shape[1]), [column, *controls[order[independent]]])
    given = fitted.settings
    settings = replace(given.for_trials(data), cov_type=given.cov_type, spread=given.spread)
    refit = run(data.with_linear(used), settings)
    return _table(refit, level)[np.count_nonzero(used[:column])]


@per_fit
def _unit_columns(fitted: Fit) -> Array:
    """The columns without the curves, centred and of norm 1 under the rows' weights."""
    design, weights = fitted.profile.design, fitted.data.weights
    design = (design - weights @ design / weights.sum()) * np.sqrt(weights)[:, None]
    return np.asfortranarray(design / np.linalg.norm(design, axis=0))


@per_fit
def _for_response(fitted: Fit) -> Array:
    """The columns that were kept, the strongest first, and those that "auto" would add."""
    data, selection = fitted.data, fitted.stages.selection
    assert selection is not None
    sizes = np.abs(fitted.beta) * data.z.std(axis=0)
    missed = [data.z_names.index(name) for name in selection.missed]
    return np.array([*_nonzero_by_size(sizes), *missed], int)


def _predictors(design: Array, column: int) -> Array:
    """The columns that a lasso finds to predict one column, the strongest first.

    Its strength is the noise times ``√(2 log(p) / n)``, which few unrelated columns exceed.
    """
    rows, count = design.shape
    own = design[:, column].copy()
    others = design.copy(order="F")
    others[:, column] = 0
    slopes = np.zeros(count)
    for _ in range(_LASSO_ROUNDS):
        strength = np.linalg.norm(own - others @ slopes) * np.sqrt(2 * np.log(count) / rows)
        path = lasso_path(others, own, alphas=[strength / rows], coef_init=slopes, copy_X=False)
        slopes = path[1][:, 0]
    return _nonzero_by_size(np.abs(slopes))


def _nonzero_by_size(sizes: Array) -> Array:
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
