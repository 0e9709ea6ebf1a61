"""A refit problem with a penalty, as a function of λ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms._calling import users_method
from ..atoms._penalty import Penalty
from ..atoms.penalties import ConcavePenalty, ConvexPenalty
from ..errors import ParameterError
from ..problems._expressions import times
from ..problems._layout import Values
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._stats import SolveStats
from ..support._arguments import instance
from ..support._stats import Array, mean_sd


@dataclass(frozen=True)
class Penalised:
    """The objective ``loss + multiplier · penalty(units · β)``."""

    linear: Regression
    penalty: Penalty
    penalised: Array  # which columns
    start: Array  # the unpenalised β
    units: Array
    multiplier: float
    least_scale: float  # the size of a rounding error in the response

    @classmethod
    def of(
        cls,
        linear: Regression,
        penalty: Penalty,
        penalised: Array,
        start: Array,
        scale: float,
        least_scale: float,
    ) -> "Penalised":
        """Set the units from the design and from the residuals' scale."""
        multiplier, units = linear.weights.sum() * linear.loss.q, np.ones(len(start))
        if penalty.standardize:
            multiplier *= linear.loss.size_at(scale)
            units = mean_sd(linear.design, linear.weights)[1] / scale
        return cls(linear, penalty, penalised, start, units, multiplier, least_scale)

    def on(self, rows: Array, choice: SolverChoice, stats: SolveStats) -> "Penalised":
        """Give the problem on some rows, with its own unpenalised fit and the same units."""
        linear = self.linear.on_rows(rows)
        start = RegressionSolver(linear, self.least_scale, choice, stats).solve()[1]
        share = linear.weights.sum() / self.linear.weights.sum()
        return replace(self, linear=linear, start=start, multiplier=self.multiplier * share)

    @cached_property
    def spreads(self) -> Array:
        """The columns' standard deviations."""
        return mean_sd(self.linear.design, self.linear.weights)[1]

    @property
    def decades(self) -> int:
        """How far apart the columns' scales are, as the penalty sees them."""
        return int(np.ptp(np.log10((self.spreads / self.units)[self.penalised])) + 1e-9)

    def agree(self, one: Array, other: Array, tolerance: float) -> bool:
        """Whether two ``β`` give the same fit, relative to the largest unpenalised effect."""
        size = np.abs(self.start * self.spreads)[self.penalised].max()
        return bool((np.abs(one - other) * self.spreads).max() <= tolerance * size)

    def l1(self, beta: Array, lam: float) -> Array:
        """Give a concave penalty's L1 weights at ``beta``, in the user's units."""
        assert isinstance(self.penalty, ConcavePenalty)
        sizes, out = np.abs(beta * self.units)[self.penalised], np.zeros(len(beta))
        if lam == 0:
            return out
        with (
            np.errstate(divide="ignore", over="ignore"),
            users_method(self.penalty, "derivative", "NumPy arrays, elementwise"),
        ):
            slopes = np.asarray(self.penalty.derivative(sizes, lam), dtype=float)
        if slopes.shape not in (sizes.shape, ()) or not (slopes >= 0).all():
            raise ParameterError(
                f"In the select stage, {type(self.penalty).__name__}.derivative must give a "
                f"weight of 0 or more for each size; at λ = {lam:g} it gave {slopes}."
            )
        out[self.penalised] = slopes * (self.multiplier * self.units[self.penalised])
        return out

    def convex(self, named: Values) -> cp.Expression:
        """Give a convex penalty's term at ``λ = 1``, in the user's units."""
        assert isinstance(self.penalty, ConvexPenalty)
        term = self.penalty.expression(times(np.diag(self.units)[self.penalised], named["beta"]))
        return self.multiplier * term

    def value(self, lam: float) -> float:
        """Give the penalty's term at the unpenalised ``β``."""
        if isinstance(self.penalty, ConvexPenalty):
            return lam * float(self.convex({"beta": cp.Constant(self.start)}).value)
        moving = self.start != 0
        return float(self.l1(self.start, lam)[moving] @ np.abs(self.start[moving]))

    def regression(self, lam: float) -> Regression:
        """Give the problem at one λ. With several reweighting steps it is the last step's."""
        if isinstance(self.penalty, ConvexPenalty):
            return replace(self.linear, penalty=self.convex, lam=lam)
        solver = self.solver(SolverChoice(), SolveStats())
        return replace(self.linear, l1=self.last_weights(solver, lam))

    def solver(self, choice: SolverChoice, stats: SolveStats) -> RegressionSolver:
        """Give a solver for `solve`."""
        problem = self.regression(1.0) if isinstance(self.penalty, ConvexPenalty) else self.linear
        return RegressionSolver(problem, self.least_scale, choice, stats)

    def solve(self, solver: RegressionSolver, lam: float) -> Answer:
        """Solve at one λ."""
        if isinstance(self.penalty, ConvexPenalty):
            return solver.solve(lam=lam)
        return solver.solve(l1=self.last_weights(solver, lam))

    def last_weights(self, solver: RegressionSolver, lam: float) -> Array:
        """Give the L1 weights of a concave penalty's last step."""
        assert isinstance(self.penalty, ConcavePenalty)
        l1 = self.l1(self.start, lam)
        for _ in range(self.penalty.steps - 1):
            previous, l1 = l1, self.l1(solver.solve(l1)[1], lam)
            if np.array_equal(previous, l1):
                break
        return l1

    def df(self, beta: Array) -> int:
        """Count the nonzero coefficients; those that a convex penalty has fused count once."""
        if not isinstance(self.penalty, ConvexPenalty):
            return int(np.count_nonzero(beta))
        values = np.sort((beta * self.units)[self.penalised & (beta != 0)])
        fused = np.count_nonzero(np.diff(values) <= 1e-6 * np.abs(values[1:]))
        return int(np.count_nonzero(beta) - fused)


def validate_penalty(penalty: Any) -> Penalty:
    """Give a penalty of one of the two kinds."""
    instance("penalty", penalty, Penalty, "SCAD()")
    if not isinstance(penalty, ConcavePenalty | ConvexPenalty):
        raise ParameterError("A penalty must subclass ConcavePenalty or ConvexPenalty.")
    return penalty
