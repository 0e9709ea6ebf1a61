# %% [markdown]
# # A new loss
#
# A loss is one method that gives the cost of each residual as a cvxpy expression. This one is
# lopsided: a residual above the fit costs its square, and one far below costs only its size. It
# suits a sensor that sometimes drops out and reads far too low.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


class Lopsided(ck.Loss):
    def expression(self, residuals):
        return cp.square(cp.pos(residuals)) + cp.huber(cp.neg(residuals), 0.5)


# %% [markdown]
# That is enough for every stage, which then goes through cvxpy. One reading in eight drops out.

# %%
rng = np.random.default_rng(0)
u = rng.uniform(size=300)
dropped = rng.uniform(size=300) < 1 / 8
y = np.sin(2 * np.pi * u) + 0.3 * rng.normal(size=300) - dropped * rng.uniform(3, 6, size=300)

losses = {"Lopsided": Lopsided(), "SquaredError": ck.SquaredError()}
grid = np.linspace(u.min(), u.max(), 41)
curves = {}
for name, loss in losses.items():
    model = ck.fit("y ~ 1 | u", {"y": y, "u": u}, loss=loss, bandwidth=0.15, grid=grid)
    curves[name] = model.baseline(grid)
    error = np.abs(curves[name] - np.sin(2 * np.pi * grid)).mean()
    print(f"{name:>12}: mean error {error:.2f}, solved by {model.solvers_['curves']}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
residuals = np.linspace(-3, 2, 101)
right.plot(u, y, ".", color="0.7", markersize=4)
right.plot(grid, np.sin(2 * np.pi * grid), ":", color="black", label="truth")
left.plot(residuals, Lopsided().expression(cp.Constant(residuals)).value, label="Lopsided")
left.plot(residuals, residuals**2, "--", label="the square")
for (name, curve), style in zip(curves.items(), ["-", "--"], strict=True):
    right.plot(grid, curve, style, label=name)
left.set(xlabel="residual", ylabel="cost")
right.set(xlabel="u", ylabel="y")
left.legend(frameon=False, fontsize="small")
right.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
for ax in left, right:
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
