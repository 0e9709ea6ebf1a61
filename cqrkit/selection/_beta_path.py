"""The path of a penalty on ``β``: where it starts and ends, and its scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._solver import SolveStats
from ..support._arguments import MAX_COLUMNS
from ..support._runtime import progress
from ..support._stats import Array
from ._criteria import Scorer
from ._path import DECADES, Course, Path, Tunable, asked_rule, first_least
from ._penalised import Penalised

_BEYOND_BEST = 10  # columns past twice the best model's, after which no better one is expected
_INTERPOLATING = 1e-3  # of the smallest model's loss


def best_by_auto(problem: Penalised, scorer: Scorer, path: Path) -> int:
    """Give the position that ``"auto"`` would choose on a whole path whose losses are known."""
    assert path.loss is not None
    scores = scorer.auto(path.loss, path.betas, path.df)
    return first_least(np.where(_within_limit(problem, path.df), scores, np.inf))


def _within_limit(problem: Penalised, df: Array) -> Array:
    """Mark the models that are not too large for the rows."""
    return df <= max(largest_model(problem), df.min())


def largest_model(problem: Penalised) -> float:
    """Give the most degrees of freedom that a chosen model may have.

    With crowded columns the loss falls to 0 as the rows run out, and its logarithm outweighs any
    charge for the columns. So a model may spend only half the rows.
    """
    if not problem.start.crowded:
        return np.inf
    exempt = int(np.count_nonzero(~problem.penalised))
    return exempt + min((len(problem.linear.weights) - exempt) // 2, MAX_COLUMNS)


@dataclass(frozen=True)
class _Step:
    """One point of the path."""

    problem: Penalised
    lam: float
    answer: Answer

    @cached_property
    def df(self) -> float:
        return self.problem.df(self.answer.beta)


def _by_auto(scorer: Scorer, steps: list[_Step]) -> Array:
    """Give the scores of ``"auto"``, for steps that start at the smallest model."""
    rows = [(scorer.loss(step.answer), step.answer.beta, step.df) for step in steps]
    return scorer.auto(*map(np.array, zip(*rows, strict=True)))


class BetaCourse(Course[_Step], Tunable):
    """It runs to the unpenalised fit, or to the largest model that the rows allow.

    Without an unpenalised fit, it also ends far past the best model by ``"auto"`` or ``"hbic"``.
    """

    per_decade = 12

    def __init__(
        self,
        problem: Penalised,
        scorer: Callable[[], Scorer],
        choice: SolverChoice,
        stats: SolveStats,
    ) -> None:
        self.penalty = problem.penalty
        self.rule = asked_rule(problem.penalty)
        self._is_high_dimensional = self.rule == "hbic" or problem.start.crowded
        if self.rule == "bic" and self._is_high_dimensional:
            self.rule = "hbic"
        self._problem = problem
        self._make_scorer = scorer  # a given λ needs none
        self._options = choice, stats
        self._solve = problem.solver(choice, stats)
        self._largest = largest_model(problem)
        self._end: Answer | None = None  # the unpenalised fit, if the path can reach it
        self._steps: dict[float, _Step] = {}  # of the path

    @cached_property
    def _scorer(self) -> Scorer:
        return self._make_scorer()

    def solve(self, lam: float) -> _Step:
        return self._steps.get(lam) or _Step(self._problem, lam, self._solve(lam))

    def path(self, lambdas: Array | None) -> Path:
        scorer = self._scorer
        self.least_loss = scorer.floor / scorer.n
        steps = self._whole() if lambdas is None else self._along(lambdas)
        self._steps = {step.lam: step for step in steps}
        information = scorer.hbic if self._is_high_dimensional else scorer.bic
        return Path(
            lambdas=np.array(list(self._steps)),
            betas=np.array([step.answer.beta for step in steps]),
            df=np.array([step.df for step in steps]),
            bic=np.array([information(step.answer, step.df) for step in steps]),
            cv=None,
            best=0,
            loss=np.array([scorer.loss(step.answer) for step in steps]),
            names=tuple(self._problem.names),
        )

    def auto(self, path: Path) -> Array:
        steps = list(self._steps.values())
        first = steps[0] if isinstance(self.penalty.lam, str) else self.solve(self._top())
        return _by_auto(self._scorer, [first, *steps])[1:]

    def held_out(self, lambdas: Array, folds: Array) -> Array:
        return self._scorer.held_out(lambdas.tolist(), folds, *self._options)

    def facts(self, lam: float) -> dict[str, Any]:
        residuals = self._problem.linear.residuals_at(*self.solve(lam).answer)
        return {
            "n": self._scorer.n,
            "p": int(self._problem.penalised.sum()),
            "residuals": residuals,
        }

    def allowed(self, df: Array) -> Array:
        return _within_limit(self._problem, df)

    def zeros(self, solution: _Step) -> Array:
        return solution.answer.beta[self._problem.penalised] == 0

    def agree(self, one: _Step, other: _Step, tolerance: float) -> bool:
        return self._problem.agree(one.answer.beta, other.answer.beta, tolerance)

    def _along(self, lambdas: Array) -> list[_Step]:
        """Solve at each of these λ."""
        steps = []
        with progress(len(lambdas), "penalty path") as advance:
            for lam in lambdas.tolist():
                steps.append(self.solve(lam))
                advance(1)
        return steps

    def _whole(self) -> list[_Step]:
        """Solve at falling λ, from the smallest model on."""
        if np.count_nonzero(self._problem.reachable) <= self._largest:
            self._end = self._problem.end(self._solve)
        steps = list(self.walk(self._top()).values())
        return steps[:-1] if self._is_too_large(steps) else steps

    def _top(self) -> float:
        """Give the λ at which a whole path starts."""
        problem = self._problem
        full = _Step(problem, 0.0, problem.start.reference)
        patience = 2 + problem.decades  # columns leave at λ as far apart as their scales are
        return self.saturating(_first_guess(problem), full, patience)

    def is_last(self, steps: dict[float, _Step]) -> bool:
        problem, end = self._problem, self._end
        path = list(steps.values())
        last = path[-1]
        if self._is_too_large(path):
            return True
        spent = last.lam < path[0].lam / 10 ** (6 + problem.decades)
        if end is None:
            return spent or _interpolates(self._scorer, path) or self._is_far_past_best(path)
        whole = bool(np.count_nonzero(last.answer.beta) >= np.count_nonzero(end.beta))
        whole = whole and not last.df < problem.df(end.beta)
        return (whole or spent) and _as_good(self._scorer, last.answer, end)

    def _is_too_large(self, steps: list[_Step]) -> bool:
        return len(steps) > 1 and steps[-1].df > self._largest

    def _is_far_past_best(self, steps: list[_Step]) -> bool:
        """Whether the model has outgrown the lasso's, and by far the best one so far."""
        problem, scorer = self._problem, self._scorer
        if self.rule not in ("auto", "hbic"):
            return False
        if not steps[-1].df > np.count_nonzero(problem.start.reference.beta):
            return False
        by_hbic = (scorer.hbic(step.answer, step.df) for step in steps)
        best = steps[np.argmin(_by_auto(scorer, steps) if self.rule == "auto" else list(by_hbic))]
        exempt = np.count_nonzero(~problem.penalised)
        return bool(steps[-1].df - exempt > 2 * (best.df - exempt) + _BEYOND_BEST)


def _as_good(scorer: Scorer, answer: Answer, end: Answer) -> bool:
    """Whether two losses differ by under a hundredth of what BIC charges for a coefficient."""
    near = 0.01 * max(abs(np.log(scorer.n)), 1) / scorer.n
    return bool(abs(np.log(scorer.loss(answer) / scorer.loss(end))) <= near)


def _interpolates(scorer: Scorer, steps: list[_Step]) -> bool:
    """Whether the fit is exact or, where no df warns of that, nearly so."""
    loss = scorer.loss(steps[-1].answer)
    if np.isnan(steps[-1].df):
        return loss <= _INTERPOLATING * scorer.loss(steps[0].answer)
    return loss <= scorer.floor


def _first_guess(problem: Penalised) -> float:
    """Give a power of 10 at which the penalty weighs about as much as the loss."""
    if problem.penalty.standardize:
        return 1.0
    linear = problem.linear
    loss = linear.weights.sum() * linear.loss.q * linear.loss.size_at(problem.start.scale)
    powers = 10.0 ** np.arange(-4 * DECADES, 4 * DECADES)
    enough = (lam for lam in powers if problem.value(lam) >= loss)
    return float(next(enough, 1.0))
