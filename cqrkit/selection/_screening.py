"""Choose a few linear columns out of very many, before any curve has been fitted.

Each curve is a small unpenalised spline here, so that the whole model is one linear regression.
"""

from functools import partial

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import SCAD
from ..data import Data
from ..problems._layout import linear_layout
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._stats import SolveStats
from ..support._splines import bsplines
from ..support._stats import Array, mean_sd
from ._concave import ConcaveProblem
from ._path import choose
from ._start import Start, lasso, residual_scale

_LOSS = CompositeQuantile(5)  # robust, nearly as efficient as nine levels, and quicker
_SHARE = 0.2  # of the rows: the most that the splines may spend, unless they are straight lines
_MOST_FUNCTIONS = 12  # of one spline


def screen(data: Data, penalised: Array) -> Array:
    """Mark the linear columns that SCAD keeps, the exempt ones among them."""
    basis = curve_basis(data)
    design = np.hstack([basis, data.z])
    count = design.shape[1]
    layout = linear_layout(_LOSS.q, count)
    linear = Regression(data.y[:, None], design, data.weights, _LOSS, layout)
    mask = np.r_[np.zeros(basis.shape[1], bool), penalised]
    choice, stats = SolverChoice(), SolveStats()
    first = lasso(linear, mask, data.rounding, choice, stats)
    scale = residual_scale(linear, first, data.rounding)
    start = Start(first.beta, "lasso", first, scale, crowded=True)
    problem = ConcaveProblem.of(linear, SCAD(), (), mask, [], start, data.rounding)
    answer = choose(problem, lambda: np.empty(0), choice, stats)[1]
    return (answer.beta[basis.shape[1] :] != 0) | ~penalised


def without_curves(data: Data, columns: Array) -> Array:
    """Take from some columns their least-squares fit on the splines and a constant."""
    basis = curve_basis(data)
    centred = columns - data.weights @ columns / data.n
    centred -= basis @ ((basis.T * data.weights) @ centred / data.n)
    return centred


def curve_basis(data: Data) -> Array:
    """Give centred, orthonormal columns that span a spline for each curve and smooth term."""
    if not data.has_index:
        return np.empty((len(data.y), 0))
    rows = len(data.y)
    curves = 1 + len(data.x_names) + len(data.smooth_names)
    size = int(min(3 * rows**0.2 + 0.5, _MOST_FUNCTIONS, _SHARE * rows / curves))
    along = _splines(data.u, size)
    means, spreads = mean_sd(data.x, data.weights)
    blocks = [along * column[:, None] for column in ((data.x - means) / spreads).T]
    blocks += [_splines(column, size) for column in data.smooth.T]
    columns = np.hstack([along, *blocks])
    columns -= data.weights @ columns / data.n
    roots = np.sqrt(data.weights / data.n)[:, None]
    vectors, values, _ = np.linalg.svd(columns * roots, full_matrices=False)
    return vectors[:, values > 1e-8 * values[0]] / roots


def _splines(values: Array, size: int) -> Array:
    """Give about this many B-splines, at least two, with knots at quantiles of the values."""
    distinct = np.unique(values)
    size = max(min(size, len(distinct)), 2)
    return bsplines(values, size, partial(np.quantile, distinct)).toarray()
