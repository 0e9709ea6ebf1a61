"""Newton's method for a smooth loss, a quadratic penalty and linear inequalities.

The solvers of `solvers/` take a dense design, or hand a sparse one to cvxpy. This one works on the
splines' small blocks, so a row costs the same however many pieces there are. It also keeps a shape
in every step without cvxpy. So `JointProblem` tries it before it turns to those solvers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from ...atoms._calculus import SmoothForm
from ...support._runtime import progress
from ...support._stats import Array
from ._design import BlockDesign, with_ridge
from ._priors import contrasts

_MOST_STEPS = 500
_MOST_TRIALS = 40  # of one step's length
_FLOOR = 1e-6  # of the mean curvature, for a loss that is flat about 0
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-12


class Point(NamedTuple):
    """The levels' offsets, which sum to 0, and the design's coefficients."""

    offsets: Array
    coefficients: Array


Stepper = Callable[[Point, Array, Array], tuple[Point, float]]
"""Minimises the quadratic model with further convex terms and constraints.

It gets the present point, and ``M`` and ``m`` of the model ``‖M δ − m‖² / 2``, where ``δ`` joins
the changes of the offsets and the coefficients. It gives ``δ``, and how much the terms rise.
"""


class Outcome(NamedTuple):
    """Where the method stopped."""

    point: Point
    converged: bool
    steps: int


@dataclass(frozen=True)
class SmoothProblem:
    """Minimise ``Σ_i w_i L(y_i − a_k − d_i'c) + ‖R c‖² / 2``, with ``Σ a_k = 0`` and ``A c ≥ b``.

    ``mean_curvature`` is about the mean of ``Σ_k L''`` over the rows. The unknowns, ``theta``, are
    ``q − 1`` contrasts of the offsets and then ``c``.
    """

    design: BlockDesign
    response: Array
    weights: Array
    slopes: SmoothForm
    q: int
    mean_curvature: float
    root: Array  # R
    inequalities: tuple[Array, Array] | None = None  # A and b
    stepper: Stepper | None = None  # takes the place of the inequalities

    @cached_property
    def _contrasts(self) -> Array:
        return contrasts(self.q)

    @cached_property
    def _penalty(self) -> Array:
        return self.root.T @ self.root

    def solve(self, start: Point, tolerance: float) -> Outcome:
        """Step until the objective is within about ``tolerance`` of its least value.

        A rounded check loss is flat away from its corners, so the rows near them may not determine
        a step. So each step is damped towards the cautious one of reweighted least squares, and
        more so after a step that overshot.
        """
        with progress(None, "Newton steps") as advance:
            return self._iterate(start, tolerance, advance)

    def _iterate(self, start: Point, tolerance: float, advance: Callable[[int], None]) -> Outcome:
        theta = np.r_[self._contrasts @ start.offsets, start.coefficients]
        damping = _FIRST_DAMPING
        descent = self._descent(theta)
        feasible = self.inequalities is None and self.stepper is None
        for steps in range(1, _MOST_STEPS + 1):
            try:
                step, rise = self._step(theta, descent, self._hessian(theta, damping))
            except LinAlgError:
                break
            advance(1)
            if not feasible:  # a whole step lands within the inequalities, and later ones stay
                theta = theta + step
                descent = self._descent(theta)
                feasible = True
                continue
            gain = float(descent @ step) - rise
            if gain <= tolerance:
                return Outcome(self._point(theta + step), True, steps)
            length, descent = self._search(theta, step, gain, rise)
            theta = theta + length * step
            damping = max(damping / 10, _LEAST_DAMPING) if length > 0.5 else min(damping * 10, 0.5)
        return Outcome(self._point(theta), False, steps)

    def _point(self, theta: Array) -> Point:
        return Point(theta[: self.q - 1] @ self._contrasts, theta[self.q - 1 :])

    def _descent(self, theta: Array) -> Array:
        """Give minus the gradient."""
        offsets, coefficients = self._point(theta)
        by_level = np.zeros(self.q)
        by_column = -self.root.T @ (self.root @ coefficients)
        for rows, columns, values in self.design.blocks:
            residuals = self.response[rows] - values @ coefficients[columns]
            scores = self.slopes.derivative(residuals[:, None] - offsets)
            by_level += self.weights[rows] @ scores
            by_column[columns] += (self.weights[rows] * (scores @ np.ones(self.q))) @ values
        return np.concatenate([self._contrasts @ by_level, by_column])

    def _hessian(self, theta: Array, damping: float) -> Array:
        offsets, coefficients = self._point(theta)
        by_level = np.zeros(self.q)
        mixed = np.zeros((len(coefficients), self.q))
        by_column = self._penalty.copy()
        for rows, columns, values in self.design.blocks:
            residuals = self.response[rows] - values @ coefficients[columns]
            bends = self._bends(residuals[:, None] - offsets, damping) * self.weights[rows, None]
            by_level += bends.sum(axis=0)
            mixed[columns] += values.T @ bends
            by_column[columns[:, None], columns] += (values.T * (bends @ np.ones(self.q))) @ values
        corner = (self._contrasts * by_level) @ self._contrasts.T
        edge = mixed @ self._contrasts.T
        return np.vstack([np.hstack([corner, edge.T]), np.hstack([edge, by_column])])

    def _bends(self, residuals: Array, damping: float) -> Array:
        """Give the loss's curvature, moved a little towards the slope of its derivative's chord."""
        rises = self.slopes.derivative(residuals) - self.slopes.derivative(np.zeros((1, self.q)))
        chords = rises / np.where(residuals == 0, 1, residuals) + _FLOOR * self.mean_curvature
        return (1 - damping) * self.slopes.curvature(residuals) + damping * chords

    def _step(self, theta: Array, descent: Array, hessian: Array) -> tuple[Array, float]:
        """Minimise the quadratic model. Give the step, and how much any further terms rise."""
        lower = cholesky(with_ridge(hessian), lower=True, check_finite=False)
        if self.stepper is not None:
            root = lower.T @ block_diag(self._contrasts, np.eye(len(self._penalty)))
            target = solve_triangular(lower, descent, lower=True)
            change, rise = self.stepper(self._point(theta), root, target)
            return np.r_[self._contrasts @ change.offsets, change.coefficients], rise
        step = cho_solve((lower, True), descent, check_finite=False)
        if self.inequalities is None:
            return step, 0.0
        matrix, bounds = self.inequalities
        matrix = np.pad(matrix, ((0, 0), (self.q - 1, 0)))
        shortfalls = bounds - matrix @ (theta + step)
        if shortfalls.max() <= 0:
            return step, 0.0
        normals = solve_triangular(lower, matrix.T, lower=True)
        return step + solve_triangular(lower.T, _shortest(normals, shortfalls)), 0.0

    def _search(self, theta: Array, step: Array, gain: float, rise: float) -> tuple[float, Array]:
        """Give a length at which the objective has nearly stopped falling, and the descent there.

        The objective is convex, so it has fallen all the way to any point where it still falls.
        Any further terms are convex too, so they lie below the straight line of their ``rise``.
        """
        length = 1.0
        low = (0.0, gain)
        high = (1.0, 0.0)
        for _ in range(_MOST_TRIALS):
            descent = self._descent(theta + length * step)
            fall = float(descent @ step) - rise
            if fall >= -0.01 * gain and (length == 1 or fall <= 0.5 * gain):
                break
            if fall > 0:
                low = (length, fall)
            else:
                high = (length, fall)
            share = min(max(low[1] / (low[1] - high[1]), 0.1), 0.95)
            length = low[0] + share * (high[0] - low[0])
        else:
            descent = self._descent(theta + length * step)
        return length, descent


def _shortest(normals: Array, shortfalls: Array) -> Array:
    """Give the shortest ``v`` with ``normals' v ≥ shortfalls``.

    Lawson and Hanson (1974, chapter 23) reduce this to nonnegative least squares.
    """
    lengths = np.linalg.norm(normals, axis=0)
    unit = (shortfalls / lengths).max()
    stacked = np.vstack([normals, shortfalls / unit]) / lengths
    target = np.r_[np.zeros(len(normals)), 1.0]
    try:
        multipliers = nnls(stacked, target, maxiter=50 * len(lengths))[0]
    except RuntimeError as error:  # its limit on iterations
        raise LinAlgError(str(error)) from error
    left = stacked @ multipliers - target
    if not left[-1] < 0:
        raise LinAlgError("The inequalities leave no room, to working precision.")
    return -unit * left[:-1] / left[-1]
