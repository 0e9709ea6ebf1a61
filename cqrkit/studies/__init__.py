"""Monte Carlo studies on the paper's designs. ``python -m cqrkit.studies`` prints its tables."""

from ._measures import Study
from ._runner import run_study

__all__ = ["Study", "run_study"]
