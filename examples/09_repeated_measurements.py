# %% [markdown]
# # Repeated measurements
#
# A trial measures blood pressure about every two weeks. Each patient has their own level and
# trend, some miss visits, and now and then a reading is far off. When does the drug start to work,
# and what should a patient expect?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

rng = np.random.default_rng(0)
who, week = np.repeat(np.arange(120), 7), np.tile(np.arange(0.0, 13, 2), 120)
week = np.clip(week + rng.integers(-7, 8, len(week)) / 7, 0, 12)
is_treated, age = who % 2 == 1, rng.uniform(40, 75, 120)[who]
own = 6 * rng.normal(size=120)[who] + 0.4 * rng.normal(size=120)[who] * (week - 6)
drug = -12 * is_treated / (1 + np.exp(5 - week))
frame = pd.DataFrame(
    {
        "patient": [f"patient {number}" for number in who],
        "arm": np.where(is_treated, "drug", "control"),
        "age": age,
        "week": week,
        "pressure": 120 + 0.4 * age - 0.3 * week + drug + own + 2 * rng.standard_t(3, len(who)),
    }
).sample(frac=0.9, random_state=0)

# %% [markdown]
# Each arm gets a curve in time. `re(patient)` gives each patient a level, and `by=week` a trend.
# Without them the rows pass for independent, and the interval for age is far too narrow: there are
# only 120 ages, however often each patient comes back.

# %%
curves = "pressure ~ arm + age + s(week) + s(week, by=arm)"
naive = ck.fit(curves, frame)
model = ck.fit(f"{curves} + re(patient) + re(patient, by=week)", frame)
print(model.summary())
print(f"Without the random effects, age has the standard error {naive.standard_errors()[1]:.3f}.")

# %% [markdown]
# The drug's effect is the difference between the arms' curves. Its slope says when the effect
# grows. The bands are simultaneous, so we may pick out any week after seeing them.

# %%
contrast = {"group": "drug", "versus": "control", "simultaneous": True}
gap = model.effect("s(week, by=arm)", **contrast)
slope = model.effect("s(week, by=arm)", derivative=1, **contrast)
print(f"The arms clearly differ from week {gap.index[gap.upper < 0].min():.1f}.")

# %% [markdown]
# A forecast for a known patient uses their past readings. For a new one it cannot, so its interval
# holds the spread between patients too.

# %%
visit = frame[frame.patient == "patient 7"].iloc[[0, 0]].assign(week=12)
visit["patient"] = ["patient 7", "a new patient"]
intervals = pd.DataFrame(model.predict_interval(visit), visit.patient, ["lower", "upper"])
widths = intervals.upper - intervals.lower
print(intervals.round(1))

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 6.2), layout="constrained")
(rows, ranked), below = axes
for (_, arm), visits in frame.sort_values("week").groupby(["patient", "arm"]):
    colour = "#D55E00" if arm == "drug" else "#0072B2"
    rows.plot(visits.week, visits.pressure, color=colour, linewidth=0.5, alpha=0.5)
rows.set(xlabel="week", ylabel="pressure", title="control (blue) and drug (red)")
ck.plots.curves(model, ranked, names="re(patient)")
for ax, band, name in zip(below, [gap, slope], ["drug − control", "its slope"], strict=True):
    ax.plot(band.index, band.estimate, color="#0072B2")
    ax.fill_between(band.index, band.lower, band.upper, color="#0072B2", alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set(xlabel="week", ylabel=name)
for ax in axes.flat:
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
