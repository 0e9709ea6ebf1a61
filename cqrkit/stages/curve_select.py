"""The curve selection stage: which varying columns stay in the model."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms.curve_penalties import CurveLasso
from ..errors import ParameterError
from ..problems._outliers import winsorise
from ..selection._path import Path, first_least
from ..smoothers._curves import Curves, lattice
from ..smoothers.kernel._screen import STAGE, Screen
from ..solvers._with_cvxpy import Choice, Effort
from ..support._arguments import instance, not_exempt, strength, workers
from ..support._runtime import collect_warnings, parallel_map, progress
from ..support._stats import Array
from .local import LocalFit, LocalStage

__all__ = ["CurveSelectFit", "CurveSelectStage"]

_STEPS_PER_BANDWIDTH = 4
_PER_DECADE, _DECADES = 6, 12
_HALVINGS = 5  # of a step of the path in which several curves enter


class CurveSelectStage:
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
    penalty : CurveLasso, default ``CurveLasso()``
    """

    def __init__(self, local: LocalStage | LocalFit, penalty: CurveLasso | None = None) -> None:
        stage = local.stage if isinstance(local, LocalFit) else local
        self.local = instance("local", stage, LocalStage, "LocalStage(data, bandwidth=h)")
        penalty = CurveLasso() if penalty is None else penalty
        self.penalty, data = instance("penalty", penalty, CurveLasso, "CurveLasso()"), stage.data
        if data.z_names:
            raise ParameterError(
                f"The {STAGE} stage takes no linear columns; build its LocalStage on "
                "data.without_linear(beta)."
            )
        self._penalised = not_exempt(penalty.exempt, data.x_names)
        if not self._penalised.any():
            raise ParameterError(
                "The curve penalty has no varying column to act on; drop it, or exempt fewer."
            )
        radius = min(stage.bandwidth * stage.kernel._radii[0], data._span / 2)
        self._coarse = lattice(data, radius / _STEPS_PER_BANDWIDTH)

    def _on(self, kept: Array, grid: Any, extras: bool = True) -> LocalStage:
        """Give the local stage on some varying columns. Its callables still see them all."""
        local, data = self.local, self.local.data._with_varying(kept)
        options = {"degree": local.degree, "grid": grid}
        stage = LocalStage(data, local.loss, local.kernel, local.bandwidth, **options)
        if extras:
            stage._extras = local._extras.on_columns(kept)
        return stage

    def _prepare(self, *solver: Any) -> tuple[Screen, Array, float]:
        """Give the screen, the unpenalised fit at each row, and its residuals' scale."""
        data, every = self.local.data, np.ones_like(self._penalised)
        with collect_warnings():
            full = self._on(every, self._coarse, extras=False).solve(*solver)
        fit = full._levels(data.u, data.x).mean(axis=1)
        scale = data._residual_scale(data.y - fit)
        return Screen(full, scale, self._penalised, self.local._extras), fit, scale

    def problem(self, lam: float | None = None) -> cp.Problem:
        """Give the problem. ``lam`` defaults to the penalty's λ, or to the one that BIC chooses.

        Its variables are ``baseline``, ``alpha`` and their slopes, in the user's units, with a row
        for each point of the coarse grid.
        """
        if lam is None:
            lam = self.solve().lam if isinstance(self.penalty.lam, str) else self.penalty.lam
        strength(lam)
        return self._prepare()[0].problem(lam)

    def solve(
        self, solver: Any = "auto", solver_options: Any = None, n_jobs: int | None = None
    ) -> "CurveSelectFit":
        """Solve with ``"auto"``, or a cvxpy solver that takes second-order cones.

        ``"auto"`` needs cvxpy only for constraints that bind. The other arguments are those of
        `LocalStage.solve`.
        """
        choice, effort, lam = Choice(solver, solver_options), Effort(), self.penalty.lam
        choice.built_in(STAGE, "a group penalty")
        arguments, path = (solver, solver_options, workers(n_jobs)), None
        kept = np.ones_like(self._penalised)
        if isinstance(lam, str):
            screen, fit, scale = self._prepare(*arguments)
            lambdas, norms = _walk(screen, choice, effort)
            sets = (norms > 0) | ~self._penalised
            bic = self._bic(sets, screen.parameters, fit, scale, arguments)
            path = Path(lambdas, norms, sets.sum(axis=1), bic, None, first_least(bic))
            lam, kept = lambdas[path.best], sets[path.best]
        elif lam > 0:
            norms = self._prepare(*arguments)[0].solve(lam, choice, effort)
            kept = (norms > 0) | ~self._penalised
        grid = "exact" if self.local._exact else self.local._points
        local = self._on(kept, grid).solve(*arguments)
        return CurveSelectFit(self, local, kept, float(lam), path, effort)

    def _bic(
        self, sets: Array, parameters: float, fit: Array, scale: float, arguments: tuple[Any, ...]
    ) -> Array:
        data, loss, (*solver, n_jobs) = self.local.data, self.local.loss, arguments
        response = winsorise(data.y, fit, scale) if loss._is_robust(scale) else data.y
        floor = data.n * loss.q * loss._size(data._rounding)

        def total(kept: Array) -> float:
            refit = self._on(kept, self._coarse).solve(*solver)
            residuals = response[:, None] - refit._levels(data.u, refit.data.x)
            return max(float((data.weights @ loss._values(residuals)).sum()), floor)

        distinct, back = np.unique(sets, axis=0, return_inverse=True)
        totals = list(parallel_map(total, list(distinct), n_jobs=n_jobs, label="sets of curves"))
        power = np.clip(np.log2(loss._size(2 * scale) / loss._size(scale)), 1, None)
        cost = parameters * max(np.log(data.n / parameters), 1) / data.n
        return 2 / power * np.log(totals)[back.ravel()] + sets.sum(axis=1) * cost


class CurveSelectFit(Curves):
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
    """

    def __init__(
        self,
        stage: CurveSelectStage,
        local: LocalFit,
        kept: Array,
        lam: float,
        path: Path | None,
        effort: Effort,
    ) -> None:
        self.stage, self.local, self.kept, self.lam, self.path = stage, local, kept, lam, path
        self.data, self.q, self.points = stage.local.data, local.q, local.points
        effort.add(local._effort.solvers, local._effort.seconds, local._effort.iterations)
        self.solver, self._effort = effort.label, effort

    def __repr__(self) -> str:
        return f"CurveSelectFit(kept={self.local.data.x_names}, lam={self.lam:g}, {self.solver})"

    def _at(self, u: Array) -> Array:
        out = np.zeros((len(u), self.q + len(self.kept)))
        out[:, np.r_[np.ones(self.q, bool), self.kept]] = self.local._at(u)
        return out


def _walk(screen: Screen, choice: Choice, effort: Effort) -> tuple[Array, Array]:
    """Give falling λ, from the fewest curves to all of them, and the curves' norms at each."""
    found: dict[float, Array] = {}

    def count(lam: float) -> int:
        if lam not in found:
            found[lam] = screen.solve(lam, choice, effort)
            advance(1)
        return int(np.count_nonzero(found[lam][screen.penalised]))

    top = 1.1 * max(screen.emptying(), 1e-12)
    least = max(top / 10**_DECADES, 1e-4 * screen.sizes.min() ** 2)
    with progress(4 * _PER_DECADE, "curve penalty path") as advance:
        if count(top):  # constraints hold some curve away from 0, for a while or for good
            top = min((top * 10**k for k in range(5)), key=count)
        lam = top
        while count(lam) < screen.penalised.sum() and lam > least:
            lam /= 10 ** (1 / _PER_DECADE)
        for _ in range(_HALVINGS):
            for low, high in pairwise(sorted(found)):
                if count(low) > count(high) + 1:
                    count(float(np.sqrt(low * high)))
    lambdas = sorted((lam for lam in found if lam <= top), reverse=True)
    return np.array(lambdas), np.array([found[lam] for lam in lambdas])
