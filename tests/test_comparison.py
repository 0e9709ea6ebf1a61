import os
import sys
import threading
from multiprocessing import active_children

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import as_data, example1, model, objective_at
from scipy.optimize import linprog

import cqrkit as ck
from cqrkit.cli import main
from cqrkit.solvers._choice import UncheckedOptions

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
    assert row.status == "inaccurate" and "above the tolerance" in row.message
    assert ck.compare_solvers(stage, ("ECOS", loose), 1, tolerance=0.5).status[0] == "optimal"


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
    solvers = ["NO_SUCH", "simplex", ("ECOS", {"no": 1}), ("CLARABEL", {"max_iter": 1}), "HIGHS"]
    table = ck.compare_solvers(stage, solvers, repeats=1)
    assert list(table.status) == ["absent", "unsupported", "failed", "inaccurate", "optimal"]
    assert table[NUMBERS][:3].isna().all(axis=None) and table[NUMBERS][3:].notna().all(axis=None)
    impossible = linear_stage(constraints=lambda beta: [beta <= 0, beta >= 1])
    table = ck.compare_solvers(ck.SelectStage(impossible, ck.SCAD()), {"ECOS": None, "auto": {}})
    assert list(table.status) == ["infeasible"] * 2


def test_a_constraint_with_its_own_variable_is_scored():
    class Rigged(ck.RefitStage):
        def solve(self, solver="auto", solver_options=None):
            fit = super().solve(solver, solver_options)
            fit.beta = fit.beta + (0.2 if solver == "HIGHS" else 0) * np.array([0, 1, -1])
            return fit

    stage = linear_stage(Rigged, constraints=lambda beta: [beta == cp.Variable()])
    table = ck.compare_solvers(stage, ["ECOS", "HIGHS"], 1)
    assert list(table.status) == ["optimal", "inaccurate"]
    assert table.objective_gap[0] < 1e-7 and table.violation[0] < 1e-7
    assert 0.2 <= table.violation[1] <= 0.4


class SparsePlusSmall(ck.ConvexPenalty):
    def expression(self, beta, context):
        sparse, small = context.variable("sparse", beta.size), context.variable("small", beta.size)
        return cp.norm1(sparse) + 5 * cp.sum_squares(small)

    def constraints(self, beta, context):
        return [beta == context.variable("sparse") + context.variable("small")]


def test_a_penalty_with_its_own_variables_is_scored_as_its_closed_form():
    class Huberised(ck.ConvexPenalty):
        def expression(self, beta):
            return 5 * cp.sum(cp.huber(beta, 0.1))

    loose = {"eps_abs": 0.5, "eps_rel": 0.5}
    stage = ck.SelectStage(linear_stage(), SparsePlusSmall(0.05))
    table = ck.compare_solvers(stage, [("SCS", loose), "ECOS"], 1)
    assert list(table.status) == ["inaccurate", "optimal"]
    problem = ck.SelectStage(linear_stage(), Huberised(0.05)).problem()
    rough = stage.changed(stage.refit.solve(), 0.05).solve("SCS", UncheckedOptions(loose))
    reached = objective_at(problem, beta=rough.beta, intercepts=rough.intercepts)
    assert table.objective_gap[0] == pytest.approx(reached / problem.solve("ECOS") - 1, rel=1e-3)


@pytest.mark.parametrize("constraints", [None, lambda beta: [beta <= 1]])
def test_the_tolerance_judges_a_function_too_and_its_time_is_kept(constraints):
    def rough(lp):
        return linprog(**lp).x + 1e-3

    stage = linear_stage(constraints=constraints)
    for tolerance, status in (1e-2, "optimal"), (1e-7, "inaccurate"):
        (row,) = ck.compare_solvers(stage, rough, 1, tolerance=tolerance).itertuples()
        assert row.status == status and row.solve_seconds > 0
        assert max(row.objective_gap, row.violation) > 1e-6
    with pytest.raises(ck.SolverError, match="the function rough gave a point that"):
        stage.solve(rough)


@pytest.mark.parametrize("time_limit", [None, 60])
def test_a_solver_that_exits_does_not_stop_the_comparison(time_limit):
    solvers = [lambda lp: sys.exit(3), "ECOS"]
    table = ck.compare_solvers(linear_stage(), solvers, 1, time_limit=time_limit)
    assert list(table.status) == ["failed", "optimal"] and "sys.exit(3)" in table.message[0]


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
        (({},), "no problem"),
        (([stage, 3],), "got int"),
    ]:
        with pytest.raises(ck.CqrkitError, match=message):
            ck.compare_solvers(*arguments)


def test_an_answer_that_breaks_a_constraint_sets_no_standard():
    class Rigged(ck.RefitStage):
        def solve(self, solver="auto", solver_options=None):
            return linear_stage().solve() if solver == "ECOS" else super().solve(solver)

    stage = linear_stage(Rigged, constraints=lambda beta: beta <= 0.1)
    table = ck.compare_solvers(stage, ["ECOS", "CLARABEL"], 1)
    assert list(table.status) == ["inaccurate", "optimal"] and "breaks" in table.message[0]


def test_functions_are_labelled_scored_and_counted():
    solvers = [lambda lp: linprog(**lp), lambda lp: linprog(**lp).x]
    solvers.append(lambda lp: linprog(**{**lp, "c": 0 * lp.c}))
    table = ck.compare_solvers(linear_stage(), solvers, 1)
    assert list(table.solver) == ["<lambda>", "<lambda> 2", "<lambda> 3"]
    assert list(table.status) == ["optimal", "optimal", "inaccurate"]
    assert table.iterations[0] > 0 and np.isnan(table.iterations[1])
    assert table.objective_gap[:2].max() < 1e-9 and table.objective_gap[2] > 0.01
    table = ck.compare_solvers(
        linear_stage(loss=ck.SquaredError()), {"mine": solvers[0], "LS": "auto"}, 1
    )
    assert list(table.solver) == ["mine", "LS"] and list(table.status) == ["unsupported", "optimal"]
    assert np.isnan(table.iterations[0]) and table.iterations[1] == 1  # one Newton step


def test_a_joint_stage_without_roughness_is_linear():
    spline = ck.Spline(2, roughness=0)
    stage = ck.JointStage(as_data(*example1(60)), LOSS, spline, rounding=0)
    table = ck.compare_solvers(stage, ["ECOS", lambda lp: linprog(**lp)], 1)
    assert list(table.status) == ["optimal"] * 2 and set(table.stage) == {"joint"}
    lp = stage.arrays()
    assert lp.objective(linprog(**lp).x) == pytest.approx(stage.problem().solve("CLARABEL"))


def test_the_suite_is_seeded_and_as_hard_as_it_says():
    suite = ck.solver_suite("refit", n=400, p=3, q=[1, 2])
    plain, ties, heavy, scaled = (stage.data for stage in list(suite.values())[::2])
    (alone,) = ck.solver_suite("refit", n=400, p=3, q=2, difficulty="heavy").values()
    (other,) = ck.solver_suite(
        "refit", n=400, p=3, q=2, difficulty="heavy", random_state=1
    ).values()
    assert (alone.data.y == heavy.y).all() and (other.data.y != heavy.y).all()
    assert len(set(ties.y)) < 40 and len(set(plain.y)) == 400
    assert np.abs(heavy.y).max() > 5 * np.abs(plain.y).max()
    assert np.linalg.cond(scaled.z) > 1e8 and np.ptp(np.log10(scaled.weights)) > 3.9
    for arguments, message in [
        ({"n": 20}, "at least 45"),
        ({"q": []}, "empty"),
        ({"difficulty": "hard"}, "'ties'"),
    ]:
        with pytest.raises(ck.ParameterError, match=message):
            ck.solver_suite(**arguments)


def test_every_problem_of_the_suite_gets_labelled_rows():
    suite = ck.solver_suite(n=40, p=3, q=2)
    table = ck.compare_solvers(suite, ["auto", "CLARABEL"], 1, windows=1)
    assert list(table)[:6] == ["problem", "n", "p", "q", "stage", "solver"]
    assert list(table.problem[::2]) == list(suite) and len(suite) == 16
    assert table[["n", "p", "q"]].to_numpy().tolist() == [[40, 3, 2]] * 24 + [[40, 80, 2]] * 8
    assert (table.status == "optimal").all()
    assert list(table.stage) == [
        name.split("-")[0].replace("wide", "select") for name in table.problem
    ]


def test_a_solver_that_hangs_or_crashes_does_not_stop_the_comparison():
    solvers = {
        "hangs": lambda lp: threading.Event().wait(),
        "crashes": lambda lp: os._exit(1),
    }
    before = set(active_children())
    table = ck.compare_solvers([linear_stage()], solvers, time_limit=2)
    assert list(table.status) == ["timeout", "failed"] and table[NUMBERS].isna().all(axis=None)
    assert set(active_children()) <= before


def test_the_command_writes_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nowhere")  # so that sys.path is put back
    source = "from scipy.optimize import linprog\ndef solve(lp):\n    return linprog(**lp)\n"
    (tmp_path / "a_solver.py").write_text(source)
    options = "bench --stages local select --n 40 --p 2 --q 1 --difficulty ties --mps lp --solvers"
    for wrong, message in [("NO_SUCH", "not installed"), ("a_solver.py:other", "no function")]:
        assert main([*options.split(), wrong]) == 1 and message in capsys.readouterr().err
    assert main([*options.split(), "auto", "a_solver.py:solve"]) == 0
    assert "[2/2] select-ties-n40-p2-q1: auto " in capsys.readouterr().out
    table = pd.read_csv("bench.csv")
    assert list(table.solver) == ["auto", "solve"] * 2 and (table.status == "optimal").all()
    assert {path.stem for path in (tmp_path / "lp").iterdir()} == set(table.problem)
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_takes_further_kinds_a_correlation_and_a_tolerance(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nowhere")
    source = "import cqrkit\n@cqrkit.structured(handles=['smooth', 'prox'])\n"
    (tmp_path / "idle.py").write_text(source + "def solve(*_):\n    return [0], [0, 0]\n")
    options = "bench --stages group --n 40 --p 2 --q 1 --difficulty plain --rho 0.9 --mps lp"
    assert main([*options.split(), "--solvers", "idle.py:solve", "--tolerance", "100"]) == 0
    (row,) = pd.read_csv("bench.csv").itertuples()
    assert (row.problem, row.status) == ("group-plain-n40-p2-q1-rho0.9", "optimal")
    assert row.objective_gap > 0.1


def test_profiles_and_times_of_a_known_table():
    table = pd.DataFrame(
        {"problem": [*"aabbccdd"], "n": [10] * 6 + [20] * 2, "solver": [*"ST"] * 4}
    )
    table = table.assign(stage="refit", status="optimal", build_seconds=1.0)
    table["solve_seconds"] = [1, 2, 3, 1, 5, 0.1, 7, 7]
    table.loc[[5, 6, 7], "status"] = "inaccurate", "timeout", "failed"
    first, second = ck.plots.performance_profile(table, time="solve").lines
    assert first.get_xydata().tolist() == [[1, 0.5], [3, 0.75], [6, 0.75]]
    assert second.get_xydata().tolist() == [[1, 0.25], [2, 0.5], [6, 0.5]]
    first, second = ck.plots.solver_times(table).lines
    np.testing.assert_array_equal(first.get_xydata(), [[10, 4], [20, np.nan]])
    np.testing.assert_array_equal(second.get_xydata(), [[10, 3], [20, np.nan]])
    for draw in ck.plots.performance_profile, ck.plots.solver_times:
        draw(table.assign(status="failed")).figure.canvas.draw()
        with pytest.raises(ck.ParameterError, match="no 'problem'"):
            draw(table.drop(columns="problem"))
        with pytest.raises(ck.ParameterError, match="twice"):
            draw(pd.concat([table, table]))
    plt.close("all")
