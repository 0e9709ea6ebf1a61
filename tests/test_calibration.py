"""Predicted quantiles keep to their bounds and their levels, or a warning says that they do not."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cqrkit as ck

quietly = pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")
SETTINGS = {
    "kernel": {"bandwidth": 0.2},
    "squares": {"loss": ck.SquaredError(), "smoother": "spline"},
    "spread": {"spread": "auto", "smoother": "spline"},
    "shrunk": {"slopes": "shrunk"},
    "separate": {"slopes": "separate", "smoother": "spline", "loss": ck.CompositeQuantile(3)},
}


def positive(n=400, seed=0):
    rng = np.random.default_rng(seed)
    u, a = rng.uniform(size=(2, n))
    return pd.DataFrame({"u": u, "a": a, "y": rng.gamma(2, np.exp(1 + 2 * u + 1.5 * a) / 2)})


def coverage(model, new, level):
    low, high = model.predict_interval(new, level).T
    return new.y.between(low, high)


@quietly
@pytest.mark.parametrize("name", SETTINGS)
def test_bounds_clip_the_quantiles_and_centiles_undo_them(name):
    frame, taus = positive(), [0.02, 0.25, 0.5, 0.66, 0.97]
    free = ck.fit("y ~ a | u", frame, **SETTINGS[name])
    top = frame.y.max()
    bounded = ck.fit("y ~ a | u", frame, bounds=(0, top), **SETTINGS[name])
    new = frame.assign(a=3 * frame.a - 1)
    quantiles = free.predict_quantiles(new, taus)
    assert quantiles.min() < 0 and np.diff(quantiles).min() >= 0
    assert_allclose(bounded.predict_quantiles(new, taus), np.clip(quantiles, 0, top))
    assert_allclose(bounded.predict(new), np.clip(free.predict(new), 0, top))
    for tau, values in zip(taus, free.predict_quantiles(frame, taus).T, strict=True):
        assert_allclose(free.centile(frame, values), tau, atol=2e-3)


@quietly
def test_centiles_of_new_rows_are_uniform():
    model, new = ck.fit("y ~ a | u", positive(1500), **SETTINGS["spread"]), positive(2000, seed=1)
    places = model.centile(new, new.y)
    assert 0 < places.min() < places.max() < 1
    assert stats.kstest(places, "uniform").statistic < 0.05
    assert np.isnan(model.centile(new[:2], [np.nan, 1.0])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [((5, None), ck.DataError, "bounds"), ((1, 0), ck.ParameterError, "bounds")],
)
def test_wrong_bounds_are_refused(bounds, error, message):
    with pytest.raises(error, match=message):
        ck.fit("y ~ a", positive(), bounds=bounds)


def test_negative_quantiles_of_a_positive_response_bring_a_note():
    frame = positive()
    with pytest.warns(ck.CalibrationWarning) as caught:
        ck.fit("y ~ a | u", frame, spread="auto").predict_interval(frame, 0.9)
    assert any("bounds=(0, None)" in str(each.message) for each in caught)


def test_the_warning_names_the_place_and_a_remedy_that_works():
    rng = np.random.default_rng(0)
    u = rng.uniform(size=800)
    frame = pd.DataFrame({"u": u, "y": np.sin(4 * u) + (0.1 + u) * rng.normal(size=800)})
    model = ck.fit("y ~ 1 | u", frame, smoother="spline")
    with pytest.warns(ck.CalibrationWarning, match=r"where .* is from .*spread=\"auto\""):
        model.predict_interval(frame)
    mended = ck.fit("y ~ 1 | u", frame, smoother="spline", spread="auto")
    assert coverage(mended, frame, 0.8).mean() == pytest.approx(0.8, abs=0.03)
    crosses = [
        any(line.get_marker() == "X" for ax in ck.plots.calibration(each) for line in ax.lines)
        for each in (model, mended)
    ]
    plt.close("all")
    assert crosses == [True, False]


def test_a_right_model_seldom_gets_a_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(60):
            rng = np.random.default_rng(seed)
            X = rng.normal(size=(200, 2))
            model = ck.VaryingCoefficientRegressor().fit(X, X[:, 0] + rng.standard_t(4, 200))
            model.predict_interval(X[:1])
    assert len(caught) <= 2


def test_a_level_that_the_rows_cannot_support_gets_a_warning():
    X = np.random.default_rng(0).normal(size=(20, 4))
    model = ck.VaryingCoefficientRegressor(spread="auto").fit(X[:, :3], X.sum(axis=1))
    with pytest.warns(ck.CalibrationWarning, match="needs at least 199 independent rows"):
        model.predict_interval(X[:, :3], 0.99)


def test_a_mostly_zero_response():
    rng = np.random.default_rng(0)
    u = rng.uniform(size=2000)
    frame = {"u": u, "y": rng.lognormal(3, 0.6, 2000) * (rng.uniform(size=2000) < 0.4 * u)}
    new, loss = {"u": [0.05, 0.5, 0.95]}, ck.CompositeQuantile(19)
    with pytest.warns(ck.CalibrationWarning, match='slopes="shrunk"'):
        ck.fit("y ~ s(u)", frame, spread="auto", bounds=(0, None)).predict_quantiles(new, 0.95)
    model = ck.fit("y ~ s(u)", frame, loss=loss, slopes="shrunk", bounds=(0, None))
    assert_allclose(model.predict_quantiles(new, 0.95)[:, 0], [0, 30, 39], atol=5)


@quietly
def test_every_level_of_a_bounded_score_keeps_its_shape():
    rng = np.random.default_rng(0)
    age = rng.uniform(8, 36, 400)
    score = rng.binomial(680, special.expit((age - 25) / 3.5 + 1.2 * rng.normal(size=400)))
    options = {"shape": {"baseline": "increasing"}, "bounds": (0, 680), "slopes": "shrunk"}
    model = ck.fit("y ~ 1 | age", {"y": score, "age": age}, **options)
    quantiles = model.predict_quantiles({"age": np.sort(age)}, [0.05, 0.1, 0.5, 0.85, 0.95])
    assert quantiles.min() >= 0 and quantiles.max() <= 680
    assert np.diff(quantiles, axis=0).min() > -1e-4


@quietly
def test_intervals_hold_in_new_clusters():
    def clustered(count, seed):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.normal(size=(count, 4)), columns=["a", "b", "c", "shared"])
        frame = frame.assign(g=np.arange(count)).loc[np.arange(20 * count) // 20]
        return frame.assign(y=frame.a + frame.shared + 0.2 * rng.normal(size=len(frame)))

    new = clustered(500, seed=100)
    models = (ck.fit("y ~ a + b + c", clustered(40, seed), clusters="g") for seed in range(30))
    assert 0.88 < np.mean([coverage(model, new, 0.9).mean() for model in models]) < 0.93


@quietly
def test_an_idle_factor_does_not_hide_the_spread():
    def sample(n, seed):
        rng = np.random.default_rng(seed)
        x, group = rng.lognormal(size=n), rng.integers(25, size=n).astype(str)
        return pd.DataFrame({"x": x, "group": group, "y": 2 * x + x * rng.normal(size=n)})

    new = sample(5000, seed=100)
    models = [ck.fit("y ~ x + group", sample(1000, seed), spread="auto") for seed in range(4)]
    covered = sum(coverage(model, new, 0.9) for model in models) / len(models)
    assert_allclose(covered.groupby(pd.qcut(new.x, 5), observed=True).mean(), 0.9, atol=0.04)
