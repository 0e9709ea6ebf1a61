"""Held-out residuals: they are as large as new rows' errors, and the user's seed draws them."""

import pickle

import numpy as np
import pytest
from samples import example1, model

import cqrkit as ck


def sample(columns, effects, seed, rows=100):
    """Rows to fit, and many more to predict."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(rows + 2000, columns))
    y = Z[:, :effects].sum(axis=1) + rng.standard_t(4, len(Z))
    return (Z[:rows], y[:rows]), (Z[rows:], y[rows:])


@pytest.mark.parametrize(
    ("columns", "effects", "arguments"),
    [
        (60, 5, {"loss": ck.Quantile()}),
        (65, 5, {"loss": ck.SquaredError()}),
        (130, 20, {"loss": ck.SquaredError(), "penalty": ck.Lasso(0.02)}),
        (130, 20, {"loss": ck.Quantile(), "penalty": ck.Lasso(0.03)}),
    ],
)
def test_intervals_cover_when_the_columns_take_half_the_rows(columns, effects, arguments):
    covered = []
    for seed in range(8):
        seen, (Z, y) = sample(columns, effects, seed)
        fitted = ck.VaryingCoefficientRegressor(**arguments).fit(*seen)
        assert np.count_nonzero(fitted.coef_) > 40
        low, high = fitted.predict_interval(Z, 0.8).T
        covered.append(np.mean((low < y) & (y < high)))
    assert 0.76 < np.mean(covered) < 0.87


def test_a_fitted_quantile_that_misses_its_level_is_reported():
    seen, (Z, y) = sample(200, 3, seed=0, rows=150)
    options = {"loss": ck.Quantile(0.85), "penalty": ck.Lasso(0.015)}
    fitted = ck.VaryingCoefficientRegressor(**options).fit(*seen)
    assert np.mean(y < fitted.predict(Z)) < 0.75
    with pytest.warns(ck.CalibrationWarning, match="All are placed by the one fitted level"):
        fitted.predict_interval(Z)


X, Y = example1()
CLUSTERS = np.arange(200) % 25
USES = {
    "robust": lambda m: m.fit(X, Y).standard_errors(),
    "iid": lambda m: m.set_params(cov_type="iid").fit(X, Y).standard_errors(),
    "clusters": lambda m: m.fit(X, Y, clusters=CLUSTERS).standard_errors(),
    "quantiles": lambda m: m.fit(X, Y).predict_interval(X[:1]),
}


@pytest.mark.parametrize("name", USES)
def test_random_state_draws_the_folds(name):
    first, again, other = (USES[name](model(random_state=seed)) for seed in (1, 1, 0))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    np.testing.assert_allclose(first, other, rtol=0.2)


@pytest.mark.parametrize("random_state", [None, np.random.default_rng(5)])
def test_a_pickled_copy_has_the_same_folds_whatever_the_seed(random_state):
    fitted = model(random_state=random_state).fit(X, Y)
    errors = fitted.standard_errors()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).standard_errors(), errors)
