"""Kernels, losses and penalties against their formulas, and users' own against built-in ones."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from samples import as_data, example1, model
from scipy import integrate, optimize, special

import cqrkit as ck
from cqrkit.atoms._balance import balanced

X, y = example1(120)
GRID = np.linspace(0.05, 0.95, 7)


@pytest.mark.parametrize(
    ("kernel", "variance"),
    [
        (ck.Epanechnikov(), 1 / 5),
        (ck.Biweight(), 1 / 7),
        (ck.Tricube(), 35 / 243),
        (ck.Triangular(), 1 / 6),
        (ck.Uniform(), 1 / 3),
        (ck.Gaussian(), 1),
    ],
)
def test_kernels_are_densities_with_the_known_variance(kernel, variance):
    moments = [
        integrate.quad(lambda t, k=k: t**k * kernel.weight(t), -9, 9, points=[-1, 0, 1])[0]
        for k in range(3)
    ]
    np.testing.assert_allclose(moments, [1, 0, variance], atol=1e-8)


class Laplace(ck.Kernel):
    def weight(self, t):
        return np.exp(-np.abs(t))


class Lopsided(ck.Kernel):
    def weight(self, t):
        return (t > -2.5) & (t < 1)


class Steeper(ck.Epanechnikov):
    def weight(self, t):
        return super().weight(t) ** 3


@pytest.mark.parametrize("kernel", [Laplace(), Lopsided(), Steeper()])
def test_a_users_kernel_gives_weighted_least_squares(kernel):
    fit = ck.LocalStage(as_data(X, y), ck.SquaredError(), kernel, 0.3, grid=GRID).solve()
    for point, alpha in zip(GRID, fit.alpha, strict=True):
        t, ones_x = X.u.to_numpy() - point, np.c_[np.ones(len(y)), X.x1, X.x2]
        root = np.sqrt(1.0 * kernel.weight(t / 0.3))
        design = np.c_[ones_x, t[:, None] * ones_x, X.z1, X.z2, X.z3]
        expected = np.linalg.lstsq(design * root[:, None], y * root)[0]
        np.testing.assert_allclose(alpha, expected[1:3], atol=1e-8)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda self, t: 1 - t * t, "one finite weight ≥ 0"),
        (lambda self, t: 1.0, "one finite weight ≥ 0"),
        (lambda self, t: 1.0 * (t > 0), "both sides"),
        (lambda self, t: 1.0 if abs(t) < 1 else 0.0, "arrays"),
        (ck.Kernel.weight, "must define weight"),
    ],
)
def test_bad_kernels(weight, message):
    with pytest.raises(ck.ParameterError, match=message):
        model(kernel=type("Mine", (ck.Kernel,), {"weight": weight})()).fit(X, y)


@pytest.mark.parametrize(
    ("penalty", "ceiling"), [(ck.SCAD(a=3.7), (3.7 + 1) / 2), (ck.MCP(gamma=2.5), 2.5 / 2)]
)
def test_folded_penalties_level_off_at_their_known_height(penalty, ceiling):
    sizes = np.linspace(0, 5, 50_001)
    height = integrate.trapezoid(penalty.derivative(sizes, 0.7), sizes)
    assert height == pytest.approx(ceiling * 0.7**2, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "ECOS"])
def test_huber_regression_against_scipy(solver):
    design = np.c_[np.ones(len(y)), X]
    expected = optimize.minimize(
        lambda b: special.huber(0.8, y - design @ b).sum(),
        np.zeros(7),
        jac=lambda b: -design.T @ np.clip(y - design @ b, -0.8, 0.8),
        tol=1e-12,
    ).x
    fit = ck.RefitStage(ck.Data(y, z=X), loss=ck.Huber(0.8)).solve(solver)
    np.testing.assert_allclose(np.r_[fit.intercepts, fit.beta], expected, atol=1e-4)


def test_hubers_automatic_threshold_follows_the_units_and_resists_an_outlier():
    options = {"loss": ck.Huber(), "grid": GRID, "bandwidth": 0.25}
    plain, scaled = (model(**options).fit(X, y * unit) for unit in (1, 1e6))
    assert scaled.loss_.delta == pytest.approx(1e6 * plain.loss_.delta)
    np.testing.assert_allclose(scaled.coef_, 1e6 * plain.coef_, rtol=1e-5)
    spoilt = model(**options).fit(X, y.mask(y.index == 3, 1e12))
    np.testing.assert_allclose(spoilt.coef_, plain.coef_, atol=0.15)


class Pinball(ck.Loss):
    def expression(self, residuals):
        return cp.maximum(0.3 * residuals, -0.7 * residuals)


class HalfSquare(ck.Loss):
    def expression(self, residuals):
        return cp.square(residuals) / 2


@pytest.mark.parametrize(
    ("own", "built_in"), [(Pinball(), ck.Quantile(0.3)), (HalfSquare(), ck.SquaredError())]
)
def test_a_users_loss_matches_the_built_in_one_through_every_stage(own, built_in):
    options = {"penalty": ck.SCAD(), "grid": GRID, "bandwidth": 0.25}
    mine, theirs = (model(loss=loss, **options).fit(X, y) for loss in (own, built_in))
    assert set(mine.solvers_.values()) == {"CLARABEL"}
    assert mine.lambda_ == pytest.approx(theirs.lambda_)
    np.testing.assert_allclose(mine.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(mine.varying_coef(GRID), theirs.varying_coef(GRID), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("own", "built_in"), [(Pinball(), ck.Quantile(0.3)), (HalfSquare(), ck.SquaredError())]
)
def test_a_users_loss_follows_the_responses_units(own, built_in, scale):
    X, y = example1(80)
    expected = model(loss=built_in, bandwidth=0.3).fit(X, y).coef_
    np.testing.assert_allclose(
        model(loss=own, bandwidth=0.3).fit(X, y * scale).coef_ / scale, expected, atol=1e-5
    )


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3), st.integers(0, 99))
def test_balancing_keeps_an_expressions_value_and_curvature(powers, seed):
    unknown, size = cp.Variable(3), 10.0 ** max(powers)
    x = cp.multiply(10.0 ** np.array(powers), unknown)
    unknown.value = np.random.default_rng(seed).normal(size=3)
    for expression in (
        cp.norm1(x),
        cp.norm(x, 3) + cp.norm_inf(x),
        cp.square(cp.pos(x - size)),
        cp.huber(x, size),
        cp.quad_form(x, np.diag([1.0, 2, 3])) + cp.sum_squares(x),
        cp.sum_largest(cp.abs(x), 2) - cp.min(x),
        cp.exp(cp.norm2(x) / size),
    ):
        rewritten = balanced(expression)
        assert rewritten.is_convex()
        np.testing.assert_allclose(rewritten.value, expression.value, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::cqrkit.errors.WindowWarning")
@pytest.mark.parametrize("degree", [1, 2])
def test_hubers_automatic_threshold_suits_a_small_sample(degree):
    estimator = model(loss=ck.Huber(), bandwidth=0.15, degree=degree, grid=np.linspace(0, 1, 6))
    deltas = [estimator.fit(*example1(100, seed)).loss_.delta for seed in range(8)]
    assert np.mean(deltas) == pytest.approx(1.345, rel=0.2)
