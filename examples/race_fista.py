# %% [markdown]
# # Race FISTA against the built-in method
#
# FISTA (Beck and Teboulle 2009) takes a gradient step on a smooth loss, and then applies the
# penalty's proximal map. It slows down when the columns are correlated, and Newton's steps do not.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


@ck.structured(handles=["smooth", "prox"], tolerance=1e-5)
def fista(regression, start, report, steps=600):
    Z, y, weights = regression.design, regression.response, regression.weights[:, None]
    q, free = y.shape[1], regression.has_intercepts

    def gradient(theta):
        scores = weights * regression.derivative(y - theta[:q] - (Z @ theta[q:])[:, None])
        return -np.r_[free * scores.sum(axis=0), scores.sum(axis=1) @ Z]

    theta = ahead = np.concatenate(start or [np.zeros(q), np.zeros(Z.shape[1])])
    step = 1.0
    for k in range(steps):
        slope = gradient(ahead)
        while True:  # halve the step until the gradient changes slowly enough along it
            new = ahead - step * slope
            new[q:] = regression.prox(new[q:], step)
            if step * (gradient(new) - slope) @ (new - ahead) <= np.sum((new - ahead) ** 2):
                break
            step /= 2
        theta, ahead = new, new + k / (k + 3) * (new - theta)
        report(theta[:q], theta[q:])
    return theta[:q], theta[q:]


suite = ck.solver_suite("group", n=300, p=20, difficulty="plain", rho=[0, 0.99])
table = ck.compare_solvers(suite, {"FISTA": fista, "built-in": "auto"}, repeats=1, trace=True)
print(table[["problem", "solver", "status", "iterations"]])

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, rows) in zip(axes, table.groupby("problem"), strict=True):
    ck.plots.convergence(rows, ax, against="iterations").set_title(name, pad=28)
plt.show()
