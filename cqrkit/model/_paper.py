"""The estimator of Kai, Li and Zou (2011, section 3). Without an index it is linear CQR."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ..data import Data
from ..errors import InfeasibleError, SolverError
from ..kernel._bandwidth import BandwidthSearch, cross_validate, plug_in_bandwidth
from ..kernel._influence import (
    LinearMap,
    WindowInfluence,
    window_influences,
    window_map,
    window_moments,
)
from ..kernel._local import LocalPolynomial
from ..kernel._per_curve import backfit, curve_bandwidths
from ..kernel._sweep import Swept
from ..kernel._window_curves import Grid, WindowCurves, level_fits, mean_curves, with_dropped
from ..selection._path import Path
from ..solvers._choice import SolverChoice
from ..solvers._solver import SolveStats
from ..stages.curve_select import CurveSelectFit, CurveSelectStage
from ..stages.local import LocalFit, LocalStage
from ..support._algebra import inverse_gram, leverages
from ..support._columns import Predictors
from ..support._folds import FOLDS, held_out_rows
from ..support._records import from_plain, to_plain
from ..support._runtime import collect_warnings
from ..support._stats import Array, interpolate, quantile
from ..support._types import Constraints
from ._fit import MANY_ROWS, Fit, Influence, Leverage, Names, State
from ._settings import Settings
from ._stages import Stages, linear_moves, refit_and_select, screened

_BOOTSTRAP_STEPS = 6  # the pilot's grid points to a bandwidth
_BAND_STEPS = 8  # grid points to a bandwidth
_MAP_STEPS = 3  # the same, for the linear map of a local linear fit
_ALIASED = 1e-11  # the share of their squares that collinear columns are taken to leave
_UNDERSMOOTHING = 0.7  # of a bandwidth that was meant for local quadratics
# A noisy stretch of the index leads tuning to a wide bandwidth, whose bias the narrow band of a
# quiet stretch does not hold. The bands' bandwidth is then at most this many starting bandwidths.
_WIDEST_FOR_BANDS = 1.5


def fit_kernel(data: Data, settings: Settings) -> "KernelFit":
    """Choose the bandwidth unless it is known, and run the paper's stages in turn."""
    local, loss, rule = settings.kernel, settings.loss, settings.bandwidth_rule
    if local is None:
        return KernelFit(
            data=data, settings=settings, stages=refit_and_select(data, settings, None)
        )

    # The bandwidth, from the residuals of a first, narrow fit.
    search, chooses = None, local.bandwidth is None
    if chooses:
        sample = _first_fit(data, settings).sample()
        if rule == "plugin":
            bandwidth = plug_in_bandwidth(sample, local, loss)
        else:
            search = cross_validate(sample, local, loss, settings.plain().choice)
            bandwidth = float(search.bandwidths[search.best])
        local = replace(local, bandwidth=bandwidth)
        settings = replace(settings, kernel=local)

    # The pilot of equation (3.1), the refit of (3.2), and the selection of section 4.
    stages = _estimate_beta(data, settings)
    if settings.acts_on_rows:  # windows that were solved again would break them
        return KernelFit(data=data, settings=settings, stages=stages, search=search)

    # The curves of equation (3.3), from y − z'β.
    stage = curve_stage(data, settings, stages.beta)
    curves = stage.solve(settings.solver, settings.solver_options, settings.n_jobs)
    fit = KernelFit(data=data, settings=settings, stages=stages, curves=curves, search=search)
    if not (chooses and rule == "per-curve"):
        return fit
    own = curve_bandwidths(fit.sample(), fit.live_curves[1:], local, loss, settings.n_jobs)
    start = Grid(curves.points, fit.coefficients_at(curves.points), curves.solver)
    grid = backfit(start, curves.data, local, loss, settings.choice, own)
    return replace(fit, grid=grid, curve_bandwidths=own)


def _first_fit(data: Data, settings: Settings) -> "KernelFit":
    """Fit quickly and quietly, without the varying columns that a curve penalty drops.

    Idle curves add variance, which pushes the bandwidth up until it smooths a real curve away.
    """
    with collect_warnings():
        first = fit_kernel(screened(data, settings), settings.for_trials(data))
        if settings.curve_penalty is None:
            return first
        assert isinstance(first.curves, LocalFit)
        stage = CurveSelectStage(first.curves, settings.curve_penalty)
        data = data.with_varying(stage.solve(n_jobs=settings.n_jobs).kept)
        return fit_kernel(screened(data, settings), settings.for_trials(data))


def _estimate_beta(data: Data, settings: Settings) -> Stages:
    if not data.z_names:
        return Stages()
    pilot = _local_stage(screened(data, settings), settings).solve_with(settings.choice)
    try:
        return refit_and_select(data, settings, pilot)
    except InfeasibleError as error:
        if not settings.row_constraints:
            raise
        raise InfeasibleError(
            f"{error} With the kernel smoother only the linear coefficients can move the "
            'fitted values; with smoother="spline" the curves can too.'
        ) from None


def _local_stage(data: Data, settings: Settings, constraints: Constraints = None) -> LocalStage:
    local: Any = settings.kernel
    options = {"degree": local.degree, "grid": local.grid, "constraints": constraints}
    stage = LocalStage(data, settings.loss, local.kernel, local.bandwidth, **options)
    return stage.guarded(local.guarded)


def curve_stage(data: Data, settings: Settings, beta: Array) -> LocalStage | CurveSelectStage:
    """The last stage, which fits the curves to ``y − z'β``."""
    stage = _local_stage(data.without_linear(beta), settings, settings.curve_constraints)
    stage.warn_if_grid_is_coarse()
    penalty = settings.curve_penalty
    return stage if penalty is None else CurveSelectStage(stage, penalty)


@dataclass(frozen=True, kw_only=True)
class KernelFit(Fit):
    """The results of the paper's stages.

    The curves are those of ``grid`` if there is one, or else of the last stage. Without that stage
    they are those that go with the refit.
    """

    curves: LocalFit | CurveSelectFit | None = None
    grid: Grid | None = None
    search: BandwidthSearch | None = None
    curve_bandwidths: Array | None = None  # the baseline's, then each varying column's

    @property
    def beta(self) -> Array:
        return self.stages.beta

    @property
    def level_betas(self) -> Array:
        return np.tile(self.beta, (self.settings.loss.q, 1))

    @property
    def windows(self) -> LocalFit | None:
        """The last local fit, which lacks any dropped curves."""
        curves = self.curves or self.stages.pilot
        return curves.local if isinstance(curves, CurveSelectFit) else curves

    @cached_property
    def _grid(self) -> Grid | None:
        if self.grid is not None or self.curves is not None:
            return self.grid
        if self.stages.pilot is not None:
            return self.stages.pilot.refit_curves(self.beta, self.settings.refit == "profile")
        last: Any = self.stages.selection or self.stages.refit
        return Grid(np.zeros(1), last.intercepts[None], last.solver)

    @property
    def points(self) -> Array:
        """Rising index values, between which straight lines follow the curves well."""
        return (self._grid or self.windows).points  # type: ignore[union-attr]

    @property
    def solves_windows(self) -> bool:
        """Whether a further window is solved for each new index value."""
        return self._grid is None and self.windows is not None and self.windows.exact

    def coefficients_at(self, u: Array) -> Array:
        """The intercepts and then ``α``, as (m, q + d)."""
        if self._grid is not None:
            return interpolate(self._grid.points, self._grid.coef, u)
        assert self.windows is not None
        found = self.windows.coefficients_at(u)
        return with_dropped(found, self.live_curves[1:]) if self.structure else found

    def quantiles(self, rows: Predictors) -> Array:
        return level_fits(self.coefficients_at(rows.u), rows.x) + (rows.z @ self.beta)[:, None]

    def value(self, name: str, values: Sequence[Array], derivative: int = 0) -> Array:
        return self.index_curves(values[0])[:, self.effects.index_curves.index(name)]

    def index_curves(self, u: Array) -> Array:
        return mean_curves(self.coefficients_at(u), self.settings.loss.q)

    def intercepts(self, u: Array) -> Array:
        return self.coefficients_at(u)[:, : self.settings.loss.q]

    def supported(self, u: Array) -> Array:
        assert self.windows is not None
        return with_dropped(self.windows.supported(u), self.live_curves[1:], fill=True)

    @property
    def kept(self) -> Array:
        return (self.beta != 0) | (self.stages.selection is None)

    @property
    def structure(self) -> dict[str, str]:
        if not isinstance(self.curves, CurveSelectFit):
            return {}
        pairs = zip(self.effects.index_curves[1:], self.curves.kept, strict=True)
        return {name: "zero" for name, is_kept in pairs if not is_kept}

    @property
    def curve_path(self) -> Path | None:
        return self.curves.path if isinstance(self.curves, CurveSelectFit) else None

    @property
    def solvers(self) -> dict[str, str]:
        last: Any = self._grid or self.curves
        return self.stages.solvers | ({"curves": last.solver} if self.data.has_index else {})

    @property
    def _local(self) -> LocalPolynomial:
        assert self.settings.kernel is not None
        return self.settings.kernel

    @property
    def resolution(self) -> float:
        # A wide bandwidth leaves bias in the curves, so it is not taken on trust.
        local = self._local
        bandwidth = min(local.bandwidth / local.degree, local.starting_bandwidth(self.data))
        return float(bandwidth * local.kernel.core_radius)

    @property
    def window_size(self) -> float:
        """The median, over the rows, of the weight within a bandwidth of them."""
        # Among very many columns, no window held them all.
        data = self.data.without_linear(self.beta) if self.stages.is_crowded else self.data
        points = quantile(data.u, (np.arange(101) + 0.5) / 101, data.weights)
        widths = self._local.windows(data).widths(points, self._local.bandwidth)
        mass = np.r_[0, np.cumsum(data.weights)]
        first, last = data.u.searchsorted(points - widths), data.u.searchsorted(points + widths)
        return float(np.median(mass[last] - mass[first]))

    @cached_property
    def unrefined(self) -> Fit:
        return (
            self
            if self.curve_bandwidths is None
            else replace(self, grid=None, curve_bandwidths=None)
        )

    # How the rows move it

    @property
    def _curve_data(self) -> Data:
        return self.data.without_linear(self.beta).with_varying(self.live_curves[1:])

    @property
    def _design(self) -> Array:
        """``D``, the refit's design on the kept columns. In a linear model it is centred."""
        data = self.data
        design = self.profile.design[:, self.kept] if self.stages.refit else data.z
        return design if data.has_index else design - data.weights @ design / data.n

    def _linear_map(self, data: Data, columns: Array, *options: Array | None) -> LinearMap:
        local, pilot = self._local, self.stages.pilot
        points = local.points(data, _MAP_STEPS * local.degree**2)
        if data.z_names:
            widths = np.interp(points, pilot.points, pilot.bandwidths)
        else:
            widths = local.windows(data).widths(points, local.bandwidth)
        return window_map(local.windows(data), points, widths, columns, *options)

    @cached_property
    def leverage(self) -> Leverage:
        data = self.data
        linear = data.precision * leverages(self._design, data.weights)
        if not data.has_index:
            return Leverage(linear, data.precision / data.n, 1.0)
        curves = self._linear_map(self._curve_data, data.z[:, :0])
        sharpness = min(curves.square_trace / curves.trace, 1.0)
        return Leverage(linear, data.precision * curves.leverage, sharpness)

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """Some points, and at each the covariance of the curves and their fit to the kept ``z``."""
        data, z = self._curve_data, self.data.z[:, self.kept]
        if not data.has_index:
            return (
                np.zeros(1),
                np.full((1, 1, 1), 1 / data.n),
                (data.weights @ z / data.n)[None, None],
            )
        local, windows = self._local, self._local.windows(data)
        points = local.points(data, _MAP_STEPS * local.degree**2)
        return points, *window_moments(windows, points, windows.widths(points, local.bandwidth), z)

    def _parts_at(self, rows: Predictors) -> tuple[Array, Array]:
        """The curves' variance at some rows, and what the curves leave of those rows' ``z``."""
        points, covariances, fits = self._moments
        x = np.c_[np.ones(len(rows.u)), rows.x[:, self.live_curves[1:]]]
        variances, left = np.zeros(len(x)), rows.z[:, self.kept]
        for j, column in enumerate(x.T):
            variances += column * (interpolate(points, covariances[:, j], rows.u) * x).sum(axis=1)
            if left.size:
                left = left - column[:, None] * interpolate(points, fits[:, j], rows.u)
        return variances, left

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array, Array]:
        """The scales of the refit's columns, and the axes and sums of squares once standardised."""
        data, design = self.data, self._parts_at(self.data.predictors())[1]
        scales = np.sqrt(data.weights @ design**2 / data.n) + np.finfo(float).tiny
        rooted = design * np.sqrt(data.weights)[:, None] / scales
        _, sizes, axes = np.linalg.svd(np.linalg.qr(rooted, "r"), full_matrices=False)
        return scales, axes, sizes**2

    def variances(self, rows: Predictors, excluded: Names) -> Array:
        (of_curves, left), (scales, axes, squares) = self._parts_at(rows), self._principal_axes
        left, ridge = left / scales, self.prior_rows or _ALIASED * self.data.n
        along = (left @ axes.T) ** 2
        across = ((left**2).sum(axis=1) - along.sum(axis=1)) * (len(axes) < len(scales))
        return of_curves + along @ (1 / (squares + ridge)) + across / ridge

    def influence(self, curvature: Array | None) -> Influence:
        """``(D − ξ) H⁻¹``, as in the paper's Theorem 2.2. The pilot's curves take up ``ξ``."""
        data, design = self.data, self._design
        curvature = None if curvature is None else curvature[:, 0]
        weights = data.weights if curvature is None else data.weights * curvature
        taken: Array | float = 0.0
        if not data.has_index:
            design = design - weights @ design / weights.sum()
        elif design.shape[1]:
            options: tuple[Array | None, ...] = (curvature,)
            if self.settings.refit == "profile" and curvature is None:
                data = data.without_linear(self.beta)
            elif self.settings.refit == "profile":  # it reads the pilot at what D lacks of z
                data = data.with_linear(self.kept)
                options = curvature, data.z - design
            taken = self._linear_map(data, design, *options).adjoint
        return Influence.of_weights([(design - taken) @ inverse_gram(design, weights)])

    def held_out(self, folds: Array, anchored: bool) -> Array:
        moves = None
        if self.beta.any() or not self.data.has_index:
            how = "anchored" if anchored else "kept"
            moves = linear_moves(self.profile, self.stages, self.beta, self.settings, how)
        return self._without_folds(folds, moves)[:, None]

    def _without_folds(self, folds: Array, moves: Callable[[Array], Array] | None) -> Array:
        """Refit the curves without each fold. ``β`` stays, unless ``moves`` tells its change."""
        rest, trial = self._curve_data, self.settings.for_trials(self.data)
        linear_part, own = self.data.z @ self.beta, self.row_centres

        def predict(held: Array) -> Array:
            found = own[held]
            if trial.kernel is not None:
                choice = trial.choice.on_one_worker()
                levels = trial.kernel.held_out_levels(rest, held, trial.loss, choice)
                found = levels.mean(axis=1) + linear_part[held]
            found = found if moves is None else found + moves(held)
            return np.where(np.isnan(found), own[held], found)

        return held_out_rows(predict, folds, n_jobs=trial.n_jobs, label="held-out residuals")

    def leave_one_out(self, columns: Array) -> Array:
        """The curves are fitted without each fold, and the columns' leverage is divided out."""
        data, residuals = self.data.with_linear(columns), self.residuals
        if data.has_index and 2 * FOLDS <= len(data.y) <= MANY_ROWS:
            residuals = data.y - self._without_folds(self.settings.held_out_folds(data), None)
        forms = leverages(data.z - data.weights @ data.z / data.n, data.weights) + 1 / data.n
        return residuals / (1 - np.minimum(forms * data.weights / np.maximum(data.counts, 1), 0.5))

    def _for_bands(self, noisy_stretch: bool) -> LocalPolynomial:
        """A local quadratic, which is a local linear fit less an estimate of its bias.

        A fit that is itself quadratic is undersmoothed instead.
        """
        local, data = self._local, self.data
        bandwidth = local.bandwidth * (_UNDERSMOOTHING if local.degree == 2 else 1)
        if noisy_stretch and self.settings.bandwidth_rule != "given":
            bandwidth = min(bandwidth, _WIDEST_FOR_BANDS * local.starting_bandwidth(data))
        degree = min(2, len(data.distinct) - 1)
        return replace(local, bandwidth=bandwidth, degree=degree).coarse(data, _BAND_STEPS)

    def band_centre(
        self, curvature: Array | None, noisy_stretch: bool
    ) -> tuple[WindowCurves, Iterator[WindowInfluence]]:
        """Fit the kept curves on which bands are centred, and yield each window's influence."""
        local, plain, rest = self._for_bands(noisy_stretch), self.settings.plain(), self._curve_data
        fit = local.fit(rest, plain.loss, plain.choice)
        return fit, window_influences(local.windows(rest), fit.points, fit.bandwidths, curvature)

    def refit(self, noisy_stretch: bool) -> Callable[[Array], Fit]:
        settings, centre = replace(self.settings, n_jobs=None), None
        if self.stages.selection is not None:
            settings = replace(settings, penalty=self.stages.selection.held_penalty())
        if settings.kernel is not None:
            centre = self._for_bands(noisy_stretch)
            settings = replace(settings, kernel=settings.kernel.coarse(self.data, _BOOTSTRAP_STEPS))
        return partial(_refit, self.data, settings, centre, self.live_curves[1:])

    # Storage

    def state(self) -> State:
        curves, selected = self.curves, None
        if isinstance(curves, CurveSelectFit):
            selected = {"kept": curves.kept, "lam": curves.lam, "path": to_plain(curves.path)}
            selected["solvers"], curves = sorted(curves.stats.solvers), curves.local
        return self.stages.state() | {
            "pilot": _windows_state(self.stages.pilot),
            "curves": _windows_state(curves),
            "selected": selected,
            "grid": to_plain(self.grid),
            "search": to_plain(self.search),
            "curve_bandwidths": self.curve_bandwidths,
        }

    @classmethod
    def from_state(cls, state: State, data: Data, settings: Settings) -> Self:
        """Undo `state`."""
        choice = SolverChoice()
        with suppress(SolverError):  # the model's own solver may not be installed here
            choice = settings.choice

        def windows(own: State, stage: Any) -> LocalFit:
            found = own["points"], own["exact"], from_plain(Swept, own["windows"])
            fit = LocalFit(stage, choice, *found, SolveStats.of(own["solvers"]))
            fit.fingerprint = own.get("fingerprint", fit.fingerprint)
            return fit

        pilot = state["pilot"]
        pilot = pilot and windows(pilot, _local_stage(screened(data, settings), settings))
        stages = Stages.from_state(state, data, settings, pilot)
        stage: Any = state["curves"] and curve_stage(data, settings, stages.beta)
        curves: Any
        if (own := state["selected"]) is None:
            curves = stage and windows(state["curves"], stage)
        else:
            local = windows(state["curves"], stage.local.on_columns(own["kept"]))
            found = own["kept"], own["lam"], from_plain(Path, own["path"])
            curves = CurveSelectFit(stage, local, *found, SolveStats.of(own["solvers"]))
        return cls(
            data=data,
            settings=settings,
            stages=stages,
            curves=curves,
            grid=from_plain(Grid, state["grid"]),
            search=from_plain(BandwidthSearch, state["search"]),
            curve_bandwidths=state["curve_bandwidths"],
        )


def _refit(
    data: Data, settings: Settings, centre: LocalPolynomial | None, kept: Array, weights: Array
) -> KernelFit:
    data = data.changed(weights=weights, units=data.units)
    if centre is None:
        return fit_kernel(data, settings)
    stages, constraints = _estimate_beta(data, settings), settings.curve_constraints
    choice = (settings.plain() if constraints is None else settings).choice
    fit = centre.fit(data.without_linear(stages.beta), settings.loss, choice, constraints, kept)
    grid = Grid(fit.points, with_dropped(fit.coefficients_at(fit.points), kept), fit.solver)
    return KernelFit(data=data, settings=settings, stages=stages, grid=grid)


def _windows_state(fit: LocalFit | None) -> State | None:
    if fit is None:
        return None
    return {
        "points": fit.points,
        "exact": fit.exact,
        "windows": to_plain(fit.swept),
        "fingerprint": fit.fingerprint,
        "solvers": sorted(fit.stats.solvers),
    }
