"""What every solver offers, and the record of its work."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..problems._regression import Family, Regression
from ..support._stats import Array
from ._choice import SolverChoice

Report = Callable[[Callable[[], Array], float], None]
"""At each iteration it gets a function that gives ``theta``, and the seconds so far or NaN."""


class Stop(BaseException):
    """Raised by a `Report`. It is no `Exception`, so that a solver's own handlers pass it on."""


@dataclass
class SolveStats:
    """Which solvers served a stage, their own time and their iterations."""

    solvers: set[str] = field(default_factory=set)
    seconds: float = 0.0
    iterations: int | None = None  # until a solver reports a count
    tolerance: float = 0.0  # the loosest that a first-order solver fell back to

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

    @property
    def label(self) -> str:
        """The solvers' names, the built-in ones first."""
        return " + ".join(sorted(self.solvers, reverse=True)) or "none"


class Solver:
    """Base of the solvers. A new one gives `supports` and `solve`, and a line in `_chooser.py`.

    An instance serves a sequence of related problems in working units, and may start each from
    its last answer. ``first`` is the first of them. The later ones differ from it in their
    strengths (``l1``, ``lam``, ``magnification``), or are members of a `Family` that shares it.
    """

    name: ClassVar[str]
    is_native: ClassVar[bool] = True
    """Whether it does without cvxpy.

    A native solver is exact, and releases the GIL. It ignores the user's constraints, so its
    answer stands only if they hold.
    """

    def __init__(self, first: Regression, choice: SolverChoice, stats: SolveStats) -> None:
        self.first = first
        self.choice = choice
        self.stats = stats

    @classmethod
    def supports(cls, problem: Regression) -> bool:
        """Whether it can minimise this problem's objective."""
        raise NotImplementedError

    @staticmethod
    def is_plain(problem: Regression) -> bool:
        """Whether the design is dense, and the objective is only the loss and an L1 term."""
        has_terms = problem.penalty is not None or bool(problem.user.terms)
        return problem.is_dense and not has_terms

    def solve(self, problem: Regression) -> Array:
        """Give ``theta``. NaN passes the problem on to the next solver."""
        raise NotImplementedError

    def reporter(self, problem: Regression) -> Report | None:
        """Give what is to be told of the iterations on this problem, if anything watches them."""
        return self.choice.watcher and self.choice.watcher(problem)

    def duals(self, problem: Regression) -> list[Array] | None:
        """Give each constraint's dual value, the user's first. None passes the problem on."""
        return None

    def sweep(self, family: Family, members: Array) -> Array:
        """Give a row of ``theta`` for each of these members. A subclass may have a faster way."""
        problems = map(family.member, members)
        return np.array([type(self)(p, self.choice, self.stats).solve(p) for p in problems])
