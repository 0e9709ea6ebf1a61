# %% [markdown]
# # A new loss
#
# A loss is one method that gives the cost of each residual as a cvxpy expression. This one is the
# expectile loss: least squares, with more weight on one side.

# %%
from dataclasses import dataclass

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


@dataclass(frozen=True)
class Expectile(ck.Loss):
    level: float = 0.5

    def expression(self, residuals):
        above, below = cp.square(cp.pos(residuals)), cp.square(cp.neg(residuals))
        return self.level * above + (1 - self.level) * below


# %% [markdown]
# Every stage now goes through cvxpy, so a coarse grid saves time. BIC scores the SCAD path by the
# new loss. The true baseline is 0, so the fitted one estimates the errors' 0.8 expectile, 0.55.

# %%
X, y = ck.datasets.make_example2(n=200, random_state=0)
grid = np.linspace(0, 1, 41)
model = ck.VaryingCoefficientRegressor(
    "u", ["x1", "x2"], loss=Expectile(0.8), bandwidth=0.128, penalty=ck.SCAD(), grid=grid
).fit(X, y)
print(model.summary())
print("Mean baseline:", model.baseline(X.u).mean().round(2))
model.plot()
plt.show()
