"""A whole estimator as it is pickled: its arguments, its table's columns and its fit."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import CqrkitError
from ..io._features import Features
from ._fitted import Fitted
from ._legacy import from_format_1, from_format_2
from ._state import FORMAT, from_state, to_state

if TYPE_CHECKING:
    from ..io._encoding import Encoder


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
            state["features"] = asdict(features)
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
    return Result(from_state(state["fit"]), Features(**state["features"]), encoder)
