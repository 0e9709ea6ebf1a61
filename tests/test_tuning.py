"""The common bandwidth and the number of levels."""

import numpy as np
import pandas as pd
import pytest
from samples import as_data, example1, model
from scipy import stats

import cqrkit as ck
from cqrkit.kernel import _bandwidth
from cqrkit.kernel._bandwidth import kernel_constants

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.WindowWarning")

X, y = example1()


def sine(n, law, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.uniform(size=n)
    return u[:, None], np.sin(2 * np.pi * u) + law.rvs(n, random_state=rng)


def one_curve(**arguments):
    return ck.VaryingCoefficientRegressor(0, **arguments)


@pytest.mark.parametrize(
    ("kernel", "degree", "expected"),
    [
        (ck.Epanechnikov(), 1, (3 / 5, 1 / 5)),
        (ck.Epanechnikov(), 2, (5 / 4, -1 / 21)),
        (ck.Gaussian(), 1, (1 / (2 * np.sqrt(np.pi)), 1)),
        (ck.Gaussian(), 2, (27 / (32 * np.sqrt(np.pi)), -3)),
    ],
)
def test_kernel_constants_have_their_closed_forms(kernel, degree, expected):
    assert kernel_constants(kernel, degree) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("loss", "law"),
    [
        (ck.SquaredError(), stats.norm(scale=0.5)),
        (ck.CompositeQuantile(9), stats.t(3)),
        (ck.CompositeQuantile(9), stats.cauchy(scale=0.3)),
        (ck.Quantile(0.25), stats.norm(scale=0.2)),
    ],
)
def test_the_plug_in_rule_approaches_the_asymptotic_optimum(loss, law):
    n = 8000
    factor = law.var() if loss == ck.SquaredError() else ck.efficiency(law, loss).r2
    optimum = (15 * factor / (n * (2 * np.pi) ** 4 / 2)) ** 0.2
    fitted = one_curve(loss=loss, bandwidth="plugin").fit(*sine(n, law))
    assert fitted.bandwidth_ == pytest.approx(optimum, rel=0.12)
    assert fitted.bandwidth_search_ is None


def test_the_plug_in_rule_for_local_quadratics():
    n, law = 8000, stats.norm(scale=0.3)
    optimum = (law.var() * 5 / 4 / (8 * (1 / 21 / 24) ** 2 * (2 * np.pi) ** 8 / 2 * n)) ** (1 / 9)
    fitted = one_curve(bandwidth="plugin", degree=2).fit(*sine(n, law))
    assert fitted.bandwidth_ == pytest.approx(optimum, rel=0.15)


@pytest.mark.parametrize("rule", ["cv", "plugin"])
def test_the_bandwidth_ignores_units_an_outlier_and_doubled_rows(rule):
    plain = model(bandwidth=rule).fit(X, y).bandwidth_
    moved = model(bandwidth=rule).fit((X + 40) * 1e3, 1e-6 * y + 1)
    assert moved.bandwidth_ == pytest.approx(1e3 * plain, rel=1e-4)
    doubled = model(bandwidth=rule).fit(X, y, np.full(len(y), 2))
    assert doubled.bandwidth_ == pytest.approx(plain, rel=1e-4)
    spoilt = model(bandwidth=rule).fit(X, y.mask(y.index == 7, 1e12))
    assert spoilt.bandwidth_ == pytest.approx(plain, rel=0.1)


def test_the_search_ends_between_two_worse_bandwidths():
    search = model(bandwidth="cv").fit(X, y).bandwidth_search_
    assert (np.diff(search.bandwidths) > 0).all()
    assert 0 < search.best == search.scores.argmin() < len(search.scores) - 1


@pytest.mark.parametrize("rule", ["cv", "plugin", "per-curve"])
def test_a_fine_wiggle_is_not_overlooked(rule):
    rng = np.random.default_rng(0)
    u = rng.uniform(size=1000)
    truth = np.sin(50 * np.pi * u)
    fitted = one_curve(bandwidth=rule).fit(u[:, None], truth + 0.3 * rng.normal(size=1000))
    assert np.mean((fitted.baseline(u) - truth) ** 2) < 0.05


@pytest.mark.parametrize("rule", ["cv", "plugin"])
def test_a_subsample_is_rescaled_to_the_whole(rule, monkeypatch):
    table, response = sine(16_000, stats.norm(scale=0.5))
    monkeypatch.setattr(_bandwidth, "_MOST_ROWS", 1000)
    optimum = (15 * 0.25 / (16_000 * (2 * np.pi) ** 4 / 2)) ** 0.2  # the subsample's is 1.74 times
    fitted = one_curve(bandwidth=rule, loss=ck.SquaredError()).fit(table, response)
    assert fitted.bandwidth_ == pytest.approx(optimum, rel=0.3)


def test_the_folds_of_a_tied_index_differ_as_random_ones_do():
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=5000), rng.integers(50, size=(5000, 1))
    sample = one_curve(bandwidth=5.0).fit(u, y).fitted_result().sample()
    data = sample.data
    cells = pd.Series(data.y).groupby([data.u, sample.folds]).mean().unstack()
    assert cells.var(axis=1).mean() == pytest.approx(1 / 20, rel=0.3)


def test_rows_that_repeat_by_chance_count_as_observations():
    rng = np.random.default_rng(0)
    hour = rng.integers(24, size=10_000)
    mean = 0.5 + 0.3 * np.sin(np.pi * hour / 6)
    counts = rng.binomial(3, mean)  # fewer than 100 distinct rows
    with pytest.warns(ck.CqrkitWarning, match="narrowest"):
        fitted = one_curve(loss=ck.SquaredError()).fit(hour[:, None], counts)
    assert np.abs(fitted.baseline(hour) - 3 * mean).max() < 0.15


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("rule", ["cv", "plugin"])
def test_the_widest_bandwidth_is_reported(rule, degree):
    with pytest.warns(ck.CqrkitWarning, match="widest it tried"):
        fitted = model(bandwidth=rule, degree=degree).fit(X, X.u * X.x1 + X.z1)
    assert "widest it tried" in fitted.warnings_[0]
    assert fitted.bandwidth_ == pytest.approx(2 * np.ptp(X.u), rel=0.02)


@pytest.mark.parametrize("rule", ["cv", "plugin"])
def test_the_narrowest_bandwidth_is_reported(rule):
    rng = np.random.default_rng(0)
    month = rng.integers(12, size=600)
    with pytest.warns(ck.CqrkitWarning, match="narrowest"):
        fitted = one_curve(bandwidth=rule).fit(
            month[:, None], 10 * np.sin(month) + rng.normal(size=600)
        )
    assert 0.9 < fitted.bandwidth_ <= 1  # each month has a window to itself


@pytest.mark.parametrize(("law", "allowed"), [(stats.uniform(), {9, 19}), (stats.t(0.7), {1, 3})])
def test_cross_validation_prefers_the_efficient_number_of_levels(law, allowed):
    assert min([1, 3, 5, 9, 19], key=lambda q: ck.efficiency(law, q).r2) in allowed
    rng = np.random.default_rng(0)
    z = rng.normal(size=(400, 30))
    fitted = ck.VaryingCoefficientRegressor(loss=ck.CompositeQuantile("cv"))
    fitted.fit(z, z[:, 0] + law.rvs(400, random_state=rng))
    assert fitted.loss_.q == min(fitted.q_scores_, key=fitted.q_scores_.get)
    assert fitted.loss_.q in allowed


def test_the_chosen_levels_give_the_fit_that_asking_for_them_gives():
    chosen = model(loss=ck.CompositeQuantile("cv", weights="adaptive")).fit(X, y)
    asked = model(loss=ck.CompositeQuantile(chosen.loss_.q, weights="adaptive")).fit(X, y)
    np.testing.assert_array_equal(chosen.predict(X), asked.predict(X))
    assert list(chosen.q_scores_) == [1, 3, 5, 9, 19]
    assert asked.q_scores_ is None
    assert repr(chosen.loss) == "CompositeQuantile('cv', weights='adaptive')"
    assert ck.CompositeQuantile("cv") != ck.CompositeQuantile(9)


def test_a_fold_may_lack_a_rare_column():
    table = X.assign(rare=X.index == 3)
    fitted = ck.VaryingCoefficientRegressor(loss=ck.CompositeQuantile("cv")).fit(table, y)
    assert np.isfinite(list(fitted.q_scores_.values())).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda loss: ck.LocalStage(as_data(X, y), loss, bandwidth=0.2), "use the estimator"),
        (lambda loss: ck.RefitStage(ck.Data(y, z=X), loss=loss), "use the estimator"),
        (lambda loss: ck.efficiency(stats.norm(), loss), "no levels"),
        (lambda _: ck.CompositeQuantile("cv", taus=[0.5]), "no taus"),
        (lambda _: ck.CompositeQuantile("cv", weights=np.ones(9)), "no weights"),
        (lambda _: ck.CompositeQuantile("bic"), "'cv' or a whole number"),
    ],
)
def test_unchosen_levels_are_refused(make, message):
    with pytest.raises(ck.ParameterError, match=message):
        make(ck.CompositeQuantile("cv"))
