"""Losses: the cost of a residual, as a cvxpy expression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ParameterError
from ..support._arguments import MAX_LEVELS, is_word, number, one_of, vector, whole_number
from ..support._stats import Array
from ._loss import (
    Loss,
    PiecewiseQuadratic,
    QuadraticPieces,
    SmoothForm,
    known_threshold,
    validate_threshold,
)

__all__ = [
    "CompositeQuantile",
    "Expectile",
    "Huber",
    "Loss",
    "Quantile",
    "SquaredError",
]

_HUBER_THRESHOLD = 1.345  # standard deviations, for 95% efficiency under normal errors


class CompositeQuantile(Loss):
    """The composite check loss ``Σ_k w_k ρ_τk(r_k)``, where ``ρ_τ(r) = r (τ − [r < 0])``.

    Parameters
    ----------
    q : int or "cv", default 9
        The number of equally spaced quantile levels, ``τ_k = k / (q + 1)``. With ``"cv"`` the
        estimator chooses among 1, 3, 5, 9 and 19 by cross-validation.
    taus : array_like, optional
        Other levels, in (0, 1). They are held in rising order.
    weights : array_like or "adaptive", optional
        A nonnegative weight for each level; they are scaled to mean 1. With ``"adaptive"`` the
        estimator chooses them from a first fit's residuals.

    Notes
    -----
    The losses of different ``q`` cannot be compared, so ``"cv"`` gives them all one score: the mean
    check loss, over 19 levels, of the held-out residuals about their own quantiles. Skewed errors
    shift each candidate's baseline by another constant, and this score ignores those shifts. With
    an index, the candidates share a bandwidth and a first fit's ``β``.

    In a linear model, ``q = n − 1`` equally weighted levels give the slopes of Wilcoxon rank
    regression. With ``e = y − z'β``, for every ``β`` and with ties included::

        min over b of  Σ_k Σ_i ρ_τk(e_i − b_k)  =  ½ Σ_{i<j} |e_i − e_j|

    - With tied data the minimiser need not be unique. Two solvers then share the objective, but not
      always ``β``.
    - The intercept ``b_k`` may lie anywhere from the k-th smallest residual to the next. So the
      baseline lies between the residuals' mean without the largest and their mean without the
      smallest. It is not robust.
    - With fewer levels the estimates differ. In a kernel window the identity fails too, since
      kernel weights move the quantiles off the grid ``k / n``.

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
        self._adaptive = is_word(weights, "adaptive")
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
    def is_check_loss(self) -> bool:
        return type(self).expression is CompositeQuantile.expression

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

    @property
    def is_squared_error(self) -> bool:
        return type(self).expression is SquaredError.expression

    @property
    def smooth_form(self) -> SmoothForm | None:
        if not self.is_squared_error:
            return super().smooth_form
        return QuadraticPieces.of_one_level(1.0, 1.0, np.inf)


@dataclass(frozen=True)
class Huber(PiecewiseQuadratic):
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
        validate_threshold("delta", self.delta)

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return cp.huber(residuals, known_threshold("Huber", "delta", self.delta)) / 2

    def _pieces(self) -> QuadraticPieces:
        return QuadraticPieces.of_one_level(1.0, 1.0, known_threshold("Huber", "delta", self.delta))

    @property
    def _is_unchanged(self) -> bool:
        return type(self).expression is Huber.expression and self.q == 1

    @property
    def needs_error_scale(self) -> bool:
        return self.delta == "auto"

    def with_error_scale(self, scale: float, n: float) -> Loss:
        return replace(self, delta=_HUBER_THRESHOLD * scale)

    def in_units(self, scale: float) -> tuple[Loss, float]:
        if not self._is_unchanged:
            return super().in_units(scale)
        return Huber(float(self.delta) / scale), scale**2


@dataclass(frozen=True)
class Expectile(PiecewiseQuadratic):
    """Newey and Powell's asymmetric least squares, ``|τ − [r < 0]| r²``.

    Expectiles are to the mean what quantiles are to the median. Like the mean, they follow
    outliers.

    Parameters
    ----------
    tau : float, default 0.5
        The level, in (0, 1). At 0.5 the loss is `SquaredError`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Expectile(0.75).expression(cp.Constant(np.array([[-2.0], [2.0]]))).value.ravel()
    array([1., 3.])
    """

    tau: float = 0.5

    def __post_init__(self) -> None:
        number("tau", self.tau, below=1)

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        above = cp.square(cp.pos(residuals))
        below = cp.square(cp.neg(residuals))
        return self.tau * above + (1 - self.tau) * below

    def _pieces(self) -> QuadraticPieces:
        return QuadraticPieces.of_one_level(2 * (1 - self.tau), 2 * self.tau, np.inf)

    @property
    def _is_unchanged(self) -> bool:
        return type(self).expression is Expectile.expression and self.q == 1

    def in_units(self, scale: float) -> tuple[Loss, float]:
        return (self, scale**2) if self._is_unchanged else super().in_units(scale)
