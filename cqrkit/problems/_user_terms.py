"""A user's constraints and terms, and the variables that they may ask for."""

import difflib
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Inequality
from sklearn.utils import _safe_indexing  # which, despite its name, is in the public API

from ..atoms._balance import at_values
from ..atoms._variables import LEVEL_NAMES, SPLINE_NAMES
from ..data import Data
from ..errors import CqrkitWarning, NotConvexError, ParameterError
from ..support._arguments import listing, required_arguments
from ..support._frozen import frozen
from ..support._runtime import warn
from ..support._stats import Array
from ..support._types import Constraints, Terms
from ._constraints import domain_of, value_of, violation, without_infinities
from ._expressions import (
    NEEDING_VARIABLES,
    ByColumn,
    Named,
    contains,
    is_finite,
    own_variables,
    refuse_transforms,
    renumber_foreign_variables,
    substituted,
    times,
)
from ._layout import Layout, Shapes, Values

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
    places: Array  # of the rows, among those that the data hold
    frame: Any  # the user's table, or None
    is_fitted: Array  # False for a row that a fold leaves out

    @classmethod
    def of(cls, data: Data, offset: Array, design: Any, coefficients: str) -> Self:
        """Take an offset and a design for the rows as ``data`` holds them."""
        rows = data.given_rows
        frame = None if data.frame is None else _safe_indexing(data.frame, data.held_at >= 0)
        arrays = data.observed[rows], offset[rows], design[rows]
        return cls(*arrays, coefficients, rows, frame, data.weights[rows] > 0)

    def on_fitted_rows(self, values: Values) -> Values:
        """Cut the variables that have an entry for each row, and add any ``X``."""
        rows = self.is_fitted
        by_row = {} if rows.all() else {*ROW_NAMES, "quantiles"} & values.keys()
        cut = {name: values[name][np.flatnonzero(rows)] for name in by_row}
        return (
            values | cut | ({} if self.frame is None else {"X": _safe_indexing(self.frame, rows)})
        )

    def variables(self, values: Values) -> Values:
        """Give both as expressions of a stage's own variables."""
        fitted = cp.Constant(self.offset)
        if self.coefficients in values:
            fitted += times(self.design, values[self.coefficients])
        if "intercepts" in values:
            intercepts = values["intercepts"]
            fitted += intercepts @ np.full(intercepts.size, 1 / intercepts.size)
        return {"fitted": fitted, "residuals": self.response - fitted}


# The user's constraints and objective terms: callables of a stage's variables.

_BY_COLUMN = {"alpha", "slope", "curvature"}  # with an entry or a row for each varying column
_BASELINES = {"intercepts", "baseline", "baseline_slope", "baseline_curvature"}
_EVERY_NAME = _BY_COLUMN | _BASELINES | LEVEL_NAMES | {"beta", "u", *ROW_NAMES}
_ELSEWHERE = [  # where the variables are that a stage lacks
    (
        {"X"},
        " X is the table that was given to the estimator. Only penalty and beta_constraints get "
        "it. A stage that was built from Data has none, so let the function read your own.",
    ),
    (
        set(ROW_NAMES),
        " Constraints at one index value see no rows; give those on fitted or residuals as "
        "beta_constraints, or to a RefitStage, SelectStage or JointStage.",
    ),
    (
        LEVEL_NAMES,
        ' The variables by level belong to a JointStage with slopes="shrunk" or "separate", and to '
        "the estimator's penalty with such slopes.",
    ),
    ({"beta"}, " It has no linear columns; add some, or ask for another variable."),
    (
        SPLINE_NAMES,
        ' The curves are variables only if the model has such curves, with smoother="spline" or in '
        "a JointStage.",
    ),
]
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
    main : str or None
        The variable for a function whose one argument has any other name. It is None for the
        function of a `Penalty`, in which every name counts.
    row_fit : callable, optional
        Gives the stage's `RowFit`. It is called only if a function asks for one of its variables.
    """

    def __init__(
        self,
        stage: str = "refit",
        constraints: Constraints = None,
        terms: Terms = None,
        layout: Layout | None = None,
        main: str | None = "beta",
        row_fit: Callable[[], RowFit] | None = None,
    ) -> None:
        self.stage = stage
        self.constraints = _callables("constraints", constraints, f"[{main} >= 0]", str(main))
        self.terms = _callables("terms", terms, f"cp.sum_squares({main})", str(main))
        self._subject = "a constraint or term" if main else "the penalty"
        self.constraint_texts: list[str] = []  # for messages and printing
        self.term_texts: list[str] = []
        self.names = set[str]()  # of the variables that the functions ask for
        self._main = main
        self._shapes: Shapes = {}
        self._columns = {} if layout is None else layout.columns
        self._kept: Array | None = None
        self._needs_variables = False  # whether an atom must get variables, not expressions
        self._row_names = () if row_fit is None else ROW_NAMES
        is_wanted = asks_for_rows(self.constraints + self.terms, or_frame=True)
        self._row_fit = row_fit() if row_fit is not None and is_wanted else None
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

    def on_rows(self, rows: Array) -> "UserTerms":
        """Give them for a fit on the rows of a mask.

        A function that does not ask for ``X`` may pick rows by position, so it still sees them all.
        The exception is a penalty on the residuals, which would then tune itself on held-out rows.
        """
        if self._row_fit is None:
            return self
        changed = copy(self)
        changed._row_fit = replace(self._row_fit, is_fitted=rows[self._row_fit.places])
        return changed

    def term(self, values: Mapping[str, Any]) -> cp.Expression:
        """Give the one term of a `Penalty`."""
        return next(self._call(self.terms, values))

    def constraints_for(self, stage: str) -> "UserTerms":
        """Give the constraints alone, for another stage."""
        changed = copy(self)
        changed.stage = stage
        changed.terms = []
        changed.term_texts = []
        return changed

    def need_intercepts(self, used: Array) -> None:
        """Refuse callables that name the intercepts, unless every level is ``used``."""
        names = {"intercepts", "baseline"}
        if "intercepts" in self._shapes:  # a prediction holds their mean
            names.update(ROW_NAMES)
        if self.names & names and not used.all():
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

    def build(
        self, values: Mapping[str, Any], is_one_of_many: bool = False
    ) -> tuple[list[Constraint], list[cp.Expression]]:
        """Give the constraints and the terms.

        If one problem is to hold those of many points, each point gets its own copy of the user's
        variables. Otherwise a variable that was made outside the function would tie them together.
        """
        ties = []
        if self._needs_variables:
            given = {k: v for k, v in values.items() if k in self._shapes}
            plain = {name: cp.Variable(value.shape) for name, value in given.items()}
            ties = [plain[name] == value for name, value in given.items()]
            values = {**values, **plain}
        constraints = [
            without_infinities(c, self.stage) for c in self._call(self.constraints, values)
        ]
        terms = list(self._call(self.terms, values))
        own = own_variables(constraints + terms, values.values()) if is_one_of_many else []
        if own:  # those that a second call gives again were made outside
            again = own_variables(self._call(self.constraints + self.terms, values), [])
            outside = [each for each in own if any(each is other for other in again)]
            copies = {each.id: cp.Variable(each.shape, **each.attributes) for each in outside}
            constraints = [substituted(each, copies) for each in constraints]
            terms = [substituted(each, copies) for each in terms]
        return constraints + ties, terms

    def hold(self, values: Mapping[str, Any]) -> bool:
        """Whether these numbers satisfy the constraints and their domains, with no tolerance."""
        if (built := self._constraints_at(values)) is None:
            return False
        if not any(getattr(each, "ignores_domains", False) for each in self.constraints):
            built += domain_of(built)
        try:
            return violation(built) <= 0
        except (NotImplementedError, ValueError):  # an unusual cone, or a parameter without value
            return False

    def duals_if_slack(self, values: Mapping[str, Any]) -> list[Array] | None:
        """Give dual values of 0 if these numbers are well inside every constraint, or else None."""
        if (built := self._constraints_at(values)) is None:
            return None
        duals = []
        for constraint in built:
            if not isinstance(constraint, Inequality):
                return None
            with np.errstate(all="ignore"):
                left, right = (side.value for side in constraint.args)
            if not np.all(right - left > 1e-4 * np.maximum(np.minimum(abs(left), abs(right)), 1)):
                return None
            duals.append(np.zeros(constraint.shape))
        return duals

    def count(self, values: Mapping[str, Any]) -> int:
        """Count the user's own constraints, which lead those of `build`."""
        return len(list(self._call(self.constraints, self.variables_at(values))))

    def fingerprint(self, layout: Layout) -> Array:
        """Give the values of the constraints' sides, and of the terms, at one fixed point."""
        constraints, terms = self.build(layout.views(layout.variables())[0])
        parts = [*(side for each in constraints for side in each.args), *terms]
        variables = own_variables(parts, [])
        point = [(v, np.linspace(0.5, 0.75, v.size).reshape(v.shape)) for v in variables]
        with at_values(point):
            return np.array([value_of(part) for part in parts])

    def _constraints_at(self, values: Mapping[str, Any]) -> list[Constraint] | None:
        """Give the constraints with these numbers, or None if they have variables of their own."""
        variables = self.variables_at(values)
        built = list(self._call(self.constraints, variables))
        return None if own_variables(built, variables.values()) else built

    def variables_at(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give variables that hold these numbers, or these constants' values.

        Constants would not do. cvxpy takes a function of constants as a plain number, which has no
        domain and no curvature.
        """
        variables = dict(values)
        wanted = self._shapes if self._row_fit else self.names
        for name in self._shapes.keys() & wanted & values.keys():
            numbers = np.asarray(getattr(values[name], "value", values[name]), float)
            variables[name] = cp.Variable(numbers.shape)
            variables[name].save_value(numbers)
        return variables

    def _argument(self, name: str, value: Any) -> Any:
        """Let a variable print by its name, and be indexed by its columns' names."""
        if name in self._columns:
            return ByColumn(value, name, self._columns[name], 0 if name in _BY_COLUMN else -1)
        return Named(value, name) if name in ("baseline", "quantiles", *ROW_NAMES) else value

    def _call(
        self, functions: list[Callable[..., Any]], values: Mapping[str, Any]
    ) -> Iterator[Any]:
        values = self._padded(values)
        if self._row_fit is not None and functions:
            values = {**values, **self._row_fit.variables(dict(values))}
        for function in functions:
            own, fit = values, self._row_fit
            is_tuned_on_rows = not self._main and "residuals" in argument_names(function)
            if fit is not None and (asks_for_frame(function) or is_tuned_on_rows):
                own = fit.on_fitted_rows(dict(values))
            arguments = [self._argument(name, own[name]) for name in self._wanted(function, own)]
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
                every = {k: v.shape for k, v in own.items() if isinstance(v, cp.Expression)}
                shapes = ", ".join(f"{name} {shape}" for name, shape in every.items())
                in_fold = own is not values and fit is not None and not fit.is_fitted.all()
                raise ParameterError(
                    f"In the {self.stage} stage, {self._subject} raised {error!r}; write it with "
                    "cvxpy's atoms, and with NumPy arrays where cvxpy takes no pandas object. The "
                    f"variables' shapes are: {shapes}."
                    + " These are the rows of one fold, so pick rows by the argument X."
                    * in_fold
                ) from error
            parts = result if isinstance(result, list | tuple) and self._main else [result]
            renumber_foreign_variables(parts, values.values())
            yield from parts

    def _wanted(self, function: Callable[..., Any], values: Mapping[str, Any]) -> list[str]:
        names = argument_names(function)
        if self._main and len(names) <= 1 and not set(names) & {*_EVERY_NAME, *values}:
            names = [self._main]
        if missing := [name for name in names if name not in values]:
            offered = listing(dict.fromkeys([*values, *self._row_names]), most=20)
            hint = next((text for own, text in _ELSEWHERE if own & set(missing)), "")
            raise ParameterError(
                f"In the {self.stage} stage, {self._subject} asks for {listing(missing)}, "
                f"which this model lacks; it has {offered or 'no variables'}.{hint}"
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
            refuse_transforms(constraint, f"In the {self.stage} stage, a constraint")
            if not constraint.is_dcp():
                label = f"the constraint {_text(constraint)}"
                raise NotConvexError(_NOT_CONVEX.format(self.stage, label))
        self.constraint_texts = [_shortened(constraint) for constraint in constraints]
        terms = list(self._call(self.terms, values))
        for term in terms:
            validate_term(
                self.stage, term, f"the {'term' if self._main else 'penalty'} {_text(term)}"
            )
            if not (self._main or is_finite(term)):
                raise ParameterError(
                    f"In the {self.stage} stage, the penalty divides by 0, or holds numbers that "
                    "are missing or infinite; check the arrays and the columns of X that it reads."
                )
            self.term_texts.append(_shortened(term))
        self._needs_variables = any(contains(p, NEEDING_VARIABLES) for p in constraints + terms)
        for function in self.constraints + self.terms:
            self._doubt_name(argument_names(function), values)

    def _doubt_name(self, names: list[str], values: Mapping[str, Any]) -> None:
        """Warn if a lone argument, which gets the main variable, seems to be meant for another."""
        if len(names) != 1 or names[0] in _EVERY_NAME or names[0] in values:
            return
        (name,) = names
        meant = [f'{v}["{name}"]' for v in values if name in self._columns.get(v, ())]
        meant += difflib.get_close_matches(name.lower(), list(values), n=1, cutoff=0.75)
        meant += [each for each in ROW_NAMES if name.lower().startswith(each[:3])]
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
    refuse_transforms(term, f"In the {stage} stage, {label}")
    if not term.is_convex():
        raise NotConvexError(_NOT_CONVEX.format(stage, label))


def argument_names(function: Callable[..., Any]) -> list[str]:
    """Name the arguments that get a variable: those without a default, or else the first."""
    return required_arguments(function) or list(inspect.signature(function).parameters)[:1]


def asks_for_rows(given: Any, or_frame: bool = False) -> list[Callable[..., Any]]:
    """Give those of the user's functions that ask for ``fitted`` or ``residuals``, or for ``X``."""
    return [
        each
        for each in filter(callable, as_list(given))
        if set(argument_names(each)) & set(ROW_NAMES) or (or_frame and asks_for_frame(each))
    ]


def asks_for_frame(function: Any) -> bool:
    """Whether a function asks for the user's table. A lone argument ``X`` gets a variable."""
    names = argument_names(function) if callable(function) else []
    return len(names) > 1 and "X" in names


def taking(function: Callable[..., Any], names: Iterable[str]) -> Callable[..., Any]:
    """Make a function of any number of arguments ask for the variables of these names."""
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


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
