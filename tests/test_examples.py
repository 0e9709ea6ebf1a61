"""Every example runs and writes nothing, and what the teaching examples say is true."""

import numpy as np
import pytest
from scipy import stats
from scripts import ROOT, run

FOLDER = ROOT / "examples"
EXAMPLES = sorted(FOLDER.glob("*.py"))


def why_composite_quantiles(mse, efficiency, **_):
    assert efficiency.loc["CQR", "normal errors"] == pytest.approx(94, abs=2)
    normal, outliers = mse["normal errors"], mse["10% outliers"]
    assert normal["least squares"] < normal["CQR"] < normal["median"]
    assert normal["CQR"] - normal["least squares"] < normal["median"] - normal["CQR"]
    assert outliers["least squares"] > 3 * outliers["median"] > 3 * outliers["CQR"]


def stages_by_hand(model, beta, curves, pilot, **_):
    np.testing.assert_allclose(beta, model.coef_, atol=1e-4)
    np.testing.assert_allclose(curves.alpha, model.varying_coef(curves.points), atol=1e-4)
    truth = [2, 1, 0.5]
    assert np.mean((pilot.beta - truth) ** 2) > 2 * np.mean((beta - truth) ** 2)


def scad_as_weighted_lasso(table, **_):
    real, idle = table[table.truth != 0], table[table.truth == 0]
    np.testing.assert_allclose(table["by hand"], table.SCAD, atol=1e-5)
    assert (real.weight == 0).all()
    assert ((real["one step"] - real.truth).abs() < 0.1).all()
    assert (real.lasso < real.truth - 0.2).all()
    assert list(idle.index[idle["one step"] != 0]) == ["z4"] and not idle.SCAD.any()


def diabetes_analysis(model, test, errors, X, y, frame, **_):
    kept = np.array(model.linear_names_)[model.coef_ != 0]
    assert len(kept) == 5
    assert list(kept[:2]) == ["C(sex)[T.2]", "bp"]
    residuals = y - model.predict(frame)
    assert stats.probplot(residuals)[1][2] > 0.995
    assert np.abs(stats.zscore(residuals)).max() < 3.5
    ages = np.arange(19, 80)
    assert 56 <= ages[model.varying_coef(ages).argmax()] <= 59
    assert round(model.varying_coef(X.age).mean()) == 6
    assert test.p_value > 0.1
    assert errors["curves in age, SCAD"] >= errors["linear, SCAD"] > errors["least squares"]


def why_the_profile_refit(mse, **_):
    assert mse.paper[0] == pytest.approx(mse.profile[0], rel=0.2)
    assert mse.paper.is_monotonic_increasing
    assert mse.paper[40] > 10 * mse.paper[0]
    np.testing.assert_allclose(mse.profile, mse.profile[0], rtol=1e-6)


def growth_chart(falls, coverage, **_):
    kernel, spline = falls.values()
    assert kernel > 1 and spline < 1e-8
    kernel, spline = coverage.to_numpy().T
    assert kernel[0] > 0.9 and kernel[-1] < 0.75
    assert np.abs(spline - 0.8).max() < 0.1


def sliders(fit, curve_error, u, **_):
    start = fit(0.1, 9, 0.3)
    assert np.flatnonzero(start.coef_).tolist() == [0, 1, 4]
    assert min(curve_error(fit(h, 9, 0.3)) for h in (0.03, 0.4)) > 1.5 * curve_error(start)
    jagged, smooth = (np.abs(np.diff(m.varying_coef(u).T)).sum() for m in (fit(0.1, 1, 0.3), start))
    assert jagged > 1.2 * smooth
    assert np.count_nonzero(fit(0.1, 9, 0.01).coef_) > 3 > np.count_nonzero(fit(0.1, 9, 3).coef_)


def when_the_slopes_differ(p_values, errors, axes, **_):
    assert p_values["drug"] < 0.001 and p_values["age"] > 0.05
    assert errors.shrunk.drug < errors.common.drug / 3
    assert (errors.shrunk < errors.separate).all()
    assert [any(line.get_marker() == "X" for line in ax.lines) for ax in axes[1]] == [True, False]


def repeated_measurements(model, gap, known, new, **_):
    assert model.group_sd_["re(lamb, by=week)"] == pytest.approx(0.3, rel=0.15)
    assert "correlated" not in str(model.summary())
    assert gap.lower.iloc[0] < 0 < gap.upper.iloc[0] and gap.lower.iloc[-1] > 0
    assert np.ptp(new[0]) < 2 and np.ptp(new[-1]) > 4 * np.ptp(known[-1])


def duality_and_the_simplex(duals, residuals, on_line, design, y, balance, steps, fit, **_):
    np.testing.assert_allclose(steps[-1], [*fit.intercepts, *fit.beta])
    np.testing.assert_allclose(duals[~on_line], np.sign(residuals[~on_line]) / 2)
    least = np.abs(residuals).sum() / 2
    np.testing.assert_allclose([*design.T @ duals, y @ duals], [0, 0, least], atol=1e-6)
    np.testing.assert_allclose(np.sort(duals[on_line]), np.sort(balance), atol=1e-6)


def test_each_wish_is_met_only_where_it_is_asked(tmp_path):
    table = run(FOLDER / "extend_fitted_and_residuals.py", tmp_path)["table"]
    np.testing.assert_allclose(np.diag(table.drop(columns="free")), [0, 0, 2], atol=1e-6)
    assert (np.abs(table.free - [0, 0, 2]) > 0.2).all()


def files():
    found = [*FOLDER.rglob("*"), *ROOT.glob("docs/**/*")]
    return {f: f.stat().st_mtime_ns for f in found if f.is_file() and f.suffix != ".pyc"}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example(script, tmp_path):
    before = files()
    variables = run(script, tmp_path)
    assert files() == before
    assert list(tmp_path.iterdir()) == []
    if script.stem[0].isdigit():
        globals()[script.stem[3:]](**variables)


def test_the_index_lists_every_example_and_picture():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    wanted = [script.name for script in EXAMPLES]
    wanted += [f"images/{image.name}" for image in FOLDER.glob("images/*.png")]
    assert [name for name in wanted if f"({name})" not in index] == []
