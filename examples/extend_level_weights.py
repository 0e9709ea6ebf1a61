# %% [markdown]
# # Weights for the quantile levels
#
# CQR weighs its levels equally unless told otherwise. When the errors are skewed, some quantiles
# are far better determined than others, and weights that favour them give a more precise β.

# %%
import matplotlib.pyplot as plt
from scipy import stats

import cqrkit as ck

losses = {
    "equal": ck.CompositeQuantile(9),
    "optimal for the true law": ck.CompositeQuantile(
        9, weights=ck.optimal_weights(stats.lognorm(1))
    ),
    "adaptive": ck.CompositeQuantile(9, weights="adaptive"),
}

# %% [markdown]
# `"adaptive"` estimates the weights from a first fit's residuals. BIC uses the weighted loss.

# %%
X, y = ck.datasets.make_example2(n=500, errors="lognormal", random_state=0)
figure, ax = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
for (name, loss), style in zip(losses.items(), ["o:", "s--", "^-"], strict=True):
    model = ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2"], loss=loss, bandwidth=0.1, penalty=ck.SCAD()
    ).fit(X, y)
    print(f"{name:25}", model.coef_.round(2))
    ax.plot(model.loss_.taus, model.loss_.weights, style, label=name)
ax.set(xlabel="level τ", ylabel="weight", title="Log-normal errors")
ax.legend(frameon=False)
plt.show()
