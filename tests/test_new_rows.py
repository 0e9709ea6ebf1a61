"""Predictions for rows that are unlike the fitted ones, and without some effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqrkit as ck


def table(n=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["a", "b", "c"])
    return frame.assign(g=np.resize(["p", "q", "r"], n), e=rng.normal(size=n))


def test_a_far_rows_interval_is_that_of_least_squares_theory():
    frame = table(2000).eval("y = a + b + e")
    model = ck.fit("y ~ a + b", frame, loss=ck.SquaredError())
    new = pd.DataFrame({"a": [0.5, 30], "b": [0.5, -9]})
    with pytest.warns(ck.ExtrapolationWarning, match="1 of 2 rows are unlike"):
        widths = np.ptp(model.predict_interval(new), axis=1)
    X, far = np.c_[np.ones(2000), frame[["a", "b"]]], np.r_[1, new.iloc[1]]
    assert widths[1] / widths[0] == pytest.approx(
        np.sqrt(1 + far @ np.linalg.solve(X.T @ X, far)), 0.05
    )


@pytest.mark.parametrize("formula", ["y ~ te(a, b)", "y ~ b | a", "y ~ a + b"])
def test_a_row_off_the_ridge_of_the_data_gets_a_warning_and_a_wider_interval(formula):
    frame = table(3300).eval("b = a + b / 10").eval("y = a + b + e / 5")
    model, new = ck.fit(formula, frame[:300]), pd.DataFrame({"a": [0.5, 0.95], "b": [0.55, 0.05]})
    with pytest.warns(ck.ExtrapolationWarning, match="1 of 2 rows are unlike"):
        usual, far = np.ptp(model.predict_interval(new, 0.95), axis=1)
    assert far > 1.1 * usual
    if "te" in formula:
        band = model.effect("te(a, b)", new).iloc[1]
        assert far > 0.9 * (band.upper - band.lower)
    model.predict(frame[300:].query("0.05 < a < 0.95"))  # any warning fails the test


def test_a_ridge_among_more_columns_than_rows_finds_ordinary_rows_ordinary():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(240, 60)), rng.normal(size=40)
    model = ck.VaryingCoefficientRegressor(penalty=ck.ElasticNet(0.5, l1_ratio=0)).fit(X[:40], y)
    assert np.ptp(model.predict_interval(X[40:]), axis=1).max() < 5


@pytest.mark.parametrize("formula", ["y ~ s(a, by=g)", "y ~ g + s(a) + s(a, by=g)"])
def test_a_groups_curve_warns_beyond_that_groups_rows(formula):
    frame = table().assign(a=lambda f: f.a * np.where(f.g == "p", 0.3, 1)).eval("y = a + e")
    model = ck.fit(formula, frame)
    model.predict({"a": [0.9, 0.2], "g": ["q", "p"]})
    with pytest.warns(ck.ExtrapolationWarning) as caught:
        model.predict({"a": [0.9], "g": ["p"]})
    assert any("where 'g' is 'p'" in str(each.message) for each in caught)


def test_the_spread_warns_beyond_its_column():
    model = ck.fit("y ~ a", table(500).eval("y = a + (0.2 + a) * e"), spread="auto")
    model.predict({"a": [1.2]})
    with pytest.warns(ck.ExtrapolationWarning, match="spread is held"):
        model.predict_interval({"a": [1.2]})


@pytest.mark.filterwarnings("ignore::cqrkit.errors.ExtrapolationWarning")
@pytest.mark.parametrize("before", ["", "s(b) + "])
@pytest.mark.parametrize(("extrapolate", "slope"), [("constant", 0), ("linear", 2)])
def test_a_curve_and_its_slope_agree_beyond_the_data(before, extrapolate, slope):
    frame, at = table().eval("y = 2 * a + e / 20"), np.array([-2, -1, 2, 3])
    model = ck.fit(f"y ~ {before}s(a, extrapolate='{extrapolate}')", frame)
    model = pickle.loads(pickle.dumps(model))
    curve, slopes = model.effect("s(a)", at), model.effect("s(a)", at, derivative=1).estimate
    assert_allclose(slopes, slope, atol=0.15)
    assert_allclose(np.diff(curve.estimate)[::2], slopes[::2], atol=1e-9)
    assert_allclose(np.diff(model.predict({"a": at, "b": [0.5] * 4})), np.diff(curve.estimate))
    assert not model.effect("s(a)", at, derivative=2).to_numpy().any()
    intervals = model.predict_interval({"a": at, "b": [0.5] * 4})
    for widths in (np.array(curve.upper - curve.lower), np.ptp(intervals, axis=1)):
        assert (widths[3] > 1.2 * widths[2]) == (widths[0] > 1.2 * widths[1]) == bool(slope)


@pytest.mark.parametrize("options", [{"period": 1}, {"shape": (0, 1)}, {"extrapolate": "cubic"}])
def test_a_curve_that_cannot_continue_is_refused(options):
    with pytest.raises(ck.ParameterError, match=r"drop one of the two|extrapolate"):
        ck.Curve("a", **{"extrapolate": "linear", **options})


def test_a_surface_gets_more_pieces_or_else_a_note():
    frame = table(1000)
    truth = np.sin(14 * frame.a) * np.cos(14 * frame.b)
    frame["y"] = truth + 0.3 * frame.e
    model = ck.fit("y ~ te(a, b)", frame)
    band = model.effect("te(a, b)", frame)
    assert (truth - truth.mean()).between(band.lower, band.upper).mean() > 0.9
    assert "pieces" not in str(model.summary().to_dict()["notes"])
    assert "more pieces" in str(
        ck.fit("y ~ te(a, b, pieces=4)", frame).summary().to_dict()["notes"]
    )


class Line(ck.Effect):
    def basis(self, values):
        return values[:, None]


def test_an_effect_of_ones_own_that_misses_a_wiggle_gets_a_note():
    frame = table()
    for signal, is_noted in (frame.a, False), (3 * np.sin(20 * frame.a), True):
        model = ck.fit("y ~ b", frame.assign(y=signal + frame.e), effects=[Line("a")])
        assert ("finer detail" in str(model.summary())) == is_noted


@pytest.mark.parametrize("slopes", ["common", "shrunk"])
def test_an_excluded_effect_needs_no_column(slopes):
    frame = table().eval("y = sin(4 * a) + 3 * log(c) + b")
    frame["y"] += table(seed=1).e / 3
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((300 * frame.a).round(), "D")
    model = ck.fit("y ~ b + s(day) + s(log(c)) + s(e, by=g)", frame, slopes=slopes)
    without = model.predict(frame.drop(columns="c"), exclude="s(log(c))")
    assert_allclose(without, model.fitted_ - model.effect("s(log(c))", frame).estimate)
    median = model.predict_quantiles(frame.assign(c=np.nan), 0.5, exclude="s(log(c))")[:, 0]
    assert np.std(median - without) < 0.1
    without = model.predict(frame[["b", "c"]], exclude=["s(day)", "s(e, by=g)"])
    assert without.mean() == pytest.approx(frame.y.mean(), abs=0.1)  # the intercept stays
    with pytest.raises(ck.DataError, match="'c'"):
        model.predict(frame.drop(columns="c"), exclude="s(e, by=g)")


def test_the_kernels_curves_can_be_excluded_too():
    frame = table().eval("y = a * b + c + e")
    X = frame[["a", "b", "c"]]
    model = ck.VaryingCoefficientRegressor("a", ["b"], bandwidth=0.3).fit(X, frame.y)
    expected = model.predict(X.assign(b=0))
    for new in (X[["c", "a"]], X.to_numpy()):
        assert_allclose(model.predict(new, exclude="s(a, by=b)"), expected, atol=1e-12)


def test_a_censored_response_gets_its_own_note():
    frame = table().assign(y=lambda f: np.minimum(3 * f.a + f.e, 2))
    notes = str(ck.fit("y ~ a", frame, bounds=(None, 2)).summary().to_dict()["notes"])
    assert "censored" in notes and "towards 0" in notes and "jitter" not in notes
    counts = ck.fit("y ~ a", frame.assign(y=(frame.a + frame.e).round().abs())).summary()
    assert "censored" not in str(counts)


def test_a_zero_among_many_lies_in_the_middle_of_their_share():
    frame = table(1500).assign(y=lambda f: np.exp(f.e) * (f.b > 0.6 + 0.2 * f.a))
    model = ck.fit("y ~ s(a)", frame, slopes="shrunk", bounds=(0, None))
    assert_allclose(model.centile({"a": [0.1, 0.9]}, [0, 0]), [0.31, 0.39], atol=0.05)
