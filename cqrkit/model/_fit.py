"""The result of a fit, as inference, the summary and the plots see it.

A kernel fit and an additive fit share almost nothing while they are fitted. Afterwards they share
this: to first order, the error of any estimate is a weighted sum of the rows' scores.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from itertools import compress
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..atoms._sums import with_lam
from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..effects._design import columns_of
from ..effects._list import Effects
from ..kernel._bandwidth import Sample, draw_sample
from ..problems._blocks import BlockMatrix
from ..selection._path import Path
from ..stages.refit import RefitStage
from ..support._columns import Predictors
from ..support._runtime import collect_warnings, one_blas_thread
from ..support._stats import Array
from ._settings import Settings
from ._stages import Stages

MANY_ROWS = 10_000  # beyond which a fit's own residuals are as good as those of refits

State = dict[str, Any]
Names = Collection[str]  # of effects
_Fit = TypeVar("_Fit", bound="Fit")
_Result = TypeVar("_Result")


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
class Leverage:
    """How far the fit follows each row. A row of weight ``w`` counts as ``w`` rows here."""

    linear: Array  # through β
    curves: Array  # through the curves, or the intercept
    sharpness: float  # tr S'S / tr S, which is 1 for a projection and less for a smoother

    @property
    def variance(self) -> Array:
        """The variance of the fit at each row, over that of an error."""
        return self.linear + self.sharpness * self.curves

    @property
    def shrinkage(self) -> Array:
        """The share of an error's variance that its least-squares residual lacks."""
        return self.linear + (2 - self.sharpness) * self.curves


class GroupInfluence(NamedTuple):
    """How the true effects of random groups move an estimate, beside the rows' scores."""

    weights: Array  # (groups, columns of the first design)
    root: Any  # sparse: the symmetric root of the effects' covariance
    estimates: Array  # of the effects, enlarged by their leverage as residuals are
    clusters: Array  # that each group lies within, or −1
    edf: list[tuple[slice, float]]  # each random effect's groups, and the df of its variance


@dataclass(frozen=True)
class Influence:
    """Some estimates err by ``Σ_l readouts[l]' designs[l]' (w ψ_l)``.

    ``ψ_l`` holds the rows' scores of one kind, and ``w`` their frequencies. ``bias`` maps the
    covariance of the designs' sums to what the smoothing bias adds to it.
    """

    designs: Sequence[BlockMatrix]
    readouts: Sequence[Array]
    groups: GroupInfluence | None = None
    bias: Callable[[Array], Array] | None = None

    @classmethod
    def of_weights(cls, weights: Sequence[Array], groups: GroupInfluence | None = None) -> Self:
        """Take each row's weight in each estimate, as an (n, k) array for each kind of score."""
        identities = [np.eye(each.shape[1]) for each in weights]
        return cls(list(map(BlockMatrix.of_dense, weights)), identities, groups)

    @cached_property
    def weights(self) -> Array:
        """Each row's weights, as (n, kinds, k)."""
        return np.stack([d @ r for d, r in zip(self.designs, self.readouts, strict=True)], axis=1)


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    """A whole fit. With slopes by level, ``β`` and the effects are a mean over the levels."""

    data: Data
    settings: Settings
    stages: Stages = field(default_factory=Stages)
    q_scores: dict[int, float] | None = None  # if the number of levels was chosen
    level: int | None = None  # if it reads one level of shrunk slopes
    origin: Origin = field(default_factory=Origin)
    # What `per_fit` has worked out, by the function's name. A changed copy starts without any.
    known: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    # The estimates

    @property
    @abstractmethod
    def level_betas(self) -> Array:
        """The linear coefficients at each level, as (q, p)."""

    @property
    @abstractmethod
    def beta(self) -> Array:
        """The linear coefficients."""

    @abstractmethod
    def quantiles(self, rows: Predictors) -> Array:
        """The fit at each level, as (m, q), for index values within the range."""

    @abstractmethod
    def value(self, name: str, values: Sequence[Array], derivative: int = 0) -> Array:
        """One effect at some values of its columns, before any multiplier."""

    @abstractmethod
    def index_curves(self, u: Array) -> Array:
        """The baseline, or else the intercept, and then ``α``, as (m, 1 + d)."""

    @abstractmethod
    def intercepts(self, u: Array) -> Array:
        """Each level's baseline or intercept, as (m, q)."""

    @abstractmethod
    def supported(self, u: Array) -> Array:
        """Mark where the rows say something of each of the `index_curves`."""

    # What was chosen

    @property
    @abstractmethod
    def kept(self) -> Array:
        """Marks the linear columns that are left in the model."""

    @property
    @abstractmethod
    def structure(self) -> dict[str, str]:
        """The curves that a penalty has made "zero" or "constant", by name."""

    @property
    @abstractmethod
    def solvers(self) -> dict[str, str]:
        """The solvers that served each stage."""

    @property
    @abstractmethod
    def resolution(self) -> float:
        """A length of the index over which a cubic follows each curve without bias."""

    @abstractmethod
    def state(self) -> State:
        """Its own part of a stored model."""

    # How the rows move it

    @property
    @abstractmethod
    def leverage(self) -> Leverage:
        """That of the least-squares fit."""

    @abstractmethod
    def variances(self, rows: Predictors, excluded: Names) -> Array:
        """The variance of the fit without some effects at any rows, over `score_variance`.

        It counts the effects of the fitted groups, and not those of new ones.
        """

    @property
    def score_variance(self) -> float:
        """The variance that a typical row's error has in the fit's least-squares problem."""
        return self.residual_scale**2

    def influence(self, curvature: Array | None) -> Influence:
        """That on the kept linear coefficients.

        ``curvature`` has one column, or with shrunk slopes one for each level. A row's sum is about
        1, and None stands for exactly that.
        """
        raise NotImplementedError

    def held_out(self, folds: Array, anchored: bool) -> Array:
        """Each row's fit without its fold: the mean of the levels, or each if they have own slopes.

        A fold may hold all the rows of a dummy, whose coefficient stays as it is if ``anchored``.
        """
        raise NotImplementedError

    def leave_one_out(self, columns: Array) -> Array:
        """Estimate the residuals from fits of the curves and these columns without each row."""
        raise NotImplementedError

    def refit(self, noisy_stretch: bool) -> Callable[[Array], "Fit"]:
        """Make a function that fits again under other weights, with every choice held.

        Its curves are those on which bands are centred. It holds only what a worker needs.
        """
        raise NotImplementedError

    @property
    def profile(self) -> RefitStage:
        """The problem of ``β`` alone, with the curves taken out."""
        assert self.stages.refit is not None
        return self.stages.refit.stage

    # What only some fits have

    @property
    def selection(self) -> Any:
        """What chose the linear columns, with its ``lam``, ``rule`` and ``path``; or None."""
        return self.stages.selection

    @property
    def chosen_penalty(self) -> Any:
        """The penalty with λ and any `Tune` fixed at their choices, or None."""
        selection = self.stages.selection
        return selection and with_lam(selection.stage.penalty, selection.lam)

    @property
    def shrunk_columns(self) -> Array:
        """Marks the kept columns on which the penalty still pulls."""
        selection = self.stages.selection
        return np.zeros(len(self.beta), bool) if selection is None else selection.account.shrunk

    @property
    def curve_path(self) -> Path | None:
        """That of a penalty on the curves."""
        return None

    @property
    def edf(self) -> dict[str, float] | None:
        """Each effect's effective degrees of freedom, if they are counted."""
        return None

    @property
    def group_sd(self) -> dict[str, float]:
        """The standard deviation of each random effect."""
        return {}

    @property
    def group_correlation(self) -> Array:
        """The correlation matrix of the random effects."""
        return np.empty((0, 0))

    def new_group_halfwidth(self, rows: Predictors, taus: Array, excluded: Names) -> Array:
        """How far from 0 these quantiles of new groups' effects lie, as (m, levels).

        An excluded random effect is that of a new group in every row.
        """
        return np.zeros((len(rows.u), len(taus)))

    @property
    def residual_scale(self) -> float:
        """That of the errors."""
        return self.data.residual_scale(self.residuals)

    @property
    def duals(self) -> list[Array] | None:
        """The dual values of ``beta_constraints``, in the last stage that estimates ``β``."""
        last = self.stages.selection or self.stages.refit
        return None if last is None else last.duals

    @property
    def unrefined(self) -> "Fit":
        """The fit before any last refinement of its curves. The leverages belong to this one."""
        return self

    @property
    def parts(self) -> Sequence["Fit"]:
        """The models that it consists of."""
        return (self,)

    @property
    def whole(self) -> "Fit":
        """The fit of all the levels, if this one reads a single level of it."""
        return self

    def at_level(self, place: int) -> "Fit":
        """The fit whose coefficients and curves are one level's."""
        return self

    def with_origin(self, origin: Origin) -> Self:
        """The same fit, with another account of the user's table."""
        return replace(self, origin=origin)

    # What follows from the above

    @property
    def is_by_level(self) -> bool:
        """Whether each level has its own slopes."""
        return self.settings.slopes != "common"

    @property
    def taus(self) -> Array:
        """The levels of a fit that is known to be of quantiles."""
        assert isinstance(self.settings.loss, CompositeQuantile)
        return self.settings.loss.taus

    @cached_property
    def effects(self) -> Effects:
        """Every effect of the model, those that a penalty has dropped included."""
        return self.settings.effects or Effects.of(self.data)

    @property
    def dropped(self) -> list[str]:
        """The names of the curves that a penalty has dropped."""
        return [name for name, kind in self.structure.items() if kind == "zero"]

    @property
    def live_curves(self) -> Array:
        """Marks the `index_curves` that are left in the model. The baseline always is."""
        varying = self.effects.index_curves[1:]
        return np.array([True, *(self.structure.get(name) != "zero" for name in varying)])

    @property
    def chosen_data(self) -> Data:
        """The rows, with the varying and the linear columns that are left in the model."""
        return self.data.with_varying(self.live_curves[1:]).with_linear(self.kept)

    @property
    def group_covariances(self) -> dict[str, tuple[list[str], Array]]:
        """For each column of groups, the names of its random effects, and their covariance."""
        names, sd = self.effects.random, np.array(list(self.group_sd.values()))
        matrix = self.group_correlation * np.outer(sd, sd)
        columns = np.array([str(self.effects[name].columns[0]) for name in names])
        masks = {column: columns == column for column in columns.tolist()}
        return {key: (list(compress(names, m)), matrix[m][:, m]) for key, m in masks.items()}

    def holds_intercept(self, name: str) -> bool:
        """Whether an effect holds the intercept, or a group's share of it."""
        return name == self.effects.baseline

    def columns_of(self, name: str) -> tuple[list[Array], Array | None]:
        """The columns that one effect reads in the fit's rows, and its multiplier."""
        return columns_of(self.effects[name], self.data, self.data.predictors())

    @property
    def prior_rows(self) -> int:
        """The rows as which a penalty counts in `variances`: one for each column that it shrinks.

        That keeps the variance finite among more columns than rows.
        """
        return int(self.shrunk_columns.sum())

    def shown_points(self, name: str, count: int) -> list[Array]:
        """About this many values of one effect's columns, at which to show it."""
        return [np.linspace(self.data.u[0], self.data.u[-1], count)]

    def read_index(self, u: Any) -> Array:
        """Read new index values."""
        return self.effects.read_index(self.data, u)

    def centre(self, rows: Predictors) -> Array:
        """The prediction: the mean of `quantiles`."""
        return self.quantiles(rows).mean(axis=1)

    def levels_on(self, data: Data) -> Array:
        """The fit at each level for some of the rows, as (n, q)."""
        return self.quantiles(data.predictors())

    @property
    def row_centres(self) -> Array:
        """The prediction, for the rows of ``data``."""
        return self.centre(self.data.predictors())

    @cached_property
    def residuals(self) -> Array:
        """The response less the prediction, for the rows of ``data``."""
        return self.data.y - self.row_centres

    def within_bounds(self, values: Array) -> Array:
        """Move predictions into the response's range."""
        return np.clip(values, *self.settings.bounds)

    def sample(self) -> Sample:
        """Draw rows to tune on, with what this fit says of them."""
        loss, seed = self.settings.loss, self.settings.random_state
        return draw_sample(self.data, self.beta, self.levels_on, loss, seed)


class Model:
    """Base of the estimator, for the code that takes a model and needs only its result."""

    def fitted_result(self) -> Fit:
        """The result of the last fit. It serves the package, and is not part of the API."""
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


def per_whole_fit(function: Callable[[Fit], _Result]) -> Callable[[Fit], _Result]:
    """Do as `per_fit`, for a result that all the levels of a fit share."""
    cached = per_fit(function)
    return wraps(function)(lambda fitted: cached(fitted.whole))
