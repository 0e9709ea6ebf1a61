# %% [markdown]
# # Penalties across the quantile levels
#
# With slopes by level, a `Penalty` may ask for `level_coef`, which has a row for each level. One
# penalty drops a column at all the levels together, and one makes neighbouring levels' slopes equal
# (Jiang, Wang and Bondell 2013). Each term is divided by its size in a fit without a penalty.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(0, 2, (300, 3)), columns=["shifts", "spreads", "idle"])
y = X.shifts + X.spreads + (0.2 + X.spreads) * rng.normal(size=300)

model = ck.VaryingCoefficientRegressor(loss=ck.CompositeQuantile(5), slopes="separate")
slopes = {"no penalty": (first := model.fit(X, y).level_coef_)}
sizes, steps = np.linalg.norm(first, axis=0), np.abs(np.diff(first, axis=0)) + 0.01
penalties = {
    "selected": ck.Penalty(lambda level_coef: cp.sum(cp.norm(level_coef, 2, axis=0) / sizes)),
    "fused": ck.Penalty(lambda level_coef: cp.sum(cp.abs(cp.diff(level_coef, axis=0)) / steps)),
}
for name, penalty in penalties.items():
    slopes[name] = model.set_params(penalty=penalty).fit(X, y).level_coef_

# %%
figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, (name, own) in zip(axes, slopes.items(), strict=True):
    ax.plot(model.loss_.taus, own, ".-", label=X.columns)
    ax.set(title=name, xlabel="level")
axes[0].set_ylabel("slope")
axes[0].legend(frameon=False)
plt.show()
