"""A penalty's context, variables, df, groups, grid, criterion and first estimate."""

import dataclasses
import pickle
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.base import clone

import cqrkit as ck

N = 100
rng = np.random.default_rng(0)
Z = pd.DataFrame(rng.normal(size=(N, 6)) * [1, 2, 1, 3, 1, 1], columns=list("abcdef"))
Y = Z.to_numpy() @ [2, 1, -1, 0, 0, 0] + rng.standard_t(5, N)
MEDIAN, SQUARES = ck.Quantile(0.5), ck.SquaredError()
PAIRS = [["a", "b"], ["d", "e"]]


def select(penalty, loss=MEDIAN, y=Y, z=Z, **options):
    return ck.SelectStage(ck.RefitStage(ck.Data(y, z=z), loss=loss), penalty, **options)


def by_hand(term, constraints=lambda beta: []):
    """Median regression plus ``n`` times a term, in plain cvxpy."""
    beta, intercept = cp.Variable(6), cp.Variable()
    loss = cp.norm1(Y - Z.to_numpy() @ beta - intercept) / 2
    problem = cp.Problem(cp.Minimize(loss + N * term(beta)), constraints(beta))
    if "ECOS" in cp.installed_solvers():
        problem.solve("ECOS", abstol=1e-9, reltol=1e-9)
    else:
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return beta.value


FULL = by_hand(lambda beta: 0)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-4)
    np.testing.assert_array_equal(found == 0, np.abs(expected) < 1e-6)


def convex(expression, *args, **options):
    return type("Mine", (ck.ConvexPenalty,), {"expression": expression})(*args, **options)


class AdaptiveFused(ck.ConvexPenalty):
    def expression(self, beta, context):
        return cp.norm1(cp.diff(beta) / np.abs(np.diff(context.initial)))


class Overlapping(ck.ConvexPenalty):
    """The latent group lasso: ``beta`` is a sum of two parts, which share the third column."""

    def expression(self, beta, context):
        return cp.norm2(context.variable("left", 3)) + cp.norm2(context.variable("right", 4))

    def constraints(self, beta, context):
        left, right = context.variable("left"), context.variable("right")
        return [beta == cp.hstack([left, np.zeros(3)]) + cp.hstack([np.zeros(2), right])]


def test_an_adaptive_fused_lasso_against_plain_cvxpy():
    expected = by_hand(lambda b: 0.02 * (1 / np.abs(np.diff(FULL))) @ cp.abs(b[1:] - b[:-1]))
    assert len(set(expected.round(5))) < 6
    for solver in "auto", "ECOS":
        assert_same(select(AdaptiveFused(0.02, standardize=False)).solve(solver).beta, expected)


def test_the_context_matches_beta_in_order_and_units():
    seen = []

    def expression(_, beta, context):
        seen.append(context)
        return cp.sum_squares(beta - context.initial)

    z = Z.rename(columns={"c": "site[x]", "f": "site[y]"})
    fit = select(convex(expression, 100.0, exempt="b"), z=z).solve()
    assert seen[-1].names == ("a", "site[x]", "d", "e", "site[y]")
    assert seen[-1].groups == [[0], [1, 4], [2], [3]]
    # A strong pull towards the first estimate leaves it there only if the units agree.
    np.testing.assert_allclose(fit.beta, FULL, atol=1e-4)
    assert not np.allclose(seen[-1].initial, np.delete(FULL, 1), atol=0.01)
    select(convex(expression, 1.0, exempt="b", groups=[["e", "a"]])).solve()
    assert seen[-1].groups == [[0, 3], [1], [2], [4]]


def test_a_penalty_with_variables_and_constraints_of_its_own():
    left, right = cp.Variable(3), cp.Variable(4)
    expected = by_hand(
        lambda b: 0.45 * (cp.norm(left) + cp.norm(right)),
        lambda b: [b[:2] == left[:2], b[2] == left[2] + right[0], b[3:] == right[1:]],
    )
    assert np.abs(expected[3:]).max() < 1e-6 < np.abs(expected[:3]).min()
    stage = select(Overlapping(0.45, standardize=False))
    for solver in "auto", "ECOS":
        assert_same(stage.solve(solver).beta, expected)
    problem = stage.problem()
    problem.solve("CLARABEL")
    assert {"left", "right"} < set(problem.var_dict)
    assert_same(stage.result(problem).beta, expected)


def test_a_penalty_gives_its_df_or_is_cross_validated():
    class Counted(Overlapping):
        def df(self, beta):
            return 0.5 * np.count_nonzero(beta)

    grid = [0.6, 0.3, 0.01]
    counted = select(Counted(grid, standardize=False)).solve()
    assert (counted.rule, counted.notes, counted.path.cv) == ("bic", [], None)
    np.testing.assert_array_equal(counted.path.df, (counted.path.betas != 0).sum(axis=1) / 2)
    smooth = convex(lambda _, beta: cp.sum_squares(cp.diff(beta)), grid)
    for penalty in Overlapping(grid), smooth, ck.ElasticNet(grid, l1_ratio=0):
        model = ck.VaryingCoefficientRegressor(loss=SQUARES, penalty=penalty).fit(Z, Y)
        assert np.isnan(model.path_.df).all() and model.path_.best == model.path_.cv.argmin()
        text = " ".join(str(model.summary()).split())
        assert "chosen by cross-validation" in text and "in place of BIC" in text


def test_the_df_of_trend_filtering_runs_from_a_line_to_every_coefficient():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(150, 12))
    y = z @ np.linspace(-1, 2, 12) + rng.normal(size=150)
    penalty = convex(lambda _, beta: cp.norm1(cp.diff(beta, 2)), standardize=False)
    fit = select(penalty, y=y, z=z).solve()
    bends = (np.abs(np.diff(fit.path.betas, 2)) > 1e-6).sum(axis=1)
    np.testing.assert_array_equal(fit.path.df, 2 + bends)
    assert fit.path.df[[0, -1, fit.path.best]].tolist() == [2, 12, 2]


WAYS = [
    lambda D, beta: cp.norm1(D @ beta),
    lambda D, beta: np.arange(1, len(D) + 1) @ cp.abs(D @ beta),
    lambda D, beta: cp.sum(cp.pos(D @ beta) + 2 * cp.neg(D @ beta)),
    lambda D, beta: sum(cp.abs(row @ beta) for row in D) + cp.sum_squares(beta) / 100,
    lambda D, beta: cp.norm(D @ beta, 1) + cp.norm(beta) ** 2 / 100,
]


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.integers(2, 9), st.sampled_from(WAYS))
def test_the_df_of_a_generalised_lasso_is_the_nullity_of_its_zero_rows(seed, rows, way):
    D = np.random.default_rng(seed).integers(-1, 2, (rows, 6)).astype(float)
    penalty = convex(lambda _, beta: way(D, beta), [30, 1, 0.1, 1e-5], standardize=False)
    path = select(penalty, SQUARES).solve().path
    zero_rows = [D[np.abs(D @ beta) < 1e-6] for beta in path.betas]
    expected = [6 - (np.linalg.matrix_rank(each) if len(each) else 0) for each in zero_rows]
    assert path.df.tolist() == expected and expected[0] < expected[-1]


@dataclass(frozen=True)
class Log(ck.ConcavePenalty):
    offset: float = field(default=0.1, kw_only=True)

    def derivative(self, size, lam):
        return lam / (size + self.offset)


@pytest.mark.parametrize(
    ("kind", "lam", "slope"),
    [
        (ck.SCAD, 0.4, lambda t: np.clip((3.7 * 0.4 - t) / 2.7, 0, 0.4)),
        (ck.MCP, 0.4, lambda t: max(0.4 - t / 3, 0)),
        (Log, 0.05, lambda t: 0.05 / (t + 0.1)),
    ],
)
def test_a_concave_penalty_on_groups_against_plain_cvxpy(kind, lam, slope):
    def term(beta):
        groups = [[0, 1], [2], [3, 4], [5]]
        sizes = [np.sqrt(np.mean(FULL[g] ** 2)) for g in groups]
        pairs = zip(groups, sizes, strict=True)
        return sum(len(g) ** 0.5 * slope(size) * cp.norm(beta[g]) for g, size in pairs)

    expected, penalty = by_hand(term), kind(lam, standardize=False, groups=PAIRS)
    assert np.abs(expected[3:5]).max() < 1e-6 < np.abs(expected[:2]).min()
    for solver in "auto", "ECOS":
        assert_same(select(penalty).solve(solver).beta, expected)
    context = ck.PenaltyContext(FULL, list(Z))
    np.testing.assert_allclose(
        by_hand(lambda b: penalty.expression(b, context)), expected, atol=1e-4
    )


def test_a_stage_composed_from_a_concave_penaltys_expression():
    first = FULL + 0.01
    for kind in ck.SCAD, ck.AdaptiveLasso:
        atom = kind(0.1, standardize=False, initial=first)
        terms = lambda beta, atom=atom: N * atom.expression(beta, first)  # noqa: E731
        composed = ck.RefitStage(ck.Data(Y, z=Z), loss=MEDIAN, terms=terms).solve()
        np.testing.assert_allclose(composed.beta, select(atom).solve().beta, atol=1e-5)
    with pytest.raises(ck.ParameterError, match="infinite weight"):
        ck.AdaptiveLasso(0.1).expression(cp.Variable(2), [1, 0])


def test_group_scad_keeps_a_factor_whole_and_unshrunk():
    frame = Z[["a"]].assign(real=np.arange(N) % 4, idle=np.arange(N) // 4 % 4)
    frame["y"] = Y - Z.b + Z.c + 6 * (frame.real == 1)
    formula = "y ~ a + C(real) + C(idle)"
    model = ck.fit(formula, frame, loss=SQUARES, penalty=ck.SCAD(groups="terms"))
    assert set((model.path_.betas[:, 1:4] != 0).sum(axis=1)) == {0, 3}
    oracle = ck.fit("y ~ a + C(real)", frame, loss=SQUARES)
    assert_same(model.coef_, np.r_[oracle.coef_, 0, 0, 0])
    assert "shrinks" not in str(model.summary()) and "SCAD(groups=" in str(model.summary())


def test_a_grid_is_solved_as_given_and_each_rule_picks_from_it():
    grid = np.array([0.01, 0.5, 0.1, 0.0, 3.0])
    fit = select(ck.Lasso(grid), SQUARES).solve()
    np.testing.assert_array_equal(fit.path.lambdas, np.sort(grid)[::-1])
    for lam, beta in zip(fit.path.lambdas, fit.path.betas, strict=True):
        np.testing.assert_allclose(select(ck.Lasso(lam), SQUARES).solve().beta, beta)
    assert fit.lam == fit.path.lambdas[fit.path.bic.argmin()]
    held_out = select(ck.Lasso(grid, criterion="cv"), SQUARES).solve()
    assert held_out.lam == held_out.path.lambdas[held_out.path.cv.argmin()]


@pytest.mark.parametrize(("loss", "power"), [(MEDIAN, 1), (SQUARES, 2)])
def test_the_high_dimensional_bic(loss, power):
    path = select(ck.SCAD("hbic"), loss).solve().path
    residuals = Y[:, None] - Z.to_numpy() @ path.betas.T
    centre = np.median(residuals, axis=0) if power == 1 else residuals.mean(axis=0)
    total = (np.abs(residuals - centre) ** power).sum(axis=0) / 2
    charge = power * np.log(np.log(N)) * np.log(6) / N
    np.testing.assert_allclose(path.bic, np.log(total) + charge * (path.betas != 0).sum(axis=1))


def two_columns(beta, residuals):
    return np.abs(residuals).sum() if np.count_nonzero(beta) <= 2 else np.inf


def test_a_users_criterion():
    bic = select(ck.SCAD(criterion=lambda loss, df, n: np.log(loss) + df * np.log(n) / n)).solve()
    np.testing.assert_allclose(bic.path.criterion, select(ck.SCAD()).solve().path.bic)
    model = ck.VaryingCoefficientRegressor(penalty=ck.SCAD(criterion=two_columns)).fit(Z, Y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1]
    assert "by the given criterion" in " ".join(
        str(pickle.loads(pickle.dumps(model)).summary()).split()
    )


def test_a_users_first_estimate():
    first = np.array([9.0, 0, 0, 9, 0, 0])
    expected = by_hand(lambda beta: np.where(first > 0, 0, 0.9) @ cp.abs(beta))
    for initial in first, {"d": 9, "a": 9}, pd.Series(first, list(Z))[::-1]:
        fit = select(ck.SCAD(0.9, standardize=False, initial=initial)).solve()
        assert_same(fit.beta, expected)
    np.testing.assert_allclose(
        select(ck.MCP(initial=FULL)).solve().beta, select(ck.MCP()).solve().beta, atol=1e-6
    )
    sparse = select(ck.AdaptiveLasso(initial="lasso")).solve()
    assert (sparse.initial == 0).any() and len(sparse.path.lambdas) < 80
    np.testing.assert_array_equal(sparse.path.betas[-1] != 0, sparse.initial != 0)


def test_the_keywords_survive_copies_and_reach_set_params():
    penalty = Log(np.array([0.1, 0.2]), groups=PAIRS, initial=FULL)
    model = clone(ck.VaryingCoefficientRegressor(penalty=penalty))
    assert model.penalty == penalty == pickle.loads(pickle.dumps(penalty)) != Log([0.1, 0.2])
    changed = model.set_params(penalty__offset=1.0, penalty__initial="lasso").penalty
    assert (changed.groups, changed.initial, changed.offset) == (PAIRS, "lasso", 1.0)
    assert repr(ck.SCAD()) == "SCAD(lam='bic', standardize=True, exempt=(), steps=1, a=3.7)"


@dataclass(frozen=True)
class Released(ck.ConcavePenalty):
    """Written for release 0.1.0, with fields of its own under names that are keywords too."""

    offset: float = 0.1
    initial: float = 1.0
    groups: int = 1
    criterion: str = "none"

    def derivative(self, size, lam):
        return self.groups * self.initial * lam / (size + self.offset)


@dataclass(frozen=True)
class ReleasedConvex(ck.ConvexPenalty):
    df: float = 1.0
    groups: tuple = ()
    constraints: object = None

    def expression(self, beta, power=2):
        return self.df * sum(cp.norm(beta[list(group)], power) for group in self.groups)


class ReleasedByHand(ck.ConvexPenalty):
    def __init__(self, groups, lam="bic"):
        super().__init__(lam)
        self.groups = groups
        self.initial = "mine"

    def expression(self, beta):
        return sum(2**0.5 * cp.norm2(beta[group]) for group in self.groups)


def test_a_released_subclass_keeps_its_own_fields_and_their_order():
    mine = Released(0.01, 0.2, 2.0, 3, "other")
    assert (mine.offset, mine.initial, mine.groups, mine.criterion) == (0.2, 2.0, 3, "other")
    assert dataclasses.replace(mine, groups=4).groups == 4
    model = ck.fit("y ~ .", Z.assign(y=Y), loss=MEDIAN, penalty=mine)
    np.testing.assert_allclose(model.coef_, select(Log(0.06, offset=0.2)).solve().beta)
    groups = [[0, 1], [2, 3], [4, 5]]
    expected = select(ck.GroupLasso(groups=groups), SQUARES).solve()
    fit = select(ReleasedByHand(groups), SQUARES).solve()
    assert (fit.rule, fit.lam) == ("bic", expected.lam)
    assert_same(fit.beta, expected.beta)
    assert_same(
        select(ReleasedConvex(fit.lam, 2**0.5, groups, len), SQUARES).solve().beta, fit.beta
    )


def test_the_stage_is_as_open_as_the_others():
    stage = select(ck.SCAD(0.3), constraints=lambda beta: [beta["a"] <= 1])
    assert "p'_λ(|b⁰_j|)" in repr(stage) and r"\lambda" in stage._repr_latex_()
    problem = stage.problem()
    problem.solve("CLARABEL")
    fit, edited = stage.solve(), stage.result(problem)
    assert_same(edited.beta, fit.beta)
    assert fit.duals[0] == pytest.approx(edited.duals[0], rel=1e-4) and fit.duals[0] > 1


class Apart(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.norm1(cp.Variable(6))

    def constraints(self, beta):
        return [beta == cp.Variable(6)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ck.SCAD([]), "sequence of such numbers"),
        (lambda: ck.SCAD([0.1, -1]), "sequence of such numbers"),
        (lambda: ck.SCAD(groups="term"), "lists of columns"),
        (lambda: ck.SCAD(groups=[["a", "z"]]), "'z', which is not a column"),
        (lambda: ck.ElasticNet(groups=PAIRS), "cannot see groups"),
        (lambda: ck.SCAD(initial="ridge"), "initial must be"),
        (lambda: ck.SCAD(initial=[1, np.nan]), "initial must be"),
        (lambda: ck.SCAD(initial=[1, 2]), "2 values and the model has 6"),
        (lambda: ck.SCAD("cv", criterion=two_columns), "give only one"),
        (lambda: ck.SCAD(criterion=lambda fit: 0), "asks for 'fit'"),
        (lambda: ck.SCAD(criterion=lambda df: np.nan), "must give a number"),
        (lambda: ck.SCAD(criterion=lambda df: np.inf), "infinite at every"),
        (lambda: Overlapping([1], criterion=lambda df: df), "df, which is not known"),
        (lambda: AdaptiveFused(initial=[1, 1, 1, 0, 0, 0]), "3 are exactly 0"),
        (Apart, "context.variable"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ck.ParameterError, match=message):
        select(make()).solve()
