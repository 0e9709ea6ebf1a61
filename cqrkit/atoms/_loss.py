"""What every loss offers: its derivatives, and what is worked out from its cvxpy expression."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import cvxpy as cp
import numpy as np

from ..errors import CqrkitWarning, NotConvexError, ParameterError
from ..support._arguments import is_word, number
from ..support._runtime import warn
from ..support._stats import Array
from ..support._subclasses import users_method
from ._balance import balanced

_OCTAVES = np.arange(-6, 12)  # a derivative is checked on [2^k, 2^(k + 1)], and on its mirror image
_ENDS = np.concatenate([-(2.0 ** _OCTAVES[::-1]), 2.0**_OCTAVES])  # of those intervals, rising
_POINTS = 257  # in each such interval
_STEP = 1e-5  # of the difference that gives a user's curvature, relative to the residual


class SmoothForm:
    """What Newton's method needs of a loss."""

    def derivative(self, residuals: Array) -> Array:
        """Give the loss's first derivative at each residual."""
        raise NotImplementedError

    def curvature(self, residuals: Array) -> Array:
        """Give its second derivative. At a jump, any value between the two sides' will do."""
        raise NotImplementedError

    def damped_curvature(self, residuals: Array, damping: float | Array) -> Array:
        """Give the curvature, but at least a share of the derivative's mean slope from 0.

        Where the loss is straight, a Newton step would otherwise be infinitely long.
        """
        rise = self.derivative(residuals) - self.derivative(np.zeros((1, residuals.shape[1])))
        secant = np.abs(rise) / (np.abs(residuals) + _STEP**2)
        return np.maximum(self.curvature(residuals), damping * secant)


@dataclass(frozen=True)
class QuadraticPieces(SmoothForm):
    """A parabola on either side of 0, each continued by its tangent beyond ``±width``.

    Attributes
    ----------
    slope : ndarray of shape (q,)
        Each level's derivative at 0.
    below, above : ndarray of shape (q,)
        Each level's curvature on ``(−width, 0)`` and on ``(0, width)``.
    width : float
        Infinite if the parabolas never end.
    height : float or ndarray of shape (q,)
        Each level's value at 0.
    """

    slope: Array
    below: Array
    above: Array
    width: float
    height: float | Array = 0.0

    @classmethod
    def of_one_level(cls, below: float, above: float, width: float) -> Self:
        """Give a loss that is least at 0, from its curvature on either side."""
        return cls(np.zeros(1), np.full(1, below), np.full(1, above), width)

    @classmethod
    def of_rounded_check(cls, taus: Array, weights: Array, width: float) -> Self:
        """Give a composite check loss whose corners are rounded over ``±width``."""
        bend = weights / (2 * width)
        return cls(weights * (taus - 0.5), bend, bend, width, weights * width / 4)

    def value(self, residuals: Array) -> Array:
        """Give the loss."""
        inner = np.clip(residuals, -self.width, self.width)
        bent = self._bend(residuals) * inner * (residuals - inner / 2)
        return self.slope * residuals + bent + self.height

    def derivative(self, residuals: Array) -> Array:
        return self.slope + self._bend(residuals) * np.clip(residuals, -self.width, self.width)

    def curvature(self, residuals: Array) -> Array:
        return self._bend(residuals) * (np.abs(residuals) <= self.width)

    def damped_curvature(self, residuals: Array, damping: float | Array) -> Array:
        distances = np.abs(residuals)
        if self.width == np.inf:
            return self._bend(residuals) * np.ones_like(distances)
        beyond = damping * self.width / np.maximum(distances, self.width)
        return self._bend(residuals) * np.maximum(distances <= self.width, beyond)

    def _bend(self, residuals: Array) -> Array:
        if (self.below == self.above).all():
            return self.above
        return np.where(residuals < 0, self.below, self.above)


@dataclass(frozen=True)
class GivenDerivative(SmoothForm):
    """A user's derivative, for residuals of about unit scale. Its curvature is a difference."""

    function: Callable[[Array], Array]

    def derivative(self, residuals: Array) -> Array:
        return np.asarray(self.function(residuals), float)

    def curvature(self, residuals: Array) -> Array:
        step = _STEP * (np.abs(residuals) + _STEP)
        rise = self.derivative(residuals + step) - self.derivative(residuals - step)
        return np.maximum(rise, 0.0) / (2 * step)


def takes_one_argument(candidate: object) -> bool:
    """Whether it can be called with just the residuals."""
    if not callable(candidate):
        return False
    try:
        inspect.signature(candidate).bind(None)
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature
        pass
    return True


def derivative_fault(
    derivative: Callable[[Array], Array], value: Callable[[Array], Array], q: int
) -> str | None:
    """Say what is wrong with a convex loss's derivative, if anything.

    The derivative rises. So over any interval, the loss changes by at least the derivative's sum
    over the left ends of small steps, and by at most its sum over their right ends.
    """
    points = np.linspace(_ENDS[:-1], _ENDS[1:], _POINTS, axis=1)
    with np.errstate(all="ignore"):
        try:
            slopes = np.asarray(derivative(np.outer(points, np.ones(q))), float)
        except Exception as error:
            return f"raised {error!r}"
        if slopes.shape != (points.size, q):
            return f"gave the shape {slopes.shape} for residuals of shape {(points.size, q)}"
        slopes = slopes.reshape(*points.shape, q)
        values = value(np.outer(_ENDS, np.ones(q)))
        rises = np.diff(values, axis=0)
        steps = np.diff(_ENDS)[:, None] / (_POINTS - 1)
        least = steps * slopes[:, :-1].sum(axis=1)
        most = steps * slopes[:, 1:].sum(axis=1)
        size = np.abs(values[np.abs(_ENDS) == 1]).sum(axis=0)
        rounding = 1e-8 * (size + np.abs(values[1:]) + np.abs(values[:-1]))
        agrees = (least - rounding <= rises) & (rises <= most + rounding)
        overflows = ~(np.abs(rises) < 1e100)
    return None if (agrees | overflows).all() else "is not the derivative of its expression"


# What every loss offers, worked out from its cvxpy expression.

_FAR = 1e6  # the size of the residuals at which a loss's domain is tried


class Loss:
    """Base of the losses. A new loss is its `expression` method.

    A smooth loss may also define ``derivative(self, residuals)``, which takes and gives a NumPy
    array of shape ``(n, q)``. It is then minimised by Newton's method, which is far faster. The
    derivative is checked against the expression; if they differ, cqrkit warns and does without it.

    A smooth, convex loss that no cvxpy atom gives may be written in NumPy alone. It then defines
    ``value(self, residuals)`` and ``derivative``, and no expression. Only ``solver="auto"`` can
    minimise it, and its stages have no ``problem()``.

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
        if self.has_expression:
            raise ParameterError(
                f"{type(self).__name__} must define expression(self, residuals), or else both "
                "value and derivative in NumPy."
            )
        raise ParameterError(
            f"{type(self).__name__} is written in NumPy, so only Newton's method can minimise it. "
            "Either you asked for problem() or for a named solver, or that method failed, as it "
            "may if the loss has a corner. For cvxpy, define expression(self, residuals)."
        )

    @property
    def has_expression(self) -> bool:
        """False for a loss that is written in NumPy alone. It is not part of the API."""
        is_given = getattr(self.expression, "__func__", None) is not Loss.expression
        return is_given or _given(self, "value") is None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def value_at(self, residuals: Array) -> Array:
        """Evaluate the loss on numbers."""
        if not self.has_expression:
            return np.asarray(_given(self, "value")(residuals), float)
        return np.asarray(self.expression(cp.Constant(residuals)).value)

    def derivative_at(self, residuals: Array, step: float | Array) -> Array:
        """Give the loss's slope between ``r − step`` and ``r + step``, which smooths its kinks."""
        rise = self.value_at(residuals + step) - self.value_at(residuals - step)
        return rise / (2 * step)

    def curvature_at(self, residuals: Array, step: float | Array) -> Array:
        """Give the loss's second derivative, from its values a step to either side."""
        outer = self.value_at(residuals + step) + self.value_at(residuals - step)
        return (outer - 2 * self.value_at(residuals)) / step**2

    def validate_for(self, stage: str) -> None:
        """Refuse a loss that a stage cannot minimise."""
        if not self.has_expression:
            return _validate_numpy_loss(self)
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
        _warn_of_derivative(self, type(self))

    @property
    def is_check_loss(self) -> bool:
        """Whether it is `CompositeQuantile`'s expression, which a subclass may have replaced."""
        return False

    @property
    def is_squared_error(self) -> bool:
        """Whether it is `SquaredError`'s expression, which a subclass may have replaced."""
        return False

    @property
    def smooth_form(self) -> SmoothForm | None:
        """The exact derivatives, if the loss is smooth and they are known."""
        derivative = _given(self)
        if derivative is None or _fault(derivative, self):
            return None
        return GivenDerivative(derivative)

    @property
    def needs_error_scale(self) -> bool:
        """Whether a parameter is left for `with_error_scale` to fill in."""
        return False

    def with_error_scale(self, scale: float, n: float) -> Loss:
        """Give the loss that suits ``n`` rows whose errors have this robust scale."""
        return self

    @property
    def used_levels(self) -> Array:
        """Which levels have any weight."""
        return np.ones(self.q, bool)

    def size_at(self, scale: float) -> float:
        """How much residuals of this scale cost: ``scale`` for check losses, its square for L2."""
        probes = np.outer([scale, -scale, 0], np.ones(self.q))
        return float([1, 1, -2] @ self.value_at(probes).mean(axis=1)) or scale

    def in_units(self, scale: float) -> tuple[Loss, float]:
        """Give ``M`` and ``c`` with ``L(scale r) = c M(r)``, on the levels that have weight."""
        size = self.size_at(scale)
        rescaled = _Rescaled(self, scale, size)
        if isinstance(self.smooth_form, GivenDerivative) and rescaled.smooth_form is None:
            _warn_of_derivative(rescaled, type(self))
        return rescaled, size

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

    @property
    def has_expression(self) -> bool:
        return self._loss.has_expression

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return balanced(self._loss.expression(self._scale * residuals)) / self._size

    def value_at(self, residuals: Array) -> Array:
        return self._loss.value_at(self._scale * residuals) / self._size

    def derivative(self, residuals: Array) -> Array:
        return np.multiply(_given(self._loss)(self._scale * residuals), self._scale / self._size)

    @cached_property
    def smooth_form(self) -> SmoothForm | None:
        """The user's derivative, if it is right at the data's own scale too."""
        is_given = isinstance(self._loss.smooth_form, GivenDerivative)
        return super().smooth_form if is_given else None

    def __repr__(self) -> str:
        return repr(self._loss)


def _given(loss: Loss, method: str = "derivative") -> Any:
    """Give a method of the residuals, unless that name is absent or means something else."""
    try:
        candidate = getattr(loss, method, None)
    except Exception:  # it is a property, and so not the method
        return None
    return candidate if takes_one_argument(candidate) else None


def _fault(derivative: Callable[[Array], Array], loss: Loss) -> str | None:
    """Say why Newton's method, which knows no domain, cannot use this derivative."""
    residuals = cp.Variable((2, loss.q))
    residuals.value = np.outer([-_FAR, _FAR], np.ones(loss.q))
    with np.errstate(all="ignore"):
        domain = loss.expression(residuals).domain if loss.has_expression else []
        if any(np.any(each.violation() > 0) for each in domain):
            return (
                "belongs to a loss whose domain lacks some residuals, which the fit must then "
                "avoid (cp.power(r, 6) lacks r < 0, and cp.power(cp.abs(r), 6) lacks none)"
            )
    return derivative_fault(derivative, loss.value_at, loss.q)


def _validate_numpy_loss(loss: Loss) -> None:
    name = type(loss).__name__
    if (derivative := _given(loss)) is None:
        raise ParameterError(f"{name} has a value and no expression; define its derivative too.")
    points = np.outer(_ENDS, np.ones(loss.q))
    with users_method(loss, "value", "a NumPy array"), np.errstate(all="ignore"):
        if loss.value_at(points).shape != points.shape:
            raise ParameterError(f"{name}.value must give one loss for each residual; do not sum.")
    with users_method(loss, "derivative", "a NumPy array"), np.errstate(all="ignore"):
        slopes = np.broadcast_to(derivative(points), points.shape)
        if (np.diff(slopes, axis=0) < -1e-9 * np.abs(slopes[1:])).any():
            raise NotConvexError(f"{name}.derivative falls, so the loss is not convex; it must be.")
    _warn_of_derivative(loss, type(loss))


def _warn_of_derivative(loss: Loss, kind: type) -> None:
    derivative = _given(loss)
    if derivative is not None and (fault := _fault(derivative, loss)):
        if not loss.has_expression:
            fault = fault.replace("expression", "value")
            raise ParameterError(
                f"{kind.__name__}.derivative {fault}; correct one of the two. If the value "
                "overflows or loses its digits at residuals of this size, rescale the response."
            )
        warn(
            CqrkitWarning(
                f"{kind.__name__}.derivative {fault}, so it is not used and the fit is slower. It "
                "must give the slope of the loss at each residual of a NumPy array; if it is "
                "meant for something else, rename it."
            )
        )


class PiecewiseQuadratic(Loss):
    """Base of the losses whose values and derivatives follow from `QuadraticPieces`."""

    def _pieces(self) -> QuadraticPieces:
        raise NotImplementedError

    @property
    def _is_unchanged(self) -> bool:
        """Whether the pieces are right. A user's subclass may have replaced the expression."""
        raise NotImplementedError

    def value_at(self, residuals: Array) -> Array:
        if not self._is_unchanged:
            return super().value_at(residuals)
        return self._pieces().value(residuals)

    @property
    def smooth_form(self) -> SmoothForm | None:
        if self.needs_error_scale:
            return None
        return self._pieces() if self._is_unchanged else super().smooth_form


def validate_threshold(name: str, value: object) -> None:
    """Refuse a threshold that is neither positive nor ``"auto"``."""
    if not is_word(value, "auto"):
        number(f'{name}, unless "auto",', value)


def known_threshold(loss: str, name: str, value: float | Literal["auto"]) -> float:
    """Give a threshold that is in the response's units, once it is known."""
    if value == "auto":
        raise ParameterError(
            f'{loss}({name}="auto") needs a first fit, which a single stage lacks; use the '
            f"estimator, or give {name} in the response's units."
        )
    return float(value)
