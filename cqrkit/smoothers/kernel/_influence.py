"""The local least-squares fit as a linear map of the response.

To first order, a local fit with any loss is this map applied to the errors' scores. So its weights
give every variance, in a form that stays right at the edges and where the index is sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...data import Data
from ...model._chain import Settings
from ...support._stats import Array
from ._windows import Windows

_RCOND = 1e-11


@dataclass(frozen=True)
class Window:
    """One local fit. Its coefficients are ``inverse @ basis @ (kernel · w · y)``."""

    rows: slice
    basis: Array  # (P, m): ``t^k (1, x)`` and then ``z``, in working units
    kernel: Array
    inverse: Array


def windows(data: Data, settings: Settings, points: Array, widths: Array) -> Iterator[Window]:
    """Yield the local fit at each point, with the linear columns if the data have any."""
    (centres, scales), size = data._units, 1 + len(data.x_names)
    columns = (np.vstack([data.x.T, data.z.T]) - centres[:-1, None]) / scales[:-1, None]
    free, span = size * (settings.degree + 1), data._span
    bounds = Windows(data, settings.kernel, settings.degree).bounds(points, widths)
    for point, width, (low, high) in zip(points, widths, bounds, strict=True):
        rows = slice(low, high)
        t = data.u[rows] - point
        kernel = settings.kernel.weight(t / width)
        t /= min(width, span)
        basis = np.empty((free + len(data.z_names), len(t)))
        basis[0], basis[1:size], basis[free:] = 1.0, *np.split(columns[:, rows], [size - 1])
        for start in range(size, free, size):
            np.multiply(basis[start - size : start], t, out=basis[start : start + size])
        gram = (basis * (kernel * data.weights[rows])) @ basis.T
        yield Window(rows, basis, kernel, pseudo_inverse(gram)[0])


def pseudo_inverse(gram: Array) -> tuple[Array, int]:
    """Give a generalised inverse of cross-products, and their rank, whatever the columns' units."""
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > _RCOND * values.max(initial=0)
    vectors = vectors[:, kept] / lengths[:, None]
    return (vectors / values[kept]) @ vectors.T, int(kept.sum())


def readout(data: Data, length: int) -> Array:
    """Give the (1 + d, P) map from a window's coefficients to the curves, in the user's units."""
    (centres, scales), d = data._units, len(data.x_names)
    out, origin = np.zeros((1 + d, length)), -centres[:-1] / scales[:-1]
    out[0, : 1 + d], out[0, length - len(data.z_names) :] = np.r_[1.0, origin[:d]], origin[d:]
    out[1:, 1 : 1 + d] = np.diag(1 / scales[:d])
    return out


@dataclass(frozen=True)
class Smoother:
    """What the variances need of ``S``, the map from ``y`` to ``α0(u) + x'α(u)`` at the rows."""

    trace: float  # of S
    square_trace: float  # of S'S
    adjoint: Array  # S' applied to some columns


def smoother(
    data: Data, settings: Settings, points: Array, widths: Array, columns: Array
) -> Smoother:
    """Pass once over the windows, joining their fits by straight lines. ``S`` is never formed."""
    trace = square_trace = 0.0
    adjoint, peak = np.zeros(columns.shape), settings.kernel.weight(np.zeros(1))[0]
    ends = np.r_[0, np.searchsorted(data.u, points), len(data.u)]
    for g, window in enumerate(windows(data, settings, points, widths)):
        near, around = slice(ends[g], ends[g + 2]), points[max(g - 1, 0) : g + 2]
        share = np.interp(data.u[near], around, around == points[g]) * data.weights[near]
        read = readout(data, len(window.basis))
        targets = read[0] + data.x[near] @ read[1:]
        solved = (targets @ window.inverse).T * share
        weighted = window.basis * window.kernel
        adjoint[window.rows] += weighted.T @ (solved @ columns[near])
        moments = solved @ targets
        squares = (weighted * data.weights[window.rows]) @ weighted.T
        trace += peak * np.trace(moments)
        square_trace += np.sum((moments @ window.inverse) * squares)
    return Smoother(float(trace), float(square_trace), adjoint)
