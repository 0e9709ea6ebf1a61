"""Selection among the varying coefficients."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from samples import example1, model

import cqrkit as ck

X, y = example1(300, idle=2, errors="t3")
VARYING = ["x1", "w0", "x2", "w1"]
REAL = [True, False, True, False]
REST = y - 2 * X.z1 - X.z2 - 0.5 * X.z3
LOSS, H = ck.CompositeQuantile(3), 0.13
POINTS = np.linspace(0.05, 0.95, 10)


def stage(penalty=None, y=REST, u=X.u, x=X[VARYING], weights=None, loss=LOSS, h=H, **options):
    local = ck.LocalStage(ck.Data(y, u, x, weights=weights), loss, bandwidth=h, **options)
    return ck.CurveSelectStage(local, penalty)


def test_the_estimator_drops_idle_curves_and_refits_the_others():
    fitted = model(varying=VARYING, curve_penalty=ck.CurveLasso()).fit(X, y)
    curves, path = fitted.varying_coef(POINTS), fitted.curve_path_
    assert curves.any(axis=0).tolist() == REAL
    rest = y - X[["z1", "z2", "z3"]] @ fitted.coef_
    plain = model().fit(X[["u", "x1", "x2"]], rest)
    np.testing.assert_allclose(curves[:, REAL], plain.varying_coef(POINTS), atol=1e-9)
    assert path.df[0] == 0 and set(path.df) == {0, 1, 2, 3, 4} and path.df[-1] == 4
    assert (np.diff(path.lambdas) < 0).all() and (path.betas[path.best] > 0).tolist() == REAL
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    assert "CurveLasso" in str(fitted.summary())


def test_with_squared_error_it_is_the_kernel_weighted_group_lasso():
    """Wang and Xia's problem, written on the rows, for an index with nine values."""
    u, x, lam, h = (np.arange(300) % 9) / 8, X[VARYING].to_numpy(), 0.03, 0.3
    y = (np.cos(3 * u) * X.x1 + u * X.x2 + REST / 2).to_numpy()
    points, shares = np.arange(9) / 8, np.bincount(np.arange(300) % 9) / 300
    level, slope = cp.Variable((9, 5)), cp.Variable((9, 5))
    loss, pieces, ones_x = 0, [], np.c_[np.ones(300), x]
    for g, t in enumerate(u - points[:, None]):
        kernel = np.maximum(1 - (t / h) ** 2, 0)
        root = np.sqrt(shares[g] * kernel / kernel.sum())[:, None]
        fit = (root * ones_x) @ level[g] + (root * t[:, None] * ones_x) @ slope[g]
        loss += cp.sum_squares(root[:, 0] * y - fit) / 2
        factor = np.linalg.qr(root * np.c_[np.ones(300), t], "r")
        pieces.append(factor @ cp.vstack([level[g], slope[g]]))
    norms = cp.norm(cp.vstack(pieces)[:, 1:], axis=0)
    cp.Problem(cp.Minimize(loss)).solve("CLARABEL")
    residuals = y - (level.value[np.arange(300) % 9] * ones_x).sum(axis=1)
    scale = 1.4826022 * np.median(np.abs(residuals - np.median(residuals)))
    least = loss.value / scale**2
    by_hand = cp.Problem(cp.Minimize(loss / scale**2 + lam * norms @ (1 / norms.value)))
    by_hand.solve("CLARABEL")

    selection = stage(ck.CurveLasso(lam), y, u, loss=ck.SquaredError(), h=h)
    problem = selection.problem()
    assert problem.solve("CLARABEL") == pytest.approx(by_hand.value - least, rel=1e-5)
    np.testing.assert_allclose(problem.var_dict["alpha"].value, level.value[:, 1:], atol=1e-3)
    assert selection.solve().kept.tolist() == (norms.value > 1e-4).tolist() == REAL


def test_the_path_agrees_with_the_problem_and_starts_just_above_the_first_curve():
    selection = stage()
    path = selection.solve().path
    assert path.df[0] == 0 < path.df[1]
    for at in 1, path.best, len(path.df) - 1:
        problem = selection.problem(path.lambdas[at])
        problem.solve("CLARABEL")
        norms = np.sqrt(np.mean(problem.var_dict["alpha"].value ** 2, axis=0))
        np.testing.assert_array_equal(norms > 1e-5, path.betas[at] > 0)


def test_bic_scores_refits_with_the_models_own_loss():
    u = (np.arange(300) % 9) / 8
    path = stage(u=u, h=0.3, loss=ck.Quantile()).solve().path
    design = np.c_[np.ones(300), u]
    trace = 0.0
    for i in range(300):
        kernel = np.maximum(1 - ((u - u[i]) / 0.3) ** 2, 0)
        trace += design[i] @ np.linalg.solve((design.T * kernel) @ design, design[i])
    for at in 0, len(path.df) // 2, -1:
        x = X[VARYING].loc[:, path.betas[at] > 0].assign(u=u)
        refit = model(varying=list(x)[:-1], loss=ck.Quantile(), bandwidth=0.3).fit(x, REST)
        loss = np.abs(REST - refit.predict(x)).sum() / 2
        bic = 2 * np.log(loss) + path.df[at] * np.log(300 / trace) * trace / 300
        assert path.bic[at] == pytest.approx(bic)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_selection_follows_the_units(unit):
    columns = np.array([1e4, 1, 1e-3, 1e6])
    scaled = stage(y=REST * unit, u=1e9 + 1e7 * X.u, x=X[VARYING] * columns, h=1e7 * H).solve()
    plain = stage().solve()
    assert scaled.lam == pytest.approx(plain.lam, rel=1e-6)
    np.testing.assert_allclose(scaled.path.betas * columns / unit, plain.path.betas, atol=1e-4)


def test_a_shifted_column_an_outlier_and_other_settings_keep_the_real_curves():
    for selection in (
        stage(x=X[VARYING] + [2000, 0, 0, 50]),
        stage(y=REST.mask(REST.index == 7, 1e12)),
        stage(degree=2, h=0.2),
        stage(kernel=ck.Gaussian(), h=0.06),
        stage(loss=ck.Huber(1.5), grid=POINTS),
        stage(loss=ck.CompositeQuantile(3, weights=[1, 0, 1])),
    ):
        assert selection.solve().kept.tolist() == REAL


def test_weights_are_frequencies():
    counts = np.arange(300) % 3
    rows = np.repeat(np.arange(300), counts)
    weighted = stage(weights=counts, h=0.2).solve().path
    repeated = stage(y=REST[rows], u=X.u[rows], x=X[VARYING].loc[rows], h=0.2).solve().path
    np.testing.assert_allclose(weighted.bic, repeated.bic)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_an_exact_or_nearly_exact_fit(noise):
    exact = (1 + X.u) * X.x1 + 1e-3 * X.x2 + noise * np.random.default_rng(0).normal(size=300)
    assert stage(y=exact).solve().kept.tolist() == REAL


def test_with_no_real_curve_only_the_baseline_stays():
    for response in np.random.default_rng(1).normal(size=300) + X.u, np.full(300, 3.0):
        fit = stage(y=response).solve()
        assert not fit.varying_coef(POINTS).any()
        plain = ck.LocalStage(ck.Data(response, X.u), LOSS, bandwidth=H).solve()
        np.testing.assert_allclose(fit.baseline(POINTS), plain.baseline(POINTS))


def test_a_fixed_lambda_and_exempt_columns():
    assert stage(ck.CurveLasso(0)).solve().kept.all()
    fit = stage(ck.CurveLasso(100, exempt="w0")).solve()
    assert fit.path is None and fit.kept.tolist() == [False, True, False, False]
    assert stage(ck.CurveLasso(exempt=[3])).solve().kept.tolist() == [True, False, True, True]


def test_constraints_see_every_column_and_can_forbid_a_drop():
    unit = 1e8

    def constraints(alpha, intercepts):
        spread = intercepts[2] - intercepts[0]
        return [alpha[2] <= 0.5 * unit, alpha[3] >= 0.05 * unit, alpha[1] <= unit, spread >= unit]

    fit = stage(y=REST * unit, constraints=constraints, grid=POINTS, h=0.16).solve()
    curves = fit.varying_coef(POINTS) / unit
    assert fit.kept.tolist() == [True, False, True, True] and fit.path.df[0] == 1
    assert curves[:, 2].max() == pytest.approx(0.5) and curves[:, 3].min() == pytest.approx(0.05)


def test_constraints_that_allow_zero_let_the_path_start_empty():
    fit = stage(constraints=lambda alpha: [alpha <= 0.9], grid=POINTS).solve()
    assert fit.path.df[0] == 0 and fit.kept.tolist() == REAL


def test_refusals():
    linear = ck.LocalStage(ck.Data(y, X.u, X[VARYING], X.z1), bandwidth=H)
    for action, message in (
        (lambda: ck.CurveLasso("cv"), "'bic' or a number"),
        (lambda: model(curve_penalty=ck.Huber()).fit(X, y), "curve_penalty must be a penalty"),
        (lambda: ck.CurveSelectStage(linear), "without_linear"),
        (lambda: stage(ck.CurveLasso(exempt=VARYING)), "no varying column to act on"),
        (lambda: stage(ck.CurveLasso(exempt="z1")), "exempt has 'z1'"),
        (lambda: stage().solve("simplex"), "cannot take a convex penalty"),
        (lambda: stage().problem(-1), "0 or more"),
    ):
        with pytest.raises(ck.ParameterError, match=message):
            action()
    with pytest.raises(ck.InfeasibleError, match=r"curve selection stage.*alpha"):
        stage(constraints=lambda alpha: [alpha >= 1, alpha <= 0]).solve()
    with pytest.raises(ck.SolverError, match="curve selection stage, HIGHS"):
        stage(loss=ck.Quantile()).solve("HIGHS")


@pytest.mark.parametrize("penalty", [ck.CurveLasso(), ck.CurveLasso(exempt="x2")])
def test_two_solvers_agree(penalty):
    selection = stage(penalty, loss=ck.SquaredError(), grid=POINTS, h=0.2)
    auto, conic = selection.solve(), selection.solve("ECOS")
    assert (auto.solver, conic.solver) == ("newton + CLARABEL", "ECOS")
    np.testing.assert_allclose(auto.path.betas, conic.path.betas, atol=1e-4)
    np.testing.assert_array_equal(auto.path.df, conic.path.df)


def test_constraints_that_never_bind_change_nothing():
    fit = stage(constraints=lambda alpha: [cp.abs(alpha) <= 50], grid=POINTS, h=0.2).solve()
    assert fit.local.solver == "simplex"
    np.testing.assert_array_equal(fit.kept, stage(grid=POINTS, h=0.2).solve().kept)


@pytest.mark.parametrize("bandwidth", ["cv", "plugin", "per-curve"])
def test_an_automatic_bandwidth_ignores_the_idle_curves(bandwidth):
    options, real = {"bandwidth": bandwidth, "loss": LOSS}, X[["u", "x1", "x2"]]
    fitted = model(varying=VARYING, curve_penalty=ck.CurveLasso(), **options)
    curves = fitted.fit(X[["u", *VARYING]], REST).varying_coef(POINTS)
    plain = model(**options).fit(real, REST)
    assert fitted.bandwidth_ == pytest.approx(plain.bandwidth_)
    np.testing.assert_allclose(curves[:, REAL], plain.varying_coef(POINTS), atol=1e-8)
    assert curves.any(axis=0).tolist() == REAL and fitted.curve_path_ is not None
