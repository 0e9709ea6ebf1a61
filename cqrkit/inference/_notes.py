"""The sentences that go with a fit's intervals: what the data show, and what to do about it."""

import numpy as np

from ..atoms._keywords import keyword
from ..atoms._sums import parts_of
from ..atoms.penalties import ConcavePenalty
from ..model._fit import Fit
from ..model._quantiles import HEAPED
from ..support._arguments import listing
from ..support._stats import Array
from ._bootstrap import Bootstrap
from ._checks import (
    FEW_CLUSTERS,
    constraints_bind,
    moved_by_curves,
    serial_correlation,
    spread_ratio,
    unsound,
)
from ._errors import errors, is_robust
from ._intervals import is_exact

_CENSORED = 0.05  # the share of rows at one end of its range, from which it looks censored
_MOST_SOURCES = 3


def notes(fitted: Fit, bootstrap: Bootstrap | None = None, refitted: bool = False) -> list[str]:
    """Say what the checks found, for the formula's intervals or for a bootstrap's.

    A fit that passes them all has no note. ``refitted`` intervals allow for the selection.
    """
    if is_exact(fitted):
        found: list[str | None] = [
            "The fit is exact, so its standard errors are 0 but for rounding."
        ]
    else:
        checks = [_ties, _few_clusters, _lone_clusters, _moved_by_curves]
        if bootstrap is None or not bootstrap.n_clusters:
            checks += [correlation_note, _weights]
        allowed = is_robust(fitted) or bootstrap is not None
        found = [] if fitted.is_by_level and allowed else [_unequal_spread(fitted, allowed)]
        found += [check(fitted) for check in checks]
    if bootstrap is None and constraints_bind(fitted):
        found.append(
            "The constraints on the coefficients bind, so the asymptotic formula does not apply: "
            "it gives the standard errors of an unconstrained fit. Use bootstrap()."
            + _withheld(fitted, "constraints")
        )
    return [note for note in found if note] + _penalty(fitted, refitted) + _curves(fitted)


def withheld(fitted: Fit, bootstrap: Bootstrap | None = None) -> Array:
    """Tell which coefficients' p-values are known to be unsound."""
    causes = dict(unsound(fitted))
    if bootstrap is not None:
        causes.pop("constraints", None)
        if bootstrap.n_clusters:
            causes.pop("correlation", None)
    return np.any([np.zeros(len(fitted.beta), bool), *causes.values()], axis=0)


def _names(fitted: Fit, columns: Array) -> str:
    return listing(np.array(fitted.data.z_names)[columns].tolist())


def _withheld(fitted: Fit, cause: str) -> str:
    """A sentence on the p-values that a cause spoils, or nothing."""
    columns = unsound(fitted).get(cause)
    return "" if columns is None else f" There is no sound p-value for {_names(fitted, columns)}."


def _unequal_spread(fitted: Fit, allowed: bool) -> str | None:
    if fitted.settings.spread is not None or (ratio := spread_ratio(fitted)) is None:
        return None
    sources = errors(fitted).sources[:_MOST_SOURCES]
    named = " and ".join(filter(None, [", ".join(sources[:-1]), sources[-1]]))
    finding = (
        f"The errors' spread is unequal: it changes with {named}, and is about "
        f"{ratio:.1f} times as large in some rows as in others."
    )
    if not allowed:
        return f'{finding} The intervals and tests do not allow for that; use cov_type="robust".'
    note = (
        f"{finding} The intervals and tests allow for that, but predicted quantiles may not; "
        'spread="auto" models it, and makes the estimates more precise.'
    )
    loss = fitted.settings.loss
    if not (loss.is_check_loss and loss.q > 1):
        return note
    return (
        f"{note} The slopes may differ between the quantile levels too. equal_slopes_test() tests "
        "that, and plots.levels shows it."
    )


def correlation_note(fitted: Fit) -> str | None:
    """The note on correlation between neighbours, unless there is none or clusters cover it."""
    data = fitted.data
    if data.clusters is not None or (serial := serial_correlation(fitted)) is None:
        return None
    order = serial.order
    within = f" within each {order.within!r}" * (order.within is not None)
    finding = (
        f"The residuals are correlated along {order.column!r}{within}: neighbours have a "
        f"correlation of about {serial.correlation:.2f}"
    )
    if serial.ambiguous:
        finding += " around a smoother fit than this one, which follows nearly every row"
    # Blocks must be long enough for the correlation to die away, and many enough to average.
    length = 4 / (1 - serial.correlation) * (order.count / 50) ** (1 / 3)
    blocks = max(int(order.count / length), FEW_CLUSTERS)
    remedy = (
        f"Cut {order.column!r} into about {blocks} blocks of neighbouring rows, and give the blocks"
    )
    if order.within is not None and np.sum(~order.is_next) + 1 >= FEW_CLUSTERS:
        remedy = f"Give {order.within!r}"
    return (
        f"{finding}. That may be detail which the curves miss. If it is not, the curves follow "
        f"noise, the bands are too narrow, and constancy_test finds false trends. {remedy} as "
        "clusters."
    ) + _withheld(fitted, "correlation")


def _ties(fitted: Fit) -> str | None:
    data = fitted.data
    ties = errors(fitted).ties
    if note := _censoring(fitted):
        return note + _withheld(fitted, "ties")
    if not fitted.settings.loss.is_check_loss:
        return None
    if ties.flat or "ties" in unsound(fitted):
        finding = (
            f"Ties in {data.y_name!r} make its quantiles flat. The fit passes through "
            f"{ties.share:.1%} of the rows, and can move only in steps of about {ties.step:.2g}, "
            "so it can miss a smaller effect."
        )
        if is_robust(fitted):
            finding += " The intervals are widened by that step."
        else:
            finding += " The intervals and tests do not allow for that."
    else:
        places = np.unique(data.y, return_inverse=True)[1]
        heaps = np.bincount(places, data.counts)[np.bincount(places) >= 5]
        if (share := heaps.max(initial=0) / data.n) <= HEAPED:
            return None
        finding = (
            f"Ties: {share:.0%} of the rows share one value of {data.y_name!r}, which draws the "
            "fitted quantiles towards it."
        )
    return (
        f"{finding} For counts or rounded values use jitter=True; for a 0/1 response, or for the "
        "mean, fit SquaredError()."
    ) + _withheld(fitted, "ties")


def _censoring(fitted: Fit) -> str | None:
    """The note for a continuous response, many of whose rows lie at its lowest or highest value."""
    data = fitted.data
    values, places, rows = np.unique(data.observed, return_inverse=True, return_counts=True)
    shares = np.bincount(places, data.counts) / data.n
    ends = [j for j in (0, -1) if shares[j] > max(_CENSORED, 5 * shares[1:-1].max(initial=0))]
    if not ends or len(values) < 10 or rows[ends].max() < 5:
        return None
    return (
        f"{data.y_name!r} looks censored: {shares[ends].sum():.0%} of the rows lie at "
        f"{' or '.join(f'{values[j]:g}' for j in ends)}, and none beyond. If so, the slopes are "
        "biased towards 0, since the fit takes those values as exact. A single Quantile that stays "
        "clear of that limit in every row does not have this bias."
    )


def _few_clusters(fitted: Fit) -> str | None:
    if not 0 < (count := fitted.data.n_clusters) < FEW_CLUSTERS:
        return None
    return (
        f"There are only {count} clusters, so the standard errors are rough; they need "
        f"{FEW_CLUSTERS} or more. Use smaller clusters if their errors are independent."
    ) + _withheld(fitted, "few clusters")


def _lone_clusters(fitted: Fit) -> str | None:
    if (columns := unsound(fitted).get("lone clusters")) is None:
        return None
    return (
        f"Only one cluster or a very few determine {_names(fitted, columns)}, so the clusters "
        "cannot show those errors. The standard errors assume independent rows there, and "
        "there is no sound p-value."
    )


def _moved_by_curves(fitted: Fit) -> str | None:
    if not (columns := moved_by_curves(fitted)).any():
        return None
    return (
        f"The shapes or constraints of the curves bind, and move {_names(fitted, columns)} away "
        "from the unconstrained fit. The intervals ignore that bias; check that the constraints "
        "are true, or centre the columns if they bound the baseline."
    ) + _withheld(fitted, "curve constraints")


def _weights(fitted: Fit) -> str | None:
    if fitted.data.clusters is not None or not (fitted.data.given_weights % 1).any():
        return None
    return (
        "The weights count as frequencies. For survey or precision weights these intervals are "
        "too narrow; give clusters, with one for each row if the rows are independent."
    )


def _penalty(fitted: Fit, refitted: bool) -> list[str]:
    if all(part.selection is None for part in fitted.parts):
        return []
    if refitted:
        return [
            "The intervals and p-values allow for the selection. They are those of the refitted "
            "estimates, which have no penalty."
        ]
    out = [
        "These intervals are conditional on the chosen model, so they ignore the chance of a wrong "
        "choice. For intervals that allow for it, use summary(after_selection=True)."
    ]
    sizes, penalty = np.abs(fitted.beta[fitted.beta != 0]), fitted.settings.penalty
    can_fuse = any(
        not isinstance(part, ConcavePenalty) or keyword(part, "on") is not None
        for _, part in parts_of(penalty)
    )
    if can_fuse and len(np.unique(sizes)) < len(sizes):
        out.append(
            "Coefficients that the penalty has fused keep their separate intervals. For one "
            "interval of their shared value, fit the sum of their columns."
        )
    if fitted.shrunk_columns.any():
        lacking = ", so they have no p-value" if "shrinkage" in unsound(fitted) else ""
        out.append(
            f"The penalty shrinks {_names(fitted, fitted.shrunk_columns)}, and the intervals do "
            f"not allow for that bias{lacking}; refit the kept columns without a penalty."
        )
    return out


def _curves(fitted: Fit) -> list[str]:
    settings = fitted.settings
    out = []
    if settings.curve_constraints is not None:
        out.append(
            "The bands ignore the constraints on the curves; bootstrap().bands() keeps them."
        )
    if settings.curve_penalty is not None or fitted.dropped:
        out.append(
            "The bands are conditional on the curves that were kept."
            + " A dropped curve has the band [0, 0]." * bool(fitted.dropped)
        )
        effects = fitted.effects
        passed = [n for n in effects.further if n not in effects.selectable and effects[n].periods]
        if passed and settings.curve_penalty is not None:
            out.append(
                f"The curve penalty acts only on {listing(effects.selectable)}, and not on "
                f"{listing(passed)}."
            )
    return out
