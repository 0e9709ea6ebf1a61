"""The spline smoother's options."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from ..support._arguments import is_number, is_word, one_of, whole_number, width
from ..support._types import Width

__all__ = ["Spline"]

_MOST_PIECES = 500  # that a user may ask for


@dataclass(frozen=True)
class Spline:
    """Each curve as a cubic spline, with a quadratic penalty on its roughness.

    By default the data choose each curve's penalty: how strong it is, which kind of roughness it
    acts on, and whether it is weaker over one stretch of the index, where there is a narrow peak.

    Parameters
    ----------
    pieces : int or "auto", default "auto"
        The number of cubic pieces. They join at quantiles of the distinct index values.
        ``"auto"`` takes ``20 (n / 200)^0.2``, and more if a curve uses nearly all of them.
    order : {1, 2, 3} or "auto", default "auto"
        A number penalises the integral of that derivative's square.
    roughness : float or "auto", default "auto"
        A number ``λ`` fixes every curve's penalty at ``n λ ∫ f⁽ᵐ⁾(t)² dt / 2``, times the mean
        second derivative of the loss. The order ``m`` is 2 unless given. ``t`` is the index scaled
        to [0, 1], and the varying columns are standardised, so ``λ`` has no units.
    period : float, optional
        Makes every curve of the index repeat: 24 for hours, or 365.25 for dates. The pieces then
        have equal lengths.

    Notes
    -----
    docs/method.md defines the choice of the penalty. That choice allows for clusters and for
    unequal spread, but it ignores shapes. If the errors are correlated along the index, it mistakes
    them for signal.

    Shapes are imposed on the B-spline coefficients, which is slightly stricter than a curve needs.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], smoother=ck.Spline(period=1))
    >>> start, end = model.fit(X, y).varying_coef([0.25, 1.25]).round(6).tolist()
    >>> start == end
    True
    """

    pieces: int | Literal["auto"] = "auto"
    _: KW_ONLY
    order: Literal[1, 2, 3, "auto"] = "auto"
    roughness: float | Literal["auto"] = "auto"
    period: Width | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            width(self.period, "period")
        if not is_word(self.pieces, "auto"):
            fewest = 1 if self.period is None else 4
            whole_number('pieces, unless "auto",', self.pieces, fewest, _MOST_PIECES)
        if not is_word(self.order, "auto"):
            whole_number('order, unless "auto",', self.order, 1, 3)
        if not (is_number(self.roughness) and 0 <= float(self.roughness) < float("inf")):
            one_of("roughness", self.roughness, ["auto"], "a number of 0 or more")

    @staticmethod
    def usual_pieces(rows: int) -> int:
        """Give the pieces that ``"auto"`` starts with. It is not part of the API."""
        return int(20 * (rows / 200) ** 0.2)

    @property
    def cycle(self) -> float | None:
        """The period in the index's units, which are days for dates."""
        return None if self.period is None else width(self.period, "period")
