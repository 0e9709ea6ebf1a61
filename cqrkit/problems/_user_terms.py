"""The user's constraints and objective terms: callables of a stage's variables."""

import difflib
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Inequality

from ..errors import CqrkitWarning, NotConvexError, ParameterError
from ..support._arguments import listing, required_arguments
from ..support._frozen import frozen
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._constraints import without_infinities
from ._expressions import times
from ._layout import Layout, Shapes
from ._wrappers import ByColumn, Named, refuse_indicator

_BY_COLUMN = {"alpha", "slope", "curvature"}  # variables with an entry for each varying column
_BASELINES = {"intercepts", "baseline", "baseline_slope", "baseline_curvature"}
_EVERY_NAME = _BY_COLUMN | _BASELINES | {"beta", "u"}
_NOT_CONVEX = "In the {} stage, {} is not convex by cvxpy's rules; rewrite it with convex atoms."


class UserTerms:
    """The user's functions for one stage. Each gets the variables that its arguments name.

    Parameters
    ----------
    stage : str
        The stage's name, for messages.
    constraints, terms : callable or list of callables, optional
    layout : Layout, optional
        Of the stage's variables. The functions are tried on them at once.
    main : str
        The variable for a function whose one argument has any other name.
    """

    def __init__(
        self,
        stage: str = "refit",
        constraints: Constraints = None,
        terms: Terms = None,
        layout: Layout | None = None,
        main: str = "beta",
    ) -> None:
        self.stage = stage
        self.constraints = _callables("constraints", constraints, f"[{main} >= 0]", main)
        self.terms = _callables("terms", terms, f"cp.sum_squares({main})", main)
        self.constraint_texts: list[str] = []  # for messages and printing
        self.term_texts: list[str] = []
        self.names = set[str]()  # of the variables that the functions ask for
        self._main = main
        self._shapes: Shapes = {}
        self._columns = {} if layout is None else layout.columns
        self._kept: Array | None = None
        if self and layout is not None:
            values = layout.views(layout.variables())[0]
            variables = {k: v for k, v in values.items() if isinstance(v, cp.Expression)}
            self._shapes = {name: variable.shape for name, variable in variables.items()}
            self._validate(values)

    def __bool__(self) -> bool:
        return bool(self.constraints or self.terms)

    @property
    def description(self) -> str:
        """The first few constraints, for a message."""
        return ", ".join(f"`{text}`" for text in self.constraint_texts[:8])

    def frozen(self) -> "UserTerms":
        """Give functions that keep the values which they read now, whatever becomes of those."""
        if not self:
            return self
        changed = copy(self)
        changed.constraints = frozen(self.constraints)
        changed.terms = frozen(self.terms)
        return changed

    def on_columns(self, kept: Array) -> "UserTerms":
        """Give them for a fit on some varying columns. The callables see the others as 0."""
        changed = copy(self)
        changed._kept = kept
        return changed

    def constraints_for(self, stage: str) -> "UserTerms":
        """Give the constraints alone, for another stage."""
        changed = copy(self)
        changed.stage = stage
        changed.terms = []
        changed.term_texts = []
        return changed

    def need_intercepts(self, used: Array) -> None:
        """Refuse callables that name the intercepts, unless every level is ``used``."""
        if self.names & {"intercepts", "baseline"} and not used.all():
            raise ParameterError(
                f"In the {self.stage} stage, a level of weight 0 has no intercept to constrain; "
                "leave that level out of taus."
            )

    def _padded(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        if (kept := self._kept) is None or kept.all():
            return values
        spread = np.eye(len(kept))[:, kept]
        zeros = cp.Constant(np.zeros(len(kept)))
        names = self.names & _BY_COLUMN
        return {**values, **{k: times(spread, values[k]) if kept.any() else zeros for k in names}}

    def build(self, values: Mapping[str, Any]) -> tuple[list[Constraint], list[cp.Expression]]:
        """Give the constraints and the terms."""
        constraints = [
            without_infinities(c, self.stage) for c in self._call(self.constraints, values)
        ]
        return constraints, list(self._call(self.terms, values))

    def hold(self, values: Mapping[str, Any]) -> bool:
        """Whether these numbers satisfy the constraints, with no tolerance."""
        try:
            with np.errstate(all="ignore"):
                built = self._call(self.constraints, self._as_constants(values))
                return all(np.all(constraint.violation() <= 0) for constraint in built)
        except (ValueError, NotImplementedError):  # it has variables of its own
            return False

    def duals_if_slack(self, values: Mapping[str, Any]) -> list[Array] | None:
        """Give dual values of 0 if these numbers are well inside every constraint, or else None."""
        duals = []
        for constraint in self._call(self.constraints, self._as_constants(values)):
            if not isinstance(constraint, Inequality) or constraint.variables():
                return None
            left, right = (side.value for side in constraint.args)
            if not np.all(right - left > 1e-4 * np.maximum(np.minimum(abs(left), abs(right)), 1)):
                return None
            duals.append(np.zeros(constraint.shape))
        return duals

    def _as_constants(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {k: cp.Constant(v) if k in self._shapes else v for k, v in values.items()}

    def _argument(self, name: str, value: Any) -> Any:
        """Let a variable print by its name, and be indexed by its columns' names."""
        if name in self._columns:
            return ByColumn(value, name, self._columns[name])
        return Named(value, name) if name == "baseline" else value

    def _call(
        self, functions: list[Callable[..., Any]], values: Mapping[str, Any]
    ) -> Iterator[Any]:
        values = self._padded(values)
        for function in functions:
            arguments = [
                self._argument(name, values[name]) for name in self._wanted(function, values)
            ]
            try:
                result = function(*arguments)
            except Exception as error:
                if isinstance(error, ParameterError):
                    raise ParameterError(f"In the {self.stage} stage: {error}") from error
                if "Strict inequalities" in str(error):
                    raise ParameterError(
                        f"In the {self.stage} stage, a constraint uses < or >, which no solver can "
                        "hold; write <= or >=, with a small margin if you need one."
                    ) from error
                shapes = ", ".join(f"{name} {shape}" for name, shape in self._shapes.items())
                raise ParameterError(
                    f"In the {self.stage} stage, a constraint or term raised {error!r}; write it "
                    f"with cvxpy's atoms. The variables' shapes are: {shapes}."
                ) from error
            yield from result if isinstance(result, list | tuple) else [result]

    def _wanted(self, function: Callable[..., Any], values: Mapping[str, Any]) -> list[str]:
        names = required_arguments(function)
        if len(names) <= 1 and not set(names) & _EVERY_NAME:
            names = [self._main]
        if missing := [name for name in names if name not in values]:
            raise ParameterError(
                f"In the {self.stage} stage, a constraint or term asks for {listing(missing)}, "
                f"which this model lacks; it has {listing(list(values)) or 'no variables'}."
            )
        self.names.update(names)
        return names

    def _validate(self, values: Mapping[str, Any]) -> None:
        constraints = list(self._call(self.constraints, values))
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise ParameterError(
                    f"In the {self.stage} stage, constraints must give cvxpy constraints, as in "
                    f"[{self._main} >= 0]; got {_text(constraint)}."
                )
            refuse_indicator(constraint, f"In the {self.stage} stage, a constraint")
            if not constraint.is_dcp():
                label = f"the constraint {_text(constraint)}"
                raise NotConvexError(_NOT_CONVEX.format(self.stage, label))
        self.constraint_texts = [_shortened(constraint) for constraint in constraints]
        for term in self._call(self.terms, values):
            validate_term(self.stage, term, f"the term {_text(term)}")
            self.term_texts.append(_shortened(term))
        for function in self.constraints + self.terms:
            self._doubt_name(required_arguments(function), values)

    def _doubt_name(self, names: list[str], values: Mapping[str, Any]) -> None:
        """Warn if a lone argument, which gets the main variable, seems to be meant for another."""
        if len(names) != 1 or names[0] in _EVERY_NAME or names[0] in values:
            return
        (name,) = names
        meant = [f'{v}["{name}"]' for v in values if name in self._columns.get(v, ())]
        meant += difflib.get_close_matches(name.lower(), list(values), n=1, cutoff=0.75)
        if meant and meant[0] != self._main:
            warn(
                CqrkitWarning(
                    f"In the {self.stage} stage, the argument {name!r} of a constraint or term "
                    f"names no variable, so it gets the whole of {self._main}. If you mean "
                    f"{meant[0]}, call the argument {meant[0].partition('[')[0]}."
                )
            )


def validate_term(stage: str, term: Any, label: str) -> None:
    """Refuse an objective term that is not a convex scalar."""
    if not (isinstance(term, cp.Expression) and term.is_scalar()):
        raise ParameterError(
            f"In the {stage} stage, {label} must be a scalar cvxpy expression; sum it with cp.sum."
        )
    refuse_indicator(term, f"In the {stage} stage, {label}")
    if not term.is_convex():
        raise NotConvexError(_NOT_CONVEX.format(stage, label))


def as_list(given: Any) -> list[Any]:
    """Give none, one or several callables as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _callables(name: str, given: Any, example: str, main: str) -> list[Callable[..., Any]]:
    functions = as_list(given)
    if not all(map(callable, functions)):
        raise ParameterError(
            f"{name} must be a function of the variables, or a list of them, as in "
            f"lambda {main}: {example}."
        )
    return functions


def _shortened(item: Any) -> str:
    """Write a cvxpy expression briefly, less the oddities of cvxpy's own spelling."""
    text = str(item)
    text = re.sub(r"quad_over_lin\((.*?), 1\.0(, None, False)?\)", r"sum_squares(\1)", text)
    for odd, plain in ("+ -", "- "), ("PowerApprox", "power"), (", None, False)", ")"):
        text = text.replace(odd, plain)
    return textwrap.shorten(text, 100, placeholder=" …")


def _text(item: Any) -> str:
    return f"`{_shortened(item)}`"
