"""The exceptions and warnings that cqrkit raises."""

from sklearn.exceptions import NotFittedError as _SklearnNotFittedError

__all__ = [
    "CalibrationWarning",
    "CqrkitError",
    "CqrkitWarning",
    "DataError",
    "ExtrapolationWarning",
    "InfeasibleError",
    "NotConvexError",
    "NotFittedError",
    "ParameterError",
    "SolverError",
    "WindowWarning",
]


class CqrkitError(Exception):
    """Base of every error that cqrkit raises.

    Examples
    --------
    >>> import cqrkit as ck
    >>> try:
    ...     ck.Quantile(2)
    ... except ck.CqrkitError as error:
    ...     print(type(error).__name__)
    ParameterError
    """


class DataError(CqrkitError, ValueError, TypeError):
    """The data have the wrong shape, type or values, or cannot identify the model.

    Examples
    --------
    >>> import cqrkit as ck
    >>> try:
    ...     ck.Data([1, 2, 3], z=[1, 2])
    ... except ck.DataError as error:
    ...     print(type(error).__name__)
    DataError
    """


class ParameterError(CqrkitError, ValueError):
    """An argument is outside what is allowed.

    Examples
    --------
    >>> import cqrkit as ck
    >>> try:
    ...     ck.CompositeQuantile(0)
    ... except ck.ParameterError as error:
    ...     print(type(error).__name__)
    ParameterError
    """


class NotConvexError(ParameterError):
    """A constraint or an objective term breaks cvxpy's convexity rules.

    Examples
    --------
    >>> import cqrkit as ck
    >>> data = ck.Data([1, 3, 4, 8], z=[0, 1, 2, 3])
    >>> try:
    ...     ck.RefitStage(data, constraints=lambda beta: [beta**2 >= 1])
    ... except ck.NotConvexError as error:
    ...     print(type(error).__name__)
    NotConvexError
    """


class NotFittedError(CqrkitError, _SklearnNotFittedError):
    """A result was asked of a model before ``fit``.

    Examples
    --------
    >>> import cqrkit as ck
    >>> try:
    ...     ck.VaryingCoefficientRegressor().summary()
    ... except ck.NotFittedError as error:
    ...     print(type(error).__name__)
    NotFittedError
    """


class SolverError(CqrkitError, RuntimeError):
    """A solver is absent, failed, or stopped short of an accurate optimum.

    It is also raised if the solver rejects an option or the problem, finds the problem unbounded,
    or breaks a constraint by more than 1e-6 in scaled units.

    Examples
    --------
    >>> import cqrkit as ck
    >>> data = ck.Data([1, 3, 4, 8], z=[0, 1, 2, 3])
    >>> try:
    ...     ck.RefitStage(data).solve("NO_SUCH_SOLVER")
    ... except ck.SolverError as error:
    ...     print(type(error).__name__)
    SolverError
    """


class InfeasibleError(SolverError):
    """No point satisfies all the constraints.

    Examples
    --------
    >>> import cqrkit as ck
    >>> data = ck.Data([1, 3, 4, 8], z=[0, 1, 2, 3])
    >>> try:
    ...     ck.RefitStage(data, constraints=lambda beta: [beta >= 1, beta <= 0]).solve()
    ... except ck.InfeasibleError as error:
    ...     print(type(error).__name__)
    InfeasibleError
    """


class CqrkitWarning(UserWarning):
    """Base of every warning that cqrkit gives.

    Examples
    --------
    >>> import cqrkit as ck
    >>> import warnings
    >>> X, y = ck.datasets.make_example1(n=50)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = ck.Data(y, weights=[0.01] * 50)
    >>> issubclass(caught[0].category, ck.CqrkitWarning)
    True
    """


class WindowWarning(CqrkitWarning):
    """Some kernel windows held too little data and were widened, or a curve lacks data there.

    Examples
    --------
    >>> import cqrkit as ck
    >>> import warnings
    >>> X, y = ck.datasets.make_example1(n=50)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = ck.LocalStage(ck.Data(y, X.u), bandwidth=0.001).solve()
    >>> issubclass(caught[0].category, ck.WindowWarning)
    True
    """


class CalibrationWarning(CqrkitWarning):
    """Predicted quantiles are clearly off their levels, or ask more than the rows can tell.

    Examples
    --------
    >>> import cqrkit as ck
    >>> import warnings
    >>> X, y = ck.datasets.make_example1(n=50)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = ck.VaryingCoefficientRegressor().fit(X, y).predict_interval(X, 0.99)
    >>> issubclass(caught[0].category, ck.CalibrationWarning)
    True
    """


class ExtrapolationWarning(CqrkitWarning):
    """A row is unlike the fitted ones, or a curve was asked for outside its fitted range.

    Examples
    --------
    >>> import cqrkit as ck
    >>> import warnings
    >>> X, y = ck.datasets.make_example1(n=50)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = ck.LocalStage(ck.Data(y, X.u), bandwidth=0.5).solve().baseline([2.0])
    >>> issubclass(caught[0].category, ck.ExtrapolationWarning)
    True
    """
