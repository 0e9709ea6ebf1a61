"""Penalties with a proximal map, and losses in NumPy alone, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import cqrkit as ck


def soft(values, step):
    return np.sign(values) * np.maximum(np.abs(values) - step, 0)


def shifted(beta):
    return cp.norm1(beta - 0.5) + cp.sum_squares(beta - 0.5) / 2


def shifted_prox(values, step):
    return 0.5 + soft(values - 0.5, step) / (1 + step)


def refit(n=60, p=6, seed=0, **options):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, p)) * rng.uniform(0.2, 5, p) + 3
    y = z[:, :2] @ [2, -1] + rng.standard_t(3, n)
    return ck.RefitStage(ck.Data(y, z=z, weights=rng.integers(1, 4, n)), **options)


def assert_optimal(stage, fit):
    problem = stage.problem()
    best = problem.solve("CLARABEL")
    for name, variable in problem.var_dict.items():
        variable.value = getattr(fit, name)
    assert problem.objective.value <= best + 1e-6 * abs(best)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([(60, 6), (25, 40)]),
    st.sampled_from([ck.CompositeQuantile(3), ck.Quantile(0.2), ck.Huber(1.0), ck.Expectile(0.8)]),
    st.sampled_from(["net", "net in the data's units", "exempt", "own"]),
    st.sampled_from([0.02, 0.1, 1.0]),
    st.integers(0, 99),
)
def test_the_proximal_method_reaches_clarabels_objective(shape, loss, kind, lam, seed):
    penalty = {
        "net": ck.ElasticNet(lam),
        "net in the data's units": ck.ElasticNet(lam, standardize=False, l1_ratio=0.2),
        "exempt": ck.ElasticNet(lam, exempt=[1]),
        "own": ck.Penalty(shifted, lam, prox=shifted_prox),
    }[kind]
    stage = ck.SelectStage(refit(*shape, seed, loss=loss), penalty)
    fit = stage.solve()
    assert "proximal" in fit.solver and "CLARABEL" not in fit.solver
    assert_optimal(stage, fit)


@pytest.mark.parametrize("groups, solver", [([[2, 3]], "proximal"), ([[1, 2], [2, 3]], "CLARABEL")])
def test_a_group_lasso_uses_its_map_unless_its_groups_overlap(groups, solver):
    stage = ck.SelectStage(refit(), ck.GroupLasso(0.1, groups=groups))
    fit = stage.solve()
    assert fit.solver == solver and not fit.beta[2:4].any()
    assert_optimal(stage, fit)


def test_cvxpy_takes_over_where_a_constraint_binds_or_the_map_gives_out():
    def unreliable(values, step):  # right where it is checked, at steps of 0.01 and more
        return shifted_prox(values, step) if step in (0.3, 0.01, 1, 3) else values * np.nan

    bound = refit(constraints=lambda beta: [beta[0] <= 1])
    for plain, prox in (bound, shifted_prox), (refit(), unreliable):
        stage = ck.SelectStage(plain, ck.Penalty(shifted, 0.05, prox=prox))
        fit = stage.solve()
        assert "CLARABEL" in fit.solver and fit.beta[0] <= (1 + 1e-7 if plain is bound else 3)
        assert_optimal(stage, fit)


@pytest.mark.parametrize(
    "prox, fault",
    [
        (soft, "is not the proximal map"),
        (lambda values, step: shifted_prox(values, 1.05 * step), "is not the proximal map"),
        (lambda values, step: values[1:], "did not give 6 finite numbers"),
        (lambda values: values, "raised TypeError"),
        (lambda values, step: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_wrong_map_is_reported_and_not_used(prox, fault):
    stage = ck.SelectStage(refit(), ck.Penalty(shifted, 0.05, prox=prox))
    with pytest.warns(ck.CqrkitWarning, match=fault):
        fit = stage.solve()
        assert_optimal(stage, fit)
    assert "proximal" not in fit.solver


def test_a_map_that_belongs_to_something_else_is_ignored():
    class Other(ck.ConvexPenalty):
        def expression(self, beta):
            return shifted(beta)

        def prox(self, values):
            raise AssertionError

    class Changed(ck.ElasticNet):
        expression = Other.expression

    for kind in Other, Changed:
        assert "proximal" not in ck.SelectStage(refit(), kind(0.05)).solve().solver


# Losses in NumPy alone


class InNumpy(ck.Loss):
    def value(self, residuals):
        return np.logaddexp(residuals, -residuals)

    def derivative(self, residuals):
        return np.tanh(residuals)


class InCvxpy(ck.Loss):
    def expression(self, residuals):
        return cp.logistic(2 * residuals) - residuals

    def value(self, residuals):  # which is not read, since there is an expression
        raise AssertionError

    derivative = InNumpy.derivative


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": ck.SCAD(), "bandwidth": "cv"},
        {"penalty": ck.ElasticNet(0.05)},
        {"penalty": ck.Penalty(shifted, 0.05), "beta_constraints": lambda beta: [beta <= 1.5]},
        {"curve_constraints": lambda alpha: [alpha <= 0.5], "grid": np.linspace(0, 1, 6)},
        {"smoother": "spline", "bandwidth": "cv", "curve_penalty": ck.CurveLasso()},
    ],
)
def test_a_loss_in_numpy_gives_what_its_expression_gives(options):
    X, y = ck.datasets.make_example1(n=100)
    ours, other = (
        ck.VaryingCoefficientRegressor("u", ["x1", "x2"], **{"bandwidth": 0.4, **options})
        .set_params(loss=loss)
        .fit(X, y)
        for loss in (InNumpy(), InCvxpy())
    )
    np.testing.assert_allclose(ours.predict(X), other.predict(X), atol=1e-3)
    np.testing.assert_allclose(ours.standard_errors(), other.standard_errors(), rtol=1e-2)


def test_a_loss_in_numpy_is_refused_where_cvxpy_would_need_it():
    stage = refit(loss=InNumpy())
    for attempt in stage.problem, lambda: stage.solve("CLARABEL"):
        with pytest.raises(ck.ParameterError, match="InNumpy is written in NumPy"):
            attempt()


@pytest.mark.parametrize(
    "methods, message",
    [
        ({"derivative": None}, "define its derivative"),
        ({"derivative": lambda _, r: 2 * np.tanh(r)}, "not the derivative of its value"),
        ({"value": lambda _, r: np.sum(r**2)}, "one loss for each residual"),
        ({"derivative": lambda _, r: r / (1 + r**2)}, "not convex"),
    ],
)
def test_a_faulty_loss_in_numpy_is_refused(methods, message):
    with pytest.raises(ck.CqrkitError, match=message):
        refit(loss=type("Faulty", (InNumpy,), methods)())
