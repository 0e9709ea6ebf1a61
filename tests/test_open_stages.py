"""Constraints by name, dual values, Problems edited by hand, and how a stage prints."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from samples import as_data, example1

import cqrkit as ck

X, y = example1(120, idle=2)
DATA = as_data(X, y)
LOSS = ck.CompositeQuantile(3)
LOCAL = ck.LocalStage(DATA, LOSS, bandwidth=0.25)
PILOT = LOCAL.solve()
GRID = np.linspace(DATA.u[0], DATA.u[-1], 9)


def edited(problem, *constraints, solver="HIGHS"):
    changed = cp.Problem(problem.objective, [*problem.constraints, *constraints])
    changed.solve(solver)
    return changed


def test_constraints_reach_coefficients_by_name():
    def by_name(beta):
        return [beta["z2"] <= 0.5, beta[["z1", "w0"]] == [1.5, 0.2]]

    beta = ck.RefitStage(DATA, PILOT, constraints=by_name).solve().beta
    np.testing.assert_allclose(beta[[0, 1, 3]], [1.5, 0.5, 0.2], atol=1e-6)
    stage = ck.LocalStage(
        DATA, LOSS, bandwidth=0.25, grid=GRID, constraints=lambda alpha: [alpha["x2"] >= 0]
    )
    alpha = stage.solve().alpha
    assert alpha[:, 1].min() == pytest.approx(0, abs=1e-7) and alpha[:, 0].min() < -0.1
    with pytest.raises(ck.ParameterError, match=r"'z22', which is not a column.*Did you mean 'z2'"):
        ck.RefitStage(DATA, PILOT, constraints=lambda beta: [beta["z22"] <= 1])


def test_a_formulas_term_stands_for_its_columns():
    frame = X.assign(y=y, g=np.resize(list("abc"), 120))
    fitted = ck.fit("y ~ z1 + g", frame, beta_constraints=lambda beta: [beta["g"] >= 3])
    assert fitted.coef_[1:].min() == pytest.approx(3)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("loss", [LOSS, ck.SquaredError()])
def test_a_dual_value_is_the_slope_of_the_optimum(loss, unit):
    data = ck.Data(unit * y, z=X[["z1", "z2", "z3"]] * [1, 100, 1])

    def solved(bound):
        def constraints(beta):
            return [beta[1] <= bound, beta >= -10 * unit, beta[0] == unit]

        stage = ck.RefitStage(data, loss=loss, constraints=constraints)
        fit = stage.solve()
        return fit, stage.regression.total_loss(fit.intercepts, fit.beta)

    bound, step = 0.003 * unit, 1e-7 * unit
    duals = solved(bound)[0].duals
    slope = (solved(bound - step)[1] - solved(bound + step)[1]) / (2 * step)
    assert [each.shape for each in duals] == [(), (3,), ()]
    assert duals[0] == pytest.approx(slope, rel=1e-3)
    assert np.abs(duals[1]).max() < 1e-6 * slope


def test_dual_values_are_those_of_the_stages_own_problem():
    refit = ck.RefitStage(DATA, PILOT, constraints=lambda beta: [beta <= 1, cp.sum(beta) == 2])
    local = ck.LocalStage(
        DATA, LOSS, bandwidth=0.25, grid=GRID, constraints=lambda alpha: [alpha <= -1]
    )
    for found, problem in (
        (refit.solve().duals, refit.problem()),
        (local.solve().duals(GRID[3]), local.problem(GRID[3])),
    ):
        problem.solve("HIGHS")
        assert np.abs(found[0]).max() > 0.1
        for ours, constraint in zip(found, problem.constraints, strict=True):
            np.testing.assert_allclose(ours, constraint.dual_value, atol=1e-5)
    assert ck.RefitStage(DATA, PILOT).solve().duals == []
    slack = ck.RefitStage(DATA, PILOT, constraints=lambda beta: [beta <= 9]).solve()
    assert slack.duals[0].tolist() == [0] * 5


def test_an_edited_refit_flows_on_with_its_constraints():
    stage = ck.RefitStage(DATA, PILOT)
    problem = stage.problem()
    changed = edited(problem, problem.var_dict["beta"][0] <= 1.5)
    problem.solve("HIGHS")  # overwrites the shared variable's value
    fit = stage.result(changed)
    twin = ck.RefitStage(DATA, PILOT, constraints=lambda beta: [beta[0] <= 1.5]).solve()
    np.testing.assert_allclose(fit.beta, twin.beta, atol=1e-5)
    assert fit.solver == "HIGHS" and fit.duals[0] == pytest.approx(twin.duals[0], rel=1e-5)
    ours, theirs = (ck.SelectStage(each, ck.SCAD(0.3)).solve().beta for each in (fit, twin))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert ours[0] == pytest.approx(1.5)


@pytest.mark.parametrize("loss", [LOSS, ck.CompositeQuantile(3, weights=[1, 0, 1])])
def test_edited_windows_flow_on_to_the_refit(loss):
    stage = ck.LocalStage(DATA, loss, bandwidth=0.25)
    problems = [stage.problem(u0) for u0 in GRID[::-1]]
    fit = stage.result([edited(p, p.var_dict["alpha"][1] >= 0) for p in problems])
    twin = ck.LocalStage(
        DATA, loss, bandwidth=0.25, grid=GRID, constraints=lambda alpha: [alpha[1] >= 0]
    ).solve()
    np.testing.assert_allclose(fit.varying_coef(DATA.u), twin.varying_coef(DATA.u), atol=1e-5)
    np.testing.assert_allclose(fit.duals(GRID[6])[0], twin.duals(GRID[6])[0], atol=1e-5)
    ours, theirs = (ck.RefitStage(DATA, each).solve().beta for each in (fit, twin))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_an_edited_curve_selection():
    local = ck.LocalStage(DATA.without_linear([2, 1, 0.5, 0, 0]), LOSS, bandwidth=0.25)
    stage = ck.CurveSelectStage(local)
    problem = stage.problem(1e-3)
    fit = stage.result(edited(problem, solver="CLARABEL"))
    assert fit.kept.all() and fit.lam == 1e-3
    without = [problem.var_dict[name][:, 0] == 0 for name in ("alpha", "slope")]
    assert stage.result(edited(problem, *without, solver="CLARABEL")).kept.tolist() == [False, True]


def test_a_problem_without_an_optimum_or_from_elsewhere_is_refused():
    stage = ck.RefitStage(DATA, PILOT)
    problem = stage.problem()
    beta = problem.var_dict["beta"]
    with pytest.raises(ck.ParameterError, match="not solved yet"):
        stage.result(problem)
    with pytest.raises(ck.InfeasibleError, match="relax or drop"):
        stage.result(edited(problem, beta >= 1, beta <= 0))
    with pytest.raises(ck.SolverError, match="'unbounded'"):
        stage.result(edited(cp.Problem(cp.Minimize(beta[0])), solver="CLARABEL"))
    with pytest.raises(ck.ParameterError, match="of this refit stage"):
        stage.result(edited(ck.RefitStage(DATA, PILOT).problem()))
    with pytest.raises(ck.ParameterError, match="takes a solved cvxpy Problem"):
        stage.result(PILOT)
    with pytest.raises(ck.ParameterError, match="one solved Problem for each"):
        LOCAL.result([edited(LOCAL.problem(0.5))] * 2)


def test_a_stage_prints_as_its_mathematics():
    stage = ck.RefitStage(DATA, PILOT, "paper", constraints=lambda beta: [beta["z2"] <= 1])
    assert str(stage).split("\n  symbols")[0].splitlines() == [
        "Refit stage",
        "  minimise    Σ_i w_i Σ_k ρ_τk(y*_ik − z_i'β)",
        "  over        β",
        "  subject to  beta[z2] <= 1.0",
        "  where       y*_ik = y_i − ã_0k(u_i) − x_i'ã(u_i)",
        "  with        120 rows, 5 linear columns, CompositeQuantile(3)",
    ]
    assert str(stage.problem()).splitlines() == [
        "minimize sum(weights @ CompositeQuantile(3)(response - design @ beta))",
        "subject to beta[z2] <= 1.0",
    ]


STAGES = {
    "local": lambda: ck.LocalStage(DATA, ck.Huber(1), bandwidth=0.3, degree=2),
    "refit": lambda: ck.RefitStage(DATA, PILOT),
    "linear": lambda: ck.RefitStage(ck.Data(y, z=X.z1), loss=ck.SquaredError()),
    "curves": lambda: ck.CurveSelectStage(
        ck.LocalStage(ck.Data(y, X.u, X.x1), bandwidth=0.3), ck.CurveLasso(0.1)
    ),
}


@pytest.mark.parametrize("name", STAGES)
def test_the_latex_parses_and_the_problem_is_short(name):
    stage = STAGES[name]()
    cells = [
        line.split("&& ")[1].removesuffix(r" \\")
        for line in stage._repr_latex_().splitlines()
        if "&&" in line
    ]
    assert len(cells) >= 3 and all(cell.isascii() for cell in cells)
    for cell in cells:
        assert MathTextParser("path").parse(f"${cell}$").width > 0
    assert len(str(stage.problem(0.5) if name == "local" else stage.problem())) < 250


@pytest.mark.parametrize(
    ("penalty", "parts"),
    [
        (ck.ElasticNet(), ["n q c λ P(b)", "λ chosen by BIC"]),
        (ck.SCAD([0.1, 1], standardize=False), ["p'_λ(|β⁰_j|) |β_j|", "among 2 values"]),
        (ck.MCP("cv", groups=[["z1", "z2"]]), ["‖b_g‖", "by cross-validation"]),
    ],
)
def test_a_selection_prints_its_own_kind_of_penalty(penalty, parts):
    X, y = example1(60)
    text = " ".join(str(ck.SelectStage(ck.RefitStage(ck.Data(y, z=X)), penalty)).split())
    assert [part for part in parts if part not in text] == []
