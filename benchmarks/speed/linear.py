"""Linear quantile regression and linear CQR, against quantreg and scikit-learn."""

import numpy as np
import pandas as pd
from common import Absent, best_time, need_r, row, run_r, warm_up
from sklearn.linear_model import QuantileRegressor

import cqrkit as ck

CASES = [(1, 200, 10), (1, 2000, 10), (1, 20_000, 10), (1, 1_000_000, 10), (1, 20_000, 100)]
CASES += [(9, 200, 10), (9, 2000, 10), (9, 20_000, 10), (9, 200_000, 10)]


def linear():
    warm_up()
    try:
        need_r("quantreg")
        with_r = True
    except Absent as absent:
        print(f"Without quantreg: {absent}.\n")
        with_r = False
    names = "cqrkit (ms)", "quantreg's fastest (ms)", "QuantileRegressor (ms)"
    row("levels", "n", "columns", *names, head=True)
    for case in CASES:
        compare(*case, with_r)


def compare(q, n, p, with_r):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X.sum(axis=1) + rng.standard_t(3, size=n)
    estimator = ck.VaryingCoefficientRegressor(loss=ck.CompositeQuantile(q))
    ours, _ = best_time(lambda: estimator.fit(X, y), 2)
    in_r = in_sklearn = "–"
    if with_r:
        peers = run_r("linear.R", pd.DataFrame(X).assign(y=y), q)
        best = peers.loc[peers.seconds.idxmin()]
        np.testing.assert_allclose(best["last"], estimator.coef_[-1], atol=1e-4)
        in_r = f"{1000 * best.seconds:,.1f} ({best.method})"
    if q == 1 and n * p <= 200_000:
        seconds, peer = best_time(lambda: QuantileRegressor(alpha=0).fit(X, y), 2)
        np.testing.assert_allclose(peer.coef_, estimator.coef_, atol=1e-4)
        in_sklearn = 1000 * seconds
    row(q, f"{n:,}", p, 1000 * ours, in_r, in_sklearn)
