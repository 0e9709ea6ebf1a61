"""The small models that each release stores, and the results by which they are recognised."""

import cvxpy as cp
import numpy as np
import pandas as pd

import cqrkit as ck

COLUMNS = ["u", "x1", "x2", "z1", "z2", "z3"]


def table(n=70, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 6)).round(3), columns=COLUMNS)
    frame["u"] = rng.uniform(0.1, 0.9, size=n).round(3) if seed else np.linspace(0, 1, n)
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((365 * frame.u).round(), "D")
    frame["group"] = np.resize(["a", "b", "c"], n)
    frame["count"] = np.resize([1, 2, 1, 0, 1], n)
    signal = 2 * np.sin(4 * frame.u) * frame.x1 + 2 * frame.z1 + (frame.group == "b")
    frame["y"] = (signal + 0.4 * rng.standard_t(4, size=n)).round(3)
    return frame


def at_most_one(alpha):
    return [alpha <= 1]


def not_negative(beta):
    return [beta >= 0]


def no_large_residual(residuals):
    return [residuals <= 1.6]


class Limits:
    high = 1.0


def within_the_limits(alpha, u):
    return [alpha <= Limits.high + u]


def plain(**arguments):
    frame = table()
    defaults = {"index": "u", "varying": ["x1", "x2"], "loss": ck.CompositeQuantile(3)}
    model = ck.VaryingCoefficientRegressor(**{**defaults, "bandwidth": 0.35, **arguments})
    return model.fit(frame[COLUMNS], frame.y)


def with_a_factor():
    frame = table()
    frame.loc[5, "z1"] = np.nan
    formula = "y ~ group + center(z1) + np.abs(z2) | x1 | u"
    return ck.fit(formula, frame, weights="count", bandwidth=0.35, penalty=ck.GroupLasso(0.02))


def summarised():
    model = plain(bandwidth="cv", loss=ck.CompositeQuantile("cv"), penalty=ck.SCAD())
    model.summary()
    model.bands()
    model.constancy_test()
    return model


MODELS = {
    "factor": with_a_factor,
    "dates": lambda: ck.fit("y ~ z1 | x1 | day", table(), loss=ck.Quantile(0.3), bandwidth=120),
    "per_curve": lambda: plain(bandwidth="per-curve", degree=2),
    "curve_lasso": lambda: plain(curve_penalty=ck.CurveLasso(), penalty=ck.MCP("cv")),
    "curve_lasso_per_curve": lambda: plain(curve_penalty=ck.CurveLasso(), bandwidth="per-curve"),
    "huber": lambda: plain(loss=ck.Huber(), grid=np.linspace(0, 1, 12), refit="paper"),
    "no_index": lambda: plain(index=None, varying=None, penalty=ck.SCAD()),
    "constrained": lambda: plain(curve_constraints=at_most_one, beta_constraints=not_negative),
    "named_solver": lambda: plain(solver="ECOS", solver_options={"max_iters": 200}),
    "curves_only": lambda: ck.fit("y ~ 1 | x1 | u", table(), loss=ck.SquaredError()),
    "summarised": summarised,
}


def wide():
    frame = table()
    noise = np.random.default_rng(2).normal(size=(len(frame), 40)).round(2)
    frame = frame.join(pd.DataFrame(noise).add_prefix("w"))
    formula = "y ~ z1 + " + " + ".join(f"w{j}" for j in range(40)) + " | x1 | u"
    return ck.fit(formula, frame, penalty=ck.SCAD(), loss=ck.Quantile(), bandwidth=0.35)


def clustered_counts():
    frame = table().assign(y=lambda rows: rows.y.abs().round(), school=np.arange(70) % 20)
    return ck.fit("y ~ z1 | u", frame, clusters="school", jitter=True, bandwidth=0.35)


if ck.__version__ != "0.1.0":
    SPLINE = {"smoother": "spline", "bandwidth": "cv"}
    MODELS |= {
        "spline": lambda: plain(**SPLINE, penalty=ck.SCAD(), curve_penalty=ck.CurveLasso()),
        "shaped": lambda: plain(**SPLINE, shape={"x2": "increasing"}, smooth=["z3"], spread="auto"),
        "periodic": lambda: plain(smoother=ck.Spline(period=1.1), bandwidth="cv"),
        "spread": lambda: plain(spread=["z2"], loss=ck.SmoothedQuantile(3)),
        "groups": lambda: plain(
            penalty=ck.SCAD("hbic", groups=[["z2", "z3"]]), loss=ck.Expectile(0.7)
        ),
        "wide": wide,
        "clustered_counts": clustered_counts,
        "rows": lambda: plain(beta_constraints=no_large_residual, random_state=1),
        "rows_spline": lambda: plain(**SPLINE, beta_constraints=no_large_residual),
        "effects": lambda: ck.fit(
            "y ~ z1 + s(day, period=90) + s(z2, by=group) + s(u) + s(u, by=x1)",
            table(),
            spread="auto",
        ),
        "groups_own_curves": lambda: ck.fit("y ~ z1 + s(u, by=group)", table()),
        "structure": lambda: ck.fit(
            "y ~ z2 | x1 + x2 + z1 | u", table(), curve_penalty=ck.Structure()
        ),
        "fused": lambda: plain(penalty=ck.SCAD("auto", on=np.diff(np.eye(3), axis=0))),
        "shrunk": lambda: ck.fit(
            "y ~ z1 + s(z2) | x1 | u", table(), slopes="shrunk", bounds=(-9, None)
        ),
        "shrunk_linear": lambda: ck.fit("y ~ z1 + group", table(), slopes="shrunk"),
        "separate": lambda: plain(slopes="separate", penalty=ck.SCAD()),
        "surface": lambda: ck.fit("y ~ z1 + s(u) + te(u, z2) + s(x2, by=group)", table()),
        "random": lambda: ck.fit("y ~ z1 + re(group) + re(group, by=z1) | x1 | u", table()),
        "class_attribute": lambda: plain(curve_constraints=within_the_limits),
    }


def near_one(beta):
    return cp.norm1(beta - 1)


if ck.__version__ >= "0.4":
    MODELS |= {
        "own_penalty": lambda: plain(
            penalty=ck.SCAD([0.3, 0.1], a=ck.Tune([2.5, 3.7])) + ck.Penalty(near_one, 0.01)
        ),
        "nested": lambda: ck.fit(
            "y ~ z1 + s(u, extrapolate='linear') + re(group/count) + re(group, by=z1)", table()
        ),
    }


def new_rows(model):
    """Rows that the model has not seen: a raw frame for a formula, else the model's columns."""
    frame = table(6, seed=1).assign(**{f"w{j}": 0.5 for j in range(40)})
    return frame[COLUMNS] if list(model.feature_names_in_) == COLUMNS else frame


def results(model):
    found = {"predictions": model.predict(new_rows(model)).tolist()}
    found["summary"] = model.summary().to_dict()
    found["repr"] = repr(model.loss_)
    if hasattr(model, "predict_interval"):
        found["interval"] = model.predict_interval(new_rows(model)).tolist()
    if model.index is not None:
        found["upper"] = model.bands().upper[::25].tolist()
        if not getattr(model, "group_sd_", None):
            found["constancy"] = [test.p_value for test in model.constancy_test().values()]
    return found


def run_small_study(resume, samples):
    model = ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2"], loss=ck.CompositeQuantile(3), bandwidth=0.2, penalty=ck.SCAD()
    )
    return ck.studies.run_study({"CQR3": model}, errors="t3", samples=samples, n=100, resume=resume)
