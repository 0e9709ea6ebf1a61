"""A score test of whether an effect is constant.

Every curve is written as a cubic spline. Under the hypothesis one effect is a constant, and the
scores of that smaller model's residuals are then unrelated to the columns that it lacks.

The robust test makes the tested columns orthogonal to the smaller model's, with the rows weighted
by their curvatures. Their products with the scores are then a sum of independent vectors ``a_i``
of mean 0. The statistic is ``|Σ a_i|²``. Its law is taken to be the one that it would have if each
``a_i`` got a random sign, through a χ² law with the same first three moments.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from ..atoms._traits import Levels, pulled_in
from ..model._automatic import tune_and_fit
from ..model._fit import Fit, per_whole_fit
from ..support._algebra import summing_by
from ..support._runtime import collect_warnings, one_blas_thread
from ..support._stats import MOST_LEVERAGE, Array, location_scale
from ._errors import errors, is_robust
from ._plain_model import PlainModel, clusters_of
from ._results import HypothesisTest
from ._row_scores import LossScores, fitted_levels, modelled_curvature, row_scores

_NEWTON_STEPS = 3

_ROWS_AT_ONCE = 20_000  # few enough to be made dense
_LEVERAGE_POWER = 0.45  # 0.5 would undo the residuals' shrinkage; this holds the size better


def constancy_test(fitted: Fit, names: Sequence[str]) -> HypothesisTest:
    """Test that some effects are all constant. A dropped curve is."""
    live = tuple(name for name in names if name not in fitted.dropped)
    with collect_warnings(), one_blas_thread():
        return _tester(fitted)(live) if live else HypothesisTest(0.0, 0, 1.0)


@per_whole_fit
def _tester(fitted: Fit) -> Callable[[tuple[str, ...]], HypothesisTest]:
    if random := fitted.effects.random:
        # Estimated effects would take up what a column that is constant within the groups lacks.
        # So they go back into the errors, and the groups become clusters.
        data = fitted.chosen_data
        data = data.changed(clusters=clusters_of(fitted), weights=data.counts, row_precision=None)
        effects = fitted.effects.without([*random, *fitted.dropped])
        fitted = tune_and_fit(data, replace(fitted.settings.untuned().plain(), effects=effects))
    data = fitted.chosen_data
    if not (is_robust(fitted) or fitted.stages.is_crowded):
        data = fitted.data.with_varying(fitted.live_curves[1:])
    model = PlainModel(fitted, data)
    if is_robust(fitted) and not errors(fitted).exact:
        return _RobustTest(fitted, model).test
    return partial(_f_test, fitted, model)


def _f_test(fitted: Fit, model: PlainModel, names: Sequence[str]) -> HypothesisTest:
    """Test some effects, for errors that all follow one law.

    It is the F test of the columns, with the scores as the response: for least squares the
    classical one, and for check losses a rank-score test.
    """
    data = fitted.data
    inverse, rank = model.null_inverse(names, model.gram)
    df = model.rank - rank
    spare = data.n - model.rank
    # Start at the smaller model's nearest fit to ours, which gross outliers do not move.
    fit = data.y - fitted.residuals
    fit -= data.weights @ fit / data.n
    residuals = fitted.residuals + fit - model.matrix @ (inverse @ model.moments(fit))
    for _ in range(_NEWTON_STEPS + 1):
        scores = LossScores(fitted, residuals)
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


class _RobustTest:
    """Tests each curve of one fit."""

    def __init__(self, fitted: Fit, model: PlainModel) -> None:
        self._fitted = fitted
        self._model = model
        self._sparse = model.matrix.tocsr()
        self._errors = errors(fitted)
        self._scores = row_scores(fitted)
        self._curvature = self._scores.curvature
        data, loss = fitted.data, fitted.settings.loss
        self._levels = own = fitted_levels(fitted, self._errors)
        if loss.q > 1 and data.row_precision is None:
            # A local fit's levels follow the noise, so the test's own keep one distance apart.
            self._levels = Levels(loss, own.offsets).among(self._errors.values, data.weights)
            modelled = modelled_curvature(self._levels, self._errors, data.counts)[0]
            self._curvature = modelled / self._scores.unit
        self._gram = model.matrix.gram(data.weights * self._curvature)
        self._expected = model.matrix.gram(self._scores.multiplicity * self._scores.variance)

    def test(self, names: Sequence[str]) -> HypothesisTest:
        """Test some effects."""
        model, data = self._model, self._fitted.data
        inverse = model.null_inverse(names, self._gram)[0]
        df = model.rank - model.null_inverse(names, model.gram)[1]
        if df <= 0:
            return HypothesisTest(0.0, 0, 1.0)
        block = np.r_[tuple(model.design.places[name] for name in names)]
        tested = (np.eye(len(inverse)) - inverse @ self._gram)[:, block]
        variances, directions = np.linalg.eigh(tested.T @ self._expected @ tested)
        variances = np.maximum(variances[-df:], 1e-14 * variances[-1])
        tested = tested @ directions[:, -df:] / np.sqrt(variances)

        scores = self._null_scores(inverse)
        total = float(np.sum((model.moments(scores) @ tested) ** 2))
        scores = self._enlarged(scores * data.precision, inverse)
        terms = (self._sparse * scores[:, None]).tocsr()
        copies = data.counts
        if data.clusters is not None:
            terms = sparse.csr_array(self._scores.cluster_sums(terms * copies[:, None]))
            copies = np.ones(terms.shape[0])
        mean, variance, third = _sign_moments(terms, tested, copies)
        if not variance > 1e-12 * mean**2:
            return HypothesisTest(0.0, df, 1.0)
        standardised = (total - mean) / np.sqrt(variance)
        skewness = max(third / variance**1.5, 1e-3)
        matched = 8 / skewness**2  # the degrees of freedom of the χ² law with that skewness
        p_value = chdtrc(matched, max(matched + standardised * np.sqrt(2 * matched), 0))
        statistic = max(df + standardised * np.sqrt(2 * df), 0)
        return HypothesisTest(float(statistic), df, float(p_value))

    def _null_scores(self, inverse: Array) -> Array:
        """Fit the smaller model by Newton's method, and return its scores."""
        model, fitted, data = self._model, self._fitted, self._fitted.data
        # Start at the smaller model's nearest fit to ours, which gross outliers do not move.
        fit = data.y - fitted.residuals
        fit -= data.weights @ fit / data.n
        nearest = model.matrix @ (inverse @ model.moments(self._curvature * fit))
        residuals = fitted.residuals + fit - nearest
        for _ in range(_NEWTON_STEPS + 1):
            scores = self._smoothed_scores(residuals)
            step = model.matrix @ (inverse @ model.moments(scores))
            residuals -= step
        return scores - self._curvature * step

    def _smoothed_scores(self, residuals: Array) -> Array:
        data, loss = self._fitted.data, self._fitted.settings.loss
        if loss.is_squared_error:
            return residuals.copy()
        centre, scale = location_scale(residuals, data.counts)
        if scale > data.rounding:
            residuals = pulled_in(loss, residuals, centre, scale)
        found = self._errors
        steps = np.maximum(found.spread * found.size ** (-1 / 3), found.ties.step)
        return (
            self._levels.among(residuals, data.weights).scores(residuals, steps) / self._scores.unit
        )

    def _enlarged(self, scores: Array, inverse: Array) -> Array:
        """Undo the shrinkage of each row's residual, and of each cluster's mean, by leverage."""
        data, matrix = self._fitted.data, self._model.matrix
        together = 1.0 if data.clusters is None else data.counts  # copies that err as one
        forms = matrix.quadratic_forms(inverse) * self._curvature * data.precision * together
        factors = (1 - np.clip(forms, 0, MOST_LEVERAGE)) ** -_LEVERAGE_POWER
        if data.clusters is None:
            return scores * factors
        weights = data.weights * self._curvature
        sums = matrix.sums(summing_by(data.clusters, weights))
        shares = np.einsum("ij,ij->i", sums @ inverse, sums) / np.bincount(data.clusters, weights)
        of_means = (1 - np.clip(shares, 0, MOST_LEVERAGE)) ** -0.5
        means = np.bincount(data.clusters, data.counts * scores) / np.bincount(
            data.clusters, data.counts
        )
        return (scores - means[data.clusters]) * factors + (means * of_means)[data.clusters]


def _sign_moments(terms: sparse.csr_array, tested: Array, copies: Array) -> tuple[float, ...]:
    """The mean, variance and third cumulant of ``|Σ ± a_i|²``, for ``a = terms @ tested``."""
    products, weighted = np.zeros((2, tested.shape[1], tested.shape[1]))
    cubes = 0.0
    for start in range(0, terms.shape[0], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        a = terms[rows] @ tested
        lengths = (a**2).sum(axis=1)
        products += (a.T * copies[rows]) @ a
        weighted += (a.T * (copies[rows] * lengths)) @ a
        cubes += copies[rows] @ lengths**3
    # These are the sums of (a_i'a_j)² over distinct pairs, and of their like over distinct triples.
    pairs = np.sum(products**2) - np.trace(weighted)
    triples = np.sum(products @ products * products) - 3 * np.sum(products * weighted) + 2 * cubes
    return float(np.trace(products)), float(2 * pairs), float(8 * triples)
