# %% [markdown]
# # A nuclear norm across the varying curves
#
# With splines, a `Penalty` may ask for `curve_coef`, which has a row of B-spline coefficients for
# each varying curve. Its nuclear norm is the sum of its singular values. So that penalty favours
# curves that are multiples of a few common shapes. Here four curves are multiples of one.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(150, 4)), columns=["a", "b", "c", "d"])
u, grid, loadings = rng.uniform(size=150), np.linspace(0.02, 0.98, 50), [2, 1, 0.5, -0.5]
y = np.sin(2 * np.pi * u) * (X @ loadings) + rng.standard_t(3, 150)

low_rank = ck.Penalty(lambda curve_coef: cp.normNuc(curve_coef), 0.01)
options = {"loss": ck.Quantile(0.5), "smoother": ck.Spline(4, roughness=0)}
models = {
    name: ck.fit("y ~ 1 | a + b + c + d | u", X.assign(u=u, y=y), penalty=penalty, **options)
    for name, penalty in {"no penalty": None, "nuclear norm": low_rank}.items()
}

# %%
truth = np.outer(np.sin(2 * np.pi * grid), loadings)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    ax.plot(grid, truth, ":", color="0.5")
    ax.plot(grid, curves := model.varying_coef(grid))
    ax.set(title=f"{name}: squared error {np.mean((curves - truth) ** 2):.3f}", xlabel="u")
axes[0].set_ylabel("coefficient (dotted: the truth)")
plt.show()
