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
import numpy as np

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

# %% [markdown]
# The left panel is the idea: the weight that each penalty puts on a coefficient, by the size of its
# first estimate. The lasso pulls on all alike, and SCAD lets large ones go. The log penalty pulls
# hardest near 0, and never quite lets go. The right panel is its path on these data.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
size = np.linspace(0, 2, 200)
for each, line in (penalty, "-"), (ck.SCAD(), "--"), (ck.Lasso(), ":"):
    left.plot(size, each.derivative(size, lam=0.3), line, label=type(each).__name__)
left.set(xlabel="size of the first estimate", ylabel="weight, at λ = 0.3")
left.legend(frameon=False)
ck.plots.path(model, right)
plt.show()
