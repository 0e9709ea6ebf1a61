"""Against cvxpy: a naive loop, the overhead of a batched sweep, and a wide penalty path."""

import cvxpy as cp
import numpy as np
import pandas as pd
from common import (
    as_data,
    bandwidth,
    best_time,
    example,
    in_new_process,
    model,
    peak_gigabytes,
    row,
    warm_up,
)

import cqrkit as ck

TAUS = np.arange(1, 10) / 10


def naive():
    warm_up()
    X, y = example(200)
    ours, predicted = best_time(lambda: model(200).fit(X, y).predict(X))
    theirs, expected = best_time(lambda: naive_fit(as_data(X, y), bandwidth(200)))
    row("cqrkit (s)", "a problem per window (s)", "times as fast", "largest difference", head=True)
    row(ours, theirs, theirs / ours, f"{np.abs(predicted - expected).max():.0e}")


def naive_fit(data, h):
    """The whole CQR9 fit, written directly in cvxpy."""

    def minimise(weights, residuals):
        losses = [
            weights @ (cp.pos(r) + (tau - 1) * r) for tau, r in zip(TAUS, residuals, strict=True)
        ]
        cp.Problem(cp.Minimize(sum(losses))).solve("CLARABEL")

    def window(i, y, z):
        rows = np.abs(data.u - data.u[i]) < h
        t, x = (data.u[rows, None] - data.u[i]) / h, data.x[rows]
        curves, weights = np.hstack([x, t, t * x, t**0]), 1 - t[:, 0] ** 2
        design = np.hstack([curves[:, :-1], z[rows]])
        a, b = cp.Variable(9), cp.Variable(design.shape[1])
        minimise(weights, [y[rows] - design @ b - a[k] for k in range(9)])
        root = np.sqrt(weights)[:, None]
        projected = np.r_[data.x[i], 0, 0, 0, 1] @ np.linalg.lstsq(root * curves, root * z[rows])[0]
        return a.value + data.x[i] @ b.value[:2] + projected @ b.value[5:], projected

    rows, beta = range(len(data.y)), cp.Variable(3)
    fits, projected = map(np.array, zip(*(window(i, data.y, data.z) for i in rows), strict=True))
    minimise(data.weights, [data.y - fit - (data.z - projected) @ beta for fit in fits.T])
    linear = data.z @ beta.value
    return linear + [window(i, data.y - linear, data.z[:, :0])[0].mean() for i in rows]


def overhead():
    warm_up()
    row("loss", "n", "solver", "sweep (s)", "the solver's own (s)", "ratio", head=True)
    for name, loss in ("CQR9", ck.CompositeQuantile(9)), ("median", ck.Quantile()):
        for n in 200, 2000:
            data = as_data(*example(n))
            grid = data.u[:: n // 200]  # 200 windows, whatever the rows
            stage = ck.LocalStage(data, loss, bandwidth=bandwidth(n), grid=grid)
            for solver in "CLARABEL", "ECOS":
                sweep(name, n, stage, solver)


def sweep(name, n, stage, solver):
    seconds, fit = best_time(lambda: stage.solve(solver), 1e-9)
    row(name, f"{n:,}", solver, seconds, fit.stats.seconds, seconds / fit.stats.seconds)


def memory():
    peak_gigabytes()  # skips the section where it cannot be measured
    row("n", "memory above the imports (MB)", head=True)
    for n in 4000, 8000, 16_000:
        row(f"{n:,}", 1000 * in_new_process("with_cvxpy", f"memory_of_fit({n})"))


def memory_of_fit(n):
    """Every stage of CQR9 with SCAD through Clarabel, on a grid of 11 points."""
    warm_up()
    before, grid = peak_gigabytes(), np.linspace(0, 1, 11)
    model(n, bandwidth=0.1, grid=grid, penalty=ck.SCAD(0.1), solver="CLARABEL").fit(*example(n))
    return peak_gigabytes() - before


def wide():
    """The whole SCAD path on 100 linear columns, of which 3 matter."""
    warm_up()
    X, y = example(2000)
    idle = np.random.default_rng(1).normal(size=(97, 2000))
    X = X.join(pd.DataFrame(idle.T).add_prefix("w"))
    whole, fitted = best_time(lambda: model(2000, penalty=ck.SCAD()).fit(X, y))
    print(
        f"The whole fit takes {whole:.3g} s and keeps {np.count_nonzero(fitted.coef_)} columns.\n"
    )
    data = as_data(X, y)
    full = ck.RefitStage(data, ck.LocalStage(data, bandwidth=bandwidth(2000)).solve()).solve()
    row("solver", "values of λ", "path (s)", "largest difference", head=True)
    for solver in "auto", "CLARABEL", "ECOS":
        seconds, fit = best_time(lambda name=solver: ck.SelectStage(full, ck.SCAD()).solve(name))
        row(
            fit.solver,
            len(fit.path.lambdas),
            seconds,
            f"{np.abs(fit.beta - fitted.coef_).max():.0e}",
        )
