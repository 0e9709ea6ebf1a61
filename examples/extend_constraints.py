# %% [markdown]
# # Constraints and extra terms
#
# A constraint is a function that gives cvxpy constraints, in the data's own units. It gets the
# variables that it names: `beta` for the linear coefficients, and `alpha`, `slope`, `baseline` or
# the index value `u` for the curves. Their entries go by name or by position.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


def bounded(beta):
    return [beta >= 0, beta["z1"] <= 2.5]


def capped(alpha, u):
    return [cp.abs(alpha["x1"]) <= 1 - 0.8 * u]


# %% [markdown]
# They hold at every λ of the path that BIC chooses from, and at every point of the curves. cvxpy
# is called only where the fast answer breaks them.

# %%
X, y = ck.datasets.make_example2(n=300, random_state=0)
options = {"loss": ck.CompositeQuantile(3), "bandwidth": 0.1, "penalty": ck.SCAD()}
free = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], **options).fit(X, y)
model = ck.VaryingCoefficientRegressor(
    "u", ["x1", "x2"], beta_constraints=bounded, curve_constraints=capped, **options
).fit(X, y)

# %% [markdown]
# A constraint's dual value says how fast the objective would fall if the constraint were relaxed.

# %%
print("The dual value of the bound on z1:", model.duals_[1].round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
names, u = model.linear_names_, np.sort(X.u)
upper = [2.5] + [3.4] * (len(names) - 1)
left.bar(names, upper, width=1, color="0.92", label="allowed")
left.plot(names, free.coef_, "x", color="#D55E00", label="free")
left.plot(names, model.coef_, "o", color="#0072B2", fillstyle="none", label="constrained")
left.set(ylabel="coefficient", ylim=(-0.4, 3.4))
right.fill_between(u, 0.8 * u - 1, 1 - 0.8 * u, color="0.92")
right.plot(u, free.varying_coef(u)[:, 0], "--", color="#D55E00")
right.plot(u, model.varying_coef(u)[:, 0], color="#0072B2")
right.set(xlabel="u", ylabel="coefficient of x1")
left.legend(fontsize="small", framealpha=1)
for ax in left, right:
    ax.spines[["top", "right"]].set_visible(False)
plt.show()

# %% [markdown]
# The stages take further objective terms too. This one pulls the first two coefficients together.

# %%
data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X.filter(like="z"))
pilot = ck.LocalStage(data, bandwidth=0.1).solve()
refit = ck.RefitStage(data, pilot, terms=lambda beta: 200 * cp.square(beta[0] - beta[1]))
print(refit)
print(ck.SelectStage(refit, ck.SCAD()).solve())
