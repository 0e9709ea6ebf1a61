# %% [markdown]
# # Comparing solvers
#
# With a quantile loss a stage is a linear programme, and a plain function of its arrays is a
# solver. This lesson writes one, and compares it with others on a suite of problems.

# %%
import matplotlib.pyplot as plt
from scipy import sparse
from scipy.optimize import linprog

import cqrkit as ck

X, y = ck.datasets.make_example1(n=100, random_state=0)
stage = ck.RefitStage(ck.Data(y, z=X[["z1", "z2", "z3"]]), loss=ck.CompositeQuantile(3))
lp = stage.arrays()
print(lp)
print("linprog:", lp.variables(linprog(**lp).x)["beta"])
print("cqrkit: ", stage.solve().beta)

# %% [markdown]
# Here is a solver that goes through the dual programme. There the rows `A_ub x ≤ b_ub` and
# `A_eq x = b_eq` become the unknowns, and `x` comes back as the multipliers of the constraints.


# %%
def through_the_dual(lp):
    rows = sparse.vstack([lp.A_ub, lp.A_eq])
    bounds = [(0, None)] * len(lp.b_ub) + [(None, None)] * len(lp.b_eq)
    dual = linprog([*lp.b_ub, *lp.b_eq], A_eq=rows.T, b_eq=-lp.c, bounds=bounds)
    return dual.eqlin.marginals


print(stage.solve(through_the_dual))

# %% [markdown]
# No answer is taken on trust. This solver forgets the bounds, so `linprog` keeps every variable
# from being negative.

# %%
try:
    stage.solve(lambda lp: linprog(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq))
except ck.SolverError as error:
    print(error)

# %% [markdown]
# `compare_solvers` times each solver on each problem, and scores its answers by the stages' own
# problems. Clarabel with twelve iterations finishes only some of them, so its performance profile
# stays below 100%.

# %%
suite = ck.solver_suite("refit", n=[50, 100, 200], p=4, q=3, difficulty=["ties", "heavy"])
solvers = ["auto", "HIGHS", through_the_dual, ("CLARABEL", {"max_iter": 12})]
table = ck.compare_solvers(suite, solvers, repeats=1)
print(table.groupby("solver", sort=False).status.value_counts())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
ck.plots.solver_times(table, left)
ck.plots.performance_profile(table, right)
