# %% [markdown]
# # Shrinking towards an earlier estimate, beside SCAD
#
# Penalties add. A large earlier study gave the coefficients `source`, and our own has only 60 rows.
# One penalty holds a coefficient at its earlier value, unless our rows clearly disagree. SCAD drops
# the columns that do not matter. The first has a given λ, and BIC chooses SCAD's λ and its `a`.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck

truth = np.array([2, 1.5, -1, 1, 0, 0, 0, 0])
source = np.array([2.05, 1.45, -1, 0, 0.1, -0.1, 0.05, 0])  # it is wrong about the fourth
rng = np.random.default_rng(0)
X = rng.normal(size=(60, 8))
y = X @ truth + rng.standard_t(3, 60)

towards_source = ck.Penalty(lambda beta: cp.norm1(beta - source), 0.05)
penalty = ck.SCAD(a=ck.Tune([2.5, 3.7])) + towards_source
model = ck.VaryingCoefficientRegressor(penalty=penalty).fit(X, y)
alone = ck.VaryingCoefficientRegressor().fit(X, y)
print(model.penalty_, model.path_.to_frame().query("chosen").T, sep="\n")

# %%
figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
columns = np.arange(1, 9)
ax.hlines(truth, columns - 0.35, columns + 0.35, color="0.5", label="truth")
ax.plot(columns - 0.2, alone.coef_, "x", label="our rows alone")
ax.plot(columns, source, "^", label="source")
ax.plot(columns + 0.2, model.coef_, "o", label="both penalties")
ax.set(xlabel="column", ylabel="coefficient")
ax.legend(frameon=False)
plt.show()
