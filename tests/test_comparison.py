import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from samples import as_data, example1, model

import cqrkit as ck

LOSS = ck.CompositeQuantile(3)
NUMBERS = ["build_seconds", "solve_seconds", "iterations", "objective_gap", "violation"]


def linear_stage(kind=ck.RefitStage, **arguments):
    X, y = example1(60)
    return kind(ck.Data(y, z=X[["z1", "z2", "z3"]]), **{"loss": LOSS, **arguments})


def test_every_solver_reaches_every_stages_optimum():
    fitted = model(loss=LOSS, bandwidth=0.4, degree=2, penalty=ck.SCAD()).fit(*example1(60))
    table = ck.compare_solvers(fitted, repeats=1, windows=4)
    assert list(table) == ["stage", "solver", "status", *NUMBERS, "message"]
    assert list(table.stage.unique()) == ["pilot", "refit", "select", "curves"]
    assert list(table.solver) == ["auto", "CLARABEL", "ECOS", "HIGHS"] * 4
    assert (table.status == "optimal").all() and (table.iterations > 0).all()
    assert table.objective_gap.between(0, 1e-7).all() and (table.violation == 0).all()
    assert (table[table.solver == "auto"].message == "Served by simplex.").all()


def test_selected_curves_are_compared_on_the_columns_that_stay():
    X, y = example1(60)
    selected = model(loss=LOSS, bandwidth=0.4, curve_penalty=ck.CurveLasso(100, exempt=["x2"]))
    table = ck.compare_solvers(selected.fit(X[["u", "x1", "x2"]], y), "ECOS", 1, windows=2)
    assert list(table.stage) == ["curves"] and table.objective_gap[0] < 1e-7


def test_a_loose_solver_shows_its_gap_even_alone():
    loose = dict.fromkeys(["abstol", "reltol", "feastol"], 0.05)
    stage = ck.LocalStage(as_data(*example1(60)), LOSS, bandwidth=0.4, grid=[0.3, 0.6])
    (row,) = ck.compare_solvers(stage, ("ECOS", loose), repeats=2).itertuples()
    assert row.solver == "ECOS(abstol=0.05, reltol=0.05, feastol=0.05)" and row.objective_gap > 1e-5


def test_the_scores_come_from_the_answer_not_from_the_solver():
    class Rigged(ck.RefitStage):
        def solve(self, solver="auto", solver_options=None):
            fit = super().solve(solver, solver_options)
            fit.beta = fit.beta + (0.5 if solver == "ECOS" else 0) * np.array([0, 3, -1])
            return fit

    stage = linear_stage(Rigged, loss=ck.Quantile(), constraints=lambda beta: beta[2] == 0.5)
    fits, data = [stage.solve(solver) for solver in ("auto", "ECOS")], stage.data
    best, worse = (np.abs(data.y - data.z @ fit.beta - fit.intercepts).sum() for fit in fits)
    (row,) = ck.compare_solvers(stage, "ECOS", repeats=1).itertuples()
    assert (row.objective_gap, row.violation) == pytest.approx((worse / best - 1, 0.5))


def test_a_solver_that_chooses_another_lambda_is_scored_there():
    class Rigged(ck.SelectStage):
        def solve(self, solver="auto", solver_options=None):
            fit = super().solve()
            fit.lam *= 20 if solver == "ECOS" else 1  # for which its answer is far from optimal
            return fit

    table = ck.compare_solvers(Rigged(linear_stage(), ck.Lasso(0.05)), ["auto", "ECOS"], 1)
    assert table.objective_gap[0] == 0 and table.objective_gap[1] > 0.1
    assert "its own λ, 1;" in table.message[1]


def test_failures_are_rows():
    stage = linear_stage(constraints=lambda beta: beta <= 0.1)
    solvers = ["NO_SUCH", "simplex", ("CLARABEL", {"max_iter": 1}), ("ECOS", {"no": 1}), "HIGHS"]
    table = ck.compare_solvers(stage, solvers, repeats=1)
    assert list(table.status) == ["absent", "unsupported", "failed", "failed", "optimal"]
    assert table[NUMBERS][:4].isna().all(axis=None) and table[NUMBERS][4:].notna().all(axis=None)
    assert "user_limit" in table.message[2]
    impossible = linear_stage(constraints=lambda beta: [beta <= 0, beta >= 1])
    table = ck.compare_solvers(ck.SelectStage(impossible, ck.SCAD()), {"ECOS": None, "auto": {}})
    assert list(table.status) == ["infeasible"] * 2


def test_a_constraint_with_its_own_variable_is_said_to_be_unscored():
    stage = linear_stage(constraints=lambda beta: [beta == cp.Variable()])
    (row,) = ck.compare_solvers(stage, ["ECOS"], 1).itertuples()
    assert row.objective_gap < 1e-7 and pd.isna(row.violation) and "of its own" in row.message


def test_an_exact_fit_has_small_gaps():
    z = np.arange(20.0)
    table = ck.compare_solvers(ck.RefitStage(ck.Data(2 * z + 1, z=z)), repeats=1)
    assert table.objective_gap.between(0, 1e-4).all()


def test_refusals():
    stage = linear_stage()
    for arguments, message in [
        ((stage.solve(),), r"\.stage"),
        ((model(),), "not fitted"),
        ((stage, []), "empty"),
        ((stage, [3]), "solver must be"),
        ((stage, ["ECOS", "ECOS"]), "twice"),
        ((stage, None, 0), "repeats"),
    ]:
        with pytest.raises(ck.CqrkitError, match=message):
            ck.compare_solvers(*arguments)
