"""A sum of penalties on the refit problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._sums import sharing_lam, with_strengths
from ..problems._layout import Values
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._solver import SolveStats
from ..support._records import fields_of
from ..support._stats import Array
from ._kinks import Kinks, find_kinks
from ._own_methods import own_method
from ._penalised import Penalised, Solve, reweights


@dataclass(frozen=True)
class SumProblem(Penalised):
    """Each part is a problem of its own, about the same first estimate, and their terms add up."""

    parts: Sequence[Penalised]

    @classmethod
    def of_parts(cls, penalty: Any, parts: Sequence[Penalised]) -> Self:
        """Add the parts of a `PenaltySum`. The path takes the units of the one that leads."""
        shared = fields_of(parts[sharing_lam(penalty).index(True)], Penalised)
        penalised = np.any([part.penalised for part in parts], axis=0)
        return cls(**shared | {"penalty": penalty, "penalised": penalised}, parts=parts)

    def about(self, lam: float, beta: Array) -> Regression:
        problems = [
            part.about(own, beta if reweights(part.penalty) else self.start.beta)
            for part, own in with_strengths(self.penalty, self.parts, lam)
        ]
        l1 = [each.l1 for each in problems if each.l1 is not None]
        whole = replace(self.linear, l1=np.sum(l1, axis=0) if l1 else None)
        if not (problems := [each for each in problems if each.penalty is not None]):
            return whole
        terms = _Terms(tuple((each.penalty, each.penalty_constraints) for each in problems))
        ties = terms.constraints if any(each.penalty_constraints for each in problems) else None
        strengths = np.hstack([each.lam for each in problems])
        return replace(whole, penalty=terms, lam=strengths, penalty_constraints=ties)

    def exact(self, answer: Answer) -> Answer:
        if self._kinks is None:
            return answer
        return Answer(answer.intercepts, self._kinks.exact(answer.beta, self.noise))

    def value(self, lam: float) -> float:
        pairs = zip(self.parts, sharing_lam(self.penalty), strict=True)
        return sum(part.value(lam) for part, shares in pairs if shares)

    def end(self, solve: Solve) -> Answer:
        return solve(0.0)

    def own_variables(self, beta: Array, lam: float) -> dict[str, Array]:
        found = (
            part.own_variables(beta, own)
            for part, own in with_strengths(self.penalty, self.parts, lam)
        )
        return {name: value for each in found for name, value in each.items()}

    def shrunk(self, beta: Array, lam: float) -> Array:
        return np.any(
            [part.shrunk(beta, own) for part, own in with_strengths(self.penalty, self.parts, lam)],
            axis=0,
        )

    def followers(self, beta: Array) -> int:
        return max(part.followers(beta) for part in self.parts)

    def counted_df(self, beta: Array) -> float:
        """The kinks of all the parts hold together. A part's own count can only lower that."""
        counts = [part.df(beta) for part in self.parts if own_method(part.penalty, "df")]
        counts.append(np.nan if self._kinks is None else self._kinks.df(beta, self.noise))
        return float(np.fmin.reduce(counts))

    def on(self, rows: Array, choice: SolverChoice, stats: SolveStats) -> Self:
        fold = super().on(rows, choice, stats)
        return replace(fold, parts=[part.on_fold(rows, fold.start) for part in self.parts])

    @cached_property
    def _kinks(self) -> Kinks | None:
        beta = cp.Variable(len(self.units), name="beta")
        terms = [part.kinked_term(beta) for part in self.parts]
        if any(term is None for term in terms):
            return None
        return find_kinks(sum(terms), beta, sparse.eye_array(beta.size))


@dataclass(frozen=True)
class _Terms:
    """The parts' terms as one vector. Two are equal if they can share a compiled problem."""

    parts: tuple[tuple[Any, Any], ...]  # each one's `penalty` and `penalty_constraints`

    def __call__(self, named: Values) -> cp.Expression:
        return cp.hstack([term(named) for term, _ in self.parts])

    def constraints(self, named: Values) -> list[cp.Constraint]:
        """Give those of all the parts."""
        return [each for _, ties in self.parts if ties for each in ties(named)]
