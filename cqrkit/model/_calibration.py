"""Check predicted quantiles against held-out rows: in all, and in fifths of the index and the fit.

A level is clearly off in a part if too many or too few of its rows lie below that quantile.
docs/method.md gives the test.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from ..errors import CalibrationWarning
from ..support._columns import show_value
from ..support._folds import design_effect
from ..support._runtime import warn
from ..support._stats import Array, quantile
from ._fit import Fit
from ._quantiles import held_out_levels, quantiles_about, read_taus, scatter
from ._targets import excluded_part

FALSE_ALARMS = 0.02  # the chance that any level of a right model is called off in any part
_PARTS = 5
_NEGLIGIBLE = 0.05  # of the mean 80% interval: large samples would show up any smaller error too
DECILES = np.array([0.1, 0.5, 0.9])


@dataclass(frozen=True)
class Part:
    """Some held-out rows. Each array has an entry for each level.

    Attributes
    ----------
    source : str or None
        ``"index"`` or ``"fit"``, whichever the rows are a fifth of. None stands for all the rows.
    low, middle, high : float
        Of that column, in these rows.
    below : ndarray
        The share of the rows that lie below the quantile. Those on it count as suits the level.
    size : ndarray
        The number of independent rows that they amount to.
    chance : ndarray
        Of a miss at least as large, once a negligible error in the quantile is allowed for.
    """

    source: str | None
    low: float
    middle: float
    high: float
    below: Array
    size: Array
    chance: Array


@dataclass(frozen=True)
class Calibration:
    """The check of some levels."""

    taus: Array
    parts: list[Part]

    def is_off(self, part: Part) -> Array:
        """Mark the levels that are clearly off in one part."""
        return part.chance < FALSE_ALARMS / (len(self.parts) * len(self.taus))


def calibration(fitted: Fit, taus: Array | None) -> Calibration:
    """Check these levels, or with None what ``predict_quantiles`` gives without any."""
    key = f"calibration {taus if taus is None else taus.tolist()}"
    if key not in fitted.known:
        fitted.known[key] = _checked(fitted, taus)
    return fitted.known[key]


def _checked(fitted: Fit, asked: Array | None) -> Calibration:
    rows, levels = held_out_levels(fitted)
    data, taus = fitted.data, read_taus(asked, fitted)
    predictors, weights = data.predictors(rows), data.counts[rows]
    gaps = data.y[rows, None] - fitted.within_bounds(
        quantiles_about(fitted, predictors, levels, asked)
    )
    outer = fitted.within_bounds(quantiles_about(fitted, predictors, levels, DECILES))
    slack = _NEGLIGIBLE * np.average(np.ptp(outer, axis=1), weights=weights) + data.rounding
    clusters = np.arange(len(rows)) if data.clusters is None else data.clusters[rows]

    def share(own: Array, margin: float) -> Array:
        """Give the share below the quantile, as near its level as a move by the margin allows."""
        least = np.average(gaps[own] < -margin, axis=0, weights=weights[own])
        most = np.average(gaps[own] <= margin, axis=0, weights=weights[own])
        return np.clip(taus, least, most)

    def part(source: str | None, column: Array, own: Array) -> Part:
        scores = (gaps[own] < 0) - taus
        size = weights[own].sum() / design_effect(scores, weights[own], clusters[own])
        count = share(own, slack) * size
        at_least = betainc(np.maximum(count, 1e-9), size - count + 1, taus)
        at_most = betainc(np.maximum(size - count, 1e-9), count + 1, 1 - taus)
        middle = float(quantile(column[own], 0.5, weights[own]))
        ends = float(column[own].min()), middle, float(column[own].max())
        return Part(
            source, *ends, share(own, data.rounding), size, 2 * np.minimum(at_least, at_most)
        )

    # The rows are ranked by their own fit. A held-out one falls as the row's own response rises,
    # and the effect of a small group rises with it.
    fit = fitted.centre(predictors) - excluded_part(fitted, predictors, fitted.effects.random)
    columns = {"index": predictors.u, "fit": fit}
    parts = [part(None, columns["fit"], np.ones(len(rows), bool))]
    for source, column in columns.items():
        if np.ptp(column) > (data.rounding if source == "fit" else 0):
            cuts = quantile(column, np.arange(1, _PARTS) / _PARTS, weights)
            fifths = cuts.searchsorted(column)
            parts += [part(source, column, fifths == each) for each in np.unique(fifths)]
    return Calibration(taus, parts)


def warn_if_off(fitted: Fit, asked: Array | None) -> None:
    """Warn if the rows cannot support these levels, or else if one is clearly off somewhere."""
    taus = read_taus(asked, fitted)
    size = scatter(fitted).law.size
    if (tail := np.minimum(taus, 1 - taus).min()) * (size + 1) < 1 - 1e-9:
        warn(
            CalibrationWarning(
                f"The {_percent(taus[np.abs(taus - 0.5).argmax()])} quantile needs at least "
                f"{np.ceil(1 / tail - 1 - 1e-9):,.0f} independent rows, and this fit has about "
                f"{size:,.0f}, so it lies too near the centre. Ask for levels between "
                f"{1 / (size + 1):.2g} and 1 − {1 / (size + 1):.2g}, or use more rows."
            )
        )
        return
    found = calibration(fitted, asked)
    worst = min(found.parts, key=lambda part: part.chance.min())
    if found.is_off(worst).any():
        level = worst.chance.argmin()
        warn(
            CalibrationWarning(
                f"The predicted quantiles are off their levels: {_place(fitted, worst)}, "
                f"{worst.below[level]:.0%} of the held-out rows lie below the "
                f"{_percent(taus[level])} quantile. {_remedy(fitted, asked, taus[level])}; "
                "plots.calibration shows the whole check."
            )
        )


def bounds_note(fitted: Fit, quantiles: Array) -> str | None:
    """Offer bounds, if these quantiles are negative although the response never is."""
    data = fitted.data
    if data.y.min() < 0 or not (quantiles < -data.rounding).any():
        return None
    return (
        f"{data.y_name!r} is never negative, but some predicted quantiles are. If it cannot be, "
        "fit with bounds=(0, None)."
    )


def _percent(tau: float) -> str:
    return f"{100 * tau:.6g}%"


def _place(fitted: Fit, part: Part) -> str:
    data = fitted.data
    if part.source is None:
        return "in all"
    name = repr(data.u_name) if part.source == "index" else "the fitted value"
    is_date = part.source == "index" and data.dated
    low, high = (show_value(end, is_date) for end in (part.low, part.high))
    return f"where {name} is {low}" if low == high else f"where {name} is from {low} to {high}"


def _remedy(fitted: Fit, asked: Array | None, tau: float) -> str:
    """Name the next more flexible model."""
    settings = fitted.settings
    if fitted.is_by_level:
        if np.abs(fitted.taus - tau).min() > 1e-9:
            return "Fit that level itself, with loss=CompositeQuantile(taus=[...])"
        if settings.slopes == "shrunk":
            return 'Try slopes="separate", or a curve for a column that is now linear'
        return "Try a curve for a column that is now linear, or fewer columns"
    if len(getattr(settings.loss, "taus", ())) == 1:
        return (
            "All are placed by the one fitted level, so fit with CompositeQuantile() and "
            'spread="auto", or with fewer columns or a stronger penalty'
        )
    if settings.spread is None:
        own = " give taus, which takes held-out errors, or" * (asked is None)
        return f'To mend that,{own} fit with spread="auto"'
    return 'Fit with slopes="shrunk", or with a curve for a column that is now linear'
