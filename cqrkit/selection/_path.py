"""A penalty's path, and the walk along it from the smallest model towards the full one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ..atoms._keywords import keyword
from ..atoms.curve_penalties import Structure
from ..errors import ParameterError, SolverError
from ..support._runtime import progress
from ..support._stats import Array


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


def first_least(scores: Array) -> int:
    """Give the position of the best score: among equals, that of the largest λ."""
    if np.isposinf(scores).all():
        raise ParameterError("criterion is infinite at every λ; let it allow at least one.")
    return int(np.argmax(scores <= scores.min() + 1e-9))


# Walk a penalty from the smallest model towards the full one.
#
# A penalty on ``β`` and one on the curves take this same walk. Each describes itself as a `Course`.

DECADES = 12  # factors of 10 that are searched on either side of the first λ
_SATURATED = 1e-4  # a relative change over a factor of 10, below which a larger λ does no more
_REPEATED = 1e-7  # a relative change that is a solver's tolerance

Solution = TypeVar("Solution")


class Course(ABC, Generic[Solution]):
    """A penalised problem, as the walk sees it."""

    per_decade: int  # steps to a factor of 10 in λ

    @abstractmethod
    def solve(self, lam: float) -> Solution:
        """Solve at one λ."""

    @abstractmethod
    def zeros(self, solution: Solution) -> Array:
        """Mark which of the penalised columns or curves are 0."""

    @abstractmethod
    def agree(self, one: Solution, other: Solution, tolerance: float) -> bool:
        """Whether two solutions are the same, relative to the unpenalised one's size."""

    @abstractmethod
    def is_last(self, steps: dict[float, Solution]) -> bool:
        """Whether the path ends after these steps, whose λ fall."""

    def walk(self, top: float) -> dict[float, Solution]:
        """Solve at falling λ. Of the first steps that share a solution, only the last is kept."""
        steps: dict[float, Solution] = {}
        with progress(4 * self.per_decade, "penalty path") as advance:
            for count in range(2 * DECADES * self.per_decade):
                lam = top * 10 ** (-count / self.per_decade)
                solution = self.solve(lam)
                if len(steps) == 1 and self._repeats(solution, next(iter(steps.values()))):
                    steps = {}
                steps[lam] = solution
                advance(1)
                if self.is_last(steps):
                    break
        return steps

    def saturating(self, first: float, full: Solution, patience: int) -> float:
        """Give a λ from ``first`` up, past which the model shrinks no further.

        There it is empty, or it has left ``full`` and then stayed put for ``patience`` decades.
        """
        lam = first
        previous = full
        unchanged = 0
        for _ in range(DECADES + patience):
            try:
                shrunk = self.solve(lam)
            except SolverError as error:
                if unchanged:  # so strong a penalty is past the solver's accuracy
                    return lam / 10 ** (unchanged + 1)
                error.add_note(f"This was at λ = {lam:g}. To keep λ smaller, give lam as a list.")
                raise
            moved = not self.agree(shrunk, full, _SATURATED)
            unchanged = unchanged + 1 if moved and self.agree(shrunk, previous, _SATURATED) else 0
            if self.zeros(shrunk).all() or unchanged == patience:
                return lam / 10**unchanged
            previous = shrunk
            lam *= 10
        return lam / 10 if moved else first

    def _repeats(self, one: Solution, other: Solution) -> bool:
        same_zeros = np.array_equal(self.zeros(one), self.zeros(other))
        return same_zeros and self.agree(one, other, _REPEATED)
