"""A model as a list of effects: curves with their own columns, and users' own effects."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from test_joint import assert_optimal

import cqrkit as ck

EDGES = np.array([0.25, 0.5, 0.75])


class Bins(ck.Effect):
    def basis(self, values):
        return np.eye(4)[np.searchsorted(EDGES, values)]


class Fused(Bins):
    def penalty(self, heights):
        return 25 * cp.tv(heights)


class Rising(Bins):
    def constraints(self, heights):
        return [cp.diff(heights) >= 0]


class Groups(ck.Effect):
    """A shrunken intercept for each whole number below 30."""

    def basis(self, values):
        return sparse.csr_array(np.eye(30)[values.astype(int)])

    def roughness(self):
        return np.eye(30)


class Product(ck.Effect):
    def basis(self, first, second):
        return (first * second)[:, None]


def table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"u": rng.uniform(size=n), "w": rng.uniform(size=n)})
    frame = frame.assign(x=3 + rng.normal(size=n), z=rng.normal(size=n))
    signal = np.cos(4 * frame.u) + frame.x * np.sin(6 * frame.w) + frame.z
    return frame.assign(g=rng.choice(["a", "b"], n), y=signal + 0.4 * rng.normal(size=n))


def days():
    t = np.arange(1500)
    y = 0.01 * t + 3 * np.sin(2 * np.pi * t / 365.25) + np.random.default_rng(0).normal(size=1500)
    return pd.DataFrame({"t": t, "date": pd.Timestamp("2020") + pd.to_timedelta(t, "D"), "y": y})


def holds(band, truth):
    return ((band.lower <= truth) & (truth <= band.upper)).all()


def test_a_coefficient_varies_with_a_second_index():
    fitted = ck.fit("y ~ z + s(w, by=x) | u", table())
    assert fitted.effect_names_ == ["s(u)", "s(w, by=x)"] and fitted.linear_names_ == ["z"]
    band = fitted.effect("s(w,by=x)", simultaneous=True)
    assert holds(band, np.sin(6 * band.index)) and (band.upper - band.lower).median() < 0.25
    assert fitted.constancy_test("s(w, by=x)").p_value < 1e-9


@pytest.mark.filterwarnings("ignore:The residuals are correlated")  # one sample does so by chance
def test_a_constant_coefficient_of_a_second_index_gets_uniform_p_values():
    tests = [
        ck.fit("y ~ s(w, by=x) + s(w, by=z) | u", table(200, seed)).constancy_test("s(w, by=z)")
        for seed in range(30)
    ]
    assert 0.3 < np.mean([test.p_value for test in tests]) < 0.7


def test_the_shorthand_is_the_same_model_as_its_effects():
    frame = table()
    short = ck.fit("y ~ z + s(w) | x | u", frame, shape={"w": "convex"})
    spelt = ck.fit("y ~ z + s(u) + s(u, by=x) + s(w, shape='convex')", frame)
    effects = [ck.Curve("u"), ck.Curve("u", by="x"), ck.Curve("w", shape="convex")]
    given = ck.VaryingCoefficientRegressor(effects=effects)
    given.fit(frame[["u", "w", "x", "z"]], frame.y)
    stage = ck.JointStage(
        ck.Data(frame.y, frame.u, frame[["x"]], frame[["z", "w"]]), effects=effects
    )
    for other in spelt, given:
        assert other.effect_names_ == short.effect_names_ == ["s(u)", "s(u, by=x)", "s(w)"]
        assert_allclose(other.fitted_, short.fitted_, atol=1e-6)
    assert_allclose(stage.solve().beta, short.coef_, atol=1e-6)
    assert not hasattr(effects[0], "breaks_")


@pytest.mark.parametrize(
    ("formula", "smoother"),
    [
        ("y ~ t | date", ck.Spline(period=365.25)),
        ("y ~ t + s(date)", ck.Spline(period=365.25)),
        ("y ~ t + s(date, period=365.25)", "auto"),
        ("y ~ t + s(t, period=365.25)", "auto"),
    ],
)
def test_a_trend_is_fitted_beside_a_season(formula, smoother):
    assert ck.fit(formula, days(), smoother=smoother).coef_ == pytest.approx([0.01], abs=2e-4)


def test_each_curve_of_a_date_has_its_own_period():
    frame = days()
    fitted = ck.fit("y ~ s(date) + s(date, period=365.25)", frame)
    trend, season = (fitted.effect(name, frame).estimate for name in fitted.effect_names_)
    assert np.std(trend - 0.01 * frame.t) < 0.15
    assert np.std(season - 3 * np.sin(2 * np.pi * frame.t / 365.25)) < 0.15
    assert_allclose(trend + season, fitted.predict(frame))
    assert fitted.effect("s(date, period=365.25)").index.dtype.kind == "M"


@pytest.mark.parametrize("level", ["", "g + "])
def test_each_groups_own_curve_rises(level):
    frame = table()
    truth = np.where(frame.g == "a", 3 * frame.w, 2 + np.minimum(frame.w, 0.3))
    frame["y"] = truth + 0.3 * frame.z
    fitted = ck.fit(f"y ~ {level}s(w, by=g, shape='increasing')", frame)
    w = np.linspace(0.01, 0.99, 200)
    for group in "ab":
        own = fitted.predict({"w": w, "g": [group] * 200})
        assert np.diff(own).min() > -1e-9
        shift = own - fitted.effect(f"s(w, by=g[{group}])", w).estimate
        assert np.ptp(shift) < 1e-9 and (level or abs(shift[0]) < 1e-9)
    assert np.std(fitted.fitted_ - truth) < 0.08
    with pytest.raises(ck.DataError, match="unknown level 'c'"):
        fitted.predict({"w": [0.5], "g": ["c"]})


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), shift=st.floats(-100, 100), power=st.floats(-4, 4))
def test_the_origin_of_a_multiplier_and_the_order_of_rows_do_not_matter(seed, shift, power):
    frame, formula = table(150, seed), "y ~ z + s(u) + s(w) + s(w, by=x)"
    moved = frame.assign(x=10**power * (frame.x + shift), w=5 + 7 * frame.w)
    expected = ck.fit(formula, frame).fitted_
    assert_allclose(ck.fit(formula, moved[::-1]).fitted_[::-1], expected, atol=1e-4)


def test_two_curves_for_each_group_share_its_level():
    frame = table().assign(z=lambda rows: rows.z + 1e7)
    truth = np.where(frame.g == "a", 3 * frame.w**2, 5 + np.cos(5 * frame.u)) + frame.z - 1e7
    fitted = ck.fit("y ~ z + s(w, by=g) + s(u, by=g)", frame.assign(y=truth + 0.2 * frame.x))
    assert np.std(fitted.fitted_ - truth) < 0.06


def test_an_unpenalised_effect_is_the_regression_on_its_columns():
    frame = table().assign(bin=lambda rows: np.searchsorted(EDGES, rows.w))
    options = {"loss": ck.SquaredError(), "cov_type": "iid"}
    linear = ck.fit("y ~ z + C(bin) + I(u * x)", frame, **options)
    fitted = ck.fit("y ~ z", frame, effects=[Bins("w"), Product("u", "x")], **options)
    assert_allclose(fitted.fitted_, linear.fitted_, atol=1e-7)
    assert fitted.standard_errors()[0] == pytest.approx(linear.standard_errors()[0])
    band = fitted.effect("Product(u, x)", [[0.5, 2]])
    assert np.ptp(band.to_numpy()) == pytest.approx(np.ptp(linear.conf_int()[-1]), rel=0.01)
    assert np.mean(fitted.effect("Bins(w)", frame).estimate) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", [Fused, Rising])
def test_an_effects_cvxpy_parts_match_a_problem_written_by_hand(kind):
    frame = table()
    effect = kind("w")
    heights, slope = cp.Variable(4), cp.Variable()
    residuals = frame.y.to_numpy() - effect.basis(frame.w) @ heights - slope * frame.z.to_numpy()
    objective = cp.sum_squares(residuals) / 2 + (effect.penalty(heights) if kind is Fused else 0)
    cp.Problem(cp.Minimize(objective), effect.constraints(heights)).solve("CLARABEL")
    fitted = ck.fit("y ~ z", frame, effects=[effect], loss=ck.SquaredError())
    assert_allclose(fitted.residuals_, residuals.value, atol=1e-4)


def test_the_joint_stage_shows_and_solves_any_list():
    frame = table(150)
    data = ck.Data(frame.y, z=frame[["z", "x"]], further=frame[["u", "w"]])
    effects = [ck.Curve("u", shape="decreasing"), Fused("w", by="x"), "x"]
    stage = ck.JointStage(data, ck.CompositeQuantile(3), effects=effects)
    assert_optimal(stage, stage.solve(), 1e-6)
    assert "Fused(w, by=x)" in str(stage) and stage.solve().beta.shape == (2,)


def test_the_data_choose_the_strength_of_an_effects_roughness():
    rng = np.random.default_rng(0)
    group, means = np.arange(300) % 30, rng.normal(size=30)
    errors = rng.normal(size=300)
    freedom = []
    for size in 0, 0.5, 3:
        frame = {"y": size * means[group] + errors, "group": group}
        fitted = ck.fit("y ~ 1", frame, effects=[Groups("group")], loss=ck.SquaredError())
        freedom.append(fitted.curve_df_["Groups(group)"])
    # With F the groups' mean square over the errors', the likelihood of a share s of the freedom is
    # (F s + log(1 − s)) / 2 for each group. The method charges 0.35 s, so s = 1 − 1 / (F − 0.7).
    ratios = 1 + 10 * np.array([0, 0.5, 3]) ** 2 * means.var()
    assert freedom == pytest.approx(29 * (1 - 1 / np.maximum(ratios - 0.7, 1)), abs=3)


def test_rounding_does_not_part_rows_with_the_same_fit():
    rng = np.random.default_rng(0)
    group = np.arange(300) % 30
    y = 0.5 * rng.normal(size=30)[group] + rng.normal(size=300)
    freedom = []
    for shift, factor in (0, 1), (0.1, 1), (0, 3), (1000, 0.7):
        frame = {"y": shift + factor * y, "group": group}
        fitted = ck.fit("y ~ 1", frame, effects=[Groups("group")], loss=ck.SquaredError())
        freedom.append(fitted.curve_df_["Groups(group)"])
    assert np.ptp(freedom) < 1e-6


@pytest.mark.parametrize("index", ["", " | u"])
def test_an_own_effect_is_summarised_drawn_stored_and_selected_beside(index):
    frame = table().assign(idle=np.random.default_rng(1).normal(size=400))
    effects = [Fused("w", by="x", name="steps"), Product("u", "z")]
    fitted = ck.fit(
        f"y ~ z + idle{index}", frame, effects=effects, penalty=ck.SCAD(), spread="auto"
    )
    assert_array_equal(fitted.coef_ != 0, [True, False])
    stored = pickle.loads(pickle.dumps(fitted))
    with pytest.warns(ck.CalibrationWarning):  # four steps follow the wave poorly
        assert_array_equal(stored.predict_interval(frame), fitted.predict_interval(frame))
    assert_array_equal(stored.effect("steps"), fitted.effect("steps"))
    rows = stored.summary().to_dict()["curves"]
    assert [row["name"] for row in rows][-2:] == ["steps", "Product(u, z)"]
    assert ck.plots.curves(stored, names="steps")[0].collections
    assert all(ax.has_data() for ax in stored.plot())
    assert stored.bootstrap(3).betas.shape == (3, 2)
    plt.close("all")


def test_scikit_learn_clones_effects_that_name_columns_by_position():
    frame = table()
    X = frame[["z", "w", "x", "u"]].to_numpy()
    fitted = ck.VaryingCoefficientRegressor(effects=[ck.Curve(3), ck.Curve(1, by=2)])
    fitted = clone(fitted).fit(X, frame.y)
    assert fitted.score(X, frame.y) > 0.95 and (fitted.feature_importances_ > 0.5).all()


@pytest.mark.parametrize("smoother", ["kernel", "spline"])
def test_an_effect_of_the_index_is_its_band(smoother):
    frame = table().assign(w=lambda rows: 1 + rows.w)
    fitted = ck.fit("y ~ z | x | log(w)", frame, smoother=smoother)
    found = fitted.effect("s(log(w), by=x)", frame[["w"]][5:9], level=0.9)
    bands = fitted.bands(np.log(frame.w[5:9]), 0.9)
    assert_allclose(found, np.c_[bands.estimate[:, 1], bands.lower[:, 1], bands.upper[:, 1]])
    assert found.index.tolist() == [5, 6, 7, 8]


class Misspelt(Bins):
    def constraint(self, heights):
        return [heights >= 0]


class Unsteady(ck.Effect):
    def basis(self, values):
        return values[:, None] == np.unique(values.round(1))


class Concave(Bins):
    def penalty(self, heights):
        return -cp.norm(heights)


class Huge(ck.Effect):
    def basis(self, values):
        return sparse.eye_array(len(values), 100_000)


class Positive(Bins):
    def constraints(self, heights):
        return [heights >= 0]


class Lopsided(Bins):
    def roughness(self):
        return np.eye(3)


@pytest.mark.parametrize(
    ("formula", "effects", "message"),
    [
        ("y ~ z", [ck.Effect("w")], "must define basis"),
        ("y ~ z", [Bins()], "has no column"),
        ("y ~ z", [Bins], "effects must be a list"),
        ("y ~ z", [Bins("v")], "not a column"),
        ("y ~ z", [Bins("g")], "one column of numbers"),
        ("y ~ z", [Misspelt("w")], "if you mean constraints"),
        ("y ~ z", [Product("w")], "Product.basis raised"),
        ("y ~ z", [Concave("w")], "not convex"),
        ("y ~ z", [Lopsided("w")], "with 4 columns"),
        ("y ~ z", [Bins("w"), Bins("w")], "twice"),
        ("y ~ w", [ck.Curve("w")], "collinear"),
        ("y ~ s(u) + s(I(2 * u))", None, "collinear"),
        ("y ~ s(u) + s(w, shape=(0, 1))", None, "takes no bounds"),
        ("y ~ z", [Positive("w")], "takes no bounds"),
        ("y ~ s(u, by=C(x == x.max()))", None, "only one value where"),
        ("y ~ s(u) + s(u, by=C(g, Treatment('b')))", None, "sets a coding"),
        ("y ~ s(u, by=I(0 * x))", None, "numbers that varies"),
        ("y ~ s(u) + s(np.round(x), period=1)", None, "one point of the period"),
        ("y ~ z", [Huge("w")], "over the limit of 3,000"),
        ("y ~ s(u, by='x')", None, "without quotes"),
        ("y ~ s(u, period=n)", None, "write options out"),
        ("y ~ s(u, period=1, shape='convex')", None, "periodic curve"),
    ],
)
def test_refusals_name_the_remedy(formula, effects, message):
    with pytest.raises(ck.CqrkitError, match=message):
        ck.fit(formula, table(80), effects=effects)


def test_the_estimator_does_not_take_categories_for_amounts():
    frame = table(80)
    X = frame[["u"]].assign(k=pd.Categorical(np.arange(80) % 3))
    with pytest.raises(ck.DataError, match="categorical"):
        ck.VaryingCoefficientRegressor(effects=[ck.Curve("u", by="k")]).fit(X, frame.y)


@pytest.mark.parametrize("option", ["period=0.2", "pieces=1"])
def test_a_curves_options_do_not_reach_another_of_its_column(option):
    frame = table().assign(y=lambda f: f.y - np.cos(4 * f.u))
    fitted = ck.fit(f"y ~ z + s(w, {option}) + s(w, by=x)", frame)
    grid = np.linspace(0.05, 0.95, 10)
    assert_allclose(fitted.effect("s(w, by=x)", grid).estimate, np.sin(6 * grid), atol=0.12)


def test_a_curve_that_transforms_its_values_is_shown_over_the_rows_range():
    class Logarithmic(ck.Curve):
        def prepare(self, values):
            super().prepare(np.log(values))

        def basis(self, values):
            return super().basis(np.log(values))

    frame = table(80)
    grid = ck.fit("y ~ s(u)", frame, effects=[Logarithmic("w")]).effect("Logarithmic(w)").index
    assert (grid.min(), grid.max()) == (frame.w.min(), frame.w.max())


def test_a_named_series_is_transformed_as_a_frame_is():
    frame = table(80)
    fitted = ck.fit("y ~ s(np.log(w))", frame)
    (name,) = fitted.effect_names_
    assert_array_equal(fitted.effect(name, frame.w), fitted.effect(name, frame))


def test_a_factor_in_by_stands_for_its_columns():
    frame = table(150)
    by_term, by_columns = (
        ck.fit("y ~ z + s(w, by=g)", frame, spread=names) for names in (["g"], ["g[a]", "g[b]"])
    )
    assert_array_equal(by_term.predict_interval(frame), by_columns.predict_interval(frame))


def test_mistakes_after_the_fit_are_refused():
    frame = table(80)
    fitted = ck.fit("y ~ s(u)", frame, effects=[Unsteady("w")])
    with pytest.raises(ck.ParameterError, match="Fix knots in prepare"):
        fitted.predict(frame[:3])
    with pytest.raises(ck.ParameterError, match=r"no effect 's\(v\)'; it has 's\(u\)'"):
        fitted.effect("s(v)")
    with pytest.raises(ck.DataError, match="'u'"):
        fitted.effect("s(u)", frame[["w"]])
