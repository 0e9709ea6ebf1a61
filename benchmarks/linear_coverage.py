"""The coverage and width of 95% intervals in linear quantile regression, beside quantreg's "nid".

    python benchmarks/linear_coverage.py --samples 400

The samples are those of interval_coverage.py without their curves. Both sides get the same ones,
and give the same estimates. It needs R with quantreg.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from interval_coverage import BETA, CASES, draw
from scipy import stats

import cqrkit as ck

COLUMNS = ["z1", "z2", "g"]


def sample(case, n, seed):
    """Give a frame with the response, and the clusters if the case has any."""
    X, y, clusters = draw(case, n, seed)
    return X[COLUMNS].assign(y=y - np.sin(6 * np.pi * X.u) * X.x1 - X.x2), clusters


def from_quantreg(frames, tau, rscript):
    """Give quantreg's intervals, as (samples, 3, 2)."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.csv"), Path(folder, "found.csv")
        pd.concat(frame.assign(sample=j) for j, frame in enumerate(frames)).to_csv(given)
        script = Path(__file__).with_suffix(".R")
        subprocess.run([rscript, script, given, found, str(tau)], check=True)
        return pd.read_csv(found)[["lower", "upper"]].to_numpy().reshape(len(frames), -1, 2)


def coverage(intervals, truth):
    """Write the percentage of the intervals that hold each coefficient."""
    held = (intervals[..., 0] <= truth) & (truth <= intervals[..., 1])
    return ", ".join(f"{100 * rate:.1f}" for rate in held.mean(axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    # Away from the median, only these two cases have quantiles that are linear in the columns.
    cells = [(case, 0.5) for case in CASES] + [("equal", 0.9), ("group", 0.9)]
    print("| n | τ | errors | cqrkit | quantreg | width over quantreg's |\n" + "| --- " * 6 + "|")
    for n in options.rows:
        for case, tau in cells:
            seeds = [[options.seed, n, list(CASES).index(case), j] for j in range(options.samples)]
            samples = [sample(case, n, seed) for seed in seeds]
            model = ck.VaryingCoefficientRegressor(loss=ck.Quantile(tau))
            ours = np.array(
                [
                    model.fit(frame[COLUMNS], frame.y, clusters=clusters).conf_int()
                    for frame, clusters in samples
                ]
            )
            theirs = from_quantreg([frame for frame, _ in samples], tau, options.rscript)
            truth = BETA + np.array([0, 0, 2 * stats.norm.ppf(tau) * (case == "group")])
            ratio = np.median(np.diff(ours) / np.diff(theirs))
            figures = f"{coverage(ours, truth)} | {coverage(theirs, truth)} | {ratio:.2f}"
            print(f"| {n:,} | {tau} | {CASES[case]} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
