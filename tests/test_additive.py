"""An additive model is one list of effects: their order is nothing, and its features combine."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import cqrkit as ck

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")

THREE = ck.CompositeQuantile(3)
GRID = np.linspace(0.1, 0.9, 9)


def uniform(rng, n, names):
    return pd.DataFrame(rng.uniform(size=(n, len(names))), columns=list(names))


def notes(model):
    return " ".join(model.summary().to_dict()["notes"])


# The order of effects, rows and labels

TERMS = ["s(a)", "s(b)", "s(b, by=x)", "s(t, period=0.25)", "te(a, t)", "z", "re(g)"]
OPTIONS = [
    {},
    {"loss": ck.Huber()},
    {"spread": "auto", "clusters": "g"},
    {"slopes": "shrunk", "loss": THREE},
    {"curve_penalty": ck.Structure()},
]


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.permutations(TERMS), st.integers(2, 4), st.sampled_from(OPTIONS), st.integers(0, 99))
def test_the_order_of_effects_rows_and_labels_does_not_matter(terms, count, options, seed):
    rng = np.random.default_rng(seed)
    frame = uniform(rng, 160, "abtxz").assign(g=np.arange(160) % 16)
    frame["y"] = np.sin(5 * frame.a) + frame.x * frame.b + np.sin(8 * np.pi * frame.t) + frame.z
    frame["y"] += 0.3 * rng.normal(size=16)[frame.g] + (0.1 + frame.a) * rng.normal(size=160) / 2
    terms = list(dict.fromkeys([*terms[:count], "s(a)", "s(b)"]))
    other = frame.assign(g=rng.permutation(16)[frame.g])

    one = ck.fit("y ~ " + " + ".join(terms), frame, **options)
    shuffled = other.sample(frac=1, random_state=seed)
    two = ck.fit("y ~ " + " + ".join(reversed(terms)), shuffled, **options)
    assert_allclose(two.predict(other), one.predict(frame), atol=1e-6)
    assert_allclose(two.predict_interval(other), one.predict_interval(frame), atol=1e-6)
    for name in one.effect_names_:
        gap = two.effect(name, other).estimate - one.effect(name, frame).estimate
        assert np.ptp(gap) < 1e-6


def test_a_fine_wave_is_found_wherever_its_curve_stands():
    rng = np.random.default_rng(0)
    frame = uniform(rng, 500, "tx")
    truth = np.sin(50 * frame.t) + np.sin(5 * frame.x)
    frame["y"] = truth + 0.5 * rng.normal(size=500)
    assert np.std(ck.fit("y ~ s(x) + s(t)", frame).predict(frame) - truth) < 0.2


def test_many_rows_in_blocks_give_the_fit_of_the_whole_cvxpy_problem():
    rng = np.random.default_rng(0)
    frame = uniform(rng, 2000, "abc")
    y = np.sin(5 * frame.a) + frame.b**2 + rng.normal(size=2000)
    stage = ck.JointStage(ck.Data(y, z=frame), ck.SquaredError(), smooth=["a", "b", "c"])
    problem = stage.problem()
    problem.solve("CLARABEL")
    expected = stage.result(problem).smooth_term("b", GRID)
    assert_allclose(stage.solve().smooth_term("b", GRID), expected, atol=1e-5)


@pytest.mark.parametrize("effects", ["te(w, v) + te(w, v, by=x)", "s(w) + s(w, by=x)"])
def test_the_zero_of_a_multiplier_does_not_matter(effects):
    rng = np.random.default_rng(0)
    frame = uniform(rng, 300, "wv").assign(x=0.3 * rng.normal(size=300))
    frame["y"] = np.sin(4 * frame.w) + 3 * frame.x * np.cos(4 * frame.w) + rng.normal(size=300) / 3
    moved = frame.assign(x=frame.x + 7.3)
    centred, far = (ck.fit(f"y ~ x + {effects}", each) for each in (frame, moved))
    assert_allclose(far.predict(moved), centred.predict(frame), atol=1e-4)


def test_the_labels_of_clusters_do_not_matter():
    X, y = ck.datasets.make_example1(n=200)
    frame, codes = X.assign(y=y), np.arange(200) % 25
    labels = np.random.default_rng(0).permutation(25)[codes].astype(str)
    one, two = (ck.fit("y ~ z1 | x1 + x2 | u", frame, clusters=c) for c in (codes, labels))
    assert_allclose(two.standard_errors(), one.standard_errors())
    assert_allclose(two.bootstrap(3).betas, one.bootstrap(3).betas)


# Serial correlation


@pytest.mark.parametrize("effects", ["s(x) + s(t)", "te(t, x)"])
def test_correlation_is_found_along_any_curves_column(effects):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(400.0), "x": rng.uniform(size=400)})
    errors = rng.normal(size=400)
    frame["y"] = np.sin(5 * frame.x) + 0.4 * lfilter([1], [1, -0.7], errors)
    assert "correlated along 't'" in notes(ck.fit(f"y ~ {effects}", frame))
    independent = frame.assign(y=np.sin(5 * frame.x) + errors)
    assert "correlated" not in notes(ck.fit(f"y ~ {effects}", independent))


@pytest.mark.parametrize(
    ("effects", "groups"), [("s(t) + re(g)", 50), ("t + re(g)", 50), ("g + s(t, by=g)", 4)]
)
def test_correlation_is_found_within_groups(effects, groups):
    rng = np.random.default_rng(0)
    times, errors = np.sort(rng.uniform(size=(groups, 400 // groups))), rng.normal(size=400)
    frame = pd.DataFrame({"t": times.ravel(), "g": np.repeat(range(groups), 400 // groups)})
    frame["y"] = frame.t + rng.normal(size=groups)[frame.g]
    frame["g"] = "g" + frame.g.astype(str)
    series = lfilter([1], [1, -0.7], errors.reshape(times.shape)).ravel()
    found = notes(ck.fit(f"y ~ {effects}", frame.assign(y=frame.y + series)))
    assert "correlated along 't' within each 'g'" in found
    assert "correlated" not in notes(ck.fit(f"y ~ {effects}", frame.assign(y=frame.y + errors)))


# Penalties on additive curves


def additive(seed=0, n=300):
    """``s(a)`` is idle, and ``z`` changes only the spread."""
    rng = np.random.default_rng(seed)
    frame = uniform(rng, n, "abcxz").assign(g=np.arange(n) % 30)
    frame["y"] = np.sin(6 * frame.b) + 2 * frame.c + (0.2 + frame.z) * rng.normal(size=n) / 2
    return frame.assign(grouped=frame.y + 0.5 * rng.normal(size=30)[frame.g])


@pytest.mark.parametrize("penalty", [ck.CurveLasso(), ck.Structure()], ids=repr)
@pytest.mark.parametrize(
    ("formula", "slopes"),
    [
        ("y ~ s(a) + s(b) + s(c)", "common"),
        ("y ~ s(b) + s(c) + s(a)", "shrunk"),
        ("grouped ~ s(c) + s(a) + s(b) + re(g)", "common"),
    ],
)
def test_a_curve_penalty_drops_the_idle_curve(formula, slopes, penalty):
    frame = additive()
    model = ck.fit(formula, frame, loss=THREE, slopes=slopes, curve_penalty=penalty)
    assert model.structure_ == {"s(a)": "zero", "s(b)": "varying", "s(c)": "varying"}
    moved = frame.assign(a=frame.a[::-1].to_numpy())
    assert_allclose(model.predict_quantiles(moved), model.predict_quantiles(frame))
    assert np.std(model.effect("s(b)", GRID).estimate - np.sin(6 * GRID)) < 0.12
    assert model.constancy_test("s(a)").p_value == 1 > 1e6 * model.constancy_test("s(b)").p_value
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(frame), model.predict(frame))


def test_a_curve_penalty_takes_the_curves_with_a_multiplier_if_there_are_any():
    frame = additive().assign(y=lambda rows: rows.y + 2 * rows.x)
    formula = "y ~ s(a) + s(b) + s(c) + s(b, by=x) + s(c, by=z)"
    model = ck.fit(formula, frame, curve_penalty=ck.Structure())
    assert model.structure_ == {"s(b, by=x)": "constant", "s(c, by=z)": "zero"}
    exempt = ck.fit(formula, frame, curve_penalty=ck.Structure(exempt=["z"]))
    assert exempt.structure_["s(c, by=z)"] == "varying"


# Shrunk slopes


@pytest.mark.parametrize("penalty", [ck.SCAD(), ck.GroupLasso(), ck.ElasticNet(0.05)], ids=repr)
def test_a_penalty_keeps_or_drops_a_column_at_all_levels(penalty):
    frame = additive(n=500)
    model = ck.fit("y ~ a + c + x + z + s(b)", frame, slopes="shrunk", penalty=penalty)
    assert (model.level_coef_ != 0).sum(axis=0).tolist() == [0, 9, 0, 9]
    assert (np.diff(model.level_coef_[::4, 3]) > 0).all()
    opened = pickle.loads(pickle.dumps(model))
    assert opened.lambda_ == model.lambda_ and np.array_equal(opened.coef_, model.coef_)

    truth = np.array([0, 2, 0, stats.norm.ppf(0.9) / 2])
    low, high = model.conf_int(0.99, tau=0.9, after_selection=True).T
    assert ((low < truth) & (truth < high)).all() and low[3] > 0


def test_the_bootstrap_of_shrunk_slopes_agrees_with_the_formula():
    model = ck.fit("y ~ c + z + s(b)", additive(), loss=THREE, slopes="shrunk")
    drawn = model.bootstrap(60, tau=0.75)
    assert_allclose(drawn.standard_errors(), model.standard_errors(tau=0.75), rtol=0.3)
    low, high = drawn.conf_int(0.99).T
    assert (low < [2, stats.norm.ppf(0.75) / 2]).all() and (high > [2, 0.337]).all()


def test_shrunk_intervals_are_widened_for_ties():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=500)
    frame = {"d": d, "y": np.round(0.3 * d + rng.normal(size=500))}
    common, shrunk = (ck.fit("y ~ d", frame, slopes=kind) for kind in ("common", "shrunk"))
    assert "widened by that step" in notes(shrunk)
    assert np.ptp(shrunk.conf_int()) == pytest.approx(np.ptp(common.conf_int()), rel=0.1)


def test_a_lone_clusters_dummy_has_the_error_of_independent_rows_under_shrunk_slopes():
    rng = np.random.default_rng(0)
    frame = {"g": np.arange(600) % 20, "d": np.arange(600) % 20 == 0, "y": rng.normal(size=600)}
    model = ck.fit("y ~ d", frame, slopes="shrunk", clusters="g")
    assert "assume independent rows there" in notes(model)
    assert model.standard_errors()[0] == pytest.approx(1.05 * (1 / 30 + 1 / 570) ** 0.5, rel=0.25)


def test_shrunk_prediction_intervals_hold_their_level_on_few_rows():
    new, covered = additive(99, 2000), []
    for seed in range(8):
        model = ck.fit("y ~ a + x + z + s(b) + s(c)", additive(seed, 100), slopes="shrunk")
        low, high = model.predict_interval(new).T
        covered.append(np.mean((low < new.y) & (new.y < high)))
    assert np.mean(covered) == pytest.approx(0.8, abs=0.03)


def test_sizes_past_a_limit_are_refused_at_once():
    frame = uniform(np.random.default_rng(0), 20_000, "abcy")
    with pytest.raises(ck.ParameterError, match="limit of 1,000"):
        ck.fit("y ~ s(a, pieces=400) + s(b, pieces=400) + s(c, pieces=400)", frame, slopes="shrunk")
    many = pd.concat([frame] * 6)
    with pytest.raises(ck.ParameterError, match="use fewer levels"):
        ck.fit("y ~ a", frame[:100]).predict_quantiles(many, np.arange(1, 2000) / 2000)


# Random effects


def grouped(seed=0, groups=60, size=20, sd=0.4):
    """``z`` and ``w`` are constant within the groups. Only ``z`` and ``x`` have effects."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    frame = uniform(rng, len(g), "tx").assign(g=g, w=rng.uniform(size=groups)[g])
    frame["z"], frame["e"] = stats.zscore(rng.normal(size=groups))[g], rng.normal(size=len(g))
    return frame.assign(y=frame.z + frame.x + sd * rng.normal(size=groups)[g] + frame.e)


@pytest.mark.parametrize("slopes", ["common", "shrunk", "separate"])
def test_a_column_of_the_groups_has_their_standard_error(slopes):
    model = ck.fit("y ~ z + x + re(g)", grouped(), loss=THREE, slopes=slopes)
    sd = model.group_sd_["re(g)"]
    assert sd == pytest.approx(0.4, rel=0.25)
    assert model.standard_errors()[0] == pytest.approx(((sd**2 + 1.17 / 20) / 60) ** 0.5, rel=0.1)


def test_shrunk_slopes_beside_random_effects_find_a_change_of_spread():
    frame = grouped(sd=1).assign(y=lambda rows: rows.y + 2 * rows.x * rows.e)
    model = ck.fit("y ~ z + x + re(g)", frame, loss=THREE, slopes="shrunk")
    assert_allclose(model.level_coef_[:, 1], 1 + 2 * stats.norm.ppf(THREE.taus), atol=0.45)
    assert model.equal_slopes_test("x").p_value < 1e-4 < 0.01 < model.equal_slopes_test("z").p_value


def test_the_bootstrap_draws_whole_groups():
    model = ck.fit("y ~ z + x + re(g)", grouped(size=6, sd=1), loss=ck.SquaredError())
    drawn = model.bootstrap(60)
    assert drawn.n_clusters == 60
    expected = ((1 + 1 / 6) / 60) ** 0.5, (12 / 300) ** 0.5
    assert_allclose(drawn.standard_errors(), expected, rtol=0.25)


def test_tests_beside_random_effects_hold_their_size_and_have_power():
    chances = []
    for seed in range(20):
        model = ck.fit("y ~ z + x + s(w) + re(g)", grouped(seed, 40, 5, sd=1), loss=THREE)
        chances.append([model.constancy_test("s(w)").p_value, model.equal_slopes_test("z").p_value])
    assert (np.less(chances, 0.05).sum(axis=0) <= 3).all()
    bent = grouped(0, 40, 5, sd=1).assign(y=lambda rows: rows.y + 2 * np.sin(6 * rows.t))
    assert ck.fit("y ~ z + x + s(t) + re(g)", bent).constancy_test("s(t)").p_value < 1e-3


def test_crossed_groups_make_no_clusters():
    frame = grouped(groups=20, size=10).assign(h=np.arange(200) % 10, school=np.arange(200) // 20)
    with pytest.raises(ck.ParameterError, match="crossed groups"):
        ck.fit("y ~ x + re(g) + re(h)", frame).bootstrap(2)
    assert ck.fit("y ~ x + re(g) + re(school)", frame).bootstrap(2).n_clusters == 10


# Curves by a factor, and plots


def test_all_of_a_factors_curves_are_tested_at_once():
    rng = np.random.default_rng(0)
    frame = uniform(rng, 300, "t").assign(diet=rng.choice(list("abc"), 300))
    frame["y"] = (frame.diet == "b") + rng.normal(size=300)
    flat = ck.fit("y ~ diet + s(t, by=diet)", frame)
    whole = flat.constancy_test("s(t, by=diet)")
    assert whole.df == sum(each.df for each in flat.constancy_test().values())
    assert whole.p_value > 0.05
    frame["y"] += 2 * (frame.diet == "c") * np.sin(6 * frame.t)
    assert ck.fit("y ~ diet + s(t, by=diet)", frame).constancy_test("s(t, by=diet)").p_value < 1e-4


def test_a_fan_shows_one_groups_centiles():
    rng = np.random.default_rng(0)
    frame = uniform(rng, 300, "h").assign(sex=rng.choice(["f", "m"], 300))
    frame["y"] = frame.h**2 + 5 * (frame.sex == "m") + 0.1 * rng.normal(size=300)
    model = ck.fit("y ~ sex + s(h, by=sex)", frame)
    ax = ck.plots.fan(model, taus=[0.5], at={"sex": "m"})
    h, median = ax.lines[0].get_data()
    assert_allclose(median, 5 + h**2, atol=0.1)
    assert len(ax.collections[0].get_offsets()) == (frame.sex == "m").sum()
    with pytest.raises(ck.ParameterError, match=r"one of '[fm]', '[fm]'"):
        ck.plots.fan(model, at={"sex": "x"})
    plt.close("all")


def test_the_plot_of_levels_leaves_out_a_dropped_curve():
    frame = additive().assign(y=lambda rows: rows.y + 3 * rows.x * np.sin(5 * rows.b))
    model = ck.fit("y ~ c | a + x | b", frame, loss=THREE, curve_penalty=ck.Structure())
    assert [ax.get_ylabel() for ax in ck.plots.levels(model)] == ["c", "s(b)", "s(b, by=x)"]
    plt.close("all")
