"""What each part of the rules for the smoothness, the spread and the sandwich guards against.

Where a constant can switch a part off, its test shows that the result is worse without it.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import cqrkit as ck


def spline(u, y, **arguments):
    arguments = {"smoother": "spline"} | arguments
    return ck.VaryingCoefficientRegressor(0, **arguments).fit(u[:, None], y)


def squared_error(curve, index=lambda u: u, noise=0.5, samples=16):
    errors = []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        u = index(rng.uniform(size=300))
        fitted = spline(u, curve(u) + noise * rng.normal(size=300))
        errors.append(np.mean((fitted.fitted_ - curve(u)) ** 2))
    return np.mean(errors)


@pytest.mark.parametrize(
    ("constant", "without", "case"),
    [
        ("effects._priors._PEAK_CHANCE", 1e-300, [lambda u: 3 * np.exp(-((u - 0.4) ** 2) / 0.003)]),
        ("effects._priors._UNEVEN", np.inf, [np.log, lambda u: np.exp(6 * u)]),
        ("additive._smoothness._COST", 0.0, [lambda u: 2 * u]),
        ("additive._smoothness._FLAT_ODDS", 1e-300, [np.zeros_like]),
        ("additive._averaging.MIN_PRIOR_VARIANCE", 0.01, [lambda u: 0.5 * u]),
    ],
)
def test_each_part_of_the_prior_lowers_the_error(constant, without, case, monkeypatch):
    with_it = squared_error(*case)
    monkeypatch.setattr(f"cqrkit.{constant}", without)
    assert with_it < 0.95 * squared_error(*case)


def sunshine(hour, rng):
    clear = 100 * np.maximum(0, np.sin((hour - 6) * np.pi / 12))
    return clear, clear * rng.beta(4, 2, len(hour))


@pytest.mark.parametrize("spread", [None, "auto"])
def test_zeros_at_night_do_not_make_the_day_rough(spread):
    errors, intervals = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        hour = rng.uniform(0, 24, 1000)
        clear, y = sunshine(hour, rng)
        fitted = spline(hour, y, spread=spread)
        assert fitted.curve_df_["baseline"] < 20
        # The deciles of Beta(4, 2) have the mean 0.673, and its median is 0.686.
        errors.append(np.sqrt(np.mean((fitted.fitted_ - 0.68 * clear)[clear > 0] ** 2)))
        with warnings.catch_warnings(action="ignore", category=ck.CalibrationWarning):
            intervals.append(fitted.predict_interval([[12]], 0.9)[0])
    assert np.mean(errors) < 1.8
    if spread:
        assert np.mean(intervals, axis=0) == pytest.approx([34.3, 92.4], abs=4)


def test_the_median_of_a_daily_cycle_with_zeros_at_night():
    hour = np.arange(15 * 96) / 4
    options = {"loss": ck.Quantile(), "smoother": ck.Spline(period=24), "spread": "auto"}
    for seed in range(3):
        fitted = spline(hour, sunshine(hour, np.random.default_rng(seed))[1], **options)
        assert fitted.baseline([12])[0] == pytest.approx(68.6, abs=4)


def test_the_rounding_does_not_reach_past_a_short_tail():
    rng = np.random.default_rng(0)
    u = rng.uniform(size=1000)
    fitted = spline(u, np.sin(6 * u) + rng.exponential(size=1000), loss=ck.Quantile(0.05))
    assert np.mean(fitted.residuals_ < 0) == pytest.approx(0.05, abs=0.015)


def test_bands_at_the_chosen_penalty_would_miss_what_noise_hides(monkeypatch):
    def coverage():
        held = []
        for seed in range(40):
            rng = np.random.default_rng(seed)
            u = rng.uniform(size=150)
            bands = spline(u, 0.35 * np.sin(7 * u) + rng.normal(size=150)).bands()
            truth = 0.35 * np.sin(7 * bands.u)[:, None]
            held.append((bands.lower <= truth) & (truth <= bands.upper))
        return np.mean(held)

    with_it = coverage()
    monkeypatch.setattr("cqrkit.additive._smoothness._UNDERSMOOTHING", 1.0)
    assert coverage() < 0.9 < with_it


def test_the_modelled_density_steadies_the_error_of_a_rare_dummy(monkeypatch):
    def unsteadiness():
        errors = []
        for seed in range(30):
            y = np.random.default_rng(seed).normal(size=200)
            frame = pd.DataFrame({"y": y, "g": 1.0 * (np.arange(200) < 8)})
            errors.append(ck.fit("y ~ g", frame, loss=ck.Quantile()).standard_errors()[0])
        return np.std(np.log(errors))

    with_it = unsteadiness()
    monkeypatch.setattr("cqrkit.inference._row_scores._CAUTION", 0.01)
    assert with_it < unsteadiness() / 3


def test_a_dummy_of_one_row_has_about_the_error_of_one_row():
    for seed in range(5):
        y = np.random.default_rng(seed).normal(size=200)
        frame = pd.DataFrame({"y": y, "g": 1.0 * (np.arange(200) < 1)})
        error = ck.fit("y ~ g", frame, loss=ck.SquaredError()).standard_errors()[0]
        assert error == pytest.approx(1, abs=0.3)
