"""Walk a penalty on whole curves, from the fewest curves to all of them."""

from itertools import pairwise
from typing import Protocol

import numpy as np

from ..solvers._chooser import Solvers
from ..support._runtime import progress
from ..support._stats import Array

_PER_DECADE = 6
_DECADES = 12
_HALVINGS = 5  # of a step of the path in which several curves enter


class CurveScreen(Protocol):
    """A smoother's group lasso on its varying curves."""

    penalised: Array  # a mask of the curves
    sizes: Array  # their norms without the penalty, in residual scales

    def emptying(self) -> float:
        """Give the λ from which, without constraints, every penalised curve is 0."""

    def solve(self, lam: float, solvers: Solvers) -> Array:
        """Give each curve's norm: exactly 0 for those that are dropped."""


def walk_curves(screen: CurveScreen, solvers: Solvers) -> tuple[Array, Array]:
    """Give falling λ, from the fewest curves to all of them, and the curves' norms at each."""
    found: dict[float, Array] = {}

    def count(lam: float) -> int:
        if lam not in found:
            found[lam] = screen.solve(lam, solvers)
            advance(1)
        return int(np.count_nonzero(found[lam][screen.penalised]))

    top = 1.1 * max(screen.emptying(), 1e-12)
    least = max(top / 10**_DECADES, 1e-4 * screen.sizes.min() ** 2)
    with progress(4 * _PER_DECADE, "curve penalty path") as advance:
        if count(top):  # constraints hold some curve away from 0, for a while or for good
            top = min((top * 10**k for k in range(5)), key=count)
        lam = top
        while count(lam) < screen.penalised.sum() and lam > least:
            lam /= 10 ** (1 / _PER_DECADE)
        for _ in range(_HALVINGS):
            for low, high in pairwise(sorted(found)):
                if count(low) > count(high) + 1:
                    count(float(np.sqrt(low * high)))
    lambdas = sorted((lam for lam in found if lam <= top), reverse=True)
    return np.array(lambdas), np.array([found[lam] for lam in lambdas])
