"""How often the intervals and bands cover, and the constancy test rejects, on Example 1.

    python benchmarks/interval_coverage.py --samples 1000 --rows 200

The bandwidth is the paper's 0.128 at 200 rows, times ``(n / 200)^(−1/5)``. Two true hypotheses are
tested: that the baseline is constant, and, in a second fit that lets it vary, that the coefficient
of ``z1`` is. The power is that for the coefficients of ``x1`` and ``x2``.
"""

import argparse
import warnings

import joblib
import numpy as np
from scipy import stats

import cqrkit as ck
from cqrkit.datasets import EXAMPLE1

LAWS = {"normal": stats.norm(), "t3": stats.t(3), "lognormal": stats.lognorm(1)}
LOSSES = {"cqr": ck.CompositeQuantile(9), "median": ck.Quantile(), "ls": ck.SquaredError()}
COLUMNS = {
    "beta": "β1, β2, β3",
    "pointwise": "pointwise: baseline, x1, x2",
    "simultaneous": "simultaneous",
    "size": "size: baseline, z1",
    "power": "power: x1, x2",
}


def covers(bands, errors, loss):
    """Tell at which points each band holds the true curve."""
    law = LAWS[errors]
    baseline = law.ppf(loss.taus).mean() if hasattr(loss, "taus") else law.mean()
    truth = np.c_[np.full(len(bands.u), baseline), EXAMPLE1.varying_coef(bands.u)]
    return (bands.lower <= truth) & (truth <= bands.upper)


def trial(n, errors, sample, options):
    """Fit one sample, and give what was covered and what was rejected."""
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    X, y = EXAMPLE1.sample(n, errors, [options.seed, n, list(LAWS).index(errors), sample])
    loss, bandwidth = LOSSES[options.loss], options.bandwidth or 0.128 * (n / 200) ** -0.2
    model = ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2"], loss=loss, bandwidth=bandwidth, refit=options.refit
    ).fit(X, y)
    source = model.bootstrap(options.bootstrap, random_state=sample) if options.bootstrap else model
    lower, upper = source.conf_int().T
    out = {"beta": (lower <= EXAMPLE1.beta) & (upper >= EXAMPLE1.beta)}
    if sample < options.band_samples:
        out["pointwise"] = covers(source.bands(), errors, loss).mean(axis=0)
        out["simultaneous"] = covers(source.bands(simultaneous=True), errors, loss).all(axis=0)
    if sample < options.test_samples:
        rejected = [test.p_value < 0.05 for test in model.constancy_test().values()]
        model.set_params(varying=["x1", "x2", "z1"], grid=np.linspace(0, 1, 41)).fit(X, y)
        out["size"] = [rejected[0], model.constancy_test("z1").p_value < 0.05]
        out["power"] = rejected[1:]
    return out


def cell(trials, key):
    """Write the percentages of one column."""
    found = [each[key] for each in trials if key in each]
    return ", ".join(f"{100 * rate:.1f}" for rate in np.mean(found, axis=0)) if found else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--band-samples", type=int, default=np.inf, help="default: all")
    parser.add_argument("--test-samples", type=int, default=np.inf, help="default: all")
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--errors", nargs="+", choices=LAWS, default=list(LAWS))
    parser.add_argument("--loss", choices=LOSSES, default="cqr")
    parser.add_argument("--refit", choices=["profile", "paper"], default="profile")
    parser.add_argument("--bandwidth", choices=["cv", "plugin", "per-curve"])
    parser.add_argument("--bootstrap", type=int, help="refits, to use in place of the formulas")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print("| n | errors |", " | ".join(COLUMNS.values()), "|")
    print("| --- " * (2 + len(COLUMNS)) + "|")
    for n in options.rows:
        for errors in options.errors:
            tasks = (joblib.delayed(trial)(n, errors, j, options) for j in range(options.samples))
            trials = joblib.Parallel(options.jobs)(tasks)
            cells = " | ".join(cell(trials, key) for key in COLUMNS)
            print(f"| {n:,} | {errors} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
