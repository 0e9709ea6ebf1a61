# %% [markdown]
# # A new concave penalty
#
# A one-step penalty is a lasso whose weights are the penalty's derivative at the unpenalised
# coefficients. So a new one is its derivative alone. Here is the log penalty, `λ log(|β| + c)`.
#
# Every penalty's first argument is λ, so name both: `Log(lam=0.05, offset=0.5)`.

# %%
from dataclasses import dataclass, field

import matplotlib.pyplot as plt

import cqrkit as ck


@dataclass(frozen=True)
class Log(ck.ConcavePenalty):
    offset: float = field(default=0.1, kw_only=True)

    def derivative(self, size, lam):
        return lam / (size + self.offset)


# %% [markdown]
# In the paper's Example 2 only `z1`, `z2` and `z5` matter. BIC chooses λ, and the whole path is
# solved by the built-in simplex.

# %%
X, y = ck.datasets.make_example2(n=200, errors="t3", random_state=0)
penalty = Log(lam="bic", offset=0.1)
model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128, penalty=penalty)
print(model.fit(X, y).summary())
ck.plots.path(model)
plt.show()
