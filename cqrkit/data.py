"""The checked arrays that every stage works on."""

from copy import copy
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import CqrkitWarning, DataError
from .support._columns import Columns, as_dates, read_matrix, read_vector, refuse_dates
from .support._identification import check_identified
from .support._runtime import warn
from .support._stats import FOLDS, Array, location_scale, quantile, rough_location_scale

__all__ = ["Data"]


class Data:
    """The data of the model ``y = α0(u) + x'α(u) + z'β + ε``.

    The rows are held sorted by the index. Rows of weight 0 are left out, and identical rows are
    merged by adding their weights, so no fit depends on the order or the repetition of rows.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    u : array_like of shape (n,), optional
        The index. Dates count in days. Without it the model is linear.
    x : array_like of shape (n, d), optional
        The columns whose coefficients vary with the index.
    z : array_like of shape (n, p), optional
        The columns with constant coefficients.
    weights : array_like of shape (n,), optional
        Nonnegative frequencies: a weight of 2 acts as the same row given twice.

    Attributes
    ----------
    y, u, x, z, weights : ndarray
        The rows as held. Without an index, ``u`` is 0 throughout.
    n : float
        The sum of the weights.
    has_index : bool
    y_name, u_name : str
    x_names, z_names : tuple of str
        Taken from data frames and series, or else numbered.
    """

    def __init__(
        self, y: Any, u: Any = None, x: Any = None, z: Any = None, weights: Any = None
    ) -> None:
        response = read_vector(y, "y")
        n = len(response.values)
        nothing = Columns(np.empty((n, 0)), (), (), False)
        index = read_vector(np.zeros(n) if u is None else u, "u")
        varying = nothing if x is None else read_matrix(x, "x")
        linear = nothing if z is None else read_matrix(z, "z")
        given = np.ones(n) if weights is None else read_vector(weights, "weights").values[:, 0]
        blocks = {"y": response.values, "u": index.values, "x": varying.values, "z": linear.values}
        for label, block in {**blocks, "weights": given}.items():
            if len(block) != n:
                raise DataError(f"{label} has {len(block)} rows and y has {n}; make them agree.")
        if u is None and varying.names:
            raise DataError("Varying columns need an index; give one, or make them linear.")
        for columns in (response, varying, linear):
            refuse_dates(columns)
        _check_weights(given)

        self.has_index = u is not None
        self.y_name, self.u_name = response.names[0], index.names[0]
        self.x_names, self.z_names = varying.names, linear.names
        self._dated, self._given_weights = index.dates[0], given
        table = np.vstack([block.T for block in blocks.values()])
        table, self.weights, self._held_at = _sort_and_merge(table, given, key=int(self.has_index))
        table.flags.writeable = False
        self.y, self.u = table[0], table[1]
        self.x, self.z = table[2 : 2 + len(self.x_names)].T, table[2 + len(self.x_names) :].T
        check_identified(self)

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    def __repr__(self) -> str:
        index = self.u_name if self.has_index else None
        return f"Data(n={self.n:g}, index={index!r}, x={self.x_names}, z={self.z_names})"

    def without_linear(self, beta: ArrayLike) -> "Data":
        """Give the data for the curves: the response ``y − z'β``, and no linear columns."""
        values = read_vector(beta, "beta").values[:, 0]
        if len(values) != len(self.z_names):
            raise DataError(f"beta needs {len(self.z_names)} values; got {len(values)}.")
        return self._replace(y=self.y - self.z @ values, z=self.z[:, :0], z_names=())

    @property
    def _rounding(self) -> float:
        """The size below which a residual is a solver's error."""
        return 1e-8 * float(self._units[1][-1])

    @property
    def _span(self) -> float:
        """The length of the index's range."""
        return float(self.u[-1] - self.u[0])

    @property
    def _spread(self) -> float:
        """The index's range or, if less, that of a uniform law with the same middle 90%."""
        low, high = quantile(self.u, [0.05, 0.95], self.weights)
        return min(self._span, float(high - low) / 0.9) or self._span

    def _residual_scale(self, residuals: Array) -> float:
        """Give a robust, positive scale of some residuals of these rows."""
        return max(location_scale(residuals, self.weights)[1], self._rounding)

    def _show(self, value: float) -> str:
        """Write an index value for a message."""
        if self._dated:
            return str(as_dates(np.asarray(value)).astype("datetime64[m]"))
        return f"{value:.6g}"

    def _replace(self, **attributes: Any) -> "Data":
        """Give a copy with other attributes, unchecked."""
        changed = copy(self)
        changed.__dict__.pop("_units", None)
        if "u" in attributes:
            changed.__dict__.pop("_distinct", None)
        changed.__dict__.update(attributes)
        return changed

    def _subset(self, rows: Array) -> "Data":
        """Give the rows of a mask, in the same working units."""
        arrays = {name: getattr(self, name)[rows] for name in ("y", "u", "x", "z", "weights")}
        return self._replace(**arrays, _units=self._units)

    def _with_varying(self, kept: Array) -> "Data":
        """Give the varying columns of a mask."""
        return self._replace(x=self.x[:, kept], x_names=tuple(compress(self.x_names, kept)))

    def _folds(self, rng: np.random.Generator) -> Array:
        """Give each row a fold. Every run of `FOLDS` rows has one of each."""
        runs = np.tile(np.arange(FOLDS), (len(self.y) // FOLDS + 1, 1))
        return rng.permuted(runs, axis=1).ravel()[: len(self.y)]

    @cached_property
    def _distinct(self) -> Array:
        """The distinct index values."""
        return self.u[np.concatenate([[True], self.u[1:] > self.u[:-1]])]

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """The centres and scales of ``x, z, y`` in which problems are solved."""
        return rough_location_scale([*self.x.T, *self.z.T, self.y])


def _check_weights(weights: Array) -> None:
    if len(weights) and weights.min() < 0:
        row = weights.argmin()
        raise DataError(f"weights must be 0 or more; row {row} has {weights[row]:g}.")
    if len(weights) and weights.max() == 0:
        raise DataError("All weights are zero; give some rows a positive weight.")
    if (total := weights.sum()) < (rows := np.count_nonzero(weights)) / 10:
        warn(
            CqrkitWarning(
                f"The weights of {rows} rows sum to {total:.3g}, which BIC and standard errors "
                "take as the sample size. Unless that is meant, scale them to mean 1."
            )
        )


def _sort_and_merge(table: Array, weights: Array, key: int) -> tuple[Array, Array, Array]:
    """Give the distinct rows (the table's columns), their weights, and where each row went."""
    order = np.flatnonzero(weights)
    order = order[np.argsort(table[key, order])]
    held_at, first = np.full(len(weights), -1), np.ones(len(order), bool)
    tied = np.flatnonzero(np.diff(table[key, order]) == 0)
    if len(tied):
        slots = np.union1d(tied, tied + 1)
        rows = table[:, order[slots]]
        order[slots] = order[slots[np.lexsort([*rows, rows[key]])]]
        first[tied + 1] = (table[:, order[tied]] != table[:, order[tied + 1]]).any(axis=0)
    held_at[order] = np.cumsum(first) - 1
    return table.take(order[first], axis=1), np.bincount(held_at[order], weights[order]), held_at
