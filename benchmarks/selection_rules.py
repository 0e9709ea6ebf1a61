"""The rules for λ, and intervals after selection: python benchmarks/selection_rules.py [section …]

The sections are rules, example2, intervals and times. None of these designs or seeds was used to
choose the rule.
"""

import argparse
import warnings

import joblib
import numpy as np
from many_columns import fit, sample, timed
from threadpoolctl import threadpool_limits

import cqrkit as ck

FIRST_SEED = 20_000
LAWS = ["normal", "t3", "cauchy"]

# Each has its rows, its columns, and the other arguments of `sample`.
DESIGNS = {
    "strong": (180, 14, {"beta": [2, 0, -1.5, 0, 0, 1]}),
    "two of 40": (300, 40, {"beta": [0, 0, 0.8, 0, 0, 0, 0.6]}),
    "weak": (500, 12, {"beta": [0.2, 0, 0, -0.2, 0, 0, 0.2]}),
    "graded": (350, 16, {"beta": [0.8, 0, 0.4, 0, 0.25, 0, 0.15, 0, 0.1]}),
    "dense": (250, 12, {"beta": [0.35, 0.25, 0.2] * 4, "correlation": 0.3}),
    "half of 16": (300, 16, {"beta": [0.35, 0, 0, -0.3] * 4}),
    "correlated 0.8": (250, 15, {"beta": [0.8, 0, 0, 0, -0.6, 0, 0, 0.4], "correlation": 0.8}),
    "with curves": (300, 12, {"beta": [0.8, 0, 0, 0.35, 0, 0, 0.25], "curves": True}),
    "wide, strong": (120, 250, {"beta": [2, 0, 0, 1.5, 0, 0, -1.5, 0, 0, 1]}),
    "wide, graded": (150, 200, {"beta": [1.2, 0, 0, 0.8, 0, 0, 0.5, 0, 0, 0.3]}),
}


def quietly(function, *arguments):
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    with threadpool_limits(1):
        return function(*arguments)


def over_seeds(function, samples, jobs):
    seeds = range(FIRST_SEED, FIRST_SEED + samples)
    tasks = (joblib.delayed(quietly)(function, seed) for seed in seeds)
    return np.array(joblib.Parallel(jobs)(tasks), float)


def rules(samples, jobs):
    """Squared error of β with "auto", over that of the better of BIC and cross-validation."""
    print('| design | errors | "auto" | BIC | cross-validation |\n|' + " --- |" * 5)
    table = []
    for name, (n, p, design) in DESIGNS.items():
        for law in LAWS:

            def errors(seed, n=n, p=p, design=design, law=law):
                X, y, truth = sample(n, p, seed, errors=law, **design)
                curves = design.get("curves", False)
                fits = [fit(X, y, curves, penalty=ck.SCAD(lam)) for lam in ("auto", "bic", "cv")]
                return [np.sum((each.coef_ - truth) ** 2) for each in fits]

            means = over_seeds(errors, samples // 4 if p > n else samples, jobs).mean(axis=0)
            table.append(means / means[1:].min())
            print(f"| {name} | {law} |", *(f"{each:.2f} |" for each in table[-1]), flush=True)
    print("geometric mean", np.exp(np.log(table).mean(axis=0)).round(2))
    print("largest", np.max(table, axis=0).round(2))


def example2(samples, jobs):
    """How often the fit has exactly the three true columns of the paper's Example 2."""
    for law in ck.datasets.ERRORS:

        def is_right(seed, law=law):
            X, y = ck.datasets.make_example2(200, errors=law, random_state=seed)
            model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD("auto"))
            return np.array_equal(model.fit(X, y).coef_ != 0, ck.datasets.EXAMPLE2.beta != 0)

        print(f"{law}: {over_seeds(is_right, 3 * samples, jobs).mean():.1%}", flush=True)


def clustered(n, p, seed, beta):
    """Give a sample in which clusters of 5 rows share half the variance of all that they hold."""
    X, y, truth = sample(n, p, seed, beta=beta)
    shared, common, _ = sample(n // 5, p, seed + 1_000_000, beta=beta)
    labels = np.arange(n) // 5
    return (X + shared[labels]) / np.sqrt(2), (y + common[labels]) / np.sqrt(2), truth, labels


GRADED = [1, 0.3, 0.2, 0.15]
APART = [1, 0, 0, 0.3, 0, 0, 0.2, 0, 0, 0.15]
INTERVALS = {
    "12 columns": (200, 12, {"beta": GRADED}),
    "12 columns, effects apart": (200, 12, {"beta": APART}),
    "30 uncorrelated columns": (200, 30, {"beta": GRADED, "correlation": 0}),
    "12 columns, curves": (200, 12, {"beta": GRADED, "curves": True}),
    "12 columns, clusters": (300, 12, {"beta": GRADED, "clusters": True}),
    "400 columns": (200, 400, {"beta": GRADED}),
    "400 columns, effects apart": (200, 400, {"beta": APART}),
    "400 columns, curves": (200, 400, {"beta": GRADED, "curves": True}),
    "400 columns, clusters": (300, 400, {"beta": GRADED, "clusters": True}),
}


def intervals(samples, jobs):
    """Coverage for each of four effects and a zero, and the width over that given the truth."""
    print("| design | cover | conditional ones | width |\n|" + " --- |" * 4)
    for name, (n, p, design) in INTERVALS.items():

        def trial(seed, n=n, p=p, design=design):
            curves, labels = design.get("curves", False), None
            if design.get("clusters"):
                X, y, truth, labels = clustered(n, p, seed, design["beta"])
            else:
                X, y, truth = sample(n, p, seed, **design)
            asked = [*np.flatnonzero(truth).tolist(), len(design["beta"])]
            roles = (0, [1, 2]) if curves else ()
            model = ck.VaryingCoefficientRegressor(*roles, penalty=ck.SCAD())
            model.fit(X, y, clusters=labels)
            after = model.conf_int(after_selection=True, columns=asked)
            lead = X.shape[1] - p
            known = X[:, [*range(lead), *(lead + j for j in asked)]]
            oracle = ck.VaryingCoefficientRegressor(*roles).fit(known, y, clusters=labels)
            covers = [
                (ends[:, 0] <= truth[asked]) & (truth[asked] <= ends[:, 1])
                for ends in (after, model.conf_int(columns=asked))
            ]
            return [*covers, np.ptp(after, axis=1), np.ptp(oracle.conf_int(), axis=1)]

        after, before, width, least = over_seeds(trial, 2 * samples, jobs).mean(axis=0)
        shares = [", ".join(f"{100 * each:.0f}" for each in row) for row in (after, before)]
        print(f"| {name} | {' | '.join(shares)} | {np.mean(width / least):.2f} |", flush=True)


def times(samples, jobs):
    """The time of intervals for 20 of 1,000 columns on 200 rows, in fits."""
    for curves in False, True:

        def seconds(seed, curves=curves):
            X, y, _ = sample(200, 1000, seed, curves=curves)
            model, to_fit = timed(fit, X, y, curves)
            return to_fit, timed(model.conf_int, after_selection=True, columns=range(20))[1]

        to_fit, for_twenty = np.median(over_seeds(seconds, max(samples // 10, 3), 1), axis=0)
        print(f"curves={curves}: a fit {to_fit:.3f} s, 20 intervals {for_twenty / to_fit:.1f} fits")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (rules, example2, intervals, times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for section in options.sections:
        sections[section](options.samples, options.jobs)
