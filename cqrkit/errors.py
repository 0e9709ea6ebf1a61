"""The exceptions and warnings that cqrkit raises."""

from sklearn.exceptions import NotFittedError as _SklearnNotFittedError

__all__ = [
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
    """Base of every error that cqrkit raises."""


class DataError(CqrkitError, ValueError, TypeError):
    """The data have the wrong shape, type or values, or cannot identify the model."""


class ParameterError(CqrkitError, ValueError):
    """An argument is outside what is allowed."""


class NotConvexError(ParameterError):
    """A constraint or an objective term breaks cvxpy's convexity rules."""


class NotFittedError(CqrkitError, _SklearnNotFittedError):
    """A result was asked of a model before ``fit``."""


class SolverError(CqrkitError, RuntimeError):
    """A solver is absent, failed, or stopped short of an accurate optimum."""


class InfeasibleError(SolverError):
    """No point satisfies all the constraints."""


class CqrkitWarning(UserWarning):
    """Base of every warning that cqrkit gives."""


class WindowWarning(CqrkitWarning):
    """Some kernel windows held too little data and were widened."""


class ExtrapolationWarning(CqrkitWarning):
    """A curve was asked for outside the fitted range of the index."""
