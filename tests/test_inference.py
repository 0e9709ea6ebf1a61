"""Standard errors, Wald tests and the notes that go with them."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from samples import example1, model
from scipy import stats

import cqrkit as ck
from cqrkit.inference._notes import notes

CURVES_ONLY = ["u", "x1", "x2"]


class Absolute(ck.Loss):
    def expression(self, residuals):
        return cp.abs(residuals)


class Tube(ck.Loss):
    def expression(self, residuals):
        return cp.pos(cp.abs(residuals) - 50)


def linear_sample(n, law, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 2)) + np.array([5, 0])
    centred = z - z.mean(axis=0)
    y = z @ [1, -1] + law.rvs(n, random_state=rng)
    return z, y, np.linalg.inv(centred.T @ centred)


def test_least_squares_without_an_index_is_the_textbook_formula():
    z, y, inverse = linear_sample(40, stats.norm())
    fitted = ck.VaryingCoefficientRegressor(loss=ck.SquaredError(), cov_type="iid").fit(z, y)
    squares = np.linalg.lstsq(np.c_[np.ones(40), z], y)[1][0]
    assert fitted.covariance() == pytest.approx(squares / 37 * inverse)
    half = stats.norm.ppf(0.95) * fitted.standard_errors()
    assert fitted.conf_int(0.9) == pytest.approx(np.c_[fitted.coef_ - half, fitted.coef_ + half])


@pytest.mark.parametrize(("refit", "degree"), [("profile", 1), ("paper", 1), ("profile", 2)])
def test_least_squares_matches_the_exact_variance_of_its_linear_map(refit, degree):
    X, y = example1(100)
    X["z1"] += 2 * X.u  # trends with the index, which parts the two refits
    estimator = model(loss=ck.SquaredError(), bandwidth=0.4, refit=refit, degree=degree)
    estimator.set_params(cov_type="iid")
    coefs, leftovers = [], []
    for unit in np.eye(100):
        coefs.append(estimator.fit(X, unit).coef_)
        leftovers.append(unit - estimator.predict(X))
    variance = np.sum((y - estimator.fit(X, y).predict(X)) ** 2) / np.sum(np.square(leftovers))
    exact = np.sqrt(variance * np.sum(np.square(coefs), axis=0))
    assert estimator.standard_errors() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("refit", ["profile", "paper"])
@pytest.mark.parametrize("loss", [ck.CompositeQuantile(9), ck.Quantile(0.25)], ids=repr)
def test_large_samples_reach_the_papers_theorems(loss, refit):
    n = 20_000
    X, y = example1(n, errors="t3")
    grid = np.linspace(0, 1, 100)
    fitted = model(loss=loss, refit=refit, bandwidth=0.03, grid=grid, cov_type="iid").fit(X, y)
    columns = np.c_[np.ones(n), X.drop(columns="u")]
    moments = columns.T @ columns / n
    limit = np.linalg.inv(moments)[3:, 3:]
    if refit == "paper":
        delta = columns @ np.linalg.inv(moments)[:, :3] @ moments[:3, 3:]
        bread = np.linalg.inv(moments[3:, 3:])
        limit = bread @ (columns[:, 3:] - delta).T @ (columns[:, 3:] - delta) @ bread / n
    expected = np.sqrt(ck.efficiency(stats.t(3), loss).r2 * np.diag(limit) / n)
    assert fitted.standard_errors() == pytest.approx(expected, rel=0.06)


def test_other_losses_get_the_sandwich_of_an_m_estimator():
    law = stats.t(3)
    z, y, inverse = linear_sample(3000, law)
    huber = law.expect(lambda e: min(e * e, 1)) / (law.cdf(1) - law.cdf(-1)) ** 2
    for loss, factor in (ck.Huber(1.0), huber), (Absolute(), 1 / (2 * law.pdf(0)) ** 2):
        errors = ck.VaryingCoefficientRegressor(loss=loss).fit(z, y).standard_errors()
        assert errors == pytest.approx(np.sqrt(factor * np.diag(inverse)), rel=0.08)


def test_a_loss_that_is_flat_at_every_residual_claims_no_precision():
    z, y, _ = linear_sample(100, stats.norm())
    with pytest.raises(ck.DataError, match="one slope at every residual"):
        ck.VaryingCoefficientRegressor(loss=Tube()).fit(z, y).standard_errors()


def test_intervals_cover_in_small_samples():
    scores = []
    for seed in range(60):
        fitted = model(loss=ck.CompositeQuantile(3)).fit(*example1(seed=seed, errors="t3"))
        scores.append((fitted.coef_ - [2, 1, 0.5]) / fitted.standard_errors())
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_many_columns_do_not_make_the_errors_look_small():
    z, y, _ = linear_sample(200, stats.norm())
    z = np.c_[z, np.random.default_rng(1).normal(size=(200, 58))]
    fitted = ck.VaryingCoefficientRegressor(loss=ck.Quantile()).fit(z, y)
    assert np.std(fitted.coef_[2:] / fitted.standard_errors()[2:]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("loss", [ck.CompositeQuantile(9), ck.SquaredError()], ids=repr)
def test_weights_are_frequencies(loss):
    X, y = example1()
    counts = np.random.default_rng(0).integers(0, 4, 200)
    rows = np.repeat(np.arange(200), counts)
    weighted = model(loss=loss, bandwidth=0.2).fit(X, y, counts)
    repeated = model(loss=loss, bandwidth=0.2).fit(X.iloc[rows], y.iloc[rows])
    assert weighted.covariance() == pytest.approx(repeated.covariance())
    iid = model(loss=loss, cov_type="iid")
    once, four = (iid.fit(X, y, np.full(200, w)).standard_errors() for w in (1, 4))
    assert four == pytest.approx(once / 2, rel=0.07)


def test_standard_errors_follow_the_units():
    X, y = example1()
    changed = X.assign(u=1e9 + 3e7 * X.u, z1=1e4 * X.z1, z2=X.z2 + 2000, x1=X.x1 * 1e-5 + 1)
    errors = model(bandwidth=0.128 * 3e7).fit(changed, 1e-8 * y).standard_errors()
    expected = model().fit(X, y).standard_errors() * 1e-8 / [1e4, 1, 1]
    assert errors == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_gross_outlier_leaves_the_standard_errors_alone():
    X, y = example1()
    spoilt = model().fit(X, y.where(y.index != 7, 1e12))
    assert spoilt.standard_errors() == pytest.approx(model().fit(X, y).standard_errors(), rel=0.1)


@pytest.mark.parametrize("ones", [1, 5])
def test_a_rare_dummy_has_a_finite_wide_interval(ones):
    X, y = example1()
    fitted = model().fit(X.assign(rare=1.0 * (X.index < ones)), y)
    widths = np.ptp(fitted.conf_int(), axis=1)
    assert widths[3] == pytest.approx(2 * 1.96 / np.sqrt(ones), rel=0.35)
    assert widths[3] > 2 * widths[:3].max()


def test_selection_zeroes_dropped_columns_and_says_so():
    X, y = example1(400, idle=3)
    fitted = model(penalty=ck.SCAD()).fit(X, y)
    assert (fitted.coef_[3:] == 0).all() and not fitted.conf_int()[3:].any()
    oracle = model().fit(X.iloc[:, :6], y).standard_errors()
    assert fitted.standard_errors() == pytest.approx(np.r_[oracle, 0, 0, 0], rel=0.06)
    assert "conditional on the chosen model" in " ".join(notes(fitted.fitted_result()))
    with pytest.raises(ck.ParameterError, match="dropped 'w0'"):
        fitted.wald_test(["z1", "w0"])
    assert not model(penalty=ck.Lasso(100.0)).fit(X, y).covariance().any()


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"beta_constraints": lambda beta: [beta <= 1]}, "constraints on the coefficients bind"),
        ({"penalty": ck.Lasso(0.02, exempt=["z1"])}, "shrinks 'z2', 'z3'"),
        (
            {"curve_constraints": lambda alpha: [alpha <= 9], "grid": np.linspace(0, 1, 9)},
            "bands ignore",
        ),
    ],
)
def test_notes_say_where_the_formula_does_not_hold(arguments, phrase):
    assert phrase in " ".join(notes(model(**arguments).fit(*example1()).fitted_result()))


@pytest.mark.parametrize("errors", ["normal", "cauchy", "lognormal"])
def test_the_note_on_skewed_errors_appears_only_for_those(errors):
    samples = (ck.datasets.make_example2(150, errors, seed) for seed in range(4))
    texts = [
        str(ck.fit("y ~ z1 + z2 + z5 | x1 + x2 | u", X.assign(y=y), bandwidth=0.15).summary())
        for X, y in samples
    ]
    assert ["skewed" in text for text in texts] == [errors == "lognormal"] * 4


def test_notes_are_silent_on_what_does_no_harm():
    X, y = example1()
    fitted = model(beta_constraints=lambda beta: [beta >= -9], penalty=ck.SCAD(0.01)).fit(X, y)
    assert len(notes(fitted.fitted_result())) == 1
    tied = model().fit(X, y.mask(y.between(*y.quantile([0.25, 0.75])), y.median()))
    assert "50% of the rows share one value" in " ".join(notes(tied.fitted_result()))


@pytest.mark.parametrize("loss", [ck.CompositeQuantile(9), ck.SquaredError()], ids=repr)
@pytest.mark.parametrize("slope", [0, 2])
def test_an_exact_fit_has_no_error(loss, slope):
    X, _ = example1()
    fitted = model(loss=loss).fit(X, 3 + slope * (X.z1 + X.u * X.x1))
    assert fitted.standard_errors() == pytest.approx(np.zeros(3), abs=1e-9)
    assert "exact" in notes(fitted.fitted_result())[0]
    assert fitted.wald_test(["z1", "z2"], [slope, 0]).p_value == 1
    assert fitted.wald_test("z1", 1).p_value == 0
    assert fitted.bands().lower == pytest.approx(fitted.bands().upper, abs=1e-8)
    rejected = [test.p_value < 1e-9 for test in fitted.constancy_test().values()]
    assert rejected == [False, bool(slope), False]


def test_wald_test_is_the_drop_in_squares_for_least_squares():
    X, y = example1(60)
    fitted = ck.VaryingCoefficientRegressor(loss=ck.SquaredError(), cov_type="iid").fit(X, y)
    full = np.linalg.lstsq(X.assign(one=1), y)[1][0]
    small = np.linalg.lstsq(X.drop(columns=["z1", "z2"]).assign(one=1), y - 2 * X.z1 - X.z2)[1][0]
    test = fitted.wald_test(["z1", "z2"], [2, 1])
    assert (test.statistic, test.df) == (pytest.approx((small - full) / (full / 53)), 2)
    assert test.p_value == pytest.approx(stats.chi2(2).sf(test.statistic))
    matrix = [[0, 0, 0, 1, 1, 0], [0, 0, 0, 1, -2, 0]]
    reordered = pd.DataFrame(matrix, columns=X.columns).iloc[:, ::-1]
    for same in fitted.wald_test([3, 4], [2, 1]), fitted.wald_test(matrix, [3, 0]):
        assert same.statistic == pytest.approx(test.statistic)
    assert fitted.wald_test(reordered, [3, 0]).statistic == pytest.approx(test.statistic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.conf_int(95), r"level must be a number in \(0, 1\)"),
        (lambda m: m.wald_test("z4"), "not a column"),
        (lambda m: m.wald_test([]), "must name some"),
        (lambda m: m.wald_test([1.0, -1.0, 0.0]), "not a column"),
        (lambda m: m.wald_test([[1, 0]]), "3 columns"),
        (lambda m: m.wald_test([[1, 0, 0], [1, 0]]), "columns"),
        (lambda m: m.wald_test([[1, 0, 0], [2, 0, 0]]), "follows from the others"),
        (lambda m: m.wald_test("z1", [1, 2]), "2 numbers for 1"),
        (lambda m: m.wald_test("z1", np.nan), "value"),
        (lambda m: m.wald_test("z1", "two"), "value"),
        (lambda m: model().standard_errors(), "not fitted"),
        (lambda m: m.fit(example1()[0][CURVES_ONLY], example1()[1]).wald_test(0), "has none"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ck.CqrkitError, match=message):
        call(model().fit(*example1()))


def test_results_are_cached_for_one_fit_and_cannot_be_changed():
    X, y = example1()
    fitted = model().fit(X, y)
    keys, first = set(vars(fitted)), fitted.standard_errors()
    fitted.covariance()[:] = 0
    fitted.bands(), fitted.constancy_test(), fitted.summary().to_dict()["coefficients"].clear()
    assert set(vars(fitted)) == keys and fitted.summary().to_dict()["coefficients"]
    assert (pickle.loads(pickle.dumps(fitted)).standard_errors() == first).all()
    assert fitted.fit(X, 3 * y).standard_errors() == pytest.approx(3 * first)
    assert fitted.fit(X[CURVES_ONLY], y).conf_int().shape == (0, 2)
