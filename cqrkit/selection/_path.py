"""Walk a penalty from the empty model to the full one, and score each λ."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolverError
from ..problems._outliers import winsorise
from ..problems._regression import Regression
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer, RegressionSolver
from ..solvers._stats import SolveStats
from ..support._folds import over_folds
from ..support._runtime import progress
from ..support._stats import Array
from ._penalised import Penalised

_PER_DECADE = 12
_DECADES = 12  # searched on either side of the first λ


@dataclass(frozen=True)
class Path:
    """The solutions along a penalty's path, from the largest λ to the smallest.

    Attributes
    ----------
    lambdas : ndarray of shape (L,)
    betas : ndarray of shape (L, p)
        The coefficients or, for a penalty on the curves, each curve's norm.
    df : ndarray of shape (L,)
        The count of nonzero coefficients, or of curves.
    bic : ndarray of shape (L,)
        ``log(loss) + df log(n) / n``. For curves, see `CurveSelectStage`.
    cv : ndarray of shape (L,), or None
        The mean held-out loss, when λ is chosen by cross-validation.
    best : int
        The position of the chosen λ.
    """

    lambdas: Array
    betas: Array
    df: Array
    bic: Array
    cv: Array | None
    best: int


def walk(
    problem: Penalised,
    full: Answer,
    scale: float,
    choice: SolverChoice,
    stats: SolveStats,
    folds: Array | None,
) -> tuple[Path, Answer]:
    """Give the path and the answer at its best λ, by BIC or, given folds, by cross-validation.

    ``full`` is the unpenalised answer, and ``scale`` the scale of its residuals.
    """
    scored, solver = _for_scores(problem.linear, full, scale), problem.solver(choice, stats)
    n = scored.weights.sum()
    floor = n * scored.loss.q * scored.loss.size_at(problem.least_scale)
    known: dict[bytes, float] = {}

    def log_loss(answer: Answer) -> float:
        if (key := np.concatenate(answer).tobytes()) not in known:
            known[key] = float(np.log(max(scored.total_loss(*answer), floor)))
        return known[key]

    # The selection may have constraints or terms that the refit lacks.
    end = problem.solve(solver, 0.0) if problem.linear.user else full
    near = 0.01 * max(abs(np.log(n)), 1) / n  # a hundredth of what BIC charges for a coefficient
    top = _saturating(problem, solver, scale)
    lambdas, answers = list[float](), list[Answer]()
    with progress(4 * _PER_DECADE, "penalty path") as advance:
        for step in range(2 * _DECADES * _PER_DECADE):
            lam = top * 10 ** (-step / _PER_DECADE)
            answer = problem.solve(solver, lam)
            if len(answers) == 1 and _repeats(problem, answer.beta, answers[0].beta):
                lambdas, answers = [], []
            lambdas.append(lam)
            answers.append(answer)
            advance(1)
            whole = np.count_nonzero(answer.beta) >= np.count_nonzero(end.beta)
            spent = lam < lambdas[0] / 10 ** (6 + problem.decades)
            if abs(log_loss(answer) - log_loss(end)) <= near and (whole or spent):
                break
    df = np.array([problem.df(beta) for _, beta in answers])
    bic = np.array([log_loss(answer) for answer in answers]) + df * np.log(n) / n
    cv = None if folds is None else _held_out(problem, scored, lambdas, folds, choice, stats)
    score = bic if cv is None else np.log(np.maximum(cv, floor / n))
    best = first_least(score)
    betas = np.array([beta for _, beta in answers])
    return Path(np.array(lambdas), betas, df, bic, cv, best), answers[best]


def _repeats(problem: Penalised, beta: Array, first: Array) -> bool:
    """Whether the path has yet to leave its first answer, but for a solver's tolerance."""
    return np.array_equal(beta == 0, first == 0) and problem.agree(beta, first, 1e-7)


def first_least(scores: Array) -> int:
    """Give the position of the best score: among equals, that of the largest λ."""
    return int(np.argmax(scores <= scores.min() + 1e-9))


def _for_scores(linear: Regression, full: Answer, scale: float) -> Regression:
    """One gross outlier would add a huge constant to the loss, and so flatten its logarithm."""
    if not linear.loss.is_robust_at(scale):
        return linear
    fit = linear.design @ full.beta + np.median(full.intercepts)
    return replace(linear, response=winsorise(linear.response, fit[:, None], scale))


def _first_guess(problem: Penalised, scale: float) -> float:
    """Give a power of 10 at which the penalty weighs about as much as the loss."""
    if problem.penalty.standardize:
        return 1.0
    linear = problem.linear
    loss = linear.weights.sum() * linear.loss.q * linear.loss.size_at(scale)
    powers = 10.0 ** np.arange(-4 * _DECADES, 4 * _DECADES)
    enough = (lam for lam in powers if problem.value(lam) >= loss)
    return float(next(enough, 1.0))


def _saturating(problem: Penalised, solver: RegressionSolver, scale: float) -> float:
    """Give a λ past which the model shrinks no further."""
    lam = first = _first_guess(problem, scale)
    previous, unchanged = problem.start, 0
    patience = 2 + problem.decades  # columns leave at λ as far apart as their scales are
    for _ in range(_DECADES + patience):
        try:
            shrunk = problem.solve(solver, lam)[1]
        except SolverError:
            if not unchanged:
                raise
            return lam / 10 ** (unchanged + 1)  # so strong a penalty is past the solver's accuracy
        moved = not problem.agree(shrunk, problem.start, 1e-4)
        unchanged = unchanged + 1 if moved and problem.agree(shrunk, previous, 1e-4) else 0
        if not shrunk[problem.penalised].any() or unchanged == patience:
            return lam / 10**unchanged
        previous, lam = shrunk, 10 * lam
    return lam / 10 if moved else first


def _held_out(
    problem: Penalised,
    scored: Regression,
    lambdas: list[float],
    folds: Array,
    choice: SolverChoice,
    stats: SolveStats,
) -> Array:
    def losses(held: Array) -> list[float]:
        trained, left_out = problem.on(~held, choice, stats), scored.on_rows(held)
        solver = trained.solver(choice, stats)
        return [left_out.total_loss(*trained.solve(solver, lam)) for lam in lambdas]

    totals = over_folds(losses, folds, n_jobs=1, label="cross-validating λ")
    return np.sum(totals, axis=0) / scored.weights.sum()
