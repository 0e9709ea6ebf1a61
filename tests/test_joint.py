"""The joint stage: its solvers reach its Problem's optimum, and that is the problem described."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, make_smoothing_spline

import cqrkit as ck

GRID = np.linspace(0.05, 0.95, 19)


def sample(n=80, seed=0, weights=False):
    rng = np.random.default_rng(seed)
    u, x, z = rng.uniform(size=n), 3 + rng.normal(size=(n, 1)), 5 * rng.normal(size=(n, 2))
    y = 10 + np.sin(6 * u) + (x[:, 0] - 3) * u + z @ [0.4, -0.2] + 0.5 * rng.standard_t(3, n)
    return ck.Data(y, u, x=x, z=z, weights=rng.integers(1, 4, n) if weights else None)


def assert_optimal(stage, fit, tolerance=1e-7):
    problem = stage.problem()
    best = problem.solve("CLARABEL")
    for name, variable in problem.var_dict.items():
        variable.value = fit.variables[name]
    assert problem.objective.value <= best + tolerance * abs(best)
    assert max(np.max(each.violation()) for each in problem.constraints) < 1e-7


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    loss=st.sampled_from(
        [
            ck.CompositeQuantile(3),
            ck.CompositeQuantile(3, weights=[1, 0, 2]),
            ck.Quantile(0.8),
            ck.SquaredError(),
            ck.Huber(0.5),
            ck.Expectile(0.3),
        ]
    ),
    spline=st.sampled_from([ck.Spline(), ck.Spline(8, order=3), ck.Spline(6, roughness=1e-5)]),
    shape=st.sampled_from([None, {"baseline": "convex"}, {"x0": ["decreasing", (0, 0.4)]}]),
    weights=st.booleans(),
    smooth=st.sampled_from([None, ["z1"]]),
)
def test_newton_reaches_the_problems_optimum(seed, loss, spline, shape, weights, smooth):
    stage = ck.JointStage(sample(80, seed, weights), loss, spline, shape=shape, smooth=smooth)
    fit = stage.solve()
    assert fit.solver == "newton"
    assert_optimal(stage, fit)


@pytest.mark.parametrize("spline", [ck.Spline(), ck.Spline(period=0.3)])
def test_the_banded_design_gives_the_optimum_too(spline):
    stage = ck.JointStage(sample(1500), ck.Quantile(), spline)
    assert_optimal(stage, stage.solve())


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS", "HIGHS", "OSQP", "SCS"])
def test_a_named_solver_agrees(solver):
    stage = ck.JointStage(sample(), ck.Quantile(), shape={"x0": "increasing"})
    fit = stage.solve(solver)
    assert fit.solver == solver
    assert_allclose(fit.varying_coef(GRID), stage.solve().varying_coef(GRID), atol=1e-4)


def test_a_knot_at_every_row_gives_the_classical_smoothing_spline():
    rng = np.random.default_rng(0)
    u = np.r_[0, np.sort(rng.uniform(size=38)), 1]
    y = np.sin(5 * u) + 0.2 * rng.normal(size=40)
    spline = ck.Spline(39, roughness=1e-5)
    fit = ck.JointStage(ck.Data(y, u), ck.SquaredError(), spline).solve()
    assert_allclose(fit.baseline(GRID), make_smoothing_spline(u, y, lam=40e-5)(GRID), atol=1e-4)
    hat = [make_smoothing_spline(u, row, lam=40e-5)(u) @ row for row in np.eye(40)]
    assert fit.df["baseline"] == pytest.approx(sum(hat), abs=1e-2)


def test_without_a_penalty_or_rounding_it_is_quantile_regression_on_b_splines():
    data = sample()
    knots = np.r_[[data.u[0]] * 3, np.quantile(data.u, [0, 0.5, 1]), [data.u[-1]] * 3]
    basis = BSpline.design_matrix(data.u, knots, 3).toarray()
    linear = ck.Data(data.y, z=np.c_[data.z, basis[:, 1:], basis * data.x])
    expected = ck.RefitStage(linear, loss=ck.Quantile(0.31)).solve().beta[:2]
    stage = ck.JointStage(data, ck.Quantile(0.31), ck.Spline(2, roughness=0), rounding=0)
    assert_allclose(stage.solve().beta, expected, atol=1e-6)


def test_a_huge_roughness_gives_straight_lines():
    data = sample()
    fit = ck.JointStage(data, ck.SquaredError(), ck.Spline(roughness=1e12)).solve()
    lines = np.c_[data.z, np.ones(80), data.u, data.x, data.x[:, 0] * data.u]
    assert_allclose(fit.beta, np.linalg.lstsq(lines, data.y)[0][:2], atol=1e-5)


@pytest.mark.parametrize("n", [80, 1200])
def test_terms_and_constraints_on_whole_curves(n):
    stage = ck.JointStage(
        sample(n),
        spline=ck.Spline(8),
        terms=lambda alpha: n / 10 * cp.tv(alpha["x0"]),
        constraints=lambda beta, baseline_slope: [beta["z0"] <= 0.3, baseline_slope <= 1],
    )
    fit = stage.solve()
    assert_optimal(stage, fit, 1e-6)
    assert fit.beta[0] == pytest.approx(0.3)
    assert (np.diff(fit.baseline(GRID)) / np.diff(GRID)).max() < 1.01


def test_an_edited_problem_comes_back_and_its_dual_is_the_stages_own():
    stage = ck.JointStage(sample(), ck.SquaredError())
    problem = stage.problem()
    mine = problem.var_dict["beta"][0] <= 0.3
    edited = cp.Problem(problem.objective, [*problem.constraints, mine])
    edited.solve("CLARABEL")
    bounded = ck.JointStage(sample(), ck.SquaredError(), constraints=lambda beta: [beta[0] <= 0.3])
    fit = bounded.solve()
    assert_allclose(stage.result(edited).baseline(GRID), fit.baseline(GRID), atol=1e-5)
    assert fit.duals[0] == pytest.approx(mine.dual_value, rel=1e-4)
    assert "beta[0] <= 0.3" in str(bounded)


def test_a_users_loss_goes_through_cvxpy():
    class Deadband(ck.Loss):
        def expression(self, residuals):
            return cp.pos(cp.abs(residuals) - 0.25)

    stage = ck.JointStage(sample(), Deadband())
    assert_optimal(stage, stage.solve())


def test_constraints_that_no_point_meets_are_refused():
    stage = ck.JointStage(sample(), shape={"x0": (0, 1)}, constraints=lambda alpha: [alpha >= 2])
    with pytest.raises(ck.InfeasibleError):
        stage.solve()


def test_an_unfinished_newton_solve_passes_to_cvxpy(monkeypatch):
    monkeypatch.setattr("cqrkit.solvers._newton.most_steps", lambda size: 1)
    stage = ck.JointStage(sample(), ck.Quantile())
    fit = stage.solve()
    assert "CLARABEL" in fit.solver
    assert_optimal(stage, fit)
