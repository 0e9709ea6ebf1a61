"""A formula's terms mean the same for new rows as for the fitted ones, at any size allowed."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic import Formula
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

from cqrkit.errors import CqrkitWarning, DataError, ParameterError
from cqrkit.io._encoding import Encoder, encode
from cqrkit.io._formula import parse

GRADES = ["low", "mid", "high", "top"]
CONTEXT = {"pd": pd, "zscore": stats.zscore, "by_place": np.arange(40.0)}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (40, 3)), columns=["y", "x", "z"])
    return frame.assign(
        g=rng.choice(list("abc"), 40),
        k=rng.integers(1, 5, 40),
        o=pd.Categorical(rng.choice(["low", "high", "top"], 40), GRADES, ordered=True),
        t=pd.date_range("2024-03-29", periods=40, freq="7h", tz="Europe/Paris"),
    )


def reopened(encoder):
    return Encoder.from_state(pickle.loads(pickle.dumps(encoder.state())))


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / x.std())",
        "I(x > x.median())",
        "I(x - x.sum() / len(x))",
        "log(x / max(x)):g",
        "I(x - x.iloc[0])",
        "I(x - x[g == 'a'].mean())",
        "I(center(x) / abs(center(x)).max())",
        "x.clip(*x.quantile([0.1, 0.9]))",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "C(np.digitize(x, np.percentile(x, [50])))",
        "I(g.map(z.groupby(g).mean()).astype(float))",
        "I((t - t.min()).dt.days)",
        "np.maximum(x - 1.5, np.zeros(len(x)))",
        "I(o.cat.codes)",
        "I(o >= 'mid')",
        "I(g.cat.codes)",
        "cr(x, df=4)",
    ],
)
def test_one_row_gets_the_value_that_it_had_in_the_fit(frame, term):
    result = encode(f"y ~ {term}", frame)
    encoder = reopened(result.encoder)
    plain = frame.astype({"o": str})
    for rows in [3], [20, 7]:
        assert_frame_equal(encoder.transform(plain.iloc[rows])[0], result.X.iloc[rows])


def test_a_statistic_is_that_of_the_fitted_rows(frame):
    result = encode("y ~ I(x - x.mean())", frame, keep=np.arange(40) < 30)
    assert result.encoder.transform({"x": [9.0]})[0].iloc[0, 0] == 9 - frame.x[:30].mean()


@pytest.mark.parametrize(
    "term",
    [
        *("x.rank()", "x.cumsum()", "zscore(x)", "I(x / len(x))", "I(x.diff().fillna(0))"),
        *("C(pd.qcut(x, 3, labels=False))", "C(pd.cut(x, 3))", "I(pd.factorize(g)[0])"),
        *("I(x.groupby(g).transform('mean'))", "I(x * by_place)", "I(np.arange(len(x)))"),
        *("I(k.astype('category').cat.codes)", "I(x.pipe(lambda v: v - v.min()))"),
    ],
)
def test_a_term_that_depends_on_other_rows_predicts_only_the_fitted_ones(frame, term):
    result = encode(f"y ~ {term}", frame, CONTEXT)
    encoder = reopened(result.encoder)
    assert_frame_equal(encoder.transform(frame)[0], result.X)
    for other in frame[:5], frame[::-1]:
        with pytest.raises(DataError, match=r"depends on the other rows.*center\(\)"):
            encoder.transform(other)


def test_ordered_levels_keep_their_order_and_their_codes(frame):
    encoder = encode("y ~ I(o.cat.codes) + I(o >= 'mid')", frame).encoder
    shuffled = pd.Categorical(GRADES, sorted(GRADES), ordered=True)
    for new in GRADES, shuffled, pl.Series(GRADES, dtype=pl.Categorical):
        assert_array_equal(encoder.transform({"o": new})[0].T, [[0, 1, 2, 3], [0, 1, 1, 1]])
    with pytest.raises(DataError, match="unknown level 'best'"):
        encoder.transform({"o": ["best"]})
    table = pl.DataFrame({"y": [1, 2], "o": pl.Series(["top", "low"], dtype=pl.Enum(GRADES))})
    assert_array_equal(encode("y ~ I(o >= 'mid')", table).X.T, [[1, 0]])


def test_a_comparison_takes_a_new_label_but_a_code_does_not(frame):
    assert encode("y ~ I(g == 'a')", frame).encoder.transform({"g": ["new"]})[0].iloc[0, 0] == 0
    with pytest.raises(DataError, match="unknown level 'new'"):
        encode("y ~ I(g.cat.codes)", frame).encoder.transform({"g": ["new"]})


@pytest.mark.parametrize("term", ["C(code)", "C(code.astype(str))", "C(code.str[2:])"])
def test_labels_that_are_equal_as_numbers_are_two_levels(term):
    result = encode(f"y ~ {term}", {"y": [1, 2, 3], "code": ["1.1", "1.10", "1.1"]})
    assert_array_equal(result.X.T, [[0, 1, 0]])


@pytest.mark.parametrize("formula", ["y ~ x | t", "y ~ I(t.dt.hour)"])
def test_new_times_are_put_in_the_fitted_zone_and_must_have_one(frame, formula):
    result = encode(formula, frame)
    encoder = reopened(result.encoder)
    naive = frame.assign(t=frame.t.dt.tz_localize(None))
    for t in frame.t.dt.tz_convert("Asia/Tokyo"), frame.t.astype(str), frame.t.astype(object):
        assert_array_equal(encoder.transform(frame.assign(t=t))[0], result.X)
    for other in naive, naive.astype({"t": str}), {"x": [1], "t": [datetime.date(2024, 4, 1)]}:
        with pytest.raises(DataError, match=r"no time zone.*Europe/Paris.*tz_localize"):
            encoder.transform(other)
    with pytest.raises(DataError, match="the fitted times had none"):
        encode(formula, naive).encoder.transform(frame)
    with pytest.raises(DataError, match="no time zone, and other rows have one"):
        encode(formula, frame.assign(t=[naive.t[0], *frame.t[1:]]))


def test_new_dates_are_read_as_the_fitted_ones_were():
    result = encode("y ~ 1 | day", {"y": [1, 2], "day": ["1/31/55", "3/1/72"]})
    assert result.X.day.tolist() == [pd.Timestamp("1955-01-31"), pd.Timestamp("1972-03-01")]
    new = reopened(result.encoder).transform({"day": ["2/1/38", "1960-05-06"]})[0]
    assert new.day.tolist() == [pd.Timestamp("1938-02-01"), pd.Timestamp("1960-05-06")]
    with pytest.raises(DataError, match="day or the month"):
        encode("y ~ 1 | day", {"y": [1, 2], "day": ["1/2/11", "3/1/11"]})


def test_times_of_day_are_hours():
    times = [datetime.time(6), datetime.time(18, 30)]
    for column in times, pl.Series(times), ["06:00", "6:30 pm"]:
        result = encode("y ~ 1 | t", {"y": [1, 2], "t": column})
        assert result.X.t.tolist() == [6, 18.5]
    for new in ["12:15"], [datetime.time(12, 15)], [12.25]:
        assert result.encoder.transform({"t": new})[0].t.tolist() == [12.25]
    assert list(encode("y ~ C(t)", {"y": [1, 2], "t": times}).X) == ["C(t)[T.18:30:00]"]


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        *((term, r"\*\* for a power") for term in ("I(x^2)", "{1 + k^-1}", "C(k) + I(k^2)")),
        ("I(x^z)", r"\*\* for a power"),
        ("log(x)^2", r"I\(log\(x\)\*\*2\)"),
        ("(x)**3", r"I\(x\*\*3\)"),
        ("x * x", r"I\(x\*\*2\)"),
        ("sqrt(x)", r"Write np\.sqrt"),
        ("factor(k)", r"Write C\(\)"),
        ("s(x, k=5)", "takes one column"),
        ("s(x):z", "by itself in the linear part"),
        ("1 | s(x) | z", "by itself in the linear part"),
        ("x + s(x)", r"'s\(x\)' absorbs 'x'"),
        ("s(x) | x", "in two parts"),
        ("s(g)", "one column of numbers"),
    ],
)
def test_slips_get_their_remedy(frame, term, remedy):
    with pytest.raises((ParameterError, DataError), match=remedy):
        encode(f"y ~ {term}", frame)


def test_a_caret_between_conditions_and_a_power_of_ten(frame):
    X = encode("y ~ I((x > 1.5) ^ (z > 1.5)) + exp10(x)", frame).X
    assert_allclose(X.T, [(frame.x > 1.5) != (frame.z > 1.5), 10**frame.x])


def test_removing_an_absent_column_gets_a_warning(frame):
    with pytest.warns(CqrkitWarning, match="'- K' removes nothing.*Did you mean 'k'"):
        encode("y ~ . - K - t", frame)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("cr(x, df=4)", 3),
        ("cc(x, df=4)", 3),
        ("cr(x, df=4):z", 4),
        ("z * cs(x, df=4)", 7),
        ("cr(x, df=4, constraints='center')", 4),
    ],
)
def test_a_spline_basis_gives_up_the_constant_only_where_the_model_has_it(frame, terms, columns):
    design = np.column_stack([np.ones(40), encode(f"y ~ {terms}", frame).X])
    whole = Formula(terms).get_model_matrix(frame).to_numpy()
    assert design.shape[1] == np.linalg.matrix_rank(design) == 1 + columns
    assert np.linalg.matrix_rank(np.hstack([design, whole])) == 1 + columns


def test_smooth_terms_are_named_by_their_columns(frame):
    result = encode("y ~ . + s(x) + s(log(z)) - t - o - g | 1", frame)
    assert (list(result.X), result.smooth) == (["k", "x", "log(z)"], ["x", "log(z)"])
    assert encode("y ~ s(x)", frame, {"s": np.sin}).smooth == []


def joined(operands):
    pairs = st.tuples(operands, st.sampled_from(["+", "-", "*", ":", "/", "%in%"]), operands)
    powers = st.tuples(operands, st.integers(1, 4)).map(lambda p: f"(f + {p[0]})**{p[1]}")
    return pairs.map(lambda each: "({} {} {})".format(*each)) | powers


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.recursive(st.sampled_from(["a", "b", "c", "log(d)", "(e + g)"]), joined, max_leaves=6))
def test_terms_multiply_out_as_in_formulaic(terms):
    try:
        expected = [str(term) for term in Formula(f"y ~ {terms}").rhs if term.degree]
        found = list(map(str, parse(f"y ~ {terms}").linear))
    except TypeError:  # formulaic cannot nest a term in an empty sum
        return
    except ParameterError as error:
        assert "a power needs" in str(error)
        return
    assert found == expected


def wide(columns, rows=3):
    values = np.random.default_rng(0).normal(size=(rows, columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{j}" for j in range(columns))])


def chain(operator, count):
    return operator.join(f"x{j}" for j in range(count))


@pytest.mark.parametrize(
    "terms",
    [
        ".",
        ".**2",
        f"({chain('+', 30)})**5",
        f"({chain('+', 30)})**1000000000",
        chain("*", 40),
        chain("+", 50_000),
        "1 | . | x0",
    ],
    ids=lambda terms: terms[:12],
)
def test_oversize_formulas_are_refused_before_any_column_is_read(terms, monkeypatch):
    monkeypatch.delattr("cqrkit.io._frames.select")
    with pytest.raises(DataError, match="500 at most, or 10,000 linear ones with a penalty"):
        encode(f"y ~ {terms}", wide(10_002), penalised=True)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=10**8)",
        "cr(x, 10**8)",
        "poly(x, 10**8)",
        "C(k, levels=range(10**9))",
        ":".join(f"C(x > 1.{j})" for j in range(1, 10)),
    ],
)
def test_oversize_terms_are_refused_before_they_are_built(frame, term):
    with pytest.raises(DataError, match="fewer"):
        encode(f"y ~ {term}", frame, penalised=True)


def test_an_endless_product_is_refused():
    with pytest.raises(ParameterError, match="more than 100 factors"):
        parse(f"y ~ {chain('/', 500)}")


def test_a_dicts_unused_entries_may_be_anything():
    assert encode("y ~ x", {"notes": np.eye(3), "y": [1, 2], "x": [3, 5]}).X.x.tolist() == [3, 5]


def test_a_penalty_allows_ten_thousand_linear_columns():
    frame = wide(10_002)
    result = encode("y ~ . | x1 | x0", frame, penalised=True)
    assert_array_equal(result.X, frame[[*frame.columns[3:], "x1", "x0"]])
    assert_frame_equal(result.encoder.transform(frame[1:])[0], result.X[1:])
    with pytest.raises(DataError, match="reaches 501 columns"):
        encode("y ~ .", wide(501))
