"""A penalty that is a function of a model's variables."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp

from ..errors import ParameterError
from ..support._arguments import listing, required_arguments
from ..support._stats import Array
from ._keywords import given_keywords, with_keywords
from ._penalty import Strength, check_strength
from ._sums import BasePenalty, combinations
from ._variables import LEVEL_NAMES, LINEAR_NAMES, SPLINE_NAMES, defaults_of, described

__all__ = ["Penalty"]


@with_keywords
@dataclass(frozen=True, repr=False)
class Penalty(BasePenalty):
    """The term ``n q λ function(…)``, for any convex function of the model's variables.

    Parameters
    ----------
    function : callable
        Gives a convex cvxpy scalar. Its arguments name the variables that it gets, which are in the
        data's units:

        - ``beta``, ``intercepts``, ``fitted`` and ``residuals``, as in `RefitStage`;
        - ``level_coef``, of shape (levels, linear columns), if each level has its own slopes;
        - ``curve_coef``, of shape (varying curves, B-splines), and the other variables of a
          `JointStage`, if the curves are splines;
        - ``X``, beside any of those. It is your table before any encoding. It holds the rows that
          are being fitted, as ``fitted`` and ``residuals`` then do, so it follows the folds of
          cross-validation.

        The default of a further argument may be a `Tune`.
    lam : float, sequence of floats, "auto", "bic", "hbic" or "cv", default "bic"
        As in `ConcavePenalty`, which describes ``criterion`` too. The degrees of freedom are
        counted as for a `ConvexPenalty`. Where they cannot be, cross-validation chooses λ.
    prox : callable, optional
        For a function of ``beta`` alone. ``prox(values, step)`` gives the array ``b`` that
        minimises ``step * function(b) + ‖b − values‖² / 2``, and makes the fit far faster.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=200)
    >>> towards = ck.Penalty(lambda beta: cp.norm1(beta - [2, 1, 0.5]), 0.5)
    >>> ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=towards).fit(X, y).coef_
    array([2. , 1. , 0.5])
    """

    function: Callable[..., cp.Expression]
    lam: Strength = "bic"
    _: KW_ONLY
    prox: Callable[..., Array] | None = None

    standardize = False
    exempt = ()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ParameterError(
                "Penalty takes a function of the variables, as in lambda beta: cp.norm1(beta); got "
                f"{self.function!r}."
            )
        check_strength(self)
        if others := given_keywords(self).keys() - {"criterion"}:
            raise ParameterError(
                f"Penalty cannot take {listing(others)}; write it into the function."
            )
        names, known = required_arguments(self.function), LINEAR_NAMES | LEVEL_NAMES | SPLINE_NAMES
        for name in set(names) - known:
            close = difflib.get_close_matches(name, known, n=1)
            raise ParameterError(
                f"The penalty's argument {name!r} names no variable; "
                + (f"did you mean {close[0]!r}? Use" if close else "use")
                + f" any of {listing(sorted(known), most=len(known))}, or give it a default."
            )
        if not set(names) - {"X", "u"}:
            raise ParameterError(
                "The penalty's function asks for no variable; write it as in lambda beta: "
                "cp.norm1(beta)."
            )
        if self.prox is not None and not (callable(self.prox) and names == ["beta"]):
            raise ParameterError(
                "prox must be a function prox(values, step), and serves only a penalty on beta "
                "alone; otherwise drop it."
            )

    def __repr__(self) -> str:
        more = "".join(f", {name}={value!r}" for name, value in self._keywords)
        return f"Penalty({described(self.function)}, lam={self.lam!r}{more})"

    def _fixing_defaults(self) -> list[Penalty]:
        """Fix the `Tune` among the function's defaults. A ``prox`` gets those that it names too."""

        def fixed(function: Any, values: dict[str, Any]) -> Any:
            own = values.keys() & (defaults_of(function) if function else ())
            return partial(function, **{name: values[name] for name in own}) if own else function

        return [
            replace(self, function=fixed(self.function, each), prox=fixed(self.prox, each))
            if each
            else self
            for each in combinations(defaults_of(self.function))
        ]

    def _variables(self, is_by_level: bool) -> list[str]:
        return required_arguments(self.function)
