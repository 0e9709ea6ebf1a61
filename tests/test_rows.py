"""``fitted`` and ``residuals``: as variables of a stage, and as attributes of a model."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import as_data, example1, model
from test_every_atom import assert_auto_solves

import cqrkit as ck

X, y = example1(150)
Z = X[["z1", "z2", "z3"]]
MEDIAN = ck.Quantile(0.5)
FLOOR = -3.0  # about a tenth of the free fit's values lie below it
TREATED = X.z3 == 1


def above_the_floor(fitted, floor=FLOOR):
    return [fitted >= floor]


def fair(fitted, beta):
    return [cp.mean(fitted[TREATED]) == cp.mean(fitted[~TREATED]), beta["z2"] <= 0.9]


def level(residuals):
    return [cp.mean(residuals[TREATED]) == cp.mean(residuals[~TREATED])]


def short_tail(residuals):
    return [cp.cvar(residuals, 0.9) <= 1.0]


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize("loss", [MEDIAN, ck.SquaredError()], ids=repr)
def test_a_linear_refit_against_plain_cvxpy(loss, unit):
    """The rows are in the user's order, though the fit merges some and drops one of weight 0."""
    rows = np.r_[np.arange(150), 3, 3, 40]
    z, response, weights = Z.to_numpy()[rows], y.to_numpy()[rows], 1.0 + np.arange(153) % 3
    weights[7] = 0
    used = weights > 0

    def parts(fitted, residuals, unit):
        constraints = [fitted[:20] >= -unit, cp.cvar(residuals, 0.9) <= 2 * unit]
        return constraints, 5 * cp.abs(residuals[-1]) * (1 if loss is MEDIAN else unit)

    a, b = cp.Variable(), cp.Variable(3)
    fitted = a + z[used] @ b
    constraints, term = parts(fitted, response[used] - fitted, 1.0)
    each = loss.expression(cp.reshape(response[used] - fitted, (-1, 1), order="C"))
    cp.Problem(cp.Minimize(cp.sum(weights[used] @ each) + term), constraints).solve("CLARABEL")
    assert all(np.max(each.dual_value) > 1e-3 for each in constraints)

    stage = ck.RefitStage(
        ck.Data(unit * response, z=z, weights=weights),
        loss=loss,
        constraints=lambda fitted, residuals: parts(fitted, residuals, unit)[0],
        terms=lambda fitted, residuals: parts(fitted, residuals, unit)[1],
    )
    fit = stage.solve()
    assert_allclose(np.r_[fit.intercepts, fit.beta] / unit, np.r_[a.value, b.value], atol=1e-5)


@pytest.mark.parametrize("constraints", [above_the_floor, fair, short_tail])
@pytest.mark.parametrize("stage", ["refit", "select", "joint"])
def test_auto_solves_each_stages_problem(stage, constraints):
    loss = ck.CompositeQuantile(7)
    if stage == "joint":
        assert_auto_solves(
            ck.JointStage(as_data(X, y), loss, ck.Spline(4), constraints=constraints)
        )
        return
    linear = ck.RefitStage(ck.Data(y, z=Z), loss=loss, constraints=constraints)
    assert_auto_solves(linear if stage == "refit" else ck.SelectStage(linear, ck.SCAD(0.1)))


def splines(**arguments):
    return ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother=ck.Spline(5), **arguments)


MODELS = {
    "linear": lambda **more: ck.VaryingCoefficientRegressor(**more),
    "linear, SCAD": lambda **more: ck.VaryingCoefficientRegressor(penalty=ck.SCAD(), **more),
    "kernel": lambda **more: model(bandwidth=0.2, **more),
    "kernel, grid": lambda **more: model(bandwidth=0.2, grid=np.linspace(0, 1, 9), **more),
    "kernel, paper": lambda **more: model(bandwidth=0.2, refit="paper", **more),
    "kernel, SCAD": lambda **more: model(bandwidth="cv", penalty=ck.SCAD(), **more),
    "splines": splines,
    "splines, SCAD": lambda **more: splines(penalty=ck.SCAD(0.2), shape={"x2": (-1, 1)}, **more),
    "splines, spread": lambda **more: splines(spread="auto", **more),
    "splines, curves": lambda **more: splines(curve_penalty=ck.CurveLasso(), **more),
}


@pytest.mark.filterwarnings("ignore::cqrkit.errors.WindowWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_models_predictions_keep_the_constraints(name):
    lowest = MODELS[name](loss=MEDIAN, beta_constraints=level).fit(X, y).fitted_.min()
    lowest = lowest + 0.3 if "kernel" in name else FLOOR  # β alone cannot lift a value far
    constraints = [partial(above_the_floor, floor=lowest), level]
    fitted = MODELS[name](loss=MEDIAN, beta_constraints=constraints).fit(X, y)
    for each in (fitted, pickle.loads(pickle.dumps(fitted))):
        predicted = each.predict(X)
        assert predicted.min() == pytest.approx(lowest, abs=1e-6)
        assert np.ptp((y - predicted).groupby(TREATED).mean()) < 1e-6
        assert_allclose(each.fitted_, predicted, atol=1e-9)
        assert_allclose(each.residuals_, y - predicted, atol=1e-9)
        floor, equal = each.duals_
        assert floor.shape == (150,) and equal.shape == ()
        assert floor[predicted < lowest + 1e-5].sum() > 0.01
        if each.curve_penalty is None:  # which fits the curves again, after β
            assert floor[predicted > lowest + 1e-3].sum() < 1e-3 * floor.sum()
    assert "constraints" in str(fitted.summary())
    if "kernel" not in name:  # where another pilot may put the floor out of β's reach
        assert fitted.bootstrap(2).betas.shape == (2, len(fitted.coef_))


def test_a_penalised_spline_keeps_functions_that_depend_on_each_other():
    floor = cp.Variable()
    functions = [
        lambda fitted=None: [fitted >= floor],
        lambda residuals: [residuals <= 2],
        lambda b: [floor >= FLOOR, b["z1"] <= 0.5],
    ]
    fitted = splines(loss=MEDIAN, penalty=ck.SCAD(), beta_constraints=functions).fit(X, y)
    reached = fitted.fitted_.min(), fitted.residuals_.max(), fitted.coef_[0]
    assert reached == pytest.approx((FLOOR, 2, 0.5), abs=1e-5)


def test_splines_need_no_linear_column():
    frame = X.assign(y=y)
    fitted = ck.fit("y ~ 1 | x1 | u", frame, smoother="spline", beta_constraints=above_the_floor)
    assert fitted.fitted_.min() == pytest.approx(FLOOR) and fitted.duals_[0].max() > 0
    assert "baseline" in str(fitted.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bandwidth": "per-curve"}, 'With bandwidth="per-curve".*use smoother="spline"'),
        ({"curve_penalty": ck.CurveLasso()}, "With a curve_penalty"),
        ({"curve_constraints": lambda alpha: [alpha <= 1]}, "With curve_constraints"),
        ({"varying": ["x1", "x2", "z1", "z2", "z3"]}, "With no linear columns"),
        ({"beta_constraints": None, "curve_constraints": above_the_floor}, "as beta_constraints"),
        ({"beta_constraints": lambda fitted: [fitted >= np.zeros(9)]}, r"fitted \(150,\)"),
    ],
)
def test_what_cannot_be_kept_is_refused(arguments, message):
    with pytest.raises(ck.ParameterError, match=message):
        model(**{"beta_constraints": above_the_floor, **arguments}).fit(X, y)


def test_a_floor_that_the_kernel_cannot_reach_points_to_splines():
    with pytest.raises(ck.InfeasibleError, match='with smoother="spline" the curves can too'):
        model(bandwidth=0.2, beta_constraints=lambda fitted: [fitted >= 5]).fit(X, y)


def test_a_level_without_weight_has_no_part_in_a_fitted_value():
    loss = ck.CompositeQuantile(3, weights=[1, 0, 1])
    for estimator in (ck.VaryingCoefficientRegressor, splines):
        with pytest.raises(ck.ParameterError, match="level of weight 0"):
            estimator(loss=loss, beta_constraints=above_the_floor).fit(X, y)


@pytest.mark.parametrize("name", ["resid", "fitted_values"])
def test_a_name_that_is_nearly_one_of_them_is_doubted(name):
    with pytest.warns(ck.CqrkitWarning, match="If you mean (residuals|fitted),"):
        ck.RefitStage(ck.Data(y, z=Z), constraints=eval(f"lambda {name}: [{name} <= 9]"))


def test_the_intercept_is_that_of_least_squares_and_of_the_predictions():
    squares = ck.VaryingCoefficientRegressor(loss=ck.SquaredError()).fit(Z, y)
    expected = np.linalg.lstsq(np.c_[np.ones(150), Z], y, rcond=None)[0]
    assert_allclose([squares.intercept_, *squares.coef_], expected)
    composite = ck.VaryingCoefficientRegressor(penalty=ck.SCAD()).fit(Z, y)
    assert_allclose(composite.intercept_ + Z @ composite.coef_, composite.predict(Z))
    assert model().fit(X, y).intercept_ is None
    assert not any(hasattr(model(), name) for name in ("intercept_", "fitted_", "residuals_"))


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    "arguments", [{"bandwidth": 0.3}, {"smoother": ck.Spline(period=0.5)}, {"jitter": True}]
)
def test_a_frames_rows_keep_their_places(arguments):
    frame = X.assign(y=y.round(), w=1 + np.arange(150) % 2)
    frame = pd.concat([frame, frame.head(5)], ignore_index=True)
    frame.loc[4, "y"], frame.loc[9, "z1"], frame.loc[20, "w"] = np.nan, np.nan, 0
    fitted = ck.fit("y ~ z1 + z2 | x1 | u", frame, weights="w", **arguments)
    used = frame.drop([4, 9, 20])
    for each in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert np.flatnonzero(np.isnan(each.fitted_)).tolist() == [4, 9, 20]
        assert_allclose(each.fitted_[used.index], each.predict(used), atol=1e-9)
        assert_allclose((each.fitted_ + each.residuals_)[used.index], used.y, atol=1e-9)


class WithItsOwnResiduals(ck.VaryingCoefficientRegressor):
    def fit(self, X, y):
        self.residuals_ = "mine"
        return super().fit(X, y)


def test_a_subclass_keeps_an_attribute_of_the_same_name():
    assert pickle.loads(pickle.dumps(WithItsOwnResiduals().fit(Z, y))).residuals_ == "mine"
