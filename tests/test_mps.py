import os
import stat

import cvxpy as cp
import highspy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import as_data, example1, local_values, objective_at

import cqrkit as ck


@pytest.fixture(scope="module")
def pilot():
    data = as_data(*example1(80))
    return ck.LocalStage(data, ck.CompositeQuantile(3), bandwidth=0.35).solve()


def read_back(source, folder, **arguments):
    """The optimum that HiGHS finds in the file, and the values by name."""
    ck.write_mps(source, folder / "lp.mps", **arguments)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(folder / "lp.mps")) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), values


@pytest.mark.parametrize("constraints", [None, lambda alpha, slope: [alpha >= 1, slope[0] == 0]])
def test_a_local_window(pilot, tmp_path, constraints):
    stage = ck.LocalStage(
        pilot.data, pilot.stage.loss, bandwidth=0.35, grid=[0.5], constraints=constraints
    )
    fit, (optimum, values) = stage.solve(), read_back(stage, tmp_path, u0=0.5)
    assert optimum == pytest.approx(objective_at(stage.problem(0.5), **local_values(fit, 0)), 1e-8)
    assert_allclose([values["alpha[x1]"], values["alpha[x2]"]], fit.alpha[0], atol=1e-6)
    assert values["baseline_slope"] == pytest.approx(fit.baseline_slope[0], abs=1e-6)


@pytest.mark.parametrize("constraints", [None, lambda beta: [cp.sum(beta) == 2, beta <= 1.5]])
@pytest.mark.parametrize("penalty", [None, ck.SCAD(0.3), ck.AdaptiveLasso()])
def test_the_refit_and_the_selection(pilot, tmp_path, penalty, constraints):
    stage = ck.RefitStage(pilot.data, pilot, constraints=constraints)
    stage = stage if penalty is None else ck.SelectStage(stage, penalty)
    beta, (optimum, values) = stage.solve().beta, read_back(stage, tmp_path)
    assert optimum == pytest.approx(objective_at(stage.problem(), beta=beta), 1e-8)
    assert_allclose([values[f"beta[z{j}]"] for j in (1, 2, 3)], beta, atol=1e-6)


def test_awkward_column_names_stay_apart(tmp_path):
    X, y = example1(40)
    z = X[["z1", "z2", "x1"]].set_axis(["a b", "a\nb", "größe*"], axis=1)
    stage = ck.RefitStage(ck.Data(y, z=z), loss=ck.Quantile())
    values = read_back(stage, tmp_path)[1]
    found = [value for name, value in values.items() if name.startswith("beta[")]
    assert_allclose(found, stage.solve().beta, atol=1e-7)


def test_a_plain_problem_with_a_maximum_bounds_and_parameters(tmp_path):
    x, t = cp.Variable((2, 3), name="x", nonneg=True), cp.Variable(name="t", bounds=[-4, 9])
    caps = cp.Parameter((2, 3), value=np.arange(6.0).reshape(2, 3))
    problem = cp.Problem(cp.Maximize(cp.sum(x) - t + 7), [x <= caps, t <= np.inf])
    optimum, values = read_back(problem, tmp_path)
    assert (optimum, values["x[0,2]"], values["x[1,0]"], values["t"]) == (26, 2, 3, -4)


def test_integer_and_boolean_variables(tmp_path):
    count, pick = cp.Variable(2, name="count", integer=True), cp.Variable(name="pick", boolean=True)
    rest = cp.Variable(name="rest")
    limits = [count <= [7.5, -2.5], rest <= 0.25]
    problem = cp.Problem(cp.Maximize(cp.sum(count) + 3 * pick + rest), limits)
    optimum, values = read_back(problem, tmp_path)
    assert values == {"count[0]": 7, "count[1]": -3, "pick": 1, "rest": 0.25} and optimum == 7.25


def test_a_best_subset_is_the_best_of_the_single_columns(tmp_path):
    X, y = example1(30)
    z, kept = X[["z1", "z2", "z3"]], cp.Variable(3, boolean=True)

    def stage(columns, **arguments):
        return ck.RefitStage(ck.Data(y, z=z[columns]), loss=ck.Quantile(), **arguments)

    subset = stage(list(z), constraints=lambda beta: [cp.abs(beta) <= 20 * kept, sum(kept) <= 1])
    least = min(stage([name]).problem().solve("CLARABEL") for name in z)
    assert read_back(subset, tmp_path)[0] == pytest.approx(least)


def test_refusals(pilot, tmp_path):
    refit, x = ck.RefitStage(pilot.data, pilot), cp.Variable()
    curves = ck.LocalStage(pilot.data.without_linear([2, 1, 0]), bandwidth=0.35)
    for source, u0, message in [
        (ck.CurveSelectStage(curves, ck.CurveLasso(0.1)), None, "quadratic or conic"),
        (ck.RefitStage(ck.Data([1, 2, 4]), loss=ck.SquaredError()), None, "quadratic or conic"),
        (ck.SelectStage(refit, ck.GroupLasso(0.1, groups=[[0, 1]])), None, "quadratic or conic"),
        (cp.Problem(cp.Maximize(cp.abs(x))), None, "not convex"),
        (cp.Problem(cp.Minimize(x), [x >= cp.Parameter(name="low")]), None, "'low' has no value"),
        (cp.Problem(cp.Minimize(x), [x >= np.nan]), None, "NaN"),
        (cp.Problem(cp.Minimize(1)), None, "no variables"),
        (pilot.stage, None, "give one as u0"),
        (refit, 0.5, "leave out u0"),
        (pilot, 0.5, r"\.stage"),
    ]:
        with pytest.raises(ck.ParameterError, match=message):
            ck.write_mps(source, tmp_path / "lp.mps", u0)
    for path, message in [(tmp_path, "a folder"), (tmp_path / "a" / "b", "not exist"), (3, "int")]:
        with pytest.raises(ck.ParameterError, match=message):
            ck.write_mps(refit, path)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(pilot, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "lp.mps").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ck.CqrkitError, match="No space left"):
        ck.write_mps(pilot.stage, path, 0.5)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")
def test_links_and_modes_survive_and_pipes_are_refused(pilot, tmp_path):
    (path := tmp_path / "lp.mps").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    ck.write_mps(pilot.stage, link, 0.5)
    assert link.is_symlink() and path.read_text().endswith("ENDATA\n")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ck.ParameterError, match="not a regular file"):
        ck.write_mps(pilot.stage, tmp_path / "pipe", 0.5)
