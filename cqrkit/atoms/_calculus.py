"""The exact derivatives of smooth losses, on arrays of residuals of shape (n, q)."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..support._stats import Array

_OCTAVES = np.arange(-6, 12)  # a derivative is checked on [2^k, 2^(k + 1)], and on its mirror image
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
    ends = np.concatenate([-(2.0 ** _OCTAVES[::-1]), 2.0**_OCTAVES])
    points = np.linspace(ends[:-1], ends[1:], _POINTS, axis=1)
    with np.errstate(all="ignore"):
        try:
            slopes = np.asarray(derivative(np.outer(points, np.ones(q))), float)
        except Exception as error:
            return f"raised {error!r}"
        if slopes.shape != (points.size, q):
            return f"gave the shape {slopes.shape} for residuals of shape {(points.size, q)}"
        slopes = slopes.reshape(*points.shape, q)
        values = value(np.outer(ends, np.ones(q)))
        rises = np.diff(values, axis=0)
        steps = np.diff(ends)[:, None] / (_POINTS - 1)
        least = steps * slopes[:, :-1].sum(axis=1)
        most = steps * slopes[:, 1:].sum(axis=1)
        size = np.abs(values[np.abs(ends) == 1]).sum(axis=0)
        rounding = 1e-8 * (size + np.abs(values[1:]) + np.abs(values[:-1]))
        agrees = (least - rounding <= rises) & (rises <= most + rounding)
        overflows = ~(np.abs(rises) < 1e100)
    return None if (agrees | overflows).all() else "is not the derivative of its expression"
