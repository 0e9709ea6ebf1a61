"""A user's own design in a study."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import cqrkit as ck
from cqrkit.datasets import EXAMPLE1, Design
from cqrkit.studies import run_study

TRUTH = {"weight": -1.0, "dose": 2.0}  # not in the columns' order


def linear(n, rng, errors):
    X = pd.DataFrame({"dose": rng.normal(1, 2, n), "weight": rng.normal(size=n)})
    return X, 2 * X.dose - X.weight + errors


def test_the_estimates_are_those_of_the_seeded_samples_by_name():
    design = Design("linear", linear, TRUTH)
    study = run_study({"OLS": LinearRegression()}, design, errors=["normal", "t3"], samples=3, n=30)
    X, y = design.sample(30, "t3", [0, 2])
    slopes = np.linalg.lstsq(np.c_[X.weight, X.dose, np.ones(30)], y)[0][:2]
    assert_allclose(study.estimates.loc["t3", "OLS", 2][["weight", "dose"]], slopes)
    assert X.equals(design.sample(30, "normal", [0, 2])[0])
    assert study.bias()[["bias_weight", "bias_dose"]].abs().max(axis=None) < 0.5
    assert_allclose(design.z_moments, [[1, 0], [0, 5]], atol=0.06)
    assert (study.selection("OLS").rgmse == 1).all()


def test_curves_are_scored_on_the_designs_grid_and_the_study_resumes(tmp_path):
    def sampler(n, rng):
        X = pd.DataFrame({"age": rng.uniform(20, 70, n), "dose": rng.normal(size=n)})
        return X, np.log(X.age) * X.dose + rng.normal(size=n)

    grid = np.array([30.0, 50.0])
    design = Design("curve", sampler, [], varying_coef=np.log, grid=grid)
    fits = {"CQR": ck.VaryingCoefficientRegressor("age", ["dose"], bandwidth=25)}
    run_study(fits, design, samples=2, n=60, resume=tmp_path / "study")
    study = run_study(fits, design, samples=3, n=60, resume=tmp_path / "study")
    curve = fits["CQR"].fit(*sampler(60, np.random.default_rng([0, 1]))).varying_coef(grid)[:, 0]
    assert study.estimates.ase["own", "CQR", 1] == pytest.approx(
        np.mean((curve - np.log(grid)) ** 2)
    )
    changed = Design("curve", sampler, [], varying_coef=np.sqrt, grid=grid)
    with pytest.raises(ck.DataError, match="other estimates"):
        run_study(fits, changed, samples=3, n=60, resume=tmp_path / "study")
    with pytest.raises(ck.ParameterError, match="draws its own errors"):
        run_study(fits, design, errors="t3")


def test_a_subclass_with_its_own_constructor_and_the_papers_designs_still_serve():
    class Halved(Design):
        name, beta = "halved", EXAMPLE1.beta / 2

        def __init__(self):
            pass

        def varying_coef(self, u):
            return EXAMPLE1.varying_coef(u) / 2

        def sample(self, *arguments):
            X, y = EXAMPLE1.sample(*arguments)
            return X, y / 2

    fits = {"CQR": ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.3)}
    half, whole = (run_study(fits, d, errors="t3", samples=2, n=60) for d in (Halved(), EXAMPLE1))
    assert_allclose(half.estimates * [2, 2, 2, 4], whole.estimates)
    assert pickle.loads(pickle.dumps(whole)).design == EXAMPLE1


def test_refusals():
    def study(*arguments, **more):
        design = Design("mine", *arguments, **more)
        return run_study({"OLS": LinearRegression()}, design, errors="t3", samples=2, n=20)

    for attempt, message in [
        (lambda: study(lambda n: None, TRUTH), r"function of \(n, rng"),
        (lambda: study(lambda n, rng, errors: errors, TRUTH), r"must give \(X, y\)"),
        (lambda: study(linear, [1, np.nan]), "finite numbers"),
        (lambda: study(linear, "ab"), "finite numbers"),
        (lambda: study(linear, [1, 2, 3]), "for the 3 z columns"),
        (lambda: study(linear, {"dose": 2, "height": 1}), "make them agree"),
        (lambda: study(linear, {"dose": 2, "ase": 1}), "rename"),
        (lambda: study(linear, TRUTH, z_moments=np.eye(3)), "2 by 2"),
        (lambda: study(linear, TRUTH, varying_coef=lambda u: [u, u]), "column_stack"),
        (lambda: study(linear, [2, -1]).selection("OLS"), "no column 'z1'"),
    ]:
        with pytest.raises(ck.ParameterError, match=message):
            attempt()
