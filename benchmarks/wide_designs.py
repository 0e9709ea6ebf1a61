"""Samples with many linear columns, of which few matter."""

import numpy as np
from scipy.signal import lfilter

import cqrkit as ck

EXAMPLE2 = ck.datasets.EXAMPLE2.beta


def sample(n, p, seed, *, curves=False, beta=EXAMPLE2, correlation=0.5, errors="t3"):
    """Give ``X``, ``y`` and the true ``β``: the paper's Example 2, with more columns of noise.

    With ``curves``, the first three columns of ``X`` are ``u``, ``x1`` and ``x2``.
    """
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n, p + 2))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    columns = lfilter([1], [1, -correlation], shocks, axis=1)
    x, z = columns[:, :2], columns[:, 2:]
    truth = np.r_[beta, np.zeros(p - len(beta))]
    noise = {
        "t3": rng.standard_t(3, n),
        "normal": rng.normal(size=n),
        "cauchy": rng.standard_cauchy(n),
    }
    y = z @ truth + noise[errors]
    if not curves:
        return z, y, truth
    u = rng.uniform(size=n)
    y += (ck.datasets.EXAMPLE2.varying_coef(u) * x).sum(axis=1)
    return np.column_stack([u, x, z]), y, truth
