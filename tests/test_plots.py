import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.text import Text
from samples import example1, model
from scipy import stats

import cqrkit as ck
from cqrkit import plots


@pytest.fixture(autouse=True)
def leaves_matplotlib_as_it_was():
    plt.get_backend()
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


@pytest.fixture(scope="module")
def sparse():
    return model(penalty=ck.SCAD(), bandwidth="cv").fit(*example1(idle=2))


def texts(ax):
    """Everything written on the figure, once it has been laid out."""
    ax.figure.draw_without_rendering()
    return [each.get_text() for each in ax.figure.findobj(Text) if each.get_visible()]


def marked(ax, marker):
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def test_curves_draw_the_fit_its_band_and_a_rug(sparse):
    _, ax = plt.subplots()
    assert plots.curves(sparse, ax, names="x2", level=0.8, simultaneous=True).tolist() == [ax]
    u, height = ax.lines[0].get_data()
    np.testing.assert_allclose(height, sparse.varying_coef(u)[:, 1])
    band, rug = ax.collections
    expected = sparse.bands(u, 0.8, simultaneous=True)
    limits = np.r_[expected.lower[:, 2], expected.upper[:, 2]]
    assert set(band.get_paths()[0].vertices[:, 1]) == set(limits)
    assert [mark[0, 0] for mark in rug.get_segments()] == sorted(example1()[0].u)
    assert [len(each.collections) for each in plots.curves(sparse, level=None)] == [1, 1, 1]


@pytest.mark.parametrize("rule", ["bic", "cv"])
def test_path_draws_each_coefficient_and_the_score(rule):
    X, y = example1(idle=2)
    fitted = model(penalty=ck.SCAD(rule)).fit(X, y)
    ax, path = plots.path(fitted), fitted.path_
    drawn = np.array([line.get_ydata() for line in ax.lines[:5]]).T
    np.testing.assert_allclose(drawn, path.betas * X.iloc[:, 3:].std(ddof=0).to_numpy())
    score, best = ax.figure.axes[1].lines
    np.testing.assert_array_equal(score.get_ydata(), getattr(path, rule))
    assert best.get_xdata() == fitted.lambda_
    assert len({line.get_linestyle() for line in ax.lines[:3]}) == 3  # they differ in grey too


def test_a_curve_penalty_has_its_own_path():
    X, y = example1(n=400, idle=1)
    fitted = model(varying=["x1", "x2", "w0"], curve_penalty=ck.CurveLasso())
    baseline, *_, idle, path = fitted.fit(X.assign(z1=X.z1 + 2000), y).plot()
    assert baseline.get_ylabel() == "baseline\n(at z1 = 0)"
    assert [text.get_text() for text in idle.texts] == ["dropped"]
    assert {text.get_text() for text in path.texts} == {"x1", "x2"}
    np.testing.assert_array_equal(path.lines[0].get_xdata(), fitted.curve_path_.lambdas)


def test_many_columns_stay_legible():
    X, y = example1(n=300, idle=40)
    y = y + X.filter(like="w").iloc[:, :15].sum(axis=1)
    rows, path = ck.VaryingCoefficientRegressor(penalty=ck.SCAD()).fit(X, y).plot()
    assert "the 25 largest of 46" in texts(rows)
    boxes = [Text.get_window_extent(name) for name in path.texts]
    assert len(boxes) == 8
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_bandwidth_draws_the_search(sparse):
    tried, chosen, _ = plots.bandwidth(sparse).lines
    np.testing.assert_array_equal(tried.get_ydata(), sparse.bandwidth_search_.scores)
    assert chosen.get_xydata().tolist() == [[sparse.bandwidth_, tried.get_ydata().min()]]


def test_residuals_show_the_levels_and_keep_an_outlier_at_the_edge():
    X, y = example1()
    X, y = X.sort_values("u"), y[X.sort_values("u").index]
    y.iloc[100] = 1e12
    fitted = model().fit(X, y)
    by_index, by_fit, normal = plots.residuals(fitted)
    residuals = np.delete((y - fitted.predict(X)).to_numpy(), 100)
    np.testing.assert_allclose(marked(by_index, "o")[:, 1], residuals)
    np.testing.assert_allclose(marked(by_fit, "o")[:, 0], np.delete(fitted.predict(X), 100))
    np.testing.assert_allclose(marked(normal, "o")[:, 1], np.sort(residuals))
    assert marked(by_index, "^")[:, 0] == X.u.iloc[100]
    assert marked(by_fit, "^")[:, 0] == pytest.approx(fitted.predict(X)[100], rel=1e-9)
    assert by_index.get_ylim()[1] < 15
    levels = np.array([line.get_ydata() for line in by_index.lines[-9:]]).T
    expected = fitted.predict_quantiles(X) - fitted.predict(X)[:, None]
    np.testing.assert_allclose(levels, expected, atol=1e-12)


def test_thinning_many_rows_keeps_the_outliers():
    X, y = example1(n=20_000)
    y.iloc[:7] = 1e6
    by_fit, normal = plots.residuals(ck.VaryingCoefficientRegressor().fit(X, y))
    assert len(marked(by_fit, "o")) <= 3000
    assert len(marked(by_fit, "^")) == 7
    assert "7 off the scale" in texts(normal)


def test_efficiency_starts_at_the_median_and_tends_to_wilcoxon():
    ax = plots.efficiency({"normal": stats.norm(), "Laplace": stats.laplace()}, max_q=59)
    normal, laplace = (line.get_ydata()[[0, -1]] for line in ax.lines[:2])
    assert normal == pytest.approx([2 / np.pi, 3 / np.pi], rel=2e-3)
    assert laplace == pytest.approx([2, 1.5], rel=2e-3)
    assert {"normal", "Laplace"} <= set(texts(ax))


def test_solvers_draw_times_and_name_failures():
    columns = ["stage", "solver", "status", "build_seconds", "solve_seconds", "objective_gap"]
    rows = [
        ("pilot", "simplex", "optimal", 0.0, 0.01, 0.0),
        ("refit", "ECOS", "optimal", 0.5, 1.0, 3e-10),
        ("pilot", "SCS", "failed", np.nan, np.nan, np.nan),
    ]
    table = pd.DataFrame(rows, columns=columns)
    ax = plots.solvers(table)
    assert [name.get_text() for name in ax.get_yticklabels()] == ["simplex", "SCS", "ECOS"]
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), [0.01, np.nan, 1.5])
    assert {"failed", "3e-10", "pilot", "refit"} <= set(texts(ax))
    assert "failed" in texts(plots.solvers(table[2:]))


def test_overview_fills_the_given_axes(sparse):
    _, grid = plt.subplots(2, 2)
    assert sparse.plot(grid).tolist() == grid.ravel().tolist()
    labels = ["baseline", "coefficient of x1", "coefficient of x2", "coefficient × s.d."]
    assert [ax.get_ylabel() for ax in grid.flat] == labels
    assert len(plt.get_fignums()) == 1


def test_a_linear_model_shows_its_intervals():
    X, y = example1()
    fitted = ck.VaryingCoefficientRegressor(loss=ck.Quantile(0.25)).fit(X, y)
    (ax,) = fitted.plot()
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(drawn, fitted.conf_int() * X.std(ddof=0).to_numpy()[:, None])
    assert len(plots.residuals(fitted)) == 2


def test_names_are_never_mathematics():
    X, y = example1()
    names = {"u": r"$\bad$", "x1": r"\$\bad$ $", "z1": r"_$\bad$" + "\n", "z2": "long" * 99}
    X, y = X.rename(columns=names), y.rename(r"$\bad$")
    fitted = model(index=names["u"], varying=[names["x1"]], penalty=ck.SCAD(), bandwidth="cv")
    assert r"_\$\bad\$\n" in texts(fitted.fit(X, y).plot()[0])
    linear = ck.VaryingCoefficientRegressor().fit(X, y)
    for ax in (plots.residuals(fitted)[0], plots.bandwidth(fitted), linear.plot()[0]):
        assert any(r"\$\bad\$" in text for text in texts(ax))
        assert max(map(len, texts(ax))) < 60


def test_a_dated_index_is_drawn_as_dates():
    X, y = example1()
    X["u"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(2000 * X.u, "D")
    fitted = model(bandwidth=300).fit(X, y)
    for ax in (plots.curves(fitted)[0], plots.residuals(fitted)[0]):
        assert "2012" in texts(ax)
        assert ax.lines[0].get_xydata()[0, 0] == pytest.approx(date2num(X.u.min()), abs=1e-6)


def test_a_constant_response_can_be_drawn():
    fitted = model(penalty=ck.SCAD()).fit(example1()[0], np.full(200, 3.0))
    assert "BIC" in texts(fitted.plot()[0])
    assert "residual" in texts(plots.residuals(fitted)[0])


def test_refusals_name_the_remedy_and_leave_no_figure(sparse):
    linear = ck.VaryingCoefficientRegressor(penalty=ck.SCAD(0.1)).fit(*example1())
    for draw, message in [
        (lambda: plots.curves(linear), "no index"),
        (lambda: plots.path(linear), "lam not fixed"),
        (lambda: plots.path(sparse, of="curves"), "curve_penalty"),
        (lambda: plots.bandwidth(linear), 'bandwidth="cv"'),
        (lambda: plots.curves(sparse, names="x3"), "'x1', 'x2'"),
        (lambda: plots.curves(sparse, names=[]), "empty"),
        (lambda: plots.curves(sparse, level=95), "level"),
        (lambda: plots.curves(sparse, "left"), "matplotlib axes"),
        (lambda: plots.residuals("model"), "VaryingCoefficientRegressor"),
        (lambda: plots.efficiency({"Cauchy": stats.cauchy()}), "'Cauchy' is infinite"),
        (lambda: plots.efficiency({}), "empty"),
        (lambda: plots.solvers(pd.DataFrame({"stage": [1]})), "no 'solver'"),
    ]:
        with pytest.raises(ck.ParameterError, match=message):
            draw()
    with pytest.raises(ck.NotFittedError):
        model().plot()
    assert plt.get_fignums() == []
    with pytest.raises(ck.ParameterError, match="4 panels and ax has 1"):
        sparse.plot(plt.gca())
