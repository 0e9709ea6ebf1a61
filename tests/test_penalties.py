"""The select stage against scikit-learn, hand-written problems and optimality conditions."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from hypothesis import given, settings, strategies as st
from samples import as_data, example1, model, objective_at
from sklearn import linear_model

import cqrkit as ck

N = 100
rng = np.random.default_rng(0)
Z = pd.DataFrame(rng.normal(size=(N, 6)) + 0.5 * rng.normal(size=(N, 1)), columns=list("abcdef"))
Y = Z.to_numpy() @ [2, 2, -1, 0, 0, 0] + rng.standard_t(5, N)
TAUS = np.array([0.25, 0.5, 0.75])
CQR, SQUARES = ck.CompositeQuantile(3), ck.SquaredError()


@dataclass(frozen=True)
class Log(ck.ConcavePenalty):
    offset: float = 0.1

    def derivative(self, size, lam):
        return lam / (size + self.offset)


class Fused(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.norm1(cp.diff(beta))


def select(penalty, loss=CQR, y=Y, z=Z, weights=None, **options):
    refit = ck.RefitStage(ck.Data(y, z=z, weights=weights), loss=loss)
    return ck.SelectStage(refit, penalty, **options)


def by_hand(term):
    beta, intercepts = cp.Variable(6), cp.Variable(3)
    residuals = [Y - Z.to_numpy() @ beta - intercepts[k] for k in range(3)]
    loss = sum(cp.sum(cp.maximum(t * r, (t - 1) * r)) for t, r in zip(TAUS, residuals, strict=True))
    cp.Problem(cp.Minimize(loss + 3 * N * term(beta))).solve("ECOS", abstol=1e-9, reltol=1e-9)
    return beta.value


def assert_same(found, expected, atol=1e-4):
    """The values agree, and the zeros are exact."""
    np.testing.assert_allclose(found, expected, atol=atol)
    np.testing.assert_array_equal(found == 0, np.abs(expected) < 1e-6)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "ECOS", "HIGHS"])
@pytest.mark.parametrize("ratio", [1.0, 0.4])
def test_least_squares_against_scikit_learn(ratio, solver):
    weights = 1 + np.arange(N) % 3
    peer = linear_model.ElasticNet(0.3, l1_ratio=ratio, tol=1e-12).fit(Z, Y, weights)
    options = {"lam": 0.3, "standardize": False}
    penalty = ck.Lasso(**options) if ratio == 1 else ck.ElasticNet(l1_ratio=ratio, **options)
    fit = select(penalty, SQUARES, weights=weights).solve(solver)
    assert (peer.coef_ == 0).any()
    assert_same(fit.beta, peer.coef_)
    assert fit.intercepts[0] == pytest.approx(peer.intercept_, abs=1e-4)


def test_the_quantile_lasso_against_scikit_learn():
    peer = linear_model.QuantileRegressor(quantile=0.3, alpha=0.08).fit(Z, Y)
    fit = select(ck.Lasso(0.08, standardize=False), ck.Quantile(0.3)).solve()
    assert_same(fit.beta, peer.coef_, 1e-8)


@pytest.mark.parametrize(
    ("penalty", "weights"),
    [
        (ck.Lasso(0.05, standardize=False, exempt=["d", 4]), lambda t: [0.05] * 3 + [0, 0, 0.05]),
        (ck.AdaptiveLasso(0.02, gamma=2, standardize=False), lambda t: 0.02 / t**2),
        (ck.MCP(0.4, standardize=False), lambda t: np.maximum(0.4 - t / 3, 0)),
        (Log(0.03, offset=0.2, standardize=False), lambda t: 0.03 / (t + 0.2)),
    ],
)
def test_concave_penalties_are_weighted_lassos_with_every_solver(penalty, weights):
    l1 = np.array(weights(np.abs(by_hand(lambda beta: 0))))
    expected = by_hand(lambda beta: l1 @ cp.abs(beta))
    assert (np.abs(expected) < 1e-6).any()
    for solver in "simplex", "CLARABEL", "ECOS", "HIGHS", CLARABEL_INSTANCE:
        assert_same(select(penalty).solve(solver).beta, expected)


class Mine(CLARABEL):
    def name(self):
        return "MINE"


CLARABEL_INSTANCE = Mine()


def test_each_step_reweights_at_the_last():
    beta = by_hand(lambda beta: 0)
    for steps in 1, 2, 3:
        l1, previous = 0.1 / (np.abs(beta) + 0.1), beta
        beta = by_hand(lambda beta, l1=l1: l1 @ cp.abs(beta))
        assert steps == 3 or not np.allclose(beta, previous, atol=1e-3)
        assert_same(select(Log(0.1, standardize=False, steps=steps)).solve().beta, beta)


@pytest.mark.parametrize(
    ("penalty", "term"),
    [
        (Fused(0.05, standardize=False), lambda b: 0.05 * cp.sum(cp.abs(b[1:] - b[:-1]))),
        (
            ck.GroupLasso(0.06, [["a", "d"], ["e", "f"]], standardize=False, exempt="b"),
            lambda b: 0.06 * (2**0.5 * (cp.norm(b[[0, 3]]) + cp.norm(b[4:])) + cp.abs(b[2])),
        ),
    ],
)
def test_convex_penalties_against_problems_written_by_hand(penalty, term):
    for solver in "auto", "ECOS":
        assert_same(select(penalty).solve(solver).beta, by_hand(term))


@pytest.mark.parametrize(
    "penalty", [ck.AdaptiveLasso(0.05, steps=3), ck.MCP(), ck.ElasticNet(0.1), Fused(0.05)]
)
def test_the_answer_solves_the_stages_own_problem(penalty):
    stage = select(penalty)
    fit, problem = stage.solve(), stage.problem()
    least = problem.solve("CLARABEL")
    assert objective_at(problem, beta=fit.beta, intercepts=fit.intercepts) == pytest.approx(least)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.floats(0.001, 3), st.integers(0, 999))
def test_the_lassos_optimality_conditions(lam, seed):
    y = Y + np.random.default_rng(seed).normal(size=N)
    fit = select(ck.Lasso(lam, standardize=False), SQUARES, y).solve()
    pull = Z.to_numpy().T @ (y - fit.intercepts - Z.to_numpy() @ fit.beta) / N
    np.testing.assert_allclose(pull[fit.beta != 0], lam * np.sign(fit.beta[fit.beta != 0]))
    assert (np.abs(pull) <= lam * (1 + 1e-9)).all()


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([ck.Lasso(), ck.MCP(), Log(), ck.ElasticNet(0.1), ck.GroupLasso(0.05)]),
    st.lists(st.integers(-8, 8), min_size=7, max_size=7),
)
def test_a_standardised_penalty_follows_the_units(penalty, powers):
    unit, *units = 10.0 ** np.array(powers)
    scaled = select(penalty, y=Y * unit, z=(Z + 3) * units).solve()
    assert_same(scaled.beta * units / unit, select(penalty).solve().beta)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("kind", [ck.GroupLasso, Fused])
def test_an_unstandardised_norm_follows_the_response(kind, unit):
    penalty = kind(0.05, standardize=False)
    assert_same(select(penalty, y=Y * unit).solve().beta / unit, select(penalty).solve().beta)


def test_a_factors_dummies_leave_together():
    frame = Z[["a"]].assign(real=np.arange(N) % 4, idle=np.arange(N) // 4 % 4)
    frame["y"] = Y - 2 * Z.b + Z.c + 4 * (frame.real == 1)
    fitted = ck.fit("y ~ a + C(real) + C(idle)", frame, loss=CQR, penalty=ck.GroupLasso())
    kept = fitted.path_.betas != 0
    for term in "real", "idle":
        dummies = kept[:, [term in name for name in fitted.linear_names_]]
        assert set(dummies.sum(axis=1)) == {0, 3}
    assert [name for name, b in zip(fitted.linear_names_, fitted.coef_, strict=True) if b] == [
        name for name in fitted.linear_names_ if "idle" not in name
    ]


@pytest.mark.parametrize("loss", [CQR, SQUARES])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("kind", [ck.Lasso, ck.AdaptiveLasso, ck.SCAD, Log])
def test_unstandardised_paths_run_from_the_empty_model_to_the_full_one(kind, unit, loss):
    stage = select(kind(standardize=False), loss, Y * unit, Z * [1, 1e4, 1, 1e-3, 1, 1])
    path, full = stage.solve().path, stage.refit.solve().beta
    assert path.df[0] == 0 < path.df[1] and path.df[-1] == 6
    assert (np.diff(path.lambdas) < 0).all()
    np.testing.assert_allclose(path.betas[-1, :3], full[:3], rtol=0.05)


def test_paths_that_cannot_empty_end_at_their_limit():
    ridge = select(ck.ElasticNet(l1_ratio=0), SQUARES).solve().path
    assert np.abs(ridge.betas[0]).max() < 1e-3 < np.abs(ridge.betas[-1]).min()
    fused = select(Fused(standardize=False), SQUARES, Y * 1e8, Z * [1, 1e-3, 1, 1, 1, 1]).solve()
    assert fused.path.df[[0, -1]].tolist() == [1, 6]
    held = select(ck.SCAD(), constraints=lambda beta: [beta[3] >= 0.5]).solve().path
    assert_same(held.betas[0], np.array([0, 0, 0, 0.5, 0, 0]))
    exempt = select(ck.Lasso(exempt="f")).solve().path
    assert exempt.df[[0, -1]].tolist() == [1, 6] and exempt.betas[:, 5].all()


def test_bic_is_the_papers_and_counts_fused_values_once():
    fit = select(Fused(standardize=False), SQUARES).solve()
    residuals = Y[:, None] - Z.to_numpy() @ fit.path.betas.T
    df = [len(set(beta.round(5))) for beta in fit.path.betas]
    bic = np.log(N * residuals.var(axis=0) / 2) + np.array(df) * np.log(N) / N
    np.testing.assert_allclose(fit.path.bic, bic, atol=1e-6)
    np.testing.assert_array_equal(fit.beta, fit.path.betas[bic.argmin()])


def test_cross_validation_against_scikit_learn():
    stage = select(ck.Lasso("cv", standardize=False), SQUARES, random_state=3)
    fit, data = stage.solve(), stage.refit.data
    folds = data.draw_folds(np.random.default_rng(3))
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]
    peer = linear_model.LassoCV(alphas=fit.path.lambdas, cv=splits, tol=1e-12).fit(data.z, data.y)
    np.testing.assert_allclose(fit.path.cv, peer.mse_path_.mean(axis=1) / 2, rtol=1e-6)
    assert fit.lam == peer.alpha_


@pytest.mark.parametrize("penalty", [ck.SCAD(), ck.GroupLasso()])
def test_a_path_compiles_once(penalty, monkeypatch):
    refit, compiled, apply = (
        ck.RefitStage(ck.Data(Y, z=Z), loss=CQR).solve(),
        [],
        SolvingChain.apply,
    )
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: compiled.append(1) or apply(*a, **k))
    path = ck.SelectStage(refit, penalty).solve("CLARABEL").path
    assert len(compiled) == 1 < len(path.lambdas)


@pytest.mark.parametrize("penalty", [Log(), ck.MCP("cv", steps=2), ck.ElasticNet(l1_ratio=0.9)])
def test_with_the_estimator_the_local_fits_stay_on_the_simplex(penalty):
    X, y = example1(idle=3)
    fitted = model(loss=CQR, penalty=penalty).fit(X, y)
    assert fitted.solvers_["pilot"] == fitted.solvers_["curves"] == "simplex"
    pilot = ck.LocalStage(data := as_data(X, y), CQR, bandwidth=0.128).solve()
    expected = ck.SelectStage(ck.RefitStage(data, pilot), penalty).solve()
    np.testing.assert_array_equal(fitted.coef_, expected.beta)
    assert type(penalty).__name__ in str(fitted.summary())


def penalty_with(base, **methods):
    return type("Mine", (base,), methods)()


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (ck.ConcavePenalty(), "must define derivative"),
        (ck.ConvexPenalty(), "must define expression"),
        (penalty_with(ck.ConcavePenalty, derivative=lambda _, t, lam: lam - t), "0 or more"),
        (penalty_with(ck.ConcavePenalty, derivative=lambda _, t, lam: None), "0 or more"),
        (penalty_with(ck.ConcavePenalty, derivative=lambda _, t, lam: max(t, lam)), "arrays"),
        (penalty_with(ck.ConvexPenalty, expression=lambda _, b: cp.abs(b)), "scalar"),
        (penalty_with(ck.ConvexPenalty, expression=lambda _, b: b[9]), "Mine.*6 columns"),
        (ck.GroupLasso(groups=["a", "b"]), "lists of columns"),
        (ck.GroupLasso(groups=[["a", "b", "b"]]), "'b' twice"),
        (ck.Lasso(exempt=list("abcdef")), "no linear column to act on"),
    ],
)
def test_bad_penalties(penalty, message):
    with pytest.raises(ck.ParameterError, match=message):
        select(penalty).solve()
