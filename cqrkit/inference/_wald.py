"""The Wald test of linear hypotheses about the linear coefficients."""

from typing import Any

import numpy as np

from ..errors import ParameterError
from ..model._fitted import Fitted
from ..support._algebra import pseudo_inverse
from ..support._arguments import listing, positions
from ..support._columns import read_matrix, read_vector
from ..support._stats import Array
from ._chosen import kept
from ._results import HypothesisTest
from ._sandwich import is_exact, kept_covariance, wald_p_value


def wald_test(fitted: Fitted, columns: Any, value: Any) -> HypothesisTest:
    """Test ``Cβ = value`` by ``(Cβ − value)' (C V C')⁻¹ (Cβ − value)``."""
    matrix = _read_hypothesis(columns, fitted.data.z_names)
    target = read_vector(np.atleast_1d(value), "value").values[:, 0]
    if len(target) not in (1, len(matrix)):
        raise ParameterError(
            f"value has {len(target)} numbers for {len(matrix)} hypotheses; give one, or one each."
        )
    if (gone := matrix.any(axis=0) & ~kept(fitted)).any():
        raise ParameterError(
            f"Selection dropped {listing(np.array(fitted.data.z_names)[gone].tolist())}, which "
            "leaves nothing to test; fit without the penalty, or exempt the column from it."
        )
    gap = matrix @ fitted.beta - target
    if is_exact(fitted):
        units = fitted.data.units[1][len(fitted.data.x_names) : -1]
        holds = (np.abs(gap) <= 100 * fitted.data.rounding * (np.abs(matrix) @ (1 / units))).all()
        statistic = 0.0 if holds else np.inf
    else:
        contrasts = matrix[:, kept(fitted)]
        of_gap = contrasts @ kept_covariance(fitted) @ contrasts.T
        statistic = float(gap @ pseudo_inverse(of_gap)[0] @ gap)
    return HypothesisTest(statistic, len(matrix), wald_p_value(fitted, matrix, statistic))


def _read_hypothesis(columns: Any, names: tuple[str, ...]) -> Array:
    if not names:
        raise ParameterError(
            "wald_test needs linear columns, and this model has none; try constancy_test."
        )
    listed = isinstance(columns, list | tuple)
    if (listed and any(map(np.ndim, columns))) or getattr(columns, "ndim", 1) == 2:
        given = read_matrix(columns, "columns")
        matrix = given.values
        if given.named and set(given.names) == set(names):
            matrix = matrix[:, positions("columns", names, given.names)]
    else:
        wanted = np.array(positions("columns", columns, names), dtype=int)
        matrix = 1.0 * (wanted[:, None] == np.arange(len(names)))
    if matrix.shape[1] != len(names) or not len(matrix):
        raise ParameterError(
            f"columns must name some of {listing(names)}, or be a matrix with a row for each "
            f"hypothesis and {len(names)} columns; got the shape {matrix.shape}."
        )
    sizes = np.abs(matrix).max(axis=0)
    balanced = matrix / np.where(sizes > 0, sizes, 1)
    if pseudo_inverse(balanced @ balanced.T)[1] < len(matrix):
        raise ParameterError("A row of the matrix is 0 or follows from the others; drop it.")
    return matrix
