"""What the user asks of a whole curve, as linear inequalities on its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..errors import ParameterError
from ..support._arguments import is_number, listing
from ..support._stats import Array
from ._bsplines import BSplines

Word = Literal["increasing", "decreasing", "convex", "concave"]
Bounds = tuple[float | None, float | None]
CurveShape = Word | Bounds | Sequence[Word | Bounds]
ShapeArgument = Mapping[str, CurveShape] | Word | None

# The order of a derivative, and its sign.
_WORDS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@dataclass(frozen=True)
class Shape:
    """One curve's signs of derivatives, by name, and its bounds."""

    words: tuple[str, ...] = ()
    low: float = -np.inf
    high: float = np.inf

    @property
    def is_bounded(self) -> bool:
        """Whether it has a bound."""
        return bool(np.isfinite([self.low, self.high]).any())

    def __str__(self) -> str:
        limits = (("at least", self.low), ("at most", self.high))
        bounds = [f"{label} {limit:g}" for label, limit in limits if np.isfinite(limit)]
        return ", ".join([*self.words, *bounds])

    def inequalities(self, splines: BSplines) -> tuple[Array, Array]:
        """Give ``A`` and ``b`` such that ``A c ≥ b`` makes the shape hold at every index value."""
        rules = [(*_WORDS[word], 0.0) for word in self.words]
        rules += [(0, 1, self.low), (0, -1, -self.high)]
        matrices, bounds = [np.empty((0, splines.size))], [np.empty(0)]
        for order, sign, bound in rules:
            if np.isfinite(bound):
                rows = splines.differences(order)
                matrices.append(sign * rows / np.abs(rows).max(axis=1, keepdims=True))
                bounds.append(np.full(len(rows), bound))
        return np.vstack(matrices), np.concatenate(bounds)


def read_shape(name: str, value: Any) -> Shape:
    """Check the shape that is asked of the curve of this name."""
    if value is None:
        return Shape()
    is_list = isinstance(value, list | tuple) and not is_bounds(value)
    words: list[str] = []
    low, high = -np.inf, np.inf
    for item in value if is_list else [value]:
        if isinstance(item, str) and item in _WORDS:
            words.append(item)
        elif is_bounds(item):
            low = low if item[0] is None else max(low, float(item[0]))
            high = high if item[1] is None else min(high, float(item[1]))
        else:
            raise ParameterError(
                f"The shape of {name!r} must be one of {listing(_WORDS)}, bounds such as "
                f"(0, None), or a list of these; got {item!r}."
            )
    if not low < high:
        raise ParameterError(
            f"The bounds of {name!r} run from {low:g} to {high:g}; put the lower one first."
        )
    for first, second in (("increasing", "decreasing"), ("convex", "concave")):
        if first in words and second in words:
            raise ParameterError(f"{name!r} is asked to be both {first} and {second}; drop one.")
    return Shape(tuple(dict.fromkeys(words)), low, high)


def is_bounds(value: Any) -> bool:
    """Whether it is a pair of numbers, either of which may be None."""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    return all(each is None or each in (-np.inf, np.inf) or is_number(each) for each in value)
