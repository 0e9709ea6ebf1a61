# %% [markdown]
# # When the slopes differ
#
# CQR is precise because its nine quantiles share their slopes. That is an assumption: a column
# moves the whole distribution, and leaves its shape alone. Here a drug shortens long stays in
# hospital, and does next to nothing for short ones. Age adds the same to every stay.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck


def patients(n, seed):
    """Simulate stays in days. The drug's effect at the level τ is 3 log(1 − τ)."""
    rng = np.random.default_rng(seed)
    age, drug = rng.uniform(20, 80, n), rng.integers(2, size=n)
    stay = 1 + 0.05 * age + (5 - 3 * drug) * rng.exponential(size=n)
    return pd.DataFrame({"stay": stay, "age": age, "drug": drug})


frame = patients(600, seed=0)
common = ck.fit("stay ~ drug + age", frame)
print(f"CQR says that the drug changes a stay by {common.coef_[0]:.1f} days.")

# %% [markdown]
# First, test the assumption. It fails for the drug, and holds for age.

# %%
p_values = {name: common.equal_slopes_test(name).p_value for name in ("drug", "age")}
print(pd.Series(p_values, name="p-value").round(3))

# %% [markdown]
# Then relax it. `slopes="separate"` fits each level by itself, and so gives up all that CQR gained.
# `slopes="shrunk"` lets the data decide how far each column departs from CQR. Over many samples it
# has less error than separate fits, for both columns.

# %%
taus = common.loss_.taus
truth = np.column_stack([3 * np.log(1 - taus), np.full(9, 0.05)])
errors = pd.DataFrame(index=["drug", "age"])
for slopes in ("common", "separate", "shrunk"):
    fits = [ck.fit("stay ~ drug + age", patients(600, seed), slopes=slopes) for seed in range(20)]
    errors[slopes] = np.mean([np.abs(fit.level_coef_ - truth) for fit in fits], axis=(0, 1))
print("Mean error over the levels and 20 samples:", errors.round(4), sep="\n")

# %% [markdown]
# It matters for prediction too. One stay in ten should end before the 10% quantile. With common
# slopes next to none of the treated do, and `predict_quantiles` would warn of it. The lower panels
# show that check.

# %%
shrunk = ck.fit("stay ~ drug + age", frame, slopes="shrunk", bounds=(0, None))
figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
for ax, values in zip(ck.plots.levels(shrunk, axes[0]), truth.T, strict=True):
    ax.plot(taus, values, ":", color="black", label="truth")
axes[0, 0].legend(frameon=False, fontsize="small")
for ax, model in zip(axes[1], [common, shrunk], strict=True):
    ck.plots.calibration(model, ax)
    ax.set_title(f"{model.slopes} slopes", loc="left")
plt.show()
