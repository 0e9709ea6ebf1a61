"""The joint stage: every effect and the linear coefficients, in one problem."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import cvxpy as cp

from ..additive._layout import STAGE, JointLayout, level_shares
from ..additive._problem import JointProblem
from ..additive._rows import Point
from ..additive._smoothness import (
    choose_shrinkage,
    choose_smoothness,
    first_pieces,
    without_shrinkage,
)
from ..additive._solution import Solution
from ..atoms._traits import level_place, read_slopes
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._design import Design
from ..effects._list import Effects, columns_read, read_effects, split_by_index
from ..effects._shapes import ShapeArgument
from ..effects.curve import Curve
from ..effects.effect import Effect
from ..errors import ParameterError
from ..problems._regression import validate_loss
from ..problems._user_terms import UserTerms, as_list
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..support._arguments import instance, is_number, one_of, positions
from ..support._frozen import frozen
from ..support._identification import require_determined
from ..support._stats import Array
from ..support._types import Column, Constraints, SolverName, SolverOptions, Terms
from ._edited import Issued
from ._refusals import refuse
from ._statement import StageBase, Statement, counted, loss_of

__all__ = ["JointFit", "JointStage", "LevelFit"]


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
    slopes : "common", "shrunk" or "separate", default "common"
        With ``"shrunk"`` each level has its own effects and ``β``, and further roughness penalties
        hold them near the shared ones. ``"separate"`` leaves those out, and needs linear data. The
        problem's variables are then ``level_coef`` of shape (q, p), and ``level_effects``, which
        has each level's intercept or spline coefficients. Constraints and terms may also ask for
        ``quantiles``, each row's fit at each level, as (n, q). All the other names stand for the
        mean over the levels. A ``shape`` holds at every level. The result is a `LevelFit`.
    rounding : float or "auto", default "auto"
        A check loss becomes the `SmoothedQuantile` of this width. With 0 it keeps its corners,
        and is solved through cvxpy. With separate slopes, ``"auto"`` is 0.
    constraints, terms : callable or list of callables, optional
        Give cvxpy constraints, or convex terms to add to the objective. They get the variables
        that they name, in the user's units. ``u`` is a grid of ``G`` index values, four to a
        piece. On it ``baseline`` has the shape (G,) and ``alpha`` the shape (d, G), so that
        ``alpha[0]`` or ``alpha["x1"]`` is one curve. Their derivatives are ``baseline_slope``,
        ``slope``, ``baseline_curvature`` and ``curvature``. There are also ``beta``, the offsets
        ``intercepts``, and the problem's own variables ``baseline_coef``, ``alpha_coef``,
        ``smooth_coef`` and, for random effects, ``group_coef``. ``fitted`` and ``residuals`` are as
        in `RefitStage`. A single argument with another name gets ``alpha``.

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

    _public = "data loss slopes spline"

    def __init__(
        self,
        data: Data,
        loss: Loss | None = None,
        spline: Spline | None = None,
        *,
        shape: ShapeArgument = None,
        smooth: Column | Sequence[Column] | None = None,
        effects: Sequence[Effect | str] | None = None,
        slopes: Literal["common", "shrunk", "separate"] = "common",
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
        self.loss = validate_loss(CompositeQuantile() if loss is None else loss, len(data.y), STAGE)
        self.slopes = read_slopes(slopes, self.loss)
        if slopes == "common" and not self.data.has_effects:
            raise ParameterError(
                'A joint stage needs an index or effects, or slopes="shrunk"; for a linear model '
                "with common slopes use RefitStage(data, loss=...)."
            )
        refuse({"separate": slopes == "separate", "one problem for curves": self.data.has_effects})
        require_determined(self.data)
        self._effects = Effects.of(self.data, given, self.spline, shape)
        if not (is_number(rounding) and float(rounding) >= 0):
            one_of("rounding", rounding, ["auto"], "a number of 0 or more")
        self._width = None if isinstance(rounding, str) else float(rounding)
        if slopes == "separate" and self._width is None:
            self._width = 0.0
        self._constraints = constraints
        self._terms = terms
        self._shown = self._tried_functions()
        self._issued = Issued(STAGE)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if tuned := vars(self).pop("_tuned", None):  # up to release 0.3.0: the problem and a start
            self.joint = tuned[0]

    def _tried_functions(self) -> UserTerms:
        """Try the user's functions, so that a mistake shows at once. Add the effects' own."""
        layout, constraints, terms = self.first_layout(), self._constraints, self._terms
        layout.user_terms(constraints, terms).need_intercepts(self.loss.used_levels)
        return layout.user_terms(constraints, terms, with_effects=True)

    @cached_property
    def joint(self) -> JointProblem:
        """The problem, with its smoothness chosen. It is not part of the API."""
        data, loss, width = self.data, self.loss, self._width
        if self.slopes == "common":
            smoothness, _ = choose_smoothness(data, loss, self._effects, self.spline, width)
        else:
            assert isinstance(loss, CompositeQuantile)
            data, smoothness, _ = (
                choose_shrinkage(data, loss, self._effects, self.spline, None, width)
                if self.slopes == "shrunk"
                else without_shrinkage(data, loss, width)
            )
        user = self._constraints, self._terms
        return JointProblem(data, loss, smoothness, *user, rounds_corners=width != 0)

    def problem(self) -> cp.Problem:
        """Give the problem, with its variables in the user's units."""
        self.refuse_idle_methods(solving=False)
        return self._issued.problem(self.joint.regression())

    def solve(
        self, solver: SolverName = "auto", solver_options: SolverOptions = None
    ) -> JointFit | LevelFit:
        """Solve with ``"auto"``, or a cvxpy solver and its options.

        ``"auto"`` is Newton's method on the splines' band structure. It needs cvxpy only for terms,
        for constraints that bind, and for a loss that is not smooth.

        A function that takes a `LinearProgramme` and gives its solution is a solver too, for a
        check loss with ``rounding=0`` and ``Spline(roughness=0)``.
        """
        self.refuse_idle_methods(solving=True)
        choice = SolverChoice(solver, solver_options)
        stats = SolveStats()
        fit = self.fit_at(self.joint.solve(choice, stats), stats)
        fit.warn_if_unsupported()
        return fit

    def result(self, problem: cp.Problem) -> JointFit | LevelFit:
        """Turn this stage's Problem, edited and solved, into a result."""
        joint = self.joint
        solved = self._issued.read(problem, joint.layout)
        return self.fit_at(joint.from_row(solved.row), SolveStats({solved.solver}), solved.duals)

    # The rest serves the package itself, and is not part of the API.

    @classmethod
    def around(
        cls, joint: JointProblem, spline: Spline, effects: Effects, slopes: Any
    ) -> JointStage:
        """The stage of a problem that the estimator has built."""
        stage = cls.__new__(cls)
        stage.data, stage.loss, stage.spline = joint.data, joint.given_loss, spline
        stage.slopes, stage._effects, stage._issued = slopes, effects, Issued(STAGE)
        stage._width = None if joint.rounds_corners else 0.0
        stage._constraints, stage._terms = joint.constraints, joint.terms
        stage._shown = joint.layout.user_terms(joint.constraints, None, joint.at_each_level, True)
        stage.joint = joint
        return stage

    def first_layout(self) -> JointLayout:
        """The variables, before the curves' pieces are chosen."""
        data = self.data
        design = Design.of(self._effects, data, first_pieces(data, self._effects, self.spline))
        shares = None if self.slopes == "common" else level_shares(self.loss)
        return JointLayout.of(design, data, self.loss.q, shares)

    def fit_at(
        self, point: Point, stats: SolveStats, duals: list[Array] | None = None
    ) -> JointFit | LevelFit:
        """Give the result that has this solution."""
        kind = JointFit if self.slopes == "common" else LevelFit
        return kind(self, self.joint, self._effects, point, stats, duals)

    def with_functions(self, constraints: Constraints, terms: Terms) -> JointStage:
        """Give the stage with further constraints and terms."""
        changed = copy(self)
        changed._constraints = as_list(self._constraints) + as_list(constraints)
        changed._terms = as_list(self._terms) + as_list(terms)
        changed._shown = changed._tried_functions()
        if "joint" in vars(self):  # the smoothness does not depend on them
            changed.joint = replace(
                self.joint, constraints=changed._constraints, terms=changed._terms
            )
        return changed

    def statement(self) -> Statement:
        data, effects = self.data, self._effects
        has_offsets = self.loss.q > 1 and self.slopes == "common"
        k = "k" * (self.slopes != "common")  # the subscript of whatever each level has of its own
        own = f"_{k}" * bool(k)
        parts = ["y_i", "a_{k}" * has_offsets, f"α_0{k}" + "(u_i)" * data.has_index]
        parts += [f"x_i'α{own}(u_i)" * bool(data.x_names)]
        parts += [f"Σ_m f_m{k}(w_im)" * bool(effects.further), f"z_i'β{own}" * bool(data.z_names)]
        formula, loss = loss_of(self.loss, " − ".join(filter(None, parts)))
        if self.loss.is_check_loss and self._width != 0:
            loss += " with rounded corners"
        curves = sum(isinstance(each, Curve) for each in effects.values())
        sizes = [counted(len(data.y), "row"), *[counted(curves, "cubic spline")] * bool(curves)]
        sizes += [name for name in effects if not isinstance(effects[name], Curve)]
        sizes += [counted(len(data.z_names), "linear column"), loss]
        sizes += [f"{name} {shape}" for name, shape in effects.shapes.items()]
        definitions = [f"α_j{k}(u) = B(u)'c_j{k}"] * data.has_index
        definitions += [f"f_m{k}(w) = B_m(w)'c_m{k}"] * bool(effects.further)
        definitions += ["Σ_k a_k = 0"] * has_offsets
        roughness = ["Σ_j ‖R_j c_j‖² / 2"] * (self.slopes == "common")
        if self.slopes == "shrunk":
            roughness = ["Σ_l ‖R_l θ_l‖² / 2"]
            definitions += ["(c_k, β_k) = Σ_l g_l(τ_k) θ_l"]
        return Statement(
            title="Joint stage",
            objective=[f"Σ_i w_i {formula}", *roughness],
            unknowns="a, " * has_offsets + f"c{own}" + f", β{own}" * bool(data.z_names),
            definitions=definitions,
            sizes=", ".join(sizes),
            user=self._shown,
        )


class _StageSolution(Solution):
    """What `JointFit` and `LevelFit` share."""

    _public = "at_level baseline beta df duals intercepts lam level_coef path quantiles rule"
    _public += " smooth_term solver stage variables varying_coef"

    def __init__(
        self,
        stage: JointStage,
        joint: JointProblem,
        effects: Effects,
        point: Point,
        stats: SolveStats,
        duals: list[Array] | None = None,
    ) -> None:
        super().__init__(joint.data, stage.loss, effects, joint.smoothness, point, stats)
        self.stage = stage
        self.variables: dict[str, Array] = joint.layout.split(joint.to_row(point))
        functions = {"constraints": frozen(joint.constraints), "terms": frozen(joint.terms)}
        self._joint = replace(joint, **functions)
        self._duals = duals

    @cached_property
    def duals(self) -> list[Array] | None:
        """An array for each constraint: how fast the objective falls as it is relaxed."""
        return self._joint.duals(self.point) if self._duals is None else self._duals


class JointFit(_StageSolution):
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

    @property
    def intercepts(self) -> Array:
        """The levels' offsets from the baseline."""
        return self.point.offsets

    def __repr__(self) -> str:
        freedom = ", ".join(f"{name} {value:.1f}" for name, value in (self.df or {}).items())
        return f"JointFit(df: {freedom}; {self.solver})"


class LevelFit(_StageSolution):
    """The solution of a `JointStage` whose levels have their own slopes.

    Its ``baseline(u)`` and ``varying_coef(u)`` are the mean over the levels.

    Attributes
    ----------
    stage : JointStage
    level_coef : ndarray of shape (q, p)
    beta : ndarray of shape (p,)
        The mean of ``level_coef``, with the loss's weights.
    quantiles : ndarray of shape (n, q)
        Each row's fit at each level. They are not sorted, so they show any crossing.
    variables, duals, solver
        As in `JointFit`.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> z, e = np.random.default_rng(0).uniform(size=(2, 500))
    >>> data = ck.Data(z * e, z=z)  # the slope at each level is that level
    >>> stage = ck.JointStage(data, ck.CompositeQuantile(3), slopes="shrunk")
    >>> np.diff(stage.solve().level_coef[:, 0]) > 0.2
    array([ True,  True])
    """

    def at_level(self, tau: float) -> Solution:
        """One level's ``baseline(u)``, ``varying_coef(u)`` and ``beta``."""
        return self.on_level(level_place(self.loss, tau))

    @cached_property
    def quantiles(self) -> Array:
        """Each row's fit at each level."""
        return self.fits(self.data.predictors(self.data.given_rows))

    def __repr__(self) -> str:
        return f"LevelFit({self.q} levels, {self.stage.slopes}; {self.solver})"
