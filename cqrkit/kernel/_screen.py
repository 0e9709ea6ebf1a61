"""Choose among the kernel's varying curves, along the path of a group lasso.

In standard units a window's coefficients are those of ``s^k (1, x)``, with ``s = (u − u0) / h`` and
``x`` standardised, over the residuals' scale. The levels' intercepts enter through their mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..atoms._reweighting import Grouping, weights_at
from ..atoms.losses import SquaredError
from ..atoms.penalties import ConcavePenalty
from ..problems._compiler import STRONGEST
from ..problems._constraints import HOLDS
from ..problems._expressions import times
from ..problems._layout import Layout, Values
from ..problems._regression import Regression
from ..problems._units import MatrixUnits
from ..problems._user_terms import UserTerms
from ..selection._curve_path import CurveCourse
from ..selection._path import DECADES, Path, first_least
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._solver import SolveStats
from ..solvers._with_cvxpy import CvxpySolver
from ..support._runtime import parallel_map
from ..support._stats import Array, mean_sd
from ._window_curves import WindowCurves
from ._windows import WindowLayout, local_design

STAGE = "curve selection"

_ZERO = 1e-4  # a curve's norm over its unpenalised norm, below which cvxpy may mean 0


@dataclass(frozen=True)
class _GridLayout(Layout):
    """A window's coefficients at each of several points. A variable has a row for each point."""

    window: Layout  # with the baseline in place of the intercepts
    points: Array
    gaps: Array  # (G, q): each unpenalised intercept less the baseline
    free_gaps: float  # the scale of the gaps if they are to be unknowns, or else 0

    def split(self, row: Any) -> Values:
        table = row.reshape((len(self.points), self.window.size), order="C")
        return {name: table[:, self.window.places[name]] for name in self.shapes}

    def join(self, values: Values) -> Array:
        return np.column_stack([values[name] for name in self.shapes]).ravel()

    def slopes(self, values: Values) -> Any:
        parts = [cp.reshape(each, (len(self.points), -1), order="C") for each in values.values()]
        return cp.hstack(parts).flatten("C")

    def views(self, values: Values) -> list[Values]:
        views = []
        q = self.gaps.shape[1]
        for g, point in enumerate(self.points):
            view = {name: value[g] for name, value in values.items()}
            gaps = self.gaps[g]
            if self.free_gaps and isinstance(view["baseline"], cp.Expression):
                # The objective does not see the gaps, so any that sum to 0 will do.
                gaps = times(self.free_gaps * np.diff(np.eye(q)), cp.Variable(q - 1))
            views.append({**view, "intercepts": view["baseline"] + gaps, "u": point})
        return views


class Screen:
    """``Σ_g π_g (θ_g − θ̃_g)' H_g (θ_g − θ̃_g) / 2 + λ Σ_j ‖α_j‖ / ‖α̃_j‖`` about a local fit.

    Attributes
    ----------
    points : ndarray of shape (G,)
    sizes : ndarray of shape (d,)
        ``‖α̃_j‖`` in standard units.
    parameters : float
        The trace of one curve's smoother.
    """

    def __init__(self, fit: WindowCurves, scale: float, penalised: Array, user: UserTerms) -> None:
        data = fit.data
        self.penalised = penalised
        self._windows = fit.sweep.windows
        self._scale = scale
        self._user = user.constraints_for(STAGE)
        self._centres, self._deviations = mean_sd(data.x, data.weights)
        mass = _masses(fit.points, data.u, data.weights)
        used = mass > 0
        self.points = fit.points[used]
        widths = fit.bandwidths[used]
        shares = (mass[used] / data.n)[:, None, None]

        grams = np.array([self._gram(*window) for window in zip(self.points, widths, strict=True)])
        totals = grams[:, :1, :1].copy()
        grams = grams / totals + 1e-12 * np.eye(grams.shape[1])
        step = 1 + len(data.x_names)
        moments = grams[:, ::step, ::step]  # of the powers of s
        peak = self._windows.kernel.weight(np.zeros(1))
        self.parameters = float(mass[used] @ (np.linalg.inv(moments * totals)[:, 0, 0] * peak))
        self._roots = np.linalg.cholesky(grams * shares, upper=True)
        self._moment_roots = np.linalg.cholesky(moments * shares, upper=True)
        self._norm = _diagonal_of(self._moment_roots)  # ‖α_j‖ is the length of this times α_j

        self._rows = np.c_[fit.intercepts.mean(axis=1), fit.swept.coef[:, fit.q :]][used]
        self.layout = self._grid_layout(fit.intercepts[used] - self._rows[:, :1])
        self._to_standard = np.array([self._standardiser(width) for width in widths])
        self._start = np.einsum("gij,gj->gi", self._to_standard, self._rows)
        self._places = np.arange(self._rows.size).reshape(-1, step).T[1:]  # of each curve
        sizes = self._norms(self._start.ravel())
        self.sizes = np.maximum(sizes, 1e-9 * max(sizes.max(), 1.0))
        self._divisors = self.sizes  # of each curve's norm in the penalty

    def at(self, lam: float) -> "Screen":
        """Give the screen whose `problem` is the penalty's at this λ."""
        return self

    def _gram(self, point: float, width: float) -> Array:
        windows, data = self._windows, self._windows.data
        rows = slice(*windows.bounds(np.array([point]), np.array([width]))[0])
        t = data.u[rows] - point
        weights = data.weights[rows] * windows.kernel.weight(t / width)
        x = ((data.x[rows] - self._centres) / self._deviations).T
        design = local_design(t / min(width, data.span), x, len(x), windows.degree)
        return (design * weights) @ design.T

    def _standardiser(self, width: float) -> Array:
        """Give the matrix from a row of coefficients in the user's units to standard ones."""
        block = np.diag(np.r_[1.0, self._deviations])
        block[0, 1:] = self._centres
        powers = min(width, self._windows.data.span) ** np.arange(self._windows.degree + 1)
        return np.kron(np.diag(powers), block) / self._scale

    def _grid_layout(self, gaps: Array) -> _GridLayout:
        shapes = dict(WindowLayout.of(self._windows.data, 1, self._windows.degree).shapes)
        del shapes["intercepts"]
        window = Layout({"baseline": (), **shapes})
        stacked = {name: (len(self.points), *shape) for name, shape in window.shapes.items()}
        free = gaps.shape[1] > 1 and "intercepts" in self._user.names
        return _GridLayout(stacked, window, self.points, gaps, self._scale if free else 0.0)

    def _norms(self, standard: Array) -> Array:
        return np.linalg.norm(self._norm @ standard[self._places].T, axis=0)

    def _penalty(self, named: Values) -> cp.Expression:
        row = self.layout.slopes(named)
        to_standard = _diagonal_of(self._to_standard)
        curves = zip(self._places[self.penalised], self._divisors[self.penalised], strict=True)
        return sum(cp.norm2((self._norm @ to_standard[at] / size) @ row) for at, size in curves)

    def problem(self, lam: float) -> Regression:
        """Give the problem, in the user's units."""
        design = _diagonal_of(self._roots @ self._to_standard)
        return Regression(
            response=(design @ self._rows.ravel())[:, None],
            design=design,
            weights=np.ones(self._rows.size),
            loss=SquaredError(),
            layout=self.layout,
            user=self._user,
            penalty=self._penalty if self.penalised.any() else None,
            lam=lam,
        )

    @cached_property
    def _units(self) -> Array:
        """The working unit of each coefficient's change from the start: its curve's norm."""
        units = np.ones(self._start.size)
        units[self._places] = self.sizes[:, None]
        if not self._user:
            units[:: len(self.sizes) + 1] = self.sizes.max()
        return units

    @cached_property
    def _working(self) -> Regression:
        """The problem at λ = 1, in unknowns of about unit size."""
        units = self._units[: self._rows.shape[1]]
        to_user = _diagonal_of(np.linalg.inv(self._to_standard) * units)
        return Regression(
            response=np.zeros((self._rows.size, 1)),
            design=_diagonal_of(self._roots * units),
            weights=np.ones(self._rows.size),
            loss=SquaredError(),
            layout=self.layout,
            user=self._user,
            penalty=self._penalty,
            magnification=1.0,
            units=MatrixUnits(1.0, to_user, self._rows.ravel()),
        )

    def kept_by(self, row: Array) -> Array:
        """Mark the curves that a cvxpy solution, in the user's units, has not set to 0."""
        standard = np.einsum("gij,gj->gi", self._to_standard, row.reshape(self._rows.shape))
        return self._norms(standard.ravel()) >= _ZERO * self.sizes

    def lambda_max(self) -> float:
        """Give the λ from which, without constraints, every penalised curve is 0.

        That is the largest norm of the dual values that hold the curves at 0.
        """
        picked = (np.eye(len(self.sizes) + 1)[1:] / self._divisors[:, None])[self.penalised]
        readouts = np.array([np.kron(root, picked) for root in self._moment_roots])
        whitened = readouts @ np.linalg.inv(self._roots)
        duals = np.linalg.solve(whitened @ whitened.mT, readouts @ self._start[..., None])
        return float(np.linalg.norm(duals.reshape(-1, len(picked)), axis=0).max())

    def solvers(self, choice: SolverChoice, stats: SolveStats) -> Solvers:
        """Give the solvers for `solve`."""
        return Solvers(self._working, choice, stats)

    def solve(self, lam: float, solvers: Solvers) -> Array:
        """Give each curve's norm in the user's units: exactly 0 for those that λ > 0 drops."""
        # The objective is divided by λ, so that a small λ is not lost in a solver's tolerance.
        theta = solvers.solve(replace(self._working, magnification=lam**-0.5))
        start = self._start.ravel()
        served = solvers.served
        norms = self._norms(start + self._units * theta)
        assert isinstance(served, CvxpySolver)
        for j in np.flatnonzero(self.penalised & (norms < _ZERO * self.sizes)):
            without = theta.copy()
            without[self._places[j]] = (-start / self._units)[self._places[j]]
            if served.violation(without) <= HOLDS:
                norms[j] = 0.0
                theta = without
        return norms * self._scale / self._deviations


class ConcaveScreen(Screen):
    """The screen with the terms ``p'_λ(‖α̃_j‖) ‖α_j‖``. Each λ is a `Screen` of its own."""

    def __init__(self, penalty: ConcavePenalty, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._concave = penalty

    def _slopes(self, lam: float) -> Array:
        return weights_at(self._concave, self.sizes, lam, Grouping([])).l1

    def at(self, lam: float) -> Screen:
        slopes = np.minimum(self._slopes(lam), STRONGEST * max(self.sizes.max(), 1.0))
        screen = Screen.__new__(Screen)
        vars(screen).update({k: v for k, v in vars(self).items() if k != "_working"})
        screen.penalised = self.penalised & (slopes > 0)
        screen._divisors = np.divide(lam, slopes, out=np.ones(len(slopes)), where=slopes > 0)
        return screen

    def lambda_max(self) -> float:
        """Give about the λ from which every weight is enough to drop the largest curve."""
        needed = (super().lambda_max() / self.sizes)[self.penalised].min()
        lambdas = np.geomspace(1e-6, 1e12, 55)
        enough = (lam for lam in lambdas if (self._slopes(lam)[self.penalised] >= needed).all())
        return float(next(enough, lambdas[-1]))

    def solve(self, lam: float, solvers: Solvers) -> Array:
        screen = self.at(lam)
        if not screen.penalised.any():
            return self.sizes * self._scale / self._deviations
        return screen.solve(lam, screen.solvers(solvers.served.choice, solvers.served.stats))


def _diagonal_of(blocks: Array) -> Any:
    """Give the sparse block-diagonal matrix of a stack of square blocks."""
    return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")


def _masses(points: Array, u: Array, weights: Array) -> Array:
    """Share each row's weight between the points on either side of it."""
    place = np.interp(u, points, np.arange(len(points)))
    left = np.minimum(place.astype(int), len(points) - 2)
    right = weights * (place - left)
    return np.bincount(np.r_[left, left + 1], np.r_[weights - right, right], len(points))


def kept_at(screen: Screen, lam: float, solvers: Solvers) -> Array:
    """Give a mask of the curves that stay at one λ above 0."""
    return (screen.solve(lam, solvers) > 0) | ~screen.penalised


def choose_curves(
    screen: Screen, solvers: Solvers, bic: Callable[[Array], float], n_jobs: int | None
) -> tuple[Array, Path]:
    """Give the mask of curves with the least ``bic`` among those on the path, and the path."""
    course = _ScreenCourse(screen, solvers)
    lambdas = course.lambdas(course.top())
    norms = np.array([course.solve(lam) for lam in lambdas.tolist()])
    sets = (norms > 0) | ~screen.penalised
    distinct, back = np.unique(sets, axis=0, return_inverse=True)
    found = parallel_map(bic, list(distinct), n_jobs=n_jobs, label="sets of curves")
    scores = np.array(list(found))[back.ravel()]
    path = Path(lambdas, norms, sets.sum(axis=1), scores, None, first_least(scores))
    return sets[path.best], path


class _ScreenCourse(CurveCourse[Array]):
    """It runs until every curve is in. A solution is the curves' norms."""

    def __init__(self, screen: Screen, solvers: Solvers) -> None:
        self._screen = screen
        self._norms = cache(lambda lam: screen.solve(lam, solvers))

    def solve(self, lam: float) -> Array:
        return self._norms(lam)

    def zeros(self, solution: Array) -> Array:
        return solution[self._screen.penalised] == 0

    def agree(self, one: Array, other: Array, tolerance: float) -> bool:
        return bool(np.allclose(one, other, rtol=tolerance, atol=0))

    def count(self, lam: float) -> int:
        return int(np.count_nonzero(~self.zeros(self.solve(lam))))

    def top(self) -> float:
        """Give the λ with the fewest curves. The screen knows it, unless constraints bind."""
        top = 1.1 * max(self._screen.lambda_max(), 1e-12)
        if self.count(top):  # constraints hold some curve away from 0, for a while or for good
            return min((top * 10**k for k in range(5)), key=self.count)
        return top

    def is_last(self, steps: dict[float, Array]) -> bool:
        lam = min(steps)
        least = max(1e-4 * self._screen.sizes.min() ** 2, max(steps) / 10**DECADES)
        return bool(lam <= least or not self.zeros(steps[lam]).any())
