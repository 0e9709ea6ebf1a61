"""The curves' accuracy on the paper's Example 1, beside R's mgcv on the same samples.

    python benchmarks/accuracy_mgcv.py --samples 100

ASE is the paper's: the squared error of the two varying coefficients, summed, and averaged over
200 even points of [0, 1]. The baseline's is given apart, and about its own mean, since skewed
errors shift each method's baseline by another constant.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

import cqrkit as ck

ERRORS = ["normal", "t3", "mixture", "lognormal"]
GRID = np.linspace(0, 1, 200)
TRUTH = np.c_[np.sin(6 * np.pi * GRID), np.sin(2 * np.pi * GRID)]
METHODS = {
    "h=0.128": {"bandwidth": 0.128},
    "plugin": {"bandwidth": "plugin"},
    "cv": {},
    "per-curve": {"bandwidth": "per-curve"},
    "per-curve, degree 2": {"bandwidth": "per-curve", "degree": 2},
}


def draw(errors, count):
    return [ck.datasets.make_example1(200, errors, random_state=seed) for seed in range(count)]


def cqrkit_curves(samples, arguments):
    """Give the baseline and the two varying coefficients, as (samples, 200, 3)."""
    model, curves = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], **arguments), []
    with warnings.catch_warnings(action="ignore", category=ck.CqrkitWarning):
        for X, y in samples:
            model.fit(X, y)
            curves.append(np.c_[model.baseline(GRID), model.varying_coef(GRID)])
    return np.array(curves)


def has_mgcv():
    command = ["Rscript", "-e", "library(mgcv)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def mgcv_curves(samples, saved):
    """Give the same from mgcv, which is run unless the file already holds its answers."""
    if not saved.exists():
        given = saved.with_suffix(".samples.csv")
        pd.concat(X.assign(y=y, sample=k) for k, (X, y) in enumerate(samples)).to_csv(given)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), given, saved], check=True)
    return pd.read_csv(saved).to_numpy().reshape(len(samples), len(GRID), 3)


def ase(curves):
    return ((curves[..., 1:] - TRUTH) ** 2).mean(axis=1).sum(axis=1)


def describe(curves, peer):
    """Give medians, and the ratio to the peer's with its bootstrap standard error."""
    ours = ase(curves)
    row = {"median ASE": np.median(ours), "mean ASE": ours.mean()}
    row["baseline"] = np.median(curves[..., 0].var(axis=1))
    if peer is not None:
        theirs = ase(peer)
        picks = np.random.default_rng(0).integers(len(ours), size=(2000, len(ours)))
        row["ratio of medians"] = np.median(ours) / np.median(theirs)
        row["its s.e."] = np.std(np.median(ours[picks], axis=1) / np.median(theirs[picks], axis=1))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--keep", type=Path, help="a folder in which mgcv's answers are reused")
    options = parser.parse_args()
    if not (with_peer := has_mgcv()):
        print("R with mgcv is not installed, so only cqrkit is measured.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for errors in ERRORS:
            samples, saved = draw(errors, options.samples), f"{errors}-{options.samples}.csv"
            peer = mgcv_curves(samples, folder / saved) if with_peer else None
            if with_peer and not (done := np.isfinite(peer).all(axis=(1, 2))).all():
                print(f"\nmgcv did not finish {np.sum(~done)} samples; no method gets those.")
                samples, peer = list(compress(samples, done)), peer[done]
            curves = {"mgcv": peer} if with_peer else {}
            curves |= {name: cqrkit_curves(samples, METHODS[name]) for name in options.methods}
            table = pd.DataFrame({name: describe(each, peer) for name, each in curves.items()})
            print(f"\n{errors} errors, {len(samples)} samples\n{table.T.round(3)}", flush=True)


if __name__ == "__main__":
    main()
