"""The local stage: a kernel-weighted polynomial fit around each index value."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Literal

import cvxpy as cp
import numpy as np
import pandas as pd

from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import CompositeQuantile, Loss, SquaredError
from ..data import Data
from ..errors import CqrkitWarning, ParameterError
from ..kernel._local import LocalPolynomial, solve_windows
from ..kernel._sweep import Sweep, Swept
from ..kernel._window_curves import WindowCurves
from ..kernel._windows import WindowLayout
from ..problems._regression import validate_loss
from ..problems._user_terms import UserTerms
from ..solvers._choice import SolverChoice
from ..solvers._regression import Duals, every_intercept
from ..solvers._solver import SolveStats
from ..support._arguments import instance, whole_number, width
from ..support._columns import parse_dates, read_vector
from ..support._identification import require_determined
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import Constraints, Grid, IndexValues, SolverName, SolverOptions, Terms, Width
from ._edited import Issued
from ._statement import StageBase, Statement, counted, loss_of

__all__ = ["LocalFit", "LocalStage"]


class LocalStage(StageBase):
    """At each ``u0``, with ``t = u − u0``, minimise

    ``Σ_i w_i K(t_i / h) L(y_i − a0_k − b0 t_i − x_i'(a + b t_i) − z_i'β)``.

    A window with too few rows is widened. A slope that its rows would have to extrapolate is held
    at 0, and so is the coefficient of a linear column that the others explain there. The curve of
    a varying column that does not vary in a window is carried over from the nearest windows.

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
        single argument with another name gets ``alpha``. Entries go by position or by name, as in
        ``alpha["age"]``. For a date index, ``u`` counts days since 1970. On a grid, constraints
        hold at the grid's points. The notes of `RefitStage` apply too.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X[["z1", "z2", "z3"]])
    >>> stage = ck.LocalStage(data, ck.Quantile(0.5), bandwidth=0.3)
    >>> sorted(stage.problem(u0=0.5).var_dict)
    ['alpha', 'baseline_slope', 'beta', 'intercepts', 'slope']
    >>> stage.solve()
    LocalFit(100 points, h=0.3, simplex)
    """

    _public = "bandwidth data degree kernel loss window"

    def __init__(
        self,
        data: Data,
        loss: Loss | None = None,
        kernel: Kernel | None = None,
        bandwidth: Width | None = None,
        *,
        degree: Literal[1, 2] = 1,
        grid: Grid = "auto",
        constraints: Constraints = None,
        terms: Terms = None,
    ) -> None:
        self.data = instance("data", data, Data, "Data(y, u, x=x, z=z)")
        if not data.has_index:
            raise ParameterError(
                "A local stage needs an index; for a linear model use RefitStage(data, loss=...)."
            )
        require_determined(data)
        loss = CompositeQuantile() if loss is None else loss
        self.loss = validate_loss(loss, len(data.y), "local")
        kernel = Epanechnikov() if kernel is None else kernel
        self.kernel = instance("kernel", kernel, Kernel, "Epanechnikov()")
        self.bandwidth = width(bandwidth)
        self.degree = whole_number("degree", degree, 1, 2)
        self.polynomial = LocalPolynomial(kernel, self.bandwidth, degree, grid)
        self.grid_points, self.exact = self.polynomial.read_grid(data, loss)
        self.user = self.polynomial.user_terms(data, loss, constraints, terms)
        self._issued = Issued("local")

    def problem(self, u0: IndexValues) -> cp.Problem:
        """Give the problem at one index value, with its variables in the user's units."""
        self.refuse_idle_methods(solving=False)
        point = self.read_point(u0)
        window = self.polynomial.problem_at(point, self.data, self.loss, self.user)
        return self._issued.problem(window, point)

    def window(self, u0: IndexValues) -> pd.DataFrame:
        """Give the rows of the window at one index value, after any widening.

        The table has each row's index value ``u`` and its ``weight``, which is ``w K(t / h)``. It
        is indexed by the rows' positions as they were given. Rows of weight 0 are left out.
        """
        data, point = self.data, self.read_point(u0)
        kernel_weights = self.polynomial.weights_at(point, data)[0] * data.precision
        weights = data.given_weights * kernel_weights[data.held_at]
        u = data.as_given(data.u_name, data.u[data.held_at])
        return pd.DataFrame({"u": u, "weight": weights}, data.positions)[weights > 0]

    def solve(
        self,
        solver: SolverName = "auto",
        solver_options: SolverOptions = None,
        n_jobs: int | None = None,
    ) -> LocalFit:
        """Solve at every point of the grid.

        Parameters
        ----------
        solver : "auto", "simplex", a cvxpy solver or its name, or a function
            A function takes each window's `LinearProgramme`, and gives its solution.
        solver_options : dict, optional
            Passed to the cvxpy solver, or to the function as keyword arguments.
        n_jobs : int, optional
            Workers, as in joblib. The answer does not depend on their number.
        """
        self.refuse_idle_methods(solving=True)
        self.polynomial.refuse_huge_windows(self.data, self.loss.q)
        return self.solve_with(SolverChoice(solver, solver_options, n_jobs))

    def result(self, problems: cp.Problem | Iterable[cp.Problem]) -> LocalFit:
        """Turn this stage's Problems, edited and solved, into a result for the next stage.

        Give one for each of several index values, in any order. The curves join their solutions
        by straight lines.
        """
        layout = WindowLayout.of(self.data, self.loss.q, self.degree)
        listed = problems if isinstance(problems, Iterable) else [problems]
        solved = sorted((self._issued.read(p, layout) for p in listed), key=lambda s: s.argument)
        points = np.array([each.argument for each in solved])
        if not len(points) or (np.diff(points) == 0).any():
            raise ParameterError("result takes one solved Problem for each of some index values.")
        stage = self.on_columns(np.ones(len(self.data.x_names), bool), points)
        # The widths and the fit of z in each window do not depend on the loss or the edits.
        choice = SolverChoice()
        plain = Sweep(self.polynomial.windows(self.data), SquaredError(), UserTerms(), choice)
        swept = solve_windows(plain, self.bandwidth, points, exact=False).swept
        coef = np.array([self._with_every_level(each.argument, each.row) for each in solved])
        stats = SolveStats({each.solver for each in solved})
        duals = {each.argument: each.duals for each in solved}
        return LocalFit(stage, choice, points, False, swept._replace(coef=coef), stats, duals)

    def _with_every_level(self, point: float, row: Array) -> Array:
        """Give each level of weight 0, whose intercept a solver leaves anywhere, its quantile."""
        if (used := self.loss.used_levels).all():
            return row
        window = self.polynomial.problem_at(point, self.data, self.loss, self.user)
        intercepts, slopes = np.split(row, [self.loss.q])
        return np.r_[every_intercept(window, self.loss, intercepts[used], slopes), slopes]

    # The rest serves the package itself, and is not part of the API.

    def solve_with(self, choice: SolverChoice) -> LocalFit:
        """Do `solve`, with its arguments already checked."""
        curves = solve_windows(self.sweep(choice), self.bandwidth, self.grid_points, self.exact)
        return LocalFit(self, choice, curves.points, curves.exact, curves.swept, curves.stats)

    def row_names(self, *arguments: IndexValues, **named: IndexValues) -> Array:
        weights = self.polynomial.weights_at(self.read_point(*arguments, **named), self.data)[0]
        return super().row_names()[weights > 0]

    def read_point(self, u0: IndexValues) -> float:
        """Give one index value within the data's range."""
        data = self.data
        given = read_vector(parse_dates(u0) if data.dated else u0, "u0")
        data.compare_zones(given)
        point = given.values[:, 0]
        if len(point) != 1 or not data.u[0] <= point[0] <= data.u[-1]:
            raise ParameterError(f"u0 must be one value from {data.u[0]:g} to {data.u[-1]:g}.")
        return float(point[0])

    def statement(self) -> Statement:
        data = self.data
        quadratic = self.degree == 2
        parts = ["y_i", "a_0{k}", "b_0 t_i", *["c_0 t_i²"] * quadratic]
        unknowns = ["a_0", "b_0", *["c_0"] * quadratic]
        if data.x_names:
            parts.append("x_i'(a + b t_i + c t_i²)" if quadratic else "x_i'(a + b t_i)")
            unknowns += ["a", "b", *["c"] * quadratic]
        if data.z_names:
            parts.append("z_i'β")
            unknowns.append("β")
        formula, loss = loss_of(self.loss, " − ".join(parts))
        sizes = [
            counted(len(data.y), "row"),
            counted(len(data.x_names), "varying column"),
            counted(len(data.z_names), "linear column"),
            loss,
            type(self.kernel).__name__,
        ]
        return Statement(
            title=f"Local stage, at each of {counted(len(self.grid_points), 'index value')}",
            objective=[f"Σ_i w_i K(t_i / h) {formula}"],
            unknowns=", ".join(unknowns),
            definitions=[f"t_i = u_i − u_0, h = {self.bandwidth:.4g}"],
            sizes=", ".join(sizes),
            user=self.user,
            meanings={
                "a": "the varying coefficients at the window's centre",
                "b": "their slopes",
                "c": "half of their curvatures",
            },
        )

    def sweep(self, choice: SolverChoice) -> Sweep:
        """Give what solves the stage's windows."""
        return Sweep(self.polynomial.windows(self.data), self.loss, self.user, choice)

    def on_columns(self, kept: Array, grid: Array | None = None) -> LocalStage:
        """Give the stage on some varying columns. The user's functions see the others as 0."""
        changed = copy(self)
        changed.data = self.data.with_varying(kept)
        changed.user = self.user.on_columns(kept)
        if grid is not None:
            changed.polynomial = replace(self.polynomial, grid=grid)
            changed.grid_points = grid
            changed.exact = False
        return changed

    def guarded(self, guarded: bool) -> LocalStage:
        """Give the stage with or without the guards of `Windows`."""
        changed = copy(self)
        changed.polynomial = replace(self.polynomial, guarded=guarded)
        return changed

    def warn_if_grid_is_coarse(self) -> None:
        """Warn if the user's grid leaves rows over a bandwidth from every point."""
        if isinstance(self.polynomial.grid, str):
            return
        data, points = self.data, self.grid_points
        nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, data.distinct)]
        if np.abs(data.distinct - nearest).max() > self.polynomial.radius:
            low, high = map(data.show_index, data.u[[0, -1]])
            warn(
                CqrkitWarning(
                    "Some rows lie over a bandwidth from every point of the grid, so the curves "
                    f"are not fitted there; give a grid that covers {data.u_name!r} from "
                    f'{low} to {high}, or use grid="auto".'
                )
            )


class LocalFit(WindowCurves):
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

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> fit = ck.LocalStage(ck.Data(y, X.u, x=X[["x1", "x2"]]), bandwidth=0.3).solve()
    >>> fit.intercepts.shape, fit.varying_coef([0.25, 0.5, 0.75]).shape
    ((100, 9), (3, 2))
    """

    _public = "alpha bandwidths baseline baseline_slope beta duals intercepts points slope"
    _public += " solver stage varying_coef"

    def __init__(
        self,
        stage: LocalStage,
        choice: SolverChoice,
        points: Array,
        exact: bool,
        swept: Swept,
        stats: SolveStats,
        duals: dict[float, list[Array]] | None = None,
    ) -> None:
        super().__init__(stage.sweep(choice), stage.bandwidth, points, exact, swept, stats)
        self.stage = stage
        self._edited_duals = duals

    def duals(self, u0: IndexValues) -> list[Array] | None:
        """Give an array for each constraint at one of ``points``, in the user's units.

        It says how fast that window's objective falls as the constraint is relaxed.
        """
        stage = self.stage
        point = self.stage.read_point(u0)
        place = int(np.abs(self.points - point).argmin())
        if abs(self.points[place] - point) > 1e-9 * self.data.span:
            raise ParameterError(
                f"u0 must be one of the fit's points, such as {self.points[place]}."
            )
        if self._edited_duals is not None:
            return self._edited_duals[self.points[place]]
        problem = stage.polynomial.problem_at(
            self.points[place], self.data, self.loss, self.sweep.user
        )
        return Duals(problem, self.swept.coef[place], self.data.rounding).values

    def __repr__(self) -> str:
        return f"LocalFit({len(self.points)} points, h={self.bandwidth:g}, {self.solver})"
