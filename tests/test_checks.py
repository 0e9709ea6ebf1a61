"""What the summary finds in the data, and the p-values that it withholds."""

import numpy as np
import pandas as pd
import pytest
from samples import example1, model
from scipy.signal import lfilter

import cqrkit as ck


def notes(fitted, **arguments):
    return " ".join(fitted.summary(**arguments).to_dict()["notes"])


def counts(seed, effect=0.0):
    rng = np.random.default_rng(seed)
    g = rng.integers(0, 2, 2000)
    return pd.DataFrame({"g": g, "y": rng.poisson(4.67 + effect * g)})


def series(rng, coefficient, n=200):
    return lfilter([1], [1, -coefficient], rng.normal(size=n))


@pytest.mark.parametrize("loss", [ck.CompositeQuantile(9), ck.Quantile(0.95), ck.SquaredError()])
def test_well_behaved_errors_get_no_finding(loss):
    for seed in range(3):
        record = model(loss=loss).fit(*example1(400, seed, errors="t3")).summary().to_dict()
        assert not any(record["checks"].values())
        assert all(row["p_value"] is not None for row in record["coefficients"])


def test_unequal_spread_is_named_and_measured():
    X, y = example1(1000)
    y += np.sqrt(8) * X.z3 * np.random.default_rng(1).normal(size=1000)
    robust = model().fit(X, y)
    assert robust.summary().to_dict()["checks"]["spread_ratio"] == pytest.approx(3, rel=0.25)
    assert "changes with 'z3'" in notes(robust) and 'spread="auto"' in notes(robust)
    assert 'use cov_type="robust"' in notes(model(cov_type="iid").fit(X, y))
    assert "unequal" not in notes(model(spread="auto").fit(X, y))


def test_tied_counts_give_no_false_finding():
    jumps = 0
    for seed in range(12):
        fitted = ck.fit("y ~ g", counts(seed), loss=ck.Quantile())
        jumps += abs(fitted.coef_[0]) > 0.5
        assert fitted.wald_test("g").p_value > 0.05
        assert fitted.summary().coefficients.p_value.isna().all()
    assert jumps  # the median did move by a whole count, by chance


def test_jitter_is_offered_and_finds_what_ties_hide():
    flat = ck.fit("y ~ g", counts(0, 0.4))
    lower, upper = flat.conf_int()[0]
    assert flat.coef_ == pytest.approx([0]) and lower < 0.4 < upper
    assert "jitter=True" in notes(flat) and "no sound p-value for 'g'" in notes(flat)
    jittered = ck.fit("y ~ g", counts(0, 0.4), jitter=True)
    assert "noise of mean 0 was added to y" in str(jittered.summary())
    row = jittered.summary().coefficients.loc["g"]
    assert row.lower < 0.4 < row.upper and row.p_value < 0.01 and "Ties" not in notes(jittered)


def test_a_heap_of_zeros_is_found_and_leaves_a_sensible_interval():
    rng, g = np.random.default_rng(0), np.arange(400) % 2
    frame = pd.DataFrame({"g": g, "y": np.maximum(rng.normal(size=400) + 2 * g - 1, 0)})
    fitted = ck.fit("y ~ g", frame, loss=ck.Quantile())
    assert "quantiles flat" in notes(fitted)
    assert 0.5 / 0.4 / np.sqrt(200) < fitted.standard_errors()[0] < 1  # the untied group's own


@pytest.mark.filterwarnings("ignore:Cross-validation chose", "ignore::cqrkit.WindowWarning")
@pytest.mark.parametrize("coefficient", [0.37, 0.8])
def test_correlation_along_the_index_is_reported(coefficient):
    found = []
    for seed in range(3):
        frame = pd.DataFrame(
            {"t": range(200), "y": series(np.random.default_rng(seed), coefficient)}
        )
        fitted = ck.fit("y ~ 1 | t", frame)
        found.append(fitted.summary().to_dict()["checks"]["serial_correlation"])
        assert "give the blocks as clusters" in notes(fitted)
        with pytest.warns(ck.CqrkitWarning, match="correlated along 't'"):
            fitted.constancy_test()
    assert np.mean(found) == pytest.approx(coefficient, abs=0.15)


def test_correlation_spoils_only_columns_that_share_it_and_blocks_mend_it():
    rng = np.random.default_rng(0)
    columns = {"slow": series(rng, 0.8, 1000), "fast": series(rng, 0, 1000)}
    frame = pd.DataFrame({"t": range(1000), "y": series(rng, 0.6, 1000), **columns})
    plain = ck.fit("y ~ slow + fast | t", frame, bandwidth=200, grid=np.linspace(0, 999, 21))
    assert plain.summary().coefficients.p_value.isna().tolist() == [True, False]
    blocks = ck.fit(
        "y ~ slow + fast | t", frame, clusters=frame.t // 25, bandwidth=200, grid=plain.grid
    )
    assert blocks.summary().coefficients.p_value.notna().all()
    assert "with 40 clusters" in str(blocks.summary()) and "correlated" not in notes(blocks)
    # Two AR(1) series inflate the variance by (1 + 0.48) / (1 − 0.48).
    assert blocks.standard_errors() / plain.standard_errors() == pytest.approx([1.69, 1], rel=0.25)


def test_rows_that_share_an_index_value_do_not_look_correlated():
    X, y = example1(600)
    fitted = model().fit(X.assign(u=X.u.round(2)), y)
    assert fitted.summary().to_dict()["checks"]["serial_correlation"] is None


def test_bands_widen_across_a_gap_and_warn_of_it():
    u, gap = np.r_[0:300, 420:700], np.arange(300, 420)
    y = np.sin(u / 40 - 1.15) + 0.1 * np.random.default_rng(0).normal(size=len(u))
    fitted = ck.fit("y ~ 1 | u", pd.DataFrame({"u": u, "y": y}))
    with pytest.warns(ck.ExtrapolationWarning, match="between 299 and 420"):
        bands = fitted.bands(gap)
    truth = np.sin(gap / 40 - 1.15)
    assert ((bands.lower[:, 0] < truth) & (truth < bands.upper[:, 0])).all()
    beside = fitted.bands([150, 550])
    assert (beside.upper - beside.lower).max() < 0.2


def test_the_plot_says_that_bands_ignore_constraints():
    fitted = model(
        curve_constraints=lambda alpha: [alpha <= 1, alpha >= -1], grid=np.linspace(0, 1, 9)
    ).fit(*example1())
    assert "ignores the constraints" in ck.plots.curves(fitted)[1].get_title("right")
    assert fitted.bootstrap(3).bands().upper[:, 1:].max() <= 1 + 1e-6


@pytest.mark.parametrize(
    ("arguments", "clusters", "missing"),
    [
        ({"beta_constraints": lambda beta: [beta <= 1]}, None, [True, True, True]),
        ({"penalty": ck.Lasso(0.02, exempt=["z1"])}, None, [False, True, True]),
        ({}, np.arange(200) % 3, [True, True, True]),
        ({"beta_constraints": lambda beta: [beta <= 1], "cov_type": "iid"}, None, [False] * 3),
    ],
    ids=["binding", "shrunk", "three clusters", "iid"],
)
def test_unsound_p_values_are_withheld(arguments, clusters, missing):
    fitted = model(**arguments).fit(*example1(), clusters=clusters)
    assert fitted.summary().coefficients.p_value.isna().tolist() == missing
    assert ("p-value" in notes(fitted)) == any(missing)


def test_a_summary_can_take_its_intervals_from_a_bootstrap():
    X, y = example1(idle=1)
    fitted = ck.VaryingCoefficientRegressor().fit(X, y)
    drawn = fitted.bootstrap(39, np.arange(200) // 4)
    summary = fitted.summary(0.9, bootstrap=drawn)
    table = summary.coefficients
    assert table[["lower", "upper"]].to_numpy() == pytest.approx(drawn.conf_int(0.9))
    assert table.std_error.to_numpy() == pytest.approx(drawn.standard_errors())
    assert ((table.p_value <= 0.1) == (table.lower * table.upper > 0)).all()
    assert "39 bootstrap refits, with random weights for 50 clusters" in str(summary)
    with pytest.raises(ck.ParameterError, match="another fit"):
        fitted.fit(X, 2 * y).summary(bootstrap=drawn)
    with pytest.raises(ck.ParameterError, match="bootstrap must be"):
        fitted.summary(bootstrap=200)


def test_a_cluster_cannot_show_the_error_of_its_own_dummy():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=400), "z": rng.normal(size=400)})
    fitted = ck.fit("y ~ z + C(c)", frame.assign(c=np.arange(400) % 20), clusters="c")
    table = fitted.summary().coefficients
    assert table.p_value.dropna().index.tolist() == ["z"] and "Only one cluster" in notes(fitted)
    assert table.std_error.drop("z").to_numpy() == pytest.approx(np.sqrt(2 / 20), rel=0.3)


def test_shared_errors_do_not_pass_for_unequal_spread():
    found, cluster = 0, np.arange(800) // 20
    for seed in range(6):
        rng = np.random.default_rng(seed)
        y = 2 * rng.normal(size=40)[cluster] + rng.normal(size=800)
        frame = pd.DataFrame({"y": y, "u": rng.uniform(size=40)[cluster]})
        fitted = ck.fit("y ~ 1 | u", frame, clusters=cluster, bandwidth=0.5)
        found += "unequal" in notes(fitted)
    assert found <= 1


def test_a_shape_that_moves_a_coefficient_costs_it_its_p_value():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.uniform(size=200), "z": 10 + rng.normal(size=200)})
    frame["y"] = 2 * frame.z - 20 + 3 * frame.u + rng.normal(size=200)
    for shape, moved in ((0, None), True), ("increasing", False):
        fitted = ck.fit("y ~ z | u", frame, smoother="spline", shape={"baseline": shape})
        assert fitted.summary().coefficients.p_value.isna().all() == moved
        assert ("move 'z' away" in notes(fitted)) == moved


def test_a_spline_bootstrap_passes_over_a_dropped_curve():
    arguments = {"smoother": "spline", "curve_penalty": ck.CurveLasso()}
    fitted = ck.VaryingCoefficientRegressor("u", ["x1", "w0", "x2"], **arguments)
    bands = fitted.fit(*example1(400, idle=1)).bootstrap(3).bands()
    assert (bands.upper > bands.lower).all(axis=0).tolist() == [True, True, False, True]
