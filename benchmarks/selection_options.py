"""Do `standardize` and the winsorised BIC matter to the paper's Table 4?

Every variant selects from the same unpenalised fit, with the paper's refit. The oracle
is given the right columns, so it shows what the best selection would reach.
"""

import argparse
from unittest.mock import patch

import numpy as np

import cqrkit as ck
from cqrkit.datasets import EXAMPLE2
from cqrkit.studies._runner import Plan
from cqrkit.studies._simulations import BANDWIDTH

# Whether to standardise, and the residual scales at which BIC winsorises.
VARIANTS = {"table 4": (False, 100), "standardize": (True, 100), "plain BIC": (False, np.inf)}


def fit(X, y):
    data = ck.Data(y, X.u, X[["x1", "x2"]], X.iloc[:, 3:])
    full = {}
    for name, loss in {"LS": ck.SquaredError(), "CQR9": ck.CompositeQuantile(9)}.items():
        pilot = ck.LocalStage(data, loss, bandwidth=BANDWIDTH).solve()
        full[name] = ck.RefitStage(data, pilot, "paper").solve()
    estimates = {"LS": (full["LS"].beta, None)}
    for name, (standardize, scales) in VARIANTS.items():
        with patch("cqrkit.atoms._traits._FAR", scales):
            penalty = ck.SCAD(standardize=standardize)
            estimates[name] = ck.SelectStage(full["CQR9"], penalty).solve().beta, None
    oracle = ck.Lasso(lam=1e6, exempt=["z1", "z2", "z5"])
    for name in full:
        estimates[f"{name} oracle"] = ck.SelectStage(full[name], oracle).solve().beta, None
    return estimates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--errors", nargs="+", default=["normal", "cauchy"])
    args = parser.parse_args()
    methods = dict.fromkeys(["LS", *VARIANTS, "CQR9 oracle", "LS oracle"], "")
    laws = {law: law for law in args.errors}
    study = Plan(fit, methods, EXAMPLE2, laws, 200, 0).run(args.samples, None, None)
    columns = ["rgmse", "rgmse_se", "under_fit", "correct_fit", "correct_fit_se", "over_fit"]
    print(study.selection("LS").drop(index="LS", level="method")[columns].round(3).to_string())
