"""Users' convex penalties: with a proximal map, without one, and against the package rehline."""

import time
from dataclasses import dataclass
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
from beyond import in_turns
from common import Absent, row
from scipy.optimize import isotonic_regression

import cqrkit as ck


def soft(values, step):
    return np.sign(values) * np.maximum(np.abs(values) - step, 0)


@dataclass(frozen=True)
class Counted(ck.ConvexPenalty):
    def df(self, beta):
        return np.count_nonzero(beta)


class Slope(Counted):
    def expression(self, beta):
        return cp.dotsort(cp.abs(beta), np.linspace(2, 0.5, beta.size))

    def prox(self, values, step):
        order, sizes = np.argsort(-np.abs(values)), np.empty(len(values))
        lowered = np.abs(values)[order] - step * np.linspace(2, 0.5, len(values))
        sizes[order] = isotonic_regression(lowered, increasing=False).x
        return np.sign(values) * np.maximum(sizes, 0)


class SparseGroup(Counted):
    def expression(self, beta):
        return cp.norm1(beta) / 2 + cp.mixed_norm(cp.reshape(beta, (-1, 4), order="C"))

    def prox(self, values, step):
        groups = soft(values, step / 2).reshape(-1, 4)
        norms = np.maximum(np.linalg.norm(groups, axis=1, keepdims=True), step)
        return (groups * (1 - step / norms)).ravel()


CASES = [  # the penalty, the rows, the columns, and whether cvxpy finishes in a few minutes
    (ck.ElasticNet, 200, 12, True),
    (Slope, 200, 12, True),
    (SparseGroup, 200, 100, True),
    (ck.ElasticNet, 2000, 100, True),
    (ck.ElasticNet, 100, 300, True),
    (Slope, 100, 300, True),
    (ck.ElasticNet, 500, 1000, False),
    (Slope, 500, 1000, False),
]


def sample(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    X[:, 1:] = 0.5 * X[:, :-1] + 0.87 * X[:, 1:]
    y = X[:, :5] @ [3, 1.5, 0, 0, 2] + rng.standard_t(3, n)
    return X, y, list(np.geomspace(0.4, 0.01 if n > p else 0.04, 20))


def timed_path(kind, X, y, lambdas):
    """The CPU time of the whole fit, and the objective at each λ."""
    penalty, started = kind(lambdas, standardize=False), time.process_time()
    path = ck.VaryingCoefficientRegressor(penalty=penalty).fit(X, y).path_
    seconds = time.process_time() - started
    objectives, taus = [], np.arange(1, 10) / 10
    for beta, lam in zip(path.betas, lambdas, strict=True):
        residuals = y - X @ beta
        residuals = residuals[:, None] - np.quantile(residuals, taus, method="inverted_cdf")
        loss = np.sum(residuals * (taus - (residuals < 0)))
        objectives.append(loss + residuals.size * penalty.value(beta, lam))
    return seconds, np.array(objectives)


def proximal():
    """A path of 20 values of λ with a proximal map, and the same without."""
    timed_path(ck.ElasticNet, *sample(50, 5))
    row("penalty", "rows", "columns", "with (s)", "without (s)", "largest excess", head=True)
    for kind, n, p, compares in CASES:
        seconds, ours = timed_path(kind, *sample(n, p))
        other = "", ""
        if compares:
            slow, theirs = timed_path(type("Without", (kind,), {"prox": None}), *sample(n, p))
            other = slow, float(np.max(ours / theirs - 1))
        row(kind.__name__, n, p, seconds, *other)


def _check_losses(y, fits, taus):
    """The sum of the check losses in cvxpy, from a fit for each level."""
    residuals = [y - fit for fit in fits]
    return sum(
        cp.sum(cp.abs(r)) / 2 + (tau - 0.5) * cp.sum(r)
        for r, tau in zip(residuals, taus, strict=True)
    )


def _plain_path(X, y, taus, term, lambdas, by_level):
    """What a user of cvxpy would write: one problem, with λ as a parameter."""
    slopes = cp.Variable((len(taus), X.shape[1]) if by_level else X.shape[1])
    intercepts, lam = cp.Variable(len(taus)), cp.Parameter(nonneg=True)
    fits = [X @ (slopes[k] if by_level else slopes) + intercepts[k] for k in range(len(taus))]
    loss = _check_losses(y, fits, taus)
    problem = cp.Problem(cp.Minimize(loss + len(y) * len(taus) * lam * term(slopes)))
    for lam.value in lambdas:
        problem.solve("CLARABEL")


def without_prox():
    """A whole fit on 200 rows and 12 columns, against plain cvxpy for the same values of λ."""
    X, y, lambdas = sample(200, 12)
    terms = {
        "elastic net": lambda beta: ck.ElasticNet().expression(beta),
        "SLOPE": lambda beta: Slope().expression(beta),
        "sparse group": lambda beta: SparseGroup().expression(beta),
        "fused lasso": lambda beta: cp.norm1(beta) + cp.norm1(cp.diff(beta)),
        "across levels": lambda level_coef: cp.sum(cp.norm(level_coef, 2, axis=0)),
    }
    timed_path(ck.ElasticNet, *sample(50, 5))
    row("penalty", "levels", "cqrkit (s)", "cvxpy (s)", "ratio", head=True)
    for name, term in terms.items():
        by_level = name == "across levels"
        for q in (9, 3) if by_level else (9, 3, 1):
            loss, slopes = ck.CompositeQuantile(q), "separate" if by_level else "common"
            penalty = ck.Penalty(term, lambdas, criterion=lambda loss: loss)
            model = ck.VaryingCoefficientRegressor(loss=loss, slopes=slopes, penalty=penalty)
            plain = partial(_plain_path, X, y, loss.taus, term, lambdas, by_level)
            (ours, theirs), _ = in_turns([partial(model.fit, X, y), plain], 3)
            row(name, q, ours, theirs, ours / theirs)


def rehline():
    """CQR9 with a ridge on the slopes and the intercepts, which is rehline's problem.

    Its tolerance is tightened until its objective is within 1e-6 of ours. Only that run is timed.
    """
    try:
        from rehline import CQR_Ridge
    except ImportError:
        raise Absent("rehline is not installed") from None
    taus = np.arange(1, 10) / 10
    timed_path(ck.ElasticNet, *sample(50, 5))
    row("rows", "columns", "C", "cqrkit (s)", "rehline (s)", "ratio", "its excess", head=True)
    for (n, p), strength in product([(200, 12), (2000, 12), (20_000, 12), (2000, 100)], [0.01, 1]):
        X, y, _ = sample(n, p)
        penalty = ck.Penalty(
            lambda beta, intercepts: (cp.sum_squares(beta) + cp.sum_squares(intercepts)) / 2,
            1 / (strength * n * len(taus)),
        )
        model = ck.VaryingCoefficientRegressor(penalty=penalty)
        (ours,), _ = in_turns([partial(model.fit, X, y)], 2)
        intercepts = np.array([model.baseline([0], tau=tau)[0] for tau in taus])
        least = _ridge_objective(X, y, taus, strength, model.coef_, intercepts)
        for tolerance in 10.0 ** -np.arange(1, 9):
            peer = CQR_Ridge(taus, C=strength, tol=tolerance, max_iter=100_000)
            (theirs,), _ = in_turns([partial(peer.fit, X, y)], 1)
            excess = _ridge_objective(X, y, taus, strength, peer.coef_, peer.intercept_) / least - 1
            if excess <= 1e-6:
                break
        row(f"{n:,}", p, strength, ours, theirs, ours / theirs, excess)


def _ridge_objective(X, y, taus, strength, beta, intercepts):
    residuals = (y - X @ beta)[:, None] - intercepts
    ridge = (beta @ beta + intercepts @ intercepts) / 2
    return strength * np.sum(residuals * (taus - (residuals < 0))) + ridge
