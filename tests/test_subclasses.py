"""A method that a subclass defines is used, or else refused."""

import functools
import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import example1, model

import cqrkit as ck

X, y = example1(200, idle=2)
Z = X.drop(columns=["u", "x1", "x2"])
REFIT = ck.RefitStage(ck.Data(y, z=Z), loss=ck.SquaredError())
FIRST = REFIT.solve().beta


def by_hand(term, constraints=lambda b: []):
    a, b = cp.Variable(), cp.Variable(5)
    loss = cp.sum_squares(y.to_numpy() - a - Z.to_numpy() @ b) / 2
    cp.Problem(cp.Minimize(loss + 200 * term(b)), constraints(b)).solve("CLARABEL")
    return b.value


def scad(b, first=FIRST, lam=0.4):
    return np.clip((3.7 * lam - np.abs(first)) / 2.7, 0, lam) @ cp.abs(b)


class Ridged(ck.SCAD):
    def expression(self, beta, context, *, lam):
        return super().expression(beta, context, lam=lam) + lam * cp.sum_squares(beta)


class RidgedByItsOwnLam(ck.SCAD):
    def expression(self, beta, context):
        return super().expression(beta, context) + self.lam * cp.sum_squares(beta)


class Capped(ck.SCAD):
    def constraints(self, beta):
        return [beta <= 1]


def select(penalty):
    return ck.SelectStage(REFIT, penalty).solve()


@pytest.mark.parametrize("kind", [Ridged, RidgedByItsOwnLam])
def test_a_concave_penaltys_own_expression_is_its_term(kind):
    def ridged(first, lam=0.4):
        return by_hand(lambda b: scad(b, first, lam) + lam * cp.sum_squares(b))

    assert_allclose(select(kind(0.4, standardize=False)).beta, ridged(FIRST), atol=1e-5)
    twice = select(kind(0.4, standardize=False, steps=2)).beta
    assert_allclose(twice, ridged(ridged(FIRST)), atol=1e-5)
    path = select(kind(standardize=False)).path
    assert_allclose(path.betas[8], ridged(FIRST, path.lambdas[8]), atol=1e-5)
    assert path.df.tolist() == np.count_nonzero(path.betas, axis=1).tolist() and path.df[0] == 0
    assert "P_λ(b)" in repr(ck.SelectStage(REFIT, kind()))


def test_a_concave_penaltys_own_constraints_hold():
    stage = ck.SelectStage(REFIT, Capped(0.4, standardize=False))
    assert_allclose(stage.solve().beta, by_hand(scad, lambda b: [b <= 1]), atol=1e-5)
    assert len(stage.problem().constraints) == 1
    fitted = model(penalty=Capped(standardize=False), loss=ck.Quantile()).fit(X, y)
    assert fitted.path_.betas.max() == pytest.approx(1) and not fitted.coef_[-2:].any()
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


def test_a_subclass_that_changes_nothing_gives_the_same_path():
    class Same(ck.SCAD):
        def expression(self, beta, context, **options):
            return super().expression(beta, context, **options)

    options = {"exempt": ["z1"], "groups": [[3, 4]], "lam": [1, 0.3, 0.1, 0.01]}
    same, plain = select(Same(**options)).path, select(ck.SCAD(**options)).path
    assert_allclose(same.betas, plain.betas, atol=1e-5)
    assert same.df.tolist() == plain.df.tolist()


def test_a_concave_penaltys_own_df_is_used():
    class Costly(ck.SCAD):
        def df(self, beta):
            return 100 * np.count_nonzero(beta)

    assert select(ck.SCAD()).beta.any() and not select(Costly()).beta.any()


def subclass(base, **methods):
    return type("Mine", (base,), methods)


def anything(self, beta):
    return []


IDLE = [
    ("penalty", ck.ElasticNet, {"derivative": anything}, "derivative would never.*ConcavePenalty"),
    ("penalty", ck.SCAD, {"constraint": anything}, "if you mean constraints"),
    ("penalty", ck.SCAD, {"derivate": anything}, "if you mean derivative"),
    ("penalty", ck.ElasticNet, {"constraints": lambda self: []}, "takes no coefficients"),
    ("penalty", ck.SCAD, {"expression": anything}, "expression cannot be used.*ConvexPenalty"),
    ("penalty", ck.SCAD, {"expression": lambda s, b, c: 0, "derivative": anything}, "its place"),
    (
        "loss",
        ck.SquaredError,
        {"constraints": anything},
        "never.*as beta_constraints",
    ),
    ("loss", ck.Quantile, {"weight": staticmethod(anything)}, "weight would never"),
    ("loss", ck.Quantile, {"derivative": anything}, "derivative would never"),
    ("penalty", ck.SCAD, {"constraints": lambda self, fitted: []}, "not fitted or residuals"),
    ("kernel", ck.Epanechnikov, {"weights": anything}, "if you mean weight"),
    ("kernel", ck.Epanechnikov, {"expression": anything}, "cqrkit calls 'weight'"),
    ("curve_penalty", ck.CurveLasso, {"expression": anything}, "cqrkit calls no method"),
]


@pytest.mark.parametrize(("argument", "base", "methods", "message"), IDLE)
def test_a_method_that_would_never_be_called_is_refused(argument, base, methods, message):
    atom = subclass(base, **methods)()
    with pytest.raises(ck.ParameterError, match=message):
        model(**{argument: atom}).fit(X, y)
    data = ck.Data(y, X.u, x=X[["x1", "x2"]])
    stages = {
        "penalty": lambda: ck.SelectStage(REFIT, atom),
        "loss": lambda: ck.JointStage(data, atom),
        "kernel": lambda: ck.LocalStage(data, kernel=atom, bandwidth=0.3),
        "curve_penalty": lambda: ck.CurveSelectStage(ck.LocalStage(data, bandwidth=0.3), atom),
    }
    with pytest.raises(ck.ParameterError, match=message):
        stages[argument]().solve()


def test_a_helper_of_any_name_is_left_alone():
    class ByHand(ck.ConvexPenalty):
        def derivative(self, size):
            return 1 / size

        def expression(self, beta, context):
            return self.derivative(np.abs(context.initial)) @ cp.abs(beta)

        def describe(self):
            return "an adaptive lasso"

    assert_allclose(select(ByHand(0.1)).beta, select(ck.AdaptiveLasso(0.1)).beta, atol=1e-5)


def logged(method):
    return lambda self, beta: method(self, beta)


def weighted_norm(penalty, beta):
    return penalty.weight() * cp.norm1(beta)


@pytest.mark.parametrize(
    "expression",
    [logged(weighted_norm), functools.cache(weighted_norm), lambda s, beta: weighted_norm(s, beta)],
)
def test_a_helper_is_found_through_decorators_and_functions(expression):
    penalty = subclass(ck.ConvexPenalty, weight=lambda self: 2, expression=expression)(0.05)
    assert_allclose(select(penalty).beta, select(ck.Lasso(0.1)).beta, atol=1e-5)


def test_a_stages_own_problem_is_not_silently_passed_over():
    class Positive(ck.RefitStage):
        def problem(self):
            plain = super().problem()
            return cp.Problem(plain.objective, [plain.var_dict["beta"] >= 1])

    stage = Positive(REFIT.data)
    for solve in (stage.solve, ck.SelectStage(stage, ck.SCAD()).solve):
        with pytest.raises(ck.ParameterError, match=r"Positive\.problem would never be called"):
            solve()
    problem = stage.problem()
    problem.solve("CLARABEL")
    assert stage.result(problem).beta.min() == pytest.approx(1)


class WithAnIdleMethod(ck.Huber):
    constraints = anything


def test_a_stored_model_opens_whatever_methods_its_loss_has():
    with mock.patch("cqrkit.stages._refusals.refuse_idle_methods"):  # as release 0.2.0 fitted
        fitted = model(loss=WithAnIdleMethod(1.0)).fit(X, y)
    opened = pickle.loads(pickle.dumps(fitted))
    assert_allclose(opened.predict(X), fitted.predict(X))
    assert opened.summary().to_dict()["response"] == "y"
