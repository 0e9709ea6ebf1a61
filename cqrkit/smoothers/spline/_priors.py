"""The kinds of curve among which the data choose.

A kind is a Gaussian process: a covariance between a curve's values. Its inverse is a roughness
penalty, so a kind of curve and a kind of penalty are the same thing. No kind says anything about a
curve's level, which is never penalised.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...support._stats import Array
from ._basis import Basis

_LONG_WAVES = (2.0, 1.0, 0.5)  # lengths of waves, as shares of the index's range
_PEAKS = 7  # stretches of the index, in any one of which a curve may be rougher
_PEAK_CHANCE = 0.04  # of all those kinds together, against 1 for the others
_UNEVEN = 0.15  # how far the index may be from its ranks before both scales are tried
_JITTER = 1e-9


class Kinds(NamedTuple):
    """Covariances ``R R'`` of a term's penalised coordinates, and the log of each one's chance."""

    roots: Array  # (kinds, r, r)
    log_chances: Array


@lru_cache(maxsize=32)
def contrasts(size: int) -> Array:
    """Give Helmert's ``size − 1`` orthonormal rows, each of which sums to 0."""
    counts = np.arange(1, size)
    rows = np.tri(size - 1, size)
    rows[counts - 1, counts] = -counts
    rows /= np.sqrt(counts * (counts + 1))[:, None]
    rows.flags.writeable = False
    return rows


def one_kind(size: int) -> Kinds:
    """Give independent coordinates of equal variance."""
    return Kinds(np.eye(size)[None], np.zeros(1))


def curve_kinds(basis: Basis) -> Kinds:
    """Give lines, waves of every length that the pieces can follow, corners, and single peaks."""
    ranks = _ranks(basis)
    uneven = np.abs(ranks - basis.centres).max() > _UNEVEN
    lengths = [*_LONG_WAVES, 0.25]
    while lengths[-1] / 2 > 1.1 / basis.pieces:
        lengths.append(lengths[-1] / 2)
    whole = []
    for scale in [basis.centres, ranks] if uneven else [basis.centres]:
        distances = _distances(scale, scale, basis.periodic)
        whole += [_smooth(distances / length) for length in lengths]
        whole.append(_cornered(distances))
        if not basis.periodic:
            whole.append(np.outer(scale, scale))
    # A peak is a short wave within one stretch, on top of a gentle curve.
    short = _smooth(distances / min(0.05, 2 / basis.pieces))
    middles = np.linspace(0, 1, _PEAKS, endpoint=not basis.periodic)
    stretches = _smooth(_distances(middles, scale, basis.periodic) / (0.7 * middles[1]))
    peaks = short * stretches[:, :, None] * stretches[:, None, :] + _gentle(distances / 0.7)
    chances = np.r_[np.full(len(whole), 1 / len(whole)), np.full(_PEAKS, _PEAK_CHANCE / _PEAKS)]
    return Kinds(_roots(basis, np.concatenate([whole, peaks])), np.log(chances))


def simple_kinds(basis: Basis) -> Kinds:
    """Give nearly straight curves and gently bending ones, on the scale of the ranks."""
    ranks = _ranks(basis)
    distances = _distances(ranks, ranks, basis.periodic)
    covariances = np.array([_smooth(distances / 2), _gentle(distances / 0.4)])
    return Kinds(_roots(basis, covariances), np.zeros(2))


def _ranks(basis: Basis) -> Array:
    """Give the basis's centres on a scale where its pieces have equal lengths."""
    if basis.periodic:
        return basis.centres
    return np.interp(basis.centres, basis.scaled(basis.breaks), np.linspace(0, 1, basis.pieces + 1))


def _distances(first: Array, second: Array, periodic: bool) -> Array:
    gaps = first[:, None] - second
    return np.abs(np.sin(np.pi * gaps) / np.pi if periodic else gaps)


def _smooth(distances: Array) -> Array:
    """The squared-exponential correlation, whose curves have every derivative."""
    return np.exp(-(distances**2) / 2)


def _gentle(distances: Array) -> Array:
    """Matérn's correlation of order 5/2, which acts like a penalty on the third derivative."""
    scaled = np.sqrt(5) * distances
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _cornered(distances: Array) -> Array:
    """Matérn's correlation of order 3/2, which acts like a penalty on the second derivative."""
    scaled = np.sqrt(3) * distances
    return (1 + scaled) * np.exp(-scaled)


def _roots(basis: Basis, covariances: Array) -> Array:
    """Carry covariances of values to the coefficients' contrasts, for curves of variance 1."""
    variances = np.einsum("kii->k", covariances) / basis.size - covariances.mean(axis=(1, 2))
    readout = contrasts(basis.size) @ basis.interpolation
    carried = readout @ (covariances / variances[:, None, None]) @ readout.T
    return np.linalg.cholesky(carried + _JITTER * np.eye(basis.size - 1))
