"""The scikit-learn face of the stages."""

from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from .atoms.curve_penalties import CurveLasso
from .atoms.kernels import Epanechnikov, Kernel
from .atoms.losses import CompositeQuantile, Loss
from .data import Data
from .errors import CqrkitWarning, NotFittedError, ParameterError, WindowWarning
from .inference._methods import InferenceMethods
from .io._features import read_training
from .model._automatic import Tuned, tune_and_fit
from .model._chain import Fitted, Settings
from .selection._penalised import check_penalty
from .solvers._with_cvxpy import Choice
from .support._arguments import generator, instance, listing, one_of, whole_number, workers
from .support._columns import refuse_dates
from .support._runtime import collect_warnings, warn
from .support._stats import Array

if TYPE_CHECKING:
    from .summary import Summary

__all__ = ["VaryingCoefficientRegressor"]


class VaryingCoefficientRegressor(InferenceMethods, RegressorMixin, BaseEstimator):
    """Fit ``y = α0(u) + x'α(u) + z'β + ε`` by composite quantile regression.

    It chains `LocalStage`, `RefitStage`, `SelectStage`, and `LocalStage` again for the curves.

    Parameters
    ----------
    index : str or int, optional
        The column of ``X`` that is ``u``. Without it the model is linear.
    varying : sequence of str or int, optional
        The columns ``x``. All the other columns are linear.
    loss : Loss, default ``CompositeQuantile(9)``
    kernel : Kernel, default ``Epanechnikov()``
    bandwidth : float, "cv", "plugin" or "per-curve", default "cv"
        A number in the index's units (days for dates), or the rule that chooses it.
    degree : {1, 2}, default 1
        Local linear or local quadratic fits.
    penalty : ConcavePenalty or ConvexPenalty, optional
        Selects among the linear columns.
    curve_penalty : CurveLasso, optional
        Selects among the varying columns.
    beta_constraints : callable, optional
        Gives cvxpy constraints on ``beta``, in the user's units.
    curve_constraints : callable, optional
        Gives pointwise constraints on the final curves, as in `LocalStage`.
    refit : "profile" or "paper", default "profile"
        See `RefitStage`.
    grid : "auto", "exact" or array_like, default "auto"
        See `LocalStage`.
    solver : "auto", "simplex", or a cvxpy solver or its name
        ``"auto"`` picks the fastest exact solver for each stage.
    solver_options : dict, optional
        Passed to the cvxpy solver.
    n_jobs : int, optional
        Workers, as in joblib. The answer does not depend on their number.
    random_state : int, default 0
        Draws the folds of cross-validation, and the bootstrap.

    Attributes
    ----------
    coef_ : ndarray of shape (number of linear columns,)
        ``β``. Dropped coefficients are exactly 0.
    linear_names_, varying_names_ : list of str
    loss_ : Loss
        The loss, with any automatic choice made.
    bandwidth_, lambda_ : float or None
    bandwidth_search_ : BandwidthSearch or None
    curve_bandwidths_ : ndarray or None
        With ``"per-curve"``: the baseline's, then each varying column's.
    q_scores_ : dict or None
        With ``CompositeQuantile("cv")``: each candidate's held-out score.
    path_, curve_path_ : Path or None
        The path of the penalty and of the curve penalty, unless λ was fixed.
    n_dropped_ : int
        The rows that `cqrkit.fit` left out for missing values.
    solvers_ : dict
        The solver that served each stage.
    warnings_ : list of str
    n_features_in_ : int
    feature_names_in_ : ndarray, when ``X`` has column names
    """

    _made_columns: tuple[str, ...] = ()  # by a formula; its frame would leak the response to fit

    def __init__(
        self,
        index: Any = None,
        varying: Any = None,
        *,
        loss: Any = None,
        kernel: Any = None,
        bandwidth: Any = "cv",
        degree: int = 1,
        penalty: Any = None,
        curve_penalty: Any = None,
        beta_constraints: Any = None,
        curve_constraints: Any = None,
        refit: str = "profile",
        grid: Any = "auto",
        solver: Any = "auto",
        solver_options: Any = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.index = index
        self.varying = varying
        self.loss = loss
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.degree = degree
        self.penalty = penalty
        self.curve_penalty = curve_penalty
        self.beta_constraints = beta_constraints
        self.curve_constraints = curve_constraints
        self.refit = refit
        self.grid = grid
        self.solver = solver
        self.solver_options = solver_options
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        if self._made_columns:
            copy._made_columns = self._made_columns
        return copy

    def set_params(self, **params: Any) -> Self:
        """Set arguments. ``penalty__lam=0.1`` replaces the penalty with a changed copy."""
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        super().set_params(**params)
        for key, value in nested.items():
            name, _, option = key.partition("__")
            atom: Any = getattr(self, name, None)
            if not (is_dataclass(type(atom)) and option in [each.name for each in fields(atom)]):
                raise ParameterError(f"{key} cannot be set on {atom!r}; set {name} as a whole.")
            setattr(self, name, replace(atom, **{option: value}))
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A sample weight of 2 acts as the same row given twice."""
        if self._made_columns and tuple(getattr(X, "columns", ())) != self._made_columns:
            raise ParameterError(
                "This model came from a formula, which fit does not apply: it takes only the "
                f"columns {listing(self._made_columns)}. Call cqrkit.fit again, or for "
                "scikit-learn's tools build a VaryingCoefficientRegressor."
            )
        with collect_warnings() as collected:
            features, data = read_training(X, y, sample_weight, self.index, self.varying)
            tuned = tune_and_fit(data, self._settings(data))
        widened = [each for each in collected if isinstance(each, WindowWarning)]
        unique = {str(each): each for each in collected if each not in widened[1:]}
        self._features, self.warnings_ = features, list(unique)
        self._encoder = self._rows = None  # `cqrkit.fit` sets them afterwards
        self.n_features_in_ = len(features.names)
        self.__dict__.pop("feature_names_in_", None)
        if features.named:
            self.feature_names_in_ = np.array(features.names, dtype=object)
        self._keep(tuned)
        for warning in unique.values():
            warn(warning)
        return self

    def _settings(self, data: Data) -> Settings:
        """Check every argument before any work is done."""
        given = {each.name: getattr(self, each.name) for each in fields(Settings)}
        loss = CompositeQuantile() if self.loss is None else self.loss
        kernel = Epanechnikov() if self.kernel is None else self.kernel
        given["loss"] = instance("loss", loss, Loss, "CompositeQuantile(9)")
        given["kernel"] = instance("kernel", kernel, Kernel, "Epanechnikov()")
        if isinstance(self.penalty, CurveLasso):
            raise ParameterError("CurveLasso selects among the curves; give it as curve_penalty.")
        if self.penalty is not None:
            check_penalty(self.penalty)
        if self.curve_penalty is not None:
            instance("curve_penalty", self.curve_penalty, CurveLasso, "CurveLasso()")
        if isinstance(self.grid, str):
            one_of("grid", self.grid, ["auto", "exact"], "some index values")
        whole_number("degree", self.degree, 1, 2)
        one_of("refit", self.refit, ["profile", "paper"])
        Choice(self.solver, self.solver_options)
        workers(self.n_jobs)
        generator(self.random_state)
        for name, present, needed in (
            ("beta_constraints", data.z_names, "linear columns"),
            ("curve_constraints", data.has_index, "an index"),
            ("curve_penalty", data.x_names, "varying columns"),
        ):
            if given[name] is not None and not present:
                raise ParameterError(f"{name} needs {needed}, and this model has none; drop it.")
        return Settings(**given)

    def _keep(self, tuned: Tuned) -> None:
        fitted, self._tuned = tuned.fitted, tuned
        linear, data = fitted.linear, fitted.data
        self.coef_, self.loss_ = fitted.beta.copy(), fitted.settings.loss
        self.linear_names_, self.varying_names_ = list(data.z_names), list(data.x_names)
        self.bandwidth_, self.bandwidth_search_ = fitted.settings.bandwidth, tuned.bandwidth_search
        self.curve_bandwidths_, self.q_scores_ = tuned.curve_bandwidths, tuned.q_scores
        self.curve_path_, self.n_dropped_ = fitted.curves.path, 0
        self.lambda_ = linear.selection.lam if linear.selection else None
        self.path_ = linear.selection.path if linear.selection else None
        stages: dict[str, Any] = {"pilot": linear.pilot, "refit": linear.refit}
        stages |= {"select": linear.selection, "curves": fitted.curves if data.has_index else None}
        self.solvers_ = {name: stage.solver for name, stage in stages.items() if stage is not None}

    def _result(self) -> Fitted:
        if not hasattr(self, "_tuned"):
            raise NotFittedError("This model is not fitted yet; call fit(X, y) first.")
        return self._tuned.fitted

    def baseline(self, u: Any) -> Array:
        """Give ``α0(u)`` as (m,): the mean of the levels' intercepts."""
        return self._result().curves.baseline(u)

    def varying_coef(self, u: Any) -> Array:
        """Give ``α(u)`` as (m, number of varying columns)."""
        return self._result().curves.varying_coef(u)

    def predict(self, X: Any) -> Array:
        """Give ``α0(u) + x'α(u) + z'β``.

        With a composite loss this is the mean of the fitted quantiles, which for skewed errors is
        not the conditional mean.
        """
        return self._levels(X).mean(axis=1)

    def predict_quantiles(self, X: Any) -> Array:
        """Give the quantiles at the loss's levels, as (m, q), sorted so that they never cross."""
        if not isinstance(loss := self._result().settings.loss, CompositeQuantile):
            raise ParameterError(
                f"{loss!r} estimates no quantiles; fit with CompositeQuantile or Quantile."
            )
        return np.sort(self._levels(X), axis=1)

    def _levels(self, X: Any) -> Array:
        fitted, encoder = self._result(), self._encoder
        table, complete = (X, None) if encoder is None else encoder.transform(X)
        u, x, z = self._features.read(table)
        refuse_dates(x)
        refuse_dates(z)
        inside = fitted.curves._inside(u) if u.names else np.zeros(len(z.values))
        levels = fitted.levels(inside, x.values, z.values)
        if complete is None or complete.all():
            return levels
        missing = np.count_nonzero(~complete)
        warn(
            CqrkitWarning(
                f"The prediction is NaN in {missing} of {len(complete)} rows, for missing values."
            )
        )
        out = np.full((len(complete), levels.shape[1]), np.nan)
        out[complete] = levels
        return out

    def summary(self, level: float = 0.95) -> "Summary":
        """Give the results, with intervals at this level. It prints, and shows in notebooks."""
        from .summary import _summarise

        return _summarise(self, level)

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves and the penalty's path on an array of axes, and return that array."""
        from .plots import overview

        return overview(self, ax)
