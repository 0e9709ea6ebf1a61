"""The weighted bootstrap."""

import joblib
import numpy as np
import pytest
from samples import example1, model

import cqrkit as ck

FAST = {"loss": ck.SquaredError(), "bandwidth": 0.3}


def sandwich(z, y, groups):
    """The cluster-robust standard errors of ordinary least squares."""
    design = np.c_[z, np.ones(len(y))]
    scores = np.linalg.pinv(design) * (y - design @ np.linalg.lstsq(design, y)[0])
    return np.array([np.linalg.norm(np.bincount(groups, row)) for row in scores[:-1]])


def test_unequal_spread_and_clusters_match_the_sandwich():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(150), 8)
    z = np.c_[rng.normal(size=1200), rng.normal(size=150)[groups]]
    y = z[:, 0] * rng.normal(size=1200) * 2 + 2 * rng.normal(size=150)[groups]
    fitted = ck.VaryingCoefficientRegressor(loss=ck.SquaredError()).fit(z, y)
    rows, clustered = fitted.bootstrap(400), fitted.bootstrap(400, clusters=groups.astype(str))
    assert rows.standard_errors() == pytest.approx(sandwich(z, y, np.arange(1200)), rel=0.1)
    assert clustered.standard_errors() == pytest.approx(sandwich(z, y, groups), rel=0.1)
    assert clustered.standard_errors()[1] > 1.7 * fitted.standard_errors()[1]
    widths = np.ptp(rows.conf_int(0.9), axis=1)
    assert widths == pytest.approx(2 * 1.645 * rows.standard_errors(), rel=0.1)


def test_an_extreme_quantile_has_standard_errors_near_the_bootstraps():
    ratios = []
    for seed in range(2):
        fitted = model(loss=ck.Quantile(0.02), bandwidth=0.08, grid=np.linspace(0, 1, 76))
        fitted.fit(*example1(2000, seed))
        ratios.append(fitted.standard_errors() / fitted.bootstrap(50).standard_errors())
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)
    assert np.array(ratios) == pytest.approx(1, abs=0.45)


def test_bands_are_near_the_formulas():
    fitted = model(cov_type="iid", loss=ck.SquaredError()).fit(*example1(1000))
    drawn = fitted.bootstrap(100)
    for simultaneous in False, True:
        ours, formula = (each.bands(simultaneous=simultaneous) for each in (drawn, fitted))
        assert (ours.estimate == formula.estimate).all()
        ratio = np.median((ours.upper - ours.lower) / (formula.upper - formula.lower), axis=0)
        assert ratio == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", ["integers", "zeros", "twice"])
def test_tied_data_end_with_sensible_errors(kind):
    X, y = example1()
    if kind == "twice":
        X, y = X.loc[X.index.repeat(2)], y.repeat(2)
    else:
        y = y.round().clip(0, 5) if kind == "integers" else (y - y.quantile(0.6)).clip(lower=0)
    errors = model().fit(X, y).bootstrap(30).standard_errors()
    assert (errors > 0.04).all() and (errors < 0.3).all()


def test_weights_act_as_repeated_rows():
    X, y = example1()
    counts, groups = np.random.default_rng(0).integers(0, 4, 200), np.arange(200) % 40
    rows = np.repeat(np.arange(200), counts)[::-1]
    weighted, repeated = model(**FAST).fit(X, y, counts), model(**FAST).fit(X.loc[rows], y[rows])
    assert weighted.bootstrap(5).betas == pytest.approx(repeated.bootstrap(5).betas)
    expected = repeated.bootstrap(5, groups[rows]).betas
    assert weighted.bootstrap(5, groups).betas == pytest.approx(expected)


def test_a_row_of_weight_nine_varies_as_nine_rows_unless_it_is_a_cluster():
    X, y = example1()
    fitted = ck.VaryingCoefficientRegressor(loss=ck.SquaredError()).fit(X, y, np.full(200, 9))
    ratio = fitted.bootstrap(300, X.index).standard_errors()
    assert ratio / fitted.bootstrap(300).standard_errors() == pytest.approx(3, rel=0.2)


def test_clusters_for_the_whole_frame_skip_the_rows_that_were_dropped():
    X, y = example1()
    frame = X.assign(y=y.where(y.index % 7 > 0), school=X.index // 5)
    with pytest.warns(ck.CqrkitWarning, match="Left out 29"):
        whole = ck.fit("y ~ z1 | x1 | u", frame, **FAST)
    complete = ck.fit("y ~ z1 | x1 | u", frame.dropna(), **FAST)
    expected = complete.bootstrap(4, frame.dropna().school).betas
    assert (whole.bootstrap(4, frame.school).betas == expected).all()
    assert (whole.bootstrap(4, frame.dropna().school).betas == expected).all()


def test_constraints_and_selection_hold_in_every_refit():
    X, y = example1(idle=2)
    limits = {
        "beta_constraints": lambda beta: [beta <= 1.9],
        "curve_constraints": lambda a: [a >= 0],
    }
    drawn = model(**FAST, **limits, penalty=ck.SCAD(0.15), grid=[0, 0.5, 1]).fit(X, y).bootstrap(6)
    assert drawn.betas.max() == pytest.approx(1.9) and drawn.conf_int().max() < 1.9 + 1e-6
    assert (drawn.betas[:, 3:] == 0).mean() > 0.5
    assert drawn.bands().lower[:, 1:].min() == pytest.approx(0, abs=1e-6)


def test_the_numbers_depend_on_the_seed_and_not_on_the_workers():
    fitted = model().fit(*example1())
    alone = fitted.bootstrap(6)
    with joblib.parallel_config(backend="threading"):
        together = fitted.bootstrap(6, n_jobs=2)
    assert (alone.betas == together.betas).all()
    assert (alone.bands().upper == together.bands().upper).all()
    assert (alone.betas != fitted.bootstrap(6, random_state=1).betas).all()


def test_a_dask_cluster_runs_the_bootstrap_and_cross_validation(tmp_path):
    distributed = pytest.importorskip("distributed")
    X, y = example1()
    alone = model(loss=ck.SquaredError(), bandwidth="cv").fit(X, y)
    place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    place |= {"local_directory": tmp_path, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **place) as on,
        distributed.Client(on) as client,
        joblib.parallel_config(backend="dask"),
    ):

        def tasks():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        spread = model(loss=ck.SquaredError(), bandwidth="cv", n_jobs=2).fit(X, y)
        after_fit = tasks()
        betas = spread.bootstrap(6).betas
        assert 0 < after_fit < tasks()
    assert spread.bandwidth_search_.scores == pytest.approx(alone.bandwidth_search_.scores)
    assert betas == pytest.approx(alone.bootstrap(6).betas, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 1}, "from 2 to"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"random_state": -1}, "random_state must be"),
        ({"clusters": "school"}, "one label for each of the 200 rows"),
        ({"clusters": np.arange(199)}, "one label for each of the 200 rows"),
        ({"clusters": [None, *range(199)]}, "lacks the label of 1 rows"),
        ({"clusters": np.zeros(200)}, "one cluster"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ck.CqrkitError, match=message):
        model(**FAST).fit(*example1()).bootstrap(**arguments)


def test_few_clusters_are_warned_of():
    with pytest.warns(ck.CqrkitWarning, match="only 4 clusters"):
        model(**FAST).fit(*example1()).bootstrap(3, np.arange(200) % 4)
