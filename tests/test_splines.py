"""The estimator with smoother="spline"."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import cqrkit as ck

GRID = np.linspace(0.05, 0.95, 200)


def sample(n=300, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    X["u"] = rng.uniform(size=n)
    return X, np.sin(6 * np.pi * X.u) + X.x * X.u + 2 * X.z + noise * rng.normal(size=n)


def model(varying=("x",), **arguments):
    return ck.VaryingCoefficientRegressor("u", list(varying), **{"smoother": "spline", **arguments})


def error(fitted):
    return np.sqrt(np.mean((fitted.baseline(GRID) - np.sin(6 * np.pi * GRID)) ** 2))


def test_each_curve_gets_its_own_smoothness():
    fitted = model().fit(*sample())
    assert fitted.curve_df_["baseline"] > 8 > 3.5 > fitted.curve_df_["x"]
    assert error(fitted) < 0.13
    assert_allclose(fitted.varying_coef(GRID)[:, 0], GRID, atol=0.13)


def test_the_estimator_is_the_joint_stage():
    X, y = sample()
    fit = ck.JointStage(ck.Data(y, X.u, x=X[["x"]], z=X[["z", "w"]])).solve()
    assert_allclose(model().fit(X, y).coef_, fit.beta, atol=1e-9)


def test_units_origins_and_the_order_of_rows_do_not_matter():
    X, y = sample()
    y = y + X.z * np.random.default_rng(1).normal(size=300)
    moved = X.assign(u=1e6 + 50 * X.u, x=100 + X.x / 10, z=1e-6 * X.z)
    other = model(spread="auto").fit(moved[::-1], (1e9 * y + 1e10)[::-1])
    expected = model(spread="auto").fit(X, y).predict_quantiles(X)
    assert_allclose(other.predict_quantiles(moved) / 1e9 - 10, expected, atol=1e-4)


def test_a_weight_of_two_is_the_row_twice():
    X, y = sample()
    weights = np.arange(300) % 3
    rows = np.repeat(np.arange(300), weights)
    weighted = model(spread="auto").fit(X, y, weights)
    repeated = model(spread="auto").fit(X.iloc[rows], y.iloc[rows])
    inside = X.iloc[rows]
    assert_allclose(weighted.predict_quantiles(inside), repeated.predict_quantiles(inside))


def test_gross_outliers_do_not_move_the_fit():
    X, y = sample()
    assert error(model(spread="auto").fit(X, y.where(X.index % 25 > 0, 1e14))) < 0.2


@pytest.mark.parametrize("loss", [None, ck.Quantile(0.9), ck.SquaredError()])
def test_data_without_noise_are_fitted_closely(loss):
    X, y = sample(noise=0)
    assert_allclose(model(loss=loss, spread="auto").fit(X, y).predict(X), y, atol=5e-3)


def test_a_wiggle_finer_than_the_pieces_gets_more_of_them():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"u": rng.uniform(size=1500)})
    truth = np.sin(50 * np.pi * X.u)
    fitted = model([]).fit(X, truth + 0.3 * rng.normal(size=1500))
    assert np.std(fitted.predict(X) - truth) < 0.12


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    word=st.sampled_from(["increasing", "decreasing", "convex", "concave"]),
    curve=st.sampled_from([0, 1]),
)
def test_a_shape_holds_at_every_index_value(seed, word, curve):
    X, y = sample(100, seed)
    X["x"] += 2
    fitted = model(shape={["baseline", "x"][curve]: [word, (-0.3, 0.6)]}).fit(X, y)
    u = np.linspace(X.u.min(), X.u.max(), 3000)
    values = np.c_[fitted.baseline(u), fitted.varying_coef(u)][:, curve]
    sign = 1 if word in ("increasing", "convex") else -1
    assert (sign * np.diff(values, 1 if word.endswith("ing") else 2)).min() > -1e-9
    assert -0.3 - 1e-9 <= values.min() <= values.max() <= 0.6 + 1e-9


def test_a_periodic_curve_repeats_and_joins_smoothly():
    X, y = sample()
    days = np.random.default_rng(1).integers(50, size=300)
    fitted = model(smoother=ck.Spline(period=24)).fit(X.assign(u=24 * (X.u + days)), y)
    assert_allclose(fitted.baseline(24 * (GRID + 1000)), np.sin(6 * np.pi * GRID), atol=0.35)
    across = fitted.varying_coef(np.linspace(-2, 2, 4001) + X.u.min() * 24)[:, 0]
    assert np.abs(np.diff(across, 2)).max() < 1e-5


def test_a_further_smooth_term():
    X, y = sample(500)
    fitted = model(smooth=["w"], shape={"w": "convex"}).fit(X, y + X.w**2)
    w = np.linspace(-2, 2, 50)
    assert (fitted.linear_names_, fitted.smooth_names_) == (["z"], ["w"])
    assert_allclose(fitted.smooth_term("w", w), w**2 - np.mean(X.w**2), atol=0.2)
    assert np.diff(fitted.smooth_term("s(w)", w), 2).min() > -1e-9
    assert np.std(fitted.predict(X) - y - X.w**2) < 0.55
    with pytest.warns(ck.ExtrapolationWarning, match="'w'"):
        fitted.predict(X.assign(w=50.0))


def test_without_an_index_the_first_smooth_column_serves():
    X, y = sample()
    additive = ck.VaryingCoefficientRegressor(smoother="spline", smooth=["u", "w"]).fit(X, y)
    assert_allclose(additive.predict(X), model([], smooth=["w"]).fit(X, y).predict(X))


def test_penalties_drop_idle_columns_and_curves():
    X, y = sample()
    X["idle"] = np.random.default_rng(1).normal(size=300)
    fitted = model(["x", "idle"], penalty=ck.SCAD(), curve_penalty=ck.CurveLasso()).fit(X, y)
    assert_array_equal(fitted.coef_ != 0, [True, False])
    assert_array_equal(fitted.varying_coef(GRID).any(axis=0), [True, False])
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


def test_constraints_keep_the_meaning_that_they_have_with_the_kernel():
    fitted = model(
        smoother=ck.Spline(6),
        beta_constraints=lambda beta: [beta["z"] <= 1.9],
        curve_constraints=lambda alpha, u: [alpha["x"] <= 0.5] if u > 0.6 else [],
    ).fit(*sample())
    assert fitted.coef_[0] == pytest.approx(1.9)
    assert fitted.varying_coef(GRID[GRID > 0.65]).max() == pytest.approx(0.5, abs=1e-2)


def test_standard_errors_are_close_to_the_bootstraps_and_bands_hold_the_truth():
    fitted = model().fit(*sample(600))
    assert_allclose(fitted.standard_errors(), fitted.bootstrap(200).standard_errors(), rtol=0.25)
    bands = fitted.bands(GRID, simultaneous=True)
    truth = np.c_[np.sin(6 * np.pi * GRID), GRID]
    assert ((bands.lower <= truth) & (truth <= bands.upper)).all()
    assert np.median(bands.upper - bands.lower) < 0.7
    assert fitted.constancy_test("x").p_value < 1e-6


def test_bands_are_blank_where_a_column_does_not_vary():
    X, y = sample()
    X["x"] = (X.x > 0) * (X.u > 0.5) * 1.0
    with pytest.warns(ck.CqrkitWarning, match="'x' does not vary where 'u' is from"):
        fitted = model().fit(X, y)
    blank = np.isinf(fitted.bands([0.25, 0.75]).upper)
    assert_array_equal(blank, [[False, True], [False, False]])


def test_the_smoothness_does_not_take_cluster_effects_for_a_curve():
    found = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        clusters = np.arange(400) // 10
        X = pd.DataFrame({"u": rng.uniform(size=40)[clusters]})
        y = X.u + rng.normal(size=40)[clusters] + 0.3 * rng.normal(size=400)
        found.append(
            [model([]).fit(X, y, clusters=c).curve_df_["baseline"] for c in (clusters, None)]
        )
    allowed, ignored = np.median(found, axis=0)
    assert allowed < 4 < 10 < ignored


def test_survey_weights_with_a_cluster_for_each_row_keep_the_smoothness():
    X, y = sample()
    weighted = model().fit(X, y, np.full(300, 500.0), clusters=np.arange(300))
    assert weighted.curve_df_ == pytest.approx(model().fit(X, y).curve_df_, abs=1.5)


def test_a_whole_model_is_stored_summarised_and_drawn():
    X, y = sample()
    y = y + X.w**2 + X.z * np.random.default_rng(1).normal(size=300)
    fitted = model(smooth=["w"], shape={"x": (0, None)}, spread="auto")
    fitted.fit(X, y, clusters=np.arange(300) // 3)
    stored = pickle.loads(pickle.dumps(fitted))
    assert_array_equal(stored.predict_interval(X), fitted.predict_interval(X))
    assert str(stored.summary()) == str(fitted.summary())
    assert_array_equal(clone(stored).fit(X, y, clusters=np.arange(300) // 3).coef_, fitted.coef_)
    rows = {row["name"]: row["df"] for row in fitted.summary().to_dict()["curves"]}
    assert rows == dict(zip(["baseline", "x", "s(w)"], fitted.curve_df_.values(), strict=True))
    assert [ax.get_xlabel() for ax in stored.plot()] == ["u", "u", "w"]
    assert fitted.bands().lower[:, 1].min() > -1e-9
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"smoother": "kernel", "shape": {"x": "convex"}}, 'use smoother="spline"'),
        ({"smoother": "kernel", "smooth": ["w"]}, 'use smoother="spline"'),
        ({"smoother": "splines"}, "smoother must be 'kernel' or 'spline'"),
        ({"bandwidth": 0.1}, "belongs to the kernel smoother"),
        ({"shape": {"z": "convex"}}, "use beta_constraints"),
        ({"shape": {"x": "rising"}}, "must be one of 'increasing'"),
        ({"shape": {"x": (1, 0)}}, "lower one first"),
        ({"shape": {"x": ["convex", "concave"]}}, "drop one"),
        ({"shape": {"w": (0, 1)}, "smooth": ["w"]}, "takes no bounds"),
        ({"shape": "increasing", "smoother": ck.Spline(period=1)}, "periodic curve"),
        ({"smooth": ["x"]}, "drop it from smooth"),
        ({"spread": ["v"]}, "not a column"),
        ({"spread": True}, "spread must be"),
        ({"spread": "auto", "cov_type": "iid"}, "drop it"),
    ],
)
def test_refusals_name_the_remedy(arguments, message):
    with pytest.raises(ck.ParameterError, match=message):
        model(**arguments).fit(*sample(50))


@pytest.mark.parametrize("options", [{"pieces": 0}, {"order": 4}, {"roughness": -1}, {"period": 0}])
def test_a_splines_options_are_checked(options):
    with pytest.raises(ck.ParameterError, match=next(iter(options))):
        ck.Spline(**options)


def test_the_number_of_levels_is_chosen_and_then_fitted_as_if_given():
    X, y = sample(150)
    chosen = model(loss=ck.CompositeQuantile("cv")).fit(X, y)
    assert chosen.loss_.q == min(chosen.q_scores_, key=chosen.q_scores_.get)
    assert_array_equal(chosen.coef_, model(loss=chosen.loss_).fit(X, y).coef_)


def test_a_fixed_curve_penalty_keeps_the_curves_that_the_path_has_at_that_strength():
    X, y = sample()
    path = model(["x", "w"], curve_penalty=ck.CurveLasso()).fit(X, y).curve_path_
    for count in range(3):
        place = np.flatnonzero(path.df == count)[0]
        fixed = model(["x", "w"], curve_penalty=ck.CurveLasso(path.lambdas[place])).fit(X, y)
        assert_array_equal(fixed.varying_coef(GRID).any(axis=0), path.betas[place] > 0)
        assert fixed.summary().to_dict()["curve_penalty"]["lambda"] == path.lambdas[place]
