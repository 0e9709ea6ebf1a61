"""The smooth losses against their definitions, and a user's derivative."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import example1, model, objective_at
from scipy import stats

import cqrkit as ck

X, y = example1(80)
LINEAR = ck.Data(y, z=X[["z1", "z2"]])


def test_the_smoothed_loss_is_the_check_loss_averaged_over_a_uniform_shift():
    levels = {"taus": [0.1, 0.6], "weights": [3, 1]}
    smoothed, check = ck.SmoothedQuantile(**levels, width=0.7), ck.CompositeQuantile(**levels)
    residuals = np.outer(np.linspace(-2, 2, 17), [1, 1])
    shifts = 0.7 * np.linspace(-1, 1, 2001)[1::2]
    expected = np.mean([check.value_at(residuals + shift) for shift in shifts], axis=0)
    assert_allclose(smoothed.expression(cp.Constant(residuals)).value, expected, atol=1e-6)
    assert_allclose(smoothed.value_at(residuals), expected, atol=1e-6)
    assert smoothed != check and smoothed != ck.SmoothedQuantile(**levels, width=0.8)


def test_an_expectile_fit_matches_scipy_within_each_group():
    data = ck.Data(y, z=X[["z3"]])
    fit = ck.RefitStage(data, loss=ck.Expectile(0.85)).solve()
    expected = [stats.expectile(y[X.z3 == group], 0.85) for group in (0, 1)]
    assert_allclose(fit.intercepts[0] + np.r_[0, fit.beta], expected, atol=1e-8)


def test_smoothed_quantiles_cover_and_their_width_follows_the_units():
    train, response = example1(1500)
    new, truth = example1(5000, seed=1)
    new["u"] = new.u.clip(train.u.min(), train.u.max())
    options = {"loss": ck.SmoothedQuantile(taus=[0.1, 0.5, 0.9]), "bandwidth": 0.07}
    fitted = pickle.loads(pickle.dumps(model(**options).fit(train, response)))
    below = (truth.to_numpy()[:, None] < fitted.predict_quantiles(new)).mean(axis=0)
    assert_allclose(below, [0.1, 0.5, 0.9], atol=0.03)
    assert fitted.loss_.width == pytest.approx(3 * 1500 ** (-1 / 3), rel=0.15)
    scaled = model(**options).fit(train, 1e6 * response)
    assert scaled.loss_.width == pytest.approx(1e6 * fitted.loss_.width, rel=1e-6)
    assert_allclose(scaled.coef_, 1e6 * fitted.coef_, rtol=1e-6)
    check = model(loss=ck.CompositeQuantile(taus=[0.1, 0.5, 0.9]), bandwidth=0.07)
    expected = check.fit(train, response).standard_errors()
    assert_allclose(fitted.standard_errors(), expected, rtol=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ck.Expectile(1), r"tau must be a number in \(0, 1\)"),
        (lambda: ck.SmoothedQuantile(width=0), "width, unless"),
        (lambda: ck.SmoothedQuantile("cv"), "need CompositeQuantile"),
        (lambda: ck.RefitStage(LINEAR, loss=ck.SmoothedQuantile()), "needs a first fit"),
        (lambda: ck.efficiency(stats.norm(), ck.SmoothedQuantile()), "check losses only"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ck.ParameterError, match=message):
        make()


class Own(ck.Loss):
    def expression(self, residuals):
        return cp.huber(residuals, 1.0) / 2


def with_attribute(derivative):
    return type("Mine", (Own,), {"derivative": derivative})()


def solved(loss):
    """The solver that served a loss which equals Huber's, once its answer is checked."""
    fit = ck.RefitStage(LINEAR, loss=loss).solve()
    assert_allclose(fit.beta, ck.RefitStage(LINEAR, loss=ck.Huber(1.0)).solve().beta, atol=1e-6)
    return fit.solver


def test_a_right_derivative_is_used():
    assert solved(with_attribute(lambda self, r: np.clip(r, -1, 1))) == "newton"


@pytest.mark.parametrize(
    ("derivative", "message"),
    [
        (lambda self, r: -np.clip(r, -1, 1), "is not the derivative"),
        (lambda self, r: np.clip(r, -1, 1.002), "is not the derivative"),
        (lambda self, r: np.clip(r, -1, 1).ravel(), "gave the shape"),
        (lambda self, r: r.value, "raised AttributeError"),
    ],
)
def test_a_wrong_derivative_is_named_and_not_used(derivative, message):
    with pytest.warns(ck.CqrkitWarning, match=f"Mine.derivative {message}"):
        assert solved(with_attribute(derivative)) == "CLARABEL"


def test_a_derivative_is_checked_at_the_datas_own_scale():
    wrong_near_zero = with_attribute(lambda self, r: np.clip(r, -1, 1) + 1e-5 * (abs(r) < 1e-4))
    with pytest.warns(ck.CqrkitWarning, match="is not the derivative"):
        fit = ck.RefitStage(ck.Data(1e-5 * y, z=LINEAR.z), loss=wrong_near_zero).solve()
    assert fit.solver == "CLARABEL"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("other", [2.5, lambda self, r, order: r, property(lambda self: 1 / 0)])
def test_another_attribute_of_that_name_is_left_alone(other):
    assert solved(with_attribute(other)) == "CLARABEL"


def test_a_subclass_that_changes_the_expression_loses_the_built_in_derivative():
    class Changed(ck.Expectile):
        expression = Own.expression

    assert solved(Changed(0.9)) == "CLARABEL"


def test_a_kinked_loss_with_a_derivative_still_gets_its_optimum():
    class Absolute(ck.Loss):
        def expression(self, residuals):
            return cp.abs(residuals)

        def derivative(self, residuals):
            return np.sign(residuals)

    options = {"bandwidth": 0.4, "grid": [0.2, 0.5, 0.8]}
    mine, median = (model(loss=loss, **options).fit(X, y) for loss in (Absolute(), ck.Quantile()))
    assert_allclose(mine.predict(X), median.predict(X), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (ck.Huber, {"delta": 1.0}),
        (ck.Expectile, {"tau": 0.7}),
        (ck.SquaredError, {}),
        (ck.CompositeQuantile, {"q": 2}),
        (ck.SmoothedQuantile, {"q": 2, "width": 0.5}),
    ],
)
def test_any_built_in_loss_with_another_expression_gets_that_expressions_optimum(kind, arguments):
    class Tilted(kind):
        def expression(self, residuals):
            return super().expression(residuals) + cp.pos(residuals)

    stage = ck.RefitStage(LINEAR, loss=Tilted(**arguments))
    problem = stage.problem()
    least = problem.solve("CLARABEL")
    fit = stage.solve()
    assert objective_at(problem, intercepts=fit.intercepts, beta=fit.beta) == pytest.approx(least)
    unchanged = ck.RefitStage(LINEAR, loss=kind(**arguments)).solve()
    assert (fit.intercepts > unchanged.intercepts + 0.05).all()


def test_a_derivative_is_not_used_where_it_would_ignore_a_domain():
    class Sixth(ck.Loss):
        def expression(self, residuals):
            return cp.power(residuals, 6)

        def derivative(self, residuals):
            return 6 * residuals**5

    z = np.linspace(0, 1, 20)
    data = ck.Data(z + 0.3 * np.sin(9 * z), z=z)
    with pytest.warns(ck.CqrkitWarning, match="domain lacks some residuals"):
        fit = ck.RefitStage(data, loss=Sixth()).solve()
    assert (data.y - fit.intercepts - data.z @ fit.beta).min() == pytest.approx(0, abs=1e-6)
