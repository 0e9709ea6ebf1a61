"""What every solver offers."""

from typing import ClassVar

import numpy as np

from ..problems._family import Family
from ..problems._regression import Regression
from ..support._stats import Array
from ._choice import SolverChoice
from ._stats import SolveStats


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

    def duals(self, problem: Regression) -> list[Array] | None:
        """Give each constraint's dual value, the user's first. None passes the problem on."""
        return None

    def sweep(self, family: Family, members: Array) -> Array:
        """Give a row of ``theta`` for each of these members. A subclass may have a faster way."""
        problems = map(family.member, members)
        return np.array([type(self)(p, self.choice, self.stats).solve(p) for p in problems])
