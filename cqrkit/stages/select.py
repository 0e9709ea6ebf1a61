"""The select stage: the refit problem with a penalty."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms._keywords import changed_keywords, keyword
from ..atoms._penalty import Penalty, Strength, group_positions
from ..atoms._reweighting import overlap
from ..atoms.penalties import ConvexPenalty, GroupLasso, Lasso
from ..errors import ParameterError
from ..problems._user_terms import UserTerms, as_list
from ..selection._account import Account, account_of, penalty_statement
from ..selection._beta_path import best_by_auto, choose
from ..selection._concave import ConcaveProblem, MappedProblem
from ..selection._convex import ConvexProblem, WrittenOutProblem, check_before_solving
from ..selection._criteria import Scorer
from ..selection._own_methods import has_own_expression, own_method
from ..selection._path import Path
from ..selection._penalised import Penalised, validate_penalty
from ..selection._start import Start, given_initial, lasso, residual_scale, starts_sparse
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer, Duals
from ..solvers._solver import SolveStats
from ..support._arguments import generator, instance, is_number, not_exempt, strength
from ..support._identification import check_columns
from ..support._stats import Array
from ..support._types import Constraints, Seed, SolverName, SolverOptions, Terms
from ._edited import Issued
from ._statement import StageBase, Statement
from .refit import RefitFit, RefitStage

__all__ = ["SelectFit", "SelectStage"]


class SelectStage(StageBase):
    """Minimise the refit's objective plus ``n q Σ_j p'_λ(|β⁰_j|) |β_j|``, or plus ``n q λ P(β)``.

    Parameters
    ----------
    refit : RefitStage or RefitFit
        Its constraints and terms apply here too. Its solution is ``β⁰``, unless the penalty has
        an ``initial`` or the columns are too many for the rows. In that case it is not solved.
    penalty : ConcavePenalty or ConvexPenalty
    constraints, terms : callable or list of callables, optional
        Further ones, as in `RefitStage`.
    random_state : int, default 0
        Draws the folds when λ is chosen by cross-validation.

    Notes
    -----
    Where the columns are too many for the rows, λ is chosen by the high-dimensional BIC,
    ``log(loss) + k df log(log n) log(p) / n``, with ``k`` 1 for check losses and 2 for least
    squares. Only the first column of a group is charged so much; the others are charged as in the
    ordinary BIC. It chooses among models with at most ``n / 2`` penalised columns, and never over
    500. In its loss, outliers are pulled in to 10 residual scales (see docs/method.md).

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
        layout = stage.regression.layout
        user = UserTerms("select", constraints, terms, layout, row_fit=stage.row_fit)
        user.need_intercepts(stage.loss.used_levels)
        self._linear = replace(stage.regression, user=user)
        self.crowded = starts_sparse(stage.data, penalty)
        if self.crowded:
            check_columns(stage.data, ~self._penalised, ", or exempt fewer columns")
        self._initial = given_initial(keyword(penalty, "initial"), names)
        groups = keyword(penalty, "groups")
        if isinstance(penalty, ConvexPenalty):
            penalty = changed_keywords(penalty, initial="auto")  # the stage has dealt with that
            penalty = penalty.for_columns(names, self._penalised)
            check_before_solving(penalty, int(self._penalised.sum()))
        elif groups is None:
            groups = []
        self._penalty = penalty
        self._groups = group_positions(groups, names, self._penalised)
        self._issued = Issued("select")

    def problem(self, lam: float | cp.Parameter | None = None) -> cp.Problem:
        """Give the problem, with ``beta`` in the user's units.

        ``lam`` defaults to the penalty's λ, or to the one that its rule chooses. With several
        reweighting steps this is the last step's problem.

        With ``cp.Parameter(nonneg=True)`` the problem is DPP, so cvxpy compiles it once for a whole
        path. A concave penalty's weights are then parameters that follow the value of ``lam``,
        so give that a value first. They follow this very object: build the problem again rather
        than copy or pickle it.
        """
        self.refuse_idle_methods(solving=False)
        if isinstance(lam, cp.Parameter):
            if lam.shape or not lam.is_nonneg():
                raise ParameterError("As lam, give a scalar cp.Parameter(nonneg=True).")
            regression, strengths = self.by_default.parametric(lam)
            return self._issued.problem(regression, lam, strengths)
        chosen: Any = lam
        if chosen is None:
            chosen = self.penalty.lam if is_number(self.penalty.lam) else self.solve().lam
        strength(chosen)
        return self._issued.problem(self.by_default.regression(chosen), chosen)

    def solve(self, solver: SolverName = "auto", solver_options: SolverOptions = None) -> SelectFit:
        """Solve with ``"auto"``, ``"simplex"``, or a cvxpy solver and its options.

        A function that takes a `LinearProgramme` and gives its solution is a solver too.
        """
        self.refuse_idle_methods(solving=True)
        choice = SolverChoice(solver, solver_options)
        stats = SolveStats()
        return self.solve_problem(self.prepared(choice, stats), choice, stats)

    def result(self, problem: cp.Problem) -> SelectFit:
        """Turn this stage's Problem, edited and solved, into a result for the next stage.

        A coefficient that only the solver's tolerance keeps from 0 becomes exactly 0.
        """
        solved = self._issued.read(problem, self._linear.layout)
        prepared = self.by_default
        intercepts, beta = self.refit.answer_of(solved.row)
        beta = np.where(prepared.negligible(beta), 0.0, beta)
        lam = float(getattr(solved.argument, "value", solved.argument))
        stats = SolveStats({solved.solver})
        account = account_of(prepared, beta, lam, "given", None)
        return SelectFit(self, intercepts, beta, lam, None, stats, account, solved.duals)

    # The rest serves the package itself, and is not part of the API.

    def refuse_idle_methods(self, solving: bool) -> None:
        super().refuse_idle_methods(solving)
        self.refit.refuse_idle_methods(solving=True)  # its Problem plays no part here

    def statement(self) -> Statement:
        refit = self.refit.statement()
        term, definitions, words = penalty_statement(self.penalty, self._groups, self.crowded)
        return replace(
            refit,
            title="Select stage",
            objective=[*refit.objective, term],
            definitions=[*refit.definitions, *definitions],
            sizes=f"{refit.sizes}; {words}",
            user=self._linear.user,
        )

    @cached_property
    def by_default(self) -> Penalised:
        """The problem as a function of λ, about the first estimate that ``"auto"`` finds."""
        return self.prepared(SolverChoice(), SolveStats())

    def prepared(self, choice: SolverChoice, stats: SolveStats) -> Penalised:
        """Find the first estimate, and give the problem as a function of λ."""
        penalty, groups, data = self._penalty, self._groups, self.refit.data
        if self.crowded and type(penalty) is GroupLasso:
            # The same problem, in the form that is solved a few columns at a time.
            groups = group_positions(self.penalty.groups, data.z_names, self._penalised)
            plain = Lasso(penalty.lam, standardize=penalty.standardize)
            penalty = changed_keywords(plain, criterion=keyword(penalty, "criterion"))
        kind: type[Penalised] = ConcaveProblem
        if isinstance(penalty, ConvexPenalty):
            kind = ConvexProblem
        elif has_own_expression(penalty) or own_method(penalty, "constraints"):
            kind = WrittenOutProblem
        elif keyword(penalty, "on") is not None or overlap(groups):
            kind = MappedProblem
        start = self._first_estimate(choice, stats)
        columns = data.z_names, self._penalised, groups
        return kind.of(self._linear, penalty, *columns, start, data.rounding)

    def solve_problem(
        self, problem: Penalised, choice: SolverChoice, stats: SolveStats
    ) -> SelectFit:
        """Do `solve`, from a first estimate that is already found."""
        lam: Any = problem.penalty.lam
        path, rule = None, "given"
        if is_number(lam):
            answer = problem.solver(choice, stats)(lam)
        else:
            path, answer, rule = choose(
                problem, self.scorer(problem), self._draw_folds, choice, stats
            )
            lam = path.lambdas[path.best]
        account = account_of(problem, answer.beta, float(lam), rule, path)
        duals: Duals | list[Array] = []
        if self._linear.user.constraints:
            duals = self.refit.duals_of(problem.regression(lam), *answer)
        return SelectFit(self, *answer, float(lam), path, stats, account, duals)

    def scorer(self, problem: Penalised) -> Scorer:
        """Give what scores the problem's answers."""
        data, pilot = self.refit.data, self.refit.pilot
        return Scorer(problem, data, lambda: 1.0 if pilot is None else pilot.curve_parameters())

    def changed(self, start: RefitFit | None, lam: Strength) -> SelectStage:
        """Give the stage with this unpenalised fit and this λ."""
        changed = copy(self)
        vars(changed).pop("by_default", None)
        changed.start = start
        changed.penalty = replace(self.penalty, lam=lam)
        changed._penalty = replace(self._penalty, lam=lam)
        return changed

    def _first_estimate(self, choice: SolverChoice, stats: SolveStats) -> Start:
        if isinstance(held := keyword(self.penalty, "initial"), Start):
            return held
        least_scale = self.refit.data.rounding

        def sparse() -> Answer:
            return lasso(self._linear, self._penalised, least_scale, choice, stats)

        if self.crowded:
            reference = sparse()
            scale = residual_scale(self._linear, reference, least_scale)
            start = Start(reference.beta, "lasso", reference, scale, crowded=True)
        else:
            full = self.start or self.refit.solve(_solver_argument(choice), choice.options)
            reference = Answer(full.intercepts, full.beta)
            start = Start(full.beta, "unpenalised", reference, full.residual_scale, crowded=False)
            if keyword(self.penalty, "initial") == "lasso":
                start = replace(start, beta=sparse().beta, source="lasso")
        if self._initial is None:
            return start
        return replace(start, beta=self._initial, source="given")

    def _draw_folds(self) -> Array:
        return self.refit.data.draw_folds(generator(self.random_state))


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
    initial : ndarray of shape (p,)
        The first estimate, ``β⁰``.
    rule : "given", "auto", "bic", "hbic", "cv" or "criterion"
        What chose λ.
    notes : list of str
        What the stage decided by itself, and why.
    duals : list of ndarray or None
        The dual values of the constraints, the refit's first, in the user's units.
    variables : dict of ndarray
        The values of any variables that the penalty made for itself, by name.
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
        account: Account | None = None,
        duals: Duals | list[Array] | None = None,
    ) -> None:
        self.stage = stage
        self.intercepts = intercepts
        self.beta = beta
        self.lam = lam
        self.path = path
        self.stats = stats
        self.solver = stats.label
        self._account = account
        self._duals = duals

    @cached_property
    def duals(self) -> list[Array] | None:
        """An array for each constraint: how fast the objective falls as it is relaxed."""
        duals = self._duals
        if duals is None:  # a stored model
            problem = self.stage.by_default.regression(self.lam)
            duals = self.stage.refit.duals_of(problem, self.intercepts, self.beta)
        return duals.values if isinstance(duals, Duals) else duals

    @cached_property
    def variables(self) -> dict[str, Array]:
        """The values of the penalty's own variables by name, in the units of its ``beta``."""
        return self.stage.by_default.own_variables(self.beta, self.lam)

    @cached_property
    def account(self) -> Account:
        """How it came about. Without a record of that, the first estimate is found again."""
        if self._account is not None:
            return self._account
        rule = "given" if self.path is None else "bic" if self.path.cv is None else "cv"
        return account_of(self.stage.by_default, self.beta, self.lam, rule, self.path)

    @cached_property
    def missed(self) -> list[str]:
        """The columns that a BIC dropped and ``"auto"`` would keep. It is not part of the API."""
        path, stage = self.path, self.stage
        is_whole = isinstance(stage.penalty.lam, str)
        if self.rule not in ("bic", "hbic") or not is_whole or path is None or path.loss is None:
            return []
        problem = stage.by_default
        other = path.betas[best_by_auto(problem, stage.scorer(problem), path)]
        if np.count_nonzero(other) <= np.count_nonzero(self.beta):
            return []
        return list(compress(stage.refit.data.z_names, (other != 0) & (self.beta == 0)))

    def held_penalty(self) -> Penalty:
        """Give the penalty for refits under other weights. It is not part of the API.

        λ is held. With crowded columns so is the first estimate: random weights inflate the pull
        of every column of noise, so a fresh lasso would shrink far more than this one did.
        """
        penalty = replace(self.stage.penalty, lam=self.lam)
        if not self.stage.crowded:
            return penalty
        answer = Answer(self.intercepts, self.beta)
        start = Start(self.initial, "given", answer, self.account.scale, crowded=True)
        return changed_keywords(penalty, initial=start)

    @property
    def initial(self) -> Array:
        return self.account.initial

    @property
    def rule(self) -> str:
        return self.account.rule

    @property
    def notes(self) -> list[str]:
        return self.account.notes

    def __repr__(self) -> str:
        return f"SelectFit(beta={self.beta}, lam={self.lam:g}, {self.solver})"


def _solver_argument(choice: SolverChoice) -> SolverName:
    return "auto" if choice.auto else "simplex" if choice.simplex else choice.solver
