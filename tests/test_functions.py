"""A stage as arrays, and a plain function of them as a solver."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from samples import as_data, example1, model, objective_at
from scipy import sparse
from scipy.optimize import linprog

import cqrkit as ck

LOSS = ck.CompositeQuantile(3)
X, y = example1(60)
LINEAR = ck.Data(y, z=X[["z1", "z2", "z3"]])


def highs(lp, **options):
    return linprog(**lp, options=options)


def refit(**arguments):
    return ck.RefitStage(LINEAR, **{"loss": LOSS, **arguments})


def test_a_windows_arrays_hold_the_stages_own_optimum():
    stage = ck.LocalStage(as_data(X, y), LOSS, bandwidth=0.4, grid=[0.5])
    lp, fit = pickle.loads(pickle.dumps(stage.arrays(u0=0.5))), stage.solve()
    assert sparse.issparse(lp.A_ub) and sparse.issparse(lp.A_eq)
    x = linprog(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq, lp.bounds).x
    values = lp.variables(x)
    for name in ("alpha", "slope", "beta", "baseline_slope"):
        assert_allclose(values[name], getattr(fit, name)[0], atol=1e-6)
    assert lp.objective(x) == pytest.approx(objective_at(stage.problem(0.5), **values))
    assert lp.violation(x) < 1e-9 and lp.violation(x - 1) > 0.9
    with pytest.raises(ck.ParameterError, match="finite numbers, one for each"):
        lp.variables(x[1:])


def test_a_selections_arrays_take_lambda():
    stage = ck.SelectStage(refit(constraints=lambda beta: [cp.sum(beta) == 2]), ck.Lasso(0.01))
    lp = stage.arrays(lam=0.2)
    expected = ck.SelectStage(stage.refit, ck.Lasso(0.2)).solve().beta
    assert_allclose(lp.variables(highs(lp).x)["beta"], expected, atol=1e-6)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([1e-6, 1, 1e6]), st.booleans())
def test_a_function_reaches_the_simplexs_objective(seed, q, scale, tied):
    rng = np.random.default_rng(seed)
    z, response = rng.normal(size=(25, 2)), rng.standard_cauchy(25)
    if tied:
        z, response = z.round(), response.round()
    data = ck.Data(scale * response, z=z * [1, 1e4], weights=rng.integers(1, 4, 25))
    stage = ck.RefitStage(data, loss=ck.CompositeQuantile(q))
    fits = stage.solve(highs), stage.solve("simplex")
    found, least = (objective_at(stage.problem(), **vars(fit)) for fit in fits)
    assert found == pytest.approx(least, rel=1e-7)


def test_the_estimator_takes_a_function():
    arguments = {"loss": LOSS, "bandwidth": 0.4, "grid": [0, 0.5, 1], "penalty": ck.SCAD(0.8)}
    exact = model(**arguments).fit(X, y)
    fitted = pickle.loads(pickle.dumps(model(solver=highs, **arguments).fit(X, y)))
    assert set(fitted.solvers_.values()) == {"highs"}
    assert_allclose(fitted.predict(X), exact.predict(X), atol=1e-5)
    assert (fitted.coef_ == 0).any() and list(fitted.coef_ == 0) == list(exact.coef_ == 0)


def test_a_function_sees_one_window_its_options_and_the_way_back():
    seen = []

    def spy(lp, method):
        x = linprog(**lp, method=method).x
        seen.append(lp.variables(x)["alpha"])
        return x.tolist()

    stage = ck.LocalStage(as_data(X, 100 * y), LOSS, bandwidth=0.4, grid=[0.3, 0.6])
    fit = stage.solve(spy, {"method": "highs-ds"})
    assert_allclose(seen, fit.alpha)
    assert_allclose(fit.alpha, stage.solve().alpha, atol=1e-5)


def test_integer_variables_reach_the_function_and_must_be_whole():
    stage = refit(constraints=lambda beta: [beta == cp.Variable(3, integer=True)])
    assert_allclose(stage.solve(highs).beta, stage.solve().beta, atol=1e-7)
    with pytest.raises(ck.SolverError, match="breaks a constraint"):
        stage.solve(lambda lp: linprog(**{**lp, "integrality": None}))


def of_another_cost(lp):
    """A feasible vertex, with each residual's parts in order, that is not the optimum."""
    tilted = lp.c * np.random.default_rng(0).uniform(0.7, 1.3, len(lp.c))
    return linprog(**{**lp, "c": np.where(lp.c > 0, 2, 1) * tilted}).x


def overwriting(lp):
    lp.b_ub[:] = 1e9
    return np.zeros(len(lp.c))


@pytest.mark.parametrize("constraints", [None, lambda beta: [beta[0] <= 1]])
@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda lp: None, "returned NoneType"),
        (lambda lp: highs(lp).x[1:], "of shape"),
        (lambda lp: highs(lp).x[:, None], "of shape"),
        (lambda lp: highs(lp).x + 1j, "real numbers"),
        (lambda lp: highs(lp).x * np.nan, "NaN"),
        (lambda lp: np.zeros(len(lp.c)), "breaks a constraint"),
        (overwriting, "breaks a constraint"),
        (lambda lp: linprog(**{**lp, "c": 0 * lp.c}), "not optimal"),
        (lambda lp: linprog(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq), "not optimal.*bounds"),
        (of_another_cost, "not optimal"),
        (partial(highs, maxiter=1), "highs reports no success.*limit"),
        (linprog, r"raised .* solver\(lp"),
    ],
)
def test_a_wrong_answer_never_passes(solver, message, constraints):
    with pytest.raises(ck.SolverError, match=f"refit stage.*{message}"):
        refit(constraints=constraints).solve(solver)


def test_a_gross_outlier_does_not_hide_a_wrong_answer():
    stage = ck.RefitStage(ck.Data(np.r_[1e12, y[1:]], z=LINEAR.z), loss=LOSS)
    assert_allclose(stage.solve(highs).beta, stage.solve().beta, atol=1e-6)
    with pytest.raises(ck.SolverError, match="not optimal"):
        stage.solve(of_another_cost)


def test_problems_that_a_function_cannot_take():
    for stage in refit(loss=ck.Huber(1.0)), ck.SelectStage(refit().solve(), ck.ElasticNet(0.1)):
        with pytest.raises(ck.ParameterError, match=r"function highs takes a linear.*quadratic"):
            stage.solve(highs)
    with pytest.raises(ck.ParameterError, match=r"arrays\(\) gives a linear.*quadratic"):
        refit(loss=ck.SquaredError()).arrays()
    with pytest.raises(ck.InfeasibleError):
        refit(constraints=lambda beta: [beta >= 1, beta <= 0]).solve(highs)
    with pytest.raises(ck.ParameterError, match="or a function"):
        refit().solve(dict)
