"""The select stage: the refit problem with a penalty."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms._calling import users_method
from ..atoms._penalty import Penalty
from ..atoms.penalties import ConvexPenalty
from ..errors import ParameterError
from ..problems._user_terms import as_list, check_term
from ..selection._path import Path, walk
from ..selection._penalised import Penalised, check_penalty
from ..solvers._with_cvxpy import Choice, Effort
from ..support._arguments import generator, instance, not_exempt, strength
from ..support._stats import Array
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
    """

    def __init__(
        self,
        refit: RefitStage | RefitFit,
        penalty: Penalty,
        *,
        constraints: Any = None,
        terms: Any = None,
        random_state: Any = 0,
    ) -> None:
        self._start = refit if isinstance(refit, RefitFit) else None
        stage = refit.stage if isinstance(refit, RefitFit) else refit
        self.refit = instance("refit", stage, RefitStage, "RefitStage(data, pilot)")
        self.penalty, self.random_state = check_penalty(penalty), random_state
        names, inherited = stage.data.z_names, stage._linear.extras
        self._penalised = not_exempt(penalty.exempt, names)
        if not self._penalised.any():
            raise ParameterError(
                "The penalty has no linear column to act on; drop it, or exempt fewer columns."
            )
        constraints = inherited.constraints + as_list(constraints)
        extras = stage._extras("select", constraints, inherited.terms + as_list(terms))
        self._linear = replace(stage._linear, extras=extras)
        if isinstance(penalty, ConvexPenalty):
            penalty = penalty._for_columns(names, self._penalised)
            count = int(self._penalised.sum())
            with users_method(penalty, "expression", f"a cvxpy vector for {count} columns"):
                term = penalty.expression(cp.Variable(count, name="beta"))
            check_term("select", term, f"the penalty {type(penalty).__name__}")
        self._penalty = penalty

    def _prepare(self, solver: Any, options: Any) -> tuple[Penalised, RefitFit]:
        full = self._start or self.refit.solve(solver, options)
        parts = self._linear, self._penalty, self._penalised
        return Penalised.of(*parts, full.beta, full._scale), full

    def problem(self, lam: float | None = None) -> cp.Problem:
        """Give the problem, with ``beta`` in the user's units.

        ``lam`` defaults to the penalty's λ, or to the one that its rule chooses. With several
        reweighting steps this is the last step's problem.
        """
        if lam is None:
            lam = self.solve().lam if isinstance(self.penalty.lam, str) else self.penalty.lam
        strength(lam)
        penalised, _ = self._prepare("auto", None)
        if isinstance(self.penalty, ConvexPenalty):
            return self._linear.problem(lambda beta: (lam * penalised.convex(beta), []))
        l1 = penalised.last_weights(penalised.solver(Choice(), Effort()), lam)
        forced = np.isinf(l1)
        return self._linear.problem(
            lambda beta: (
                np.where(forced, 0, l1) @ cp.abs(beta),
                [beta[np.flatnonzero(forced)] == 0] if forced.any() else [],
            )
        )

    def solve(self, solver: Any = "auto", solver_options: Any = None) -> "SelectFit":
        """Solve with ``"auto"``, ``"simplex"``, or a cvxpy solver and its options."""
        choice, effort, lam = Choice(solver, solver_options), Effort(), self.penalty.lam
        penalised, full = self._prepare(solver, solver_options)
        if isinstance(lam, str):
            rng = generator(self.random_state)
            folds = self.refit.data._folds(rng) if lam == "cv" else None
            path, answer = walk(penalised, full, choice, effort, folds)
            return SelectFit(self, *answer, float(path.lambdas[path.best]), path, effort)
        answer = penalised.solve(penalised.solver(choice, effort), lam)
        return SelectFit(self, *answer, float(lam), None, effort)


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
    """

    def __init__(
        self,
        stage: SelectStage,
        intercepts: Array,
        beta: Array,
        lam: float,
        path: Path | None,
        effort: Effort,
    ) -> None:
        self.stage, self.intercepts, self.beta = stage, intercepts, beta
        self.lam, self.path, self.solver, self._effort = lam, path, effort.label, effort

    def __repr__(self) -> str:
        return f"SelectFit(beta={self.beta}, lam={self.lam:g}, {self.solver})"
