"""The result of a fit, as inference, the summary and the plots see it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Self, TypeVar

import numpy as np

from ..data import Data
from ..effects._list import Effects
from ..smoothers._curves import Curves, Pilot
from ..smoothers._sample import Sample, draw_sample
from ..smoothers._smoother import Smoother
from ..stages.refit import RefitFit
from ..stages.select import SelectFit
from ..support._columns import Predictors
from ..support._runtime import collect_warnings, one_blas_thread
from ..support._stats import Array
from ._settings import Settings

_Fit = TypeVar("_Fit", bound="Fitted")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Coefficients:
    """The stages that lead to ``β``. A stage that the model has no need of is None."""

    pilot: Pilot | None = None
    refit: RefitFit | None = None
    selection: SelectFit | None = None

    @property
    def beta(self) -> Array:
        """The last stage's estimate."""
        last = self.selection or self.refit
        return np.empty(0) if last is None else last.beta


@dataclass(frozen=True)
class Origin:
    """What happened to the user's table on its way to `Data`, and what the user was told."""

    warnings: list[str] = field(default_factory=list)
    n_dropped: int = 0  # rows that a formula left out for missing values
    rows: Array | None = None  # a mask of the rows that a formula took from its frame
    terms: dict[str, list[str]] = field(default_factory=dict)  # a formula's, with their columns
    # For each factor that multiplies an effect: each level's value in the columns that it made.
    factors: dict[str, dict[Any, dict[str, float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Fitted:
    """A whole fit."""

    data: Data
    settings: Settings
    linear: Coefficients
    curves: Curves
    q_scores: dict[int, float] | None = None  # if the number of levels was chosen
    origin: Origin = field(default_factory=Origin)
    # What `per_fit` has worked out, by the function's name. A changed copy starts without any.
    known: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def beta(self) -> Array:
        """The linear coefficients."""
        return self.linear.beta

    @cached_property
    def smoother(self) -> Smoother:
        """The smoother of a model that is more than linear, with any constant curves held so."""
        assert self.settings.smoother is not None
        return self.settings.smoother.holding(self.curves.constant_columns)

    @cached_property
    def effects(self) -> Effects:
        """Every effect of the model, those that a penalty has dropped included."""
        return self.settings.effects_of(self.data)

    @property
    def solvers(self) -> dict[str, str]:
        """The solvers that served each stage."""
        if self.settings.is_joint and self.linear.selection is None:
            return {"joint": self.curves.solver}
        stages = {
            "pilot": self.linear.pilot,
            "refit": self.linear.refit,
            "select": self.linear.selection,
            "curves": self.curves if self.data.has_effects else None,
        }
        return {name: stage.solver for name, stage in stages.items() if stage is not None}

    def levels(self, rows: Predictors) -> Array:
        """Give the fit at each level, as (m, q), for index values within the range."""
        shift = rows.z @ self.beta + self.curves.further_at(rows.further).sum(axis=1)
        return self.curves.levels_at(rows.u, rows.x) + shift[:, None]

    def centre(self, rows: Predictors) -> Array:
        """Give the mean of `levels`."""
        return self.levels(rows).mean(axis=1)

    def within_bounds(self, values: Array) -> Array:
        """Move predictions into the response's range."""
        return np.clip(values, *self.settings.bounds)

    @property
    def level_betas(self) -> Array:
        """The linear coefficients at each level, as (q, p)."""
        return np.tile(self.beta, (self.settings.loss.q, 1))

    def at_level(self, place: int) -> "Fitted":
        """Give the fit whose coefficients and curves are one level's."""
        return self

    def with_origin(self, origin: Origin) -> Self:
        """Give it with another account of the user's table."""
        return replace(self, origin=origin)

    @property
    def row_levels(self) -> Array:
        """The fit at each level, as (n, q), for the rows of ``data``."""
        return self.curves.levels_on(self.data) + (self.data.z @ self.beta)[:, None]

    @property
    def row_centres(self) -> Array:
        """The prediction, for the rows of ``data``."""
        return self.curves.centre_on(self.data) + self.data.z @ self.beta

    @cached_property
    def residuals(self) -> Array:
        """The response less the prediction, for the rows of ``data``."""
        return self.data.y - self.row_centres

    def in_users_order(self, values: Array) -> Array:
        """Carry values from the rows of ``data`` to the user's. One that was left out gets NaN."""
        held_at = self.data.held_at
        given = np.where(held_at >= 0, values[held_at], np.nan)
        if (taken := self.origin.rows) is None:
            return given
        every = np.full(len(taken), np.nan)
        every[taken] = given
        return every

    def curve_data(self) -> Data:
        """Give ``y − z'β``, with the varying columns that are left in the model."""
        return self.data.without_linear(self.beta).with_varying(self.curves.kept_columns)

    def sample(self) -> Sample:
        """Give rows to tune on, with what this fit says of them."""
        settings = self.settings
        return draw_sample(self.data, self.beta, self.curves, settings.loss, settings.random_state)


class Model:
    """Base of the estimator, for the code that takes a model and needs only its result."""

    def fitted_result(self) -> Fitted:
        """Give the result of the last fit. It serves the package, and is not part of the API."""
        raise NotImplementedError


def per_fit(function: Callable[[_Fit], _Result]) -> Callable[[_Fit], _Result]:
    """Keep the result in the fit's ``known``. Its trial fits do not warn."""
    key = function.__name__

    @wraps(function)
    def cached(fitted: _Fit) -> _Result:
        if key not in fitted.known:
            with collect_warnings(), one_blas_thread():
                fitted.known[key] = function(fitted)
        return fitted.known[key]

    return cached
