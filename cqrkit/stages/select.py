"""The select stage: the refit problem with a penalty."""

from copy import copy
from dataclasses import replace
from typing import Literal

import cvxpy as cp

from ..atoms._calling import users_method
from ..atoms._penalty import Penalty
from ..atoms.penalties import ConvexPenalty
from ..errors import ParameterError
from ..problems._compiler import named_problem
from ..problems._user_terms import UserTerms, as_list, validate_term
from ..selection._path import Path, walk
from ..selection._penalised import Penalised, validate_penalty
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer
from ..solvers._stats import SolveStats
from ..support._arguments import generator, instance, not_exempt, strength
from ..support._stats import Array
from ..support._types import Constraints, Seed, SolverName, SolverOptions, Terms
from .refit import RefitFit, RefitStage

__all__ = ["SelectFit", "SelectStage"]


class SelectStage:
    """Minimise the refit's objective plus ``n q Σ_j p'_λ(|β⁰_j|) |β_j|``, or plus ``n q λ P(β)``.

    Parameters
    ----------
    refit : RefitStage or RefitFit
        Its solution is ``β⁰``. Its constraints and terms apply here too.
    penalty : ConcavePenalty or ConvexPenalty
    constraints, terms : callable or list of callables, optional
        Further ones, as in `RefitStage`.
    random_state : int, default 0
        Draws the folds when λ is chosen by cross-validation.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=200)
    >>> data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X.filter(like="z"))
    >>> refit = ck.RefitStage(data, ck.LocalStage(data, bandwidth=0.15).solve())
    >>> np.flatnonzero(ck.SelectStage(refit, ck.SCAD()).solve().beta)
    array([0, 1, 4])
    """

    def __init__(
        self,
        refit: RefitStage | RefitFit,
        penalty: Penalty,
        *,
        constraints: Constraints = None,
        terms: Terms = None,
        random_state: Seed = 0,
    ) -> None:
        self.start = refit if isinstance(refit, RefitFit) else None
        stage = refit.stage if isinstance(refit, RefitFit) else refit
        self.refit = instance("refit", stage, RefitStage, "RefitStage(data, pilot)")
        self.penalty = validate_penalty(penalty)
        self.random_state = random_state
        names, inherited = stage.data.z_names, stage.regression.user
        self._penalised = not_exempt(penalty.exempt, names)
        if not self._penalised.any():
            raise ParameterError(
                "The penalty has no linear column to act on; drop it, or exempt fewer columns."
            )
        constraints = inherited.constraints + as_list(constraints)
        terms = inherited.terms + as_list(terms)
        user = UserTerms("select", constraints, terms, stage.regression.layout)
        user.need_intercepts(stage.loss.used_levels)
        self._linear = replace(stage.regression, user=user)
        if isinstance(penalty, ConvexPenalty):
            penalty = penalty.for_columns(names, self._penalised)
            count = int(self._penalised.sum())
            with users_method(penalty, "expression", f"a cvxpy vector for {count} columns"):
                term = penalty.expression(cp.Variable(count, name="beta"))
            validate_term("select", term, f"the penalty {type(penalty).__name__}")
        self._penalty = penalty

    def problem(self, lam: float | None = None) -> cp.Problem:
        """Give the problem, with ``beta`` in the user's units.

        ``lam`` defaults to the penalty's λ, or to the one that its rule chooses. With several
        reweighting steps this is the last step's problem.
        """
        if lam is None:
            lam = self.solve().lam if isinstance(self.penalty.lam, str) else self.penalty.lam
        strength(lam)
        return named_problem(self.penalised(self.start or self.refit.solve()).regression(lam))

    def solve(
        self, solver: SolverName = "auto", solver_options: SolverOptions = None
    ) -> "SelectFit":
        """Solve with ``"auto"``, ``"simplex"``, or a cvxpy solver and its options."""
        choice, stats, lam = SolverChoice(solver, solver_options), SolveStats(), self.penalty.lam
        full = self.start or self.refit.solve(solver, solver_options)
        penalised = self.penalised(full)
        if isinstance(lam, str):
            rng = generator(self.random_state)
            folds = self.refit.data.draw_folds(rng) if lam == "cv" else None
            unpenalised = Answer(full.intercepts, full.beta)
            path, answer = walk(penalised, unpenalised, full.residual_scale, choice, stats, folds)
            return SelectFit(self, *answer, float(path.lambdas[path.best]), path, stats)
        answer = penalised.solve(penalised.solver(choice, stats), lam)
        return SelectFit(self, *answer, float(lam), None, stats)

    # The rest serves the package itself, and is not part of the API.

    def penalised(self, full: RefitFit) -> Penalised:
        """Give the problem as a function of λ, about the unpenalised fit."""
        scales = full.residual_scale, self.refit.data.rounding
        return Penalised.of(self._linear, self._penalty, self._penalised, full.beta, *scales)

    def changed(self, start: RefitFit | None, lam: float | Literal["bic", "cv"]) -> "SelectStage":
        """Give the stage with this unpenalised fit and this λ."""
        changed = copy(self)
        changed.start = start
        changed.penalty = replace(self.penalty, lam=lam)
        return changed


class SelectFit:
    """The solution of a `SelectStage`.

    Attributes
    ----------
    stage : SelectStage
    beta : ndarray of shape (p,)
        Dropped coefficients are exactly 0.
    intercepts : ndarray of shape (q,)
        All 0 with an index, where the curves hold them.
    lam : float
    path : Path or None
        None when λ was fixed.
    solver : str
        The solvers that served.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=200)
    >>> fit = ck.SelectStage(ck.RefitStage(ck.Data(y, z=X.filter(like="z"))), ck.SCAD()).solve()
    >>> bool(fit.lam == fit.path.lambdas[fit.path.best])
    True
    """

    def __init__(
        self,
        stage: SelectStage,
        intercepts: Array,
        beta: Array,
        lam: float,
        path: Path | None,
        stats: SolveStats,
    ) -> None:
        self.stage = stage
        self.intercepts = intercepts
        self.beta = beta
        self.lam = lam
        self.path = path
        self.stats = stats
        self.solver = stats.label

    def __repr__(self) -> str:
        return f"SelectFit(beta={self.beta}, lam={self.lam:g}, {self.solver})"
