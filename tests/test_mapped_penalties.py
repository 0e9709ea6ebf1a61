"""Penalties on linear maps and on overlapping groups, exact ties, and identifying constraints."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse

import cqrkit as ck

Model = ck.VaryingCoefficientRegressor
MEDIAN = ck.Quantile(0.5)
ROWS = 80
DIFFERENCES = np.diff(np.eye(6), axis=0)


def draw(seed=0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(ROWS, 6)) * [1, 2, 0.5, 1, 3, 1]
    return Z, Z @ [1, 1, 1, 0.4, 0, 0] + rng.standard_t(3, ROWS)


Z, Y = draw()


def by_cvxpy(penalty):
    """Minimise the median's loss plus ``n`` times a function of the coefficients."""
    beta, intercept = cp.Variable(6), cp.Variable()
    loss = cp.norm1(Y - intercept - Z @ beta) / 2
    cp.Problem(cp.Minimize(loss + ROWS * penalty(beta))).solve("CLARABEL")
    return beta.value


def scad_slope(size, lam):
    return np.where(size <= lam, lam, np.maximum(3.7 * lam - size, 0) / 2.7)


def fit(penalty):
    return Model(loss=MEDIAN, penalty=penalty).fit(Z, Y)


FIRST = by_cvxpy(lambda beta: 0)


@pytest.mark.parametrize("on", [cp.diff, DIFFERENCES, sparse.csr_array(DIFFERENCES)])
def test_fused_scad_is_a_weighted_fused_lasso(on):
    weights = scad_slope(np.abs(np.diff(FIRST)), 0.15)
    model = fit(ck.SCAD(0.15, on=on, standardize=False))
    expected = by_cvxpy(lambda beta: weights @ cp.abs(cp.diff(beta)))
    np.testing.assert_allclose(model.coef_, expected, atol=1e-5)
    assert len(set(model.coef_)) == len(set(expected.round(5))) < 6
    assert "has fused" in str(model.summary())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).coef_, model.coef_)


def test_the_identity_map_is_the_ordinary_penalty():
    mapped, plain = fit(ck.SCAD(0.2, on=lambda beta: -3 * beta)), fit(ck.SCAD(0.2))
    np.testing.assert_allclose(mapped.coef_, plain.coef_, atol=1e-6)
    np.testing.assert_array_equal(mapped.coef_ == 0, plain.coef_ == 0)


def test_a_map_may_shrink_towards_a_target_and_leave_columns_exempt():
    model = fit(ck.AdaptiveLasso(5.0, on=lambda beta: beta - 1, exempt=[3, 4, 5]))
    np.testing.assert_allclose(model.coef_[:3], 1, rtol=1e-14)
    assert abs(model.coef_[4]) < 0.2


@pytest.mark.parametrize("on", [None, cp.diff])
def test_converged_steps_are_a_fixed_point(on):
    matrix = np.eye(6) if on is None else DIFFERENCES
    one, last = (
        fit(ck.SCAD(0.22, on=on, steps=steps, standardize=False)).coef_ for steps in (1, "converge")
    )
    weights = scad_slope(np.abs(matrix @ last), 0.22)
    again = by_cvxpy(lambda beta: weights @ cp.abs(matrix @ beta))
    np.testing.assert_allclose(last, again, atol=1e-5)
    assert np.abs(one - last).max() > 1e-3


def test_steps_that_cycle_are_an_error():
    class Rising(ck.ConcavePenalty):
        def derivative(self, size, lam):
            return 100 * lam * size

    with pytest.raises(ck.SolverError, match="not converged"):
        fit(Rising(1.0, steps="converge"))


def test_overlapping_groups_add_their_norms():
    groups = [[0, 1, 2], [2, 3], [3, 4, 5], [4, 5]]

    def norms(weights):
        return lambda b: sum(
            w * len(g) ** 0.5 * cp.norm(b[g]) for w, g in zip(weights, groups, strict=True)
        )

    sizes = np.array([np.sqrt(np.mean(FIRST[group] ** 2)) for group in groups])
    for kind, weights in (ck.SCAD, scad_slope(sizes, 0.2)), (ck.GroupLasso, [0.2] * 4):
        penalty = kind(0.2, groups=groups, standardize=False)
        found = fit(penalty).coef_
        np.testing.assert_allclose(found, by_cvxpy(norms(weights)), atol=2e-4)
        assert found[0] and not found[4:].any()
    own = by_cvxpy(lambda beta: ck.SCAD(0.2, groups=groups).expression(beta, FIRST))
    np.testing.assert_allclose(own, by_cvxpy(norms(scad_slope(sizes, 0.2))), atol=2e-4)


class Slope(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.dotsort(cp.abs(beta), np.linspace(3, 0.5, beta.size))


class Oscar(ck.ConvexPenalty):
    def expression(self, beta):
        first, second = np.triu_indices(beta.size, 1)
        return cp.norm1(beta) + cp.sum(cp.maximum(cp.abs(beta)[first], cp.abs(beta[second])))


@pytest.mark.parametrize("kind", [Slope, Oscar])
def test_a_sorted_penalty_counts_its_distinct_sizes(kind):
    signs = np.array([1, -1, 1, 1, 1, 1])
    penalty = kind([0.2, 0.1, 0.05, 0.02], standardize=False)
    path = Model(loss=MEDIAN, penalty=penalty).fit(Z * signs, Y).path_
    assert path.cv is None and (path.df < np.count_nonzero(path.betas, axis=1)).any()
    for lam, beta, df in zip(path.lambdas, path.betas, path.df, strict=True):
        expected = by_cvxpy(lambda b, lam=lam: lam * penalty.expression(b))
        np.testing.assert_allclose(beta * signs, expected, atol=1e-5)
        assert df == len(set(np.abs(beta)) - {0}) == len(set(np.abs(expected).round(5)) - {0})


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.02, 0.5))
def test_fused_values_are_equal_or_clearly_apart(seed, lam):
    penalty = ck.MCP([lam], on=lambda beta: [beta, cp.diff(beta)])
    model = Model(loss=ck.CompositeQuantile(3), penalty=penalty).fit(*draw(seed))
    steps = np.abs(np.diff(model.coef_))
    assert ((steps == 0) | (steps > 1e-6)).all()
    assert model.path_.df[0] == np.count_nonzero(model.coef_[np.r_[True, steps > 0]])


def test_a_norm_of_every_coefficient_is_cross_validated():
    class Norm(ck.ConvexPenalty):
        def expression(self, beta):
            return cp.norm(beta)

    model = fit(Norm([3.0, 0.1]))
    assert model.path_.cv is not None and model.coef_.all()


def test_a_penaltys_own_variables_can_be_read():
    class SparsePlusSmall(ck.ConvexPenalty):
        def expression(self, beta, context):
            small = context.variable("small", 6)
            return cp.norm1(context.variable("sparse", 6)) + 5 * cp.sum_squares(small)

        def constraints(self, beta, context):
            return [beta == context.variable("sparse") + context.variable("small")]

    model = fit(SparsePlusSmall([0.5, 0.05, 0.04], standardize=False))
    parts, small = model.penalty_variables_, np.clip(model.coef_, -0.1, 0.1)
    np.testing.assert_allclose(parts["small"], small, atol=1e-5)
    np.testing.assert_array_equal(parts["sparse"] == 0, model.coef_ == small)
    assert fit(ck.SCAD()).penalty_variables_ == {}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ck.SCAD(on="diff"), "matrix of finite numbers"),
        (lambda: ck.SCAD(on=[1, -1]), "matrix of finite numbers"),
        (lambda: ck.SCAD(on=np.eye(5)), "matrix with 6 columns"),
        (lambda: ck.SCAD(on=np.zeros((2, 6))), "depend on beta"),
        (lambda: ck.SCAD(on=np.diff), "cvxpy"),
        (lambda: ck.SCAD(on=cp.abs), "absolute values itself"),
        (lambda: ck.SCAD(on=lambda beta: beta - cp.Variable(6)), "beta alone"),
        (lambda: ck.SCAD(on=cp.diff, groups=[[0, 1]]), "only one"),
        (lambda: ck.ElasticNet(on=cp.diff), "Lasso"),
        (lambda: ck.SCAD(steps="always"), "converge"),
        (lambda: ck.SCAD(groups=[[0, 0]]), "twice"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ck.ParameterError, match=message):
        fit(make())


def test_a_constraint_identifies_collinear_columns():
    ratios = Z - Z.mean(axis=1, keepdims=True)
    options = {"loss": ck.SquaredError(), "cov_type": "iid"}
    model = Model(**options, beta_constraints=lambda beta: [cp.sum(beta) == 0]).fit(ratios, Y)
    # The same model, with the last coefficient written as minus the sum of the others.
    reduced = Model(**options).fit(ratios[:, :5] - ratios[:, 5:], Y)
    expand = np.r_[np.eye(5), -np.ones((1, 5))]
    np.testing.assert_allclose(model.coef_, expand @ reduced.coef_, atol=1e-5)
    expected = expand @ reduced.covariance() @ expand.T
    np.testing.assert_allclose(model.covariance(), expected, rtol=0.02, atol=1e-6)
    assert "bind" not in str(model.summary())
    limited = Model(beta_constraints=lambda beta: [cp.sum(beta) == 0, beta[0] <= 0])
    assert "bind" in str(limited.fit(ratios, Y).summary())
    for idle in lambda beta: [beta[0] == beta[1]], lambda beta: [cp.sum(beta) <= 0]:
        with pytest.raises(ck.DataError, match="collinear"):
            Model(beta_constraints=idle).fit(ratios, Y)


def test_a_frame_as_the_map_is_read_by_its_column_names():
    X, on = pd.DataFrame(Z, columns=list("abcdef")), pd.DataFrame({"f": [1], "e": [-1]})
    fitted = Model(penalty=ck.SCAD(0.5, on=on)).fit(X, Y)
    by_position = Model(penalty=ck.SCAD(0.5, on=DIFFERENCES[-1:])).fit(X, Y)
    assert fitted.coef_[4] == fitted.coef_[5]
    np.testing.assert_allclose(fitted.coef_, by_position.coef_)
    with pytest.raises(ck.ParameterError, match="'g'"):
        Model(penalty=ck.SCAD(on=on.assign(g=1))).fit(X, Y)
