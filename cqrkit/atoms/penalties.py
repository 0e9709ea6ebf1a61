"""Penalties on the linear coefficients."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ParameterError
from ..support._arguments import is_number, number, positions, whole_number
from ..support._stats import Array
from ._penalty import Penalty

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "ConcavePenalty",
    "ConvexPenalty",
    "ElasticNet",
    "GroupLasso",
    "Lasso",
]


@dataclass(frozen=True)
class ConcavePenalty(Penalty):
    """Base of the one-step penalties, ``n q Σ_j p'_λ(|β⁰_j|) |β_j|`` with ``β⁰`` unpenalised.

    A new one is its `derivative` method. It takes the options of `Penalty`, and one more.

    Parameters
    ----------
    steps : int, default 1
        How many times to reweight, each time at the last step's coefficients.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> class Log(ck.ConcavePenalty):
    ...     def derivative(self, size, lam):
    ...         return lam / (size + 0.5)
    >>> Log().derivative(np.array([0.0, 1.5]), lam=1.0)
    array([2. , 0.5])
    """

    steps: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("steps", self.steps, 1, 1000)

    def derivative(self, size: Array, lam: float) -> Array:
        """Give ``p'_λ(size) ≥ 0`` elementwise. An infinite value drops the coefficient."""
        raise ParameterError(f"{type(self).__name__} must define derivative(self, size, lam).")


@dataclass(frozen=True)
class SCAD(ConcavePenalty):
    """Fan and Li's (2001) penalty: ``p'_λ(t) = λ`` up to ``λ``, then ``(aλ − t)₊ / (a − 1)``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.SCAD().derivative(np.array([0.5, 2.35, 4.0]), lam=1.0)
    array([1. , 0.5, 0. ])
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        super().__post_init__()
        number("a", self.a, above=2)

    def derivative(self, size: Array, lam: float) -> Array:
        return np.clip((self.a * lam - size) / (self.a - 1), 0, lam)


@dataclass(frozen=True)
class MCP(ConcavePenalty):
    """Zhang's (2010) minimax concave penalty: ``p'_λ(t) = (λ − t / γ)₊``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.MCP().derivative(np.array([0.0, 1.5, 4.0]), lam=1.0)
    array([1. , 0.5, 0. ])
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gamma", self.gamma, above=1)

    def derivative(self, size: Array, lam: float) -> Array:
        return np.maximum(lam - size / self.gamma, 0)


class Lasso(ConcavePenalty):
    """The L1 penalty: ``p'_λ(t) = λ``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Lasso().derivative(np.array([0.0, 4.0]), lam=0.5)
    array([0.5, 0.5])
    """

    def derivative(self, size: Array, lam: float) -> Array:
        return np.full(np.shape(size), lam)


@dataclass(frozen=True)
class AdaptiveLasso(ConcavePenalty):
    """Zou's (2006) adaptive lasso: ``p'_λ(t) = λ / t^γ``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.AdaptiveLasso().derivative(np.array([0.5, 4.0]), lam=1.0)
    array([2.  , 0.25])
    """

    gamma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gamma", self.gamma)

    def derivative(self, size: Array, lam: float) -> Array:
        return lam / size**self.gamma


class ConvexPenalty(Penalty):
    """Base of the convex penalties, ``n q λ P(β)``. A new one is its `expression` method.

    It takes the options of `Penalty`. BIC counts the distinct nonzero coefficients, so that
    coefficients fused to one value count once.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cqrkit as ck
    >>> class Fused(ck.ConvexPenalty):
    ...     def expression(self, beta):
    ...         return cp.norm1(cp.diff(beta))
    >>> float(Fused().expression(cp.Constant([1.0, 1.0, 3.0])).value)
    2.0
    """

    def expression(self, beta: cp.Expression) -> cp.Expression:
        """Give ``P(β)``, a convex scalar. ``beta`` holds the columns that are not exempt."""
        raise ParameterError(f"{type(self).__name__} must define expression(self, beta).")

    def for_columns(self, names: Sequence[str], penalised: Array) -> "ConvexPenalty":
        """Give the penalty with any column names turned into positions in ``beta``."""
        return self


@dataclass(frozen=True)
class ElasticNet(ConvexPenalty):
    """``P(β) = r ‖β‖₁ + (1 − r) ‖β‖₂² / 2``, where ``r`` is ``l1_ratio``.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cqrkit as ck
    >>> float(ck.ElasticNet(l1_ratio=0.5).expression(cp.Constant([2.0, 0.0])).value)
    2.0
    """

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.l1_ratio) and 0 <= self.l1_ratio <= 1):
            raise ParameterError(f"l1_ratio must be a number from 0 to 1; got {self.l1_ratio!r}.")

    def expression(self, beta: cp.Expression) -> cp.Expression:
        return self.l1_ratio * cp.norm1(beta) + (1 - self.l1_ratio) / 2 * cp.sum_squares(beta)


@dataclass(frozen=True)
class GroupLasso(ConvexPenalty):
    """``P(β) = Σ_g sqrt(size of g) ‖β_g‖₂``, so that the columns of a group leave together.

    Parameters
    ----------
    groups : sequence of sequences of str or int, optional
        Each group's linear columns, by name or position; any other column is a group by itself.
        By default a group is one term of a formula: names that agree outside square brackets.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=100)
    >>> penalty = ck.GroupLasso(0.2, groups=[["z7", "z8"]])
    >>> ck.VaryingCoefficientRegressor(penalty=penalty).fit(X, y).coef_[-2:]
    array([0., 0.])
    """

    groups: Sequence[Sequence[str | int]] | None = None

    def expression(self, beta: cp.Expression) -> cp.Expression:
        groups = self.groups or [[j] for j in range(beta.size)]
        return sum(np.sqrt(len(group)) * cp.norm2(beta[list(group)]) for group in groups)

    def for_columns(self, names: Sequence[str], penalised: Array) -> ConvexPenalty:
        labels: list[Any] = [re.sub(r"\[.*?\](?=:|$)", "", name) for name in names]
        if self.groups is not None:
            if not isinstance(self.groups, Iterable) or any(map(np.isscalar, self.groups)):
                raise ParameterError(
                    f"groups must be lists of columns, as in [[0, 1], [2]]; got {self.groups!r}."
                )
            positions("groups", [column for group in self.groups for column in group], names)
            labels = list(names)
            for label, group in enumerate(self.groups):
                for j in positions("groups", group, names):
                    labels[j] = label
        members: dict[Any, list[int]] = {}
        for position, j in enumerate(np.flatnonzero(penalised).tolist()):
            members.setdefault(labels[j], []).append(position)
        return replace(self, groups=list(members.values()))
