"""How often CurveLasso keeps exactly the two real curves of Example 1, among idle ones.

Run: python benchmarks/curve_selection.py --samples 200
"""

import argparse
import time
import warnings

import numpy as np

import cqrkit as ck

IDLE = ["v1", "v2", "v3"]


def sample(n, errors, seed, correlated):
    """Example 1 with three idle columns, which are standard normal."""
    X, y = ck.datasets.make_example1(n=n, errors=errors, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    idle = rng.normal(size=(n, len(IDLE)))
    if correlated:  # 2/3 with each other and with x1, x2, z1 and z2, as those are among themselves
        factor = X[["x1", "x2", "z1", "z2"]].sum(axis=1).to_numpy() * 2 / 9
        factor = factor + np.sqrt(2 / 27) * rng.normal(size=n)
        idle = factor[:, None] + np.sqrt(1 / 3) * idle
    X[IDLE] = idle
    return X, y


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--n", type=int, default=400)
    parser.add_argument("--errors", default="t3")
    parser.add_argument("--bandwidth", type=float, help="by default, cross-validation")
    parser.add_argument("--independent", action="store_true", help="uncorrelated idle columns")
    given = parser.parse_args()
    model = ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2", *IDLE], bandwidth=given.bandwidth or "cv", curve_penalty=ck.CurveLasso()
    )
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    kept, seconds = [], []
    for seed in range(given.first_seed, given.first_seed + given.samples):
        X, y = sample(given.n, given.errors, seed, not given.independent)
        started = time.process_time()
        model.fit(X, y)
        seconds.append(time.process_time() - started)
        kept.append(model.varying_coef(X.u).any(axis=0))
    real, idle = np.array(kept)[:, :2].all(axis=1), np.array(kept)[:, 2:].any(axis=1)
    exact = np.mean(real & ~idle)
    error = np.sqrt(exact * (1 - exact) / given.samples)
    print(f"exactly the two real curves  {exact:.1%} (standard error {error:.1%})")
    print(f"a real curve lost            {np.mean(~real):.1%}")
    print(f"an idle curve kept           {np.mean(idle):.1%}")
    print(f"median CPU seconds a fit     {np.median(seconds):.2f}")


if __name__ == "__main__":
    main()
