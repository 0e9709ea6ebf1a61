"""Bands for the curves, and the test that a curve is constant."""

import numpy as np
import pandas as pd
import pytest
from samples import example1, model
from scipy import stats

import cqrkit as ck
from cqrkit.inference._plain_model import PlainModel
from cqrkit.inference._tube import tube_multiplier


def truth(u):
    return np.c_[0 * u, np.sin(6 * np.pi * u), np.sin(2 * np.pi * u)]


def holds(bands, curves):
    return (bands.lower <= curves) & (curves <= bands.upper)


def test_bands_hold_the_models_own_curves_and_nest():
    fitted = model().fit(*example1())
    bands = fitted.bands()
    assert bands.names == ["baseline", "x1", "x2"] and bands.estimate.shape == (101, 3)
    own = np.c_[fitted.baseline(bands.u), fitted.varying_coef(bands.u)]
    assert bands.estimate == pytest.approx(own) and holds(bands, bands.estimate).all()
    for wider in fitted.bands(level=0.99), fitted.bands(simultaneous=True):
        assert holds(wider, bands.lower).all() and holds(wider, bands.upper).all()
        assert np.mean(wider.upper - wider.lower) > 1.25 * np.mean(bands.upper - bands.lower)
    assert fitted.bands(bands.u[[70, 3]]).upper == pytest.approx(bands.upper[[70, 3]])
    with pytest.warns(ck.ExtrapolationWarning):
        assert fitted.bands([7.0]).lower == pytest.approx(bands.lower[-1:])


def test_least_squares_bands_have_the_variance_of_a_weighted_quadratic_fit():
    X, y = example1()
    X = X[["u", "x1", "x2"]].assign(x1=3 * X.x1 + 2)
    fitted = model(loss=ck.SquaredError(), bandwidth=0.25, cov_type="iid").fit(X, y)
    ends = X.u.min(), X.u.max()
    bands = fitted.bands(ends, level=0.999)  # wide enough to hold the estimate unaided
    for g, point in enumerate(ends):
        t = (X.u.to_numpy()[:, None] - point) / 0.25
        design = np.hstack([t**k * np.c_[np.ones(200), X.x1, X.x2] for k in range(3)])
        weighted = design.T * np.maximum(1 - t[:, 0] ** 2, 0)
        rows = np.linalg.solve(weighted @ design, weighted)[:3]
        assert (bands.lower + bands.upper)[g] / 2 == pytest.approx(rows @ y)
        ratios = (bands.upper - bands.lower)[g] / np.linalg.norm(rows, axis=1)
        assert ratios == pytest.approx(ratios[0])


def test_large_samples_have_r1_for_the_baseline_and_r2_for_the_coefficients():
    rng, n, law = np.random.default_rng(0), 30_000, stats.lognorm(1)
    X = np.c_[rng.uniform(size=n), rng.normal(size=n)]
    fitted = ck.VaryingCoefficientRegressor(0, [1], bandwidth=0.2, grid=np.linspace(0, 1, 11))
    bands = fitted.fit(X, law.rvs(n, random_state=rng)).bands(np.linspace(0.2, 0.8, 7))
    theory, taus = ck.efficiency(law), fitted.loss_.taus
    density = law.pdf(law.ppf(taus))
    r12 = (np.minimum.outer(taus, taus) - np.outer(taus, taus)).mean(axis=0) @ (1 / density)
    r12 /= density.sum()
    # With E the quadratic fit's equivalent kernel, ∫E² = 5/4, ∫EK = 3/4 and ∫K² = 3/5.
    extra = 2 * 3 / 4 * (r12 - theory.r2) + 3 / 5 * (theory.r1 - 2 * r12 + theory.r2)
    expected = 2 * 1.96 * np.sqrt((5 / 4 * theory.r2 + np.array([extra, 0])) / (n * 0.2))
    assert (bands.upper - bands.lower).mean(axis=0) == pytest.approx(expected, rel=0.06)


def test_the_baseline_carries_the_error_of_an_uncentred_column():
    X, y = example1()
    fitted = model().fit(X.assign(z1=X.z1 + 2000), y)
    bands = fitted.bands([0.5])
    expected = 2 * 1.96 * 2000 * fitted.standard_errors()[0]
    assert (bands.upper - bands.lower)[0, 0] == pytest.approx(expected, rel=0.06)


def test_the_tube_formula_is_exact_on_an_arc():
    angles, normal = np.linspace(0, 1.5, 60), np.random.default_rng(0).normal(size=(40_000, 2))
    largest = np.abs(normal @ [np.cos(angles), np.sin(angles)]).max(axis=1)
    assert np.mean(largest < tube_multiplier(1.5, 0.9)) == pytest.approx(0.9, abs=0.006)
    assert tube_multiplier(0, 0.95) == pytest.approx(stats.norm.ppf(0.975))


@pytest.mark.parametrize(("degree", "bandwidth"), [(1, 0.128), (2, 0.18)])
def test_bands_cover_the_peaks_that_smoothing_flattens(degree, bandwidth):
    peaks, pointwise, whole = np.arange(1, 12, 2) / 12, [], []
    for seed in range(30):
        fitted = model(loss=ck.SquaredError(), degree=degree, bandwidth=bandwidth)
        fitted.fit(*example1(500, seed))
        pointwise.append(holds(fitted.bands(peaks), truth(peaks))[:, 1])
        bands = fitted.bands(simultaneous=True)
        whole.append(holds(bands, truth(bands.u)).all(axis=0))
    assert 0.9 < np.mean(pointwise) < 0.99 and np.mean(whole) > 0.88


@pytest.mark.filterwarnings("ignore:Cross-validation chose")
def test_bands_cover_a_wiggle_that_noisy_rows_hide_from_cross_validation():
    grid, whole = np.linspace(0.02, 0.98, 49), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        u, x, noise = rng.uniform(size=200), *rng.normal(size=(2, 200))
        y = np.sin(6 * np.pi * u) * x + np.exp(2 * u) * noise
        fitted = ck.VaryingCoefficientRegressor(0, [1], loss=ck.SquaredError()).fit(np.c_[u, x], y)
        bands = fitted.bands(grid, simultaneous=True)
        whole.append(holds(bands, np.sin(6 * np.pi * grid)[:, None])[:, 1].all())
    assert np.mean(whole) >= 0.8


def test_spread_that_changes_with_another_column_leaves_the_bands_smooth():
    rng = np.random.default_rng(0)
    u, z, noise = rng.uniform(size=400), *rng.normal(size=(2, 400))
    y = 2 * u**2 + z + np.exp(0.6 * z) * noise
    fits = [
        ck.VaryingCoefficientRegressor(0, [], cov_type=kind).fit(np.c_[u, z], y)
        for kind in ("robust", "iid")
    ]
    assert fits[0].summary().to_dict()["checks"]["spread_ratio"] > 2
    robust, iid = (each.bands(np.linspace(0.05, 0.95, 91)) for each in fits)
    bends = [np.abs(np.diff(b.lower + b.upper, 2, axis=0)).sum() for b in (robust, iid)]
    assert bends[0] < 1.5 * bends[1]


def test_per_curve_bandwidths_keep_the_common_fits_inference():
    X, y = example1()
    own = model(loss=ck.SquaredError(), bandwidth="per-curve").fit(X, y)
    common = model(loss=ck.SquaredError(), bandwidth=own.bandwidth_).fit(X, y)
    assert own.standard_errors() == pytest.approx(common.standard_errors())
    for bands in own.bands(), own.bootstrap(40).bands():
        assert bands.estimate[:, 1:] == pytest.approx(own.varying_coef(bands.u))
        assert holds(bands, truth(bands.u)).mean() > 0.8
    assert own.constancy_test("x2").p_value == pytest.approx(common.constancy_test("x2").p_value)


def test_a_dropped_curve_has_no_band_and_is_constant():
    X, y = example1(400, idle=1)
    fitted = model(varying=["x1", "w0", "x2"], curve_penalty=ck.CurveLasso()).fit(X, y)
    oracle = model().fit(X.drop(columns="w0"), y)
    for bands in fitted.bands(), fitted.bootstrap(20).bands(simultaneous=True):
        assert not bands.lower[:, 2].any() and not bands.upper[:, 2].any()
    assert fitted.bands().upper[:, [0, 1, 3]] == pytest.approx(oracle.bands().upper, abs=0.3)
    assert fitted.constancy_test("w0").p_value == 1 and fitted.constancy_test("x2").p_value < 1e-6
    assert fitted.standard_errors() == pytest.approx(oracle.standard_errors(), rel=0.1)


@pytest.mark.filterwarnings("ignore::cqrkit.WindowWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X.assign(u=X.u.round()),
        lambda X: X.assign(u=(4 * X.u).round() / 4),
        lambda X: X.assign(u=np.exp(6 * X.u) / 50),
        lambda X: X.assign(u=pd.Timestamp("2020-01-01") + pd.to_timedelta(X.u, unit="D")),
    ],
    ids=["two values", "five values", "long tail", "dates"],
)
def test_awkward_designs_give_finite_results(change):
    X, y = example1()
    fitted = model().fit(change(X), y)
    bands = fitted.bands(simultaneous=True)
    assert np.isfinite(bands.upper - bands.lower).all() and (bands.upper > bands.lower).all()
    assert all(0 <= test.p_value <= 1 < test.df + 1 for test in fitted.constancy_test().values())
    assert (fitted.standard_errors() > 0.08).all() and (fitted.standard_errors() < 0.3).all()


@pytest.mark.filterwarnings("ignore::cqrkit.WindowWarning")
def test_a_curve_has_an_infinite_band_where_its_column_does_not_vary():
    X, y = example1()
    fitted = model().fit(X.assign(x2=1.0 * ((X.u > 0.5) & (X.x2 > 0))), y)
    for bands in fitted.bands([0.2, 0.8], simultaneous=True), fitted.bootstrap(5).bands([0.2, 0.8]):
        assert np.isfinite(bands.upper - bands.lower).tolist() == [[1, 1, 0], [1, 1, 1]]
    assert all(0 <= test.p_value <= 1 < test.df + 1 for test in fitted.constancy_test().values())
    assert (fitted.standard_errors() > 0.08).all() and (fitted.standard_errors() < 0.3).all()
    assert ck.plots.curves(fitted)[2].get_title("left") == "dotted: no data"


def test_the_constancy_test_of_least_squares_is_the_f_test():
    X, y = example1()
    fitted = model(loss=ck.SquaredError(), cov_type="iid").fit(X.assign(x1=X.x1 + 3), y)
    data = fitted.fitted_result().data
    splines = PlainModel(fitted.fitted_result(), data).design.terms["s(u)"].columns([data.u])
    columns = np.c_[np.ones(200), data.x].T[:, :, None]

    def squares(constant):
        blocks = [x if j == constant else x * splines for j, x in enumerate(columns)]
        return np.linalg.lstsq(np.hstack([*blocks, data.z]), data.y)[1][0]

    df, spare = splines.shape[1] - 1, 197 - 3 * splines.shape[1]
    for j, test in enumerate(fitted.constancy_test().values()):
        ratio = (squares(j) / squares(None) - 1) * spare / df
        assert test.df == df and test.p_value == pytest.approx(stats.f(df, spare).sf(ratio))
    assert fitted.constancy_test(1) == fitted.constancy_test("x2")


@pytest.mark.parametrize("loss", [ck.CompositeQuantile(5), ck.Quantile(0.25)], ids=repr)
def test_constant_curves_get_uniform_p_values_and_varying_ones_small(loss):
    null, varying = [], []
    for seed in range(70):
        X, y = example1(300, seed, errors="t3")
        fitted = model(varying=["x1", "x2", "z1"], loss=loss, grid=np.linspace(0, 1, 25)).fit(X, y)
        tests = fitted.constancy_test()
        null += [tests["baseline"].p_value, tests["z1"].p_value]
        varying += [tests["x1"].p_value, tests["x2"].p_value]
    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert np.mean(np.less(varying, 0.05)) > 0.8


def test_the_constancy_test_passes_over_a_level_of_weight_zero():
    X, y = example1()
    losses = ck.CompositeQuantile(3, weights=[1, 0, 1]), ck.CompositeQuantile(taus=[0.25, 0.75])
    spare, bare = (model(loss=loss).fit(X, y).constancy_test("x1").statistic for loss in losses)
    assert spare == pytest.approx(bare, rel=0.1)


def test_the_constancy_test_ignores_a_gross_outlier():
    X, y = example1()
    tests = model().fit(X, y.where(y.index != 7, 1e12)).constancy_test()
    assert tests["x1"].p_value < 0.01 and tests["x2"].p_value < 0.01 < tests["baseline"].p_value


@pytest.mark.parametrize(
    ("arguments", "call", "message"),
    [
        ({}, lambda m: m.bands(level=1), "level must be"),
        ({}, lambda m: m.bands(simultaneous="no"), "simultaneous must be"),
        ({}, lambda m: m.bands([np.nan]), "u"),
        ({}, lambda m: m.constancy_test("z1"), "not a column"),
        ({"index": None, "varying": None}, lambda m: m.bands(), "no index"),
        ({"index": None, "varying": None}, lambda m: m.constancy_test(), "no index"),
    ],
)
def test_bad_arguments_are_refused(arguments, call, message):
    with pytest.raises(ck.CqrkitError, match=message):
        call(model(**arguments).fit(*example1()))
