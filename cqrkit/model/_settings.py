"""Check the estimator's arguments, and hold them as the stages need them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..additive._smoothness import Smoothness
from ..atoms._sums import BasePenalty, each_part, variables_of
from ..atoms._traits import read_slopes
from ..atoms._variables import LEVEL_NAMES
from ..atoms.curve_penalties import CurveLasso, CurvePenalty, Structure
from ..atoms.function_penalty import Penalty
from ..atoms.kernels import Epanechnikov, Kernel
from ..atoms.losses import CompositeQuantile, Loss
from ..atoms.splines import Spline
from ..data import Data
from ..effects._list import Effects
from ..effects._shapes import is_bounds, read_shape
from ..errors import DataError, ParameterError
from ..kernel._local import LocalPolynomial
from ..problems._user_terms import ROW_NAMES, as_list, asks_for_frame, asks_for_rows
from ..selection._curve_path import validate_curve_penalty
from ..selection._own_methods import needs_one_slope
from ..selection._penalised import validate_penalty
from ..selection._start import starts_sparse
from ..solvers._choice import SolverChoice
from ..solvers._chooser import has_native_solver
from ..stages._refusals import refuse, refuse_idle_atom_methods
from ..support._arguments import (
    fixed_seed,
    flag,
    generator,
    instance,
    is_word,
    listing,
    one_of,
    positions,
    whole_number,
    width,
)
from ..support._folds import FOLDS
from ..support._frozen import frozen
from ..support._stats import Array
from ..support._types import Constraints, Seed, SolverName, SolverOptions


@dataclass(frozen=True)
class Settings:
    """In a fitted model these hold the choices that were made, except for λ."""

    loss: Loss = field(default_factory=CompositeQuantile)
    kernel: LocalPolynomial | None = None  # of the paper's estimator, if the model has an index
    bandwidth_rule: str = "given"  # or "cv", "plugin" or "per-curve"
    effects: Effects = field(default_factory=Effects)  # of an additive model
    spline: Spline = field(default_factory=Spline)  # which filled in their options
    smoothness: Smoothness | None = None  # of those effects, once it is chosen
    penalty: BasePenalty | None = None
    curve_penalty: CurvePenalty | None = None
    beta_constraints: Constraints = None
    curve_constraints: Constraints = None
    refit: Any = "profile"
    cov_type: str = "robust"
    jitter: bool = False
    spread: str | tuple[str, ...] | None = None  # "auto", or the names of columns
    solver: SolverName = "auto"
    solver_options: SolverOptions = None
    n_jobs: int | None = None
    random_state: Seed = 0
    fold_seed: int | Sequence[int] = 0  # of the held-out residuals, which are worked out on use
    pilot_columns: Array | None = None  # a mask, if the linear columns are too many for the pilot
    slopes: str = "common"
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the response
    holds_out_clusters: bool = False  # for predicted quantiles; models of release 0.2.0 did not
    widens_intervals: bool = False  # by the fit's variance; models of release 0.3.0 did not
    is_joint: bool = False  # whether the penalty asks for variables that only that problem has

    @property
    def choice(self) -> SolverChoice:
        """How to solve."""
        return SolverChoice(self.solver, self.solver_options, self.n_jobs)

    @property
    def is_additive(self) -> bool:
        """Whether one problem gives ``β`` and every curve."""
        return bool(self.effects) or self.slopes == "shrunk" or self.is_joint

    @property
    def row_constraints(self) -> list[Callable[..., Any]]:
        """Those of ``beta_constraints`` that ask for ``fitted`` or ``residuals``."""
        return asks_for_rows(self.beta_constraints)

    @property
    def acts_on_rows(self) -> bool:
        """Whether a constraint or the penalty asks for those."""
        return bool(self.row_constraints or variables_of(self.penalty) & set(ROW_NAMES))

    @property
    def asks_for_frame(self) -> bool:
        """Whether a constraint or a penalty asks for the user's table."""
        names = variables_of(self.penalty) | variables_of(self.curve_penalty)
        return "X" in names or any(map(asks_for_frame, as_list(self.beta_constraints)))

    def held_out_folds(self, data: Data, count: int = FOLDS) -> Array:
        """Deal the rows into folds for held-out residuals. They are the same at every call."""
        return data.draw_folds(generator(self.fold_seed), count)

    def plain(self) -> "Settings":
        """The settings without penalties or constraints, with common slopes and a fast solver."""
        kept = "loss kernel bandwidth_rule effects spline smoothness n_jobs random_state fold_seed"
        kept += "" if has_native_solver(self.loss) else " solver solver_options"
        return Settings(**{name: getattr(self, name) for name in kept.split()})

    def for_trials(self, data: Data) -> "Settings":
        """Plain settings, with any kernel fit on a coarse grid."""
        return replace(self.plain(), kernel=self.kernel and self.kernel.coarse(data))

    def untuned(self) -> "Settings":
        """The settings with the bandwidth or the smoothness still to be chosen."""
        kernel = self.kernel
        if kernel is not None and self.bandwidth_rule != "given":
            kernel = replace(kernel, bandwidth=None)
        return replace(self, kernel=kernel, smoothness=None)


# Check the estimator's arguments, and turn them into `Settings`.

_KERNEL_DEFAULTS = {
    "kernel": None,
    "bandwidth": "cv",
    "degree": 1,
    "grid": "auto",
    "refit": "profile",
}


def read_settings(arguments: dict[str, Any], data: Data) -> Settings:
    """Check every argument of the estimator before any work is done."""
    refuse_idle_atom_methods(arguments.values())
    loss = CompositeQuantile() if arguments["loss"] is None else arguments["loss"]
    instance("loss", loss, Loss, "CompositeQuantile(9)")
    if not (is_spline := isinstance(arguments["smoother"], Spline)):
        others = "'auto' or a Spline, such as Spline(period=24)"
        one_of("smoother", arguments["smoother"], ["kernel", "spline"], others)
    as_given = "penalty curve_penalty beta_constraints curve_constraints spread"
    as_given += " solver solver_options n_jobs random_state"
    settings = Settings(
        loss=loss,
        **(_spline_options if is_spline else _kernel_options)(arguments, data),
        **{name: arguments[name] for name in as_given.split()},
        refit=one_of("refit", arguments["refit"], ["profile", "paper"]),
        cov_type=one_of("cov_type", arguments["cov_type"], ["robust", "iid"]),
        jitter=flag("jitter", arguments["jitter"]),
        fold_seed=fixed_seed(arguments["random_state"]),
        slopes=read_slopes(arguments["slopes"], loss),
        bounds=_read_bounds(arguments["bounds"], data),
        widens_intervals=True,
        holds_out_clusters=not data.labels,  # a random effect is predicted from its own group
    )
    penalty, on_curves = settings.penalty, settings.curve_penalty
    asked = variables_of(penalty, is_by_level=settings.slopes != "common")
    ties_levels = settings.slopes == "separate" and bool(asked & LEVEL_NAMES)
    needs_curves = bool(asked - {"beta", "X"} or (asked and not data.z_names))
    is_joint = ties_levels or (
        settings.slopes == "common" and bool(settings.effects) and needs_curves
    )
    settings = replace(
        settings, penalty=_frozen(penalty), curve_penalty=_frozen(on_curves), is_joint=is_joint
    )
    if on_curves is not None and not (data.x_names or settings.effects.selectable):
        raise ParameterError(
            "curve_penalty needs varying columns or curves, and this model has none. Name them as "
            'in "y ~ z | a + b | u" or "y ~ s(a) + s(b)"; or drop it.'
        )
    if isinstance(penalty, CurveLasso | Structure):
        name = type(penalty).__name__
        raise ParameterError(f"{name} selects among the curves; give it as curve_penalty.")
    if penalty is not None:
        validate_penalty(penalty)
    if asked and not (data.z_names or settings.is_additive):
        raise ParameterError(
            f"The penalty asks for {listing(sorted(asked))}, and with the kernel smoother it can "
            'move only the linear columns, of which this model has none; use smoother="spline".'
        )
    if on_curves is not None:
        validate_curve_penalty("curve_penalty", on_curves, not settings.is_additive)
    SolverChoice(settings.solver, settings.solver_options, settings.n_jobs)
    refuse(
        {
            "kernel": not is_spline,
            "windows": settings.kernel,
            "rows in windows": settings.kernel and settings.acts_on_rows,
            "per-curve": settings.bandwidth_rule == "per-curve",
            "shape": arguments["shape"] is not None,
            "curve_constraints": settings.curve_constraints is not None,
            "curve_penalty": on_curves is not None,
            "no linear columns": not data.z_names,
            "many columns": starts_sparse(data, penalty),
            "penalty on one slope": needs_one_slope(penalty),
            "joint": is_joint or settings.slopes == "shrunk",
            "tied levels": ties_levels,
            "one problem for curves": ties_levels and data.has_effects,
            "two shrinking penalties": penalty is not None
            and not isinstance(on_curves, CurveLasso | Structure | None),
            "random effects": settings.effects.random,
            "clusters": data.clusters is not None,
            "spread": settings.spread is not None,
            settings.slopes: True,
            settings.cov_type: True,
        }
    )
    # The fitted values exist with or without linear columns.
    all_on_rows = 0 < len(settings.row_constraints) == len(as_list(settings.beta_constraints))
    for name, present, needed in (
        ("shape", data.has_effects, "an index"),
        ("beta_constraints", data.z_names or all_on_rows, "linear columns"),
        ("curve_constraints", data.has_index, "an index"),
    ):
        if arguments[name] is not None and not present:
            raise ParameterError(f"{name} needs {needed}, and this model has none; drop it.")
    return settings


def _kernel_options(arguments: dict[str, Any], data: Data) -> dict[str, Any]:
    kernel = Epanechnikov() if arguments["kernel"] is None else arguments["kernel"]
    instance("kernel", kernel, Kernel, "Epanechnikov()")
    degree = whole_number("degree", arguments["degree"], 1, 2)
    if isinstance(grid := arguments["grid"], str):
        one_of("grid", grid, ["auto", "exact"], "some index values")
    rule = "given"
    bandwidth = arguments["bandwidth"]
    if isinstance(bandwidth, str):
        rule = one_of("bandwidth", bandwidth, ["cv", "plugin", "per-curve"], "a number above 0")
        bandwidth = None
    elif data.has_index or bandwidth is not None:
        bandwidth = width(bandwidth)
    if not data.has_index:
        return {"bandwidth_rule": rule}
    local = LocalPolynomial(kernel, bandwidth, degree, grid)
    local.refuse_huge_windows(data, getattr(arguments["loss"], "q", CompositeQuantile().q))
    return {"kernel": local, "bandwidth_rule": rule}


def _spline_options(arguments: dict[str, Any], data: Data) -> dict[str, Any]:
    spline = arguments["smoother"]
    for name, default in _KERNEL_DEFAULTS.items():
        if not (isinstance(arguments[name], type(default)) and arguments[name] == default):
            raise ParameterError(
                f"{name}= belongs to the kernel smoother; drop it. This model has splines, which "
                "its smoother, effects, shapes, slopes or penalties ask for. Their options are "
                "those of Spline(pieces, order=, roughness=, period=)."
            )
    if spline.period is not None and not data.has_index:
        raise ParameterError(
            "A Spline's period is that of the index, and this model has none; give one, or "
            "give the period to a Curve."
        )
    shape = arguments["shape"] if data.has_effects else None
    return {"spline": spline, "effects": Effects.of(data, arguments["effects"], spline, shape)}


def _frozen(penalty: Any) -> Any:
    """Whatever a penalty's function reads may change later, and the fitted model must not."""
    if not variables_of(penalty):
        return penalty
    return each_part(
        penalty, lambda p: replace(p, function=frozen(p.function)) if isinstance(p, Penalty) else p
    )


def _read_bounds(argument: Any, data: Data) -> tuple[float, float]:
    if argument is None:
        return -np.inf, np.inf
    pair = argument.tolist() if isinstance(argument, np.ndarray) else argument
    if not is_bounds(pair):
        raise ParameterError(
            f"bounds must be a pair such as (0, None) or (0, 100); got {argument!r}."
        )
    shape = read_shape(data.y_name, pair)
    if outside := data.counts @ ((data.y < shape.low) | (data.y > shape.high)):
        raise DataError(
            f"{data.y_name!r} runs from {data.y.min():g} to {data.y.max():g}, and {outside:g} of "
            f"its values lie outside bounds={argument!r}; widen them, or mend those rows."
        )
    return shape.low, shape.high


def read_spread(
    argument: Any, columns: Sequence[str], names: Sequence[str]
) -> str | tuple[str, ...] | None:
    """Check the argument ``spread``, and give any of these columns by the data's ``names``."""
    if argument is None or is_word(argument, "auto"):
        return argument
    if isinstance(argument, bool) or not (found := positions("spread", argument, columns)):
        raise ParameterError(f'spread must be None, "auto" or a list of columns; got {argument!r}.')
    return tuple(names[j] for j in found)
