"""Choose among the kernel's varying curves, along the path of its `Screen`."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..selection._curve_path import CurveCourse
from ..selection._path import Path, first_least
from ..selection._walk import DECADES
from ..solvers._chooser import Solvers
from ..support._runtime import parallel_map
from ..support._stats import Array
from ._screen import Screen


def kept_at(screen: Screen, lam: float, solvers: Solvers) -> Array:
    """Give a mask of the curves that stay at one λ above 0."""
    return (screen.solve(lam, solvers) > 0) | ~screen.penalised


def choose_curves(
    screen: Screen, solvers: Solvers, bic: Callable[[Array], float], n_jobs: int | None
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


class _ScreenCourse(CurveCourse[Array]):
    """It runs until every curve is in. A solution is the curves' norms."""

    def __init__(self, screen: Screen, solvers: Solvers) -> None:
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
