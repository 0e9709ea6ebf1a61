# %% [markdown]
# # Why composite quantiles
#
# Least squares is the most precise fit when the errors are normal, but a few outliers ruin it. The
# median ignores outliers, and pays for that when there are none. Composite quantile regression
# (CQR) fits nine quantiles at once, with one set of coefficients shared among them. It comes close
# to the better of the two in either case.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

losses = {
    "least squares": ck.SquaredError(),
    "median": ck.Quantile(0.5),
    "CQR": ck.CompositeQuantile(9),
}
laws = {"normal errors": "normal", "10% outliers": "mixture"}


def fit(X, y, loss):
    model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], loss=loss, bandwidth=0.128)
    return model.fit(X, y)


# %% [markdown]
# The data are the paper's Example 1, `y = sin(6πu) x1 + sin(2πu) x2 + 2 z1 + z2 + 0.5 z3 + ε`.
# Under the second law one error in ten is ten times as large. We draw 60 samples from each law,
# fit each with every loss, and record the distance from the estimate of β to the truth.

# %%
truth = np.array([2, 1, 0.5])
rows = []
for law, errors in laws.items():
    for seed in range(60):
        X, y = ck.datasets.make_example1(n=200, errors=errors, random_state=seed)
        for name, loss in losses.items():
            rows.append((law, name, np.linalg.norm(fit(X, y, loss).coef_ - truth)))

results = pd.DataFrame(rows, columns=["law", "loss", "error"])
mse = results.assign(mse=results.error**2).pivot_table("mse", "loss", "law", sort=False)
print("Mean squared error of beta", mse.round(3), sep="\n")

# %% [markdown]
# With normal errors CQR is close to least squares, and the median is the worst. With outliers,
# least squares has several times the error of the other two.

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), sharex=True, sharey=True, layout="constrained")
jitter = np.random.default_rng(0)
for ax, law in zip(axes, laws, strict=True):
    for row, name in enumerate(losses):
        error = results.error[(results.law == law) & (results.loss == name)]
        ax.plot(error, row + jitter.uniform(-0.2, 0.2, len(error)), ".", color="#0072B2", alpha=0.6)
        ax.vlines(np.sqrt(mse.loc[name, law]), row - 0.35, row + 0.35, color="black", zorder=3)
    ax.set(title=law, xlim=(0, 1.05 * results.error.max()), ylim=(2.6, -0.6))
    ax.set_yticks(range(3), losses)
    ax.spines[["top", "right"]].set_visible(False)
figure.supxlabel("error of β in each sample; bars mark the root mean square", fontsize="medium")
plt.show()
