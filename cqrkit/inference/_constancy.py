"""A score test of whether a curve is constant.

Every curve is written as a cubic spline. Under the hypothesis one of them is a constant, and the
scores of that smaller model's residuals are then unrelated to the spline columns that it lacks.
The test is the F test of those columns, with the scores as the response: for least squares the
classical one, and for check losses a rank-score test. No density is estimated.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.special import fdtrc

from ..data import Data
from ..errors import DataError
from ..model._fitted import Fitted
from ..smoothers._smoother import Smoother
from ..support._algebra import pseudo_inverse
from ..support._stats import Array, mean_sd, quantile
from ._cache import per_fit
from ._chosen import dropped_curves
from ._loss_scores import Scores
from ._results import HypothesisTest

_ROWS_PER_COLUMN = 4
_MOST_COLUMNS = 600
_NEWTON_STEPS = 3


def _splines(data: Data, smoother: Smoother) -> sparse.csr_array:
    """Give B-splines of the index, with knots at its quantiles, as close as the smoother needs."""
    room = min((len(data.y) - len(data.z_names)) // _ROWS_PER_COLUMN, _MOST_COLUMNS)
    size = min(
        3 + int(np.ceil(data.bulk_span / smoother.resolution(data))),
        max(room // (1 + len(data.x_names)), 2),
        len(data.distinct),
    )
    degree, u = min(3, size - 1), (data.u - data.u[0]) / data.span
    inner = np.unique(quantile(u, np.linspace(0, 1, size - degree + 1)[1:-1], data.weights))
    knots = np.r_[np.zeros(degree + 1), inner[(inner > 0) & (inner < 1)], np.ones(degree + 1)]
    return BSpline.design_matrix(u, knots, degree)


class _SplineModel:
    """The design ``(B, x_1 B, …, x_d B, z)``, with ``x`` and ``z`` standardised."""

    def __init__(self, fitted: Fitted, data: Data) -> None:
        self.fitted, splines = fitted, _splines(data, fitted.smoother)
        columns = np.hstack([data.x, data.z])
        mean, sd = mean_sd(columns, data.weights)
        x, z = np.hsplit((columns - mean) / sd, [len(data.x_names)])
        blocks = [splines, *(splines * column[:, None] for column in x.T), sparse.csr_array(z)]
        self.design = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        self.size, self.shifts = splines.shape[1], (mean / sd)[: x.shape[1]]
        self.gram = (self.design.T @ (self.design * data.weights[:, None]).tocsr()).toarray()
        self.inverse, self.rank = pseudo_inverse(self.gram)

    def null(self, curve: int) -> Array:
        """Give the map from the smaller model's coefficients to the full one's."""
        size, count = self.size, 1 + len(self.shifts)
        blocks = [np.ones((size, 1)) if j == curve else np.eye(size) for j in range(count)]
        out = block_diag(*blocks, np.eye(len(self.gram) - count * size))
        if curve == 0:  # the baseline is the curve at x = 0, not at the mean of x
            out[:size, 1 : 1 + (count - 1) * size] = np.kron(self.shifts, np.eye(size))
            # Where a column is 0 throughout, its products with the splines cancel but for rounding.
            lengths = (out * (self.gram @ out)).sum(axis=0)
            out = out[:, lengths > 1e-12 * self.gram.diagonal() @ out**2]
        return out

    def moments(self, values: Array) -> Array:
        """Give the design's weighted products with a column."""
        return self.design.T @ (self.fitted.data.weights * values)

    def test(self, curve: int) -> HypothesisTest:
        """Test one curve; 0 is the baseline."""
        fitted, data, null = self.fitted, self.fitted.data, self.null(curve)
        inverse, rank = pseudo_inverse(null.T @ self.gram @ null)
        inverse = null @ inverse @ null.T
        df, spare = self.rank - rank, data.n - self.rank
        if spare < 1:
            raise DataError(
                f"constancy_test needs over {self.rank} rows here and has {data.n:g}, counting "
                "their weights; use more rows or fewer columns."
            )
        # Start at the smaller model's nearest fit to ours, which gross outliers do not move.
        fit = data.y - fitted.residuals
        fit -= data.weights @ fit / data.n
        residuals = fitted.residuals + fit - self.design @ (inverse @ self.moments(fit))
        for _ in range(_NEWTON_STEPS + 1):
            scores = Scores(fitted, residuals)
            if not (df and scores.scale):
                return HypothesisTest(0.0, df, 1.0)
            psi = scores.total()
            moments = self.moments(psi)
            step = self.design @ (inverse @ moments)
            residuals = residuals - step / scores.slopes().sum()
        left = psi - self.design @ (self.inverse @ moments)
        unexplained = data.weights @ left**2
        explained = data.weights @ (psi - step - left) ** 2
        if explained == 0:
            return HypothesisTest(0.0, df, 1.0)
        statistic = float(explained * spare / max(unexplained, 1e-30 * explained))
        return HypothesisTest(statistic, df, float(fdtrc(df, spare, statistic / df)))


@per_fit
def constancy_tests(fitted: Fitted) -> list[HypothesisTest]:
    """Test the baseline and then each varying column. A dropped curve is constant."""
    live = ~dropped_curves(fitted)
    model = _SplineModel(fitted, fitted.data.with_varying(live[1:]))
    tests = map(model.test, range(live.sum()))
    return [next(tests) if each else HypothesisTest(0.0, 0, 1.0) for each in live]
