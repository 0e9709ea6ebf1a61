"""Data and models that the tests share."""

import numpy as np
import pandas as pd

import cqrkit as ck


def example1(n=200, seed=0, idle=0, errors="normal"):
    """The paper's Example 1 as a frame and a response, with some idle linear columns."""
    rng = np.random.default_rng(seed)
    normal = np.sqrt(2 / 3) * rng.normal(size=(n, 1)) + np.sqrt(1 / 3) * rng.normal(size=(n, 4))
    X = pd.DataFrame(normal, columns=["x1", "x2", "z1", "z2"])
    X.insert(0, "u", rng.uniform(size=n))
    X["z3"] = (rng.uniform(size=n) < 0.4).astype(float)
    noise = rng.normal(size=n) if errors == "normal" else rng.standard_t(3, size=n)
    curves = np.sin(6 * np.pi * X.u) * X.x1 + np.sin(2 * np.pi * X.u) * X.x2
    y = (curves + 2 * X.z1 + X.z2 + 0.5 * X.z3 + noise).rename("y")
    extra = pd.DataFrame(rng.normal(size=(n, idle)), columns=[f"w{j}" for j in range(idle)])
    return pd.concat([X, extra], axis=1), y


def as_data(X, y, weights=None):
    return ck.Data(y, X.u, X[["x1", "x2"]], X.drop(columns=["u", "x1", "x2"]), weights)


def model(**arguments):
    """An estimator for `example1`, at the paper's bandwidth."""
    return ck.VaryingCoefficientRegressor(
        **{"index": "u", "varying": ["x1", "x2"], "bandwidth": 0.128, **arguments}
    )


def objective_at(problem, **values):
    """A cvxpy problem's objective at the given values of its named variables."""
    for name, variable in problem.var_dict.items():
        variable.value = values[name]
    return problem.objective.value


def local_values(fit, j):
    names = ["intercepts", "alpha", "beta", "slope", "baseline_slope"]
    return {name: getattr(fit, name)[j] for name in names}
