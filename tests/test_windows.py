"""Windows on a coarse or gappy index, and columns that are missing from part of it."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import as_data, example1, local_values, objective_at

import cqrkit as ck
from cqrkit.kernel._local import LocalPolynomial
from cqrkit.solvers._choice import SolverChoice

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")

AGES = [3, 7, 14, 28, 56, 90, 91, 100, 180, 365]
COUNTS = [130, 120, 60, 400, 90, 50, 20, 50, 25, 15]
VARIANTS = [
    {},
    {"loss": ck.Quantile(), "bandwidth": 17.0},
    {"loss": ck.SquaredError(), "degree": 2},
    {"bandwidth": 8.0, "grid": np.linspace(3, 365, 200)},
    {"bandwidth": 5.0, "kernel": ck.Gaussian()},
    {"bandwidth": "per-curve"},
]


def concrete(seed):
    rng, age = np.random.default_rng(seed), np.repeat(AGES, COUNTS).astype(float)
    x = rng.normal(size=len(age))
    y = 10 + 8 * np.log(age) + 5 * x + 6 * rng.normal(size=len(age))
    return pd.DataFrame({"y": y, "x": x, "age": age})


@pytest.mark.parametrize(("seed", "arguments"), list(enumerate(VARIANTS)))
def test_a_slope_between_two_close_values_is_not_extrapolated(seed, arguments):
    fitted = ck.fit("y ~ 1 | x | age", concrete(seed), **arguments)
    new = pd.DataFrame({"age": np.arange(28.0, 366), "x": 1.0})
    errors = fitted.predict(new) - (15 + 8 * np.log(new.age))
    assert abs(errors[75 - 28]) < 3.5
    assert np.abs(errors).max() < 9


def test_one_far_row_does_not_extrapolate_the_slope_of_a_varying_coefficient():
    frame = concrete(0).query("age <= 91")
    frame = pd.concat([frame, pd.DataFrame({"y": [52.0], "x": [0.0], "age": [200.0]})])
    assert ck.fit("y ~ 1 | x | age", frame, bandwidth=10).varying_coef([200]) == pytest.approx(
        5, abs=3
    )


def groups(seed=0):
    rng = np.random.default_rng(seed)
    u = np.r_[rng.uniform(0, 1, 400), rng.uniform(0.5, 1, 200)]
    b = np.arange(600) >= 400
    y = np.sin(8 * u) + b + 0.2 * rng.normal(size=600)
    return pd.DataFrame({"y": y, "u": u, "b": 1.0 * b, "a": 1.0 - b, "z": rng.normal(size=600)})


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("y ~ 1 | b | u", {}),
        ("y ~ z | a | u", {}),  # the group that is missing is the reference
        ("y ~ 1 | b | u", {"loss": ck.SquaredError(), "degree": 2, "bandwidth": 0.2}),
        ("y ~ 1 | b + z | u", {"curve_penalty": ck.CurveLasso(), "bandwidth": 0.1}),
        (
            "y ~ 1 | b | u",
            {
                "curve_constraints": lambda alpha: [alpha >= 0.5],
                "grid": np.linspace(0, 1, 41),
                "loss": ck.Quantile(),
                "bandwidth": 0.1,
            },
        ),
    ],
)
def test_a_group_that_starts_halfway_does_not_smear_the_other(formula, arguments):
    with pytest.warns(ck.WindowWarning, match=r"too little variation in '[ab]'.*unsupported"):
        fitted = ck.fit(formula, groups(), **arguments)
    u = np.linspace(0.02, 0.4, 50)
    new = pd.DataFrame({"u": u, "a": 1.0, "b": 0.0, "z": 0.0})
    assert np.sqrt(np.mean((fitted.predict(new) - np.sin(8 * u)) ** 2)) < 0.08
    gaps = np.abs(fitted.varying_coef([0.05, 0.2, 0.6, 0.9])[:, 0])  # two carried over, two fitted
    assert gaps[0] == pytest.approx(gaps[1]) and gaps == pytest.approx(1, abs=0.7)
    supported = fitted.fitted_result().supported(np.array([0.1, 0.8]))[:, :2]
    assert supported.tolist() == [["| b" in formula, False], [True, True]]


def test_the_flare_of_a_band_where_a_group_starts_does_not_flatten_its_plot():
    (ax,) = ck.plots.curves(ck.fit("y ~ 1 | b | u", groups()), names="b")
    low, high = ax.get_ylim()
    plt.close(ax.figure)
    assert -3 < low < 1 < high < 5


@pytest.mark.parametrize("bandwidth", ["cv", 1.3])
def test_a_peak_on_a_coarse_index_has_no_notch(bandwidth):
    hour = np.repeat(np.arange(24.0), 300)
    noise = 60 * np.random.default_rng(0).normal(size=len(hour))
    frame = {"y": 370 * np.exp(-(((hour - 8) / 0.8) ** 2) / 2) + noise, "hour": hour}
    curve = ck.fit("y ~ 1 | hour", frame, bandwidth=bandwidth).baseline(np.linspace(7, 9, 21))
    assert (np.diff(curve[:11]) > 0).all() and (np.diff(curve[10:]) < 0).all()
    assert bandwidth != "cv" or curve[10] == pytest.approx(370, abs=12)


@pytest.mark.parametrize("degree", [1, 2])
def test_well_filled_windows_are_untouched(degree):
    data, between = as_data(*example1(400)), np.linspace(0.01, 0.99, 40)
    fits = [
        LocalPolynomial(bandwidth=0.15, degree=degree, guarded=guarded).fit(
            data, ck.Quantile(), SolverChoice()
        )
        for guarded in (True, False)
    ]
    np.testing.assert_array_equal(fits[0].swept.coef, fits[1].swept.coef)
    np.testing.assert_array_equal(fits[0].varying_coef(between), fits[1].varying_coef(between))


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_the_guarded_fit_is_the_optimum_of_its_own_problem(solver):
    frame = groups().iloc[::4]
    stage = ck.LocalStage(ck.Data(frame.y, frame.u, frame.a, frame.z), ck.Quantile(), bandwidth=0.2)
    fit = stage.solve(solver)
    for j in np.searchsorted(fit.points, [0.1, 0.3, 0.31, 0.32, 0.33, 0.35, 0.4]):
        problem = stage.problem(fit.points[j])
        least = problem.solve(cp.HIGHS)
        assert objective_at(problem, **local_values(fit, j)) == pytest.approx(least, rel=1e-7)
