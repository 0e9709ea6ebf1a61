"""What every penalty is, sums of penalties, and the penalties that a `Tune` stands for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import CqrkitWarning, ParameterError
from ..support._arguments import is_number, not_exempt
from ..support._runtime import warn
from ..support._stats import Array
from ._keywords import SharedKeywords, changed_keywords, given_keywords, is_generated
from .tune import Tune


class BasePenalty(SharedKeywords):
    """Penalties add to each other, and a number scales them."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to `__rmul__`

    if TYPE_CHECKING:
        lam: Any
        standardize: bool
        exempt: Sequence[str | int]

    def __add__(self, other: BasePenalty) -> BasePenalty:
        if is_number(other) and other == 0:  # which Python's `sum` starts from
            return self
        if not isinstance(other, BasePenalty):
            raise ParameterError(
                f"Only another penalty, such as Penalty(function), can be added; got {other!r}."
            )
        whole = PenaltySum(_every_part(self) + _every_part(other))
        grids = [part.lam for _, part in parts_of(whole) if isinstance(part.lam, tuple)]
        if any(grid != whole.lam for grid in grids):
            warn(
                CqrkitWarning(
                    "The parts of a sum share one λ, which the first of them chooses. So a later "
                    "part's list is not used; to search it too, give it as lam=Tune([...])."
                )
            )
        return whole

    __radd__ = __add__

    def __mul__(self, factor: float | Tune) -> BasePenalty:
        if not all(is_number(each) and each >= 0 for each in _values(factor)):
            raise ParameterError(f"A penalty is scaled by a number of 0 or more; got {factor!r}.")
        parts = _every_part(self)
        if isinstance(factor, Tune) and len(parts) > 1:
            raise ParameterError("A Tune scales one penalty; put it before a part of the sum.")
        return PenaltySum(tuple((_product(factor, scale), part) for scale, part in parts))

    __rmul__ = __mul__

    def _fixing_defaults(self) -> Sequence[BasePenalty]:
        """Give the penalty for each value of any `Tune` that is not among its attributes."""
        return [self]

    def _variables(self, is_by_level: bool) -> list[str]:
        return []


@dataclass(frozen=True, repr=False)
class PenaltySum(BasePenalty):
    """Penalties, each with the factor that scales it. Pickles name this class.

    A part that was given a number as its λ keeps it. The others share one, which the first of them
    chooses.
    """

    parts: tuple[tuple[Any, BasePenalty], ...]

    def __post_init__(self) -> None:
        if not parts_of(self):
            return
        shared = [{"initial": given_keywords(part).get("initial")} for _, part in parts_of(self)]
        shared.append({"criterion": given_keywords(self.lead).get("criterion")})
        keywords = {k: v for each in shared[::-1] for k, v in each.items() if v is not None}
        vars(self).update(vars(changed_keywords(self, **keywords)))

    @property
    def lead(self) -> BasePenalty:
        """The part whose λ is the sum's."""
        if not parts_of(self):
            raise ParameterError("Every part of this penalty is scaled by 0; give penalty=None.")
        return parts_of(self)[sharing_lam(self).index(True)][1]

    @property
    def lam(self) -> Any:  # type: ignore[override]
        return self.lead.lam

    @property
    def standardize(self) -> bool:  # type: ignore[override]
        return self.lead.standardize

    def __repr__(self) -> str:
        return written_out(self, repr)


def _every_part(penalty: BasePenalty) -> tuple[tuple[Any, BasePenalty], ...]:
    return penalty.parts if isinstance(penalty, PenaltySum) else ((1.0, penalty),)


def _values(value: Any) -> tuple[Any, ...]:
    return value.values if isinstance(value, Tune) else (value,)


def _product(one: Any, other: Any) -> Any:
    products = [float(a * b) for a, b in product(_values(one), _values(other))]
    return Tune(products) if isinstance(one, Tune) or isinstance(other, Tune) else products[0]


def parts_of(penalty: Any) -> list[tuple[Any, Any]]:
    """Give the factor and the penalty of each part that counts. None has no parts."""
    return [] if penalty is None else [each for each in _every_part(penalty) if each[0] != 0]


def sharing_lam(penalty: Any) -> list[bool]:
    """Mark the parts whose λ is to be chosen or, if there is none, the first."""
    is_free = [not all(map(is_number, _values(part.lam))) for _, part in parts_of(penalty)]
    return is_free if any(is_free) else [j == 0 for j in range(len(is_free))]


def with_strengths(penalty: Any, problems: Sequence[Any], lam: float) -> list[tuple[Any, float]]:
    """Pair the problem of each part with its λ: the shared one, or else its own."""
    rows = zip(problems, parts_of(penalty), sharing_lam(penalty), strict=True)
    return [(problem, lam if shares else part.lam) for problem, (_, part), shares in rows]


def each_part(penalty: Any, change: Callable[[Any], Any]) -> Any:
    """Give a penalty with each of its parts changed."""
    if not isinstance(penalty, PenaltySum):
        return change(penalty)
    return PenaltySum(tuple((scale, change(part)) for scale, part in penalty.parts))


def written_out(penalty: Any, describe: Callable[[Any], str] = lambda p: type(p).__name__) -> str:
    """Write a sum from the descriptions of its parts, which by default are their names."""
    return " + ".join(
        ("" if scale == 1 else f"{scale if isinstance(scale, Tune) else format(scale, 'g')} * ")
        + describe(part)
        for scale, part in _every_part(penalty)
    )


def variables_of(penalty: Any, is_by_level: bool = False) -> set[str]:
    """Name the variables that a penalty's parts ask for, as opposed to acting on the columns."""
    parts = (part for _, part in parts_of(penalty) if isinstance(part, BasePenalty))
    return {name for part in parts for name in part._variables(is_by_level)}


def penalised_columns(penalty: Any, names: Sequence[str]) -> Array:
    """Mark the linear columns on which some part acts."""
    masks = [not_exempt(part.exempt, names) for _, part in parts_of(penalty)]
    if not all(each.any() for each in masks):
        raise ParameterError(
            "The penalty has no linear column to act on; drop it, or exempt fewer columns."
        )
    return np.logical_or.reduce(masks)


def with_values(penalty: Any, values: Mapping[str, Any]) -> Any:
    """Give a penalty with other parameters. A dataclass checks them, and derives the rest anew."""
    if is_generated(type(penalty).__init__):
        return replace(penalty, **values)
    changed = copy(penalty)
    vars(changed).update(values)
    return changed


def with_lam(penalty: Any, lam: Any) -> Any:
    """Give a penalty with another λ for the parts that share one."""
    if not isinstance(penalty, PenaltySum):
        return with_values(penalty, {"lam": lam})
    pairs = zip(parts_of(penalty), sharing_lam(penalty), strict=True)
    parts = ((scale, with_lam(part, lam) if shares else part) for (scale, part), shares in pairs)
    return PenaltySum(tuple(parts))


def candidates_of(penalty: Any) -> list[Any]:
    """Give the penalty for each combination of the values of its `Tune`."""
    if isinstance(penalty, PenaltySum):
        options = [product(_values(scale), candidates_of(part)) for scale, part in penalty.parts]
        return [PenaltySum(parts) for parts in product(*options)]
    found = penalty._fixing_defaults() if isinstance(penalty, BasePenalty) else [penalty]
    return [
        with_values(each, values) if values else each
        for each in found
        for values in combinations(vars(each))
    ]


def is_tuned(penalty: Any) -> bool:
    """Whether a penalty holds a `Tune`."""
    pairs = zip(_every_part(penalty), _every_part(candidates_of(penalty)[0]), strict=True)
    return any(isinstance(scale, Tune) or part is not fixed for (scale, part), (_, fixed) in pairs)


def combinations(values: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Give every combination of the values of those entries that are a `Tune`."""
    tuned = {name: each.values for name, each in values.items() if isinstance(each, Tune)}
    return [dict(zip(tuned, each, strict=True)) for each in product(*tuned.values())]
