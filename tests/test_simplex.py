"""The built-in simplex on bare arrays, against HiGHS on the dual linear programme."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cqrkit.solvers._simplex import Simplex


def objective(design, y, taus, levels, free, weights, l1, theta):
    intercepts, slopes = np.split(theta, [len(taus) * free])
    r = y - slopes @ design - (intercepts[:, None] if free else 0)
    return levels @ (r * (taus[:, None] - (r < 0))) @ weights + l1 @ abs(slopes)


def optimum(design, y, taus, levels, free, weights, l1):
    (p, m), q = design.shape, len(taus)
    mass, tau = np.outer(levels, weights).ravel(), np.repeat(taus, m)
    rows = np.hstack([np.tile(design, q), np.eye(p)])
    if free:
        rows = np.vstack([rows, np.hstack([np.kron(np.eye(q), np.ones(m)), np.zeros((q, p))])])
    bounds = np.c_[np.r_[mass * (tau - 1), -l1], np.r_[mass * tau, l1]]
    cost = np.r_[np.broadcast_to(y, (q, m)).ravel(), np.zeros(p)]
    return -linprog(-cost, A_eq=rows, b_eq=np.zeros(len(rows)), bounds=bounds).fun


@pytest.mark.parametrize("seed", range(120))
def test_warm_sequence_reaches_the_optimum(seed):
    rng = np.random.default_rng(seed)
    m, p, q = rng.choice([8, 40, 300]), rng.integers(1, 7), rng.choice([1, 3, 9])
    free = bool(rng.integers(2))
    design = rng.normal(size=(p, m))
    y = rng.normal(size=p) @ design + rng.standard_t(2, size=(1 if free else q, m))
    if seed % 3 == 0:
        design, y = design.round(), y.round()
    if seed % 7 == 0:
        y[:, rng.random(m) < 0.6] = 0
    taus, levels = np.arange(1, q + 1) / (q + 1), rng.choice([1.0, 1.0, 2.5], q)
    simplex = Simplex(design, y, taus, levels, free)
    for _ in range(3):
        weights = rng.random(m) * (rng.random(m) < 0.8) if seed % 2 else np.ones(m)
        l1 = rng.choice([0, 0, 0.1, 1], p) * m * q / 10
        problem = design, y, taus, levels, free, weights, l1
        reached = objective(
            *problem, simplex.solve(0, np.array([[0, len(weights)]]), weights[None], l1[None])[0]
        )
        assert reached == pytest.approx(optimum(*problem), rel=1e-8, abs=1e-8)
