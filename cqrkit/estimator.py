"""The scikit-learn face of the stages."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import is_dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin

from .additive._spread import Spread
from .atoms._sums import BasePenalty
from .atoms._traits import level_place
from .atoms.curve_penalties import CurvePenalty
from .atoms.kernels import Kernel
from .atoms.losses import Loss
from .atoms.splines import Spline
from .effects._list import is_plain_curve
from .effects._shapes import Bounds, ShapeArgument
from .effects.effect import Effect
from .errors import CalibrationWarning, CqrkitWarning, NotFittedError, ParameterError, WindowWarning
from .inference._bootstrap import Bootstrap
from .inference._curve_bands import effect_band, read_options
from .inference._methods import InferenceMethods
from .model._automatic import tune_and_fit
from .model._calibration import DECILES, bounds_note, warn_if_off
from .model._extrapolation import warn_if_spread_is_held, warn_if_unlike
from .model._fit import Fit, Origin
from .model._jitter import jittered
from .model._quantiles import centiles, predict_quantiles, read_taus, scatter
from .model._roles import (
    Features,
    data_names,
    read_effect_values,
    read_responses,
    read_rows,
    read_table,
    unread_columns,
)
from .model._settings import read_settings, read_spread
from .model._stage_results import StageResult, stage_results
from .model._state import Pickled, Result
from .model._targets import excluded_part, importances, read_excluded, read_target
from .report._record import summarise
from .selection._path import Path
from .summary import Summary
from .support._arguments import listing, number
from .support._columns import Predictors, read_vector, warn_if_reordered
from .support._runtime import collect_warnings, warn
from .support._stats import Array
from .support._subclasses import DefaultProperty
from .support._types import (
    Column,
    Constraints,
    Grid,
    IndexValues,
    Seed,
    SolverName,
    SolverOptions,
    Table,
    Width,
)

if TYPE_CHECKING:  # formulaic and matplotlib are loaded only when they are used
    from .io._encoding import Encoded, Encoder
    from .plots._canvas import Panels

__all__ = ["VaryingCoefficientRegressor"]

Exclude = str | Sequence[str] | None


class VaryingCoefficientRegressor(InferenceMethods, RegressorMixin, BaseEstimator):
    """Fit ``y = α0(u) + x'α(u) + z'β + ε`` by composite quantile regression.

    The index ``u`` is one column, such as age. The coefficients of the varying columns ``x`` are
    smooth curves in it, and those of the linear columns ``z`` are constants. To write the model as
    a formula, use `cqrkit.fit`.

    Parameters
    ----------
    index : str or int, optional
        The column of ``X`` that is ``u``. Without it the model is linear.
    varying : sequence of str or int, optional
        The columns ``x``. All the other columns are linear.
    loss : Loss, default ``CompositeQuantile(9)``
    slopes : "common", "shrunk" or "separate", default "common"
        With ``"common"``, the quantile levels share their coefficients and curves, as in CQR. With
        ``"separate"``, each level is fitted by itself. With ``"shrunk"``, the data decide how far
        each effect departs from CQR, and any curves are splines. With either of the last two, a
        method gives the mean over the levels, unless you pass it one of them as ``tau``.
    bounds : tuple, optional
        The response's range, such as ``(0, None)``. No prediction or quantile leaves it.
    effects : sequence of Effect, optional
        Further parts of the model, such as ``[Curve("age"), Curve("age", by="dose")]``. A column
        that one of them reads gets no linear coefficient, unless it is listed by its name too.
        Without an index, the first `Curve` that has no ``by`` serves as the baseline.
    smoother : "auto", "kernel", "spline" or Spline, default "auto"
        The paper's local fits, or penalised splines in one problem: see `JointStage`. ``"auto"`` is
        the kernel, unless the model has ``effects``, ``smooth``, ``shape``, shrunk slopes, or a
        ``penalty`` or ``curve_penalty`` that needs splines.
    shape : dict, optional
        What a whole curve must be, as in ``{"baseline": "increasing"}``. The words
        are ``"increasing"``, ``"decreasing"``, ``"convex"`` and ``"concave"``. A pair such as
        ``(0, None)`` gives bounds, and a list asks for several things at once.
    smooth : sequence of str or int, optional
        Columns that each get a curve of their own. This is short for listing a `Curve` of each.
    spread : "auto" or sequence of str or int, optional
        Lets the scale of the errors depend on the named columns or, with ``"auto"``, on those that
        the data pick. Quiet rows then get more weight, and narrower prediction intervals. If there
        are over 100 linear columns, ``"auto"`` considers the 100 that have the largest effects.
    kernel : Kernel, default ``Epanechnikov()``
    bandwidth : float, "cv", "plugin" or "per-curve", default "cv"
        A number in the index's units (days for dates), or the rule that chooses it.
    degree : {1, 2}, default 1
        Local linear or local quadratic fits.
    penalty : ConcavePenalty, ConvexPenalty or Penalty, or a sum of these, optional
        The first two select among the linear columns. With shrunk slopes they see the root mean
        square of each column's slopes, so they keep or drop a column at all the levels together.
        A `Penalty` acts on whichever variables its function names.
    curve_penalty : CurveLasso, Structure, ConcavePenalty or ConvexPenalty, optional
        Acts on each varying curve as a whole or, if there are none, on every curve. A concave
        penalty sees its root mean square, and a convex one its values along a grid.
    beta_constraints : callable, optional
        Gives cvxpy constraints on ``beta``, ``fitted`` or ``residuals``, as in `RefitStage`.
        A function that asks for one of those may also ask for your table, ``X``.
    curve_constraints : callable, optional
        Gives pointwise constraints on the final curves, as in `LocalStage`.
    refit : "profile" or "paper", default "profile"
        See `RefitStage`.
    grid : "auto", "exact" or array_like, default "auto"
        See `LocalStage`.
    cov_type : "robust" or "iid", default "robust"
        How standard errors, bands and tests are worked out. ``"robust"`` lets the errors' law
        change with the index and the columns; ``"iid"`` takes it to be the same in every row.
    jitter : bool, default False
        Whether to add uniform noise of mean 0 to ``y``, as wide as the step between its values. Use
        it for counts and other discrete responses, whose quantiles otherwise move in steps.
    solver : "auto", "simplex", a cvxpy solver or its name, or a function
        ``"auto"`` picks the fastest exact solver for each stage. A function takes a
        `LinearProgramme` and gives its solution, so it serves only where the stages are linear.
    solver_options : dict, optional
        Passed to the cvxpy solver, or to the function as keyword arguments.
    n_jobs : int, optional
        Workers, as in joblib. The answer does not depend on their number.
    random_state : int, default 0
        The seed for the folds of cross-validation, the jitter and the bootstrap.

    Attributes
    ----------
    coef_ : ndarray of shape (number of linear columns,)
        ``β``. Dropped coefficients are exactly 0.
    level_coef_ : ndarray of shape (levels, number of linear columns)
        ``β`` at each level of the loss. ``coef_`` is its mean, with the loss's weights.
    intercept_ : float or None
        Without an index: the mean of the levels' intercepts.
    fitted_, residuals_ : ndarray of shape (n,)
        The prediction for each row that was given, and the response less that, in the rows' order.
        They are NaN for a row that was left out, for a missing value or a weight of 0.
    linear_names_, varying_names_, smooth_names_ : list of str
    effect_names_ : list of str
        The baseline, the varying coefficients and the further effects, as `effect` names them.
    structure_ : dict
        For each varying column, and by its name for any other curve that ``curve_penalty`` acts on:
        ``"zero"``, ``"constant"`` or ``"varying"``.
    curve_df_ : dict or None
        With splines: each effect's degrees of freedom, under its name in the summary:
        ``"baseline"``, a varying column, or a further effect's own name.
    group_sd_ : dict
        The standard deviation of each `Random` effect, by its name.
    group_cov_ : dict of pandas.DataFrame
        For each column of groups, the covariance of a group's effects. Like ``group_sd_``, it holds
        the intercept at the mean of any ``by`` column.
    loss_ : Loss
        The loss, with any automatic choice made.
    bandwidth_, lambda_ : float or None
        With separate slopes each level chooses its own, which ``summary(tau=)`` shows.
    bandwidth_search_ : BandwidthSearch or None
    curve_bandwidths_ : ndarray or None
        With ``"per-curve"``: the baseline's, then each varying column's.
    q_scores_ : dict or None
        With ``CompositeQuantile("cv")``: each candidate's held-out score.
    path_, curve_path_ : Path or None
        The path of the penalty and of the curve penalty, unless λ was fixed.
    penalty_ : penalty or None
        The chosen penalty, in which λ and any `Tune` are numbers. Like ``lambda_``, it is None
        where each level chooses its own.
    penalty_variables_ : dict of ndarray
        The values of any variables that ``penalty`` made for itself, by name.
    duals_ : list of ndarray or None
        The dual values of ``beta_constraints``, in their order and in the user's units. With
        integer variables there are none.
    n_dropped_ : int
        The rows that `cqrkit.fit` left out for missing values.
    stages_ : dict
        The result of each stage: ``"pilot"``, ``"refit"``, ``"select"`` and ``"curves"``, or
        ``"joint"`` where one problem holds the whole model. Each has its stage as ``.stage``. With
        separate slopes the keys are such as ``"refit at 0.25"``.
    solvers_ : dict
        The solver that served each stage.
    warnings_ : list of str
    feature_importances_ : ndarray of shape (n_features_in_,)
        For scikit-learn's feature selectors. Unlike ``coef_``, it has a value for every column.
    n_features_in_ : int
    feature_names_in_ : ndarray, when ``X`` has column names

    Notes
    -----
    Since ``coef_`` skips the index and the varying columns, give scikit-learn's ``RFE`` and
    ``SelectFromModel`` the argument ``importance_getter="feature_importances_"``. ``RFE`` renumbers
    the columns as it drops them, so put the index first and leave ``varying`` empty.

    With a penalty the estimator passes all of scikit-learn's checks. Without one it refuses the
    data of ``check_sample_weight_equivalence_on_dense_data``, which have more columns than rows.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=200)
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    >>> [name for name, value in zip(model.linear_names_, model.coef_) if value]
    ['z1', 'z2', 'z5']
    """

    # Set by `cqrkit.fit`: the columns that its formula made. `fit` then takes no others, since
    # refitting on the raw frame would use the response as a predictor.
    _made_columns: tuple[str, ...] = ()

    def __init__(
        self,
        index: Column | None = None,
        varying: Column | Sequence[Column] | None = None,
        *,
        loss: Loss | None = None,
        slopes: Literal["common", "shrunk", "separate"] = "common",
        bounds: Bounds | None = None,
        effects: Sequence[Effect | str] | None = None,
        smoother: Literal["auto", "kernel", "spline"] | Spline = "auto",
        shape: ShapeArgument = None,
        smooth: Column | Sequence[Column] | None = None,
        spread: Literal["auto"] | Column | Sequence[Column] | None = None,
        kernel: Kernel | None = None,
        bandwidth: Width | Literal["cv", "plugin", "per-curve"] = "cv",
        degree: Literal[1, 2] = 1,
        penalty: BasePenalty | None = None,
        curve_penalty: CurvePenalty | None = None,
        beta_constraints: Constraints = None,
        curve_constraints: Constraints = None,
        refit: Literal["profile", "paper"] = "profile",
        grid: Grid = "auto",
        cov_type: Literal["robust", "iid"] = "robust",
        jitter: bool = False,
        solver: SolverName = "auto",
        solver_options: SolverOptions = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.index = index
        self.varying = varying
        self.loss = loss
        self.slopes = slopes
        self.bounds = bounds
        self.effects = effects
        self.smoother = smoother
        self.shape = shape
        self.smooth = smooth
        self.spread = spread
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.degree = degree
        self.penalty = penalty
        self.curve_penalty = curve_penalty
        self.beta_constraints = beta_constraints
        self.curve_constraints = curve_constraints
        self.refit = refit
        self.grid = grid
        self.cov_type = cov_type
        self.jitter = jitter
        self.solver = solver
        self.solver_options = solver_options
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        if self._made_columns:
            copy._made_columns = self._made_columns
        return copy

    def set_params(self, **params: object) -> Self:
        """Set arguments. ``penalty__lam=0.1`` replaces the penalty with a changed copy."""
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        super().set_params(**params)
        for key, value in nested.items():
            name, _, option = key.partition("__")
            atom: Any = getattr(self, name, None)
            if not (
                is_dataclass(type(atom)) and option in inspect.signature(type(atom)).parameters
            ):
                raise ParameterError(f"{key} cannot be set on {atom!r}; set {name} as a whole.")
            setattr(self, name, replace(atom, **{option: value}))
        return self

    def fit(
        self, X: Table, y: Table, sample_weight: Table | None = None, clusters: Table | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or data frame of shape (n, columns)
        y : array_like of shape (n,)
        sample_weight : array_like of shape (n,), optional
            Frequencies: a weight of 2 acts as the same row given twice. Their sum is the ``n`` of
            BIC and of the standard errors.
        clusters : array_like of shape (n,), optional
            A label for each row. Inference then allows for correlation within a cluster, and
            cross-validation holds out whole clusters.
        """
        return self._fit(X, y, sample_weight, clusters, lambda: X)

    def _fit(
        self,
        X: Table,
        y: Table,
        sample_weight: Table | None,
        clusters: Table | None,
        frame: Callable[[], Table],
        taken: Array | None = None,
    ) -> Self:
        """Do `fit`. A formula may have made X from the rows ``taken`` of the user's ``frame``."""
        if self._made_columns and tuple(getattr(X, "columns", ())) != self._made_columns:
            raise ParameterError(
                "This model came from a formula, which fit does not apply: it takes only the "
                f"columns {listing(self._made_columns)}. Call cqrkit.fit again, or for "
                "scikit-learn's tools build a VaryingCoefficientRegressor."
            )
        with collect_warnings() as collected:
            arguments = {name: getattr(self, name, value) for name, value in _defaults().items()}
            warn_if_reordered(X, y=y, sample_weight=sample_weight, clusters=clusters)
            features, data, arguments = read_table(X, y, sample_weight, clusters, arguments)
            arguments["spread"] = read_spread(
                arguments["spread"], features.names, data_names(features, data)
            )
            settings = read_settings(arguments, data)
            data.taken = taken
            if settings.asks_for_frame:
                data = data.changed(frame=deepcopy(frame()))
            if settings.jitter:
                data = jittered(data, settings.random_state)
            fitted = tune_and_fit(data, settings)
        widened = [each for each in collected if isinstance(each, WindowWarning)]
        unique = {str(each): each for each in collected if each not in widened[1:]}
        self._keep(fitted.with_origin(Origin(list(unique))), features, encoder=None)
        for warning in unique.values():
            warn(warning)
        return self

    def fit_encoded(
        self,
        encoded: Encoded,
        weights: Array | None,
        origin: Origin,
        clusters: Table | None,
        frame: Callable[[], Table],
    ) -> Self:
        """Fit the columns that a formula made. It serves `cqrkit.fit`, and is not in the API."""
        self._fit(encoded.X, encoded.y, weights, clusters, frame, origin.rows)
        origin = replace(origin, warnings=origin.warnings + self.warnings_)
        self._keep(self._fitted.with_origin(origin), self._features, encoded.encoder)
        self._made_columns = tuple(encoded.X.columns)
        return self

    def _keep(self, fitted: Fit, features: Features, encoder: Encoder | None) -> None:
        """Hold a result, and show it in the attributes that end in an underscore."""
        self._fitted = fitted
        self._features = features
        self._encoder = encoder
        selection, effects = fitted.selection, fitted.effects
        self.coef_ = fitted.beta.copy()
        self.linear_names_ = list(fitted.data.z_names)
        self.varying_names_ = list(fitted.data.x_names)
        self.smooth_names_ = [
            effects[n].columns[0] for n in effects.further if is_plain_curve(effects[n])
        ]
        self.effect_names_ = list(effects)
        self.loss_ = fitted.settings.loss
        self.bandwidth_ = getattr(fitted.settings.kernel, "bandwidth", None)
        self.bandwidth_search_ = getattr(fitted, "search", None)
        self.curve_bandwidths_ = getattr(fitted, "curve_bandwidths", None)
        self.q_scores_ = fitted.q_scores
        self.lambda_ = selection.lam if selection else None
        self.path_ = _named(selection and selection.path, self.linear_names_)
        self.curve_path_ = _named(fitted.curve_path, effects.selectable.values())
        self.n_dropped_ = fitted.origin.n_dropped
        self.solvers_ = fitted.solvers
        self.warnings_ = fitted.origin.warnings
        self.n_features_in_ = len(features.names)
        self.__dict__.pop("feature_names_in_", None)
        if features.named:
            self.feature_names_in_ = np.array(features.names, dtype=object)

    def fitted_result(self) -> Fit:
        if not hasattr(self, "_fitted"):
            raise NotFittedError("This model is not fitted yet; call fit(X, y) first.")
        return self._fitted

    def __getstate__(self) -> dict[str, Any]:
        """Give the arguments, any attributes that the user added, and the fit as plain data."""
        attributes = dict(vars(self))
        made_columns = attributes.pop("_made_columns", ())
        result = None
        if hasattr(self, "_fitted"):
            result = Result(self._fitted, self._features, self._encoder)
            bare = VaryingCoefficientRegressor.__new__(VaryingCoefficientRegressor)
            bare._keep(*result)
            for name in vars(bare):  # what `_keep` sets, it will set again
                attributes.pop(name, None)
        return Pickled(attributes, made_columns, result).state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, made_columns, result = Pickled.from_state(state)
        # Arguments that came after the model was stored get their defaults.
        self.__dict__.update(_defaults() | attributes)
        if made_columns:
            self._made_columns = made_columns
        if result is not None:
            self._keep(*result)

    @property
    def feature_importances_(self) -> Array:
        """How much each column of ``X`` moves the fit, in the response's units.

        The index gets the largest value, since the model cannot do without it.
        """
        fitted = self.fitted_result()
        found = importances(fitted)
        return np.array([found[name] for name in data_names(self._features, fitted.data)])

    @property
    def duals_(self) -> list[Array] | None:
        """The dual values of ``beta_constraints``, in the refit or the selection."""
        return self.fitted_result().duals

    @DefaultProperty
    def stages_(self) -> dict[str, StageResult]:
        """The result of each stage, in the order in which they ran."""
        return dict(stage_results(self.fitted_result()))

    @DefaultProperty
    def level_coef_(self) -> Array:
        """``β`` at each level of the loss, as (levels, linear columns)."""
        return self.fitted_result().level_betas.copy()

    @property
    def structure_(self) -> dict[str, str]:
        """Whether each varying column's coefficient is "zero", "constant" or "varying"."""
        fitted = self.fitted_result()
        effects, labels = fitted.effects, fitted.effects.labels
        labels = {name: labels[name] for name in effects.index_curves[1:]}
        labels = labels if fitted.settings.curve_penalty is None else effects.selectable
        return {label: fitted.structure.get(name, "varying") for name, label in labels.items()}

    @DefaultProperty
    def penalty_(self) -> BasePenalty | None:
        """The chosen penalty, in which λ and any `Tune` are numbers."""
        return self.fitted_result().chosen_penalty

    @property
    def penalty_variables_(self) -> dict[str, Array]:
        """The values of the penalty's own variables by name, in the units of its ``beta``."""
        selection = self.fitted_result().stages.selection
        return {} if selection is None else dict(selection.variables)

    @DefaultProperty
    def intercept_(self) -> float | None:
        """Without an index: the mean of the levels' intercepts. Otherwise see `baseline`."""
        fitted = self.fitted_result()
        return None if fitted.data.has_index else float(fitted.index_curves(np.zeros(1))[0, 0])

    @DefaultProperty
    def fitted_(self) -> Array:
        """The prediction for each row that was given, in their order; NaN if it was left out."""
        fitted = self.fitted_result()
        return fitted.data.in_users_order(fitted.within_bounds(fitted.row_centres))

    @DefaultProperty
    def residuals_(self) -> Array:
        """The response less ``fitted_``."""
        fitted = self.fitted_result()
        return fitted.data.in_users_order(
            fitted.data.observed - fitted.within_bounds(fitted.row_centres)
        )

    @property
    def curve_df_(self) -> dict[str, float] | None:
        """With splines: each effect's degrees of freedom, under its name in the summary:
        ``"baseline"``, a varying column, or a further effect's own name."""
        fitted = self.fitted_result()
        labels = fitted.effects.short_labels
        return (fitted.edf and {labels[name]: edf for name, edf in fitted.edf.items()}) or None

    @property
    def group_sd_(self) -> dict[str, float]:
        """The standard deviation of each random effect, by its name."""
        return self.fitted_result().group_sd

    @DefaultProperty
    def group_cov_(self) -> dict[str, pd.DataFrame]:
        """For each column of groups, the covariance of one group's random effects."""
        found = self.fitted_result().group_covariances
        return {key: pd.DataFrame(matrix, names, names) for key, (names, matrix) in found.items()}

    def baseline(self, u: IndexValues, *, tau: float | None = None) -> Array:
        """Give ``α0(u)`` as (m,): the mean of the levels' intercepts, or that of level ``tau``."""
        fitted = self.fitted_result()
        if tau is None:
            return fitted.index_curves(fitted.read_index(u))[:, 0]
        place = level_place(fitted.settings.loss, tau)
        return fitted.intercepts(fitted.read_index(u))[:, place]

    def varying_coef(self, u: IndexValues, *, tau: float | None = None) -> Array:
        """Give ``α(u)`` as (m, number of varying columns), at the level ``tau`` if one is given."""
        fitted = self.fitted_at(tau)
        return fitted.index_curves(fitted.read_index(u))[:, 1:]

    def smooth_term(self, column: str, values: Table) -> Array:
        """Give a further smooth term at some values of its column, as (m,). Its mean is 0."""
        fitted = self.fitted_result()
        if not fitted.settings.is_additive:
            raise ParameterError('This model has no smooth terms; they need smoother="spline".')
        name = fitted.effects.find_smooth_term(column)
        return fitted.value(name, [read_vector(values, column).values[:, 0]])

    def effect(
        self,
        name: str,
        new: Table | Mapping[str, Table] | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        tau: float | None = None,
        derivative: Literal[0, 1, 2] = 0,
        group: Hashable = None,
        versus: Hashable = None,
    ) -> pd.DataFrame:
        """Give one effect with its confidence band, before any ``by`` column multiplies it.

        Parameters
        ----------
        name : str
            One of ``effect_names_`` or, with ``group``, a curve by a factor: ``"s(age, by=sex)"``.
        new : data frame, dict of columns or array_like, optional
            It needs only the columns that the effect reads. An array holds the effect's own
            arguments, so for ``s(log(w))`` it holds logarithms. By default the effect is given on
            a grid of those, or for each group of a random effect, which is the result's index.
        level : float, default 0.95
            The confidence level.
        simultaneous : bool, default False
            Whether the band should hold the whole effect with that chance, and not each point.
        tau : float, optional
            One of the loss's quantile levels, if each has its own slopes.
        derivative : {0, 1, 2}, default 0
            With 1 it gives a spline's slope for each unit of its argument. For dates the unit is a
            day, and for ``s(log(w))`` it is one of ``log(w)``.
        group : optional
            A category of that factor, whose whole curve you want. That curve is the sum of the
            intercept, the category's own coefficient, and every effect of the same column that
            applies to it. Effects of other columns, and of other factors, count by their means.
        versus : optional
            Another category, whose curve is subtracted.

        Returns
        -------
        pandas.DataFrame
            With the columns ``estimate``, ``lower`` and ``upper``.
        """
        fitted = self.fitted_at(tau, own_curves=True)
        level, simultaneous = read_options(level, simultaneous)
        target = read_target(fitted, name, derivative, group, versus)
        values, labels = read_effect_values(target.name, new, fitted, self._encoder, not derivative)
        estimate = target.value(fitted, values)
        lower, upper = effect_band(fitted, target, values, level, simultaneous)
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, labels)

    def predict(self, X: Table, *, exclude: Exclude = None) -> Array:
        """Give ``α0(u) + x'α(u) + z'β``, plus any further effects.

        With a composite loss this is the mean of the fitted quantiles, which for skewed errors is
        not the conditional mean. An `ExtrapolationWarning` says if a row is unlike the fitted ones.

        Parameters
        ----------
        X : array_like or data frame
        exclude : str or sequence of str, optional
            Effects to leave out, such as ``"re(child)"``. A frame may lack the columns that only
            they read. An effect that holds the intercept, as the baseline does, is replaced by its
            mean over the fitted rows. A random intercept is a group's effect where every ``by`` is
            0, so centre those columns if you exclude it and keep the random slopes.
        """
        fitted = self.fitted_result()
        excluded = read_excluded(fitted, exclude)

        def of_rows(rows: Predictors, _: Array) -> Array:
            return fitted.centre(rows) - excluded_part(fitted, rows, excluded)

        return fitted.within_bounds(self._on_rows(X, excluded, of_rows))

    def predict_quantiles(
        self, X: Table, taus: ArrayLike | None = None, *, exclude: Exclude = None
    ) -> Array:
        """Give the response's quantiles, with a column for each quantile level. They never cross.

        With common slopes, each is the prediction plus the row's spread times that quantile of the
        held-out errors. There is one exception. If a kernel or linear model has no ``spread`` and
        you give no ``taus``, you get its own fitted quantiles. Those lie a little too close
        together, because they follow the rows that they were fitted to.

        With slopes by level they are the fitted levels, sorted. Shrunk ones are first moved to
        where the held-out rows put them. Other levels are interpolated, or beyond the outer ones
        follow the held-out rows' tails.

        They lie further apart where the fit is less certain than usual, and in a new group.
        A `CalibrationWarning` says if they are clearly off on held-out rows, or if there are too
        few rows for a level. `plots.calibration` shows that check.

        Parameters
        ----------
        X : array_like or data frame
        taus : float or array_like, optional
            Levels in (0, 1), in any order. By default they are the loss's.
        exclude : str or sequence of str, optional
            As in `predict`. An excluded random effect counts as that of a new group. A column with
            which the spread clearly changes is still needed.
        """
        fitted = self.fitted_result()
        levels, excluded = read_taus(taus, fitted), read_excluded(fitted, exclude)
        asked = None if taus is None else levels

        def of_rows(rows: Predictors, _: Array) -> Array:
            return predict_quantiles(fitted, rows, asked, excluded)

        found = self._on_rows(X, excluded, of_rows, scatter(fitted).spread)
        warn_if_off(fitted, asked)
        if note := bounds_note(fitted, found):
            warn(CalibrationWarning(note))
        return found

    def predict_interval(self, X: Table, level: float = 0.8, *, exclude: Exclude = None) -> Array:
        """Give the two ends of the central interval that holds a new response with this chance."""
        tail = (1 - number("level", level, below=1)) / 2
        return self.predict_quantiles(X, [tail, 1 - tail], exclude=exclude)

    def centile(self, X: Table, y: Table, *, exclude: Exclude = None) -> Array:
        """Give the quantile level, between 0 and 1, at which each response lies in its own row.

        It is the inverse of `predict_quantiles`. Where several levels share the value, as at one of
        the ``bounds``, it is the middle one. A value beyond all that the fit's rows support gets
        ``1 / (2 n + 2)`` or 1 less that. A missing one gets NaN.

        Parameters
        ----------
        X : array_like or data frame
        y : array_like of shape (m,)
            On the scale that was fitted: for ``log(wage) ~ …``, the logarithms.
        exclude : str or sequence of str, optional
            As in `predict_quantiles`.
        """
        fitted = self.fitted_result()
        excluded = read_excluded(fitted, exclude)
        warn_if_reordered(X, y=y)

        def of_rows(rows: Predictors, complete: Array) -> Array:
            values = read_responses(y, len(complete))[complete]
            found = centiles(fitted, rows, np.nan_to_num(values), excluded)
            return np.where(np.isnan(values), np.nan, found)

        found = self._on_rows(X, excluded, of_rows, scatter(fitted).spread)
        warn_if_off(fitted, DECILES)
        return found

    def _on_rows(
        self,
        X: Table,
        excluded: list[str],
        function: Callable[[Predictors, Array], Array],
        spread: Spread | None = None,
    ) -> Array:
        """Apply a function to a table's complete rows and their mask. The others get NaN.

        ``spread`` is given if the function uses it.
        """
        fitted = self.fitted_result()
        encoder, unread = self._encoder, unread_columns(self._features, fitted, excluded, spread)
        table, complete = (X, None) if encoder is None else encoder.transform(X, unread)
        rows = read_rows(table, self._features, fitted, unread)
        warn_if_unlike(fitted, rows, excluded)
        complete = np.ones(len(rows.u), bool) if complete is None else complete
        levels = function(rows, complete)
        warn_if_spread_is_held(fitted, spread, rows)
        if complete.all():
            return levels
        missing = np.count_nonzero(~complete)
        warn(
            CqrkitWarning(
                f"The prediction is NaN in {missing} of {len(complete)} rows, for missing values."
            )
        )
        out = np.full((len(complete), *levels.shape[1:]), np.nan)
        out[complete] = levels
        return out

    def summary(
        self,
        level: float = 0.95,
        *,
        bootstrap: Bootstrap | None = None,
        after_selection: bool = False,
        columns: Column | Sequence[Column] | None = None,
        tau: float | None = None,
    ) -> Summary:
        """Give the results, with intervals at this confidence level. The summary can be printed.

        Given the result of `bootstrap`, its standard errors, intervals and p-values are shown in
        place of the formula's. `conf_int` describes ``after_selection`` and ``columns``; a linear
        column that is not among those has no interval. With slopes by level, ``tau`` gives the
        results of one level.

        Unless ``cov_type="iid"``, a note names each coefficient that gets no p-value. That is one:

        - whose column is serially correlated, when the residuals are correlated along the index;
        - whose fitted quantiles sit on tied responses;
        - in a fit whose constraints bind;
        - that a spline's shape or constraint moves. Its interval ignores that bias, so check that
          the constraint is true;
        - that rests on very few clusters, as one cluster's dummy does. Its standard error is that
          of independent rows, so treat it as a control;
        - that the penalty keeps but shrinks. Its interval ignores that bias, so refit the kept
          columns without the penalty.
        """
        fitted = self.fitted_at(tau, own_curves=True)
        return Summary(summarise(fitted, level, bootstrap, after_selection, columns))

    def plot(self, ax: Panels = None) -> Array:
        """Draw the curves and the penalty's path on an array of axes, and return that array."""
        from .plots import overview

        return overview(self, ax)


def _named(path: Path | None, names: Iterable[str]) -> Path | None:
    """Name the columns of a path that was stored without names."""
    return path and replace(path, names=path.names or tuple(names))


@cache
def _defaults() -> dict[str, Any]:
    """Give the estimator's own arguments. A subclass may take fewer, or others."""
    return VaryingCoefficientRegressor().get_params(deep=False)
