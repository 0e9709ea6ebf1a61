# %% [markdown]
# # A new kernel
#
# A kernel is one method that gives the weight of a row at `t = (u − u0) / h`. It need not
# integrate to 1.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


class Cosine(ck.Kernel):
    def weight(self, t):
        return np.where(np.abs(t) < 1, np.cos(np.pi * t / 2), 0.0)


# %% [markdown]
# Cross-validation chooses the bandwidth for it, and BIC chooses λ. The local fits stay on the
# built-in simplex.

# %%
X, y = ck.datasets.make_example2(n=300, errors="t3", random_state=0)
model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], kernel=Cosine(), penalty=ck.SCAD())
print(model.fit(X, y).summary())

# %% [markdown]
# The left panel shows the kernel beside two built-in ones. On the right it weights the rows of one
# window, whose line gives the curve its value at the centre.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
t = np.linspace(-1.3, 1.3, 261)
for kernel, style in (Cosine(), "-"), (ck.Epanechnikov(), "--"), (ck.Tricube(), ":"):
    weights = kernel.weight(t)
    left.plot(t, weights / weights.max(), style, label=type(kernel).__name__)
left.set(xlabel="t = (u − u0) / h", ylabel="weight, relative to the peak")

u, u0, h = X.u.to_numpy(), 0.5, 0.15
wave = np.sin(2 * np.pi * u) + 0.3 * np.random.default_rng(0).normal(size=len(u))
fit = ck.LocalStage(ck.Data(wave, u), kernel=Cosine(), bandwidth=h, grid=[u0, *u]).solve()
right.plot(u, wave, ".", color="0.8", markersize=3)
right.scatter(u, wave, s=45 * Cosine().weight((u - u0) / h), alpha=0.6, label="rows, by weight")
right.plot(fit.points, fit.baseline(fit.points), color="black", linewidth=1, label="fitted curve")
line = fit.baseline(u0) + np.interp(u0, fit.points, fit.baseline_slope) * np.array([-h, h])
right.plot([u0 - h, u0 + h], line, "--", color="#D55E00", label="the window's line")
right.set(xlabel="u", ylabel="y")
for ax in left, right:
    ax.legend(frameon=False, fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
