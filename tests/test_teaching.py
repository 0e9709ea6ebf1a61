"""What a teacher can show: the stages of a model, windows, lasso weights, steps and duals."""

import pickle
import re
import rlcompleter
import unicodedata

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import linprog

import cqrkit as ck

X, Y = ck.datasets.make_example2(120, random_state=3)
Z = X.filter(like="z")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def model(**arguments):
    if "smoother" not in arguments and arguments.get("slopes") != "shrunk":
        arguments["bandwidth"] = 0.25
    arguments.setdefault("loss", ck.CompositeQuantile(3))
    return ck.VaryingCoefficientRegressor("u", ["x1", "x2"], **arguments).fit(X, Y)


def untidy(seed):
    """Rows with ties, duplicates, weights and weights of 0, in odd units."""
    rng = np.random.default_rng(seed)
    z = rng.integers(0, 4, (40, 2)) * [1000.0, 0.01]
    y = np.round(z @ [0.001, 100] + rng.standard_t(3, 40)) * 50 + 1e4
    rows = np.r_[np.arange(40), rng.integers(0, 40, 10)]
    return y[rows], z[rows], rng.choice([0, 0.5, 1, 3], 50, p=[0.1, 0.3, 0.3, 0.3])


def assert_subgradient(duals, residuals, taus):
    taus = np.broadcast_to(taus, duals.shape)
    assert ((taus - 1 <= duals) & (duals <= taus)).all()
    clear = np.abs(residuals) > 1e-3
    assert_array_equal(duals[clear], (taus - (residuals < 0))[clear])


@pytest.mark.parametrize("solver", ["simplex", "CLARABEL"])
@given(seed=st.integers(0, 10_000), weights=st.sampled_from([None, [1, 0, 3], [1, 2, 3]]))
@settings(max_examples=12, deadline=None, derandomize=True)
def test_row_duals_meet_the_optimality_conditions(solver, seed, weights):
    y, z, w = untidy(seed)
    loss = ck.CompositeQuantile(3, weights=weights)
    fit = ck.RefitStage(ck.Data(y, z=z, weights=w), loss=loss).solve(solver)
    residuals = (y - z @ fit.beta)[:, None] - fit.intercepts
    assert_subgradient(fit.row_duals[w > 0], residuals[w > 0], loss.taus)
    assert not fit.row_duals[w == 0].any()
    scores = w[:, None] * fit.row_duals * loss.weights
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(scores.sum(axis=1) @ (z / z.std(axis=0)), 0, atol=1e-5)
    primal = w @ loss.expression(cp.Constant(residuals)).value.sum(axis=1)
    assert scores.sum(axis=1) @ (y - y.mean()) == pytest.approx(primal, rel=1e-6)


def test_row_duals_balance_constraints_and_the_lassos_weights():
    data, loss = ck.Data(Y, z=Z), ck.Quantile(0.3)
    fit = ck.RefitStage(data, loss=loss, constraints=lambda beta: [beta <= 1]).solve()
    assert fit.duals[0].max() > 1
    assert_allclose(fit.row_duals[:, 0] @ Z, fit.duals[0], atol=1e-5)
    chosen = ck.SelectStage(ck.RefitStage(data, loss=loss), ck.SCAD(0.15)).solve()
    pulls, kept = chosen.row_duals[:, 0] @ Z.to_numpy(), chosen.beta != 0
    assert 0 < kept.sum() < 8
    assert_allclose(pulls[kept], (chosen.weights * np.sign(chosen.beta))[kept], atol=1e-5)
    assert (np.abs(pulls) <= chosen.weights + 1e-5).all()


class Deadband(ck.Loss):
    def expression(self, residuals):
        return cp.pos(cp.abs(residuals) - 0.25)


@pytest.mark.parametrize("loss", [ck.SquaredError(), ck.Huber(1.0), Deadband()], ids=repr)
def test_row_duals_of_other_losses_are_their_slopes(loss):
    fit = ck.RefitStage(ck.Data(Y, z=Z), loss=loss).solve()
    residuals, duals = (Y - Z @ fit.beta - fit.intercepts[0]).to_numpy(), fit.row_duals[:, 0]
    assert_allclose(duals @ Z.assign(one=1), 0, atol=1e-4)
    far = np.abs(residuals) > 1
    wanted = residuals if isinstance(loss, ck.SquaredError) else np.sign(residuals)
    assert_allclose(duals[far], wanted[far], atol=1e-5)


def test_a_changed_objective_has_no_row_duals_and_integers_have_none():
    stage = ck.RefitStage(ck.Data(Y, z=Z), loss=ck.Quantile(0.5))
    problem = stage.problem()
    edited = cp.Problem(
        cp.Minimize(problem.objective.expr + 50 * cp.norm1(problem.var_dict["beta"]))
    )
    edited.solve("CLARABEL")
    with pytest.raises(ck.SolverError, match="read the dual values from that Problem"):
        stage.result(edited).row_duals  # noqa: B018
    whole = ck.RefitStage(
        stage.data, loss=stage.loss, constraints=lambda beta: [beta[0] == cp.Variable(integer=True)]
    )
    assert whole.solve().row_duals is None


@pytest.mark.parametrize(
    "penalty", [ck.SCAD(), ck.MCP(0.1, steps=3), ck.AdaptiveLasso(exempt=["z8"])], ids=repr
)
def test_the_weights_reproduce_the_selection_in_plain_cvxpy(penalty):
    fitted = model(penalty=penalty)
    chosen, stage = fitted.stages_["select"], fitted.stages_["refit"].stage
    beta = cp.Variable(8)
    residuals = stage.response - cp.reshape(stage.design @ beta, (120, 1), order="C")
    loss = cp.sum(cp.abs(residuals)) / 2 + cp.sum(residuals @ (np.array([1, 2, 3]) / 4 - 0.5))
    cp.Problem(cp.Minimize(loss + chosen.weights @ cp.abs(beta))).solve("CLARABEL")
    assert_allclose(beta.value, fitted.coef_, atol=1e-5)
    assert 0 < np.count_nonzero(fitted.coef_) < 8
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).stages_["select"].weights, chosen.weights)


def test_each_step_is_the_fit_with_that_many_steps():
    refit = ck.RefitStage(ck.Data(Y, z=Z), loss=ck.CompositeQuantile(3))

    def solve(steps):
        return ck.SelectStage(refit, ck.SCAD(0.4, steps=steps)).solve()

    each = np.array([solve(count).beta for count in range(1, 10)])
    assert np.abs(each[0] - each[1]).max() > 1e-3
    assert_allclose(solve(9).steps, each, atol=1e-6)
    assert_array_equal(solve(1).steps, each[:1])
    converged = solve("converge").steps
    assert_allclose(converged, each[: len(converged)], atol=1e-6)
    assert ck.SelectStage(refit, ck.ElasticNet(0.1)).solve().weights is None


def test_a_window_has_the_users_rows_and_reproduces_its_problem():
    frame = X.assign(y=Y, w=np.arange(120) % 3).iloc[np.r_[:120, 4, 5]].reset_index(drop=True)
    frame.loc[7, "y"] = np.nan
    with pytest.warns(ck.CqrkitWarning, match="missing"):
        fitted = ck.fit("y ~ z1 | x1 | u", frame, weights="w", loss=ck.Quantile(0.5), bandwidth=0.3)
    wanted = frame.w * 0.75 * (1 - ((frame.u - 0.5) / 0.3) ** 2)
    wanted = wanted[(wanted > 0) & frame.y.notna()]
    for each in fitted, pickle.loads(pickle.dumps(fitted)):
        stage = each.stages_["pilot"].stage
        window = stage.window(0.5)
        assert_array_equal(window.index, wanted.index)
        assert_allclose(window, np.c_[frame.u[wanted.index], wanted])
        assert each.stages_["refit"].row_duals.shape == (122, 1)
    rows, t = frame.loc[window.index], window.u - 0.5
    design = np.c_[np.ones(len(t)), t, rows.x1, rows.x1 * t, rows.z1]
    residuals = rows.y.to_numpy() - design @ cp.Variable(5)
    least = cp.Problem(cp.Minimize(window.weight.to_numpy() @ cp.abs(residuals) / 2)).solve(
        "CLARABEL"
    )
    assert stage.problem(0.5).solve("HIGHS") == pytest.approx(least)


def test_a_window_of_dates_holds_dates():
    days = pd.Series(pd.date_range("2024-01-01", periods=120))
    stage = ck.LocalStage(ck.Data(Y, days), bandwidth=2.5)
    assert list(stage.window("2024-02-01").u) == list(days[29:34])
    assert "2024-02-01" in ck.plots.window(stage, "2024-02-01").get_title()


MODELS = {
    "kernel": {"penalty": ck.SCAD(), "curve_penalty": ck.CurveLasso(0.01)},
    "spline": {"smoother": "spline", "beta_constraints": lambda beta: [beta <= 2]},
    "selected": {"smoother": "spline", "penalty": ck.SCAD(), "curve_penalty": ck.Structure()},
    "concave curves": {"smoother": "spline", "curve_penalty": ck.MCP(0.1)},
    "shrunk": {"slopes": "shrunk", "penalty": ck.SCAD()},
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_stages_of_a_model_solve_to_its_numbers_and_can_be_drawn(kind):
    fitted = model(**MODELS[kind])
    stages, u = fitted.stages_, np.linspace(0.1, 0.9, 5)
    assert list(stages) == list(fitted.solvers_)
    last = list(stages.values())[-1]
    for result in last, last.stage.solve():
        assert_allclose(result.varying_coef(u), fitted.varying_coef(u), atol=1e-3)
    assert_allclose(stages.get("select", last).beta, fitted.coef_, atol=1e-3)
    for result in stages.values():
        (ax,) = ck.plots.curves(result, names="x1", level=None)
        if result is last:
            assert_allclose(
                np.interp(u, *ax.lines[0].get_data()), last.varying_coef(u)[:, 0], atol=0.05
            )
        assert_defines_its_symbols(result.stage)


def test_each_level_has_its_stages_with_separate_slopes():
    fitted = ck.VaryingCoefficientRegressor(loss=ck.CompositeQuantile(3), slopes="separate").fit(
        Z, Y
    )
    assert list(fitted.stages_) == ["refit at 0.25", "refit at 0.5", "refit at 0.75"]
    assert_array_equal([each.beta for each in fitted.stages_.values()], fitted.level_coef_)


def test_the_plots_of_a_stages_result_are_those_of_the_model():
    fitted = model(penalty=ck.SCAD())
    for plot in ck.plots.path, ck.plots.curves, ck.plots.residuals, ck.plots.calibration:
        one, other = (np.ravel(plot(each))[0] for each in (fitted, fitted.stages_["select"]))
        assert_allclose(one.dataLim.bounds, other.dataLim.bounds)
    with pytest.raises(ck.ParameterError, match=r"result of a stage's solve\(\)"):
        ck.plots.curves(fitted.stages_["select"].stage)


def test_the_window_plot_has_a_line_for_each_level_through_its_quantile():
    stage = model().stages_["pilot"].stage
    ax = ck.plots.window(stage, 0.4)
    dots, weights = ax.collections[1].get_offsets(), stage.window(0.4).sort_values("u").weight
    for line, tau in zip(ax.lines, [0.25, 0.5, 0.75], strict=False):
        gaps = dots[:, 1] - np.interp(dots[:, 0], *line.get_data())
        assert (
            np.average(gaps < -1e-7, weights=weights)
            <= tau
            <= np.average(gaps < 1e-7, weights=weights)
        )
    with pytest.raises(ck.ParameterError, match='smoother="kernel"'):
        ck.plots.window(model(smoother="spline"), 0.4)


def test_the_penalties_plot_draws_their_closed_forms():
    values, slopes = ck.plots.penalties([ck.SCAD(1), ck.ElasticNet(1), ck.AdaptiveLasso(1)])
    assert values.lines[0].get_ydata().max() == pytest.approx(4.7 / 2)
    size, slope = slopes.lines[1].get_data()
    assert_allclose(slope, 0.5 + 0.5 * size)
    with pytest.raises(ck.ParameterError, match=r"such as SCAD\(1\)"):
        ck.plots.penalties(ck.SCAD())


def test_the_arrays_name_their_rows_and_columns():
    y, z = (
        np.array([9.0, 1, 5, 3, 7, 1]),
        pd.DataFrame({"a": [4, 0, 1, 3, 2, 0], "b": [1, 0, 0, 1, 3, 0]}),
    )
    refit = ck.RefitStage(
        ck.Data(y, z=z),
        loss=ck.CompositeQuantile(3),
        constraints=lambda beta: [beta <= np.array([np.inf, 0.5]), cp.sum(beta) == 2],
    )
    lp = ck.SelectStage(refit, ck.Lasso(0.01)).arrays()
    x = linprog(**lp).x
    value = dict(zip(lp.column_names, x, strict=True))
    slack = dict(
        zip(lp.row_names, np.r_[lp.b_ub - lp.A_ub @ x, lp.b_eq - lp.A_eq @ x], strict=True)
    )
    assert (len(value), len(slack)) == (len(x), len(lp.b_ub) + 1)
    beta = np.array([value["beta[a]"], value["beta[b]"]])
    for row in range(5):
        for k, tau in enumerate([0.25, 0.5, 0.75]):
            residual, name = (
                y[row] - z.iloc[row] @ beta - value[f"intercepts[{k}]"],
                f"residual[{row}, {tau}]",
            )
            assert slack[f"pos({name}) >= 0"] == pytest.approx(max(residual, 0), abs=1e-9)
            assert slack[f"pos({name}) >= {name}"] == pytest.approx(max(-residual, 0), abs=1e-9)
    assert slack["abs(beta[a]) >= -beta[a]"] == pytest.approx(2 * beta[0])
    assert slack["constraint 0[1]"] == pytest.approx(0.5 - beta[1])
    assert lp.row_names[-1] == "constraint 1"
    local = ck.LocalStage(ck.Data(Y, X.u), ck.Quantile(0.5), bandwidth=0.1)
    rows = re.findall(r"residual\[(\d+)", " ".join(local.arrays(0.5).column_names))
    assert sorted(map(int, rows)) == list(local.window(0.5).index)


def assert_defines_its_symbols(stage):
    """Each letter of the formulas has a meaning, or stands on the left of a definition."""
    text = unicodedata.normalize("NFD", repr(stage))
    formulas, symbols = re.split(r"\n  with .*\n  symbols", text, flags=re.S)
    formulas = re.sub(
        r"\n  subject to.*?(?=\n  where|$)", "", formulas.split("minimise")[1], flags=re.S
    )
    letter = r"[^\W\d_²⁰][\u0302\u0303]?"
    used = set(re.findall(letter, re.sub(r"over|where|_\w+", "", formulas)))
    defined = re.findall(rf"({letter})[*⁰']?(?:_\w+)?(?::| =)", symbols + formulas)
    assert used <= set(defined)
    assert stage._repr_latex_().count(r"\quad") == symbols.count(":")


def test_other_stages_define_their_symbols_too():
    refit = ck.RefitStage(ck.Data(Y, z=Z), loss=ck.CompositeQuantile(3, weights=[1, 2, 1]))
    for penalty in ck.SCAD(on=cp.diff), ck.MCP(groups=[[0, 1]]), ck.ElasticNet(standardize=False):
        assert_defines_its_symbols(ck.SelectStage(refit, penalty))
    assert_defines_its_symbols(
        ck.LocalStage(ck.Data(Y, X.u, x=X.x1), ck.Huber(1), bandwidth=1, degree=2)
    )
    assert_defines_its_symbols(ck.JointStage(ck.Data(Y, z=Z), smooth="z1"))


def test_what_a_notebook_shows():
    fitted = model(penalty=ck.SCAD())
    assert fitted.path_._repr_html_().count("<th>z") == 8
    assert repr(ck.efficiency(stats.norm(), 1)).startswith("Efficiency(beta=0.6366,")
    for result in fitted.stages_.values():
        completions = rlcompleter.Completer({"fit": result}).attr_matches("fit.")
        names = {name[4:].rstrip("()") for name in completions}
        documents = type(result).__doc__ + " baseline varying_coef duals"
        assert {"stage", "solver", "beta"} <= names <= set(re.findall(r"\w+", documents))


def two_groups():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"t": rng.uniform(size=400), "g": np.arange(400) % 20, "x": rng.normal(size=400)}
    )
    frame["kind"] = np.where(frame.g < 10, "a", "b")
    return frame.assign(y=5 * (frame.g >= 10) * (1 + frame.t) + 2 * frame.x + rng.normal(size=400))


def test_a_fan_with_random_effects_is_a_new_groups_over_the_rows_as_they_are():
    frame = two_groups()
    fitted = ck.fit("y ~ s(t) + re(g)", frame)
    ax = ck.plots.fan(fitted, taus=[0.1, 0.9])
    assert ax.get_title("right") == "quantiles of a new group"
    assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(frame.y))
    t, upper = ax.lines[1].get_data()
    assert_allclose(
        upper, fitted.predict_quantiles(pd.DataFrame({"t": t}), 0.9, exclude="re(g)")[:, 0]
    )


def test_the_levels_of_a_groups_curve_include_its_intercept():
    fitted = ck.fit("y ~ kind + x + s(t, by=kind)", two_groups(), loss=ck.CompositeQuantile(3))
    *_, ax = ck.plots.levels(fitted, level=None)
    for line, tau in zip(ax.lines, [0.25, 0.5, 0.75, 0.5], strict=True):
        t, heights = line.get_data()
        assert_allclose(heights, 5 + 5 * t + stats.norm.ppf(tau), atol=0.6)


def test_the_test_of_equal_slopes_takes_a_curve_by_a_factor():
    fitted = ck.fit("y ~ kind + s(x) + s(t, by=kind)", two_groups(), loss=ck.CompositeQuantile(3))
    each = fitted.equal_slopes_test(["s(t, by=kind[a])", "s(t, by=kind[b])"])
    assert fitted.equal_slopes_test("s(t, by=kind)") == each


def test_the_summary_counts_rows_and_gives_a_constant_curves_interval():
    frame = two_groups().query("kind == 'a'")
    frame["y"] += 2 * frame.t * np.random.default_rng(1).normal(size=200)
    summary = ck.fit(
        "y ~ s(t) + s(t, by=x)", frame, curve_penalty=ck.Structure(), spread="auto"
    ).summary()
    low, high = summary.to_dict()["curves"][1]["interval"]
    assert 1.6 < low < 2 < high < 2.4 and "sum of the weights" not in str(summary)
    assert re.search(r"Constant curves +x = \S+ \(\S+ to \S+\)", str(summary))


@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS"])
def test_the_steps_are_those_of_the_fit_where_a_step_has_several_minimisers(solver):
    rng = np.random.default_rng(19)
    Z = rng.integers(0, 2, (30, 3)).astype(float)
    y = (Z @ [2, 1, 0] + rng.normal(size=30)).round()
    models = [
        ck.VaryingCoefficientRegressor(
            loss=ck.Quantile(), penalty=ck.SCAD(0.2, steps=steps), solver=solver
        ).fit(Z, y)
        for steps in (1, 3)
    ]
    fit = pickle.loads(pickle.dumps(models[1])).stages_["select"]
    np.testing.assert_allclose(fit.steps[0], models[0].coef_, atol=1e-6)
    assert (np.abs(fit.row_duals[:, 0] @ Z) <= fit.weights + 1e-6).all()


@pytest.mark.parametrize(
    "penalty", [ck.SCAD(1, a=ck.Tune([3, 4])), ck.GroupLasso(1, groups=[[0, 1], [2]])]
)
def test_a_penalty_that_is_no_function_of_one_coefficient_is_not_drawn(penalty):
    with pytest.raises(ck.ParameterError, match="no Tune and no groups"):
        ck.plots.penalties(penalty)
