"""A bandwidth for each curve."""

import pickle

import numpy as np
import pytest
from samples import as_data, example1, model

import cqrkit as ck
from cqrkit.kernel._local import LocalPolynomial
from cqrkit.kernel._per_curve import backfit
from cqrkit.kernel._window_curves import Grid
from cqrkit.solvers._choice import SolverChoice

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.WindowWarning")

X, y = example1(300)
AT = np.linspace(0.02, 0.98, 97)
TRUTH = np.sin(np.outer(AT, [6 * np.pi, 2 * np.pi]))


def per_curve(**arguments):
    return model(bandwidth="per-curve", **arguments)


@pytest.mark.parametrize("degree", [1, 2])
def test_rougher_curves_get_narrower_windows_and_beta_keeps_the_common_one(degree):
    fitted, common = (model(bandwidth=h, degree=degree).fit(X, y) for h in ("per-curve", "cv"))
    baseline, rough, smooth = fitted.curve_bandwidths_
    assert rough < smooth < baseline
    assert fitted.bandwidth_ == common.bandwidth_
    np.testing.assert_array_equal(fitted.coef_, common.coef_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


@pytest.mark.filterwarnings("ignore:.*the widest it tried")
def test_it_is_more_accurate_than_one_bandwidth():
    def error(fitted):
        fits = (fitted.fit(*example1(seed=seed, errors="t3")) for seed in range(8))
        return np.median([np.mean((each.varying_coef(AT) - TRUTH) ** 2) for each in fits])

    assert error(per_curve(degree=2)) < 0.8 * error(model())


def test_least_squares_backfitting_solves_its_fixed_point_equations():
    table, response = example1(150)
    data, widths = as_data(table, response).without_linear([2, 1, 0.5]), np.array([0.6, 0.12, 0.25])
    columns = np.c_[np.ones(150), data.x - data.x.mean(axis=0)]
    t, system, sides = data.u - data.u[:, None], np.eye(450), []
    for j, h in enumerate(widths):
        design = np.stack([columns[:, k] * t**power for k in sorted({j, 0}) for power in (0, 1)], 1)
        weighted = design * ck.Epanechnikov().weight(t / h)[:, None]
        smoother = np.linalg.solve(weighted @ design.transpose(0, 2, 1), weighted)[:, -2]
        sides.append(smoother @ data.y)
        for k in {0, 1, 2} - {j}:
            system[150 * j : 150 * (j + 1), 150 * k : 150 * (k + 1)] = smoother * columns[:, k]
    expected = np.linalg.solve(system, np.concatenate(sides)).reshape(3, 150).T
    local, how = LocalPolynomial(bandwidth=0.15), (ck.SquaredError(), SolverChoice())
    start = local.fit(data, *how)
    start = Grid(start.points, start.coefficients_at(start.points), start.solver)
    points, coef, _ = backfit(start, data, local, *how, widths)
    found = np.column_stack([np.interp(data.u, points, curve) for curve in coef.T])
    assert np.abs(found - expected)[:, 1:].mean() < 0.02
    fit = found[:, 0] + (found[:, 1:] * data.x).sum(axis=1)
    assert np.abs(fit - (expected * columns).sum(axis=1)).mean() < 0.02


def test_it_follows_shifts_and_rescalings_and_resists_an_outlier():
    plain = per_curve(degree=2).fit(X, y)
    moved = per_curve(degree=2).fit((X + 30) * 100, 1e-4 * y + 5)
    np.testing.assert_allclose(moved.curve_bandwidths_, 100 * plain.curve_bandwidths_)
    np.testing.assert_allclose(1e4 * (moved.predict((X + 30) * 100) - 5), plain.predict(X), 0, 1e-5)
    spoilt = per_curve(degree=2).fit(X, y.mask(y.index == 7, 1e12))
    assert np.abs(spoilt.varying_coef(AT) - plain.varying_coef(AT)).mean() < 0.05


def test_a_flat_baseline_is_not_warned_of_and_keeps_an_uneven_spread():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(size=500), 2)
    noise = np.repeat(rng.normal(size=500), 2) * np.tile([1, -1], 500)  # so the centre is exactly 0
    fitted = ck.VaryingCoefficientRegressor(0, bandwidth="per-curve")
    fitted.fit(u[:, None], noise * (1.2 + np.sin(2 * np.pi * u)))
    assert fitted.curve_bandwidths_[0] == pytest.approx(2, rel=0.03)
    assert not fitted.warnings_
    wide, narrow = np.ptp(fitted.predict_quantiles([[0.25], [0.75]]), axis=1)
    assert wide > 4 * narrow


def test_a_varying_column_at_the_widest_bandwidth_is_named():
    with pytest.warns(ck.CqrkitWarning, match="widest") as caught:
        fitted = per_curve().fit(X, 1 + X.u * X.x1 - X.x2)
    assert sum("For 'x" in str(each.message) for each in caught) == 2
    assert not any("baseline" in each for each in fitted.warnings_)
    np.testing.assert_allclose(fitted.varying_coef(AT), np.c_[AT, -np.ones(97)], atol=1e-6)


def test_dropped_curves_stay_zero_and_the_path_is_kept():
    table, response = example1(400, idle=1)
    fitted = per_curve(varying=["x1", "w0", "x2"], curve_penalty=ck.CurveLasso())
    curves = fitted.fit(table, response).varying_coef(AT)
    assert not curves[:, 1].any()
    assert np.isinf(fitted.curve_bandwidths_).tolist() == [False, False, True, False]
    assert np.mean((curves[:, ::2] - TRUTH) ** 2) < 0.1
    assert fitted.curve_path_ is not None


def test_constraints_on_the_curves_are_refused():
    with pytest.raises(ck.ParameterError, match="cannot hold curve_constraints"):
        per_curve(curve_constraints=lambda alpha: [alpha >= 0]).fit(X, y)
