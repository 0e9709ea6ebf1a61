"""How new responses scatter about a fit. It is worked out when first needed, and then stored."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ..engine._averaging import Belief
from ..support._stats import thin
from ._cache import per_fit
from ._error_law import ErrorLaw, fit_drift
from ._fitted import Fitted
from ._held_out import held_out_residuals
from ._spread import Spread
from ._spread_fit import spread_fitter

_MOST_ROWS = 100_000

# Predictions gain from many faint effects, which the fit's weights leave out.
_BELIEF = Belief(flat_odds=0.1, cost=0.0, largest=0.5)


@dataclass(frozen=True)
class Scatter:
    """The spread of the held-out residuals, if it is modelled, and their law once divided by it."""

    spread: Spread | None
    law: ErrorLaw

    def state(self) -> dict[str, Any]:
        """Give it as plain data."""
        return {"spread": self.spread and self.spread.state(), "law": asdict(self.law)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        return cls(state["spread"] and Spread.from_state(state["spread"]), ErrorLaw(**state["law"]))


@per_fit
def scatter(fitted: Fitted) -> Scatter:
    """Give the fit's scatter."""
    if fitted.stored_scatter is not None:
        return Scatter.from_state(fitted.stored_scatter)
    residuals = held_out_residuals(fitted)
    settings = fitted.settings
    if settings.spread is None:
        rows = thin(np.arange(len(residuals)), _MOST_ROWS)
        return Scatter(None, ErrorLaw.of(residuals[rows], fitted.data.counts[rows]))
    fitter = spread_fitter(fitted, _BELIEF)
    spread = fitter.fit(residuals)
    errors = fitter.standardised(residuals)
    # A drift would bend the quantiles away from a shape that was asked of the curves.
    has_shapes = bool(fitted.effects.named_shapes)
    may_drift = not has_shapes and settings.curve_constraints is None
    drift = fit_drift(fitter.additive, errors, fitter.weights) if may_drift else None
    return Scatter(spread, ErrorLaw.of(errors, fitter.weights, drift))
