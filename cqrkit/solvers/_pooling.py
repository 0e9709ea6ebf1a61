"""A lower bound on a check loss, from pools of residuals.

The loss is a linear term plus half of ``Σ w |r|``, and ``|Σ w r| ≤ Σ w |r|`` within any pool, with
equality if its residuals have one sign. So a minimiser of the bound at which no pool has both
signs minimises the loss. The residuals nearest 0 get a pool each, and the rest of each level make
two pools, as in Portnoy and Koenker (1997). A pool that turns out to have both signs is split.
"""

import numpy as np
from scipy import sparse

from ..atoms.losses import CompositeQuantile
from ..problems._regression import Regression
from ..support._stats import Array

_FAR = 1e3  # in working units. Only the sign of such a residual matters, so it is pulled in.
_GAP = 2e-9  # between the loss and the bound, relative to the loss
_NOISE = 1e-12  # the gap, for each unit of weight, that a solver's tolerance leaves in an exact fit


def sensitivities(problem: Regression) -> Array:
    """Give how far each row's fit can move with the coefficients, relative to a typical row's.

    Rows that alone determine a coefficient must be in the working set.
    """
    design = problem.design
    if problem.n_intercepts:
        design = design - np.average(design, axis=0, weights=problem.weights)
    gram = (design.T * problem.weights) @ design / problem.weights.sum()
    leverage = np.einsum("ij,ij->i", design @ np.linalg.pinv(gram, hermitian=True), design)
    return np.sqrt((1 + leverage) / (1 + design.shape[1]))


class Pools:
    """A partition of a problem's residuals, with ``singles`` of them alone at the start.

    Attributes
    ----------
    count : int
        The number of pools. Some may be empty.
    loss : float
        The whole loss at the last point that was judged, less the far residuals' excess.
    """

    def __init__(self, problem: Regression, centre: Array, scales: Array, singles: int) -> None:
        assert isinstance(problem.loss, CompositeQuantile)
        self._problem = problem
        self._centre = centre
        self._taus = problem.loss.taus
        self._level_weights = problem.loss.weights
        q = problem.loss.q
        n = len(problem.weights)
        residuals = problem.residuals_at(*problem.split(centre)).T
        self._far = np.flatnonzero(np.abs(residuals) > _FAR)
        self._far_signs = np.sign(residuals.flat[self._far])
        self._residuals = np.clip(residuals, -_FAR, _FAR, out=residuals)

        distances = np.abs(residuals, dtype=np.float32)
        distances /= scales.astype(np.float32)
        if problem.n_intercepts:  # a level in a thin tail has few near 0, and needs as many
            each = singles // q
            nearest = [np.argpartition(level, each)[:each].copy() for level in distances]
            near = (nearest + n * np.arange(q)[:, None]).ravel()
        else:
            near = np.argpartition(distances.ravel(), singles)[:singles].copy()
        self._labels = np.add(residuals > 0, 2 * np.arange(q)[:, None], dtype=np.int32)
        self._labels.flat[near] = 2 * q + np.arange(len(near))
        self._levels = np.concatenate([np.arange(2 * q) // 2, near // n])  # of each pool
        self._outer_signs = np.tile([-1, 1], q)
        self.loss = 0.0

    @property
    def count(self) -> int:
        return len(self._levels)

    def rows(self, length: int, firm: bool) -> tuple[Array, Array, Array]:
        """Give a design, a response and a tilt: the bound is ``Σ |y − Dθ| / 2 + tilt'θ + c``.

        Rows of zeros fill them up to this length. Unless ``firm``, most of each outer pool goes
        into the tilt, with its expected sign. That leaves rows of one size, which a solver takes
        twice as fast, but a bound that may fall without end if the centre is far off.
        """
        problem, count, levels = self._problem, self.count, self._levels
        weights, first = problem.weights, problem.n_intercepts
        design = np.zeros((length, len(self._centre)))
        sums = np.zeros(length)
        columns = self._columns
        starts = np.arange(len(weights) + 1, dtype=np.int32)
        totals = np.zeros((count, columns.shape[1]))
        for labels, residuals in zip(self._labels, self._residuals, strict=True):
            members = sparse.csc_array((weights, labels, starts), (count, len(weights)))
            totals += members @ columns
            sums[:count] += members @ residuals
        totals *= self._level_weights[levels, None]
        sums[:count] *= self._level_weights[levels]
        design[:count, first:] = totals[:, 1:]
        if first:
            design[np.arange(count), levels] = totals[:, 0]
        tilt = (0.5 - self._taus[levels]) @ design[:count]
        if not firm:
            outer = slice(len(self._outer_signs))
            shares = 1 / np.maximum(np.abs(sums[outer]), 1.0)
            tilt -= (self._outer_signs * (1 - shares) / 2) @ design[outer]
            design[outer] *= shares[:, None]
            sums[outer] *= shares
        return design, sums + design @ self._centre, tilt

    @property
    def _columns(self) -> Array:
        columns = np.ones((len(self._problem.weights), 1 + self._problem.design.shape[1]))
        columns[:, 1:] = self._problem.design
        return columns

    def _moved(self, theta: Array) -> Array:
        """Give the residuals at another point, with the far ones pulled in as at the centre."""
        problem = self._problem
        step = theta - self._centre
        moved = self._residuals - problem.design @ step[problem.n_intercepts :]
        if problem.n_intercepts:
            moved -= step[: problem.n_intercepts, None]
        return moved

    def keeps_far_signs(self, theta: Array) -> bool:
        """Whether pulling in the far residuals did no harm, at this point."""
        if not len(self._far):
            return True
        return bool((self._moved(theta).flat[self._far] * self._far_signs > 0).all())

    def strays(self, theta: Array) -> Array:
        """Give the flat places of the residuals that differ in sign from their pools.

        There are none if the bound meets the loss at this point, within the tolerance.
        """
        moved = self._moved(theta)
        weights = self._problem.weights
        masses = np.zeros(2 * self.count)  # of each pool's negative and positive residuals
        for labels, residuals in zip(self._labels, moved, strict=True):
            sides = 2 * labels + (residuals > 0)
            masses += np.bincount(sides, weights * np.abs(residuals), len(masses))
        below, above = masses.reshape(-1, 2).T * self._level_weights[self._levels]
        taus = self._taus[self._levels]
        self.loss = float(taus @ above + (1 - taus) @ below)
        signs = np.where(above > below, 1, -1).astype(np.int8)
        signs[: len(self._outer_signs)] = self._outer_signs
        gaps = np.where(signs > 0, below, above)
        allowed = _GAP * self.loss + _NOISE * weights.sum() * len(self._taus)
        if gaps.sum() <= allowed:
            return np.empty(0, int)
        signs[gaps <= allowed / (2 * self.count)] = 0
        places = np.flatnonzero(moved * signs[self._labels] < 0)
        return places[np.argsort(np.abs(moved.flat[places]))]

    def split(self, strays: Array, room: int) -> None:
        """Take the strays from their pools: singly, or in about ``room`` pools of neighbours."""
        strays = strays[np.argsort(self._labels.flat[strays], kind="stable")]
        labels = self._labels.flat[strays]
        starts = np.diff(labels, prepend=-1) > 0
        starts[:: -(-len(strays) // room)] = True
        self._labels.flat[strays] = self.count + np.cumsum(starts) - 1
        self._levels = np.concatenate([self._levels, self._levels[labels[starts]]])
