"""Select curves or linear columns of the joint problem, along the path of a penalty."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress
from math import isclose
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..atoms._reweighting import overlap
from ..atoms._sums import candidates_of, parts_of, variables_of
from ..atoms._traits import pulled_in
from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.function_penalty import Penalty
from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import ConvexPenalty, GroupLasso
from ..data import Data
from ..effects._design import LINEAR
from ..effects._list import Effects
from ..errors import ParameterError
from ..problems._layout import Values
from ..problems._regression import Regression
from ..selection._curve_path import CurveCourse, misfit, penalised_curves
from ..selection._path import DECADES, Path, Tunable, asked_rule, choose
from ..selection._penalised import Part, following
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..support._algebra import noise_ratios
from ..support._folds import over_folds
from ..support._stats import Array
from ._candidates import Candidate, column_candidates, curve_candidates, index_of
from ._functions import PenalisedFunction, PenalisedLevels, PenalisedSum
from ._penalised import PenalisedJoint, PenalisedNorms, PenalisedSizes, PenalisedValues
from ._problem import JointProblem
from ._rows import slopes_of
from ._solution import Solution

_BEYOND_BEST = 5  # curves or parts of them, after which no better model is expected
_LONG_STEPS = 3  # to a factor of 10 in λ, for a penalty that has the same fit at many λ
_ALIKE = 1e-5  # residual scales: a difference of coefficients that is a solver's tolerance
_SAME_LOSS = 1e-7  # the same for the loss, relatively
_SPENT = 0.1  # a likelihood ratio against the unpenalised fit, at which the path ends


@dataclass(frozen=True)
class CurveSelection:
    """What a penalty has made of the curves."""

    structure: dict[str, str]  # "zero" or "constant", for each curve that does not vary
    edf: dict[str, float]  # of each term but the random ones; NaN if the penalty does not tell it
    path: Path | None
    candidate: int = 0  # the position of the chosen penalty, among those of any `Tune`


@dataclass(frozen=True)
class ColumnSelection:
    """What the estimator's ``penalty`` has made of the linear columns, in the joint problem."""

    lam: float
    rule: str
    path: Path | None
    shrunk: Array  # marks the kept columns on which the penalty still pulls
    candidate: int = 0


def select(
    joint: JointProblem,
    full: Solution,
    penalty: Any,
    of_curves: bool,
    choice: SolverChoice,
    draw_folds: Callable[[], Array],
) -> tuple[Solution, CurveSelection | None, ColumnSelection | None]:
    """Solve with a ``penalty``, or with a ``curve_penalty``. ``full`` is the solution without.

    The solution that it gives lacks the columns and the curves that were dropped.
    """
    courses = [
        JointCourse(joint, full, each, of_curves, choice, full.stats)
        for each in candidates_of(penalty)
    ]
    is_idle = not courses[0].problem.candidates or courses[0].penalty.lam == 0
    if of_curves and is_idle and len(courses) == len(parts_of(penalty)) == 1:
        return full, None, None
    place, lam, rule, path = choose(courses, draw_folds)
    course, design = courses[place], full.design
    step = course.step(lam)
    solution = course.solution(step.fit)

    curves = None
    if kinds := {c.name: c.kind(step.fit) for c in course.problem.candidates if not c.columns}:
        structure = {name: ("zero", "constant")[kind] for name, kind in kinds.items() if kind < 2}
        shares = step.edf[course.problem.working.patterns.shape[1] :].reshape(-1, design.size)
        edf = {name: float(shares[:, own].sum()) for name, own in design.places.items()}
        edf = {name: edf[name] for name in edf if name not in design.group_places}
        curves = CurveSelection(structure, edf, path if of_curves else None, place * of_curves)
        solution = solution.restricted(structure)
    if of_curves:
        return solution, curves, None
    kept = np.count_nonzero(solution.level_coef, axis=0) > 0
    shrunk = course.problem.is_shrunk(lam)[index_of(joint, LINEAR)].any(axis=0) & kept
    slopes = solution.level_coef[: len(solution.shares), kept]
    solution = solution.with_linear(joint.data.with_linear(kept), slopes)
    return solution, curves, ColumnSelection(lam, rule, path, shrunk, place)


def _on_curves(joint: JointProblem, effects: Effects, penalty: Any) -> list[Candidate]:
    """The curves that a curve penalty acts on."""
    names = list(effects.selectable)
    penalised = penalised_curves(penalty, effects)
    if isinstance(penalty, CurveLasso):  # a curve whose bounds keep it from 0 always stays
        penalised &= [shape.low <= 0 <= shape.high for shape in map(effects.shape, names)]
    return curve_candidates(joint, list(compress(names, penalised)), isinstance(penalty, Structure))


def _problem_of_part(
    joint: JointProblem,
    full: Solution,
    scale: float,
    penalty: Any,
    of_curves: bool,
    choice: SolverChoice,
    stats: SolveStats,
) -> PenalisedJoint:
    """Find what one penalty acts on, and the kind of problem that it makes."""
    kind: type[PenalisedJoint]
    names = joint.data.z_names
    if asked := variables_of(penalty, joint.smoothness.functions is not None and not of_curves):
        kind = PenalisedFunction if isinstance(penalty, Penalty) else PenalisedLevels
        candidates = column_candidates(joint, [[j] for j in range(len(names)) if not of_curves])
        if of_curves or asked - {"beta", "level_coef", "intercepts", "X"}:
            live = [n for n in full.effects.selectable if full.design.terms[n].size > 1]
            candidates += curve_candidates(joint, live, splits=False)
    elif of_curves:
        kind = PenalisedValues if isinstance(penalty, ConvexPenalty) else PenalisedNorms
        candidates = _on_curves(joint, full.effects, penalty)
    else:
        part = Part.of(scale, penalty, names)
        part = part.as_grouped_lasso() if type(penalty) is GroupLasso else part
        penalty, columns = part.penalty, np.flatnonzero(part.penalised)
        kind = PenalisedSizes if isinstance(penalty, ConvexPenalty) else PenalisedNorms
        groups = [[j] for j in range(len(columns))] if kind is PenalisedSizes else part.groups
        if overlap(groups):
            raise ParameterError("In the joint problem the groups must not overlap; merge them.")
        candidates = column_candidates(joint, [columns[group].tolist() for group in groups])
    return kind(joint, full.point, penalty, candidates, choice, stats, scale)


class _Step(NamedTuple):
    """One point of the path."""

    lam: float
    solution: Array
    fit: Array  # the same, unless the penalty only chooses what to fit
    edf: Array  # of each unknown in that fit


class JointCourse(CurveCourse[Array], Tunable):
    """Solves the joint problem with a penalty at many λ, and scores the solutions."""

    def __init__(
        self,
        joint: JointProblem,
        full: Solution,
        penalty: Any,
        of_curves: bool,
        choice: SolverChoice,
        stats: SolveStats,
    ) -> None:
        parts = [
            _problem_of_part(joint, full, scale, part, of_curves, choice, stats)
            for scale, part in parts_of(penalty)
        ]
        self.problem = parts[0]
        if len(parts) > 1:
            acted_on = {c.name: c for part in parts for c in part.candidates if not c.columns}
            columns = sorted({j for part in parts for c in part.candidates for j in c.columns})
            every = column_candidates(joint, [[j] for j in columns]) + list(acted_on.values())
            self.problem = PenalisedSum(penalty, parts, every)
        self.penalty = penalty
        self.rule = asked_rule(penalty)
        self._every = self.problem.candidates  # which the scores count
        if of_curves:
            splits = isinstance(penalty, Structure)
            self._every = curve_candidates(joint, list(full.effects.selectable), splits)
        self._full, self._of_curves = full, of_curves
        self._data, self._noise = joint.data, joint.smoothness.noise
        self._solutions: dict[float, Array] = {}
        self._edfs: dict[tuple[bytes, float], Array] = {}
        self._score: Callable[[float], float] | None = None
        if isinstance(penalty, CurveLasso | Structure):
            self.per_decade = _LONG_STEPS
            rule = {"auto": self._auto, "bic": self._bic}.get(self.rule)
            self._score = None if rule is None else cache(lambda lam: rule(self.step(lam)))
        elif self.rule == "hbic":  # here it is "auto" that charges for the search
            self.rule = "auto"

    def solve(self, lam: float) -> Array:
        if lam not in self._solutions:
            self._solutions[lam] = self.problem.solve(lam)
        return self._solutions[lam]

    def solution(self, theta: Array) -> Solution:
        """Read some unknowns as a fit. A column that they drop is exactly 0 in it."""
        full, point = self._full, self.problem.in_users_units(theta)
        for each in self.problem.candidates:
            if each.columns and not each.kind(theta):
                point.coefficients[:, full.design.places[LINEAR].start + np.array(each.columns)] = 0
        return full.changed(full.data, full.smoothness, point)

    def fit_at(self, lam: float) -> Array:
        """The unknowns of the fit that a λ stands for."""
        return self.problem.post_selection_fit(self.solve(lam), lam)[0]

    def step(self, lam: float) -> _Step:
        """Give one point of the path."""
        solution = self.solve(lam)
        fit, effective_lambda = self.problem.post_selection_fit(solution, lam)
        if (key := (fit.tobytes(), effective_lambda)) not in self._edfs:
            self._edfs[key] = self.problem.edf(fit, effective_lambda)
        return _Step(lam, solution, fit, self._edfs[key])

    def path(self, lambdas: Array | None) -> Path:
        lambdas = self.lambdas(self._top()) if lambdas is None else lambdas
        steps = [self.step(lam) for lam in lambdas.tolist()]
        shown = [self._shown(step) for step in steps]
        betas = np.array([list(each.values()) for each in shown])
        df = np.array([self._edf_by_candidate(step.edf).sum() for step in steps])
        if isinstance(self.penalty, CurveLasso):
            penalised = {each.name for each in self.problem.candidates}
            df = np.count_nonzero((betas > 0) | [c.name not in penalised for c in self._every], 1)
        losses = np.array([self.problem.loss(step.fit) for step in steps])
        bic = np.array([self._bic(step) for step in steps])
        return Path(lambdas, betas, df, bic, None, 0, None, losses, tuple(shown[0]))

    def _shown(self, step: _Step) -> dict[str, float]:
        """What the path shows: the linear coefficients, and the sizes of the curves."""
        shown, names, loss = {}, self._data.z_names, self._full.loss
        if not self._of_curves:
            solution = self.solution(step.fit)
            shown = dict(zip(names, solution.beta, strict=True))
            if isinstance(loss, CompositeQuantile) and "level_coef" in self._asked:
                labels = [f"{name} at {tau:g}" for name in names for tau in loss.taus]
                shown = dict(zip(labels, solution.level_coef.T.ravel(), strict=True))
        labels_of = self._full.effects.selectable
        curves = (each for each in self._every if not each.columns)
        return shown | {labels_of[c.name]: c.size(step.solution) * c.unit for c in curves}

    @cached_property
    def _asked(self) -> set[str]:
        return variables_of(self.penalty, self._full.smoothness.functions is not None)

    def regression(self, lam: float) -> Regression:
        """Give the problem at one λ, in the user's units."""
        return self.problem.regression(lam)

    def parametric(self, lam: cp.Parameter) -> tuple[Regression, Values]:
        """Give it with parameters for its strengths, which follow the value of ``lam``."""
        return following(self.regression, lam, np.inf)

    def auto(self, path: Path) -> Array:
        return np.array([self._auto(self.step(lam)) for lam in path.lambdas.tolist()])

    def facts(self, lam: float) -> dict[str, Any]:
        data, count = self._data, sum(each.count for each in self.problem.candidates)
        residuals = data.y[:, None] - self._levels(self.fit_at(lam), data)
        return {"n": data.n, "p": count, "residuals": residuals}

    # Where the path runs

    def zeros(self, solution: Array) -> Array:
        return np.array([each.kind(solution) == 0 for each in self.problem.candidates] or [False])

    def agree(self, one: Array, other: Array, tolerance: float) -> bool:
        own: Any = slice(None)
        if not self.problem.acts_anywhere:
            own = np.concatenate([each.index.ravel() for each in self.problem.candidates])
        elif isclose(self.problem.loss(one), self.problem.loss(other), rel_tol=_SAME_LOSS):
            return True  # a check loss may have many minimisers
        size = np.abs(self.problem.full[own]).max()
        return bool(np.abs(one - other)[own].max() <= max(tolerance * size, _ALIKE))

    def count(self, lam: float) -> int:
        return self._count(self.solve(lam))

    def best_count(self, lambdas: Iterable[float]) -> int | None:
        return None if self._score is None else self.count(min(lambdas, key=self._score))

    def is_last(self, steps: dict[float, Array]) -> bool:
        lam = min(steps)
        best = self.best_count(steps)
        is_past_best = best is not None and self.count(lam) >= best + _BEYOND_BEST
        return is_past_best or self._is_spent(lam) or lam <= max(steps) / 10**DECADES

    def _top(self) -> float:
        """Find a λ past which the fit shrinks no further, within a factor of 10 of the least."""
        lam = self.saturating(self.problem.first_lam(), self.problem.full, patience=1)
        for _ in range(DECADES):  # each solve is dear, so do not walk where nothing changes
            if self._is_spent(lam) or not self.agree(self.solve(lam), self.solve(lam / 10), 0):
                break
            lam /= 10
        return lam

    def _is_spent(self, lam: float) -> bool:
        """Whether the fit is so near that at λ = 0 that no smaller λ could score better."""
        is_sum = isinstance(self.problem, PenalisedSum)  # some of whose parts may stay
        end = self._likelihood_ratio(self.step(0.0)) if is_sum else 0.0
        return self._likelihood_ratio(self.step(lam)) - end <= _SPENT

    def _count(self, theta: Array) -> int:
        """Count the parts that are not 0. A curve that varies has all of its own."""
        return sum(min(each.kind(theta), len(each.parts)) for each in self.problem.candidates)

    # The scores

    def _edf_by_candidate(self, edf: Array) -> Array:
        """The intercepts are not counted. Last comes all else that the penalty may act on."""
        free = [len(each.index) * (each.level == "free") for each in self._every]
        own = np.array([edf[each.index].sum() for each in self._every]) - free
        if not self.problem.acts_anywhere:
            return own
        return np.r_[own, np.maximum(edf.sum() - own.sum() - self.problem.joint.loss.q, 0)]

    def _charge(self, step: _Step) -> float:
        """``Σ_j df_j log(n / df_j)``.

        A curve that varies counts as at least two, since its smoothness was fitted too. With
        separate slopes, a departure from the levels' mean slope lowers only some levels' loss. So
        it is charged by the mean over the levels (Jiang, Wang and Bondell 2013).
        """
        edf = step.edf.copy()
        if self.problem.joint.is_separate:
            edf[self.problem.working.places[0].stop :] /= self.problem.joint.loss.q
        edf = self._edf_by_candidate(edf)
        if not self.problem.acts_anywhere:
            edf = np.maximum(edf, [each.kind(step.fit) * each.count for each in self._every])
        return float(edf @ np.maximum(np.log(self._data.n / np.maximum(edf, 1)), 1))

    def _bic(self, step: _Step) -> float:
        data, levels = self._data, self._levels(step.fit, self._data)
        added = self.problem.group_penalty(step.fit)
        fit = misfit(self._full.loss, data, levels, self._centre, self._noise.scale, added)
        return fit + self._charge(step) / data.n

    def _auto(self, step: _Step) -> float:
        """The extended BIC (Chen and Chen 2008), with the loss as a likelihood ratio."""
        parts = sum(len(each.parts) for each in self.problem.candidates)
        search = self._count(step.fit) * np.log(max(parts, 1))
        return float(self._likelihood_ratio(step) + self._charge(step) + search)

    def _likelihood_ratio(self, step: _Step) -> float:
        problem = self.problem
        return self._likelihood_scale * (problem.loss(step.fit) - problem.loss(problem.full))

    @cached_property
    def _likelihood_scale(self) -> float:
        """``2 f / V``, where the scores' variance ``V`` allows for clusters and unequal spread."""
        data, noise, working = self._data, self._noise, self.problem.working
        rows, form = self.problem.joint.rows, slopes_of(working.loss, noise.width / noise.scale)
        scores = np.empty(len(data.y))
        assert working.start is not None and working.units is not None
        for block, residuals in working.in_blocks(working.start, 0):
            scores[block.rows] = form.derivative(residuals).sum(axis=1)
        scores *= working.units.factor / rows.weights.mean() / noise.scale / noise.curvature
        problem = rows.moments(0 * scores, scores, noise.variance)
        assert problem.meat is not None
        inverse = rows.equations.inverse(self._full.smoothness.penalty())
        names = {each.name for each in self.problem.candidates} or {*self._full.design.terms}
        places = [own for name, own in self._full.design.places.items() if name in names]
        ratios = noise_ratios(inverse, problem.gram, problem.meat, problem.gram, places)
        return float(2 / (noise.curvature * max(noise.variance, ratios.mean())))

    def _levels(self, theta: Array, data: Data) -> Array:
        return self.solution(theta).levels_on(data)

    @cached_property
    def _centre(self) -> Array:
        return self._full.centre(self._data.predictors())

    def held_out(self, lambdas: Array, folds: Array) -> Array:
        """A fold's rows get the weight 0, so that constraints still see them. Smoothness stays."""
        problem, data, full = self.problem, self._data, self._full
        response = pulled_in(full.loss, data.y, self._centre, self._noise.scale)

        def losses(held: Array) -> list[float]:
            trained = data.changed(weights=data.weights * ~held, units=data.units)
            joint, rows = replace(problem.joint, data=trained), data.subset(held)
            start = joint.solve(problem.choice, problem.stats, joint.in_working_units(full.point))
            fold = problem.on(joint, start)
            found = []
            for lam in lambdas.tolist():
                point = fold.in_users_units(fold.post_selection_fit(fold.solve(lam), lam)[0])
                levels = full.changed(data, full.smoothness, point).levels_on(rows)
                found.append(
                    (rows.weights @ full.loss.value_at(response[held, None] - levels)).sum()
                )
            return found

        return np.sum(over_folds(losses, folds, n_jobs=1, label="cross-validating λ"), 0) / data.n
