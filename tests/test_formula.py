import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import example1, model
from sklearn.base import clone

import cqrkit as ck

SHARED = Path(__file__).parents[2] / "shared" / "data"
FORMULA = "y ~ z1 + z2 + z3 | x1 + x2 | u"


@pytest.fixture
def frame():
    X, y = example1()
    return X.assign(y=y)


@pytest.fixture
def factors():
    """`real` has one level with an effect, and `idle` has none."""
    rng = np.random.default_rng(0)
    real, idle = rng.choice(list("abcd"), (2, 150))
    z = rng.normal(size=150)
    y = z + 3 * (real == "b") + rng.normal(size=150)
    return pd.DataFrame({"y": y, "z": z, "real": real, "idle": idle})


def test_a_formula_fits_what_the_estimator_fits(frame):
    X = frame.drop(columns="y")
    fitted, expected = ck.fit(FORMULA, frame, bandwidth=0.128), model().fit(X, frame.y)
    assert_allclose(fitted.coef_, expected.coef_)
    assert_allclose(fitted.predict(X), expected.predict(X))
    assert (fitted.linear_names_, fitted.varying_names_) == (["z1", "z2", "z3"], ["x1", "x2"])
    assert fitted.n_dropped_ == 0 and fitted.warnings_ == []


def test_factors_and_transformations_give_least_squares(factors):
    fitted = ck.fit("y ~ f(z) + real", factors, context={"f": np.tanh}, loss=ck.SquaredError())
    design = np.column_stack([np.tanh(factors.z), pd.get_dummies(factors.real)]).astype(float)
    expected = design @ np.linalg.lstsq(design, factors.y)[0]
    restored = pickle.loads(pickle.dumps(fitted))
    assert_allclose(restored.predict(factors[["real", "z"]].head(2)), expected[:2])
    with pytest.raises(ck.DataError, match="unknown level 'e'"):
        restored.predict({"z": [0.0], "real": ["e"]})


def test_the_shorter_formulas(frame):
    assert ck.fit("y ~ z1 | u", frame, bandwidth=0.3).varying_names_ == []
    assert ck.fit("y ~ 1 | x1 | u", frame, bandwidth=0.3).coef_.shape == (0,)
    assert ck.fit("y ~ 1", frame[:51], loss=ck.Quantile()).predict(frame[:1]) == pytest.approx(
        frame.y[:51].median()
    )


def test_missing_rows_are_dropped_and_reported(frame):
    frame.loc[3, "z1"] = frame.loc[8, "y"] = np.nan
    with pytest.warns(ck.CqrkitWarning, match="2 of 200 rows") as caught:
        fitted = ck.fit(FORMULA, frame, bandwidth=0.2)
    assert caught[0].filename == __file__
    assert fitted.n_dropped_ == 2 and fitted.warnings_ == [str(caught[0].message)]
    assert_array_equal(np.flatnonzero(~fitted.fitted_result().origin.rows), [3, 8])
    assert_allclose(fitted.coef_, ck.fit(FORMULA, frame.dropna(), bandwidth=0.2).coef_)
    with pytest.warns(ck.CqrkitWarning, match="NaN"):
        assert_array_equal(np.flatnonzero(np.isnan(fitted.predict(frame))), [3])


def test_weights_act_as_repeated_rows_even_when_they_empty_a_level(factors):
    counts = np.where(factors.real == "d", 0, np.arange(150) % 3)
    expected = ck.fit("y ~ .", factors.loc[factors.index.repeat(counts)])
    by_name = ck.fit("y ~ .", factors.assign(w=counts), weights="w")
    assert by_name.linear_names_ == expected.linear_names_ and by_name.n_dropped_ == 0
    assert_allclose(by_name.coef_, expected.coef_)
    assert_allclose(ck.fit("y ~ .", factors, weights=list(counts)).coef_, expected.coef_)


def test_a_missing_weight_drops_its_row(factors):
    with pytest.warns(ck.CqrkitWarning, match="1 of 150"):
        fitted = ck.fit("y ~ z", factors, weights=[None] + [1] * 149)
    assert_allclose(fitted.coef_, ck.fit("y ~ z", factors[1:]).coef_)


@pytest.mark.parametrize("slip", ["A", "a.", "a ", "ａ"])
def test_levels_that_differ_by_a_slip_get_a_warning_unless_declared(factors, slip):
    factors.loc[0, "real"] = slip
    with pytest.warns(ck.CqrkitWarning, match=f"both '{slip}' and 'a'"):
        assert len(ck.fit("y ~ real", factors).warnings_) == 1
    assert ck.fit("y ~ C(real)", factors).warnings_ == []


def test_a_factors_dummies_leave_together(factors):
    penalty = ck.GroupLasso()
    fitted = ck.fit("y ~ z + real + C(idle)", factors, penalty=penalty, loss=ck.Quantile())
    assert_array_equal(fitted.coef_ != 0, [True] * 4 + [False] * 3)
    assert penalty == ck.GroupLasso()


def test_columns_that_only_look_like_dummies_are_not_grouped(frame):
    frame = frame.assign(**{"m[1]": frame.z1, "m[2]": np.cos(np.arange(200))})
    fitted = ck.fit("y ~ `m[1]` + `m[2]`", frame, penalty=ck.GroupLasso(0.15), loss=ck.Quantile())
    assert_array_equal(fitted.coef_ != 0, [True, False])


def test_any_penalty_takes_the_terms_as_groups(factors):
    # By their names alone, these two columns would pass for one factor's dummies.
    table = factors.assign(**{"m[1]": factors.z, "m[2]": np.cos(np.arange(150))})
    formula = "y ~ `m[1]` + `m[2]` + real + idle"
    for groups in "terms", [["real"], ["idle"]]:
        penalty = ck.MCP(0.1, groups=groups)
        fitted = ck.fit(formula, table, penalty=penalty, loss=ck.Quantile())
        assert_array_equal(fitted.coef_ != 0, [True, False] + [True] * 3 + [False] * 3)


def test_a_curve_penalty_exempts_terms(factors):
    frame = factors.assign(u=np.linspace(0, 1, len(factors)))
    penalty = ck.CurveLasso(1e4, exempt=["idle"])
    fitted = ck.fit("y ~ 1 | z + idle | u", frame, bandwidth=0.5, curve_penalty=penalty)
    assert_array_equal(fitted.varying_coef([0.5])[0] != 0, [False, True, True, True])


def test_exempt_and_groups_take_terms(factors):
    for exempt in (["C(idle)"], "C(idle)"):
        fitted = ck.fit("y ~ z + real + C(idle)", factors, penalty=ck.Lasso(10, exempt=exempt))
        assert_array_equal(fitted.coef_ != 0, [False] * 4 + [True] * 3)
    penalty = ck.GroupLasso(0.03, groups=[["z", "idle"]])
    assert ck.fit("y ~ z + idle", factors, penalty=penalty, loss=ck.SquaredError()).coef_.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"index": "u"}, "Give index in the formula"),
        ({"bandwith": 1}, "no argument 'bandwith'.*'bandwidth'"),
        ({"context": 3}, "context must be"),
        ({"weights": "w"}, "no column 'w'"),
        ({"weights": [1, 2]}, "Expected 200 weights"),
        ({"weights": np.ones((200, 2))}, "one value a row"),
        ({"weights": [1] * 199 + [-1]}, "-1 in row 199"),
        ({"weights": [1] * 199 + ["many"]}, "'many' in row 199"),
        ({"weights": np.zeros(200)}, "All weights are zero"),
        ({"penalty": "scad"}, "penalty must be"),
        ({"penalty": ck.SCAD(exempt=["x1"])}, "exempt has 'x1'"),
        ({"penalty": ck.GroupLasso(groups=["z1"])}, "lists of columns"),
    ],
)
def test_refusals(frame, arguments, message):
    with pytest.raises(ck.CqrkitError, match=message):
        ck.fit(FORMULA, frame, bandwidth=0.2, **arguments)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared data")
@pytest.mark.filterwarnings("ignore::cqrkit.WindowWarning")
@pytest.mark.parametrize(
    ("file", "formula", "column"),
    [
        ("plasma_retinol", "BETAPLASMA ~ QUETELET + FIBER + C(VITUSE) | BETADIET", "FIBER"),
        ("wage", "logwage ~ year + maritl + race + education | jobclass | age", "year"),
        ("cps1988", "log(wage) ~ . | education | experience", "smsa[T.yes]"),
    ],
)
def test_real_files_fit_with_the_defaults(file, formula, column):
    table = pd.read_csv(SHARED / f"{file}.csv")
    fitted = ck.fit(formula, table)
    y = table.eval(formula.split("~")[0])
    assert fitted.coef_[fitted.linear_names_.index(column)] > 0
    assert np.abs(y - fitted.predict(table)).mean() < np.abs(y - y.mean()).mean()


def test_numbers_given_for_a_factor_are_its_labels():
    table = pd.DataFrame({"w": pd.Categorical(np.arange(40) % 4), "text": ["a", "b"] * 20})
    table = table.assign(y=np.arange(40) % 4 * 2.0)
    fitted = ck.fit("y ~ w", table, loss=ck.SquaredError())
    assert fitted.predict({"w": [3, 1]}) == pytest.approx([6, 2])
    with pytest.raises(ck.DataError, match=r"unknown level.*'a', 'b'"):
        ck.fit("y ~ text", table).predict({"text": [1]})


def test_refitting_on_the_formulas_frame_cannot_leak_the_response(frame):
    fitted = ck.fit("y ~ z1 | x1 | u", frame, bandwidth=0.3)
    for each in fitted, clone(fitted):
        with pytest.raises(ck.ParameterError, match="came from a formula"):
            each.fit(frame[["y", "z1", "x1", "u"]], frame.y)
    assert_allclose(clone(fitted).fit(frame[["z1", "x1", "u"]], frame.y).coef_, fitted.coef_)


def test_a_wald_test_takes_a_term_for_all_its_columns(factors):
    fitted = ck.fit("y ~ z + real", factors)
    dummies = [name for name in fitted.linear_names_ if name.startswith("real")]
    assert len(dummies) > 1
    assert fitted.wald_test("real") == fitted.wald_test(dummies)


def test_clusters_are_a_columns_name_or_labels(frame):
    X, school = frame[["z1", "z2"]], np.arange(200) // 8
    expected = ck.VaryingCoefficientRegressor().fit(X[1:], frame.y[1:], clusters=school[1:])
    errors = expected.summary().coefficients.std_error
    labels = [None, *(f"school {j:02}" for j in school[1:])]
    table = X.assign(y=frame.y).set_axis(np.arange(200)[::-1])
    for data, clusters in (
        (table.assign(school=labels), "school"),
        (table, pd.Series(labels, table.index)),
    ):
        with pytest.warns(ck.CqrkitWarning, match="1 of 200"):
            fitted = ck.fit("y ~ .", data, clusters=clusters)
        assert fitted.linear_names_ == ["z1", "z2"]
        assert_array_equal(
            fitted.fitted_result().data.clusters, expected.fitted_result().data.clusters
        )
        assert_allclose(fitted.summary().coefficients.std_error, errors)
    with pytest.raises(ck.DataError, match="Expected 200 weights or cluster labels"):
        ck.fit("y ~ .", table, clusters=school[1:])


def test_smooth_terms_shapes_and_spreads_reach_the_estimator(factors):
    rng = np.random.default_rng(1)
    table = factors.assign(u=rng.random(150), w=rng.random(150), two=factors.real < "c")
    table["two"] = table.two.map({True: "p", False: "q"})
    fitted = ck.fit(
        "y ~ z + s(I(w**2)) | two | u",
        table,
        smoother="spline",
        shape={"s(I(w**2))": "increasing", "two": (None, -2)},
        spread="two",
    )
    X = pd.DataFrame({"z": table.z, "v": table.w**2, "q": table.two == "q", "u": table.u})
    shape = {"v": "increasing", "q": (None, -2)}
    arguments = {"smoother": "spline", "smooth": ["v"], "shape": shape, "spread": ["q"]}
    expected = ck.VaryingCoefficientRegressor("u", ["q"], **arguments).fit(X, table.y)
    restored = pickle.loads(pickle.dumps(fitted))
    assert_allclose(restored.predict_quantiles(table[:9]), expected.predict_quantiles(X[:9]))
    with pytest.raises(ck.ParameterError, match='smoother="spline"'):
        ck.fit("y ~ z + s(w) | u", table, smoother="kernel")
    with pytest.raises(ck.ParameterError, match=r"Give smooth in the formula.*s\("):
        ck.fit("y ~ z + w | u", table, smooth=["w"])


def test_a_penalty_selects_among_more_columns_than_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 600))).add_prefix("x")
    table["y"] = 3 * table.x7 + rng.normal(size=60)
    fitted = ck.fit("y ~ .", table, penalty=ck.SCAD("hbic"), loss=ck.Quantile())
    assert_array_equal(np.flatnonzero(fitted.coef_), [7])
    with pytest.raises(ck.DataError, match=r"600 columns.*with a penalty"):
        ck.fit("y ~ .", table)


def curved(n=60):
    rng = np.random.default_rng(0)
    t = rng.uniform(size=n)
    return pd.DataFrame({"y": np.sin(5 * t) + rng.normal(size=n), "t": t, "g": np.arange(n) % 3})


def test_names_with_dots_are_columns_within_calls_too():
    frame = curved()
    dotted = frame.rename(columns={"t": "t.1", "g": "plot.id"}).assign(**{"body.mass": frame.t + 1})
    plain = ck.fit("y ~ s(t) + re(g) + I(1 / (t.values + 1))", frame)
    model = ck.fit("y ~ s(t.1) + re(plot.id) + I(1 / body.mass)", dotted)
    assert_allclose(model.predict(dotted), plain.predict(frame))


@pytest.mark.parametrize(
    ("effect", "remedy"),
    [
        ("t + (1|g)", r"re\(g\)"),
        ("(1 + t | g)", r"re\(g, by=x\)"),
        ("s(t, g)", r"te\(a, b\)"),
        ("s(t, k=10)", "pieces=7"),
        ("s(g, bs='re')", r"re\(g\)"),
    ],
)
def test_rs_spellings_get_their_equivalents(effect, remedy):
    with pytest.raises(ck.ParameterError, match=remedy):
        ck.fit(f"y ~ {effect}", curved())


def test_postcodes_are_a_factor_and_other_digits_get_a_warning():
    frame = curved().assign(zip=lambda rows: np.array(["02139", "10001", "94110"])[rows.g])
    assert_allclose(ck.fit("y ~ zip", frame).coef_, ck.fit("y ~ C(g)", frame).coef_)
    assert len(ck.fit("y ~ s(t, by=zip)", frame).effect_names_) == 3
    with pytest.warns(ck.CqrkitWarning, match=r"fitted as numbers.*C\(g\)"):
        assert len(ck.fit("y ~ g", frame.assign(g=frame.g.astype(str))).coef_) == 1


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%m/%Y", "%m.%Y", "%Y%m%d", "%B %Y"])
def test_months_are_dates_along_a_curve(form):
    frame = curved().assign(t=pd.date_range("2004-01", periods=60, freq="MS"))
    written = frame.assign(t=frame.t.dt.strftime(form))
    assert_allclose(
        ck.fit("y ~ s(t)", written).predict(written), ck.fit("y ~ s(t)", frame).predict(frame)
    )


def test_a_series_in_another_order_is_paired_by_position_with_a_warning():
    frame = curved()
    X, model = frame[["t"]].sort_values("t"), ck.VaryingCoefficientRegressor()
    by_position = model.fit(X, frame.y.to_numpy()).coef_
    with pytest.warns(ck.CqrkitWarning, match="y has the table's index in another order"):
        assert_allclose(model.fit(X, frame.y).coef_, by_position)
    with pytest.warns(ck.CqrkitWarning, match="another order"):
        model.centile(X, frame.y)
    for name in "weights", "clusters":
        with pytest.warns(ck.CqrkitWarning, match=f"{name} has the table's index"):
            ck.fit("y ~ t", frame.sort_values("t"), **{name: frame.g + 1})
