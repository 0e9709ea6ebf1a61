"""A refit problem with a penalty, as a function of λ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self, TypeVar

import cvxpy as cp
import numpy as np

from ..atoms._keywords import changed_keywords, keyword
from ..atoms._penalty import PenaltyContext, group_positions
from ..atoms._reweighting import MOST_STEPS
from ..atoms._sums import BasePenalty, candidates_of, parts_of, penalised_columns, written_out
from ..atoms.function_penalty import Penalty
from ..atoms.penalties import ConcavePenalty, ConvexPenalty, Lasso
from ..errors import ParameterError, SolverError
from ..problems._compiler import STRONGEST
from ..problems._layout import Values
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._chooser import for_whole
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._solver import SolveStats
from ..support._stats import Array, mean_sd
from ._own_methods import own_df, own_method
from ._start import Start, lasso

_TOLERANCE = 1e-5  # of the residuals' scale
_SETTLED = 1e-7  # a change in β, relative to the largest effect, that is a solver's tolerance

_Step = TypeVar("_Step")
_Estimate = TypeVar("_Estimate")

Solve = Callable[[float], Answer]
"""Solves at one λ after another."""


class Part(NamedTuple):
    """One penalty of a sum, with its columns found."""

    scale: float
    penalty: Any
    penalised: Array  # which columns
    groups: list[list[int]]  # positions among the penalised columns

    @classmethod
    def of(cls, scale: float, penalty: Any, names: Sequence[str]) -> Self:
        """Find the columns that a penalty names."""
        penalised, groups = penalised_columns(penalty, names), keyword(penalty, "groups")
        if isinstance(penalty, ConvexPenalty):
            penalty = changed_keywords(penalty, initial="auto")  # the stage deals with that
            penalty = penalty.for_columns(names, penalised)
        elif groups is None:
            groups = []
        return cls(scale, penalty, penalised, group_positions(groups, names, penalised))

    def as_grouped_lasso(self) -> Self:
        """Write a `GroupLasso` as the same problem in the form of a concave penalty."""
        lasso = Lasso(self.penalty.lam, standardize=self.penalty.standardize)
        lasso = changed_keywords(lasso, criterion=keyword(self.penalty, "criterion"))
        return self._replace(penalty=lasso, groups=self.penalty.groups)


@dataclass(frozen=True)
class Penalised(ABC):
    """The objective ``loss + multiplier · penalty(units · β)``. Each kind has a subclass."""

    linear: Regression
    penalty: Any
    names: Sequence[str]
    penalised: Array
    groups: list[list[int]]
    start: Start
    units: Array
    multiplier: float
    least_scale: float  # the size of a rounding error in the response

    @classmethod
    def of(
        cls,
        linear: Regression,
        part: Part,
        names: Sequence[str],
        start: Start,
        least_scale: float,
    ) -> Self:
        """Set the units from the design and from the residuals' scale."""
        multiplier = part.scale * linear.weights.sum() * linear.loss.q
        units = np.ones(len(names))
        if part.penalty.standardize:
            multiplier *= linear.loss.size_at(start.scale)
            units = mean_sd(linear.design, linear.weights)[1] / start.scale
        columns = names, part.penalised, part.groups
        return cls(linear, part.penalty, *columns, start, units, multiplier, least_scale)

    @abstractmethod
    def about(self, lam: float, beta: Array) -> Regression:
        """Give the convex problem at one λ. A concave penalty takes its weights at ``beta``."""

    def exact(self, answer: Answer) -> Answer:
        """Make exact the zeros and the ties that a solver has found."""
        return answer

    def kinked_term(self, beta: cp.Variable) -> cp.Expression | None:
        """Give a term that has the penalty's kinks, or None if they cannot be told."""
        return cp.norm1(beta[np.flatnonzero(self.penalised)])

    @cached_property
    def earlier_steps(self) -> dict[float, list[Array]]:
        """By λ, the ``β`` of each step that led to the last one.

        They are not solved twice, since with ties another solve may find another minimiser.
        """
        return {}

    def regression(self, lam: float) -> Regression:
        """Give the problem at one λ. With several reweighting steps it is the last step's."""
        solve = self._step_solver(SolverChoice(), SolveStats())
        return self.last_step(lam, partial(self.about, lam), solve)

    def solver(self, choice: SolverChoice, stats: SolveStats) -> Solve:
        """Give what solves the problem, and starts each time from its last answer."""
        solve = self._step_solver(choice, stats)
        return lambda lam: solve(self.last_step(lam, partial(self.about, lam), solve))

    def _step_solver(
        self, choice: SolverChoice, stats: SolveStats
    ) -> Callable[[Regression], Answer]:
        """Problems that differ only in their strengths share one solver, and one compilation."""
        solvers: dict[object, RegressionSolver] = {}

        def solve(problem: Regression) -> Answer:
            if problem.penalty not in solvers:
                solvers.clear()
                options = self.least_scale, for_whole(problem, choice), stats
                solvers[problem.penalty] = RegressionSolver(problem, *options)
            return self.exact(solvers[problem.penalty].solve(problem.l1, problem.lam))

        return solve

    @abstractmethod
    def value(self, lam: float) -> float:
        """Give the penalty's term at the first estimate, or NaN if that takes a solver."""

    def parametric(self, lam: cp.Parameter) -> tuple[Regression, Values]:
        """Give the problem, and parameters for its strengths that follow the value of ``lam``."""
        # A parameter cannot be infinite. This weight is far more than any column's pull.
        return following(self.regression, lam, STRONGEST * self.multiplier * self.units.max())

    def last_step(
        self, lam: float, about: Callable[[Array], _Step], solve: Callable[[_Step], Answer]
    ) -> _Step:
        """Give the last reweighting step, unsolved. ``about`` makes a step at some ``β``."""

        def settled(one: Array, other: Array) -> bool:
            return self.agree(one, other, _SETTLED) and np.array_equal(one == 0, other == 0)

        def solved(step: _Step) -> Array:
            if (beta := next(known, None)) is None:
                found.append(beta := solve(step).beta)
            return beta

        found = self.earlier_steps.setdefault(lam, [])
        known = iter(found.copy())
        return last_step(self.penalty, self.start.beta, about, solved, settled)

    def own_variables(self, beta: Array, lam: float) -> dict[str, Array]:
        """Give the values of any variables that the penalty made, at a solution."""
        return {}

    def shrunk(self, beta: Array, lam: float) -> Array:
        """Mark the nonzero coefficients of a solution on which the penalty still pulls."""
        return self.penalised & (beta != 0) & (lam > 0)

    @cached_property
    def context(self) -> PenaltyContext:
        """What the penalty's own methods may know."""
        names = [self.names[j] for j in np.flatnonzero(self.penalised).tolist()]
        scales = self.units[self.penalised]
        initial = self.start.beta[self.penalised] * scales
        return PenaltyContext(initial, names, self.groups, scales=scales)

    def df(self, beta: Array) -> float:
        """Give a solution's degrees of freedom, or NaN if they are not known."""
        if own_method(self.penalty, "df") is None:
            return self.counted_df(beta)
        df = own_df(self.penalty, (beta * self.units)[self.penalised], self.context)
        return int(np.count_nonzero(beta[~self.penalised])) + df

    def counted_df(self, beta: Array) -> float:
        """Give `df` for a penalty that has no method for it."""
        return int(np.count_nonzero(beta))

    def followers(self, beta: Array) -> int:
        """Count the nonzero coefficients that are not the first of their group."""
        return 0

    @cached_property
    def candidates(self) -> int:
        """The number of columns, or of groups, among which the penalty chooses."""
        return int(self.penalised.sum()) - self.followers(self.penalised * 1.0)

    @property
    def reachable(self) -> Array:
        """The columns that enter if λ is small enough."""
        return np.ones(len(self.penalised), bool)

    def end(self, solve: Solve) -> Answer:
        """Give the answer that the path tends to as λ falls."""
        # The selection may have constraints or terms that the refit lacks.
        return solve(0.0) if self.linear.user or self.start.crowded else self.start.reference

    def on(self, rows: Array, choice: SolverChoice, stats: SolveStats) -> Self:
        """Give the problem on some rows, with its own first estimate and the same units."""
        linear = self.linear.on_rows(rows)
        first = self.start.beta
        if self.start.source == "unpenalised":
            first = RegressionSolver(linear, self.least_scale, choice, stats).solve().beta
        elif self.start.source == "lasso":
            first = lasso(linear, self.penalised, self.least_scale, choice, stats).beta
        return self.on_fold(rows, replace(self.start, beta=first))

    def on_fold(self, rows: Array, start: Start) -> Self:
        """Do `on`, with a first estimate that is known."""
        linear = self.linear.on_rows(rows)
        share = linear.weights.sum() / self.linear.weights.sum()
        return replace(self, linear=linear, start=start, multiplier=self.multiplier * share)

    @cached_property
    def spreads(self) -> Array:
        """The columns' standard deviations."""
        return mean_sd(self.linear.design, self.linear.weights)[1]

    @cached_property
    def noise(self) -> Array:
        """The change in each coefficient that moves the fit by a residual scale."""
        return self.start.scale / self.spreads

    @cached_property
    def decades(self) -> int:
        """How far apart the columns' scales are, as the penalty sees them."""
        return int(np.ptp(np.log10((self.spreads / self.units)[self.penalised])) + 1e-9)

    def negligible(self, beta: Array) -> Array:
        """Mark the penalised coefficients that a solver's usual tolerance cannot tell from 0."""
        return self.penalised & (np.abs(beta * self.spreads) < _TOLERANCE * self.start.scale)

    def agree(self, one: Array, other: Array, tolerance: float) -> bool:
        """Whether two ``β`` give the same fit, relative to the first fit's largest effect."""
        effects = np.abs(self.start.reference.beta * self.spreads)[self.penalised]
        size = effects.max() or self.start.scale
        return bool((np.abs(one - other) * self.spreads).max() <= tolerance * size)


def reweights(penalty: Any) -> bool:
    """Whether a penalty takes more than one step."""
    return isinstance(penalty, ConcavePenalty) and penalty.steps != 1


def count_steps(penalty: Any) -> Any:
    """The number of reweighting steps that a penalty or a sum asks for, or "converge"."""
    every = [part.steps if reweights(part) else 1 for _, part in parts_of(penalty)]
    return "converge" if "converge" in every else max(every)


def last_step(
    penalty: Any,
    first: _Estimate,
    about: Callable[[_Estimate], _Step],
    solve: Callable[[_Step], _Estimate],
    settled: Callable[[_Estimate, _Estimate], bool],
) -> _Step:
    """Reweight a concave penalty as often as it asks, and give the last step unsolved.

    ``about`` gives the convex problem that touches the penalty at an estimate.
    """
    steps = count_steps(penalty)
    estimate, step = first, about(first)
    for _ in range(MOST_STEPS if steps == "converge" else steps - 1):
        last, estimate = estimate, solve(step)
        if settled(estimate, last):
            return step
        step = about(estimate)
    if steps == "converge":
        raise SolverError(
            f"{written_out(penalty)} has not converged in {MOST_STEPS:,} steps. Its derivative "
            "must not rise with the size; check that, or give steps as a number."
        )
    return step


def following(
    problem_at: Callable[[float], Regression], lam: cp.Parameter, strongest: float
) -> tuple[Regression, Values]:
    """Give a problem, and parameters for its strengths that follow the value of ``lam``."""
    at = lru_cache(maxsize=1)(problem_at)
    first = at(1.0)

    def parameter(name: str) -> cp.CallbackParam:
        def value() -> Array | None:
            if lam.value is None:
                return None
            found = getattr(at(float(lam.value)), name)
            return np.minimum(found, strongest) if name == "l1" else found

        shape = np.shape(getattr(first, name))
        return cp.CallbackParam(value, shape, name=f"{name}_weights", nonneg=True)

    present = {"l1": first.l1 is not None, "lam": first.penalty is not None}
    return first, {name: parameter(name) for name in present if present[name]}


def validate_penalty(penalty: Any) -> BasePenalty:
    """Give a penalty whose parts are of the known kinds."""
    if not isinstance(penalty, BasePenalty):
        given = (
            f"the class {penalty.__name__}, without its parentheses"
            if isinstance(penalty, type)
            else repr(penalty)
        )
        raise ParameterError(
            "penalty must be a Penalty(function), one such as SCAD(), or several added with +; "
            f"got {given}."
        )
    for each in candidates_of(penalty):
        each.lam  # noqa: B018 (a sum without parts has none, and says so)
    kinds = ConcavePenalty | ConvexPenalty | Penalty
    if not all(isinstance(part, kinds) for _, part in parts_of(penalty)):
        raise ParameterError("A penalty must subclass ConcavePenalty or ConvexPenalty.")
    return penalty
