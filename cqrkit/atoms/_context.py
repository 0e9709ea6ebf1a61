"""What a penalty may know of the coefficients that it acts on."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ParameterError
from ..support._arguments import positions, term_of, vector
from ..support._stats import Array
from ._penalty import Groups, check_groups


class PenaltyContext:
    """The second argument of a penalty's methods. It matches ``beta``, in its order and units.

    The select stage makes it. Make one yourself to use a penalty in a problem of your own.

    Parameters
    ----------
    initial : array_like of shape (p,)
    names : sequence of str, optional
    groups : sequence of sequences of str or int, or "terms", default "terms"
    u : array_like of shape (p,), optional

    Attributes
    ----------
    initial : ndarray of shape (p,)
        The first estimate.
    names : tuple of str
    groups : list of lists of int
        Each group's positions in ``beta``. Every position is in at least one group.
    u : ndarray of shape (p,), or None
        For a ``curve_penalty``: the index values at which it sees the curve.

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
    ) -> None:
        self.u = None if u is None else vector(u)
        self.initial = vector(initial)
        count = len(self.initial)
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
