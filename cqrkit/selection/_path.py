"""A penalty's path, and what every choice of λ along one shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..atoms._keywords import keyword
from ..atoms.curve_penalties import Structure
from ..errors import ParameterError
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
