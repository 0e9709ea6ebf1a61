"""A fit as plain data, and back. This is a stored format, described in docs/limits.md.

The state holds the data, the choices and the coefficients: dictionaries, arrays and public atoms.
Reading it builds the stages again around those coefficients, and solves nothing.

A key may be added if its absence has a meaning. Any other change needs a new `FORMAT`, and a step
in `_legacy.py` that converts the old one.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ..data import Data
from ..engine._levels import LevelProblem
from ..engine._shrinkage import Shrinkage
from ..errors import CqrkitError
from ..io._features import Features
from ..selection._account import Account
from ..selection._path import Path
from ..solvers._stats import SolveStats
from ..stages.refit import RefitFit
from ..stages.select import SelectFit
from ..support._records import fields_of, from_plain, to_plain
from ..support._runtime import collect_warnings
from ._by_level import ByLevel, Separate, Shrunk, composite_loss
from ._fitted import Coefficients, Fitted, Origin
from ._legacy import from_format_1, from_format_2
from ._linear_stages import refit_stage, select_stage
from ._quantiles import Scatter, scatter
from ._settings import Settings
from ._wide import screened
from .chains import CHAINS, chain_of, name_of
from .chains._chain import State

if TYPE_CHECKING:
    from ..io._encoding import Encoder

FORMAT = 3
"""`_legacy.py` says how the earlier formats differ."""

# These are kept so that a later method does not change what the user saw.
_KEPT_IF_KNOWN = ["kept_covariance", "covariance_by_function"]


class Result(NamedTuple):
    """What ``fit`` leaves on an estimator."""

    fitted: Fitted
    features: Features
    encoder: "Encoder | None"  # of a formula


class Pickled(NamedTuple):
    """An estimator's contents."""

    attributes: dict[str, Any]  # its arguments, and any attributes that the user added
    made_columns: tuple[str, ...]  # by a formula
    result: Result | None

    def state(self) -> dict[str, Any]:
        """Give it as plain data."""
        state = {
            "cqrkit_format": FORMAT,
            "attributes": self.attributes,
            "made_columns": self.made_columns,
            "fit": None,
        }
        if self.result is not None:
            fitted, features, encoder = self.result
            state["fit"] = to_state(fitted)
            state["features"] = to_plain(features)
            state["encoder"] = encoder and encoder.state()
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Pickled":
        """Undo `state`, or read the format of an earlier release."""
        stored_format = state.get("cqrkit_format", 1)
        if stored_format > FORMAT:
            raise CqrkitError(
                f"This model was stored in format {stored_format}, and this cqrkit reads formats "
                f"up to {FORMAT}; upgrade cqrkit to open it."
            )
        if stored_format == 1:
            state = from_format_1(state)
        if stored_format <= 2:
            state = from_format_2(state)
        result = None if state["fit"] is None else _read_result(state)
        return cls(state["attributes"], state["made_columns"], result)


def _read_result(state: dict[str, Any]) -> Result:
    encoder = None
    if state["encoder"] is not None:
        from ..io._encoding import Encoder  # formulaic is slow to import

        encoder = Encoder.from_state(state["encoder"])
    return Result(from_state(state["fit"]), from_plain(Features, state["features"]), encoder)


def to_state(fitted: Fitted) -> State:
    """Write a fit as plain data."""
    settings = fitted.settings
    keeps_scatter = settings.spread is not None or settings.is_joint or isinstance(fitted, ByLevel)
    return _fit_state(fitted) | {
        "origin": to_plain(fitted.origin),
        "scatter": to_plain(scatter(fitted)) if keeps_scatter else None,
    }


def _fit_state(fitted: Fitted) -> State:
    state = {
        "data": fitted.data.state(),
        "choices": _settings_state(fitted.settings),
        "known": {name: fitted.known[name] for name in _KEPT_IF_KNOWN if name in fitted.known},
    }
    if isinstance(fitted, Separate):
        return state | {"parts": list(map(_fit_state, fitted.parts))}
    if isinstance(fitted, Shrunk):
        return state | {
            "shrinkage": to_plain(fitted.problem.shrinkage),
            "solution": fitted.solution,
            "solvers": sorted(fitted.stats.solvers),
        }
    linear = fitted.linear
    chain = chain_of(fitted.settings)
    return state | {
        "pilot": linear.pilot and chain.curves_state(linear.pilot),
        "refit": linear.refit and _linear_state(linear.refit),
        "selection": linear.selection and _selection_state(linear.selection),
        "curves": chain.curves_state(fitted.curves),
        "q_scores": fitted.q_scores,
    }


def from_state(state: State) -> Fitted:
    """Undo `to_state`."""
    fitted = _read_fit(state, from_plain(Origin, state["origin"]))
    if stored := state.get("scatter"):
        fitted.known["scatter"] = from_plain(Scatter, stored)
    return fitted


def _read_fit(state: State, origin: Origin) -> Fitted:
    data = Data.from_state(state["data"])
    settings = _read_settings(state["choices"])
    fitted: Fitted
    if settings.slopes == "separate":
        fitted = Separate.of(data, settings, [_read_fit(part, origin) for part in state["parts"]])
    elif settings.slopes == "shrunk":
        shrinkage = from_plain(Shrinkage, state["shrinkage"])
        problem = LevelProblem(data, composite_loss(settings), shrinkage)
        fitted = Shrunk.of(settings, problem, state["solution"], SolveStats.of(state["solvers"]))
    else:
        fitted = _read_stages(state, data, settings)
    fitted = replace(fitted, origin=origin)
    fitted.known.update(state.get("known", {}))
    return fitted


def _read_stages(state: State, data: Data, settings: Settings) -> Fitted:
    chain = chain_of(settings)
    linear = Coefficients()
    with collect_warnings():  # the stages gave theirs when the model was fitted
        if pilot := state["pilot"]:
            linear = Coefficients(chain.read_pilot(pilot, screened(data, settings), settings))
        if refit := state["refit"]:
            stage = refit_stage(data, settings, linear)
            stats = SolveStats.of(refit["solvers"])
            linear = replace(
                linear, refit=RefitFit(stage, refit["intercepts"], refit["beta"], stats)
            )
        if selection := state["selection"]:
            linear = replace(linear, selection=_read_selection(selection, settings, linear))
        curves = chain.read_curves(state["curves"], data, settings, linear)
    return Fitted(data, settings, linear, curves, state["q_scores"])


def _settings_state(settings: Settings) -> State:
    state = fields_of(settings)
    if (smoother := settings.smoother) is not None:
        state["smoother"] = {"kind": name_of(smoother), "options": to_plain(smoother)}
    return state


def _read_settings(state: State) -> Settings:
    if (stored := state["smoother"]) is None:
        return Settings(**state)
    smoother = from_plain(CHAINS[stored["kind"]].smoother_class, stored["options"])
    return Settings(**{**state, "smoother": smoother})


def _linear_state(fit: RefitFit | SelectFit) -> State:
    return {"intercepts": fit.intercepts, "beta": fit.beta, "solvers": sorted(fit.stats.solvers)}


def _selection_state(fit: SelectFit) -> State:
    path = to_plain(fit.path)
    return {**_linear_state(fit), "lam": fit.lam, "path": path, "account": to_plain(fit.account)}


def _read_selection(state: State, settings: Settings, linear: Coefficients) -> SelectFit:
    stage = select_stage(settings, linear)
    path = from_plain(Path, state["path"])
    account = from_plain(Account, state.get("account"))
    answer = state["intercepts"], state["beta"]
    return SelectFit(stage, *answer, state["lam"], path, SolveStats.of(state["solvers"]), account)
