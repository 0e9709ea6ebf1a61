"""What the user asks of a whole curve, as linear inequalities on its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ...data import Data
from ...errors import ParameterError
from ...support._arguments import is_number, listing
from ...support._stats import Array
from ._basis import Basis

Word = Literal["increasing", "decreasing", "convex", "concave"]
Bounds = tuple[float | None, float | None]
CurveShape = Word | Bounds | Sequence[Word | Bounds]
ShapeArgument = Mapping[str, CurveShape] | Word | None

# The order of a derivative, and its sign.
_WORDS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
_EXAMPLE = '{"baseline": "increasing", "x": ["convex", (0, None)]}'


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

    def inequalities(self, basis: Basis) -> tuple[Array, Array]:
        """Give ``A`` and ``b`` such that ``A c ≥ b`` makes the shape hold at every index value."""
        rules = [(*_WORDS[word], 0.0) for word in self.words]
        rules += [(0, 1, self.low), (0, -1, -self.high)]
        matrices, bounds = [], []
        for order, sign, bound in rules:
            if np.isfinite(bound):
                rows = basis.differences(order)
                matrices.append(sign * rows / np.abs(rows).max(axis=1, keepdims=True))
                bounds.append(np.full(len(rows), bound))
        return np.vstack(matrices), np.concatenate(bounds)


def spline_names(data: Data) -> list[str]:
    """Name the baseline, the varying columns and then the further smooth terms."""
    return [*data.curve_names, *data.smooth_names]


def read_shapes(argument: Any, data: Data, periodic: bool) -> dict[str, Shape]:
    """Check the argument ``shape``, and give the shapes by their curves' names."""
    names = spline_names(data)
    if argument is None:
        return {}
    if isinstance(argument, str):
        argument = {names[0]: argument}
    if not isinstance(argument, Mapping):
        raise ParameterError(f"shape must be a dictionary such as {_EXAMPLE}; got {argument!r}.")
    shapes = {}
    for key, value in argument.items():
        name = _curve_named(key, data, names)
        shape = _read_shape(name, value)
        of_the_index = name not in data.smooth_names
        if shape.words and periodic and of_the_index:
            raise ParameterError(
                f"A periodic curve that is {shape.words[0]} is constant; drop the period, or "
                f"give {name!r} only bounds."
            )
        if shape.is_bounded and not of_the_index:
            raise ParameterError(
                f"The smooth term {name!r} has mean 0, and the baseline holds its level, so it "
                "takes no bounds; drop them."
            )
        if shape != Shape():
            shapes[name] = shape
    return shapes


def _curve_named(key: object, data: Data, names: list[str]) -> str:
    """The index's name stands for the baseline, and ``s(w)`` for ``w``."""
    aliases = dict(zip(data.term_labels, data.smooth_names, strict=True))
    aliases |= {data.u_name: names[0], f"s({data.u_name})": names[0]}
    aliases |= {name: name for name in names}
    if key in aliases:
        return aliases[str(key)]
    remedy = "use beta_constraints for a linear column" if key in data.z_names else "check its name"
    raise ParameterError(
        f"shape names {key!r}, which is not a curve; {remedy}. The curves are {listing(names)}."
    )


def _read_shape(name: str, value: Any) -> Shape:
    is_list = isinstance(value, list | tuple) and not _is_bounds(value)
    words: list[str] = []
    low, high = -np.inf, np.inf
    for item in value if is_list else [value]:
        if isinstance(item, str) and item in _WORDS:
            words.append(item)
        elif _is_bounds(item):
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


def _is_bounds(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    return all(each is None or each in (-np.inf, np.inf) or is_number(each) for each in value)
