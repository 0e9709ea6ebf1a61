"""Choose among the varying curves, along the path of a penalty on whole curves."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from ..atoms._keywords import given_keywords, keyword
from ..atoms._penalty import Penalty
from ..atoms._traits import growth, pulled_in
from ..atoms.curve_penalties import CurveLasso, CurvePenalty, Structure
from ..atoms.losses import Loss
from ..atoms.penalties import ConcavePenalty, ConvexPenalty, GroupLasso
from ..data import Data
from ..errors import ParameterError
from ..selection._own_methods import has_own_expression, own_method
from ..selection._path import Path, asked_rule, first_least
from ..selection._walk import DECADES, Course, Solution
from ..solvers._chooser import Solvers
from ..support._arguments import instance, is_number, is_word, not_exempt
from ..support._runtime import parallel_map
from ..support._stats import Array

_HALVINGS = 5  # of a step of the path in which several curves enter


class CurveScreen(Protocol):
    """A smoother's group lasso on its varying curves."""

    penalised: Array  # a mask of the curves
    sizes: Array  # their norms without the penalty, in residual scales

    def lambda_max(self) -> float:
        """Give the λ from which, without constraints, every penalised curve is 0."""

    def solve(self, lam: float, solvers: Solvers) -> Array:
        """Give each curve's norm: exactly 0 for those that are dropped."""


def suits_windows(penalty: Any) -> bool:
    """Whether the kernel smoother can take this as its penalty on the curves."""
    if not isinstance(penalty, ConcavePenalty):
        return not isinstance(penalty, Structure | Penalty)
    is_plain = penalty.steps == 1 and penalty.standardize and keyword(penalty, "criterion") is None
    return is_plain and (is_number(penalty.lam) or is_word(penalty.lam, "bic"))


def validate_curve_penalty(argument: str, penalty: Any, in_windows: bool) -> CurvePenalty:
    """Give a penalty that can act on whole curves, with the kernel smoother or with splines."""
    name = type(penalty).__name__
    if not isinstance(penalty, Structure | ConcavePenalty | ConvexPenalty):
        instance(argument, penalty, CurveLasso, "CurveLasso()")
    options = [each for each in given_keywords(penalty) if each != "criterion"]
    options += ['lam="hbic"'] * (asked_rule(penalty) == "hbic")
    if isinstance(penalty, ConcavePenalty):
        options += ["an expression of its own"] * has_own_expression(penalty)
        options += [each for each in ("constraints", "df") if own_method(penalty, each)]
    if isinstance(penalty, GroupLasso):
        raise ParameterError(f"GroupLasso acts on linear columns; as {argument}, use CurveLasso.")
    if options:
        raise ParameterError(
            f"As {argument}, {name} acts on one whole curve at a time, so it cannot take "
            f"{' or '.join(options)}. Drop that, or subclass ConvexPenalty."
        )
    if in_windows and not suits_windows(penalty):
        raise ParameterError(
            f"The kernel smoother takes CurveLasso, or a one-step concave penalty whose λ is a "
            f'number or "bic". For this {name}, use smoother="spline".'
        )
    return penalty


def penalised_curves(penalty: CurvePenalty, data: Data) -> Array:
    """Give a mask of the varying columns that the penalty acts on."""
    penalised = not_exempt(penalty.exempt, data.x_names)
    if not penalised.any():
        raise ParameterError(
            "The curve penalty has no varying column to act on; drop it, or exempt fewer."
        )
    return penalised


def kept_at(screen: CurveScreen, lam: float, solvers: Solvers) -> Array:
    """Give a mask of the curves that stay at one λ above 0."""
    return (screen.solve(lam, solvers) > 0) | ~screen.penalised


def choose_curves(
    screen: CurveScreen, solvers: Solvers, bic: Callable[[Array], float], n_jobs: int | None
) -> tuple[Array, Path]:
    """Give the mask of curves with the least ``bic`` among those on the path, and the path."""
    course = _ScreenCourse(screen, solvers)
    lambdas = course.lambdas(course.top())
    norms = np.array([course.solve(lam) for lam in lambdas.tolist()])
    sets = (norms > 0) | ~screen.penalised
    distinct, back = np.unique(sets, axis=0, return_inverse=True)
    found = parallel_map(bic, list(distinct), n_jobs=n_jobs, label="sets of curves")
    scores = np.array(list(found))[back.ravel()]
    path = Path(lambdas, norms, sets.sum(axis=1), scores, None, first_least(scores))
    return sets[path.best], path


def misfit(loss: Loss, data: Data, levels: Array, centre: Array, scale: float) -> float:
    """Give BIC's first term, ``(2 / k) log(loss)``, where the loss grows as a power ``k``.

    ``levels`` is the fit to be scored. Outliers are judged by ``centre``, the fit with every curve,
    whose residuals have this scale.
    """
    response = pulled_in(loss, data.y, centre, scale)
    total = (data.weights @ loss.value_at(response[:, None] - levels)).sum()
    least = data.n * loss.q * loss.size_at(data.rounding)
    return float(2 / growth(loss, scale) * np.log(max(total, least)))


class CurveCourse(Course[Solution]):
    """The walk of a penalty on curves. Few curves enter, so its steps are long, and then split."""

    per_decade = 6

    @abstractmethod
    def count(self, lam: float) -> int:
        """Count the curves, or the parts of them, that are not 0."""

    def best_count(self, lambdas: Iterable[float]) -> int | None:
        """Give `count` for the best of these λ, if they can be scored as the walk goes."""
        return None

    def lambdas(self, top: float) -> Array:
        """Walk, and split each step in which several curves enter: all, or those by the best."""
        counts = {lam: self.count(lam) for lam in self.walk(top)}
        for _ in range(_HALVINGS):
            best = self.best_count(counts)
            for low, high in pairwise(sorted(counts)):
                if counts[low] > counts[high] + 1 and best in (None, counts[low], counts[high]):
                    middle = float(np.sqrt(low * high))
                    counts[middle] = self.count(middle)
        return np.array(sorted(counts, reverse=True))


class _ScreenCourse(CurveCourse[Array]):
    """It runs until every curve is in. A solution is the curves' norms."""

    def __init__(self, screen: CurveScreen, solvers: Solvers) -> None:
        self._screen = screen
        self._norms = cache(lambda lam: screen.solve(lam, solvers))

    def solve(self, lam: float) -> Array:
        return self._norms(lam)

    def zeros(self, solution: Array) -> Array:
        return solution[self._screen.penalised] == 0

    def agree(self, one: Array, other: Array, tolerance: float) -> bool:
        return bool(np.allclose(one, other, rtol=tolerance, atol=0))

    def count(self, lam: float) -> int:
        return int(np.count_nonzero(~self.zeros(self.solve(lam))))

    def top(self) -> float:
        """Give the λ with the fewest curves. The screen knows it, unless constraints bind."""
        top = 1.1 * max(self._screen.lambda_max(), 1e-12)
        if self.count(top):  # constraints hold some curve away from 0, for a while or for good
            return min((top * 10**k for k in range(5)), key=self.count)
        return top

    def is_last(self, steps: dict[float, Array]) -> bool:
        lam = min(steps)
        least = max(1e-4 * self._screen.sizes.min() ** 2, max(steps) / 10**DECADES)
        return bool(lam <= least or not self.zeros(steps[lam]).any())
