"""Surfaces, the slopes of curves, and each group's own curve."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import cqrkit as ck

AGES = {"a": np.linspace(0.1, 0.9, 9)}


def table(n=600, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["a", "b"])
    frame["x"], frame["e"] = 5 + rng.normal(size=n), 0.3 * rng.normal(size=n)
    return frame.assign(g=rng.choice(["p", "q", "r"], n))


def test_least_squares_with_a_fixed_penalty_is_a_closed_form():
    frame = table(150).eval("y = sin(4 * a * b) + x + e")
    formula = "y ~ x + te(a, b, pieces=(3, 2), roughness=(1e-4, 3e-3))"
    model = ck.fit(formula, frame, loss=ck.SquaredError())
    bases, integrals, fine = [], [], (np.arange(6000) + 0.5) / 6000
    for column, pieces in ((frame.a, 3), (frame.b, 2)):
        scaled = (column - column.min()) / np.ptp(column)
        knots = np.r_[0, 0, 0, np.quantile(scaled, np.linspace(0, 1, pieces + 1)), 1, 1, 1]
        splines = BSpline(knots, np.eye(pieces + 3), 3)
        bases.append(splines(scaled))
        integrals.append([splines(fine, k).T @ splines(fine, k) / 6000 for k in (0, 2)])
    design = np.c_[np.einsum("ij,ik->ijk", *bases).reshape(150, -1), frame.x]
    (plain_a, bends_a), (plain_b, bends_b) = integrals
    penalty = 150 * (1e-4 * np.kron(bends_a, plain_b) + 3e-3 * np.kron(plain_a, bends_b))
    solution = np.linalg.solve(design.T @ design + np.pad(penalty, (0, 1)), design.T @ frame.y)
    assert_allclose(model.fitted_, design @ solution, atol=1e-6)


def test_each_direction_has_its_own_smoothness():
    model = ck.fit("y ~ te(a, b)", table().eval("y = sin(9 * a) + b + e"))
    heights = model.effect("te(a, b)").estimate.unstack().to_numpy()
    along_a, along_b = (np.mean(np.diff(heights, 2, axis) ** 2) for axis in (0, 1))
    assert along_a > 300 * along_b
    assert np.std(model.residuals_ - table().e) < 0.07


def test_beside_both_curves_it_is_their_interaction():
    frame = table().eval("y = sin(5 * a) + b**2 + 4 * (a - 0.5) * (b - 0.5) + e")
    model = ck.fit("y ~ s(a) + s(b) + te(a, b)", frame)
    assert_allclose(model.effect("te(a, b)", frame.assign(a=0.8)).estimate.mean(), 0, atol=1e-9)
    assert_allclose(model.effect("te(a, b)", frame.assign(b=0.1)).estimate.mean(), 0, atol=1e-9)
    band, truth = model.effect("te(a, b)", frame), frame.eval("4 * (a - a.mean()) * (b - b.mean())")
    assert np.std(band.estimate - truth) < 0.05
    assert truth.between(band.lower, band.upper).mean() > 0.9


def test_a_coefficient_varies_over_two_indices_whatever_its_columns_zero():
    frame = table().eval("y = a + x * cos(3 * a * b) + e")
    first, second = (
        ck.fit("y ~ te(a, b) + te(a, b, by=x)", frame.assign(x=frame.x + shift))
        for shift in (0, 99)
    )
    assert_allclose(first.fitted_, second.fitted_, atol=1e-4)
    estimate = first.effect("te(a, b, by=x)", frame).estimate
    assert np.std(estimate - np.cos(3 * frame.a * frame.b)) < 0.06


def test_a_periodic_surface_repeats_and_pickles():
    frame = table().eval("y = b * cos(6.283 * a) + e")
    model = pickle.loads(pickle.dumps(ck.fit("y ~ te(a, b, period=(1, None))", frame)))
    assert_allclose(model.predict(frame.assign(a=frame.a + 3)), model.fitted_, atol=1e-9)


def test_the_map_is_blank_where_there_are_no_data():
    frame = table().query("a + b < 1").eval("y = a * b + e")
    (ax,) = ck.fit("y ~ te(a, b)", frame).plot()
    corners = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    assert 1 < corners.sum(axis=1).max() < 1.15
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ te(a)", "two columns"),
        ("y ~ te(a, a)", "two columns"),
        ("y ~ a + te(a, b)", "absorbs 'a'"),
        ("y ~ te(a, g)", "numbers or dates"),
        ("y ~ te(a, b, period=24)", "each of its two columns"),
        ("y ~ te(a, b, pieces=40)", "limit of 1,000"),
    ],
)
def test_a_wrong_surface_is_refused(formula, message):
    with pytest.raises(ck.CqrkitError, match=message):
        ck.fit(formula, table().eval("y = e"))


@pytest.mark.parametrize("slopes", ["common", "shrunk", "separate"])
def test_a_derivative_is_the_slope_of_the_estimate_and_its_band_holds_the_truth(slopes):
    frame = table().eval("y = sin(5 * a) + x * b**2 + e")
    model = ck.fit("y ~ s(a) + s(b, by=x)", frame, slopes=slopes, loss=ck.CompositeQuantile(3))
    at = AGES["a"]
    for name, truth in {"s(a)": 5 * np.cos(5 * at), "s(b, by=x)": 2 * at}.items():
        slope = model.effect(name, at, derivative=1, simultaneous=True)
        after, before = (model.effect(name, at + step).estimate for step in (1e-5, -1e-5))
        assert_allclose(slope.estimate, (after - before) / 2e-5, atol=1e-5)
        assert ((slope.lower < truth) & (truth < slope.upper)).all()
        assert np.median(slope.upper - slope.lower) < np.ptp(truth) / 2


def by_group(seed=0):
    frame = table(seed=seed)
    curves = np.sin(4 * frame.a) + (frame.g == "q") * (1 + frame.a) - (frame.g == "r")
    return frame.assign(y=curves + frame.b + frame.e)


@pytest.mark.parametrize(
    ("formula", "factor"),
    [
        ("y ~ b + s(a, by=g)", "g"),
        ("y ~ b + C(g) + s(a, by=g)", "g"),
        ("y ~ b + g + s(a) + s(a, by=g)", "g"),
        ("y ~ b + C(g, Sum) + s(a, by=g)", "g"),
        ("y ~ b | C(g, Sum) | a", "C(g, Sum)"),
    ],
)
def test_a_groups_own_curve_is_its_prediction_however_the_model_is_written(formula, factor):
    model = pickle.loads(pickle.dumps(ck.fit(formula, by_group(), smoother="spline")))
    name = f"s(a, by={factor})"
    own = {g: model.predict(pd.DataFrame(AGES).assign(b=0.0, g=g)) for g in "pqr"}
    for g, expected in own.items():
        assert_allclose(model.effect(name, AGES, group=g).estimate, expected, atol=1e-9)
    gap = model.effect(name, AGES, group="q", versus="r", simultaneous=True)
    assert_allclose(gap.estimate, own["q"] - own["r"], atol=1e-9)
    assert ((gap.lower < 2 + AGES["a"]) & (gap.upper > 2 + AGES["a"])).all()
    slope = model.effect(name, AGES, group="q", versus="r", derivative=1)
    assert slope.estimate.mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(b, by=arm) + s(a, by=g)",
        "y ~ s(a, by=g) + s(b, by=arm)",
        "y ~ g + s(a, by=g) + s(b, by=arm)",
        "y ~ I(g == 'p') + s(a, by=g) + s(b, by=arm)",
        "y ~ s(b, by=g) + s(a, by=g)",
        "y ~ s(a, by=g) + s(b)",
        "y ~ s(b) + s(a) + s(b, by=g) + s(a, by=g)",
        "y ~ s(a, by=g) | g | b",
    ],
)
def test_a_groups_curve_keeps_its_level_whichever_term_holds_that(formula):
    frame = by_group().assign(arm=lambda frame: np.resize(["x", "y"], len(frame)))
    frame["y"] += 100
    model = ck.fit(formula, frame)
    assert model.residuals_.std() < 1.05 * frame.e.std()
    own = model.effect("s(a, by=g)", AGES, group="p", level=0.999)
    truth = 100 + np.sin(4 * AGES["a"]) + frame.b.mean()
    gap = model.effect("s(a, by=g)", AGES, group="q", versus="r", level=0.999)
    for band, expected in (own, truth), (gap, 2 + AGES["a"]):
        assert ((band.lower < expected) & (expected < band.upper)).all()
        assert (band.upper - band.lower).max() < 2


def test_the_band_of_a_difference_is_about_as_wide_as_its_estimate_errs():
    bands = [
        ck.fit("y ~ b + s(a) + s(a, by=g)", by_group(seed)).effect(
            "s(a, by=g)", AGES, group="q", versus="r"
        )
        for seed in range(20)
    ]
    bands = pd.concat(bands).assign(truth=np.tile(2 + AGES["a"], 20))
    assert bands.truth.between(bands.lower, bands.upper).mean() > 0.92
    assert np.mean(bands.upper - bands.lower) < 2 * 3.92 * np.std(bands.estimate - bands.truth)


@pytest.mark.parametrize(
    ("formula", "name", "options", "message"),
    [
        ("y ~ s(a, by=g)", "s(a, by=g)", {}, "group must be one of"),
        ("y ~ s(a, by=g)", "s(a, by=g)", {"group": "p", "versus": "z"}, "versus must be one of"),
        ("y ~ s(a)", "s(a)", {"group": "p"}, "curve by a factor"),
        ("y ~ te(a, b)", "te(a, b)", {"derivative": 1}, "Only a curve"),
        ("y ~ 1 | a", "baseline", {"derivative": 1}, 'smoother="spline"'),
    ],
)
def test_a_wrong_reading_is_refused(formula, name, options, message):
    with pytest.raises(ck.ParameterError, match=message):
        ck.fit(formula, by_group()).effect(name, **options)
