"""A penalty's path, and the choice of λ along it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..atoms._keywords import keyword
from ..atoms._penalty import lam_values
from ..atoms.curve_penalties import Structure
from ..errors import ParameterError
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._stats import SolveStats
from ..support._stats import Array
from ._criteria import Scorer
from ._penalised import Penalised
from ._walk import along, by_auto, largest_model, smallest, walk


@dataclass(frozen=True)
class Path:
    """The solutions along a penalty's path, from the largest λ to the smallest.

    Attributes
    ----------
    lambdas : ndarray of shape (L,)
    betas : ndarray of shape (L, p)
        The coefficients or, for a penalty on the curves, each curve's norm.
    df : ndarray of shape (L,)
        The degrees of freedom: for most penalties the count of nonzero coefficients. On a path of
        curves they are those of all the varying curves, except that `CurveLasso` and the kernel
        smoother count the curves. NaN if they are not known.
    bic : ndarray of shape (L,)
        ``log(loss) + df log(n) / n``, or the high-dimensional BIC where that is the rule or the
        columns are too many for the rows. For curves, see `CurveSelectStage`.
    cv : ndarray of shape (L,), or None
        The mean held-out loss, when λ is chosen by cross-validation.
    best : int
        The position of the chosen λ.
    criterion : ndarray of shape (L,), or None
        The scores of ``"auto"`` or of the user's criterion, when that chooses λ.
    loss : ndarray of shape (L,), or None
        The sum of the losses, as the scores see it. A kernel's path of curves has none.
    """

    lambdas: Array
    betas: Array
    df: Array
    bic: Array
    cv: Array | None
    best: int
    criterion: Array | None = None
    loss: Array | None = None


def asked_rule(penalty: Any) -> Any:
    """Give the word or the function by which the penalty asks for λ to be chosen."""
    criterion = keyword(penalty, "criterion")
    if criterion is not None:
        return criterion
    if isinstance(penalty.lam, str):
        return penalty.lam
    return "auto" if isinstance(penalty, Structure) else "bic"


def choose(
    problem: Penalised,
    scorer: Scorer,
    draw_folds: Callable[[], Array],
    choice: SolverChoice,
    stats: SolveStats,
) -> tuple[Path, Answer, str]:
    """Give the path, the answer at its best λ, and the name of the rule that chose it."""
    rule = asked_rule(problem.penalty)
    high_dimensional = rule == "hbic" or problem.start.crowded
    if rule in ("bic", "hbic"):
        rule = "hbic" if high_dimensional else "bic"
    solve = problem.solver(choice, stats)
    grid = lam_values(problem.penalty.lam)
    steps = walk(problem, solve, scorer, rule) if grid is None else along(problem, solve, grid)

    lambdas = [step.lam for step in steps]
    df = np.array([step.df for step in steps])
    information = scorer.hbic if high_dimensional else scorer.bic
    bic = np.array([information(step.answer, step.df) for step in steps])
    cv = given = None
    if callable(rule):
        scores = given = np.array(
            [scorer.given(rule, each.answer, each.df, each.lam) for each in steps]
        )
        rule = "criterion"
    elif rule == "cv" or np.isnan(df).any():
        cv = scorer.held_out(lambdas, draw_folds(), choice, stats)
        scores = np.log(np.maximum(cv, scorer.floor / scorer.n))
        rule = "cv"
    else:
        if rule == "auto":
            first = steps[0] if grid is None else smallest(problem, solve)
            given = by_auto(scorer, [first, *steps])[1:]
        scores = _within_limit(problem, df, bic if given is None else given)
    best = first_least(scores)
    betas = np.array([step.answer.beta for step in steps])
    losses = np.array([scorer.loss(step.answer) for step in steps])
    path = Path(np.array(lambdas), betas, df, bic, cv, best, given, losses)
    return path, steps[best].answer, rule


def best_by_auto(problem: Penalised, scorer: Scorer, path: Path) -> int:
    """Give the position that ``"auto"`` would choose on a whole path whose losses are known."""
    assert path.loss is not None
    scores = scorer.auto(path.loss, path.betas, path.df)
    return first_least(_within_limit(problem, path.df, scores))


def _within_limit(problem: Penalised, df: Array, scores: Array) -> Array:
    """Rule out the models that are too large for the rows."""
    return np.where(df > max(largest_model(problem), df.min()), np.inf, scores)


def first_least(scores: Array) -> int:
    """Give the position of the best score: among equals, that of the largest λ."""
    if np.isposinf(scores).all():
        raise ParameterError("criterion is infinite at every λ; let it allow at least one.")
    return int(np.argmax(scores <= scores.min() + 1e-9))
