"""The additive estimator: every effect, ``β`` and any slopes by level, in one problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy.special import stdtrit

from ..additive._layout import estimators_constraints
from ..additive._path import ColumnSelection, CurveSelection, select
from ..additive._problem import JointProblem
from ..additive._rows import Point
from ..additive._smoothness import (
    Smoothness,
    choose_shrinkage,
    choose_smoothness,
    without_shrinkage,
)
from ..additive._solution import Solution
from ..atoms._sums import candidates_of, variables_of, with_lam
from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..effects._design import LINEAR
from ..effects.curve import Curve
from ..problems._expressions import ByColumn
from ..problems._groups import LeastSquares, NormalEquations
from ..problems._user_terms import ROW_NAMES, argument_names, as_list, asks_for_frame, taking
from ..selection._path import Path
from ..solvers._solver import SolveStats
from ..stages.refit import RefitStage
from ..support._algebra import block_diag, consecutive, smoothing_bias, with_ridge
from ..support._arguments import generator
from ..support._columns import Predictors
from ..support._folds import held_out_rows
from ..support._records import from_plain, to_plain
from ..support._stats import MOST_LEVERAGE, Array
from ..support._types import Constraints
from ._fit import Fit, GroupInfluence, Influence, Leverage, Names, State
from ._settings import Settings
from ._stages import Stages, refit_and_select, refit_stage, screened

_STEPS = 3  # points to a piece, between which straight lines follow a curve well


def fit_additive(
    data: Data, settings: Settings, earlier: Smoothness | None = None
) -> "AdditiveFit":
    """Choose the smoothness unless it is known, solve, and select.

    ``earlier`` was chosen for the same rows under other weights.
    """
    loss, effects, spline, penalty = (
        settings.loss,
        settings.effects,
        settings.spline,
        settings.penalty,
    )
    is_shrunk, start = settings.slopes == "shrunk", None
    if settings.smoothness is None:
        if settings.slopes == "separate":
            assert isinstance(loss, CompositeQuantile)
            data, smoothness, start = without_shrinkage(data, loss, None)
        elif is_shrunk:
            assert isinstance(loss, CompositeQuantile)
            data, smoothness, start = choose_shrinkage(data, loss, effects, spline, settings.spread)
        else:
            first = screened(data, settings)
            smoothness, start = choose_smoothness(first, loss, effects, spline, earlier=earlier)
        settings = replace(settings, smoothness=smoothness)

    # Common slopes are selected by the paper's stages, with the joint fit as their pilot. Those
    # cannot move the curves, so constraints on the rows must be met by the pilot first.
    stages, on_beta = Stages(), settings.beta_constraints
    is_active = penalty is not None and bool(data.z_names or variables_of(penalty))
    if is_active and not (is_shrunk or settings.is_joint):
        pilot = solve_joint(problem_of_pilot(data, settings), settings, start)
        stages = refit_and_select(data, settings, pilot)

    if stages.selection is None:
        joint = joint_problem(data, settings, on_beta)
    else:
        joint, start = problem_of_curves(data, settings, stages.beta), None
    solution, of_curves, of_columns = solve_joint(joint, settings, start), None, None
    folds = partial(data.draw_folds, generator(settings.random_state))
    if (on_curves := settings.curve_penalty) is not None:
        solution, of_curves, _ = select(joint, solution, on_curves, True, settings.choice, folds)
    if stages.selection is not None:
        kept = stages.beta != 0
        solution = solution.with_linear(data.with_linear(kept), stages.beta[None, kept])
    elif is_active:
        joint = joint_problem(data, replace(settings, smoothness=solution.smoothness), on_beta)
        solution, own, of_columns = select(joint, solution, penalty, False, settings.choice, folds)
        if of_curves is not None and own is not None:
            own = replace(of_curves, structure=of_curves.structure | own.structure, edf=own.edf)
        of_curves = own or of_curves
    return AdditiveFit(
        data=data,
        settings=settings,
        stages=stages,
        solution=solution,
        of_curves=of_curves,
        of_columns=of_columns,
    )


def joint_problem(data: Data, settings: Settings, on_beta: Constraints) -> JointProblem:
    """The problem in which the estimator's constraints hold, with shrunk slopes at each level."""
    assert settings.smoothness is not None
    smoothness, is_common = settings.smoothness.on(data), settings.smoothness.functions is None
    used = settings.loss.used_levels if is_common else np.ones(1, bool)
    own = estimators_constraints(smoothness.design, data, used, on_beta, settings.curve_constraints)
    if is_common:
        return JointProblem(data, settings.loss, smoothness, own)
    rounds = settings.slopes == "shrunk"
    return JointProblem(data, settings.loss, smoothness, at_each_level=own, rounds_corners=rounds)


def problem_of_pilot(data: Data, settings: Settings) -> JointProblem:
    """The problem that comes before the refit and the selection."""
    on_rows = settings.row_constraints and settings.pilot_columns is None
    on_beta = settings.beta_constraints if on_rows else None
    return joint_problem(screened(data, settings), settings, on_beta)


def problem_of_curves(data: Data, settings: Settings, beta: Array) -> JointProblem:
    """The problem that comes after them, for ``y − z'β``."""
    on_rows = as_list(settings.beta_constraints) if settings.row_constraints else []
    on_beta = [_with_fixed_beta(each, data, beta) for each in on_rows]
    return joint_problem(data.without_linear(beta), settings, on_beta)


def solve_joint(joint: JointProblem, settings: Settings, start: Point | None = None) -> Solution:
    """Solve with the model's own solver."""
    stats = SolveStats()
    point = joint.solve(settings.choice, stats, start)
    return Solution(joint.data, settings.loss, settings.effects, joint.smoothness, point, stats)


def _with_fixed_beta(function: Callable[..., Any], data: Data, beta: Array) -> Callable[..., Any]:
    """Rewrite one of ``beta_constraints`` for a fit of the curves alone, to ``y − z'β``."""
    linear_part = (data.z @ beta)[data.given_rows]
    fixed = ByColumn(cp.Constant(beta), "beta", data.z_names)

    def constraints(fitted: Any, residuals: Any, X: Any = None) -> list[cp.Constraint]:
        values = {"fitted": fitted + linear_part, "residuals": residuals}
        values |= {} if X is None else {"X": X}
        built = as_list(function(*(values.get(name, fixed) for name in argument_names(function))))
        return [each for each in built if each.variables()]  # the selection has met the others

    return taking(constraints, [*ROW_NAMES, *["X"] * asks_for_frame(function)])


@dataclass(frozen=True, kw_only=True)
class AdditiveFit(Fit):
    """A `Solution` on the columns and the curves that are left in the model."""

    solution: Solution
    of_curves: CurveSelection | None = None
    of_columns: ColumnSelection | None = None
    level_of: "AdditiveFit | None" = None  # the whole fit, if this one reads a single level

    @cached_property
    def kept(self) -> Array:
        names = set(self.solution.data.z_names)
        return np.array([name in names for name in self.data.z_names], bool)

    @property
    def level_betas(self) -> Array:
        betas = np.zeros((self.solution.q, len(self.kept)))
        betas[:, self.kept] = self.solution.level_coef
        return betas

    @property
    def beta(self) -> Array:
        beta = np.zeros(len(self.kept))
        beta[self.kept] = self.solution.beta
        return beta

    def quantiles(self, rows: Predictors) -> Array:
        solution = self.solution
        return solution.fits(rows.keeping(self.kept)) + solution.point.offsets

    def centre(self, rows: Predictors) -> Array:
        return self.solution.centre(rows.keeping(self.kept))

    def levels_on(self, data: Data) -> Array:
        return self.solution.levels_on(data.with_linear(self.kept))

    def value(self, name: str, values: Sequence[Array], derivative: int = 0) -> Array:
        return self.solution.effect_at(name, values, derivative)

    def index_curves(self, u: Array) -> Array:
        return self.solution.index_curves(u)

    def intercepts(self, u: Array) -> Array:
        return self.solution.intercepts_at(u)

    def supported(self, u: Array) -> Array:
        return np.column_stack([self.solution.supported(n, u) for n in self.effects.index_curves])

    def holds_intercept(self, name: str) -> bool:
        return bool(self.solution.design.terms[name].intercept.any())

    def shown_points(self, name: str, count: int) -> list[Array]:
        if name in self.effects.index_curves:
            return super().shown_points(name, count)
        effect = self.solution.design.terms[name].effect
        return effect.shown_points(count, *self.columns_of(name)[0])

    @property
    def points(self) -> Array:
        """Rising index values, between which straight lines follow the curves well."""
        baseline = next(iter(self.solution.design.terms.values())).effect
        return baseline.bsplines.grid(_STEPS) if isinstance(baseline, Curve) else np.zeros(1)

    @property
    def pieces(self) -> list[int]:
        """Those of each curve."""
        effects = (term.effect for term in self.solution.design.terms.values())
        return [each.bsplines.pieces for each in effects if isinstance(each, Curve)]

    @property
    def resolution(self) -> float:
        return self.data.bulk_span / (0.4 * max(self.pieces))

    @property
    def structure(self) -> dict[str, str]:
        return {} if self.of_curves is None else self.of_curves.structure

    @property
    def curve_path(self) -> Path | None:
        return None if self.of_curves is None else self.of_curves.path

    @property
    def selection(self) -> Any:
        return self.of_columns or self.stages.selection

    @property
    def chosen_penalty(self) -> Any:
        if (own := self.of_columns) is None:
            return super().chosen_penalty
        return with_lam(candidates_of(self.settings.penalty)[own.candidate], own.lam)

    @property
    def shrunk_columns(self) -> Array:
        return super().shrunk_columns if self.of_columns is None else self.of_columns.shrunk

    @cached_property
    def edf(self) -> dict[str, float] | None:
        if self.level_of is not None:
            return self.level_of.edf
        found = {} if self.of_curves is None else self.of_curves.edf
        if not found.keys() >= self.effects.keys():
            rest = self.data.without_linear(self.beta)  # a curve's count leaves the columns out
            rest = self.solution.data if self.is_by_level else rest
            smoothness = self.solution.smoothness.on(rest)
            found = smoothness.edf(smoothness.rows(rest, self.settings.loss)) | found
        return {name: found[name] for name in self.effects} or None

    @property
    def group_sd(self) -> dict[str, float]:
        return self.solution.group_sd

    @property
    def group_correlation(self) -> Array:
        return self.solution.smoothness.correlation

    def new_group_halfwidth(self, rows: Predictors, taus: Array, excluded: Names) -> Array:
        if not (variances := self.solution.smoothness.groups):
            return super().new_group_halfwidth(rows, taus, excluded)
        new = self.solution.group_columns(rows, excluded)[1]
        new *= np.sqrt([each.unseen for each in variances])
        quantiles = np.array([stdtrit(each.df, taus) for each in variances])
        return np.sqrt(np.maximum((new @ self.group_correlation * new) @ quantiles**2, 0))

    @property
    def residual_scale(self) -> float:
        own = self.solution.smoothness
        scale = own.variance**0.5 if self.settings.loss.is_squared_error else own.noise.scale
        return float(scale / np.sqrt(own.row_weight))

    @property
    def solvers(self) -> dict[str, str]:
        last = "joint" if self.stages.selection is None else "curves"
        return self.stages.solvers | {last: self.solution.solver}

    @property
    def duals(self) -> list[Array] | None:
        settings, functions = self.settings, as_list(self.settings.beta_constraints)
        if self.selection or self.is_by_level or not (functions or self.data.z_names):
            return super().duals
        joint = joint_problem(
            self.data, replace(settings, smoothness=self.solution.smoothness), functions
        )
        return joint.duals(self.solution.point, len(functions))

    @cached_property
    def profile(self) -> RefitStage:
        if self.stages.refit is not None:
            return self.stages.refit.stage
        solution = self.solution
        rows = self.level_betas[: len(solution.shares)]
        pilot = solution.with_linear(self.data, rows) if self.effects else None
        return refit_stage(self.data, self.settings, pilot)

    def warn_if_undetermined(self) -> None:
        """Warn of curves without support, and of linear columns that the curves nearly absorb."""
        self.solution.warn_if_unsupported()
        if self.data.z_names and self.effects:
            _ = self.profile  # whose stage checks its design

    @property
    def whole(self) -> "AdditiveFit":
        return self.level_of or self

    def at_level(self, place: int) -> Fit:
        if not self.is_by_level:
            return self
        return replace(
            self, solution=self.solution.on_level(place), level=place, level_of=self.whole
        )

    # How the rows move it

    def unconstrained(self, solution: Solution, smoothness: Smoothness) -> Solution:
        """Solve again from a solution, without any shape, constraint or cvxpy penalty."""
        plain = self.settings.plain()
        joint = JointProblem(solution.data, plain.loss, smoothness, is_free=True)
        return solve_joint(joint, plain, joint.in_working_units(solution.point))

    @cached_property
    def for_intervals(self) -> "AdditiveFit":
        """The unconstrained fit with weaker penalties, on which intervals and bands are centred."""
        solution = self.solution
        if self.level_of is not None:
            solution = self.level_of.for_intervals.solution.on_level(self.level or 0)
        elif self.is_by_level:
            solution = self.unconstrained(solution, solution.smoothness.for_intervals())
        else:  # β is held, since it has next to no smoothing bias
            rest = solution.with_linear(self.data.without_linear(self.beta), np.empty((1, 0)))
            rest = self.unconstrained(rest, rest.smoothness.for_intervals())
            solution = rest.with_linear(solution.data, solution.beta[None])
        return replace(self, solution=solution)

    def _least_squares(self, curvature: Array | None = None) -> LeastSquares:
        """The equations that the shared effects have, to first order."""
        data, smoothness = self.solution.data, self.solution.smoothness
        weights = data.weights if curvature is None else data.weights * curvature.sum(axis=1)
        groups = smoothness.penalised(smoothness.design.groups(data), 1 / smoothness.row_weight)
        return LeastSquares(smoothness.design.matrix(data), groups, weights)

    @property
    def _penalty(self) -> Array:
        """The penalty that goes with those equations."""
        return self.solution.smoothness.penalty() / self.solution.smoothness.row_weight

    @cached_property
    def leverage(self) -> Leverage:
        fit = self._least_squares()
        inverse = fit.inverse(self._penalty)
        hat, of_groups = inverse @ fit.gram, fit.group_edf(inverse)
        ratio = (np.vdot(hat, hat.T) + of_groups @ of_groups) / (np.trace(hat) + of_groups.sum())
        own = self.data.precision * fit.leverages(inverse)
        return Leverage(np.zeros(len(own)), own, min(float(ratio), 1.0))  # one map holds β too

    @property
    def score_variance(self) -> float:
        return self.solution.smoothness.variance / self.solution.smoothness.row_weight

    @cached_property
    def _posterior(self) -> tuple[NormalEquations, Array]:
        """The working equations, and the inverse of their matrix under the bands' penalties."""
        smoothness = self.solution.smoothness
        fit = smoothness.rows(self.solution.data, self.settings.loss).equations
        penalty, linear = smoothness.for_intervals().penalty(), smoothness.design.places[LINEAR]
        penalty[linear, linear] += self.prior_rows * np.eye(linear.stop - linear.start)
        return fit.without_design(), fit.inverse(penalty)

    def variances(self, rows: Predictors, excluded: Names) -> Array:
        solution, (equations, inverse) = self.solution, self._posterior
        new = solution.data.with_rows(rows.keeping(self.kept))
        has_groups = any(name not in excluded for name in self.effects.random)
        of_groups = solution.group_columns(rows, excluded)[0] if has_groups else None
        design = solution.design.matrix(new, excluded=excluded)
        return equations.variances(inverse, design, of_groups) * solution.smoothness.row_weight

    def least_squares_residuals(self, responses: Array) -> Array:
        """Those of the same model, under the same penalties, for each column of other responses."""
        fit = self._least_squares()
        return responses - fit.fit(*fit.coefficients(fit.moments(responses), self._penalty))

    def influence(self, curvature: Array | None) -> Influence:
        """The columns of ``D (D'fD + S)⁻¹`` that belong to ``β``."""
        every = self.coefficient_influence(curvature, for_intervals=self.is_by_level)[0]
        design = self.solution.design
        picks = np.kron(self.function_shares, np.eye(design.size)[design.places[LINEAR]]).T
        readouts = [each @ picks for each in every.readouts[: len(self.function_shares)]]
        groups = every.groups and every.groups._replace(weights=every.groups.weights @ readouts[0])
        weights = [rows @ each for rows, each in zip(every.designs, readouts, strict=False)]
        return Influence.of_weights(weights, groups)

    @property
    def function_shares(self) -> Array:
        """The weight of each function of the level in this fit's coefficients."""
        functions = self.solution.smoothness.functions
        return np.ones(1) if functions is None else self.solution.shares @ functions

    def coefficient_influence(self, curvature: Any, for_intervals: bool) -> tuple[Influence, float]:
        """That on every function's coefficients, perhaps under the bands' weaker penalties.

        Returns the degrees of freedom of the shared effects too.
        """
        smoothness, fit = self.solution.smoothness, self._least_squares(curvature)
        smoothness = smoothness.for_intervals() if for_intervals else smoothness
        design, count, size = smoothness.design, len(smoothness.roots), smoothness.design.size
        penalty = block_diag(*map(smoothness.penalty, range(count))) / smoothness.row_weight
        designs = [fit.rows(eliminated=not j) for j in range(count)]  # groups act on the first

        blocks = np.zeros((count, size, count, size))
        blocks[0, :, 0] = fit.gram
        for first, second in list(combinations_with_replacement(range(count), 2))[1:]:
            products = smoothness.functions[:, [first, second]].prod(axis=1)  # type: ignore[index]
            weights = self.data.weights * (curvature @ products)
            own = designs[first].gram(weights, designs[second])
            blocks[first, :, second], blocks[second, :, first] = own, own.T
        gram = blocks.reshape(penalty.shape)
        inverse = np.linalg.inv(with_ridge(gram + penalty))
        readouts = np.vsplit(inverse @ block_diag(*[design.to_user.T] * count), count)
        if not self.is_by_level:  # the baseline is the mean of the levels, which errs otherwise
            designs.append(designs[0].column(1 / self.data.n))
            readouts.append(design.intercept[None])

        def bias(meat: Array) -> Array:
            places = consecutive([term.size for term in design.terms.values()] * count)
            own = smoothing_bias(inverse, gram, meat[: len(gram), : len(gram)], penalty, places)
            return np.pad(own, (0, len(meat) - len(gram)))

        groups = self._group_influence(fit, inverse[:size, :size])
        return Influence(designs, readouts, groups, bias), float(
            np.vdot(inverse[:size], gram[:size])
        )

    def _group_influence(self, fit: LeastSquares, inverse: Array) -> GroupInfluence | None:
        if fit.groups is None:
            return None
        design, weights = self.solution.design, fit.group_influence
        root = np.sqrt(self.score_variance) * fit.groups.penalty_power(-0.5)
        leverages = np.minimum(np.einsum("ij,ij->i", weights @ inverse, fit.shifts), MOST_LEVERAGE)
        estimates = design.groups_to_user(inverse=True) @ self.solution.point.groups
        lowest, highest = np.full((2, len(weights)), [[self.data.n_clusters], [-1]])
        if (clusters := self.data.clusters) is not None:
            members = fit.groups.matrix.tocoo()
            np.minimum.at(lowest, members.col, clusters[members.row])
            np.maximum.at(highest, members.col, clusters[members.row])
        edf = fit.group_edf(inverse)
        return GroupInfluence(
            weights,
            root,
            estimates / np.sqrt(1 - leverages),
            np.where(lowest == highest, lowest, -1),
            [(own, float(edf[own] @ edf[own])) for own in design.group_places.values()],
        )

    def group_variances(self, name: str, labels: Array) -> Array:
        """Henderson's (1975) error variances of some groups' effects; a new group's is σ²."""
        design, fit = self.solution.design, self._least_squares()
        picks: Any = design.terms[name].effect.basis(labels)
        readout = picks @ design.groups_to_user()[design.group_places[name]]
        variances = fit.group_covariances(fit.inverse(self._penalty), readout, readout)
        to_user = design.group_to_user[list(design.group_places).index(name)]
        to_user = to_user * [each.deviation for each in self.solution.smoothness.groups]
        new = to_user @ self.group_correlation @ to_user
        return np.where(picks.data > 0, variances * self.score_variance, new)

    def held_out(self, folds: Array, anchored: bool) -> Array:
        solution = self.solution
        joint = JointProblem(solution.data, solution.loss, solution.smoothness)
        without = joint.without_rows(solution.point)

        def predict(held: Array) -> Array:
            fold = solution.changed(solution.data, solution.smoothness, without(held))
            return fold.fits(solution.data.predictors(held)) + fold.point.offsets.mean()

        return held_out_rows(predict, folds, n_jobs=1, label="held-out residuals")

    def leave_one_out(self, columns: Array) -> Array:
        betas = self.level_betas[: len(self.solution.shares), columns]
        return self.solution.with_linear(self.data.with_linear(columns), betas).leave_one_out(
            self.residuals
        )

    def refit(self, noisy_stretch: bool) -> Callable[[Array], Fit]:
        settings = replace(self.settings, n_jobs=None, curve_penalty=None)
        whole = self.settings.smoothness
        assert whole is not None
        settings = replace(settings, smoothness=whole.restricted(self.structure))
        if self.stages.selection is not None:
            settings = replace(settings, penalty=self.stages.selection.held_penalty())
        elif self.of_columns is not None:
            settings = replace(settings, penalty=self.chosen_penalty)
        return partial(_refit, self.data, settings, self.level)

    # Storage

    def state(self) -> State:
        def plain(solution: Solution) -> State:
            return {"point": to_plain(solution.point), "solvers": sorted(solution.stats.solvers)}

        return self.stages.state() | {
            "pilot": self.stages.pilot and plain(self.stages.pilot),
            "solution": plain(self.solution),
            "kept": self.kept,
            "of_curves": to_plain(self.of_curves),
            "of_columns": to_plain(self.of_columns),
        }

    @classmethod
    def from_state(cls, state: State, data: Data, settings: Settings) -> Self:
        """Undo `state`."""

        def solution(own: State, rows: Data, structure: dict[str, str]) -> Solution:
            assert settings.smoothness is not None
            smoothness = settings.smoothness.restricted(structure).on(rows)
            found = from_plain(Point, own["point"]), SolveStats.of(own["solvers"])
            return Solution(rows, settings.loss, settings.effects, smoothness, *found)

        pilot = state["pilot"] and solution(state["pilot"], screened(data, settings), {})
        of_curves = from_plain(CurveSelection, state["of_curves"])
        structure = of_curves.structure if of_curves else {}
        return cls(
            data=data,
            settings=settings,
            stages=Stages.from_state(state, data, settings, pilot),
            solution=solution(state["solution"], data.with_linear(state["kept"]), structure),
            of_curves=of_curves,
            of_columns=from_plain(ColumnSelection, state["of_columns"]),
        )


def _refit(data: Data, settings: Settings, level: int | None, weights: Array) -> Fit:
    """Fit under other weights. A group whose rows count twice is two groups, with two effects."""
    smoothness: Any = settings.smoothness
    if (groups := smoothness.design.groups(data)) is not None:
        members = groups.matrix != 0
        before = np.maximum(data.weights @ members, np.finfo(float).tiny)
        copies = smoothness.group_copies * np.maximum(weights @ members / before, 1e-9)
        smoothness = replace(smoothness, group_copies=copies)
    data = data.changed(weights=weights, units=data.units)
    weaker = replace(settings, smoothness=smoothness.for_intervals())
    if settings.slopes != "common":
        fit = fit_additive(data, weaker)
        return fit if level is None else fit.at_level(level)
    fit = fit_additive(data, replace(settings, smoothness=smoothness))
    if not data.has_index:
        return fit
    if weaker.curve_constraints is None:
        weaker = weaker.plain()
    curves = solve_joint(joint_problem(data.without_linear(fit.beta), weaker, None), weaker)
    return replace(fit, solution=curves.with_linear(fit.solution.data, fit.solution.beta[None]))
