"""The first estimate, which weights a penalty, and the lasso that gives one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from ..atoms._keywords import keyword
from ..atoms._reweighting import Grouping, Weights
from ..atoms._sums import BasePenalty
from ..atoms._traits import is_check_loss
from ..data import Data
from ..errors import ParameterError
from ..problems._regression import Regression
from ..problems._user_terms import UserTerms
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._solver import SolveStats
from ..support._arguments import positions, vector
from ..support._identification import is_crowded
from ..support._stats import Array, location_scale, mean_sd
from ..theory._variance import level_covariance
from ._columns import WeightedProblem, slopes_around, weighted_solver

_ROWS_TO_A_STRAY = 10  # the lasso lets in about one column of noise for this many rows
_MOST_STRAYS = 50
_MOST_ROUNDS = 40  # of estimating the scores' spread
_SETTLED = 0.95


@dataclass(frozen=True)
class Start:
    """What a selection starts from.

    Attributes
    ----------
    beta : ndarray of shape (p,)
        The first estimate.
    source : "unpenalised", "lasso" or "given"
    reference : Answer
        The unpenalised fit or, if the columns are crowded, the lasso.
    scale : float
        A robust, positive scale of the reference's residuals.
    crowded : bool
        Whether the columns are too many for the unpenalised fit to be well determined.
    """

    beta: Array
    source: Literal["unpenalised", "lasso", "given"]
    reference: Answer
    scale: float
    crowded: bool


def starts_sparse(data: Data, penalty: BasePenalty | None) -> bool:
    """Whether the lasso stands in for the unpenalised fit, and the high-dimensional BIC for BIC."""
    if penalty is None or keyword(penalty, "initial") == "unpenalised":
        return False
    return is_crowded(data)


def given_initial(initial: Any, names: Sequence[str]) -> Array | None:
    """Give the user's first estimate, or None if ``initial`` holds none."""
    if isinstance(initial, str | Start):
        return None
    if isinstance(initial, Mapping):
        values = np.zeros(len(names))
        values[positions("initial", list(initial), names)] = list(initial.values())
        return values
    if len(initial) != len(names):
        raise ParameterError(
            f"initial has {len(initial)} values and the model has {len(names)} linear columns; "
            "give one for each, the exempt ones included."
        )
    return vector(initial)


def lasso(
    linear: Regression,
    penalised: Array,
    least_scale: float,
    choice: SolverChoice,
    stats: SolveStats,
) -> Answer:
    """Fit a lasso that is weak enough to keep every column that matters, and a few more.

    A column of noise pulls with a standard deviation that follows from the scores' spread, so the
    strength is a normal quantile times that. A check loss's scores have a known spread. For other
    losses it is estimated in turn with the fit, as in the scaled lasso. Constraints play no part.
    """
    rows = len(linear.weights)
    count = np.count_nonzero(penalised)
    plain = replace(linear, user=UserTerms("select"))
    spreads = mean_sd(linear.design, linear.weights)[1]
    problem = WeightedProblem(plain, spreads, Grouping([]), least_scale)
    solver = weighted_solver(problem, True, choice, stats)
    strays = min(rows / _ROWS_TO_A_STRAY, _MOST_STRAYS, count / 2)
    level = -ndtri(strays / (2 * count)) * np.linalg.norm(linear.weights)

    def solve(spread: float) -> Answer:
        return solver.solve(Weights(np.where(penalised, level * spread, 0.0), np.empty(0)))

    loss = linear.loss
    if is_check_loss(loss):
        return solve(float(np.sqrt(loss.weights @ level_covariance(loss.taus) @ loss.weights)))
    answer = solve(np.inf)
    spread = np.inf
    for _ in range(_MOST_ROUNDS):
        last = spread
        spread = _score_spread(linear, answer, least_scale)
        if spread > _SETTLED * last or residual_scale(linear, answer, 0.0) <= least_scale:
            break
        answer = solve(spread)
    return answer


def residual_scale(linear: Regression, answer: Answer, least_scale: float) -> float:
    """Give a robust scale of a sparse fit's residuals, without those that it has fitted away."""
    residuals = linear.residuals_at(*answer).mean(axis=1)
    centre = location_scale(residuals, linear.weights)[0]
    spent = min(np.count_nonzero(answer.beta) // linear.loss.q, len(residuals) // 2)
    rest = np.argsort(np.abs(residuals - centre))[spent:]
    return max(location_scale(residuals[rest], linear.weights[rest], least_scale)[1], least_scale)


def _score_spread(linear: Regression, answer: Answer, least_scale: float) -> float:
    """Give the root mean square of the rows' scores, allowing for the coefficients fitted."""
    scale = residual_scale(linear, answer, least_scale)
    below, above = slopes_around(linear.loss, linear.residuals_at(*answer), scale)
    squares = np.average((below + above).sum(axis=1) ** 2 / 4, weights=linear.weights)
    spent = np.count_nonzero(answer.beta) / len(linear.weights)
    return float(np.sqrt(squares / max(1 - spent, 0.1)))
