"""Check the estimator's arguments, and turn them into `Settings`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.losses import CompositeQuantile, Loss
from ..data import Data
from ..effects._shapes import is_bounds, read_shape
from ..engine._shrinkage import read_slopes
from ..errors import DataError, ParameterError
from ..problems._user_terms import as_list
from ..selection._penalised import validate_penalty
from ..smoothers._curve_path import validate_curve_penalty
from ..solvers._choice import SolverChoice
from ..stages._idle_methods import refuse_idle_atom_methods
from ..support._arguments import (
    fixed_seed,
    flag,
    instance,
    is_word,
    one_of,
    positions,
)
from ._settings import Settings
from .chains import read_smoother


def read_settings(arguments: dict[str, Any], data: Data) -> Settings:
    """Check every argument of the estimator before any work is done."""
    refuse_idle_atom_methods(arguments.values())
    if arguments["curve_penalty"] is not None and not data.x_names:
        raise ParameterError(
            "curve_penalty needs varying columns, and this model has none. Name them as in "
            '"y ~ z | a + b | u", or as s(u, by=a) beside s(u); or drop it.'
        )
    loss = CompositeQuantile() if arguments["loss"] is None else arguments["loss"]
    settings = Settings(
        loss=instance("loss", loss, Loss, "CompositeQuantile(9)"),
        smoother=read_smoother(arguments, data),
        penalty=arguments["penalty"],
        curve_penalty=arguments["curve_penalty"],
        beta_constraints=arguments["beta_constraints"],
        curve_constraints=arguments["curve_constraints"],
        refit=one_of("refit", arguments["refit"], ["profile", "paper"]),
        cov_type=one_of("cov_type", arguments["cov_type"], ["robust", "iid"]),
        jitter=flag("jitter", arguments["jitter"]),
        spread=arguments["spread"],
        solver=arguments["solver"],
        solver_options=arguments["solver_options"],
        n_jobs=arguments["n_jobs"],
        random_state=arguments["random_state"],
        fold_seed=fixed_seed(arguments["random_state"]),
        slopes=read_slopes(arguments["slopes"], loss),
        bounds=_read_bounds(arguments["bounds"], data),
        holds_out_clusters=not data.labels,  # a random effect is predicted from its own group
    )
    if settings.slopes == "shrunk":
        _refuse_beside_shrinkage(settings)
    effects = settings.effects_of(data)
    if settings.curve_penalty is not None:
        effects.refuse_random(
            "curve_penalty",
            "its solvers hold every coefficient in one dense matrix. Select the curves with the "
            "groups as clusters=, and then fit those that stay.",
        )
    if settings.cov_type == "iid":
        effects.refuse_random('cov_type="iid"', "it takes the rows as independent. Drop it.")
    if isinstance(settings.penalty, CurveLasso | Structure):
        name = type(settings.penalty).__name__
        raise ParameterError(f"{name} selects among the curves; give it as curve_penalty.")
    if settings.penalty is not None:
        validate_penalty(settings.penalty)
    if settings.curve_penalty is not None:
        validate_curve_penalty("curve_penalty", settings.curve_penalty, not settings.is_joint)
    SolverChoice(settings.solver, settings.solver_options, settings.n_jobs)
    if data.clusters is not None and settings.cov_type == "iid":
        raise ParameterError(
            'cov_type="iid" takes the rows as independent; with clusters, drop it.'
        )
    if settings.spread is not None and settings.cov_type == "iid":
        raise ParameterError('cov_type="iid" takes the spread as equal; with spread=, drop it.')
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


def _refuse_beside_shrinkage(settings: Settings) -> None:
    if settings.smoother is not None and not settings.is_joint:
        raise ParameterError(
            'slopes="shrunk" is one problem for all the rows, and kernel windows are fitted one by '
            'one; use smoother="spline", or slopes="separate".'
        )
    for name in ("penalty", "curve_penalty"):
        if getattr(settings, name) is not None:
            raise ParameterError(
                f'A {name} would drop a column that changes only the spread, which slopes="shrunk" '
                'is there to find. Drop it, or use slopes="separate", which selects at each level.'
            )
    if settings.cov_type == "iid":
        raise ParameterError(
            'cov_type="iid" takes the slopes as common; with slopes="shrunk", drop it.'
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
