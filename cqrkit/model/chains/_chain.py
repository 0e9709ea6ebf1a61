"""What the estimator needs in order to fit, and to store, one kind of curves."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ...data import Data
from ...smoothers._curves import Curves, Pilot
from ...smoothers._smoother import Smoother
from ...support._runtime import collect_warnings
from ...support._stats import Array
from .._fitted import Coefficients, Fitted
from .._settings import Settings
from .._wide import screened

State = dict[str, Any]


class Chain(ABC):
    """The order of the stages. It holds no data."""

    @abstractmethod
    def coefficients(self, data: Data, settings: Settings) -> Coefficients:
        """Run the stages up to ``β``."""

    @abstractmethod
    def run(self, data: Data, settings: Settings) -> Fitted:
        """Run every stage. Every automatic choice but λ must already be made."""

    def tune_and_run(self, data: Data, settings: Settings) -> Fitted:
        """Choose the smoothness, and run every stage."""
        return self.run(data, settings)

    def trial_fit(self, data: Data, settings: Settings) -> Fitted:
        """Fit quickly and quietly, without penalties or constraints, to guide a choice."""
        with collect_warnings():
            return self.run(screened(data, settings), settings.for_trials(data))

    def duals(self, fitted: Fitted) -> list[Array] | None:
        """Give the dual values of ``beta_constraints``, in the last stage that estimates ``β``."""
        last = fitted.linear.selection or fitted.linear.refit
        return None if last is None else last.duals

    @abstractmethod
    def curves_state(self, curves: Any) -> State | None:
        """Write its pilot or its final curves as plain data."""

    @abstractmethod
    def read_curves(
        self, state: Any, data: Data, settings: Settings, linear: Coefficients
    ) -> Curves:
        """Undo `curves_state` for the final curves, without solving anything."""

    def read_pilot(self, state: State, data: Data, settings: Settings) -> Pilot:
        """Undo `curves_state` for the pilot, if it has one. ``data`` has the pilot's columns."""
        raise NotImplementedError


class SmootherChain(Chain):
    """The chain of a model with an index."""

    name: ClassVar[str]  # as the argument ``smoother`` and a stored model spell it
    smoother_class: ClassVar[type[Smoother]]
    options_classes: ClassVar[tuple[type, ...]] = ()  # which that argument may be an instance of

    @abstractmethod
    def read_smoother(self, arguments: dict[str, Any], data: Data) -> Smoother | None:
        """Check the estimator's arguments for the curves. Without an index there is no smoother."""
