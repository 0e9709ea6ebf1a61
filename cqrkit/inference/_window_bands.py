"""Bands for a kernel fit, centred on a fit whose smoothing bias is small next to its noise.

The robust variance is the finite-sample form of Theorem 2.3 of Kai, Li and Zou (2011), plus what
the error of ``β`` adds: the rows' influence is that of a least-squares fit weighted by their
curvatures.
"""

from dataclasses import dataclass

import numpy as np

from ..model._fitted import Fitted, per_fit
from ..smoothers._curves import Curves
from ..smoothers._smoother import Influence, Smoother
from ..support._stats import Array
from ._checks import has_noisy_stretch
from ._chosen import is_robust, kept
from ._gaps import carried_to
from ._iid import iid_variances
from ._residuals import errors
from ._results import CurveVariances
from ._row_scores import RowScores, row_scores
from ._sandwich import sandwich
from ._tube import band_multiplier, path_length


@dataclass(frozen=True)
class Centre:
    """The centre of the bands and its standard error, on a grid."""

    curves: Curves
    points: Array
    values: Array  # (G, curves kept)
    errors: Array  # (G, curves kept)
    df: Array  # (G, curves kept): for Student's t, since a fit to few rows has long tails
    lengths: list[float]  # of each curve's path


@per_fit
def centre(fitted: Fitted) -> Centre:
    """Fit the centre, and add up the variance that each row and ``β`` give it."""
    settings = fitted.settings.plain()
    noisy = has_noisy_stretch(fitted)
    smoother = fitted.smoother.for_bands(fitted.data, noisy_stretch=noisy)
    local = smoother.fit(fitted.curve_data(), settings.loss, settings.choice)
    variances = (robust_variances if is_robust(fitted) else iid_variances)(fitted, smoother, local)
    own = np.maximum(variances.own, 0)
    lengths = list(map(path_length, own.T, variances.shared.T))
    errors = np.sqrt(own + variances.added)
    return Centre(local, local.points, local.values_at(local.points), errors, variances.df, lengths)


def window_limits(
    fitted: Fitted, level: float, simultaneous: bool, u: Array
) -> tuple[Array, Array]:
    """Give the limits of the kept curves. They are infinite where the centre lacks data."""
    known = centre(fitted)
    multipliers = [
        band_multiplier(level, df, length if simultaneous else None)
        for df, length in zip(known.df.T, known.lengths, strict=True)
    ]
    half = np.transpose(multipliers) * known.errors
    lower, upper = carried_to(fitted, known.points, (known.values - half, known.values + half), u)
    lacking = ~known.curves.supported(u)
    return np.where(lacking, -np.inf, lower), np.where(lacking, np.inf, upper)


@dataclass(frozen=True)
class _Error:
    """The curves' error at one point: a sum of independent terms, less ``moved @`` β's error."""

    place: slice  # the rows, or the clusters, of the terms
    terms: Array  # (m, curves)
    moved: Array  # (curves, k)
    with_beta: Array  # (curves, k): the covariance of the sum with β

    def covariance(self, other: "_Error", of_beta: Array) -> Array:
        """Give each curve's covariance with itself at another point."""
        low, high = max(self.place.start, other.place.start), min(self.place.stop, other.place.stop)
        out = ((self.moved @ of_beta - self.with_beta) * other.moved).sum(axis=1)
        out -= (other.with_beta * self.moved).sum(axis=1)
        if low < high:
            mine = self.terms[low - self.place.start : high - self.place.start]
            theirs = other.terms[low - other.place.start : high - other.place.start]
            out += np.einsum("ij,ij->j", mine, theirs)
        return out


def robust_variances(fitted: Fitted, smoother: Smoother, centre: Curves) -> CurveVariances:
    """Add up the variance that each row, or each cluster, gives the centre of the bands."""
    data = fitted.data
    scores = row_scores(fitted)
    found = errors(fitted)
    beta = sandwich(fitted)
    linear_columns = data.z[:, kept(fitted)]
    of_beta = beta.terms.T @ beta.terms
    own, shared, df = np.empty((3, len(centre.points), 1 + len(centre.data.x_names)))
    last = None
    for g, influence in enumerate(smoother.influences(centre, curvature=scores.curvature)):
        rows = influence.rows
        terms = influence.linear.T * scores.score[rows, None]
        terms[:, 0] += influence.mean * scores.level_score[rows]
        place, terms = scores.independent(terms, rows)
        weights = data.weights[rows] * scores.curvature[rows]
        moved = (influence.linear * weights) @ linear_columns[rows]
        this = _Error(place, terms, moved, terms.T @ beta.terms[place])
        own[g] = this.covariance(this, of_beta)
        shared[g] = this.covariance(last or this, of_beta)
        df[g] = _degrees_of_freedom(scores, influence)
        last = this
    # A varying coefficient that rests on ties moves by a step over the range of its column.
    ranges = np.r_[1.0, np.ptp(centre.data.x, axis=0)]
    return CurveVariances(own, shared[1:], found.ties.variance / ranges**2, df)


def _degrees_of_freedom(scores: RowScores, influence: Influence) -> Array | float:
    """Give those of each curve's variance at one point: the window's spare rows or clusters."""
    data, rows = scores.data, influence.rows
    if data.clusters is None:
        return influence.spare
    parts = influence.linear.T**2 * (scores.multiplicity[rows] * scores.variance[rows])[:, None]
    shares = parts / np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
    # This is Satterthwaite's rule, less what the rows would give by themselves.
    noise = (scores.cluster_sums(shares, rows) ** 2).sum(axis=0) - (shares**2).sum(axis=0)
    return 1 / np.maximum(noise, 1 / min(influence.spare, data.n_clusters - 1))
