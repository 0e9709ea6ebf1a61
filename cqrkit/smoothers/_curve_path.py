"""Choose among the varying curves, along the path of a penalty on whole curves."""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np

from ..atoms._traits import growth, pulled_in
from ..atoms.curve_penalties import CurveLasso
from ..atoms.losses import Loss
from ..data import Data
from ..errors import ParameterError
from ..selection._path import Path, first_least
from ..solvers._chooser import Solvers
from ..support._arguments import not_exempt
from ..support._runtime import parallel_map, progress
from ..support._stats import Array

_PER_DECADE = 6
_DECADES = 12
_HALVINGS = 5  # of a step of the path in which several curves enter


class CurveScreen(Protocol):
    """A smoother's group lasso on its varying curves."""

    penalised: Array  # a mask of the curves
    sizes: Array  # their norms without the penalty, in residual scales

    def lambda_max(self) -> float:
        """Give the λ from which, without constraints, every penalised curve is 0."""

    def solve(self, lam: float, solvers: Solvers) -> Array:
        """Give each curve's norm: exactly 0 for those that are dropped."""


def penalised_curves(penalty: CurveLasso, data: Data) -> Array:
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
    lambdas, norms = _walk(screen, solvers)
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


def _walk(screen: CurveScreen, solvers: Solvers) -> tuple[Array, Array]:
    """Give falling λ, from the fewest curves to all of them, and the curves' norms at each."""
    found: dict[float, Array] = {}

    def count(lam: float) -> int:
        if lam not in found:
            found[lam] = screen.solve(lam, solvers)
            advance(1)
        return int(np.count_nonzero(found[lam][screen.penalised]))

    top = 1.1 * max(screen.lambda_max(), 1e-12)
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
