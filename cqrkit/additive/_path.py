"""Select curves or linear columns of the joint problem, along the path of a penalty."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ..atoms._keywords import changed_keywords, keyword
from ..atoms._penalty import Penalty, group_positions, lam_values
from ..atoms._traits import pulled_in
from ..atoms.curve_penalties import CurveLasso, CurvePenalty, Structure
from ..atoms.penalties import ConvexPenalty, GroupLasso, Lasso
from ..data import Data
from ..effects._design import LINEAR
from ..errors import ParameterError
from ..selection._criteria import criterion_value
from ..selection._curve_path import CurveCourse, misfit, penalised_curves
from ..selection._path import DECADES, Path, asked_rule, first_least
from ..solvers._choice import SolverChoice
from ..support._algebra import noise_ratios
from ..support._arguments import is_number, not_exempt
from ..support._folds import over_folds
from ..support._stats import Array
from ._penalised import (
    Candidate,
    PenalisedJoint,
    PenalisedNorms,
    PenalisedSizes,
    PenalisedValues,
    column_candidates,
    curve_candidates,
)
from ._problem import JointProblem
from ._rows import slopes_of
from ._solution import Solution

_BEYOND_BEST = 5  # curves or parts of them, after which no better model is expected
_LONG_STEPS = 3  # to a factor of 10 in λ, for a penalty that has the same fit at many λ
_ALIKE = 1e-5  # residual scales: a difference of coefficients that is a solver's tolerance
_SPENT = 0.1  # a likelihood ratio against the unpenalised fit, at which the path ends


@dataclass(frozen=True)
class CurveSelection:
    """What a penalty has made of the curves."""

    structure: dict[str, str]  # "zero" or "constant", for each curve that does not vary
    edf: dict[str, float]  # of each term but the random ones; NaN if the penalty does not tell it
    path: Path | None


@dataclass(frozen=True)
class ColumnSelection:
    """What a penalty has made of the linear columns, with slopes by level."""

    lam: float
    rule: str
    path: Path | None
    shrunk: Array  # marks the kept columns on which the penalty still pulls


def select_curves(
    joint: JointProblem,
    full: Solution,
    penalty: CurvePenalty,
    choice: SolverChoice,
    draw_folds: Callable[[], Array],
) -> tuple[Solution, CurveSelection | None]:
    """Solve the problem with a penalty on its curves. ``full`` is its solution without."""
    names = list(full.effects.selectable)
    penalised = penalised_curves(penalty, full.effects)
    if isinstance(penalty, CurveLasso):  # a curve whose bounds keep it from 0 always stays
        penalised &= [shape.low <= 0 <= shape.high for shape in map(full.effects.shape, names)]
    if not penalised.any() or (is_number(penalty.lam) and penalty.lam == 0):
        return full, None
    kind = PenalisedValues if isinstance(penalty, ConvexPenalty) else PenalisedNorms
    every = curve_candidates(joint, names, splits=isinstance(penalty, Structure))
    walker = _Walker(kind, joint, full, penalty, every, penalised, choice)
    step, path = walker.chosen(draw_folds)

    kinds = {each.name: each.kind(step.fit) for each in walker.problem.candidates}
    structure = {name: ("zero", "constant")[kind] for name, kind in kinds.items() if kind < 2}
    shares = step.edf[walker.problem.working.patterns.shape[1] :].reshape(-1, full.design.size)
    edf = {name: float(shares[:, place].sum()) for name, place in full.design.places.items()}
    edf = {name: edf[name] for name in edf if name not in full.design.group_places}
    return walker.solution(step.fit).restricted(structure), CurveSelection(structure, edf, path)


def select_columns(
    joint: JointProblem,
    full: Solution,
    penalty: Penalty,
    choice: SolverChoice,
    draw_folds: Callable[[], Array],
) -> tuple[Solution, ColumnSelection]:
    """Solve the problem with a penalty that keeps or drops a column at all levels together."""
    data, names = joint.data, joint.data.z_names
    is_penalised = not_exempt(penalty.exempt, names)
    if not is_penalised.any():
        raise ParameterError(
            "The penalty has no linear column to act on; drop it, or exempt fewer columns."
        )
    groups = None if isinstance(penalty, ConvexPenalty) else keyword(penalty, "groups")
    if type(penalty) is GroupLasso:
        groups, criterion = penalty.groups or "terms", keyword(penalty, "criterion")
        lasso = Lasso(penalty.lam, standardize=penalty.standardize)
        penalty = changed_keywords(lasso, criterion=criterion)
    elif isinstance(penalty, ConvexPenalty):
        penalty = penalty.for_columns(names, is_penalised)
    positions = group_positions([] if groups is None else groups, names, is_penalised)
    members = [np.flatnonzero(is_penalised)[group] for group in positions]
    if len(np.concatenate(members)) > is_penalised.sum():
        raise ParameterError('With slopes="shrunk" the groups must not overlap; merge them.')

    kind = PenalisedSizes if isinstance(penalty, ConvexPenalty) else PenalisedNorms
    every = column_candidates(joint, [each.tolist() for each in members])
    walker = _Walker(kind, joint, full, penalty, every, np.ones(len(every), bool), choice)
    step, path = walker.chosen(draw_folds)

    kept, shrunk = ~is_penalised, np.zeros(len(names), bool)
    for each, own, pulled in zip(every, members, walker.problem.is_shrunk(step.lam), strict=True):
        kept[own], shrunk[own] = each.kind(step.fit) > 0, pulled
    rule = asked_rule(penalty)
    rule = "given" if path is None else "criterion" if callable(rule) else rule
    solution = walker.solution(step.fit)
    solution = solution.with_linear(data.with_linear(kept), solution.level_coef[:, kept])
    return solution, ColumnSelection(step.lam, rule, path, shrunk & kept)


class _Step(NamedTuple):
    """One point of the path."""

    lam: float
    solution: Array
    fit: Array  # the same, unless the penalty only chooses what to fit
    edf: Array  # of each unknown in that fit


class _Walker(CurveCourse[Array]):
    """Solves a penalised problem at many λ, and scores the solutions.

    The path reports on ``every`` candidate, and the penalty acts on those of a mask.
    """

    def __init__(
        self,
        kind: type[PenalisedJoint],
        joint: JointProblem,
        full: Solution,
        penalty: Any,
        every: list[Candidate],
        penalised: Array,
        choice: SolverChoice,
    ) -> None:
        candidates = [each for each, is_in in zip(every, penalised, strict=True) if is_in]
        self.problem = kind(joint, full.point, penalty, candidates, choice, full.stats)
        self._full, self._every, self._penalised = full, every, penalised
        self._data, self._noise = joint.data, joint.smoothness.noise
        self._solutions: dict[float, Array] = {}
        self._edfs: dict[tuple[bytes, float], Array] = {}
        self._score: Callable[[float], float] | None = None
        if isinstance(penalty, CurveLasso | Structure):
            self.per_decade = _LONG_STEPS
            rule = {"auto": self._auto, "bic": self._bic}.get(asked_rule(penalty))
            self._score = None if rule is None else cache(lambda lam: rule(self._step(lam)))

    def solve(self, lam: float) -> Array:
        if lam not in self._solutions:
            self._solutions[lam] = self.problem.solve(lam)
        return self._solutions[lam]

    def solution(self, theta: Array) -> Solution:
        """Read some unknowns as a fit."""
        full = self._full
        return full.changed(full.data, full.smoothness, self.problem.in_users_units(theta))

    def _step(self, lam: Any) -> _Step:
        solution = self.solve(float(lam))
        fit, effective_lambda = self.problem.post_selection_fit(solution, lam)
        if (key := (fit.tobytes(), effective_lambda)) not in self._edfs:
            self._edfs[key] = self.problem.edf(fit, effective_lambda)
        return _Step(float(lam), solution, fit, self._edfs[key])

    def chosen(self, draw_folds: Callable[[], Array]) -> tuple[_Step, Path | None]:
        """Solve at the penalty's own λ, or walk the path and choose one by the penalty's rule."""
        problem, penalty = self.problem, self.problem.penalty
        if is_number(penalty.lam):
            return self._step(penalty.lam), None
        lambdas = lam_values(penalty.lam)
        if lambdas is None:
            lambdas = self.lambdas(self._top())
        steps = [self._step(lam) for lam in lambdas.tolist()]
        if self._every[0].name == LINEAR:
            betas = np.array([self._beta(step.fit) for step in steps])
        else:
            betas = np.array([[c.size(s.solution) * c.unit for c in self._every] for s in steps])
        df = np.array([self._edf_by_candidate(step).sum() for step in steps])
        losses = np.array([problem.loss(step.fit) for step in steps])
        bic = np.array([self._bic(step) for step in steps])

        rule, cv, given = asked_rule(penalty), None, None
        if callable(rule):
            rows = zip(steps, losses, df, betas, strict=True)
            scores = given = np.array([self._given(rule, *each) for each in rows])
        elif rule == "cv" or np.isnan(df).any():
            cv = self._held_out(lambdas, draw_folds())
            scores = np.log(np.maximum(cv, np.finfo(float).tiny))
        elif rule == "bic":
            scores = bic
        else:
            scores = given = np.array([self._auto(step) for step in steps])
        if isinstance(penalty, CurveLasso):
            df = np.count_nonzero((betas > 0) | ~self._penalised, axis=1)
        best = first_least(scores)
        return steps[best], Path(lambdas, betas, df, bic, cv, best, given, losses)

    def _beta(self, theta: Array) -> Array:
        beta = self.solution(theta).beta
        start = self.problem.working.places[0].start + self._full.design.places[LINEAR].start
        return beta * (theta[start : start + len(beta)] != 0)

    # Where the path runs

    def zeros(self, solution: Array) -> Array:
        return np.array([each.kind(solution) == 0 for each in self.problem.candidates])

    def agree(self, one: Array, other: Array, tolerance: float) -> bool:
        own = np.concatenate([each.index.ravel() for each in self.problem.candidates])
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
        full = self.problem.full
        first = 10.0 ** np.ceil(np.log10(max(1e-3, *(each.size(full) for each in self._every))))
        lam = self.saturating(float(first), full, patience=1)
        for _ in range(DECADES):  # each solve is dear, so do not walk where nothing changes
            if self._is_spent(lam) or not self.agree(self.solve(lam), self.solve(lam / 10), 0):
                break
            lam /= 10
        return lam

    def _is_spent(self, lam: float) -> bool:
        """Whether the fit is so near the unpenalised one that no smaller λ could score better."""
        return self._likelihood_ratio(self._step(lam)) <= _SPENT

    def _count(self, theta: Array) -> int:
        """Count the parts that are not 0. A curve that varies has all of its own."""
        return sum(min(each.kind(theta), len(each.parts)) for each in self.problem.candidates)

    # The scores

    def _edf_by_candidate(self, step: _Step) -> Array:
        """A curve that holds the intercept is not charged for that."""
        free = [len(each.index) * (each.level == "free") for each in self._every]
        return np.array([step.edf[each.index].sum() for each in self._every]) - free

    def _charge(self, step: _Step) -> float:
        """``Σ_j df_j log(n / df_j)``.

        A curve that varies counts as at least two, since its smoothness was fitted too.
        """
        least = [each.kind(step.fit) * each.count for each in self._every]
        edf = np.maximum(self._edf_by_candidate(step), least)
        return float(edf @ np.maximum(np.log(self._data.n / np.maximum(edf, 1)), 1))

    def _bic(self, step: _Step) -> float:
        data, levels = self._data, self._levels(step.fit, self._data)
        added = self.problem.group_penalty(step.fit)
        fit = misfit(self._full.loss, data, levels, self._centre, self._noise.scale, added)
        return fit + self._charge(step) / data.n

    def _auto(self, step: _Step) -> float:
        """The extended BIC (Chen and Chen 2008), with the loss as a likelihood ratio."""
        parts = sum(len(each.parts) for each in self.problem.candidates)
        search = self._count(step.fit) * np.log(parts)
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
        places = [
            self._full.design.places[name] for name in {c.name for c in self.problem.candidates}
        ]
        ratios = noise_ratios(inverse, problem.gram, problem.meat, problem.gram, places)
        return float(2 / (noise.curvature * max(noise.variance, ratios.mean())))

    def _given(
        self, criterion: Callable[..., float], step: _Step, loss: float, df: float, beta: Array
    ) -> float:
        data, count = self._data, sum(each.count for each in self.problem.candidates)
        residuals = data.y[:, None] - self._levels(step.fit, data)
        values: dict[str, Any] = {"loss": loss, "df": df, "n": data.n, "p": count, "lam": step.lam}
        values |= {"beta": beta.copy(), "residuals": residuals}
        return criterion_value(criterion, values, self.problem.penalty)

    def _levels(self, theta: Array, data: Data) -> Array:
        return self.solution(theta).levels_on(data)

    @cached_property
    def _centre(self) -> Array:
        return self._full.centre(self._data.predictors())

    def _held_out(self, lambdas: Array, folds: Array) -> Array:
        """Each λ's mean loss on rows that its fit has not seen. The smoothness stays."""
        problem, data, full = self.problem, self._data, self._full
        response = pulled_in(full.loss, data.y, self._centre, self._noise.scale)

        def losses(held: Array) -> list[float]:
            joint, rows = replace(problem.joint, data=data.subset(~held)), data.subset(held)
            options = problem.choice, problem.stats
            start = joint.solve(*options, joint.in_working_units(full.point))
            fold = type(problem)(joint, start, problem.penalty, problem.candidates, *options)
            found = []
            for lam in lambdas.tolist():
                point = fold.in_users_units(fold.post_selection_fit(fold.solve(lam), lam)[0])
                levels = full.changed(data, full.smoothness, point).levels_on(rows)
                found.append(
                    (rows.weights @ full.loss.value_at(response[held, None] - levels)).sum()
                )
            return found

        return np.sum(over_folds(losses, folds, n_jobs=1, label="cross-validating λ"), 0) / data.n
