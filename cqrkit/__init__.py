"""Robust semiparametric regression by composite quantiles, as composable cvxpy problems."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from .support import _stand_ins, _startup  # noqa: F401  # each acts as it is imported

if TYPE_CHECKING:
    import cqrkit.datasets as datasets  # noqa: F401
    import cqrkit.plots as plots  # noqa: F401
    import cqrkit.studies as studies  # noqa: F401

    from .atoms.curve_penalties import CurveLasso, Structure
    from .atoms.kernels import (
        Biweight,
        Epanechnikov,
        Gaussian,
        Kernel,
        Triangular,
        Tricube,
        Uniform,
    )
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
    from .problems._plain import PlainRegression
    from .problems._programme import LinearProgramme
    from .solvers._structured import structured
    from .stages.curve_select import CurveSelectStage
    from .stages.joint import JointStage
    from .stages.local import LocalStage
    from .stages.refit import RefitStage
    from .stages.select import SelectStage
    from .studies._comparison import compare_solvers
    from .studies._suite import solver_suite
    from .theory._efficiency import efficiency
    from .theory._level_weights import optimal_weights

__version__ = "0.3.0"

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
    "PlainRegression",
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
    "structured",
    "write_mps",
]

# cvxpy, SciPy and scikit-learn take seconds to import, so each name is loaded on first use.
_HOMES = {
    "atoms.curve_penalties": ["CurveLasso", "Structure"],
    "atoms.kernels": [
        "Biweight",
        "Epanechnikov",
        "Gaussian",
        "Kernel",
        "Triangular",
        "Tricube",
        "Uniform",
    ],
    "atoms.losses": ["CompositeQuantile", "Expectile", "Huber", "Loss", "Quantile", "SquaredError"],
    "atoms.penalties": [
        "MCP",
        "SCAD",
        "AdaptiveLasso",
        "ConcavePenalty",
        "ConvexPenalty",
        "ElasticNet",
        "GroupLasso",
        "Lasso",
        "PenaltyContext",
    ],
    "atoms.smoothed_quantile": ["SmoothedQuantile"],
    "atoms.splines": ["Spline"],
    "data": ["Data"],
    "effects.curve": ["Curve"],
    "effects.effect": ["Effect"],
    "effects.random": ["Random"],
    "effects.surface": ["Surface"],
    "errors": [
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
    ],
    "estimator": ["VaryingCoefficientRegressor"],
    "formula": ["fit"],
    "problems._mps": ["write_mps"],
    "problems._plain": ["PlainRegression"],
    "problems._programme": ["LinearProgramme"],
    "solvers._structured": ["structured"],
    "stages.curve_select": ["CurveSelectStage"],
    "stages.joint": ["JointStage"],
    "stages.local": ["LocalStage"],
    "stages.refit": ["RefitStage"],
    "stages.select": ["SelectStage"],
    "studies._comparison": ["compare_solvers"],
    "studies._suite": ["solver_suite"],
    "theory._efficiency": ["efficiency"],
    "theory._level_weights": ["optimal_weights"],
}

if not TYPE_CHECKING:  # it would hide every misspelt name from a type checker

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            import_module(f"{__name__}.formula")  # so that a subpackage has its modules too
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "datasets", "plots", "studies"]
