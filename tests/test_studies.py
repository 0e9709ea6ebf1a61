"""The public runner: its measures, its workers and its resume file."""

import json
from typing import ClassVar

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn
from samples import model
from scipy import stats
from sklearn.model_selection import GridSearchCV

import cqrkit as ck
from cqrkit.datasets import EXAMPLE1, EXAMPLE2
from cqrkit.studies import run_study


class Ols:
    """Least squares on the z columns alone, with coefficients below `cut` set to 0."""

    fits: ClassVar[list] = []
    stop_at = None

    def __init__(self, cut=0.0):
        self.cut = cut

    def fit(self, X, y):
        if len(Ols.fits) == Ols.stop_at:
            raise KeyboardInterrupt
        Ols.fits.append(y[0])
        beta = np.linalg.lstsq(X.iloc[:, 3:], y)[0]
        self.coef_ = np.where(np.abs(beta) < self.cut, 0, beta)


class Fixed:
    def __init__(self, coef=(2.0, 1.0, 0.5), shift=0.0):
        self.coef, self.shift = coef, shift

    def fit(self, X, y):
        self.coef_ = self.coef

    def varying_coef(self, u):
        return np.c_[np.sin(6 * np.pi * u), np.sin(2 * np.pi * u)] + self.shift


@pytest.fixture(autouse=True)
def forget_fits():
    Ols.fits, Ols.stop_at = [], None


def small(resume=None, estimators=None, **arguments):
    arguments = {"errors": ["normal", "t3"], "samples": 4, "n": 30, **arguments}
    return run_study(estimators or {"ols": Ols()}, resume=resume, **arguments).estimates


def test_a_sample_can_be_redrawn_and_refitted():
    given = model()
    estimates = run_study({"CQR": given}, errors="t3", samples=2, random_state=5).estimates
    fitted = model().fit(*EXAMPLE1.sample(200, "t3", [5, 1]))
    u = np.linspace(0, 1, 200)
    with pytest.warns(ck.ExtrapolationWarning):
        ase = ((fitted.varying_coef(u) - EXAMPLE1.varying_coef(u)) ** 2).sum() / 200
    np.testing.assert_allclose(estimates.loc["t3", "CQR", 1], [*fitted.coef_, ase])
    assert not hasattr(given, "coef_")


def test_bias_and_rmse_match_their_definitions_and_the_usual_errors():
    estimators = {"ols": Ols(), "off": Fixed((2.1, 1.0, 0.5))}
    study = run_study(estimators, errors="normal", samples=300, n=40)
    z1 = study.estimates.xs("ols", level="method").z1
    bias = study.bias().loc["normal", "ols"]
    assert bias.bias_z1 == pytest.approx(z1.mean() - 2) and bias.sd_z1 == pytest.approx(z1.std())
    assert bias.bias_z1_se == pytest.approx(z1.sem(), rel=0.15)
    rmse, squares = study.rmse("ols").loc["normal", "off"], (z1 - 2) ** 2
    assert rmse.rmse_z1 == pytest.approx(squares.mean() / 0.01)
    assert rmse.rmse_z1_se == pytest.approx(squares.sem() / 0.01, rel=0.15)
    assert rmse.rmse_z2 == np.inf


def test_rase_compares_the_curves_of_those_that_have_them():
    estimators = {"far": Fixed(shift=0.2), "near": Fixed(shift=0.1), "ols": Ols()}
    study = run_study(estimators, errors="normal", samples=2)
    rase = study.rase("far").loc["normal"]
    assert list(rase.index) == ["far", "near"]
    np.testing.assert_allclose(rase[["rase", "ase"]], [[1, 0.08], [4, 0.02]])
    with pytest.raises(ck.ParameterError, match="'ols' has no varying_coef"):
        study.rase("ols")
    with pytest.raises(ck.ParameterError, match="reference must be 'far' or"):
        study.rase("LS")


def test_selection_counts_each_kind_of_fit():
    estimators = {
        "over": Fixed((3, 1.5, 1, 1, 2, 0, 0, 0)),  # GMSE 1 + 1 + 2 · 0.5
        "right": Fixed((4, 1.5, 0, 0, 2, 0, 0, 0)),
        "under": Fixed((3, 1.5, 0, 0, 0, 0, 0, 0)),
    }
    table = run_study(estimators, EXAMPLE2, errors="normal", samples=2).selection("over")
    columns = ["rgmse", "correct_zeros", "wrong_zeros", "under_fit", "correct_fit", "over_fit"]
    expected = [[1, 3, 0, 0, 0, 1], [1 / 3, 5, 0, 0, 1, 0], [4 / 3, 5, 1, 1, 0, 0]]
    np.testing.assert_allclose(table[columns], expected)


def real_study(**arguments):
    errors = {"t5": stats.t(5), "cauchy": "cauchy"}
    estimators = {"CQR": model(penalty=ck.SCAD())}
    return run_study(estimators, EXAMPLE2, errors=errors, samples=3, **arguments).estimates


def test_worker_processes_give_the_same_numbers():
    pd.testing.assert_frame_equal(real_study(n_jobs=2), real_study(), check_exact=True)


def test_a_dask_cluster_gives_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = real_study(n_jobs=-1, resume=tmp_path / "study.jsonl")
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 0
    pd.testing.assert_frame_equal(remote, real_study(), check_exact=True)


def test_an_interrupted_study_fits_only_what_it_lacks(tmp_path):
    path, whole = tmp_path / "study.jsonl", small()
    Ols.fits, Ols.stop_at = [], 5
    with pytest.raises(KeyboardInterrupt):
        small(path)
    Ols.fits, Ols.stop_at = [], None
    pd.testing.assert_frame_equal(small(path), whole, check_exact=True)
    assert len(Ols.fits) == 3 + 2  # and one check for each law


def test_a_file_serves_more_samples_fewer_samples_and_other_laws(tmp_path):
    path = tmp_path / "study.jsonl"
    for change in {}, {"samples": 6}, {"samples": 2}, {"errors": ["cauchy", "normal"]}:
        pd.testing.assert_frame_equal(small(path, **change), small(**change), check_exact=True)
    assert len(path.read_text().splitlines()) == 1 + 6 + 6 + 4


def test_a_file_cut_off_anywhere_is_completed(tmp_path):
    path = tmp_path / "study.jsonl"
    whole, content = small(path), path.read_bytes()
    header = content.index(b"\n")
    for size in 0, 1, header, header + 1, header + 9, len(content) // 2, len(content) - 1:
        path.write_bytes(content[:size])
        pd.testing.assert_frame_equal(small(path), whole, check_exact=True)
        assert path.read_bytes() == content


VERSION_1 = """\
{"format": "cqrkit-study", "version": 1, "settings": {"design": "example1", "n": 30, \
"random_state": 0, "methods": {"fixed": "Fixed(shift=0.5)"}}}
{"errors": "t3", "sample": 0, "fits": {"fixed": {"beta": [2.0, 1.0, 0.5], "ase": 0.5}}}
{"errors": "t3", "sample": 1, "fits": {"fixed": {"beta": [7.0, 8.0, 9.0], "ase": null}}}
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_version_1_file_opens(tmp_path, newline):
    path = tmp_path / "study.jsonl"
    path.write_text(VERSION_1, newline=newline)
    estimates = small(path, {"fixed": Fixed(shift=0.5)}, errors="t3", samples=3)
    np.testing.assert_allclose(estimates, [[2, 1, 0.5, 0.5], [7, 8, 9, np.nan], [2, 1, 0.5, 0.5]])


def test_the_stored_description_has_only_what_was_changed(tmp_path):
    path = tmp_path / "study.jsonl"
    given = model(penalty=ck.SCAD(a=3), beta_constraints=lambda beta: [beta >= -9], n_jobs=1)
    small(path, {"m": given}, errors="t3", samples=2, n=200)
    assert json.loads(path.read_text().splitlines()[0])["settings"]["methods"]["m"] == (
        "VaryingCoefficientRegressor(bandwidth=0.128, beta_constraints=<lambda>, index='u', "
        "penalty=SCAD(a=3), varying=['x1', 'x2'])"
    )


def refused(path, message, **arguments):
    before = path.read_bytes()
    with pytest.raises(ck.DataError, match=message):
        small(path, **arguments)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 31}, "n is 30 there and 31 here"),
        ({"random_state": 1}, "random_state is 0 there"),
        ({"design": EXAMPLE2}, "design is example1 there"),
        ({"estimators": {"other": Ols()}}, r"other methods: \['ols'\] there"),
        ({"estimators": {"ols": Ols(cut=1e-9)}}, r"ols is Ols\(\) there and Ols\(cut=1e-09\)"),
        ({"errors": {"t3": stats.t(4)}}, "other estimates than 'ols' now gives for t3"),
    ],
)
def test_a_file_of_another_study_is_refused_and_untouched(tmp_path, change, message):
    small(path := tmp_path / "study.jsonl")
    path.write_bytes(path.read_bytes()[:-5])
    refused(path, message, **change)


def test_edited_code_is_noticed(tmp_path, monkeypatch):
    small(path := tmp_path / "study.jsonl")
    monkeypatch.setattr(Ols, "fit", lambda self, X, y: setattr(self, "coef_", [2, 1, 0.5]))
    refused(path, "its code or the law has changed")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda _: b"u,y\n1,2\n", "not a cqrkit study file"),
        (lambda _: b"a note without a line end", "not a cqrkit study file"),
        (lambda _: b"\x80\x04\xff\n", "not a cqrkit study file"),
        (lambda _: b"[1]\n", "not a cqrkit study file"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), "needs a newer cqrkit"),
        (lambda text: text.replace(b'"sample": 1,', b'"sample": 1', 1), "damaged at line 3"),
        (lambda text: text.replace(b'"beta": [', b'"beta": [0, ', 1), "damaged at line 2"),
        (lambda text: text.replace(b"null", b"NaN", 1), "damaged at line 2"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused_and_untouched(tmp_path, edit, message):
    small(path := tmp_path / "study.jsonl")
    path.write_bytes(edit(path.read_bytes()))
    refused(path, message)


def test_a_path_that_cannot_hold_a_study_is_refused(tmp_path):
    with pytest.raises(ck.DataError, match="is not a file"):
        small(tmp_path)
    with pytest.raises(ck.ParameterError, match="folder that exists"):
        small(tmp_path / "absent" / "study.jsonl")


def test_a_failed_fit_names_its_method_and_its_sample():
    with pytest.raises(ck.ParameterError) as caught:
        small(estimators={"bad": model(bandwidth=-1)})
    assert caught.value.__notes__ == [
        "The method is 'bad'.",
        "The sample is example1, normal errors, random_state=[0, 0].",
    ]
    with pytest.raises(ck.SolverError, match="not finite"):
        small(estimators={"nan": Fixed((2, 1, np.nan))})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimators": [Ols()]}, "must be a dictionary"),
        ({"estimators": {1: Ols()}}, "name must be a str"),
        ({"estimators": {"a": ck.SCAD()}}, "object with fit"),
        ({"estimators": {"a": Ols}}, "object with fit"),
        ({"estimators": {"a": ck.VaryingCoefficientRegressor()}}, "3 z columns alone"),
        ({"design": "example1"}, "datasets.EXAMPLE1"),
        ({"errors": stats.t(5)}, "or a dictionary"),
        ({"errors": {"t": stats.t}}, "valid parameters"),
        ({"errors": []}, "at least one law"),
        ({"samples": 1}, "samples must be"),
        ({"random_state": None}, "random_state must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"resume": True}, "path of a file"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ck.ParameterError, match=message):
        small(**arguments)


class OnlyCoefficients:
    def fit(self, X, y):
        self.coef_ = np.linalg.lstsq(np.asarray(X), y, rcond=None)[0]


def three_columns(n, rng, errors):
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    return X, 2 * X.c + 1e-9 * errors


def test_coefficients_without_names_follow_the_columns_not_the_truths_order():
    design = ck.datasets.Design("three", three_columns, {"c": 2, "a": 0, "b": 0})
    study = ck.studies.run_study(
        {"plain": OnlyCoefficients()}, design, errors="t3", samples=3, n=20
    )
    np.testing.assert_allclose(study.estimates[["a", "b", "c"]], [[0, 0, 2]] * 3, atol=1e-7)


def test_the_seed_draws_the_monte_carlo_errors_too():
    design = ck.datasets.Design("three", three_columns, [0, 0, 2])
    options = {"errors": "t3", "samples": 9, "n": 20, "random_state": 1}
    study = ck.studies.run_study({"plain": OnlyCoefficients()}, design, **options)
    other, same = (ck.studies.Study(design, study.estimates, random_state=s) for s in (0, 1))
    assert same.bias().equals(study.bias()) and not other.bias().equals(study.bias())


def several(**options):
    methods = {"plain": Ols(), "cut": Ols(0.3)}
    record = {"cut": "cut", "first": lambda fit: fit.coef_[0]}
    options = {"errors": "t3", "samples": 4, "n": [40, 80], "record": record, **options}
    return run_study(methods, EXAMPLE2, **options)


def test_several_sizes_are_the_studies_of_each(tmp_path):
    study = several(resume=tmp_path / "study")
    pd.testing.assert_frame_equal(study.estimates.loc[80], several(n=80).estimates)
    pd.testing.assert_frame_equal(study.rmse("plain").loc[40], several(n=40).rmse("plain"))
    Ols.fits = []
    more = several(n=[80, 120], resume=tmp_path / "study")
    assert len(Ols.fits) == 2 * (4 + 1)  # the new size, and one stored sample as a check
    pd.testing.assert_frame_equal(more.records.loc[80], study.records.loc[80])
    with pytest.raises(ck.DataError, match="record"):
        several(record=None, resume=tmp_path / "study")
    with pytest.raises(ck.DataError, match="a record has changed"):
        several(record={"cut": "cut", "first": lambda fit: 0}, resume=tmp_path / "study")


def test_rates_records_and_the_table():
    study = several()
    own = study.estimates.xs((40, "cut"), level=["n", "method"])
    kept = own.drop(columns="ase").to_numpy() != 0
    real, found = EXAMPLE2.beta != 0, study.summary()
    row = found.loc[40, "t3", "cut"]
    assert (row.tpr, row.fpr) == pytest.approx((kept[:, real].mean(), kept[:, ~real].mean()))
    assert 0 < row.fpr < 1 and row.cut == pytest.approx(0.3) and row.seconds > 0
    assert row["first"] == pytest.approx(own.z1.mean())
    assert "ase" not in found
    with pytest.warns(ck.CqrkitWarning, match="'absent'"):
        assert "absent" not in several(record={"absent": "lambda_"}).summary()
    tolerant = study.selection(tolerance=0.3)
    assert tolerant.fpr[40, "t3", "plain"] == row.fpr < found.fpr[40, "t3", "plain"]
    table = study.table(digits=2)
    assert list(table) == ["mse", "tpr", "fpr", "correct fit", "seconds", "cut", "first"]
    assert table.fpr[40, "t3", "cut"] == f"{row.fpr:.2f} ({row.fpr_se:.2f})"
    assert study.table(found[["tpr"]], digits=1).tpr.iloc[0] == "1.0"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": [40, 40]}, "once"),
        ({"n": []}, "once"),
        ({"record": ["lambda_"]}, "record must be"),
        ({"record": {"a": 3}}, "attribute or a function"),
        ({"record": {"seconds": "cut"}}, "keeps the name"),
        ({"record": {"a": "coef_"}}, "one number"),
    ],
)
def test_bad_sizes_and_records_are_refused(options, message):
    with pytest.raises(ck.ParameterError, match=message):
        several(**options)


class Configured(ck.VaryingCoefficientRegressor):
    def fit(self, X, y):
        assert sklearn.get_config()["transform_output"] == "pandas"
        return super().fit(X, y)


def test_workers_have_the_configuration_and_latex_keeps_names_as_text():
    methods = {"top_5%": Configured("u", ["x1", "x2"], loss=ck.SquaredError(), bandwidth=0.3)}
    with sklearn.config_context(transform_output="pandas"):
        study = ck.studies.run_study(methods, errors="t3", samples=2, n=60, n_jobs=2)
    assert r"top\_5\%" in study.table().iloc[:, :2].to_latex()


DESIGNS = {"three": EXAMPLE1, "eight": EXAMPLE2}


def test_several_designs_are_their_separate_studies_and_resume(tmp_path):
    options, path = {"errors": "t3", "samples": 3, "n": [40, 80]}, tmp_path / "study.jsonl"
    run_study({"OLS": Ols(0.3)}, {"eight": EXAMPLE2}, resume=path, **options)
    Ols.fits = []
    study = run_study({"OLS": Ols(0.3)}, DESIGNS, resume=path, **options)
    assert len(Ols.fits) == 1 + 6  # one check, and the new design
    for name, design in DESIGNS.items():
        alone = run_study({"OLS": Ols(0.3)}, design, **options)
        for measure in lambda s: s.bias(), lambda s: s.selection("OLS"):
            wanted = measure(alone)
            pd.testing.assert_frame_equal(measure(study).loc[name, wanted.columns], wanted)
    assert ">eight</th>" in study._repr_html_()
    with pytest.raises(ck.DataError, match="design is a dictionary there and example1 here"):
        run_study({"OLS": Ols(0.3)}, resume=path, **options)


def test_a_resumed_study_gains_a_method_and_fits_only_that(tmp_path):
    options, path = {"errors": "t3", "samples": 4}, tmp_path / "study.jsonl"
    first, both = {"OLS": Ols()}, {"cut": Ols(0.6), "OLS": Ols()}
    run_study(first, resume=path, **options)
    before, Ols.fits, Ols.stop_at = path.read_bytes(), [], 3
    with pytest.raises(KeyboardInterrupt):
        run_study(both, resume=path, **options)
    Ols.fits, Ols.stop_at = [], None
    study = run_study(both, resume=path, **options)
    assert len(Ols.fits) == 2 + 2 and path.read_bytes().startswith(before)
    pd.testing.assert_frame_equal(study.estimates, run_study(both, **options).estimates)
    assert len(run_study(first, resume=path, **options).estimates) == 4
    with pytest.raises(ck.DataError, match=r"cut is Ols\(cut=0.6\) there"):
        run_study(both | {"cut": Ols(0.7)}, resume=path, **options)


def test_a_search_is_scored_by_its_best_estimator():
    plain = model(bandwidth=0.2, grid=[0, 0.25, 0.5, 0.75, 1])
    methods = {"plain": plain, "search": GridSearchCV(plain, {"degree": [1]}, cv=2)}
    record = {"h": "bandwidth_", "kept": lambda fit: len(fit.coef_), "score": "best_score_"}
    study = run_study(methods, errors="t3", samples=2, n=80, record=record)
    np.testing.assert_array_equal(
        study.estimates.loc["t3", "search"], study.estimates.loc["t3", "plain"]
    )
    assert study.records.loc["t3", "search"].notna().all(axis=None)


def test_the_plot_draws_a_measure_with_its_standard_errors():
    methods = {"OLS": Ols(), "cut": Ols(0.6)}
    study = run_study(methods, DESIGNS, errors=["normal", "t3"], samples=5, n=[80, 40])
    axes, wanted = study.plot("mse"), study.summary().sort_index().loc["eight", :, "t3", "cut"]
    assert [len(axes), axes[-1].get_title()] == [4, "design: eight, errors: t3"]
    line, _, (bars,) = axes[-1].containers[1]
    np.testing.assert_allclose(line.get_ydata().astype(float), wanted.mse)
    np.testing.assert_allclose(
        [np.ptp(each[:, 1]) / 2 for each in bars.get_segments()], wanted.mse_se
    )
    assert (
        study.plot("rgmse", against="design", measures=study.selection("OLS"))[0].get_xlabel()
        == "design"
    )
    for wrong, message in ({"measure": "msee"}, "'mse'"), ({"against": "p"}, "'errors'"):
        with pytest.raises(ck.ParameterError, match=message):
            study.plot(**wrong)
    plt.close("all")
