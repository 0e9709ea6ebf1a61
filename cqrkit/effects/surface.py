"""A smooth surface over two columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ..errors import ParameterError
from ..support._arguments import is_several
from ..support._stats import Array
from ..support._types import Column, Width
from ._priors import Prior, centring, surface_prior
from .curve import Curve
from .effect import Effect

__all__ = ["Surface"]

_MOST_PIECES = 12  # along each column, to start with
_MOST_COEFFICIENTS = 1000  # each kind of prior holds their square


class Surface(Effect):
    """A tensor spline of two columns, with a smoothness for each. It is ``te()`` in a formula.

    Parameters
    ----------
    first, second : str or int
        Columns of numbers or dates.
    by : str or int, optional
        A column that multiplies the surface, which is then that column's coefficient.
    pieces : int, "auto" or a pair, default "auto"
        The cubic pieces along each column. ``"auto"`` starts from ``5 (n / 500)^0.25``, and takes
        more if the surface needs them.
    period : pair, optional
        Makes it repeat along a column, as ``(24, None)`` does along the first.
    roughness : float, "auto" or a pair of floats, default "auto"
        Numbers fix the penalty at ``n ∬ (λ₁ f_ss² + λ₂ f_tt²) ds dt / 2``, on the scales of
        `Spline`.
    name : str, optional
        Its name in ``effect_names_``; by default ``te(first, second)``.

    Notes
    -----
    If the model also has a `Curve` of one of its columns, with the same ``by``, the surface leaves
    that part of the effect to the curve. So in a model with both curves, it is their pure
    interaction. Beyond the fitted values of a column, it keeps its last values.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> a, b, noise = np.random.default_rng(0).uniform(-1, 1, size=(3, 500))
    >>> model = ck.fit("y ~ te(a, b)", {"y": 8 * a * b + noise, "a": a, "b": b})
    >>> model.effect("te(a, b)", {"a": [0.5, -0.5], "b": [0.5, 0.5]}).estimate.round().tolist()
    [2.0, -2.0]
    """

    # A stored model holds its attributes, so their names are part of the stored format.
    margins: tuple[Curve, ...]  # a curve along each column
    centred_: tuple[bool, ...] = (False, False)  # whether its mean along each column is 0

    def __init__(
        self,
        first: Column,
        second: Column,
        *,
        by: Column | None = None,
        pieces: int | Literal["auto"] | Sequence[int] = "auto",
        period: Sequence[Width | None] | None = None,
        roughness: float | Literal["auto"] | Sequence[float] = "auto",
        name: str | None = None,
    ) -> None:
        super().__init__(first, second, by=by, name=name)
        if first == second:
            raise ParameterError(f"A surface needs two columns; for {first!r} alone, use a curve.")
        given = {"pieces": pieces, "period": period, "roughness": roughness}
        pairs = {option: _as_pair(option, value) for option, value in given.items()}
        self.margins = tuple(
            Curve(column, **{option: pair[j] for option, pair in pairs.items()})
            for j, column in enumerate(self.columns)
        )
        if sum(isinstance(each, str) for each in pairs["roughness"]) == 1:
            raise ParameterError('A surface\'s roughness is "auto" for both columns, or for none.')

    def prepare(self, *values: Array) -> None:
        self.prepare_with_pieces(self.usual_pieces(len(values[0])), *values)

    def basis(self, *values: Array) -> sparse.csr_array:
        first, second = (m.basis(column) for m, column in zip(self.margins, values, strict=True))
        rows, width = len(values[0]), second.shape[1]
        entries = first.data.reshape(rows, -1, 1) * second.data.reshape(rows, 1, -1)
        places = first.indices.reshape(rows, -1, 1) * width + second.indices.reshape(rows, 1, -1)
        parts = entries.ravel(), places.ravel(), np.arange(rows + 1) * entries[0].size
        return sparse.csr_array(parts, (rows, first.shape[1] * width))

    def roughness(self) -> Array:
        return self._root([1.0, 1.0])

    # The rest serves the package itself, and is not part of the API.

    @staticmethod
    def usual_pieces(rows: int) -> int:
        """The pieces along each column that ``"auto"`` starts with."""
        return int(np.clip(5 * (rows / 500) ** 0.25, 3, _MOST_PIECES))

    def prepare_with_pieces(self, pieces: int, *values: Array) -> None:
        """Do as `prepare`, with about this many pieces where their number is automatic."""
        for margin, name, column in zip(self.margins, self.columns, values, strict=True):
            margin.columns = (name,)
            margin.prepare_with_pieces(pieces, column)
        if (size := np.prod([m.bsplines.size for m in self.margins])) > _MOST_COEFFICIENTS:
            raise ParameterError(
                f"{self.name!r} has {size:,} coefficients, over the limit of "
                f"{_MOST_COEFFICIENTS:,} for a surface; give it fewer pieces."
            )

    def _root(self, strengths: Sequence[Any]) -> Array:
        first, second = (margin.bsplines for margin in self.margins)
        along_first = np.kron(first.roughness(2), second.roughness(0))
        along_second = np.kron(first.roughness(0), second.roughness(2))
        return np.vstack([strengths[0] ** 0.5 * along_first, strengths[1] ** 0.5 * along_second])

    def shown_options(self) -> dict[str, object]:
        pairs = {
            option: tuple(getattr(margin.spline, option) for margin in self.margins)
            for option in ("pieces", "period", "roughness")
        }
        return {option: pair for option, pair in pairs.items() if {*pair} - {"auto", None}}

    def formula_name(self) -> str:
        return "te" if type(self) is Surface else super().formula_name()

    @property
    def beyond(self) -> str | None:
        return "a curve is held at its edge value"

    @property
    def chooses_pieces(self) -> bool:
        is_plain = type(self).prepare is Surface.prepare
        return is_plain and all(margin.chooses_pieces for margin in self.margins)

    @property
    def has_fixed_roughness(self) -> bool:
        return self.margins[0].has_fixed_roughness

    @property
    def periods(self) -> dict[str, float | None]:
        return {str(c): m.spline.cycle for c, m in zip(self.columns, self.margins, strict=True)}

    def has_basis_of(self, other: Effect) -> bool:
        return isinstance(other, Surface) and all(
            own.has_basis_of(margin)
            for own, margin in zip(self.margins, other.margins, strict=True)
        )

    def leave_to(self, others: Sequence[Effect], weights: Array, *values: Array) -> Array | None:
        curves = [each for each in others if isinstance(each, Curve) and each.by == self.by]
        held = {(curve.columns, curve.spline.cycle) for curve in curves}
        # A curve of one column is left out by centring the surface along the other.
        self.centred_ = tuple((m.columns, m.spline.cycle) in held for m in self.margins[::-1])
        if not any(self.centred_):
            return None
        first, second = (
            centring(margin.basis(column), ones, weights) if is_centred else np.diag(ones)
            for margin, column, is_centred in zip(self.margins, values, self.centred_, strict=True)
            for ones in [np.ones(margin.bsplines.size)]
        )
        return np.kron(first, second)

    def smoothness_prior(self, size: int, rows: float) -> Prior:
        strengths = [margin.spline.roughness for margin in self.margins]
        if not isinstance(strengths[0], str):
            return Prior.fixed(np.sqrt(rows) * self._root(strengths))
        return surface_prior([margin.bsplines for margin in self.margins], self.centred_)

    def shown_points(self, count: int, *values: Array) -> list[Array]:
        side = int(2.5 * np.sqrt(count))  # a surface needs more points than a curve
        axes = [margin.shown_points(side)[0] for margin in self.margins]
        return [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]


def _as_pair(option: str, value: Any) -> tuple[Any, ...]:
    pair = tuple(value) if is_several(value) else (value, value)
    if len(pair) != 2 or (option == "period" and value is not None and not is_several(value)):
        raise ParameterError(
            f"A surface's {option} must have a value for each of its two columns; got {value!r}."
        )
    return pair
