# %% [markdown]
# # A new concave penalty
#
# A one-step penalty is a lasso whose weights are the penalty's derivative at the unpenalised
# coefficients. So a new one is its derivative alone. Here is the log penalty, `λ log(|β| + c)`.

# %%
from dataclasses import dataclass

import matplotlib.pyplot as plt

import cqrkit as ck


@dataclass(frozen=True)
class Log(ck.ConcavePenalty):
    offset: float = 0.1

    def derivative(self, size, lam):
        return lam / (size + self.offset)


# %% [markdown]
# In the paper's Example 2 only `z1`, `z2` and `z5` matter. BIC chooses λ, and the whole path is
# solved by the built-in simplex.

# %%
X, y = ck.datasets.make_example2(n=200, errors="t3", random_state=0)
model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128, penalty=Log())
print(model.fit(X, y).summary())
ck.plots.path(model)
plt.show()
