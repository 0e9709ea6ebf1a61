"""A smooth curve of one column."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import sparse

from ..atoms.splines import Spline
from ..errors import ParameterError
from ..support._arguments import one_of, width
from ..support._stats import Array
from ..support._types import Column, Width
from ._bsplines import BSplines, phases
from ._priors import Prior, curve_prior
from ._shapes import CurveShape, Shape, read_shape
from .effect import Effect

__all__ = ["Curve"]

_RIGID = 1e6  # a penalty, over the rows' weight, that is as good as infinite


class Curve(Effect):
    """A cubic spline of one column, whose smoothness the data choose. It is ``s()`` in a formula.

    Parameters
    ----------
    column : str or int
        Of numbers or dates.
    by : str or int, optional
        A column that multiplies the curve, which is then that column's varying coefficient.
    shape : str, tuple or list, optional
        ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"``, bounds such as
        ``(0, None)``, or a list of these. It holds at every value of the column.
    period : float, optional
        Makes the curve repeat: 24 for hours, or 365.25 for dates.
    pieces, order : int or "auto", default "auto"
    roughness : float or "auto", default "auto"
        These three are as in `Spline`, whose values ``"auto"`` takes.
    name : str, optional
        Its name in ``effect_names_``; by default ``s(column)`` or ``s(column, by=x)``.
    extrapolate : "constant" or "linear", default "constant"
        Beyond the fitted values of its column, the curve is held at its last value, with a warning.
        With ``"linear"`` it continues along its last slope, and its band widens.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> effects = [ck.Curve("u"), ck.Curve("u", by="x1"), ck.Curve("z1", shape="increasing")]
    >>> model = ck.VaryingCoefficientRegressor(effects=effects).fit(X, y)
    >>> model.effect_names_
    ['s(u)', 's(u, by=x1)', 's(z1)']
    >>> model.effect("s(z1)", {"z1": [-1, 0, 1]}).columns.tolist()
    ['estimate', 'lower', 'upper']
    """

    # A stored model holds its attributes, so their names are part of the stored format.
    breaks_: Array  # where the pieces join, once it is prepared
    extrapolate: str = "constant"

    def __init__(
        self,
        column: Column,
        *,
        by: Column | None = None,
        shape: CurveShape | None = None,
        period: Width | None = None,
        pieces: int | Literal["auto"] = "auto",
        order: Literal[1, 2, 3, "auto"] = "auto",
        roughness: float | Literal["auto"] = "auto",
        name: str | None = None,
        extrapolate: Literal["constant", "linear"] = "constant",
    ) -> None:
        super().__init__(column, by=by, name=name)
        self.spline = Spline(pieces, order=order, roughness=roughness, period=period)
        self.shape = shape
        one_of("extrapolate", extrapolate, ["constant", "linear"])
        self.extrapolate = extrapolate
        self.checked_shape(name or str(column))

    def prepare(self, *values: Array) -> None:
        self.prepare_with_pieces(Spline.usual_pieces(len(values[0])), *values)

    def basis(self, *values: Array) -> sparse.csr_array:
        return self.bsplines.banded(values[0])

    def roughness(self) -> Array:
        order = self.spline.order
        return self.bsplines.roughness(2 if isinstance(order, str) else order)

    # The rest serves the package itself, and is not part of the API.

    @property
    def bsplines(self) -> BSplines:
        """The basis of a curve that has been prepared."""
        return BSplines(self.breaks_, self.spline.period is not None, self.extrapolate == "linear")

    def checked_shape(self, name: str = "") -> Shape:
        """Give the shape. ``name`` stands for the curve in an error."""
        shape = read_shape(name, self.shape)
        if shape.words and self.spline.period is not None:
            raise ParameterError(
                f"A periodic curve that is {shape.words[0]} is constant; drop the period, or "
                f"give {name!r} only bounds."
            )
        if self.extrapolate == "linear" and (shape.is_bounded or self.spline.period is not None):
            raise ParameterError(
                f"{name!r} cannot continue along its last slope and also "
                f"{'keep within bounds' if shape.is_bounded else 'repeat'}; drop one of the two."
            )
        return shape

    @property
    def beyond(self) -> str | None:
        return "a curve is held at its edge value" if self.extrapolate == "constant" else None

    @property
    def chooses_pieces(self) -> bool:
        return self.spline.pieces == "auto" and type(self).prepare is Curve.prepare

    @property
    def has_fixed_roughness(self) -> bool:
        return self.spline.roughness != "auto"

    @property
    def periods(self) -> dict[str, float | None]:
        return {str(self.columns[0]): self.spline.cycle}

    def has_basis_of(self, other: Effect) -> bool:
        if not (type(other) is Curve and type(self) is Curve):
            return False
        is_alike = other.spline.cycle == self.spline.cycle
        return is_alike and np.array_equal(other.breaks_, self.breaks_)

    def shown_options(self) -> dict[str, object]:
        options = {key: value for key, value in vars(self.spline).items() if value != "auto"}
        return {"shape": self.shape, **options, "extrapolate": None if self.beyond else "linear"}

    def formula_name(self) -> str:
        return "s" if type(self) is Curve else super().formula_name()

    def prepare_with_pieces(self, pieces: int, *values: Array) -> None:
        """Do as `prepare`, with about this many pieces if their number is automatic."""
        distinct = np.unique(values[0])
        pieces = pieces if isinstance(self.spline.pieces, str) else self.spline.pieces
        if self.spline.period is None:
            self.breaks_ = BSplines.at_quantiles(distinct, pieces).breaks
        else:
            period = width(self.spline.period, "period")
            distinct = np.unique(phases(distinct, period, self.columns[0]))
            self.breaks_ = BSplines.around(distinct[0], period, min(pieces, len(distinct))).breaks

    def smoothness_prior(self, size: int, rows: float) -> Prior:
        strength = self.spline.roughness
        if not isinstance(strength, str):
            root = self.roughness_root(size)
            sizes = np.linalg.norm(root, axis=1, keepdims=True)
            return Prior.fixed(np.sqrt(rows * np.minimum(strength, _RIGID / sizes**2)) * root)
        if self.spline.order == "auto" and type(self).roughness is Curve.roughness:
            return curve_prior(self.bsplines)
        return super().smoothness_prior(size, rows)

    def shape_inequalities(self, size: int) -> tuple[Array, Array]:
        if self.shape is None:
            return super().shape_inequalities(size)
        return self.checked_shape().inequalities(self.bsplines)

    def shown_points(self, count: int, *values: Array) -> list[Array]:
        if type(self).basis is not Curve.basis:  # its breaks may be on another scale
            return super().shown_points(count, *values)
        return [np.linspace(self.breaks_[0], self.breaks_[-1], count)]
