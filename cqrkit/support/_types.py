"""The types of the arguments that several public functions share."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.solver import Solver as CvxpyInterface
from numpy.typing import ArrayLike

from ._columns import Columns


class Frame(Protocol):
    """A data frame, of pandas or of polars."""

    @property
    def columns(self) -> Any: ...


class _ClassicLaw(Protocol):
    def ppf(self, q: Any, /) -> Any: ...


class _ModernLaw(Protocol):
    def icdf(self, p: Any, /) -> Any: ...


ErrorLaw: TypeAlias = _ClassicLaw | _ModernLaw
"""A SciPy distribution, such as ``scipy.stats.t(3)`` or ``scipy.stats.Normal()``."""

Table: TypeAlias = ArrayLike | Frame | Columns
"""One column or several: a list, an array, a series or a data frame."""

IndexValues: TypeAlias = Table | datetime.date | Sequence[datetime.date]
"""Numbers or, for a date index, dates."""

Column: TypeAlias = str | int
"""A column's name or position."""

Width: TypeAlias = float | datetime.timedelta | np.timedelta64
"""A length along the index."""

Grid: TypeAlias = Literal["auto", "exact"] | IndexValues

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None

FilePath: TypeAlias = str | os.PathLike[str]

SolverName: TypeAlias = str | CvxpyInterface | Callable[..., object]
"""``"auto"``, ``"simplex"``, a cvxpy solver or its name, or a function: see `structured`."""

SolverOptions: TypeAlias = Mapping[str, object] | None

_Constrains: TypeAlias = Callable[..., cp.Constraint | Sequence[cp.Constraint]]
_AddsTerm: TypeAlias = Callable[..., cp.Expression | Sequence[cp.Expression]]

Constraints: TypeAlias = _Constrains | Sequence[_Constrains] | None
"""Functions of a stage's variables that give cvxpy constraints."""

Terms: TypeAlias = _AddsTerm | Sequence[_AddsTerm] | None
"""Functions of a stage's variables that give convex terms for its objective."""
