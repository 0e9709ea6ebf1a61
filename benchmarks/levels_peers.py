"""Slopes by level beside R: curves against qgam, many levels against quantreg, and a million rows.

    python benchmarks/levels_peers.py curves speed million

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
from scipy import stats
from scipy.special import ndtri
from speed.common import peak_gigabytes

import cqrkit as ck

TAUS = ck.CompositeQuantile(9).taus
FORMULA = "y ~ z | x | u"


def centre(u, x, z):
    return 2 * np.sin(5 * u) + x * np.cos(3 * u) + z


CURVES = {  # each row's quantile at the level t
    "location, t4": lambda u, x, z, t: centre(u, x, z) + stats.t(4).ppf(t),
    "spread along u": lambda u, x, z, t: centre(u, x, z) + (1.2 + np.cos(4 * u)) * ndtri(t),
    "spread by x, gamma": lambda u, x, z, t: (
        centre(u, x, z) + (0.3 + x * u) * stats.gamma(2).ppf(t)
    ),
    "skew turns along u": lambda u, x, z, t: (
        centre(u, x, z) + 1.5 * ((1 - u) * np.log(t) - u * np.log1p(-t))
    ),
    "a bump in the upper tail": lambda u, x, z, t: (
        centre(u, x, z) + ndtri(t) + 4 * t**4 * np.exp(-30 * (u - 0.5) ** 2)
    ),
    "proportional, log-normal": lambda u, x, z, t: (4 + centre(u, x, z)) * np.exp(0.4 * ndtri(t)),
}


def curve_sample(design, n, seed):
    """Give the rows, and a function for their true deciles."""
    u, x, z, t = np.random.default_rng(seed).uniform(size=(4, n)) * [[1], [2], [1], [1]]
    frame = pd.DataFrame({"u": u, "x": x, "z": z, "y": CURVES[design](u, x, z, t)})
    return frame, lambda: CURVES[design](u[:, None], x[:, None], z[:, None], TAUS)


def with_r(method, frame, q, options):
    """Give R's seconds and its table."""
    with tempfile.TemporaryDirectory() as scratch:
        rows, answer = Path(scratch, "rows.csv"), Path(scratch, "answer.csv")
        frame.to_csv(rows, index=False)
        script = Path(__file__).with_suffix(".R")
        command = [options.rscript, script, method, rows, answer, str(q)]
        subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
        table = pd.read_csv(answer).to_numpy()
    return table[0, 0], table[:, 1:]


def timed(work):
    start = time.process_time()
    found = work()
    return time.process_time() - start, found


def curves(options):
    """The nine deciles' squared error over qgam's, and how many times as fast, by medians."""
    ours = {
        "shrunk": {"slopes": "shrunk"},
        "separate": {"slopes": "separate", "smoother": "spline"},
        "spread": {"spread": "auto", "smoother": "spline"},
    }
    ck.fit(FORMULA, curve_sample("location, t4", 300, 0)[0], slopes="shrunk")
    table = {}
    for design in CURVES:
        errors, ratios = [], []
        for seed in range(options.samples):
            frame, truth = curve_sample(design, options.rows, seed)
            theirs, found = with_r("qgam", frame, len(TAUS), options)
            deciles = {"qgam": found}
            for name, own in ours.items():
                seconds, model = timed(lambda f=frame, own=own: ck.fit(FORMULA, f, **own))
                deciles[name] = model.predict_quantiles(frame)
                ratios += [theirs / seconds] * (name == "shrunk")
            errors.append({name: np.mean((each - truth()) ** 2) for name, each in deciles.items()})
        medians = pd.DataFrame(errors).median()
        table[design] = {**medians[list(ours)] / medians["qgam"], "speed": np.median(ratios)}
    table = pd.DataFrame(table).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table.round(2)


def speed(options):
    """Seconds for 99 separate levels, 20 columns and 50,000 rows, beside rq.fit.pfnb."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(50_000, 20))).add_prefix("z")
    errors = {
        "t3": rng.standard_t(3, len(X)),
        "unequal": np.exp(X.z0 / 2) * rng.normal(size=len(X)),
    }
    model = ck.VaryingCoefficientRegressor(loss=ck.CompositeQuantile(99), slopes="separate")
    table = {}
    for name, noise in errors.items():
        y = X.sum(axis=1) + noise
        theirs, found = with_r("pfnb", X.assign(y=y), 99, options)
        seconds = min(timed(lambda y=y: model.fit(X, y))[0] for _ in range(3))
        gap = np.abs(model.level_coef_ - found).max()
        table[name] = {"pfnb": theirs, "cqrkit": seconds, "ratio": theirs / seconds, "gap": gap}
    return pd.DataFrame(table).T


def million(options):
    """A million rows with nine shrunk levels: seconds, and the process's peak memory so far."""
    frame = curve_sample("spread along u", 1_000_000, 0)[0]
    seconds, model = timed(lambda: ck.fit(FORMULA, frame, slopes="shrunk"))
    table = {}
    for name, work in {
        "fit": None,
        "deciles": lambda: model.predict_quantiles(frame),
        "intervals": lambda: model.conf_int(tau=0.9),
    }.items():
        seconds = seconds if work is None else timed(work)[0]
        peak = peak_gigabytes()
        table[name] = {"seconds": seconds, "GB": peak}
    return pd.DataFrame(table).T.round(2)


def main():
    parts = {"curves": curves, "speed": speed, "million": million}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    for name in options.parts:
        print(f"\n{parts[name].__doc__}\n{parts[name](options).to_string()}", flush=True)


if __name__ == "__main__":
    main()
