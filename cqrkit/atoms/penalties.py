"""Penalties on the linear coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad

from ..errors import ParameterError
from ..support._arguments import (
    is_number,
    listing,
    number,
    one_of,
    required_arguments,
    whole_number,
)
from ..support._stats import Array
from ..support._subclasses import users_method
from ._keywords import keyword, with_keywords
from ._penalty import ColumnPenalty, Groups, PenaltyContext, group_positions
from ._reweighting import MOST_STEPS, Grouping, overlap, penalised_values, weights_at

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "ConcavePenalty",
    "ConvexPenalty",
    "ElasticNet",
    "GroupLasso",
    "Lasso",
    "PenaltyContext",
]


@with_keywords
@dataclass(frozen=True)
class ConcavePenalty(ColumnPenalty):
    """Base of the one-step penalties, ``n q Σ_j p'_λ(|β⁰_j|) |β_j|``, for a first estimate ``β⁰``.

    A new one is its `derivative` method. With ``groups``, a group of ``m`` columns has the term
    ``sqrt(m) p'_λ(‖β⁰_g‖ / sqrt(m)) ‖β_g‖``. So the penalty acts on the group's Euclidean norm, and
    `derivative` gets the root mean square of its first estimates.

    Parameters
    ----------
    lam : float, sequence of floats, "auto", "bic", "hbic" or "cv", default "bic"
        The strength λ, the values to choose it from, or the rule that chooses it along a path.
        ``"auto"`` adapts to the loss, the number of columns and the effects' sizes, and is the
        one to use. ``"bic"`` is the paper's, which keeps only strong effects.
        ``"hbic"`` is the high-dimensional BIC, which takes the place of ``"bic"`` where the
        columns are too many for the rows.
    standardize : bool, default True
        Apply the penalty in units where the first fit's residuals have robust scale 1 and each
        column has standard deviation 1.
    exempt : sequence of str or int
        Linear columns left unpenalised: names, or positions among the linear columns.
    groups : sequence of sequences of str or int, or "terms", optional
        Columns that a concave penalty keeps or drops together; any other column stands alone.
        With ``"terms"`` a group is one term of a formula, or outside a formula the names that
        agree outside square brackets. A convex penalty finds them in its context. Groups may
        overlap, and a column then leaves with any one of its groups.
    on : callable or array_like of shape (m, p), optional
        Makes a concave penalty act on each entry of ``Dβ``, and not on ``β``. Give ``D``, or a
        linear function of a cvxpy vector: ``cp.diff`` fuses neighbours. ``β`` holds the columns
        that are not exempt, in the data's units; ``standardize`` scales each entry as a whole.
        A data frame's columns are matched by their names.
    initial : "auto", "unpenalised", "lasso", array_like or mapping, default "auto"
        The first estimate ``β⁰``. An array has a value for each linear column, in the data's
        units, and a mapping gives 0 to the columns that it does not name. ``"auto"`` is the
        unpenalised fit, or the lasso where the columns are too many for the rows.
        ``"unpenalised"`` keeps that fit and the ordinary BIC even there.
    criterion : callable, "auto", "bic", "hbic" or "cv", optional
        Scores each λ of the path or of the sequence, and the least score wins. A function gets
        the values that its arguments name: ``loss`` (the sum over rows and levels), ``df``,
        ``n``, ``p``, ``lam``, ``beta``, and ``residuals`` of shape (rows, levels).
    steps : int or "converge", default 1
        How many times to reweight, each time at the last step's coefficients. ``"converge"`` goes
        on until they stop moving, which is at a stationary point of the concave problem.

    Notes
    -----
    A subclass may have a field of its own called ``groups``, ``on``, ``initial`` or
    ``criterion``. The name then means what the subclass makes of it, and cqrkit does not read it.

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

    steps: int | Literal["converge"] = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.steps, str):
            one_of("steps", self.steps, ["converge"], "a whole number")
        else:
            whole_number("steps", self.steps, 1, MOST_STEPS)

    def derivative(self, size: Array, lam: float) -> Array:
        """Give ``p'_λ(size) ≥ 0`` elementwise. An infinite value drops the coefficient."""
        raise ParameterError(f"{type(self).__name__} must define derivative(self, size, lam).")

    def value(self, beta: ArrayLike, lam: float | None = None) -> Array:
        """Give ``p_λ(|β|)`` elementwise, which is the integral of `derivative` from 0.

        ``lam`` defaults to the penalty's own, if that is a number. The values are taken as they
        are: ``exempt``, ``groups`` and ``on`` play no part.

        Examples
        --------
        >>> import cqrkit as ck
        >>> ck.SCAD(1.0).value([-0.5, 2.0, 10.0]).round(3)
        array([0.5  , 1.815, 2.35 ])
        """
        strength = _given_strength(self, lam, "value")
        given = np.abs(_finite(beta))
        # The derivative may be 0 but for a short stretch, which one long integral would step over.
        sizes = np.union1d(given, given.max(initial=0) * 0.5 ** np.arange(60))

        def slope(size: float) -> float:
            return float(weights_at(self, np.array([size]), strength, Grouping([])).l1[0])

        parts = [quad(slope, *ends, epsabs=0, full_output=True) for ends in pairwise([0, *sizes])]
        if any(not error <= 1e-6 * max(part, 1) for part, error, *_ in parts):
            raise ParameterError(
                f"{type(self).__name__}.derivative has no finite integral from 0, so the penalty "
                "has no value; plot the derivative instead."
            )
        return np.asarray(np.cumsum([part for part, *_ in parts])[sizes.searchsorted(given)])

    def expression(
        self, beta: cp.Expression, context: PenaltyContext | ArrayLike, *, lam: float | None = None
    ) -> cp.Expression:
        """Give ``Σ_j p'_λ(|β⁰_j|) |β_j|``, or its form for groups, for a problem of your own.

        ``context`` is the first estimate ``β⁰``, or a `PenaltyContext` that holds it. ``beta`` is
        taken as it stands: nothing is standardised or exempt, and there is no factor ``n q``.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cqrkit as ck
        >>> float(ck.SCAD(1.0).expression(cp.Constant([2.0, 2.0]), [0.5, 4.0]).value)
        2.0
        """
        strength = _given_strength(self, lam, "expression")
        known = context if isinstance(context, PenaltyContext) else PenaltyContext(context)
        if beta.shape != known.initial.shape:
            raise ParameterError(
                f"beta has the shape {beta.shape} and the first estimate {known.initial.shape}; "
                "give a first value for each coefficient."
            )
        groups = keyword(self, "groups") or []
        if groups == "terms":
            groups = known.groups
        groups = group_positions(groups, known.names, np.ones(beta.size, bool))
        first, names, grouping = known.initial, known.names, Grouping.of(groups)
        if (on := keyword(self, "on")) is not None or overlap(groups):
            values, grouping = penalised_values(on, groups, names)
            beta, first = values(beta), values(first)
            names = tuple(f"value {j}" for j in range(len(first)))
        l1, by_group = weights_at(self, first, strength, grouping)
        if forced := [names[j] for j in np.flatnonzero(np.isinf(l1)).tolist()]:
            raise ParameterError(
                f"{type(self).__name__} gives {listing(forced)} an infinite weight, which an "
                "expression cannot hold; leave them out of it, and constrain them to be 0."
            )
        term = l1 @ cp.abs(beta)
        return term + by_group @ grouping.expression(beta) if grouping else term


@with_keywords
@dataclass(frozen=True)
class SCAD(ConcavePenalty):
    """Fan and Li's (2001) penalty: ``p'_λ(t) = λ`` up to ``λ``, then ``(aλ − t)₊ / (a − 1)``.

    `ConcavePenalty` describes ``lam`` and the other options that the penalties share.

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


@with_keywords
@dataclass(frozen=True)
class MCP(ConcavePenalty):
    """Zhang's (2010) minimax concave penalty: ``p'_λ(t) = (λ − t / γ)₊``.

    `ConcavePenalty` describes ``lam`` and the other options that the penalties share.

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

    `ConcavePenalty` describes ``lam`` and the other options that the penalties share.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Lasso().derivative(np.array([0.0, 4.0]), lam=0.5)
    array([0.5, 0.5])
    """

    def derivative(self, size: Array, lam: float) -> Array:
        return np.full(np.shape(size), lam)


@with_keywords
@dataclass(frozen=True)
class AdaptiveLasso(ConcavePenalty):
    """Zou's (2006) adaptive lasso: ``p'_λ(t) = λ / t^γ``.

    `ConcavePenalty` describes ``lam`` and the other options that the penalties share.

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


class ConvexPenalty(ColumnPenalty):
    """Base of the convex penalties, ``n q λ P(β)``. A new one is its `expression` method.

    It takes the options of `ConcavePenalty`, except ``steps`` and ``on``. A subclass may also
    define:

    - ``constraints(self, beta, context)``, which gives a list of cvxpy constraints. They tie
      variables from `PenaltyContext.variable` to ``beta``.
    - ``df(self, beta)``, which gives the degrees of freedom of an array of coefficients, for BIC.
      Without it they are worked out for a sum of absolute values or Euclidean norms of linear
      functions, with or without a ridge. For a generalised lasso ``‖Dβ‖₁`` they are the
      dimension of the set of ``β`` for which the fitted zeros of ``Dβ`` stay 0. Group norms are
      counted in the same way, and shrinkage earns no credit. A penalty that sorts, as SLOPE does
      with ``cp.dotsort``, counts the distinct sizes other than 0. For any other penalty, or one
      with a Euclidean norm of all the coefficients or of ten or more, cross-validation chooses λ.
    - ``prox(self, values, step)``, which gives the array ``b`` that minimises
      ``step * P(b) + ‖b − values‖² / 2``. The penalty is then solved by a proximal method, which is
      far faster than cvxpy. The map is checked against the expression; if they differ, cqrkit
      warns and does without it.

    Each of the other three methods gets a `PenaltyContext` if it asks for a second argument.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if keyword(self, "on") is not None:
            raise ParameterError(
                f"on belongs to the concave penalties, and {type(self).__name__} is a convex one; "
                "write the map into its expression, or use Lasso(on=...)."
            )

    def value(self, beta: ArrayLike, lam: float | None = None) -> float:
        """Give ``λ P(β)`` for numbers, if `expression` takes no context.

        ``lam`` defaults to the penalty's own, if that is a number.
        """
        strength = _given_strength(self, lam, "value")
        values = cp.Constant(np.atleast_1d(_finite(beta)))
        needs = "a vector alone, whose entries have positions but no names, for value to be known"
        with users_method(self, "expression", needs):
            term = self.expression(values)
            return strength * float(term.value)

    def expression(self, beta: cp.Expression) -> cp.Expression:
        """Give ``P(β)``, a convex scalar. ``beta`` holds the columns that are not exempt.

        Its entries go by position or by name, as in ``beta["age"]``. If each level has its own
        slopes, an argument that is called ``level_coef`` gets them all, as (levels, columns).
        Define it as ``expression(self, beta, context)`` to get a `PenaltyContext` too.
        """
        raise ParameterError(f"{type(self).__name__} must define expression(self, beta).")

    def for_columns(self, names: Sequence[str], penalised: Array) -> ConvexPenalty:
        """Give the penalty with any column names turned into positions in ``beta``."""
        return self

    def _variables(self, is_by_level: bool) -> list[str]:
        asks = is_by_level and required_arguments(self.expression)[:1] == ["level_coef"]
        return ["level_coef"] * asks


@with_keywords
@dataclass(frozen=True)
class ElasticNet(ConvexPenalty):
    """``P(β) = r ‖β‖₁ + (1 − r) ‖β‖₂² / 2``, where ``r`` is ``l1_ratio``.

    `ConcavePenalty` describes ``lam`` and the other options that the penalties share.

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

    def prox(self, values: Array, step: float) -> Array:
        """Give the ``b`` that minimises ``step P(b) + ‖b − values‖² / 2``."""
        sizes = np.maximum(np.abs(values) - step * self.l1_ratio, 0)
        return np.sign(values) * sizes / (1 + step * (1 - self.l1_ratio))


@with_keywords
@dataclass(frozen=True)
class GroupLasso(ConvexPenalty):
    """``P(β) = Σ_g sqrt(size of g) ‖β_g‖₂``, so that the columns of a group leave together.

    Parameters
    ----------
    groups : sequence of sequences of str or int, or "terms", optional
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

    groups: Groups = None

    def expression(self, beta: cp.Expression) -> cp.Expression:
        groups: Any = self.groups
        if not groups or groups == "terms":
            groups = [[j] for j in range(beta.size)]
        return sum(np.sqrt(len(group)) * cp.norm2(beta[list(group)]) for group in groups)

    def prox(self, values: Array, step: float) -> Array:
        """Give the ``b`` that minimises ``step P(b) + ‖b − values‖² / 2``, for disjoint groups."""
        groups: Any = [] if self.groups in (None, "terms") else self.groups
        labels = np.arange(len(values))
        for group in groups:
            labels[group] = group[0]
        sizes = np.sqrt(np.bincount(labels, values**2)[labels] / np.bincount(labels)[labels])
        return values * np.maximum(1 - step / np.maximum(sizes, 1e-300), 0)

    def for_columns(self, names: Sequence[str], penalised: Array) -> ConvexPenalty:
        return replace(self, groups=group_positions(self.groups, names, penalised))


def _finite(beta: ArrayLike) -> Array:
    with suppress(TypeError, ValueError):
        if np.isfinite(values := np.asarray(beta, float)).all():
            return values
    raise ParameterError("value needs finite numbers as beta; leave out any that are missing.")


def _given_strength(penalty: ColumnPenalty, lam: float | None, method: str) -> float:
    strength: Any = penalty.lam if lam is None else lam
    if not (is_number(strength) and strength >= 0):
        raise ParameterError(f"{method} needs a number of 0 or more as lam; got {strength!r}.")
    return float(strength)
