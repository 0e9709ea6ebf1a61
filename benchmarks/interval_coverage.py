"""How often the intervals and bands cover, and the constancy test rejects, with the defaults.

    python benchmarks/interval_coverage.py --rows 200 --samples 400

The truth is ``y = sin(6πu) x1 + x2 + 2 z1 + z2 + 0.5 g + ε``. The index is uniform, ``g`` is 1 in
a fifth of the rows, and the other columns are normal with correlation 0.5. The baseline and the
coefficient of ``x2`` are constant, so their tests give the size, and that of ``x1`` the power.
Each case is one kind of error. Every fit chooses its own smoothness, as a user's would.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import cqrkit as ck

BETA = np.array([2, 1, 0.5])
CLUSTERS = 50
CASES = {
    "equal": "equal spread",
    "group": "3 times the spread where g = 1",
    "abs": "spread 0.3 + abs(z1)",
    "index": "spread exp(2u); z1 spreads too",
    "exp": "spread exp(0.6 z1)",
    "clusters": f"{CLUSTERS} clusters",
    "lognormal": "log-normal",
}
LOSSES = {"cqr": ck.CompositeQuantile(9), "median": ck.Quantile(), "ls": ck.SquaredError()}
HEADINGS = {
    "beta": "β1, β2, β3",
    "pointwise": "pointwise, worst fifth",
    "simultaneous": "simultaneous",
    "size": "size",
    "power": "power",
    "iid": 'β with "iid"',
    "width": 'width over "iid": β, bands',
    "notes": "notes: spread, correlation",
}


def draw(case, n, seed):
    """Give ``X``, ``y`` and the clusters, if the case has any."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(size=n)
    x1, x2, z1, z2 = np.sqrt(0.5) * (rng.normal(size=(4, n)) + rng.normal(size=n))
    g = 1.0 * (rng.uniform(size=n) < 0.2)
    errors, clusters = rng.normal(size=n), None
    if case == "group":
        errors *= 1 + 2 * g
    elif case == "abs":
        errors *= 0.3 + np.abs(z1)
    elif case == "index":
        errors *= np.exp(2 * u)
        z1 *= 0.5 + 1.5 * u
    elif case == "exp":
        errors *= np.exp(0.6 * z1)
    elif case == "lognormal":
        errors = np.exp(errors)
    elif case == "clusters":  # they share half the variance of the errors and of z2, and all of g
        clusters = np.arange(n) % CLUSTERS
        errors = np.sqrt(0.5) * (errors + rng.normal(size=CLUSTERS)[clusters])
        z2 = np.sqrt(0.5) * (z2 + rng.normal(size=CLUSTERS)[clusters])
        g = 1.0 * (clusters < 0.4 * CLUSTERS)
    y = np.sin(6 * np.pi * u) * x1 + x2 + np.c_[z1, z2, g] @ BETA + errors
    return pd.DataFrame({"u": u, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "g": g}), y, clusters


def holds_curves(bands, case, loss):
    """Tell at which points each band holds the true curve."""
    law = stats.lognorm(1) if case == "lognormal" else stats.norm()
    baseline = law.ppf(loss.taus).mean() if hasattr(loss, "taus") else law.mean()
    truth = np.c_[baseline + 0 * bands.u, np.sin(6 * np.pi * bands.u), 1 + 0 * bands.u]
    return (bands.lower <= truth) & (truth <= bands.upper)


def holds_beta(intervals):
    """Tell which intervals hold the true coefficients."""
    return (intervals[:, 0] <= BETA) & (intervals[:, 1] >= BETA)


def trial(n, case, loss, sample, options):
    """Fit one sample, and give what was covered and what was rejected."""
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    X, y, clusters = draw(case, n, [options.seed, n, list(CASES).index(case), sample])
    model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], loss=loss, refit=options.refit)
    model.set_params(smoother=options.smoother, spread=options.spread)
    model.fit(X, y, clusters=clusters)
    source = model.bootstrap(options.bootstrap, random_state=sample) if options.bootstrap else model
    intervals = source.conf_int()
    out = {"beta": holds_beta(intervals)}
    if sample >= options.curve_samples:
        return out
    bands = source.bands()
    fifths = np.array_split(holds_curves(bands, case, loss), 5)
    out["pointwise"] = [fifth.mean(axis=0) for fifth in fifths]
    out["simultaneous"] = holds_curves(source.bands(simultaneous=True), case, loss).all(axis=0)
    baseline, x1, x2 = (test.p_value < 0.05 for test in model.constancy_test().values())
    out["size"], out["power"] = [baseline, x2], [x1]
    checks = model.summary().to_dict()["checks"]
    out["notes"] = [checks[key] is not None for key in ("spread_ratio", "serial_correlation")]
    if sample < options.iid_samples and options.smoother == "kernel" and not options.spread:
        iid = model.set_params(cov_type="iid", bandwidth=model.bandwidth_).fit(X, y)
        out["iid"] = holds_beta(iid.conf_int())
        if case == "equal":
            plain = iid.bands()
            of_beta = np.mean(np.diff(intervals) / np.diff(iid.conf_int()))
            of_bands = np.median((bands.upper - bands.lower) / (plain.upper - plain.lower))
            out["width"] = [of_beta, of_bands]
    return out


def cell(trials, key):
    """Write the figures of one column."""
    found = [each[key] for each in trials if key in each]
    if not found:
        return ""
    means = np.mean(found, axis=0)
    if key == "width":
        return ", ".join(f"{ratio:.2f}" for ratio in means)
    if key == "pointwise":
        means = means.min(axis=0)
    return ", ".join(f"{100 * rate:.1f}" for rate in means)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--curve-samples", type=int, default=np.inf, help="default: all")
    parser.add_argument("--iid-samples", type=int, default=0, help='to fit with "iid" as well')
    parser.add_argument("--refit", choices=["profile", "paper"], default="profile")
    parser.add_argument("--smoother", choices=["kernel", "spline"], default="kernel")
    parser.add_argument("--spread", choices=["auto"])
    parser.add_argument("--bootstrap", type=int, help="refits, to use in place of the formulas")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print("| n | loss | errors |", " | ".join(HEADINGS.values()), "|")
    print("| --- " * (3 + len(HEADINGS)) + "|")
    for n in options.rows:
        for name in options.losses:
            for case in options.cases:
                tasks = (
                    joblib.delayed(trial)(n, case, LOSSES[name], sample, options)
                    for sample in range(options.samples)
                )
                trials = joblib.Parallel(options.jobs)(tasks)
                cells = " | ".join(cell(trials, key) for key in HEADINGS)
                print(f"| {n:,} | {name} | {CASES[case]} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
