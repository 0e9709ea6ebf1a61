"""How much the slopes of a local fit add to the variance of its value, for many fits at once."""

from numba import uint64

from ..support._stats import Array
from ._compiled import compiled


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
