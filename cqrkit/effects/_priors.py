"""The penalties among which the data choose for one effect.

Each is a Gaussian prior: a covariance of the effect's coefficients, whose inverse is a roughness
penalty. docs/method.md lists those of a curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space

from ..support._algebra import block_diag, contrasts
from ..support._stats import Array
from ._bsplines import BSplines

_PEAKS = 7  # stretches of a curve, in any one of which it may be rougher
_PEAK_CHANCE = 0.04  # of those kinds together, against 1 for the others: most curves have no peak
_UNEVEN = 0.15  # how far a column may be from its ranks before both scales are tried
_BACKGROUND = 0.1  # the other columns' departures, beside the one that stands out
_MOST_STANDING_OUT = 20  # each costs an eigendecomposition
_SURFACE_LENGTHS = (2.0, 0.5, 0.2)  # of a surface's waves, as shares of a column's ranks
_JITTER = 1e-9  # keeps a covariance positive definite


@dataclass(frozen=True)
class Prior:
    """Some kinds of covariance for ``contrasts @ coefficients``. The rest is never penalised.

    Attributes
    ----------
    contrasts : ndarray of shape (r, coefficients)
    roots : ndarray of shape (kinds, r, r)
        Each kind's covariance is a multiple of ``root @ root.T``.
    chances : ndarray of shape (kinds,)
    start : ndarray
        The root of a light penalty to start from. Without any kind it is the penalty for good.
    """

    contrasts: Array
    roots: Array
    chances: Array
    start: Array

    @classmethod
    def fixed(cls, root: Array) -> Self:
        """Give the penalty ``‖root @ c‖² / 2``, which leaves nothing to choose."""
        return cls(root[:0], np.empty((0, 0, 0)), np.empty(0), root)

    @classmethod
    def of_roughness(cls, root: Array) -> Self:
        """Give the multiples of ``‖root @ c‖²``."""
        _, sizes, directions = np.linalg.svd(root, full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-13 * sizes.max(initial=0))
        if not rank:
            return cls.fixed(root[:0])
        sizes = sizes[:rank] / np.median(sizes[:rank])
        start = sizes[:, None] * directions[:rank]
        return cls(directions[:rank], np.diag(1 / sizes)[None], np.ones(1), start)

    @property
    def is_fixed(self) -> bool:
        """Whether the data have no say in it."""
        return not len(self.chances)

    @cached_property
    def readback(self) -> Array:
        """The map whose transpose gives coefficients that have given contrasts."""
        return np.linalg.solve(self.contrasts @ self.contrasts.T, self.contrasts)

    def root_of(self, penalty: Array) -> Array:
        """Give a root of a chosen penalty that leaves all but the contrasts exactly free."""
        if self.is_fixed:
            return self.start
        values, vectors = np.linalg.eigh(self.readback @ penalty @ self.readback.T)
        return (vectors * np.sqrt(np.maximum(values, 0))).T @ self.contrasts

    def for_departures(self, free: Array) -> "Prior":
        """Give the prior of how far one level departs from the effect that the levels share.

        It shrinks the whole effect, except along the direction ``free``, if that is not 0. So each
        kind gains the part that has no roughness, and that part alone is one more kind.
        """
        own = Prior.of_roughness(self.start) if self.is_fixed else self
        smooth = null_space(np.vstack([own.contrasts, free]), 1e-9).T
        if not len(smooth):
            return own
        rough, count = len(own.contrasts), len(smooth)
        roots = [block_diag(r, np.eye(count) * np.linalg.norm(r) / count**0.5) for r in own.roots]
        roots.append(block_diag(np.sqrt(_JITTER) * np.eye(rough), np.eye(count)))
        return Prior(
            np.vstack([own.contrasts, smooth]),
            np.array(roots),
            np.r_[own.chances, 1.0],
            np.vstack([own.start, smooth]),
        )

    def carried(self, to_basis: Array) -> "Prior":
        """Give it for the coefficients that ``to_basis`` turns into those of the basis."""
        return Prior(self.contrasts @ to_basis, self.roots, self.chances, self.start @ to_basis)


def curve_prior(splines: BSplines) -> Prior:
    """Give lines, waves of every length that the pieces can follow, corners, and single peaks."""
    ranks = _ranks(splines)
    uneven = np.abs(ranks - splines.centres).max() > _UNEVEN
    lengths = [2.0, 1.0, 0.5, 0.25]
    while lengths[-1] / 2 > 1.1 / splines.pieces:
        lengths.append(lengths[-1] / 2)
    whole = []
    for scale in [splines.centres, ranks] if uneven else [splines.centres]:
        distances = _distances(scale, scale, splines.periodic)
        whole += [_gaussian(distances / length) for length in lengths]
        whole.append(_matern_3(distances))
        if not splines.periodic:
            whole.append(np.outer(scale, scale))
    # A peak is a short wave within one stretch, on top of a gentle curve.
    short = _gaussian(distances / min(0.05, 2 / splines.pieces))
    middles = np.linspace(0, 1, _PEAKS, endpoint=not splines.periodic)
    stretches = _gaussian(_distances(middles, scale, splines.periodic) / (0.7 * middles[1]))
    peaks = short * stretches[:, :, None] * stretches[:, None, :] + _matern_5(distances / 0.7)
    chances = np.r_[np.full(len(whole), 1 / len(whole)), np.full(_PEAKS, _PEAK_CHANCE / _PEAKS)]
    return _of_values(splines, np.concatenate([whole, peaks]), chances)


def surface_prior(margins: Sequence[BSplines], centred: Sequence[bool]) -> Prior:
    """Give the products of a covariance along each of two columns, so each has its own smoothness.

    A surface that is ``centred`` along a column has no level there. Any other has a free constant.
    """
    kinds, readouts = [], []
    for splines, is_centred in zip(margins, centred, strict=True):
        readouts.append(contrasts(splines.size) if is_centred else np.eye(splines.size))
        ranks = _ranks(splines)
        distances = _distances(ranks, ranks, splines.periodic)
        lengths = list(_SURFACE_LENGTHS)
        while lengths[-1] / 2 >= 1 / splines.pieces:
            lengths.append(lengths[-1] / 2)
        of_values = np.array([_gaussian(distances / length) for length in lengths])
        to_coefficients = readouts[-1] @ splines.interpolation
        kinds.append(to_coefficients @ of_values @ to_coefficients.T)
    penalised = np.kron(*readouts)
    covariances = np.array([np.kron(*pair) for pair in product(*kinds)])
    if not any(centred):
        penalised = contrasts(len(penalised))
        covariances = penalised @ covariances @ penalised.T
    roots = np.linalg.cholesky(covariances + _JITTER * np.eye(len(penalised)))
    first, second = (np.eye(splines.size) for splines in margins)
    bends = np.kron(np.diff(first, 2, axis=0), second), np.kron(first, np.diff(second, 2, axis=0))
    return Prior(penalised, roots, np.full(len(roots), 1 / len(roots)), np.vstack(bends))


def centring(basis: Any, constant: Array, weights: Array) -> Array:
    """Give columns that span the coefficients for which an effect has the weighted mean 0."""
    others = null_space(constant[None])
    return others - np.outer(constant, weights @ basis @ others / weights.sum())


def gentle_prior(splines: BSplines) -> Prior:
    """Give nearly straight curves and gently bending ones, on the scale of the ranks."""
    ranks = _ranks(splines)
    distances = _distances(ranks, ranks, splines.periodic)
    covariances = np.array([_gaussian(distances / 2), _matern_5(distances / 0.4)])
    return _of_values(splines, covariances, np.ones(2))


def columns_prior(estimates: Array) -> Prior:
    """Give the departures of the linear columns: all alike, or one far larger than the others.

    Only the columns with the largest rough ``estimates`` are tried as that one, since the rest
    would get next to no weight.
    """
    every = np.eye(len(estimates))
    largest = np.argsort(np.abs(estimates))[-_MOST_STANDING_OUT:]
    roots = [every, *(np.diag(every[j] + _BACKGROUND) for j in largest)]
    return Prior(every, np.array(roots), np.r_[1, np.full(len(largest), 1 / len(every))], every)


def _of_values(splines: BSplines, covariances: Array, chances: Array) -> Prior:
    """Carry covariances of a curve's values at the B-splines' centres to its coefficients."""
    penalised = contrasts(splines.size)
    readout = penalised @ splines.interpolation
    carried = readout @ covariances @ readout.T
    roots = np.linalg.cholesky(carried + _JITTER * np.eye(len(penalised)))
    return Prior(penalised, roots, chances, np.diff(np.eye(splines.size), 2, axis=0))


def _ranks(splines: BSplines) -> Array:
    """Give the B-splines' centres on a scale where the pieces have equal lengths."""
    if splines.periodic:
        return splines.centres
    even = np.linspace(0, 1, splines.pieces + 1)
    return np.interp(splines.centres, splines.scaled(splines.breaks), even)


def _distances(first: Array, second: Array, periodic: bool) -> Array:
    gaps = first[:, None] - second
    return np.abs(np.sin(np.pi * gaps) / np.pi if periodic else gaps)


def _gaussian(distances: Array) -> Array:
    """The squared-exponential correlation, whose curves have every derivative."""
    return np.exp(-(distances**2) / 2)


def _matern_5(distances: Array) -> Array:
    """Matérn's correlation of order 5/2, which acts like a penalty on the third derivative."""
    scaled = np.sqrt(5) * distances
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _matern_3(distances: Array) -> Array:
    """Matérn's correlation of order 3/2, which acts like a penalty on the second derivative."""
    scaled = np.sqrt(3) * distances
    return (1 + scaled) * np.exp(-scaled)
