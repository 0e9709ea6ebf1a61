"""Solve with any convex penalty, term or constraint, without showing cvxpy all the rows."""

from functools import cached_property
from math import isclose

import numpy as np
from scipy import sparse

from ..atoms._loss import QuadraticPieces
from ..atoms.losses import CompositeQuantile
from ..problems._regression import Family, Regression
from ..problems._ridge import RidgeRegression
from ..support._stats import Array
from ._choice import SolverChoice
from ._condenser import Condenser
from ._newton import Newton, SmoothLoss
from ._ridge import LevelLoss
from ._solver import Solver, SolveStats

# A lower bound on a check loss, from pools of residuals.
#
# The loss is a linear term plus half of ``Σ w |r|``, and ``|Σ w r| ≤ Σ w |r|`` within any pool,
# with equality if its residuals have one sign. So a minimiser of the bound at which no pool has
# both signs minimises the loss. The residuals nearest 0 get a pool each, and the rest of each level
# make two pools, as in Portnoy and Koenker (1997). A pool that turns out to have both signs is
# split.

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


# Any convex penalty, term or constraint, without showing cvxpy all the rows.

_OPTIMAL = 1e-6  # the relative error in a smooth loss's optimality conditions
_MOST_APPROACHES = 25  # Newton steps towards a check loss's optimum
# The next two are changes in the fit, in units of the working set's largest residual.
_NEAR = 5.0  # after a Newton step this short, the optimum's zero residuals lie in the working set
_SETTLED = 0.5  # after a move this short, the next solve tries to do without Newton steps
_MOST_ROUNDS = 30  # of splitting its pools
_FEWEST_SMOOTH = 150  # residuals, below which the whole problem is as quick
_FEWEST_KINKED = 1000
_WORTH_COMPILING = 3000  # residuals in a window whose constraints serve no other
_SAMPLE = 2000  # rows from which the residuals' scale is taken


class _CondensingSolver(Solver):
    """Gives cvxpy a few rows in place of the loss. It passes on what is small already."""

    is_native = False

    def __init__(self, first: Regression, choice: SolverChoice, stats: SolveStats) -> None:
        super().__init__(first, choice, stats)
        self._condenser: Condenser | None = None
        self._recent: list[tuple[float, Array]] = []  # λ and the answer, of up to two last solves

    @staticmethod
    def has_other_parts(problem: Regression) -> bool:
        """Whether a problem has a convex penalty, a term or a constraint."""
        has_groups = isinstance(problem, RidgeRegression) and problem.groups is not None
        if problem.magnification is not None or has_groups:
            return False
        return problem.penalty is not None or bool(problem.user)

    def solve(self, problem: Regression) -> Array:
        return self._solve(problem, snap=True)

    def duals(self, problem: Regression) -> list[Array] | None:
        """The last condensed problem touches the whole one at the optimum, so it has its duals."""
        if np.isnan(self._solve(problem, snap=False)).any():
            return None
        assert self._condenser is not None
        return self._condenser.duals()

    def sweep(self, family: Family, members: Array) -> Array:
        theta = np.full((len(members), family.shared.layout.size), np.nan)
        has_choice = family.shared.loss.has_expression
        least = _WORTH_COMPILING if "u" in family.shared.user.names and has_choice else 0
        for row, j in enumerate(members):
            if np.diff(family.spans[j])[0] * family.shared.loss.q >= least:
                theta[row] = self._solve(family.member(j), snap=False)
        family.zero_dropped(members, theta)
        return theta

    def _solve(self, problem: Regression, snap: bool) -> Array:
        if not self._is_large(problem):
            return np.full(problem.size, np.nan)
        if self._condenser is None:
            self._condenser = Condenser(problem, self.choice, self.stats)
        self._condenser.take(problem)
        lam = float(np.sum(problem.lam))
        start = self._guess(lam) if self._recent else problem.start
        if start is None:
            newton = Newton(np.zeros(problem.size), self._condenser.minimise_model, 1.0)
        else:
            newton = Newton(start, self._condenser.minimise_model, 1e-6)
        with np.errstate(all="ignore"):  # a step that is too long may overflow the loss
            theta = self._optimum(problem, self._condenser, newton, snap)
        self._recent = [] if np.isnan(theta).any() else [*self._recent[-1:], (lam, theta)]
        self.stats.add({self.name}, 0.0, None)
        return theta

    def _guess(self, lam: float) -> Array:
        """Give the last answer. While λ falls in equal ratios, carry on its last move too."""
        earlier_lam, earlier = self._recent[0]
        last_lam, last = self._recent[-1]
        if earlier_lam > last_lam > lam and isclose(earlier_lam * lam, last_lam**2):
            return 2 * last - earlier
        return last

    def _is_large(self, problem: Regression) -> bool:
        """Whether the condensed problem is enough smaller to pay for its several solves."""
        raise NotImplementedError

    def _optimum(
        self, problem: Regression, condenser: Condenser, newton: Newton, snap: bool
    ) -> Array:
        """Give ``theta`` or NaN, with exact zeros if ``snap``."""
        raise NotImplementedError


class ProximalNewtonSolver(_CondensingSolver):
    """Smooth losses. Each Newton step is a cvxpy problem with one row for each unknown."""

    name = "newton"

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return cls.has_other_parts(problem) and problem.loss.smooth_form is not None

    def _is_large(self, problem: Regression) -> bool:
        rows = len(problem.weights)
        is_large = rows >= 4 * problem.size and rows * problem.loss.q >= _FEWEST_SMOOTH
        return is_large or not problem.loss.has_expression

    def _optimum(
        self, problem: Regression, condenser: Condenser, newton: Newton, snap: bool
    ) -> Array:
        form = problem.loss.smooth_form
        assert form is not None
        is_ridge = isinstance(problem, RidgeRegression)
        theta = newton.solve((LevelLoss if is_ridge else SmoothLoss)(problem, form), _OPTIMAL)
        if not snap or np.isnan(theta).any():
            return theta
        # The mean loss of a residual is about 1 in working units, unless there are gross outliers.
        size = abs(problem.total_loss(*problem.split(theta)))
        return condenser.snapped(min(size, len(problem.weights) * problem.loss.q))


class WorkingSetSolver(_CondensingSolver):
    """Check losses. Newton steps on a smoothed loss come near the optimum, and `Pools` reach it."""

    name = "working set"
    _is_settled = False  # whether the last answer lay so near the one before that no step is needed

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        return problem.is_dense and cls.has_other_parts(problem) and problem.loss.is_check_loss

    def _is_large(self, problem: Regression) -> bool:
        rows = len(problem.weights)
        fewest = max(2 * _working_size(problem), _FEWEST_KINKED)
        return rows >= 2 * problem.size and rows * problem.loss.q >= fewest

    @cached_property
    def _shared_sensitivities(self) -> Array:
        return sensitivities(self.first)

    def _optimum(
        self, problem: Regression, condenser: Condenser, newton: Newton, snap: bool
    ) -> Array:
        is_window = problem.design is not self.first.design
        scales = sensitivities(problem) if is_window else self._shared_sensitivities
        start = newton.theta
        theta = np.full(problem.size, np.nan)
        if self._is_settled:
            theta = _finish(problem, condenser, start, scales, snap, patient=False)
        if np.isnan(theta).any() and not np.isnan(centre := _approach(problem, newton)).any():
            theta = _finish(problem, condenser, centre, scales, snap, patient=True)
        self._is_settled = _relative_change(problem, start, theta) < _SETTLED
        return theta


def _working_size(problem: Regression) -> int:
    """Give the number of pools. Windows of about one size get the same, to share a compilation."""
    residuals = len(problem.weights) * problem.loss.q
    wanted = 6 * problem.size + 1.2 * residuals**0.5
    wanted += problem.n_intercepts * len(problem.weights) ** (1 / 3)
    return 2 * problem.loss.q + int(2 ** (np.ceil(4 * np.log2(wanted)) / 4))


def _some_residuals(problem: Regression, theta: Array) -> Array:
    """Give the residuals of a sample of the rows, as (q, rows)."""
    sample = slice(None, None, 1 + len(problem.weights) // _SAMPLE)
    return problem.residuals_at(*problem.split(theta), sample).T


def _scale(residuals: Array) -> float:
    """Give a robust standard deviation, which many residuals of 0 do not make 0."""
    sizes = np.abs(residuals[len(residuals) // 2])
    low = len(sizes) // 2
    high = len(sizes) * 19 // 20
    sizes.partition([low, high])
    return float(max(sizes[low] / 0.67, sizes[high] / 20, 1e-8))


def _relative_change(problem: Regression, start: Array, end: Array) -> float:
    """Give the typical change in the fit, over the working set's largest residual."""
    residuals = _some_residuals(problem, end)
    change = np.abs(residuals - _some_residuals(problem, start)).mean()
    share = _working_size(problem) / (len(problem.weights) * problem.loss.q)
    return float(change / (1.6 * share * _scale(residuals)))


def _approach(problem: Regression, newton: Newton) -> Array:
    """Give a point near the optimum, or NaN. The smoothing narrows as the residuals shrink."""
    assert isinstance(problem.loss, CompositeQuantile)
    taus, weights = problem.loss.taus, problem.loss.weights
    rows = len(problem.weights)
    relative_width = max(2 * rows ** (-1 / 3), 5 * problem.size / (rows * len(taus)))
    for _ in range(_MOST_APPROACHES):
        start = newton.theta
        width = relative_width * _scale(_some_residuals(problem, start))
        form = QuadraticPieces.of_rounded_check(taus, weights, width)
        was_damped = newton.damping > 1e-2
        if np.isnan(newton.step(SmoothLoss(problem, form))):
            return np.full(len(start), np.nan)
        if not was_damped and _relative_change(problem, start, newton.proposal) < _NEAR:
            break
    return newton.theta


def _finish(
    problem: Regression,
    condenser: Condenser,
    centre: Array,
    scales: Array,
    snap: bool,
    patient: bool,
) -> Array:
    """Give the exact optimum or NaN. Unless ``patient``, it gives up if the centre was far off."""
    first_length = length = _working_size(problem)
    pools = Pools(problem, centre, scales, length - 2 * problem.loss.q)
    firm = False
    for _ in range(_MOST_ROUNDS):
        theta = condenser.minimise_rows(*pools.rows(length, firm))
        strays = None if np.isnan(theta).any() else pools.strays(theta)
        if strays is None or (len(strays) > first_length and not firm):
            if firm or not patient:
                break
            firm = True
            continue
        if snap and not len(strays):
            found = theta
            theta = condenser.snapped(pools.loss)
            if np.abs(theta - found).max() > 1e-9:
                strays = pools.strays(theta)
        if not len(strays):
            if pools.keeps_far_signs(theta):
                return theta
            break
        pools.split(strays, first_length // 3)
        while length < pools.count:
            length += length // 2
        if length > len(problem.weights) * problem.loss.q:
            break
    return np.full(len(centre), np.nan)
