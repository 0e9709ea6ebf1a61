"""Robust semiparametric regression by composite quantiles, as composable cvxpy problems."""

from importlib import import_module
from types import ModuleType

from .atoms.curve_penalties import CurveLasso
from .atoms.kernels import Biweight, Epanechnikov, Gaussian, Kernel, Triangular, Tricube, Uniform
from .atoms.losses import CompositeQuantile, Huber, Loss, Quantile, SquaredError
from .atoms.penalties import (
    MCP,
    SCAD,
    AdaptiveLasso,
    ConcavePenalty,
    ConvexPenalty,
    ElasticNet,
    GroupLasso,
    Lasso,
)
from .data import Data
from .errors import (
    CqrkitError,
    CqrkitWarning,
    DataError,
    ExtrapolationWarning,
    InfeasibleError,
    NotConvexError,
    NotFittedError,
    ParameterError,
    SolverError,
    WindowWarning,
)
from .estimator import VaryingCoefficientRegressor
from .formula import fit
from .inference.efficiency import efficiency
from .stages.local import LocalStage
from .stages.refit import RefitStage
from .stages.select import SelectStage
from .tuning.levels import optimal_weights

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "Biweight",
    "CompositeQuantile",
    "ConcavePenalty",
    "ConvexPenalty",
    "CqrkitError",
    "CqrkitWarning",
    "CurveLasso",
    "Data",
    "DataError",
    "ElasticNet",
    "Epanechnikov",
    "ExtrapolationWarning",
    "Gaussian",
    "GroupLasso",
    "Huber",
    "InfeasibleError",
    "Kernel",
    "Lasso",
    "LocalStage",
    "Loss",
    "NotConvexError",
    "NotFittedError",
    "ParameterError",
    "Quantile",
    "RefitStage",
    "SelectStage",
    "SolverError",
    "SquaredError",
    "Triangular",
    "Tricube",
    "Uniform",
    "VaryingCoefficientRegressor",
    "WindowWarning",
    "efficiency",
    "fit",
    "optimal_weights",
]


def __getattr__(name: str) -> ModuleType:
    """Load the heavier modules on first use, so that importing cqrkit leaves matplotlib out."""
    if name in ("datasets", "plots", "studies"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
