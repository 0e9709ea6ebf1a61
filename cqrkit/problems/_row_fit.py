"""The variables ``fitted`` and ``residuals``, which have an entry for each of the user's rows."""

from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np

from ..data import Data
from ..support._stats import Array
from ._expressions import times
from ._layout import Values

ROW_NAMES = ("fitted", "residuals")


@dataclass(frozen=True)
class RowFit:
    """The prediction ``offset + design @ coefficients + mean(intercepts)``, in the user's units.

    Its rows are those that the user gave, in their order, without any of weight 0.
    """

    response: Array
    offset: Array
    design: Any
    coefficients: str  # the name of the variable that the design multiplies

    @classmethod
    def of(cls, data: Data, offset: Array, design: Any, coefficients: str) -> Self:
        """Take an offset and a design for the rows as ``data`` holds them."""
        rows = data.given_rows
        return cls(data.observed[rows], offset[rows], design[rows], coefficients)

    def variables(self, values: Values) -> Values:
        """Give both as expressions of a stage's own variables."""
        fitted = cp.Constant(self.offset)
        if self.coefficients in values:
            fitted += times(self.design, values[self.coefficients])
        if "intercepts" in values:
            intercepts = values["intercepts"]
            fitted += intercepts @ np.full(intercepts.size, 1 / intercepts.size)
        return {"fitted": fitted, "residuals": self.response - fitted}
