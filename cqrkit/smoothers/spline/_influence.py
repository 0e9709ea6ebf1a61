"""The penalised least-squares fit as a linear map of the response."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...data import Data
from ...support._stats import Array
from .._smoother import Influence, LinearMap
from ._design import with_ridge
from ._frame import standard_units
from ._smoothness import Smoothness

# The bands' penalty is weaker than the chosen one by this factor, and nowhere stronger than one on
# second differences that counts as this many times the rows of a piece.
_LOOSENING = 8.0
_STIFFEST = 1.5
_FEWEST_SPARE = 4.0


def loosened(smoothness: Smoothness, data: Data) -> Smoothness:
    """Give weaker penalties, under which the bias is small next to the noise.

    Noise can hide a bend, and a curve's own penalty then forbids it. So every curve is left room.
    """
    frame = smoothness.frame
    roots = []
    for curve, (basis, root) in enumerate(zip(frame.bases, smoothness.roots, strict=True)):
        bends = np.diff(np.eye(basis.size), 2, axis=0)
        if basis.periodic:
            bends = basis.differences(2) / basis.size**2
        bends = bends @ frame.to_splines(curve)
        generic = _STIFFEST * smoothness.row_weight * data.n / basis.size * bends.T @ bends
        own = root.T @ root / _LOOSENING
        # The inverses of two penalties add up, as the variances that they stand for do.
        combined = own @ np.linalg.pinv(own + generic, hermitian=True) @ generic
        values, vectors = np.linalg.eigh((combined + combined.T) / 2)
        rows = (vectors * np.sqrt(np.maximum(values, 0))).T
        if curve < frame.n_curves:  # a constant stays exactly free
            rows -= rows.mean(axis=1, keepdims=True)
        roots.append(rows)
    return replace(smoothness, roots=tuple(roots))


class _LeastSquares:
    """The fit whose rows are weighted by their curvatures too."""

    def __init__(self, data: Data, smoothness: Smoothness, curvature: Array | None) -> None:
        self.weights = data.weights if curvature is None else data.weights * curvature
        self.design = smoothness.frame.design(data)
        self.gram = self.design.gram(self.weights)
        penalty = smoothness.penalty(data) / smoothness.row_weight
        self.inverse = np.linalg.inv(with_ridge(self.gram + penalty))


def spline_map(
    data: Data,
    smoothness: Smoothness,
    columns: Array,
    curvature: Array | None,
    linear_at: Array | None,
) -> LinearMap:
    """Give the traces and the diagonal of ``S``, and ``S'`` applied to some columns."""
    fit = _LeastSquares(data, smoothness, curvature)
    weighted = fit.weights[:, None] * columns
    moments = fit.design.transposed_times(weighted)
    centres, scales = standard_units(data.z, data)
    read_at = np.zeros(data.z.shape) if linear_at is None else linear_at
    moments[smoothness.frame.size :] = ((read_at - centres) / scales).T @ weighted
    hat = fit.inverse @ fit.gram
    return LinearMap(
        trace=float(np.trace(hat)),
        square_trace=float(np.vdot(hat, hat.T)),
        adjoint=fit.design.times(fit.inverse @ moments),
        leverage=fit.design.quadratic_forms(fit.inverse) * fit.weights / data.weights,
    )


def spline_influences(
    data: Data, smoothness: Smoothness, points: Array, curvature: Array | None
) -> Iterator[Influence]:
    """Yield how the rows move the curves at each point."""
    frame = smoothness.frame
    fit = _LeastSquares(data, smoothness, curvature)
    readouts = frame.to_user(data) @ fit.inverse
    mean = np.full(len(data.y), 1 / fit.weights.sum())  # the levels' offsets are shared by all rows
    for splines in frame.basis.matrix(points):
        own = np.array([splines @ readouts[place] for place in frame.places[: frame.n_curves]])
        # The rows that count here are those behind the curve at the mean of the varying columns.
        central = splines @ fit.inverse[frame.places[0]]
        rows = 1 / max(central @ fit.gram @ central, 1 / data.n)
        linear = fit.design.times(own.T).T
        yield Influence(slice(0, len(data.y)), linear, mean, max(rows, _FEWEST_SPARE))


def term_influences(
    data: Data, smoothness: Smoothness, term: int, values: Array, curvature: Array | None
) -> Iterator[Array]:
    """Yield how the rows move a further smooth term at each of some values, as (n,)."""
    frame = smoothness.frame
    fit = _LeastSquares(data, smoothness, curvature)
    readouts = (
        frame.smooth_terms[term].columns(values) @ fit.inverse[frame.places[frame.n_curves + term]]
    )
    return map(fit.design.times, readouts)
