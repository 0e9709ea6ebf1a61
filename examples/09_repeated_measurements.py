# %% [markdown]
# # Repeated measurements
#
# In a feeding trial, 120 lambs are weighed about every two weeks from birth. All start near 4 kg,
# but each grows at its own rate, so their weights fan out. Some weighings are missed, and now and
# then one is far off. When does the richer feed start to help, and what will a lamb weigh?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

rng = np.random.default_rng(0)
who, week = np.repeat(np.arange(120), 7), np.tile(np.arange(0.0, 13, 2), 120)
week = np.clip(week + rng.integers(-6, 7, len(week)) / 7 * (week > 0), 0, 12)
is_rich = who % 2 == 1
own = 0.4 * rng.normal(size=120)[who] + 0.3 * rng.normal(size=120)[who] * week
feed = 4 * is_rich / (1 + np.exp(6 - week))
frame = pd.DataFrame(
    {
        "lamb": [f"lamb {number}" for number in who],
        "feed": np.where(is_rich, "rich", "plain"),
        "week": week,
        "weight": 4 + 2.2 * week - 0.04 * week**2 + feed + own + 0.3 * rng.standard_t(3, len(who)),
    }
).sample(frac=0.9, random_state=0)

# %% [markdown]
# Each feed gets a curve in time. The term `re(lamb)` gives each lamb its own weight, and
# `re(lamb, by=week)` its own rate of growth. These are random effects: the fit estimates how much
# they vary between lambs, and how they are correlated. The summary gives the lambs' weights at the
# mean age, where a lamb that grows fast is already heavy, so the correlation is close to 1.

# %%
formula = "weight ~ feed + s(week) + s(week, by=feed) + re(lamb) + re(lamb, by=week)"
model = ck.fit(formula, frame)
print(model.summary())

# %% [markdown]
# The effect of the feed is the difference between the two curves. Its band is simultaneous, so we
# may pick out any week after seeing it.

# %%
gap = model.effect("s(week, by=feed)", group="rich", versus="plain", simultaneous=True)
print(f"The feeds clearly differ from week {gap.index[gap.lower > 0].min():.1f}.")

# %% [markdown]
# A forecast for a known lamb uses its own weighings. For a new lamb we exclude the random effects.
# Its interval then holds the spread between lambs, which is small at birth and grows with age.

# %%
ages = pd.DataFrame({"week": np.linspace(0, 12, 49), "feed": "plain"})
known = model.predict_interval(ages.assign(lamb="lamb 8"))
new = model.predict_interval(ages, exclude=["re(lamb)", "re(lamb, by=week)"])
print(f"A new lamb's 80% interval is {new[0].round(1)} at birth, and {new[-1].round(1)} later.")

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 6.2), layout="constrained")
(rows, rates), (difference, forecast) = axes
for (_, kind), weighings in frame.sort_values("week").groupby(["lamb", "feed"]):
    colour = "#D55E00" if kind == "rich" else "#0072B2"
    rows.plot(weighings.week, weighings.weight, color=colour, linewidth=0.5, alpha=0.5)
rows.set(xlabel="week", ylabel="weight", title="plain feed (blue) and rich feed (red)")
ck.plots.curves(model, rates, names="re(lamb, by=week)")
difference.plot(gap.index, gap.estimate, color="#0072B2")
difference.fill_between(gap.index, gap.lower, gap.upper, color="#0072B2", alpha=0.2, linewidth=0)
difference.axhline(0, color="0.7", linewidth=0.8)
difference.set(xlabel="week", ylabel="rich − plain")
forecast.fill_between(ages.week, *new.T, color="0.85", label="a new lamb")
forecast.fill_between(ages.week, *known.T, color="#0072B2", alpha=0.6, linewidth=0, label="lamb 8")
forecast.plot("week", "weight", "k.", data=frame[frame.lamb == "lamb 8"], label="its weighings")
forecast.set(xlabel="week", ylabel="weight", title="80% intervals on plain feed")
forecast.legend(frameon=False)
for ax in axes.flat:
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
