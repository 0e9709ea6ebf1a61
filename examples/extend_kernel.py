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
model.plot()
plt.show()
