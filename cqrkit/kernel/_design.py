"""The design of a local polynomial fit, and the names of its coefficients."""

from dataclasses import dataclass

import numpy as np

from ..data import Data
from ..problems._layout import Layout, Values
from ..support._stats import Array


def local_design(t: Array, columns: Array, n_varying: int, degree: int) -> Array:
    """Give ``t^k (1, x)`` for ``k`` from 0 to the degree, and then the other columns.

    ``t`` is each row's distance from the window's centre, and ``x`` is the first ``n_varying`` of
    the columns. Here, and in the result, each column of the data is a row of the array.
    """
    size = 1 + n_varying
    n_curve_columns = size * (degree + 1)
    design = np.empty((n_curve_columns + len(columns) - n_varying, len(t)))
    design[0] = 1.0
    design[1:size] = columns[:n_varying]
    for start in range(size, n_curve_columns, size):
        np.multiply(design[start - size : start], t, out=design[start : start + size])
    design[n_curve_columns:] = columns[n_varying:]
    return design


def working_columns(data: Data, rows: slice) -> Array:
    """Give ``x``, ``z`` and then ``y`` in working units, each column as a row of the array."""
    centres, scales = data.units
    columns = np.vstack([data.x[rows].T, data.z[rows].T, data.y[rows]])
    columns -= centres[:, None]
    columns /= scales[:, None]
    return columns


@dataclass(frozen=True)
class WindowLayout(Layout):
    """The ``q`` intercepts, and then a coefficient for each other column of `local_design`."""

    point: float = 0.0  # the window's centre

    @classmethod
    def of(cls, data: Data, q: int, degree: int) -> "WindowLayout":
        """Give the layout for these data, at their lowest index value."""
        d = len(data.x_names)
        shapes: dict[str, tuple[int, ...]] = {"intercepts": (q,), "alpha": (d,)}
        for name in ("slope", "curvature")[:degree]:
            shapes[f"baseline_{name}"] = ()
            shapes[name] = (d,)
        shapes["beta"] = (len(data.z_names),)
        columns = dict.fromkeys(["alpha", "slope", "curvature"], data.x_names)
        return cls(shapes, float(data.u[0]), columns={**columns, "beta": data.z_names})

    def views(self, values: Values) -> list[Values]:
        (q,) = self.all_shapes["intercepts"]
        baseline = values["intercepts"] @ np.full(q, 1 / q)
        return [{**values, "baseline": baseline, "u": self.point}]
