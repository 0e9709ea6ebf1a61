"""What any release stored still opens, gives the results that it gave, and works as new."""

import contextlib
import gzip
import io
import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import example1, model
from sklearn.base import clone
from stored_models import COLUMNS, MODELS, new_rows, results, run_small_study, table

import cqrkit as ck
from cqrkit.solvers._chooser import Solvers

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")

FOLDER = Path(__file__).parent / "stored"
RELEASES = sorted(path.parent.name for path in FOLDER.glob("*/results.json"))
STORED = [(path.parent.name, path.name.split(".")[0]) for path in sorted(FOLDER.glob("*/*.gz"))]


def load(release, name):
    return pickle.loads(gzip.decompress((FOLDER / release / f"{name}.pickle.gz").read_bytes()))


def recorded(release, name):
    return json.loads((FOLDER / release / "results.json").read_text())[name]


def assert_holds(now, then, where=""):
    """Every key of the old record has its old value. The notes are advice, and may improve."""
    if isinstance(then, dict):
        for key in then.keys() - {"notes"}:
            assert_holds(now[key], then[key], f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where)
    else:
        assert now == (pytest.approx(then, 1e-5, 1e-7) if isinstance(then, float) else then), where


def assert_keeps_its_promise(now, then):
    """What a model holds never moves, nor does anything of ``cov_type="iid"``.

    Robust inference is worked out on use, by today's method. Its standard errors may move by 15%.
    """
    summary = then["summary"]
    if summary.get("cov_type", "iid") == "iid":
        assert_holds(now, then)
        return
    on_use = ["upper", "constancy"]
    if summary.get("spline") is None and summary.get("spread") is None:
        on_use.append("interval")  # the others hold their errors' law
    for key in then.keys() & on_use:
        found = now[key][: len(then[key])]  # any further effects' tests come last
        assert np.shape(found) == np.shape(then[key]) and not np.isnan(now[key]).any(), key
    held = {**without(then, *on_use), "summary": without(summary, "checks", "coefficients")}
    assert_holds(now, held)
    for new, old in zip(now["summary"]["coefficients"], summary["coefficients"], strict=True):
        assert_holds(new, without(old, "std_error", "lower", "upper", "p_value"))
        assert new["std_error"] == pytest.approx(old["std_error"], rel=0.15)


def without(record, *keys):
    return {key: value for key, value in record.items() if key not in keys}


@pytest.mark.parametrize(
    ("release", "key", "factor", "is_allowed"),
    [
        ("0.2.0", "std_error", 1.1, True),
        ("0.2.0", "std_error", 1.2, False),
        ("0.2.0", "estimate", 1.001, False),
        ("0.1.0", "std_error", 1.001, False),
    ],
)
def test_the_promise_allows_only_a_small_move_of_a_robust_error(release, key, factor, is_allowed):
    moved = recorded(release, "huber")
    moved["summary"]["coefficients"][0][key] *= factor
    with contextlib.nullcontext() if is_allowed else pytest.raises(AssertionError):
        assert_keeps_its_promise(moved, recorded(release, "huber"))


def classes_named(stored):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Spy(io.BytesIO(stored)).load()
    return named


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_stored_model_gives_what_it_gave_and_again_after_another_pickle(release, name):
    stored = pickle.dumps(load(release, name))
    opened = pickle.loads(stored)
    assert_keeps_its_promise(results(opened), recorded(release, name))
    assert "VaryingCoefficientRegressor" in repr(opened)
    assert opened.summary().to_dict()["response"] in str(opened.summary())
    assert all(ax.has_data() for ax in opened.plot())
    plt.close("all")
    named = classes_named(pickle.dumps(opened))
    ours = {name for module, name in named if module.startswith("cqrkit")}
    assert ours - set(ck.__all__) <= {"Frozen", "FrozenAttributes", "Constant", "PenaltySum"}
    assert not any(module.startswith(("cvxpy", "formulaic")) for module, _ in named)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_stored_model_clones_and_refits(release, name):
    opened, frame = load(release, name), table()
    if list(opened.feature_names_in_) != COLUMNS:
        with pytest.raises(ck.ParameterError, match="came from a formula"):
            clone(opened).fit(frame, frame.y)
        names = [name for name in opened.feature_names_in_ if name not in frame]
        noise = np.random.default_rng(0).normal(size=(len(names), len(frame))).round(1)
        frame = frame.assign(**dict(zip(names, noise, strict=True)))
        made = frame[list(opened.feature_names_in_)]
        assert np.isfinite(clone(opened).fit(made, frame.y).predict(made)).all()
        return
    again = clone(opened).fit(frame[COLUMNS], frame.y)
    np.testing.assert_allclose(again.coef_, MODELS[name]().coef_, atol=1e-6)
    np.testing.assert_allclose(opened.fit(frame[COLUMNS], frame.y).coef_, again.coef_, atol=1e-9)


def test_the_first_stored_estimator_opens_whole():
    opened = pickle.loads((FOLDER / "estimator-0.1.0.pickle").read_bytes())
    then = json.loads((FOLDER / "estimator-0.1.0.json").read_text())
    np.testing.assert_allclose(opened.predict(pd.DataFrame(then["X"])), then["predictions"])
    np.testing.assert_array_equal(opened.summary().coefficients.estimate, then["coef"])
    assert opened.path_.lambdas[opened.path_.best] == then["lambda"]
    assert np.isfinite(opened.bands().upper).all()
    assert set(ck.compare_solvers(opened, ["auto"], repeats=1).status) == {"optimal"}


@pytest.mark.parametrize("release", RELEASES)
def test_a_study_resumes_from_a_stored_file(release, tmp_path):
    path = shutil.copy(FOLDER / release / "study.jsonl", tmp_path)
    estimates = run_small_study(path, samples=4).estimates.to_numpy()
    np.testing.assert_array_equal(estimates[:3], recorded(release, "study"))
    assert len(Path(path).read_text().splitlines()) == 5


@pytest.mark.parametrize("name", ["factor", "spline", "rows_spline", "shrunk", "wide"])
def test_an_older_model_has_its_stages(name):
    opened = load("0.3.0", name)
    *_, last = (each for key, each in opened.stages_.items() if key != "curves")
    np.testing.assert_allclose(last.beta, opened.coef_, atol=1e-9)


def test_opening_solves_nothing():
    fitted = MODELS["curve_lasso"]()
    stored = pickle.dumps(fitted)
    with mock.patch.object(Solvers, "__init__", side_effect=AssertionError):
        opened = pickle.loads(stored)
    rows = new_rows(fitted)
    np.testing.assert_array_equal(opened.predict(rows), fitted.predict(rows))


@pytest.mark.parametrize("cov_type", ["robust", "iid"])
def test_inference_adds_only_the_covariance_to_a_pickle(cov_type):
    fitted = model(cov_type=cov_type).fit(*example1())
    bare = pickle.dumps(fitted)
    fitted.summary(), fitted.bands(), fitted.constancy_test()
    stored = pickle.dumps(fitted)
    assert 0 < len(stored) - len(bare) < 300
    another_method = mock.Mock(return_value=mock.Mock(covariance=np.eye(3)))
    with mock.patch("cqrkit.inference._intervals.sandwich", another_method):
        again = pickle.loads(pickle.dumps(pickle.loads(stored)))
        np.testing.assert_array_equal(again.covariance(), fitted.covariance())
        np.testing.assert_array_equal(pickle.loads(bare).covariance(), np.eye(3))


def test_the_users_own_attributes_and_later_arguments_are_kept():
    fitted = model().fit(*example1())
    fitted.trained_on_ = "March"
    opened = pickle.loads(pickle.dumps(fitted.set_params(bandwidth=0.5)))
    assert (opened.trained_on_, opened.bandwidth, opened.bandwidth_) == ("March", 0.5, 0.128)


def test_a_newer_format_is_refused():
    state = model().__getstate__()
    with pytest.raises(ck.CqrkitError, match="upgrade cqrkit"):
        model().__setstate__({**state, "cqrkit_format": state["cqrkit_format"] + 1})


def below_one(beta):
    return [beta <= 1]


def test_a_stored_selection_has_its_dual_values():
    fitted = model(penalty=ck.SCAD(), beta_constraints=below_one).fit(*example1())
    (duals,) = pickle.loads(pickle.dumps(fitted)).duals_
    assert duals[0] > 0
    np.testing.assert_allclose(duals, fitted.duals_[0], atol=1e-6)


def test_a_model_predicts_where_its_solver_is_absent():
    fitted = MODELS["named_solver"]()
    state = fitted.__getstate__()
    state["fit"]["choices"]["solver"] = "NO_SUCH_SOLVER"
    opened = ck.VaryingCoefficientRegressor()
    opened.__setstate__(state)
    rows = new_rows(fitted)
    np.testing.assert_allclose(opened.predict(rows), fitted.predict(rows), atol=1e-5)


def at_most_half(fitted):
    return [fitted <= 0.5]


def as_format_2(fitted, **choices):
    """Open a model as release 0.2.0 would have stored it."""
    state = fitted.__getstate__() | {"cqrkit_format": 2}
    fit, now = state["fit"], state["fit"]["choices"]
    options = {"rule": now["bandwidth_rule"], "search": None, "curve_bandwidths": None}
    choices["smoother"] = {"kind": "kernel", "options": now["kernel"] | options}
    fit["choices"] = without(now, "fold_seed", "kernel", "bandwidth_rule") | choices
    fit["curves"] = without(fit["curves"], "fingerprint") | {"kind": "windows"}
    del fit["parts"]
    opened = ck.VaryingCoefficientRegressor()
    opened.__setstate__(state)
    return opened


def test_an_old_constraint_whose_argument_is_called_fitted_keeps_its_meaning():
    options = {"beta_constraints": at_most_half, "curve_constraints": at_most_half}
    meant = model(loss=ck.Quantile(), **dict.fromkeys(options, lambda main: at_most_half(main)))
    meant.fit(*example1())
    at = np.linspace(0.1, 0.9, 5)
    opened = as_format_2(meant, **options)
    opened.set_params(**options)
    for each in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_allclose(each.varying_coef(at), meant.varying_coef(at))
        np.testing.assert_allclose(each.duals_[0], meant.duals_[0])


def small_cubes(alpha):
    return [cp.power(alpha, 3) <= 1000]


def test_an_old_models_new_windows_ignore_a_domain_as_its_own_did():
    ignored = model(loss=ck.Quantile()).fit(*example1())  # as release 0.2.0 fitted that constraint
    at = np.linspace(0.1, 0.9, 9)
    assert ignored.varying_coef(at).min() < -0.5
    opened = as_format_2(ignored, curve_constraints=small_cubes)
    for each in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_allclose(each.varying_coef(at), ignored.varying_coef(at))


def test_an_old_model_keeps_the_folds_of_its_standard_errors():
    errors = [model(random_state=seed).fit(*example1()).standard_errors() for seed in (0, 1)]
    opened = as_format_2(model(random_state=1).fit(*example1()))
    assert opened.standard_errors().tolist() == errors[0].tolist() != errors[1].tolist()


def test_a_stored_joint_stage_keeps_its_smoothness():
    fit = load(".", "joint-fit-format-4")
    with mock.patch("cqrkit.stages.joint.choose_smoothness", side_effect=AssertionError):
        np.testing.assert_allclose(fit.stage.solve().beta, fit.beta, rtol=1e-6)
