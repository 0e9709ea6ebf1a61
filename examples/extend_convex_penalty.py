# %% [markdown]
# # A new convex penalty
#
# A convex penalty is one method that gives a cvxpy expression. The fused lasso suits columns that
# have an order, such as lags: it pulls neighbouring coefficients to one value.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


class Fused(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.norm1(cp.diff(beta))


# %% [markdown]
# The first four lags have the coefficient 1, and the last four have −0.5. `standardize=False`
# fuses the coefficients in their own units. BIC counts a fused value once.

# %%
rng = np.random.default_rng(0)
X, y = ck.datasets.make_example1(n=200, errors="t3", random_state=0)
lags = [f"lag{j}" for j in range(1, 9)]
X[lags] = rng.normal(size=(200, 8))
y = y + X[lags] @ np.repeat([1, -0.5], 4)

penalty = Fused(standardize=False, exempt=["z1", "z2", "z3"])
model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128, penalty=penalty)
print(model.fit(X, y).summary())
ck.plots.path(model)
plt.show()
