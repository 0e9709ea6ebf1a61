"""The estimator's methods for inference."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..model._chain import Fitted
from ..support._arguments import number, positions
from ..support._stats import Array
from ._bands import bands, curve_names, need_index
from ._bootstrap import Bootstrap, run
from ._constancy import constancy_tests
from ._covariance import uncertainty
from ._notes import notes
from ._results import Bands, HypothesisTest
from ._wald import wald_test


class InferenceMethods:
    """Mixed into the estimator. Each result is worked out when first asked for."""

    n_jobs: int | None
    random_state: Any
    _terms: Mapping[str, list[str]] = MappingProxyType({})  # a formula's, with their columns
    _rows: Array | None  # a mask of the rows that a formula took from its frame

    def _result(self) -> Fitted:
        raise NotImplementedError

    def covariance(self) -> Array:
        """Give the asymptotic covariance of ``coef_``, as (p, p).

        It is ``R2 (D'WD)⁻¹ G'WG (D'WD)⁻¹``, where ``D`` is the refit's design, ``G`` is ``D`` less
        what the pilot's curves take up, and ``R2`` is the loss's variance factor. It assumes
        independent errors with one distribution. After selection it is conditional on the chosen
        columns, and 0 for the others.
        """
        return uncertainty(self._result()).covariance.copy()

    def standard_errors(self) -> Array:
        """Give the standard errors of ``coef_``, as (p,). See `covariance`."""
        return np.sqrt(self.covariance().diagonal())

    def conf_int(self, level: float = 0.95) -> Array:
        """Give normal confidence intervals for ``coef_``, as (p, 2). See `covariance`."""
        multiplier = -ndtri((1 - number("level", level, below=1)) / 2)
        half = multiplier * self.standard_errors()
        return self._result().beta[:, None] + np.outer(half, [-1, 1])

    def wald_test(self, columns: Any, value: Any = 0) -> HypothesisTest:
        """Test ``Cβ = value``, by ``(Cβ − value)' (C V C')⁻¹ (Cβ − value)`` against ``χ²``.

        Parameters
        ----------
        columns : str, int, a list of them, or array_like of shape (k, p)
            Linear columns, by name or by position among the linear columns; or the matrix ``C``.
            A formula's term stands for all its columns.
        value : float or array_like of shape (k,), default 0
        """
        listed = [columns] if isinstance(columns, str) else columns
        if isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed):
            columns = [column for name in listed for column in self._terms.get(name, [name])]
        return wald_test(self._result(), columns, value)

    def bands(self, u: Any = None, level: float = 0.95, simultaneous: bool = False) -> Bands:
        """Give confidence bands for the baseline and the varying coefficients.

        They are centred on a local quadratic fit, which removes the leading smoothing bias, and
        have that fit's variance. Where they would miss the model's own curve they are widened.

        Parameters
        ----------
        u : array_like of shape (m,), optional
            By default 101 evenly spaced values over the fitted range.
        level : float, default 0.95
        simultaneous : bool, default False
            Whether each band should hold its whole curve with that chance.
        """
        return bands(self._result(), u, level, simultaneous)

    def constancy_test(self, column: Any = None) -> Any:
        """Test whether a curve is constant, by a score test against a cubic spline.

        Parameters
        ----------
        column : str or int, optional
            A varying column, by name or by position among the varying columns, or ``"baseline"``.

        Returns
        -------
        HypothesisTest or dict
            Without a column, the test of each curve by name, the baseline's first.
        """
        need_index(fitted := self._result(), "constancy_test")
        names = curve_names(fitted.data)
        if column is None:
            return dict(zip(names, constancy_tests(fitted), strict=True))
        if isinstance(column, str):
            if len(own := self._terms.get(column, [])) == 1:
                column = own[0]
            return constancy_tests(fitted)[positions("column", [column], names)[0]]
        return constancy_tests(fitted)[1 + positions("column", [column], names[1:])[0]]

    def bootstrap(
        self,
        samples: int = 200,
        clusters: Any = None,
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> Bootstrap:
        """Refit under random row weights, with the bandwidth, the loss and λ held as chosen.

        It allows for unequal spread, for clusters and for constraints. A row of weight ``w`` gets
        a ``Gamma(w)`` weight; with clusters, all the rows of one share an exponential factor.

        Parameters
        ----------
        samples : int, default 200
        clusters : array_like of shape (n,), optional
            A label for each row that ``fit`` was given.
        n_jobs, random_state : optional
            The model's own by default. The answer does not depend on ``n_jobs``.
        """
        n_jobs = self.n_jobs if n_jobs is None else n_jobs
        random_state = self.random_state if random_state is None else random_state
        return run(self._result(), samples, clusters, self._rows, n_jobs, random_state)

    def _inference_notes(self) -> list[str]:
        """Give the sentences that the summary prints under the intervals."""
        return list(notes(self._result()))
