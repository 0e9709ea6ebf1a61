"""The estimator as scikit-learn sees it, and its special cases."""

import pickle

import numpy as np
import pytest
from samples import as_data, example1, model
from sklearn.base import clone
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cqrkit as ck

X, y = example1(idle=2)

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": "its data have more columns than rows",
}


@pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")
@parametrize_with_checks(
    [ck.VaryingCoefficientRegressor(), ck.VaryingCoefficientRegressor(0, penalty=ck.SCAD())],
    expected_failed_checks=lambda model: {} if model.penalty else EXPECTED_FAILURES,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_estimator_only_chains_the_public_stages():
    data = as_data(X, y)
    pilot = ck.LocalStage(data, bandwidth=0.128).solve()
    selected = ck.SelectStage(ck.RefitStage(data, pilot), ck.SCAD()).solve()
    curves = ck.LocalStage(data.without_linear(selected.beta), bandwidth=0.128).solve()
    fitted = model(penalty=ck.SCAD()).fit(X, y)
    np.testing.assert_array_equal(fitted.coef_, selected.beta)
    np.testing.assert_array_equal(fitted.varying_coef([0.3, 0.6]), curves.varying_coef([0.3, 0.6]))
    assert fitted.lambda_ == selected.lam


@pytest.mark.filterwarnings("ignore::cqrkit.errors.ExtrapolationWarning")
def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), model(index=0, varying=[1, 2], penalty=ck.SCAD()))
    name = "varyingcoefficientregressor__"
    grid = {f"{name}bandwidth": [0.6, 9.0], f"{name}penalty__lam": [0.1, 50.0]}
    search = GridSearchCV(pipeline, grid, cv=4, error_score="raise").fit(X, y)
    assert search.best_params_ == {f"{name}bandwidth": 0.6, f"{name}penalty__lam": 0.1}


def test_clones_and_pickles():
    fitted = model(penalty=ck.SCAD(), loss=ck.Quantile(), solver="ECOS").fit(X, y)
    new = X.assign(u=0.25 + X.u / 2)
    for copy in pickle.loads(pickle.dumps(fitted)), clone(fitted).fit(X, y):
        np.testing.assert_array_equal(copy.predict(new), fitted.predict(new))


def test_frames_are_matched_by_name():
    fitted = model().fit(X, y)
    other = X[X.columns[::-1]].assign(note="text")
    np.testing.assert_array_equal(fitted.predict(other), fitted.predict(X))


def test_without_an_index_it_is_linear_quantile_regression():
    fitted = ck.VaryingCoefficientRegressor(loss=ck.Quantile(0.31)).fit(X, y)
    expected = QuantileRegressor(quantile=0.31, alpha=0).fit(X, y)
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-7)
    np.testing.assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-7)


def test_with_no_columns_the_intercepts_are_sample_quantiles():
    taus = [0.123, 0.456, 0.789]
    loss = ck.CompositeQuantile(taus=taus, weights=[1, 0, 2])
    fitted = ck.VaryingCoefficientRegressor(loss=loss).fit(X[[]], y)
    expected = np.quantile(y, taus, method="inverted_cdf")
    np.testing.assert_allclose(fitted.predict_quantiles(X[[]])[0], expected)


@pytest.mark.parametrize("columns", [["u"], ["u", "x1"], ["u", "z1"]])
@pytest.mark.parametrize("degree", [1, 2])
def test_polynomial_curves_are_recovered_with_any_part_absent(columns, degree):
    table = X[columns]
    truth = 1 + X.u**degree + (2 - X.u**degree) * table.get("x1", 0) + 3 * table.get("z1", 0)
    varying = [name for name in columns if name == "x1"]
    fitted = model(varying=varying, degree=degree, penalty=ck.SCAD()).fit(table, truth)
    np.testing.assert_allclose(fitted.predict(table), truth, atol=1e-7)


def test_cross_validation_finds_a_bandwidth_near_the_papers():
    fitted = model(bandwidth="cv").fit(*example1(400))
    search = fitted.bandwidth_search_
    assert fitted.bandwidth_ == search.bandwidths[search.scores.argmin()]
    assert 0.06 < fitted.bandwidth_ < 0.17


def test_a_large_fit_is_the_same_on_two_workers_and_close_on_the_automatic_grid():
    table, response = example1(6000)
    exact, two = (
        model(bandwidth=0.065, grid="exact", n_jobs=k).fit(table, response) for k in (1, 2)
    )
    np.testing.assert_array_equal(exact.predict(table), two.predict(table))
    automatic = model(bandwidth=0.065).fit(table, response)
    np.testing.assert_allclose(automatic.coef_, exact.coef_, atol=0.003)
    assert 0 < np.abs(automatic.predict(table) - exact.predict(table)).mean() < 0.01


def test_feature_selectors_drop_the_idle_columns_and_keep_the_index():
    X, y = example1(200, idle=2)
    X = X[["u", "w0", "z1", "w1", "z2"]]
    estimator = ck.VaryingCoefficientRegressor(0, bandwidth=0.3)
    getter = {"importance_getter": "feature_importances_"}
    for selector in (
        RFE(estimator, n_features_to_select=3, **getter),
        SelectFromModel(estimator, threshold=0.5, **getter),
    ):
        assert list(selector.fit(X, y).get_feature_names_out()) == ["u", "z1", "z2"]


def test_importances_follow_the_columns_of_the_table():
    X, y = example1(300, idle=1)
    shuffled = X[["z2", "x2", "w0", "u", "z1", "x1", "z3"]]
    found = dict(zip(shuffled, model().fit(shuffled, y).feature_importances_, strict=True))
    assert max(found, key=found.get) == "u" and min(found, key=found.get) == "w0"
    assert found["z1"] == pytest.approx(2, abs=0.3) and found["x2"] == pytest.approx(0.7, abs=0.25)


def test_clusters_stay_together_in_the_folds():
    X, y = example1(200)
    labels = np.array([f"school {j % 23}" for j in range(200)])
    result = model().fit(X, y, clusters=labels).fitted_result()
    folds = result.sample().folds[result.data.held_at]
    assert {len(set(folds[labels == label])) for label in labels} == {1}
    assert len(set(folds)) == 5


@pytest.mark.parametrize("penalty", [None, ck.SCAD()])
def test_an_oversize_table_is_refused_before_it_is_read(penalty):
    columns = 600 if penalty is None else 50_000
    X = np.broadcast_to(np.nan, (10**8, columns))  # reading it would take terabytes
    with pytest.raises(ck.DataError, match=f"{columns:,} columns and the limit is 500"):
        ck.VaryingCoefficientRegressor(penalty=penalty).fit(X, X[:, 0])


@pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")
def test_cross_validation_does_not_take_the_clusters_errors_for_a_curve():
    errors, at = [], np.linspace(0.1, 0.9, 50)
    for seed in range(6):
        rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(40), 10)
        u = rng.uniform(size=40)[cluster]
        y = u + rng.normal(size=40)[cluster] + 0.3 * rng.normal(size=400)
        fitted = ck.VaryingCoefficientRegressor(0).fit(u[:, None], y, clusters=cluster)
        errors.append(np.sqrt(np.mean((fitted.baseline(at) - at) ** 2)))
    assert np.mean(errors) < 0.45  # following each cluster gives about 0.9


def test_jitter_is_seeded_and_refuses_a_heap_that_it_cannot_spread():
    rng = np.random.default_rng(0)
    X, counts = rng.integers(2, size=(300, 1)), rng.poisson(3, size=300)
    first, second = (ck.VaryingCoefficientRegressor(jitter=True).fit(X, counts) for _ in range(2))
    data = first.fitted_result().data
    assert first.coef_ == second.coef_ and len(np.unique(data.y)) == 300
    np.testing.assert_array_equal(np.round(data.y[data.held_at]), counts)
    with pytest.raises(ck.ParameterError, match="jitter would not spread them"):
        first.fit(X, np.where(counts < 3, 0, rng.lognormal(size=300)))
