# %% [markdown]
# # Why the default refit differs from the paper's
#
# Adding a constant to a column, as when a temperature is written in kelvin and not in Celsius,
# should move the baseline and nothing else. The paper's refit fails that test. cqrkit's default,
# the profile refit, is this project's extension of the paper, and passes it.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import cqrkit as ck

# cqrkit warns when the paper's refit gets a column far from centred. Here that is the point.
warnings.filterwarnings("ignore", "The paper's refit needs centred columns")

shifts, seeds = [0, 5, 10, 20, 40], range(20)
rows = []
for seed in seeds:
    X, y = ck.datasets.make_example1(n=200, random_state=seed)
    for shift in shifts:
        for refit in ("paper", "profile"):
            model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128, refit=refit)
            model.fit(X.assign(z1=X["z1"] + shift), y)
            rows.append((refit, shift, seed, *model.coef_))

results = pd.DataFrame(rows, columns=["refit", "shift", "seed", "z1", "z2", "z3"])
results["mse"] = ((results[["z1", "z2", "z3"]] - [2, 1, 0.5]) ** 2).sum(axis=1)
mse = results.pivot_table("mse", "shift", "refit")
print("Mean squared error of beta", mse.round(3), sep="\n")

# %% [markdown]
# With no shift the two refits are about as good. As the shift grows the paper's error grows many
# times over, and the profile refit's does not change at all.
#
# The reason: each window of the pilot has its own noisy estimate of β, and its intercept makes up
# for that noise times the mean of `z`. The paper's refit subtracts those intercepts from `y`, so
# it inherits the noise, magnified by the shift. The profile refit first takes from `z` the part
# that the curves can explain, a constant included, and corrects the intercepts to match.
#
# To get the paper's estimator, pass `refit="paper"` and centre the linear columns.

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for ax, refit in zip(axes, ("paper", "profile"), strict=True):
    lines = results[results.refit == refit].pivot_table("z2", "shift", "seed")
    ax.plot(lines, color="#0072B2", linewidth=0.9, alpha=0.7)
    ax.axhline(1, color="black", linestyle=":", label="truth")
    ax.set(title=f'refit="{refit}"', xlabel="constant added to z1")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("estimate for z2, in each sample")
axes[1].legend(frameon=False)
plt.show()
