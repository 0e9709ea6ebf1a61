"""A score test of whether an effect is constant.

Every curve is written as a cubic spline. Under the hypothesis one of them is a constant, and the
scores of that smaller model's residuals are then unrelated to the spline columns that it lacks.
"""

import numpy as np
from scipy.special import fdtrc

from ..model._cache import per_fit
from ..model._fitted import Fitted
from ._chosen import chosen_data, dropped_curves, is_robust
from ._loss_scores import Scores
from ._plain_model import PlainModel
from ._residuals import errors
from ._results import HypothesisTest
from ._robust_constancy import NEWTON_STEPS, RobustTest


@per_fit
def constancy_tests(fitted: Fitted) -> list[HypothesisTest]:
    """Test each effect. A dropped curve is constant, and so is a mere intercept."""
    live = np.r_[~dropped_curves(fitted), np.ones(len(fitted.effects.further), bool)]
    selection = fitted.linear.selection
    if is_robust(fitted) or (selection is not None and selection.stage.crowded):
        data = chosen_data(fitted)
    else:
        data = fitted.data.with_varying(fitted.curves.kept_columns)
    model = PlainModel(data, fitted.smoother)
    places = range(not data.has_index, live.sum())
    live[0] = data.has_index
    if is_robust(fitted) and not errors(fitted).exact:
        tests = map(RobustTest(fitted, model).test, places)
    else:
        tests = map(lambda curve: _f_test(fitted, model, curve), places)
    return [next(tests) if each else HypothesisTest(0.0, 0, 1.0) for each in live]


def _f_test(fitted: Fitted, model: PlainModel, curve: int) -> HypothesisTest:
    """Test one curve, 0 being the baseline, for errors that all follow one law.

    It is the F test of the columns, with the scores as the response: for least squares the
    classical one, and for check losses a rank-score test.
    """
    data = fitted.data
    inverse, rank = model.null_inverse(curve, model.gram)
    df = model.rank - rank
    spare = data.n - model.rank
    # Start at the smaller model's nearest fit to ours, which gross outliers do not move.
    fit = data.y - fitted.residuals
    fit -= data.weights @ fit / data.n
    residuals = fitted.residuals + fit - model.matrix @ (inverse @ model.moments(fit))
    for _ in range(NEWTON_STEPS + 1):
        scores = Scores(fitted, residuals)
        if not (df and scores.scale):
            return HypothesisTest(0.0, df, 1.0)
        psi = scores.total()
        moments = model.moments(psi)
        step = model.matrix @ (inverse @ moments)
        residuals = residuals - step / scores.slopes().sum()
    left = psi - model.projected(psi)
    unexplained = data.weights @ left**2
    explained = data.weights @ (psi - step - left) ** 2
    if explained == 0:
        return HypothesisTest(0.0, df, 1.0)
    statistic = float(explained * spare / max(unexplained, 1e-30 * explained))
    return HypothesisTest(statistic, df, float(fdtrc(df, spare, statistic / df)))
