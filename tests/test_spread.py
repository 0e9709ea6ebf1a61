"""The model of the spread, and the quantiles and intervals that are predicted from it."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cqrkit as ck

SMOOTHERS = {
    "spline": {"index": "u", "smoother": "spline"},
    "kernel": {"index": "u", "bandwidth": 0.25},
    "linear": {},
}


def sample(n, seed=0, unequal=True):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"u": rng.uniform(size=n), "z": rng.normal(size=n), "g": rng.integers(2, size=n)}
    )
    spread = (0.3 + np.abs(X.z)) * (1 + X.g) if unequal else 1
    return X, X.u + X.z + spread * rng.normal(size=n)


def fit(kind, X, y, **arguments):
    return ck.VaryingCoefficientRegressor(**SMOOTHERS[kind], **arguments).fit(X, y)


def new_rows(X):
    new, y = sample(20_000, seed=1)
    inside = new.u.between(X.u.min(), X.u.max())
    return new[inside], y[inside]


@pytest.mark.filterwarnings(r"ignore:\d\d? of 19980 .* lie well outside")
@pytest.mark.parametrize("kind", SMOOTHERS)
def test_intervals_cover_in_every_group(kind):
    X, y = sample(1000)
    new, truth = new_rows(X)
    groups = [new.g, new.z.abs() > 0.7]

    def coverage(**arguments):
        low, high = fit(kind, X, y, **arguments).predict_interval(new, 0.8).T
        return truth.between(low, high).groupby(groups).mean()

    with warnings.catch_warnings(action="ignore", category=ck.CalibrationWarning):
        assert coverage().min() < 0.6
    assert_allclose(coverage(spread="auto"), 0.8, atol=0.07)


@pytest.mark.filterwarnings(r"ignore:\d of \d+ rows are unlike")
def test_the_default_models_intervals_allow_for_its_overfit():
    shares = []
    for seed in range(8):
        X, y = ck.datasets.make_example1(200, random_state=seed)
        new, truth = ck.datasets.make_example1(1000, random_state=100 + seed)
        inside = new.u.between(X.u.min(), X.u.max())
        model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128).fit(X, y)
        shares.append(truth[inside].between(*model.predict_interval(new[inside]).T).mean())
    assert np.mean(shares) == pytest.approx(0.8, abs=0.03)


def test_named_columns_are_the_only_ones_used():
    X, y = sample(1000)
    with pytest.warns(ck.CalibrationWarning):  # for the column that is left out
        widths = np.diff(fit("spline", X, y, spread=["g"]).predict_interval(X)).ravel()
    # Only the rows at which the fit is less certain than usual have wider intervals.
    assert np.median(widths[X.g == 0]) - widths[X.g == 0].min() < 1e-9
    assert np.ptp(widths[X.g == 0]) < 0.01 * widths.min()
    assert widths[X.g == 1].mean() / widths[X.g == 0].mean() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("kind", ["spline", "linear"])
def test_weighting_by_the_spread_sharpens_the_coefficients(kind):
    errors = []
    for seed in range(12):
        X, y = sample(400, seed)
        errors.append(
            [fit(kind, X, y, spread=spread).coef_[-2:] - [1, 0] for spread in (None, "auto")]
        )
    plain, weighted = np.square(errors).sum(axis=(0, 2))
    assert weighted < 0.8 * plain


def test_the_index_of_an_array_is_named_by_its_position():
    X, y = sample(600, unequal=False)
    model = ck.VaryingCoefficientRegressor(0, smoother="spline", spread=[0])
    model.fit(X.to_numpy(), (y - X.u - X.z) * np.exp(2 * X.u))
    low, high = np.diff(model.predict_interval([[0.1, 0, 0], [0.9, 0, 0]])).ravel()
    assert high / low == pytest.approx(np.exp(1.6), rel=0.3)


def test_squared_error_is_weighted_by_the_inverse_variance():
    X, y = sample(4000)
    root = 1 / ((0.3 + X.z.abs()) * (1 + X.g)).to_numpy()
    design = np.c_[X, np.ones(4000)] * root[:, None]
    best = np.sqrt(np.linalg.inv(design.T @ design).diagonal())[:3]
    fitted = fit("linear", X, y, loss=ck.SquaredError(), spread="auto")
    assert_allclose(fitted.standard_errors(), best, rtol=0.12)


@pytest.mark.parametrize("kind", SMOOTHERS)
def test_equal_spread_leaves_the_fit_nearly_as_it_is(kind):
    X, y = sample(300, unequal=False)
    plain = fit(kind, X, y)
    change = fit(kind, X, y, spread="auto").coef_ - plain.coef_
    assert np.abs(change / plain.standard_errors()).max() < 0.3


@pytest.fixture(scope="module")
def models():
    X, y = sample(200)
    losses = None, ck.Quantile(0.7), ck.SquaredError()
    options = [
        (kind, loss, spread) for kind in SMOOTHERS for loss in losses for spread in (None, "auto")
    ]
    return X, {each: fit(each[0], X, y, loss=each[1], spread=each[2]) for each in options}


@pytest.mark.filterwarnings("ignore::cqrkit.CalibrationWarning")
@settings(max_examples=10, deadline=None, derandomize=True)
@given(taus=st.lists(st.floats(0.001, 0.999), min_size=2, max_size=8))
def test_quantiles_never_cross_nor_depend_on_the_other_levels(models, taus):
    X, fitted = models
    for model in fitted.values():
        found = model.predict_quantiles(X[:20], taus)
        assert np.diff(found[:, np.argsort(taus)]).min() > -1e-9
        assert_allclose(found[:, :1], model.predict_quantiles(X[:20], taus[0]), atol=1e-9)


def test_the_losses_own_levels_agree_however_they_are_asked_for(models):
    X, fitted = models
    for (kind, loss, spread), model in fitted.items():
        if loss is None and (spread or kind == "spline"):
            assert_allclose(model.predict_interval(X), model.predict_quantiles(X)[:, [0, -1]])
        elif isinstance(loss, ck.Quantile):
            assert_allclose(model.predict_quantiles(X, [0.1, 0.7])[:, 1], model.predict(X))


def test_stored_models_predict_the_same_intervals(models):
    X, fitted = models
    for model in fitted.values():
        stored = pickle.loads(pickle.dumps(model))
        assert_array_equal(stored.predict_interval(X, 0.9), model.predict_interval(X, 0.9))


def test_bad_levels_are_refused(models):
    X, fitted = models
    model = fitted["spline", ck.SquaredError(), None]
    for taus in 0, [0.5, 1], [], "median", [np.nan]:
        with pytest.raises(ck.ParameterError, match="taus must be"):
            model.predict_quantiles(X, taus)
    with pytest.raises(ck.ParameterError, match="give taus"):
        model.predict_quantiles(X)
    with pytest.raises(ck.ParameterError, match="level must be"):
        model.predict_interval(X, 80)


def test_the_fan_draws_the_predicted_quantiles_over_rows_that_fill_it():
    X, y = sample(1000)
    model = fit("spline", X, y, spread="auto")
    ax = ck.plots.fan(model, taus=[0.9, 0.1], at={"z": 1.5, "g": 1})
    u = ax.lines[0].get_xdata()
    low, high = (line.get_ydata() for line in ax.lines)
    there = pd.DataFrame({"u": u, "z": 1.5, "g": 1})
    assert_allclose(np.c_[low, high], model.predict_interval(there))
    at, marks = ax.collections[0].get_offsets().T
    inside = (np.interp(at, u, low) < marks) & (marks < np.interp(at, u, high))
    assert inside.mean() == pytest.approx(0.8, abs=0.03)
    plt.close("all")


def test_a_bandwidth_is_chosen_afresh_once_the_rows_are_weighted():
    X, y = sample(400)
    y += np.sin(4 * np.pi * X.u)
    plain = ck.VaryingCoefficientRegressor("u").fit(X, y)
    weighted = ck.VaryingCoefficientRegressor("u", spread="auto").fit(X, y)
    assert weighted.bandwidth_search_.scores.min() < 0.9 * plain.bandwidth_search_.scores.min()


def test_among_very_many_columns_the_spread_follows_a_trend_in_one_with_a_large_effect():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 110))
    spread = np.exp(0.6 * X[:, -1])
    y = 3 * X[:, -1] + spread * rng.normal(size=1500)
    fitted = ck.VaryingCoefficientRegressor(loss=ck.SquaredError(), spread="auto").fit(X, y)
    widths = np.diff(fitted.predict_interval(X)).ravel()
    assert np.corrcoef(widths, spread)[0, 1] > 0.9
