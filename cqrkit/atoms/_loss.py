"""What every loss offers, worked out from its cvxpy expression."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..errors import CqrkitWarning, NotConvexError, ParameterError
from ..support._runtime import warn
from ..support._stats import Array
from ._balance import balanced
from ._calculus import GivenDerivative, SmoothForm, derivative_fault, takes_one_argument
from ._calling import users_method

_FAR = 1e6  # the size of the residuals at which a loss's domain is tried


class Loss:
    """Base of the losses. A new loss is its `expression` method.

    A smooth loss may also define ``derivative(self, residuals)``, which takes and gives a NumPy
    array of shape ``(n, q)``. It is then minimised by Newton's method, which is far faster. The
    derivative is checked against the expression; if they differ, cqrkit warns and does without it.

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
        derivative = _given_derivative(self)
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

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        return balanced(self._loss.expression(self._scale * residuals)) / self._size

    def value_at(self, residuals: Array) -> Array:
        return self._loss.value_at(self._scale * residuals) / self._size

    def derivative(self, residuals: Array) -> Array:
        given = _given_derivative(self._loss)
        assert given is not None
        return np.multiply(given(self._scale * residuals), self._scale / self._size)

    @cached_property
    def smooth_form(self) -> SmoothForm | None:
        """The user's derivative, if it is right at the data's own scale too."""
        is_given = isinstance(self._loss.smooth_form, GivenDerivative)
        return super().smooth_form if is_given else None

    def __repr__(self) -> str:
        return repr(self._loss)


def _given_derivative(loss: Loss) -> Callable[[Array], Array] | None:
    """Give the loss's ``derivative``, unless that name is absent or means something else."""
    try:
        candidate = getattr(loss, "derivative", None)
    except Exception:  # it is a property, and so not the method
        return None
    return candidate if takes_one_argument(candidate) else None


def _fault(derivative: Callable[[Array], Array], loss: Loss) -> str | None:
    """Say why Newton's method, which knows no domain, cannot use this derivative."""
    residuals = cp.Variable((2, loss.q))
    residuals.value = np.outer([-_FAR, _FAR], np.ones(loss.q))
    with np.errstate(all="ignore"):
        if any(np.any(each.violation() > 0) for each in loss.expression(residuals).domain):
            return (
                "belongs to a loss whose domain lacks some residuals, which the fit must then "
                "avoid (cp.power(r, 6) lacks r < 0, and cp.power(cp.abs(r), 6) lacks none)"
            )
    return derivative_fault(derivative, loss.value_at, loss.q)


def _warn_of_derivative(loss: Loss, kind: type) -> None:
    derivative = _given_derivative(loss)
    if derivative is not None and (fault := _fault(derivative, loss)):
        warn(
            CqrkitWarning(
                f"{kind.__name__}.derivative {fault}, so it is not used and the fit is slower. It "
                "must give the slope of the loss at each residual of a NumPy array; if it is "
                "meant for something else, rename it."
            )
        )
