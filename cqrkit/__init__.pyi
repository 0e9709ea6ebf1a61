"""The public names. Each is imported on first use, since the libraries take seconds to load."""

from . import datasets as datasets, plots as plots, studies as studies
from .atoms.curve_penalties import CurveLasso as CurveLasso, Structure as Structure
from .atoms.function_penalty import Penalty as Penalty
from .atoms.kernels import (
    Biweight as Biweight,
    Epanechnikov as Epanechnikov,
    Gaussian as Gaussian,
    Kernel as Kernel,
    Triangular as Triangular,
    Tricube as Tricube,
    Uniform as Uniform,
)
from .atoms.losses import (
    CompositeQuantile as CompositeQuantile,
    Expectile as Expectile,
    Huber as Huber,
    Loss as Loss,
    Quantile as Quantile,
    SquaredError as SquaredError,
)
from .atoms.penalties import (
    MCP as MCP,
    SCAD as SCAD,
    AdaptiveLasso as AdaptiveLasso,
    ConcavePenalty as ConcavePenalty,
    ConvexPenalty as ConvexPenalty,
    ElasticNet as ElasticNet,
    GroupLasso as GroupLasso,
    Lasso as Lasso,
    PenaltyContext as PenaltyContext,
)
from .atoms.smoothed_quantile import SmoothedQuantile as SmoothedQuantile
from .atoms.splines import Spline as Spline
from .atoms.tune import Tune as Tune
from .data import Data as Data
from .effects.curve import Curve as Curve
from .effects.effect import Effect as Effect
from .effects.random import Random as Random
from .effects.surface import Surface as Surface
from .errors import (
    CalibrationWarning as CalibrationWarning,
    CqrkitError as CqrkitError,
    CqrkitWarning as CqrkitWarning,
    DataError as DataError,
    ExtrapolationWarning as ExtrapolationWarning,
    InfeasibleError as InfeasibleError,
    NotConvexError as NotConvexError,
    NotFittedError as NotFittedError,
    ParameterError as ParameterError,
    SolverError as SolverError,
    WindowWarning as WindowWarning,
)
from .estimator import VaryingCoefficientRegressor as VaryingCoefficientRegressor
from .formula import fit as fit
from .problems._programme import LinearProgramme as LinearProgramme, write_mps as write_mps
from .solvers._plain import PlainRegression as PlainRegression
from .solvers._structured import structured as structured
from .stages.curve_select import (
    CurveSelectFit as CurveSelectFit,
    CurveSelectStage as CurveSelectStage,
)
from .stages.joint import JointFit as JointFit, JointStage as JointStage, LevelFit as LevelFit
from .stages.local import LocalFit as LocalFit, LocalStage as LocalStage
from .stages.refit import RefitFit as RefitFit, RefitStage as RefitStage
from .stages.select import SelectFit as SelectFit, SelectStage as SelectStage
from .studies._comparison import compare_solvers as compare_solvers
from .studies._suite import solver_suite as solver_suite
from .summary import Summary as Summary
from .theory._efficiency import efficiency as efficiency, optimal_weights as optimal_weights

__version__: str
