"""Optimal and adaptive level weights, against cvxpy, closed forms and the true variance."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cqrkit import CompositeQuantile
from cqrkit.errors import DataError, ParameterError
from cqrkit.theory._efficiency import adaptive_weights, optimal_weights

DECILES = np.arange(1, 10) / 10


def bridge(taus):
    return np.array([[min(s, t) * (1 - max(s, t)) for s in taus] for t in taus])


def gain(law, weights):
    """The variance with equal weights over the mean variance with each row of weights."""
    rows = np.vstack([np.ones(9), weights])
    variances = np.sum(rows @ bridge(DECILES) * rows, 1) / (rows @ law.pdf(law.ppf(DECILES))) ** 2
    return variances[0] / variances[1:].mean()


@pytest.mark.parametrize(
    ("law", "expected"), [(stats.lognorm(1), 3.157), (stats.cauchy(), 1.410), (stats.norm(), 1.025)]
)
def test_reference_gains(law, expected):
    assert gain(law, optimal_weights(law)) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("law", [stats.t(3), stats.lognorm(1), stats.cauchy(), stats.uniform()])
@pytest.mark.parametrize("taus", [DECILES, (0.02, 0.3, 0.35, 0.8)])
def test_optimal_weights_agree_with_cvxpy(law, taus):
    covariance, density = bridge(taus), law.pdf(law.ppf(taus))
    w = cp.Variable(len(taus), nonneg=True)
    best = cp.Problem(cp.Minimize(cp.quad_form(w, covariance)), [density @ w == 1])
    best.solve(solver="CLARABEL")
    weights = optimal_weights(law, CompositeQuantile(taus=taus, weights="adaptive"))
    assert weights.min() >= 0
    assert weights.mean() == pytest.approx(1)
    variance = weights @ covariance @ weights / (weights @ density) ** 2
    assert variance == pytest.approx(best.value, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_closed_forms(scale):
    assert_allclose(optimal_weights(stats.logistic(scale=scale), 99), 1)
    assert_allclose(optimal_weights(stats.laplace(scale=scale), 5), [0, 0, 5, 0, 0], atol=1e-9)
    assert_allclose(optimal_weights(stats.expon(scale=scale), 4), [4, 0, 0, 0], atol=1e-9)
    assert_allclose(optimal_weights(stats.norm(scale=scale), 1), [1])


def test_a_large_sample_gives_nearly_optimal_weights():
    law = stats.cauchy()
    sample = law.rvs(100_000, random_state=0)
    assert gain(law, optimal_weights(sample)) > 0.99 * 1.410
    assert gain(law, adaptive_weights(sample, DECILES, np.ones(len(sample)))) > 0.99 * 1.410


def test_bad_arguments():
    with pytest.raises(ParameterError, match="1 to 2,000"):
        optimal_weights(stats.norm(), 2001)
    with pytest.raises(DataError, match="too few"):
        optimal_weights([1, 2, 3])


@pytest.mark.parametrize("n", [200, 500])
@pytest.mark.parametrize(
    ("law", "least"),
    [
        (stats.norm(), 0.97),
        (stats.logistic(), 0.97),
        (stats.t(3), 0.97),
        (stats.cauchy(), 1.2),
        (stats.lognorm(1), 1.8),
    ],
)
def test_adaptive_weights_gain_where_they_can_and_cost_little(law, least, n):
    rng = np.random.default_rng(0)
    samples = law.rvs((100, n), random_state=rng) + rng.normal(scale=0.3, size=(100, n))
    weights = np.array([adaptive_weights(row, DECILES, np.ones(n)) for row in samples])
    assert weights.min() >= 0
    assert_allclose(weights.mean(axis=1), 1)
    assert gain(law, weights) > least


def test_adaptive_weights_ignore_units_and_count_repeated_rows():
    rng = np.random.default_rng(0)
    residuals, counts = rng.lognormal(size=200), rng.integers(1, 4, 200)
    repeated = 1e6 * np.repeat(residuals, counts) - 5
    assert_allclose(
        adaptive_weights(residuals, DECILES, counts / 10),
        adaptive_weights(repeated, DECILES, np.ones(len(repeated))),
    )


def test_adaptive_weights_are_equal_for_a_perfect_fit():
    assert_allclose(adaptive_weights(np.zeros(50), DECILES, np.ones(50)), 1)
