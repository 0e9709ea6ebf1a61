"""What adaptive level weights gain for the linear coefficients, on the paper's Example 1.

    python benchmarks/adaptive_weights.py --samples 400

The mean squared error is summed over the three coefficients. Both fits have nine levels and the
paper's bandwidth, rescaled to n = 500.
"""

import argparse
import warnings

import numpy as np

import cqrkit as ck

N = 500
BANDWIDTH = 0.128 * (N / 200) ** -0.2


def squared_errors(errors, seed):
    """Give one sample's error with equal weights, and with adaptive ones."""
    X, y = ck.datasets.make_example1(N, errors, random_state=seed)
    for weights in None, "adaptive":
        loss = ck.CompositeQuantile(9, weights=weights)
        model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], loss=loss, bandwidth=BANDWIDTH)
        yield np.sum((model.fit(X, y).coef_ - ck.datasets.EXAMPLE1.beta) ** 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument(
        "--errors", nargs="+", choices=ck.datasets.ERRORS, default=["normal", "lognormal"]
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.WindowWarning)
    print("errors       equal  adaptive  equal / adaptive (s.e.)")
    for errors in options.errors:
        found = np.array([list(squared_errors(errors, seed)) for seed in range(options.samples)])
        equal, adaptive = found.mean(axis=0)
        ratio = equal / adaptive
        error = np.std(found @ [1, -ratio], ddof=1) / adaptive / np.sqrt(len(found))
        print(f"{errors:10} {equal:7.4f} {adaptive:9.4f} {ratio:9.3f} ({error:.3f})", flush=True)


if __name__ == "__main__":
    main()
