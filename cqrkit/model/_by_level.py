"""Fits in which each level has its own slopes: fitted apart, or shrunk towards the shared ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..atoms.losses import CompositeQuantile, Quantile
from ..atoms.splines import Spline
from ..data import Data
from ..engine._levels import LevelProblem
from ..engine._shrinkage import Shrinkage, choose_shrinkage
from ..engine._smoother import SplineSmoother
from ..errors import ParameterError
from ..problems._regression import validate_loss
from ..smoothers._level_curves import LevelCurves, level_place
from ..smoothers._smoother import Smoother
from ..solvers._regression import each_level
from ..solvers._stats import SolveStats
from ..stages.refit import RefitFit
from ..support._columns import Predictors
from ..support._identification import require_determined
from ..support._runtime import progress
from ..support._stats import Array
from ._fitted import Coefficients, Fitted, Origin, per_fit
from ._linear_stages import refit_stage
from ._settings import Settings
from .chains._linear import linear_fit


@dataclass(frozen=True, kw_only=True)
class ByLevel(Fitted):
    """Its ``beta`` and ``curves`` are a mean over the levels, and it has no stages of its own."""

    curves: LevelCurves

    @property
    def beta(self) -> Array:
        return self.curves.shares @ self.level_betas

    def levels(self, rows: Predictors) -> Array:
        further = [own.further_at(rows.further).sum(axis=1) for own in self.curves.by_level]
        linear = rows.z @ self.level_betas.T
        return self.curves.levels_at(rows.u, rows.x) + np.column_stack(further) + linear

    def centre(self, rows: Predictors) -> Array:
        return self.levels(rows) @ self.curves.shares

    @property
    def row_levels(self) -> Array:
        return self.curves.levels_on(self.data) + self.data.z @ self.level_betas.T


@dataclass(frozen=True, kw_only=True)
class Separate(ByLevel):
    """One whole fit for each level."""

    parts: tuple[Fitted, ...]

    @classmethod
    def of(cls, data: Data, settings: Settings, parts: Sequence[Fitted]) -> Self:
        """Join the levels' fits."""

        def freedom() -> dict[str, float] | None:
            found = [part.curves.df or {} for part in parts]
            return {name: sum(each[name] for each in found) for name in found[0]} or None

        curves = LevelCurves([part.curves for part in parts], level_shares(settings), freedom)
        return cls(data, settings, Coefficients(), curves=curves, parts=tuple(parts))

    @cached_property
    def level_betas(self) -> Array:  # type: ignore[override]
        return np.array([part.beta for part in self.parts])

    @cached_property
    def smoother(self) -> Smoother:
        """That of the middle level."""
        return self.parts[len(self.parts) // 2].smoother

    @property
    def solvers(self) -> dict[str, str]:
        stages = [part.solvers for part in self.parts]
        return {name: ", ".join(sorted({each[name] for each in stages})) for name in stages[0]}

    def at_level(self, place: int) -> Fitted:
        return self.parts[place]

    def with_origin(self, origin: Origin) -> Self:
        parts = tuple(part.with_origin(origin) for part in self.parts)
        return replace(self, origin=origin, parts=parts)


@dataclass(frozen=True, kw_only=True)
class Shrunk(ByLevel):
    """The solution of one problem for all the levels. ``whole`` is set in a single level's fit."""

    problem: LevelProblem
    solution: Array
    stats: SolveStats
    whole: "Shrunk | None" = None

    @classmethod
    def of(
        cls, settings: Settings, problem: LevelProblem, solution: Array, stats: SolveStats
    ) -> Self:
        """Give the fit that a solution stands for."""
        by_level = problem.level_curves(solution, stats)
        freedom = problem.freedom if problem.data.has_effects else lambda: None
        curves = LevelCurves(by_level, level_shares(settings), freedom)
        own: dict[str, Any] = {"problem": problem, "solution": solution, "stats": stats}
        return cls(problem.data, settings, Coefficients(), curves=curves, **own)

    @property
    def level_betas(self) -> Array:
        return self.solution[:, self.problem.layout.design.size :]

    @cached_property
    def smoother(self) -> Smoother:
        """That of the effects which the levels share."""
        return _spline_smoother(self.data, self.settings, self.problem.shrinkage)

    @property
    def solvers(self) -> dict[str, str]:
        return {"joint": self.stats.label}

    def at_level(self, place: int) -> Fitted:
        shares = np.eye(self.curves.q)[place]
        curves = LevelCurves(self.curves.by_level, shares, lambda: self.curves.df)
        return replace(self, curves=curves, whole=self)


def whole_fit(fitted: Fitted) -> Fitted:
    """Give the fit of all the levels, which keeps what is worked out for any one of them."""
    return fitted.whole or fitted if isinstance(fitted, Shrunk) else fitted


@per_fit
def weaker_fit(fitted: Shrunk) -> Shrunk:
    """Give the fit on which intervals are centred. It has weaker penalties, and no shapes."""
    shrinkage = fitted.problem.shrinkage.for_intervals(fitted.data)
    problem, stats = replace(fitted.problem, shrinkage=shrinkage, is_free=True), SolveStats()
    start = problem.in_working_units(fitted.solution)
    solution = problem.solve(fitted.settings.plain().choice, stats, start)
    return Shrunk.of(fitted.settings, problem, solution, stats)


def level_shares(settings: Settings) -> Array:
    """Give each level's share in a mean over the levels."""
    loss = composite_loss(settings)
    return loss.weights / loss.q


def composite_loss(settings: Settings) -> CompositeQuantile:
    """Give the loss of a fit that is known to be of quantiles."""
    assert isinstance(settings.loss, CompositeQuantile)
    return settings.loss


def at_level(fitted: Fitted, tau: object, own_curves: bool = False) -> Fitted:
    """Give the fit at one level, or with None the whole. Common slopes serve for every level.

    ``own_curves`` refuses those, for a result that includes the level's own baseline.
    """
    if tau is None:
        return fitted
    place = level_place(fitted.settings.loss, tau)
    if own_curves and fitted.settings.loss.q > 1 and not isinstance(fitted, ByLevel):
        raise ParameterError(
            'This model\'s levels share their slopes; drop tau, or fit with slopes="shrunk".'
        )
    return fitted.at_level(place)


def need_own_stages(fitted: Fitted, what: str) -> None:
    """Refuse a mean over the levels, or a shrunk fit, for what has to run the stages again."""
    if isinstance(fitted, Separate):
        raise ParameterError(f'With slopes="separate", {what} is for one level; give tau.')
    if isinstance(fitted, Shrunk):
        raise ParameterError(
            f'{what} does not serve slopes="shrunk", whose own intervals allow for the shrinkage; '
            'use those, or slopes="separate".'
        )


def fit_separate(
    data: Data, settings: Settings, tune_and_fit: Callable[[Data, Settings], Fitted]
) -> Separate:
    """Fit each level as a model of its own."""
    loss = validate_loss(settings.loss, len(data.y), "refit")
    taus = composite_loss(settings).taus
    each = [replace(settings, loss=Quantile(tau), slopes="common") for tau in taus]
    extras = settings.penalty, settings.beta_constraints, settings.spread
    is_plain = not data.has_effects and all(extra is None for extra in extras)
    parts = []
    with progress(loss.q, "levels") as advance:
        if is_plain and (settings.choice.auto or settings.choice.simplex):
            require_determined(data)
            stages = [refit_stage(data, own, Coefficients()) for own in each]
            answers = each_level(stages[0].regression, taus, data.rounding)
            for own, stage, (answer, stats) in zip(each, stages, answers, strict=True):
                parts.append(
                    linear_fit(data, own, Coefficients(None, RefitFit(stage, *answer, stats)))
                )
                advance(1)
        else:
            for own in each:
                parts.append(tune_and_fit(data, own))
                advance(1)
    return Separate.of(data, settings, parts)


def fit_shrunk(data: Data, settings: Settings) -> Shrunk:
    """Choose the shrinkage, and solve the one problem."""
    require_determined(data)
    validate_loss(settings.loss, len(data.y), "joint")
    smoother = _spline_smoother(data, settings)
    shrinkage, start = choose_shrinkage(
        data, composite_loss(settings), smoother.effects, smoother.spline, settings.spread
    )
    problem = shrunk_problem(data, settings, shrinkage)
    stats = SolveStats()
    solution = problem.solve(settings.choice, stats, start)
    problem.level_curves(solution, stats)[0].warn_if_unsupported()
    # What is worked out later does without the user's constraints, which need not be kept.
    return Shrunk.of(settings, replace(problem, at_each_level=[]), solution, stats)


def shrunk_problem(data: Data, settings: Settings, shrinkage: Shrinkage) -> LevelProblem:
    """Give the problem in which the estimator's constraints hold at each level."""
    one_level = _spline_smoother(data, settings, shrinkage).problem(
        data, Quantile(), settings.curve_constraints, None, settings.beta_constraints
    )
    functions: Any = one_level.constraints
    return LevelProblem(data, composite_loss(settings), shrinkage, at_each_level=functions)


def _spline_smoother(
    data: Data, settings: Settings, shrinkage: Shrinkage | None = None
) -> SplineSmoother:
    """A linear model has no smoother of its own, and the engine takes it as one without curves."""
    smoother = settings.smoother or SplineSmoother(Spline(), settings.effects_of(data))
    assert isinstance(smoother, SplineSmoother)
    return replace(smoother, smoothness=None if shrinkage is None else shrinkage.smoothness)
