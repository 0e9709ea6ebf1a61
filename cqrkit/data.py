"""The checked arrays that every stage works on."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .errors import CqrkitWarning, DataError, ExtrapolationWarning
from .support._columns import (
    Columns,
    Predictors,
    as_dates,
    parse_dates,
    read_matrix,
    read_vector,
    refuse_dates,
    show_value,
)
from .support._folds import FOLDS, cluster_codes, deal_folds
from .support._identification import check_identified
from .support._runtime import warn
from .support._stats import Array, location_scale, quantile, rough_location_scale
from .support._types import IndexValues, Table

__all__ = ["Data"]

_DERIVED = ("distinct", "units")  # attributes that are worked out on first use


class Data:
    """The data of the model ``y = α0(u) + x'α(u) + z'β + ε``.

    The rows are held sorted by the index. Rows of weight 0 are left out, and identical rows are
    merged by adding their weights, so no fit depends on the order or the repetition of rows.

    It refuses columns that are constant or collinear, and those that the curves would absorb: the
    index itself, or the index times a varying column.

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
    clusters : array_like of shape (n,), optional
        A label for each row. Rows with one label may have correlated errors, and stay together
        in cross-validation.
    further : array_like of shape (n, k), optional
        Columns of numbers or dates that only the ``effects`` of a `JointStage` read.
    fixed : array_like of shape (m, p), optional
        Linear functions of ``β`` that your constraints hold at fixed values, such as a row of ones
        for ``sum(beta) == 0``. Collinear columns of ``z`` are accepted if these identify them.

    Attributes
    ----------
    y, u, x, z, weights : ndarray
        The rows as held. Without an index, ``u`` is 0 throughout.
    clusters : ndarray or None
        The number of each held row's cluster, from 0.
    n : float
        The sum of the weights.
    has_index : bool
    y_name, u_name : str
    x_names, z_names : tuple of str
        Taken from data frames and series, or else numbered.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=50)
    >>> ck.Data(y, X.u, x=X[["x1", "x2"]], z=X[["z1"]])
    Data(n=50, index='u', x=('x1', 'x2'), z=('z1',))
    """

    clusters: Array | None = None
    zoned: bool | None = None  # whether a date index had a time zone; release 0.1.0 did not note it
    further_names: tuple[str, ...] = ()
    further_dates: tuple[bool, ...] = ()  # whether each was given as dates
    further_columns: Array | None = None
    row_precision: Array | None = None  # set by `with_precision`
    fixed: Array | None = None
    frame: Any = None  # the user's table, row for row, if a constraint or a penalty asks for it
    jitter: Array | None = None  # the noise that was added to y
    taken: Array | None = None  # a mask of the rows that a formula took from its frame
    # For each column of a random effect's groups, the labels that its codes count. They are None
    # for numbers and dates, which serve as they are.
    labels: Mapping[str, Array | None] = MappingProxyType({})
    only_labels: tuple[str, ...] = ()  # those of these columns that have no other role

    def __init__(
        self,
        y: Table,
        u: Table | None = None,
        x: Table | None = None,
        z: Table | None = None,
        weights: Table | None = None,
        *,
        clusters: Table | None = None,
        further: Table | None = None,
        fixed: Table | None = None,
    ) -> None:
        response = read_vector(y, "y")
        n = len(response.values)
        nothing = Columns(np.empty((n, 0)), (), (), False)
        index = read_vector(np.zeros(n) if u is None else u, "u")
        varying = nothing if x is None else read_matrix(x, "x")
        linear = nothing if z is None else read_matrix(z, "z")
        others = nothing if further is None else read_matrix(further, "further")
        given = np.ones(n) if weights is None else read_vector(weights, "weights").values[:, 0]
        blocks = {"y": response.values, "u": index.values, "x": varying.values, "z": linear.values}
        blocks["further"] = others.values
        for label, block in {**blocks, "weights": given}.items():
            if len(block) != n:
                raise DataError(f"{label} has {len(block)} rows and y has {n}; make them agree.")
        if u is None and varying.names:
            raise DataError("Varying columns need an index; give one, or make them linear.")
        for columns in (response, varying, linear):
            refuse_dates(columns)
        _check_weights(given)

        self.has_index = u is not None
        self.y_name = response.names[0]
        self.u_name = index.names[0]
        self.x_names = varying.names
        self.z_names = linear.names
        self.dated = index.dates[0]  # whether the index was given as dates
        self.zoned = index.zoned
        self.given_weights = given  # of the rows as given, before sorting and merging
        codes = [] if clusters is None else [cluster_codes(clusters, given > 0)]
        table = np.vstack([*codes, *(block.T for block in blocks.values())])
        # held_at gives each given row's place among the rows as held, or -1 for a weight of 0.
        table, self.weights, self.held_at = _sort_and_merge(
            table, given, len(codes) + self.has_index
        )
        held_codes, table = table[: len(codes)], table[len(codes) :]
        table.flags.writeable = False
        self.y = table[0]
        self.u = table[1]
        self.x = table[2 : 2 + len(self.x_names)].T
        last = 2 + len(self.x_names) + len(self.z_names)
        self.z = table[2 + len(self.x_names) : last].T
        if others.names:
            self.further_names = others.names
            self.further_dates = others.dates
            self.further_columns = table[last:].T
        if codes:
            self.clusters = self.renumbered(held_codes[0].astype(np.int64))
        if fixed is not None:
            self.fixed = read_matrix(fixed, "fixed").values
            if self.fixed.shape[1] != len(self.z_names):
                raise DataError(
                    f"fixed has {self.fixed.shape[1]} columns and z has {len(self.z_names)}; give "
                    "it a row for each constraint, and a column for each linear column."
                )
        check_identified(
            replace(index if self.has_index else nothing, values=table[1 : 1 + self.has_index].T),
            replace(varying, values=self.x),
            replace(linear, values=self.z),
            self.fixed,
        )

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    def __repr__(self) -> str:
        index = self.u_name if self.has_index else None
        return f"Data(n={self.n:g}, index={index!r}, x={self.x_names}, z={self.z_names})"

    def without_linear(self, beta: ArrayLike) -> Data:
        """Give the data for the curves: the response ``y − z'β``, and no linear columns."""
        values = read_vector(beta, "beta").values[:, 0]
        if len(values) != len(self.z_names):
            raise DataError(f"beta needs {len(self.z_names)} values; got {len(values)}.")
        return self.changed(y=self.y - self.z @ values, z=self.z[:, :0], z_names=(), fixed=None)

    # The rest serves the package itself, and is not part of the API.

    def state(self) -> dict[str, Any]:
        """Give the arrays and the names, for a stored model."""
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `state`. The rows were checked when they were first given."""
        data = cls.__new__(cls)
        vars(data).update(state)
        return data

    @property
    def rounding(self) -> float:
        """The size below which a residual is a solver's error."""
        return 1e-8 * float(self.units[1][-1])

    @property
    def span(self) -> float:
        """The length of the index's range."""
        return float(self.u[-1] - self.u[0])

    @property
    def bulk_span(self) -> float:
        """The index's range or, if less, that of a uniform law with the same middle 90%."""
        low, high = quantile(self.u, [0.05, 0.95], self.weights)
        return min(self.span, float(high - low) / 0.9) or self.span

    def residual_scale(self, residuals: Array) -> float:
        """Give a robust, positive scale of some residuals of these rows."""
        return max(location_scale(residuals, self.weights, self.rounding)[1], self.rounding)

    def compare_zones(self, index: Columns) -> None:
        """Warn if either these dates or the index's own have a time zone, and the others do not."""
        if self.dated and index.dates[0] and self.zoned not in (None, index.zoned):
            having, lacking = ("fitted", "new") if self.zoned else ("new", "fitted")
            warn(
                CqrkitWarning(
                    f"The {having} times of {self.u_name!r} have a time zone and the {lacking} "
                    f"ones do not, so the {lacking} ones are taken as UTC. Give a zone to both "
                    "or to neither, as with pandas' tz_localize."
                )
            )

    def read_index(
        self,
        u: IndexValues | Columns,
        period: float | None = None,
        warns: bool = True,
        clips: bool = True,
    ) -> Array:
        """Read new index values, and bring them into the fitted range or the first period."""
        index = read_vector(parse_dates(u) if self.dated else u, "u")
        values, start = index.values[:, 0], self.u[0]
        if not self.has_index:
            return np.zeros(len(values))
        if index.dates[0] and not self.dated:
            raise DataError(f"The index {self.u_name!r} was fitted on numbers; got dates.")
        self.compare_zones(index)
        if period is None:
            if warns:
                each = "each" if clips else "a"
                self.warn_if_beyond(self.u_name, values, f"{each} curve is held at its edge value")
            return np.clip(values, start, self.u[-1]) if clips else values
        # The end of the first period stays where it is, so that a grid over it keeps its order.
        within = (start <= values) & (values <= start + period)
        return np.where(within, values, start + (values - start) % period)

    def warn_if_beyond(self, name: str, values: Array, outcome: str) -> None:
        """Warn of new values that lie outside the fitted range of the index or a further column."""
        ends = self.u[[0, -1]]
        if name in self.further_names:
            column = self.further[:, self.further_names.index(name)]
            ends = np.array([column.min(), column.max()])
        if count := np.count_nonzero(np.abs(values - np.clip(values, *ends)) > 1e-9 * np.ptp(ends)):
            low, high = (show_value(end, self.is_date(name)) for end in ends)
            warn(
                ExtrapolationWarning(
                    f"{count} of {len(values)} values of {name!r} lie outside the fitted range, "
                    f"{low} to {high}; {outcome} there."
                )
            )

    def show_index(self, value: float) -> str:
        """Write an index value for a message."""
        return show_value(value, self.dated)

    def changed(self, **attributes: Any) -> Data:
        """Give a copy with other attributes, unchecked."""
        changed = copy(self)
        changed.__dict__.pop("units", None)
        if "u" in attributes:
            changed.__dict__.pop("distinct", None)
        changed.__dict__.update(attributes)
        return changed

    def subset(self, rows: Array) -> Data:
        """Give the rows of a mask, in the same working units."""
        arrays = {name: getattr(self, name)[rows] for name in ("y", "u", "x", "z", "weights")}
        for name in ("clusters", "further_columns", "row_precision", "jitter"):
            if getattr(self, name) is not None:
                arrays[name] = getattr(self, name)[rows]
        return self.changed(**arrays, units=self.units)

    @property
    def observed(self) -> Array:
        """The response without any jitter."""
        return self.y if self.jitter is None else self.y - self.jitter

    @property
    def given_rows(self) -> Array:
        """The place of each row that was given with a positive weight, in the user's order."""
        return self.held_at[self.held_at >= 0]

    def in_users_order(self, values: Array, fill: float = np.nan) -> Array:
        """Carry values from the rows as held to the user's, and fill in those left out."""
        places = self.held_at
        if self.taken is not None:
            places = np.full(len(self.taken), -1)
            places[self.taken] = self.held_at
        given = values[places]
        given[places < 0] = fill
        return given

    @property
    def positions(self) -> Array:
        """The position in the user's table of each row that these data were given."""
        return np.arange(len(self.held_at)) if self.taken is None else np.flatnonzero(self.taken)

    @property
    def has_effects(self) -> bool:
        """Whether the model is more than linear."""
        return self.has_index or bool(self.further_names)

    @property
    def further(self) -> Array:
        """The columns that effects read, other than the curves of the index."""
        return np.empty((len(self.y), 0)) if self.further_columns is None else self.further_columns

    def predictors(self, rows: Array | slice = slice(None)) -> Predictors:
        """Give the columns of some rows."""
        return Predictors(self.u[rows], self.x[rows], self.z[rows], self.further[rows])

    def with_rows(self, rows: Predictors) -> Data:
        """Give other rows in the place of these, without their responses."""
        columns = {"u": rows.u, "x": rows.x, "z": rows.z, "further_columns": rows.further}
        return self.changed(y=np.zeros(len(rows.u)), **columns)

    @property
    def columns(self) -> dict[str, Array]:
        """Every column by its name, in the order of `Predictors`."""
        names = [self.u_name, *self.x_names, *self.z_names, *self.further_names]
        values = [self.u, *self.x.T, *self.z.T, *self.further.T]
        columns: dict[str, Array] = {}
        for name, column in list(zip(names, values, strict=True))[not self.has_index :]:
            columns.setdefault(name, column)
        return columns

    def is_date(self, name: str) -> bool:
        """Whether a column was given as dates."""
        if name in self.further_names:
            return self.further_dates[self.further_names.index(name)]
        return self.dated and name == self.u_name

    def as_given(self, name: str, values: Array) -> Array:
        """Turn some values of a column back into dates or labels, if it was given so."""
        if (labels := self.labels.get(name)) is not None:
            return labels[values.astype(int)]
        if self.is_date(name):
            return as_dates(values)
        return values.astype(int) if name in self.only_labels and not (values % 1).any() else values

    def with_further(self, names: Sequence[str], linear: Container[str]) -> Data:
        """Make these the further columns. They cease to be linear, but for those named so."""
        columns = self.columns | dict(zip(self.further_names, self.further.T, strict=True))
        kept = np.array([name not in names or name in linear for name in self.z_names], bool)
        return self.with_linear(kept).changed(
            further_names=tuple(names),
            further_dates=tuple(map(self.is_date, names)),
            further_columns=np.column_stack([columns[name] for name in names]) if names else None,
        )

    def with_precision(self, precision: Array) -> Data:
        """Weight each row by its precision as well as its frequency. ``n`` stays as it is."""
        precision = precision * (self.n / (self.counts @ precision))
        weights = self.counts * precision
        return self.changed(weights=weights, row_precision=precision, units=self.units)

    @property
    def precision(self) -> Array:
        """The factor of each weight that comes from a fitted spread, and is not a frequency."""
        return np.ones(len(self.y)) if self.row_precision is None else self.row_precision

    @property
    def counts(self) -> Array:
        """The frequencies: the weights without their precision."""
        return self.weights if self.row_precision is None else self.weights / self.row_precision

    def with_varying(self, kept: Array) -> Data:
        """Give the varying columns of a mask."""
        return self.changed(x=self.x[:, kept], x_names=tuple(compress(self.x_names, kept)))

    def with_linear(self, kept: Array) -> Data:
        """Give the linear columns of a mask."""
        names = tuple(compress(self.z_names, kept))
        fixed = None if self.fixed is None else self.fixed[:, kept]
        return self.changed(z=self.z[:, kept], z_names=names, fixed=fixed)

    @property
    def curve_names(self) -> list[str]:
        """The names of the baseline and the varying columns."""
        is_taken = "baseline" in self.x_names + self.further_names
        return ["(baseline)" if is_taken else "baseline", *self.x_names]

    @property
    def n_clusters(self) -> int:
        """The number of clusters, or 0 if there are none."""
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def row_order(self) -> Array:
        """The rows in the order of the index or, if other curves' columns could be that, of ``y``.

        Folds and subsamples follow it, so they do not depend on which curve comes first.
        """
        return np.argsort(self.y, kind="stable") if self.further_names else np.arange(len(self.y))

    def renumbered(self, clusters: Array, rows: Array | slice = slice(None)) -> Array:
        """Number the clusters of some rows by how far their columns, then ``y``, lie from the mean.

        Folds and bootstrap weights are dealt out by number. So they depend on no label, and on
        neither the order nor the units of the columns.
        """
        columns = self.columns | dict(zip(self.further_names, self.further.T, strict=True))
        weights = self.counts if isinstance(rows, slice) else self.given_weights[self.held_at >= 0]
        totals = np.bincount(clusters, weights)

        def distances(column: Array) -> Array:
            squares = (column[rows] - np.average(column[rows], weights=weights)) ** 2
            return np.bincount(clusters, weights * squares) / (weights @ squares or 1.0)

        own = sum(distances(columns[name]) for name in columns if name not in self.only_labels)
        keys = np.round([distances(self.y), own + totals / totals.sum()], 11)
        return np.argsort(np.lexsort([np.bincount(clusters, weights * self.y[rows]), *keys]))[
            clusters
        ]

    def draw_folds(self, rng: np.random.Generator, folds: int = FOLDS) -> Array:
        """Give each row a fold for cross-validation.

        A cluster stays whole. Without clusters, every fold spreads evenly along `row_order`.
        """
        if self.clusters is None:
            return deal_folds(len(self.y), rng, folds)[np.argsort(self.row_order)]
        found, numbers = np.unique(self.clusters, return_inverse=True)
        return rng.permutation(deal_folds(len(found), rng, folds))[numbers]

    @cached_property
    def distinct(self) -> Array:
        """The distinct index values."""
        return self.u[np.concatenate([[True], self.u[1:] > self.u[:-1]])]

    @cached_property
    def units(self) -> tuple[Array, Array]:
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
    held_at = np.full(len(weights), -1)
    first = np.ones(len(order), bool)
    tied = np.flatnonzero(np.diff(table[key, order]) == 0)
    if len(tied):
        slots = np.union1d(tied, tied + 1)
        rows = table[:, order[slots]]
        order[slots] = order[slots[np.lexsort([*rows, rows[key]])]]
        first[tied + 1] = (table[:, order[tied]] != table[:, order[tied + 1]]).any(axis=0)
    held_at[order] = np.cumsum(first) - 1
    return table.take(order[first], axis=1), np.bincount(held_at[order], weights[order]), held_at
