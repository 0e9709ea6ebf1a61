# %% [markdown]
# # Constraints on the fitted values and the residuals
#
# A constraint may ask for `fitted` or `residuals`. Each has an entry for every row, in the order
# of the frame and in the response's units. Here a shop's sales are close to 0 outside its hours.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

rng = np.random.default_rng(0)
frame = pd.DataFrame({"hour": rng.uniform(6, 22, 300), "north": rng.random(300) < 0.5})
frame["rain"] = rng.exponential(1 + frame.north)
usual = 10 * np.maximum(1 - ((frame.hour - 14) / 6) ** 2, 0)
frame["sales"] = np.maximum(usual - 0.8 * frame.rain + rng.standard_t(3, 300), 0)

# %% [markdown]
# Each wish is one line. The first keeps every fitted value from being negative. The second gives
# both regions the same mean. The third limits the mean of the worst tenth of the shortfalls, which
# is their conditional value at risk.

# %%
wishes = {
    "free": None,
    "positive": lambda fitted: [fitted >= 0],
    "fair": lambda fitted: [cp.mean(fitted[frame.north]) == cp.mean(fitted[~frame.north])],
    "cautious": lambda residuals: [cp.cvar(residuals, 0.9) <= 2],
}
options = {"loss": ck.Quantile(0.5), "smoother": "spline"}
models = {
    name: ck.fit("sales ~ rain | hour", frame, beta_constraints=wish, **options)
    for name, wish in wishes.items()
}
table = pd.DataFrame(
    {
        name: {
            "least fitted value": model.fitted_.min(),
            "gap between regions": np.ptp(pd.Series(model.fitted_).groupby(frame.north).mean()),
            "worst shortfalls": np.sort(model.residuals_)[-30:].mean(),
        }
        for name, model in models.items()
    }
)
print(table.round(2) + 0.0)

# %% [markdown]
# The constraints hold on the rows that were fitted. They promise nothing of a new row. And they
# have a price: to keep a wet evening's value at 0, the positive fit gives up the effect of rain.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.axhline(0, color="0.6", linewidth=1)
left.plot(frame.hour, models["free"].fitted_, "x", color="#D55E00", markersize=4, label="free")
left.plot(frame.hour, models["positive"].fitted_, ".", color="#0072B2", label="positive")
left.set(xlabel="hour", ylabel="fitted sales")
for name, color in ("free", "#D55E00"), ("cautious", "#009E73"):
    right.ecdf(models[name].residuals_, color=color, label=name)
right.set(xlabel="sales less fitted sales", ylabel="share of the rows below", xlim=(-6, 6))
for ax in left, right:
    ax.legend(fontsize="small", frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
