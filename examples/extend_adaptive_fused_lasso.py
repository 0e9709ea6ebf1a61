# %% [markdown]
# # An adaptive fused lasso
#
# The fused lasso pulls neighbouring coefficients together, but it also shrinks the real steps
# between them. Dividing each difference by its size in a first estimate spares the large steps.
# A penalty gets that estimate by asking for a second argument, its context.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cqrkit as ck


class AdaptiveFused(ck.ConvexPenalty):
    def expression(self, beta, context):
        return cp.norm1(cp.diff(beta) / np.abs(np.diff(context.initial)))


# %% [markdown]
# Twelve lags have coefficients in three flat stretches, and the errors have heavy tails.

# %%
truth = pd.Series(np.repeat([1.0, 0.3, 0.0], 4), index=[f"lag{j}" for j in range(1, 13)])


def sampler(n, rng, errors):
    X = pd.DataFrame(rng.normal(size=(n, len(truth))), columns=truth.index)
    return X, X @ truth + errors


design = ck.datasets.Design("three stretches", sampler, truth, z_moments=np.eye(len(truth)))
X, y = design.sample(150, "t3")


def model(penalty):
    return ck.VaryingCoefficientRegressor(loss=ck.Quantile(0.5), penalty=penalty)


# %% [markdown]
# ## Check it against plain cvxpy
#
# BIC chooses λ, and counts each flat stretch once. With `standardize=False` the objective is the
# check loss plus `n λ P(β)` in the data's own units, so a few lines of cvxpy must agree with it.

# %%
fused = model(AdaptiveFused(standardize=False)).fit(X, y)

beta, intercept = cp.Variable(len(truth)), cp.Variable()
loss = cp.norm1(y.to_numpy() - intercept - X.to_numpy() @ beta) / 2
cp.Problem(cp.Minimize(loss)).solve("CLARABEL")
penalty = (1 / np.abs(np.diff(beta.value))) @ cp.abs(cp.diff(beta))
cp.Problem(cp.Minimize(loss + len(y) * fused.lambda_ * penalty)).solve("CLARABEL")

print(pd.DataFrame({"truth": truth, "cqrkit": fused.coef_, "cvxpy": beta.value}).round(3))
np.testing.assert_allclose(fused.coef_, beta.value, atol=1e-4)

# %% [markdown]
# ## Compare it with SCAD in a study
#
# SCAD can only drop a coefficient or leave it free, so it loses some of the small ones. The fused
# lasso pools each stretch, and has the smaller error. Ten samples and a short grid of λ keep this
# example quick; a paper would take hundreds of samples.

# %%
methods = {
    "adaptive fused": model(AdaptiveFused(np.geomspace(1e-3, 0.1, 9), standardize=False)),
    "SCAD": model(ck.SCAD()),
    "no penalty": model(None),
}
study = ck.studies.run_study(methods, design, errors="t3", samples=10, n=150)
estimates = study.estimates.loc["t3", truth.index]
errors = ((estimates - truth) ** 2).sum(axis=1).groupby("method", sort=False).mean()
print(errors.rename("mean squared error").round(3))

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
lags = np.arange(1, len(truth) + 1)
for ax, name in zip(axes, ["adaptive fused", "SCAD"], strict=True):
    lines = ax.plot(lags, estimates.loc[name].T, drawstyle="steps-mid", color="C0", alpha=0.4)
    (true_line,) = ax.plot(lags, truth, drawstyle="steps-mid", color="black", linestyle="--")
    ax.set(title=f"{name}: squared error {errors[name]:.2f}", xlabel="lag")
axes[0].set_ylabel("coefficient")
axes[0].legend([lines[0], true_line], ["one sample's estimate", "truth"])
plt.show()
