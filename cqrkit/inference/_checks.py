"""Check a fit's data against what its intervals assume, and say which p-values fail."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr, ndtri

from ..data import Data
from ..model._additive import AdditiveFit
from ..model._fit import Fit, per_fit, per_whole_fit
from ..solvers._regression import RegressionSolver
from ..solvers._solver import SolveStats
from ..support._stats import Array, location_scale, mean_sd, quantile
from ._errors import errors, is_robust
from ._intervals import identifying_shift, standard_errors
from ._sandwich import sandwich

FEW_CLUSTERS = 15

_UNEQUAL = 1.5  # the ratio of spreads from which it is worth a note
_MOST_MOVE = 0.5  # standard errors, by which constraints on the curves may move a coefficient
_MOST_TIE_SHARE = 0.25  # of a variance, beyond which a p-value measures the ties
_MOST_SHARED = 0.05  # the correlation of neighbours' scores; a variance errs by twice as much
_FEWEST_VALUES = 30
_CLEAR = 2.5  # standard errors, if only one order of the rows is examined
_TAILS = 0.2  # the share of the residuals, the largest, whose signs show skewness
_LOPSIDED = 0.2  # the excess of one sign among those, from which it is worth a note
_MOST_LINEAR = 10  # linear columns that are tried as the time within a group
_NOISE = 20_000  # draws of errors, from which a correlation is known to 0.007
_LEAST = 0.1  # a correlation that is worth a note
_CLOSE = 0.17  # the share of the errors that a curve takes up when it follows nearly every row
_NEIGHBOURS = 31  # index values, over which such a curve is averaged


def findings(fitted: Fit) -> dict[str, float | None]:
    """The size of what each check found in the residuals, or None if it found nothing."""
    serial = serial_correlation(fitted)
    return {
        "spread_ratio": spread_ratio(fitted),
        "serial_correlation": None if serial is None else serial.correlation,
        "tied_share": errors(fitted).ties.share or None,
    }


def has_noisy_stretch(fitted: Fit) -> bool:
    """Whether the intervals are robust, and the errors' spread clearly changes along the index."""
    if not is_robust(fitted) or spread_ratio(fitted) is None:
        return False
    return repr(fitted.data.u_name) in errors(fitted).sources


def spread_ratio(fitted: Fit) -> float | None:
    """A large spread over a small one, if the errors' spread is clearly unequal."""
    found = errors(fitted)
    low, high = quantile(found.spread, [0.025, 0.975], fitted.data.counts)
    return float(high / low) if found.sources and high > _UNEQUAL * low else None


def far_from_zero(fitted: Fit) -> list[str]:
    """Name the kept columns that make the baseline an extrapolation."""
    data = fitted.data
    used = np.r_[fitted.live_curves[1:], fitted.beta != 0]
    columns = zip(data.x_names + data.z_names, [*data.x.T, *data.z.T], used, strict=True)
    return [
        name
        for name, column, is_used in columns
        if is_used and max(column.min(), -column.max()) > 2 * mean_sd(column, data.weights)[1]
    ]


def _only_identify(fitted: Fit) -> bool:
    """Whether the constraints are equalities that do no more than identify collinear columns."""
    if (fixed := fitted.data.fixed) is None or not fitted.kept.any():
        return False
    problem = fitted.profile.regression
    built = problem.user.build(problem.layout.views(problem.layout.variables())[0])[0]
    if sum(each.size for each in built) > len(fixed):
        return False
    fixed = fixed[:, fitted.kept]
    return bool(np.abs(fixed @ identifying_shift(fitted)).max() <= 1e-6 * np.abs(fixed).max())


@per_fit
def constraints_bind(fitted: Fit) -> bool:
    """Whether the refit on the kept columns breaks the constraints when it is let off them."""
    if fitted.settings.beta_constraints is None or not fitted.data.z_names:
        return False
    if len(fitted.parts) > 1:
        return any(map(constraints_bind, fitted.parts))
    if _only_identify(fitted):
        return False
    problem, choice = fitted.profile.regression, fitted.settings.plain().choice
    free = RegressionSolver(
        problem.on_columns(fitted.kept), fitted.data.rounding, choice, SolveStats()
    )
    beta = np.zeros(len(fitted.beta))
    intercepts, beta[fitted.kept] = free.solve()
    return not problem.user.hold({"intercepts": intercepts, "beta": beta})


@per_fit
def moved_by_curves(fitted: Fit) -> Array:
    """Tell which coefficients the curves' shapes or constraints have moved, in an additive fit."""
    if len(fitted.parts) > 1:
        return np.any(list(map(moved_by_curves, fitted.parts)), axis=0)
    kept, settings, effects = fitted.kept, fitted.settings, fitted.effects
    moved = np.zeros(len(kept), bool)
    constrained = settings.curve_constraints or settings.row_constraints or effects.uses_cvxpy
    if not (isinstance(fitted, AdditiveFit) and kept.any() and (constrained or effects.shapes)):
        return moved
    solution = fitted.solution
    free = (
        solution.shares
        @ fitted.unconstrained(solution, solution.smoothness).level_coef[: len(solution.shares)]
    )
    allowed = _MOST_MOVE * standard_errors(fitted)[kept] + fitted.data.rounding
    moved[kept] = np.abs(free - solution.beta) > allowed
    return moved & ~fitted.shrunk_columns & (not constraints_bind(fitted))


@per_fit
def unsound(fitted: Fit) -> dict[str, Array]:
    """Find, for each cause that applies, a mask of the coefficients whose p-values it spoils.

    ``cov_type="iid"`` gives its formula's numbers whatever the data say, so it has none.
    """
    data = fitted.data
    active = fitted.kept
    if not (is_robust(fitted) and active.any()):
        return {}
    tied, shared, lone = np.zeros((3, len(active)), bool)
    for part in filter(lambda part: part.kept.any(), fitted.parts):
        known = sandwich(part)
        lone[part.kept] |= known.lone
        tied[part.kept] |= known.tie_variance > _MOST_TIE_SHARE * known.covariance.diagonal()
    if data.clusters is None and (serial := serial_correlation(fitted)):
        design = fitted.profile.design[:, active]
        least = max(_MOST_SHARED / serial.correlation, 2 / np.sqrt(serial.order.count))
        shared[active] = [serial.order.correlation(data, column) > least for column in design.T]
    causes = {
        "ties": tied,
        "correlation": shared,
        "shrinkage": fitted.shrunk_columns,
        "constraints": active & constraints_bind(fitted),
        "lone clusters": lone & (data.n_clusters >= 5),
        "curve constraints": moved_by_curves(fitted),
        "few clusters": active & (0 < data.n_clusters < 5),
    }
    return {cause: mask for cause, mask in causes.items() if mask.any()}


@dataclass(frozen=True)
class _Order:
    """The rows in the order of one column, within any groups. Tied rows share a cell."""

    column: str
    within: str | None  # the column that names the groups
    curves: list[str]  # the effects that can follow the errors in this order
    cells: Array  # of each row
    is_next: Array  # whether each cell but the first follows on from the one before

    @cached_property
    def count(self) -> int:
        """The number of pairs of neighbours, and one."""
        return int(self.is_next.sum()) + 1

    def correlation(self, data: Data, values: Array) -> float:
        """Correlate the sums of some values in each cell with those in the next."""
        weights = data.counts
        centred = values - np.average(values, weights=weights)
        sums = np.bincount(self.cells, weights * centred) / np.sqrt(
            np.bincount(self.cells, weights**2)
        )
        pairs = (sums[1:] * sums[:-1]) @ self.is_next * len(sums) / self.count
        return float(pairs / (sums @ sums)) if sums.any() else 0.0

    def detail(self, values: Array) -> Array:
        """Take a moving average in this order out of the rows' values."""
        means = np.bincount(self.cells, values) / np.bincount(self.cells)
        series = np.split(means, np.flatnonzero(~self.is_next) + 1)
        series = [each - np.linspace(each[0], each[-1], len(each)) for each in series]
        details = [each - uniform_filter1d(each, _NEIGHBOURS, mode="nearest") for each in series]
        return np.concatenate(details)[self.cells]


def _orders(fitted: Fit) -> Iterator[_Order]:
    """Yield the orders along each curve's column: of all the rows, and within each grouping."""
    data, effects = fitted.data, fitted.effects
    columns = data.columns | dict(zip(data.further_names, data.further.T, strict=True))
    of_curves = sorted({column for effect in effects.values() for column in effect.periods})
    groups = {
        str(effects[name].columns[0]): fitted.columns_of(name)[0][0] for name in effects.random
    }
    linear = [name for name in sorted(data.z_names)[:_MOST_LINEAR] if name not in of_curves]
    # Each grouping's name, its labels, the columns that may be its time, and its curves' `by`.
    groupings: list[tuple[str | None, Array, list[str], list[str | None]]] = [
        (None, np.zeros(len(data.y)), of_curves, [None])
    ]
    groupings += [(name, groups[name], of_curves + linear, []) for name in sorted(groups)]
    for factor, levels in sorted(fitted.origin.factors.items()):
        dummies = [name for name in next(iter(levels.values())) if name in columns]
        if dummies and factor not in groups:
            labels = np.sqrt(2 + np.arange(len(dummies))) @ [columns[name] for name in dummies]
            groupings.append((factor, labels, of_curves, [None, *dummies]))
    for within, labels, names, by in groupings:
        for name in names:
            keys = np.array([columns[name], labels])
            order = np.lexsort(keys)
            changes = np.diff(keys[:, order], prepend=np.nan) != 0
            cells = np.empty(len(order), int)
            cells[order] = np.cumsum(starts := changes.any(axis=0)) - 1
            curves = [key for key, own in effects.items() if name in own.periods and own.by in by]
            yield _Order(name, within, curves, cells, ~changes[1, starts][1:])


@dataclass(frozen=True)
class Serial:
    """A clear correlation between neighbours.

    If a curve follows nearly every row, it hides that from its own residuals. It is then that
    of a smoother fit's residuals, and ``ambiguous``: fine detail in the curve would give it too.
    """

    correlation: float
    ambiguous: bool
    order: _Order


@per_fit
def _of_noise(fitted: Fit) -> Array:
    """Some draws of the residuals that independent errors would leave, as (draws, n).

    A group's slope makes neighbours disagree by an amount that has no simple formula.
    """
    part, rows = fitted.parts[len(fitted.parts) // 2], len(fitted.data.y)
    assert isinstance(part, AdditiveFit)
    noise = np.random.default_rng(0).normal(size=(1 + _NOISE // rows, rows))
    return part.least_squares_residuals(noise[:, np.argsort(fitted.data.row_order)].T).T


def is_skewed(fitted: Fit) -> bool:
    """Whether the largest residuals lie clearly more on one side of the median: a sign test."""
    counts = fitted.data.counts
    distances = fitted.residuals - quantile(fitted.residuals, 0.5, counts)
    limit = max(float(quantile(np.abs(distances), 1 - _TAILS, counts)), fitted.data.rounding)
    above, below = counts @ (distances >= limit), counts @ (distances <= -limit)
    return bool(
        abs(above - below) > max(_CLEAR * np.sqrt(above + below), _LOPSIDED * (above + below))
    )


@per_whole_fit
def serial_correlation(fitted: Fit) -> Serial | None:
    """Find the order of the rows in which neighbours are most clearly correlated, if any are."""
    data, effects, own, leverage = fitted.data, fitted.effects, fitted.unrefined, fitted.leverage
    orders = [order for order in _orders(fitted) if order.count >= _FEWEST_VALUES]
    if not orders or errors(fitted).exact:
        return None
    edf = fitted.edf or dict.fromkeys(effects, 1.0)
    total, whole = data.counts @ leverage.curves, np.nansum(list(edf.values())) or 1.0
    clear = -ndtri(ndtr(-_CLEAR) / len(orders))

    found = []
    for order in orders:
        # A fit takes the same amount from neighbours, which makes their residuals disagree.
        if order.within is None:
            along = [name for name, effect in effects.items() if order.column in effect.periods]
            share = np.nansum([edf[name] for name in order.curves or along]) / whole
            taken = (2 - leverage.sharpness) * total * share / order.count
        else:
            taken = total / (len(order.is_next) + 1)
        residuals = own.residuals if (central := errors(fitted).central) is None else central
        is_close = taken > _CLOSE and bool(order.within is None or order.curves)
        if is_close:
            if order.count < len(data.y) / 2:  # many rows to a value can bear a close fit
                continue
            for name in (name for name in order.curves if len(effects[name].columns) == 1):
                columns, by = fitted.columns_of(name)
                residuals = residuals + order.detail(
                    own.value(name, columns) * (1 if by is None else by)
                )
        standardised = residuals / errors(fitted).spread
        centre, scale = location_scale(standardised, data.counts)
        limit = 2.5 * scale
        if not is_close and order.within is not None and effects.random:
            limit = scale  # a gross error does not push its group's other rows, as noise would
            noise = np.clip(_of_noise(fitted) / _of_noise(fitted).std(), -1, 1)
            expected = float(np.mean([order.correlation(data, each) for each in noise]))
        else:
            expected = 0.0 if is_close else -taken / max(1 - taken, 0.5)
        correlation = order.correlation(data, np.clip(standardised - centre, -limit, limit))
        correlation -= expected
        if correlation >= max(_LEAST, clear / np.sqrt(order.count)):
            found.append(Serial(min(correlation, 0.99), is_close, order))
    return max(found, key=lambda each: each.correlation * each.order.count**0.5, default=None)
