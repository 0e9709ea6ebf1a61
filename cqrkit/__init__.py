"""Robust semiparametric regression by composite quantiles, as composable cvxpy problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support import _startup  # noqa: F401  # first, so that Ctrl-C is quiet while the rest loads

# isort: split
from .atoms.curve_penalties import CurveLasso, Structure
from .atoms.kernels import Biweight, Epanechnikov, Gaussian, Kernel, Triangular, Tricube, Uniform
from .atoms.losses import CompositeQuantile, Expectile, Huber, Loss, Quantile, SquaredError
from .atoms.penalties import (
    MCP,
    SCAD,
    AdaptiveLasso,
    ConcavePenalty,
    ConvexPenalty,
    ElasticNet,
    GroupLasso,
    Lasso,
    PenaltyContext,
)
from .atoms.smoothed_quantile import SmoothedQuantile
from .atoms.splines import Spline
from .data import Data
from .effects.curve import Curve
from .effects.effect import Effect
from .effects.random import Random
from .effects.surface import Surface
from .errors import (
    CalibrationWarning,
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
from .problems._mps import write_mps
from .problems._programme import LinearProgramme
from .stages.curve_select import CurveSelectStage
from .stages.joint import JointStage
from .stages.local import LocalStage
from .stages.refit import RefitStage
from .stages.select import SelectStage
from .theory._efficiency import efficiency
from .theory._level_weights import optimal_weights

if TYPE_CHECKING:
    from .studies._comparison import compare_solvers
    from .studies._suite import solver_suite

__version__ = "0.2.0"

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "Biweight",
    "CalibrationWarning",
    "CompositeQuantile",
    "ConcavePenalty",
    "ConvexPenalty",
    "CqrkitError",
    "CqrkitWarning",
    "Curve",
    "CurveLasso",
    "CurveSelectStage",
    "Data",
    "DataError",
    "Effect",
    "ElasticNet",
    "Epanechnikov",
    "Expectile",
    "ExtrapolationWarning",
    "Gaussian",
    "GroupLasso",
    "Huber",
    "InfeasibleError",
    "JointStage",
    "Kernel",
    "Lasso",
    "LinearProgramme",
    "LocalStage",
    "Loss",
    "NotConvexError",
    "NotFittedError",
    "ParameterError",
    "PenaltyContext",
    "Quantile",
    "Random",
    "RefitStage",
    "SelectStage",
    "SmoothedQuantile",
    "SolverError",
    "Spline",
    "SquaredError",
    "Structure",
    "Surface",
    "Triangular",
    "Tricube",
    "Uniform",
    "VaryingCoefficientRegressor",
    "WindowWarning",
    "compare_solvers",
    "efficiency",
    "fit",
    "optimal_weights",
    "solver_suite",
    "write_mps",
]


def __getattr__(name: str) -> Any:
    """Load the heavier modules on first use, so that importing cqrkit leaves matplotlib out."""
    if name in ("datasets", "plots", "studies"):
        return import_module(f"{__name__}.{name}")
    if name == "compare_solvers":
        return import_module(f"{__name__}.studies._comparison").compare_solvers
    if name == "solver_suite":
        return import_module(f"{__name__}.studies._suite").solver_suite
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
