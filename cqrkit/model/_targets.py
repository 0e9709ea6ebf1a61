"""What is read off a fit: an effect, its derivative, a group's curve, or a column's importance."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..atoms._traits import level_place
from ..effects._design import INTERCEPT, columns_of
from ..effects._list import columns_read, same_name
from ..effects.curve import Curve
from ..errors import ParameterError
from ..stages._refusals import refuse
from ..support._arguments import as_several, listing, whole_number
from ..support._columns import Predictors
from ..support._stats import Array, mean_sd
from ._fit import Fit, Names


@dataclass(frozen=True)
class Target:
    """A weighted sum of effects of the same columns and of linear coefficients, or its derivative.

    Attributes
    ----------
    name : str
        Of one of those effects, which says how to read the columns.
    weights : dict
        Of the effects, by their names.
    linear : ndarray or None
        The weight of each linear coefficient.
    derivative : int
    averaged : dict
        The weights of effects of other columns, each of which counts by its mean over the rows.
    """

    name: str
    weights: dict[str, float]
    linear: Array | None = None
    derivative: int = 0
    averaged: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_effect(cls, name: str) -> "Target":
        """One effect as it is."""
        return cls(name, {name: 1.0})

    @property
    def is_plain(self) -> bool:
        """Whether it is one effect as it is."""
        return self.linear is None and not self.derivative

    def value(self, fitted: Fit, values: Sequence[Array]) -> Array:
        """Its estimate at some values of its columns."""
        total = np.zeros(len(values[0])) + (0 if self.linear is None else self.linear @ fitted.beta)
        for name, weight in self.weights.items():
            total += weight * fitted.value(name, values, self.derivative)
        for name, weight in self.averaged.items():
            rows, shares = averaging(fitted, name)
            total += weight * (shares @ fitted.value(name, rows))
        return total


def averaging(fitted: Fit, name: str) -> tuple[list[Array], Array]:
    """An effect's columns in the fit's rows, and each row's share of the effect's mean."""
    rows, by = fitted.columns_of(name)
    weights = fitted.data.counts * (1.0 if by is None else by**2)
    return rows, weights / weights.sum()


def at_level(fitted: Fit, tau: object, own_curves: bool = False) -> Fit:
    """The fit at one level, or with None the whole. Common slopes serve for every level.

    ``own_curves`` refuses those, for a result that includes the level's own baseline.
    """
    if tau is None:
        return fitted
    place = level_place(fitted.settings.loss, tau)
    if own_curves and fitted.settings.loss.q > 1 and not fitted.is_by_level:
        raise ParameterError(
            'This model\'s levels share their slopes; drop tau, or fit with slopes="shrunk".'
        )
    return fitted.at_level(place)


def read_target(fitted: Fit, given: object, derivative: Any, group: Any, versus: Any) -> Target:
    """Check the arguments of ``model.effect``."""
    effects, by_factor = fitted.effects, effects_by_factor(fitted)
    factor = next((found for own, found in by_factor.items() if same_name(own, given)), None)
    if factor is not None:
        target = _of_groups(fitted, factor[0], factor[1][-1], group, versus)
    elif (name := effects.find(given)) is None:
        known = listing([*effects, *by_factor]) or "none"
        raise ParameterError(f"This model has no effect {given!r}; it has {known}.")
    elif group is not None or versus is not None:
        raise ParameterError(
            "group and versus need a curve by a factor in a formula, such as 's(age, by=sex)'; "
            f"this model has {listing(by_factor) or 'none'}."
        )
    else:
        target = Target.of_effect(name)
    if order := whole_number("derivative", derivative, 0, 2):
        if type(effects[target.name]).basis is not Curve.basis:
            raise ParameterError(f"Only a curve has a derivative, and {target.name!r} is none.")
        curves = {name: weight for name, weight in target.weights.items() if name in effects}
        target = replace(target, weights=curves, linear=None, derivative=order, averaged={})
    refuse({"kernel": not fitted.settings.is_additive, "derivative or group": not target.is_plain})
    return target


def read_excluded(fitted: Fit, given: object) -> list[str]:
    """Check the argument ``exclude``. One name may stand for several effects, as in a formula."""
    effects, found = fitted.effects, []
    several = {name: own for name, (_, own) in effects_by_factor(fitted, with_random=True).items()}
    for each in [] if given is None else as_several(given):
        names = next((own for name, own in several.items() if same_name(name, each)), None)
        if nested := isinstance(each, str) and re.fullmatch(r"(re\()([^,]*/[^,]*)(.*\))", each):
            parts = accumulate(nested[2].split("/"), "{}:{}".format)
            names = [effects.find(nested[1] + part + nested[3]) or "" for part in parts]
        names = [name] if (name := effects.find(each)) else names
        if not (names and all(names)):
            raise ParameterError(
                f"exclude names {each!r}, which is not an effect; this model has "
                f"{listing([*effects, *several]) or 'none'}. To leave out a linear column, set it "
                "to 0."
            )
        found += names
    return list(dict.fromkeys(found))


def excluded_part(fitted: Fit, rows: Predictors, excluded: Names) -> Array:
    """What some effects add to the prediction at some rows. The intercept stays in it."""

    def added(name: str, rows: Predictors) -> Array:
        values, by = columns_of(fitted.effects[name], fitted.data, rows)
        return fitted.value(name, values) * (1.0 if by is None else by)

    total = np.zeros(len(rows.u))
    for name in excluded if len(total) else ():
        total += added(name, rows)
        if fitted.parts[0].holds_intercept(name):
            total -= np.average(added(name, fitted.data.predictors()), weights=fitted.data.counts)
    return total


def effects_by_factor(fitted: Fit, with_random: bool = False) -> dict[str, tuple[str, list[str]]]:
    """Name each set of effects that a factor multiplies, and list that factor and those effects."""
    found: dict[str, tuple[str, list[str]]] = {}
    for factor, levels in fitted.origin.factors.items():
        columns = next(iter(levels.values()))
        for name, effect in fitted.effects.items():
            if effect.by in columns and (with_random or not effect.is_random):
                arguments = ", ".join([*map(str, effect.columns), f"by={factor}"])
                found.setdefault(f"{effect.formula_name()}({arguments})", (factor, []))[1].append(
                    name
                )
    return found


def _of_groups(fitted: Fit, factor: str, name: str, group: Any, versus: Any) -> Target:
    """The fit for one level of a factor, less another level's.

    Other linear columns are 0. An effect of other columns may hold the level, so its mean counts.
    """
    effects, levels = fitted.effects, fitted.origin.factors[factor]
    for argument, level in {"group": group, "versus": group if versus is None else versus}.items():
        if not any(level == each for each in levels):
            raise ParameterError(
                f"{argument} must be one of the levels of {factor!r}, {listing(levels)}; got "
                f"{level!r}."
            )
    columns: dict[Any, float] = {None: 1.0, **levels[group]}  # None is an effect without `by`
    if versus is not None:
        columns = {name: value - levels[versus][name] for name, value in levels[group].items()}
    linear = np.array([columns.get(name, 0.0) for name in fitted.data.z_names])
    if versus is None:
        columns = _shares_of_levels(fitted) | columns
    weights = {} if effects.baseline or versus is not None else {INTERCEPT: 1.0}
    averaged: dict[str, float] = {}
    for own, effect in effects.items():
        if not effect.is_random and (weight := columns.get(effect.by, 0.0)):
            (weights if effect.columns == effects[name].columns else averaged)[own] = weight
    return Target(name, weights, linear, averaged=averaged)


def _shares_of_levels(fitted: Fit) -> dict[Any, float]:
    """Each level's share of the rows, in any factor that has an effect for every level.

    No row has all of those multipliers at 0, and the effects may hold the intercept.
    """
    users = {effect.by: name for name, effect in fitted.effects.items() if not effect.is_random}
    shares = {}
    for levels in fitted.origin.factors.values():
        names = [name for name in next(iter(levels.values())) if name in users]
        if all(sum(row[name] for name in names) == 1 for row in levels.values()):
            for name in names:
                by: Any = fitted.columns_of(users[name])[1]
                shares[name] = float(np.average(by, weights=fitted.data.counts))
    return shares


def importances(fitted: Fit) -> dict[str, float]:
    """Measure each column, by its name.

    A column's is its standard deviation times its coefficient's root mean square. One that a
    further effect reads gets at least the standard deviation of what that effect adds.
    """
    data = fitted.data
    curves = fitted.index_curves(data.u)
    sizes = np.sqrt(np.average(curves[:, 1:] ** 2, axis=0, weights=data.weights))
    values = np.r_[sizes, np.abs(fitted.beta)] * mean_sd(np.c_[data.x, data.z], data.weights)[1]
    found = dict(zip(data.x_names + data.z_names, values.tolist(), strict=True))
    for name in fitted.effects.further:
        columns, by = fitted.columns_of(name)
        added = fitted.value(name, columns) * (1.0 if by is None else by)
        for column in columns_read([fitted.effects[name]]):
            found[column] = max(found.get(column, 0.0), mean_sd(added[:, None], data.weights)[1][0])
    if data.has_index:
        baseline = mean_sd(curves[:, :1], data.weights)[1]
        found[data.u_name] = 1.001 * max(*baseline, *found.values(), data.rounding)
    return found
