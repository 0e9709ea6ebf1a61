"""Penalties on the curves of the joint problem, and `Structure`."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import cqrkit as ck
from cqrkit.model._additive import fit_additive

VARYING = ["wave", "level", "idle"]
GRID = np.linspace(0.05, 0.95, 19)
SMALL = {"smoother": ck.Spline(4), "loss": ck.SquaredError()}


def draw(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 4)) * [1, 3, 0.5, 1], columns=[*VARYING, "z"])
    X["u"] = rng.uniform(size=rows)
    signal = 2 * np.sin(2 * np.pi * X.u) * X.wave + 0.5 * X.level + X.z
    return X, signal + rng.standard_t(3, rows)


X, Y = draw()


def fit(penalty, /, X=X, y=Y, **options):
    return ck.VaryingCoefficientRegressor("u", VARYING, curve_penalty=penalty, **options).fit(X, y)


class Variation(ck.ConvexPenalty):
    def expression(self, curve):
        return cp.tv(curve)


class Ridge(ck.ConvexPenalty):
    def expression(self, curve, context):
        return cp.sum_squares(curve) / len(context.u)


class Plain:
    """The manual's problem, written on the joint stage's own cvxpy problem."""

    def __init__(self, loss):
        self.stage = ck.JointStage(ck.Data(Y, X.u, X[VARYING], X[["z"]]), loss, ck.Spline(4))
        full = self.stage.solve()
        self.first = full.variables["alpha_coef"].reshape(3, -1)
        noise = full.smoothness.noise
        self.multiplier = len(Y) * noise.curvature * noise.scale**2
        self.units = X[VARYING].std(ddof=0).to_numpy() / noise.scale
        self.roots = [full.smoothness.roots[0][f"s(u, by={x})"] for x in VARYING]
        self.joins = full.design.terms["s(u)"].effect.breaks_
        knots = np.r_[[self.joins[0]] * 3, self.joins, [self.joins[-1]] * 3]
        self.basis = BSpline(knots, np.eye(7), 3)

    def solve(self, term):
        """Give the curves on the grid and β, with this term for each standardised curve."""
        problem = self.stage.problem()
        curves = cp.reshape(problem.var_dict["alpha_coef"], (3, 7), order="C")
        penalty = sum(term(j, self.units[j] * curves[j]) for j in range(3))
        objective = cp.Minimize(problem.objective.expr + self.multiplier * penalty)
        cp.Problem(objective, problem.constraints).solve("CLARABEL")
        return self.basis(GRID) @ curves.value.T, problem.var_dict["beta"].value


@pytest.mark.parametrize("loss", [ck.SquaredError(), ck.CompositeQuantile(3)])
@pytest.mark.parametrize("kind", [ck.SCAD, ck.MCP])
def test_a_concave_penalty_weights_each_curves_norm(kind, loss):
    plain, penalty = Plain(loss), kind(0.5)

    def term(j, curve):
        matrix = np.r_[plain.basis(X.u), plain.roots[j]] / np.sqrt(len(Y))
        size = np.linalg.norm(matrix @ plain.first[j]) * plain.units[j]
        return penalty.derivative(size, 0.5) * cp.norm(matrix @ curve)

    curves, beta = plain.solve(term)
    model = fit(penalty, smoother=ck.Spline(4), loss=loss)
    np.testing.assert_allclose(model.varying_coef(GRID), curves, atol=3e-4)
    np.testing.assert_allclose(model.coef_, beta, atol=1e-4)
    assert model.solvers_ == {"joint": "newton"}
    assert not model.varying_coef(GRID)[:, 2].any() and model.curve_df_["idle"] == 0


def test_total_variation_makes_curves_exactly_flat():
    plain = Plain(ck.SquaredError())
    points = np.interp(np.arange(17) / 4, np.arange(5), plain.joins)
    curves, _ = plain.solve(lambda j, curve: 0.05 * cp.tv(plain.basis(points) @ curve))
    model = fit(Variation(0.05), **SMALL)
    np.testing.assert_allclose(model.varying_coef(GRID), curves, atol=1e-4)
    assert model.structure_ == {"wave": "varying", "level": "constant", "idle": "constant"}
    assert not np.ptp(model.varying_coef(GRID)[:, 1:], axis=0).any()
    assert model.curve_df_["level"] == pytest.approx(1)


@pytest.mark.parametrize("penalty", [ck.Lasso(0.3), Ridge(0.5), Variation(0.05)])
def test_the_degrees_of_freedom_are_the_fits_divergence(penalty):
    fitted = fit(None, **SMALL | {"smoother": ck.Spline(2)}).fitted_result()
    data, settings = fitted.data, replace(fitted.settings, curve_penalty=penalty)

    def solved(y):  # at the same smoothness
        return fit_additive(data.changed(y=y), settings)

    # The fit sees y only through the design, so the trace needs only the design's directions.
    directions = np.linalg.qr(fitted.solution.design.users_matrix(data).toarray())[0].T
    penalised = solved(data.y)
    moved = (
        solved(data.y + 0.02 * each).row_centres - penalised.row_centres for each in directions
    )
    trace = np.vdot(directions, list(moved)) / 0.02
    assert sum(penalised.edf.values()) + 1 == pytest.approx(trace, abs=0.1)
    assert sum(penalised.edf.values()) < sum(fitted.edf.values()) - 1


def test_a_penalty_with_its_own_variables_has_no_known_freedom():
    class Bounded(ck.ConvexPenalty):
        def expression(self, curve, context):
            return cp.sum(context.variable("steps", curve.size - 1))

        def constraints(self, curve, context):
            return [cp.abs(cp.diff(curve)) <= context.variable("steps")]

    own, usual = fit(Bounded(0.05), **SMALL), fit(Variation(0.05), **SMALL)
    np.testing.assert_allclose(own.varying_coef(GRID), usual.varying_coef(GRID), atol=1e-4)
    assert np.isnan(own.curve_df_["wave"]) and own.curve_df_["level"] == pytest.approx(1)
    assert own.summary().to_dict()["curves"][1]["df"] is None


@pytest.fixture(scope="module")
def structured():
    return fit(ck.Structure())


def test_structure_labels_each_column_and_refits_it(structured):
    assert structured.structure_ == {"wave": "varying", "level": "constant", "idle": "zero"}
    curves = structured.varying_coef(GRID)
    assert np.ptp(curves[:, 1]) == 0 and not curves[:, 2].any()
    split = ck.fit("y ~ z + level | wave | u", X.assign(y=Y), smoother="spline")
    assert curves[0, 1] == pytest.approx(split.coef_[1], abs=0.01)
    band = structured.effect("level")
    width = np.ptp(split.conf_int()[1])
    np.testing.assert_allclose(band.upper - band.lower, width, rtol=0.15)
    assert np.ptp(band.upper) < 1e-6


def test_the_summary_the_plot_and_a_pickle_hold_the_structure(structured):
    again = pickle.loads(pickle.dumps(structured))
    assert again.structure_ == structured.structure_ and again.curve_df_ == structured.curve_df_
    np.testing.assert_array_equal(again.bands().lower, structured.bands().lower)
    assert "Constant curves  level" in str(again.summary())
    assert ck.plots.curves(again, names="level").flat[0].get_title("left") == "constant"


def test_structure_ignores_units_and_the_columns_zeros(structured):
    moved = fit(ck.Structure(), X.assign(level=1e4 * (X.level + 50), idle=X.idle - 7), 1e-3 * Y)
    assert moved.structure_ == structured.structure_
    found = moved.varying_coef(GRID) * [1e3, 1e7, 1]
    np.testing.assert_allclose(found, structured.varying_coef(GRID), atol=1e-4)


def test_constraints_and_exemptions_hold():
    options = {"shape": {"level": (1, None)}, **SMALL}
    model = fit(ck.Structure([10.0, 0.1], exempt=["idle"]), **options)
    assert model.structure_["idle"] == "varying"
    assert model.varying_coef(GRID)[:, 1].min() == pytest.approx(1, abs=1e-5)


def aic(loss, df, n):
    return np.log(loss) + 2 * df / n


@pytest.mark.parametrize(
    ("penalty", "rule"),
    [
        (ck.SCAD("auto"), "auto"),
        (ck.MCP([1, 0.25], criterion="cv", steps="converge"), "cv"),
        (ck.SCAD([3, 0.25], criterion=aic), "criterion"),
    ],
)
def test_each_rule_chooses_along_a_path(penalty, rule):
    model = fit(penalty, **SMALL)
    record, path = model.summary().to_dict()["curve_penalty"], model.curve_path_
    assert (record["rule"], record["lambda"]) == (rule, path.lambdas[path.best])
    assert model.structure_ == {"wave": "varying", "level": "varying", "idle": "zero"}
    assert path.df[path.best] == pytest.approx(sum(model.curve_df_[name] for name in VARYING))


def test_the_kernel_takes_a_concave_penalty():
    local = ck.LocalStage(ck.Data(Y - X.z, X.u, X[VARYING]), ck.Quantile(), bandwidth=0.3)
    stage = ck.CurveSelectStage(local, ck.SCAD())
    found = stage.solve()
    assert found.kept.tolist() == [True, True, False]
    problem = stage.problem(found.lam)
    problem.solve("CLARABEL")
    assert stage.result(problem).kept.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        (ck.Structure(), {"smoother": "kernel"}, 'smoother="spline"'),
        (ck.Structure(), {"bandwidth": 0.2}, "belongs to the kernel"),
        (ck.SCAD(on=cp.diff), {}, "cannot take on"),
        (ck.SCAD("hbic"), {}, "hbic"),
        (ck.GroupLasso(), {}, "use CurveLasso"),
        ("scad", {}, "CurveLasso"),
        (None, {"penalty": ck.Structure()}, "give it as curve_penalty"),
    ],
)
def test_what_cannot_act_on_curves_is_refused(penalty, options, message):
    with pytest.raises(ck.ParameterError, match=message):
        fit(penalty, **options)


def test_what_a_curve_penalty_cannot_reach_is_said():
    X, y = ck.datasets.make_example1(n=150)
    frame, options = X.assign(y=y), {"curve_penalty": ck.Structure()}
    notes = ck.fit("y ~ s(z1) | x1 | u", frame, **options).summary().to_dict()["notes"]
    assert "The curve penalty acts only on 's(u, by=x1)', and not on 's(z1)'." in notes
    with pytest.raises(ck.ParameterError, match="needs varying columns or curves"):
        ck.fit("y ~ z1 + z2", frame, smoother="spline", **options)
