"""What spread="auto" costs under equal spread, and gains under unequal spread.

    python benchmarks/accuracy_spread.py --samples 150

Each cell is the mean squared error of β with the spread's model over that without it, on the same
samples, with its bootstrap standard error. `accuracy_designs.py` defines the designs.
"""

import argparse
import warnings

import numpy as np
from accuracy_designs import BETA, DESIGNS

import cqrkit as ck

NAMES = ["gentle, normal", "wiggly, t3", "moderate, log-normal", "unequal in u and z, normal"]


def squared_error(sample, smoother, spread):
    model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother=smoother, spread=spread)
    return np.sum((model.fit(sample.drop(columns="y"), sample.y).coef_ - BETA) ** 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--samples", type=int, default=150)
    parser.add_argument("--smoothers", nargs="+", default=["spline", "kernel"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    picks = np.random.default_rng(0).integers(options.samples, size=(2000, options.samples))
    for smoother in options.smoothers:
        for name in NAMES:
            samples = [DESIGNS[name].sample(options.rows, seed) for seed in range(options.samples)]
            modelled = np.array([squared_error(each, smoother, "auto") for each in samples])
            plain = np.array([squared_error(each, smoother, None) for each in samples])
            error = np.std(modelled[picks].mean(axis=1) / plain[picks].mean(axis=1))
            ratio = modelled.mean() / plain.mean()
            print(f"{smoother:8}{name:28}{ratio:.3f} ± {error:.3f}", flush=True)


if __name__ == "__main__":
    main()
