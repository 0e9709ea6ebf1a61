"""The 95% bands on the nine simulated designs: their coverage, width and interval score.

    python benchmarks/band_scores.py --rows 200 --samples 100
    python benchmarks/band_scores.py --rows 1000 --samples 40

The interval score (Gneiting and Raftery 2007) is the width, plus 40 times the distance by which
the truth is missed. It is given over that of mgcv's `scat` bands on the same samples. The worst
fifth is the least coverage of any curve within a fifth of the index. Under skewed errors each
method's baseline estimates another constant, so there only the two varying coefficients count.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from accuracy_designs import BETA, DESIGNS
from accuracy_mgcv import run_mgcv

import cqrkit as ck

METHODS = {
    "spline": {"smoother": "spline"},
    "spline, spread": {"smoother": "spline", "spread": "auto"},
    "kernel": {},
}
CURVES = ["baseline", "x1", "x2"]


def limits(design, sample, arguments):
    """Give the limits of the pointwise, simultaneous and "iid" bands, and β's intervals."""
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    X, y, grid = sample.drop(columns="y"), sample.y, design.grid(sample)
    model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], **arguments).fit(X, y)
    found = [model.bands(grid), model.bands(grid, simultaneous=True)]
    intervals = model.conf_int()
    if model.bandwidth_ is not None:
        model.set_params(cov_type="iid", bandwidth=model.bandwidth_).fit(X, y)
    found.append(model.bands(grid))
    return np.array([(each.lower, each.upper) for each in found]), intervals


def holds(lower, upper, truth):
    return (lower <= truth) & (truth <= upper)


def interval_score(lower, upper, truth):
    return np.mean(upper - lower + 40 * np.abs(truth - np.clip(truth, lower, upper)))


def worst_fifth(covered):
    return min(fifth.mean(axis=(0, 1)).min() for fifth in np.array_split(covered, 5, axis=1))


def one_design(name, options, folder):
    """Give each method's measures."""
    design = DESIGNS[name]
    seeds = range(options.first_seed, options.first_seed + options.samples)
    samples = [design.sample(options.rows, seed) for seed in seeds]
    found = run_mgcv(name, samples, seeds[0], folder, options.rscript)
    used = slice(int(design.errors in ("lognormal", "gamma")), None)
    centres, errors = (
        found[columns].to_numpy().reshape(len(samples), -1, 3)[:, :, used]
        for columns in (CURVES, [f"{curve}_se" for curve in CURVES])
    )
    done = np.flatnonzero(np.isfinite(centres).all(axis=(1, 2)))[: options.most]
    truth = np.array([design.truth(design.grid(samples[k]))[:, used] for k in done])
    peer = centres[done] - 1.96 * errors[done], centres[done] + 1.96 * errors[done]
    covered = holds(*peer, truth)
    table = {"mgcv": {"pointwise": 100 * covered.mean(), "worst fifth": 100 * worst_fifth(covered)}}
    for method in options.methods:
        tasks = (joblib.delayed(limits)(design, samples[k], METHODS[method]) for k in done)
        bands, intervals = map(np.array, zip(*joblib.Parallel(options.jobs)(tasks), strict=True))
        pointwise, whole, iid = bands[..., used].transpose(1, 2, 0, 3, 4)
        covered = holds(*pointwise, truth)
        table[method] = {
            "pointwise": 100 * covered.mean(),
            "worst fifth": 100 * worst_fifth(covered),
            "simultaneous": 100 * holds(*whole, truth).all(axis=1).mean(),
            "score": interval_score(*pointwise, truth) / interval_score(*peer, truth),
            "width": np.diff(pointwise, axis=0).mean() / np.diff(peer, axis=0).mean(),
            "width over iid": np.diff(pointwise, axis=0).mean() / np.diff(iid, axis=0).mean(),
            "beta": 100 * holds(intervals[:, :, 0], intervals[:, :, 1], BETA).mean(),
        }
    return pd.DataFrame(table).T


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--most", type=int, help="use only so many of the samples")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--keep", type=Path, help="a folder in which mgcv's answers are reused")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        results = pd.concat({name: one_design(name, options, folder) for name in DESIGNS})
    for method in ["mgcv", *options.methods]:
        table = results.xs(method, level=1).dropna(axis=1).copy()
        table.loc["mean"] = table.mean()
        print(f"\n{method}\n{table.round(2).to_string()}")


if __name__ == "__main__":
    main()
