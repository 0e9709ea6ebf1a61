"""Beyond the simplex: smooth losses, convex penalties and constraints. Times are CPU times."""

import time
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from common import as_data, bandwidth, example, in_new_process, model, peak_gigabytes, row, warm_up

import cqrkit as ck


class LogCosh(ck.Loss):
    """A user's loss, with its derivative."""

    def expression(self, residuals):
        return cp.logistic(2 * residuals) - residuals

    def derivative(self, residuals):
        return np.tanh(residuals)


class Fused(ck.ConvexPenalty):
    """A user's penalty."""

    def expression(self, beta):
        return cp.norm1(beta) + cp.norm1(cp.diff(beta))


LOSSES = {
    "CQR9": ck.CompositeQuantile(9),
    "median": ck.Quantile(),
    "Huber": ck.Huber(1.345),
    "squared": ck.SquaredError(),
}


def in_turns(functions, turns):
    """Give each function's least CPU time, and its result."""
    times, results = np.empty((turns, len(functions))), [None] * len(functions)
    for turn in range(turns):
        for j, function in enumerate(functions):
            started = time.process_time()
            results[j] = function()
            times[turn, j] = time.process_time() - started
    return times.min(axis=0), results


def smooth():
    losses = [ck.CompositeQuantile(9), ck.Huber(), ck.Expectile(0.9), ck.SmoothedQuantile(9)]
    losses.append(LogCosh())
    for loss in losses:
        model(200, loss=loss).fit(*example(200))  # loads the compiled code
    row("n", "bandwidth", *[f"{loss!r} (s)" for loss in losses], head=True)
    for n in 2000, 20_000:
        X, y = example(n)
        for label, rule in ("given", bandwidth(n)), ("cv", "cv"):
            models = [model(n, loss=loss, bandwidth=rule, penalty=ck.SCAD()) for loss in losses]
            row(f"{n:,}", label, *in_turns([partial(each.fit, X, y) for each in models], 2)[0])


def convex():
    """At 20,000 rows Clarabel gets three values of λ, and its time is scaled up to the path."""
    warm_up()
    bound = {"constraints": lambda beta: [beta[0] <= 2]}
    cases = [
        ("CQR9", "elastic net", ck.ElasticNet(), {}),
        ("CQR9", "fused lasso", Fused(), {}),
        ("median", "fused lasso", Fused(), {}),
        ("CQR9", "SCAD and a bound", ck.SCAD(), bound),
        *[(name, "elastic net", ck.ElasticNet(), {}) for name in ("median", "Huber", "squared")],
    ]
    head = "values of λ", "auto (s)", "Clarabel (s)", "times as fast", "largest difference in β"
    row("loss", "penalty", "n", *head, head=True)
    for name, label, penalty, options in cases:
        for n in 2000, 20_000:
            data = as_data(*ck.datasets.make_example2(n))
            pilot = ck.LocalStage(data, LOSSES[name], bandwidth=bandwidth(n)).solve()
            refit = ck.RefitStage(data, pilot, **options).solve()
            (fast,), (fit,) = in_turns([ck.SelectStage(refit, penalty).solve], 2)
            count = len(fit.path.lambdas)
            some = np.arange(count) if n == 2000 else count * np.array([1, 3, 5]) // 6
            whole = ck.SelectStage(refit, replace(penalty, lam=fit.path.lambdas[some]))
            (slow,), (other,) = in_turns([partial(whole.solve, "CLARABEL")], 1)
            slow *= count / len(some)
            difference = np.abs(other.path.betas - fit.path.betas[some]).max()
            row(name, label, f"{n:,}", count, fast, slow, slow / fast, difference)


def own_penalty():
    """Each penalty's whole path at n = 200, with CQR9."""
    warm_up()
    data = as_data(*ck.datasets.make_example2(200))
    refit = ck.RefitStage(data, ck.LocalStage(data, bandwidth=bandwidth(200)).solve()).solve()
    penalties = {"SCAD": ck.SCAD(), "fused lasso": Fused(), "elastic net": ck.ElasticNet()}
    seconds, _ = in_turns(
        [lambda p=p: ck.SelectStage(refit, p).solve() for p in penalties.values()], 5
    )
    row("penalty", "seconds", "times SCAD's", head=True)
    for name, own in zip(penalties, seconds, strict=True):
        row(name, own, own / seconds[0])


def constrained():
    """Forty windows, in about half of which the bound binds."""
    warm_up()
    row("loss", "n", "auto (s)", "Clarabel (s)", "times as fast", "largest difference", head=True)
    for name, n in ("CQR9", 2000), ("CQR9", 20_000), ("Huber", 20_000):
        stage = ck.LocalStage(
            as_data(*example(n)),
            LOSSES[name],
            bandwidth=bandwidth(n),
            grid=np.linspace(0, 1, 40),
            constraints=lambda alpha: [alpha >= -0.5],
        )
        (fast, slow), (fit, other) = in_turns([stage.solve, partial(stage.solve, "CLARABEL")], 1)
        row(name, f"{n:,}", fast, slow, slow / fast, np.abs(fit.alpha - other.alpha).max())


def million():
    peak_gigabytes()  # skips the section where it cannot be measured
    row("n", "fit (s)", "peak memory (GB)", "the selection's solver", head=True)
    row("1,000,000", *in_new_process("beyond", "elastic_net(1_000_000)"))


def elastic_net(n):
    warm_up()
    X, y = ck.datasets.make_example2(n)
    estimator = model(n, bandwidth=0.05, penalty=ck.ElasticNet())
    (seconds,), _ = in_turns([partial(estimator.fit, X, y)], 1)
    return seconds, peak_gigabytes(), estimator.solvers_["select"]
