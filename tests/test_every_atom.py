"""With any of cvxpy's atoms, in any stage, "auto" solves the stage's own problem.

Clarabel is the judge. It solves ``problem()``, and solves it again with the variables held at the
answer of "auto". So no check rests on cqrkit's own idea of an atom's value or domain.
"""

import contextlib
import itertools

import cvxpy as cp
import numpy as np
import pytest
from convex_atoms import FUNCTIONS, symmetric, value_inside
from cvxpy.transforms.partial_optimize import partial_optimize
from hypothesis import given, reject, settings, strategies as st
from samples import local_values

import cqrkit as ck

pytestmark = pytest.mark.filterwarnings("ignore:.*(approximated|may be inaccurate):UserWarning")

# Of each pair, the first is small enough to go to cvxpy whole, and the second is condensed.
LOSSES = [
    (ck.Quantile(0.5), 60),
    (ck.CompositeQuantile(5), 210),
    (ck.SquaredError(), 60),
    (ck.Huber(1.0), 160),
]
TRUTHS = [(-2.0, -1.0, -0.5), (2.0, -1.0, 0.5), (-1.0, 2.0, 0.0), (1.5, 1.0, -0.5), (0.9, 0.6, 0.2)]
GRID = [0.3, 0.7]
USES = [
    *itertools.product(["refit", "select", "local", "joint"], ["constraint", "term"]),
    ("select", "penalty"),
    ("curve selection", "constraint"),
]


def draw(n, truth, seed):
    rng = np.random.default_rng(seed)
    u, columns = rng.uniform(size=n), rng.normal(size=(n, 3))
    return columns @ truth + np.sin(3 * u) + 0.5 * rng.standard_t(5, n), u, columns


def users_parts(function, role, n, pick):
    """The stage's arguments. ``pick`` takes the stage's main variable to three coefficients."""
    if role == "constraint":
        return {"constraints": lambda v: [function(pick(v)) <= value_inside(function) + 0.2]}
    return {"terms": lambda v: 0.02 * n * function(pick(v))}


def build(stage, role, function, loss, n, truth, seed):
    y, u, columns = draw(n, truth, seed)
    if stage in ("local", "curve selection"):
        parts = users_parts(function, role, n, lambda alpha: alpha)
        local = ck.LocalStage(ck.Data(y, u, x=columns), loss, bandwidth=2.0, grid=GRID, **parts)
        return local if stage == "local" else ck.CurveSelectStage(local, ck.CurveLasso(0.3))
    if stage == "joint":
        parts = users_parts(function, role, n, lambda alpha: alpha[:, 3])
        return ck.JointStage(ck.Data(y, u, x=columns), loss, ck.Spline(2), **parts)
    data = ck.Data(y, z=columns)
    if role == "penalty":
        own = type("Own", (ck.ConvexPenalty,), {"expression": lambda _, beta: function(beta)})
        return ck.SelectStage(ck.RefitStage(data, loss=loss), own(0.02, standardize=False))
    parts = users_parts(function, role, n, lambda beta: beta)
    if stage == "refit":
        return ck.RefitStage(data, loss=loss, **parts)
    return ck.SelectStage(ck.RefitStage(data, loss=loss), ck.SCAD(0.2), **parts)


def answers(stage):
    """The values that "auto" finds for the variables of each of the stage's Problems."""
    fit = stage.solve()
    if isinstance(stage, ck.LocalStage):
        return [local_values(fit, j) for j in range(len(GRID))]
    if isinstance(stage, ck.JointStage):
        return [fit.variables]
    return [{"beta": fit.beta, "intercepts": fit.intercepts}]


class NoVerdict(Exception):
    """Clarabel cannot solve the whole problem, as happens with exponential cones and many rows."""


def least_objective(problem):
    for step in (0.99, 0.9, 0.8, 0.6):
        for variable in problem.variables():
            variable.value = None  # cvxpy cannot compile cvar while they have values
        with contextlib.suppress(cp.SolverError):
            problem.solve("CLARABEL", max_step_fraction=step, warm_start=False)
            if problem.status == cp.OPTIMAL:
                return problem.solution.opt_val
    raise NoVerdict


def assert_reaches(problem, least, values):
    named = [(v, values[name]) for name, v in problem.var_dict.items() if name in values]
    distance = cp.Variable()
    near = [cp.abs(variable - value) <= distance for variable, value in named]
    # With so high a price on the distance, it is 0 wherever the answer is feasible.
    price = 100 * max(abs(least), 1)
    held = cp.Problem(problem.objective + cp.Minimize(price * distance), problem.constraints + near)
    reached = least_objective(held) - price * distance.value
    assert distance.value < 1e-5
    assert reached == pytest.approx(least, rel=1e-5)


def assert_auto_solves(stage):
    if isinstance(stage, ck.CurveSelectStage):  # its Problem only says which curves stay
        problem = stage.problem()
        least_objective(problem)
        sizes = np.abs([problem.var_dict[name].value for name in ("alpha", "slope")]).max((0, 1))
        kept = stage.solve().kept
        assert kept[sizes > 1e-3].all() and not kept[sizes < 1e-7].any()
        return
    is_local = isinstance(stage, ck.LocalStage)
    problems = [stage.problem(u0) for u0 in GRID] if is_local else [stage.problem()]
    optima = [least_objective(problem) for problem in problems]
    for problem, least, values in zip(problems, optima, answers(stage), strict=True):
        assert_reaches(problem, least, values)


def check(name, stage, role, loss, truth, seed):
    assert_auto_solves(build(stage, role, FUNCTIONS[name], *loss, truth, seed))


def test_the_list_holds_the_atoms_that_it_should():
    names = {name.partition("(")[0] for name in FUNCTIONS}
    assert names >= {"inv_pos", "power", "quad_over_lin", "cvar", "log_det", "entr", "norm1"}
    assert len(names) >= 50


def test_the_judge_tells_a_wrong_answer():
    beta = cp.Variable(name="beta")
    problem = cp.Problem(cp.Minimize(cp.square(beta + 2)), [cp.inv_pos(beta) <= 2])
    assert_reaches(problem, 2.5**2, {"beta": 0.5})
    for outside_or_not_least in (-2.0, 0.51):
        with pytest.raises(AssertionError):
            assert_reaches(problem, 2.5**2, {"beta": outside_or_not_least})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_atom_as_a_constraint_on_negative_coefficients(name):
    check(name, "refit", "constraint", LOSSES[0], TRUTHS[0], seed=0)


@pytest.mark.parametrize(("stage", "role"), USES)
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    name=st.sampled_from(list(FUNCTIONS)),
    loss=st.sampled_from(LOSSES),
    truth=st.sampled_from(TRUTHS),
    seed=st.integers(0, 99),
)
def test_any_atom_in_any_role(stage, name, role, loss, truth, seed):
    try:
        check(name, stage, role, loss, truth, seed)
    except NoVerdict:
        reject()
    except ck.SolverError as error:
        # Clarabel stalls on many problems with these atoms, and not always on the same
        # ones in a user's units and in working units. A stall must then be a refusal.
        assert name.startswith("quantum") and "CLARABEL" in str(error)


@pytest.mark.parametrize("loss", LOSSES, ids=lambda pair: repr(pair[0]))
def test_an_atoms_domain_binds_where_its_value_would_not(loss):
    y, u, columns = draw(loss[1], TRUTHS[0], seed=0)
    options = {"loss": loss[0], "penalty": ck.SCAD()}
    bounded = ck.VaryingCoefficientRegressor(
        beta_constraints=lambda beta: [cp.inv_pos(beta[0]) <= 2], **options
    ).fit(columns, y)
    assert bounded.coef_[0] == pytest.approx(0.5)
    assert bounded.path_.betas[:, 0].min() == pytest.approx(0.5)
    for smoother in ({"bandwidth": 1.0, "grid": [0, 0.5, 1]}, {"smoother": ck.Spline(2)}):
        curved = ck.VaryingCoefficientRegressor(
            0, [1], curve_constraints=lambda alpha: [cp.power(alpha, 3) <= 1], **options, **smoother
        ).fit(np.c_[u, columns], y)
        assert curved.varying_coef([u.min(), u.max()]) == pytest.approx(0, abs=1e-6)


def test_a_path_ends_within_its_penaltys_domain():
    stage = build("select", "penalty", FUNCTIONS["entr(v)"], *LOSSES[2], TRUTHS[1], seed=0)
    own = ck.SelectStage(stage.refit, type(stage.penalty)()).solve()
    assert own.path.betas.min() >= 0 and len(own.path.lambdas) < 100


def test_a_curve_whose_domain_lacks_zero_is_kept():
    y, u, columns = draw(100, (1.0, 0.0, 0.0), seed=0)
    local = ck.LocalStage(
        ck.Data(y, u, x=columns),
        ck.SquaredError(),
        bandwidth=1.0,
        constraints=lambda alpha: [cp.power(alpha[1] - 0.3, 3) <= 1],
    )
    assert ck.CurveSelectStage(local, ck.CurveLasso(0.1)).solve().kept.tolist() == [
        True,
        True,
        False,
    ]


def perspective(intercepts):
    scale = cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(intercepts), scale) <= 0.01, scale <= 2]


SHARED = cp.Variable()
CONES = {
    "second-order": lambda v: [cp.SOC(v[0] + 1, v[1:])],
    "exponential": lambda v: [cp.ExpCone(v[0], cp.Constant(1.0), v[1])],
    "power": lambda v: [cp.PowCone3D(v[0], v[1], v[2] + 1, 0.3)],
    "semidefinite": lambda v: [symmetric(v) >> 0],
    "nonnegative": lambda v: [cp.NonNeg(v)],
    "support function": lambda v: [cp.suppfunc(SHARED, [cp.abs(SHARED) <= 1])(v[0]) <= 0.5],
    "perspective": perspective,
    "a variable made outside": lambda v: [v[1:] == SHARED],
}


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("stage", ["refit", "local"])
def test_cones_and_shared_variables(stage, name):
    y, u, columns = draw(60, TRUTHS[0], seed=0)
    if stage == "refit":
        data = ck.Data(y, z=columns)
        assert_auto_solves(ck.RefitStage(data, loss=ck.Quantile(), constraints=CONES[name]))
    else:
        options = {"bandwidth": 0.5, "grid": GRID, "constraints": CONES[name]}
        assert_auto_solves(ck.LocalStage(ck.Data(y, u, x=columns), ck.Quantile(), **options))


@pytest.mark.filterwarnings("ignore::FutureWarning")  # of cvxpy's own use of flatten
def test_a_finite_set_goes_to_a_solver_of_integers():
    y, _, columns = draw(60, TRUTHS[3], seed=0)

    def solved(constraints):
        return ck.RefitStage(ck.Data(y, z=columns), constraints=constraints).solve()

    fit = solved(lambda beta: [cp.FiniteSet(beta[0], [0, 1, 5])])
    np.testing.assert_allclose(fit.beta, solved(lambda beta: [beta[0] == 1]).beta, atol=1e-5)
    assert fit.duals is None


def test_a_problem_within_a_constraint_is_refused():
    def within(beta):
        bound = cp.Variable(3)
        inner = cp.Problem(cp.Minimize(cp.sum(bound)), [cp.abs(beta) <= bound])
        return [partial_optimize(inner, [bound]) <= 1]

    y, _, columns = draw(60, TRUTHS[0], seed=0)
    with pytest.raises(ck.ParameterError, match="partial_optimize; give its constraints"):
        ck.RefitStage(ck.Data(y, z=columns), constraints=within)
