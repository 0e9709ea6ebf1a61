"""A fit as plain data, and back. This is a stored format, described in docs/limits.md.

The state holds the data, the choices and the coefficients: dictionaries, arrays and public atoms.
Reading it builds the stages again around those coefficients, and solves nothing.

A key may be added if its absence has a meaning. Any other change needs a new `FORMAT`, and a step
in `_legacy.py` that converts the old one.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ..additive._smoothness import Smoothness
from ..data import Data
from ..effects._list import Effects
from ..errors import CqrkitError
from ..kernel._local import LocalPolynomial
from ..selection._path import Path
from ..support._records import fields_of, from_plain, to_plain
from ..support._runtime import collect_warnings
from ._additive import AdditiveFit
from ._fit import Fit, Origin, State
from ._legacy import from_format_1, from_format_2, from_format_3
from ._paper import KernelFit
from ._quantiles import Scatter, scatter
from ._roles import Features
from ._separate import Stack
from ._settings import Settings

if TYPE_CHECKING:
    from ..io._encoding import Encoder

FORMAT = 4
"""`_legacy.py` says how the earlier formats differ."""

# These are kept so that a later method does not change what the user saw.
_KEPT_IF_KNOWN = ["kept_covariance", "covariance_by_function"]


class Result(NamedTuple):
    """What ``fit`` leaves on an estimator."""

    fitted: Fit
    features: Features
    encoder: "Encoder | None"  # of a formula


class Pickled(NamedTuple):
    """An estimator's contents."""

    attributes: dict[str, Any]  # its arguments, and any attributes that the user added
    made_columns: tuple[str, ...]  # by a formula
    result: Result | None

    def state(self) -> dict[str, Any]:
        """Write it as plain data."""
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
        if stored_format <= 3:
            state = from_format_3(state)
        result = None if state["fit"] is None else _read_result(state)
        return cls(state["attributes"], state["made_columns"], result)


def _read_result(state: dict[str, Any]) -> Result:
    encoder = None
    if state["encoder"] is not None:
        from ..io._encoding import Encoder

        encoder = Encoder.from_state(state["encoder"])
    return Result(from_state(state["fit"]), from_plain(Features, state["features"]), encoder)


def to_state(fitted: Fit) -> State:
    """Write a fit as plain data."""
    settings = fitted.settings
    keeps_scatter = settings.spread is not None or settings.is_additive or fitted.is_by_level
    return _fit_state(fitted) | {
        "origin": to_plain(fitted.origin),
        "scatter": to_plain(scatter(fitted)) if keeps_scatter else None,
    }


def _fit_state(fitted: Fit) -> State:
    settings = fitted.settings
    choices = fields_of(settings) | {
        "kernel": to_plain(settings.kernel),
        "effects": (list(settings.effects.values()), settings.effects.index_curves),
        "smoothness": to_plain(settings.smoothness),
    }
    return fitted.state() | {
        "data": fitted.data.state(),
        "choices": choices,
        "q_scores": fitted.q_scores,
        "known": {name: fitted.known[name] for name in _KEPT_IF_KNOWN if name in fitted.known},
        "parts": list(map(_fit_state, fitted.parts)) if isinstance(fitted, Stack) else None,
    }


def from_state(state: State) -> Fit:
    """Undo `to_state`."""
    fitted = _read_fit(state, from_plain(Origin, state["origin"]))
    if stored := state.get("scatter"):
        fitted.known["scatter"] = from_plain(Scatter, stored)
    return fitted


def _read_fit(state: State, origin: Origin) -> Fit:
    data, choices = Data.from_state(state["data"]), dict(state["choices"])
    data.taken = origin.rows
    choices["kernel"] = from_plain(LocalPolynomial, choices["kernel"])
    choices["effects"] = Effects(*choices["effects"])
    choices["smoothness"] = from_plain(Smoothness, choices["smoothness"])
    settings = Settings(**choices)
    fitted: Fit
    if state["parts"] is not None:
        fits = tuple(_read_fit(part, origin) for part in state["parts"])
        path = from_plain(Path, state.get("shared_path"))
        fitted = Stack(data=data, settings=settings, fits=fits, shared_path=path)
    else:
        with collect_warnings():  # the stages gave theirs when the model was fitted
            kind = AdditiveFit if settings.is_additive else KernelFit
            fitted = kind.from_state(state, data, settings)
    fitted = replace(fitted, origin=origin, q_scores=state["q_scores"])
    fitted.known.update(state["known"])
    return fitted
