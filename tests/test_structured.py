"""Solvers that see the regression, traces of convergence, and λ as a parameter."""

import itertools
import pickle
import re
import subprocess
import sys
from functools import partial

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import example1, model
from scipy import optimize

import cqrkit as ck

THREE = ck.CompositeQuantile(taus=[0.3, 0.5, 0.8], weights=[1, 2, 1])
X, Y = example1(61, idle=2)
REFIT = ck.RefitStage(ck.Data(Y, z=X), loss=THREE)


@ck.structured
def by_duality(regression, start, report, calls=None):
    """Solve the dual programme, whose own dual values are the coefficients."""
    (n, q), p = regression.response.shape, len(regression.l1)
    reach = np.outer(regression.weights, regression.level_weights)
    limits = np.c_[(reach * (regression.taus - 1)).ravel(), (reach * regression.taus).ravel()]
    levels = np.tile(np.eye(q), n)[: q * regression.has_intercepts]
    columns = np.c_[np.repeat(regression.design, q, axis=0).T, np.eye(p)]
    equalities = np.vstack([np.pad(levels, ((0, 0), (0, p))), columns])
    found = -optimize.linprog(
        np.r_[-regression.response.ravel(), np.zeros(p)],
        A_eq=equalities,
        b_eq=np.zeros(len(equalities)),
        bounds=np.r_[limits, np.c_[-regression.l1, regression.l1]],
    ).eqlin.marginals
    intercepts, beta = found[: len(levels)], found[len(levels) :]
    for share in (0.5, 0.9, 1.0):
        report(share * intercepts, share * beta)
    if calls is not None:
        calls(start, beta)
    return intercepts, beta


def test_it_serves_every_stage_of_the_estimator():
    options = {"loss": THREE, "penalty": ck.SCAD(), "bandwidth": 0.4, "grid": [0, 0.5, 1]}
    own, usual = (model(solver=s, **options).fit(X, Y) for s in (by_duality, "auto"))
    assert set(own.solvers_.values()) == {"by_duality"}
    assert_allclose(own.coef_, usual.coef_, atol=1e-7)
    assert (own.coef_ == 0).tolist() == (usual.coef_ == 0).tolist()
    assert_allclose(pickle.loads(pickle.dumps(own)).predict(X), usual.predict(X), atol=1e-6)


def test_each_solve_of_a_path_starts_from_the_last_answer():
    calls = []
    stage = ck.SelectStage(REFIT.solve(), ck.Lasso([0.1, 0.03, 0.01]))
    stage.solve(partial(by_duality, calls=lambda *pair: calls.append(pair)))
    assert calls[0][0] is None and len(calls) == 3
    for (_, beta), (start, _) in itertools.pairwise(calls):
        assert_allclose(start[1], beta)


def test_a_column_of_infinite_weight_is_left_out():
    initial = np.r_[0.0, np.ones(7)]
    stage = ck.SelectStage(REFIT, ck.AdaptiveLasso(0.01, initial=initial))
    assert_allclose(stage.solve(by_duality).beta, stage.solve().beta, atol=1e-7)


def rough(regression, start, report):
    intercepts, beta = by_duality(regression, start, report)
    return intercepts, 1.01 * beta


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (partial(rough), "not optimal"),
        (lambda regression, start, report: np.zeros(11), "3 and 8 real numbers"),
        (lambda regression, start, report: (np.zeros(3), np.full(8, np.nan)), "NaN"),
        (lambda regression: None, r"solver\(regression, start, report"),
        (lambda regression, start, report: regression.design.fill(0), "read-only"),
    ],
)
def test_a_wrong_answer_never_passes(function, message):
    with pytest.raises(ck.SolverError, match=message):
        REFIT.solve(ck.structured(function))


def test_a_stated_tolerance_lets_a_rough_answer_pass():
    fit = REFIT.solve(ck.structured(partial(rough), tolerance=0.01))
    assert_allclose(fit.beta, 1.01 * REFIT.solve().beta, atol=1e-7)


def test_what_it_cannot_take_is_named():
    with pytest.raises(ck.ParameterError, match="cannot take a convex penalty"):
        ck.SelectStage(REFIT, ck.ElasticNet(0.1)).solve(by_duality)


@pytest.mark.parametrize("kind", ["refit", "local", "wide"])
def test_every_solver_has_a_trace_that_ends_at_the_optimum(kind):
    (stage,) = ck.solver_suite(kind, n=50, p=3, q=2, difficulty="plain").values()
    table = ck.compare_solvers(stage, ["auto", by_duality, "ECOS"], repeats=1, trace=True)
    assert set(table.status) == {"optimal"}
    for trace in table.trace:
        assert trace.gap.iloc[-1] < 1e-7 and trace.gap.iloc[0] > 1e-3
        assert trace.seconds.is_monotonic_increasing and trace.iterations.is_monotonic_increasing
    assert (np.diff(table.trace[0].gap) < 1e-7).all()  # the simplex never climbs
    assert table.trace[1].iterations.iloc[-1] == table.iterations[1]
    ax = ck.plots.convergence(table, against="iterations")
    assert_allclose(ax.lines[2].get_xdata(), table.trace[1].iterations)
    plt.close("all")


def test_a_traces_gaps_are_those_of_its_coefficients():
    (trace,) = ck.compare_solvers(REFIT, "simplex", repeats=1, trace=True).trace
    problem, values = REFIT.problem(), []
    for row in trace.coefficients:
        problem.var_dict["intercepts"].value, problem.var_dict["beta"].value = row[:3], row[3:]
        values.append(problem.objective.value)
    assert_allclose(trace.gap, np.array(values) / problem.solve("HIGHS") - 1, atol=1e-7)


@ck.structured
def endless(regression, start, report):
    while True:
        report(np.zeros(3), np.zeros(8))


def test_an_early_stop_keeps_its_gap_and_its_time():
    stopped = [("CLARABEL", {"max_iter": 3}), ("ECOS", {"max_iters": 3}), endless]
    table = ck.compare_solvers(REFIT, stopped, repeats=1, time_limit=2)
    assert table.status.tolist() == ["inaccurate", "inaccurate", "timeout"]
    assert (table.objective_gap > 1e-4).all() and (table.solve_seconds > 0).all()
    with pytest.raises(ck.SolverError):
        REFIT.solve(*stopped[0])


@pytest.mark.parametrize(
    "penalty",
    [
        ck.SCAD(),
        ck.ElasticNet(),
        ck.MCP(groups=[[0, 1], [3, 4]]),
        ck.SCAD(on=cp.diff),
        ck.AdaptiveLasso(initial=np.r_[0.0, np.ones(7)]),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_lam_may_be_a_parameter(penalty):
    stage, lam = ck.SelectStage(REFIT, penalty), cp.Parameter(nonneg=True)
    problem = stage.problem(lam)
    assert problem.is_dpp()
    for lam.value in (0.3, 0.05):
        best = stage.problem(lam.value).solve("CLARABEL")
        assert problem.solve("CLARABEL", enforce_dpp=True) == pytest.approx(best, rel=1e-6)
        assert stage.result(problem).lam == lam.value
    with pytest.raises(ck.ParameterError, match="nonneg=True"):
        stage.problem(cp.Parameter())


def test_a_penalty_gives_its_closed_form():
    size = np.linspace(-5, 5, 40).reshape(2, 20)
    t = np.abs(size)
    scad = np.where(t < 1, t, np.where(t < 3.7, (7.4 * t - t**2 - 1) / 5.4, 2.35))
    assert_allclose(ck.SCAD(1.0).value(size), scad, atol=1e-7)
    assert_allclose(ck.AdaptiveLasso(gamma=0.5).value(size, lam=2), 4 * np.sqrt(t), atol=1e-7)
    far = ck.SCAD(1e-3).value([1e-3, 3, 1e6])
    assert_allclose(far, 1e-6 * np.array([1, 2.35, 2.35]), rtol=1e-6)
    with pytest.raises(ck.ParameterError, match="finite numbers"):
        ck.SCAD(1.0).value([np.nan, 2])
    assert ck.ElasticNet(2.0, l1_ratio=1).value([1, -3]) == 8
    with pytest.raises(ck.ParameterError, match="no finite integral"):
        ck.AdaptiveLasso(1.0).value([1.0])


def test_importing_and_help_load_no_heavy_library():
    code = (
        "import sys, cqrkit; from cqrkit.cli import main; main(['--help']);"
        "assert not {'numpy', 'sklearn', 'cvxpy'} & set(sys.modules);"
        "assert {*cqrkit.__all__, 'plots'} <= set(dir(cqrkit));"
        "import cqrkit.tuning; cqrkit.stages.curve_select.CurveSelectStage"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert all(getattr(ck, name).__name__ == name for name in ck.__all__)


@ck.structured(handles=["smooth", "quadratic", "prox"])
def proximal_newton(regression, start, report):
    """Without a penalty it is BFGS. With one it takes proximal gradient steps from there."""
    (_, q), p, free = regression.response.shape, len(regression.l1), regression.has_intercepts
    quadratic = np.zeros((p, p)) if regression.quadratic is None else regression.quadratic

    def gradient(theta):
        residuals = regression.response - theta[:q] - (regression.design @ theta[q:])[:, None]
        scores = regression.weights[:, None] * regression.derivative(residuals)
        slopes = quadratic @ theta[q:] - scores.sum(axis=1) @ regression.design
        return np.r_[-scores.sum(axis=0) * free, slopes]

    def value(theta):
        return regression.objective(theta[:q], theta[q:])

    theta, step = np.zeros(q + p), 1.0
    if np.array_equal(regression.prox(np.ones(p), 1.0), np.ones(p)):
        theta = optimize.minimize(value, theta, jac=gradient, method="BFGS").x
        return theta[:q], theta[q:]
    for _ in range(400):
        new = theta - step * gradient(theta)
        new[q:] = regression.prox(new[q:], step)
        theta, step = (new, 1.2 * step) if value(new) <= value(theta) else (theta, step / 2)
        report(theta[:q], theta[q:])
    return theta[:q], theta[q:]


ROUNDED = ck.SmoothedQuantile(3, width=1.0)
ODD_UNITS = ck.RefitStage(ck.Data(1e3 * Y, z=X * np.logspace(-2, 2, 8)), loss=ck.Huber(2e3))
CURVES = ck.Data(Y, X.u, x=X.x1, z=X.z1, further=pd.Series(np.arange(61) % 6, name="g"))
FURTHER = {
    "smooth": ck.RefitStage(REFIT.data, loss=ROUNDED),
    "lasso": ck.SelectStage(ODD_UNITS, ck.SCAD(0.2)),
    "group": ck.SelectStage(ODD_UNITS, ck.GroupLasso(0.1, groups=[[0, 1], [6, 7]], exempt=[2])),
    "joint": ck.JointStage(CURVES, ROUNDED, ck.Spline(4, roughness=0.1), effects=[ck.Random("g")]),
    "one level": ck.JointStage(CURVES, ck.SquaredError(), ck.Spline(4, roughness=0.1)),
}


@pytest.mark.parametrize("kind", FURTHER)
def test_a_solver_gets_what_it_handles_and_reaches_cvxpys_optimum(kind):
    stage = FURTHER[kind]
    fit, problem = stage.solve(proximal_newton), stage.problem()
    problem.solve("CLARABEL")
    assert_allclose(fit.beta, problem.var_dict["beta"].value, rtol=0.01, atol=1e-3)
    assert_allclose(fit.beta == 0, stage.solve().beta == 0)

    @ck.structured(handles=["smooth", "quadratic", "prox"])
    def slightly_off(regression, start, report):
        intercepts, beta = proximal_newton(regression, start, report)
        return intercepts, beta + 0.01

    with pytest.raises(ck.SolverError, match="not optimal"):
        stage.solve(slightly_off)
    stage = (
        stage
        if kind in ("smooth", "joint", "one level")
        else ck.SelectStage(ODD_UNITS.solve(), stage.penalty)
    )
    table = ck.compare_solvers(stage, [by_duality, "auto"], 1, trace=True)
    assert list(table.status) == ["unsupported", "optimal"]
    assert re.search(r"structured is given handles=\[.*'smooth'\]", table.message[0])
    trace = table.trace[1]  # of Newton's method or the proximal method
    assert len(trace) == table.iterations[1] and trace.gap.iloc[-1] < 1e-8
    assert isinstance(stage, ck.JointStage) or trace.gap.iloc[0] > 1e-6  # which starts nearby


def test_what_a_solver_cannot_get_is_unsupported():
    rounded = FURTHER["smooth"]
    stages = {
        "has a corner": REFIT,
        "no proximal map": ck.SelectStage(rounded.solve(), ck.SCAD(0.1, groups=[[0, 1]])),
        "shapes": ck.JointStage(CURVES, shape={"baseline": "increasing"}),
    }
    table = ck.compare_solvers(stages, [proximal_newton], 1)
    assert all(
        row.status == "unsupported" and row.problem in row.message for row in table.itertuples()
    )
    with pytest.raises(ck.ParameterError, match=r"handles must be.*'smooth'"):
        ck.structured(handles=["smoth"])


@pytest.mark.parametrize("outlier", [0, 1e9])
def test_a_gross_outlier_does_not_make_the_check_lenient(outlier):
    stage = ck.RefitStage(ck.Data(Y + outlier * (Y.max() == Y), z=X), loss=THREE)

    @ck.structured
    def structured(regression, start, report, off=0.01):
        intercepts, beta = by_duality(regression, start, report)
        return intercepts + off, beta

    def of_arrays(lp):
        weakened = {"c": lp.c * np.where(lp.c > 5, 0.9, 1)}
        return optimize.linprog(**{**lp, **weakened}).x

    stage.solve(structured, {"off": 0})
    for solver in structured, of_arrays:
        with pytest.raises(ck.SolverError, match="not optimal"):
            stage.solve(solver)
    assert set(ck.compare_solvers(stage, [structured, of_arrays], 1).status) == {"inaccurate"}


def test_the_suites_further_kinds_and_its_correlation():
    suite = ck.solver_suite(
        ["smooth", "group", "joint"], n=60, q=3, difficulty="plain", rho=[0, 0.99]
    )
    assert set(ck.compare_solvers(suite, ["auto", "CLARABEL"], 1).status) == {"optimal"}
    for rho in 0, 0.99:
        z = suite[f"group-plain-n60-p8-q3-rho{rho}"].refit.data.z
        assert np.corrcoef(z.T).diagonal(1).mean() == pytest.approx(rho, abs=0.1)
    assert {name.split("-")[0] for name in ck.solver_suite(n=60)} == {
        "local",
        "refit",
        "select",
        "wide",
    }
    for stage in ck.solver_suite("select", n=[100, 300], difficulty="scaled").values():
        assert stage.solve().weights.all()


def test_a_wide_problem_is_solved_once_and_a_spline_model_is_compared():
    calls, wide = [], ck.solver_suite("wide", n=20, q=1, difficulty="plain")
    ck.compare_solvers(wide, [partial(by_duality, calls=lambda *pair: calls.append(pair))], 1)
    assert len(calls) == 1
    table = ck.compare_solvers(ck.fit("y ~ z1 + s(u)", X.assign(y=Y), loss=THREE), ["CLARABEL"], 1)
    assert (list(table.stage), list(table.status)) == (["joint"], ["optimal"])


def test_the_times_line_compares_like_with_like():
    rows = {"problem": list("abcd"), "n": [100, 100, 100, 300], "p": [8, 200, 200, 8]}
    same = {"q": 5, "stage": "select", "solver": "s", "status": "optimal", "build_seconds": 0.0}
    ax = ck.plots.solver_times(pd.DataFrame(rows | same | {"solve_seconds": [1.0, 50, 60, 2]}))
    assert_allclose(ax.lines[0].get_xydata(), [[100, 1], [300, 2]])
    plt.close(ax.figure)


def test_a_joint_problem_does_not_start_at_its_optimum():
    X, y = ck.datasets.make_example2(n=100)
    model = ck.fit("y ~ z1 + z2 + z5 + s(u)", X.assign(y=y))
    by_hand = ck.JointStage(ck.Data(y, X.u, z=X[["z1", "z2", "z5"]]))
    idle = ck.structured(handles=["smooth", "quadratic"])(lambda regression, start, report: start)
    table = ck.compare_solvers({"model": model, "stage": by_hand}, ["auto", idle], repeats=1)
    assert (table.status == "optimal").tolist() == [True, False] * 2
