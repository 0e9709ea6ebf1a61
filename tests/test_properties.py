"""Properties that hold for all data."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from samples import as_data, example1, local_values, model, objective_at

import cqrkit as ck

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)


@st.composite
def losses(draw):
    taus = draw(st.lists(st.integers(1, 19), min_size=1, max_size=4, unique=True))
    weights = draw(st.lists(st.integers(0, 3), min_size=len(taus), max_size=len(taus)))
    assume(any(weights))
    return ck.CompositeQuantile(taus=np.array(taus) / 20, weights=weights)


@st.composite
def data_sets(draw):
    rng, n = np.random.default_rng(draw(seeds)), draw(st.integers(30, 70))
    d, p = draw(st.integers(0, 2)), draw(st.integers(1, 3))
    u, columns = rng.uniform(size=n), rng.normal(size=(n, d + p))
    y = columns.sum(axis=1) + rng.standard_t(2, size=n)
    if draw(st.booleans()):
        u, columns, y = np.round(u * 8) / 8, np.round(columns), np.round(y)
    if draw(st.booleans()):
        y = np.maximum(y, 1.0)
    weights = rng.integers(0, 4, size=n) if draw(st.booleans()) else None
    return ck.Data(y, u, columns[:, :d], columns[:, d:], weights)


def assert_optimal(problem, **values):
    best = problem.solve("HIGHS")
    assert objective_at(problem, **values) == pytest.approx(best, rel=1e-8, abs=1e-9)


@quick
@given(data_sets(), losses(), st.sampled_from([ck.Epanechnikov(), ck.Uniform(), ck.Gaussian()]))
def test_the_simplex_solves_each_stages_own_problem(data, loss, kernel):
    local = ck.LocalStage(data, loss, kernel, 0.3)
    pilot = local.solve("simplex")
    for j in (0, len(pilot.points) // 2):
        assert_optimal(local.problem(pilot.points[j]), **local_values(pilot, j))
    refit = ck.RefitStage(data, pilot)
    full = refit.solve("simplex")
    assert_optimal(refit.problem(), beta=full.beta)
    select = ck.SelectStage(full, ck.SCAD(0.3))
    selected = select.solve("simplex")
    assert_optimal(select.problem(), beta=selected.beta)
    assert pilot.solver == full.solver == selected.solver == "simplex"


@quick
@given(data_sets(), losses())
def test_the_simplex_solves_the_model_without_an_index(data, loss):
    refit = ck.RefitStage(ck.Data(data.y, z=data.z, weights=data.weights), loss=loss)
    for stage in refit, ck.SelectStage(refit, ck.Lasso(0.05)):
        fit = stage.solve("simplex")
        assert_optimal(stage.problem(), beta=fit.beta, intercepts=fit.intercepts)
        assert fit.solver == "simplex"


@settings(quick, max_examples=10)
@given(seeds, st.lists(st.floats(-6, 6), min_size=9, max_size=9), st.floats(-50, 50))
def test_the_default_fit_follows_shifts_and_rescalings(seed, powers, shift):
    X, y = example1(120, seed, idle=2)
    *scales, y_scale = 10 ** np.array(powers)
    moved = (X + shift) * scales
    plain = model(bandwidth="cv", penalty=ck.SCAD()).fit(X, y)
    other = model(bandwidth="cv", penalty=ck.SCAD()).fit(moved, (y + shift) * y_scale)
    assert other.bandwidth_ == pytest.approx(plain.bandwidth_ * scales[0])
    np.testing.assert_allclose(other.coef_ * scales[3:] / y_scale, plain.coef_, atol=1e-6)
    np.testing.assert_allclose(other.predict(moved) / y_scale - shift, plain.predict(X), atol=1e-6)


@quick
@given(seeds, st.floats(0.2, 0.6))
def test_profile_least_squares_is_the_closed_form(seed, h):
    data = as_data(*example1(100, seed))
    ones_x, smoother = np.c_[np.ones(100), data.x], np.empty((100, 100))
    pilot = ck.LocalStage(data, ck.SquaredError(), bandwidth=h).solve()
    for i, u0 in enumerate(data.u):
        t = data.u - u0
        root = np.sqrt(np.maximum(1 - (t / pilot.bandwidths[i]) ** 2, 0))
        inverse = np.linalg.pinv(root[:, None] * np.c_[ones_x, t[:, None] * ones_x])
        smoother[i] = ones_x[i] @ inverse[:3] * root
    rough = np.eye(100) - smoother
    expected = np.linalg.lstsq(rough @ data.z, rough @ data.y)[0]
    np.testing.assert_allclose(ck.RefitStage(data, pilot).solve().beta, expected, atol=1e-8)


@settings(quick, max_examples=10)
@given(seeds, losses())
def test_each_fitted_quantile_has_its_share_of_the_rows_below_it(seed, loss):
    """The optimality condition of a level's intercept, seen through the whole estimator."""
    X, y = example1(80, seed, errors="t3")
    quantiles = ck.VaryingCoefficientRegressor(loss=loss).fit(X, y).predict_quantiles(X)
    residuals = y.to_numpy()[:, None] - quantiles
    assert ((residuals < -1e-9).mean(axis=0) <= loss.taus + 1e-12).all()
    assert ((residuals <= 1e-9).mean(axis=0) >= loss.taus - 1e-12).all()


@settings(quick, max_examples=10)
@given(seeds, losses())
def test_predicted_quantiles_are_the_local_problems_own_in_rising_order(seed, loss):
    X, y = example1(80, seed, errors="t3")
    fitted = model(loss=loss, bandwidth=0.2).fit(X, y)
    data = as_data(X, y)
    local = ck.LocalStage(data.without_linear(fitted.coef_), loss, bandwidth=0.2).solve()
    levels = local.intercepts + ((local.alpha * data.x).sum(1) + data.z @ fitted.coef_)[:, None]
    predicted = fitted.predict_quantiles(X.sort_values("u"))
    np.testing.assert_allclose(predicted, np.sort(levels, axis=1), atol=1e-9)
