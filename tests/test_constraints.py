"""Constraints and extra terms, against problems written by hand in the user's units."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from samples import as_data, example1, model
from scipy.optimize import lsq_linear

import cqrkit as ck

X, y = example1(120, idle=2)
LOSS, H = ck.CompositeQuantile(3), 0.25
GRID = np.linspace(0.05, 0.95, 6)

ON_BETA = {
    "signs": lambda b: [b[:3] >= 0, b[3:] <= 0, b[2] <= 0],
    "bounds": lambda b: [b >= 0.1, cp.abs(b) <= 1.5],
    "sum": lambda b: [cp.sum(b) == 1, b >= 0],
    "norm1": lambda b: [cp.norm1(b) <= 2],
    "norm2": lambda b: [cp.norm2(b) <= 1.5],
    "squares": lambda b: [cp.sum_squares(b) <= 2],
    "range": lambda b: [cp.max(b) - cp.min(b) <= 1],
}


def refit(X=X, y=y, loss=LOSS, **options):
    data = as_data(X, y)
    return ck.RefitStage(data, ck.LocalStage(data, loss, bandwidth=H).solve(), **options)


def check_loss(residuals, weights=1.0):
    pairs = zip(LOSS.taus, residuals, strict=True)
    return sum(cp.sum(cp.multiply(weights, cp.maximum(t * r, (t - 1) * r))) for t, r in pairs)


def beta_by_hand(constraints=lambda b: [], term=lambda b: 0):
    stage, beta = refit(), cp.Variable(5)
    loss = check_loss([level - stage.design @ beta for level in stage.response.T])
    cp.Problem(cp.Minimize(loss + term(beta)), constraints(beta)).solve("ECOS")
    return beta.value


def window_by_hand(point, constraints=lambda **_: [], term=lambda **_: 0):
    """The curves' values at a point, for the model without linear columns."""
    intercepts, tilt, alpha, slope = cp.Variable(3), cp.Variable(), cp.Variable(2), cp.Variable(2)
    t, x = X.u.to_numpy() - point, X[["x1", "x2"]].to_numpy()
    rest = y.to_numpy() - tilt * t - x @ alpha - (x * t[:, None]) @ slope
    loss = check_loss([rest - a for a in intercepts], 0.75 * np.maximum(1 - (t / H) ** 2, 0))
    named = {"baseline": cp.mean(intercepts), "alpha": alpha, "slope": slope, "u": point}
    cp.Problem(cp.Minimize(loss + term(**named)), constraints(**named)).solve("CLARABEL")
    return np.r_[alpha.value, slope.value]


@pytest.mark.parametrize("name", ON_BETA)
def test_constraints_in_the_refit_and_the_selection(name):
    constraints = ON_BETA[name]
    stage = refit(constraints=constraints)
    fit = stage.solve()
    assert "CLARABEL" in fit.solver
    np.testing.assert_allclose(fit.beta, beta_by_hand(constraints), atol=1e-4)
    selected = ck.SelectStage(fit, ck.Lasso(0.05, standardize=False)).solve().beta
    expected = beta_by_hand(constraints, lambda b: 0.05 * 3 * len(y) * cp.norm1(b))
    np.testing.assert_allclose(selected, expected, atol=1e-4)
    np.testing.assert_array_equal(selected == 0, np.abs(expected) < 1e-6)
    for beta in fit.beta, selected:
        assert max(np.max(c.violation()) for c in constraints(cp.Constant(beta))) < 1e-7


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize(
    "constraints",
    [
        lambda b, unit: [cp.sum(b) == unit, b >= 0],
        lambda b, unit: [cp.norm1(b) <= 2 * unit],
        lambda b, unit: [cp.norm2(b) <= 1.5 * unit],
        lambda b, unit: [cp.sum_squares(b) <= 2 * unit**2],
        lambda b, unit: [cp.max(b) - cp.min(b) <= unit],
    ],
)
def test_constraints_are_in_the_users_units(constraints, unit):
    columns = np.array([1e4, 1, 1e-3, 1, 1])
    scaled = refit(
        X.assign(z1=X.z1 * 1e4, z3=X.z3 * 1e-3),
        y * unit,
        constraints=lambda beta: constraints(cp.multiply(columns, beta), unit),
    )
    expected = beta_by_hand(lambda beta: constraints(beta, 1))
    np.testing.assert_allclose(scaled.solve().beta * columns / unit, expected, atol=1e-4)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-2, 2), min_size=5, max_size=5), st.floats(0.01, 3))
def test_bounded_least_squares_against_scipy(low, width):
    low = np.array(low)
    stage = refit(loss=ck.SquaredError(), constraints=lambda b: [b >= low, b <= low + width])
    expected = lsq_linear(stage.design, stage.response[:, 0], (low, low + width), "bvls").x
    np.testing.assert_allclose(stage.solve().beta, expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "ECOS", "HIGHS"])
def test_a_constrained_path_holds_throughout_with_exact_zeros(solver):
    stage = ck.SelectStage(refit(), ck.SCAD(), constraints=ON_BETA["sum"])
    betas = stage.solve(solver).path.betas
    np.testing.assert_allclose(betas.sum(axis=1), 1, atol=1e-7)
    assert ((betas == 0) | (betas > 1e-4)).all()
    assert np.count_nonzero(betas[0]) == 1 < np.count_nonzero(betas[-1])
    assert len(betas) < 40
    np.testing.assert_allclose(betas[-1], beta_by_hand(ON_BETA["sum"]), atol=1e-4)


def test_constraints_that_the_fast_answer_meets_need_no_cvxpy_solve(monkeypatch):
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    options = {"loss": LOSS, "bandwidth": H, "penalty": ck.SCAD(), "grid": GRID}
    loose = model(
        beta_constraints=lambda beta: [beta[0] >= 0, cp.norm2(beta) <= 50],
        curve_constraints=lambda alpha, slope: [cp.abs(alpha) <= 50, slope <= 500],
        **options,
    ).fit(X, y)
    assert set(loose.solvers_.values()) == {"simplex"}
    np.testing.assert_allclose(loose.predict(X), model(**options).fit(X, y).predict(X), atol=1e-12)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_terms_in_the_refit_and_the_selection(unit):
    stage = refit(y=y * unit, terms=lambda beta: 20 * cp.sum_squares(beta) / unit)
    expected = beta_by_hand(term=lambda b: 20 * cp.sum_squares(b))
    np.testing.assert_allclose(stage.solve().beta / unit, expected, atol=1e-4)
    penalty = ck.Lasso(0.02, standardize=False)
    selection = ck.SelectStage(stage, penalty, terms=lambda beta: 30 * cp.abs(beta[0] - beta[1]))
    expected = beta_by_hand(
        term=lambda b: 20 * cp.sum_squares(b) + 7.2 * cp.norm1(b) + 30 * cp.abs(b[0] - b[1])
    )
    np.testing.assert_allclose(selection.solve().beta / unit, expected, atol=1e-4)


def test_a_constraint_may_bring_its_own_variables_and_name_the_intercepts():
    def constraints(beta, intercepts):
        bound = cp.Variable(beta.size)
        return [beta <= bound, -beta <= bound, cp.sum(bound) <= 1, intercepts[1] == 0.5]

    data = ck.Data(y, z=X)
    fit = ck.RefitStage(data, loss=LOSS, constraints=constraints).solve()
    assert np.abs(fit.beta).sum() == pytest.approx(1) and fit.intercepts[1] == pytest.approx(0.5)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("solver", ["auto", "ECOS"])
def test_pointwise_constraints_and_terms_on_the_curves(solver, unit):
    def constraints(baseline, alpha, slope, u):
        return [cp.norm2(alpha) <= 1 + u, slope[1] >= 0, baseline <= 0]

    def term(slope, **_):
        return 0.05 * cp.sum_squares(slope)

    # In these units x is 1,000 times and u 100 times as large.
    to_alpha, to_slope = 1e3 / unit, 1e5 / unit
    data = ck.Data(y * unit, 100 * X.u, 1e3 * X[["x1", "x2"]])

    def scaled(baseline, alpha, slope, u):
        return [cp.norm2(alpha) <= (1 + u / 100) / to_alpha, slope[1] >= 0, baseline <= 0]

    for terms in None, lambda slope: unit * to_slope**2 * term(slope):
        options = {"grid": 100 * GRID, "constraints": scaled, "terms": terms}
        fit = ck.LocalStage(data, LOSS, bandwidth=100 * H, **options).solve(solver)
        expected = [window_by_hand(u, constraints, term if terms else lambda **_: 0) for u in GRID]
        found = np.c_[fit.alpha * to_alpha, fit.slope * to_slope]
        np.testing.assert_allclose(found, expected, atol=5e-3)


def test_constraints_hold_in_the_estimator_between_the_data_too():
    fitted = model(
        loss=ck.Quantile(),
        bandwidth=H,
        beta_constraints=lambda beta: [cp.sum(beta) == 3],
        curve_constraints=lambda alpha: [alpha[1] >= 0],
    ).fit(X, y)
    curve = fitted.varying_coef(np.linspace(0.05, 0.95, 40))[:, 1]
    assert fitted.coef_.sum() == pytest.approx(3)
    assert curve.min() == pytest.approx(0, abs=1e-8) and curve.max() > 0.5


def test_the_select_stage_is_named_in_its_errors():
    stage = refit(constraints=lambda beta: [beta[0] >= 1])
    with pytest.raises(ck.InfeasibleError, match=r"select stage.*beta\[0\] <= 0"):
        ck.SelectStage(stage, ck.SCAD(), constraints=lambda beta: [beta[0] <= 0]).solve()
    with pytest.raises(ck.NotConvexError, match="select stage, the term"):
        ck.SelectStage(stage, ck.SCAD(), terms=lambda beta: -cp.norm2(beta))


def test_a_lone_argument_named_curvature_gets_the_curvature():
    data = as_data(X, y).without_linear(np.zeros(5))
    flat = [
        lambda curvature: [curvature == 0],
        lambda baseline_curvature: [baseline_curvature == 0],
    ]
    options = {"loss": ck.SquaredError(), "bandwidth": H, "grid": [0.3, 0.6]}
    quadratic = ck.LocalStage(data, degree=2, constraints=flat, **options).solve()
    linear = ck.LocalStage(data, **options).solve()
    np.testing.assert_allclose(quadratic.alpha, linear.alpha, atol=1e-6)
    with pytest.raises(ck.ParameterError, match="asks for 'curvature'"):
        ck.LocalStage(data, constraints=flat, **options)
