"""The paper's measures of a study, each with its Monte Carlo error."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..datasets import Design
from ..errors import ParameterError
from ..support._arguments import instance, is_number, listing, one_of, whole_number
from ..support._stats import Array

if TYPE_CHECKING:  # matplotlib is loaded only when it is used
    from ..plots._canvas import Panels

_RESAMPLES = 200

OVERVIEW = ("mse", "ase", "tpr", "fpr", "correct_fit", "seconds")  # the measures of `summary`

_Setting = tuple[Any, ...]  # an error law's name, after the design and n if there are several
_Statistic = Callable[..., Any]  # of the last axis of its arguments
# A measure's name, its statistic, and the per-sample values that the statistic takes.
_Measure = tuple[str, _Statistic, list[Array]]

_mean: _Statistic = partial(np.mean, axis=-1)
_median: _Statistic = partial(np.median, axis=-1)
_sd: _Statistic = partial(np.std, axis=-1, ddof=1)


def _known_median(values: Array) -> Array:
    """Pass over NaN, which stands for a sample that was stored without its time."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(values, axis=-1)


def _ratio_of_means(above: Array, below: Array) -> Array:
    return _mean(above) / _mean(below)


def _mean_deviation(values: Array) -> Array:
    return _mean(np.abs(values - _mean(values)[..., None]))


class Study:
    """The estimates from `run_study`, and the measures of the paper's Tables 1 to 4.

    Each measure is a DataFrame with a row for each error law and method, and for each design and
    ``n`` if there are several. A column whose name ends in ``_se`` is the Monte Carlo standard
    error of the one before it, by a bootstrap of the samples.

    Attributes
    ----------
    design : Design, or dict of Design
    estimates : DataFrame
        A row for each error law, method and sample: the coefficients by name, and ``ase``,
        the curves' average squared error, which is NaN for a method without curves.
    records : DataFrame
        For the same rows: each fit's ``seconds``, and what ``record`` asked for.

    Examples
    --------
    >>> import cqrkit as ck
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.2)
    >>> study = ck.studies.run_study({"CQR9": model}, errors="t3", samples=2)
    >>> study.bias().index.tolist()
    [('t3', 'CQR9')]
    """

    def __init__(
        self,
        design: Design | Mapping[str, Design],
        estimates: pd.DataFrame,
        *,
        random_state: int = 0,
        records: pd.DataFrame | None = None,
    ) -> None:
        self.design = design
        self.estimates = estimates
        self.records = (
            pd.DataFrame({"seconds": np.nan}, estimates.index) if records is None else records
        )
        self._random_state = random_state  # of the bootstrap
        self._columns = list(estimates.columns.drop("ase"))
        self._groups = _by_setting(estimates)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Work out again what is derived, which an earlier release held in another form."""
        vars(self).update(state)
        options = {"random_state": state.get("_random_state", 0), "records": state.get("records")}
        Study.__init__(self, state["design"], state["estimates"], **options)

    def __repr__(self) -> str:
        index = self.estimates.index
        *levels, samples = (index.unique(level).tolist() for level in index.names)
        name = f"{self.design.name}, " if isinstance(self.design, Design) else ""
        return f"Study({name}{len(samples)} samples, {', '.join(map(str, levels))})"

    def _repr_html_(self) -> str:
        return self.table().to_html(max_rows=200)

    def bias(self) -> pd.DataFrame:
        """Give each coefficient's bias and standard deviation (Table 1)."""

        def measures(setting: _Setting, method: str) -> Iterator[_Measure]:
            for name, miss in zip(
                self._columns_of(setting), self._misses(setting, method).T, strict=True
            ):
                yield f"bias_{name}", _mean, [miss]
                yield f"sd_{name}", _sd, [miss]

        return self._tabulate(measures)

    def rmse(self, reference: str) -> pd.DataFrame:
        """Give ``MSE(reference) / MSE(method)`` for each coefficient (Table 2).

        A coefficient that a method gets exactly right in every sample has the ratio ``inf``.
        """

        def measures(setting: _Setting, method: str) -> Iterator[_Measure]:
            above, below = (self._misses(setting, each) ** 2 for each in (reference, method))
            for j, name in enumerate(self._columns_of(setting)):
                yield f"rmse_{name}", _ratio_of_means, [above[:, j], below[:, j]]

        return self._tabulate(measures, reference)

    def rase(self, reference: str) -> pd.DataFrame:
        """Give the mean and standard deviation of ``ASE(reference) / ASE(method)`` (Table 3).

        ``ASE`` is the mean of ``|α̂(u) − α(u)|²`` over the design's ``grid``. The
        median ``ASE`` itself comes last. Methods without curves are left out.
        """

        def measures(setting: _Setting, method: str) -> Iterator[_Measure]:
            above, below = (
                self._groups[setting, each]["ase"].values for each in (reference, method)
            )
            if np.isnan(above).any():
                raise ParameterError(
                    f"{reference!r} has no varying_coef, or the design has none; choose another."
                )
            if not np.isnan(below).any():
                yield "rase", _mean, [above / below]
                yield "rase_sd", _sd, [above / below]
                yield "ase", _median, [below]

        return self._tabulate(measures, reference)

    def selection(self, reference: str | None = None, *, tolerance: float = 0.0) -> pd.DataFrame:
        """Give the measures of variable selection (Table 4).

        ``rgmse`` is the median of ``GMSE(method) / GMSE(reference)``, where
        ``GMSE = (β̂ − β)' E(zz') (β̂ − β)``, and ``rgmse_mad`` is that ratio's mean absolute
        deviation. ``correct_zeros`` and ``wrong_zeros`` are mean counts of zero estimates.
        ``under_fit``, ``correct_fit`` and ``over_fit`` are the shares of samples that drop a real
        column, keep exactly the real ones, and keep those and more. ``tpr`` and ``fpr`` are the
        shares of the real columns and of the others that are kept.

        Without a ``reference`` there is no ``rgmse``. An estimate whose size is at most
        ``tolerance`` counts as zero, for methods that leave a solver's rounding.
        """
        if not (is_number(tolerance) and tolerance >= 0):
            raise ParameterError(f"tolerance must be a number of 0 or more; got {tolerance!r}.")

        def measures(setting: _Setting, method: str) -> Iterator[_Measure]:
            real = self._design_of(setting).beta != 0
            zero: Any = np.abs(self._betas(setting, method)) <= tolerance
            under = zero[:, real].any(axis=1)
            sparse = zero[:, ~real].all(axis=1)
            if reference is not None:
                ratio = self._gmse(setting, method) / self._gmse(setting, reference)
                yield "rgmse", _median, [ratio]
                yield "rgmse_mad", _mean_deviation, [ratio]
            yield "correct_zeros", _mean, [zero[:, ~real].sum(axis=1)]
            yield "wrong_zeros", _mean, [zero[:, real].sum(axis=1)]
            yield "under_fit", _mean, [under]
            yield "correct_fit", _mean, [~under & sparse]
            yield "over_fit", _mean, [~under & ~sparse]
            yield "tpr", _mean, [np.sum(~zero[:, real], axis=1) / real.sum()]
            yield "fpr", _mean, [np.sum(~zero[:, ~real], axis=1) / (~real).sum()]

        return self._tabulate(measures, *[] if reference is None else [reference])

    def summary(self, *, tolerance: float = 0.0) -> pd.DataFrame:
        """Give the measures that need no reference, and the mean of all that was recorded.

        ``mse`` is the mean of ``|β̂ − β|²``, and ``ase`` that of the curves' error. ``tpr``, ``fpr``
        and ``correct_fit`` are as in `selection`. ``seconds`` is the median time of a fit. A
        measure that no method has is left out.
        """
        records = _by_setting(self.records)

        def measures(setting: _Setting, method: str) -> Iterator[_Measure]:
            yield "mse", _mean, [np.sum(self._misses(setting, method) ** 2, axis=1)]
            yield "ase", _mean, [self._groups[setting, method]["ase"].to_numpy()]
            for name, values in records[setting, method].items():
                yield name, _known_median if name == "seconds" else _mean, [values.to_numpy()]

        both = self._tabulate(measures).join(self.selection(tolerance=tolerance))
        names = [
            name for name in (*OVERVIEW, *self.records.columns[1:]) if both[name].notna().any()
        ]
        return both[[name + ending for name in names for ending in ("", "_se")]]

    def table(self, measures: pd.DataFrame | None = None, *, digits: int = 3) -> pd.DataFrame:
        """Give cells such as ``0.123 (0.004)``, under plain headings, ready for ``to_latex``.

        ``measures`` is the result of another method, or some of its columns; by default `summary`.
        """
        given = self.summary() if measures is None else measures
        instance("measures", given, pd.DataFrame, "study.summary()")
        if texts := [str(name) for name in given.select_dtypes(exclude="number")]:
            raise ParameterError(f"measures must hold numbers; put {listing(texts)} in its index.")
        digits = whole_number("digits", digits, 0, 15)

        def cell(value: float, error: float) -> str:
            if np.isnan(value):
                return "-"
            return f"{value:.{digits}f}" + ("" if np.isnan(error) else f" ({error:.{digits}f})")

        cells = {}
        for name in given.columns.difference(given.columns + "_se", sort=False):
            errors = given.get(f"{name}_se", np.full(len(given), np.nan))
            cells[name.replace("_", " ")] = list(map(cell, given[name], errors))
        return _TextTable(cells, given.index)

    def plot(
        self,
        measure: str = "mse",
        ax: Panels = None,
        *,
        against: Literal["n", "design", "errors"] | None = None,
        measures: pd.DataFrame | None = None,
    ) -> Array:
        """Draw a measure for each method, with bars of one Monte Carlo standard error.

        Parameters
        ----------
        measure : str, default "mse"
            A column of `summary`, `selection` or `bias`, or of ``measures``.
        ax : Axes or array of Axes, optional
            One for each combination of the settings that are not on the horizontal axis.
        against : "n", "design" or "errors", optional
            By default, the first of these that the study varies.
        measures : DataFrame, optional
            The result of another method, such as ``study.rase("LS")``.

        Returns
        -------
        ndarray of Axes
        """
        from ..plots._comparisons import study_measure

        if measures is None:
            measures = pd.concat([self.summary(), self.selection(), self.bias()], axis=1)
        table = instance("measures", measures, pd.DataFrame, "study.summary()")
        table = table.loc[:, ~table.columns.duplicated()]
        one_of("measure", measure, [name for name in table if f"{name}_se" in table])
        levels = [name for name in ("n", "design", "errors") if name in table.index.names]
        varied = (name for name in levels if len(table.index.unique(name)) > 1)
        others = "" if len(levels) == 3 else "whatever else run_study was given several of"
        along = one_of("against", against or next(varied, "errors"), levels, others)
        return study_measure(table, measure, along, ax)

    def _design_of(self, setting: _Setting) -> Design:
        return self.design[setting[0]] if isinstance(self.design, Mapping) else self.design

    def _columns_of(self, setting: _Setting) -> list[str]:
        is_one = isinstance(self.design, Design)
        return self._columns if is_one else list(self._design_of(setting).linear_names)

    def _betas(self, setting: _Setting, method: str) -> Array:
        return self._groups[setting, method][self._columns_of(setting)].to_numpy()

    def _misses(self, setting: _Setting, method: str) -> Array:
        return self._betas(setting, method) - self._design_of(setting).beta

    def _gmse(self, setting: _Setting, method: str) -> Array:
        misses = self._misses(setting, method)
        return (misses @ self._design_of(setting).z_moments * misses).sum(axis=1)

    def _tabulate(
        self, measures: Callable[[_Setting, str], Iterator[_Measure]], *references: str
    ) -> pd.DataFrame:
        for reference in references:
            one_of("reference", reference, list(self.estimates.index.unique("method")))
        count = len(self.estimates) // len(self._groups)
        picks = np.random.default_rng(self._random_state).integers(count, size=(_RESAMPLES, count))
        rows: dict[tuple[Any, ...], dict[str, float]] = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            for setting, method in self._groups:
                for name, statistic, values in measures(setting, method):
                    row = rows.setdefault((*setting, method), {})
                    row[name] = float(statistic(*values))
                    row[f"{name}_se"] = float(_sd(statistic(*(each[picks] for each in values))))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(
            self.estimates.index.names[:-1]
        )


class _TextTable(pd.DataFrame):
    """A frame whose ``to_latex`` escapes ``_`` and ``%`` in the names, unless it is told not to."""

    @property
    def _constructor(self) -> type:
        return _TextTable

    def to_latex(self, *arguments: Any, escape: bool = True, **options: Any) -> Any:
        return super().to_latex(*arguments, escape=escape, **options)


def _by_setting(frame: pd.DataFrame) -> dict[tuple[_Setting, str], Any]:
    """Split a frame's rows by their setting and their method."""
    groups: Any = frame.groupby(level=frame.index.names[:-1], sort=False)
    return {(key[:-1], key[-1]): rows for key, rows in groups}
