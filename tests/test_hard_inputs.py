"""Untidy data that must fit, and give the right answer."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import as_data, example1, local_values, model, objective_at

import cqrkit as ck

SOLVERS = ["auto", "CLARABEL", "ECOS", "HIGHS"]
PLASMA = Path(__file__).parents[2] / "shared" / "data" / "plasma_retinol.csv"
X, y = example1(idle=3)
GRID = np.linspace(X.u.min(), X.u.max(), 41)
AT = np.linspace(0.05, 0.95, 7)


@pytest.fixture(scope="module")
def plain():
    return model(penalty=ck.SCAD()).fit(X, y)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
def test_units_of_the_response(solver, scale, shift):
    options = {"penalty": ck.SCAD(), "loss": ck.CompositeQuantile(3), "grid": GRID}
    expected = model(**options).fit(X, y)
    fitted = model(**options, solver=solver).fit(X, y * scale + shift)
    np.testing.assert_array_equal(fitted.coef_ == 0, expected.coef_ == 0)
    np.testing.assert_allclose(fitted.coef_ / scale, expected.coef_, atol=1e-4)
    np.testing.assert_allclose((fitted.predict(X) - shift) / scale, expected.predict(X), atol=1e-3)


@pytest.mark.parametrize("changed", [X.assign(z1=X.z1 * 1e4), X.assign(z2=X.z2 + 2000)])
def test_units_of_a_linear_column(plain, changed):
    fitted = model(penalty=ck.SCAD()).fit(changed, y)
    assert (plain.coef_ == 0).any()
    np.testing.assert_array_equal(fitted.coef_ == 0, plain.coef_ == 0)
    np.testing.assert_allclose(fitted.predict(changed), plain.predict(X), atol=1e-7)


def test_index_in_epoch_seconds(plain):
    fitted = model(penalty=ck.SCAD(), bandwidth=0.128e6).fit(X.assign(u=1.7e9 + 1e6 * X.u), y)
    curves = fitted.varying_coef(1.7e9 + 1e6 * AT)
    np.testing.assert_allclose(curves, plain.varying_coef(AT), atol=1e-6)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_index_of_dates(plain, zone):
    def dates(u):
        return pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(1000 * u, unit="D")

    fitted = model(penalty=ck.SCAD(), bandwidth=pd.Timedelta(days=128))
    fitted.fit(X.assign(u=dates(X.u)), y)
    np.testing.assert_allclose(fitted.varying_coef(dates(AT)), plain.varying_coef(AT), atol=1e-6)
    text = "2021-03-01T00:00+09:00" if zone else "2021-03-01"
    assert fitted.baseline([text]) == fitted.baseline([pd.Timestamp("2021-03-01", tz=zone)])


def test_shuffled_rows(plain):
    order = np.random.default_rng(1).permutation(len(y))
    fitted = model(penalty=ck.SCAD()).fit(X.iloc[order], y.iloc[order])
    np.testing.assert_array_equal(fitted.predict(X), plain.predict(X))


TIED = {
    "integers": (X, np.clip(np.round(y / 2 + 2), 0, 5)),
    "mostly zero": (X, np.maximum(y - np.quantile(y, 0.6), 0)),
    "every row twice": (pd.concat([X, X]), pd.concat([y, y])),
}


@pytest.mark.parametrize("name", TIED)
def test_ties_reach_the_objective_of_highs(name):
    data = as_data(*TIED[name])
    local = ck.LocalStage(data, bandwidth=0.128)
    pilot = local.solve()
    for j in range(0, 200, 40):
        problem = local.problem(pilot.points[j])
        best = problem.solve("HIGHS")
        assert objective_at(problem, **local_values(pilot, j)) == pytest.approx(best, rel=1e-8)
    refit = ck.RefitStage(data, pilot)
    best, fit = refit.problem().solve("HIGHS"), refit.solve()
    assert objective_at(refit.problem(), beta=fit.beta) == pytest.approx(best, rel=1e-8)
    assert pilot.solver == fit.solver == "simplex"


def test_a_tied_index_is_solved_once_for_each_value():
    hours = X.assign(u=np.floor(24 * X.u))
    fit = ck.LocalStage(as_data(hours, y), bandwidth=4).solve()
    np.testing.assert_array_equal(fit.points, np.arange(24))
    assert np.isfinite(
        model(bandwidth="cv").fit(hours, y).varying_coef(np.arange(0, 23, 0.5))
    ).all()


def long_tailed():
    return model(bandwidth=1.0), X.assign(u=np.exp(4 * X.u**3)), y


def plasma():
    if not PLASMA.exists():
        pytest.skip("the plasma data are absent")
    frame = pd.read_csv(PLASMA)
    fitted = ck.VaryingCoefficientRegressor("BETADIET", bandwidth=1500)
    return fitted, frame[["BETADIET", "AGE", "QUETELET", "FIBER", "FAT"]], frame.BETAPLASMA


@pytest.mark.parametrize("case", [long_tailed, plasma])
def test_sparse_windows_are_widened_with_one_warning(case):
    fitted, frame, response = case()
    with pytest.warns(ck.WindowWarning, match="widened") as caught:
        fitted.fit(frame, response)
    assert len(caught) == 1
    assert np.isfinite(fitted.predict(frame)).all()


def test_a_varying_column_that_is_zero_on_one_side():
    with pytest.warns(ck.WindowWarning, match="'x2'") as caught:
        fitted = model(bandwidth=0.1).fit(X.assign(x2=(X.x2 > 0) & (X.u > 0.5)), y)
    assert len(caught) == 1
    assert np.isfinite(fitted.varying_coef(AT)).all()


@pytest.mark.filterwarnings("ignore::cqrkit.errors.WindowWarning")
@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_solvers_agree_on_a_narrow_gaussian_kernel(solver):
    arguments = {"kernel": ck.Gaussian(), "bandwidth": 0.02, "loss": ck.CompositeQuantile(3)}
    expected, fitted = (model(solver=name, **arguments).fit(X, y) for name in ("auto", solver))
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-3)


@pytest.mark.parametrize("lam", [0, 1e-9])
def test_scad_weights_of_zero_give_the_unpenalised_fit(lam):
    fitted = model(penalty=ck.SCAD(lam)).fit(X, y)
    np.testing.assert_allclose(fitted.coef_, model().fit(X, y).coef_, atol=1e-12)


def test_integer_weights_are_repeated_rows():
    counts = np.random.default_rng(2).integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    weighted = model(penalty=ck.SCAD(), bandwidth=0.2).fit(X, y, sample_weight=counts)
    repeated = model(penalty=ck.SCAD(), bandwidth=0.2).fit(X.iloc[rows], y.iloc[rows])
    np.testing.assert_allclose(weighted.predict(X.iloc[rows]), repeated.predict(X.iloc[rows]))
    refit = ck.RefitStage(ck.Data(y, z=X, weights=counts), loss=ck.SquaredError()).solve()
    expected = np.linalg.lstsq(np.c_[np.ones(len(rows)), X.iloc[rows]], y.iloc[rows])[0]
    np.testing.assert_allclose(refit.beta, expected[1:])


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_one_gross_outlier(solver):
    clean = model(penalty=ck.SCAD(), bandwidth="cv").fit(X, y)
    fitted = model(penalty=ck.SCAD(), bandwidth="cv", solver=solver)
    fitted.fit(X, y.mask(y.index == 7, 1e12))
    np.testing.assert_allclose(fitted.coef_, clean.coef_, atol=0.08)
    assert fitted.bandwidth_ == pytest.approx(clean.bandwidth_, rel=0.25)


@pytest.mark.filterwarnings("ignore::cqrkit.errors.WindowWarning")
@pytest.mark.parametrize("columns", [["u"], ["z1", "w0"]])
def test_one_far_row_does_not_make_columns_collinear(columns):
    far = X.copy()
    far.loc[3, columns] = 1e7
    fitted = model().fit(far, y + 2 * (far.z1 - X.z1))
    np.testing.assert_allclose(fitted.coef_[:3], model().fit(X, y).coef_[:3], atol=0.15)


def test_more_linear_columns_than_a_window_has_rows():
    wide, response = example1(idle=57)
    with pytest.warns(ck.WindowWarning, match="widened"):
        model().fit(wide, response)
    fitted = model(penalty=ck.SCAD()).fit(wide, response)  # its pilot takes only the likely columns
    np.testing.assert_allclose(fitted.coef_[:2], [2, 1], atol=0.5)
    assert np.count_nonzero(fitted.coef_[3:]) <= 5


ROUNDED = (X * 64).round().assign(u=(X.u * 1024).round(), z3=X.z3)
CONTAINERS = {
    "lists": ROUNDED.to_numpy().tolist(),
    "float32": ROUNDED.to_numpy(np.float32),
    "integers": ROUNDED.to_numpy(int),
    "booleans": ROUNDED.astype({"z3": bool}),
    "nullable": ROUNDED.astype("Int64").astype({"z3": "boolean", "x1": "Float64"}),
    "polars": pl.DataFrame(ROUNDED.to_dict("list")),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(kind):
    arguments = {"index": 0, "varying": [1, 2], "bandwidth": 150}
    expected = model(**arguments).fit(ROUNDED.to_numpy(), y.to_numpy()).predict(ROUNDED.to_numpy())
    table = CONTAINERS[kind]
    np.testing.assert_array_equal(model(**arguments).fit(table, list(y)).predict(table), expected)


def test_outside_the_range_the_curves_hold_their_edge_values(plain):
    with pytest.warns(ck.ExtrapolationWarning, match="2 of 2 values of 'u'") as caught:
        outside = plain.predict(X[:2].assign(u=[-3, 9]))
    assert len(caught) == 1
    np.testing.assert_array_equal(outside, plain.predict(X[:2].assign(u=[X.u.min(), X.u.max()])))


@pytest.mark.filterwarnings("ignore:Cross-validation chose")
@pytest.mark.parametrize("loss", [ck.CompositeQuantile(), ck.SquaredError(), ck.Huber()])
@pytest.mark.parametrize("slope", [0, 2])
def test_a_constant_response_and_an_exact_fit(loss, slope):
    fitted = model(loss=loss, bandwidth="cv", penalty=ck.SCAD()).fit(X, 3 + slope * X.z1)
    np.testing.assert_allclose(fitted.coef_, [slope, 0, 0, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(fitted.predict(X), 3 + slope * X.z1, atol=1e-5)
    assert not fitted.coef_[1:].any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_residuals_that_differ_by_rounding_are_ties_for_a_penaltys_units(solver):
    rng = np.random.default_rng(0)
    columns, beta = 1.0 * (rng.normal(size=(200, 6)) > 0), [2, 1, 1, 0, 0, 0]
    response = columns @ beta + rng.choice([-1, 0, 1], 200, p=[0.2, 0.6, 0.2])
    for penalty, expected in (ck.ElasticNet(0.001), beta), (ck.SCAD(1000.0), 0):
        fitted = ck.VaryingCoefficientRegressor(loss=ck.Quantile(), penalty=penalty, solver=solver)
        np.testing.assert_allclose(fitted.fit(columns, response).coef_, expected, atol=1e-5)
