"""Every installed solver reaches one answer, whatever cvxpy expression and options it is given."""

from functools import cache

import cvxpy as cp
import highspy
import joblib
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.ecos_conif import ECOS
from hypothesis import given, settings, strategies as st
from samples import model, objective_at

import cqrkit as ck

X, y = ck.datasets.make_example2(200)
DATA = ck.Data(y, X.u, X[["x1", "x2"]], X.filter(like="z"))
SMALL = ck.Data(y[:40], z=X.filter(like="z")[:40].iloc[:, :4])
D = np.diff(np.eye(8), axis=0)
FIRST_ORDER = {"SCS", "OSQP"}
TAKE_CONES = {"CLARABEL", "ECOS", "SCS"}
INSTALLED = sorted({*TAKE_CONES, "HIGHS", "SCIPY", "OSQP"} & set(cp.installed_solvers()))
approximate = pytest.mark.filterwarnings("ignore:.* is a first-order solver")


@cache
def pilot():
    return ck.LocalStage(DATA, ck.CompositeQuantile(3), bandwidth=0.15).solve()


def refit(**arguments):
    return ck.RefitStage(DATA, pilot(), **arguments)


class WeightedFused(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.sum(cp.abs(cp.multiply(np.arange(1, 8) / 4, D @ beta)))


@pytest.mark.parametrize("solver", ["HIGHS", "SCIPY"])
def test_dense_matrices_give_clarabels_answer(solver):
    for stage in (
        refit(constraints=lambda beta: [cp.abs(D @ beta / 2) <= 0.5]),
        ck.SelectStage(refit().solve(), WeightedFused(0.01)),
    ):
        least = stage.problem().solve("CLARABEL")
        assert objective_at(stage.problem(), beta=stage.solve(solver).beta) == pytest.approx(least)
        assert stage.problem().solve(solver) == pytest.approx(least)


PIECEWISE_LINEAR = [
    lambda v: cp.sum(cp.abs(v)),
    cp.norm1,
    cp.norm_inf,
    cp.max,
    lambda v: -cp.min(v),
    lambda v: cp.sum(cp.pos(v)),
    lambda v: cp.sum(cp.maximum(v, -v / 3, 0.1)),
    lambda v: cp.sum_largest(v, 2),
    cp.tv,
    lambda v: cp.max(np.tril(np.ones((3, 3))) @ cp.abs(v) / 2),
]
CONIC = [cp.norm2, cp.sum_squares, lambda v: cp.sum(cp.huber(v, 0.5))]
AFTER_PRODUCT = [
    lambda v: v,
    lambda v: v / 2,
    lambda v: 3 * v - 1,
    lambda v: cp.multiply(np.array([1.0, 0.0, -2.0]), v),
    lambda v: cp.cumsum(v) / 2,
]


@st.composite
def convex_functions(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    matrix = rng.normal(size=(3, 4)) * (rng.uniform(size=(3, 4)) < 0.6) + np.eye(3, 4)
    atom, after = (
        draw(st.sampled_from(PIECEWISE_LINEAR + CONIC)),
        draw(st.sampled_from(AFTER_PRODUCT)),
    )
    if draw(st.booleans()):
        return lambda beta: atom(after(beta @ matrix.T)), atom in CONIC
    return lambda beta: atom(after(matrix @ beta)), atom in CONIC


@approximate
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(convex_functions(), convex_functions())
def test_every_solver_reaches_one_objective(term, bounded):
    limit = bounded[0](cp.Constant(np.zeros(4))).value + 0.5

    class Drawn(ck.ConvexPenalty):
        def expression(self, beta):
            return term[0](beta)

    def constraints(beta):
        return [bounded[0](beta) <= limit, cp.abs(beta) <= 10]

    start = ck.RefitStage(SMALL, loss=ck.CompositeQuantile(2)).solve()
    stage = ck.SelectStage(start, Drawn(0.02), constraints=constraints)
    least = stage.problem().solve("CLARABEL")
    for solver in [
        "auto",
        *(s for s in INSTALLED if s in TAKE_CONES or not (term[1] or bounded[1])),
    ]:
        fit, problem = stage.solve(solver), stage.problem()
        tolerance = 1e-2 if solver in FIRST_ORDER else 1e-6
        reached = objective_at(problem, beta=fit.beta, intercepts=fit.intercepts)
        assert reached == pytest.approx(least, rel=tolerance), solver
        assert max(np.max(c.violation()) for c in problem.constraints) < 10 * tolerance, solver


@approximate
@pytest.mark.parametrize(("solver", "q"), [("SCS", 1), ("OSQP", 1), ("OSQP", 3)])
def test_first_order_solvers_answer_at_the_accuracy_that_they_state(solver, q):
    arguments = {"loss": ck.CompositeQuantile(q), "grid": np.linspace(0, 1, 12), "bandwidth": 0.2}
    exact = model(penalty=ck.SCAD(0.3), **arguments).fit(X, y)
    rough = model(penalty=ck.SCAD(0.3), solver=solver, **arguments).fit(X, y)
    warned = any(f"{solver} is a first-order solver" in each for each in rough.warnings_)
    np.testing.assert_allclose(rough.coef_, exact.coef_, atol=0.03 if warned else 1e-5)
    np.testing.assert_array_equal(rough.coef_ == 0, exact.coef_ == 0)


UPPER = np.r_[1, np.full(7, np.inf)]


@approximate
@pytest.mark.parametrize("solver", ["auto", *INSTALLED])
@pytest.mark.parametrize(
    "constraints",
    [
        lambda beta: [beta <= UPPER],
        lambda beta: [cp.abs(beta) - UPPER <= 0, beta >= -np.inf],
    ],
)
def test_an_infinite_bound_is_no_bound(solver, constraints):
    expected = refit(constraints=lambda beta: [beta[0] <= 1]).solve().beta
    found = refit(constraints=constraints).solve(solver).beta
    np.testing.assert_allclose(found, expected, atol=0.05 if solver in FIRST_ORDER else 1e-5)


def test_an_impossible_infinite_bound_is_infeasible():
    with pytest.raises(ck.InfeasibleError, match="lower bound of inf"):
        refit(constraints=lambda beta: [beta >= UPPER]).solve()


def test_an_argument_named_after_a_column_or_nearly_a_variable_is_doubted():
    with pytest.warns(ck.CqrkitWarning, match=r'whole of beta. If you mean beta\["z2"\]'):
        assert refit(constraints=lambda z2: [z2 <= 1]).solve().beta.max() == pytest.approx(1)
    with pytest.warns(ck.CqrkitWarning, match="whole of alpha. If you mean slope,"):
        ck.LocalStage(DATA, bandwidth=0.2, constraints=lambda slopes: [slopes >= 0])
    with pytest.warns(ck.CqrkitWarning, match=r'If you mean alpha\["x1"\]'):
        ck.LocalStage(DATA, bandwidth=0.2, constraints=lambda x1: [x1 >= 0])
    for harmless in lambda b: [b <= 1], lambda betas: [betas <= 1]:
        assert refit(constraints=harmless).solve().beta.max() == pytest.approx(1)


def at_most_two(beta):
    used = cp.Variable(8, boolean=True)
    return [cp.abs(beta) <= 10 * used, cp.sum(used) <= 2]


def test_integer_variables_go_to_highs():
    stage = refit(constraints=at_most_two)
    fit = stage.solve()
    assert np.flatnonzero(fit.beta).tolist() == [0, 4] and "HIGHS" in fit.solver
    known = refit(constraints=lambda beta: [beta[[1, 2, 3, 5, 6, 7]] == 0]).solve()
    np.testing.assert_allclose(fit.beta, known.beta, atol=1e-5)
    with pytest.raises(ck.SolverError, match=r'integer variables, which ECOS cannot.*"auto"'):
        stage.solve("ECOS")


def test_integer_variables_have_no_dual_values():
    table, response = ck.datasets.make_example2(n=60)
    fitted = model(loss=ck.Quantile(), bandwidth=0.5, beta_constraints=at_most_two)
    for penalty in (None, ck.Lasso(0.01)):
        assert fitted.set_params(penalty=penalty).fit(table, response).duals_ is None
        assert "VaryingCoefficientRegressor" in fitted._repr_html_()


def test_a_batch_on_which_clarabel_stalls_is_solved_in_parts():
    table, response = ck.datasets.make_example1(150, random_state=8)
    weights = np.random.default_rng(8).integers(1, 4, 150)
    options = {"loss": ck.Quantile(), "degree": 2, "bandwidth": 0.25}
    exact = model(**options).fit(table, response, weights)
    found = model(solver="CLARABEL", **options).fit(table, response, weights)
    np.testing.assert_allclose(found.coef_, exact.coef_, atol=1e-5)
    np.testing.assert_allclose(found.fitted_, exact.fitted_, atol=1e-4)


def test_highs_does_not_cycle_for_ever():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(150, 200))
    response = z[:, :3] @ [3, 1.5, 2] + rng.normal(size=150)
    linear = ck.RefitStage(ck.Data(response, z=z), loss=ck.Quantile(0.85))
    stage = ck.SelectStage(linear, ck.ElasticNet(0.05))
    try:
        np.testing.assert_allclose(stage.solve("HIGHS").beta, stage.solve().beta, atol=1e-4)
    except ck.SolverError as error:
        assert 'such as "auto" or "CLARABEL"' in str(error)


def test_a_solver_that_lacks_a_cone_says_which_and_names_one_that_has_it():
    grouped = ck.SelectStage(refit(), ck.GroupLasso(0.1, groups=[[0, 1]]))
    with pytest.raises(ck.SolverError, match=r'HIGHS cannot.*second-order cones.*"CLARABEL"'):
        grouped.solve("HIGHS")
    with pytest.raises(ck.SolverError, match=r"OSQP cannot.*exponential cones"):
        refit(terms=lambda beta: cp.log_sum_exp(beta)).solve("OSQP")


def test_an_indicator_and_a_strict_inequality_get_their_remedies():
    class Boxed(ck.ConvexPenalty):
        def expression(self, beta):
            return cp.norm1(beta) + cp.transforms.indicator([beta <= 1])

    with pytest.raises(ck.ParameterError, match="give its constraints as constraints"):
        ck.SelectStage(refit(), Boxed()).solve()
    with pytest.raises(ck.ParameterError, match="write <= or >="):
        refit(constraints=lambda beta: [beta > 0])


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("CLARABEL", {"verbose": True}),
        ("HIGHS", {"verbose": True, "warm_start": False}),
        ("HIGHS", {"highs_options": {"primal_feasibility_tolerance": 1e-8, "solver": "ipm"}}),
        ("SCIPY", {"scipy_options": {"method": "highs-ds"}}),
        ("ECOS", {"canon_backend": "SCIPY", "ignore_dpp": True}),
        (ECOS(), None),
    ],
)
def test_cvxpys_own_ways_to_give_options(solver, options):
    np.testing.assert_allclose(refit().solve(solver, options).beta, refit().solve().beta, atol=1e-5)


def test_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        fitted = model(bandwidth="cv").fit(X, y)
    np.testing.assert_array_equal(fitted.coef_, model(bandwidth="cv").fit(X, y).coef_)


@pytest.mark.parametrize("name", ["name", "RHS", "objsense", "bounds", "ENDATA", "cost", "max"])
def test_mps_with_a_variable_named_like_a_keyword(name, tmp_path):
    variable, other = cp.Variable(name=name), cp.Variable(name="other")
    problem = cp.Problem(cp.Minimize(2 * variable + other), [variable >= 1, other >= variable + 1])
    ck.write_mps(problem, tmp_path / "a.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "a.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(4)
