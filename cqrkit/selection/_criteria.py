"""The scores by which λ is chosen."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from ..atoms._traits import growth, pulled_in
from ..data import Data
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._solver import SolveStats
from ..support._folds import design_effect, over_folds
from ..support._stats import CURVATURE_STEP, MOST_WIDENINGS, Array
from ._penalised import Penalised

# The rule ``lam="auto"``, and the factor that turns a fall in any loss into a likelihood ratio.
#
# A column of noise lowers the loss by ``χ²(1) V / 2f``, where ``f`` is the loss's mean curvature
# and ``V`` the variance of a row's score (Koenker and Bassett 1982). So the factor is ``2 f / V``.
# For least squares that is ``2 / σ²``.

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


# The scores by which λ is chosen.

_NEARER = 10  # residual scales


class Scorer:
    """Scores a problem's answers, with gross outliers pulled in.

    One gross outlier would add a huge constant to the loss, and so flatten its logarithm. The
    high-dimensional BIC charges so much for a column that milder outliers would empty the model,
    so with crowded columns they are pulled in to 10 residual scales.

    Parameters
    ----------
    problem : Penalised
    data : Data
        The problem's rows, with their clusters.
    other_parameters : callable, optional
        Gives the degrees of freedom of the intercept, or of the curves that were taken out.

    Attributes
    ----------
    n : float
        The sum of the weights.
    floor : float
        The loss of an exact fit, with its rounding errors.
    """

    def __init__(
        self, problem: Penalised, data: Data, other_parameters: Callable[[], float] = lambda: 1.0
    ) -> None:
        linear, start = problem.linear, problem.start
        self._nearer: Array | None = None
        fit = linear.design @ start.reference.beta + np.median(start.reference.intercepts)
        fit = fit[:, None]
        linear = replace(linear, response=pulled_in(linear.loss, linear.response, fit, start.scale))
        if start.crowded and linear.loss.is_robust_at(start.scale):
            reach = _NEARER * start.scale
            self._nearer = np.clip(linear.response, fit - reach, fit + reach)
        self.n = float(linear.weights.sum())
        self.floor = self.n * linear.loss.q * linear.loss.size_at(problem.least_scale)
        self._problem = problem
        self._data = data
        self._other_parameters = other_parameters
        self._scored = linear
        self._known: dict[bytes, float] = {}

    def loss(self, answer: Answer) -> float:
        """Give the sum of the losses, which is at least the floor."""
        if (key := np.concatenate(answer).tobytes()) not in self._known:
            self._known[key] = max(self._total_loss(answer), self.floor)
        return self._known[key]

    def _total_loss(self, answer: Answer) -> float:
        scored = self._scored
        if self._nearer is None:
            return scored.total_loss(*answer)
        # A row counts as it stands if the fit explains it, and pulled in if it is an outlier.
        fit = scored.fit_at(*answer)
        both = [scored.loss.value_at(each - fit) for each in (scored.response, self._nearer)]
        return float(scored.weights @ np.minimum(*both).sum(axis=1))

    def bic(self, answer: Answer, df: float) -> float:
        """Give the paper's ``log(loss) + df log(n) / n``."""
        return float(np.log(self.loss(answer)) + df * np.log(self.n) / self.n)

    def hbic(self, answer: Answer, df: float) -> float:
        """Give ``log(loss) + k df log(log n) log(p) / n``.

        With ``k = 1`` this is Lee, Noh and Park's (2014) criterion for the check loss. A column
        of noise lowers the logarithm of a squared error twice as much, so ``k`` is the power with
        which the loss grows at the residuals' scale. A group is picked out of the many only once,
        so its further columns cost no more than in the ordinary BIC.
        """
        problem, n = self._problem, self.n
        if problem.start.crowded:  # a repeated row does not help to tell so many columns apart
            n = min(n, n**2 / float(self._scored.weights @ self._scored.weights))
        count = max(int(problem.penalised.sum()), 2)
        charge = max(np.log(np.log(max(n, 3))), 1) * np.log(count) / n
        charge *= self._power
        discount = max(charge - np.log(n) / n, 0) * problem.followers(answer.beta)
        return float(np.log(self.loss(answer)) + df * charge - discount)

    @cached_property
    def _power(self) -> float:
        return min(growth(self._scored.loss, self._problem.start.scale), 2)

    def auto(self, losses: Array, betas: Array, df: Array) -> Array:
        """Give the `auto_scores` of a path that starts at the smallest model."""
        problem = self._problem
        units = df - [problem.followers(beta) for beta in betas]  # a group is picked out only once
        ratios = self._likelihood.ratios(losses, betas)
        return auto_scores(ratios, df - df[0], units - units[0], problem.candidates, self.n)

    @cached_property
    def _likelihood(self) -> Likelihood:
        start = self._problem.start
        parameters = self._other_parameters() + np.count_nonzero(start.reference.beta)
        return Likelihood(self._scored, self._data, start.reference, start.scale, parameters)

    def held_out(
        self, lambdas: Sequence[float], folds: Array, choice: SolverChoice, stats: SolveStats
    ) -> Array:
        """Give each λ's mean loss on rows that its fit has not seen."""

        def losses(held: Array) -> list[float]:
            solve = self._problem.on(~held, choice, stats).solver(choice, stats)
            left_out = self._scored.on_rows(held)
            return [left_out.total_loss(*solve(lam)) for lam in lambdas]

        totals = over_folds(losses, folds, n_jobs=1, label="cross-validating λ")
        return np.sum(totals, axis=0) / self.n
