"""Surfaces and random effects: their error, coverage and speed, beside mgcv and nlme.

    python benchmarks/effects.py surfaces readings coverage sizes speed growth nlme fans small
    python benchmarks/effects.py clusters unlike

Times are CPU times. No setting of the package was tuned on these designs.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from speed.common import peak_gigabytes

import cqrkit as ck


def bump(a, b, centre, widths):
    return np.exp(-(((a - centre[0]) / widths[0]) ** 2) - ((b - centre[1]) / widths[1]) ** 2)


SURFACES = {
    "two hills": lambda a, b: (
        3 * bump(a, b, (0.2, 0.3), (0.3, 0.4)) + 2 * bump(a, b, (0.7, 0.8), (0.3, 0.4))
    ),
    "a saddle": lambda a, b: 8 * (a - 0.5) * (b - 0.5),
    "waves along one column": lambda a, b: np.sin(9 * a) * (1 + b),
    "a diagonal ridge": lambda a, b: 2.5 * np.exp(-((a - b) ** 2) / 0.1),
    "additive": lambda a, b: np.exp(2 * a) / 2 + np.cos(5 * b),
    "a soft cliff": lambda a, b: 1.5 * np.tanh(8 * (a + 0.5 * b**2 - 0.7)),
    "a plane": lambda a, b: 2 * a - b,
}


def with_r(method, frame, formula, options):
    """Give R's table, and the rows as it left them."""
    with tempfile.TemporaryDirectory() as scratch:
        rows, answer = Path(scratch, "rows.csv"), Path(scratch, "answer.csv")
        frame.to_csv(rows, index=False)
        command = [options.rscript, Path(__file__).with_suffix(".R"), method, rows, answer, formula]
        subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
        return pd.read_csv(answer), pd.read_csv(rows)


def timed(formula, frame, **arguments):
    start = time.process_time()
    model = ck.fit(formula, frame, **arguments)
    return time.process_time() - start, model


def surface_sample(surface, n, seed):
    """The errors are normal in even samples, and t3 in odd ones."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(size=(2, n))
    errors = rng.standard_t(3, n) if seed % 2 else rng.normal(size=n)
    truth = surface(a, b)
    return pd.DataFrame({"a": a, "b": b, "truth": truth, "y": truth + 0.7 * errors, "sample": seed})


def surfaces(options):
    """Squared error over mgcv's, and how many times as fast, for its default and a finer basis."""
    table = {}
    for n in (500, 2000):
        for name, surface in SURFACES.items():
            frames = [surface_sample(surface, n, seed) for seed in range(options.samples)]
            seconds, models = zip(*(timed("y ~ te(a, b)", frame) for frame in frames), strict=True)
            every, row = pd.concat(frames, ignore_index=True), {}
            error = np.mean((np.concatenate([m.fitted_ for m in models]) - every.truth) ** 2)
            for k in (5, 8):
                found = with_r("mgcv", every, f"y ~ te(a, b, k = {k})", options)[0]
                row[f"error, k = {k}"] = error / np.mean((found["values"] - every.truth) ** 2)
                row[f"speed, k = {k}"] = found.seconds.median() / np.median(seconds)
            bands = [m.effect("te(a, b)", f) for m, f in zip(models, frames, strict=True)]
            truth = every.truth - every.groupby("sample").truth.transform("mean")
            bands = pd.concat(bands, ignore_index=True)
            table[n, name] = row | {"band": 100 * truth.between(bands.lower, bands.upper).mean()}
    table = pd.DataFrame(table).T
    for n in (500, 2000):
        table.loc[(n, "geometric mean"), :] = np.exp(np.log(table.loc[n]).mean())
    return table.round(2)


CURVES = {  # a curve, and its slope
    "a wave": (lambda u: np.sin(7 * u), lambda u: 7 * np.cos(7 * u)),
    "growth": (lambda u: np.exp(2 * u) / 2, lambda u: np.exp(2 * u)),
    "a rise": (lambda u: np.tanh(10 * u - 4), lambda u: 10 / np.cosh(10 * u - 4) ** 2),
}


def readings(options):
    """Percentages that 95% bands cover, of the difference between two groups and of its slope."""
    table, grid = {}, np.linspace(0.02, 0.98, 49)
    for name, truths in CURVES.items():
        covered = {}
        for seed in range(options.samples):
            rng = np.random.default_rng(seed)
            u, g = rng.uniform(size=500), rng.integers(2, size=500)
            y = np.cos(3 * u) + g * truths[0](u) + 0.5 * rng.standard_t(4, 500)
            model = ck.fit("y ~ s(u) + s(u, by=C(g))", {"y": y, "u": u, "g": g})
            for order, whole in np.ndindex(2, 2):
                contrast = {"group": 1, "versus": 0, "derivative": order}
                band = model.effect("s(u, by=C(g))", grid, simultaneous=bool(whole), **contrast)
                inside = (band.lower <= truths[order](grid)) & (truths[order](grid) <= band.upper)
                key = ["difference", "slope"][order] + ", whole" * whole
                covered.setdefault(key, []).append(inside.all() if whole else inside.mean())
        table[name] = {key: 100 * np.mean(found) for key, found in covered.items()}
    return pd.DataFrame(table).T.round(1)


def grouped(seed, groups=100, rows=8, sd=1.0, slope_sd=0.0, errors="normal", second=0):
    """Give a column that varies within the groups, and one that does not. Both have the slope 1."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rows or rng.geometric(0.2, groups))
    n = len(g)
    within = rng.normal(size=n) + 0.5 * rng.normal(size=groups)[g]
    between = 1.0 * (np.arange(groups) % 3 == 0)[g]
    noise = {
        "normal": rng.normal(size=n),
        "t3": rng.standard_t(3, n),
        "skewed": rng.lognormal(0, 0.7, n),
        "unequal": np.exp(within / 3) * rng.normal(size=n),
    }[errors]
    frame = pd.DataFrame({"within": within, "between": between, "u": rng.uniform(size=n)})
    frame["g"], frame["h"] = [f"g{j}" for j in g], rng.integers(second or 1, size=n)
    effects = sd * rng.normal(size=groups)[g] + slope_sd * rng.normal(size=groups)[g] * within
    effects += rng.normal(size=second)[frame.h] if second else 0
    return frame.assign(y=within + between + np.sin(5 * frame.u) + effects + noise, sample=0)


PLAIN = "y ~ within + between + s(u) + re(g)"
GROUPED = {  # the arguments of `grouped`, further terms, and the arguments of the fit
    "100 groups of 8": ({}, "", {}),
    "12 groups of 20, t3": ({"groups": 12, "rows": 20, "errors": "t3"}, "", {}),
    "150 pairs, skewed": ({"groups": 150, "rows": 2, "errors": "skewed"}, "", {}),
    "uneven groups, large effects": ({"groups": 60, "rows": 0, "sd": 5.0}, "", {}),
    "no effects": ({"groups": 40, "sd": 0.0, "errors": "t3"}, "", {}),
    "random slopes": ({"groups": 40, "slope_sd": 0.7}, " + re(g, by=within)", {}),
    "crossed groups": ({"groups": 40, "second": 15}, " + re(h)", {}),
    "unequal spread": ({"groups": 50, "errors": "unequal"}, "", {"spread": "auto"}),
    "the median": ({"groups": 50, "errors": "t3"}, "", {"loss": ck.Quantile()}),
    "the 0.8 quantile": ({"groups": 50}, "", {"loss": ck.Quantile(0.8)}),
    "least squares": ({"groups": 30, "sd": 0.5}, "", {"loss": ck.SquaredError()}),
    "slopes left to clusters": ({"groups": 40, "slope_sd": 0.7}, "", {"clusters": "g"}),
}


def coverage(options):
    """Percentages that 95% intervals for β cover, and 80% ones for rows of old and new groups."""
    table = {}
    for name, (design, terms, arguments) in GROUPED.items():
        rows = []
        for seed in range(options.samples):
            frame = grouped(seed, **design)
            new = grouped(10**6 + seed, **design).assign(g="new", h=-1)
            held = frame.sample(frac=0.05, random_state=seed)
            model = ck.fit(PLAIN + terms, frame.drop(held.index), **arguments)
            low, high = model.conf_int().T
            inside = [f.y.between(*model.predict_interval(f).T).mean() for f in (held, new)]
            rows.append([*((low < 1) & (high > 1)), *inside, model.group_sd_["re(g)"] / 100])
        table[name] = [*100 * np.mean(rows, axis=0), design.get("sd", 1.0)]
    return pd.DataFrame(table, ["within", "between", "old", "new", "sd", "true sd"]).T.round(2)


def speed(options):
    """Seconds for 100 groups of 8 rows, beside mgcv: medians of five samples."""
    frames = [grouped(seed, errors="t3").assign(sample=seed) for seed in range(5)]
    formula = 'y ~ within + between + s(u) + s(g, bs = "re")'
    theirs = with_r("mgcv", pd.concat(frames), formula, options)[0].seconds.median()
    ours = np.median([timed(PLAIN, frame)[0] for frame in frames])
    return pd.Series({"mgcv": theirs, "cqrkit": ours, "ratio": theirs / ours}).round(3)


def growth(options):
    """Seconds for groups of 8 rows with an intercept and a slope, and the peak memory so far."""
    table = {}
    for groups in (500, 5000, 50_000):
        seconds, model = timed(
            f"{PLAIN} + re(g, by=within)", grouped(0, groups, slope_sd=0.5, errors="t3")
        )
        start = time.process_time()
        model.summary()
        peak = peak_gigabytes()
        table[groups] = {"fit": seconds, "summary": time.process_time() - start, "GB": peak}
    return pd.DataFrame(table).T.round(2)


def sizes(options):
    """The percentage of true hypotheses that the tests reject at 5%, beside random effects."""
    table = {}
    designs = (30, 10, np.inf, 0), (100, 4, 3, 0), (20, 25, np.inf, 0), (50, 10, np.inf, 0.6)
    for groups, size, df, slope_sd in designs:
        formula = "y ~ z + s(t) + s(t, by=x) + s(w) + re(g)" + " + re(g, by=x)" * (slope_sd > 0)
        g, chances = np.repeat(np.arange(groups), size), []
        for seed in range(options.samples):
            rng = np.random.default_rng(seed)
            t, x = rng.uniform(size=len(g)), rng.normal(size=len(g))
            z, intercepts, slopes = rng.normal(size=(3, groups))[:, g]
            y = np.sin(5 * t) + z + intercepts + (1 + slope_sd * slopes) * x
            y += rng.standard_t(min(df, 1e6), len(g))
            frame = {"y": y, "t": t, "x": x, "z": z, "w": rng.uniform(size=groups)[g], "g": g}
            model = ck.fit(formula, frame)
            tests = [*map(model.constancy_test, ["x", "s(w)"]), *map(model.equal_slopes_test, "zx")]
            chances.append([test.p_value for test in tests])
        table[f"{groups} groups of {size}"] = 100 * np.less(chances, 0.05).mean(axis=0)
    index = ["constant x", "constant s(w)", "equal slopes of z", "equal slopes of x"]
    return pd.DataFrame(table, index).T.round(1)


def nlme(options):
    """Least squares beside nlme's REML, for an intercept and a slope at the mean time."""
    table, index = {}, ["slope", "its s.e.", "sd intercept", "sd slope", "sd error", "correlation"]
    for name in ("Orthodont", "Sitka"):
        found, frame = with_r(name, pd.DataFrame(), "", options)
        model = ck.fit("y ~ t + re(g) + re(g, by=t)", frame, loss=ck.SquaredError())
        sd, scale = list(model.group_sd_.values()), model.summary().to_dict()["residual_scale"]
        correlation = model.group_cov_["g"].iloc[0, 1] / np.prod(sd)
        table[name, "nlme"] = found["values"].to_numpy()
        table[name, "cqrkit"] = [*model.coef_, *model.standard_errors(), *sd, scale, correlation]
    return pd.DataFrame(table, index).round(5)


def growing(rng, groups, waist, df):
    """Subjects at the times 0 to 5, whose lines come closest at the time ``waist``."""
    g, t = np.repeat(np.arange(groups), 6), np.tile(np.arange(6.0), groups)
    intercepts, slopes = rng.normal(size=(2, groups))[:, g]
    y = 2 * t + 0.3 * intercepts + slopes * (t - waist) + 0.5 * rng.standard_t(df, len(g))
    return pd.DataFrame({"g": g, "t": t, "y": y})


def fans(options):
    """Percentages of new subjects that 80% intervals cover, at the times 0, 3 and 5."""
    table = {}
    for shape, waist in {"fans out": 0, "neither": 2.5, "narrows": 5}.items():
        for errors, df in {"normal": 1e6, "t3": 3}.items():
            shares = []
            for seed in range(options.samples):
                rng = np.random.default_rng(seed)
                model = ck.fit("y ~ t + re(g) + re(g, by=t)", growing(rng, 60, waist, df))
                new = growing(rng, 300, waist, df).assign(g=-1)
                inside = new.y.between(*model.predict_interval(new).T)
                shares.append(inside.groupby(new.t).mean()[[0, 3, 5]])
            table[shape, errors] = 100 * pd.DataFrame(shares).mean()
    return pd.DataFrame(table).T.round(1)


def small(options):
    """Percentages that 80% intervals cover in fitted and in new groups, with 3 rows to a group."""
    table, three = {}, ck.CompositeQuantile(taus=[0.1, 0.5, 0.9])
    fits = {
        "default": {},
        "the 0.9 quantile": {"loss": ck.Quantile(0.9)},
        "separate slopes": {"loss": three, "slopes": "separate"},
        "shrunk slopes": {"slopes": "shrunk"},
    }
    for name, arguments in fits.items():
        for errors in ("normal", "t3"):
            shares = []
            for seed in range(options.samples):
                frame = grouped(seed, rows=4, errors=errors)
                held, new = frame[::4], grouped(10**6 + seed, errors=errors).assign(g="new")
                model = ck.fit(PLAIN, frame.drop(held.index), **arguments)
                shares.append(
                    [f.y.between(*model.predict_interval(f).T).mean() for f in (held, new)]
                )
            table[name, errors] = 100 * np.mean(shares, axis=0)
    return pd.DataFrame(table, ["fitted", "new"]).T.round(1)


def clusters(options):
    """Percentages of the rows of new clusters that 90% intervals cover."""
    table = {}
    for count, rows, sd in (36, 20, 1.0), (36, 10, 3.0), (15, 30, 1.0), (100, 5, 1.0):
        for slopes in ("common", "shrunk"):
            shares = []
            for seed in range(options.samples):
                frame, new = grouped(seed, count, rows, sd), grouped(10**6 + seed, 999, 1, sd)
                model = ck.fit("y ~ within + between + s(u)", frame, clusters="g", slopes=slopes)
                shares.append(new.y.between(*model.predict_interval(new, 0.9).T).mean())
            table.setdefault(slopes, {})[f"{count} of {rows}, sd {sd}"] = 100 * np.mean(shares)
    return pd.DataFrame(table).round(1)


def unlike(options):
    """The percentage of ordinary new rows that are called unlike the fitted ones."""
    table = {}
    formulas = "y ~ a + b + c", "y ~ a | b | c", "y ~ s(a) + s(b, by=c)", "y ~ te(a, b) + c"
    for law in ("normal", "lognormal"):
        for n in (50, 200, 1000):
            for formula in formulas:
                count = 0
                for seed in range(options.samples):
                    rng = np.random.default_rng(seed)
                    X = pd.DataFrame(getattr(rng, law)(size=(n + 1000, 3)), columns=list("abc"))
                    frame = X.assign(y=np.sin(X.a) + np.tanh(X.b) * X.c + rng.normal(size=len(X)))
                    model = ck.fit(formula, frame[:n])
                    with warnings.catch_warnings(record=True, action="always") as caught:
                        model.predict(frame[n:])
                    said = (str(each.message) for each in caught)
                    count += sum(int(each.split()[0]) for each in said if "unlike" in each)
                table.setdefault(formula, {})[law, n] = count / options.samples / 10
    return pd.DataFrame(table).round(2)


def main():
    every = surfaces, readings, coverage, sizes, speed, growth, nlme, fans, small, clusters, unlike
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    timed(PLAIN, grouped(0))
    for name in options.parts:
        print(f"\n{parts[name].__doc__}\n{parts[name](options).to_string()}", flush=True)


if __name__ == "__main__":
    main()
