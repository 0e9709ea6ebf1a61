"""Solve a compiled problem again and again, by writing its parameters into Clarabel's arrays.

cvxpy rebuilds those arrays for each solve, which takes longer than a small solve itself. Each of
their entries is a constant plus a multiple of one parameter, so three builds show which.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..problems._expressions import without_values
from ..support._stats import Array
from ._solver import SolveStats
from ._with_cvxpy import FIRST_OPTIONS

_SOLVER = "CLARABEL"


class Resolver:
    """Holds the arrays of a problem whose parameters have values.

    Attributes
    ----------
    is_sound : bool
        Whether those builds predict the arrays at other values. An entry that depends on
        several parameters would spoil that.
    """

    def __init__(self, problem: cp.Problem, parameters: list[cp.Parameter]) -> None:
        self._problem = problem
        self._parameters = parameters
        present = self._values()
        numbers = np.arange(len(present))
        tried = np.sqrt(numbers + 3.0)  # no value is 0, whose entries cvxpy would leave out
        probes = np.ones(len(numbers)), np.full(len(numbers), 2.0), numbers + 2.0, tried
        ones, twos, numbered, actual = map(self._built, probes)
        self._set(present)
        self.is_sound = len({len(each) for each in (ones, twos, numbered, actual)}) == 1
        if self.is_sound:
            self._slopes = twos - ones
            self._constants = ones - self._slopes
            found = (numbered - ones) / np.where(self._slopes == 0, np.inf, self._slopes) - 1
            self._sources = np.clip(found.round(), 0, numbers[-1]).astype(int)
            predicted = self._constants + self._slopes * tried[self._sources]
            self.is_sound = np.allclose(predicted, actual, rtol=1e-12, atol=1e-14)

    def _values(self) -> Array:
        return np.concatenate([np.ravel(each.value) for each in self._parameters])

    def _set(self, values: Array) -> None:
        ends = np.cumsum([each.size for each in self._parameters])
        for parameter, own in zip(self._parameters, np.split(values, ends[:-1]), strict=True):
            parameter.save_value(own.reshape(parameter.shape))

    def _built(self, values: Array) -> Array:
        """Let cvxpy build the arrays for these values of the parameters. Give all their entries."""
        self._set(values)
        with without_values(self._problem):
            built = self._problem.get_problem_data(_SOLVER, solver_opts=dict(FIRST_OPTIONS))
        self._data, self._chain, self._inverse = built
        arrays = (self._data[name] for name in ("c", "b", "A", "P") if name in self._data)
        self._arrays: list[Any] = [each.data if sparse.issparse(each) else each for each in arrays]
        return np.concatenate(self._arrays)

    def solve(self, stats: SolveStats) -> bool:
        """Solve at the parameters' present values. If it is optimal, fill in the variables."""
        entries = self._constants + self._slopes * self._values()[self._sources]
        ends = np.cumsum([len(each) for each in self._arrays])
        for array, own in zip(self._arrays, np.split(entries, ends[:-1]), strict=True):
            array[:] = own
        raw = self._chain.solver.solve_via_data(self._data, False, False, dict(FIRST_OPTIONS))
        stats.add({_SOLVER}, raw.solve_time, raw.iterations)
        solution = self._chain.invert(raw, self._inverse)
        if solution.status != cp.OPTIMAL:
            return False
        for variable in self._problem.variables():
            variable.save_value(solution.primal_vars[variable.id])
        for constraint in self._problem.constraints:
            if constraint.id in solution.dual_vars:
                constraint.save_dual_value(solution.dual_vars[constraint.id])
        return True
