"""Linear algebra that does not depend on the columns' units."""

import numpy as np

from ._stats import Array

_RCOND = 1e-11


def pseudo_inverse(gram: Array) -> tuple[Array, int]:
    """Give a generalised inverse of cross-products, and their rank, whatever the columns' units."""
    lengths = np.sqrt(gram.diagonal())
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
