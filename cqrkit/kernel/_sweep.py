"""Solve the local problem at many points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..atoms.losses import Loss
from ..problems._family import Family
from ..problems._layout import Layout
from ..problems._regression import Regression
from ..problems._units import Units
from ..problems._user_terms import UserTerms
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers, choose
from ..solvers._regression import every_intercept
from ..solvers._stats import SolveStats
from ..support._frozen import snapshot
from ..support._runtime import parallel_map
from ..support._stats import Array
from ._design import WindowLayout
from ._runs import Block, Run, split_into_runs
from ._support import carry_over
from ._windows import Windows

_NATIVE_WORK = 2e8  # residuals in a run, which is one worker's task
_CVXPY_WORK = 2e5


class Swept(NamedTuple):
    """The solutions at some points, in the user's units."""

    coef: Array  # (G, size), as in `WindowLayout`
    projection: Array  # (G, p, 1 + d): the local least-squares fit of each z on (1, x)
    widths: Array  # (G,)
    lacking: Array  # (G,): the first curve column that a window at the given width lacked, or -1
    unsupported: Any = None  # (G, 1 + d): the curves that a window's rows say nothing of
    distances: Any = None  # (G,): of each centre from its rows, in standard deviations


@dataclass(frozen=True)
class _WindowUnits(Units):
    """From the coefficients of a run's shared design to those of one window."""

    run: Run
    point: float
    size: int

    def numbers_to_user(self, theta: Array) -> Array:
        return self.run.to_user(theta[None], np.array([self.point]))[0]

    def affine(self) -> tuple[Any, Array]:
        zero_then_units = np.eye(self.size + 1, self.size, -1)
        images = self.run.to_user(zero_then_units, np.full(self.size + 1, self.point))
        return (images[1:] - images[0]).T, images[0]


@dataclass(frozen=True)
class Sweep:
    """What the windows of one stage have in common."""

    windows: Windows
    loss: Loss
    user: UserTerms
    choice: SolverChoice

    def solve(self, points: Array, widths: Array, stats: SolveStats) -> Swept:
        """Solve at rising points, widening each window until it determines the curves."""
        native = choose(Regression.without_rows(self.loss, self.user), self.choice)[0].is_native
        most_work = (_NATIVE_WORK if native else _CVXPY_WORK) / self.loss.q
        runs = split_into_runs(self.windows, points, widths, most_work)
        prefer = "threads" if native and not self.user else "processes"
        parts = []
        for part, spent in parallel_map(
            self._solve_run, runs, n_jobs=self.choice.n_jobs, label="local fits", prefer=prefer
        ):
            parts.append(part)
            stats.merge(spent)
        swept = Swept(*map(np.concatenate, zip(*parts, strict=True)))
        if (again := swept.lacking >= 0).any():
            redone = self.solve(points[again], self.windows.wider(widths[again]), stats)
            swept.coef[again] = redone.coef
            swept.projection[again] = redone.projection
            swept.widths[again] = redone.widths
            swept.unsupported[again] = redone.unsupported
            swept.distances[again] = redone.distances
        return swept

    def frozen(self) -> "Sweep":
        """Give a sweep that no later change to the user's objects can alter."""
        windows = replace(self.windows, kernel=snapshot(self.windows.kernel))
        return Sweep(windows, snapshot(self.loss), self.user.frozen(), self.choice)

    def completed(self, points: Array, swept: Swept) -> Swept:
        """Carry each curve over to the windows that lacked its column, if the constraints allow."""
        absent = swept.unsupported[:, 1:]
        if not (self.windows.guarded and absent.any()):
            return swept._replace(unsupported=np.zeros_like(swept.unsupported))
        layout = WindowLayout.of(self.windows.data, self.loss.q, self.windows.degree)
        intercepts, alpha = layout.places["intercepts"], layout.places["alpha"]
        fitted = np.where(absent, 0.0, swept.coef[:, alpha])
        change, unsupported = carry_over(self.windows, points, swept.widths, absent, fitted)
        coef = swept.coef.copy()
        coef[:, intercepts] += change[:, :1]
        coef[:, alpha] += change[:, 1:]
        for g in np.flatnonzero(absent.any(axis=1)) if self.user.constraints else []:
            (view,) = replace(layout, point=points[g]).views(layout.split(coef[g]))
            if swept.coef[g, alpha][absent[g]].any() or not self.user.hold(view):
                coef[g] = swept.coef[g]
        return swept._replace(coef=coef, unsupported=unsupported)

    @cached_property
    def _working_loss(self) -> tuple[Loss, float]:
        """The loss in working units, and the user's loss over it."""
        return self.loss.in_units(self.windows.data.units[1][-1])

    def _solve_run(self, run: Run) -> tuple[Swept, SolveStats]:
        windows = self.windows
        table = run.table()
        stats = SolveStats()
        loss = self._working_loss[0]
        layout = WindowLayout.of(windows.data, loss.q, windows.degree)
        weights = windows.data.weights[run.rows]
        shared = Regression(table[-1:].T, table[1:-1].T, weights, loss, layout, self.user)
        solvers = Solvers(shared, self.choice, stats)
        thetas = []
        projections = []
        lacking = []
        aliased = []
        distances = []
        for block in run.blocks(table):
            family = self._family(run, block, shared)
            lacking.append(run.lacking(block))
            theta = solvers.sweep(family, np.flatnonzero(lacking[-1] < 0))
            thetas.append(theta if loss.q == self.loss.q else self._every_level(family, theta))
            projections.append(block.projection)
            aliased.append(block.aliased[:, : 1 + len(windows.data.x_names)])
            distances.append(block.distances)
        coef = run.to_user(np.concatenate(thetas), run.points)
        projection = run.projection_to_user(np.concatenate(projections))
        support = map(np.concatenate, (lacking, aliased, distances))
        return Swept(coef, projection, run.widths, *support), stats

    def _family(self, run: Run, block: Block, shared: Regression) -> Family:
        def describe(j: int) -> tuple[Layout, Units]:
            assert isinstance(shared.layout, WindowLayout)
            point = run.points[block.part][j]
            units = _WindowUnits(self._working_loss[1], run, point, shared.layout.size)
            return replace(shared.layout, point=point), units

        return Family(
            shared=shared,
            first=block.first,
            spans=block.spans,
            weights=block.weights,
            dropped=block.aliased[:, 1:],
            least_squares=block.least_squares,
            describe=describe,
        )

    def _every_level(self, family: Family, theta: Array) -> Array:
        """Add the intercepts of the levels that have no weight."""
        intercepts, slopes = np.hsplit(theta, [family.shared.loss.q])
        every = np.empty((len(theta), self.loss.q))
        for j in range(len(theta)):
            every[j] = every_intercept(family.member(j), self.loss, intercepts[j], slopes[j])
        return np.hstack([every, slopes])
