"""Selection among more columns than rows: python benchmarks/many_columns.py [section ...]

The sections are recovery, harder, real, size and quantes (pip install quantes). Times are CPU
times, and the two sides of a comparison take turns on the same samples.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
from scipy.signal import lfilter
from sklearn.datasets import load_diabetes
from threadpoolctl import threadpool_limits

import cqrkit as ck

EXAMPLE2 = ck.datasets.EXAMPLE2.beta
MEDIAN = ck.Quantile(0.5)


def sample(n, p, seed, *, curves=False, beta=EXAMPLE2, correlation=0.5, errors="t3"):
    """Give ``X``, ``y`` and the true ``β``: the paper's Example 2, with more columns of noise.

    With ``curves``, the first three columns of ``X`` are ``u``, ``x1`` and ``x2``.
    """
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n, p + 2))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    columns = lfilter([1], [1, -correlation], shocks, axis=1)
    x, z = columns[:, :2], columns[:, 2:]
    truth = np.r_[beta, np.zeros(p - len(beta))]
    noise = {
        "t3": rng.standard_t(3, n),
        "normal": rng.normal(size=n),
        "cauchy": rng.standard_cauchy(n),
    }
    y = z @ truth + noise[errors]
    if not curves:
        return z, y, truth
    u = rng.uniform(size=n)
    y += (ck.datasets.EXAMPLE2.varying_coef(u) * x).sum(axis=1)
    return np.column_stack([u, x, z]), y, truth


def fit(X, y, curves=False, **options):
    roles = (0, [1, 2]) if curves else ()
    return ck.VaryingCoefficientRegressor(*roles, **{"penalty": ck.SCAD(), **options}).fit(X, y)


def timed(function, *args, **kwargs):
    started = time.process_time()
    return function(*args, **kwargs), time.process_time() - started


def measures(beta, truth, seconds):
    kept, real = beta != 0, truth != 0
    lost, strays = np.sum(real & ~kept), np.sum(kept & ~real)
    return lost + strays == 0, lost, strays, np.sum((beta - truth) ** 2), seconds


def show(label, rows, more=""):
    exact, lost, strays, error, seconds = np.mean(rows, axis=0)
    print(
        f"{label}: true model {exact:.1%} of {len(rows)}, lost {lost:.2f}, strays {strays:.2f}, "
        f"squared error {error:.3f}, {seconds:.3f} s{more}",
        flush=True,
    )


def study(label, samples, n, p, options=None, intervals=False, **design):
    rows, covered = [], []
    for seed in range(samples):
        X, y, truth = sample(n, p, seed, **design)
        model, seconds = timed(fit, X, y, design.get("curves", False), **(options or {}))
        rows.append(measures(model.coef_, truth, seconds))
        if intervals:
            lower, upper = model.conf_int().T
            covered += list(((lower <= truth) & (truth <= upper))[truth != 0])
    coverage = f", 95% intervals cover {np.mean(covered):.1%}" if intervals else ""
    show(f"n={n}, p={p}, {label}", rows, coverage)


def recovery(samples):
    study("linear", samples, 100, 300, intervals=True)
    study("linear, median", samples, 100, 300, {"loss": MEDIAN}, intervals=True)
    study("linear, least squares", samples, 100, 300, {"loss": ck.SquaredError()}, intervals=True)
    study("curves", samples, 200, 500, curves=True, intervals=True)
    study("curves, splines", samples // 4, 200, 500, {"smoother": "spline"}, True, curves=True)


def harder(samples):
    weak = np.array([1, 0.8, 0, 0, 0.6])
    study("correlation 0.8", samples // 2, 100, 300, correlation=0.8)
    study("Cauchy errors", samples // 2, 100, 300, errors="cauchy")
    study("ten coefficients of 1.5", samples // 2, 100, 300, beta=np.tile([1.5, 0, 0, 0, 0], 10))
    study("coefficients 1, 0.8, 0.6", samples // 2, 100, 300, beta=weak)
    study("the same, by cv", samples // 10, 100, 300, {"penalty": ck.SCAD("cv")}, beta=weak)
    many = np.tile([1.0, 0], 20)
    study("twenty coefficients of 1", samples // 10, 100, 300, beta=many)
    study("the same, by cv", samples // 10, 100, 300, {"penalty": ck.SCAD("cv")}, beta=many)


def real(samples):
    """The diabetes data, beside 100 copies of its ten columns with their rows shuffled."""
    X, y = load_diabetes(return_X_y=True)
    print("diabetes alone keeps", np.flatnonzero(fit(X, y).coef_))
    kept = []
    for seed in range(samples // 10):
        rng = np.random.default_rng(seed)
        copies = [rng.permutation(X) for _ in range(100)]
        kept.append(fit(np.hstack([X, *copies]), y).coef_ != 0)
    counts = np.sum(kept, axis=0)
    print(f"in {len(kept)} fits beside 1,000 shuffled: {counts[:10]}, strays {counts[10:].sum()}")


def size(samples):
    for p, curves in (5000, False), (5000, True), (10_000, True):
        study("curves" if curves else "linear", samples // 10, 200, p, curves=curves)
        X, y, _ = sample(200, p, 0, curves=curves)
        tracemalloc.start()
        fit(X, y, curves).summary()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  a fit and its summary allocate at most {peak / 1e6:.0f} MB", flush=True)


def quantes(samples):
    from quantes.linear import high_dim

    def theirs(X, y, **options):
        return high_dim(X, y).bic(tau=0.5, **options)["bic_beta"][1:]

    methods = {
        "cqrkit": lambda X, y: fit(X, y, loss=MEDIAN).coef_,
        "cqrkit, smoothed": lambda X, y: fit(X, y, loss=ck.SmoothedQuantile(1)).coef_,
        "cqrkit, nine levels": lambda X, y: fit(X, y).coef_,
        "quantes": theirs,
        "quantes, 15 values of λ": lambda X, y: theirs(X, y, nlambda=15),
    }
    rows = {name: [] for name in methods}
    for seed in range(samples // 8):
        X, y, truth = sample(100, 300, seed)
        for name, method in methods.items():
            np.random.seed(seed)  # noqa: NPY002 (quantes simulates its largest λ)
            beta, seconds = timed(method, X, y)
            rows[name].append(measures(beta, truth, seconds))
    for name, found in rows.items():
        show(f"n=100, p=300, {name}", found)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (recovery, harder, real, size, quantes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--samples", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    with threadpool_limits(1):
        for loss in None, ck.SmoothedQuantile(1):  # loads the compiled solvers
            fit(*sample(100, 100, 0, curves=True)[:2], curves=True, loss=loss)
        for name in args.sections:
            sections[name](args.samples)
