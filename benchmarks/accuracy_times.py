"""The time of smoother="spline" with spread="auto": beside mgcv and qgam, and on many rows.

    python benchmarks/accuracy_times.py

Times are CPU times, on the nine designs of `accuracy_designs.py`. R and cqrkit take turns on each
sample, after one fit each to warm up. Beside qgam, cqrkit's time includes its nine deciles.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from accuracy_designs import DESIGNS
from speed.common import peak_gigabytes

import cqrkit as ck


def our_seconds(sample, with_deciles):
    X, y = sample.drop(columns="y"), sample.y
    start = time.process_time()
    model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother="spline", spread="auto")
    model.fit(X, y)
    if with_deciles:
        model.predict_quantiles(X)
    return time.process_time() - start


def beside_r(rscript, samples):
    command = [rscript, Path(__file__).with_suffix(".R")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as scratch, subprocess.Popen(command, **pipes) as r:

        def both(method, sample):
            sample.to_csv(path := Path(scratch) / "sample.csv")
            print(method, path, sep="\t", file=r.stdin, flush=True)
            return float(r.stdout.readline()), our_seconds(sample, method == "qgam")

        both("scat", DESIGNS["gentle, normal"].sample(200, 0))
        for method, count in ("scat", samples), ("qgam", 1):
            ratios = []
            for name, design in DESIGNS.items():
                times = [both(method, design.sample(200, seed)) for seed in range(count)]
                theirs, ours = np.median(times, axis=0)
                ratios.append(theirs / ours)
                print(
                    f"{method} {name:28}{theirs:7.3f} s{ours:7.3f} s{ratios[-1]:7.1f}", flush=True
                )
            print(f"{method} geometric mean {np.exp(np.mean(np.log(ratios))):.1f}")


def on_many_rows(sizes):
    for n in sizes:
        seconds = our_seconds(DESIGNS["unequal in u and z, normal"].sample(n, 0), True)
        peak = peak_gigabytes()
        print(f"{n:>9,} rows: {seconds:.1f} s, and {peak:.2f} GB at the peak", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=7, help="of each design; 0 leaves R out")
    parser.add_argument("--rows", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    if options.samples:
        beside_r(options.rscript, options.samples)
    on_many_rows(options.rows)


if __name__ == "__main__":
    main()
