"""The local stage: a kernel-weighted polynomial fit around each index value."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..errors import CqrkitWarning, ParameterError, WindowWarning
from ..problems._expressions import level_fits, times
from ..problems._layout import Layout
from ..problems._regression import check_loss
from ..problems._user_terms import Extras, variables
from ..smoothers._curves import Curves, interpolate, lattice
from ..smoothers.kernel._sweep import Sweep, Swept
from ..smoothers.kernel._windows import Windows
from ..solvers._with_cvxpy import Choice, Effort
from ..support._arguments import instance, listing, one_of, whole_number, width, workers
from ..support._columns import read_vector
from ..support._runtime import warn
from ..support._stats import Array

__all__ = ["LocalFit", "LocalStage"]

_MOST_EXACT = 2000  # distinct index values
_STEPS_PER_BANDWIDTH = 20
_RESIDUALS_PER_BANDWIDTH = 2e6  # summed over its windows: a finer grid that costs milliseconds


class LocalStage:
    """At each ``u0``, with ``t = u − u0``, minimise

    ``Σ_i w_i K(t_i / h) L(y_i − a0_k − b0 t_i − x_i'(a + b t_i) − z_i'β)``.

    A window with too few rows, or whose rows do not determine the curves, is widened. A linear
    column that the others explain within a window gets the coefficient 0 there.

    Parameters
    ----------
    data : Data
    loss : Loss, default ``CompositeQuantile(9)``
    kernel : Kernel, default ``Epanechnikov()``
    bandwidth : float
        ``h``, in the index's units.
    degree : {1, 2}, default 1
        With 2, each curve also has a term in ``t²``.
    grid : "auto", "exact" or array_like, default "auto"
        Where to solve. ``"exact"`` solves at every distinct index value, and again wherever a
        curve is asked for. Other grids are joined by straight lines. ``"auto"`` is exact up to
        2,000 distinct values, and beyond that takes at least 20 points to a bandwidth.
    constraints, terms : callable or list of callables, optional
        Give cvxpy constraints, or convex terms to add to the objective. They get the variables
        that they name, in the user's units: ``intercepts`` (``a0``), ``baseline`` (their mean),
        ``baseline_slope`` (``b0``), ``alpha`` (``a``), ``slope`` (``b``), ``beta``, and the
        number ``u`` (``u0``); with degree 2, also ``baseline_curvature`` and ``curvature``. A
        single argument with another name gets ``alpha``.
    """

    def __init__(
        self,
        data: Data,
        loss: Loss | None = None,
        kernel: Kernel | None = None,
        bandwidth: Any = None,
        *,
        degree: int = 1,
        grid: Any = "auto",
        constraints: Any = None,
        terms: Any = None,
    ) -> None:
        self.data = instance("data", data, Data, "Data(y, u, x=x, z=z)")
        if not data.has_index:
            raise ParameterError(
                "A local stage needs an index; for a linear model use RefitStage(data, loss=...)."
            )
        self.loss = check_loss(CompositeQuantile() if loss is None else loss, data, "local")
        kernel = Epanechnikov() if kernel is None else kernel
        self.kernel = instance("kernel", kernel, Kernel, "Epanechnikov()")
        self.bandwidth, self.degree = width(bandwidth), whole_number("degree", degree, 1, 2)
        self._windows = Windows(data, kernel, degree)
        self._layout = Layout(data, self.loss.q, degree)
        self._points, self._exact = self._grid(grid)
        plain = constraints is None and terms is None
        shapes = {} if plain else {**self._layout.shapes, "baseline": ()}
        main = "alpha" if data.x_names else "baseline"
        self._extras = Extras("local", constraints, terms, shapes, main, u=float(data.u[0]))
        self._extras.need_intercepts(self.loss._used)

    def _grid(self, grid: Any) -> tuple[Array, bool]:
        data = self.data
        if not (isinstance(grid, str) or grid is None or np.isscalar(grid)):
            points = np.unique(np.clip(read_vector(grid, "grid").values, data.u[0], data.u[-1]))
            if len(points):
                return points, False
        one_of("grid", grid, ["auto", "exact"], "some index values")
        if grid == "exact" or len(data._distinct) <= _MOST_EXACT:
            return data._distinct, True
        spread = np.ptp(data.u[[len(data.u) // 20, -len(data.u) // 20]]) or data._span
        radius = min(self.bandwidth * self.kernel._radii[0], spread)
        steps = float(_STEPS_PER_BANDWIDTH)
        if self.loss._is_check:  # its curves are jagged, the more so with few rows or levels
            residuals = 2 * radius / spread * len(data.u) * self.loss.q
            steps = max(steps * max(3 / self.loss.q**0.5, 1), _RESIDUALS_PER_BANDWIDTH / residuals)
        points = lattice(data, radius / steps)
        return points, points is data._distinct

    def _check_reach(self) -> None:
        """Warn if the user's grid leaves rows over a bandwidth from every point."""
        if self._exact:
            return
        data, points = self.data, self._points
        nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, data._distinct)]
        if np.abs(data._distinct - nearest).max() > self.bandwidth * self.kernel._radii[0]:
            warn(
                CqrkitWarning(
                    "Some rows lie over a bandwidth from every point of the grid, so the curves "
                    f"are not fitted there; give a grid that covers {data.u_name!r} from "
                    f'{data._show(data.u[0])} to {data._show(data.u[-1])}, or use grid="auto".'
                )
            )

    def problem(self, u0: Any) -> cp.Problem:
        """Give the problem at one index value, with its variables in the user's units."""
        data, point = self.data, read_vector(u0, "u0").values[:, 0]
        if len(point) != 1 or not data.u[0] <= point[0] <= data.u[-1]:
            raise ParameterError(f"u0 must be one value from {data.u[0]:g} to {data.u[-1]:g}.")
        h, dropped = self._windows.settle(point, self.bandwidth)
        weights = data.weights * self.kernel.weight((data.u - point[0]) / h)
        rows = weights > 0
        t, ones_x = data.u[rows, None] - point[0], np.c_[np.ones(rows.sum()), data.x[rows]]
        design = np.hstack([*(t**k * ones_x for k in range(self.degree + 1)), data.z[rows]])[:, 1:]
        v = variables(self._layout.shapes)
        others = cp.hstack([variable for name, variable in v.items() if name != "intercepts"])
        fits = level_fits(times(design, others), v["intercepts"], len(t), self.loss.q)
        residuals = np.repeat(data.y[rows, None], self.loss.q, axis=1) - fits
        named = {**v, "baseline": cp.mean(v["intercepts"]), "u": point[0]}
        constraints, terms = self._extras.build(named)
        if dropped.any():
            constraints.append(v["beta"][np.flatnonzero(dropped)] == 0)
        objective = cp.sum(weights[rows] @ self.loss.expression(residuals)) + terms
        return cp.Problem(cp.Minimize(objective), constraints)

    def solve(
        self, solver: Any = "auto", solver_options: Any = None, n_jobs: int | None = None
    ) -> "LocalFit":
        """Solve at every point of the grid.

        Parameters
        ----------
        solver : "auto", "simplex", or a cvxpy solver or its name
        solver_options : dict, optional
            Passed to the cvxpy solver.
        n_jobs : int, optional
            Workers, as in joblib. The answer does not depend on their number.
        """
        return LocalFit(self, Choice(solver, solver_options), workers(n_jobs))


class LocalFit(Curves):
    """The solutions of a `LocalStage`, with a row for each point.

    Attributes
    ----------
    stage : LocalStage
    points : ndarray of shape (G,)
    intercepts, alpha, slope, beta : ndarray of shape (G, ...)
    baseline_slope : ndarray of shape (G,)
    bandwidths : ndarray of shape (G,)
        Above the stage's bandwidth where a window was widened.
    solver : str
        The solvers that served.
    """

    def __init__(self, stage: LocalStage, choice: Choice, n_jobs: int | None) -> None:
        self.stage, self.data, self.q, self.points = stage, stage.data, stage.loss.q, stage._points
        self._sweep = Sweep(stage._windows, stage.loss, stage._extras, choice)
        self._n_jobs, self._effort = n_jobs, Effort()
        swept = self._solve(self.points, self._effort)
        self._coef, self._projection, self.bandwidths, lacking = swept
        self.solver = self._effort.label
        part = {name: self._coef[:, at] for name, at in stage._layout.places.items()}
        self.intercepts, self.alpha, self.beta = part["intercepts"], part["alpha"], part["beta"]
        self.baseline_slope, self.slope = part["baseline_slope"], part["slope"]
        if (widened := self.bandwidths > stage.bandwidth).any():
            warn(self._widening(widened, lacking))

    def __repr__(self) -> str:
        return f"LocalFit({len(self.points)} points, h={self.stage.bandwidth:g}, {self.solver})"

    def _solve(self, points: Array, effort: Effort) -> Swept:
        widths = self.stage._windows.widths(points, self.stage.bandwidth)
        return self._sweep.solve(points, widths, effort, self._n_jobs)

    def _at(self, u: Array) -> Array:
        size = self.q + len(self.data.x_names)
        out = interpolate(self.points, self._coef[:, :size], u).copy()
        if self.stage._exact and (new := self.points[np.searchsorted(self.points, u)] != u).any():
            points, back = np.unique(u[new], return_inverse=True)
            out[new] = self._solve(points, Effort()).coef[back, :size]
        return out

    def _widening(self, widened: Array, lacking: Array) -> WindowWarning:
        data, where = self.data, self.points[widened]
        columns = np.unique(lacking[lacking >= 0] % (1 + len(data.x_names)))
        names = [(data.u_name, *data.x_names)[j] for j in columns]
        cause = f"too little variation in {listing(names)}" if names else "too few rows"
        return WindowWarning(
            f"{len(where)} of {len(widened)} windows, with {data.u_name!r} from "
            f"{data._show(where[0])} to {data._show(where[-1])}, had {cause} and were widened "
            f"from {self.stage.bandwidth:.3g} to at most {self.bandwidths.max():.3g}. The curves "
            "are less certain there; a larger bandwidth or a transformed index avoids this."
        )
