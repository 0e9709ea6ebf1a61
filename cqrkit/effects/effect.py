"""The base of the effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import ParameterError
from ..problems._user_terms import as_list
from ..support._stats import Array, thin
from ..support._subclasses import users_method
from ..support._types import Column
from ._priors import Prior

__all__ = ["Effect"]

_MOST_SHOWN_ROWS = 2000  # at which an effect of several columns is shown by default


class Effect:
    """One part of a model: a basis of some columns, with its penalties and constraints.

    A new kind of effect is a subclass that defines `basis`. It may also define `prepare`,
    `roughness`, `penalty` and `constraints`. The summary, ``model.effect``, the bands, the plots
    and pickling then serve it as they serve a `Curve`.

    Parameters
    ----------
    *columns : str or int
        The columns of ``X`` that it reads. They get no linear coefficient besides.
    by : str or int, optional
        A column that multiplies the effect, which is then that column's coefficient.
    name : str, optional
        Its name in ``effect_names_``. By default it is written as a call, such as ``Steps(age)``.

    Notes
    -----
    If the basis holds a constant that the model has already, the effect is given the mean 0.
    Its constraints must then be on differences between its coefficients, and not on their mean.

    Examples
    --------
    >>> import numpy as np
    >>> import cqrkit as ck
    >>> class Wave(ck.Effect):
    ...     def basis(self, values):
    ...         return np.c_[np.sin(2 * np.pi * values), np.cos(2 * np.pi * values)]
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> effects = [ck.Curve("u", by="x1"), Wave("u", by="x2")]
    >>> model = ck.VaryingCoefficientRegressor(effects=effects).fit(X, y)
    >>> model.effect_names_
    ['s(u, by=x1)', 'Wave(u, by=x2)']
    """

    columns: tuple[Column, ...] = ()
    by: Column | None = None
    name: str | None = None

    def __init__(self, *columns: Column, by: Column | None = None, name: str | None = None) -> None:
        if not (name is None or isinstance(name, str)):
            raise ParameterError(f"An effect's name must be a string; got {name!r}.")
        self.columns = columns
        self.by = by
        self.name = name

    def prepare(self, *values: Array) -> None:
        """Learn what `basis` needs, such as knots, and keep it in attributes.

        It gets each column's values in the distinct rows of the fit; dates count in days. It is
        called on a copy, so the effect that you made does not change.
        """

    def basis(self, *values: Array) -> ArrayLike | sparse.sparray:
        """Give the basis at ``m`` values of each column, as (m, coefficients): dense or sparse."""
        raise ParameterError(f"{type(self).__name__} must define basis(self, values).")

    def roughness(self) -> ArrayLike | None:
        """Give ``R`` for a penalty ``λ ‖R c‖²`` on the coefficients. The data choose ``λ``."""
        return None

    def penalty(self, coefficients: cp.Expression) -> cp.Expression | None:
        """Give a convex term to add to the sum of the rows' losses, in the response's units."""
        return None

    def constraints(self, coefficients: cp.Expression) -> list[cp.Constraint]:
        """Give cvxpy constraints on the coefficients, which are in the response's units."""
        return []

    def __repr__(self) -> str:
        options = {"by": self.by, "name": self.name} | self.shown_options()
        given = [f"{key}={value!r}" for key, value in options.items() if value is not None]
        return f"{type(self).__name__}({', '.join([*map(repr, self.columns), *given])})"

    # The rest serves the package itself, and is not part of the API.

    is_random: ClassVar[bool] = False
    """Whether it has one sparse column for each group. The solver then eliminates them."""

    @property
    def beyond(self) -> str | None:
        """What it does beyond the fitted range of a column, if that deserves a warning."""
        return "an effect follows its basis"

    @property
    def chooses_pieces(self) -> bool:
        """Whether the fit may give it more pieces."""
        return False

    @property
    def has_fixed_roughness(self) -> bool:
        """Whether the user has fixed the strength of its penalty."""
        return False

    @property
    def periods(self) -> dict[str, float | None]:
        """The period along each column that has an order; None where the effect does not repeat."""
        return {} if self.is_random else dict.fromkeys(map(str, self.columns))

    def has_basis_of(self, other: Effect) -> bool:
        """Whether another prepared effect of the same columns is known to have its basis."""
        return False

    def leave_to(self, others: Sequence[Effect], weights: Array, *values: Array) -> Array | None:
        """Give columns that span the coefficients it keeps, if other effects hold a part of it."""
        return None

    def shown_options(self) -> dict[str, object]:
        """Give the further arguments that its ``repr`` shows."""
        return {}

    def formula_name(self) -> str:
        """Give the function's name in its default name."""
        return type(self).__name__

    def roughness_root(self, size: int) -> Array:
        """Give `roughness` as an array, which has no rows if there is none."""
        given = self.roughness()
        if given is None:
            return np.empty((0, size))
        root = np.asarray(given.toarray() if sparse.issparse(given) else given, float)  # type: ignore[union-attr]
        if root.ndim != 2 or root.shape[1] != size or not np.isfinite(root).all():
            raise ParameterError(
                f"{type(self).__name__}.roughness must give a finite matrix with {size} columns, "
                f"one for each of the basis's; got the shape {root.shape}."
            )
        return root

    def smoothness_prior(self, size: int, rows: float) -> Prior:
        """Give the penalties among which this many rows choose, for a basis of this size."""
        return Prior.of_roughness(self.roughness_root(size))

    def shape_inequalities(self, size: int) -> tuple[Array, Array]:
        """Give ``A`` and ``b`` of constraints ``A c ≥ b``, which need no cvxpy solver."""
        return np.empty((0, size)), np.empty(0)

    def shown_points(self, count: int, *values: Array) -> list[Array]:
        """Give about this many values of each column to show it at, given the fit's own."""
        if len(values) > 1:
            return list(thin(np.unique(np.column_stack(values), axis=0), _MOST_SHOWN_ROWS).T)
        distinct = np.unique(values[0])
        if len(distinct) <= count and not (distinct % 1).any():  # such as codes of groups
            return [distinct]
        return [np.linspace(distinct[0], distinct[-1], count)]

    def constrains_along(self, direction: Array) -> bool:
        """Whether adding this to the coefficients changes any of its `constraints`."""
        own = cp.Variable(len(direction))
        with users_method(self, "constraints", "a cvxpy vector, so write it with cvxpy's atoms"):
            constraints = as_list(self.constraints(own))
        sides = [
            side
            for each in constraints
            if isinstance(each, cp.Constraint)
            for side in ([each.expr] if isinstance(each, Inequality | Equality) else each.args)
        ]
        own.value = start = np.random.default_rng(0).uniform(1, 2, own.size)
        before = [side.value for side in sides]  # None, if a side has variables of its own
        own.value = start + direction
        pairs = zip(sides, before, strict=True)
        return any(old is not None and not np.allclose(side.value, old) for side, old in pairs)

    def defines_method(self, name: str) -> bool:
        """Whether a subclass has replaced this method."""
        return getattr(type(self), name) is not getattr(Effect, name)
