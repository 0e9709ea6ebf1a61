"""Check a fit's data against what its intervals assume, and say which p-values fail."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..data import Data
from ..model._fitted import Fitted, per_fit
from ..support._stats import Array, location_scale, quantile
from ._chosen import (
    chosen_data,
    identifying_shift,
    is_robust,
    kept,
    refit_design,
    solve_plainly,
    unconstrained,
)
from ._intervals import standard_errors
from ._residuals import errors, leverage, unrefined
from ._sandwich import sandwich

FEW_CLUSTERS = 15

_UNEQUAL = 1.5  # the ratio of spreads from which it is worth a note
_MOST_MOVE = 0.5  # standard errors, by which constraints on the curves may move a coefficient
_MOST_TIE_SHARE = 0.25  # of a variance, beyond which a p-value measures the ties
_MOST_SHARED = 0.05  # the correlation of neighbours' scores; a variance errs by twice as much
_FEWEST_VALUES = 30
_CLEAR = 2.5  # standard errors
_LEAST = 0.1  # a correlation that is worth a note
_CLOSE = 0.17  # the share of the errors that a curve takes up when it follows nearly every row
_NEIGHBOURS = 31  # index values, over which such a curve is averaged


def findings(fitted: Fitted) -> dict[str, float | None]:
    """Give the size of what each check found in the residuals, or None if it found nothing."""
    serial = serial_correlation(fitted)
    return {
        "spread_ratio": spread_ratio(fitted),
        "serial_correlation": None if serial is None else serial.correlation,
        "tied_share": errors(fitted).ties.share or None,
    }


def has_noisy_stretch(fitted: Fitted) -> bool:
    """Whether the intervals are robust, and the errors' spread clearly changes along the index."""
    if not is_robust(fitted) or spread_ratio(fitted) is None:
        return False
    return repr(fitted.data.u_name) in errors(fitted).sources


def spread_ratio(fitted: Fitted) -> float | None:
    """Give a large spread over a small one, if the errors' spread is clearly unequal."""
    found = errors(fitted)
    low, high = quantile(found.spread, [0.025, 0.975], fitted.data.counts)
    return float(high / low) if found.sources and high > _UNEQUAL * low else None


@per_fit
def shrunk(fitted: Fitted) -> Array:
    """Tell on which kept columns the penalty still pulls."""
    selection = fitted.linear.selection
    if selection is None:
        return np.zeros(len(fitted.beta), bool)
    return selection.account.shrunk


def _only_identify(fitted: Fitted) -> bool:
    """Whether the constraints are equalities that do no more than identify collinear columns."""
    fixed, refit = fitted.data.fixed, fitted.linear.refit
    if fixed is None or refit is None or not kept(fitted).any():
        return False
    problem = refit.stage.regression
    built = problem.user.build(problem.layout.views(problem.layout.variables())[0])[0]
    if sum(each.size for each in built) > len(fixed):
        return False
    fixed = fixed[:, kept(fitted)]
    return bool(np.abs(fixed @ identifying_shift(fitted)).max() <= 1e-6 * np.abs(fixed).max())


@per_fit
def constraints_bind(fitted: Fitted) -> bool:
    """Whether the refit on the kept columns breaks the constraints when it is let off them."""
    if fitted.settings.beta_constraints is None or fitted.linear.refit is None:
        return False
    if _only_identify(fitted):
        return False
    columns = kept(fitted)
    beta = np.zeros(len(fitted.beta))
    intercepts, beta[columns] = solve_plainly(fitted, unconstrained(fitted, columns))
    user = fitted.linear.refit.stage.regression.user
    return not user.hold({"intercepts": intercepts, "beta": beta})


@per_fit
def moved_by_curves(fitted: Fitted) -> Array:
    """Tell which coefficients the curves' shapes or constraints have moved, in a joint fit."""
    active = kept(fitted)
    moved = np.zeros(len(active), bool)
    settings, effects = fitted.settings, fitted.effects
    constrained = settings.curve_constraints or settings.row_constraints or effects.uses_cvxpy
    if not (settings.is_joint and active.any() and (constrained or effects.named_shapes)):
        return moved
    free = fitted.smoother.free_fit(chosen_data(fitted), settings.loss, settings.plain().choice)
    allowed = _MOST_MOVE * standard_errors(fitted)[active] + fitted.data.rounding
    moved[active] = np.abs(free.beta - fitted.beta[active]) > allowed
    return moved & ~shrunk(fitted) & (not constraints_bind(fitted))


@per_fit
def unsound(fitted: Fitted) -> dict[str, Array]:
    """Give, for each cause that applies, a mask of the coefficients whose p-values it spoils.

    ``cov_type="iid"`` gives its formula's numbers whatever the data say, so it has none.
    """
    data = fitted.data
    active = kept(fitted)
    if not (is_robust(fitted) and active.any()):
        return {}
    tied, shared, lone = np.zeros((3, len(active)), bool)
    known = sandwich(fitted)
    lone[active] = known.lone
    tied[active] = known.tie_variance > _MOST_TIE_SHARE * known.covariance.diagonal()
    if data.clusters is None and (serial := serial_correlation(fitted)):
        of_columns = [neighbour_correlation(data, column) for column in refit_design(fitted).T]
        least = max(_MOST_SHARED / serial.correlation, 2 / np.sqrt(len(data.distinct)))
        shared[active] = np.greater(of_columns, least)
    causes = {
        "ties": tied,
        "correlation": shared,
        "shrinkage": shrunk(fitted),
        "constraints": active & constraints_bind(fitted),
        "lone clusters": lone & (data.n_clusters >= 5),
        "curve constraints": moved_by_curves(fitted),
        "few clusters": active & (0 < data.n_clusters < 5),
    }
    return {cause: mask for cause, mask in causes.items() if mask.any()}


@dataclass(frozen=True)
class Serial:
    """A clear correlation between neighbours.

    If the curves follow nearly every row, they hide it from their own residuals. It is then that
    of a smoother fit's residuals, and ``ambiguous``: fine detail in the curves would give it too.
    """

    correlation: float
    ambiguous: bool


@per_fit
def serial_correlation(fitted: Fitted) -> Serial | None:
    """Give the correlation along the index, if there clearly is one."""
    data = fitted.data
    if not data.has_index or len(data.distinct) < _FEWEST_VALUES or errors(fitted).exact:
        return None
    own = unrefined(fitted)
    pull = leverage(fitted)
    count = len(data.distinct)
    baseline_share = 1 / (1 + len(data.x_names))
    # The baseline takes the same amount from neighbours, which makes their residuals disagree.
    taken = (2 - pull.sharpness) * (data.counts @ pull.curves) * baseline_share / count
    central = errors(fitted).central
    residuals = own.residuals if central is None else central
    correlation = _of_residuals(fitted, residuals) + taken / max(1 - taken, 0.5)
    if taken > _CLOSE:
        if count < len(data.y) / 2:  # many rows to an index value can bear a close fit
            return None
        baseline = own.curves.values_at(data.distinct)[:, 0]
        trend = np.linspace(baseline[0], baseline[-1], count)
        detail = baseline - trend - uniform_filter1d(baseline - trend, _NEIGHBOURS, mode="nearest")
        correlation = _of_residuals(fitted, residuals + detail[_places(data)])
    if correlation < max(_LEAST, _CLEAR / np.sqrt(count)):
        return None
    return Serial(min(correlation, 0.99), taken > _CLOSE)


def _of_residuals(fitted: Fitted, residuals: Array) -> float:
    standardised = residuals / errors(fitted).spread
    centre, scale = location_scale(standardised, fitted.data.counts)
    return neighbour_correlation(
        fitted.data, np.clip(standardised - centre, -2.5 * scale, 2.5 * scale)
    )


def neighbour_correlation(data: Data, values: Array) -> float:
    """Correlate the sums of some values at each index value with those at the next."""
    places = _places(data)
    weights = data.counts
    centred = values - np.average(values, weights=weights)
    sums = np.bincount(places, weights * centred) / np.sqrt(np.bincount(places, weights**2))
    return float(sums[1:] @ sums[:-1] / (sums @ sums)) if sums.any() else 0.0


def _places(data: Data) -> Array:
    return data.distinct.searchsorted(data.u)
