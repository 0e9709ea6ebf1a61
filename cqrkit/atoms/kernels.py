"""Kernels: the weight of a row, by its distance from the point of a local fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import ParameterError
from ..support._stats import Array
from ..support._subclasses import users_method

__all__ = ["Biweight", "Epanechnikov", "Gaussian", "Kernel", "Triangular", "Tricube", "Uniform"]

_PROBES = np.arange(-50 * 64, 50 * 64 + 1) / 64


@dataclass(frozen=True)
class Kernel:
    """Base of the kernels. A new kernel is its `weight` method.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> class Cosine(ck.Kernel):
    ...     def weight(self, t):
    ...         return np.where(np.abs(t) < 1, np.cos(np.pi * t / 2), 0.0)
    >>> Cosine().weight(np.array([0.0, 2.0]))
    array([1., 0.])
    """

    def weight(self, t: Array) -> Array:
        """Give ``K(t) ≥ 0`` elementwise, for ``t = (u − u0) / h``. It need not integrate to 1."""
        raise ParameterError(f"{type(self).__name__} must define weight(self, t).")

    @property
    def core_radius(self) -> float:
        """How far the weights stay above 1% of the largest. Only rows this near fill a window."""
        return self._radii[0]

    @property
    def outer_radius(self) -> float:
        """How far the weights reach at all. It may be infinite."""
        return self._radii[1]

    def __getstate__(self) -> dict[str, object]:
        """Leave the measured radii out of a pickle."""
        return {name: value for name, value in vars(self).items() if name != "_radii"}

    @cached_property
    def _radii(self) -> tuple[float, float]:
        """Measure both radii, by evaluating the weight on a fine grid."""
        with users_method(self, "weight", "NumPy arrays, elementwise"):
            name = type(self).__name__
            values = np.asarray(self.weight(_PROBES), dtype=float)
        if values.shape != _PROBES.shape or not 0 <= values.min() <= values.max() < np.inf:
            raise ParameterError(f"{name}.weight must give one finite weight ≥ 0 for each t.")
        distance = np.abs(_PROBES)
        peak = values.max()
        core = distance[values <= 0.01 * peak].min(initial=50) - 1 / 64
        if core <= 0:
            raise ParameterError(f"{name}.weight must be well above 0 on both sides of t = 0.")
        reach = distance[values > 1e-14 * peak].max()
        return float(core), float(np.inf if reach == 50 else reach + 1 / 64)


class Epanechnikov(Kernel):
    """``K(t) = 3/4 (1 − t²)`` for ``|t| ≤ 1``. The paper's kernel.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Epanechnikov().weight(np.array([0.0, 0.5])).round(3)
    array([0.75 , 0.562])
    """

    def weight(self, t: Array) -> Array:
        return 0.75 * np.maximum(1.0 - t * t, 0.0)


class Biweight(Kernel):
    """``K(t) = 15/16 (1 − t²)²`` for ``|t| ≤ 1``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Biweight().weight(np.array([0.0, 0.5])).round(3)
    array([0.938, 0.527])
    """

    def weight(self, t: Array) -> Array:
        return 15 / 16 * np.maximum(1.0 - t * t, 0.0) ** 2


class Tricube(Kernel):
    """``K(t) = 70/81 (1 − |t|³)³`` for ``|t| ≤ 1``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Tricube().weight(np.array([0.0, 0.5])).round(3)
    array([0.864, 0.579])
    """

    def weight(self, t: Array) -> Array:
        inner = np.maximum(1.0 - np.abs(t) * t * t, 0.0)
        return 70 / 81 * inner * inner * inner


class Triangular(Kernel):
    """``K(t) = 1 − |t|`` for ``|t| ≤ 1``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Triangular().weight(np.array([0.0, 0.5])).round(3)
    array([1. , 0.5])
    """

    def weight(self, t: Array) -> Array:
        return np.maximum(1.0 - np.abs(t), 0.0)


class Uniform(Kernel):
    """``K(t) = 1/2`` for ``|t| ≤ 1``.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Uniform().weight(np.array([0.0, 0.5])).round(3)
    array([0.5, 0.5])
    """

    def weight(self, t: Array) -> Array:
        return 0.5 * (np.abs(t) <= 1.0 + 1e-12)  # rounding must not decide rows at the very edge


class Gaussian(Kernel):
    """The standard normal density, so that the bandwidth is its standard deviation.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> ck.Gaussian().weight(np.array([0.0, 0.5])).round(3)
    array([0.399, 0.352])
    """

    def weight(self, t: Array) -> Array:
        return np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
