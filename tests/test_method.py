"""The package computes what docs/method.md defines, as implemented in plain_method.py.

The package solves the intermediate round only roughly and tabulates the mean curvatures, so the
two agree closely but not to rounding error. A band is the most delicate: the scores jump at the
errors' quantiles, so where two errors all but tie there, it can differ locally by several percent.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import plain_method as plain
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cqrkit as ck

ROWS = {"heavy tails": 300, "unequal spread": 400, "long-tailed index": 250, "little noise": 200}


def sample(name):
    rng = np.random.default_rng(0)
    n = ROWS[name]
    rank = rng.uniform(size=n)
    u = np.exp(stats.norm.ppf(rank)) if name == "long-tailed index" else rank
    x = rng.normal([0.5, 0], [1, 2], size=(n, 2))
    z = rng.normal([0, 1], [1, 3], size=(n, 2))
    z[:, 0] += rank
    errors = 0.5 * (rng.standard_t(3, n) if name == "heavy tails" else rng.normal(size=n))
    if name == "unequal spread":
        errors *= np.exp(1.5 * (rank - 0.5) + 0.3 * z[:, 0])
    second = rank**2
    if name == "little noise":  # takes a third round, and has a flat curve
        errors /= 20
        second = 1
    baseline = 2 + np.sin(2 * np.pi * rank)
    varying = x[:, 0] * np.sin(6 * np.pi * rank) + x[:, 1] * second
    return u, x, z, baseline + varying + z @ [1, -0.5] + errors


@pytest.fixture(scope="module", params=ROWS)
def case(request):
    u, x, z, y = sample(request.param)
    X = pd.DataFrame(np.column_stack([u, x, z]), columns=["u", "x1", "x2", "z1", "z2"])
    fit = plain.spline_fit(u, x, z, y)
    hessian, meat = plain.sandwich(fit)
    grid = np.quantile(u, np.linspace(0.02, 0.98, 49))
    return SimpleNamespace(
        name=request.param,
        model=ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother="spline").fit(X, y),
        fit=fit,
        grid=grid,
        covariance=plain.robust_covariance(fit, hessian, meat),
        band_errors=plain.band_errors(fit, hessian, meat, grid),
    )


def test_only_the_long_tailed_index_takes_the_rank_scale(case):
    moved = np.abs(case.fit.basis.rank_scale - case.fit.basis.own_scale).max()
    assert (moved > 0.15) == (case.name == "long-tailed index")


def test_the_linear_coefficients(case):
    gap = case.model.coef_ - case.fit.beta()
    assert_allclose(gap / np.sqrt(np.diag(case.covariance)), 0, atol=0.002)


def test_the_varying_coefficients(case):
    gap = np.asarray(case.model.varying_coef(case.grid)) - case.fit.varying(case.grid)
    assert_allclose(gap / case.band_errors, 0, atol=0.01)


def test_the_baseline(case):
    assert_allclose(case.model.baseline(case.grid), case.fit.baseline(case.grid), rtol=0, atol=6e-4)


def test_the_degrees_of_freedom(case):
    found = list(case.model.curve_df_.values())
    assert_allclose(found, case.fit.degrees_of_freedom(), rtol=0, atol=0.03)


def test_the_spread(case):
    ratio = case.model.summary().to_dict()["checks"]["spread_ratio"]
    errors, scale, _, _ = plain.errors_and_spread(case.fit)
    unequal = plain.is_clearly_unequal(errors, case.fit.columns, case.fit.fitted)
    assert (ratio is not None) == unequal == (case.name == "unequal spread")
    if unequal:
        low, high = plain.quantile(scale, [0.025, 0.975])
        assert ratio == pytest.approx(high / low, rel=1e-4)


def test_the_robust_covariance(case):
    gap = np.asarray(case.model.covariance()) - case.covariance
    errors = np.sqrt(np.diag(case.covariance))
    assert_allclose(gap / np.outer(errors, errors), 0, atol=0.003)


def test_the_bands_of_the_varying_coefficients(case):
    bands = case.model.bands(case.grid)
    half_widths = (np.asarray(bands.upper) - np.asarray(bands.lower))[:, 1:] / 2
    freedom = len(case.fit.y) - case.fit.degrees_of_freedom().sum() - len(case.fit.beta())
    assert_allclose(half_widths / stats.t.ppf(0.975, freedom), case.band_errors, rtol=0.012)
