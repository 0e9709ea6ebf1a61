"""The paper's measures of a study, each with its Monte Carlo error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..datasets import Design
from ..errors import ParameterError
from ..support._arguments import one_of
from ..support._stats import Array

_RESAMPLES = 200

_Statistic = Callable[..., Any]  # of the last axis of its arguments
# A measure's name, its statistic, and the per-sample values that the statistic takes.
_Measure = tuple[str, _Statistic, list[Array]]

_mean: _Statistic = partial(np.mean, axis=-1)
_median: _Statistic = partial(np.median, axis=-1)
_sd: _Statistic = partial(np.std, axis=-1, ddof=1)


def _ratio_of_means(above: Array, below: Array) -> Array:
    return _mean(above) / _mean(below)


def _mean_deviation(values: Array) -> Array:
    return _mean(np.abs(values - _mean(values)[..., None]))


class Study:
    """The estimates from `run_study`, and the measures of the paper's Tables 1 to 4.

    Each measure is a DataFrame with a row for each error law and method. A column whose name ends
    in ``_se`` is the Monte Carlo standard error of the one before it, by a bootstrap of the
    samples.

    Attributes
    ----------
    design : Design
    estimates : DataFrame
        A row for each error law, method and sample: the coefficients by name, and ``ase``,
        the curves' average squared error, which is NaN for a method without curves.

    Examples
    --------
    >>> import cqrkit as ck
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.2)
    >>> study = ck.studies.run_study({"CQR9": model}, errors="t3", samples=2)
    >>> study.bias().index.tolist()
    [('t3', 'CQR9')]
    """

    _random_state = 0  # of the bootstrap, in a pickled study that holds none

    def __init__(self, design: Design, estimates: pd.DataFrame, *, random_state: int = 0) -> None:
        self.design = design
        self.estimates = estimates
        self._random_state = random_state
        self._columns = list(estimates.columns.drop("ase"))
        groups = estimates.groupby(level=["errors", "method"], sort=False)
        self._groups: dict[Any, Any] = dict(iter(groups))

    def __repr__(self) -> str:
        laws, methods, samples = (list(self.estimates.index.unique(level)) for level in range(3))
        return f"Study({self.design.name}, {len(samples)} samples, {laws}, {methods})"

    def bias(self) -> pd.DataFrame:
        """Give each coefficient's bias and standard deviation (Table 1)."""

        def measures(law: str, method: str) -> Iterator[_Measure]:
            for name, miss in zip(self._columns, self._misses(law, method).T, strict=True):
                yield f"bias_{name}", _mean, [miss]
                yield f"sd_{name}", _sd, [miss]

        return self._tabulate(measures)

    def rmse(self, reference: str) -> pd.DataFrame:
        """Give ``MSE(reference) / MSE(method)`` for each coefficient (Table 2).

        A coefficient that a method gets exactly right in every sample has the ratio ``inf``.
        """

        def measures(law: str, method: str) -> Iterator[_Measure]:
            above, below = (self._misses(law, each) ** 2 for each in (reference, method))
            for j, name in enumerate(self._columns):
                yield f"rmse_{name}", _ratio_of_means, [above[:, j], below[:, j]]

        return self._tabulate(measures, reference)

    def rase(self, reference: str) -> pd.DataFrame:
        """Give the mean and standard deviation of ``ASE(reference) / ASE(method)`` (Table 3).

        ``ASE`` is the mean of ``|α̂(u) − α(u)|²`` over the design's ``grid``. The
        median ``ASE`` itself comes last. Methods without curves are left out.
        """

        def measures(law: str, method: str) -> Iterator[_Measure]:
            above, below = (self._groups[law, each]["ase"].values for each in (reference, method))
            if np.isnan(above).any():
                raise ParameterError(
                    f"{reference!r} has no varying_coef, or the design has none; choose another."
                )
            if not np.isnan(below).any():
                yield "rase", _mean, [above / below]
                yield "rase_sd", _sd, [above / below]
                yield "ase", _median, [below]

        return self._tabulate(measures, reference)

    def selection(self, reference: str) -> pd.DataFrame:
        """Give the measures of variable selection (Table 4).

        ``rgmse`` is the median of ``GMSE(method) / GMSE(reference)``, where
        ``GMSE = (β̂ − β)' E(zz') (β̂ − β)``, and ``rgmse_mad`` is that ratio's mean absolute
        deviation. ``correct_zeros`` and ``wrong_zeros`` are mean counts of zero estimates.
        ``under_fit``, ``correct_fit`` and ``over_fit`` are the shares of samples that drop a real
        column, keep exactly the real ones, and keep those and more.
        """
        real = self.design.beta != 0

        def measures(law: str, method: str) -> Iterator[_Measure]:
            ratio = self._gmse(law, method) / self._gmse(law, reference)
            zero = self._groups[law, method][self._columns].to_numpy() == 0
            under = zero[:, real].any(axis=1)
            sparse = zero[:, ~real].all(axis=1)
            yield "rgmse", _median, [ratio]
            yield "rgmse_mad", _mean_deviation, [ratio]
            yield "correct_zeros", _mean, [zero[:, ~real].sum(axis=1)]
            yield "wrong_zeros", _mean, [zero[:, real].sum(axis=1)]
            yield "under_fit", _mean, [under]
            yield "correct_fit", _mean, [~under & sparse]
            yield "over_fit", _mean, [~under & ~sparse]

        return self._tabulate(measures, reference)

    def _misses(self, law: str, method: str) -> Array:
        return self._groups[law, method][self._columns].to_numpy() - self.design.beta

    def _gmse(self, law: str, method: str) -> Array:
        misses = self._misses(law, method)
        return (misses @ self.design.z_moments * misses).sum(axis=1)

    def _tabulate(
        self, measures: Callable[[str, str], Iterator[_Measure]], *references: str
    ) -> pd.DataFrame:
        for reference in references:
            one_of("reference", reference, list(self.estimates.index.unique("method")))
        count = len(self.estimates) // len(self._groups)
        picks = np.random.default_rng(self._random_state).integers(count, size=(_RESAMPLES, count))
        rows: dict[tuple[str, str], dict[str, float]] = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            for key in self._groups:
                for name, statistic, values in measures(*key):
                    row = rows.setdefault(key, {})
                    row[name] = float(statistic(*values))
                    row[f"{name}_se"] = float(_sd(statistic(*(each[picks] for each in values))))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["errors", "method"])
