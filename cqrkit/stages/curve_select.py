"""The curve selection stage: which varying columns stay in the model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms.curve_penalties import CurveLasso, CurvePenalty
from ..atoms.penalties import ConcavePenalty
from ..effects._list import Effects
from ..errors import ParameterError
from ..kernel._local import lattice
from ..kernel._screen import STAGE, ConcaveScreen, Screen, choose_curves, kept_at
from ..kernel._window_curves import level_fits, with_dropped
from ..selection._curve_path import misfit, penalised_curves, validate_curve_penalty
from ..selection._path import Path
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..support._arguments import instance, strength
from ..support._runtime import collect_warnings
from ..support._stats import Array
from ..support._subclasses import Documented
from ..support._types import IndexValues, SolverName, SolverOptions
from ._edited import Issued
from ._statement import StageBase, Statement, counted
from .local import LocalFit, LocalStage

__all__ = ["CurveSelectFit", "CurveSelectStage"]

_STEPS_PER_BANDWIDTH = 4


class CurveSelectStage(StageBase):
    """Choose the varying columns by a group penalty, then fit the local stage on those that stay.

    With ``θ_g`` the local coefficients at the points of a coarse grid, minimise

    ``Σ_g π_g (θ_g − θ̃_g)' H_g (θ_g − θ̃_g) / (2 σ²) + λ Σ_j ‖α_j‖ / ‖α̃_j‖``.

    The first sum is the least-squares approximation of the local losses about their minimum
    ``θ̃``: ``H_g`` is the kernel-weighted mean of the design's cross-products, ``π_g`` the point's
    share of the rows, and ``σ`` the residuals' robust scale. ``‖α_j‖²`` is the mean square of curve
    ``j``'s local polynomials, under the same weights.

    Each set of curves on the path is refitted with the model's own loss, and scored by
    ``BIC = (2 / k) log(loss) + df log(m) / m``. Here ``df`` counts the curves, ``m`` is ``n`` over
    the trace of one curve's smoother, and ``k`` is the power at which the loss grows: 1 for check
    losses, 2 for least squares.

    Parameters
    ----------
    local : LocalStage or LocalFit
        On data without linear columns, such as ``data.without_linear(beta)``. Its constraints
        apply here too; its terms apply to the refits.
    penalty : CurveLasso or ConcavePenalty, default ``CurveLasso()``
        A concave penalty has the terms ``p'_λ(‖α̃_j‖) ‖α_j‖``, with each curve in residual scales
        for a standard deviation of its column.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=400)
    >>> X["idle"] = np.random.default_rng(1).normal(size=400)
    >>> rest = y - X[["z1", "z2", "z3"]] @ ck.datasets.EXAMPLE1.beta
    >>> local = ck.LocalStage(ck.Data(rest, X.u, x=X[["x1", "x2", "idle"]]), bandwidth=0.1)
    >>> ck.CurveSelectStage(local).solve().kept
    array([ True,  True, False])
    """

    _public = "local penalty"

    def __init__(self, local: LocalStage | LocalFit, penalty: CurvePenalty | None = None) -> None:
        stage = local.stage if isinstance(local, LocalFit) else local
        self.local = instance("local", stage, LocalStage, "LocalStage(data, bandwidth=h)")
        penalty = CurveLasso() if penalty is None else penalty
        self.penalty: Any = validate_curve_penalty("penalty", penalty, in_windows=True)
        data = stage.data
        if data.z_names:
            raise ParameterError(
                f"The {STAGE} stage takes no linear columns; build its LocalStage on "
                "data.without_linear(beta)."
            )
        self._penalised = penalised_curves(penalty, Effects.of(data) if data.x_names else Effects())
        radius = min(stage.polynomial.radius, data.span / 2)
        self._coarse = lattice(data, radius / _STEPS_PER_BANDWIDTH)
        self._issued = Issued(STAGE)

    def _prepare(self, choice: SolverChoice) -> tuple[Screen, Array, float]:
        """Give the screen, the unpenalised fit at each row, and its residuals' scale."""
        data = self.local.data
        with collect_warnings():
            full = replace(self.local.polynomial, grid=self._coarse).fit(
                data, self.local.loss, choice
            )
        fit = level_fits(full.coefficients_at(data.u), data.x).mean(axis=1)
        scale = data.residual_scale(data.y - fit)
        arguments = full, scale, self._penalised, self.local.user
        if isinstance(self.penalty, ConcavePenalty):
            return ConcaveScreen(self.penalty, *arguments), fit, scale
        return Screen(*arguments), fit, scale

    def problem(self, lam: float | None = None) -> cp.Problem:
        """Give the problem. ``lam`` defaults to the penalty's λ, or to the one that BIC chooses.

        Its variables are ``baseline``, ``alpha`` and their slopes, in the user's units, with a row
        for each point of the coarse grid.
        """
        self.refuse_idle_methods(solving=False)
        if lam is None:
            lam = self.solve().lam if isinstance(self.penalty.lam, str) else self.penalty.lam
        strength(lam)
        return self._issued.problem(self._prepare(SolverChoice())[0].at(lam).problem(lam), lam)

    def solve(
        self,
        solver: SolverName = "auto",
        solver_options: SolverOptions = None,
        n_jobs: int | None = None,
    ) -> CurveSelectFit:
        """Solve with ``"auto"``, or a cvxpy solver that takes second-order cones.

        The arguments are those of `LocalStage.solve`.
        """
        self.refuse_idle_methods(solving=True)
        choice = SolverChoice(solver, solver_options, n_jobs)
        stats = SolveStats()
        lam = self.penalty.lam
        path = None
        kept = np.ones_like(self._penalised)
        if isinstance(lam, str):
            screen, fit, scale = self._prepare(choice)
            bic = partial(self._bic, screen.parameters, fit, scale, choice.on_one_worker())
            kept, path = choose_curves(screen, screen.solvers(choice, stats), bic, choice.n_jobs)
            path = replace(path, names=self.local.data.x_names)
            lam = path.lambdas[path.best]
        elif lam > 0:
            screen = self._prepare(choice)[0]
            kept = kept_at(screen, lam, screen.solvers(choice, stats))
        local = self.local.on_columns(kept).solve_with(choice)
        stats.merge(local.stats)
        return CurveSelectFit(self, local, kept, float(lam), path, stats)

    def result(self, problem: cp.Problem) -> CurveSelectFit:
        """Fit the curves that this stage's Problem, edited and solved, leaves in the model."""
        screen = self._prepare(SolverChoice())[0]
        solved = self._issued.read(problem, screen.layout)
        kept = screen.kept_by(solved.row) | ~self._penalised
        local = self.local.on_columns(kept).solve()
        stats = SolveStats({solved.solver})
        stats.merge(local.stats)
        return CurveSelectFit(self, local, kept, float(solved.argument), None, stats)

    def refuse_idle_methods(self, solving: bool) -> None:
        super().refuse_idle_methods(solving)
        self.local.refuse_idle_methods(solving=True)  # its Problems play no part here

    def statement(self) -> Statement:
        is_concave = isinstance(self.penalty, ConcavePenalty)
        term = "Σ_j p'_λ(‖α̃_j‖) ‖α_j‖" if is_concave else "λ Σ_j ‖α_j‖ / ‖α̃_j‖"
        sizes = [
            counted(len(self._coarse), "index value"),
            counted(int(self._penalised.sum()), "penalised curve"),
            f"lam={self.penalty.lam!r}",
        ]
        return Statement(
            title="Curve selection stage",
            objective=["Σ_g π_g (θ_g − θ̃_g)' H_g (θ_g − θ̃_g) / (2 σ²)", term],
            unknowns="θ",
            definitions=[],
            sizes=", ".join(sizes),
            user=self.local.user.constraints_for(STAGE),
        )

    def _bic(
        self, parameters: float, fit: Array, scale: float, choice: SolverChoice, kept: Array
    ) -> float:
        """Score the curves of a mask, each of which has this many parameters."""
        data = self.local.data
        refit = self.local.on_columns(kept, self._coarse).solve_with(choice)
        levels = level_fits(refit.coefficients_at(data.u), refit.data.x)
        cost = parameters * max(np.log(data.n / parameters), 1) / data.n
        return misfit(self.local.loss, data, levels, fit, scale) + kept.sum() * cost


class CurveSelectFit(Documented):
    """The solution of a `CurveSelectStage`. A dropped curve is exactly 0.

    Attributes
    ----------
    stage : CurveSelectStage
    kept : ndarray of bool, shape (d,)
    local : LocalFit
        The ordinary local fit on the kept columns.
    lam : float
    path : Path or None
        Its ``betas`` are the penalised curves' norms. None when λ was fixed.
    solver : str
        The solvers that served.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> local = ck.LocalStage(ck.Data(y, X.u, x=X[["x1", "x2"]]), bandwidth=0.3)
    >>> ck.CurveSelectStage(local, ck.CurveLasso(1e3)).solve().varying_coef([0.5])
    array([[0., 0.]])
    """

    _public = "baseline kept lam local path solver stage varying_coef"

    def __init__(
        self,
        stage: CurveSelectStage,
        local: LocalFit,
        kept: Array,
        lam: float,
        path: Path | None,
        stats: SolveStats,
    ) -> None:
        self.stage = stage
        self.local = local
        self.kept = kept
        self.lam = lam
        self.path = path
        self.stats = stats
        self.data = stage.local.data
        self.q = local.q
        self.points = local.points
        self.exact = local.exact
        self.solver = stats.label

    def baseline(self, u: IndexValues) -> Array:
        """The mean of the intercepts at each index value, as (m,)."""
        return self.local.baseline(u)

    def varying_coef(self, u: IndexValues) -> Array:
        """``α(u)``, as (m, number of varying columns)."""
        return with_dropped(self.local.varying_coef(u), self.kept)

    def __repr__(self) -> str:
        return f"CurveSelectFit(kept={self.local.data.x_names}, lam={self.lam:g}, {self.solver})"
