# %% [markdown]
# # A growth chart
#
# A growth chart shows the quantiles of height at each age. Children do not shrink, so the median
# should never fall. They also differ more as they grow, so the quantiles should fan out. Splines
# can promise the first, and a model of the spread gives the second.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck


def children(n, seed):
    """Simulate heights in cm: fast growth in infancy, a spurt at 12, and none after 17."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 22, n)
    childhood = 22 * (1 - np.exp(-age / 0.8)) + 84 * np.tanh(np.minimum(age, 17) / 11)
    median = 50 + childhood + 17 / (1 + np.exp(12 - age))
    return pd.DataFrame({"age": age, "height": median * rng.lognormal(0, 0.045, n)})


frame = children(400, seed=3)

# %% [markdown]
# The first fit is a median with kernel windows. Each window is solved by itself, so nothing keeps
# the curve from falling. The second is one convex problem for the whole curve, and "increasing" is
# a set of linear constraints in it.

# %%
median = ck.Quantile(0.5)
windows = ck.fit("height ~ 1 | age", frame, loss=median)
chart = ck.fit(
    "height ~ 1 | age",
    frame,
    loss=median,
    smoother="spline",
    shape={"baseline": "increasing"},
    spread="auto",
)
models = {"kernel, equal spread": windows, "increasing spline, fitted spread": chart}

ages = np.linspace(frame.age.min(), frame.age.max(), 500)
falls = {}
for name, model in models.items():
    curve = model.baseline(ages)
    falls[name] = (np.maximum.accumulate(curve) - curve).max()
    print(f"{name}: the median falls by up to {falls[name]:.1f} cm")

# %% [markdown]
# An 80% interval should hold 80% of new children at every age. With one spread for all ages it
# holds too many infants and too few adults.

# %%
new = children(20_000, seed=4)
new = new[new.age.between(ages[0], ages[-1])]
groups = pd.cut(new.age, [0, 3, 10, 16, 22])
coverage = pd.DataFrame()
for name, model in models.items():
    low, high = model.predict_interval(new, 0.8).T
    coverage[name] = new.height.between(low, high).groupby(groups, observed=True).mean()
print(coverage.round(2))

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    ck.plots.fan(model, ax, taus=[0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])
    ax.set_title(name)
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
