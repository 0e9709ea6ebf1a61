"""Slopes by level: the fits, their problem, their intervals, and the test of equal slopes."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cqrkit as ck

TAUS = ck.CompositeQuantile(9).taus
THREE = ck.CompositeQuantile(3)
CURVES = "bent ~ a + b | x | u"
GRID = np.linspace(0.05, 0.95, 19)


def rows(n=300, seed=0, widening=1.0):
    """The slope of ``a`` at the level τ is ``1 + widening Φ⁻¹(τ)``, and that of ``b`` is −1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(0, 2, size=(n, 3)), columns=["a", "b", "x"])
    frame["u"] = rng.uniform(size=n)
    frame["y"] = frame.a - frame.b + (0.5 + widening * frame.a) * rng.normal(size=n)
    return frame.assign(bent=frame.y + 2 * np.sin(5 * frame.u) + frame.x * frame.u)


def linear_data(frame):
    return ck.Data(frame.y, z=frame[["a", "b"]])


def by_linear_programme(frame, tau):
    """Quantile regression's slopes, as the dual values of its dual programme."""
    design = np.c_[np.ones(len(frame)), frame[["a", "b"]]]
    dual = optimize.linprog(-frame.y, A_eq=design.T, b_eq=np.zeros(3), bounds=(tau - 1, tau))
    return -dual.eqlin.marginals[1:]


@pytest.mark.parametrize("n", [101, 6001])
def test_separate_slopes_are_each_levels_quantile_regression(n):
    frame, loss = rows(n), ck.CompositeQuantile(taus=[0.1, 0.5, 0.8], weights=[1, 2, 1])
    model = ck.fit("y ~ a + b", frame, loss=loss, slopes="separate")
    expected = np.array([by_linear_programme(frame, tau) for tau in loss.taus])
    assert_allclose(model.level_coef_, expected, atol=1e-7)
    assert_allclose(model.coef_, [0.25, 0.5, 0.25] @ expected, atol=1e-7)


@pytest.mark.parametrize("options", [{"smoother": "spline"}, {}, {"penalty": ck.SCAD()}])
def test_separate_curves_are_one_fit_for_each_level(options):
    frame = rows(150)
    model = ck.fit(CURVES, frame, loss=THREE, slopes="separate", **options)
    alone = ck.fit(CURVES, frame, loss=ck.Quantile(0.75), **options)
    assert_allclose(model.level_coef_[2], alone.coef_)
    assert_allclose(model.varying_coef(GRID, tau=0.75), alone.varying_coef(GRID))
    assert_allclose(model.baseline(GRID, tau=0.75), alone.baseline(GRID))
    assert_allclose(model.conf_int(tau=0.75), alone.conf_int())


def test_common_slopes_serve_for_every_level():
    model = ck.fit("y ~ a + b", rows())
    assert_allclose(model.level_coef_, np.tile(model.coef_, (9, 1)))
    assert_allclose(model.conf_int(tau=0.9), model.conf_int())


@pytest.mark.parametrize("has_curves", [False, True])
def test_the_shrunk_fit_solves_the_stages_problem(has_curves):
    frame = rows(120)
    data, options = linear_data(frame), {}
    if has_curves:
        data = ck.Data(frame.bent, frame.u, z=frame[["a", "b"]])
        options = {"shape": {"baseline": "concave"}, "spline": ck.Spline(pieces=6)}
    stage = ck.JointStage(data, ck.CompositeQuantile(5), slopes="shrunk", **options)
    fit, problem = stage.solve(), stage.problem()
    problem.solve("CLARABEL")
    assert_allclose(problem.var_dict["level_coef"].value, fit.level_coef, atol=2e-4)
    assert_allclose(stage.result(problem).quantiles, fit.quantiles, atol=1e-3)


def test_the_estimator_solves_the_stages_problem():
    frame = rows()
    fit = ck.JointStage(linear_data(frame), slopes="shrunk").solve()
    assert_allclose(ck.fit("y ~ a + b", frame, slopes="shrunk").level_coef_, fit.level_coef)


def test_constraints_and_terms_across_levels_match_a_problem_written_by_hand():
    frame = rows(60, seed=3)
    stage = ck.JointStage(
        linear_data(frame),
        slopes="separate",
        constraints=lambda quantiles: [cp.diff(quantiles, axis=1) >= 0],
        terms=lambda level_coef: 0.3 * cp.sum(cp.abs(cp.diff(level_coef, axis=0))),
    )
    intercepts, slopes = cp.Variable(9), cp.Variable((9, 2))
    levels = [intercepts[k] + frame[["a", "b"]].to_numpy() @ slopes[k] for k in range(9)]
    errors = [frame.y.to_numpy() - level for level in levels]
    loss = sum(cp.sum(cp.maximum(t * e, (t - 1) * e)) for t, e in zip(TAUS, errors, strict=True))
    problem = cp.Problem(
        cp.Minimize(loss + 0.3 * cp.sum(cp.abs(slopes[1:] - slopes[:-1]))),
        [levels[k] <= levels[k + 1] for k in range(8)],
    )
    best, fit = problem.solve("CLARABEL"), stage.solve()
    intercepts.value = fit.quantiles[0] - fit.level_coef @ frame[["a", "b"]].iloc[0]
    slopes.value = fit.level_coef
    assert problem.objective.value == pytest.approx(best, rel=1e-6)
    assert np.diff(fit.quantiles).min() > -1e-6
    free = ck.JointStage(linear_data(frame), slopes="separate").solve()
    assert np.diff(free.quantiles).min() < -0.01


@pytest.mark.parametrize(("widening", "most"), [(0.0, 0.7), (1.0, 0.9)])
def test_shrunk_slopes_have_less_error_than_separate_ones(widening, most):
    truth = np.c_[1 + widening * stats.norm.ppf(TAUS), -np.ones(9)]
    errors = dict.fromkeys(["shrunk", "separate"], 0.0)
    for seed in range(12):
        for kind in errors:
            model = ck.fit("y ~ a + b", rows(seed=seed, widening=widening), slopes=kind)
            errors[kind] += np.sum((model.level_coef_ - truth) ** 2)
    assert errors["shrunk"] < most * errors["separate"]


@pytest.mark.parametrize("kind", ["shrunk", "separate"])
def test_standard_errors_are_those_of_the_estimates_over_samples(kind):
    models = [ck.fit("y ~ a + b", rows(seed=seed), loss=THREE, slopes=kind) for seed in range(40)]
    for tau, estimates in {
        None: [model.coef_ for model in models],
        0.75: [model.level_coef_[2] for model in models],
    }.items():
        claimed = np.mean([model.standard_errors(tau=tau) for model in models], axis=0)
        assert_allclose(claimed, np.std(estimates, axis=0), rtol=0.35)
    truth = [1 + stats.norm.ppf(0.75), -1]
    low, high = np.array([model.conf_int(tau=0.75).T for model in models]).swapaxes(0, 1)
    assert np.mean((low < truth) & (truth < high)) >= 0.88


@pytest.mark.parametrize("kind", ["shrunk", "separate"])
def test_each_levels_band_holds_its_curve(kind):
    frame = rows(1000, widening=0)
    frame["bent"] += frame.x * frame.u * np.random.default_rng(1).normal(size=1000)
    model = ck.fit(CURVES, frame, loss=THREE, slopes=kind, smoother="spline")
    low, high = (model.effect("x", {"u": [0.9]}, tau=tau).iloc[0] for tau in (0.25, 0.75))
    mean = model.effect("x", {"u": [0.9]}).iloc[0]
    assert low.upper < 0.9 < high.lower and mean.lower < 0.9 < mean.upper


def test_a_constraint_on_beta_holds_at_every_level():
    options = {"slopes": "shrunk", "beta_constraints": lambda beta: [beta["a"] >= 0.5]}
    assert ck.fit("y ~ a + b", rows(), slopes="shrunk").level_coef_[0, 0] < 0.2
    assert ck.fit("y ~ a + b", rows(), **options).level_coef_[:, 0].min() == pytest.approx(0.5)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.floats(-3, 3), st.sampled_from(["y ~ a + b", CURVES]))
def test_shrunk_slopes_follow_the_units_and_ignore_the_order_of_the_rows(seed, power, formula):
    frame, scale = rows(150, seed), 10.0**power
    changed = frame.assign(y=scale * frame.y + 5, bent=scale * frame.bent + 5, a=3 * frame.a - 7)
    first = ck.fit(formula, frame, slopes="shrunk")
    second = ck.fit(formula, changed[::-1], slopes="shrunk")
    assert_allclose(second.level_coef_ * [3, 1] / scale, first.level_coef_, atol=1e-3)


@pytest.mark.parametrize("kind", ["shrunk", "separate"])
def test_a_pickle_keeps_every_level(kind):
    frame = rows(150)
    model = ck.fit(CURVES, frame, loss=THREE, slopes=kind, smoother="spline", bounds=(-5, None))
    opened = pickle.loads(pickle.dumps(model))
    assert_allclose(opened.predict_quantiles(frame), model.predict_quantiles(frame))
    assert_allclose(opened.conf_int(tau=0.25), model.conf_int(tau=0.25), atol=1e-6)
    assert str(opened.summary()) == str(model.summary())


def test_the_wald_statistic_is_koenker_and_bassetts():
    frame, taus = rows(20_000, widening=0.02), THREE.taus
    slopes = ck.fit("y ~ a + b", frame, loss=THREE, slopes="separate").level_coef_
    density = stats.norm(scale=0.52).pdf(stats.norm(scale=0.52).ppf(taus))
    between = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(density, density)
    steps = np.diff(np.eye(3), axis=0)
    covariance = np.kron(steps @ between @ steps.T, np.linalg.inv(frame[["a", "b"]].cov() * 20_000))
    gap = (steps @ slopes).ravel()
    test = ck.fit("y ~ a + b", frame, loss=THREE).equal_slopes_test()
    assert test.df == 4
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(covariance, gap), rel=0.15)


@pytest.mark.parametrize("options", [{"smoother": "spline"}, {"slopes": "shrunk"}, {}])
def test_the_test_finds_the_column_whose_slope_changes(options):
    model = ck.fit(CURVES, rows(600), **options)
    assert model.equal_slopes_test().p_value < 0.001
    assert model.equal_slopes_test("a").p_value < 0.001
    assert model.equal_slopes_test(["b", "x"]).p_value > 0.05


def test_the_test_allows_for_clusters():
    chances = {None: [], "g": []}
    for seed in range(30):
        frame = rows(60, seed, widening=0).assign(g=np.arange(60)).loc[np.arange(360) // 6]
        frame["y"] += 0.1 * np.random.default_rng(seed).normal(size=360)
        for clusters, found in chances.items():
            model = ck.fit("y ~ a + b", frame, loss=THREE, clusters=clusters)
            found.append(model.equal_slopes_test().p_value)
    assert np.mean(np.less(chances["g"], 0.05)) < 0.15 < np.mean(np.less(chances[None], 0.05))


def test_the_note_on_unequal_spread_names_the_test_and_the_plot():
    notes = " ".join(ck.fit("y ~ a + b", rows()).summary().to_dict()["notes"])
    assert "equal_slopes_test" in notes and "plots.levels" in notes


def test_the_plot_draws_each_levels_slope_its_band_and_the_common_one():
    common, separate = (ck.fit("y ~ a + b", rows(), slopes=s) for s in ("common", "separate"))
    ax = ck.plots.levels(common)[0]
    assert_allclose(ax.lines[0].get_xydata(), np.c_[TAUS, separate.level_coef_[:, 0]])
    assert_allclose(ax.lines[-1].get_ydata(), common.coef_[0])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(separate.conf_int(tau=0.9)[0, 1])
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "use", "message"),
    [
        ({"slopes": "apart"}, None, "slopes must be"),
        ({"slopes": "shrunk", "loss": ck.Huber()}, None, "several given levels"),
        ({"slopes": "shrunk", "smoother": "kernel"}, None, "spline"),
        ({"slopes": "shrunk", "penalty": ck.SCAD(initial="lasso")}, None, "size of each column"),
        ({"slopes": "shrunk"}, lambda model: model.conf_int(tau=0.33), "0.33"),
        ({"slopes": "separate", "smoother": "spline"}, lambda m: m.bootstrap(10), "give tau"),
        ({"loss": ck.Quantile()}, lambda model: model.equal_slopes_test(), "several"),
        ({}, lambda model: model.equal_slopes_test("c"), "no column or effect 'c'"),
    ],
)
def test_refusals_give_the_reason(options, use, message):
    with pytest.raises(ck.ParameterError, match=message):
        model = ck.fit(CURVES, rows(100), **options)
        use(model)
