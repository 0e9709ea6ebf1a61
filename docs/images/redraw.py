"""Draw the README's picture: python docs/images/redraw.py"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import cqrkit as ck

BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
TRUTH = {"color": "0.15", "linestyle": ":", "linewidth": 1.2}
GRID = np.linspace(0.005, 0.995, 200)


def structure(ax):
    """The README's own example."""
    X, y = ck.datasets.make_example2(n=600, errors="cauchy")
    penalties = {"penalty": ck.SCAD("auto"), "curve_penalty": ck.Structure()}
    model = ck.fit("y ~ . | x1 + x2 + z1 + z3 | u", X.assign(y=y), **penalties)
    truths = {"x1": np.sin(6 * np.pi * GRID), "z1": np.full(200, 3), "z3": np.zeros(200)}
    for (name, truth), colour, height in zip(
        truths.items(), [BLUE, RED, GREEN], [0.6, 3, -0.1], strict=True
    ):
        band = model.effect(f"s(u, by={name})", {"u": GRID})
        ax.fill_between(GRID, band.lower, band.upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(GRID, band.estimate, color=colour)
        ax.plot(GRID, truth, **TRUTH)
        ax.text(1.01, height, f"{name}: {model.structure_[name]}", color=colour, va="center")
    ax.set(title="Finds what varies, under Cauchy errors", xlabel="u", ylabel="coefficient")


def levels(ax):
    """One column widens the errors, and four others only move them."""
    rng, loss = np.random.default_rng(0), ck.CompositeQuantile(19)
    Z = rng.uniform(size=(400, 5))
    y = Z.sum(axis=1) + (0.5 + 2 * Z[:, 0]) * rng.standard_t(3, 400)
    for slopes, colour, style in ("separate", "0.6", ".-"), ("shrunk", BLUE, "-"):
        model = ck.VaryingCoefficientRegressor(loss=loss, slopes=slopes).fit(Z, y)
        ax.plot(loss.taus, model.level_coef_[:, :2], style, color=colour)[0].set_label(slopes)
    truth = np.c_[1 + 2 * stats.t(3).ppf(loss.taus), np.ones(19)]
    ax.plot(loss.taus, truth, **TRUTH)[0].set_label("truth")
    ax.legend(frameon=False)
    ax.set(title="Lets slopes differ only where they must", xlabel="level τ", ylabel="two slopes")


class Variation(ck.ConvexPenalty):
    def expression(self, curve):
        return cp.tv(curve)


def own_penalty(ax):
    def steps(u):
        return 2.0 * (u > 0.3) - 3.0 * (u > 0.7)

    rng = np.random.default_rng(0)
    u, x = rng.uniform(size=600), rng.normal(size=600)
    frame = {"u": u, "x": x, "y": steps(u) * x + rng.standard_t(3, 600)}
    for label, colour, penalty in ("none", "0.6", None), ("cp.tv(curve)", BLUE, Variation(0.02)):
        model = ck.fit("y ~ 1 | x | u", frame, smoother="spline", curve_penalty=penalty)
        ax.plot(GRID, model.varying_coef(GRID), color=colour, label=label)
    ax.plot(GRID, steps(GRID), **TRUTH)
    ax.legend(frameon=False, loc="lower left")
    ax.set(title="Takes your own penalty, in cvxpy", xlabel="u", ylabel="coefficient")


figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for draw, ax in zip([structure, levels, own_penalty], axes, strict=True):
    draw(ax)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("overview.png"), dpi=90)
