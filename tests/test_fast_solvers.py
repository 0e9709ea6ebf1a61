"""Newton's method and the working set reach the optimum of `stage.problem()`, by themselves."""

from contextlib import contextmanager
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from samples import as_data, example1, local_values, objective_at

import cqrkit as ck
from cqrkit.solvers._with_cvxpy import CvxpySolver


class PseudoHuber(ck.Loss):
    def expression(self, residuals):
        pairs = cp.hstack([residuals, np.ones(residuals.shape)])
        return cp.reshape(cp.norm(pairs, 2, axis=1), residuals.shape, order="F")

    def derivative(self, residuals):
        return residuals / np.hypot(residuals, 1)


SMOOTH = [
    ck.Huber(1.0),
    ck.Huber(0.01),
    ck.Expectile(0.95),
    ck.SmoothedQuantile(3, width=0.4),
    ck.SmoothedQuantile(taus=[0.05, 0.5, 0.7], weights=[2, 0, 1], width=0.02),
    PseudoHuber(),
]
KINKED = [
    ck.Quantile(),
    ck.Quantile(0.95),
    ck.CompositeQuantile(3),
    ck.CompositeQuantile(taus=[0.1, 0.5, 0.6], weights=[2, 0, 1]),
]
TROUBLES = ["none", "ties", "outliers", "rare dummy", "weights", "collinear", "little noise"]
SEEDS = st.integers(0, 10**6)


def examples(count):
    return settings(max_examples=count, deadline=None, derandomize=True, database=None)


def troubled(n, seed, trouble):
    """Example 1 with t3 errors and one kind of trouble, and its weights."""
    rng = np.random.default_rng(seed)
    X, y = example1(n, seed, idle=2, errors="t3")
    if trouble == "ties":
        X[["z1", "z2"]] = X[["z1", "z2"]].round()
        y = (y / 3).round()
    elif trouble == "outliers":
        y.iloc[:3] = [3e4, -1e3, 500]
    elif trouble == "rare dummy":
        X["z3"] = 1.0 * (np.arange(n) < 4)
    elif trouble == "collinear":
        X["w0"] = X.z1 + 0.01 * X.w0
    elif trouble == "little noise":
        y = 2 * X.z1 + X.z2 + 0.02 * rng.normal(size=n)
    return X, y, rng.lognormal(size=n) if trouble == "weights" else None


def linear_data(n, seed, trouble):
    X, y, weights = troubled(n, seed, trouble)
    return ck.Data(y, z=X[["z1", "z2", "z3", "w0", "w1"]], weights=weights)


@contextmanager
def never_the_whole_problem():
    refuse = mock.Mock(side_effect=AssertionError("the whole problem went to cvxpy"))
    with mock.patch.multiple(CvxpySolver, solve=refuse, sweep=refuse, duals=refuse):
        yield


def assert_optimal(problem, **values):
    """The values are feasible, and as good as the point that Clarabel finds for the problem."""
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    least = problem.objective.value
    assert objective_at(problem, **values) <= least + 1e-7 * abs(least)
    assert all(np.max(each.violation()) < 1e-7 for each in problem.constraints)


@examples(20)
@given(SEEDS, st.sampled_from(SMOOTH), st.sampled_from(TROUBLES))
def test_newton_solves_the_windows(seed, loss, trouble):
    data = as_data(*troubled(150, seed, trouble))
    kernel = ck.Uniform() if seed % 2 else ck.Epanechnikov()  # equal weights allow flat optima
    stage = ck.LocalStage(data, loss, kernel, bandwidth=0.3, grid=np.linspace(0, 1, 15))
    with never_the_whole_problem():
        fit = stage.solve()
    assert fit.solver == "newton"
    j = seed % 15
    assert_optimal(stage.problem(fit.points[j]), **local_values(fit, j))


@examples(20)
@given(SEEDS, st.sampled_from(SMOOTH), st.sampled_from(TROUBLES), st.sampled_from([0, 0.01, 0.3]))
def test_newton_solves_the_selection(seed, loss, trouble, lam):
    stage = ck.SelectStage(ck.RefitStage(linear_data(120, seed, trouble), loss=loss), ck.SCAD(lam))
    with never_the_whole_problem():
        fit = stage.solve()
    assert fit.solver == "newton"
    assert_optimal(stage.problem(), intercepts=fit.intercepts, beta=fit.beta)


class Fused(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.norm1(cp.diff(beta)) + cp.norm1(beta)


OTHER_PARTS = [
    ({}, ck.ElasticNet(0.02)),
    ({}, Fused(0.5)),
    ({}, ck.GroupLasso(0.05, groups=[["z1", "z2"], ["w0", "w1"]])),
    ({"constraints": lambda beta: [beta[0] <= 0.2, beta[1:] >= 0]}, ck.SCAD(0.02)),
    ({"constraints": lambda beta, intercepts: [cp.sum(beta) == 1]}, ck.Lasso(0.0)),
    ({"constraints": lambda beta: [cp.norm(beta) <= 0.5]}, ck.ElasticNet(0.001)),
    ({"terms": lambda beta: 30 * cp.norm_inf(beta - 1)}, ck.Lasso(0.01)),
]


@examples(30)
@given(
    SEEDS,
    st.sampled_from(KINKED) | st.sampled_from([*SMOOTH, ck.SquaredError()]),
    st.sampled_from(TROUBLES),
    st.sampled_from(OTHER_PARTS),
)
def test_any_convex_part_is_solved_on_few_rows(seed, loss, trouble, parts):
    options, penalty = parts
    if "constraints" in options and not loss.used_levels.all():
        loss = ck.CompositeQuantile(2)  # a level of weight 0 has no intercept to name
    n = 1100 // loss.used_levels.sum() if loss.is_check_loss else 200
    refit = ck.RefitStage(linear_data(n, seed, trouble), loss=loss, **options)
    stage = ck.SelectStage(refit, penalty)
    with never_the_whole_problem():
        fit = stage.solve()
    assert_optimal(stage.problem(), intercepts=fit.intercepts, beta=fit.beta)


WINDOW_PARTS = [
    {"constraints": lambda alpha: [alpha >= 0.1]},
    {"constraints": lambda slope, baseline: [slope[0] == 0, baseline >= 0.3]},
    {"terms": lambda alpha, slope: 5 * cp.norm(alpha) + 0.1 * cp.sum_squares(slope)},
]


@examples(10)
@given(
    SEEDS,
    st.sampled_from([ck.CompositeQuantile(7), ck.Huber(0.5), ck.SquaredError()]),
    st.sampled_from(TROUBLES),
    st.sampled_from(WINDOW_PARTS),
)
def test_constrained_windows_are_solved_on_few_rows(seed, loss, trouble, options):
    data = as_data(*troubled(500, seed, trouble))
    stage = ck.LocalStage(data, loss, bandwidth=0.22, grid=[0.25, 0.27, 0.5, 0.75], **options)
    with never_the_whole_problem():
        fit = stage.solve()
    j = 1 + seed % 3
    assert_optimal(stage.problem(fit.points[j]), **local_values(fit, j))


def test_windows_whose_constraints_depend_on_the_index_or_lack_a_column():
    X, y = example1(1000)
    X["z3"] *= X.u > 0.6  # so the first two windows cannot determine its coefficient
    for constraints in (lambda alpha, u: [alpha[0] >= 1 + u]), (lambda alpha: [alpha[0] >= 1]):
        options = {"bandwidth": 0.2, "grid": [0.25, 0.3, 0.7], "constraints": constraints}
        stage = ck.LocalStage(as_data(X, y), **options)
        with never_the_whole_problem():
            fit = stage.solve()
        assert list(fit.beta[:, 2] == 0) == [True, True, False]
        assert_optimal(stage.problem(0.3), **local_values(fit, 1))


@pytest.mark.parametrize("loss", [ck.Quantile(0.4), ck.Huber(1.0)])
def test_a_path_and_its_duals_match_a_named_solver_which_gets_every_row(loss):
    data = linear_data(1000, 0, "none")
    refit = ck.RefitStage(data, loss=loss, constraints=lambda beta: [beta[0] <= 1])
    stage = ck.SelectStage(refit, ck.ElasticNet(np.geomspace(1, 0.01, 7)))
    with never_the_whole_problem():
        path, duals = stage.solve().path, refit.solve().duals
    named = stage.solve("CLARABEL")
    assert named.solver == "CLARABEL"
    np.testing.assert_allclose(path.betas, named.path.betas, atol=1e-5)
    assert (path.betas == 0).any() and ((path.betas == 0) == (named.path.betas == 0)).all()
    problem = refit.problem()
    problem.solve("CLARABEL")
    assert duals[0] == pytest.approx(problem.constraints[0].dual_value, rel=1e-4)


def test_thousands_of_residuals_tied_at_zero_are_pooled():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4000, 3))
    data = ck.Data(rng.poisson(np.exp(0.3 * z[:, 0])), z=z)
    stage = ck.SelectStage(ck.RefitStage(data, loss=ck.Quantile()), ck.ElasticNet(0.2))
    with never_the_whole_problem():
        fit = stage.solve()
    assert np.count_nonzero(np.abs(data.y - fit.intercepts - data.z @ fit.beta) < 1e-7) > 1000
    assert_optimal(stage.problem(), intercepts=fit.intercepts, beta=fit.beta)


@pytest.mark.parametrize("loss", [ck.Quantile(), ck.Huber(1.0)])
def test_infeasible_and_unbounded_problems_are_reported(loss):
    data = linear_data(1000, 0, "none")
    with pytest.raises(ck.InfeasibleError), never_the_whole_problem():
        ck.RefitStage(data, loss=loss, constraints=lambda beta: [beta >= 1, beta <= 0]).solve()
    with pytest.raises(ck.SolverError, match="unbounded"):
        ck.RefitStage(data, loss=loss, terms=lambda beta: 1e5 * beta[0]).solve()


def test_integer_variables_get_the_whole_problem():
    data = linear_data(1000, 0, "none")
    whole_number = {"constraints": lambda beta: [beta[2] == cp.Variable(integer=True)]}
    stage = ck.RefitStage(data, loss=ck.Quantile(), **whole_number)
    np.testing.assert_allclose(stage.solve().beta, stage.solve("HIGHS").beta, atol=1e-7)


class Anchored(ck.ConvexPenalty):
    """Sums of absolute values, written in several ways, that cannot all be 0."""

    def expression(self, beta):
        pairs = cp.reshape(beta[:4], (2, 2), order="C")
        return (
            cp.sum(cp.multiply(np.array([[1, 2], [3, 0.5]]), cp.abs(pairs)))
            + 2 * cp.abs(beta[0] - 1)
            + 7
        )


@pytest.mark.parametrize("penalty", [Fused, Anchored])
@pytest.mark.parametrize("has_index", [False, True])
def test_a_generalised_lasso_is_solved_by_the_simplex(penalty, has_index):
    X, y = ck.datasets.make_example2(n=80, errors="t3")
    loss = ck.CompositeQuantile(taus=[0.2, 0.5, 0.9], weights=[1, 3, 2])
    data = ck.Data(
        y, X.u if has_index else None, z=X.filter(like="z"), weights=1 + np.arange(80) % 3
    )
    pilot = ck.LocalStage(data, loss, bandwidth=0.4).solve() if has_index else None
    refit = ck.RefitStage(data, pilot, loss=None if has_index else loss)
    for lam in (0.01, 0.3, 30):
        stage = ck.SelectStage(refit, penalty(lam))
        fit, problem = stage.solve(), stage.problem()
        best = problem.solve("CLARABEL")
        for name, variable in problem.var_dict.items():
            variable.value = getattr(fit, name)
        assert fit.solver == "simplex" and problem.objective.value == pytest.approx(best, rel=1e-7)
