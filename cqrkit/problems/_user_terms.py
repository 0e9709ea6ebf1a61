"""The user's constraints and objective terms: callables of a stage's variables."""

import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Equality, Inequality

from ..atoms._balance import balanced, probe
from ..errors import NotConvexError, ParameterError, SolverError
from ..support._arguments import listing
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._expressions import times
from ._layout import Layout, Shapes

HOLDS = 1e-6  # the largest violation that is put down to a solver's tolerance, once normalised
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
        self.description = ""  # of the constraints, for messages
        self.names = set[str]()  # of the variables that the functions ask for
        self._main = main
        self._shapes: Shapes = {}
        self._kept: Array | None = None
        if self and layout is not None:
            values = layout.views(layout.variables())[0]
            variables = {k: v for k, v in values.items() if isinstance(v, cp.Expression)}
            self._shapes = {name: variable.shape for name, variable in variables.items()}
            self._validate(values)

    def __bool__(self) -> bool:
        return bool(self.constraints or self.terms)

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
        spread, zeros = np.eye(len(kept))[:, kept], cp.Constant(np.zeros(len(kept)))
        names = self.names & _BY_COLUMN
        return {**values, **{k: times(spread, values[k]) if kept.any() else zeros for k in names}}

    def build(self, values: Mapping[str, Any]) -> tuple[list[Constraint], list[cp.Expression]]:
        """Give the constraints and the terms."""
        return list(self._call(self.constraints, values)), list(self._call(self.terms, values))

    def hold(self, values: Mapping[str, Any]) -> bool:
        """Whether these numbers satisfy the constraints, with no tolerance."""
        given = {k: cp.Constant(v) if k in self._shapes else v for k, v in values.items()}
        try:
            with np.errstate(all="ignore"):
                built = self._call(self.constraints, given)
                return all(np.all(constraint.violation() <= 0) for constraint in built)
        except (ValueError, NotImplementedError):  # it has variables of its own
            return False

    def _call(
        self, functions: list[Callable[..., Any]], values: Mapping[str, Any]
    ) -> Iterator[Any]:
        values = self._padded(values)
        for function in functions:
            arguments = [values[name] for name in self._wanted(function, values)]
            try:
                result = function(*arguments)
            except Exception as error:
                shapes = ", ".join(f"{name} {shape}" for name, shape in self._shapes.items())
                raise ParameterError(
                    f"In the {self.stage} stage, a constraint or term raised {error!r}; write it "
                    f"with cvxpy's atoms. The variables' shapes are: {shapes}."
                ) from error
            yield from result if isinstance(result, list | tuple) else [result]

    def _wanted(self, function: Callable[..., Any], values: Mapping[str, Any]) -> list[str]:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.default is p.empty]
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
            if not constraint.is_dcp():
                label = f"the constraint {_text(constraint)}"
                raise NotConvexError(_NOT_CONVEX.format(self.stage, label))
        self.description = ", ".join(map(_text, constraints[:8]))
        for term in self._call(self.terms, values):
            validate_term(self.stage, term, f"the term {_text(term)}")


def validate_term(stage: str, term: Any, label: str) -> None:
    """Refuse an objective term that is not a convex scalar."""
    if not (isinstance(term, cp.Expression) and term.is_scalar()):
        raise ParameterError(
            f"In the {stage} stage, {label} must be a scalar cvxpy expression; sum it with cp.sum."
        )
    if not term.is_convex():
        raise NotConvexError(_NOT_CONVEX.format(stage, label))


def normalised(constraints: list[Constraint]) -> list[Constraint]:
    """Divide each constraint by its change over a unit move, so that tolerances have no units."""
    plain = [c for c in constraints if isinstance(c, Inequality | Equality)]
    unknowns = list({v.id: v for constraint in plain for v in constraint.variables()}.values())
    probes = probe([constraint.expr for constraint in plain], unknowns) if plain else []
    out = [c for c in constraints if not isinstance(c, Inequality | Equality)]
    for constraint, values in zip(plain, probes, strict=True):
        change = np.ptp(values, axis=0)
        change = np.where(np.isfinite(change) & (change > 0), change, 1)
        scaled = cp.multiply(1 / change, balanced(constraint.expr))
        out.append(scaled <= 0 if isinstance(constraint, Inequality) else scaled == 0)
    return out


def violation(constraints: list[Constraint]) -> float:
    """Give the largest violation at the variables' values."""
    with np.errstate(all="ignore"):
        each: list[Array] = [np.max(constraint.violation()) for constraint in constraints]
    return float(np.max(each, initial=0.0))


def verify(constraints: list[Constraint], stage: str, solver: str) -> None:
    """Refuse an answer that the solver calls optimal but that breaks a constraint."""
    if not (worst := violation(constraints)) <= HOLDS:
        raise SolverError(
            f"In the {stage} stage, {solver} reports status 'optimal' but breaks a constraint by "
            f"{worst:.1g}; tighten its tolerances in solver_options, or try another solver."
        )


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


def _text(item: Any) -> str:
    return f"`{textwrap.shorten(str(item), 100, placeholder=' …')}`"
