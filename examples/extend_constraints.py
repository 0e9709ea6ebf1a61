# %% [markdown]
# # Constraints and extra terms
#
# A constraint is a function that gives cvxpy constraints, in the data's own units. It gets the
# variables that it names: `beta` for the linear coefficients, and `alpha`, `slope`, `baseline` or
# the index value `u` for the curves.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt

import cqrkit as ck


def budget(beta):
    return [beta >= 0, cp.sum(beta) <= 6]


def capped(alpha, u):
    return [cp.abs(alpha) <= 1, alpha[1] >= 0 if u < 0.5 else alpha[1] <= 0]


# %% [markdown]
# They hold at every λ of the path that BIC chooses from, and at every point of the curves. cvxpy
# is called only where the fast answer breaks them.

# %%
X, y = ck.datasets.make_example2(n=200, random_state=0)
model = ck.VaryingCoefficientRegressor(
    "u",
    ["x1", "x2"],
    loss=ck.CompositeQuantile(3),
    bandwidth=0.128,
    penalty=ck.SCAD(),
    beta_constraints=budget,
    curve_constraints=capped,
).fit(X, y)
print(model.summary())
model.plot()
plt.show()

# %% [markdown]
# The stages take further objective terms too. This one pulls the first two coefficients together.

# %%
data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X.filter(like="z"))
pilot = ck.LocalStage(data, bandwidth=0.128).solve()
refit = ck.RefitStage(data, pilot, terms=lambda beta: 200 * cp.square(beta[0] - beta[1]))
print(ck.SelectStage(refit, ck.SCAD()).solve())
