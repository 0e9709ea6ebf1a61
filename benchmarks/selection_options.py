"""Do `standardize` and the winsorised BIC matter to the paper's Table 4?

Every variant has the paper's refit and bandwidth. The oracle is given the right columns, so it
shows what the best selection would reach.
"""

import argparse
from unittest.mock import patch

import numpy as np

import cqrkit as ck


class WithPlainBIC(ck.VaryingCoefficientRegressor):
    """Its BIC does not winsorise the residuals."""

    def fit(self, X, y):
        with patch("cqrkit.atoms._traits._FAR", np.inf):
            return super().fit(X, y)


def model(kind=ck.VaryingCoefficientRegressor, **arguments):
    return kind("u", ["x1", "x2"], bandwidth=0.128, refit="paper", **arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--errors", nargs="+", default=["normal", "cauchy"])
    args = parser.parse_args()
    published, oracle = ck.SCAD(standardize=False), ck.Lasso(1e6, exempt=["z1", "z2", "z5"])
    methods = {
        "LS": model(loss=ck.SquaredError()),
        "table 4": model(penalty=published),
        "standardize": model(penalty=ck.SCAD()),
        "plain BIC": model(WithPlainBIC, penalty=published),
        "CQR9 oracle": model(penalty=oracle),
        "LS oracle": model(loss=ck.SquaredError(), penalty=oracle),
    }
    study = ck.studies.run_study(
        methods, ck.datasets.EXAMPLE2, errors=args.errors, samples=args.samples
    )
    columns = ["rgmse", "rgmse_se", "under_fit", "correct_fit", "correct_fit_se", "over_fit"]
    print(study.selection("LS").drop(index="LS", level="method")[columns].round(3).to_string())
