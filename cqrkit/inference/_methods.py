"""The estimator's methods for inference."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..effects._list import same_name
from ..errors import CqrkitWarning, ParameterError
from ..model._fit import Fit, Model
from ..model._targets import at_level, effects_by_factor
from ..support._arguments import flag, positions
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import Column, IndexValues, Seed, Table
from ._after_selection import refitted
from ._bootstrap import Bootstrap, run
from ._constancy import constancy_test
from ._curve_bands import bands, need_index
from ._equal_slopes import equal_slopes_test
from ._errors import is_robust
from ._intervals import (
    asked_columns,
    conf_int,
    covariance,
    standard_errors,
    wald_test,
    with_terms_expanded,
)
from ._notes import correlation_note
from ._results import Bands, HypothesisTest


class InferenceMethods(Model):
    """Mixed into the estimator. Each result is worked out when first asked for."""

    n_jobs: int | None
    random_state: Seed

    def fitted_at(self, tau: float | None, own_curves: bool = False) -> Fit:
        """Give the result at one level, or with None the whole. It is not part of the API."""
        return at_level(self.fitted_result(), tau, own_curves)

    def covariance(self, *, tau: float | None = None) -> Array:
        """Give the asymptotic covariance of ``coef_``, as (p, p).

        With ``cov_type="robust"`` it is the sandwich ``H⁻¹ V H⁻¹``, in which the errors' law may
        change from row to row, and the errors of one cluster may be related in any way. With
        ``"iid"`` the errors are independent and follow one law. After selection it is conditional
        on the chosen columns, and 0 for the others.

        docs/method.md gives the formulas. A fit's own residuals are too small, so held-out
        ones are used unless the sample is large. For least squares in a linear model without
        clusters, the result is the HC2 covariance.

        ``tau`` picks one row of ``level_coef_`` in place of ``coef_``, here and in the methods
        below. It must be one of the loss's quantile levels.
        """
        return covariance(self.fitted_at(tau))

    def standard_errors(self, *, tau: float | None = None) -> Array:
        """Give the standard errors of ``coef_``, as (p,). See `covariance`."""
        return standard_errors(self.fitted_at(tau))

    def conf_int(
        self,
        level: float = 0.95,
        *,
        after_selection: bool = False,
        columns: Column | Sequence[Column] | None = None,
        tau: float | None = None,
    ) -> Array:
        """Give confidence intervals for ``coef_``, as (p, 2). See `covariance`.

        Robust intervals take Student's t with Satterthwaite's degrees of freedom, which are few for
        a coefficient that rests on few rows or few clusters. Those of ``cov_type="iid"`` take the
        normal law.

        Parameters
        ----------
        level : float, default 0.95
        after_selection : bool, default False
            Allow for the chance that a penalty chose wrongly. Each interval, a dropped column's
            too, then comes from an unpenalised fit, and need not hold the penalised estimate. That
            fit has every column or, where they are too many for the rows, the kept ones and those
            that a lasso finds to predict this one, up to one for every four rows.
        columns : str, int or a list of them, optional
            Give a row for only these linear columns, in this order. Among very many columns, each
            interval after selection takes a fit of its own.
        tau : float, optional
            One of the loss's levels, for the intervals of that row of ``level_coef_``.
        """
        fitted = self.fitted_at(tau)
        wanted = asked_columns(fitted, columns)
        if not flag("after_selection", after_selection):
            return conf_int(fitted, level)[wanted]
        found = refitted(fitted, level, wanted)
        return np.column_stack([found.lower, found.upper])

    def wald_test(
        self,
        columns: Column | Sequence[Column] | Table,
        value: ArrayLike = 0,
        *,
        tau: float | None = None,
    ) -> HypothesisTest:
        """Test ``Cβ = value``, by ``(Cβ − value)' (C V C')⁻¹ (Cβ − value)``.

        The p-value comes from an F distribution, which matches `conf_int`. With ``cov_type="iid"``
        it comes from ``χ²``.

        Parameters
        ----------
        columns : str, int, a list of them, or array_like of shape (k, p)
            Linear columns, by name or by position among the linear columns; or the matrix ``C``.
            A formula's term stands for all its columns.
        value : float or array_like of shape (k,), default 0
        tau : float, optional
            One of the loss's levels.
        """
        fitted = self.fitted_at(tau)
        return wald_test(fitted, with_terms_expanded(fitted, columns), value)

    def equal_slopes_test(self, column: Column | Sequence[Column] | None = None) -> HypothesisTest:
        """Test whether the loss's quantile levels have the same slopes, as CQR assumes.

        It is Koenker and Bassett's (1982) Wald test, on a separate fit for each level, whatever the
        model's own ``slopes``. With more than four quantile levels it does not test every
        difference, but only whether a column changes the spread or the shape of the distribution. A
        curve is tested by its mean, and by two cosine waves along its column.
        The groups of random effects count as clusters.

        Parameters
        ----------
        column : str, int or a list of them, optional
            A linear column, by name or by position among the linear columns; a varying column; a
            formula's term; or any name in ``effect_names_``. By default it tests all but the
            baseline, whose levels a kernel fit does not tie together.

        Returns
        -------
        HypothesisTest
            Its ``statistic`` over its ``df`` is the F of quantreg's ``anova``.
        """
        fitted = self.fitted_result()
        return equal_slopes_test(fitted, with_terms_expanded(fitted, column))

    def bands(
        self,
        u: IndexValues | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        tau: float | None = None,
    ) -> Bands:
        """Give confidence bands for the baseline and the varying coefficients.

        They are centred on a local quadratic fit, which removes the leading smoothing bias, and
        have that fit's variance. For splines the centre is a fit with a weaker penalty, and the
        variance allows for its bias. Where they would miss the model's own curve they are widened.
        `effect` gives the band of any one effect.

        - A kernel's band uses the model's bandwidth, unless the spread changes along the index.
          If noise has hidden a wiggle from cross-validation, the band can miss it; a smaller
          ``bandwidth`` shows whether it does.
        - Across a gap in the index, a kernel's robust band widens by as much as the curve bends
          elsewhere over that distance. A long gap also gives a warning.
        - Where a column does not vary, its band is infinite.
        - The baseline is the curve at ``x = 0`` and ``z = 0``, so its band is wide if the data lie
          far from there.
        - The bands ignore ``curve_constraints``, and the plot says so. The bootstrap's keep them.

        Parameters
        ----------
        u : array_like of shape (m,), optional
            By default 101 evenly spaced values over the fitted range.
        level : float, default 0.95
        simultaneous : bool, default False
            Whether each band should hold its whole curve with that chance, by the volume-of-tube
            formula.
        tau : float, optional
            One of the loss's levels, if each has its own slopes.
        """
        return bands(self.fitted_at(tau, own_curves=True), u, level, simultaneous)

    def constancy_test(
        self, column: Column | None = None
    ) -> HypothesisTest | dict[str, HypothesisTest]:
        """Test whether a curve is constant, by a score test against a cubic spline.

        The model is fitted with the tested curve held constant. The test asks whether that fit's
        scores are correlated with the spline terms that were left out. The robust test approximates
        the null distribution by the one that random signs on the rows' scores, or on whole
        clusters, would give. With ``cov_type="iid"`` it is an F test.

        The robust test warns if the residuals are correlated between neighbours, which spoils it.
        With slopes by level, it tests the curves that the levels would share. The groups of random
        effects count as clusters.

        Parameters
        ----------
        column : str or int, optional
            A varying column, by name or by position among the varying columns, ``"baseline"``,
            or any name in ``effect_names_``. A curve by a factor, such as ``"s(t, by=diet)"``, is
            one test of all that factor's curves.

        Returns
        -------
        HypothesisTest or dict
            Without a column, the test of each effect by name, the baseline's first.
        """
        fitted = self.fitted_result()
        effects = fitted.effects.without(fitted.effects.random)
        if not effects:
            need_index(fitted, "constancy_test")
        if is_robust(fitted) and not fitted.effects.random and (note := correlation_note(fitted)):
            warn(CqrkitWarning(note))
        if column is None:
            return {label: constancy_test(fitted, [name]) for name, label in effects.labels.items()}
        if not isinstance(column, str):
            (place,) = positions("column", [column], fitted.data.x_names)
            return constancy_test(fitted, [effects.index_curves[1 + place]])
        for own, (_, names) in effects_by_factor(fitted).items():
            if same_name(own, column):
                return constancy_test(fitted, names)
        if len(columns := fitted.origin.terms.get(column, [])) == 1:
            column = columns[0]
        if fitted.effects.find(column) in fitted.effects.random:
            raise ParameterError(f"{column!r} has no order to be constant along; see group_sd_.")
        if (name := effects.find(column)) is None:
            positions("column", [column], list(effects.labels.values()))  # raises the error
        return constancy_test(fitted, [str(name)])

    def bootstrap(
        self,
        samples: int = 200,
        clusters: Table | None = None,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
        tau: float | None = None,
    ) -> Bootstrap:
        """Refit under random row weights, with the bandwidth, the loss and λ held as chosen.

        It allows for unequal spread, for clusters and for constraints. A row of weight ``w`` gets
        a ``Gamma(w)`` weight; with clusters, all the rows of one share an exponential factor.
        The groups of random effects count as clusters.

        The refits go through joblib. So with the ``dask`` extra they can run on a cluster, inside
        ``joblib.parallel_config(backend="dask")`` with ``n_jobs=-1``.

        Parameters
        ----------
        samples : int, default 200
        clusters : array_like of shape (n,), optional
            A label for each row that ``fit`` was given. By default, the fit's own clusters.
        n_jobs, random_state : optional
            The model's own by default. The answer does not depend on ``n_jobs``.
        tau : float, optional
            The level to refit, which a model with separate slopes needs.
        """
        n_jobs = self.n_jobs if n_jobs is None else n_jobs
        random_state = self.random_state if random_state is None else random_state
        return run(self.fitted_at(tau), samples, clusters, n_jobs, random_state)
