"""The local least-squares fit as a linear map of the response.

To first order, a local fit with any loss is this map applied to the errors' scores. So its weights
give every variance, in a form that stays right at the edges and where the index is sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data import Data
from ..support._algebra import pseudo_inverse
from ..support._stats import Array
from ._windows import Windows, local_design, working_columns

_LEAST_SPARE = 4
_ALIASED = 1e-9  # the share of a column's squares that the columns before it leave


class LinearMap(NamedTuple):
    """What the variances need of ``S``, the map from ``y`` to ``α0(u) + x'α(u)`` at the rows."""

    trace: float  # of S: the curves' degrees of freedom
    square_trace: float  # of S'S
    adjoint: Array  # S' applied to some columns
    leverage: Array  # (n,): S_ii / w_i, what one copy of a row adds to its own fit


class WindowInfluence(NamedTuple):
    """How the rows of one window move the baseline and the varying curves at its centre."""

    rows: slice
    weights: Array  # (rows, 2, 1 + d): of each row's score, and of its level score
    spare: float  # the effective rows less the parameters: degrees of freedom for Student's t


@dataclass(frozen=True)
class _Window:
    """One local fit. Its coefficients are ``inverse @ basis @ (kernel · w · y)``."""

    rows: slice
    basis: Array  # (P, m): the local design, in working units
    kernel: Array
    inverse: Array


def _local_fits(
    windows: Windows, points: Array, widths: Array, weights: Array
) -> Iterator[_Window]:
    """Yield the local fit at each point, with the linear columns if the data have any."""
    data = windows.data
    columns = working_columns(data, slice(None))[:-1]
    bounds = windows.bounds(points, widths)
    for point, width, (low, high) in zip(points, widths, bounds, strict=True):
        rows = slice(low, high)
        t = data.u[rows] - point
        kernel = windows.kernel.weight(t / width)
        t /= min(width, data.span)
        basis = local_design(t, columns[:, rows], len(data.x_names), windows.degree)
        gram = (basis * (kernel * weights[rows])) @ basis.T
        inverse, rank = pseudo_inverse(gram)
        if rank < len(gram) and windows.guarded:
            inverse = _inverse_in_order(gram)
        yield _Window(rows, basis, kernel, inverse)


def _inverse_in_order(gram: Array) -> Array:
    """Invert without the columns that earlier ones explain, which the fit leaves out too."""
    left = gram.copy()
    kept = np.zeros(len(gram), bool)
    for j in range(len(gram)):
        if left[j, j] > _ALIASED * gram[j, j]:
            kept[j] = True
            left -= np.outer(left[j], left[j] / left[j, j])
    inverse = np.zeros(gram.shape)
    inverse[np.ix_(kept, kept)] = pseudo_inverse(gram[np.ix_(kept, kept)])[0]
    return inverse


def _readout(data: Data, length: int) -> Array:
    """Give the (1 + d, P) map from a window's coefficients to the curves, in the user's units."""
    centres, scales = data.units
    d = len(data.x_names)
    origin = -centres[:-1] / scales[:-1]  # where x = 0 and z = 0 lie in working units
    out = np.zeros((1 + d, length))
    out[0, : 1 + d] = np.r_[1.0, origin[:d]]
    out[0, length - len(data.z_names) :] = origin[d:]
    out[1:, 1 : 1 + d] = np.diag(1 / scales[:d])
    return out


def window_influences(
    windows: Windows, points: Array, widths: Array, curvature: Array | None
) -> Iterator[WindowInfluence]:
    """Yield the rows' influence on the curves at each point."""
    data = windows.data
    weights = data.weights if curvature is None else data.weights * curvature
    for window in _local_fits(windows, points, widths, weights):
        kernel = window.kernel
        counts = data.weights[window.rows]
        size = len(window.basis)
        own = np.zeros((2, 1 + len(data.x_names), len(kernel)))
        own[0] = (_readout(data, size) @ window.inverse @ window.basis) * kernel
        own[1, 0] = kernel / (kernel @ weights[window.rows])
        effective_rows = (kernel @ counts) ** 2 / (kernel**2 @ counts)
        spare = max(effective_rows - size, _LEAST_SPARE)
        yield WindowInfluence(window.rows, own.transpose(2, 0, 1), spare)


def window_moments(
    windows: Windows, points: Array, widths: Array, columns: Array
) -> tuple[Array, Array]:
    """At each point, the curves' covariance for errors of variance 1, and their fit to columns."""
    data, covariances, fits = windows.data, [], []
    for rows, weights, _ in window_influences(windows, points, widths, None):
        weighted = weights[:, 0].T * data.weights[rows]
        covariances.append(weighted @ weights[:, 0])
        fits.append(weighted @ columns[rows])
    return np.array(covariances), np.array(fits)


def window_map(
    windows: Windows,
    points: Array,
    widths: Array,
    columns: Array,
    curvature: Array | None = None,
    linear_at: Array | None = None,
) -> LinearMap:
    """Pass once over the windows, joining their fits by straight lines. ``S`` is never formed.

    With linear columns, ``S`` is that of the pilot, read at the values ``linear_at`` of those
    columns, by default 0. ``curvature`` multiplies the rows' weights, in the fit and in the inner
    product for which ``S'`` is the adjoint.
    """
    data = windows.data
    weights = data.weights if curvature is None else data.weights * curvature
    square_trace = 0.0
    adjoint = np.zeros(columns.shape)
    diagonal = np.zeros(len(weights))
    peak = windows.kernel.weight(np.zeros(1))[0]
    linear_scales = data.units[1][len(data.x_names) : -1]
    ends = np.r_[0, np.searchsorted(data.u, points), len(data.u)]
    for g, window in enumerate(_local_fits(windows, points, widths, weights)):
        # The rows between the neighbouring points take a share of their fit from this window.
        near = slice(ends[g], ends[g + 2])
        around = points[max(g - 1, 0) : g + 2]
        share = np.interp(data.u[near], around, around == points[g]) * weights[near]
        read = _readout(data, len(window.basis))
        targets = read[0] + data.x[near] @ read[1:]
        if linear_at is not None and data.z_names:
            targets[:, -len(linear_scales) :] += linear_at[near] / linear_scales
        solved = (targets @ window.inverse).T * share
        weighted = window.basis * window.kernel
        adjoint[window.rows] += weighted.T @ (solved @ columns[near])
        diagonal[near] += peak * np.einsum("ji,ij->i", solved, targets)
        squares = (weighted * weights[window.rows]) @ weighted.T
        square_trace += np.sum((solved @ targets @ window.inverse) * squares)
    return LinearMap(float(diagonal.sum()), float(square_trace), adjoint, diagonal / data.weights)
