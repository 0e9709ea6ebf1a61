"""The global problem that the refit and the selection share, and its solution."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..atoms.losses import Loss
from ..data import Data
from ..errors import ParameterError
from ..solvers._least_squares import weighted_lasso
from ..solvers._simplex import Simplex
from ..solvers._with_cvxpy import Choice, Effort
from ..stages._route import takes_built_in
from ..support._arguments import instance
from ..support._limits import MAX_RESIDUALS
from ..support._stats import Array, mean_sd, quantile, rough_location_scale
from ._expressions import level_fits, shared, times
from ._outliers import solve_clipped
from ._user_terms import Extras, normalised, variables, verify, violation

_SNAPS = (1e-4, 1e-6, 1e-8)  # in working units; the first that does no harm is taken
_STRONGEST = 1e3  # an L1 weight for cvxpy, per unit of loss weight: as good as infinite

Term = Callable[[cp.Expression], cp.Expression]


def check_loss(loss: Any, data: Data, stage: str) -> Loss:
    """Give a loss that the stage can minimise on these data."""
    instance("loss", loss, Loss, "CompositeQuantile(9)")._check(stage)
    if len(data.y) * loss.q > MAX_RESIDUALS:
        raise ParameterError(
            f"{len(data.y):,} rows at {loss.q:,} levels exceed the limit of {MAX_RESIDUALS:,} "
            "residuals; use fewer levels."
        )
    return loss


@dataclass(frozen=True)
class Linear:
    """``Σ_i w_i L(y_ik − a_k − d_i'β)``, in the user's units; ``a`` is 0 unless it is free."""

    response: Array  # (n, q), or (n, 1) with free intercepts
    design: Array  # (n, p)
    weights: Array
    loss: Loss
    free: bool
    extras: Extras
    least_scale: float  # residuals below this are rounding errors

    @staticmethod
    def shapes(p: int, q: int, free: bool) -> dict[str, tuple[int, ...]]:
        """Give the shapes of the variables."""
        return {name: (size,) for name, size in (("intercepts", q * free), ("beta", p)) if size}

    def subset(self, rows: Array) -> "Linear":
        """Give the problem on some rows."""
        arrays = {name: getattr(self, name)[rows] for name in ("response", "design", "weights")}
        return replace(self, **arrays)

    def total(self, intercepts: Array, beta: Array) -> float:
        """Give the loss."""
        parts = np.array_split(np.arange(len(self.weights)), 1 + len(self.weights) // 8192)
        total = 0.0
        for rows in (slice(part[0], part[-1] + 1) for part in parts):
            residuals = self.response[rows] - (intercepts[:, None] + self.design[rows] @ beta).T
            total += float((self.weights[rows] @ self.loss._values(residuals)).sum())
        return total

    def problem(self, penalty: Callable[[cp.Variable], tuple[Any, list[Any]]] | None) -> cp.Problem:
        """Give the cvxpy problem. ``penalty`` gives a term and constraints for ``β``."""
        (n, p), q = self.design.shape, self.loss.q
        v = variables(self.shapes(p, q, self.free))
        residuals = cp.Constant(np.broadcast_to(self.response, (n, q)))
        fit = times(self.design, v["beta"]) if p else None
        residuals = residuals - level_fits(fit, v.get("intercepts"), n, q)
        constraints, terms = self.extras.build(v)
        term, zeros = penalty(v["beta"]) if penalty else (0.0, [])
        objective = cp.sum(self.weights @ self.loss.expression(residuals)) + terms + term
        return cp.Problem(cp.Minimize(objective), constraints + zeros)


class _Compiled(NamedTuple):
    """A `Linear` in working units, as cvxpy solves it."""

    problem: cp.Problem
    theta: cp.Variable
    strength: Any
    constraints: list[Any]  # the user's
    ties: list[Any]
    fit: Any

    def score(self, theta: Array) -> tuple[float, float]:
        """Give the objective and the violation."""
        self.theta.value = theta
        for tie in self.ties:
            tie.args[0].value = tie.args[1].value
        with np.errstate(all="ignore"):
            return self.problem.objective.value, violation(self.constraints)

    def snapped(self, first: int) -> Array:
        """Give the solution, with 0 where only a tolerance keeps a coefficient from it."""
        found = self.theta.value.copy()
        best, broken = self.score(found)
        for threshold in _SNAPS:
            small = (np.abs(found) < threshold) & (np.arange(len(found)) >= first)
            if not small.any():
                break
            objective, violated = self.score(tried := np.where(small, 0.0, found))
            if objective - best <= 1e-8 * (1 + abs(best)) and violated <= broken + 1e-8:
                return tried
        return found


class LinearSolver:
    """Solves a `Linear` plus ``Σ l1_j |β_j|`` or ``lam convex(β)``, for many ``l1`` or ``lam``.

    The simplex starts from its last vertex, and cvxpy compiles its problem once.
    """

    def __init__(
        self, linear: Linear, choice: Choice, effort: Effort, convex: Term | None = None
    ) -> None:
        self._linear, self._choice, self._effort, self._convex = linear, choice, effort, convex
        loss = linear.loss
        self._fast = takes_built_in(choice, loss, linear.extras, convex is not None)

        mean, spread = mean_sd(linear.design, linear.weights)
        self._centres = mean if linear.free else 0 * mean
        spread = np.hypot(spread, mean - self._centres)
        self._scales = np.where(spread > 0, spread, 1.0)
        middle = linear.response[:, linear.response.shape[1] // 2]
        (centre,), (scale,) = rough_location_scale([middle])
        self._centre = centre if linear.free else 0.0
        self._scale = max(scale, abs(centre - self._centre), linear.least_scale)
        self._loss, factor = loss._in_units(self._scale)
        mean_weight = linear.weights.mean()
        self._weights, self._factor = linear.weights / mean_weight, factor * mean_weight
        self._design = (linear.design.T - self._centres[:, None]) / self._scales[:, None]
        every = linear.free or loss._used.all()
        levels = linear.response.T if every else linear.response.T[loss._used]
        self._response = np.subtract(levels, self._centre, order="C")
        self._response /= self._scale
        self._n_intercepts = self._loss.q * linear.free
        self._simplex: Simplex | None = None
        self._moments: tuple[Array, Array, float] | None = None
        self._last = np.ones(len(mean))
        self._compiled: dict[tuple[bool, float], _Compiled] = {}

    def solve(self, strength: Any = None) -> tuple[Array, Array]:
        """Give the intercepts and ``β``. ``strength`` is ``l1``, or ``lam`` for a convex term."""
        linear, p = self._linear, len(self._design)
        if p + self._n_intercepts == 0:
            return np.zeros(linear.loss.q), np.empty(0)
        if self._convex is None and strength is not None:
            strength = strength * (self._scale / self._factor) / self._scales
        if self._fast:
            theta = self._solve_fast(np.zeros(p) if strength is None else strength)
            solved = not np.isnan(theta).any()
            if solved and (not linear.extras or linear.extras.hold(self._named(theta))):
                return self._answer(theta)
        return self._answer(self._solve_cvxpy(strength))

    def _named(self, theta: Any) -> dict[str, Any]:
        """Give the variables in the user's units, from numbers or from cvxpy's."""
        split, out = self._n_intercepts, {}
        if len(self._scales):
            multiply = cp.multiply if isinstance(theta, cp.Expression) else np.multiply
            out["beta"] = multiply(self._scale / self._scales, theta[split:])
        if split:
            shift = self._centres @ out["beta"] if out else 0.0
            out["intercepts"] = self._centre + self._scale * theta[:split] - shift
        return out

    def _answer(self, theta: Array) -> tuple[Array, Array]:
        linear, named = self._linear, self._named(theta)
        beta, intercepts = named.get("beta", np.empty(0)) + 0.0, np.zeros(linear.loss.q)
        if linear.free:
            loss: Any = linear.loss
            intercepts[loss._used] = named["intercepts"]
            if (unused := ~loss._used).any():
                residuals = linear.response[:, 0] - linear.design @ beta
                intercepts[unused] = quantile(residuals, loss._taus[unused], linear.weights)
        return intercepts, beta

    def _solve_fast(self, l1: Array) -> Array:
        started, loss = time.perf_counter(), self._loss
        if loss._is_squared:
            if self._moments is None:
                weighted, response = self._design * self._weights, self._response[0]
                mean = float(np.average(response, weights=self._weights))
                self._moments = weighted @ self._design.T, weighted @ response, mean
            gram, moment, mean = self._moments
            self._last = weighted_lasso(gram, moment, l1, self._last)
            theta = np.concatenate([[mean][: self._n_intercepts], self._last])
            self._effort.add({"direct"}, time.perf_counter() - started, 0)
            return theta
        if self._simplex is None:
            levels = loss.taus, loss.weights  # type: ignore[attr-defined]
            self._simplex = Simplex(self._design, self._response, *levels, self._linear.free)
        pivots = self._simplex.pivots
        theta = self._simplex.solve_one(self._weights, l1)
        self._effort.add({"simplex"}, time.perf_counter() - started, self._simplex.pivots - pivots)
        return theta

    def _solve_cvxpy(self, strength: Any) -> Array:
        linear, extras = self._linear, self._linear.extras

        def solve(response: Array) -> Array:
            key = strength is None, float(np.abs(response).max())
            if key not in self._compiled:
                self._compiled[key] = self._compile(response, strength is not None)
            used.append(compiled := self._compiled[key])
            if strength is not None:
                cap = np.inf if self._convex else _STRONGEST * response.size * self._loss.q
                compiled.strength.value = np.minimum(strength, cap)
            self._choice.solve(compiled.problem, extras.stage, self._effort, extras.description)
            return compiled.fit.value

        used: list[_Compiled] = []
        solve_clipped(solve, self._response.T, linear.loss._is_robust(self._scale))
        verify(used[-1].constraints, extras.stage, self._choice.name)
        if strength is None and not extras:
            return used[-1].theta.value
        return used[-1].snapped(self._n_intercepts)

    def _compile(self, response: Array, penalised: bool) -> _Compiled:
        (p, n), q, split = self._design.shape, self._loss.q, self._n_intercepts
        theta, parameter = cp.Variable(split + p), None
        row_fit, ties = shared(times(self._design.T, theta[split:]) if p else None, q)
        fit = level_fits(row_fit, theta[:split] if split else None, n, q)
        named = self._named(theta)
        constraints, terms = self._linear.extras.build(named)
        constraints = normalised(constraints, [theta])
        losses = self._loss.expression(np.broadcast_to(response, (n, q)) - fit)
        objective = cp.sum(self._weights @ losses) + terms / self._factor
        if penalised and self._convex:
            parameter = cp.Parameter(nonneg=True)
            objective += parameter * (self._convex(named["beta"]) / self._factor)
        elif penalised:
            parameter = cp.Parameter(p, nonneg=True)
            objective += parameter @ cp.abs(theta[split:])
        problem = cp.Problem(cp.Minimize(objective), constraints + ties)
        return _Compiled(problem, theta, parameter, constraints, ties, fit)
