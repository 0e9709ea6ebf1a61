"""More linear columns than an unpenalised fit can take."""

import pickle
import re
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from samples import objective_at
from sklearn import linear_model

import cqrkit as ck

MEDIAN, SQUARES = ck.Quantile(0.5), ck.SquaredError()
TRUE = [0, 1, 4]


def sample(n, p, seed=0, curves=False):
    """The paper's Example 2 with t3 errors, more columns, and perhaps without its curves."""
    X, y = ck.datasets.make_example2(n, "t3", seed)
    noise = np.random.default_rng([seed, 1]).normal(size=(n, p - 8))
    X = pd.concat([X, pd.DataFrame(noise, columns=[f"z{j}" for j in range(9, p + 1)])], axis=1)
    if curves:
        return X, y
    y = y - (ck.datasets.EXAMPLE2.varying_coef(X.u) * X[["x1", "x2"]].to_numpy()).sum(axis=1)
    return X.filter(like="z"), y


def fit(X, y, penalty=None, **options):
    roles = ("u", ["x1", "x2"]) if "u" in X else ()
    return ck.VaryingCoefficientRegressor(*roles, penalty=penalty or ck.SCAD(), **options).fit(X, y)


def words(model):
    return " ".join(str(model.summary()).split())


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("loss", [MEDIAN, ck.CompositeQuantile(9), SQUARES, ck.Huber()], ids=repr)
def test_fifty_columns_on_a_hundred_rows(loss, curves):
    model = fit(*sample(100, 50, curves=curves), loss=loss, bandwidth=0.2)
    assert np.flatnonzero(model.coef_).tolist() == TRUE
    assert "a lasso gave the first estimate" in words(model)
    assert "chosen by the high-dimensional BIC" in words(model)


def test_few_columns_keep_the_unpenalised_start_and_so_does_a_request():
    X, y = sample(100, 40)
    assert "lasso" not in words(fit(X.iloc[:, :33], y))
    stage = ck.SelectStage(ck.RefitStage(ck.Data(y, z=X)), ck.SCAD(initial="unpenalised"))
    found = stage.solve()
    assert found.rule == "bic"
    np.testing.assert_array_equal(found.initial, stage.refit.solve().beta)


def test_the_true_model_is_found_among_more_columns_than_rows():
    found = [np.flatnonzero(fit(*sample(100, 300, seed)).coef_).tolist() for seed in range(10)]
    assert found.count(TRUE) >= 9


def test_the_lasso_against_scikit_learn():
    X, y = sample(60, 150)
    for loss, peer in (
        (SQUARES, linear_model.Lasso(0.15, tol=1e-12, max_iter=100_000)),
        (ck.Quantile(0.3), linear_model.QuantileRegressor(quantile=0.3, alpha=0.07)),
    ):
        model = fit(X, y, ck.Lasso(peer.alpha, standardize=False), loss=loss)
        np.testing.assert_allclose(model.coef_, peer.fit(X, y).coef_, atol=1e-6)
        assert np.count_nonzero(model.coef_) > 12


class Deadband(ck.Loss):
    def expression(self, residuals):
        return cp.pos(cp.abs(residuals) - 0.25)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 999),
    st.sampled_from([MEDIAN, ck.CompositeQuantile(3), SQUARES, ck.Huber(1.0), Deadband()]),
    st.sampled_from([ck.Lasso, ck.SCAD, ck.AdaptiveLasso]),
    st.sampled_from([None, [[j, j + 1, j + 2] for j in range(0, 45, 3)]]),
    st.sampled_from([0.03, 0.1, 0.3]),
    st.booleans(),
)
def test_a_few_columns_at_a_time_solve_the_whole_problem(seed, loss, kind, groups, lam, tied):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(30, 60))
    y = z[:, :3] @ [2, -1, 1] + rng.standard_t(3, 30)
    if tied:
        z, y = np.sign(z), (y / 2).round()
    data = ck.Data(y, z=z * 10.0 ** rng.integers(-1, 2, 60) + 5, weights=rng.integers(1, 3, 30))
    stage = ck.SelectStage(ck.RefitStage(data, loss=loss), kind(lam, groups=groups, exempt=[59]))
    found, problem = stage.solve(), stage.problem()
    with warnings.catch_warnings(action="ignore"):  # Clarabel doubts its last digits
        least = problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    reached = objective_at(problem, beta=found.beta, intercepts=found.intercepts)
    assert least * (1 - 1e-5) <= reached <= least * (1 + 1e-7)


@pytest.fixture(scope="module", params=["linear", "kernel", "spline"])
def wide(request):
    X, y = sample(200, 500, curves=request.param != "linear")
    return X, y, fit(X, y, smoother="spline" if request.param == "spline" else "kernel")


def test_intervals_are_those_of_a_fit_to_the_kept_columns(wide):
    X, y, model = wide
    assert np.flatnonzero(model.coef_).tolist() == TRUE
    idle = [f"z{j + 1}" for j in range(500) if j not in TRUE]
    oracle = ck.VaryingCoefficientRegressor(**model.get_params(deep=False) | {"penalty": None})
    oracle.fit(X.drop(columns=idle), y)
    errors = oracle.standard_errors()
    assert (np.abs(model.coef_[TRUE] - oracle.coef_) < errors / 2).all()
    np.testing.assert_allclose(model.standard_errors()[TRUE], errors, rtol=0.1)
    assert model.bandwidth_ == oracle.bandwidth_
    assert not np.delete(model.conf_int(), TRUE, axis=0).any()
    ratio = model.bootstrap(15).standard_errors()[TRUE] / errors
    assert ratio.min() > 0.4 and ratio.max() < 2.5


def test_a_wide_model_is_stored_summarised_and_plotted(wide):
    X, _, model = wide
    stored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(stored.predict(X), model.predict(X))
    assert str(stored.summary()) == str(model.summary())
    assert len(str(model.summary()).splitlines()) < 60
    assert 3 < len(stored.plot().ravel()[-1].lines) < 100
    plt.close("all")


def test_the_windows_and_the_constancy_test_leave_out_the_dropped_columns():
    model = fit(*sample(200, 300, curves=True), bandwidth=0.128, cov_type="iid", refit="paper")
    assert 40 < int(re.search(r"typically (\d+) rows", words(model))[1]) < 60
    assert model.constancy_test("x2").p_value < 0.01


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (ck.MCP("cv"), {"loss": MEDIAN}),
        (ck.AdaptiveLasso(), {"loss": ck.CompositeQuantile("cv", weights="adaptive")}),
        (ck.GroupLasso([0.5, 0.3], groups=[["z1", "z2"], ["z3", "z4"]]), {"loss": SQUARES}),
        (ck.ElasticNet([0.5, 0.3], l1_ratio=0.9), {"loss": SQUARES}),
        (ck.SCAD([0.5, 0.3]), {"beta_constraints": lambda beta: [beta["z1"] <= 2.5]}),
        (ck.SCAD(), {"spread": "auto", "loss": MEDIAN}),
    ],
)
def test_other_penalties_and_choices(penalty, options):
    model = fit(*sample(60, 90), penalty, **options)
    assert sorted(np.argsort(-np.abs(model.coef_))[:3]) == TRUE
    assert np.count_nonzero(model.coef_) <= 30
    assert model.bootstrap(2).betas[:, TRUE].all()
    if "beta_constraints" in options:
        assert model.coef_[0] == pytest.approx(2.5)


@pytest.mark.parametrize("loss", [MEDIAN, SQUARES], ids=repr)
def test_exact_data_pure_noise_and_an_outlier(loss):
    X, y = sample(80, 200)
    exact = fit(X, X.z3 - 2 * X.z7, loss=loss)
    np.testing.assert_allclose(exact.coef_, np.eye(200)[2] - 2 * np.eye(200)[6], atol=1e-7)
    assert not fit(X, np.random.default_rng(5).normal(size=80), loss=loss).coef_.any()
    if loss is MEDIAN:
        assert np.flatnonzero(fit(X, np.r_[1e12, y[1:]], loss=loss).coef_).tolist() == TRUE


def test_units_copies_of_rows_and_copies_of_columns_change_nothing():
    X, y = sample(80, 200)
    expected, units = fit(X, y).coef_, 10.0 ** np.random.default_rng(0).integers(-6, 7, 200)
    np.testing.assert_allclose(fit((X + 3) * units, y * 1e5).coef_ * units / 1e5, expected)
    np.testing.assert_allclose(fit(pd.concat([X] * 3), pd.concat([y] * 3)).coef_, expected)
    twice = fit(X.assign(again=X.z1), y).coef_
    np.testing.assert_allclose(twice[:200] + twice[200] * np.eye(200)[0], expected, atol=0.1)


def test_a_table_of_counts_is_as_large_as_its_counts():
    levels = np.tile(np.eye(13)[:, 1:], (2, 1))
    chance = 0.2 + 0.3 * (np.arange(13) == 4)
    model = ck.VaryingCoefficientRegressor(loss=SQUARES, penalty=ck.SCAD())
    model.fit(levels, np.repeat([1, 0], 13), (500 * np.r_[chance, 1 - chance]).round())
    assert np.flatnonzero(model.coef_).tolist() == [3] and "lasso" not in words(model)


def test_without_a_penalty_the_error_names_the_remedy():
    X, y = sample(60, 90, curves=True)
    data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X.filter(like="z"))
    for attempt in (
        lambda: ck.VaryingCoefficientRegressor().fit(X, y),
        lambda: ck.VaryingCoefficientRegressor("u", ["x1"], smoother="spline").fit(X, y),
        lambda: fit(X, y, ck.SCAD(initial="unpenalised")),
        lambda: ck.LocalStage(data, bandwidth=0.2),
        lambda: ck.JointStage(data),
        lambda: ck.RefitStage(ck.Data(y, z=X)).solve(),
    ):
        with pytest.raises(ck.DataError, match=r"distinct rows.*penalty=SCAD\(\)"):
            attempt()
    with pytest.raises(ck.DataError, match="exempt fewer"):
        fit(X, y, ck.SCAD(exempt=range(70)))
    with pytest.raises(ck.DataError, match="'z90' is constant"):
        fit(X.assign(z90=1), y)


def test_the_limit_on_columns():
    z = np.random.default_rng(0).normal(size=(50, 10_001))
    y = 5 * z[:, 9_999] + z[:, -1] / 2
    model = ck.VaryingCoefficientRegressor(loss=SQUARES, penalty=ck.SCAD())
    assert np.flatnonzero(model.fit(z[:, :-1], y).coef_).tolist() == [9_999]
    with pytest.raises(ck.DataError, match="10,000 with a penalty"):
        model.fit(z, y)
