# %% [markdown]
# # Why composite quantiles
#
# Least squares is the most precise fit when the errors are normal, but a few outliers ruin it. The
# median ignores outliers, and pays for that when there are none. Composite quantile regression
# (CQR) comes close to the better of the two in either case.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

rng = np.random.default_rng(0)
losses = {
    "least squares": ck.SquaredError(),
    "median": ck.Quantile(0.5),
    "CQR": ck.CompositeQuantile(9),
}
figure, (shape, rows, bars) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

# %% [markdown]
# The **check loss** charges `τ` for each unit that a row lies above the fit, and `1 − τ` for each
# unit below. Its minimum has a share `τ` of the rows below it, so it is that quantile. It grows
# only linearly, so a far row pulls no harder than a near one.

# %%
residuals = np.linspace(-2, 2, 201)
shape.plot(residuals, residuals**2 / 2, "--", color="#D55E00", label="squared error")
for tau, style in {0.5: "-", 0.9: ":"}.items():
    check = residuals * (tau - (residuals < 0))
    shape.plot(residuals, check, style, color="#0072B2", label=f"check loss, τ = {tau}")
shape.set(xlabel="residual", ylabel="loss")

# %% [markdown]
# CQR adds up the check losses of nine levels. Each has its own intercept, and all share one slope.
# Here four outliers tilt the least-squares line, and leave the nine parallel lines where they were.

# %%
frame = pd.DataFrame({"x": np.linspace(0, 10, 80)})
frame["y"] = frame.x + rng.normal(size=80)
frame.loc[[68, 72, 75, 78], "y"] -= 20
rows.plot(frame.x, frame.y, ".", color="0.5")
lines = rows.plot(frame.x, ck.fit("y ~ x", frame).predict_quantiles(frame), "#0072B2", lw=0.7)
lines[0].set_label("CQR's nine levels")
squares = ck.fit("y ~ x", frame, loss=ck.SquaredError())
rows.plot(frame.x, squares.fitted_, "--", color="#D55E00", label="least squares")
rows.set(xlabel="x", ylabel="y")

# %% [markdown]
# One sample proves nothing. So we draw 400, each with 200 rows and ten slopes that are truly 0.
# Under the second law, one error in ten is ten times as large. A loss's **efficiency** is the mean
# squared error of the best loss over its own.

# %%
mse = pd.DataFrame(0.0, list(losses), ["normal errors", "10% outliers"])
for _ in range(400):
    z, errors = rng.normal(size=(200, 10)), rng.normal(size=200)
    for law, y in zip(mse, [errors, errors * np.where(rng.random(200) < 0.1, 10, 1)], strict=True):
        data = ck.Data(y, z=z)
        for name, loss in losses.items():
            mse.loc[name, law] += np.mean(ck.RefitStage(data, loss=loss).solve().beta ** 2) / 400
efficiency = 100 * mse.min() / mse
print("Efficiency, in percent", efficiency.round(), sep="\n")

# %% [markdown]
# With normal errors, theory gives CQR 94% and the median 64%. With outliers, least squares needs
# several times as many rows as CQR does.

# %%
efficiency.T.plot.bar(ax=bars, rot=0, color=["#D55E00", "#56B4E9", "#0072B2"], width=0.8)
for each in bars.containers:
    bars.bar_label(each, fmt="%.0f%%")
bars.set(ylabel="efficiency, %", ylim=(0, 135), yticks=[0, 50, 100])
for ax in shape, rows, bars:
    ax.legend(frameon=False, fontsize="small", ncols=3 if ax is bars else 1)
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
