"""Choose λ along the path of a penalty on the curves of the joint problem."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ..atoms._penalty import lam_values
from ..atoms._traits import pulled_in
from ..atoms.curve_penalties import CurveLasso, CurvePenalty, Structure
from ..atoms.penalties import ConvexPenalty
from ..data import Data
from ..selection._criteria import criterion_value
from ..selection._path import Path, asked_rule, first_least
from ..selection._walk import DECADES
from ..smoothers._curve_path import CurveCourse, misfit, penalised_curves
from ..solvers._choice import SolverChoice
from ..solvers._stats import SolveStats
from ..support._algebra import noise_ratios
from ..support._arguments import is_number
from ..support._folds import over_folds
from ..support._stats import Array
from ._curve_penalties import PenalisedJoint, PenalisedNorms, PenalisedValues
from ._curves import SplineCurves
from ._joint import JointProblem
from ._working import Point

_BEYOND_BEST = 5  # curves or parts of them, after which no better model is expected
_LONG_STEPS = 3  # to a factor of 10 in λ, for a penalty that has the same fit at many λ
_ALIKE = 1e-5  # residual scales: a difference of coefficients that is a solver's tolerance
_SPENT = 0.1  # a likelihood ratio against the unpenalised fit, at which the path ends


class Step(NamedTuple):
    """One point of the path."""

    lam: float
    solution: Point
    fit: Point  # the same, unless the penalty only chooses what to fit
    freedom: Array  # of each effect in that fit


def select_curves(
    joint: JointProblem,
    full: SplineCurves,
    penalty: CurvePenalty,
    choice: SolverChoice,
    draw_folds: Callable[[], Array],
) -> SplineCurves:
    """Solve the problem with the penalty. ``full`` is its solution without."""
    stats = SolveStats()
    stats.merge(full.stats)
    if is_number(penalty.lam) and penalty.lam == 0:
        return full
    kind = PenalisedValues if isinstance(penalty, ConvexPenalty) else PenalisedNorms
    penalised = penalised_curves(penalty, joint.data)
    if isinstance(penalty, CurveLasso):  # a curve whose bounds keep it from 0 always stays
        shapes = joint.smoothness.design.effects.shapes[1 : 1 + len(penalised)]
        penalised &= [shape.low <= 0 <= shape.high for shape in shapes]
    if not penalised.any():
        return full
    walker = _Walker(kind(joint, full.solution, penalty, penalised, choice, stats))
    if is_number(penalty.lam):
        return walker.curves(walker.step(penalty.lam), None)
    path = walker.path(draw_folds)
    return walker.curves(walker.step(path.lambdas[path.best]), path)


class _Walker(CurveCourse[Point]):
    """Solves a penalised problem at many λ, and scores the solutions."""

    def __init__(self, problem: PenalisedJoint) -> None:
        self._problem = problem
        self._data, self._smoothness = problem.joint.data, problem.joint.smoothness
        self._varying = slice(1, 1 + len(self._data.x_names))
        self._solutions: dict[float, Point] = {}
        self._freedoms: dict[tuple[bytes, float], Array] = {}
        self._score: Callable[[float], float] | None = None
        if isinstance(problem.penalty, CurveLasso | Structure):
            self.per_decade = _LONG_STEPS
            rule = {"auto": self._auto, "bic": self._bic}.get(asked_rule(problem.penalty))
            self._score = None if rule is None else cache(lambda lam: rule(self.step(lam)))

    def solve(self, lam: float) -> Point:
        if lam not in self._solutions:
            self._solutions[lam] = self._problem.solve(lam)
        return self._solutions[lam]

    def step(self, lam: Any) -> Step:
        """Give the path's point at one λ."""
        solution = self.solve(float(lam))
        fit, felt = self._problem.relaxed(solution, lam)
        if (key := (fit.coefficients.tobytes(), felt)) not in self._freedoms:
            self._freedoms[key] = self._problem.freedom(fit, felt)
        return Step(lam, solution, fit, self._freedoms[key])

    def curves(self, step: Step, path: Path | None) -> SplineCurves:
        """Give a step's fit, without the curves that are 0."""
        problem, data, design = self._problem, self._data, self._smoothness.design
        kept = (problem.sizes(step.fit) > 0) | ~problem.penalised
        smoothness = self._smoothness.for_data(data.with_varying(kept))
        used = np.ones(len(step.fit.coefficients), bool)
        for dropped in np.flatnonzero(~kept):
            used[design.places[1 + dropped]] = False
        offsets, coefficients, _ = problem.in_users_units(step.fit)
        freedom = np.delete(step.freedom, 1 + np.flatnonzero(~kept))
        solution, loss = Point(offsets, coefficients[used]), problem.joint.given_loss
        return SplineCurves(data, loss, smoothness, solution, problem.stats, path, freedom)

    def path(self, draw_folds: Callable[[], Array]) -> Path:
        """Walk the path, and choose λ by the penalty's rule."""
        problem, penalty = self._problem, self._problem.penalty
        lambdas = lam_values(penalty.lam)
        if lambdas is None:
            lambdas = self.lambdas(self._top())
        steps = [self.step(lam) for lam in lambdas.tolist()]
        terms = self._smoothness.design.terms[self._varying]
        units = self._smoothness.noise.scale / np.array([term.scale for term in terms])
        norms = np.array([problem.sizes(step.solution) * units for step in steps])
        df = np.array([step.freedom[self._varying].sum() for step in steps])
        losses = np.array([problem.loss(step.fit) for step in steps])
        bic = np.array([self._bic(step) for step in steps])
        rule, cv, given = asked_rule(penalty), None, None
        if callable(rule):
            rows = zip(steps, losses, df, norms, strict=True)
            scores = given = np.array([self._given(rule, *each) for each in rows])
        elif rule == "cv" or np.isnan(df).any():
            cv = self._held_out(lambdas, draw_folds())
            scores = np.log(np.maximum(cv, np.finfo(float).tiny))
        elif rule == "auto":
            scores = given = np.array([self._auto(step) for step in steps])
        else:
            scores = bic
        if isinstance(penalty, CurveLasso):
            df = np.count_nonzero((norms > 0) | ~problem.penalised, axis=1)
        return Path(lambdas, norms, df, bic, cv, first_least(scores), given, losses)

    # Where the path runs

    def zeros(self, solution: Point) -> Array:
        return self._kinds(solution)[self._problem.penalised] == 0

    def agree(self, one: Point, other: Point, tolerance: float) -> bool:
        size = np.abs(self._problem.full.coefficients).max()
        change = np.abs(one.coefficients - other.coefficients).max()
        return bool(change <= max(tolerance * size, _ALIKE))

    def count(self, lam: float) -> int:
        return self._count(self.solve(lam))

    def best_count(self, lambdas: Iterable[float]) -> int | None:
        return None if self._score is None else self.count(min(lambdas, key=self._score))

    def is_last(self, steps: dict[float, Point]) -> bool:
        lam = min(steps)
        best = self.best_count(steps)
        is_past_best = best is not None and self.count(lam) >= best + _BEYOND_BEST
        return is_past_best or self._is_spent(lam) or lam <= max(steps) / 10**DECADES

    def _top(self) -> float:
        """Give a λ past which the curves shrink no further, within a factor of 10 of the least."""
        full = self._problem.full
        first = 10.0 ** np.ceil(np.log10(max(self._problem.sizes(full).max(), 1e-3)))
        lam = self.saturating(float(first), full, patience=1)
        for _ in range(DECADES):  # each solve is dear, so do not walk where nothing changes
            if self._is_spent(lam) or not self.agree(self.solve(lam), self.solve(lam / 10), 0):
                break
            lam /= 10
        return lam

    def _is_spent(self, lam: float) -> bool:
        """Whether the fit is so near the unpenalised one that no smaller λ could score better."""
        problem = self._problem
        gap = problem.loss(self.step(lam).fit) - problem.loss(problem.full)
        return bool(self._likelihood_scale * gap <= _SPENT)

    def _count(self, point: Point) -> int:
        """Count the curves that are not 0. For a `Structure`, one that varies counts twice."""
        kinds = self._kinds(point)[self._problem.penalised]
        return int(np.minimum(kinds, self._parts).sum())

    @property
    def _parts(self) -> int:
        return 2 if isinstance(self._problem.penalty, Structure) else 1

    def _kinds(self, point: Point) -> Array:
        """Give 0 for each varying curve that is 0, 1 for a constant, and 2 for any other."""
        curves = [point.coefficients[place] for place in self._smoothness.design.places[1:]]
        values = np.array(curves[: len(self._data.x_names)])
        return values.any(axis=1) + (np.ptp(values, axis=1) > 0).astype(int)

    # The scores

    def _charge(self, step: Step) -> float:
        """Give ``Σ_j df_j log(n / df_j)``.

        A curve that varies counts as at least two, since its smoothness was fitted too.
        """
        freedom = np.maximum(step.freedom[self._varying], self._kinds(step.fit))
        return float(freedom @ np.maximum(np.log(self._data.n / np.maximum(freedom, 1)), 1))

    def _bic(self, step: Step) -> float:
        data, loss = self._data, self._problem.joint.given_loss
        levels, scale = self._levels(step.fit, data), self._smoothness.noise.scale
        return misfit(loss, data, levels, self._centre, scale) + self._charge(step) / data.n

    def _auto(self, step: Step) -> float:
        """Give the extended BIC (Chen and Chen 2008), with the loss as a likelihood ratio."""
        problem = self._problem
        ratio = self._likelihood_scale * (problem.loss(step.fit) - problem.loss(problem.full))
        search = self._count(step.fit) * np.log(self._parts * problem.penalised.sum())
        return float(ratio + self._charge(step) + search)

    @cached_property
    def _likelihood_scale(self) -> float:
        """``2 f / V``, where the scores' variance ``V`` allows for clusters and unequal spread."""
        data, noise, rows = self._data, self._smoothness.noise, self._problem.joint.rows
        full = Point(*(each * noise.scale for each in self._problem.full))
        scores = rows.weights * rows.scores(rows.residuals(full), full.offsets, noise)
        meat = rows.matrix.score_covariance(scores / data.counts, data.counts, data.clusters)
        inverse = rows.inverse(self._smoothness.penalty(data))
        ratios = noise_ratios(inverse, rows.gram, meat, rows.gram, self._problem.places)
        return float(2 / (noise.curvature * max(noise.variance, ratios.mean())))

    def _given(
        self, criterion: Callable[..., float], step: Step, loss: float, df: float, norms: Array
    ) -> float:
        data, problem = self._data, self._problem
        values: dict[str, Any] = {
            "loss": loss,
            "df": df,
            "n": data.n,
            "p": int(problem.penalised.sum()),
        }
        residuals = data.y[:, None] - self._levels(step.fit, data)
        values |= {"lam": step.lam, "beta": norms.copy(), "residuals": residuals}
        return criterion_value(criterion, values, problem.penalty)

    def _levels(self, point: Point, data: Data) -> Array:
        """Give the fit at each level, for any of the rows."""
        problem = self._problem
        solution, loss = problem.in_users_units(point), problem.joint.given_loss
        curves = SplineCurves(self._data, loss, self._smoothness, solution, problem.stats)
        return curves.levels_on(data) + (data.z @ curves.beta)[:, None]

    @cached_property
    def _centre(self) -> Array:
        return self._levels(self._problem.full, self._data).mean(axis=1)

    def _held_out(self, lambdas: Array, folds: Array) -> Array:
        """Give each λ's mean loss on rows that its fit has not seen. The smoothness stays."""
        problem, data = self._problem, self._data
        loss, options = problem.joint.given_loss, (problem.choice, problem.stats)
        response = pulled_in(loss, data.y, self._centre, self._smoothness.noise.scale)

        def losses(held: Array) -> list[float]:
            joint = replace(problem.joint, data=data.subset(~held))
            arguments = joint.solve(*options), problem.penalty, problem.penalised, *options
            fold, rows = _Walker(type(problem)(joint, *arguments)), data.subset(held)
            fits = (fold._problem.relaxed(fold.solve(lam), lam)[0] for lam in lambdas.tolist())
            left = (response[held, None] - fold._levels(fit, rows) for fit in fits)
            return [float((rows.weights @ loss.value_at(each)).sum()) for each in left]

        return np.sum(over_folds(losses, folds, n_jobs=1, label="cross-validating λ"), 0) / data.n
