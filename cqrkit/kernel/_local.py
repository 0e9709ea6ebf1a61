"""A local polynomial fit at a given bandwidth: where it is solved, and its problem at a point."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import Loss
from ..data import Data
from ..errors import ParameterError
from ..problems._regression import Regression
from ..problems._user_terms import UserTerms
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..solvers._with_cvxpy import first_order_warning
from ..support._arguments import MAX_WINDOW_WORK, is_word, one_of, vector
from ..support._columns import read_vector
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._sweep import Sweep, settle_window
from ._window_curves import WindowCurves, level_fits
from ._windows import WindowLayout, Windows, local_design

_MOST_EXACT = 2000  # distinct index values
_STEPS_PER_BANDWIDTH = 20
_RESIDUALS_PER_BANDWIDTH = 2e6  # summed over its windows: a finer grid that costs milliseconds

EXAMPLE1_BANDWIDTH = 0.128
"""The bandwidth that the paper uses for its Example 1, with 200 rows on an index from 0 to 1."""

_EXAMPLE1_ROWS = 200


@dataclass(frozen=True)
class LocalPolynomial:
    """The options of `LocalStage`, without its data."""

    kernel: Kernel = field(default_factory=Epanechnikov)
    bandwidth: Any = None  # None until it is chosen
    degree: int = 1
    grid: Any = "auto"
    guarded: bool = field(default=True, kw_only=True)  # see `Windows`

    @property
    def radius(self) -> float:
        """How far from its centre a window gives rows a fair weight."""
        return float(self.bandwidth * self.kernel.core_radius)

    def windows(self, data: Data) -> Windows:
        """Give the windows on these data."""
        return Windows(data, self.kernel, self.degree, self.guarded)

    def starting_bandwidth(self, data: Data) -> float:
        """Give the bandwidth of the first trial fit: Example 1's, rescaled to these data.

        Example 1 has three full waves, so this is narrow enough for most curves.
        """
        rescaled = EXAMPLE1_BANDWIDTH * data.bulk_span * (len(data.y) / _EXAMPLE1_ROWS) ** -0.2
        return rescaled / self.kernel.core_radius

    def points(self, data: Data, steps: int) -> Array:
        """Give index values next to the data, with this many to a bandwidth."""
        return lattice(data, min(self.radius, data.bulk_span) / steps)

    def coarse(self, data: Data, steps: int = 4) -> Self:
        """Give the same fit on a grid with this many points to a bandwidth."""
        sized = self
        if self.bandwidth is None:
            sized = replace(self, bandwidth=self.starting_bandwidth(data))
        return replace(sized, grid=sized.points(data, steps))

    def held_out_levels(self, data: Data, held: Array, loss: Loss, choice: SolverChoice) -> Array:
        """Fit without the rows of a mask, and predict each level at them, as (m, q).

        It is NaN if the other rows share one index value.
        """
        trained = data.subset(~held)
        if len(trained.y) == 0 or len(trained.distinct) < 2:
            return np.full((np.count_nonzero(held), loss.q), np.nan)
        u = np.clip(data.u[held], *trained.u[[0, -1]])
        return level_fits(self.fit(trained, loss, choice).coefficients_at(u), data.x[held])

    def read_grid(self, data: Data, loss: Loss) -> tuple[Array, bool]:
        """Give the points at which to solve, and whether new index values are solved too."""
        grid = self.grid
        if not (isinstance(grid, str) or grid is None or np.isscalar(grid)):
            given = read_vector(grid, "grid")
            data.compare_zones(given)
            points = np.unique(np.clip(given.values, data.u[0], data.u[-1]))
            if len(points):
                return points, False
        one_of("grid", grid, ["auto", "exact"], "some index values")
        if grid == "exact" or len(data.distinct) <= _MOST_EXACT:
            return data.distinct, True
        middle = np.ptp(data.u[[len(data.u) // 20, -len(data.u) // 20]]) or data.span
        radius = min(self.radius, middle)
        steps = float(_STEPS_PER_BANDWIDTH)
        if loss.is_check_loss:  # its curves are jagged, the more so with few rows or levels
            residuals = 2 * radius / middle * len(data.u) * loss.q
            steps = max(steps * max(3 / loss.q**0.5, 1), _RESIDUALS_PER_BANDWIDTH / residuals)
        points = lattice(data, radius / steps)
        return points, points is data.distinct

    def refuse_huge_windows(self, data: Data, q: int) -> None:
        """Refuse windows that would take many minutes for their size alone."""
        coefficients = q - 1 + (self.degree + 1) * (1 + len(data.x_names))
        count = len(data.distinct) if isinstance(self.grid, str) else len(vector(self.grid))
        if is_word(self.grid, "auto"):
            count = min(count, _MOST_EXACT)
        if count * coefficients**3 > MAX_WINDOW_WORK:
            raise ParameterError(
                f"With {q:,} levels and {len(data.x_names):,} varying columns, each kernel window "
                f"has {coefficients:,} coefficients for its curves, and the limit for {count:,} "
                f"windows is {int(np.cbrt(MAX_WINDOW_WORK / count)):,}. Use fewer levels or "
                'varying columns, a grid of fewer points, or smoother="spline".'
            )

    def user_terms(
        self, data: Data, loss: Loss, constraints: Constraints, terms: Terms = None
    ) -> UserTerms:
        """Check the user's functions against a window's variables."""
        layout = WindowLayout.of(data, loss.q, self.degree)
        main = "alpha" if data.x_names else "baseline"
        user = UserTerms("local", constraints, terms, layout, main)
        user.need_intercepts(loss.used_levels)
        return user

    def weights_at(self, point: float, data: Data) -> tuple[Array, Array]:
        """Give each row's kernel weight after any widening, and the columns that are dropped."""
        width, dropped = settle_window(self.windows(data), point, self.bandwidth)
        return self.kernel.weight((data.u - point) / width), dropped

    def problem_at(self, point: float, data: Data, loss: Loss, user: UserTerms) -> Regression:
        """Give one window's problem, after any widening, in the user's units."""
        weights, dropped = self.weights_at(point, data)
        weights = data.weights * weights
        rows = weights > 0
        columns = np.vstack([data.x[rows].T, data.z[rows].T])
        design = local_design(data.u[rows] - point, columns, len(data.x_names), self.degree)
        # A varying column that the others explain changes no fit, so its curve is left free.
        dropped = np.r_[np.zeros(len(data.x_names), bool), dropped[1 + len(data.x_names) :]]
        return Regression(
            response=data.y[rows, None],
            design=design[1:].T,  # the intercepts stand for its first column
            weights=weights[rows],
            loss=loss,
            layout=replace(WindowLayout.of(data, loss.q, self.degree), point=point),
            user=user,
            l1=np.where(dropped, np.inf, 0.0),
        )

    def fit(
        self,
        data: Data,
        loss: Loss,
        choice: SolverChoice,
        constraints: Constraints = None,
        kept: Array | None = None,
    ) -> WindowCurves:
        """Fit the curves of the varying columns that are ``kept``, by default all."""
        user = self.user_terms(data, loss, constraints)
        if kept is not None:
            data, user = data.with_varying(kept), user.on_columns(kept)
        sweep = Sweep(self.windows(data), loss, user, choice)
        return solve_windows(sweep, self.bandwidth, *self.read_grid(data, loss))


def lattice(data: Data, step: float) -> Array:
    """Evenly spaced points next to the data, or its distinct values if those are few."""
    values = data.distinct
    low = values[0]
    span = values[-1] - values[0]
    count = np.ceil(span / step)
    cells = np.minimum(np.floor((values - low) * (count / span)), count - 1)
    cells = cells[np.r_[True, cells[1:] > cells[:-1]]]
    points = low + np.union1d(cells, cells + 1) * (span / count)
    points[-1] = values[-1]
    return points if len(points) < len(values) else values


def solve_windows(sweep: Sweep, bandwidth: float, points: Array, exact: bool) -> WindowCurves:
    """Solve at each point, and warn if windows were widened or lacked a column."""
    stats = SolveStats()
    swept = sweep.solve(points, sweep.windows.widths(points, bandwidth), stats)
    curves = WindowCurves(sweep, bandwidth, points, exact, sweep.completed(points, swept), stats)
    if warning := curves.warning():
        warn(warning)
    if stats.tolerance:
        warn(first_order_warning(sweep.choice, stats.tolerance))
    return curves
