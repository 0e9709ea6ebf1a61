"""The group lasso on a quadratic approximation of the local problems, whose size is free of n.

In working units a window's coefficients are those of ``s^k (1, x)``, with ``s = (u − u0) / h`` and
``x`` standardised, over the residuals' scale. The levels' intercepts enter through their mean.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...problems._expressions import times
from ...problems._layout import Layout
from ...problems._user_terms import HOLDS, Extras, normalised, variables, verify, violation
from ...solvers._group_lasso import duals, group_lasso
from ...solvers._with_cvxpy import Choice, Effort
from ...stages.local import LocalFit
from ...support._stats import Array, mean_sd

STAGE = "curve selection"

_ZERO = 1e-4  # a curve's norm, over its unpenalised norm


class Screen:
    """``Σ_g π_g (θ_g − θ̃_g)' H_g (θ_g − θ̃_g) / 2 + λ Σ_j ‖α_j‖ / ‖α̃_j‖`` about a local fit.

    Attributes
    ----------
    points : ndarray of shape (G,)
    sizes : ndarray of shape (d,)
        ``‖α̃_j‖`` in working units.
    parameters : float
        The trace of one curve's smoother.
    """

    def __init__(self, fit: LocalFit, scale: float, penalised: Array, extras: Extras) -> None:
        data, degree = fit.data, fit.stage.degree
        self._fit, self._scale, self._extras, self.penalised = fit, scale, extras, penalised
        self._layout, self._centres_sds = Layout(data, 1, degree), mean_sd(data.x, data.weights)
        mass = _masses(fit.points, data.u, data.weights)
        used = mass > 0
        self.points, shares = fit.points[used], mass[used] / data.n
        widths = fit.bandwidths[used]
        grams = np.array([self._gram(*window) for window in zip(self.points, widths, strict=True)])
        totals = grams[:, :1, :1].copy()
        grams = grams / totals + 1e-12 * np.eye(self._layout.size)
        step = 1 + len(data.x_names)
        moments = grams[:, ::step, ::step]  # of the powers of s
        leverages = np.linalg.inv(moments * totals)[:, 0, 0] * fit.stage.kernel.weight(np.zeros(1))
        self.parameters = float(mass[used] @ leverages)

        self._roots = np.linalg.cholesky(grams * shares[:, None, None], upper=True)
        self._to_working = np.array([self._working(width) for width in widths])
        rows = np.c_[fit.intercepts.mean(axis=1), fit._coef[:, fit.q :]][used]
        self._rows, self._start = rows, np.einsum("gij,gj->gi", self._to_working, rows)
        self._spreads = fit.intercepts[used] - rows[:, :1]
        self._moment_roots = np.linalg.cholesky(moments * shares[:, None, None], upper=True)
        self._norm = _diagonal_of(self._moment_roots)
        self._places = np.arange(rows.size).reshape(-1, step).T[1:]  # of each curve's coefficients
        sizes = self._norms(self._start.ravel())
        self.sizes = np.maximum(sizes, 1e-9 * max(sizes.max(), 1.0))

    def _gram(self, point: float, width: float) -> Array:
        stage, data, (centres, sds) = self._fit.stage, self._fit.data, self._centres_sds
        rows = slice(*stage._windows.bounds(np.array([point]), np.array([width]))[0])
        t = data.u[rows] - point
        weights = data.weights[rows] * stage.kernel.weight(t / width)
        ones_x = np.vstack([np.ones(len(t)), ((data.x[rows] - centres) / sds).T])
        s = t / min(width, data._span)
        design = np.vstack([s**k * ones_x for k in range(stage.degree + 1)])
        return (design * weights) @ design.T

    def _working(self, width: float) -> Array:
        """Give the matrix from a row of coefficients in the user's units to working ones."""
        stage, (centres, sds) = self._fit.stage, self._centres_sds
        block = np.diag(np.r_[1.0, sds])
        block[0, 1:] = centres
        powers = min(width, stage.data._span) ** np.arange(stage.degree + 1)
        return np.kron(np.diag(powers), block) / self._scale

    def _norms(self, working: Array) -> Array:
        return np.linalg.norm(self._norm @ working[self._places].T, axis=0)

    def _loss(self, change: Any) -> Any:
        return cp.sum_squares(_diagonal_of(self._roots) @ change) / 2

    def _penalty(self, working: Any) -> Any:
        groups = zip(self._places[self.penalised], self.sizes[self.penalised], strict=True)
        return sum(cp.norm2((self._norm / size) @ working[at]) for at, size in groups)

    def _constraints(self, rows: list[Any]) -> tuple[list[Any], list[cp.Variable]]:
        """Give the user's constraints at each point, and the further unknowns that they need."""
        constraints, unknowns, q = [], [], self._fit.q
        for row, point in zip(rows, self.points, strict=True):
            named = self._layout.named(row, point)
            if q > 1 and "intercepts" in self._extras.names:
                unknowns.append(cp.Variable(q - 1))
                contrasts = self._scale * np.diff(np.eye(q))
                named["intercepts"] = named["baseline"] + times(contrasts, unknowns[-1])
            elif q > 1:
                named["intercepts"] = named["baseline"] * np.ones(q)
            constraints += self._extras.build(named)[0]
        return constraints, unknowns

    def problem(self, lam: float) -> cp.Problem:
        """Give the problem, with a row of each variable for each point, in the user's units."""
        count, shapes = len(self.points), self._layout.shapes
        shapes = {"baseline": (), **{k: v for k, v in shapes.items() if k != "intercepts"}}
        named = variables({name: (count, *shape) for name, shape in shapes.items()})
        rows = cp.hstack([cp.reshape(v, (count, -1), order="C") for v in named.values()])
        working = _diagonal_of(self._to_working) @ rows.flatten("C")
        objective = self._loss(working - self._start.ravel()) + lam * self._penalty(working)
        each = [rows[g] for g in range(count)]
        return cp.Problem(
            cp.Minimize(objective), self._constraints(each)[0] if self._extras else []
        )

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """Give ``C`` and ``ṽ`` for `group_lasso`, and the matrices from its ``w`` to a change."""
        picked = (np.eye(len(self.sizes) + 1)[1:] / self.sizes[:, None])[self.penalised]
        whiten = np.array([np.kron(root, picked) for root in self._moment_roots])
        grams = self._roots.transpose(0, 2, 1) @ self._roots
        moves = np.linalg.solve(grams, whiten.transpose(0, 2, 1))
        centres = (whiten @ self._start[..., None]).reshape(len(grams), -1, len(picked))
        return whiten @ moves, centres, moves

    def emptying(self) -> float:
        """Give the λ from which, without constraints, every penalised curve is 0: a dual norm."""
        covariances, centres, _ = self._whitened
        pull = duals(covariances, centres, np.zeros(centres.shape[2]))
        return float(np.sqrt((pull**2).sum(axis=(0, 1)).max()))

    @cached_property
    def _compiled(self) -> tuple[cp.Problem, cp.Variable, cp.Parameter, Array]:
        """The problem over λ, in unknowns of about unit size: each curve's change over its norm."""
        units, size = np.ones(self._start.size), self._layout.size
        units[self._places] = self.sizes[:, None]
        if not self._extras:
            units[:: len(self.sizes) + 1] = self.sizes.max()
        unknown, inverse = cp.Variable(len(units)), cp.Parameter(nonneg=True)
        change, constraints = cp.multiply(units, unknown), list[Any]()
        if self._extras:
            to_user = np.linalg.inv(self._to_working) * units[:size]
            rows = [
                times(matrix, unknown[g * size : (g + 1) * size]) + self._rows[g]
                for g, matrix in enumerate(to_user)
            ]
            constraints, others = self._constraints(rows)
            constraints = normalised(constraints, [unknown, *others])
        objective = self._loss(inverse * change) + self._penalty(self._start.ravel() + change)
        return cp.Problem(cp.Minimize(objective), constraints), unknown, inverse, units

    def solve(self, lam: float, choice: Choice, effort: Effort) -> Array:
        """Give each curve's norm in the user's units: exactly 0 for those that λ > 0 drops."""
        norms = self._solve_directly(lam, effort) if choice.auto else None
        if norms is None:
            norms = self._solve_cvxpy(lam, choice, effort)
        return norms * self._scale / self._centres_sds[1]

    def _solve_directly(self, lam: float, effort: Effort) -> Array | None:
        """Give the norms in working units, or None if that fails or breaks a constraint."""
        covariances, centres, moves = self._whitened
        if (found := group_lasso(covariances, centres, lam)) is None:
            return None
        working = self._start - (moves @ found[1].reshape(len(moves), -1, 1))[..., 0]
        working.flat[self._places[self.penalised][found[0] == 0]] = 0.0
        if self._extras:
            rows = np.linalg.solve(self._to_working, working[..., None])[..., 0]
            for row, point, spread in zip(rows, self.points, self._spreads, strict=True):
                named = self._layout.named(row, point) | {"intercepts": row[0] + spread}
                if not self._extras.hold(named):
                    return None
        effort.add({"direct"}, 0.0, 0)
        return self._norms(working.ravel())

    def _solve_cvxpy(self, lam: float, choice: Choice, effort: Effort) -> Array:
        problem, unknown, inverse, units = self._compiled
        inverse.value = lam**-0.5
        choice.solve(problem, STAGE, effort, self._extras.description)
        verify(problem.constraints, STAGE, choice.name)
        start = self._start.ravel()
        norms = self._norms(start + units * unknown.value)
        for j in np.flatnonzero(self.penalised & (norms < _ZERO * self.sizes)):
            found, at = unknown.value, self._places[j]
            unknown.value = np.where(np.isin(np.arange(len(units)), at), -start / units, found)
            if violation(problem.constraints) <= HOLDS:
                norms[j] = 0.0
            else:
                unknown.value = found
        return norms


def _diagonal_of(blocks: Array) -> Any:
    """Give the sparse block-diagonal matrix of a stack of square blocks."""
    return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")


def _masses(points: Array, u: Array, weights: Array) -> Array:
    """Share each row's weight between the points on either side of it."""
    place = np.interp(u, points, np.arange(len(points)))
    left = np.minimum(place.astype(int), len(points) - 2)
    right = weights * (place - left)
    return np.bincount(np.r_[left, left + 1], np.r_[weights - right, right], len(points))
