"""How certain the fit is at new rows, and the warnings for rows unlike the fitted ones."""

from typing import NamedTuple

import numpy as np

from ..additive._spread import Spread, column_names, spread_columns
from ..effects._design import columns_of
from ..errors import ExtrapolationWarning
from ..support._columns import Predictors, show_value
from ..support._runtime import warn
from ..support._stats import MOST_LEVERAGE, Array
from ._fit import Fit, Names, per_fit

_UNLIKE = 4.0  # a row's variance over the largest among the fitted rows, from which it is unlike
_MARGIN = 0.1  # of a range, by which ordinary new rows may lie outside it


def fit_variances(fitted: Fit, rows: Predictors, excluded: Names = ()) -> Array:
    """The variance of the fit at some rows. A row of small weight still counts as one row."""
    if not len(rows.u):
        return np.empty(0)
    unit = fitted.score_variance * min(fitted.data.counts.mean(), 1.0)
    return unit * fitted.variances(rows, excluded)


def held_out_variances(fitted: Fit, excluded: Names = ()) -> Array:
    """The variance at each fitted row, of a fit without that row."""
    variances = fit_variances(fitted, fitted.data.predictors(), excluded)
    leverages = variances * fitted.data.precision / fitted.score_variance
    return variances / (1 - np.minimum(leverages, MOST_LEVERAGE))


class UsualVariance(NamedTuple):
    """The mean and the largest of `held_out_variances`, without any random effects."""

    mean: float
    largest: float


@per_fit
def usual_variance(fitted: Fit) -> UsualVariance:
    """Work it out."""
    variances = held_out_variances(fitted, fitted.effects.random)
    return UsualVariance(np.average(variances, weights=fitted.data.counts), variances.max())


def warn_if_unlike(fitted: Fit, rows: Predictors, excluded: Names) -> None:
    """Warn of rows at which the fit is far less certain than at any fitted row, or lacks data."""
    ratios = fit_variances(fitted, rows, [*excluded, *fitted.effects.random])
    ratios /= usual_variance(fitted).largest
    if count := np.count_nonzero(ratios > _UNLIKE):
        warn(
            ExtrapolationWarning(
                f"{count} of {len(ratios)} rows are unlike the fitted ones: the fit's standard "
                f"error there is up to {np.sqrt(ratios.max()):.1f} times the largest among the "
                "fitted rows. Their predictions rest on the form of the model, and not on nearby "
                "data."
            )
        )
    for group in _groups_of_curves(fitted):
        if group.effect not in excluded:
            (values, *_), is_member = group.read(fitted, rows)
            where = f"the range that was fitted where {group.label}"
            _warn_beyond(fitted, group.column, values[is_member], group.ends, where, group.outcome)


class _GroupOfCurve(NamedTuple):
    """The rows of one category that has its own curve, and the range of a column among them."""

    effect: str
    column: str
    label: str
    dummies: dict[str, float]  # the values of the columns that mark the category
    ends: tuple[float, float] = (0, 0)
    outcome: str = "the data say nothing of that group's curve there"

    def read(self, fitted: Fit, rows: Predictors) -> tuple[list[Array], Array]:
        """The column's values in some rows, and a mask of the category's rows."""
        effect, columns = fitted.effects[self.effect], fitted.data.with_rows(rows).columns
        is_member = np.all([columns[name] == self.dummies[name] for name in self.dummies], axis=0)
        place = list(map(str, effect.columns)).index(self.column)
        return columns_of(effect, fitted.data, rows)[0][place:], is_member


@per_fit
def _groups_of_curves(fitted: Fit) -> list[_GroupOfCurve]:
    """List the categories of each factor, or column of two values, that multiplies an effect."""
    data, found = fitted.data, {}
    for name, effect in fitted.effects.items():
        if effect.by is None or name in fitted.dropped:
            continue
        by, categories = str(effect.by), {}
        if len(values := np.unique(data.columns[by][:100])) <= 2:
            values = np.unique(data.columns[by])
        if len(values) == 2:
            categories = {f"{by!r} is {value:g}": {by: value} for value in values}
        for factor, levels in fitted.origin.factors.items():
            if by in next(iter(levels.values())):
                categories = {f"{factor!r} is {level!r}": levels[level] for level in levels}
        for column in (column for column, period in effect.periods.items() if period is None):
            for label, dummies in categories.items():
                if (column, label) not in found and effect.beyond:
                    group = _GroupOfCurve(name, column, label, dummies)
                    (own, *_), is_member = group.read(fitted, data.predictors())
                    if is_member.any() and np.ptp(own[is_member]) < (1 - _MARGIN) * np.ptp(own):
                        ends = own[is_member].min(), own[is_member].max()
                        found[column, label] = group._replace(ends=ends)
    return list(found.values())


def warn_if_spread_is_held(fitted: Fit, spread: Spread | None, rows: Predictors) -> None:
    """Warn of values beyond the range of a column with which the spread clearly changes."""
    names = column_names(fitted.data)
    for position, term in zip(spread.positions, spread.terms, strict=True) if spread else ():
        splines = term.effect.bsplines  # type: ignore[attr-defined]
        if spread and position in spread.sources and not splines.periodic:
            is_column = position < len(names)
            values = spread_columns(rows, rows.u if is_column else fitted.centre(rows))[position]
            name = names[position] if is_column else None
            outcome = "the spread is held at its edge value there, so intervals may be too narrow"
            _warn_beyond(fitted, name, values, splines.breaks[[0, -1]], "the fitted range", outcome)


def _warn_beyond(
    fitted: Fit,
    name: str | None,
    values: Array,
    ends: tuple[float, float],
    where: str,
    outcome: str,
) -> None:
    """Warn of a column's values beyond some ends. Without a name they are predictions."""
    distances = np.abs(values - np.clip(values, *ends))
    if count := np.count_nonzero(distances > _MARGIN * (ends[1] - ends[0])):
        low, high = (show_value(end, fitted.data.is_date(name or "")) for end in ends)
        what = f"values of {name!r}" if name else "predictions"
        warn(
            ExtrapolationWarning(
                f"{count} of {len(values)} {what} lie well outside {where}, {low} to {high}; "
                f"{outcome}."
            )
        )
