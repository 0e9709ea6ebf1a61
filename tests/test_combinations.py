"""Options that are drawn at random either work together, or are refused with a reason."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqrkit as ck

pytestmark = pytest.mark.filterwarnings("ignore::cqrkit.errors.CqrkitWarning")

TERMS = ["s(a)", "s(b, by=x)", "te(a, b)", "te(a, b, by=x)", "re(g)", "re(g, by=z)", "re(h)"]
OPTIONS = {
    "loss": [ck.CompositeQuantile(3), ck.Quantile(0.7), ck.SquaredError(), ck.Huber()],
    "penalty": [None, None, ck.SCAD("auto")],
    "slopes": ["common", "common", "common", "shrunk", "separate"],
    "spread": [None, "auto"],
    "clusters": [None, None, "g"],
    "bounds": [None, (0, None)],
}
REASON = "needs the check loss at several"


def drawn(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(180, 5)), columns=["a", "b", "x", "z", "idle"])
    frame["g"], frame["h"] = np.arange(180) % 20, rng.choice(list("pqrstu"), 180)
    signal = (
        np.sin(4 * frame.a * frame.b) * (1 + frame.x) + 3 * frame.z + rng.normal(size=20)[frame.g]
    )
    frame["y"] = 30 + signal + np.exp(2 * frame.a - 2) * rng.standard_t(5, 180)
    frame["count"] = rng.integers(1, 3, 180)
    terms = rng.choice(TERMS, rng.integers(1, 4), replace=False)
    options = {name: values[rng.integers(len(values))] for name, values in OPTIONS.items()}
    if options["slopes"] != "common" and rng.uniform() < 0.8:
        options |= {"loss": OPTIONS["loss"][0]}
    return " + ".join(["y ~ z + idle", *terms]), frame, options


def results(model, rows):
    return np.r_[model.predict(rows), model.predict_interval(rows).ravel()]


@pytest.mark.parametrize("seed", range(24))
def test_the_invariances_hold_for_any_combination(seed):
    formula, frame, options = drawn(seed)
    try:
        model = ck.fit(formula, frame, weights="count", **options)
    except ck.ParameterError as error:
        assert REASON in str(error)
        return
    rows = pd.concat([frame[:4], frame[4:6].assign(g=99)])
    expected, errors = results(model, rows), model.standard_errors()
    assert np.isfinite(expected).all() and model.summary().to_dict()["curves"]

    opened = pickle.loads(pickle.dumps(model))
    assert_allclose(results(opened, rows), expected, rtol=1e-10)
    assert_allclose(
        opened.effect(model.effect_names_[-1]), model.effect(model.effect_names_[-1]), 0, 1e-6
    )

    shuffled = frame.loc[frame.index.repeat(frame["count"])].sample(frac=1, random_state=0)
    repeated = ck.fit(formula, shuffled, **options)
    assert_allclose(results(repeated, rows), expected, atol=1e-6)
    assert_allclose(repeated.standard_errors(), errors, atol=1e-6)

    def in_other_units(table):
        return table.assign(y=1e3 * table.y, a=50 * table.a - 7, x=table.x / 100, z=10 * table.z)

    scaled = ck.fit(formula, in_other_units(frame), weights="count", **options)
    assert_allclose(results(scaled, in_other_units(rows)) / 1e3, expected, atol=0.01)
    assert_allclose(scaled.standard_errors() * [10, 1] / 1e3, errors, rtol=0.02)
