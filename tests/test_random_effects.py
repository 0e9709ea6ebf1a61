"""Random intercepts and slopes, against dense algebra, closed forms and cvxpy."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cqrkit as ck

SQUARES = ck.SquaredError()


def table(groups=40, rows=6, seed=0, sd=1.5, slope_sd=0.0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rows)
    frame = pd.DataFrame({"g": [f"g{j:03}" for j in g], "h": rng.integers(7, size=len(g))})
    frame["within"], frame["between"] = rng.normal(size=len(g)), rng.normal(size=groups)[g]
    frame["u"] = rng.uniform(size=len(g))
    effects = sd * rng.normal(size=groups)[g] + slope_sd * rng.normal(size=groups)[g] * frame.within
    return frame.assign(y=frame.within + frame.between + effects + rng.normal(size=len(g)))


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def restricted_likelihood(y, X, groupings):
    """Give REML's covariance for each grouping's list of columns Z, σ, and the covariance of y."""
    ends = np.cumsum([len(blocks) ** 2 for blocks in groupings])

    def parts(parameters):
        roots = [
            own.reshape(len(b), -1)
            for own, b in zip(np.split(parameters, ends), groupings, strict=False)
        ]
        whole = parameters[-1] ** 2 * np.eye(len(y))
        for root, blocks in zip(roots, groupings, strict=True):
            whole += sum(Z @ Z.T for Z in np.tensordot(root.T, blocks, 1))
        return [root @ root.T for root in roots], abs(parameters[-1]), whole

    def objective(parameters):
        inverse = np.linalg.inv(parts(parameters)[-1])
        information = X.T @ inverse @ X
        r = y - X @ np.linalg.solve(information, X.T @ inverse @ y)
        return r @ inverse @ r + np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]

    start = np.concatenate([np.eye(len(blocks)).ravel() for blocks in groupings] + [[1.0]])
    return parts(optimize.minimize(objective, start, tol=1e-3).x)


def test_least_squares_is_the_linear_mixed_model():
    frame = table(20, slope_sd=0.7)
    frame["y"] += np.random.default_rng(1).normal(size=7)[frame.h]
    frame["y"] += frame.groupby("g").y.transform("mean") * frame.within / 3
    frame["within"] += 3
    formula = "y ~ within + between + re(g) + re(g, by=within) + re(h)"
    model = ck.fit(formula, frame, loss=SQUARES)
    y, X = frame.y.to_numpy(), np.c_[np.ones(120), frame[["within", "between"]]]
    slopes = dummies(frame.g) * (frame.within - frame.within.mean()).to_numpy()[:, None]
    blocks = [dummies(frame.g), slopes, dummies(frame.h)]
    (of_g, of_h), scale, covariance = restricted_likelihood(y, X, [blocks[:2], blocks[2:]])
    deviations = np.sqrt([*of_g.diagonal(), of_h[0, 0]])
    assert_allclose(list(model.group_sd_.values()), deviations, rtol=0.01)
    assert_allclose(model.group_cov_["g"], of_g, rtol=0.01)
    assert list(model.group_cov_["g"].index) == ["re(g)", "re(g, by=within)"]
    assert model.summary().to_dict()["residual_scale"] == pytest.approx(scale, rel=0.01)
    assert f"{of_g[0, 1] / deviations[0] / deviations[1]:.2f}\n" in str(model.summary())
    inverse = np.linalg.inv(covariance)
    of_beta = np.linalg.inv(X.T @ inverse @ X)
    beta = of_beta @ X.T @ inverse @ y
    assert_allclose(model.coef_, beta[1:], atol=2e-3)
    assert_allclose(model.standard_errors(), np.sqrt(of_beta.diagonal()[1:]), rtol=0.05)
    spread = deviations[2] ** 2 * blocks[2].T
    effect = model.effect("re(h)")
    assert_allclose(effect.estimate, spread @ inverse @ (y - X @ beta), atol=0.02)
    projection = inverse - inverse @ X @ of_beta @ X.T @ inverse
    errors = np.sqrt(deviations[2] ** 2 - (spread @ projection @ spread.T).diagonal())
    assert_allclose(effect.upper - effect.estimate, stats.t(6).ppf(0.975) * errors, rtol=0.03)


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.lists(st.sampled_from([3, 4, 6, 12]), min_size=2, max_size=3))
def test_nested_and_crossed_groups_get_the_best_linear_prediction(seed, sizes):
    rng = np.random.default_rng(seed)
    labels = rng.integers(12, size=60)
    frame = {f"g{j}": labels % size for j, size in enumerate(sizes)}
    y = rng.normal(size=12)[labels] + rng.normal(size=60)
    model = ck.fit("y ~ " + " + ".join(f"re({g})" for g in frame), frame | {"y": y}, loss=SQUARES)
    pairs = zip(model.group_sd_.values(), frame.values(), strict=True)
    shared = sum(sd**2 * np.equal.outer(g, g) for sd, g in pairs)
    inverse = np.linalg.inv(shared + model.summary().to_dict()["residual_scale"] ** 2 * np.eye(60))
    mean = inverse.sum(axis=0) @ y / inverse.sum()
    assert_allclose(model.fitted_, mean + shared @ inverse @ (y - mean), atol=1e-6)


def growth(groups=150, waist=0, seed=0):
    """Lines that come closest at the time ``waist``."""
    rng, g, t = np.random.default_rng(seed), np.arange(6 * groups) // 6, np.arange(6 * groups) % 6
    intercepts, slopes = rng.normal(size=(2, groups))[:, g]
    y = t + 0.3 * intercepts + slopes * (t - waist) + 0.5 * rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": 1.0 * t, "y": y})


LINES = "y ~ t + re(g) + re(g, by=t)"


@pytest.mark.parametrize("waist", [0, 5])
def test_a_new_subjects_interval_follows_lines_that_fan_out_or_narrow(waist):
    frame, times = growth(waist=waist), pd.DataFrame({"t": np.arange(6.0)})
    model = ck.fit(LINES, frame)
    interval = model.predict_interval(times.assign(g=-1))
    expected = 2 * stats.norm.ppf(0.9) * np.sqrt(0.3**2 + (times.t - waist) ** 2 + 0.5**2)
    assert_allclose(np.ptp(interval, axis=1), expected, rtol=0.12)
    assert_allclose(model.predict_interval(times, exclude=model.effect_names_), interval)
    moved = ck.fit(LINES, frame.assign(t=frame.t + 2000))
    assert_allclose(moved.predict_interval((times + 2000).assign(g=-1)), interval, atol=1e-6)
    assert_allclose(moved.group_cov_["g"], model.group_cov_["g"], rtol=1e-6)


def test_an_excluded_effect_is_taken_out_and_counts_as_a_new_groups():
    frame = growth(40)
    model = ck.fit(LINES, frame)
    slopes = model.effect("re(g, by=t)", frame).estimate * frame.t
    assert_allclose(model.predict(frame, exclude="re(g, by=t)"), model.fitted_ - slopes)
    widths = np.ptp(model.predict_interval(frame[:6], exclude="re(g, by=t)"), axis=1)
    assert widths[0] < 2.5 and widths[-1] > 9
    expected = model.centile(frame.assign(g=-1), frame.y)
    assert_allclose(model.centile(frame[["t"]], frame.y, exclude=model.effect_names_), expected)


def test_nested_groups_are_the_pairs_of_labels():
    frame = table(60, 4)
    frame = frame.assign(a=[f"a{j}" for j in np.arange(240) // 20], b=np.arange(240) // 4 % 5)
    expected = ck.fit("y ~ within + re(a) + re(g)", frame)
    for terms in ("re(a/b)", "re(a) + re( a : b )"):
        model = pickle.loads(pickle.dumps(ck.fit(f"y ~ within + {terms}", frame)))
        assert list(model.group_cov_) == ["a", "a:b"]
        assert_allclose(model.predict(frame.astype({"b": float})), expected.fitted_, atol=1e-6)
    assert ("a3", 4) in model.effect("re(a:b)").index
    in_known_a = model.predict(frame[["within", "a"]], exclude="re(a:b)")
    assert_allclose(model.predict(frame.assign(b=9)), in_known_a)
    assert np.ptp(model.predict({"within": [1, 1]}, exclude="re(a/b)")) == 0
    with pytest.raises(ck.DataError, match="text and not text"):
        model.predict(frame.astype({"b": str}))


@pytest.mark.parametrize(("loss", "shift"), [(None, 100), (SQUARES, -1e6)])
def test_one_wild_group_is_named_and_leaves_the_others_alone(loss, shift):
    frame, new = table(60, sd=0.5), {"within": [0, 0], "between": [0, 0], "g": ["new", "g007"]}
    models = [
        ck.fit("y ~ within + between + re(g)", frame.assign(y=frame.y + added), loss=loss)
        for added in (0, shift * (frame.g == "g007"))
    ]
    clean, wild = (model.predict_quantiles(new, [0.1, 0.5, 0.9]) for model in models)
    assert_allclose(wild[0], clean[0], atol=0.08)
    assert_allclose(wild[1], clean[1] + shift, atol=0.5)
    assert ["'g007'" in str(model.summary()) for model in models] == [False, True]


@pytest.mark.parametrize(
    ("formula", "rows"),
    [("y ~ t + re(g)", [(3, 1e4)]), (LINES, [(3, 1e3)]), (LINES, [(1, 1), (3, 1e6)])],
)
def test_a_wild_row_in_a_small_group_leaves_the_others_alone(formula, rows):
    frame, new = growth(60), {"t": [0, 5], "g": [-1, -1]}
    added = pd.concat([frame, pd.DataFrame(rows, columns=["t", "y"]).assign(g=60)])
    clean, wild = ck.fit(formula, frame), ck.fit(formula, added)
    assert_allclose(wild.coef_, clean.coef_, atol=0.05)
    assert_allclose(wild.predict_interval(new), clean.predict_interval(new), atol=0.3)


def test_a_day_is_one_nested_label_as_a_date_or_as_a_timestamp():
    frame = table(30, 4).assign(room=np.arange(120) // 4 % 3)
    frame["day"] = pd.to_datetime(np.arange(120) // 12, unit="D")
    dated = frame.assign(day=frame.day.dt.date)
    for fitted, new in (frame, dated), (dated, frame):
        model = ck.fit("y ~ within + re(day:room)", fitted)
        assert_allclose(model.predict(new), model.fitted_)


def test_a_factors_random_slopes_are_excluded_by_one_name():
    frame = table(20).assign(f=np.resize(["a", "b", "c"], 120))
    model = ck.fit("y ~ f + re(g) + re(g, by=f)", frame)
    expected = model.predict(frame, exclude=model.effect_names_[1:])
    assert_allclose(model.predict(frame, exclude="re(g, by=f)"), expected)


def test_the_spread_still_reads_the_column_of_an_excluded_curve():
    rng = np.random.default_rng(0)
    w = rng.uniform(size=400)
    model = ck.fit("y ~ s(w)", {"w": w, "y": (0.1 + 3 * w) * rng.normal(size=400)}, spread=["w"])
    new = {"w": [0.1, 0.9]}
    widths = [np.ptp(model.predict_interval(new, exclude=each), axis=1) for each in (None, "s(w)")]
    assert_allclose(*widths, rtol=0.05)


def test_groups_of_one_row_do_not_make_up_an_effect():
    group, found = np.repeat(np.arange(300), [1] * 260 + [2] * 40), []
    for seed in range(7):
        y = np.random.default_rng(seed).normal(size=340)
        found.append(ck.fit("y ~ re(g)", {"g": group, "y": y}).group_sd_["re(g)"])
    assert np.median(found) < 0.3


@pytest.mark.parametrize(
    "options", [{"loss": ck.Quantile(0.9)}, {"loss": ck.CompositeQuantile(3), "slopes": "separate"}]
)
def test_intervals_cover_with_three_rows_to_a_group(options):
    frame = table(500, 4)
    held = frame[::4]
    model = ck.fit("y ~ within + between + re(g)", frame.drop(held.index), **options)
    assert held.y.between(*model.predict_interval(held).T).mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": {"baseline": "increasing"}},
        {"constraints": lambda fitted: [fitted <= 2]},
        {"loss": ck.Quantile(0.3), "rounding": 0},
    ],
)
def test_the_fit_solves_the_stages_problem(options):
    frame = table(15, 5, slope_sd=1.0)
    further = pd.DataFrame({"g": np.arange(75) // 5})
    data = ck.Data(frame.y, frame.u, z=frame[["within", "between"]] + 2, further=further)
    effects = [ck.Random("g"), ck.Random("g", by="within"), "within"]
    options = {"loss": ck.CompositeQuantile(3), **options}
    stage = ck.JointStage(data, spline=ck.Spline(5), effects=effects, **options)
    fit, problem = stage.solve(), stage.problem()
    problem.solve("CLARABEL")
    assert_allclose(
        stage.result(problem).variables["group_coef"], fit.variables["group_coef"], 0, 2e-3
    )
    assert_allclose(problem.var_dict["beta"].value, fit.beta, atol=1e-3)
    assert problem.var_dict["group_coef"].size == 30


@pytest.mark.parametrize("clusters", [None, "g"])
def test_standard_errors_are_those_of_the_estimates_over_samples(clusters):
    formula, loss = "y ~ within + between + re(g)", ck.CompositeQuantile(3)
    models = [ck.fit(formula, table(seed=seed), loss=loss, clusters=clusters) for seed in range(30)]
    claimed = np.mean([model.standard_errors() for model in models], axis=0)
    assert_allclose(claimed, np.std([model.coef_ for model in models], axis=0), rtol=0.25)
    assert np.mean([model.group_sd_["re(g)"] for model in models]) == pytest.approx(1.5, rel=0.07)


def test_a_new_group_has_no_effect_and_a_wider_interval():
    frame, new = table(300), table(300, seed=1).assign(g="new")
    model = ck.fit("y ~ within + between + re(g)", frame)
    assert_allclose(model.predict(new), model.intercept_ + new[["within", "between"]] @ model.coef_)
    widths = [np.ptp(model.predict_interval(rows), axis=1).mean() for rows in (frame, new)]
    expected = 2 * stats.norm.ppf(0.9) * np.sqrt([1 + 1 / 6, 1 + 1.5**2])
    assert_allclose(widths, expected, rtol=0.07)
    row = model.effect("re(g)", {"g": ["new"]}).iloc[0]
    assert row.estimate == 0 and row.upper == pytest.approx(1.97 * model.group_sd_["re(g)"], 0.01)


def test_a_penalty_finds_a_column_that_is_constant_within_the_groups():
    frame, rng = table(80, sd=3.0), np.random.default_rng(1)
    for j in range(3):
        frame[f"idle{j}"] = np.repeat(rng.normal(size=80), 6)
    frame["y"] += 0.6 * frame.between
    model = ck.fit("y ~ . - h - u + re(g)", frame, penalty=ck.SCAD("auto"))
    assert np.flatnonzero(model.coef_).tolist() == [0, 1]
    assert model.conf_int(after_selection=True)[1, 0] > 0


@pytest.mark.parametrize(
    "relabel",
    [
        lambda codes: codes / 7,
        lambda codes: 2**60 - codes,
        lambda codes: pd.Categorical(-codes),
        lambda codes: pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D"),
    ],
)
def test_labels_may_be_of_any_kind(relabel):
    frame = table()
    expected = ck.fit("y ~ within + re(g)", frame).fitted_
    frame["g"] = relabel(np.arange(240) // 6)
    by_formula = ck.fit("y ~ within + re(g)", frame)
    X = frame[["g", "within"]]
    estimator = ck.VaryingCoefficientRegressor(effects=[ck.Random("g")]).fit(X, frame.y)
    for model in (by_formula, estimator):
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), expected, atol=1e-6)
        assert set(model.effect("re(g)").index) == set(frame.g)


def test_the_summary_and_the_plot_show_the_groups():
    model = ck.fit("y ~ within + re(g)", table(12))
    (row,) = model.summary().to_dict()["curves"]
    assert (row["groups"], row["group_sd"]) == (12, model.group_sd_["re(g)"])
    assert "Random effects" in str(model.summary())
    (ax,) = model.plot()
    ranked = model.effect("re(g)").estimate.sort_values()
    assert_allclose(ax.lines[0].get_ydata(), ranked)
    assert [text.get_text() for text in ax.get_xticklabels()] == list(ranked.index)
    plt.close("all")


def test_a_missing_label_leaves_its_row_out():
    frame = table()
    frame.loc[3, "g"] = None
    with pytest.warns(ck.CqrkitWarning, match="Left out 1 of 240"):
        model = ck.fit("y ~ within + re(g)", frame)
    with pytest.warns(ck.CqrkitWarning, match="NaN in 1 of 240"):
        assert np.flatnonzero(np.isnan(model.predict(frame))).tolist() == [3]


PLAIN = "y ~ within + s(u) + re(g)"


@pytest.mark.parametrize(
    ("formula", "options", "use", "message"),
    [
        ("y ~ re(u)", {}, None, "a group of its own"),
        ("y ~ g + re(g)", {}, None, "tell all the groups"),
        ("y ~ re(C(g))", {}, None, "as it is"),
        ("y ~ re(g/h, name='a')", {}, None, "two effects"),
        (PLAIN, {}, lambda model: model.predict(table(), exclude="within"), "not an effect"),
        ("y ~ within:re(g)", {}, None, "stands by itself"),
        (PLAIN, {"cov_type": "iid"}, None, "independent"),
        (PLAIN, {"smoother": "kernel"}, None, "spline"),
        (PLAIN, {}, lambda model: model.constancy_test("re(g)"), "no order"),
        (PLAIN, {}, lambda model: model.predict(table().assign(g=1)), "are text"),
    ],
)
def test_refusals_give_the_reason(formula, options, use, message):
    with pytest.raises(ck.CqrkitError, match=message):
        model = ck.fit(formula, table(), **options)
        use(model)


def test_too_many_crossed_groups_are_refused():
    rng = np.random.default_rng(0)
    frame = {"g": np.arange(20_000) % 4000, "h": rng.integers(3500, size=20_000)}
    with pytest.raises(ck.DataError, match="over the limit of 3,000"):
        ck.fit("y ~ re(g) + re(h)", frame | {"y": rng.normal(size=20_000)})


def test_groups_of_one_row_do_not_pass_for_an_exact_fit():
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(300), [1] * 260 + [2] * 40)
    x, errors = rng.normal(size=(2, len(group)))
    frame = {"g": group, "x": x, "y": x + 2 * rng.normal(size=300)[group] + errors}
    model = ck.fit("y ~ x + re(g)", frame)
    # Generalised least squares, with the true variances.
    design = np.c_[x, np.ones(len(x))]
    precision = np.linalg.inv(np.eye(len(x)) + 4 * (group[:, None] == group))
    best = np.sqrt(np.linalg.inv(design.T @ precision @ design)[0, 0])
    assert model.coef_[0] == pytest.approx(1, abs=3 * best)
    assert best < model.standard_errors()[0] < 1.5 * best
    assert model.group_sd_["re(g)"] == pytest.approx(2, rel=0.2)
