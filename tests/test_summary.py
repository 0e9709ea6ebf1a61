import html.parser
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from samples import example1, model
from scipy import stats

import cqrkit as ck


@pytest.fixture(scope="module")
def sparse():
    return model(penalty=ck.SCAD()).fit(*example1(idle=2))


def flat(summary):
    return " ".join(str(summary).split())


class Page(html.parser.HTMLParser):
    def __init__(self, summary):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(summary._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("errors", ["normal", "t3", "lognormal"])
def test_the_note_on_skewed_errors_appears_only_when_they_are_skewed(errors):
    X, y = ck.datasets.make_example1(n=300, errors=errors)
    summary = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128).fit(X, y).summary()
    assert ("mean of the 9 fitted quantiles" in flat(summary)) == (errors == "lognormal")


def test_least_squares_matches_the_textbook():
    X, y = example1(n=60)
    line = stats.linregress(X.z3, y)
    summary = (
        ck.VaryingCoefficientRegressor(loss=ck.SquaredError(), cov_type="iid")
        .fit(X[["z3"]], y)
        .summary(0.9)
    )
    row, z = summary.coefficients.loc["z3"], line.slope / line.stderr
    assert (row.estimate, row.std_error) == pytest.approx((line.slope, line.stderr))
    assert (row.lower, row.upper) == pytest.approx(
        stats.norm.interval(0.9, line.slope, line.stderr)
    )
    assert row.p_value == pytest.approx(stats.chi2(1).sf(z**2))
    assert summary.to_dict()["intercepts"] == pytest.approx([line.intercept])
    assert " 5% 95% " in flat(summary)
    assert "Bandwidth" not in flat(summary)
    assert "quantiles" not in flat(summary)


def test_text_and_html_show_the_whole_fit(sparse):
    summary = sparse.summary()
    assert repr(summary) == str(summary)
    assert max(map(len, str(summary).splitlines())) <= 88
    for text in (flat(summary), " ".join(" ".join(Page(summary).texts).split())):
        for expected in (
            "Loss CompositeQuantile(9)",
            "n = 200",
            "Epanechnikov, local linear",
            "Bandwidth 0.1280, as given",
            "Refit profile",
            f"SCAD(), lambda = {sparse.lambda_:.4g}",
            "chosen by BIC",
            "Dropped w0, w1",
            "pilot: simplex; refit: simplex; select: simplex; curves: simplex",
            f"z1 {sparse.coef_[0]:.3f} {sparse.standard_errors()[0]:.4g}",
            "conditional on the chosen model",
        ):
            assert expected in text


def test_the_record_is_strict_json_and_a_copy(sparse):
    summary = pickle.loads(pickle.dumps(sparse.summary()))
    record = summary.to_dict()
    assert json.loads(json.dumps(record, allow_nan=False)) == record
    assert record["format"] == 1
    assert [row["estimate"] for row in record["coefficients"]] == sparse.coef_.tolist()
    assert record["coefficients"][-1]["p_value"] is None
    curve = sparse.varying_coef(example1()[0].u)[:, 1]
    shown = [record["curves"][2][key] for key in ("lowest", "mean", "highest")]
    assert shown == pytest.approx([curve.min(), curve.mean(), curve.max()])
    record["coefficients"].clear()
    assert summary.coefficients.dropped.tolist() == [False, False, False, True, True]
    np.testing.assert_array_equal(summary.coefficients[["lower", "upper"]], sparse.conf_int())


def test_sizes_count_weights_and_missing_rows():
    X, y = example1()
    frame, weights = X.assign(y=y), np.arange(200) % 4
    frame.loc[[1, 2], "z1"] = np.nan
    with pytest.warns(ck.CqrkitWarning, match="missing"):
        fitted = ck.fit("y ~ z1 | x1 | u", frame, weights, bandwidth=0.2)
    summary, weights = fitted.summary(), np.where(frame.z1.isna(), 0, weights)
    assert "n = 297, the sum of the weights of 148 rows; 2 rows with missing" in flat(summary)
    assert f"Warnings - {fitted.warnings_[0]}" in flat(summary)
    u = np.repeat(X.u.to_numpy(), weights)
    typical = np.median((np.abs(u[:, None] - u) < 0.2).sum(axis=1))
    assert summary.to_dict()["window_size"] == pytest.approx(typical, rel=0.03)


def test_users_text_stays_text():
    X, y = example1()
    names = {"z1": "<script>&amp;", "z2": "a\x1b[2J\nb\u202e", "x1": "<b>", "u": "<i>\r"}
    fitted = model(index=names["u"], varying=["<b>"]).fit(X.rename(columns=names), y.rename("<a>"))
    summary = fitted.summary()
    assert all(line.isprintable() for line in str(summary).split("\n"))
    assert r"a\x1b[2J\nb\u202e" in str(summary)
    assert not Page(summary).tags & {"script", "b", "i", "a"}
    assert "<script>&amp;" in Page(summary).texts
    assert names["z2"] in summary.coefficients.index


def test_wide_characters_keep_the_columns_aligned():
    X, y = example1()
    text = str(model().fit(X.rename(columns={"z1": "体重"}), y).summary())
    wide, narrow = (next(row for row in text.splitlines() if row[:2] == n) for n in ("体重", "z2"))
    assert len(wide) + 2 == len(narrow)


@pytest.mark.parametrize("scale", [1e-9, 1e4, 1e12])
def test_figures_keep_four_digits_in_any_units(scale):
    X, y = example1()
    fitted = model().fit(X, scale * y)
    row = next(line for line in str(fitted.summary()).splitlines() if line.startswith("z1"))
    assert float(row.split()[1]) == pytest.approx(fitted.coef_[0], rel=5e-4, abs=0)


def test_a_dated_index_and_no_linear_columns():
    X, y = example1()
    X = X.assign(u=pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * X.u, "D"))
    summary = model(bandwidth=20).fit(X[["u", "x1", "x2"]], y).summary()
    assert "Bandwidth 20.00 days" in flat(summary)
    assert "Refit" not in flat(summary)
    assert summary.coefficients.shape == (0, 6)


def test_dropped_curves_are_named():
    X, y = example1(n=400, idle=1)
    fitted = model(varying=["x1", "x2", "w0"], curve_penalty=ck.CurveLasso()).fit(X, y)
    summary, path = fitted.summary(), fitted.curve_path_
    assert "Dropped curves w0" in flat(summary)
    assert [row["dropped"] for row in summary.to_dict()["curves"]] == [False, False, False, True]
    assert summary.to_dict()["curve_penalty"]["lambda"] == path.lambdas[path.best]


def test_each_curve_shows_its_own_bandwidth():
    X, y = example1(n=400, idle=1)
    options = {"bandwidth": "per-curve", "loss": ck.CompositeQuantile("cv")}
    fitted = model(varying=["x1", "x2", "w0"], curve_penalty=ck.CurveLasso(), **options).fit(X, y)
    summary, own = fitted.summary(), fitted.curve_bandwidths_
    assert [row["bandwidth"] for row in summary.to_dict()["curves"]] == [*own[:3], None]
    row = next(line for line in str(summary).splitlines() if line.startswith("x1"))
    assert float(row.split()[-1]) == pytest.approx(own[1], rel=5e-4)
    assert f"{fitted.loss_!r}, q chosen by cross-validation" in flat(summary)


def test_a_baseline_far_from_the_data_is_explained(sparse):
    X, y = example1()
    assert "far from the values of 'z1'." in flat(
        model().fit(X.assign(z1=X.z1 + 2000), y).summary()
    )
    assert "far from" not in flat(sparse.summary())


def test_a_constant_response_has_a_summary():
    summary = model(penalty=ck.SCAD()).fit(example1()[0], np.full(200, 3.0)).summary()
    assert "baseline 3.000 3.000 3.000" in flat(summary)
    assert "Dropped z1, z2, z3" in flat(summary)


def test_estimates_are_shown_when_there_are_no_standard_errors(sparse, monkeypatch):
    def refuse(fitted):
        raise ck.DataError("Too few rows.")

    monkeypatch.setattr("cqrkit.report._record.standard_errors", refuse)
    assert f"z1 {sparse.coef_[0]:.3f} - - - -" in flat(sparse.summary())
    assert "There are no standard errors. Too few rows." in flat(sparse.summary())


def test_refusals(sparse):
    with pytest.raises(ck.ParameterError, match="level"):
        sparse.summary(95)
    with pytest.raises(ck.NotFittedError):
        model().summary()


def test_arguments_set_after_the_fit_do_not_change_its_summary():
    fitted = model().fit(*example1())
    before = fitted.summary().to_dict()
    assert fitted.set_params(bandwidth="cv").summary().to_dict() == before
