"""Newton's method as a `Solver`, for one problem or for many windows side by side."""

import time
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear

from ..atoms._loss import QuadraticPieces, SmoothForm
from ..problems._regression import Family, Regression
from ..support._stats import Array
from ._newton import (
    FLAT_ENOUGH,
    LEAST_DAMPING,
    RIDGE,
    ROUNDING,
    TOLERANCE,
    Model,
    Newton,
    SmoothLoss,
)
from ._newton_sweep import NewtonSweep
from ._solver import Solver

# Newton's method for many windows side by side, when the derivative is a user's Python function.
#
# Compiled code cannot call it. So each call serves all the windows that are still unsolved. With
# `Newton` on one window after another, a fit of 1,000 rows takes about 8 times as long.

_MOST_STEPS = 40  # a window that needs more is reported as unsolved
_MOST_TRIALS = 30
_ENTRIES_AT_ONCE = 1 << 18  # of the windows' stacked designs


def solve_in_batches(
    family: Family, members: Array, form: SmoothForm, start: Array
) -> tuple[Array, int]:
    """Give a row of ``theta`` for each member, NaN where it failed, and the number of steps."""
    longest = int(np.diff(family.spans[members]).max())
    count = max(_ENTRIES_AT_ONCE // (longest * len(start)), 1)
    parts = []
    steps = 0
    for first in range(0, len(members), count):
        batch = _Batch(family, members[first : first + count], form)
        with np.errstate(all="ignore"):  # a step that is too long may overflow the user's function
            parts.append(batch.solve(start))
        steps += batch.steps
        if not np.isnan(parts[-1][-1, 0]):
            start = parts[-1][-1]
    return np.concatenate(parts), steps


class _Batch:
    """The rows of some windows, padded to one length with rows of weight 0."""

    def __init__(self, family: Family, members: Array, form: SmoothForm) -> None:
        low, high = family.spans[members].T
        places = low[:, None] + np.arange((high - low).max())
        inside = places < high[:, None]
        places = np.where(inside, places, low[:, None])
        self._kept = ~family.dropped[members]
        self._weights = family.weights[members[:, None], places] * inside  # (W, m)
        self._design = family.shared.design[family.first + places] * self._kept[:, None]
        self._response = family.shared.response[family.first + places]
        self._form = form
        self._q = family.shared.loss.q
        self.steps = 0

    def solve(self, start: Array) -> Array:
        """Give each window's optimum, or NaN."""
        theta = np.tile(start, (len(self._kept), 1))
        theta[:, self._q :] *= self._kept
        out = np.full(theta.shape, np.nan)
        places = np.arange(len(theta))
        residuals = self._response - self._fit(theta)
        pulls = self._pulls(residuals)
        rounding = np.zeros(len(theta))
        for _ in range(_MOST_STEPS):
            slopes = (pulls.sum(axis=2)[:, None] @ self._design)[:, 0]
            descent = np.hstack([pulls.sum(axis=1), slopes])
            steepest = np.abs(descent).max(axis=1)
            size = np.abs(pulls).sum(axis=(1, 2))
            done = (steepest <= TOLERANCE * size + rounding) & np.isfinite(size)
            out[places[done]] = theta[done]
            going = ~done & np.isfinite(steepest)
            if not going.any():
                break
            damping = np.clip((steepest / size)[going] ** 2, LEAST_DAMPING, 1.0)
            if not going.all():
                self._keep(going)
                places = places[going]
                theta = theta[going]
                descent = descent[going]
            hessian, rounding = self._hessian(self._response - self._fit(theta), damping)
            step = np.linalg.solve(hessian, descent[..., None])[..., 0]
            lengths, pulls = self._search(theta, step, -(descent * step).sum(axis=1))
            theta += lengths[:, None] * step
            self.steps += len(theta)
        return out

    def _keep(self, windows: Array) -> None:
        self._weights = self._weights[windows]
        self._design = self._design[windows]
        self._response = self._response[windows]

    def _fit(self, theta: Array) -> Array:
        """Give each window's fit at each row and level, as (W, m, q)."""
        return self._design @ theta[:, self._q :, None] + theta[:, None, : self._q]

    def _pulls(self, residuals: Array, windows: Array | slice = slice(None)) -> Array:
        derivative = self._form.derivative(residuals.reshape(-1, self._q))
        return derivative.reshape(residuals.shape) * self._weights[windows, :, None]

    def _hessian(self, residuals: Array, damping: Array) -> tuple[Array, Array]:
        """Give the damped Hessians, and the error that rounded residuals put in each gradient."""
        q, design = self._q, self._design
        by_row = np.repeat(damping, residuals.shape[1])[:, None]
        bends = self._form.damped_curvature(residuals.reshape(-1, q), by_row)
        bends = bends.reshape(residuals.shape) * self._weights[..., None]
        size = q + design.shape[2]
        hessian = np.zeros((len(design), size, size))
        hessian[:, range(q), range(q)] = bends.sum(axis=1)
        hessian[:, :q, q:] = bends.transpose(0, 2, 1) @ design
        hessian[:, q:, :q] = hessian[:, :q, q:].transpose(0, 2, 1)
        hessian[:, q:, q:] = (design * bends.sum(axis=2)[..., None]).transpose(0, 2, 1) @ design
        diagonal = hessian[:, range(size), range(size)]
        hessian[:, range(size), range(size)] = np.where(diagonal > 0, diagonal * (1 + RIDGE), 1.0)
        return hessian, ROUNDING * (bends * (1 + np.abs(self._response))).sum(axis=(1, 2))

    def _search(self, theta: Array, step: Array, first: Array) -> tuple[Array, Array]:
        """Shorten each step until the objective barely rises at its end. Give the pulls there."""
        residuals = self._response - self._fit(theta)
        moves = self._fit(step)
        lengths = np.ones(len(theta))
        pulls = self._pulls(residuals - moves)
        for _ in range(_MOST_TRIALS):
            slopes = -(pulls * moves).sum(axis=(1, 2))
            long = ~(slopes <= -FLAT_ENOUGH * first) & (first < 0)
            if not long.any():
                break
            shares = np.nan_to_num(first[long] / (first[long] - slopes[long]))
            lengths[long] *= np.clip(shares, 0.1, 0.9)
            moved = residuals[long] - lengths[long, None, None] * moves[long]
            pulls[long] = self._pulls(moved, long)
        return lengths, pulls


class NewtonSolver(Solver):
    """Smooth losses with an L1 term. Each solve starts from the last one's answer."""

    name = "newton"
    _last: Array | None = None

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return cls.is_plain(problem) and problem.loss.smooth_form is not None

    @cached_property
    def _form(self) -> SmoothForm:
        form = self.first.loss.smooth_form
        assert form is not None
        return form

    @cached_property
    def _compiled(self) -> NewtonSweep:
        assert isinstance(self._form, QuadraticPieces)
        return NewtonSweep(self.first.design.T, self.first.response.T, self._form)

    def solve(self, problem: Regression) -> Array:
        started = time.perf_counter()
        l1 = np.zeros(problem.layout.size)
        if problem.l1 is not None:
            l1[problem.n_intercepts :] = problem.l1
        minimiser = partial(_with_l1, l1)
        if self._last is None:
            newton = Newton(np.zeros(len(l1)), minimiser, damping=1.0)
        else:
            newton = Newton(self._last, minimiser, damping=1e-6)
        with np.errstate(all="ignore"):  # a step that is too long may overflow the loss
            theta = newton.solve(SmoothLoss(problem, self._form), TOLERANCE, self.reporter(problem))
        self._last = None if np.isnan(theta).any() else theta
        self.stats.add({self.name}, time.perf_counter() - started, newton.steps)
        return theta

    def sweep(self, family: Family, members: Array) -> Array:
        if self.choice.watcher:  # the windows that are solved together tell of no step
            return super().sweep(family, members)
        started = time.perf_counter()
        if isinstance(self._form, QuadraticPieces):
            theta, steps = self._compiled.solve(*family.windows(members))
        else:
            start = np.zeros(family.shared.layout.size) if self._last is None else self._last
            theta, steps = solve_in_batches(family, members, self._form, start)
            self._last = None if np.isnan(theta[-1]).any() else theta[-1]
        self.stats.add({self.name}, time.perf_counter() - started, steps)
        return theta


def _with_l1(l1: Array, model: Model) -> Array:
    """Minimise a quadratic plus ``Σ l1_j |b_j|`` exactly; NaN if that fails.

    The signs of the answer fix it. If those of the centre fail the optimality conditions, they are
    found from the dual, which is least squares with bounds. An infinite weight forces a zero.
    """
    gram, moment = model.hessian, model.hessian @ model.centre - model.gradient
    allowed = np.isfinite(l1)
    bounded = allowed & (l1 > 0)
    signs = np.sign(model.centre)
    try:
        out = _with_signs(gram, moment, l1, signs * bounded)
        if np.isnan(out).any() and bounded.any():
            root = cholesky(gram[np.ix_(allowed, allowed)])
            inverse = solve_triangular(root, np.eye(len(root)), trans="T")
            matrix = inverse[:, bounded[allowed]]
            bounds = (-l1[bounded], l1[bounded])
            dual = lsq_linear(
                matrix, inverse @ moment[allowed], bounds, "bvls", 1e-14, max_iter=2000
            )
            signs[bounded] = dual.active_mask
            out = _with_signs(gram, moment, l1, signs * bounded)
    except np.linalg.LinAlgError:
        return np.full(len(l1), np.nan)
    return out


def _with_signs(gram: Array, moment: Array, l1: Array, signs: Array) -> Array:
    """Solve with the penalised coefficients' signs given; NaN unless the result is optimal."""
    out = np.zeros(len(l1))
    free = (l1 == 0) | (signs != 0)
    if free.any():
        root = np.linalg.cholesky(gram[free][:, free])
        out[free] = cho_solve(
            (root, True), moment[free] - signs[free] * l1[free], check_finite=False
        )
    slack = 1e-9 * np.abs(moment).max(initial=0)
    optimal = (np.abs(moment - gram @ out) <= l1 + slack).all() and (out * signs >= 0).all()
    return out if optimal else out + np.nan
