"""An estimator pickled by any version still opens, and gives the results that it gave then."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FOLDER = Path(__file__).parent / "stored"


@pytest.mark.parametrize("version", ["0.1.0"])
def test_a_stored_estimator_opens_whole(version):
    model = pickle.loads((FOLDER / f"estimator-{version}.pickle").read_bytes())
    then = json.loads((FOLDER / f"estimator-{version}.json").read_text())
    np.testing.assert_allclose(model.predict(pd.DataFrame(then["X"])), then["predictions"])
    np.testing.assert_array_equal(model.summary().coefficients.estimate, then["coef"])
    assert model.path_.lambdas[model.path_.best] == then["lambda"]
    assert np.isfinite(model.bands().upper).all()
