# %% [markdown]
# # The stages by hand
#
# The estimator for `y = α0(u) + x'α(u) + z'β + ε` is a chain of three convex problems. Each is a
# plain cvxpy `Problem`, which you can print, change, and give to any solver.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck

X, y = ck.datasets.make_example1(n=1000, random_state=0)
data = ck.Data(y, X["u"], x=X[["x1", "x2"]], z=X[["z1", "z2", "z3"]])
loss, kernel, h = ck.CompositeQuantile(9), ck.Epanechnikov(), 0.1

# %% [markdown]
# ## 1. The pilot
#
# Near a point `u0` each curve is almost a straight line. So we fit lines to the rows near `u0`,
# weighted by the kernel, and keep their heights at `u0`. That is one small linear programme.

# %%
local = ck.LocalStage(data, loss, kernel, bandwidth=h)
local  # a notebook shows a stage as mathematics

# %%
print(local.window(0.5).head())  # the rows that count at u0 = 0.5, and their weights
ck.plots.window(local, 0.5)

# %%
window = local.problem(0.5)
print(window)
window.solve(solver="CLARABEL")
for name, variable in window.var_dict.items():
    print(f"{name:>14}", variable.value.round(2))

# %% [markdown]
# `solve` does the same at every value of the index. Each window has its own estimate of β, and a
# noisy one, because it sees only a fifth of the rows.

# %%
pilot = local.solve()
print("lowest beta of any window: ", pilot.beta.min(axis=0).round(2))
print("highest beta of any window:", pilot.beta.max(axis=0).round(2))

# %% [markdown]
# ## 2. The refit
#
# β is the same everywhere, so we take the pilot's curves out of `y` and estimate it once more,
# from all the rows. The truth is (2, 1, 0.5).

# %%
refit = ck.RefitStage(data, pilot)
refit

# %%
problem = refit.problem()
problem.solve(solver="CLARABEL")
beta = refit.result(problem).beta
print("refitted beta:", beta.round(3))

# %% [markdown]
# ## 3. The curves
#
# With β settled, we run the local stage again on `y − z'β`. The estimator does just these three
# steps. Its own solver is faster than cvxpy's, and reaches the same answer.

# %%
final = ck.LocalStage(data.without_linear(beta), loss, kernel, bandwidth=h)
curves = final.solve()

model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=h).fit(X, y)
u = curves.points
print("same beta as the estimator:", np.allclose(model.coef_, beta, atol=1e-4))
print("same curves:", np.allclose(model.varying_coef(u), curves.alpha, atol=1e-4))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(u, pilot.beta[:, 2], color="0.6", linewidth=1, label="1. pilot, window by window")
left.axhline(beta[2], color="#0072B2", label="2. refit, on all rows")
left.axhline(0.5, color="black", linestyle=":", label="truth")
left.set(xlabel="u", ylabel="coefficient of z3")

right.plot(u, curves.alpha[:, 1], color="#0072B2", label="3. final curve")
for u0 in (0.1, 0.3, 0.5, 0.7, 0.9):
    window = final.problem(u0)
    window.solve(solver="CLARABEL")
    height, slope = window.var_dict["alpha"].value[1], window.var_dict["slope"].value[1]
    t = 0.8 * h * np.array([-1, 0, 1])
    name = "the line of one window" if u0 == 0.5 else None
    right.plot(u0 + t, height + slope * t, "o--", color="#D55E00", markevery=[1], label=name)
right.plot(u, np.sin(2 * np.pi * u), ":", color="black", label="truth")
right.set(xlabel="u", ylabel="coefficient of x2")
for ax in (left, right):
    ax.legend(frameon=False, fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
