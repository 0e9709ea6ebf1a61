"""Linear algebra that does not depend on the columns' units."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from ._stats import Array

_RCOND = 1e-11


def pseudo_inverse(gram: Array, *, scaled: bool = True) -> tuple[Array, int]:
    """Give a generalised inverse of cross-products, and their rank.

    Unless ``scaled`` is False, neither depends on the columns' units.
    """
    lengths = np.sqrt(gram.diagonal()) if scaled else np.ones(len(gram))
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > _RCOND * values.max(initial=0)
    vectors = vectors[:, kept] / lengths[:, None]
    return (vectors / values[kept]) @ vectors.T, int(kept.sum())


def inverse_gram(design: Array, weights: Array) -> Array:
    """Give a generalised inverse of ``D'WD``."""
    return pseudo_inverse((design.T * weights) @ design)[0]


def leverages(design: Array, weights: Array) -> Array:
    """Give ``d_i' (D'WD)⁻¹ d_i``: what one copy of a row adds to its own least-squares fit."""
    return np.einsum("ij,ij->i", design @ inverse_gram(design, weights), design)


def summing_by(labels: Array, weights: Array) -> sparse.csc_array:
    """Give the matrix with a row for each label, which adds up that label's weighted rows."""
    return sparse.csc_array((weights, labels, np.arange(len(labels) + 1)))


def with_ridge(matrix: Array) -> Array:
    """Give cross-products that can be inverted even where the rows leave a coefficient open."""
    diagonal = matrix.diagonal()
    return matrix + np.diag(1e-12 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))


def consecutive(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Give the places of blocks of these sizes, which follow one another from ``start``."""
    return [slice(*ends) for ends in pairwise(accumulate(map(int, sizes), initial=start))]


def block_diag(*blocks: Array) -> Array:
    """Give the block-diagonal matrix, several times as fast as SciPy's function for small ones."""
    matrix = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row += len(block)
        column += block.shape[1]
    return matrix


@lru_cache(maxsize=32)
def contrasts(size: int) -> Array:
    """Give Helmert's ``size − 1`` orthonormal rows, each of which sums to 0."""
    counts = np.arange(1, size)
    rows = np.tri(size - 1, size)
    rows[counts - 1, counts] = -counts
    rows /= np.sqrt(counts * (counts + 1))[:, None]
    rows.flags.writeable = False
    return rows


def noise_ratios(
    inverse: Array, gram: Array, meat: Array, penalty: Array, places: Sequence[slice]
) -> Array:
    """Give, for each term of a penalised fit, the errors' variance that its noise amounts to.

    ``inverse`` is ``(gram + penalty)⁻¹``, and ``meat`` the covariance of the design's products with
    the scores. The ratio is that of two traces, as in Takeuchi's criterion: one of the sandwich,
    and one of what that would be for independent errors of variance 1. A term without a penalty
    gets 0.
    """
    ratios = np.zeros(len(places))
    for j, place in enumerate(places):
        weighted = penalty[place, place] @ inverse[place]
        if (usual := np.vdot(weighted, inverse[place] @ gram)) > 0:
            ratios[j] = np.vdot(weighted, inverse[place] @ meat) / usual
    return ratios


def smoothing_bias(
    inverse: Array, gram: Array, meat: Array, penalty: Array, places: Sequence[slice]
) -> Array:
    """Give each term's penalty times its `noise_ratios`: what a band adds to ``meat`` for bias."""
    bias = np.zeros(meat.shape)
    ratios = noise_ratios(inverse, gram, meat, penalty, places)
    for place, ratio in zip(places, ratios, strict=True):
        bias[place, place] = ratio * penalty[place, place]
    return bias
