"""Times with a zone and times without one are never mixed in silence."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import cqrkit as ck

ZONED = pd.Series(pd.date_range("2024-05-01", periods=60, freq="h", tz="Asia/Tokyo"), name="t")
NAIVE = ZONED.dt.tz_localize(None)


def fitted(times):
    model = ck.VaryingCoefficientRegressor("t", bandwidth=0.5, loss=ck.SquaredError())
    return model.fit(times.to_frame(), np.sin(np.arange(60) / 9) + np.arange(60) % 2)


def forms(times):
    some = times[20:23]
    return [
        some,
        some.tolist(),
        some.astype(str).tolist(),
        pl.Series(some.dt.to_pydatetime().tolist()),
    ]


@pytest.mark.parametrize(("own", "other"), [(ZONED, NAIVE), (NAIVE, ZONED)])
def test_the_other_kind_of_time_gets_a_warning(own, other):
    model = pickle.loads(pickle.dumps(fitted(own)))
    for u in forms(other):
        for method in model.baseline, model.bands:
            with pytest.warns(ck.CqrkitWarning, match="taken as UTC"):
                method(u)
    for X in other[20:23].to_frame(), pl.DataFrame({"t": forms(other)[-1]}):
        with pytest.warns(ck.CqrkitWarning, match="taken as UTC"):
            model.predict(X)


def test_any_zone_gives_the_same_instant():
    model = fitted(ZONED)
    for u in forms(ZONED.dt.tz_convert("America/Lima")):
        assert_allclose(model.baseline(u), model.predict(ZONED[20:23].to_frame()))
    with pytest.raises(ck.DataError, match="some do not"):
        model.baseline([ZONED[20], NAIVE[21]])


def test_a_local_stage_warns_of_the_other_kind_of_time():
    stage = ck.LocalStage(ck.Data(np.arange(60) % 7, ZONED), bandwidth=0.5)
    with pytest.warns(ck.CqrkitWarning, match="taken as UTC"):
        stage.problem(NAIVE[20:21])
