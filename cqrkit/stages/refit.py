"""The refit stage: one global estimate of the linear coefficients."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Literal, Protocol, runtime_checkable

import cvxpy as cp
import numpy as np

from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..errors import CqrkitWarning, DataError, ParameterError
from ..problems._layout import linear_layout
from ..problems._regression import Regression, validate_loss
from ..problems._user_terms import RowFit, UserTerms
from ..solvers._choice import SolverChoice
from ..solvers._regression import Answer, Duals, RegressionSolver, every_intercept, row_duals
from ..solvers._solver import SolveStats
from ..support._arguments import instance, listing, one_of
from ..support._identification import require_determined
from ..support._runtime import warn
from ..support._stats import Array, mean_sd
from ..support._subclasses import Documented
from ..support._types import Constraints, SolverName, SolverOptions, Terms
from ._edited import Issued
from ._statement import StageBase, Statement, counted, loss_of
from .local import LocalFit

__all__ = ["RefitFit", "RefitStage"]

_OFF_CENTRE = 2.0  # standard deviations


@runtime_checkable
class _Pilot(Protocol):
    """Curves that were fitted beside the linear columns, from which ``β`` can be refitted."""

    data: Data
    loss: Loss

    def partial_residuals(self, data: Data, profile: bool) -> tuple[Array, Array]:
        """The refit's response ``y*`` as (n, q), and its design ``d`` as (n, p)."""

    def curve_parameters(self) -> float:
        """The degrees of freedom that all the curves take together."""


class RefitStage(StageBase):
    """Minimise ``Σ_i w_i L(y*_ik − d_i'β)``, with the curves taken from a pilot fit.

    Parameters
    ----------
    data : Data
    pilot : LocalFit, optional
        A solved `LocalStage` on these data. Data without an index need none: the problem is then
        linear regression, with a free intercept for each level.
    refit : "profile" or "paper", default "profile"
        The paper has ``y*_ik = y_i − ã0_k(u_i) − x_i'ã(u_i)`` and ``d_i = z_i``, which needs
        centred ``z``. The profile refit, this project's extension, takes ``ẑ_i``, the local
        least-squares fit of ``z`` on ``(1, x)``, from ``d_i``, and ``ẑ_i'β̃(u_i)`` from ``y*_ik``.
    loss : Loss, optional
        The pilot's by default, or without a pilot ``CompositeQuantile(9)``.
    constraints, terms : callable or list of callables, optional
        Give cvxpy constraints, or convex terms to add to the objective, for ``beta`` in the
        user's units. Entries go by position or by name, as in ``beta["age"]``. Without an index
        they may also name ``intercepts``.

        They may ask for ``fitted`` and ``residuals`` too, which are vectors in the response's
        units. Each has an entry for every row that was given with a positive weight, in the
        order given. With several levels, ``fitted`` is the mean of the levels' fits.

    Notes
    -----
    These hold for the constraints and terms of every stage, and of the estimator.

    - An infinite bound is no bound.
    - If a function reads a Python variable, the result keeps the value that it had during the fit.
    - Constraints that cannot all hold raise `InfeasibleError`, and one that is not convex raises
      `NotConvexError`. Both errors name the stage and the constraint.
    - Norms, absolute values, maxima, powers and quadratic forms are rescaled before they reach the
      solver, so they work with data of any magnitude. Scale the arguments of ``exp``, ``log`` and
      their kin yourself.

    Attributes
    ----------
    response : ndarray of shape (n, q)
        ``y*``, for the rows of ``data``. Without an index it is the one column ``y``.
    design : ndarray of shape (n, p)
        ``d``.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X[["z1", "z2", "z3"]])
    >>> pilot = ck.LocalStage(data, bandwidth=0.128).solve()
    >>> stage = ck.RefitStage(data, pilot, constraints=lambda beta: [beta <= 1.5])
    >>> stage.solve().beta.max().round(4)
    np.float64(1.5)
    """

    _public = "data design loss pilot refit response"

    def __init__(
        self,
        data: Data,
        pilot: _Pilot | None = None,
        refit: Literal["profile", "paper"] = "profile",
        *,
        loss: Loss | None = None,
        constraints: Constraints = None,
        terms: Terms = None,
    ) -> None:
        self.data = instance("data", data, Data, "Data(y, u, x=x, z=z)")
        self.pilot = pilot
        self.refit = one_of("refit", refit, ["profile", "paper"])
        if data.has_effects or pilot is not None:
            pilot = _validate_pilot(data, pilot, loss)
            loss = pilot.loss if loss is None else loss
            self.response, self.design = pilot.partial_residuals(data, refit == "profile")
            self._check_design()
        else:
            self.response = data.y[:, None]
            self.design = data.z
        loss = CompositeQuantile() if loss is None else loss
        self.loss = validate_loss(loss, len(data.y), "refit")
        layout = linear_layout(loss.q if pilot is None else 0, len(data.z_names), data.z_names)
        user = UserTerms("refit", constraints, terms, layout, row_fit=self.row_fit)
        user.need_intercepts(loss.used_levels)
        self.regression = Regression(self.response, self.design, data.weights, loss, layout, user)
        self._issued = Issued("refit")

    def _check_design(self) -> None:
        data = self.data
        names = np.array(self.data.z_names)
        mean, sd = mean_sd(data.z, data.weights)
        if self.refit == "paper":
            if len(far := names[np.abs(mean) > _OFF_CENTRE * sd].tolist()):
                advice = 'subtract their means, or use refit="profile"'
                message = f"The paper's refit needs centred columns, and {listing(far)} are not"
                warn(CqrkitWarning(f"{message}; {advice}."))
            return
        kept = mean_sd(self.design, data.weights)[1] / sd
        others = [name for name in data.further_names if not data.has_index or name != data.u_name]
        source = f"the index {data.u_name!r}" * data.has_index
        source = " or ".join(filter(None, [source, listing(others)]))
        if len(lost := names[kept < 1e-7].tolist()):
            raise DataError(
                f"{listing(lost)} is a function of {source} and the varying "
                "columns, so the curves absorb it; drop it, or widen the bandwidth."
            )
        if len(weak := names[kept < 0.05].tolist()):
            warn(
                CqrkitWarning(
                    f"The curves absorb nearly all of {listing(weak)}, which is close to a "
                    f"function of {source}; its coefficient is unreliable."
                )
            )

    def problem(self) -> cp.Problem:
        """Give the problem, with ``beta`` in the user's units."""
        self.refuse_idle_methods(solving=False)
        return self._issued.problem(self.regression)

    def solve(self, solver: SolverName = "auto", solver_options: SolverOptions = None) -> RefitFit:
        """Solve with ``"auto"``, ``"simplex"``, or a cvxpy solver and its options.

        A function that takes a `LinearProgramme` and gives its solution is a solver too.
        """
        self.refuse_idle_methods(solving=True)
        require_determined(self.data)
        choice = SolverChoice(solver, solver_options)
        stats = SolveStats()
        answer = RegressionSolver(self.regression, self.data.rounding, choice, stats).solve()
        return RefitFit(self, answer.intercepts, answer.beta, stats)

    def result(self, problem: cp.Problem) -> RefitFit:
        """Turn this stage's Problem, edited and solved, into a result for the next stage.

        A `SelectStage` starts from its ``beta``, and keeps its constraints. A change to the
        objective does not carry over; for that, use ``terms``.
        """
        layout = self.regression.layout
        solved = self._issued.read(problem, layout)
        stage = copy(self)
        constraints = solved.constraints if problem.constraints else None
        terms = self.regression.user.terms
        user = UserTerms("refit", constraints, terms, layout, row_fit=self.row_fit)
        stage.regression = replace(self.regression, user=user)
        answer = self.answer_of(solved.row)
        return RefitFit(stage, *answer, SolveStats({solved.solver}), solved.duals)

    # The rest serves the package itself, and is not part of the API.

    def row_fit(self) -> RowFit:
        """Give each row's prediction: the response less the mean of its residuals."""
        curves = self.data.y - self.response.mean(axis=1)
        return RowFit.of(self.data, curves, self.design, "beta")

    def answer_of(self, row: Array) -> Answer:
        """Split the values of a Problem's variables. A level of weight 0 gets its own quantile."""
        intercepts, beta = np.split(row, [self.regression.n_intercepts])
        if not len(intercepts):
            return Answer(np.zeros(self.loss.q), beta)
        if not (used := self.loss.used_levels).all():
            intercepts = every_intercept(self.regression, self.loss, intercepts[used], beta)
        return Answer(intercepts, beta)

    def duals_of(self, problem: Regression, intercepts: Array, beta: Array) -> Duals:
        """Give the dual values of this stage's problem, or of a penalised one, at its solution."""
        row = np.concatenate([intercepts[: problem.n_intercepts], beta])
        return Duals(problem, row, self.data.rounding)

    def row_duals_of(self, problem: Regression, intercepts: Array, beta: Array) -> Array | None:
        """Give the dual solution of this stage's problem, or of a penalised one."""
        found = row_duals(problem, Answer(intercepts, beta), self.data.rounding)
        return None if found is None else self.data.in_users_order(found, 0.0)

    def statement(self) -> Statement:
        data = self.data
        if self.pilot is None:
            residual = "y_i − a_{k} − z_i'β"
            unknowns = "a, β"
            definitions = []
        elif self.refit == "paper":
            residual, unknowns = "y*_i{k} − z_i'β", "β"
            definitions = ["y*_i{k} = y_i − ã_0{k}(u_i) − x_i'ã(u_i)"]
        else:
            residual, unknowns = "y*_i{k} − (z_i − ẑ_i)'β", "β"
            definitions = ["y*_i{k} = y_i − ã_0{k}(u_i) − x_i'ã(u_i) − ẑ_i'β̃(u_i)"]
        formula, loss = loss_of(self.loss, residual)
        sizes = [counted(len(data.y), "row"), counted(len(data.z_names), "linear column"), loss]
        return Statement(
            title="Refit stage",
            objective=[f"Σ_i w_i {formula}"],
            unknowns=unknowns,
            definitions=[each.format(k="k" * (self.loss.q > 1)) for each in definitions],
            sizes=", ".join(sizes),
            user=self.regression.user,
        )


class RefitFit(Documented):
    """The solution of a `RefitStage`.

    Attributes
    ----------
    stage : RefitStage
    beta : ndarray of shape (p,)
    intercepts : ndarray of shape (q,)
        All 0 with an index, where the curves hold them.
    duals : list of ndarray or None
        The dual values of the constraints, in their order and in the user's units. A problem with
        integer variables has none.
    row_duals : ndarray of shape (rows, q), or None
        The dual solution, for the rows in the order in which they were given. With the check loss
        it is ``τ`` where the residual is positive, ``τ − 1`` where it is negative, and in between
        where it is 0. With another loss it is the derivative at the residual. It does not include
        the weights of the rows or of the levels. A row that was left out has 0.
    solver : str
        The solvers that served.

    Examples
    --------
    >>> import cqrkit as ck
    >>> data = ck.Data([1, 3, 5, 7, 50], z=[0, 1, 2, 3, 4])
    >>> ck.RefitStage(data, loss=ck.Quantile(0.5)).solve()
    RefitFit(beta=[2.], simplex)
    """

    _public = "beta duals intercepts row_duals solver stage"

    def __init__(
        self,
        stage: RefitStage,
        intercepts: Array,
        beta: Array,
        stats: SolveStats,
        duals: list[Array] | None = None,
    ) -> None:
        self.stage = stage
        self.intercepts = intercepts
        self.beta = beta
        self.solver = stats.label
        self.stats = stats
        self._duals = stage.duals_of(stage.regression, intercepts, beta) if duals is None else duals

    @property
    def duals(self) -> list[Array] | None:
        """An array for each constraint: how fast the objective falls as it is relaxed."""
        return self._duals.values if isinstance(self._duals, Duals) else self._duals

    @cached_property
    def row_duals(self) -> Array | None:
        """The dual solution, as (rows, q). A problem with integer variables has none."""
        return self.stage.row_duals_of(self.stage.regression, self.intercepts, self.beta)

    def __repr__(self) -> str:
        return f"RefitFit(beta={self.beta}, {self.solver})"

    @cached_property
    def residual_scale(self) -> float:
        """A robust, positive scale of the residuals."""
        stage = self.stage
        return stage.data.residual_scale(stage.response.mean(axis=1) - stage.design @ self.beta)


def _validate_pilot(data: Data, pilot: _Pilot | None, loss: Loss | None) -> _Pilot:
    if not isinstance(pilot, _Pilot):
        pilot = instance("pilot", pilot, LocalFit, "LocalStage(data, bandwidth=h).solve()")
    fitted = pilot.data
    if not data.has_effects or (fitted.x_names, fitted.z_names) != (data.x_names, data.z_names):
        raise ParameterError("The pilot was fitted on other columns; solve a LocalStage on these.")
    if isinstance(loss, Loss) and loss.q != pilot.loss.q:
        raise ParameterError(
            f"The loss has {loss.q} levels and the pilot has {pilot.loss.q}; give both the "
            "same levels."
        )
    if isinstance(pilot, LocalFit):
        pilot.stage.warn_if_grid_is_coarse()
    return pilot
