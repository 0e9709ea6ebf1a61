"""lam="auto", and the intervals that allow for a selection."""

import pickle
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cqrkit as ck
from cqrkit.selection._criteria import Likelihood

Model = ck.VaryingCoefficientRegressor


def draw(rows, columns, effects, seed=0, correlation=0.5):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        Z[:, j] = correlation * Z[:, j - 1] + np.sqrt(1 - correlation**2) * Z[:, j]
    return Z, Z[:, : len(effects)] @ effects + rng.standard_t(3, rows)


def scale_of(data, loss):
    fit = ck.RefitStage(data, loss=loss).solve()
    answer = fit.intercepts, fit.beta
    found = Likelihood(fit.stage.regression, data, answer, fit.residual_scale, 1 + len(fit.beta))
    return found.ratios(np.array([1.0, 0.0]), np.outer([0, 1], fit.beta))[1]


@pytest.mark.parametrize("loss", [ck.CompositeQuantile(9), ck.Quantile(0.25)])
def test_the_likelihood_scale_of_a_check_loss_is_the_theorys(loss):
    Z, y = draw(20_000, 2, [1.0])
    taus, law = loss.taus, stats.t(3)
    variance = (np.minimum.outer(taus, taus) - np.outer(taus, taus)).sum()
    expected = 2 * law.pdf(law.ppf(taus)).sum() / variance
    assert scale_of(ck.Data(y, z=Z), loss) == pytest.approx(expected, rel=0.06)


def test_the_likelihood_scale_of_least_squares_has_the_unbiased_variance():
    rng = np.random.default_rng(0)
    Z, y = rng.choice([-1.0, 1.0], (30, 8)), rng.normal(size=30)
    Z, y = np.r_[Z, -Z], np.r_[y, rng.normal(size=30)]  # every column has mean 0 and size 1
    squares = np.linalg.lstsq(np.c_[np.ones(60), Z], y)[1][0]
    assert scale_of(ck.Data(y, z=Z), ck.SquaredError()) == pytest.approx(2 * (60 - 9) / squares)


def test_a_cluster_of_copies_counts_as_one_row():
    Z, y = draw(300, 4, [1.0])
    copies = ck.Data(y, z=Z, weights=np.full(300, 5), clusters=np.arange(300))
    assert scale_of(copies, None) == pytest.approx(scale_of(ck.Data(y, z=Z), None) / 5, rel=0.02)


def test_columns_that_are_constant_within_clusters_seldom_hide_one_that_varies():
    clusters, kept = np.arange(400) // 20, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        Z = rng.normal(size=(20, 12))[clusters]
        Z[:, :2] = rng.normal(size=(400, 2))
        y = Z[:, 0] + 0.5 * Z[:, 1] + rng.normal(size=20)[clusters] + 0.5 * rng.normal(size=400)
        kept += Model(penalty=ck.SCAD("auto")).fit(Z, y, clusters=clusters).coef_[1] != 0
    assert kept >= 17


def test_auto_scores_the_path_by_the_manuals_formula():
    Z, y = draw(150, 7, [1, 0.3, 0.3])
    path = Model(penalty=ck.SCAD("auto", exempt=[0])).fit(Z, y).path_
    ratios, added = scale_of(ck.Data(y, z=Z), None) * (path.loss[0] - path.loss), path.df - 1
    charges = 1 + np.log(np.clip(ratios / np.maximum(added, 1), 150**0.5, 150))
    expected = added * charges + 2 * np.log([comb(7, int(d)) for d in added]) - ratios
    np.testing.assert_allclose(path.criterion, expected, atol=1e-9)
    listed = Model(penalty=ck.SCAD(path.lambdas[-5:], criterion="auto", exempt=[0])).fit(Z, y)
    np.testing.assert_allclose(listed.path_.criterion, expected[-5:])
    assert path.criterion[path.best] == pytest.approx(expected.min())


@pytest.mark.parametrize("loss", [None, ck.SquaredError(), ck.Huber()])
def test_auto_ignores_the_units(loss):
    Z, y = draw(150, 8, [1, 0.4, 0.3])
    model = Model(loss=loss, penalty=ck.SCAD("auto"))
    units = np.geomspace(1e-3, 1e3, 8)
    first = model.fit(Z, y).coef_
    assert 0 < np.count_nonzero(first) < 8
    np.testing.assert_allclose(model.fit(Z * units, 1e4 * y).coef_ * units / 1e4, first, atol=1e-5)


def test_auto_recovers_an_exact_model():
    Z = draw(60, 6, [1.0])[0]
    found = Model(penalty=ck.SCAD("auto")).fit(Z, Z[:, 0] - 2 * Z[:, 3]).coef_
    np.testing.assert_allclose(found, [1, 0, 0, -2, 0, 0], atol=1e-7)
    assert np.count_nonzero(found) == 2


def test_a_few_moderate_effects_do_not_bring_in_the_idle_columns():
    fits = (
        Model(penalty=ck.SCAD("auto")).fit(*draw(190, 9, [0.28] * 5, seed, 0)) for seed in range(30)
    )
    assert np.mean([fit.coef_.all() for fit in fits]) <= 0.2


def test_the_summary_names_what_auto_would_add():
    Z, y = draw(200, 8, [0.2] * 8)
    strict, calibrated = (Model(penalty=ck.SCAD(lam)).fit(Z, y) for lam in ("bic", "auto"))
    more = np.array(strict.linear_names_)[(calibrated.coef_ != 0) & (strict.coef_ == 0)]
    assert len(more) >= 2
    for model in strict, pickle.loads(pickle.dumps(strict)):
        (note,) = [each for each in model.summary().to_dict()["notes"] if '"auto"' in each]
        assert all(repr(str(name)) in note for name in more)
    assert "would also keep" not in str(calibrated.summary())
    assert "automatic rule" in str(calibrated.summary())


@pytest.mark.parametrize("options", [{}, {"index": 0, "bandwidth": 2.0}])
def test_with_few_columns_the_intervals_after_selection_are_the_full_models(options):
    Z, y = draw(150, 6, [0, 1, 0.2])
    clusters = np.arange(150) // 3
    selected = Model(**options, penalty=ck.SCAD()).fit(Z, y, clusters=clusters)
    full = Model(**options).fit(Z, y, clusters=clusters)
    assert not selected.coef_.all()
    np.testing.assert_allclose(selected.conf_int(0.9, after_selection=True), full.conf_int(0.9))
    table = selected.summary(after_selection=True).coefficients
    np.testing.assert_allclose(table.refitted, full.coef_)
    np.testing.assert_allclose(table.p_value, full.summary().coefficients.p_value)
    np.testing.assert_array_equal(table.estimate, selected.coef_)


def test_double_selection_removes_the_bias_of_a_dropped_neighbour():
    effects = np.array([1, 0.3, 0.2])
    after, before = [], []
    for seed in range(15):
        model = Model(penalty=ck.SCAD()).fit(*draw(120, 150, effects, seed))
        for found, allowed in (after, True), (before, False):
            lower, upper = model.conf_int(after_selection=allowed, columns=[0, 1, 2]).T
            found.append((lower <= effects) & (effects <= upper))
    assert np.mean(after) >= 0.88
    assert np.mean(before) < 0.5


def test_a_column_with_a_twin_has_an_infinite_interval():
    Z, y = draw(60, 80, [2.0])
    Z[:, 5] = 3 * Z[:, 4]
    model = Model(penalty=ck.SCAD()).fit(Z, y)
    ends = model.conf_int(after_selection=True, columns=[4, 0])
    assert ends[0].tolist() == [-np.inf, np.inf]
    assert ends[1, 0] < 2 < ends[1, 1] < 3
    table = model.summary(after_selection=True, columns=[0, 9]).coefficients
    assert table.index[table.lower.notna()].tolist() == ["x0", "x9"]


def test_double_selection_refuses_what_it_cannot_stand_for():
    Z, y = draw(60, 80, [2.0])
    limited = Model(penalty=ck.SCAD(), beta_constraints=lambda beta: [beta[0] <= 9]).fit(Z, y)
    with pytest.raises(ck.ParameterError, match="cannot keep beta_constraints"):
        limited.conf_int(after_selection=True, columns=0)
    with pytest.raises(ck.DataError, match="fewer than 15 columns"):
        Model(penalty=ck.Lasso(0.01)).fit(Z, y).conf_int(after_selection=True, columns=0)


def test_columns_take_a_formulas_terms_and_bad_ones_are_refused():
    Z, y = draw(90, 2, [1.0])
    frame = pd.DataFrame({"y": y, "a": Z[:, 0], "g": np.tile(list("pqr"), 30)})
    model = ck.fit("y ~ a + g", frame, penalty=ck.SCAD())
    assert model.conf_int(after_selection=True, columns="g").shape == (2, 2)
    assert "after_selection=True" in str(model.summary())
    with pytest.raises(ck.ParameterError, match="not a column"):
        model.conf_int(after_selection=True, columns="b")
    with pytest.raises(ck.ParameterError, match="after_selection"):
        model.conf_int(after_selection="yes")
    with pytest.raises(ck.ParameterError, match="only one"):
        model.summary(after_selection=True, bootstrap=model.bootstrap(3))
