"""Against R's quantreg and mgcv."""

import warnings
from functools import partial
from timeit import repeat

import numpy as np
import pandas as pd
from common import bandwidth, best_time, example, model, need_r, row, run_r, warm_up

import cqrkit as ck

SIZES = [200, 2000, 20_000]
LOSSES = {"CQR9": ck.CompositeQuantile(9), "median": ck.Quantile()}
SAMPLED = {("CQR9", 20_000): 100, ("median", 20_000): 2000}  # windows that quantreg solves


def quantreg(figure):
    need_r("quantreg")
    warm_up()
    labels = "cqrkit (s)", "quantreg (s)", "times as fast", "largest difference", "default fit (s)"
    row("loss", "n", *labels, head=True)
    times = {name: [against_quantreg(name, n) for n in SIZES] for name in LOSSES}
    if figure:
        draw(times).savefig(figure, dpi=130)


def against_quantreg(name, n):
    (X, y), loss, sampled = example(n), LOSSES[name], SAMPLED.get((name, n), 0)
    estimator = model(n, loss=loss, grid="exact").set_params(index=0, varying=[1, 2])
    table, response, turns = X.to_numpy(), y.to_numpy(), []
    for _ in range(5 if n == 200 else 1):  # so that a busy spell of the machine falls on both
        seconds, predicted = best_time(lambda: estimator.fit(table, response).predict(table), 5)
        frame = X.assign(y=y, linear=table[:, 3:] @ estimator.coef_)
        peer = run_r("quantreg.R", frame, bandwidth(n), loss.q, sampled, 10 if n == 200 else 1)
        turns.append([seconds, peer.seconds[0]])
    ours, theirs = np.min(turns, axis=0)
    difference = np.abs(predicted[peer.row] - peer.fit).max()
    if difference > 1e-3:
        raise SystemExit(f"{name} at n = {n}: the predictions differ by {difference:.2g}")
    note = f" (from {sampled:,} rows' windows)" if sampled else ""
    default = ck.VaryingCoefficientRegressor(0, [1, 2], loss=loss)
    tuned, _ = best_time(lambda: default.fit(table, response).predict(table), 5)
    row(name, f"{n:,}", ours, f"{theirs:.4g}{note}", theirs / ours, f"{difference:.0e}", tuned)
    return ours, theirs


def draw(times):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (name, pairs) in zip(axes, times.items(), strict=True):
        ours, theirs = np.transpose(pairs)
        ax.loglog(SIZES, theirs, "s--", color="#D55E00", label="quantreg")
        ax.loglog(SIZES, ours, "o-", color="#0072B2", label="cqrkit")
        for n, low, high in zip(SIZES, ours, theirs, strict=True):
            ax.text(n, np.sqrt(low * high), f"{high / low:,.0f}×", ha="center", va="center")
        ax.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
        ax.set(title=name, xlabel="rows", xlim=(130, 31_000))
        ax.minorticks_off()
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("seconds to fit and predict")
    axes[0].legend(frameon=False)
    return figure


def mgcv(cps1988):
    need_r("mgcv")
    warm_up()
    row("data", "mgcv's bases", "cqrkit (s)", "mgcv (s)", "times as fast", head=True)
    samples = (ck.datasets.make_example1(200, random_state=seed) for seed in range(20))
    frames = [X.assign(y=y) for X, y in samples]
    curves = "y ~ s(u{0}) + s(u, by = x1{0}) + s(u, by = x2{0}) + z1 + z2 + z3"
    peers = {"default": curves.format(""), "k = 20": curves.format(", k = 20")}
    against_mgcv("Example 1, n = 200", frames, "y ~ z1 + z2 + z3 | x1 + x2 | u", peers)
    if cps1988 is None:
        print("\nSkipped CPS1988: give --cps1988 FILE.")
        return
    factors = "ethnicity + smsa + region + parttime"
    ours = f"log(wage) ~ {factors} | education | experience"
    peers = {"default": f"log(wage) ~ s(experience) + s(experience, by = education) + {factors}"}
    against_mgcv("CPS1988, n = 28,155", [pd.read_csv(cps1988)], ours, peers)


def against_mgcv(name, frames, formula, peers):
    """Give the median over the frames of each side's best of three runs."""

    def fit(frame):
        return ck.fit(formula, frame, penalty=ck.SCAD()).standard_errors()

    with warnings.catch_warnings(action="ignore", category=ck.WindowWarning):
        ours = np.median([min(repeat(partial(fit, frame), number=1, repeat=3)) for frame in frames])
    stacked = pd.concat(frame.assign(sample=k) for k, frame in enumerate(frames))
    for bases, r_formula in peers.items():
        theirs = run_r("mgcv.R", stacked, r_formula).seconds.median()
        row(name, bases, ours, theirs, theirs / ours)
