# %% [markdown]
# # Selection among the curves
#
# `CurveLasso` puts a group penalty on each whole curve, so that a varying column stays or leaves
# as one. Here three columns of noise join the two real curves of the paper's Example 1.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck

X, y = ck.datasets.make_example1(n=400, errors="t3", random_state=0)
idle = ["v1", "v2", "v3"]
X[idle] = np.random.default_rng(1).normal(size=(400, 3))

model = ck.VaryingCoefficientRegressor("u", ["x1", "x2", *idle], curve_penalty=ck.CurveLasso())
print(model.fit(X, y).summary())

# %% [markdown]
# The real curves enter the path first, and BIC stops there. The dropped curves are exactly 0; the
# others are the ordinary local fit, with no shrinkage.

# %%
model.plot()
plt.show()
