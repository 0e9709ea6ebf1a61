# %% [markdown]
# # A real analysis, from start to finish
#
# Efron, Hastie, Johnstone and Tibshirani (2004) give ten measurements of 442 diabetes patients, and
# a score of how far the disease had progressed a year later. The data come with scikit-learn. Which
# measurements matter, and does the effect of body mass index (BMI) change with age?

# %%
import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score

import cqrkit as ck

names = {"s1": "cholesterol", "s2": "ldl", "s3": "hdl", "s4": "ratio", "s5": "ltg", "s6": "glucose"}
frame = load_diabetes(as_frame=True, scaled=False).frame
frame = frame.rename(columns={**names, "target": "progression"})

# %% [markdown]
# ## Fit
#
# The baseline is the response where every other column is 0. We centre the measurements, so that it
# describes an average patient of the first sex, and not one with a BMI of 0.
#
# A formula reads `response ~ linear | varying | index`. Cross-validation chooses the bandwidth, and
# SCAD with BIC chooses among the linear columns.

# %%
measured = ["bmi", "bp", *names.values()]
frame[measured] -= frame[measured].mean()

formula = "progression ~ C(sex) + bp + cholesterol + ldl + hdl + ratio + ltg + glucose | bmi | age"
model = ck.fit(formula, frame, penalty=ck.SCAD())
print(model.summary())

# %% [markdown]
# SCAD keeps sex, blood pressure and three of the six blood measurements. Read that list with care:
# the blood measurements are correlated, and the intervals take the chosen model as given.
#
# ## Check
#
# The residuals lie close to the normal line, with no outliers, so robustness gains little here.

# %%
ck.plots.residuals(model)
plt.show()

# %% [markdown]
# ## Ask the question
#
# One unit of BMI goes with about six points of progression. The fitted effect peaks in the late
# fifties, but its band is wide, and a test finds no evidence that it changes with age at all.

# %%
test = model.constancy_test("bmi")
print(f"Is the effect of BMI constant? p = {test.p_value:.2f}")

model.plot()
plt.show()

# %% [markdown]
# ## Compare with something simpler
#
# Held-out error agrees with the test: the curves predict no better than a linear model, and plain
# least squares is slightly ahead of both. For these data the simple model will do.

# %%
X, y = frame.drop(columns="progression"), frame["progression"]
candidates = {
    "curves in age, SCAD": ck.VaryingCoefficientRegressor("age", ["bmi"], penalty=ck.SCAD()),
    "linear, SCAD": ck.VaryingCoefficientRegressor(penalty=ck.SCAD()),
    "least squares": LinearRegression(),
}
folds, errors = KFold(5, shuffle=True, random_state=0), {}
for name, candidate in candidates.items():
    scores = cross_val_score(candidate, X, y, cv=folds, scoring="neg_mean_absolute_error")
    errors[name] = -scores.mean()
    print(f"{name:<20} mean absolute error {errors[name]:.1f}")
