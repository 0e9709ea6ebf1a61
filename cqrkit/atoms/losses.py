"""Losses: the cost of a residual, as a cvxpy expression."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..errors import NotConvexError, ParameterError
from ..support._arguments import number, one_of, vector, whole_number
from ..support._limits import MAX_LEVELS
from ..support._stats import Array
from ._balance import balanced
from ._calling import users_method

__all__ = ["CompositeQuantile", "Huber", "Loss", "Quantile", "SquaredError"]


class Loss:
    """Base of the losses. A new loss is its `expression` method.

    Attributes
    ----------
    q : int
        The number of levels, each of which has its own intercept. It is 1 unless overridden.
    """

    q = 1

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        """Give the loss of each residual: a convex expression of the same shape, ``(n, q)``."""
        raise ParameterError(f"{type(self).__name__} must define expression(self, residuals).")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _values(self, residuals: Array) -> Array:
        """Evaluate `expression` on numbers."""
        return np.asarray(self.expression(cp.Constant(residuals)).value)

    def _check(self, stage: str) -> None:
        """Refuse a loss that a stage cannot minimise."""
        residuals = cp.Variable((3, self.q))
        with users_method(self, "expression", "cvxpy expressions, so write it with cvxpy's atoms"):
            value = self.expression(residuals)
        if not isinstance(value, cp.Expression) or value.shape != residuals.shape:
            raise ParameterError(
                f"{type(self).__name__}.expression must give a cvxpy expression with one loss "
                "for each residual; do not sum them."
            )
        if not value.is_convex():
            raise NotConvexError(
                f"In the {stage} stage, the loss {self!r} is not convex by cvxpy's rules; "
                "build it from convex atoms."
            )

    @property
    def _is_check(self) -> bool:
        """Whether the simplex can minimise it. A subclass may have changed the expression."""
        return type(self).expression is CompositeQuantile.expression

    @property
    def _is_squared(self) -> bool:
        """Whether linear algebra can minimise it."""
        return type(self).expression is SquaredError.expression

    @property
    def _is_built_in(self) -> bool:
        """Whether it can be minimised without cvxpy."""
        return self._is_check or self._is_squared

    @property
    def _used(self) -> Array:
        """Which levels have any weight."""
        return np.ones(self.q, bool)

    def _size(self, scale: float) -> float:
        """How much residuals of this scale cost: ``scale`` for check losses, its square for L2."""
        probes = np.outer([scale, -scale, 0], np.ones(self.q))
        return float([1, 1, -2] @ self._values(probes).mean(axis=1)) or scale

    def _in_units(self, scale: float) -> tuple["Loss", float]:
        """Give ``M`` and ``c`` with ``L(scale r) = c M(r)``, on the levels that have weight."""
        size = self._size(scale)
        return _Rescaled(self, scale, size), size

    def _is_robust(self, scale: float) -> bool:
        """Whether the loss grows no faster than a straight line, far out."""
        with np.errstate(over="ignore"):
            return self._size(2e3 * scale) < 2.1 * self._size(1e3 * scale) < np.inf


class _Rescaled(Loss):
    def __init__(self, loss: Loss, scale: float, size: float) -> None:
        self.q, self._parts = loss.q, (loss, scale, size)

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        loss, scale, size = self._parts
        return balanced(loss.expression(scale * residuals)) / size


class CompositeQuantile(Loss):
    """The composite check loss ``Σ_k w_k ρ_τk(r_k)``, where ``ρ_τ(r) = r (τ − [r < 0])``.

    Parameters
    ----------
    q : int or "cv", default 9
        The number of equally spaced levels, ``τ_k = k / (q + 1)``. With ``"cv"`` the estimator
        chooses among 1, 3, 5, 9 and 19 by cross-validation.
    taus : array_like, optional
        Other levels, in (0, 1). They are held in rising order.
    weights : array_like or "adaptive", optional
        A nonnegative weight for each level; they are scaled to mean 1. With ``"adaptive"`` the
        estimator chooses them from a first fit's residuals.
    """

    def __init__(
        self, q: int | str | None = None, taus: ArrayLike | None = None, weights: Any = None
    ) -> None:
        self._cross_validated = isinstance(q, str)
        if self._cross_validated:
            one_of("q", q, ["cv"], f"a whole number from 1 to {MAX_LEVELS:,}")
            if taus is not None or not (weights is None or isinstance(weights, str)):
                raise ParameterError(
                    'q="cv" chooses the levels, so it takes no taus and no weights but "adaptive".'
                )
            q = None
        if taus is None:
            count = whole_number("q", 9 if q is None else q, 1, MAX_LEVELS)
            taus = np.arange(1, count + 1) / (count + 1)
        levels = vector(taus)
        distinct = 0 < len(set(levels)) == len(levels) <= MAX_LEVELS
        if not (distinct and 0 < levels.min() <= levels.max() < 1):
            raise ParameterError(
                f"taus must be 1 to {MAX_LEVELS:,} distinct numbers in (0, 1); got {taus!r}."
            )
        if q is not None and q != len(levels):
            raise ParameterError(f"q is {q!r} but there are {len(levels)} taus; give only one.")
        self._adaptive = isinstance(weights, str) and weights == "adaptive"
        given = np.ones(len(levels)) if weights is None or self._adaptive else vector(weights)
        if len(given) != len(levels) or given.min() < 0 or not 0 < given.sum() < np.inf:
            raise ParameterError(
                f'weights must be "adaptive" or {len(levels)} numbers of 0 or more, not all 0; '
                f"got {weights!r}."
            )
        order = np.argsort(levels)
        self.q, self._taus, self._weights = len(levels), levels[order], given[order] / given.mean()

    @property
    def taus(self) -> Array:
        """The levels."""
        self._need_levels()
        return self._taus.copy()

    @property
    def weights(self) -> Any:
        """The level weights, or ``"adaptive"``."""
        return "adaptive" if self._adaptive else self._weights.copy()

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        jump = np.broadcast_to(self._weights, residuals.shape)
        slope = jump * (self._taus - 1)
        return cp.multiply(jump, cp.pos(residuals)) + cp.multiply(slope, residuals)

    def __repr__(self) -> str:
        even = np.allclose(self._taus, np.arange(1, self.q + 1) / (self.q + 1))
        shown = str(self.q) if even else f"taus={self._taus.round(4).tolist()}"
        if self._cross_validated:
            shown = "'cv'"
        if self._adaptive:
            shown += ", weights='adaptive'"
        elif np.ptp(self._weights):
            shown += f", weights={self._weights.round(3).tolist()}"
        return f"CompositeQuantile({shown})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CompositeQuantile) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        automatic = self._cross_validated, self._adaptive
        return type(self).expression, *automatic, *self._taus, *self._weights

    def _need_levels(self) -> None:
        if self._cross_validated:
            raise ParameterError(
                'CompositeQuantile("cv") has no levels until the estimator has compared whole '
                "fits, which a single stage cannot; use the estimator and its loss_, or give q."
            )

    def _values(self, residuals: Array) -> Array:
        if not self._is_check:
            return super()._values(residuals)
        return self._weights * (np.maximum(residuals, 0.0) + (self._taus - 1) * residuals)

    def _check(self, stage: str) -> None:
        self._need_levels()
        if self._adaptive:
            raise ParameterError(
                'weights="adaptive" needs a first fit, which a single stage lacks; use the '
                "estimator, or pass weights=optimal_weights(residuals)."
            )
        if not self._is_check:
            super()._check(stage)

    @property
    def _used(self) -> Array:
        return self._weights > 0 if self._is_check else super()._used

    def _in_units(self, scale: float) -> tuple[Loss, float]:
        if not self._is_check:
            return super()._in_units(scale)
        if (used := self._used).all():
            return self, scale
        return CompositeQuantile(None, self._taus[used], self._weights[used]), scale / used.mean()


class Quantile(CompositeQuantile):
    """The check loss ``ρ_τ(r) = r (τ − [r < 0])`` of quantile regression."""

    def __init__(self, tau: float = 0.5) -> None:
        super().__init__(taus=[number("tau", tau, below=1)])

    @property
    def tau(self) -> float:
        """The level."""
        return float(self._taus[0])

    def __repr__(self) -> str:
        return f"Quantile({self.tau:g})"


@dataclass(frozen=True)
class SquaredError(Loss):
    """The least-squares loss ``r² / 2``."""

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return cp.square(residuals) / 2

    def _values(self, residuals: Array) -> Array:
        return residuals**2 / 2 if self._is_squared else super()._values(residuals)

    def _in_units(self, scale: float) -> tuple[Loss, float]:
        return (self, scale**2) if self._is_squared else super()._in_units(scale)


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss: ``r² / 2`` for ``|r| ≤ δ``, and ``δ |r| − δ² / 2`` beyond.

    Parameters
    ----------
    delta : float or "auto", default "auto"
        The threshold, in the response's units. With ``"auto"`` the estimator takes 1.345 robust
        standard deviations of a first fit's residuals, for 95% efficiency under normal errors.
    """

    delta: float | str = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.delta, str) and self.delta == "auto"):
            number('delta, unless "auto",', self.delta)

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        if self.delta == "auto":
            raise ParameterError(
                'Huber(delta="auto") needs a first fit, which a single stage lacks; use the '
                "estimator, or give delta in the response's units."
            )
        return cp.huber(residuals, self.delta) / 2

    def _in_units(self, scale: float) -> tuple[Loss, float]:
        if type(self) is not Huber:
            return super()._in_units(scale)
        return Huber(float(self.delta) / scale), scale**2
