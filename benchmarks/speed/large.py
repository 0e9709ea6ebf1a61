"""Large data: growth in time and memory, the automatic grid, and two workers."""

from functools import partial
from timeit import timeit

import numpy as np
from common import (
    bandwidth,
    best_time,
    example,
    in_new_process,
    model,
    peak_gigabytes,
    row,
    warm_up,
)
from scipy.stats import norm

import cqrkit as ck


def growth():
    peak_gigabytes()  # skips the section where it cannot be measured
    row("n", "fit (s)", "standard errors and bands (s)", "peak memory (GB)", head=True)
    results = {n: in_new_process("large", f"measure({n})") for n in (100_000, 1_000_000)}
    for n, figures in results.items():
        row(f"{n:,}", *figures)
    row('1,000,000, bandwidth="cv"', *in_new_process("large", "measure(1_000_000, 'cv')"))
    print(f"\nThe time of the fit grows {results[1_000_000][0] / results[100_000][0]:.1f} times.")


def measure(n, rule=0.05):
    warm_up()
    X, y = ck.datasets.make_example2(n)
    estimator = model(n, bandwidth=rule, penalty=ck.SCAD())
    fit, _ = best_time(lambda: estimator.fit(X, y), 5)
    inference, _ = best_time(lambda: (estimator.standard_errors(), estimator.bands()), 1e-9)
    return fit, inference, peak_gigabytes()


def grid():
    """The largest difference from the exact fit, in standard errors under the true error law."""
    row("loss", "n", "β", "curves, at 1,000 points", head=True)
    at = np.linspace(0.001, 0.999, 1000)
    for name, loss in ("CQR9", ck.CompositeQuantile(9)), ("median", ck.Quantile()):
        for n in 5000, 20_000, 100_000:
            X, y = example(n)
            exact, auto = (model(n, loss=loss, grid=grid).fit(X, y) for grid in ("exact", "auto"))
            beta = np.abs(auto.coef_ - exact.coef_) / exact.standard_errors()
            first, second = (np.c_[fit.baseline(at), fit.varying_coef(at)] for fit in (exact, auto))
            variances = ck.efficiency(norm(), loss).r2 * np.array([sandwich(X, u0) for u0 in at])
            row(name, f"{n:,}", beta.max(), (np.abs(first - second) / np.sqrt(variances)).max())


def sandwich(X, u0):
    """The variances of a local linear fit's curves, for errors of variance 1."""
    t = (X.u.to_numpy() - u0) / bandwidth(len(X))
    rows = np.abs(t) < 1
    ones_x = np.c_[np.ones(rows.sum()), X.x1.to_numpy()[rows], X.x2.to_numpy()[rows]]
    design = np.c_[ones_x, t[rows, None] * ones_x]
    weighted = design.T * (1 - t[rows] ** 2)
    return (np.linalg.solve(weighted @ design, weighted)[:3] ** 2).sum(axis=1)


def workers():
    """One and two workers take turns, so that a busy spell of the machine falls on both."""
    warm_up()
    row("fit", "one worker (s)", "two (s)", "times as fast", "largest difference", head=True)
    for n, grid, turns in (20_000, "exact", 5), (200_000, "auto", 5), (1_000_000, "auto", 3):
        X, y = example(n)
        models = [model(n, grid=grid, n_jobs=k) for k in (1, 2)]
        times = [
            [timeit(partial(each.fit, X, y), number=1) for each in models] for _ in range(turns)
        ]
        (one, two), (first, second) = np.min(times, axis=0), (each.predict(X) for each in models)
        row(f"n = {n:,}, {grid} grid", one, two, one / two, np.abs(first - second).max())
