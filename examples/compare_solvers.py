# %% [markdown]
# # Comparing solvers
#
# Every stage is a cvxpy problem, so any solver can take it. `compare_solvers` times each one on
# the stages of a fitted model, and scores its answers by the stages' own problems.

# %%
import tempfile
from pathlib import Path

import highspy

import cqrkit as ck

X, y = ck.datasets.make_example1(n=100, random_state=0)
model = ck.VaryingCoefficientRegressor(
    "u", ["x1", "x2"], loss=ck.CompositeQuantile(3), bandwidth=0.2, penalty=ck.SCAD(0.1)
).fit(X, y)

# %% [markdown]
# A solver may carry options. Clarabel with three iterations cannot finish, and gets a row that
# says so.

# %%
solvers = ["auto", "CLARABEL", "ECOS", "HIGHS", ("CLARABEL", {"max_iter": 3})]
table = ck.compare_solvers(model, solvers, repeats=1, windows=5)
print(table.drop(columns="message").to_string(index=False, float_format="{:.3g}".format))
ck.plots.solvers(table)

# %% [markdown]
# A solver outside cvxpy can read a stage from an MPS file. Here HiGHS does.

# %%
stage = ck.RefitStage(ck.Data(y, z=X[["z1", "z2", "z3"]]), loss=ck.CompositeQuantile(3))
highs = highspy.Highs()
highs.setOptionValue("output_flag", False)
with tempfile.TemporaryDirectory() as folder:
    ck.write_mps(stage, Path(folder, "refit.mps"))
    highs.readModel(str(Path(folder, "refit.mps")))
highs.run()
print("HiGHS, from the file:", highs.getObjectiveValue())
print("cvxpy, from the stage:", stage.problem().solve(solver="CLARABEL"))
