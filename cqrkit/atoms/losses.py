"""Losses: the cost of a residual, as a cvxpy expression."""

from dataclasses import dataclass
from typing import Any, Literal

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

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> class Deadband(ck.Loss):
    ...     def expression(self, residuals):
    ...         return cp.pos(cp.abs(residuals) - 0.25)
    >>> Deadband().expression(cp.Constant(np.array([[0.1], [1.0]]))).value.ravel()
    array([0.  , 0.75])
    """

    q = 1

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        """Give the loss of each residual: a convex expression of the same shape, ``(n, q)``."""
        raise ParameterError(f"{type(self).__name__} must define expression(self, residuals).")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def value_at(self, residuals: Array) -> Array:
        """Evaluate `expression` on numbers."""
        return np.asarray(self.expression(cp.Constant(residuals)).value)

    def derivative_at(self, residuals: Array, step: float) -> Array:
        """Give the loss's slope between ``r − step`` and ``r + step``, which smooths its kinks."""
        rise = self.value_at(residuals + step) - self.value_at(residuals - step)
        return rise / (2 * step)

    def curvature_at(self, residuals: Array, step: float) -> Array:
        """Give the loss's second derivative, from its values a step to either side."""
        outer = self.value_at(residuals + step) + self.value_at(residuals - step)
        return (outer - 2 * self.value_at(residuals)) / step**2

    def validate_for(self, stage: str) -> None:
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
    def is_check_loss(self) -> bool:
        """Whether it is `CompositeQuantile`'s expression, which a subclass may have replaced."""
        return type(self).expression is CompositeQuantile.expression

    @property
    def is_squared_error(self) -> bool:
        """Whether it is `SquaredError`'s expression, which a subclass may have replaced."""
        return type(self).expression is SquaredError.expression

    @property
    def used_levels(self) -> Array:
        """Which levels have any weight."""
        return np.ones(self.q, bool)

    def size_at(self, scale: float) -> float:
        """How much residuals of this scale cost: ``scale`` for check losses, its square for L2."""
        probes = np.outer([scale, -scale, 0], np.ones(self.q))
        return float([1, 1, -2] @ self.value_at(probes).mean(axis=1)) or scale

    def in_units(self, scale: float) -> tuple["Loss", float]:
        """Give ``M`` and ``c`` with ``L(scale r) = c M(r)``, on the levels that have weight."""
        size = self.size_at(scale)
        return _Rescaled(self, scale, size), size

    def is_robust_at(self, scale: float) -> bool:
        """Whether the loss grows no faster than a straight line, far out."""
        with np.errstate(over="ignore"):
            return self.size_at(2e3 * scale) < 2.1 * self.size_at(1e3 * scale) < np.inf


class _Rescaled(Loss):
    """A user's loss for residuals of unit scale: ``L(scale r) / size``."""

    def __init__(self, loss: Loss, scale: float, size: float) -> None:
        self.q = loss.q
        self._loss = loss
        self._scale = scale
        self._size = size

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return balanced(self._loss.expression(self._scale * residuals)) / self._size

    def value_at(self, residuals: Array) -> Array:
        return self._loss.value_at(self._scale * residuals) / self._size

    def __repr__(self) -> str:
        return repr(self._loss)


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

    Examples
    --------
    >>> import cqrkit as ck
    >>> ck.CompositeQuantile(3).taus
    array([0.25, 0.5 , 0.75])
    """

    def __init__(
        self,
        q: int | Literal["cv"] | None = None,
        taus: ArrayLike | None = None,
        weights: ArrayLike | Literal["adaptive"] | None = None,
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
        self.q = len(levels)
        self._taus = levels[order]
        self._weights = given[order] / given.mean()

    @property
    def taus(self) -> Array:
        """The levels."""
        self._need_levels()
        return self._taus.copy()

    @property
    def weights(self) -> Any:
        """The level weights, or ``"adaptive"``."""
        return "adaptive" if self._adaptive else self._weights.copy()

    @property
    def chooses_levels(self) -> bool:
        """Whether the estimator is to choose ``q``."""
        return self._cross_validated

    @property
    def chooses_weights(self) -> bool:
        """Whether the estimator is to choose the level weights."""
        return self._adaptive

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

    def value_at(self, residuals: Array) -> Array:
        if not self.is_check_loss:
            return super().value_at(residuals)
        return self._weights * (np.maximum(residuals, 0.0) + (self._taus - 1) * residuals)

    def validate_for(self, stage: str) -> None:
        self._need_levels()
        if self._adaptive:
            raise ParameterError(
                'weights="adaptive" needs a first fit, which a single stage lacks; use the '
                "estimator, or pass weights=optimal_weights(residuals)."
            )
        if not self.is_check_loss:
            super().validate_for(stage)

    @property
    def used_levels(self) -> Array:
        return self._weights > 0 if self.is_check_loss else super().used_levels

    def in_units(self, scale: float) -> tuple[Loss, float]:
        if not self.is_check_loss:
            return super().in_units(scale)
        if (used := self.used_levels).all():
            return self, scale
        return CompositeQuantile(None, self._taus[used], self._weights[used]), scale / used.mean()


class Quantile(CompositeQuantile):
    """The check loss ``ρ_τ(r) = r (τ − [r < 0])`` of quantile regression.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> residuals = cp.Constant(np.array([[-1.0], [1.0]]))
    >>> ck.Quantile(0.9).expression(residuals).value.ravel().round(2)
    array([0.1, 0.9])
    """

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
    """The least-squares loss ``r² / 2``.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.SquaredError().expression(cp.Constant(np.array([[3.0]]))).value
    array([[4.5]])
    """

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return cp.square(residuals) / 2

    def value_at(self, residuals: Array) -> Array:
        return residuals**2 / 2 if self.is_squared_error else super().value_at(residuals)

    def in_units(self, scale: float) -> tuple[Loss, float]:
        return (self, scale**2) if self.is_squared_error else super().in_units(scale)


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss: ``r² / 2`` for ``|r| ≤ δ``, and ``δ |r| − δ² / 2`` beyond.

    Parameters
    ----------
    delta : float or "auto", default "auto"
        The threshold, in the response's units. With ``"auto"`` the estimator takes 1.345 robust
        standard deviations of a first fit's residuals, for 95% efficiency under normal errors.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Huber(1.0).expression(cp.Constant(np.array([[0.5], [3.0]]))).value.ravel()
    array([0.125, 2.5  ])
    """

    delta: float | Literal["auto"] = "auto"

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

    def in_units(self, scale: float) -> tuple[Loss, float]:
        if type(self) is not Huber:
            return super().in_units(scale)
        return Huber(float(self.delta) / scale), scale**2
