"""Slopes by level: their error and coverage, the test of equal slopes, and the check of quantiles.

    python benchmarks/levels.py slopes test check

Each design gives the response's quantile function, so the truth at every level is known. No setting
of the package was tuned on these designs. `levels_peers.py` has the comparisons with R.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri

import cqrkit as ck

TAUS = ck.CompositeQuantile(9).taus


def correlated(rng, n, count=4):
    return rng.normal(size=(n, count)) + 0.8 * rng.normal(size=(n, 1))


def dummies(rng, n):
    return np.c_[rng.uniform(size=(n, 3)) < [0.5, 0.3, 0.2], rng.normal(size=n)]


def positive(rng, n, count=4):
    return rng.gamma(3, 1 / 3, size=(n, count))


def columns(*functions):
    """Give the intercept and the slopes at some levels, from a function or a number for each."""
    return lambda t: np.column_stack([f(t) if callable(f) else f + 0 * t for f in functions])


def times(factor, function):
    return lambda t: factor * function(t)


GAMMA, T5, EXPONENTIAL = stats.gamma(3).ppf, stats.t(5).ppf, stats.expon.ppf
LINEAR = {
    "location, Laplace": (correlated, columns(stats.laplace.ppf, 1, -1, 0.5, 0)),
    "location, log-normal": (dummies, columns(stats.lognorm(0.8).ppf, 1, -1, 0.5, 0)),
    "a dummy doubles the spread": (dummies, columns(GAMMA, GAMMA, 1, 0, 0.5)),
    "all widen the spread": (positive, columns(times(0.5, T5), *[times(0.3, T5)] * 4)),
    "proportional errors": (
        positive,
        columns(*[times(factor, EXPONENTIAL) for factor in (1, 1, 0.5, 0, 0)]),
    ),
    "the lower tail alone": (positive, columns(ndtri, lambda t: -((1 - t) ** 4) * 3, 1, 0, 0.5)),
    "skewed either way": (
        positive,
        columns(times(0.5, ndtri), EXPONENTIAL, lambda t: -EXPONENTIAL(1 - t), 1, 0),
    ),
    "two of twelve change": (
        lambda rng, n: positive(rng, n, 12),
        columns(T5, times(0.6, ndtri), lambda t: 2 * t, *np.linspace(-1, 1, 10)),
    ),
}


def linear_sample(design, n, seed):
    rng = np.random.default_rng(seed)
    draw, coefficients = LINEAR[design]
    X = draw(rng, n)
    return X, np.sum(np.c_[np.ones(n), X] * coefficients(rng.uniform(size=n)), axis=1)


def slopes(options):
    """Squared error over that of separate fits, and the coverage of each level's 95% intervals."""
    table = {}
    for design, (_, coefficients) in LINEAR.items():
        truth = coefficients(TAUS)[:, 1:]
        errors, covered = {}, {}
        for seed in range(options.samples):
            X, y = linear_sample(design, options.rows, seed)
            for kind in ("separate", "shrunk", "common"):
                model = ck.VaryingCoefficientRegressor(slopes=kind).fit(X, y)
                errors.setdefault(kind, []).append(np.sum((model.level_coef_ - truth) ** 2))
                if kind != "common":
                    low, high = np.array([model.conf_int(tau=tau).T for tau in TAUS]).swapaxes(0, 1)
                    covered.setdefault(kind, []).append((low <= truth) & (truth <= high))
        row = {kind: np.mean(errors[kind]) / np.mean(errors["separate"]) for kind in errors}
        del row["separate"]
        for kind, inside in covered.items():
            by_level = 100 * np.mean(inside, axis=(0, 2))
            row |= {f"{kind}: least": by_level.min(), f"{kind}: most": by_level.max()}
            row[f"{kind}: worst cell"] = 100 * np.mean(inside, axis=0).min()
        table[design] = row
    table = pd.DataFrame(table).T
    table.loc["geometric mean"] = np.exp(np.log(table[["shrunk", "common"]]).mean())
    return table.round(2)


def null_frame(rng, n, errors, clusters=None):
    """Give rows whose levels all have the same slopes."""
    frame = pd.DataFrame(correlated(rng, n, 3), columns=["a", "b", "x"])
    frame["u"], frame["d"] = rng.uniform(size=n), 1.0 * (rng.uniform(size=n) < 0.3)
    noise = errors.rvs(size=n, random_state=rng)
    if clusters:
        frame["g"] = np.arange(n) % clusters
        frame["a"] += rng.normal(size=clusters)[frame.g]
        noise += rng.normal(size=clusters)[frame.g]
    frame["y"] = frame.a + frame.d + noise
    frame["bent"] = frame.y + np.sin(5 * frame.u) + frame.x * frame.u
    return frame


LINE, CURVES, SPLINE = "y ~ a + b + d", "bent ~ a + d | x | u", {"smoother": "spline"}
THREE = {"loss": ck.CompositeQuantile(3)}
NULLS = {  # the formula, the errors, the clusters, the arguments, and the column that is tested
    "normal": (LINE, stats.norm(), None, {}, None),
    "t3, three levels": (LINE, stats.t(3), None, THREE, None),
    "exponential": (LINE, stats.expon(), None, {}, None),
    "Cauchy, one column": (LINE, stats.cauchy(), None, {}, "a"),
    "log-normal, a dummy": (LINE, stats.lognorm(0.8), None, {}, "d"),
    "splines, t5": (CURVES, stats.t(5), None, SPLINE, None),
    "kernel, one curve": (CURVES, stats.norm(), None, {"bandwidth": 0.2}, "x"),
    "60 clusters": (LINE, stats.norm(), 60, THREE, None),
    "30 clusters, one column": (LINE, stats.t(5), 30, {}, "a"),
    "60 clusters, one curve": (CURVES, stats.norm(), 60, SPLINE | THREE, "x"),
}


def null_fits(name, options):
    formula, errors, clusters, arguments, _ = NULLS[name]
    for seed in range(options.samples):
        frame = null_frame(np.random.default_rng(seed), options.rows, errors, clusters)
        yield frame, formula, arguments | {"clusters": clusters and "g"}


def test(options):
    """The percentage of samples in which the test rejects at 5%."""
    rates = {}
    for name, (*_, column) in NULLS.items():
        fits = (ck.fit(formula, frame, **own) for frame, formula, own in null_fits(name, options))
        rates[name] = np.mean([model.equal_slopes_test(column).p_value < 0.05 for model in fits])
    for design in list(LINEAR)[2:]:
        samples = (linear_sample(design, options.rows, seed) for seed in range(100))
        fits = (ck.VaryingCoefficientRegressor().fit(*sample) for sample in samples)
        rates[f"power: {design}"] = np.mean([m.equal_slopes_test().p_value < 0.05 for m in fits])
    return (100 * pd.Series(rates)).round(1)


def warns(model, rows):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict_interval(rows, 0.8)
    return any("off their levels" in str(each.message) for each in caught)


def check(options):
    """The percentage of samples in which an 80% interval gets a warning."""
    settings = {"common": {}, "spread": {"spread": "auto"}, "shrunk": {"slopes": "shrunk"}}
    rates = {}
    for kind, arguments in settings.items():
        for name in NULLS:
            found = []
            for frame, formula, own in null_fits(name, options):
                if kind == "shrunk":
                    own.pop("bandwidth", None)
                found.append(warns(ck.fit(formula, frame, **own, **arguments), frame[:1]))
            rates[f"right: {name}", kind] = np.mean(found)
        for design in list(LINEAR)[2:]:
            samples = (linear_sample(design, options.rows, seed) for seed in range(options.samples))
            model = ck.VaryingCoefficientRegressor(**arguments)
            rates[design, kind] = np.mean([warns(model.fit(X, y), X[:1]) for X, y in samples])
    return (100 * pd.Series(rates)).unstack().round(1)


def main():
    parts = {"slopes": slopes, "test": test, "check": check}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--samples", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    for name in options.parts:
        print(f"\n{parts[name].__doc__}\n{parts[name](options).to_string()}", flush=True)


if __name__ == "__main__":
    main()
