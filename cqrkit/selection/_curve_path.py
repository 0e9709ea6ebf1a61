"""The checks, the score and the path of a penalty on whole curves, for kernels and splines."""

from abc import abstractmethod
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from ..atoms._keywords import given_keywords, keyword
from ..atoms._sums import BasePenalty, is_tuned, parts_of, written_out
from ..atoms._traits import growth, pulled_in
from ..atoms.curve_penalties import CurveLasso, CurvePenalty, Structure
from ..atoms.function_penalty import Penalty
from ..atoms.losses import Loss
from ..atoms.penalties import ConcavePenalty, ConvexPenalty, GroupLasso
from ..data import Data
from ..effects._list import Effects
from ..errors import ParameterError
from ..support._arguments import as_several, is_number, is_word, not_exempt
from ..support._stats import Array
from ._own_methods import has_own_expression, own_method
from ._path import Course, Solution, asked_rule

_HALVINGS = 5  # of a step of the path in which several curves enter


def suits_windows(penalty: Any) -> bool:
    """Whether the kernel smoother can take this as its penalty on the curves."""
    if not isinstance(penalty, ConcavePenalty):
        return not isinstance(penalty, Structure | BasePenalty)
    is_plain = (
        not is_tuned(penalty)
        and penalty.steps == 1
        and penalty.standardize
        and keyword(penalty, "criterion") is None
    )
    return is_plain and (is_number(penalty.lam) or is_word(penalty.lam, "bic"))


def validate_curve_penalty(argument: str, penalty: Any, in_windows: bool) -> CurvePenalty:
    """Check that a penalty can act on whole curves, with the kernel smoother or with splines."""
    for _, part in parts_of(penalty):
        if not isinstance(part, Penalty):
            _validate_part(argument, part)
    if in_windows and not suits_windows(penalty):
        raise ParameterError(
            f"The kernel smoother takes CurveLasso, or a one-step concave penalty whose λ is a "
            f'number or "bic". For this {written_out(penalty)}, use smoother="spline".'
        )
    return penalty


def _validate_part(argument: str, penalty: Any) -> None:
    name = type(penalty).__name__
    if not isinstance(penalty, CurveLasso | Structure | ConcavePenalty | ConvexPenalty):
        raise ParameterError(
            f"{argument} must be a penalty, such as CurveLasso(), Structure() or SCAD(); got "
            f"{penalty!r}."
        )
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


def penalised_curves(penalty: CurvePenalty, effects: Effects) -> Array:
    """Mark those of the selectable curves that are not exempt.

    A curve is named by its multiplier, or by any name that it has as an effect.
    """
    labels, exempt = effects.selectable, []
    for given in as_several(() if penalty.exempt is None else penalty.exempt):
        own = [name for name in labels if effects[name].by == given or effects.find(given) == name]
        exempt += [labels[name] for name in own] or [given]
    penalised = not_exempt(exempt, list(labels.values()))
    if not penalised.any():
        raise ParameterError(
            "The curve penalty has no varying column to act on; drop it, or exempt fewer."
        )
    return penalised


def misfit(
    loss: Loss, data: Data, levels: Array, centre: Array, scale: float, added: float = 0.0
) -> float:
    """BIC's first term, ``(2 / k) log(loss)``, where the loss grows as a power ``k``.

    ``levels`` is the fit to be scored. Outliers are judged by ``centre``, the fit with every curve,
    whose residuals have this scale. ``added`` is any random effects' penalty.
    """
    response = pulled_in(loss, data.y, centre, scale)
    total = (data.weights @ loss.value_at(response[:, None] - levels)).sum() + added
    least = data.n * loss.q * loss.size_at(data.rounding)
    return float(2 / growth(loss, scale) * np.log(max(total, least)))


class CurveCourse(Course[Solution]):
    """The walk of a penalty on curves. Few curves enter, so its steps are long, and then split."""

    per_decade = 6

    @abstractmethod
    def count(self, lam: float) -> int:
        """Count the curves, or the parts of them, that are not 0."""

    def best_count(self, lambdas: Iterable[float]) -> int | None:
        """`count` for the best of these λ, if they can be scored as the walk goes."""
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
