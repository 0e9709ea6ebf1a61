# %% [markdown]
# # A penalty and a constraint across the levels
#
# With slopes by level, a `JointStage` names each level's coefficients `level_coef`, and each row's
# fit at each level `quantiles`. Two published estimators are then one function each. Both work
# with `slopes="shrunk"` too.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


def never_cross(quantiles):
    """Bondell, Reich and Wang's (2010) constraint, at the rows."""
    return [cp.diff(quantiles, axis=1) >= 0]


def fused(level_coef):
    """Jiang, Wang and Bondell's (2013) penalty, which makes neighbouring levels' slopes equal."""
    return cp.sum(cp.abs(cp.diff(level_coef, axis=0)))


# %%
rng = np.random.default_rng(2)
z = rng.uniform(0, 2, 40)
y = z + (0.3 + 0.5 * z) * rng.normal(size=40)
data, loss = ck.Data(y, z=z), ck.CompositeQuantile(14)
options = {
    "separate": {},
    "never crossing": {"constraints": never_cross},
    "fused, never crossing": {"constraints": never_cross, "terms": fused},
}
fits = {
    name: ck.JointStage(data, loss, slopes="separate", **own).solve()
    for name, own in options.items()
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
order = np.argsort(z)
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    crossed = np.count_nonzero(np.diff(fit.quantiles).min(axis=1) < -1e-6)
    slopes = len(np.unique(fit.level_coef.round(5)))
    ax.plot(z, y, ".", color="0.6")
    ax.plot(z[order], fit.quantiles[order], color="#0072B2", linewidth=1)
    ax.set(title=f"{name}\n{slopes} slopes; they cross at {crossed} rows", xlabel="z")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("y")
plt.show()
