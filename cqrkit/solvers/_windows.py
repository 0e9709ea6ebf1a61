"""Compiled algebra of sliding windows: cross-products, least squares and variance inflation."""

from numba import uint64

from ..support._stats import Array
from ._compiled import compiled, fill

# Weights ``w_i (1 − t_i²)`` of sliding windows, and their cross-products in linear time.
#
# The weight is a quadratic in ``u``, so a window's cross-products follow from three running sums.
# Each window is cut at a row that it shares with its neighbours, and both parts are summed outward
# from there. Nothing is subtracted, so an outlier leaves no rounding error in windows that lack it.


@compiled
def parabola_weights(
    u: Array, weights: Array, points: Array, widths: Array, spans: Array, out: Array
) -> None:
    """Fill ``out[j, i]`` with ``0.75 w_i (1 − t²)₊``, for ``i`` in ``range(*spans[j])`` only."""
    for j in range(len(points)):
        row = out[j]
        point = points[j]
        inverse = 1.0 / widths[j]
        for i in range(uint64(spans[j, 0]), uint64(spans[j, 1])):
            t = (u[i] - point) * inverse
            row[i] = 0.75 * weights[i] * max(1.0 - t * t, 0.0)


@compiled
def parabola_products(
    u: Array,
    weights: Array,
    table: Array,
    points: Array,
    widths: Array,
    spans: Array,
    sums: Array,
    out: Array,
) -> None:
    """Add each window's cross-products of the table's rows to ``out[j]``, flattened.

    ``spans[j]`` is exactly the rows with ``|t| < 1``, and ``sums`` is scratch for four vectors.
    """
    size = uint64(table.shape[1])
    length = out.shape[1]
    start = 0
    while start < len(points):
        cut = spans[start, 1]
        stop = start + 1
        centre = points[start]
        unit = widths[start]
        while stop < len(points) and spans[stop - 1, 0] <= spans[stop, 0] < cut:
            if spans[stop, 1] < spans[stop - 1, 1]:
                break
            stop += 1
        for side in range(2):
            for k in range(3):
                fill(sums[k], length, 0.0)
            taken = 0
            for step in range(stop - start):
                j = start + step if side else stop - 1 - step
                while taken < abs(spans[j, side] - cut):
                    i = cut + taken if side else cut - 1 - taken
                    s = (u[i] - centre) / unit
                    row = table[i]
                    for a in range(size):
                        for b in range(size):
                            sums[3, a * size + b] = row[a] * row[b]
                    w0 = weights[i]
                    w1 = weights[i] * s
                    w2 = weights[i] * s * s
                    for c in range(uint64(length)):
                        sums[0, c] += w0 * sums[3, c]
                        sums[1, c] += w1 * sums[3, c]
                        sums[2, c] += w2 * sums[3, c]
                    taken += 1
                offset = (points[j] - centre) / widths[j]
                stretch = unit / widths[j]
                f0 = 1.0 - offset * offset
                f1 = 2.0 * offset * stretch
                f2 = -stretch * stretch
                for c in range(uint64(length)):
                    out[j, c] += 0.75 * (f0 * sums[0, c] + f1 * sums[1, c] + f2 * sums[2, c])
        start = stop


@compiled
def slope_inflation(
    grams: Array, offsets: Array, size: int, ridge: float, work: Array, out: Array
) -> None:
    """Set ``out[j]`` to the largest factor by which window ``j``'s slopes multiply a variance.

    ``grams[j]`` starts with the cross-products of ``s^k v`` for ``size`` columns ``v``, and the
    window's centre is at ``s = offsets[j]``. ``work`` has a row more than there are such columns.
    """
    width = uint64(work.shape[1])
    step = uint64(size)
    for index in range(len(grams)):
        gram, offset = grams[index], offsets[index]
        for a in range(width):
            for b in range(width):
                work[a, b] = gram[a, b]
        # Rewrite the powers of s as powers of s − offset, by Horner's scheme.
        for lowest in range(size, work.shape[1], size):
            for high in range(work.shape[1] - 1, lowest - 1, -1):
                a = uint64(high)
                for b in range(width):
                    work[a, b] -= offset * work[a - step, b]
                for b in range(width):
                    work[b, a] -= offset * work[b, a - step]
        # Invert in place, a column at a time. Halfway, the diagonal is that without the slopes.
        for k in range(width):
            inverse = 1.0 / (work[k, k] + ridge * gram[0, 0])
            work[k, k] = 1.0
            for b in range(width):
                work[k, b] *= inverse
            for a in range(width):
                factor = work[a, k] if a != k else 0.0
                work[a, k] -= factor
                for b in range(width):
                    work[a, b] -= factor * work[k, b]
            if k < step:
                for a in range(step):
                    work[width, a] = work[a, a]
        out[index] = 0.0
        for a in range(step):
            out[index] = max(out[index], work[a, a] / work[width, a])


@compiled
def regress(grams: Array, floors: Array, projection: Array, aliased: Array) -> None:
    """Solve a stack of cross-product matrices in place, by Gauss-Jordan elimination.

    The first column is the constant and the last the response, whose coefficients end up in
    ``gram[:-1, -1]``. On the way, ``projection[:, j]`` gets the coefficients of the ``j``-th of
    the last few regressors on the ones before them all. A column is aliased, and gets the
    coefficient 0, if the earlier ones leave less of it unexplained than its floor times the
    total weight.
    """
    size, first = grams.shape[1], projection.shape[2]
    for index in range(len(grams)):
        gram = grams[index]
        total = grams[index, 0, 0]
        for k in range(size - 1):
            gram[size - 1, k] = max(floors[index, k] * total, 1e-12 * gram[k, k])
        for k in range(size - 1):
            if k == first:
                for j in range(projection.shape[1]):
                    for i in range(first):
                        projection[index, j, i] = gram[i, first + j]
            aliased[index, k] = gram[k, k] <= gram[size - 1, k]
            scale = 0.0 if aliased[index, k] else 1.0 / gram[k, k]
            for j in range(uint64(k + 1), uint64(size)):
                gram[k, j] *= scale
            for i in range(size - 1):
                factor = gram[i, k] if i != k else 0.0
                for j in range(uint64(k + 1), uint64(size)):
                    gram[i, j] -= factor * gram[k, j]
