"""Penalties on any variable, their sums and tuning, against the same problems in plain cvxpy."""

import pickle
import re
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy.interpolate import BSpline
from scripts import ROOT, run
from sklearn.model_selection import KFold, cross_validate

import cqrkit as ck

LOSS = ck.CompositeQuantile(3)
SOURCE = np.array([2.0, 1.0, 0.0])
LINEAR, VARYING = "y ~ a + b + c", "y ~ a + b | x + c | u"


def sample(n=101):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "c", "x"])
    frame["u"], frame["sex"] = rng.uniform(size=n), rng.choice(["f", "m"], n)
    frame["a"] += frame.sex == "f"
    frame["y"] = 2 * frame.a + frame.b + np.sin(6 * frame.u) * frame.x + rng.normal(size=n) / 2
    return frame


FRAME = sample()
Z, Y = FRAME[["a", "b", "c"]].to_numpy(), FRAME.y.to_numpy()


def fit(formula=LINEAR, frame=FRAME, **options):
    return ck.fit(formula, frame, **{"loss": LOSS, **options})


def by_cvxpy(term, z=Z, y=Y, taus=LOSS.taus, by_level=False):
    """The slopes that minimise the check losses plus n q times a term."""
    slopes = cp.Variable((len(taus), z.shape[1]) if by_level else z.shape[1])
    intercepts, total = cp.Variable(len(taus)), len(y) * len(taus) * term(slopes)
    for k, tau in enumerate(taus):
        residuals = y - intercepts[k] - z @ (slopes[k] if by_level else slopes)
        total += cp.sum(cp.abs(residuals) / 2 + (tau - 0.5) * residuals)
    cp.Problem(cp.Minimize(total)).solve("CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    return slopes.value


def towards(beta):
    return cp.norm1(beta - SOURCE)


def ridge(beta):
    return cp.sum_squares(beta)


def by_column(level_coef):
    return cp.sum(cp.norm(level_coef, 2, axis=0))


def fused(level_coef):
    return cp.sum(cp.abs(cp.diff(level_coef, axis=0)))


def gap(fitted, X):
    return cp.abs(cp.mean(fitted[X.sex == "f"]) - cp.mean(fitted[X.sex == "m"]))


def example(name, folder):
    return run(ROOT / "examples" / f"extend_{name}.py", folder)


# The examples


def test_the_example_across_levels(tmp_path):
    found = example("across_levels", tmp_path)
    X, y, model = found["X"].to_numpy(), found["y"].to_numpy(), found["model"]
    selected, tied = found["slopes"]["selected"], found["slopes"]["fused"]
    assert selected.any(axis=0).tolist() == [True, True, False]
    assert np.ptp(tied[:, 0]) == 0 and np.ptp(tied[:, 1]) > 1
    for name, penalty in found["penalties"].items():
        model.set_params(penalty=ck.Penalty(penalty.function, 0.002)).fit(X, y)
        term = penalty.function
        plain = by_cvxpy(lambda b, f=term: 0.002 * f(b), X, y, model.loss_.taus, by_level=True)
        np.testing.assert_allclose(model.level_coef_, plain, atol=1e-4, err_msg=name)


def test_the_example_of_low_rank(tmp_path):
    found = example("low_rank_curves", tmp_path)
    X, u, y, grid = found["X"].to_numpy(), found["u"], found["y"].to_numpy(), found["grid"]
    data = ck.Data(y, u, x=X)
    stage = ck.JointStage(data, ck.Quantile(0.5), ck.Spline(4, roughness=0), rounding=0.3)
    ours = ck.SelectStage(stage, found["low_rank"]).solve()

    breaks = ours.design.terms[ours.effects.baseline].effect.breaks_
    knots = np.r_[[breaks[0]] * 3, breaks, [breaks[-1]] * 3]
    basis = BSpline.design_matrix(u, knots, 3).toarray()
    baseline, curves = cp.Variable(7), cp.Variable((4, 7))
    residuals = y - basis @ baseline - cp.sum(cp.multiply(X, basis @ curves.T), axis=1)
    loss = cp.sum(cp.huber(residuals, 0.3)) / (4 * 0.3)
    cp.Problem(cp.Minimize(loss + 150 * 0.01 * cp.normNuc(curves))).solve("CLARABEL")
    plain = BSpline(knots, curves.value.T, 3)(grid)
    np.testing.assert_allclose(ours.varying_coef(grid), plain, atol=1e-3)
    errors = [np.std(m.varying_coef(grid) - found["truth"]) for m in found["models"].values()]
    assert errors[1] < 0.7 * errors[0]


def test_the_example_of_a_source_beside_scad(tmp_path):
    found = example("transfer", tmp_path)
    X, y, source, model = (found[name] for name in ("X", "y", "source", "model"))
    first = found["alone"].coef_
    residuals = y - X @ first
    scale = np.median(np.abs(residuals - np.median(residuals))) / 0.6744897501960817
    scad = model.penalty_.parts[0][1]
    weights = scad.derivative(np.abs(first) * X.std(axis=0) / scale, scad.lam) * X.std(axis=0)
    plain = by_cvxpy(
        lambda b: weights @ cp.abs(b) + 0.05 * cp.norm1(b - source), X, y, model.loss_.taus
    )
    np.testing.assert_allclose(model.coef_, plain, atol=1e-5)
    assert model.coef_[0] == pytest.approx(2.05, abs=1e-12) and model.coef_[4] == 0


def test_the_example_of_slope(tmp_path):
    found = example("convex_penalty", tmp_path)
    X, y, model = found["X"], found["y"], found["model"]
    assert model.solvers_["select"] == "proximal"
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3]
    X, y = X[:25, :30], y[:25]  # on all of them, cvxpy takes many seconds
    model.set_params(loss=LOSS, penalty__lam=0.05).fit(X, y)
    plain = by_cvxpy(lambda b: 0.05 * found["Slope"]().expression(b), X, y)
    np.testing.assert_allclose(model.coef_, plain, atol=1e-5)


def test_the_example_of_a_smoothed_loss(tmp_path):
    loss = example("loss", tmp_path)["Convolved"]()
    model = fit(loss=loss)
    scores = loss.derivative(model.residuals_)
    np.testing.assert_allclose([scores.sum(), *(scores @ Z)], 0, atol=1e-8)


# Penalty


def test_a_path_has_exact_values_and_counts_them():
    model = fit(penalty=ck.Penalty(towards))
    path, table = model.path_, model.path_.to_frame()
    np.testing.assert_allclose(path.betas[0], SOURCE, atol=1e-14)
    assert path.df.tolist() == (np.abs(path.betas - SOURCE) > 1e-12).sum(axis=1).tolist()
    assert table.index[table.chosen].item() == model.lambda_ == model.penalty_.lam
    np.testing.assert_array_equal(table[["a", "b", "c"]], path.betas)
    middle = len(path.lambdas) * 2 // 3
    plain = by_cvxpy(lambda b: path.lambdas[middle] * towards(b))
    np.testing.assert_allclose(path.betas[middle], plain, atol=1e-5)
    assert "acted in the data's units" in str(model.summary())


@pytest.mark.parametrize("slopes", ["separate", "shrunk"])
def test_a_penalty_across_levels_has_all_that_a_model_has(slopes):
    model = fit(slopes=slopes, penalty=ck.Penalty(by_column, [0.3, 0.1, 0.05]))
    assert model.level_coef_.any(axis=0).tolist() == [True, True, False]
    assert model.path_.df[0] < model.path_.df[-1] and model.path_.cv is None
    low, high = model.conf_int(tau=0.5).T
    assert (low <= model.level_coef_[1]).all() and (high - low)[:2].min() > 0
    assert "a at 0.25" in [text.get_text() for text in ck.plots.path(model).texts]
    assert np.all(model.bootstrap(5).betas[:, 0] > 0.5)
    assert model.summary(after_selection=True).coefficients.shape[0] == 3
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.predict_quantiles(FRAME), model.predict_quantiles(FRAME))
    assert again.penalty_.lam == model.lambda_


def test_levels_that_no_penalty_ties_have_the_errors_of_separate_fits():
    frame = sample(400)
    tied = fit(frame=frame, slopes="separate", penalty=ck.Penalty(fused, 0))
    plain = fit(frame=frame, slopes="separate")
    for tau in None, 0.25:
        ratios = tied.standard_errors(tau=tau) / plain.standard_errors(tau=tau)
        np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_a_penalty_on_the_curves_drops_and_flattens_them():
    def norms(curve_coef):
        return cp.sum(cp.norm(curve_coef, 2, axis=1))

    model = fit(VARYING, penalty=ck.Penalty(norms, 0.02), smoother=ck.Spline(4))
    assert model.structure_ == {"x": "varying", "c": "zero"}
    assert not model.varying_coef([0.3, 0.7])[:, 1].any()
    assert len(model.bootstrap(3).betas) == 3
    assert re.search(r"Dropped curves +c\n", str(model.summary()))
    flat = fit(VARYING, curve_penalty=ck.Penalty(lambda alpha: cp.tv(alpha["c"]), 1))
    assert flat.structure_ == {"x": "varying", "c": "constant"}


def test_a_fit_keeps_what_its_function_read():
    target = SOURCE.copy()
    model = fit(penalty=ck.Penalty(lambda beta: cp.norm1(beta - target), 5))
    target += 1
    np.testing.assert_allclose(model.bootstrap(3).betas, [SOURCE] * 3, atol=1e-9)


@pytest.mark.parametrize("penalty", [ck.SCAD(), ck.CurveLasso(), ck.Penalty(towards) + ck.MCP(0.1)])
def test_a_select_stage_on_a_joint_stage_solves_its_own_problem(penalty):
    data = ck.Data(Y, FRAME.u, x=FRAME[["x"]], z=Z)
    joint = ck.JointStage(data, ck.Huber(1.0), ck.Spline(4))
    stage = ck.SelectStage(joint, penalty, constraints=lambda beta: [beta[0] <= 1.9])
    ours = stage.solve()
    assert ours.lam == ours.path.lambdas[ours.path.best] and "Select stage" in repr(stage)
    problem = stage.problem(lam := cp.Parameter(nonneg=True, value=ours.lam))
    problem.solve("CLARABEL")
    assert lam.value == stage.result(problem).lam
    np.testing.assert_allclose(stage.result(problem).beta, ours.beta, atol=1e-4)
    if not isinstance(penalty, ck.CurveLasso):  # whose result is fitted again without it
        assert ours.duals[0] == pytest.approx(problem.constraints[0].dual_value, rel=1e-3)


def test_solvers_can_be_compared_on_a_penalty_across_levels():
    stage = ck.SelectStage(
        ck.JointStage(ck.Data(Y, z=Z), LOSS, slopes="separate"), ck.Penalty(fused, 0.01)
    )
    table = ck.compare_solvers(stage, ["auto", "HIGHS"], 1)
    assert list(table.status) == ["optimal"] * 2 and table.objective_gap.max() < 1e-7


# Sums and Tune


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.3), st.floats(0.01, 0.3), st.floats(0.1, 3), st.booleans())
def test_a_sum_is_the_sum_of_its_terms(one, other, scale, swaps):
    parts = [ck.Lasso(one, standardize=False), np.float64(scale) * ck.Penalty(ridge, other)]
    model = fit(penalty=sum(parts[:: -1 if swaps else 1]))
    plain = by_cvxpy(lambda b: one * cp.norm1(b) + scale * other * ridge(b))
    np.testing.assert_allclose(model.coef_, plain, atol=1e-4)
    assert ((model.coef_ == 0) == (np.abs(plain) < 1e-6)).all()


def test_parts_without_a_number_share_the_lambda_of_the_first_ones_rule():
    free = ck.Lasso([0.3, 0.03], standardize=False, criterion="cv") + 2 * ck.Penalty(towards)
    model = fit(penalty=ck.Penalty(ridge, 0.01) + free)
    assert model.path_.cv is not None and model.path_.lambdas.tolist() == [0.3, 0.03]
    for lam, beta in zip(model.path_.lambdas, model.path_.betas, strict=True):
        plain = by_cvxpy(lambda b, lam=lam: 0.01 * ridge(b) + lam * (cp.norm1(b) + 2 * towards(b)))
        np.testing.assert_allclose(beta, plain, atol=1e-4)
    np.testing.assert_allclose(fit(penalty=model.penalty_).coef_, model.coef_, atol=1e-6)


def test_a_later_parts_own_list_is_not_dropped_in_silence():
    with pytest.warns(ck.CqrkitWarning, match="give it as lam=Tune"):
        ck.SCAD() + ck.Penalty(ridge, [0.1, 0.01])


def test_a_sum_acts_across_the_levels_too():
    penalty = ck.Penalty(by_column, 0.05) + 0.5 * ck.Penalty(fused, 0.02)
    plain = by_cvxpy(lambda b: 0.05 * by_column(b) + 0.01 * fused(b), by_level=True)
    np.testing.assert_allclose(
        fit(slopes="separate", penalty=penalty).level_coef_, plain, atol=1e-4
    )


@dataclass(frozen=True, kw_only=True)
class Shifted(ck.ConvexPenalty):
    by: float = 0.0

    def expression(self, beta):
        return cp.norm1(beta - self.by * SOURCE)


class ShiftedByHand(ck.ConvexPenalty):
    def __init__(self, by):
        super().__init__(standardize=False)
        self.by = by

    expression = Shifted.expression


@pytest.mark.parametrize(
    "make",
    [
        lambda by: Shifted(by=by, standardize=False),
        ShiftedByHand,
        lambda by: ck.Penalty(lambda beta, by=by: cp.norm1(beta - by * SOURCE), "cv"),
        lambda by: ck.Lasso([0.1, 0.01]) + by * ck.Penalty(towards, 0.1),
        lambda by: ck.Penalty(towards, by),
    ],
)
def test_tune_chooses_the_value_whose_own_fit_scores_best(make):
    values = [0.0, 1.0, 3.0]
    tuned, one = fit(penalty=make(ck.Tune(values))), fit(penalty=make(1.0))
    np.testing.assert_allclose(tuned.coef_, one.coef_, atol=1e-7)
    assert repr(tuned.penalty_) == repr(one.penalty_)
    assert not np.allclose(fit(penalty=make(0.0)).coef_, one.coef_, atol=1e-3)


def test_a_tuned_choice_is_stored_and_shown():
    model = fit(penalty=Shifted(by=ck.Tune([0.0, 1.0]), standardize=False))
    again = pickle.loads(pickle.dumps(model))
    assert again.penalty_ == model.penalty_ and again.penalty_.by == 1
    assert "Shifted(standardize=False, by=1)" in str(again.summary())
    curves = fit(VARYING, curve_penalty=ck.SCAD([0.3, 0.1], a=ck.Tune([3, 5])))
    assert curves.structure_["c"] == "zero" and "SCAD(a=" in str(curves.summary())


# The user's table


@pytest.mark.parametrize("smoother", ["kernel", "spline"])
def test_a_fairness_constraint_follows_the_folds(smoother):
    X = FRAME[["a", "b", "u"]].assign(sex=1.0 * (FRAME.sex == "f"))

    def fair(fitted, X):
        return [cp.mean(fitted[X.sex == 1]) == cp.mean(fitted[X.sex == 0])]

    model = ck.VaryingCoefficientRegressor("u", loss=LOSS, smoother=smoother, beta_constraints=fair)
    model.set_params(**{"bandwidth": 0.5} if smoother == "kernel" else {})
    folds = KFold(2, shuffle=True, random_state=0)
    with pytest.warns(ck.ExtrapolationWarning):
        found = cross_validate(model, X, Y, cv=folds, return_estimator=True, error_score="raise")
    for own, (rows, _) in zip(found["estimator"], folds.split(X), strict=True):
        assert np.ptp(pd.Series(own.fitted_).groupby(X.sex.values[rows]).mean()) < 1e-6


@pytest.mark.parametrize("formula, options", [(LINEAR, {}), (VARYING, {"smoother": ck.Spline(3)})])
def test_the_table_is_cut_to_the_rows_of_each_fit(formula, options):
    frame = pd.concat([FRAME, FRAME[:5]], ignore_index=True)
    frame.loc[7, "a"] = np.nan
    weights, sizes = 1.0 * (frame.index != 9), set()

    def watched(residuals, X, note=sizes.add):
        note(len(X))
        assert residuals.shape == (len(X),) and not {7, 9} & set(X.index)
        return cp.sum_squares(residuals[X.sex == "f"]) / len(X)

    with pytest.warns(ck.CqrkitWarning, match="Left out 1"):
        penalty = ck.Penalty(watched, [1, 0.1], criterion="cv")
        fit(formula, frame, weights=weights, penalty=penalty, **options)
        model = fit(formula, frame, weights=weights, penalty=ck.Penalty(gap, 5), **options)
    assert max(sizes) == 104 and 75 < min(sizes) < 90
    for each in model, pickle.loads(pickle.dumps(model)):
        assert np.ptp(pd.Series(each.fitted_).groupby(frame.sex).mean()) < 1e-6
        assert len(each.bootstrap(2).betas) == 2


def test_a_penalty_on_residuals_never_sees_the_rows_that_score_it():
    functions = (lambda residuals: ridge(residuals)), (lambda residuals, X: ridge(residuals))
    one, other = (fit(penalty=ck.Penalty(each, [1, 0.01])).path_.cv for each in functions)
    np.testing.assert_allclose(one, other)
    with pytest.raises(ck.ParameterError, match="one fold, so pick rows by the argument X"):
        fit(penalty=ck.Penalty(lambda residuals: ridge(residuals - Y), [1, 0.01]))


def test_a_curve_is_picked_by_its_columns_name():
    data = ck.Data(Y, FRAME.u, x=FRAME[["c", "x"]], z=FRAME[["a", "b"]])
    stage = ck.JointStage(data, LOSS, constraints=lambda alpha: [alpha["x"] <= 0.2])
    assert stage.solve().varying_coef([0.2, 0.3])[:, 1] == pytest.approx(0.2, abs=0.02)


def test_a_lone_argument_called_x_is_still_beta():
    assert fit(beta_constraints=lambda X: [X <= 1.5]).coef_.max() == pytest.approx(1.5)


# A subclass's expression


class Fusing(ck.ConvexPenalty):
    def expression(self, level_coef):
        return cp.sum(cp.abs(cp.diff(level_coef, axis=0)))


def test_an_expression_of_level_coef_gets_the_levels_only_if_they_differ():
    by_level = fit(slopes="separate", penalty=Fusing(0.01, standardize=False)).level_coef_
    np.testing.assert_allclose(
        by_level, by_cvxpy(lambda b: 0.01 * fused(b), by_level=True), atol=1e-4
    )
    assert not np.ptp(fit(slopes="separate", penalty=Fusing(5)).level_coef_, axis=0).any()
    assert np.ptp(fit(penalty=Fusing(5, standardize=False)).coef_) == 0


def test_an_expression_can_reach_the_datas_units_and_the_columns_names():
    class Target(ck.ConvexPenalty):
        def expression(self, beta, context):
            return cp.norm1(beta - context.scales * SOURCE)

    class Equal(ck.ConvexPenalty):
        def expression(self, beta):
            return cp.abs(beta["a"] - beta["b"])

    model = fit(frame=FRAME.assign(a=10 * FRAME.a), penalty=Target(5))
    np.testing.assert_allclose(model.coef_, SOURCE, atol=1e-9)
    assert "Target acted in standardised units" in str(model.summary())
    assert np.ptp(fit(penalty=Equal(5, standardize=False)).coef_[:2]) == 0


def test_a_parameter_in_a_penalty_counts_by_its_value():
    weight = cp.Parameter(value=2.0, nonneg=True)

    class Weighted(ck.ConvexPenalty):
        def expression(self, beta):
            return weight * ridge(beta)

    model = fit(penalty=Weighted(0.05, standardize=False))  # any warning fails the test
    np.testing.assert_allclose(model.coef_, by_cvxpy(lambda b: 0.1 * ridge(b)), atol=1e-4)


def test_a_path_starts_below_the_lambda_at_which_the_solver_fails():
    penalty = ck.Penalty(lambda beta: cp.sum(cp.inv_pos(beta)), criterion=lambda loss: loss)
    path = fit("y ~ a + b", penalty=penalty, loss=ck.Quantile(0.5)).path_
    plain = by_cvxpy(lambda b: path.lambdas[-20] * cp.sum(cp.inv_pos(b)), Z[:, :2], taus=[0.5])
    np.testing.assert_allclose(path.betas[-20], plain, atol=1e-3)


def test_separate_levels_select_their_curves_together():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"u": rng.uniform(size=300), "idle": rng.normal(size=300)})
    frame["spreads"] = rng.uniform(0, 2, 300)
    frame["y"] = (0.3 + frame.spreads) * rng.normal(size=300)
    options = {"slopes": "separate", "curve_penalty": ck.CurveLasso(), "bandwidth": 0.4}
    model = pickle.loads(pickle.dumps(fit("y ~ 1 | idle + spreads | u", frame, **options)))
    assert model.structure_ == {"idle": "zero", "spreads": "varying"}
    assert model.varying_coef([0.5], tau=0.5)[0, 1] != 0  # though it is truly 0 at the median
    assert model.curve_path_.names == ("idle", "spreads")


# What is refused


class Nuclear(ck.ConvexPenalty):
    def expression(self, alpha):
        return cp.normNuc(alpha)


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: ck.Penalty(lambda betas: 0), "'betas' names no variable; did you mean 'beta'"),
        (lambda: ck.Penalty(lambda X: 0), "asks for no variable"),
        (lambda: ck.Penalty(0.5), "takes a function"),
        (lambda: ck.Penalty(fused, prox=min), "only a penalty on beta"),
        (lambda: ck.Penalty(ridge, groups="terms"), "cannot take 'groups'"),
        (lambda: ck.SCAD() + ridge, "Only another penalty"),
        (lambda: -1 * ck.SCAD(), "0 or more"),
        (lambda: fit(penalty=0 * ck.SCAD()), "scaled by 0"),
        (lambda: ck.SCAD(a=ck.Tune([3, 1])), "a must be a number above 2"),
        (lambda: ck.Penalty(ck.Tune([ridge, towards])), "function cannot be tuned"),
        (lambda: ck.SCAD(initial=ck.Tune(["auto", "lasso"])), "initial cannot be tuned"),
        (lambda: fit(penalty=ridge), r"Penalty\(function\)"),
        (lambda: fit(penalty=ck.Penalty(lambda beta: towards(beta * np.nan))), "are missing"),
        (lambda: ck.Tune([]), "values to try"),
        (lambda: fit(penalty=ck.Penalty(lambda beta: -ridge(beta))), "not convex.*rewrite"),
        (lambda: fit(penalty=ck.Penalty(lambda beta: cp.abs(beta))), "scalar.*cp.sum"),
        (lambda: fit(penalty=ck.Penalty(fused)), "'level_coef', which this model lacks.*slopes="),
        (lambda: fit(penalty=ck.Penalty(lambda curve_coef: 0)), 'lacks.*smoother="spline"'),
        (lambda: fit("y ~ s(u)", penalty=ck.Penalty(ridge)), "no linear columns"),
        (lambda: fit("y ~ 1 | u", penalty=ck.Penalty(gap)), 'use smoother="spline"'),
        (lambda: fit(VARYING, slopes="separate", penalty=ck.Penalty(fused)), 'slopes="shrunk"'),
        (lambda: fit(VARYING, curve_penalty=Nuclear()), "single curve.*curve_coef"),
        (
            lambda: ck.SelectStage(ck.RefitStage(ck.Data(Y, z=Z)), ck.Penalty(gap)),
            "built from Data",
        ),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(ck.CqrkitError, match=message):
        attempt()
