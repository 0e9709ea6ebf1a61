"""Robust standard errors, bands and tests, against closed forms and in repeated samples."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from samples import example1, model
from scipy import sparse, stats

import cqrkit as ck
from cqrkit.inference._constancy import _sign_moments


def linear(loss=None, **arguments):
    return ck.VaryingCoefficientRegressor(loss=loss, **arguments)


def groups(seed, n=600):
    """A fifth of the rows have six times the spread."""
    rng = np.random.default_rng(seed)
    age, g = rng.integers(18, 65, n), 1.0 * (rng.uniform(size=n) < 0.2)
    y = 0.1 * age + 10 * g + (1 + 5 * g) * rng.normal(size=n)
    return pd.DataFrame({"age": age, "g": g, "y": y})


def tilted(n=20_000):
    """Give ``u``, a column, normal errors whose spread grows with it, and their density at 0."""
    rng = np.random.default_rng(0)
    u, column = rng.uniform(size=n), rng.normal(size=n)
    spread = np.exp(0.6 * column)
    return u, column, spread * rng.normal(size=n), stats.norm.pdf(0) / spread


@pytest.mark.parametrize("refit", ["paper", "profile"])
def test_large_samples_reach_theorem_2_2(refit):
    u, z, y, density = tilted()
    z = z + 1
    fitted = linear(ck.Quantile(), index=0, bandwidth=0.1, grid=np.linspace(0, 1, 21), refit=refit)
    fitted.fit(np.c_[u, z], y)
    z = z - (refit == "profile")  # which is the paper's refit on a centred column
    columns = np.c_[np.ones(len(z)), z]
    a1 = (columns.T * density) @ columns
    xi = columns @ np.linalg.solve(a1, [density @ z, 0])
    expected = 0.5 * np.linalg.norm(z - xi) / (density @ z**2)
    assert fitted.standard_errors() == pytest.approx([expected], rel=0.1)


def test_large_samples_reach_theorem_2_3():
    u, x, y, density = tilted()
    fitted = linear(ck.Quantile(), index=0, varying=[1], bandwidth=0.2, grid=np.linspace(0, 1, 11))
    bands = fitted.fit(np.c_[u, x], y).bands(np.linspace(0.2, 0.8, 7))
    columns = np.c_[np.ones(len(x)), x]
    inverse = np.linalg.inv((columns.T * density) @ columns)
    # The local quadratic's equivalent kernel has ∫E² = 5/4.
    variances = 5 / 4 / 0.2 * 0.25 * np.diag(inverse @ columns.T @ columns @ inverse)
    widths = (bands.upper - bands.lower).mean(axis=0)
    assert widths == pytest.approx(2 * 1.96 * np.sqrt(variances), rel=0.1)


@pytest.mark.parametrize("loss", [ck.CompositeQuantile(9), ck.Huber(1.0)], ids=repr)
def test_other_losses_reach_the_sandwich_of_their_true_law(loss):
    _, z, y, density = tilted()
    spread, fitted = stats.norm.pdf(0) / density, linear(loss).fit(z[:, None], y)
    if isinstance(loss, ck.Huber):
        scores, curvature = np.clip(y, -1, 1), 2 * stats.norm.cdf(1 / spread) - 1
    else:
        levels = np.quantile(y, loss.taus)
        scores = (loss.taus - (y[:, None] < levels)).sum(axis=1)
        curvature = stats.norm.pdf(levels, scale=spread[:, None]).sum(axis=1)
    centred = z - np.average(z, weights=curvature)
    expected = np.linalg.norm(centred * scores) / (curvature @ centred**2)
    assert fitted.standard_errors() == pytest.approx([expected], rel=0.05)


def test_a_density_that_changes_shape_and_not_spread_is_followed():
    rng, n = np.random.default_rng(0), 40_000
    g = np.arange(n) % 2
    y = np.where(g, rng.choice([-1, 1], n) + 0.6 * rng.normal(size=n), rng.laplace(size=n))
    densities = np.array([0.5, stats.norm.pdf(1, scale=0.6)])
    expected = np.sqrt(np.sum(0.25 / densities**2) / (n / 2))
    errors = linear(ck.Quantile()).fit(g[:, None], y).standard_errors()
    assert errors == pytest.approx([expected], rel=0.1)


@pytest.mark.parametrize("clustered", [False, True])
def test_least_squares_has_the_textbook_sandwich(clustered):
    frame = groups(0, 1200)
    clusters = np.arange(1200) // 3 if clustered else np.arange(1200)
    design = np.c_[np.ones(1200), frame.age, frame.g]
    rows = np.linalg.pinv(design).T
    residuals = frame.y.to_numpy() - design @ (rows.T @ frame.y)
    terms = rows * (residuals / np.sqrt(1 - (rows * design).sum(axis=1)))[:, None]  # HC2
    sums = pd.DataFrame(terms).groupby(clusters).sum().to_numpy()
    expected = (sums.T @ sums)[1:, 1:] * (400 / 399 if clustered else 1)
    fitted = linear(ck.SquaredError())
    fitted.fit(frame[["age", "g"]], frame.y, clusters=clusters if clustered else None)
    assert fitted.covariance() == pytest.approx(expected)


def test_a_small_group_gets_welchs_interval():
    rng = np.random.default_rng(0)
    y, g = rng.normal(size=2000), 1.0 * (np.arange(2000) < 10)
    welch = stats.ttest_ind(y[:10], y[10:], equal_var=False).confidence_interval()
    interval = linear(ck.SquaredError()).fit(g[:, None], y).conf_int()[0]
    assert np.ptp(interval) == pytest.approx(welch.high - welch.low, rel=0.03)


def test_copies_within_a_cluster_add_no_information():
    X, y = example1(300)
    rows = np.repeat(np.arange(300), 4)
    nudged = y.to_numpy()[rows] + 1e-3 * np.random.default_rng(0).normal(size=1200)
    once = model().fit(X, y)
    copied = model().fit(X.iloc[rows], nudged, clusters=rows)
    assert copied.standard_errors() == pytest.approx(once.standard_errors(), rel=0.2)
    widths = [np.median(each.upper - each.lower, axis=0) for each in (copied.bands(), once.bands())]
    assert widths[0] == pytest.approx(widths[1], rel=0.25)
    assert copied.constancy_test("baseline").p_value > 0.05
    drawn = copied.bootstrap(30)
    assert drawn.n_clusters == 300
    assert drawn.standard_errors() == pytest.approx(once.standard_errors(), rel=0.4)


def test_a_dummy_for_each_cluster_does_not_spoil_the_other_errors():
    rng, school = np.random.default_rng(0), np.arange(400) % 20
    z = rng.normal(size=400)
    y = z + 50 * rng.normal(size=20)[school] + rng.normal(size=400)
    frame = pd.DataFrame({"y": y, "z": z, "school": school})
    summary = ck.fit("y ~ z + C(school)", frame, clusters="school").summary()
    assert summary.coefficients.std_error["z"] == pytest.approx(1 / 20, rel=0.35)


def test_intervals_cover_when_one_group_spreads_more():
    covered = {"robust": [], "iid": []}
    for seed, cov_type in itertools.product(range(60), covered):
        lower, upper = ck.fit("y ~ age + g", groups(seed), cov_type=cov_type).conf_int()[1]
        covered[cov_type].append(lower < 10 < upper)
    assert np.mean(covered["robust"]) > 0.88 and np.mean(covered["iid"]) < 0.5


def test_bands_and_the_constancy_test_hold_when_one_group_spreads_more():
    covered, p_values = [], []
    for seed in range(30):
        fitted = ck.fit("y ~ 1 | g | age", groups(seed), bandwidth=12)
        bands = fitted.bands()
        covered.append((bands.lower[:, 1] < 10) & (bands.upper[:, 1] > 10))
        p_values.append(fitted.constancy_test("g").p_value)
    assert 0.9 < np.mean(covered) < 0.995
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_the_moments_of_random_signs_are_exact():
    vectors = np.random.default_rng(0).normal(size=(6, 3))
    copies = np.array([1, 2, 1, 3, 1, 1])
    signs = np.array(list(itertools.product([-1, 1], repeat=copies.sum())))
    squares = ((signs @ np.repeat(vectors, copies, axis=0)) ** 2).sum(axis=1)
    expected = squares.mean(), squares.var(), stats.moment(squares, 3)
    assert _sign_moments(sparse.csr_array(vectors), np.eye(3), copies) == pytest.approx(expected)


def test_a_wald_test_of_balanced_clusters_is_hotellings():
    rng, count = np.random.default_rng(0), 400
    design = np.tile([[1, 1], [1, -1], [-1, 1], [-1, -1]], (count, 1))
    y, clusters = rng.normal(size=4 * count), np.arange(4 * count) // 4
    fitted = linear(ck.SquaredError()).fit(design, y, clusters=clusters)
    slopes = y.reshape(count, 4) @ design[:4] / 4  # each cluster's own
    mean = slopes.mean(axis=0)
    squared = count * mean @ np.linalg.solve(np.cov(slopes.T), mean)
    test = fitted.wald_test([0, 1])
    assert test.statistic == pytest.approx(squared, rel=0.005)
    ratio = test.statistic * (count - 2) / (2 * (count - 1))
    assert test.p_value == pytest.approx(stats.f(2, count - 2).sf(ratio), rel=1e-4)


def test_more_hypotheses_than_clusters_are_refused():
    X, y = example1()
    fitted = linear().fit(X, y, clusters=np.arange(200) % 4)
    with pytest.raises(ck.DataError, match="at most 3 hypotheses"):
        fitted.wald_test([0, 1, 2, 3])


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    loss=st.sampled_from([ck.CompositeQuantile(3), ck.Quantile(0.8), ck.SquaredError()]),
    clustered=st.booleans(),
    power=st.floats(-8, 8),
)
def test_intervals_match_tests_and_follow_the_units(seed, loss, clustered, power):
    X, y = example1(150, seed)
    y += X.z1 * np.random.default_rng(seed + 1).normal(size=150)
    clusters = np.arange(150) % 30 if clustered else None
    fitted = linear(loss).fit(X, y, clusters=clusters)
    assert fitted.wald_test("z1", fitted.conf_int(0.9)[3, 1]).p_value == pytest.approx(0.1)
    shown = fitted.summary().coefficients.p_value["z3"]
    assert shown == pytest.approx(fitted.wald_test("z3").p_value)
    moved = linear(loss).fit(X + 100, 10**power * y, clusters=clusters)
    assert moved.standard_errors() / 10**power == pytest.approx(fitted.standard_errors(), rel=0.05)
