# %% [markdown]
# # Duality and the simplex
#
# Median regression is a linear programme, which minimises half the sum of the absolute residuals.
# Its dual solution has one value for each row.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck

rng = np.random.default_rng(1)
x = np.sort(rng.uniform(0, 10, 25))
y = 2 + x + 1.5 * rng.standard_t(3, 25)
design = np.c_[np.ones(25), x]

fit = ck.RefitStage(ck.Data(y, z=x), loss=ck.Quantile(0.5)).solve()
duals, residuals = fit.row_duals[:, 0], y - fit.intercepts - fit.beta * x

# %% [markdown]
# A dual value says how fast the loss grows if that row's `y` rises. So it is 1/2 above the line and
# −1/2 below it: half the residual's sign. Only the two rows that the line passes through have a
# value in between, and theirs are what balances the rest: `design' duals = 0`.
#
# The dual problem is to maximise `y' duals` within those limits. Its optimum equals the least loss.

# %%
on_line = np.abs(residuals) < 1e-9
print("On the line:", duals[on_line].round(3), "  off it:", np.unique(duals[~on_line]))
print("design' duals:", (design.T @ duals).round(6) + 0)
print(f"The least loss is {np.abs(residuals).sum() / 2:.4f}, and y' duals is {y @ duals:.4f}.")

# %% [markdown]
# That is the simplex's test too. A **vertex** is a line through two rows. Give every other row half
# its sign, and solve the balance for those two. If one lies beyond ±1/2, the loss falls as the line
# leaves that row. So the line turns about the other, until the loss stops falling at a new row.
# We start from a poor line, through the first two rows.

# %%
pair, steps = [0, 1], []
while True:
    steps.append(np.linalg.solve(design[pair], y[pair]))
    left = y - design @ steps[-1]
    others = np.setdiff1d(np.arange(25), pair)
    balance = np.linalg.solve(design[pair].T, -design[others].T @ np.sign(left[others]) / 2)
    print(f"Rows {pair}: the loss is {np.abs(left).sum() / 2:.2f}, the duals {balance.round(2)}")
    if np.abs(balance).max() <= 0.5:
        break
    stays = pair[np.abs(balance).argmin()]
    turned = {j: np.linalg.solve(design[[stays, j]], y[[stays, j]]) for j in others.tolist()}
    pair = [stays, min(turned, key=lambda j: np.abs(y - design @ turned[j]).sum())]

# %% [markdown]
# cqrkit's own simplex takes such steps in any number of columns, and ends at the same line.

# %%
print(steps[-1], fit.intercepts, fit.beta)

figure, (fits, signs) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for step, vertex in enumerate(steps, start=1):
    colour = plt.cm.Blues(0.2 + 0.8 * step / len(steps))
    fits.plot(x, design @ vertex, color=colour, label=f"step {step}")
fits.set(xlabel="x", ylabel="y", title="the simplex's lines", ylim=(y.min() - 2, y.max() + 2))
fits.legend(frameon=False)
signs.set(xlabel="residual", ylabel="dual value", title="at the optimum", yticks=[-0.5, 0, 0.5])
for ax, across, up in (fits, x, y), (signs, residuals, duals):
    ax.plot(across, up, ".", color="black")
    ax.plot(across[on_line], up[on_line], "o", color="#D55E00")
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
