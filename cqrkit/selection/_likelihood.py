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
from ..support._clusters import design_effect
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


class Likelihood:
    """Turns losses into likelihood ratios, given a fit and the scale of its residuals.

    ``parameters`` counts that fit's degrees of freedom.
    """

    def __init__(
        self, linear: Regression, data: Data, fit: Answer, scale: float, parameters: float
    ) -> None:
        weights, residuals = linear.weights, linear.residuals_at(*fit)
        slopes = linear.loss.derivative_at(residuals, _FINE * scale).sum(axis=1)
        self._data = data
        self._scores = slopes * weights / data.counts  # of one copy of each row
        self._design = design = linear.design - weights @ linear.design / weights.sum()
        # Rao and Scott's (1981) correction for unequal spread: a mean over the columns.
        pulls = np.einsum("i,ij,ij->j", data.counts * self._scores**2, design, design)
        variance = np.mean(pulls / np.einsum("i,ij,ij->j", weights, design, design))
        leverage = min(parameters / len(residuals), 0.5)
        if variance:
            self._factor = 2 * _curvature(linear, residuals, scale, leverage) / variance
        else:  # the fit is exact, so any rise in the loss is real
            self._factor = 1 / linear.loss.size_at(scale)

    def ratios(self, losses: Array, betas: Array) -> Array:
        """Give the ratio of each model of a path over its first.

        With clusters, each step of the path has a design effect of its own. It is large for a
        column that is constant within the clusters, and near 1 for one that varies freely.
        """
        data, falls = self._data, -np.diff(losses)
        if data.clusters is not None:
            for step, change in enumerate(np.diff(betas, axis=0)):
                pulls = self._scores * (self._design @ change)
                falls[step] /= design_effect(pulls[:, None], data.counts, data.clusters)[0]
        return self._factor * np.r_[0.0, np.cumsum(falls)]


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
