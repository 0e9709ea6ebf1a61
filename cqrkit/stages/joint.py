"""The joint stage: every effect and the linear coefficients, in one problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import cvxpy as cp
import numpy as np

from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._design import Design
from ..effects._list import Effects, columns_read, read_effects, split_by_index
from ..effects._shapes import ShapeArgument
from ..effects.curve import Curve
from ..effects.effect import Effect
from ..engine._curves import SplineCurves
from ..engine._joint import STAGE, JointProblem, functions_of_effects, joint_user_terms
from ..engine._layout import JointLayout
from ..engine._smoothness import choose_smoothness, first_pieces
from ..engine._working import Point
from ..errors import ParameterError
from ..problems._regression import validate_loss
from ..problems._user_terms import as_list
from ..solvers._choice import SolverChoice
from ..solvers._stats import SolveStats
from ..support._arguments import instance, is_number, one_of, positions
from ..support._frozen import frozen
from ..support._identification import require_determined
from ..support._stats import Array
from ..support._types import Column, Constraints, SolverName, SolverOptions, Terms
from ._edited import Issued
from ._statement import StageBase, Statement, counted, loss_of

__all__ = ["JointFit", "JointStage"]


class JointStage(StageBase):
    """With each curve a cubic spline, minimise

    ``Σ_i w_i L(y_i − a_k − α0(u_i) − x_i'α(u_i) − Σ_m f_m(row i) − z_i'β) + Σ_j ‖R_j c_j‖² / 2``,

    where the ``f_m`` are any further effects. ``c_j`` holds effect ``j``'s coefficients, and
    ``R_j`` measures its roughness. The levels' offsets ``a_k`` sum to 0. The ``R_j`` are chosen
    from the data, before any constraint or term applies, when the problem is first needed.

    Parameters
    ----------
    data : Data
    loss : Loss, default ``CompositeQuantile(9)``
    spline : Spline, default ``Spline()``
    shape : dict, optional
        For the ``"baseline"``, a varying column or a smooth term: ``"increasing"``,
        ``"decreasing"``, ``"convex"``, ``"concave"``, bounds such as ``(0, None)``, or a list of
        these. Each holds at every index value.
    smooth : sequence of str or int, optional
        Columns of ``z`` that enter through a curve of their own, in place of a coefficient.
    effects : sequence of Effect, optional
        As in the estimator. They may read any column of the data, and one of ``z`` then loses its
        coefficient unless it is listed by its name too. A `Curve` of the index, alone or by a
        varying column, gives that curve's options.
    rounding : float or "auto", default "auto"
        A check loss becomes the `SmoothedQuantile` of this width. With 0 it keeps its corners,
        and is solved through cvxpy.
    constraints, terms : callable or list of callables, optional
        Give cvxpy constraints, or convex terms to add to the objective. They get the variables
        that they name, in the user's units. ``u`` is a grid of ``G`` index values, four to a
        piece. On it ``baseline`` has the shape (G,) and ``alpha`` the shape (d, G), so that
        ``alpha[0]`` or ``alpha["x1"]`` is one curve. Their derivatives are ``baseline_slope``,
        ``slope``, ``baseline_curvature`` and ``curvature``. There are also ``beta``, the offsets
        ``intercepts``, and the problem's own variables ``baseline_coef``, ``alpha_coef`` and
        ``smooth_coef``. ``fitted`` and ``residuals`` are as in `RefitStage`. A single argument with
        another name gets ``alpha``.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X[["z1", "z2", "z3"]])
    >>> stage = ck.JointStage(data, ck.Quantile(0.5), terms=lambda alpha: 5 * cp.tv(alpha[0]))
    >>> sorted(stage.problem().var_dict)
    ['alpha_coef', 'baseline_coef', 'beta', 'intercepts']
    >>> stage.solve().varying_coef([0.25, 0.5, 0.75]).shape
    (3, 2)
    """

    def __init__(
        self,
        data: Data,
        loss: Loss | None = None,
        spline: Spline | None = None,
        *,
        shape: ShapeArgument = None,
        smooth: Column | Sequence[Column] | None = None,
        effects: Sequence[Effect | str] | None = None,
        rounding: float | Literal["auto"] = "auto",
        constraints: Constraints = None,
        terms: Terms = None,
    ) -> None:
        instance("data", data, Data, "Data(y, u, x=x, z=z)")
        self.spline = instance("spline", Spline() if spline is None else spline, Spline, "Spline()")
        given, linear = read_effects(effects, list(data.columns))
        given[:0] = [Curve(data.z_names[j]) for j in positions("smooth", smooth, data.z_names)]
        index = data.u_name if data.has_index else None
        further = split_by_index(given, index, data.x_names, self.spline)[1]
        self.data = data.with_further(columns_read(further), linear)
        if not self.data.has_effects:
            raise ParameterError(
                "A joint stage needs an index or effects; for a linear model use "
                "RefitStage(data, loss=...)."
            )
        require_determined(self.data)
        self.loss = validate_loss(CompositeQuantile() if loss is None else loss, len(data.y), STAGE)
        self._effects = Effects.of(self.data, given, self.spline, shape)
        if not (is_number(rounding) and float(rounding) >= 0):
            one_of("rounding", rounding, ["auto"], "a number of 0 or more")
        self._width = None if isinstance(rounding, str) else float(rounding)
        self._constraints = constraints
        self._terms = terms
        # The user's functions are tried at once, so that a mistake in them shows here.
        pieces = first_pieces(self.data, self._effects, self.spline)
        design = Design.of(self._effects, self.data, pieces)
        layout = JointLayout.of(design, self.loss.q, self.data.z_names)
        user = joint_user_terms(self.data, layout, constraints, terms)
        user.need_intercepts(self.loss.used_levels)
        # Its printed form shows the effects' own cvxpy parts too.
        self._shown = joint_user_terms(
            self.data,
            layout,
            as_list(constraints) + functions_of_effects(design, "constraints"),
            as_list(terms) + functions_of_effects(design, "penalty"),
        )
        self._issued = Issued(STAGE)

    @cached_property
    def _tuned(self) -> tuple[JointProblem, Point]:
        smoothness, start = choose_smoothness(
            self.data, self.loss, self._effects, self.spline, self._width
        )
        user = self._constraints, self._terms
        rounds = self._width != 0
        return JointProblem(self.data, self.loss, smoothness, *user, rounds), start

    def problem(self) -> cp.Problem:
        """Give the problem, with its variables in the user's units."""
        self.refuse_idle_methods(solving=False)
        return self._issued.problem(self._tuned[0].regression())

    def solve(self, solver: SolverName = "auto", solver_options: SolverOptions = None) -> JointFit:
        """Solve with ``"auto"``, or a cvxpy solver and its options.

        ``"auto"`` is Newton's method on the splines' band structure. It needs cvxpy only for terms,
        for constraints that bind, and for a loss that is not smooth.

        A function that takes a `LinearProgramme` and gives its solution is a solver too, for a
        check loss with ``rounding=0`` and ``Spline(roughness=0)``.
        """
        self.refuse_idle_methods(solving=True)
        choice = SolverChoice(solver, solver_options)
        stats = SolveStats()
        joint, start = self._tuned
        fit = JointFit(self, joint, joint.solve(choice, stats, start), stats)
        fit.warn_if_unsupported()
        return fit

    def result(self, problem: cp.Problem) -> JointFit:
        """Turn this stage's Problem, edited and solved, into a result."""
        joint = self._tuned[0]
        solved = self._issued.read(problem, joint.layout)
        solution = joint.with_every_level(Point(*np.split(solved.row, [joint.loss.q])))
        return JointFit(self, joint, solution, SolveStats({solved.solver}), solved.duals)

    def statement(self) -> Statement:
        data, effects = self.data, self._effects
        parts = ["y_i", "a_{k}" * (self.loss.q > 1), "α_0(u_i)" if data.has_index else "α_0"]
        parts += ["x_i'α(u_i)" * bool(data.x_names), "Σ_m f_m(w_im)" * bool(effects.further)]
        parts += ["z_i'β" * bool(data.z_names)]
        formula, loss = loss_of(self.loss, " − ".join(filter(None, parts)))
        if self.loss.is_check_loss and self._width != 0:
            loss += " with rounded corners"
        curves = sum(isinstance(each, Curve) for each in effects)
        sizes = [counted(len(data.y), "row"), *[counted(curves, "cubic spline")] * bool(curves)]
        sizes += [str(each.name) for each in effects.further if not isinstance(each, Curve)]
        sizes += [counted(len(data.z_names), "linear column"), loss]
        sizes += [f"{name} {shape}" for name, shape in effects.named_shapes.items()]
        definitions = ["α_j(u) = B(u)'c_j"] * data.has_index
        definitions += ["f_m(w) = B_m(w)'c_m"] * bool(effects.further)
        definitions += ["Σ_k a_k = 0"] * (self.loss.q > 1)
        return Statement(
            title="Joint stage",
            objective=[f"Σ_i w_i {formula}", "Σ_j ‖R_j c_j‖² / 2"],
            unknowns="a, " * (self.loss.q > 1) + "c" + ", β" * bool(data.z_names),
            definitions=definitions,
            sizes=", ".join(sizes),
            user=self._shown,
        )


class JointFit(SplineCurves):
    """The solution of a `JointStage`. It gives ``baseline(u)`` and ``varying_coef(u)``.

    Attributes
    ----------
    stage : JointStage
    beta : ndarray of shape (p,)
    intercepts : ndarray of shape (q,)
        The levels' offsets from the baseline.
    variables : dict
        The value of each variable of ``stage.problem()``, by name.
    df : dict
        Each effect's degrees of freedom, before any constraint.
    duals : list of ndarray or None
        The dual values of the constraints, in their order and in the user's units.
    solver : str
        The solvers that served.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> data = ck.Data(y, X.u, x=X[["x1", "x2"]], z=X[["z1", "z2", "z3"]])
    >>> fit = ck.JointStage(data).solve()
    >>> max(fit.df, key=fit.df.get)  # the curve that is sin(6πu)
    'x1'
    """

    def __init__(
        self,
        stage: JointStage,
        joint: JointProblem,
        solution: Point,
        stats: SolveStats,
        duals: list[Array] | None = None,
    ) -> None:
        super().__init__(stage.data, stage.loss, joint.smoothness, solution, stats)
        self.stage = stage
        self.intercepts = solution.offsets
        row = np.r_[solution.offsets[stage.loss.used_levels], solution.coefficients]
        self.variables: dict[str, Array] = joint.layout.split(row)
        self._joint = replace(
            joint, constraints=frozen(joint.constraints), terms=frozen(joint.terms)
        )
        self._duals = duals

    @cached_property
    def duals(self) -> list[Array] | None:
        """An array for each constraint: how fast the objective falls as it is relaxed."""
        return self._joint.duals(self.solution) if self._duals is None else self._duals

    def __repr__(self) -> str:
        freedom = ", ".join(f"{name} {value:.1f}" for name, value in self.df.items())
        return f"JointFit(df: {freedom}; {self.solver})"
