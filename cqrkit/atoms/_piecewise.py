"""What the built-in losses that are made of parabolas share."""

from __future__ import annotations

from typing import Literal

from ..errors import ParameterError
from ..support._arguments import is_word, number
from ..support._stats import Array
from ._calculus import QuadraticPieces, SmoothForm
from ._loss import Loss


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
