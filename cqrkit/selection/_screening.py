"""Choose a few linear columns out of very many, before any curve has been fitted.

Each curve is a small unpenalised spline here, so that the whole model is one linear regression.
"""

import numpy as np

from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import SCAD
from ..data import Data
from ..effects._design import Design
from ..effects._list import Effects
from ..problems._layout import linear_layout
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..support._stats import Array
from ._beta_path import BetaCourse
from ._concave import ConcaveProblem
from ._criteria import Scorer
from ._path import choose
from ._penalised import Part
from ._start import Start, lasso, residual_scale

_LOSS = CompositeQuantile(5)  # robust, nearly as efficient as nine levels, and quicker
_SHARE = 0.2  # of the rows: the most that the splines may spend, unless they are straight lines
_MOST_FUNCTIONS = 12  # of one spline


def screen(data: Data, effects: Effects, penalised: Array) -> Array:
    """Mark the linear columns that SCAD keeps, the exempt ones among them."""
    basis = _curve_basis(data, effects)
    design = np.hstack([basis, data.z])
    count = design.shape[1]
    layout = linear_layout(_LOSS.q, count)
    linear = Regression(data.y[:, None], design, data.weights, _LOSS, layout)
    mask = np.r_[np.zeros(basis.shape[1], bool), penalised]
    choice, stats = SolverChoice(), SolveStats()
    first = lasso(linear, mask, data.rounding, choice, stats)
    scale = residual_scale(linear, first, data.rounding)
    start = Start(first.beta, "lasso", first, scale, crowded=True)
    names = [str(j) for j in range(count)]
    problem = ConcaveProblem.of(linear, Part(1.0, SCAD(), mask, []), names, start, data.rounding)
    course = BetaCourse(problem, lambda: Scorer(problem, data), choice, stats)
    answer = course.solve(choose([course], lambda: np.empty(0)).lam).answer
    return (answer.beta[basis.shape[1] :] != 0) | ~penalised


def without_curves(data: Data, effects: Effects, columns: Array) -> Array:
    """Take from some columns their least-squares fit on the splines and a constant."""
    basis = _curve_basis(data, effects)
    centred = columns - data.weights @ columns / data.n
    centred -= basis @ ((basis.T * data.weights) @ centred / data.n)
    return centred


def _curve_basis(data: Data, effects: Effects) -> Array:
    """Give centred, orthonormal columns that span a small spline for each curve."""
    rows = len(data.y)
    if not data.has_effects:
        return np.empty((rows, 0))
    size = int(
        min(
            3 * rows**0.2 + 0.5,
            _MOST_FUNCTIONS,
            _SHARE * rows / (len(effects) + (not data.has_index)),
        )
    )
    plain = effects.as_regression_splines(
        size, lambda values, levels: np.quantile(np.unique(values), levels)
    )
    rest = data.with_linear(np.zeros(len(data.z_names), bool))
    columns = Design.of(plain, rest).matrix(rest).tocsr().toarray()
    columns -= data.weights @ columns / data.n
    roots = np.sqrt(data.weights / data.n)[:, None]
    vectors, values, _ = np.linalg.svd(columns * roots, full_matrices=False)
    return vectors[:, values > 1e-8 * values[0]] / roots
