"""The record of the work that went into a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..support._stats import Array


class Iterate(NamedTuple):
    """Where a solver stood after one iteration."""

    seconds: float  # of its own, since that solve began
    gap: float  # of the objective, relative to the least
    coefficients: Array  # in the user's units


@dataclass
class SolveStats:
    """Which solvers served a stage, their own time and their iterations."""

    solvers: set[str] = field(default_factory=set)
    seconds: float = 0.0
    iterations: int | None = None  # until a solver reports a count
    tolerance: float = 0.0  # the loosest that a first-order solver fell back to
    traces: list[list[Iterate]] = field(default_factory=list)  # for each solve, if asked for
    ran_out_of_time: bool = False

    @classmethod
    def of(cls, solvers: Iterable[str]) -> "SolveStats":
        """Give the record of a stored result, which keeps only the solvers' names."""
        return cls(set(solvers))

    def add(self, solvers: set[str], seconds: float, iterations: int | None) -> None:
        """Count more work."""
        self.solvers |= solvers
        self.seconds += seconds
        if iterations is not None:
            self.iterations = (self.iterations or 0) + iterations

    def merge(self, other: "SolveStats") -> None:
        """Count another record's work."""
        self.add(other.solvers, other.seconds, other.iterations)
        self.tolerance = max(self.tolerance, other.tolerance)
        self.traces += other.traces
        self.ran_out_of_time |= other.ran_out_of_time

    @property
    def label(self) -> str:
        """The solvers' names, the built-in ones first."""
        return " + ".join(sorted(self.solvers, reverse=True)) or "none"
