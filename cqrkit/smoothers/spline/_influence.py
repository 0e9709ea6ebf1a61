"""The penalised least-squares fit as a linear map of the response."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...data import Data
from ...support._stats import Array
from .._smoother import Influence, LinearMap
from ._design import with_ridge
from ._smoothness import Smoothness

_LOOSENING = 10.0


def loosened(smoothness: Smoothness, data: Data) -> Smoothness:
    """Give weaker penalties, under which the bias is small next to the noise."""
    return replace(smoothness, roots=tuple(root / _LOOSENING**0.5 for root in smoothness.roots))


def spline_map(data: Data, smoothness: Smoothness, columns: Array) -> LinearMap:
    """Give the traces of ``S``, and ``S'`` applied to some columns."""
    design = smoothness.frame.design(data)
    gram = design.gram(data.weights)
    inverse = np.linalg.inv(with_ridge(gram + smoothness.penalty(data)))
    hat = inverse @ gram
    moments = design.transposed_times(data.weights[:, None] * columns)
    return LinearMap(np.trace(hat), np.vdot(hat, hat.T), design.times(inverse @ moments))


def spline_influences(data: Data, smoothness: Smoothness, points: Array) -> Iterator[Influence]:
    """Yield how the rows move the curves at each point."""
    frame = smoothness.frame
    design = frame.design(data)
    inverse = np.linalg.inv(with_ridge(design.gram(data.weights) + smoothness.penalty(data)))
    readouts = frame.to_user(data) @ inverse
    mean = np.full(len(data.y), 1 / data.n)
    for splines in frame.basis.matrix(points):
        own = np.array([splines @ readouts[place] for place in frame.places[: frame.n_curves]])
        yield Influence(slice(0, len(data.y)), design.times(own.T).T, mean, data.n)
