"""Twelve fits against values from SciPy's HiGHS, which R's quantreg confirms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cqrkit as ck

FOLDER = Path(__file__).parent / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SAMPLE = pd.read_csv(FOLDER / "sample.csv")
RUNS = [
    pytest.param(case, solver, id=f"{place}-{solver}")
    for place, case in enumerate(EXPECTED["cases"])
    for solver in ("auto", "CLARABEL", "ECOS", "HIGHS")
    if solver in ("auto", "ECOS") or len(case["taus"] or ()) < 9  # nine levels take the others long
]


@pytest.mark.filterwarnings("ignore:The paper's refit needs centred")
@pytest.mark.parametrize(("case", "solver"), RUNS)
def test_reference_case(case, solver):
    taus, lam = case["taus"], case["scad_lambda"]
    loss = ck.SquaredError()
    if taus is not None:
        loss = ck.CompositeQuantile(taus=taus, weights=case["level_weights"])
    model = ck.VaryingCoefficientRegressor(
        "u",
        ["x1", "x2"],
        loss=loss,
        bandwidth=EXPECTED["bandwidth"],
        penalty=None if lam is None else ck.SCAD(lam, standardize=False),
        refit=case["refit"],
        solver=solver,
    ).fit(SAMPLE.drop(columns="y"), SAMPLE["y"])

    close = {"atol": 1e-6 if solver == "auto" else 1e-4, "rtol": 0}
    np.testing.assert_allclose(model.coef_, case["beta"], **close)
    np.testing.assert_allclose(model.baseline(EXPECTED["at"]), case["baseline"], **close)
    np.testing.assert_allclose(model.varying_coef(EXPECTED["at"]), case["alpha"], **close)
    np.testing.assert_array_equal(model.coef_ == 0, np.array(case["beta"]) == 0)
    built_in = "newton" if taus is None else "simplex"
    assert set(model.solvers_.values()) == {built_in if solver == "auto" else solver}
