"""What the two kinds of penalty on the linear coefficients share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ParameterError
from ..support._arguments import (
    flag,
    is_number,
    is_several,
    is_word,
    listing,
    one_of,
    required_arguments,
    vector,
)
from ..support._stats import Array
from ._keywords import SharedKeywords, comparable, keyword, with_keywords
from ._linear_map import check_on

Rule = Literal["auto", "bic", "hbic", "cv"]
Strength = float | Sequence[float] | Array | Rule
Groups = Sequence[Sequence[str | int]] | Literal["terms"] | None
Initial = Literal["auto", "unpenalised", "lasso"] | Sequence[float] | Mapping[str, float] | Array

_RULES = ["auto", "bic", "hbic", "cv"]
_CRITERION_ARGUMENTS = ["loss", "df", "n", "p", "lam", "beta", "residuals"]


@with_keywords
@dataclass(frozen=True)
class Penalty(SharedKeywords):
    """The options of every penalty, which the docstring of `ConcavePenalty` describes."""

    lam: Strength = "bic"
    _: KW_ONLY
    standardize: bool = True
    exempt: Sequence[str | int] = ()
    if TYPE_CHECKING:  # `with_keywords` adds these
        groups: Groups = None
        initial: Initial = "auto"
        criterion: Callable[..., float] | Rule | None = None
        on: Callable[[Any], Any] | ArrayLike | None = None

    def __post_init__(self) -> None:
        if (values := lam_values(self.lam)) is not None:
            object.__setattr__(self, "lam", comparable(values))
        flag("standardize", self.standardize)
        _check_initial(keyword(self, "initial"))
        _check_criterion(keyword(self, "criterion"), self.lam)
        check_groups(keyword(self, "groups"))
        check_on(keyword(self, "on"))
        if keyword(self, "on") is not None and keyword(self, "groups") is not None:
            raise ParameterError("on and groups both say what the penalty acts on; give only one.")


def lam_values(lam: Any) -> Array | None:
    """Check ``lam``. Give its values from the largest to the smallest, if it is a sequence."""
    allowed = "a number of 0 or more, or a sequence of such numbers"
    if is_number(lam) and lam >= 0:
        return None
    if not is_several(lam):
        one_of("lam", lam, _RULES, allowed)
        return None
    values = vector(lam)
    if not (len(values) and np.isfinite(values).all() and values.min() >= 0):
        one_of("lam", lam, _RULES, allowed)
    return np.unique(values)[::-1]


def check_groups(groups: Any) -> None:
    """Refuse groups of the wrong form. Their columns are checked against the data later."""
    if groups is None or is_word(groups, "terms"):
        return
    if not isinstance(groups, Iterable) or any(map(np.isscalar, groups)):
        raise ParameterError(
            f'groups must be "terms" or lists of columns, as in [[0, 1], [2]]; got {groups!r}.'
        )


def criterion_arguments(criterion: Callable[..., float]) -> list[str]:
    """Give the names of the values that a user's criterion asks for."""
    names = required_arguments(criterion)
    if not names or not set(names) <= set(_CRITERION_ARGUMENTS):
        raise ParameterError(
            f"criterion gets the values that its arguments name, out of "
            f"{listing(_CRITERION_ARGUMENTS)}, and this one asks for {listing(names) or 'none'}; "
            "write it as in lambda loss, df, n: np.log(loss) + 2 * df / n."
        )
    return names


def _check_criterion(criterion: Any, lam: Any) -> None:
    if criterion is None:
        return
    if callable(criterion):
        criterion_arguments(criterion)
    else:
        one_of("criterion", criterion, _RULES, "a function")
    if isinstance(lam, str) and lam not in ("bic", criterion):
        raise ParameterError(f"lam={lam!r} and criterion both say how to choose λ; give only one.")


def _check_initial(initial: Any) -> None:
    allowed = "a finite number for each linear column"
    given = list(initial.values()) if isinstance(initial, Mapping) else initial
    values = vector(given if isinstance(given, list | tuple) else [])
    if not (len(values) and np.isfinite(values).all()):
        one_of("initial", initial, ["auto", "unpenalised", "lasso"], allowed)
