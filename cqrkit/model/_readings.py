"""What ``model.effect`` is asked for: an effect, its derivative, or one group's own curve."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..effects._list import same_name
from ..effects.curve import Curve
from ..errors import ParameterError
from ..smoothers._curves import Curves
from ..support._arguments import listing, whole_number
from ..support._stats import Array
from ._fitted import Fitted


@dataclass(frozen=True)
class Reading:
    """A weighted sum of effects of the same columns and of linear coefficients, or its derivative.

    Attributes
    ----------
    place : int
        Of one of those effects, which says how to read the columns.
    weights : dict
        Of the effects, by their places.
    linear : ndarray or None
        The weight of each linear coefficient.
    derivative : int
    averaged : dict
        The weights of effects of other columns, each of which counts by its mean over the rows.
    """

    place: int
    weights: dict[int, float]
    linear: Array | None = None
    derivative: int = 0
    averaged: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of_effect(cls, place: int) -> "Reading":
        """Give one effect as it is."""
        return cls(place, {place: 1.0})

    @property
    def is_plain(self) -> bool:
        """Whether it is one effect as it is."""
        return self.linear is None and not self.derivative

    def estimate(self, fitted: Fitted, values: Sequence[Array]) -> Array:
        """Give it at some values of its columns."""
        places = {place: place for place in self.weights | self.averaged}
        return self.at(fitted.curves, fitted.beta, values, places)

    def at(
        self, curves: Curves, beta: Array, values: Sequence[Array], places: dict[int, int]
    ) -> Array:
        """Do so for other curves, in which its effects have these ``places``."""
        total = np.zeros(len(values[0])) + (0 if self.linear is None else self.linear @ beta)
        for place, own in places.items():
            if place in self.averaged:
                rows, shares = averaging(curves, own)
                total += self.averaged[place] * (shares @ curves.effect_at(own, rows))
            elif self.derivative:
                total += self.weights[place] * curves.derivative_at(own, values[0], self.derivative)
            else:
                total += self.weights[place] * curves.effect_at(own, values)
        return total


def averaging(curves: Curves, place: int) -> tuple[list[Array], Array]:
    """Give an effect's columns in the fit's rows, and each row's share of the effect's mean."""
    rows, by = curves.columns_of(place)
    weights = curves.data.counts * (1.0 if by is None else by**2)
    return rows, weights / weights.sum()


def read_reading(fitted: Fitted, name: object, derivative: Any, group: Any, versus: Any) -> Reading:
    """Check the arguments of ``model.effect``."""
    effects, by_factor = fitted.effects, _effects_by_factor(fitted)
    factor = next((found for own, found in by_factor.items() if same_name(own, name)), None)
    if factor is not None:
        reading = _of_groups(fitted, *factor, group, versus)
    elif (place := effects.find(name)) is None:
        known = listing([*(effects.names[j] for j in effects.places), *by_factor]) or "none"
        raise ParameterError(f"This model has no effect {name!r}; it has {known}.")
    elif group is not None or versus is not None:
        raise ParameterError(
            "group and versus need a curve by a factor in a formula, such as 's(age, by=sex)'; "
            f"this model has {listing(by_factor) or 'none'}."
        )
    else:
        reading = Reading.of_effect(place)
    if order := whole_number("derivative", derivative, 0, 2):
        effect = effects[reading.place]
        if type(effect).basis is not Curve.basis:
            raise ParameterError(f"Only a curve has a derivative, and {effect.name!r} is none.")
        curves = {place: w for place, w in reading.weights.items() if place in effects.places}
        reading = replace(reading, weights=curves, linear=None, derivative=order, averaged={})
    if not (reading.is_plain or fitted.settings.is_joint):
        raise ParameterError(
            "A derivative, or a group's own curve, needs the curves' coefficients in one problem; "
            'fit with smoother="spline".'
        )
    return reading


def _effects_by_factor(fitted: Fitted) -> dict[str, tuple[str, int]]:
    """Name each set of effects that a factor multiplies. Give that factor, and one's place."""
    found = {}
    for factor, levels in fitted.origin.factors.items():
        columns = next(iter(levels.values()))
        for place, effect in enumerate(fitted.effects):
            if effect.by in columns and not effect.is_random:
                arguments = ", ".join([*map(str, effect.columns), f"by={factor}"])
                found[f"{effect.formula_name()}({arguments})"] = factor, place
    return found


def _of_groups(fitted: Fitted, factor: str, place: int, group: Any, versus: Any) -> Reading:
    """Give the fit for one level of a factor, less another level's.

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
    weights: dict[int, float] = {}
    averaged: dict[int, float] = {}
    for j, effect in enumerate(effects):
        if not effect.is_random and (weight := columns.get(effect.by, 0.0)):
            is_alike = effect.columns in (effects[place].columns, ())
            (weights if is_alike else averaged)[j] = weight
    return Reading(place, weights, linear, averaged=averaged)


def _shares_of_levels(fitted: Fitted) -> dict[Any, float]:
    """Give each level's share of the rows, in any factor that has an effect for every level.

    No row has all of those multipliers at 0, and the effects may hold the intercept.
    """
    places = {effect.by: j for j, effect in enumerate(fitted.effects) if not effect.is_random}
    shares = {}
    for levels in fitted.origin.factors.values():
        names = [name for name in next(iter(levels.values())) if name in places]
        if all(sum(row[name] for name in names) == 1 for row in levels.values()):
            for name in names:
                by: Any = fitted.curves.columns_of(places[name])[1]
                shares[name] = float(np.average(by, weights=fitted.data.counts))
    return shares
