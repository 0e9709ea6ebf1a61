"""The composite check loss, convolved with a uniform kernel."""

from __future__ import annotations

from copy import copy
from typing import Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ParameterError
from ..support._stats import Array
from ._loss import Loss, PiecewiseQuadratic, QuadraticPieces, known_threshold, validate_threshold
from .losses import CompositeQuantile

__all__ = ["SmoothedQuantile"]

_SMOOTHING = 3.0  # the automatic width, in standard deviations times n^(−1/3)


class SmoothedQuantile(PiecewiseQuadratic, CompositeQuantile):
    """The composite check loss with its corners rounded: the mean of ``ρ_τ(r + e)`` over ``e``.

    Here ``e`` is uniform on ``[−width, width]``. The loss is the check loss outside that range
    and a parabola inside it, so the fitted curves are less jagged. Its intercepts estimate the
    quantiles of the errors plus ``e``, which lie a little further apart than the errors' own.

    Parameters
    ----------
    q : int, default 9
    taus, weights : array_like, optional
        As in `CompositeQuantile`.
    width : float or "auto", default "auto"
        In the response's units. With ``"auto"`` the estimator takes ``3 n^(−1/3)`` robust standard
        deviations of a first fit's residuals.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> loss = ck.SmoothedQuantile(taus=[0.9], width=0.5)
    >>> loss.expression(cp.Constant(np.array([[-1.0], [0.0], [1.0]]))).value.ravel()
    array([0.1  , 0.125, 0.9  ])
    """

    def __init__(
        self,
        q: int | None = None,
        taus: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        width: float | Literal["auto"] = "auto",
    ) -> None:
        if isinstance(q, str) or isinstance(weights, str):
            raise ParameterError(
                'SmoothedQuantile takes numbers for q and weights; q="cv" and weights="adaptive" '
                "need CompositeQuantile."
            )
        super().__init__(q, taus, weights)
        validate_threshold("width", width)
        self._width = width

    @property
    def width(self) -> float | Literal["auto"]:
        """How far from 0 the parabola reaches, or ``"auto"``."""
        return self._width

    def expression(self, residuals: cp.Expression) -> cp.Expression:
        width = known_threshold("SmoothedQuantile", "width", self._width)
        weights = np.broadcast_to(self.weights, residuals.shape)
        # Dividing by the width inside the atom keeps cvxpy's own unknowns near unit size.
        rounded = width / 4 * (cp.huber(residuals / width, 1.0) + 1)
        return cp.multiply(weights, rounded) + cp.multiply(weights * (self.taus - 0.5), residuals)

    def __repr__(self) -> str:
        levels = super().__repr__().removeprefix("CompositeQuantile(").removesuffix(")")
        width = "" if self.needs_error_scale else f", width={self._width:.4g}"
        return f"SmoothedQuantile({levels}{width})"

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self._width == getattr(other, "width", None)

    def __hash__(self) -> int:
        return hash((super().__hash__(), self._width))

    @property
    def _is_unchanged(self) -> bool:
        return type(self).expression is SmoothedQuantile.expression

    def _pieces(self) -> QuadraticPieces:
        width = known_threshold("SmoothedQuantile", "width", self._width)
        return QuadraticPieces.of_rounded_check(self.taus, self.weights, width)

    @property
    def needs_error_scale(self) -> bool:
        return self._width == "auto"

    def with_error_scale(self, scale: float, n: float) -> Loss:
        changed = copy(self)
        changed._width = _SMOOTHING * scale * n ** (-1 / 3)
        return changed

    @property
    def used_levels(self) -> Array:
        return self.weights > 0 if self._is_unchanged else super().used_levels

    def in_units(self, scale: float) -> tuple[Loss, float]:
        if not self._is_unchanged:
            return super().in_units(scale)
        used = self.used_levels
        width = self._pieces().width / scale
        working = SmoothedQuantile(None, self.taus[used], self.weights[used], width=width)
        return working, scale / used.mean()
