# %% [markdown]
# # A new convex penalty, with its proximal map
#
# SLOPE (Bogdan and others 2015) gives the largest coefficient the largest weight, and so on down.
# Its expression defines it. Its proximal map is optional, and makes a path on more columns than
# rows take about a second.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import isotonic_regression

import cqrkit as ck


class Slope(ck.ConvexPenalty):
    def expression(self, beta):
        return cp.dotsort(cp.abs(beta), np.linspace(2, 0.5, beta.size))

    def prox(self, values, step):
        order, sizes = np.argsort(-np.abs(values)), np.empty(len(values))
        lowered = np.abs(values)[order] - step * np.linspace(2, 0.5, len(values))
        sizes[order] = isotonic_regression(lowered, increasing=False).x
        return np.sign(values) * np.maximum(sizes, 0)


# %%
rng = np.random.default_rng(0)
X = rng.normal(size=(80, 120))
y = X[:, :4] @ [3, -3, 2, 2] + rng.standard_t(3, 80)

model = ck.VaryingCoefficientRegressor(penalty=Slope(standardize=False)).fit(X, y)
print(np.flatnonzero(model.coef_), model.solvers_["select"])
ck.plots.path(model)
plt.show()
