"""Monte Carlo studies on the paper's designs. ``python -m cqrkit.studies`` prints its tables.

The paper leaves some details of its tables open. They are settled like this:

- In Table 1, ``h`` is the bandwidth of least squares, and each other loss multiplies it by the
  ``bandwidth_ratio`` of `cqrkit.efficiency`. In Tables 2 to 4 every method has ``h = 0.128``.
- The error laws are standard, and are neither centred nor rescaled.
- Where a curve is scored beyond a sample's range, it keeps its edge value.
- The MAD of Table 4 is taken as the mean absolute deviation. It cannot be the median one, which for
  positive values never exceeds their median: the paper has a MAD of 0.021 beside a median of 0.005.
"""

from ._measures import Study
from ._runner import run_study

__all__ = ["Study", "run_study"]
