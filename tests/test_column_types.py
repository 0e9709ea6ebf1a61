"""Arrow's columns, periods and time spans give the fit that plain columns give."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import cqrkit as ck

RNG = np.random.default_rng(0)
PLAIN = pd.DataFrame(
    {
        "day": pd.date_range("2020-01-01", periods=90),
        "site": np.resize(["c", "a", "b"], 90),
        "x": RNG.normal(size=90),
        "y": np.sin(np.arange(90) / 15) + RNG.normal(size=90),
    },
    index=np.arange(90) // 2,  # repeated labels must not be aligned on
)
SPANS = PLAIN.day - PLAIN.day.iloc[0]


def arrow(values):
    return pd.arrays.ArrowExtensionArray(values)


FRAMES = {
    "read_csv": pd.read_csv(
        io.BytesIO(PLAIN.to_csv(index=False).encode()), engine="pyarrow", dtype_backend="pyarrow"
    ),
    "timestamps": PLAIN.convert_dtypes(dtype_backend="pyarrow"),
    "dictionary": PLAIN.assign(site=arrow(pa.array(PLAIN.site).dictionary_encode())),
    "periods": PLAIN.assign(day=PLAIN.day.dt.to_period("D")),
    "period objects": PLAIN.assign(day=PLAIN.day.dt.to_period("D").astype(object)),
    "spans": PLAIN.assign(day=SPANS),
    "span objects": PLAIN.assign(day=SPANS.astype(object)),
    "durations": PLAIN.assign(day=arrow(pa.array(SPANS))),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_formula_and_the_estimator_take_them(name):
    frame = FRAMES[name]
    kinds = frame.dtypes.copy()
    expected, found = (ck.fit("y ~ x + site | day", each, bandwidth=25) for each in (PLAIN, frame))
    assert found.linear_names_ == expected.linear_names_ and frame.dtypes.equals(kinds)
    assert_allclose(found.predict(frame), expected.predict(PLAIN), atol=1e-8)
    assert_allclose(found.baseline(frame.day[:3]), expected.baseline(PLAIN.day[:3]), atol=1e-8)
    model = ck.VaryingCoefficientRegressor("day", bandwidth=25)
    expected = model.fit(PLAIN[["day", "x"]], PLAIN.y).fitted_
    assert_allclose(model.fit(frame[["day", "x"]], frame.y).fitted_, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["read_csv", "dictionary", "periods", "spans"])
def test_their_missing_values_are_left_out(name):
    frame = FRAMES[name].copy()
    frame.iloc[3, 0] = frame.iloc[7, 1] = None
    with pytest.warns(ck.CqrkitWarning, match="Left out 2 of 90"):
        ck.fit("y ~ x + site | day", frame, bandwidth=25)
