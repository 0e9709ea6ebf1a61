# %% [markdown]
# # One-step SCAD is a weighted lasso
#
# The lasso pulls every coefficient toward 0 with the same force λ, so it shrinks the real effects
# along with the idle ones. SCAD's pull, its derivative `p'(|β|)`, fades to nothing as a coefficient
# grows. SCAD is not convex. But if we fix that pull at a first, unpenalised estimate β⁰, we are
# left with a lasso that has one weight for each coefficient:
#
#     minimise  loss(β) + Σ_j weight_j |β_j|,  where  weight_j = n q p'(|β⁰_j|).
#
# `standardize=False` keeps the penalty in the data's units, as this formula has it.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import pandas as pd

import cqrkit as ck

X, y = ck.datasets.make_example2(n=200, errors="t3", random_state=0)
scad, lasso = ck.SCAD(0.1, standardize=False, steps=3), ck.Lasso(0.1, standardize=False)
model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.128, penalty=scad).fit(X, y)
refit, select = model.stages_["refit"], model.stages_["select"]

# %% [markdown]
# We asked for three steps. Each takes its weights at the estimate of the step before, and the
# paper stops after the first. Adding the last weights to the refit's problem gives the last step.

# %%
problem = refit.stage.problem()
beta = problem.var_dict["beta"]
cp.Problem(cp.Minimize(problem.objective.expr + select.weights @ cp.abs(beta))).solve("CLARABEL")

columns = {"truth": ck.datasets.EXAMPLE2.beta, "first": select.initial, "one step": select.steps[0]}
columns |= {"weight": select.weights, "by hand": beta.value, "SCAD": select.beta}
columns["lasso"] = ck.SelectStage(refit, lasso).solve().beta
table = pd.DataFrame(columns, index=model.linear_names_)
print(table.round(3) + 0)  # adding 0 turns -0.0 into 0.0

# %% [markdown]
# The three real effects get the weight 0 and stay near the truth, while the lasso shrinks them all.
# The idle z4 had a large first estimate by chance, so it survives one step but not two.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.4), layout="constrained")
ck.plots.penalties([scad, lasso], axes[:2])
table[["SCAD", "lasso", "truth"]].plot.bar(ax=axes[2], color=["#0072B2", "#D55E00", "0.7"], rot=0)
plt.show()
