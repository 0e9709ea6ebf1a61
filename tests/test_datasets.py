import numpy as np
import pytest
from scipy import stats

import cqrkit as ck
from cqrkit.datasets import EXAMPLE1, EXAMPLE2, make_example1, make_example2

N = 40_000
CDFS = {
    "normal": stats.norm.cdf,
    "logistic": stats.logistic.cdf,
    "cauchy": stats.cauchy.cdf,
    "t3": stats.t(3).cdf,
    "mixture": lambda e: 0.9 * stats.norm.cdf(e) + 0.1 * stats.norm.cdf(e / 10),
    "lognormal": stats.lognorm(1).cdf,
}


def noise(X, y, beta):
    curves = np.sin(6 * np.pi * X.u) * X.x1 + np.sin(2 * np.pi * X.u) * X.x2
    return y - curves - X.iloc[:, 3:] @ beta


def test_example1_has_the_papers_covariates():
    X, y = make_example1(N)
    assert list(X) == ["u", "x1", "x2", "z1", "z2", "z3"] and y.name == "y"
    expected = np.diag([1 / 12, 1, 1, 1, 1, 0.24])
    expected[1:5, 1:5] += 2 / 3 * (1 - np.eye(4))
    np.testing.assert_allclose(X.cov(), expected, atol=0.025)
    np.testing.assert_allclose(X.mean(), [0.5, 0, 0, 0, 0, 0.4], atol=0.02)
    assert set(X.z3) == {0, 1}


def test_example2_has_the_papers_covariates():
    X, _ = make_example2(N)
    lags = np.abs(np.subtract.outer(range(10), range(10)))
    np.testing.assert_allclose(X.drop(columns="u").cov(), 0.5**lags, atol=0.025)


@pytest.mark.parametrize("errors", CDFS)
def test_the_errors_follow_the_named_law(errors):
    for make, beta in (make_example1, [2, 1, 0.5]), (make_example2, [3, 1.5, 0, 0, 2, 0, 0, 0]):
        assert stats.kstest(noise(*make(N, errors), beta), CDFS[errors]).pvalue > 0.001


@pytest.mark.parametrize("design", [EXAMPLE1, EXAMPLE2])
def test_a_design_knows_its_truth(design):
    X, y = design.sample(N, stats.uniform(scale=1e-9))
    x, z = X[["x1", "x2"]].to_numpy(), X.iloc[:, 3:].to_numpy()
    signal = (design.varying_coef(X.u) * x).sum(axis=1) + z @ design.beta
    np.testing.assert_allclose(signal, y, atol=1e-8)
    np.testing.assert_allclose(design.z_moments, z.T @ z / N, atol=0.025)


@pytest.mark.parametrize("interface", ["classic", "new"])
def test_a_scipy_distribution_is_drawn_from_the_seed(interface):
    if interface == "new" and not hasattr(stats, "Normal"):
        pytest.skip("needs SciPy 1.15")
    law = stats.norm(5, 2) if interface == "classic" else stats.Normal(mu=5, sigma=2)
    X, y = make_example1(2000, law, 3)
    assert stats.kstest(noise(X, y, EXAMPLE1.beta), stats.norm(5, 2).cdf).pvalue > 0.001
    assert y.equals(make_example1(2000, law, 3)[1])


def test_the_seed_alone_decides_the_covariates():
    X, _ = make_example1(random_state=1)
    assert X.equals(make_example1(errors="mixture", random_state=1)[0])
    assert not X.equals(make_example1(random_state=2)[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"errors": "gaussian"}, "'normal' or 'logistic'"),
        ({"errors": stats.t}, "valid parameters"),
        ({"errors": stats.t(-1)}, "valid parameters"),
        ({"errors": stats.multivariate_normal([0, 0])}, "univariate"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ck.ParameterError, match=message):
        make_example1(**arguments)
