"""The curves' accuracy on nine simulated designs, beside R's mgcv on the same samples.

    python benchmarks/accuracy_mgcv.py --rows 200 --samples 50
    python benchmarks/accuracy_mgcv.py --rows 2000 --samples 20

Each cell is a method's median ASE over that of mgcv's `scat` fit, with its bootstrap standard
error. `accuracy_designs.py` defines the designs and the ASE.
"""

import argparse
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy_designs import DESIGNS, ase

import cqrkit as ck

METHODS = {
    "spline, spread": {"smoother": "spline", "spread": "auto"},
    "spline": {"smoother": "spline"},
    "kernel": {},
    "per-curve, degree 2": {"bandwidth": "per-curve", "degree": 2},
}


def cqrkit_curves(design, sample, arguments):
    """Give the baseline and the two varying coefficients, as (200, 3)."""
    model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], **arguments)
    with warnings.catch_warnings(action="ignore", category=ck.CqrkitWarning):
        model.fit(sample.drop(columns="y"), sample.y)
    grid = design.grid(sample)
    return np.c_[model.baseline(grid), model.varying_coef(grid)]


def run_mgcv(name, samples, first_seed, folder, rscript):
    """Write mgcv's curves and times to a file, unless it is there already, and read it."""
    design = DESIGNS[name]
    stem = f"{re.sub('[^a-z0-9]+', '-', name)}-{len(samples[0])}-{first_seed}-{len(samples)}"
    saved = folder / f"{stem}.csv"
    if not saved.exists():
        rows, grids = saved.with_suffix(".rows"), saved.with_suffix(".grids")
        pd.concat(each.assign(sample=k) for k, each in enumerate(samples)).to_csv(rows)
        points = [pd.DataFrame({"u": design.grid(s), "sample": k}) for k, s in enumerate(samples)]
        pd.concat(points).to_csv(grids)
        subprocess.run([rscript, Path(__file__).with_suffix(".R"), rows, grids, saved], check=True)
    return pd.read_csv(saved)


def ratio_of_medians(ours, theirs):
    """Give the ratio, and its bootstrap standard error."""
    picks = np.random.default_rng(0).integers(len(ours), size=(2000, len(ours)))
    draws = np.median(ours[picks], axis=1) / np.median(theirs[picks], axis=1)
    return np.median(ours) / np.median(theirs), draws.std()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--samples", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--keep", type=Path, help="a folder in which mgcv's answers are reused")
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.samples)
    ratios = {method: [] for method in options.methods}
    print(f"{'':28}{'mgcv ASE':>10}" + "".join(f"{method:>22}" for method in ratios))
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name, design in DESIGNS.items():
            samples = [design.sample(options.rows, seed) for seed in seeds]
            found = run_mgcv(name, samples, seeds[0], folder, options.rscript)
            peer = found[["baseline", "x1", "x2"]].to_numpy().reshape(len(samples), -1, 3)
            done = np.flatnonzero(np.isfinite(peer).all(axis=(1, 2)))
            theirs = np.array([ase(design, samples[k], peer[k]) for k in done])
            line = f"{name:28}{np.median(theirs):10.4f}"
            for method, column in ratios.items():
                curves = [cqrkit_curves(design, samples[k], METHODS[method]) for k in done]
                ours = [ase(design, samples[k], each) for k, each in zip(done, curves, strict=True)]
                ratio, error = ratio_of_medians(np.array(ours), theirs)
                column.append(ratio)
                line += f"{ratio:15.2f} ± {error:.2f}"
            if lost := len(samples) - len(done):
                line += f"  (mgcv did not finish {lost} samples; no method gets those)"
            print(line, flush=True)
    means = [np.exp(np.mean(np.log(column))) for column in ratios.values()]
    print(f"{'geometric mean':38}" + "".join(f"{mean:15.2f}{'':7}" for mean in means))


if __name__ == "__main__":
    main()
