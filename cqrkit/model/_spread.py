"""A model of the errors' scale: its logarithm is a sum of one small curve for each column."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..data import Data, Predictors
from ..engine._additive import Additive, AdditiveFitter
from ..engine._averaging import Belief
from ..support._stats import Array, location_scale, thin

_MOST_ROWS = 20_000
_TAIL = 4.0  # degrees of freedom of the t law whose scale is fitted: outliers count for little
_MOST_STEPS = 8
_SETTLED = 0.1  # the root mean square of a step, in the log of the spread
_WIDEST = 3.5  # the most that the log of the spread departs from its mean


def column_names(data: Data) -> list[str]:
    """Name the columns that a spread can depend on, in the order of `Predictors`."""
    return [
        data.u_name if data.has_index else "",
        *data.x_names,
        *data.z_names,
        *data.further_names,
    ]


@dataclass(frozen=True)
class SpreadColumns:
    """The positions among `column_names` that are used, and whether the fitted centre is."""

    positions: Array
    with_centre: bool

    def values(self, rows: Predictors, centre: Array) -> Array:
        """Give these columns of some rows."""
        every = [rows.u, *rows.x.T, *rows.z.T, *rows.further.T]
        return np.column_stack([every[j] for j in self.positions] + [centre] * self.with_centre)


@dataclass(frozen=True)
class Spread:
    """The fitted spread, relative to its geometric mean over the rows."""

    columns: SpreadColumns
    model: Additive
    coefficients: Array
    limits: tuple[float, float]  # of its logarithm over the rows that were fitted

    def at(self, rows: Predictors, centre: Array) -> Array:
        """Give the spread of some rows, given their fitted centre."""
        logarithm = self.model.values(self.coefficients, self.columns.values(rows, centre))
        return np.exp(np.clip(logarithm, *self.limits))

    def state(self) -> dict[str, Any]:
        """Give it as plain data."""
        return {
            "positions": self.columns.positions,
            "with_centre": self.columns.with_centre,
            "bases": self.model.state(),
            "coefficients": self.coefficients,
            "limits": self.limits,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        columns = SpreadColumns(state["positions"], state["with_centre"])
        model = Additive.from_state(state["bases"])
        return cls(columns, model, state["coefficients"], state["limits"])


class SpreadFitter:
    """Fits the spread to one set of residuals after another, on at most 20,000 of the rows.

    Attributes
    ----------
    rows : ndarray
        The positions of the rows that it uses.
    weights : ndarray
        Their frequencies.
    additive : AdditiveFitter
    """

    def __init__(
        self,
        data: Data,
        columns: SpreadColumns,
        centre: Array,
        period: float | None,
        belief: Belief,
    ) -> None:
        self.rows = thin(np.arange(len(data.y)), _MOST_ROWS)
        self.weights = data.counts[self.rows]
        self._columns = columns
        self._least_scale = 1e3 * data.rounding
        values = columns.values(data.predictors(self.rows), centre[self.rows])
        is_index = np.r_[columns.positions == 0, [False] * columns.with_centre].astype(bool)
        self._model = Additive.of(values, is_index, period if is_index[0] else None)
        clusters = None if data.clusters is None else data.clusters[self.rows]
        self.additive = AdditiveFitter(self._model, values, self.weights, belief, clusters)
        self._logarithm = np.zeros(len(self.rows))
        self._scores = np.zeros(len(self.rows))

    def fit(self, residuals: Array) -> Spread:
        """Fit by Fisher scoring, from the last fit. ``residuals`` are those of all the data."""
        residuals = residuals[self.rows]
        design = self.additive.design
        coefficients = np.zeros(design.shape[1])
        for _ in range(_MOST_STEPS):
            standardised = residuals * np.exp(-self._logarithm)
            middle, scale = location_scale(standardised, self.weights)
            if scale < self._least_scale:  # the fit is exact
                break
            squares = np.minimum(np.abs(standardised - middle) / scale, 1e6) ** 2
            sizes = squares / (_TAIL + squares)
            slope = np.average(2 * sizes * (1 - sizes), weights=self.weights)
            self._scores = (sizes - np.average(sizes, weights=self.weights)) / slope
            variance = self.additive.noise(self._scores)
            coefficients = self.additive.fit(self._logarithm + self._scores, variance)
            coefficients[0] -= np.average(design @ coefficients, weights=self.weights)
            last = self._logarithm
            self._logarithm = np.clip(design @ coefficients, -_WIDEST, _WIDEST)
            if np.average((self._logarithm - last) ** 2, weights=self.weights) < _SETTLED**2:
                break
        limits = float(self._logarithm.min()), float(self._logarithm.max())
        return Spread(self._columns, self._model, coefficients, limits)

    def standardised(self, residuals: Array) -> Array:
        """Divide each used row's residual by the spread that a fit without that row would give."""
        leverages = np.minimum(self.additive.leverages(), 0.5)
        left_out = self._logarithm - self._scores * leverages / (1 - leverages)
        return residuals[self.rows] * np.exp(-left_out)
