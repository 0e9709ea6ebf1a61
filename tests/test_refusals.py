"""Bad input gets one of cqrkit's errors, which names the cause."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from samples import as_data, example1, model

import cqrkit as ck

X, y = example1()
WEEKDAYS = pd.get_dummies(np.arange(200) % 7, prefix="day")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (X.assign(one=1.0), "'one' is constant"),
        (pd.concat([X, WEEKDAYS], axis=1), "'day_6' is collinear with 'day_0', .*'day_5' and the"),
        (X.assign(again=X.z1), "'again' is collinear with 'z1'"),
        (pd.concat([X, X.z1], axis=1), "'z1' twice"),
        (X.assign(age=X.u), "'age' is collinear with 'u' .*curves absorb it"),
        (X.assign(both=X.u * X.x2), "'both' is collinear with .*'u × x2'.*curves absorb it"),
        (X.assign(z2=X.z2.mask(X.index == 5)), "NaN at row 5 of column 'z2'"),
        (X.assign(x1=X.x1.mask(X.index == 9, np.inf)), "inf at row 9 of column 'x1'"),
        (X.assign(u=3.0), "index 'u' is constant"),
        (X.assign(z1="a"), "'z1' is not numeric"),
        (X[:199], "X has 199 rows and y has 200"),
        (X.u, "2D table"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ck.DataError, match=message):
        model().fit(table, y)


def test_bad_responses_and_weights():
    with pytest.raises(ck.DataError, match="at least 9 distinct rows"):
        model().fit(X[:8], y[:8])
    with pytest.raises(ck.DataError, match="y has NaN at row 3"):
        model().fit(X, y.mask(y.index == 3))
    with pytest.raises(ck.DataError, match="y must be one column"):
        model().fit(X, np.c_[y, y])
    with pytest.raises(ck.DataError, match="weights must be 0 or more; row 0"):
        model().fit(X, y, sample_weight=np.arange(200) - 1)


class Squared(ck.CompositeQuantile):
    def expression(self, residuals):
        return cp.square(super().expression(residuals))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bandwidth": 0}, "bandwidth must be a number above 0"),
        ({"bandwidth": "best"}, "bandwidth must be 'cv' or 'plugin' or 'per-curve'"),
        ({"varying": ["xx1"]}, "Did you mean 'x1'"),
        ({"varying": ["u"]}, "'u' is the index"),
        ({"loss": "cqr"}, "loss must be a Loss"),
        ({"penalty": ck.SCAD}, "without its parentheses"),
        ({"penalty": ck.SCAD(exempt=["x1"])}, "exempt has 'x1'"),
        ({"refit": "best"}, "'profile' or 'paper'"),
        ({"grid": 50}, "grid must be 'auto' or 'exact'"),
        ({"degree": 3}, "from 1 to 2"),
        ({"bandwidth": 10**400}, "bandwidth must be a number"),
        ({"curve_constraints": cp.Variable(2) >= 0}, "must be a function"),
        ({"loss": Squared(3, weights="adaptive")}, "changes its expression"),
        ({"loss": Squared("cv")}, "changes its expression"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"beta_constraints": "positive"}, "must be a function"),
        ({"beta_constraints": lambda beta: [beta[9] >= 0]}, r"refit stage.*beta \(3,\)"),
        ({"beta_constraints": lambda beta: [True]}, "must give cvxpy constraints"),
        ({"curve_constraints": lambda beta: [beta >= 0]}, "asks for 'beta'"),
        ({"solver": "simplex", "loss": ck.SquaredError()}, "cannot take SquaredError"),
        ({"solver": "simplex", "penalty": ck.ElasticNet()}, "select stage.*a convex penalty"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ck.ParameterError, match=message):
        model(**arguments).fit(X, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ck.Quantile(1.0), r"in \(0, 1\)"),
        (lambda: ck.CompositeQuantile(taus=[0.5, 1.2]), r"in \(0, 1\)"),
        (lambda: ck.CompositeQuantile(2, weights=[1, -1]), "0 or more"),
        (lambda: ck.CompositeQuantile(10**9), "from 1 to 2,000"),
        (lambda: ck.SCAD(a=1), "above 2"),
        (lambda: ck.Lasso(-1), "0 or more"),
    ],
)
def test_bad_atoms(make, message):
    with pytest.raises(ck.ParameterError, match=message):
        make()


@pytest.mark.parametrize("solver", ["auto", "ECOS", "HIGHS"])
def test_infeasible_constraints_name_the_stage_and_the_terms(solver):
    settings = {"solver": solver, "loss": ck.Quantile()}
    with pytest.raises(ck.InfeasibleError, match=r"refit stage.*1.0 <= beta.*beta\[0\] <= 0"):
        model(beta_constraints=lambda beta: [beta >= 1, beta[0] <= 0], **settings).fit(X, y)
    with pytest.raises(ck.InfeasibleError, match=r"local stage.*slope"):
        model(curve_constraints=lambda slope: [slope >= 1, slope <= 0], **settings).fit(X, y)


def test_terms_that_are_not_convex_name_the_stage_and_the_term():
    class Root(ck.ConvexPenalty):
        def expression(self, beta):
            return cp.sum(cp.sqrt(beta))

    class Upside(ck.Loss):
        def expression(self, residuals):
            return -cp.abs(residuals)

    with pytest.raises(ck.NotConvexError, match=r"refit stage, the constraint .*norm1\(beta\)"):
        model(beta_constraints=lambda beta: [cp.norm1(beta) >= 1]).fit(X, y)
    with pytest.raises(ck.NotConvexError, match="select stage, the penalty Root"):
        model(penalty=Root()).fit(X, y)
    with pytest.raises(ck.NotConvexError, match="local stage, the loss Upside"):
        model(loss=Upside()).fit(X, y)
    with pytest.raises(ck.NotConvexError, match=r"local stage, the term .*norm1\(alpha\)"):
        ck.LocalStage(as_data(X, y), bandwidth=0.2, terms=lambda alpha: -cp.norm1(alpha))


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("NOSUCH", None, "'NOSUCH' is not installed.*CLARABEL"),
        ("CLARABEL", {"nonsense": 1}, "CLARABEL failed.*nonsense.*solver_options"),
        ("ECOS", {"nonsense": 1}, "ECOS failed.*nonsense.*solver_options"),
        ("HIGHS", {"nonsense": 1}, "HIGHS failed.*nonsense.*solver_options"),
        ("CLARABEL", {"max_iter": 2}, "CLARABEL stopped with status 'user_limit'.*limit"),
        ("ECOS", {"max_iters": 2}, "ECOS stopped with status.*limit"),
        ("HIGHS", {"simplex_iteration_limit": 2}, "HIGHS stopped with status.*limit"),
    ],
)
def test_failed_solves(solver, options, message):
    with pytest.raises(ck.SolverError, match=message):
        model(solver=solver, solver_options=options, loss=ck.Quantile()).fit(X, y)


def test_an_unbounded_term():
    stage = ck.RefitStage(ck.Data(y, z=X), terms=lambda beta: 1e9 * beta[0])
    with pytest.raises(ck.SolverError, match="bounded below"):
        stage.solve()


def test_results_need_a_fit_and_the_same_columns():
    with pytest.raises(ck.NotFittedError):
        model().predict(X)
    fitted = model(loss=ck.SquaredError()).fit(X, y)
    with pytest.raises(ck.DataError, match="lacks 'z2'"):
        fitted.predict(X.drop(columns="z2"))
    with pytest.raises(ck.ParameterError, match="estimates no quantiles"):
        fitted.predict_quantiles(X)


def test_the_papers_refit_warns_of_columns_far_from_centred():
    with pytest.warns(ck.CqrkitWarning, match="centred columns, and 'z2'"):
        model(refit="paper").fit(X.assign(z2=X.z2 + 40), y)


@pytest.mark.parametrize("columns", [X.columns, ["u", "x1", "x2"]])
@pytest.mark.parametrize("grid", [[0.4, 0.6], np.linspace(20, 80, 41)])
def test_a_grid_that_misses_the_rows_is_reported(columns, grid):
    with pytest.warns(ck.CqrkitWarning, match="give a grid that covers 'u'") as caught:
        model(grid=grid).fit(X[columns], y)
    assert len(caught) == 1


def test_a_loss_written_with_numpy():
    class Plain(ck.Loss):
        def expression(self, residuals):
            return np.abs(residuals)

    with pytest.raises(ck.ParameterError, match=r"Plain\.expression raised.*cvxpy's atoms"):
        model(loss=Plain()).fit(X, y)


def test_work_that_would_take_hours_is_refused_at_once():
    rng = np.random.default_rng(0)
    wide, response = rng.normal(size=(2000, 401)), rng.normal(size=2000)
    every_column = {"index": 0, "varying": range(1, 401)}
    levels = {"loss": ck.CompositeQuantile(2000)}
    for arguments, columns, message in [
        (every_column, 401, "810 coefficients for its curves.*limit for 2,000 windows is 531"),
        ({**every_column, "smoother": "spline"}, 401, "limit of 3,000 for 2,000 rows"),
        ({**levels, "index": 0}, 2, "2,000 levels and 0 varying columns"),
        (levels, 2, "at most 1,000 levels"),
    ]:
        with pytest.raises(ck.CqrkitError, match=message):
            ck.VaryingCoefficientRegressor(**arguments).fit(wide[:, :columns], response)
    with pytest.raises(ck.ParameterError, match="each kernel window"):
        ck.LocalStage(ck.Data(response, wide[:, 0]), bandwidth=1, **levels).solve()
    fitted = model().fit(*example1())
    with pytest.raises(ck.ParameterError, match="limit is 1,000,000"):
        fitted.bands(np.linspace(0.1, 0.9, 1_000_001))
    with pytest.raises(ck.ParameterError, match="from 2 to 1,000,000"):
        fitted.bootstrap(10**9)
    with pytest.raises(ck.ParameterError, match="from 2 to 1,000,000"):
        ck.studies.run_study({"CQR": model()}, samples=10**9)
