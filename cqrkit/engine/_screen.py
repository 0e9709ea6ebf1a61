"""Choose among the varying curves, by the group penalty of `CurveSelectStage`.

The loss and the roughness penalties are replaced by their quadratic approximation about the fit
with every curve. Each set of curves on the path is then refitted, and scored by BIC.
"""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.linalg import cholesky

from ..atoms.curve_penalties import CurveLasso
from ..atoms.losses import SquaredError
from ..effects._list import Effects
from ..problems._layout import Layout, Values
from ..selection._path import Path
from ..smoothers._curve_path import choose_curves, kept_at, misfit, penalised_curves
from ..solvers._choice import SolverChoice
from ..solvers._chooser import Solvers
from ..solvers._group_lasso import BlockGroups, GroupedRegression
from ..solvers._stats import SolveStats
from ..support._algebra import with_ridge
from ..support._stats import Array
from ._curves import SplineCurves

_ZERO = 1e-6  # of a curve's norm without the penalty


class _Screen:
    """The group lasso. Its unknowns are the working coefficients' changes, in residual scales."""

    def __init__(self, full: SplineCurves, penalised: Array) -> None:
        data, smoothness = full.data, full.smoothness
        design, scale = smoothness.design, smoothness.noise.scale
        rows = full.working_rows(data)
        self.penalised = penalised
        self._to_user = scale / np.array([term.scale for term in design.terms[1 : design.n_curves]])
        total = rows.total_weight
        root = cholesky(with_ridge(rows.gram + smoothness.penalty(data)) / total)
        start = np.linalg.solve(design.to_user(data), full.solution.coefficients) / scale
        # With these readouts, a curve's norm is its root mean square over the rows.
        baseline = design.places[0]
        squares = cholesky(with_ridge(rows.gram[baseline, baseline]) / total)
        self._readouts = np.zeros((len(squares), len(penalised), design.size))
        for j in range(len(penalised)):
            self._readouts[:, j, design.places[1 + j]] = squares
        self._centres = self._readouts @ start
        self.sizes = np.maximum(np.linalg.norm(self._centres, axis=0), 1e-9)

        sizes = self.sizes[penalised]
        readouts = self._readouts[:, penalised] / sizes[:, None]
        centres = self._centres[:, penalised] / sizes

        def penalty(named: Values) -> cp.Expression:
            curves = [centres[:, j] + readouts[:, j] @ named["change"] for j in range(len(sizes))]
            return cp.sum([cp.norm(curve) for curve in curves])

        self.problem = GroupedRegression(
            response=np.zeros((design.size, 1)),
            design=root,
            weights=np.ones(design.size),
            loss=SquaredError(),
            layout=Layout({"change": (design.size,)}),
            penalty=penalty,
            groups=BlockGroups(root[None], readouts.reshape(1, -1, design.size), centres[None]),
        )

    def lambda_max(self) -> float:
        return self.problem.groups.lambda_max()

    def solve(self, lam: float, solvers: Solvers) -> Array:
        change = solvers.solve(replace(self.problem, magnification=lam**-0.5))
        norms = np.linalg.norm(self._centres + self._readouts @ change, axis=0)
        norms[self.penalised & (norms < _ZERO * self.sizes)] = 0.0
        return norms * self._to_user


def select_curves(
    full: SplineCurves,
    penalty: CurveLasso,
    effects: Effects,
    refit: Callable[[Array], SplineCurves],
) -> tuple[Array, Path | None]:
    """Give a mask of the curves that stay, and the path if λ was chosen.

    ``full`` is a fit without linear columns, and ``refit`` fits the varying columns of a mask. A
    curve whose bounds keep it from 0 always stays.
    """
    names = full.data.x_names
    penalised = penalised_curves(penalty, full.data)
    penalised &= [shape.low <= 0 <= shape.high for shape in effects.shapes[1 : 1 + len(names)]]
    if penalty.lam == 0 or not penalised.any():
        return np.ones(len(names), bool), None
    screen = _Screen(full, penalised)
    solvers = Solvers(screen.problem, SolverChoice(), SolveStats())
    if not isinstance(penalty.lam, str):
        return kept_at(screen, penalty.lam, solvers), None
    return choose_curves(screen, solvers, lambda kept: _bic(full, refit(kept)), n_jobs=1)


def _bic(full: SplineCurves, fit: SplineCurves) -> float:
    """Give the `misfit` plus ``Σ_j df_j log(n / df_j) / n``.

    A curve counts as at least two degrees of freedom, since its penalty was fitted too.
    """
    data = full.data
    freedom = np.maximum([full.df[name] for name in fit.design.x_names], 2)
    cost = freedom @ np.maximum(np.log(data.n / freedom), 1) / data.n
    scale = full.smoothness.noise.scale
    return misfit(full.loss, data, fit.levels_on(data), full.centre_on(data), scale) + float(cost)
