"""What the two kinds of penalty on the linear coefficients share, and what they may know."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal

import cvxpy as cp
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
    positions,
    required_arguments,
    term_of,
    vector,
)
from ..support._stats import Array
from ._keywords import comparable, keyword, with_keywords
from ._reweighting import check_on
from ._sums import BasePenalty

Rule = Literal["auto", "bic", "hbic", "cv"]
Strength = float | Sequence[float] | Array | Rule
Groups = Sequence[Sequence[str | int]] | Literal["terms"] | None
Initial = Literal["auto", "unpenalised", "lasso"] | Sequence[float] | Mapping[str, float] | Array

_RULES = ["auto", "bic", "hbic", "cv"]
_CRITERION_ARGUMENTS = ["loss", "df", "n", "p", "lam", "beta", "residuals"]


@with_keywords
@dataclass(frozen=True)
class ColumnPenalty(BasePenalty):
    """The options of a penalty on the columns, which `ConcavePenalty` describes."""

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
        check_strength(self)
        flag("standardize", self.standardize)
        _check_initial(keyword(self, "initial"))
        check_groups(keyword(self, "groups"))
        check_on(keyword(self, "on"))
        if keyword(self, "on") is not None and keyword(self, "groups") is not None:
            raise ParameterError("on and groups both say what the penalty acts on; give only one.")


def check_strength(penalty: BasePenalty) -> None:
    """Check a new penalty's ``lam`` and ``criterion``, and put any values of λ in order."""
    if (values := lam_values(penalty.lam)) is not None:
        object.__setattr__(penalty, "lam", comparable(values))
    _check_criterion(keyword(penalty, "criterion"), penalty.lam)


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


# What a penalty may know of the coefficients that it acts on.


class PenaltyContext:
    """The second argument of a penalty's methods. It matches ``beta``, in its order and units.

    The select stage makes it. Make one yourself to use a penalty in a problem of your own.

    Parameters
    ----------
    initial : array_like of shape (p,)
    names : sequence of str, optional
    groups : sequence of sequences of str or int, or "terms", default "terms"
    u : array_like of shape (p,), optional
    scales : array_like of shape (p,), optional

    Attributes
    ----------
    initial : ndarray of shape (p,)
        The first estimate.
    names : tuple of str
    groups : list of lists of int
        Each group's positions in ``beta``. Every position is in at least one group.
    u : ndarray of shape (p,), or None
        For a ``curve_penalty``: the index values at which it sees the curve.
    scales : ndarray of shape (p,)
        The penalty's ``beta`` is these times the coefficients in the data's units. They are 1 with
        ``standardize=False``. So ``beta - context.scales * target`` is the distance from a target.

    Examples
    --------
    >>> import cqrkit as ck
    >>> context = ck.PenaltyContext([2.0, 0.1, 0.3], names=["age", "site[b]", "site[c]"])
    >>> context.groups
    [[0], [1, 2]]
    >>> context.variable("part", 3) is context.variable("part")
    True
    """

    def __init__(
        self,
        initial: ArrayLike,
        names: Sequence[str] | None = None,
        groups: Groups = "terms",
        *,
        u: ArrayLike | None = None,
        scales: ArrayLike | None = None,
    ) -> None:
        self.u = None if u is None else vector(u)
        self.initial = vector(initial)
        count = len(self.initial)
        self.scales = np.ones(count) if scales is None else vector(scales)
        self.names = tuple(f"z{j}" for j in range(count)) if names is None else tuple(names)
        if not count or len(self.names) != count or not np.isfinite(self.initial).all():
            raise ParameterError("initial must hold a finite number for each coefficient's name.")
        self.initial.flags.writeable = False
        self.groups = group_positions(groups, self.names, np.ones(count, bool))
        self._variables: dict[str, cp.Variable] = {}

    def variable(
        self, name: str, shape: int | tuple[int, ...] = (), **attributes: bool
    ) -> cp.Variable:
        """Give the penalty's own variable of this name, which is made at the first call.

        This is how ``expression`` and ``constraints`` share one. The arguments are cvxpy's.
        """
        if name in ("beta", "intercepts"):
            raise ParameterError(f"The stage has a variable called {name!r}; choose another name.")
        if name not in self._variables:
            self._variables[name] = cp.Variable(shape, name=name, **attributes)
        return self._variables[name]

    def __repr__(self) -> str:
        return f"PenaltyContext({len(self.names)} coefficients in {len(self.groups)} groups)"


def group_positions(groups: Groups, names: Sequence[str], penalised: Array) -> list[list[int]]:
    """Give each group's positions among the penalised columns. ``None`` means ``"terms"``."""
    check_groups(groups)
    if groups is None or isinstance(groups, str):
        by_term: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            by_term.setdefault(term_of(name), []).append(j)
        listed = list(by_term.values())
    else:
        listed = [sorted(positions("groups", list(group), names)) for group in groups]
        listed += [[j] for j in set(range(len(names))).difference(*listed)]
    places = (np.cumsum(penalised) - 1).tolist()
    return sorted(filter(None, ([places[j] for j in group if penalised[j]] for group in listed)))
