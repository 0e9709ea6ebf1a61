"""The efficiency theory and the density estimate, against closed forms and known laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cqrkit import CompositeQuantile, SquaredError
from cqrkit.errors import DataError, ParameterError
from cqrkit.theory._density import density_at_quantiles, effective_size
from cqrkit.theory._efficiency import efficiency
from cqrkit.theory._variance import Factors, variance_factors

DECILES = np.arange(1, 10) / 10
new_style = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")


def levels(taus, weights):
    return CompositeQuantile(taus=taus, weights=weights)


def density(residuals, taus=DECILES):
    return density_at_quantiles(residuals, taus, np.ones(len(residuals)))


def test_reference_values():
    normal = efficiency(stats.norm)
    assert (normal.r1, normal.r2) == pytest.approx((1.0443, 1.0691), abs=5e-5)
    assert efficiency(stats.t(3)).r2 == pytest.approx(1.5781, abs=5e-5)
    assert efficiency(stats.cauchy()).r2 == pytest.approx(3.257, abs=5e-4)


@pytest.mark.parametrize("scale", [1e-6, 1, 30])
def test_the_median_of_normal_errors_has_efficiency_two_over_pi(scale):
    result = efficiency(stats.norm(5, scale), 1)
    assert result.variance == pytest.approx(scale**2)
    assert result.beta == pytest.approx(2 / np.pi)
    assert result.curves == pytest.approx((2 / np.pi) ** 0.8)
    assert result.baseline == pytest.approx((2 / np.pi) ** 0.8)
    assert result.bandwidth_ratio == pytest.approx((np.pi / 2) ** 0.2)


def test_many_levels_approach_rank_regression_and_the_mean():
    result = efficiency(stats.norm(), 2000)
    assert result.beta == pytest.approx(3 / np.pi, rel=1e-4)
    assert result.r1 == pytest.approx(1, rel=1e-3)


def test_level_weights_change_r2_alone():
    result = efficiency(stats.expon(), levels((0.25, 0.5, 0.75), (3.0, 0.0, 0.0)))
    assert result.r2 == pytest.approx(0.25 / 0.75)
    assert result.r1 == pytest.approx(efficiency(stats.expon(), 3).r1)


def test_adaptive_weights_mean_the_optimal_ones():
    assert efficiency(stats.laplace(), levels(tuple(DECILES), "adaptive")).beta == pytest.approx(2)


@pytest.mark.parametrize("law", [stats.cauchy(), stats.t(2)])
def test_infinite_variance(law):
    result = efficiency(law)
    assert result.variance == result.beta == result.curves == result.baseline == np.inf
    assert result.bandwidth_ratio == 0


@new_style
def test_new_style_distributions():
    assert efficiency(stats.Normal(mu=1, sigma=2)).beta == pytest.approx(1 / 1.0691, abs=1e-4)
    mixture = stats.Mixture([stats.Normal(), stats.Normal(sigma=10)], weights=[0.9, 0.1])
    result = efficiency(mixture, 1)
    assert (result.variance, result.r2) == pytest.approx((10.9, np.pi / 2 / 0.91**2))


def test_a_large_sample_agrees_with_its_law():
    law = stats.gamma(3)
    estimate, truth = efficiency(law.rvs(200_000, random_state=0)), efficiency(law)
    assert_allclose(
        [estimate.r1, estimate.r2, estimate.variance], [truth.r1, truth.r2, 3], rtol=0.03
    )


@pytest.mark.parametrize(
    ("errors", "kind", "message"),
    [
        (stats.poisson(3), ParameterError, "discrete"),
        (stats.t, ParameterError, "valid parameters"),
        (stats.norm(0, -1), ParameterError, "valid parameters"),
        (stats.norm(np.zeros(9)), ParameterError, "single value"),
        (stats.multivariate_normal([0, 0]), ParameterError, "univariate"),
        (stats.dweibull(2), ParameterError, "density 0 at its 0.5 quantile"),
        ("normal", DataError, "neither"),
        (None, DataError, "neither"),
        (np.eye(20), DataError, "1-D"),
        (np.arange(20) * 1j, DataError, "1-D"),
        ([1.0, 2.0], DataError, "too few"),
        ([*range(20), np.nan], DataError, "missing"),
        (np.ones(20), DataError, "constant"),
    ],
)
def test_bad_errors(errors, kind, message):
    with pytest.raises(kind, match=message):
        efficiency(errors)


@pytest.mark.parametrize(
    ("taus", "weights"),
    [
        ((0.5, 1.0), (1, 1)),
        ((0.5, 0.5), (1, 1)),
        (np.array([0.3, 0.7 + 1j]), (1, 1)),
        ((0.3, 0.7), (1,)),
        ((0.3, 0.7), (2, -1)),
        ((0.3, 0.7), (0, 0)),
        ((0.3, 0.7), (1, np.nan)),
        ((0.3, 0.7), "best"),
    ],
)
def test_bad_levels(taus, weights):
    with pytest.raises(ParameterError, match="taus must be" if weights == (1, 1) else "weights"):
        levels(taus, weights)


@pytest.mark.parametrize("loss", [0, 2001, 2.5, True, "9", SquaredError()])
def test_bad_loss(loss):
    with pytest.raises(ParameterError, match="loss"):
        efficiency(stats.norm(), loss)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.lognorm(1)])
@pytest.mark.parametrize(("n", "taus"), [(200, DECILES), (200, [0.5]), (2000, [0.02])])
def test_standard_errors_are_nearly_unbiased(law, n, taus):
    truth = law.pdf(law.ppf(taus)).sum()
    ratios = [truth / density(row, taus).sum() for row in law.rvs((400, n), random_state=0)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)
    assert np.std(ratios) < 0.2


def test_density_follows_shift_scale_and_sign():
    residuals = np.random.default_rng(0).lognormal(size=200)
    for scale in (1e-100, 3, 1e100):
        assert_allclose(density(scale * (residuals + 1000)) * scale, density(residuals))
    assert_allclose(density(-residuals)[::-1], density(residuals))


def test_row_weights_act_as_repeated_rows_on_any_scale():
    rng = np.random.default_rng(0)
    residuals, counts = rng.normal(size=100), rng.integers(1, 5, 100)
    repeated = density(np.repeat(residuals, counts))
    for scale in (1, 1e-6, 1e6):
        assert_allclose(density_at_quantiles(residuals, DECILES, scale * counts), repeated)
    assert effective_size(residuals, np.full(100, 7.0)) == pytest.approx(100)


def test_row_weights_tilt_the_law():
    residuals = np.random.default_rng(0).normal(scale=2, size=100_000)
    weights = stats.norm.pdf(residuals) / stats.norm.pdf(residuals, scale=2)
    truth = stats.norm.pdf(stats.norm.ppf(DECILES))
    assert_allclose(density_at_quantiles(residuals, DECILES, weights), truth, rtol=0.06)


@pytest.mark.parametrize("n", [10, 200])
def test_a_gross_outlier_does_not_matter(n):
    residuals = np.sort(np.random.default_rng(0).normal(size=n))
    taus = [0.001, 0.5, 0.999]
    assert_allclose(density(np.r_[residuals[:-1], 1e12], taus), density(residuals, taus))


def test_integer_residuals_give_the_density_before_rounding():
    rng = np.random.default_rng(0)
    residuals = rng.normal(scale=3, size=20_000).round()
    assert_allclose(density(residuals), stats.norm.pdf(stats.norm.ppf(DECILES)) / 3, rtol=0.05)
    assert_allclose(density(residuals + rng.normal(scale=1e-13, size=20_000)), density(residuals))


@pytest.mark.parametrize(
    "residuals",
    [
        [0, 1],
        [0] * 999 + [1],
        [-1] + [0] * 999 + [1],
        [0] * 500 + [0.4, 0.5] + [1] * 500,
        [0.3] * 50 + [0.1 + 0.2] * 50,
    ],
)
def test_heavy_ties_give_a_finite_positive_density(residuals):
    estimate = density(np.array(residuals), [0.001, *DECILES, 0.999])
    assert np.all(np.isfinite(estimate) & (estimate > 0))


def test_equal_residuals_have_no_variance():
    estimate = density(np.full(5, 2.0))
    assert np.all(estimate == np.inf)
    assert variance_factors(DECILES, np.arange(9), estimate) == Factors(0, 0, 0)
