"""Minimise a check loss or a smooth one plus any penalty that has a proximal map.

It is the augmented Lagrangian method with semismooth Newton steps (Li, Sun and Toh 2018). Each
round replaces the check loss and the penalty by their Moreau envelopes about the present dual
values. That problem is smooth, and Newton's method solves it. Its gradients are the next round's
dual values, and the envelopes then get tighter.
"""

import time
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..atoms.losses import CompositeQuantile
from ..problems._regression import Regression
from ..support._stats import Array, quantile
from ._newton import step_length
from ._solver import Report, Solver

_GAP = 1e-9  # of the objective: the duality gap that is accepted
_BALANCE = 1e-6  # of a typical gradient: how far the dual values may be from feasible
_FIRST_SHARPNESS = 10.0  # the check loss's first curvature, for residuals of size 1
_GROWTH = 3.0  # of the sharpness, from round to round
_PENALTY_SHARE = 0.1  # the penalty's curvature, over the sharpness and the number of residuals
_MOST_ROUNDS = 25
_MOST_STEPS = 50  # in one round
_RESIDUALS_TO_A_COLUMN = 3000  # beyond which the working set is quicker for a check loss

Map = Callable[[Array], Array]


class ProximalSolver(Solver):
    """Solves at one λ after another, each from the last one's primal and dual values."""

    name = "proximal"
    _last: tuple[Array, Array, Array] | None = None

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        if problem.proximal is None or problem.user.terms or not problem.is_dense:
            return False
        rows, columns = problem.design.shape
        is_short = rows * problem.loss.q <= _RESIDUALS_TO_A_COLUMN * columns
        return (problem.loss.is_check_loss and is_short) or problem.loss.smooth_form is not None

    @cached_property
    def _method(self) -> "_Lagrangian":
        return _Lagrangian(self.first)

    def solve(self, problem: Regression) -> Array:
        started, method = time.perf_counter(), self._method
        method.steps, method.report = 0, self.reporter(problem)
        with np.errstate(all="ignore"):  # a step that is too long may overflow the loss
            self._last = method.solve(problem.lam, *(self._last or method.start()))
        self.stats.add({self.name}, time.perf_counter() - started, method.steps)
        if self._last is None:
            return np.full(problem.size, np.nan)
        return method.unstretched(self._last[0])


class _Lagrangian:
    """A problem whose penalised coefficients are a common multiple of the penalty's own.

    The rows' dual values are the loss's slopes, as (levels, rows) and before the rows' weights.
    """

    report: Report | None = None

    def __init__(self, problem: Regression) -> None:
        assert problem.proximal is not None
        self.stretch, self._prox = problem.proximal.in_working_units(problem.units)
        self._penalised = problem.proximal.penalised
        self._design = np.ascontiguousarray(problem.design / self.stretch)
        self._response, self._weights = problem.response.T, problem.weights
        self._count, self._loss = problem.n_intercepts, problem.loss
        self._form = problem.loss.smooth_form
        if self._form is None:
            loss = problem.loss
            assert isinstance(loss, CompositeQuantile)
            self._lowest, self._highest = (loss.weights * [loss.taus - 1, loss.taus])[..., None]
        self.steps = 0

    def start(self) -> tuple[Array, Array, Array]:
        """The unknowns, the rows' dual values and the penalty's, for the first λ."""
        rows, columns = self._design.shape
        taus = self._loss.taus if isinstance(self._loss, CompositeQuantile) else 0.5
        intercepts = quantile(self._response[0], taus, self._weights) * np.ones(self._loss.q)
        theta = np.r_[intercepts[: self._count], np.zeros(columns)]
        return theta, np.zeros((self._loss.q, rows)), np.zeros(columns)

    def unstretched(self, theta: Array) -> Array:
        """Carry its unknowns back to the problem's."""
        return theta / np.r_[np.ones(self._count), self.stretch]

    def _fit(self, theta: Array) -> Array:
        intercepts = theta[: self._count, None] if self._count else np.zeros((self._loss.q, 1))
        return intercepts + self._design @ theta[self._count :]

    def _gradient(self, scores: Array, pull: Array) -> Array:
        weights = self._weights
        of_slopes = pull - (scores.sum(axis=0) * weights) @ self._design
        return np.concatenate([-(scores[: self._count] @ weights), of_slopes])

    def _scores(self, shifted: Array) -> Array:
        """The slope of the loss or, for a check loss, of its envelope."""
        if self._form is None:
            return np.minimum(np.maximum(shifted, self._lowest), self._highest)
        return self._form.derivative(shifted.T).T

    def solve(
        self, lam: float, theta: Array, scores: Array, pull: Array
    ) -> tuple[Array, Array, Array] | None:
        """Find the optimum and its dual values, or give None."""
        count, weights = self._count, self._weights
        sizes = np.abs(self._response - self._fit(theta)).ravel()
        size = max(np.partition(sizes, place := len(sizes) * 3 // 4)[place], 1e-3)
        sharpness = _FIRST_SHARPNESS / size
        for _ in range(_MOST_ROUNDS):
            theta, scores, pull, shrunk = self._round(lam, sharpness, theta, scores, pull)
            # `pull` is a subgradient of the penalty at `shrunk`. So that point is optimal if the
            # scores are the loss's slopes there, and balance it.
            answer = np.concatenate([theta[:count], shrunk])
            residuals = self._response - self._fit(answer)
            slopes = self._scores(residuals if self._form else np.copysign(np.inf, residuals))
            used = slopes if self._form else scores
            excess = self._gradient(used, pull)
            if not np.isfinite(excess).all():
                break
            gap = ((slopes - used) * residuals).sum(axis=0) @ weights
            # An outlier must not make the objective so large that any gap would pass.
            loss = (slopes * np.clip(residuals, -10 * size, 10 * size)).sum(axis=0) @ weights
            objective = abs(loss) + abs(pull @ shrunk)
            is_balanced = np.abs(excess).max() <= _BALANCE * self._typical(used)
            is_balanced &= abs(excess @ answer) <= 0.1 * _BALANCE * objective
            if is_balanced and gap <= _GAP * objective:
                return answer, scores, pull
            sharpness *= _GROWTH
        return None

    def _typical(self, scores: Array) -> float:
        """The size of a gradient that noise alone would give."""
        return float(np.linalg.norm(scores * self._weights))

    def _round(
        self, lam: float, sharpness: float, theta: Array, row_duals: Array, duals: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Minimise the augmented Lagrangian. Give new dual values and the shrunk slopes too."""
        count, weights, anchor = self._count, self._weights, theta
        curvature = _PENALTY_SHARE * sharpness * row_duals.size
        ridge = 1e-3 / sharpness  # towards the last round's answer, which keeps each step finite
        scale, shift = (sharpness, row_duals) if self._form is None else (1.0, 0.0)

        def shrink(point: Array) -> Array:
            return self._prox(point, lam / curvature)

        def slope(length: float) -> float:
            moved = point + length * step[count:]
            of_loss = np.vdot(self._scores(shifted - length * change), weighted_change)
            of_ridge = ridge * (theta - anchor + length * step) @ step
            return float(curvature * (moved - shrink(moved)) @ step[count:] - of_loss + of_ridge)

        shifted = scale * (self._response - self._fit(theta)) + shift
        for done in range(_MOST_STEPS + 1):
            point = theta[count:] + duals / curvature
            scores, shrunk = self._scores(shifted), shrink(point)
            pull = curvature * (point - shrunk)
            gradient = self._gradient(scores, pull) + ridge * (theta - anchor)
            # A round needs to be solved only as closely as its dual values have moved.
            moved_by = np.linalg.norm(scores - row_duals)
            enough = max(0.1 * moved_by, 0.3 * _BALANCE * self._typical(scores))
            if not np.abs(gradient).max() > enough or done == _MOST_STEPS:
                break
            if self._form is None:
                bends = (scores == shifted) * (sharpness * weights)
            else:
                bends = self._form.damped_curvature(shifted.T, 1e-6).T * weights
            kept = np.flatnonzero((shrunk != 0) | ~self._penalised)
            own = curvature * (np.eye(len(kept)) - _jacobian(shrink, point, shrunk, kept))
            step = -self._newton_step(gradient, bends, kept, own, curvature, ridge)
            weighted_change = (change := self._fit(step)) * weights
            change *= scale
            length = step_length(slope, float(gradient @ step), slope(1.0))
            theta, shifted = theta + length * step, shifted - length * change
            self.steps += 1
            if self.report:
                sparse = np.r_[theta[:count], shrink(theta[count:] + duals / curvature)]
                self.report(partial(self.unstretched, sparse), np.nan)
        return theta, scores, pull, shrunk

    @cached_property
    def _row_products(self) -> Array:
        return self._design @ self._design.T

    def _newton_step(
        self, gradient: Array, bends: Array, kept: Array, own: Array, curvature: float, ridge: float
    ) -> Array:
        """Solve Newton's equations. The penalty's Hessian is ``own`` for the kept coefficients.

        For the dropped ones it is ``curvature`` times the identity. If those outnumber the rows at
        which the loss bends, Woodbury's identity eliminates them.
        """
        count, (rows, columns) = self._count, self._design.shape
        near = np.flatnonzero(bends.any(axis=0))
        bends, design = bends[:, near], self._design[near]
        by_row, by_level = bends.sum(axis=0), bends[:count]
        is_wide = columns - len(kept) > len(near) and rows <= 2 * columns
        solved = kept if is_wide else np.arange(columns)
        part = design[:, solved] if is_wide else design
        # With intercepts, row i adds Σ_k bends_ki (e_k, x_i)(e_k, x_i)'.
        links = np.vstack([by_level, part.T * by_row])
        hessian = np.zeros((len(links), len(links)))
        hessian[:, count:] = links @ part
        hessian[count:, :count] = hessian[:count, count:].T
        diagonal = np.r_[by_level.sum(axis=1), np.full(len(solved), curvature)]
        places = count + (np.arange(len(kept)) if is_wide else kept)
        diagonal[places] = 1e-9 * curvature
        hessian[np.diag_indices_from(hessian)] += diagonal + ridge
        hessian[np.ix_(places, places)] += own
        if not is_wide:
            return _solve(hessian, gradient)

        unknowns = np.r_[np.arange(count), count + kept]
        dropped = gradient[count:] / curvature
        dropped[kept] = 0.0
        products = (self._row_products[np.ix_(near, near)] - part @ part.T) / curvature
        right = np.c_[products @ links.T, design @ dropped]
        through = _solve(products + np.diag(1 / by_row), right) / by_row[:, None]
        hessian -= links @ through[:, :-1]
        found = _solve(hessian, gradient[unknowns] - links @ through[:, -1])
        pulls = links.T @ found + by_row * (through[:, -1] - through[:, :-1] @ found)
        step = np.r_[np.zeros(count), dropped - pulls @ design / curvature]
        step[unknowns] = found
        return step


def _solve(matrix: Array, right: Array) -> Array:
    try:
        return cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)
    except np.linalg.LinAlgError:  # a difference for the Jacobian straddled a kink
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        return (vectors / np.maximum(np.abs(values), 1e-12 * values[-1])) @ (vectors.T @ right)


def _jacobian(shrink: Map, point: Array, shrunk: Array, kept: Array) -> Array:
    """Differentiate a proximal map in the kept coefficients, by differences.

    Most maps, such as the lasso's and SLOPE's, only scale each set of coefficients of equal size.
    One difference then gives the whole matrix, and a second one shows whether it is right.
    """
    nudge = 1e-8 * (np.abs(point).max() or 1.0)

    def along(direction: Array) -> Array:
        moved = point.copy()
        moved[kept] += nudge * direction
        return (shrink(moved) - shrunk)[kept] / nudge

    signs, sizes = np.where(shrunk[kept] < 0, -1.0, 1.0), np.abs(shrunk[kept])
    is_tied = sizes[:, None] == sizes
    matrix = is_tied * np.outer(along(signs) / is_tied.sum(axis=1), signs)
    trial = np.cos(np.arange(len(kept)) ** 2)
    if np.abs(matrix @ trial - along(trial)).max(initial=0) > 1e-5:
        matrix = np.array([along(each) for each in np.eye(len(kept))])
    return (matrix + matrix.T) / 2
