"""The select stage: the refit problem, or the joint one, with a penalty."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np

from ..additive._path import JointCourse
from ..additive._rows import Point
from ..atoms._keywords import changed_keywords, keyword
from ..atoms._penalty import Strength
from ..atoms._reweighting import overlap
from ..atoms._sums import (
    BasePenalty,
    candidates_of,
    is_tuned,
    parts_of,
    penalised_columns,
    with_lam,
)
from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.function_penalty import Penalty
from ..atoms.losses import Loss
from ..atoms.penalties import ConvexPenalty, GroupLasso
from ..data import Data
from ..errors import ParameterError
from ..problems._regression import Regression
from ..problems._user_terms import UserTerms, as_list
from ..selection._account import Account, account_of, with_penalty
from ..selection._beta_path import BetaCourse, best_by_auto
from ..selection._concave import ConcaveProblem, MappedProblem
from ..selection._convex import (
    ConvexProblem,
    FunctionProblem,
    WrittenOutProblem,
    check_before_solving,
)
from ..selection._criteria import Scorer
from ..selection._own_methods import has_own_expression, needs_one_slope, own_method
from ..selection._path import Choice, Path, choose
from ..selection._penalised import Part, Penalised, count_steps, validate_penalty
from ..selection._start import Start, given_initial, lasso, residual_scale, starts_sparse
from ..selection._sum import SumProblem
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer, Duals
from ..solvers._solver import SolveStats
from ..support._arguments import generator, instance, is_number, strength
from ..support._identification import check_columns
from ..support._records import fields_of
from ..support._stats import Array
from ..support._subclasses import Documented
from ..support._types import Constraints, Seed, SolverName, SolverOptions, Terms
from ._edited import Issued
from ._refusals import refuse
from ._statement import StageBase, Statement
from .joint import JointFit, JointStage, LevelFit
from .refit import RefitFit, RefitStage

__all__ = ["SelectFit", "SelectStage"]


class SelectStage(StageBase):
    """Minimise the refit's objective plus ``n q Σ_j p'_λ(|β⁰_j|) |β_j|``, or plus ``n q λ P(β)``.

    Parameters
    ----------
    refit : RefitStage or JointStage, or the result of one
        Its constraints and terms apply here too. Its solution is ``β⁰``, unless the penalty has
        an ``initial`` or the columns are too many for the rows. In that case it is not solved.

        With a `JointStage` the penalty acts in that stage's own problem, on the linear columns or,
        if it is a `CurveLasso` or a `Structure`, on the curves. The result is then that stage's
        kind of result, which also has the ``lam``, ``rule`` and ``path`` of a `SelectFit`.
    penalty : ConcavePenalty, ConvexPenalty or Penalty, or a sum of these
    constraints, terms : callable or list of callables, optional
        Further ones, as in the stage that is penalised.
    random_state : int, default 0
        Draws the folds when λ is chosen by cross-validation.

    Notes
    -----
    Where the columns are too many for the rows, λ is chosen by the high-dimensional BIC,
    ``log(loss) + k df log(log n) log(p) / n``, with ``k`` 1 for check losses and 2 for least
    squares. In a group of columns, only the first costs so much, and the others cost what they do
    in the ordinary BIC. The chosen model has at most ``n / 2`` penalised columns, and never over
    500. For this score, a response that lies over 10 residual scales from the fit is moved in to
    that distance.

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

    _public = "penalty random_state refit"
    of_curves = False  # whether the penalty acts on each curve as a whole

    def __new__(cls, refit: object = None, *arguments: object, **named: object) -> Any:
        is_joint = isinstance(getattr(refit, "stage", refit), JointStage)
        return super().__new__(_JointSelectStage if cls is SelectStage and is_joint else cls)

    def __init__(
        self,
        refit: RefitStage | RefitFit | JointStage | JointFit | LevelFit,
        penalty: BasePenalty | CurveLasso | Structure,
        *,
        constraints: Constraints = None,
        terms: Terms = None,
        random_state: Seed = 0,
    ) -> None:
        self.random_state = random_state
        self._issued = Issued("select")
        self._take_stage(refit, as_list(constraints), as_list(terms))
        self._take_penalty(penalty)

    def _take_stage(self, refit: Any, constraints: list[Any], terms: list[Any]) -> None:
        self.start: Any = refit if isinstance(refit, RefitFit) else None
        stage = refit.stage if isinstance(refit, RefitFit) else refit
        self.refit: Any = instance("refit", stage, RefitStage, "RefitStage(data, pilot)")
        inherited, layout = stage.regression.user, stage.regression.layout
        constraints, terms = inherited.constraints + constraints, inherited.terms + terms
        user = UserTerms("select", constraints, terms, layout, row_fit=stage.row_fit)
        user.need_intercepts(stage.loss.used_levels)
        self._linear = replace(stage.regression, user=user)

    def _take_penalty(self, penalty: Any) -> None:
        """Check a penalty against the stage. Of a `Tune`, the first value is checked here."""
        self.penalty: Any = validate_penalty(penalty)
        stage, names = self.refit, self.refit.data.z_names
        self._functions = {}
        self._parts: list[Part] = []
        for scale, part in parts_of(candidates_of(penalty)[0]):
            if isinstance(part, Penalty):
                user = UserTerms(
                    "select", None, part.function, stage.regression.layout, None, stage.row_fit
                )
                user.need_intercepts(stage.loss.used_levels)
                self._functions[len(self._parts)] = user
            self._parts.append(own := Part.of(scale, part, names))
            if isinstance(part, ConvexPenalty):
                check_before_solving(own.penalty, list(compress(names, own.penalised)))
        self._penalised = penalised_columns(penalty, names)
        self.crowded = starts_sparse(stage.data, penalty)
        if self.crowded:
            check_columns(stage.data, ~self._penalised, ", or exempt fewer columns")
        self._initial = given_initial(keyword(penalty, "initial"), names)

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
        if self._chosen is not self:
            return self._chosen.problem(lam)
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

    def solve(self, solver: SolverName = "auto", solver_options: SolverOptions = None) -> Any:
        """Solve with ``"auto"``, ``"simplex"``, or a cvxpy solver, and give a `SelectFit`.

        A function that takes a `LinearProgramme` and gives its solution is a solver too.
        """
        self.refuse_idle_methods(solving=True)
        choice = SolverChoice(solver, solver_options)
        stats = SolveStats()
        return self.solve_from(self.first_estimate(choice, stats), choice, stats)

    def result(self, problem: cp.Problem) -> Any:
        """Turn this stage's Problem, edited and solved, into a result for the next stage.

        A coefficient that only the solver's tolerance keeps from 0 becomes exactly 0.
        """
        if self._chosen is not self:
            return self._chosen.result(problem)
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

    @property
    def data(self) -> Data:
        """The rows."""
        return self.refit.data

    @property
    def loss(self) -> Loss:
        """The loss."""
        return self.refit.loss

    def statement(self) -> Statement:
        plain = replace(self.refit.statement(), user=self._linear.user)
        return with_penalty(plain, self.penalty, self._parts, self.crowded)

    @cached_property
    def by_default(self) -> Any:
        """The problem as a function of λ, about the first estimate that ``"auto"`` finds."""
        return self.about(self.first_estimate(SolverChoice(), SolveStats()))

    @cached_property
    def _chosen(self) -> SelectStage:
        """The stage of the penalty that the rule chooses, if a `Tune` leaves a choice."""
        return self if self.candidates[0] is self else self.solve().stage

    @property
    def candidates(self) -> list[SelectStage]:
        """The stage for each penalty that any `Tune` stands for."""
        if not is_tuned(self.penalty):
            return [self]
        return [self.with_penalty(each) for each in candidates_of(self.penalty)]

    def with_penalty(self, penalty: Any) -> SelectStage:
        """Give the stage with another penalty."""
        changed = copy(self)
        for name in "by_default", "_chosen":
            vars(changed).pop(name, None)
        changed._take_penalty(penalty)
        return changed

    def about(self, start: Any) -> Any:
        """Give the problem as a function of λ."""
        parts = [self._part_about(place, start) for place in range(len(self._parts))]
        return parts[0] if len(parts) == 1 else SumProblem.of_parts(self.penalty, parts)

    def _part_about(self, place: int, start: Start) -> Penalised:
        part, data = self._parts[place], self.refit.data
        if self.crowded and type(part.penalty) is GroupLasso:
            part = part.as_grouped_lasso()  # which is solved a few columns at a time
        penalty, arguments = part.penalty, (self._linear, part, data.z_names, start, data.rounding)
        if isinstance(penalty, Penalty):
            shared = fields_of(ConvexProblem.of(*arguments))
            return FunctionProblem(**shared, function=self._functions[place])
        if isinstance(penalty, ConvexPenalty):
            return ConvexProblem.of(*arguments)
        if has_own_expression(penalty) or own_method(penalty, "constraints"):
            return WrittenOutProblem.of(*arguments)
        is_mapped = keyword(penalty, "on") is not None or overlap(part.groups)
        return (MappedProblem if is_mapped else ConcaveProblem).of(*arguments)

    def solve_from(
        self, start: Start | JointFit | LevelFit, choice: SolverChoice, stats: SolveStats
    ) -> Any:
        """Do `solve`, from a first estimate that is already found."""
        stages = self.candidates
        problems = [stage.about(start) for stage in stages]
        courses = [BetaCourse(each, partial(self.scorer, each), choice, stats) for each in problems]
        place, lam, rule, path = choose(courses, self._draw_folds)
        problem, answer = problems[place], courses[place].solve(lam).answer
        account = replace(account_of(problem, answer.beta, lam, rule, path), candidate=place)
        duals: Duals | list[Array] = []
        if self._linear.user.constraints:
            duals = self.refit.duals_of(problem.regression(lam), *answer)
        return SelectFit(stages[place], *answer, lam, path, stats, account, duals)

    def scorer(self, problem: Penalised) -> Scorer:
        """Give what scores the problem's answers."""
        data, pilot = self.refit.data, self.refit.pilot
        return Scorer(problem, data, lambda: 1.0 if pilot is None else pilot.curve_parameters())

    def changed(self, start: RefitFit | None, lam: Strength) -> SelectStage:
        """Give the stage with this unpenalised fit and this λ."""
        changed = self.with_penalty(
            self.penalty if lam is self.penalty.lam else with_lam(self.penalty, lam)
        )
        changed.start = start
        return changed

    def first_estimate(self, choice: SolverChoice, stats: SolveStats) -> Any:
        """Give what the selection starts from."""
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


class _JointSelectStage(SelectStage):
    """What `SelectStage` is for a `JointStage`. Its first estimate is that stage's result."""

    crowded = False

    def _take_stage(self, refit: Any, constraints: list[Any], terms: list[Any]) -> None:
        self.start = None if isinstance(refit, JointStage) else refit
        self.refit = getattr(refit, "stage", refit)
        if constraints or terms:
            self.start, self.refit = None, self.refit.with_functions(constraints, terms)

    def _take_penalty(self, penalty: Any) -> None:
        self.penalty = penalty
        self.of_curves = self.of_curves or isinstance(penalty, CurveLasso | Structure)
        if not self.of_curves:
            refuse(
                {"joint": True, "penalty on one slope": needs_one_slope(validate_penalty(penalty))}
            )
        for _, part in parts_of(candidates_of(penalty)[0]):
            if isinstance(part, Penalty):
                self.refit.first_layout().penalty_term(part.function)

    def result(self, problem: cp.Problem) -> Any:
        if self._chosen is not self:
            return self._chosen.result(problem)
        course = self.by_default
        solved = self._issued.read(problem, course.problem.joint.layout)
        lam = float(getattr(solved.argument, "value", solved.argument))
        theta = course.problem.post_selection_fit(course.problem.of_row(solved.row, lam), lam)[0]
        found, stats = Choice(0, lam, "given", None), SolveStats({solved.solver})
        return self._fit(course.solution(theta).point, found, stats, solved.duals)

    def statement(self) -> Statement:
        plain = self.refit.statement()
        if self.of_curves:
            is_lasso = isinstance(self.penalty, CurveLasso | Structure)
            objective = [*plain.objective, "λ Σ_j ‖α_j‖ / ‖α̃_j‖" if is_lasso else "Σ_j P_λ(α_j)"]
            return replace(plain, title="Select stage", objective=objective)
        parts = [Part(*each, np.empty(0), []) for each in parts_of(candidates_of(self.penalty)[0])]
        return with_penalty(plain, self.penalty, parts, crowded=False)

    def first_estimate(self, choice: SolverChoice, stats: SolveStats) -> Any:
        return self.start or self.refit.solve(_solver_argument(choice), choice.options)

    @cached_property
    def by_default(self) -> Any:
        return self._course_from(self.first_estimate(SolverChoice(), SolveStats()))

    def _course_from(self, start: Any, *options: Any) -> JointCourse:
        options = options or (SolverChoice(), SolveStats())
        return JointCourse(self.refit.joint, start, self.penalty, self.of_curves, *options)

    def solve_from(
        self, start: Start | JointFit | LevelFit, choice: SolverChoice, stats: SolveStats
    ) -> Any:
        stages: list[Any] = self.candidates
        courses = [stage._course_from(start, choice, stats) for stage in stages]
        found = choose(courses, self._draw_folds)
        course = courses[found.candidate]
        point = course.solution(course.fit_at(found.lam)).point
        duals = course.problem.duals(point, found.lam)
        return stages[found.candidate]._fit(point, found, stats, duals)

    def _fit(self, point: Point, found: Choice, stats: SolveStats, duals: Any) -> Any:
        fit = self.refit.fit_at(point, stats, duals)
        fit.stage, fit.lam, fit.rule, fit.path = self, found.lam, found.rule, found.path
        return fit


class SelectFit(Documented):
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
    weights : ndarray of shape (p,), or None
        Those of the weighted lasso that was solved last. Its objective is the refit's plus
        ``Σ_j weights_j |β_j|``, in the data's units. An infinite weight holds its coefficient at 0.
        It is None if the penalty is not of that form, as with groups or a convex penalty.
    steps : ndarray of shape (steps, p)
        ``β`` after each reweighting step. The last row is ``beta``.
    row_duals : ndarray of shape (rows, q), or None
        As in `RefitFit`.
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

    _public = "beta duals initial intercepts lam notes path row_duals rule solver stage steps"
    _public += " variables weights"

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
    def _last_step(self) -> tuple[Regression, list[Array]]:
        """The last step's problem, and ``β`` after each step that led to it."""
        problem = self.stage.about(self._start)
        steps = problem.earlier_steps[self.lam] = list(self.account.earlier_steps)
        return problem.regression(self.lam), steps

    @property
    def _start(self) -> Start:
        answer = Answer(self.intercepts, self.beta)
        return Start(self.initial, "given", answer, self.account.scale, self.stage.crowded)

    @property
    def weights(self) -> Array | None:
        """The weights of the last step's lasso, in the data's units."""
        problem = self._last_step[0]
        return problem.l1 if problem.penalty is None else None

    @property
    def steps(self) -> Array:
        """``β`` after each reweighting step. Once it has settled, the further steps repeat it."""
        earlier, count = self._last_step[1], count_steps(self.stage.penalty)
        count = len(earlier) if count == "converge" else count
        return np.array([*earlier[: count - 1], *[self.beta] * max(count - len(earlier), 1)])

    @cached_property
    def row_duals(self) -> Array | None:
        """The dual solution of the last step's problem, as (rows, q)."""
        return self.stage.refit.row_duals_of(self._last_step[0], self.intercepts, self.beta)

    @cached_property
    def duals(self) -> list[Array] | None:
        """An array for each constraint: how fast the objective falls as it is relaxed."""
        duals = self._duals
        if duals is None:  # a stored model
            duals = self.stage.refit.duals_of(self._last_step[0], self.intercepts, self.beta)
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

    def held_penalty(self) -> BasePenalty:
        """Give the penalty for refits under other weights. It is not part of the API.

        λ is held. With crowded columns so is the first estimate: random weights inflate the pull
        of every column of noise, so a fresh lasso would shrink far more than this one did.
        """
        penalty = with_lam(self.stage.penalty, self.lam)
        return changed_keywords(penalty, initial=self._start) if self.stage.crowded else penalty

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
