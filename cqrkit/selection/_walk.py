"""Walk a penalty from the smallest model towards the full one."""

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..solvers._regression import Answer
from ..support._limits import MAX_COLUMNS
from ..support._runtime import progress
from ..support._stats import Array
from ._criteria import Scorer
from ._penalised import Penalised, Solve

_PER_DECADE = 12
_DECADES = 12  # searched on either side of the first λ
_BEYOND_BEST = 10  # columns past twice the best model's, after which no better one is expected
_INTERPOLATING = 1e-3  # of the smallest model's loss


class Step(NamedTuple):
    """One point of a path."""

    lam: float
    answer: Answer
    df: float


def largest_model(problem: Penalised) -> float:
    """Give the most degrees of freedom that a chosen model may have.

    With crowded columns the loss falls to 0 as the rows run out, and its logarithm outweighs any
    charge for the columns. So a model may spend only half the rows.
    """
    if not problem.start.crowded:
        return np.inf
    exempt = int(np.count_nonzero(~problem.penalised))
    return exempt + min((len(problem.linear.weights) - exempt) // 2, MAX_COLUMNS)


def along(problem: Penalised, solve: Solve, lambdas: Array) -> list[Step]:
    """Solve at each of these λ."""
    steps = []
    with progress(len(lambdas), "penalty path") as advance:
        for lam in lambdas.tolist():
            answer = solve(lam)
            steps.append(Step(lam, answer, problem.df(answer.beta)))
            advance(1)
    return steps


def walk(problem: Penalised, solve: Solve, scorer: Scorer, rule: object) -> list[Step]:
    """Solve at falling λ, until the unpenalised fit or the largest model is reached.

    Without an unpenalised fit, it also ends far past the best model by ``"auto"`` or ``"hbic"``.
    """
    largest = largest_model(problem)
    end = problem.end(solve) if np.count_nonzero(problem.reachable) <= largest else None
    top = _saturating(problem, solve)
    steps: list[Step] = []
    with progress(4 * _PER_DECADE, "penalty path") as advance:
        for count in range(2 * _DECADES * _PER_DECADE):
            lam = top * 10 ** (-count / _PER_DECADE)
            answer = solve(lam)
            if len(steps) == 1 and _repeats(problem, answer.beta, steps[0].answer.beta):
                steps = []
            df = problem.df(answer.beta)
            if steps and df > largest:
                break
            steps.append(Step(lam, answer, df))
            advance(1)
            spent = lam < steps[0].lam / 10 ** (6 + problem.decades)
            if end is not None:
                whole = bool(np.count_nonzero(answer.beta) >= np.count_nonzero(end.beta))
                whole = whole and not df < problem.df(end.beta)
                if (whole or spent) and _as_good(scorer, answer, end):
                    break
            elif (
                spent
                or _interpolates(scorer, steps)
                or (rule in ("auto", "hbic") and _far_past_best(problem, scorer, str(rule), steps))
            ):
                break
    return steps


def smallest(problem: Penalised, solve: Solve) -> Step:
    """Give the step at which a whole path starts."""
    return along(problem, solve, np.array([_saturating(problem, solve)]))[0]


def by_auto(scorer: Scorer, steps: list[Step]) -> Array:
    """Give the scores of ``"auto"``, for steps that start at the smallest model."""
    rows = [(scorer.loss(step.answer), step.answer.beta, step.df) for step in steps]
    return scorer.auto(*map(np.array, zip(*rows, strict=True)))


def _as_good(scorer: Scorer, answer: Answer, end: Answer) -> bool:
    """Whether two losses differ by under a hundredth of what BIC charges for a coefficient."""
    near = 0.01 * max(abs(np.log(scorer.n)), 1) / scorer.n
    return bool(abs(np.log(scorer.loss(answer) / scorer.loss(end))) <= near)


def _interpolates(scorer: Scorer, steps: list[Step]) -> bool:
    """Whether the fit is exact or, where no df warns of that, nearly so."""
    loss = scorer.loss(steps[-1].answer)
    if np.isnan(steps[-1].df):
        return loss <= _INTERPOLATING * scorer.loss(steps[0].answer)
    return loss <= scorer.floor


def _far_past_best(problem: Penalised, scorer: Scorer, rule: str, steps: list[Step]) -> bool:
    """Whether the model has outgrown the lasso's, and by far the best one so far."""
    if not steps[-1].df > np.count_nonzero(problem.start.reference.beta):
        return False
    by_hbic = (scorer.hbic(step.answer, step.df) for step in steps)
    best = steps[np.argmin(by_auto(scorer, steps) if rule == "auto" else list(by_hbic))]
    exempt = np.count_nonzero(~problem.penalised)
    return bool(steps[-1].df - exempt > 2 * (best.df - exempt) + _BEYOND_BEST)


def _repeats(problem: Penalised, beta: Array, first: Array) -> bool:
    """Whether the path has yet to leave its first answer, but for a solver's tolerance."""
    return np.array_equal(beta == 0, first == 0) and problem.agree(beta, first, 1e-7)


def _first_guess(problem: Penalised) -> float:
    """Give a power of 10 at which the penalty weighs about as much as the loss."""
    if problem.penalty.standardize:
        return 1.0
    linear = problem.linear
    loss = linear.weights.sum() * linear.loss.q * linear.loss.size_at(problem.start.scale)
    powers = 10.0 ** np.arange(-4 * _DECADES, 4 * _DECADES)
    enough = (lam for lam in powers if problem.value(lam) >= loss)
    return float(next(enough, 1.0))


def _saturating(problem: Penalised, solve: Solve) -> float:
    """Give a λ past which the model shrinks no further."""
    lam = first = _first_guess(problem)
    full = previous = problem.start.reference.beta
    unchanged = 0
    patience = 2 + problem.decades  # columns leave at λ as far apart as their scales are
    for _ in range(_DECADES + patience):
        try:
            shrunk = solve(lam).beta
        except SolverError as error:
            if not unchanged:
                error.add_note(f"This was at λ = {lam:g}. To keep λ smaller, give lam as a list.")
                raise
            return lam / 10 ** (unchanged + 1)  # so strong a penalty is past the solver's accuracy
        moved = not problem.agree(shrunk, full, 1e-4)
        unchanged = unchanged + 1 if moved and problem.agree(shrunk, previous, 1e-4) else 0
        if not shrunk[problem.penalised].any() or unchanged == patience:
            return lam / 10**unchanged
        previous = shrunk
        lam *= 10
    return lam / 10 if moved else first
