# %% [markdown]
# # Write a solver, and race it
#
# A structured solver gets the regression itself. This one is ADMM (Boyd and others 2011). It keeps
# copies of the residuals and of β, so that each step is a closed form: least squares, the check
# loss's proximal map, and soft thresholding.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


@ck.structured(tolerance=1e-4)
def admm(regression, start, report, rho=3.0, steps=1500):
    Z, y, taus = regression.design, regression.response, regression.taus
    (n, q), p = y.shape, Z.shape[1]
    free = 1.0 * regression.has_intercepts
    means = free * Z.mean(axis=0)
    inverse = np.linalg.inv(q * (Z - means).T @ (Z - means) + n * np.eye(p))
    reach = np.outer(regression.weights, regression.level_weights) / rho
    threshold = regression.l1 / (rho * n)

    intercepts, kept = start or (np.zeros(q), np.zeros(p))
    residuals = y - intercepts - (Z @ kept)[:, None]
    of_rows, of_beta = np.zeros((n, q)), np.zeros(p)  # the scaled dual values
    for _ in range(steps):
        target = y - residuals + of_rows
        beta = inverse @ (target.sum(axis=1) @ (Z - means) + n * (kept - of_beta))
        intercepts = free * target.mean(axis=0) - means @ beta
        moved = y - intercepts - (Z @ beta)[:, None] + of_rows
        of_rows = np.clip(moved, (taus - 1) * reach, taus * reach)
        residuals = moved - of_rows
        moved = beta + of_beta
        of_beta = np.clip(moved, -threshold, threshold)
        kept = moved - of_beta
        report(intercepts, kept)
    return intercepts, kept


# %% [markdown]
# It now serves wherever a solver does. Each answer is checked against the simplex's.

# %%
X, y = ck.datasets.make_example2(n=200, errors="t3")
options = {"loss": ck.CompositeQuantile(5), "penalty": ck.SCAD(0.2)}
model = ck.VaryingCoefficientRegressor(solver=admm, **options).fit(X, y)
print(model.solvers_, model.coef_.round(2))

# %% [markdown]
# ADMM gets a rough answer quickly and an exact one slowly. An interior-point method takes a few
# costly steps, and the simplex many cheap ones that end at the optimum itself.

# %%
refit = ck.RefitStage(ck.Data(y, z=X), loss=options["loss"])
stage = ck.SelectStage(refit, options["penalty"])
solvers = {"simplex": "simplex", "ADMM": admm, "ADMM, ρ = 30": (admm, {"rho": 30}), "ECOS": "ECOS"}
table = ck.compare_solvers(stage, solvers, repeats=1, trace=True)
print(table[["solver", "status", "iterations", "objective_gap"]])

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, against in zip(axes, ["seconds", "iterations"], strict=True):
    ck.plots.convergence(table, ax, against=against)
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
