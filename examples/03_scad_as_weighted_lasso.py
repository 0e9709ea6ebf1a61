# %% [markdown]
# # One-step SCAD is a weighted lasso
#
# The lasso pulls every coefficient toward 0 with the same force λ, so it shrinks the real effects
# along with the idle ones. SCAD's pull, its derivative `p'(|β|)`, fades to nothing as a coefficient
# grows. SCAD is not convex, but freeze that pull at a first, unpenalised estimate β⁰, and what is
# left is a lasso with one weight for each coefficient:
#
#     minimise  loss(β) + n q Σ_j p'(|β⁰_j|) |β_j|

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck

X, y = ck.datasets.make_example2(n=200, errors="t3", random_state=0)
truth = ck.datasets.EXAMPLE2.beta  # three real effects and five idle columns
data = ck.Data(y, X["u"], x=X[["x1", "x2"]], z=X.filter(like="z"))
q, lam = 9, 0.1

pilot = ck.LocalStage(data, ck.CompositeQuantile(q), bandwidth=0.128).solve()
refit = ck.RefitStage(data, pilot)
first = refit.solve().beta

# %% [markdown]
# We add the weighted lasso to the refit's own problem. `standardize=False` keeps the penalty in the
# data's units, as the formula has it; by default cqrkit rescales the columns and the residuals.

# %%
scad = ck.SCAD(lam, standardize=False)
weights = scad.derivative(np.abs(first), lam)

problem = refit.problem()
beta = problem.var_dict["beta"]
penalty = data.n * q * weights @ cp.abs(beta)
cp.Problem(cp.Minimize(problem.objective.expr + penalty)).solve(solver="CLARABEL")

one_step = ck.SelectStage(refit, scad).solve().beta
lasso = ck.SelectStage(refit, ck.Lasso(lam, standardize=False)).solve().beta
columns = {"truth": truth, "first": first, "weight": weights, "by hand": beta.value}
table = pd.DataFrame({**columns, "SCAD": one_step, "lasso": lasso}, index=data.z_names)
print(table.round(3) + 0)  # adding 0 turns -0.0 into 0.0

# %% [markdown]
# The column made by hand equals cqrkit's SCAD. The three real effects get weight 0 and stay near
# the truth; the lasso, at the same λ, shrinks all three. Four idle coefficients are exactly 0. The
# fifth, z4, had a large first estimate by chance, so its weight is small and it survives this λ.
# Left to itself, `SCAD()` chooses λ by BIC, and here keeps just the real effects.

# %%
chosen = ck.SelectStage(refit, ck.SCAD()).solve()
print("BIC keeps", [name for name, b in zip(data.z_names, chosen.beta, strict=True) if b != 0])

# %%
figure, (shape, left, right) = plt.subplots(1, 3, figsize=(12.5, 3.4), layout="constrained")
beta = np.linspace(-0.6, 0.6, 201)
shape.plot(beta, ck.Lasso().value(beta, lam), "--", color="#D55E00")
shape.plot(beta, scad.value(beta, lam), color="#0072B2")
shape.set(xlabel="β", ylabel="penalty")

size = np.linspace(0, 3.3, 300)
left.axhline(lam, color="#D55E00", linestyle="--", label="lasso")
left.plot(size, scad.derivative(size, lam), color="#0072B2", label="SCAD")
left.plot(np.abs(first), weights, "o", color="#0072B2", label="the eight coefficients")
left.set(xlabel="size of the first estimate, |β⁰|", ylabel="weight in the penalty")
left.legend(frameon=False, loc="center right")

at = np.arange(len(truth))
right.hlines(truth, at - 0.35, at + 0.35, color="black", linewidth=1, label="truth")
right.plot(at - 0.13, one_step, "o", color="#0072B2", label="SCAD")
right.plot(at + 0.13, lasso, "s", color="#D55E00", fillstyle="none", label="lasso")
right.set_xticks(at, data.z_names)
right.set_ylabel("coefficient")
right.legend(frameon=False)
for ax in (shape, left, right):
    ax.spines[["top", "right"]].set_visible(False)
plt.show()
