"""Where each named variable of a local problem lies in a row of coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data import Data


@dataclass(frozen=True)
class Layout:
    """A row is the ``q`` intercepts, then the coefficients of the design's other columns."""

    data: Data
    q: int
    degree: int

    @property
    def places(self) -> dict[str, Any]:
        """The position or slice of each variable, empty ones included."""
        d, q = len(self.data.x_names), self.q
        places: dict[str, Any] = {"intercepts": slice(0, q), "alpha": slice(q, q + d)}
        end = q + d
        for name in ("slope", "curvature")[: self.degree]:
            places[f"baseline_{name}"], places[name] = end, slice(end + 1, end + 1 + d)
            end += 1 + d
        return {**places, "beta": slice(end, end + len(self.data.z_names))}

    @property
    def size(self) -> int:
        """The length of a row."""
        return int(self.places["beta"].stop)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each variable that is not empty."""
        row = np.empty(self.size)
        return {name: row[at].shape for name, at in self.places.items() if row[at].size}

    def named(self, row: Any, point: float) -> dict[str, Any]:
        """Give what the user's callables may ask for, from a row of numbers or of cvxpy's."""
        places = self.places
        values = {name: row[places[name]] for name in self.shapes}
        baseline = values["intercepts"] @ np.full(self.q, 1 / self.q)
        return {**values, "baseline": baseline, "u": point}
