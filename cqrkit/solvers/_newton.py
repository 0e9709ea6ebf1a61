"""Newton's method for a smooth loss plus any convex terms and constraints.

Each step minimises a quadratic model of the loss together with those other parts. The result is
then exactly optimal for the loss tilted by the error in the model's gradient there. So the size of
that error says when to stop, and the other parts never have to be evaluated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..atoms._loss import SmoothForm
from ..problems._blocks import Block
from ..problems._regression import Regression
from ..support._stats import Array
from ._solver import Report

TOLERANCE = 1e-11  # of a gradient, relative to the sum of its terms' sizes
ROUNDING = 2e-15  # of a residual, relative to the response
RIDGE = 1e-13  # of the Hessian's diagonal, which keeps it positive definite
LEAST_DAMPING = 1e-9  # with less, rounding errors give long steps where the loss is straight
FLAT_ENOUGH = 0.1  # the share of its first slope that may be left at the end of a step
MOST_TRIALS = 60  # of a step's length

_RESIDUALS_AT_ONCE = 1 << 14  # so that they stay in the processor's cache


def most_steps(size: int) -> int:
    """Give the limit for this many unknowns. A nearly kinked loss takes as many as a simplex."""
    return 100 + 10 * size


class Model(NamedTuple):
    """The quadratic ``g'(θ − centre) + (θ − centre)' H (θ − centre) / 2``."""

    centre: Array
    gradient: Array
    hessian: Any  # an array, or the `NormalEquations` of a ridge problem


Minimiser = Callable[[Model], Array]
"""Minimises a model together with a problem's other parts; NaN if it cannot."""


@dataclass(frozen=True)
class SmoothLoss:
    """A problem's loss, or a smooth stand-in for it, as a function of ``theta``."""

    problem: Regression
    form: SmoothForm

    def _blocks(self, theta: Array) -> Iterator[tuple[Block, Array]]:
        return self.problem.in_blocks(theta, max(_RESIDUALS_AT_ONCE // self.problem.loss.q, 256))

    def gradient(self, theta: Array) -> tuple[Array, float]:
        """Give the gradient, and the sum of the sizes of its terms."""
        problem, count = self.problem, self.problem.n_intercepts
        gradient = np.zeros(len(theta))
        size = 0.0
        for (rows, _, design), residuals in self._blocks(theta):
            pulls = self.form.derivative(residuals).T * problem.weights[rows]
            gradient[:count] -= pulls[:count].sum(axis=1)
            gradient[count:] -= pulls.sum(axis=0) @ design
            size += float(np.abs(pulls).sum())
        return gradient, size

    def hessian(self, theta: Array, damping: float) -> tuple[Any, float]:
        """Give the damped Hessian, and the error that rounded residuals put in a gradient."""
        problem, count = self.problem, self.problem.n_intercepts
        hessian = np.zeros((len(theta), len(theta)))
        by_level = np.zeros(count)
        rounding = 0.0
        for (rows, _, design), residuals in self._blocks(theta):
            bends = self.form.damped_curvature(residuals, damping).T * problem.weights[rows]
            by_row = bends.sum(axis=0)
            by_level += bends[:count].sum(axis=1)
            hessian[:count, count:] += bends[:count] @ design
            hessian[count:, count:] += (design.T * by_row) @ design
            rounding += float((bends * (1 + np.abs(problem.response[rows].T))).sum())
        hessian[range(count), range(count)] = by_level
        hessian[count:, :count] = hessian[:count, count:].T
        hessian[np.diag_indices_from(hessian)] *= 1 + RIDGE
        return hessian, ROUNDING * rounding

    def norm(self, error: Array, hessian: Any, size: float) -> float:
        """Measure an error in a gradient whose terms have this total size."""
        return float(np.abs(error).max())


class Newton:
    """The iteration. Its owner may change the loss between steps.

    Attributes
    ----------
    theta : ndarray
        Where the next step starts.
    proposal : ndarray
        The minimiser of the last model. Unlike ``theta``, it is feasible and has exact zeros.
    damping : float
        From 0 for Newton's own steps to 1 for those of reweighted least squares, which are safe
        far from the answer.
    steps : int
    """

    def __init__(self, start: Array, minimiser: Minimiser, damping: float) -> None:
        self.theta = start
        self.proposal = start
        self.damping = damping
        self.steps = 0
        self._minimiser = minimiser
        self._last: tuple[SmoothLoss, Array, tuple[Array, float]] | None = None

    def _gradient(self, loss: SmoothLoss, theta: Array) -> tuple[Array, float]:
        """Give the loss's gradient. A step starts where the last one took its last gradient."""
        last = self._last
        if last is None or last[0] is not loss or not np.array_equal(last[1], theta):
            self._last = last = loss, theta, loss.gradient(theta)
        return last[2]

    def solve(self, loss: SmoothLoss, tolerance: float, report: Report | None = None) -> Array:
        """Give the optimum, or NaN."""
        for _ in range(most_steps(len(self.theta))):
            error = self.step(loss)
            if report:
                report(lambda: self.theta, np.nan)
            if error <= tolerance:
                return self.proposal
            if np.isnan(error):
                break
        return np.full(len(self.theta), np.nan)

    def step(self, loss: SmoothLoss) -> float:
        """Take a step. Give the relative error in the proposal's optimality conditions, or NaN."""
        self.steps += 1
        gradient = self._gradient(loss, self.theta)[0]
        while True:
            hessian, rounding = loss.hessian(self.theta, self.damping)
            if not np.isfinite(hessian.diagonal()).all() or not np.isfinite(gradient).all():
                return np.nan
            self.proposal = self._minimiser(Model(self.theta, gradient, hessian))
            if np.isfinite(self.proposal).all():
                break
            if self.damping == 1:
                return np.nan
            self.damping = 1e-3 if self.damping < 1e-4 else 1.0

        step = self.proposal - self.theta
        predicted = gradient + hessian @ step
        actual, size = self._gradient(loss, self.proposal)
        excess = loss.norm(actual - predicted, hessian, size) - rounding
        if excess <= 0:
            self.theta = self.proposal
            return 0.0
        error = excess / max(size, excess) if np.isfinite(excess) else 1.0

        # Minus `predicted` is a subgradient of the other parts at the proposal. So these are
        # upper bounds on the whole objective's slope along the step.
        def slope(length: float) -> float:
            return float((self._gradient(loss, self.theta + length * step)[0] - predicted) @ step)

        first, last = float((gradient - predicted) @ step), float((actual - predicted) @ step)
        length = step_length(slope, first, last)
        self.theta = self.proposal if length == 1 else self.theta + length * step
        if length > 0.5:
            self.damping = max(self.damping / (1e3 if error < 1e-3 else 10), LEAST_DAMPING)
        elif length < 0.1:
            self.damping = min(self.damping * (1e2 if length < 1e-3 else 10), 1.0)
        return error


def step_length(slope: Callable[[float], float], first: float, last: float) -> float:
    """Give a length up to 1 at which a rising slope is about 0, from the slopes at 0 and 1.

    It is the method of false position. An end that stays put twice has its slope halved.
    """
    if first >= 0 or last <= -FLAT_ENOUGH * first:
        return 1.0
    low = 0.0
    low_slope = first
    high = 1.0
    high_slope = last
    was_short = False
    for _ in range(MOST_TRIALS):
        share = low_slope / (low_slope - high_slope) if np.isfinite(high_slope) else 0.1
        length = low + (high - low) * max(share, 1e-3)
        found = slope(length)
        if abs(found) <= -FLAT_ENOUGH * first:
            break
        if found < 0:
            low, low_slope = length, found
            high_slope *= 0.5 if was_short else 1.0
        else:
            high, high_slope = length, found
            low_slope *= 1.0 if was_short else 0.5
        was_short = found < 0
    return length
