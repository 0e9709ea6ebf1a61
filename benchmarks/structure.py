"""How often Structure() labels all of ten columns rightly: python benchmarks/structure.py

There are 400 rows. None of these designs or seeds was used to choose the method.
"""

import argparse

import numpy as np
from many_columns import sample, timed
from selection_rules import over_seeds

import cqrkit as ck

# Each gives the coefficients of the first columns as functions of the index; the rest are 0.
DESIGNS = {
    "two varying, two constant": lambda u: [1.5 * np.sin(3 * np.pi * u), 1, 4 * u**2, -1.5],
    "one varying, four constant": lambda u: [1, -0.6, 0.6, 2 - 2 * np.cos(2 * np.pi * u), 1],
    "five varying, two constant": lambda u: [
        3 * u - 1,
        np.sin(4 * np.pi * u),
        1,
        3 * np.exp(-30 * (u - 0.4) ** 2),
        -0.8,
        5 * np.abs(u - 0.5),
        1.5 * (u > 0.6),
    ],
    "half the first design's effects": lambda u: [
        0.75 * np.sin(3 * np.pi * u),
        0.5,
        2 * u**2,
        -0.75,
    ],
}


def trial(design, errors, seed):
    X, y, _ = sample(400, 10, seed, beta=[], errors=errors)
    u = np.random.default_rng([seed, 1]).uniform(size=400)
    truth = ["zero"] * 10
    for j, coefficient in enumerate(design(u)):
        y += coefficient * X[:, j]
        truth[j] = "varying" if np.ndim(coefficient) else "constant"
    model = ck.VaryingCoefficientRegressor(0, range(1, 11), curve_penalty=ck.Structure())
    seconds = timed(model.fit, np.c_[u, X], y + np.sin(np.pi * u))[1]
    return list(model.structure_.values()) == truth, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--errors", default="t3", choices=["normal", "t3", "cauchy"])
    options = parser.parse_args()
    for name, design in DESIGNS.items():
        found = over_seeds(lambda s, d=design: trial(d, options.errors, s), options.samples, 1)
        right, seconds = found[:, 0].mean(), np.median(found[:, 1])
        print(f"{name}: all ten right in {right:.0%}, {seconds:.2f} s", flush=True)
