"""A penalty's path: the walk from the smallest model towards the full one, and the choice of λ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..atoms._keywords import keyword
from ..atoms._penalty import criterion_arguments, lam_values
from ..atoms._sums import written_out
from ..atoms.curve_penalties import Structure
from ..errors import ParameterError, SolverError
from ..support._arguments import is_number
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
    names : tuple of str
        Those of the columns of ``betas``.
    """

    lambdas: Array
    betas: Array
    df: Array
    bic: Array
    cv: Array | None
    best: int
    criterion: Array | None = None
    loss: Array | None = None
    names: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each λ, with its scores, whether it was chosen, and then ``betas``."""
        scores = {name: getattr(self, name) for name in ("df", "loss", "bic", "cv", "criterion")}
        scores["chosen"] = np.arange(len(self.lambdas)) == self.best
        known = pd.DataFrame({name: each for name, each in scores.items() if each is not None})
        table = pd.concat([known, pd.DataFrame(self.betas, columns=self.names or None)], axis=1)
        return table.set_axis(pd.Index(self.lambdas, name="lam"))

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=60, max_cols=20, float_format="{:.4g}".format)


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


class Tunable(ABC):
    """A penalised problem, as `choose` sees it.

    Attributes
    ----------
    penalty : penalty
    rule : str or callable
        That by which λ is to be chosen.
    least_loss : float
        The mean loss of an exact fit, with its rounding errors.
    """

    penalty: Any
    rule: Any
    least_loss = float(np.finfo(float).tiny)

    @abstractmethod
    def path(self, lambdas: Array | None) -> Path:
        """Solve at these λ, or along the whole path. It has no scores but BIC, and no choice."""

    @abstractmethod
    def auto(self, path: Path) -> Array:
        """Give the scores of the rule ``"auto"``."""

    @abstractmethod
    def held_out(self, lambdas: Array, folds: Array) -> Array:
        """Give each λ's mean loss on rows that its fit has not seen."""

    @abstractmethod
    def facts(self, lam: float) -> dict[str, Any]:
        """Give ``n``, ``p`` and the ``residuals`` at a λ of the path, for a user's criterion."""

    def allowed(self, df: Array) -> Array:
        """Mark the models that an information criterion may choose."""
        return np.ones(len(df), bool)


class Choice(NamedTuple):
    """The chosen candidate's position and λ, the name of the rule, and that candidate's path."""

    candidate: int
    lam: float
    rule: str
    path: Path | None


def choose(candidates: Sequence[Tunable], draw_folds: Callable[[], Array]) -> Choice:
    """Choose λ, and among the candidates that a `Tune` stands for."""
    first = candidates[0]
    strengths = [each.penalty.lam for each in candidates]
    if len(candidates) == 1 and is_number(strengths[0]):
        return Choice(0, float(strengths[0]), "given", None)
    grids = (lam_values([lam] if is_number(lam) else lam) for lam in strengths)
    paths = [each.path(grid) for each, grid in zip(candidates, grids, strict=True)]
    rule = "criterion" if callable(first.rule) else first.rule
    if rule != "criterion" and any(np.isnan(path.df).any() for path in paths):
        rule = "cv"
    folds = draw_folds() if rule == "cv" else np.empty(0)
    scored = [_scored(*each, rule, folds) for each in zip(candidates, paths, strict=True)]
    place = first_least(np.array([scores.min() for _, scores in scored]))
    path, scores = scored[place]
    path = replace(path, best=first_least(scores))
    return Choice(place, float(path.lambdas[path.best]), rule, path)


def _scored(problem: Tunable, path: Path, rule: str, folds: Array) -> tuple[Path, Array]:
    """Give the path with a rule's own scores in it, and the scores of which the least wins."""
    if rule == "cv":
        cv = problem.held_out(path.lambdas, folds)
        return replace(path, cv=cv), np.log(np.maximum(cv, problem.least_loss))
    if rule == "criterion":
        assert path.loss is not None
        rows = zip(path.lambdas.tolist(), path.loss.tolist(), path.df, path.betas, strict=True)
        values = (
            problem.facts(lam) | {"lam": lam, "loss": loss, "df": df, "beta": beta.copy()}
            for lam, loss, df, beta in rows
        )
        scores = np.array([_criterion_value(problem.rule, v, problem.penalty) for v in values])
        return replace(path, criterion=scores), scores
    if rule == "auto":
        path = replace(path, criterion=problem.auto(path))
    scores = path.bic if path.criterion is None else path.criterion
    return path, np.where(problem.allowed(path.df), scores, np.inf)


def _criterion_value(
    criterion: Callable[..., float], values: dict[str, Any], penalty: Any
) -> float:
    """Call a user's criterion with the values that it asks for, and check its answer."""
    names, lam = criterion_arguments(criterion), values["lam"]
    if "df" in names and np.isnan(values["df"]):
        raise ParameterError(
            f"criterion asks for df, which is not known for {written_out(penalty)}; give the "
            'penalty a method df(self, beta), or use lam="cv".'
        )
    try:
        score = criterion(**{name: values[name] for name in names})
    except Exception as error:
        raise ParameterError(f"criterion raised {error!r} at λ = {lam:g}.") from error
    if not (is_number(score) or (isinstance(score, float) and score == np.inf)):
        raise ParameterError(
            f"criterion must give a number, or infinity to rule a λ out; at λ = {lam:g} it "
            f"gave {score!r}."
        )
    return float(score)


# Walk a penalty from the smallest model towards the full one.
#
# A penalty on ``β`` and one on the curves take this same walk. Each describes itself as a `Course`.

DECADES = 12  # factors of 10 that are searched on either side of the first λ
_MARGIN = 3  # factors of 10 by which a path stays below a λ that the solver fails at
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
                if previous is not full:  # so strong a penalty is past the solver's accuracy
                    return lam / 10 ** max(unchanged + 1, _MARGIN)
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
