"""Formulas give the right columns, on training frames and on new ones."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from cqrkit.errors import CqrkitError, DataError, ParameterError
from cqrkit.io._encoding import encode
from cqrkit.io._formula import variables
from cqrkit.support._arguments import MAX_COLUMNS


def sample(n=30):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (n, 4)), columns=["y", "z", "x", "u"])
    return frame.assign(g=np.resize(["a", "b", "c"], n), k=np.resize([10, 20], n))


@pytest.fixture
def frame():
    return sample()


@pytest.mark.parametrize(
    ("formula", "columns", "varying", "index"),
    [
        ("y ~ z + C(k) | x | u", ["z", "C(k)[T.20]", "x", "u"], ["x"], "u"),
        ("y ~ z | u", ["z", "u"], [], "u"),
        ("y ~ z + x", ["z", "x"], [], None),
        ("y ~ 1", [], [], None),
        ("y ~ z | 1", ["z"], [], None),
        ("y ~ z | 0 | log(u)", ["z", "log(u)"], [], "log(u)"),
        ("y ~ 0 | g | u", ["g[T.b]", "g[T.c]", "u"], ["g[T.b]", "g[T.c]"], "u"),
        ("y ~ g - 1", ["g[T.b]", "g[T.c]"], [], None),
        ("y ~ C(k, Treatment(20))", ["C(k, Treatment(20))[T.10]"], [], None),
        ("y ~ (z + x)**2 + {z**2}", ["z", "x", "z ** 2", "z:x"], [], None),
        ("y ~ g:x | x | u", ["g[T.b]:x", "g[T.c]:x", "x", "u"], ["x"], "u"),
        ("y ~ . - g | x | u", ["z", "k", "x", "u"], ["x"], "u"),
        ("y ~ I((z > 1.5) | (x > 1.5)) | u", ["I((z > 1.5) | (x > 1.5))", "u"], [], "u"),
    ],
)
def test_parts(frame, formula, columns, varying, index):
    result = encode(formula, frame)
    assert list(result.X) == columns
    assert (result.varying, result.index) == (varying, index)
    assert [name for names in result.terms.values() for name in names] == list(result.X)
    assert (result.X.dtypes == np.float64).all()
    design = np.column_stack([np.ones(30), result.X])
    assert np.linalg.matrix_rank(design) == design.shape[1]
    assert_frame_equal(result.encoder.transform(frame.drop(columns="y"))[0], result.X)


def test_values(frame):
    result = encode("log(y) ~ g + z:x | u", frame)
    assert result.y.name == "log(y)"
    assert_allclose(result.y, np.log(frame.y))
    assert_allclose(result.X.T, [frame.g == "b", frame.g == "c", frame.z * frame.x, frame.u])
    assert result.terms == {"g": ["g[T.b]", "g[T.c]"], "z:x": ["z:x"], "u": ["u"]}


def test_dropped_rows_leave_no_trace(frame):
    frame.index = [7] * 30
    frame["g"] = pd.Categorical(["lost", "light", *frame.g[2:]], [*"cba", "lost", "light", "none"])
    frame["y"] = [np.nan, *frame.y[1:]]
    frame["unused"] = np.nan
    result = encode("y ~ g + center(z)", frame, keep=np.arange(30) != 1)
    assert list(result.X) == ["g[T.b]", "g[T.a]", "center(z)"]
    assert result.n_dropped == 2
    assert_array_equal(result.rows, np.arange(30) > 1)
    assert result.X["center(z)"].mean() == pytest.approx(0)


def test_new_frames_reuse_the_training_state_after_pickling(frame):
    formula = "y ~ center(z) + bs(x, df=4) + poly(u, 2) + C(k) + g + numpy.sqrt(z * shift)"
    result = encode(formula, frame, context={"numpy": np, "shift": 2, "other": lambda: 0})
    encoder = pickle.loads(pickle.dumps(result.encoder))
    new = frame.iloc[[4, 5, 10]].assign(k=[10.0, np.nan, 10.0])
    X, rows = encoder.transform(new)
    assert encoder.formula == formula
    assert rows.tolist() == [True, False, True]
    assert_frame_equal(X, result.X.iloc[[4, 10]])
    X, rows = encoder.transform(new.assign(z=np.nan))
    assert list(X) == list(result.X) and X.empty and not rows.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(g="d"), "'g' has the unknown level 'd' in row 0.*'a', 'b', 'c'"),
        (lambda f: f.assign(k=30), r"'C\(k\)' has the unknown level 30.*10, 20"),
        (lambda f: f.drop(columns="z"), "no column 'z'"),
        (lambda f: f.assign(z="high"), "'z' has 'high' in row 0"),
        (lambda f: f.assign(x=9.0), r"bs\(x, df=4\).*extrapolation"),
    ],
)
def test_bad_new_frames(frame, change, message):
    encoder = encode("y ~ z + g + C(k) + bs(x, df=4)", frame).encoder
    with pytest.raises(DataError, match=message):
        encoder.transform(change(frame))


@pytest.mark.parametrize(
    "make", [dict, pl.DataFrame, lambda columns: pd.DataFrame(columns).convert_dtypes()]
)
def test_kinds_of_frame(make):
    days = [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)]
    columns = {
        "y": [1.5, 2.5, 3.5, 4.5],
        "k": [1, None, 2, 1],
        "flag": [True, None, False, False],
        "g": ["a", None, "b", "b"],
        "day": days,
    }
    result = encode("y ~ C(k) + flag + g | day", make(columns))
    assert list(result.X) == ["C(k)[T.2]", "flag", "g[T.b]", "day"]
    assert_array_equal(result.X.iloc[:, :3], [[0, 1, 0], [1, 0, 1], [0, 0, 1]])
    assert result.X["day"].dt.day.tolist() == [1, 3, 4]
    X, _ = result.encoder.transform({**columns, "day": [str(day) for day in days]})
    assert X["day"].tolist() == result.X["day"].tolist()


def test_a_zoned_index_stays_zoned_and_dates_can_be_transformed(frame):
    frame["t"] = pd.date_range("2024-01-20", periods=30, tz="Europe/Paris")
    result = encode("y ~ C(t.dt.month) | t", frame)
    assert result.X["t"].equals(frame["t"])
    assert_array_equal(result.X["C(t.dt.month)[T.2]"], frame.t.dt.month == 2)


def test_dates_left_as_text_serve_as_an_index(frame):
    days = pd.date_range("2024-01-20", periods=30)
    assert encode("y ~ z | t", frame.assign(t=days.astype(str))).X["t"].tolist() == list(days)


def test_small_integers_do_not_overflow():
    result = encode("y ~ I(k**2)", {"y": [1, 2], "k": np.array([100, 120], dtype=np.int8)})
    assert result.X.iloc[:, 0].tolist() == [10000, 14400]


@pytest.mark.parametrize("name", ["body mass", "it's", "class", "a|b ~ c", "µg", "scale", "2024"])
def test_odd_names(frame, name):
    formula = f"y ~ `{name}` + scale(`{name}`) | u"
    result = encode(formula, frame.rename(columns={"z": name}))
    assert list(result.X) == [name, f"scale({name})", "u"]
    assert_array_equal(result.X[name], frame.z)
    assert variables(formula, ())[:2] == (["y", name, "u"], [])


def test_a_column_named_like_a_term_stays_apart(frame):
    result = encode("y ~ log(z) + `log(z)`", frame.rename(columns={"x": "log(z)"}))
    assert result.X.columns.is_unique
    assert_allclose(result.X.T, [np.log(frame.z), frame.x])


def test_variables():
    formula = "np.log(y) ~ C(`a b`, Sum) + C(type) + C(z > 1) | bs(x, df=4) + R.Style | u"
    assert variables(formula, ())[:2] == (
        ["y", "a b", "type", "z", "x", "R.Style", "u"],
        ["a b", "type"],
    )


@pytest.mark.parametrize(
    "formula",
    [
        *("", "y", "~ z", "y ~", "y ~ z +", "y ~ (z", "y ~ z x", "y ~ `z", "y ~ log(z,,)", None),
        *("y ~ z | x | u | k", "y ~ z || u", "y ~ z | x | 1", "y ~ z | x + u", "y + z ~ x"),
        *("y ~ z ~ x", "y | z ~ x", "y ~ y", "y ~ 2:z", "1 ~ z"),
    ],
)
def test_bad_formulas_show_the_shape(frame, formula):
    with pytest.raises(ParameterError, match=r"y ~ linear \| varying \| index") as caught:
        encode(formula, frame)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ Z", "no column 'Z'. Did you mean 'z'"),
        ("y ~ log(k - 10)", r"'log\(k - 10\)' gives infinity or NaN in row 0 \(15 of 30"),
        ("np.sqrt(15 - k) ~ z", "in row 1"),
        ("y ~ I(z * 1e200):I(x * 1e200)", "infinity or NaN in row 0"),
        ("y ~ endless", "'endless' has inf in row 0"),
        ("y ~ stray", r"'stray' has 'oops' in row 3.*C\(stray\)"),
        ("y ~ comma", "'comma' has '1,5' in row 0"),
        ("g ~ z", "response 'g'"),
        ("y ~ z | g", "index 'g'"),
        ("y ~ z | poly(u, 2)", "must be one column"),
        ("y ~ day", "'day' holds dates"),
        ("y ~ same", "only one level, 'a'"),
        ("y ~ C(z)", "30 levels in 30 rows"),
        ("y ~ C(g, levels=['a', 'b'])", "unknown level 'c'"),
        ("y ~ log(g)", r"Cannot compute 'log\(g\)'"),
        ("y ~ lg(z)", "'lg' is not defined"),
        ("y ~ I(z.mean())", "one value for each"),
        ("y ~ z + z^2", r"I\(z\*\*2\)"),
        ("y ~ u | u", "curves absorb"),
        ("y ~ x | x | u", "curves absorb"),
        ("y ~ x | g:x | u", "absorb 'x'"),
        ("y ~ empty", "'empty' is missing in 30 of 30"),
        ("y ~ lists", "'lists' holds"),
    ],
)
def test_refusals(frame, formula, message):
    frame = frame.assign(
        endless=np.inf,
        stray=[1.0, 2.0, 3.0, "oops", *range(26)],
        comma="1,5",
        day=pd.date_range("2024-01-01", periods=30),
        same="a",
        empty=None,
        lists=[[1]] * 30,
    )
    with pytest.raises(CqrkitError, match=message):
        encode(formula, frame)


def test_bad_frames(frame):
    for bad, message in [
        (frame.to_numpy(), "named columns"),
        ({"y": [1, 2], "z": [1]}, "equally many rows"),
        ({"y": [1, 2], "z": np.eye(2)}, "one value a row"),
        (frame[["y", "z", "z"]], "more than one column 'z'"),
        (frame[:0], "no rows"),
    ]:
        with pytest.raises(DataError, match=message):
            encode("y ~ z", bad)


def test_numbers_and_words_mix_only_in_a_declared_factor():
    columns = {"y": [1, 2, 3, 4], "n": ["1", "2", "3+", "1"], "z": ["1.5", 2, "3", 4.5]}
    result = encode("y ~ C(n) + z", columns)
    assert_array_equal(result.X, [[0, 0, 1.5], [1, 0, 2], [0, 1, 3], [0, 0, 4.5]])
    assert_array_equal(result.encoder.transform({"n": [2], "z": [0]})[0], [[1, 0, 0]])


@pytest.mark.parametrize("term", ["id", "C(z)", "C(a):C(b)"])
def test_huge_factors_are_refused_before_dummies_are_built(term, monkeypatch):
    monkeypatch.delattr(pd, "get_dummies")
    row = np.arange(20_000)
    frame = sample(len(row)).assign(id=[f"p{i}" for i in row], a=row % 100, b=row % 101)
    with pytest.raises(DataError, match=f"may have {MAX_COLUMNS}"):
        encode(f"y ~ {term}", frame)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.lists(st.integers(0, 29), min_size=1, max_size=8))
def test_a_row_is_encoded_alike_in_any_company(places):
    frame = sample()
    result = encode("y ~ g * scale(z) + C(k) | bs(x, df=4) | u", frame)
    assert_frame_equal(result.encoder.transform(frame.iloc[places])[0], result.X.iloc[places])
