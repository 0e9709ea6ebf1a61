"""The rule ``lam="auto"``, and the factor that turns a fall in any loss into a likelihood ratio.

A column of noise lowers the loss by ``χ²(1) V / 2f``, where ``f`` is the loss's mean curvature and
``V`` the variance of a row's score (Koenker and Bassett 1982). So the factor is ``2 f / V``. For
least squares that is ``2 / σ²``.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from ..data import Data
from ..problems._regression import Regression
from ..solvers._regression import Answer
from ..support._algebra import summing_by
from ..support._stats import CURVATURE_STEP, MOST_WIDENINGS, Array

_FINE = 1e-3  # of the residuals' scale: the step over which a score is measured


def auto_scores(ratios: Array, added: Array, taken: Array, offered: int, n: float) -> Array:
    """Give ``d (1 + log F) + 2 log C(p + 1, m) − R``, after George and Foster (2000).

    Each model has the likelihood ratio ``R`` over the smallest one, ``d`` more degrees of freedom,
    and ``m`` more of the ``p`` columns that are offered. ``F`` is ``R / d``, held from ``√n`` to
    ``n``. So a column costs about ``log n`` among strong effects, and half that among weak ones.
    With no floor, a few moderate effects would bring in every idle column too. The second term
    charges for the search among the columns.
    """
    added, taken = np.maximum(added, 0), np.clip(taken, 0, offered)
    strength = np.clip(ratios / np.maximum(added, 1), max(n, 1) ** 0.5, max(n, 1))
    search = gammaln(offered + 2) - gammaln(taken + 1) - gammaln(offered - taken + 2)
    return added * (1 + np.log(strength)) + 2 * search - ratios


def likelihood_scale(
    linear: Regression, data: Data, fit: Answer, scale: float, parameters: float
) -> float:
    """Give ``2 f / V`` from a fit with so many parameters, whose residuals have this scale."""
    residuals = linear.residuals_at(*fit)
    scores = linear.loss.derivative_at(residuals, _FINE * scale).sum(axis=1)
    variance = _score_variance(linear, data, scores)
    if not variance:  # the fit is exact, so any rise in the loss is real
        return 1 / linear.loss.size_at(scale)
    leverage = min(parameters / len(residuals), 0.5)
    return 2 * _curvature(linear, residuals, scale, leverage) / variance


def _score_variance(linear: Regression, data: Data, scores: Array) -> float:
    """Give the variance of a column's pull over its sum of squares, as a mean over the columns.

    That is Rao and Scott's (1981) correction, which allows for unequal spread and for clusters.
    """
    weights = linear.weights
    design = linear.design - weights @ linear.design / weights.sum()
    if data.clusters is None:
        pulls = np.einsum("i,ij,ij->j", (weights * scores) ** 2 / data.counts, design, design)
    else:
        pulls = np.sum((summing_by(data.clusters, weights * scores) @ design) ** 2, axis=0)
    return float(np.mean(pulls / np.einsum("i,ij,ij->j", weights, design, design)))


def _curvature(linear: Regression, residuals: Array, scale: float, leverage: float) -> float:
    """Give the ``f`` at which ``mean(c_i / (f + leverage c_i)) = 1``, for the rows' curvatures.

    A fit draws residuals to where the loss bends most, so the plain mean of ``c`` is too large.
    This equation allows for that (El Karoui and others 2013).
    """
    step = CURVATURE_STEP * len(residuals) ** (-1 / 3) * scale
    for _ in range(MOST_WIDENINGS):  # the loss may be straight at nearly all these residuals
        curvatures = np.maximum(linear.loss.curvature_at(residuals, step).sum(axis=1), 0)
        mean = np.average(curvatures, weights=linear.weights)

        def excess(share: float, relative: Array = curvatures / (mean or 1)) -> float:
            return np.average(relative / (share + leverage * relative), weights=linear.weights) - 1

        if excess(0.1) > 0:
            return float(mean * brentq(excess, 0.1, 2))
        step *= 2
    return float(mean)
