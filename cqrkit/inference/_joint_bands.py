"""Bands for the effects of a joint fit, from the covariance of its coefficients.

They are centred on a fit with weaker penalties, and without shapes or the effects' cvxpy parts.
With ``H`` the loss's curvature, ``S`` that penalty and ``M`` the covariance of the scores, that is

    (H + S)⁻¹ (M + φ S) (H + S)⁻¹.

The part with ``M`` is the sampling variance. The part with ``S`` is the mean square of the
smoothing bias, if the effects are as rough as their penalties suppose. So the bands hold their
level on average along each curve (Wahba 1983).
"""

from collections.abc import Sequence

import numpy as np

from ..effects._design import Term, basis_of
from ..model._automatic import common_fit
from ..model._by_level import Shrunk
from ..model._fitted import Fitted, per_fit
from ..model._readings import Reading, averaging
from ..support._algebra import smoothing_bias
from ..support._stats import Array
from . import _iid
from ._chosen import chosen_data, is_robust, kept
from ._groups import group_terms
from ._intervals import unshrunk_beta
from ._levels import shrunk_posterior
from ._residuals import errors
from ._results import Posterior
from ._row_scores import row_scores
from ._tube import band_multiplier, path_length

_GRID_STEPS = 4  # points at which a simultaneous band's path is measured, for each coefficient


@per_fit
def posterior(fitted: Fitted) -> Posterior:
    """Give the covariance of the coefficients of the effects that are left in the model."""
    if isinstance(fitted, Shrunk):
        return shrunk_posterior(fitted)
    data = chosen_data(fitted)
    scores = row_scores(fitted) if is_robust(fitted) else None
    smoother = fitted.smoother.for_bands(data)
    fit = smoother.penalised_fit(data, None if scores is None else scores.curvature)
    # The baseline is the mean of the levels, which errs a little otherwise than the other effects.
    if scores is None:
        factors = _iid.uncertainty(fitted).factors
        meat = factors.r2 * fit.gram
        with_levels = np.zeros(len(meat))
        of_levels = (factors.r1 - factors.r2) / data.n
    else:
        meat = fit.matrix.score_covariance(scores.score, data.counts, data.clusters)
        if fitted.effects.random:
            by_cluster, by_group = group_terms(fitted, fit, np.eye(len(meat)))
            meat += by_group.T @ by_group
            if data.clusters is not None:
                sums = fit.matrix.cluster_sums(data.counts * scores.score, data.clusters)
                meat += by_cluster.T @ by_cluster + sums.T @ by_cluster + by_cluster.T @ sums
        together: Array = scores.level_score / data.n
        if data.clusters is not None:
            together = np.bincount(data.clusters, data.counts * together)[data.clusters]
        with_levels = fit.matrix.transposed_times(data.counts * scores.score * together)
        of_levels = float(data.counts @ (scores.level_score * together) / data.n)

    bias = smoothing_bias(fit.inverse, fit.gram, meat, fit.penalty, fit.design.places)
    readout = fit.design.to_user(data) @ fit.inverse
    intercept = fit.design.intercept(data)
    crossed = np.outer(intercept, readout @ with_levels + of_levels / 2 * intercept)
    covariance = readout @ (meat + bias) @ readout.T + crossed + crossed.T
    df = data.n_clusters - 1 if data.n_clusters else data.n - np.vdot(fit.inverse, fit.gram)
    df = min([df, *(own.stop - own.start - 1 for own in fit.design.group_places.values())])
    settings = fitted.settings.plain()
    centre = smoother.free_fit(fitted.curve_data(), settings.loss, settings.choice)
    return Posterior(centre, fit.design, covariance, max(float(df), 1.0))


def joint_limits(
    fitted: Fitted, reading: Reading, values: Sequence[Array], level: float, simultaneous: bool
) -> tuple[Array, Array]:
    """Give the limits of a reading, at some values of its columns. A dropped curve counts as 0."""
    known, names = posterior(fitted), fitted.effects.names
    design, left = known.design, known.design.effects.names
    wanted = reading.weights | reading.averaged
    places = {place: left.index(names[place]) for place in wanted if names[place] in left}
    every = np.arange(len(known.covariance))
    of_effects = [every[design.places[own]] for own in places.values()]
    linear = np.empty(0) if reading.linear is None else reading.linear[kept(fitted)]
    used = np.concatenate([*of_effects, design.size + np.arange(len(linear))])
    covariance = known.covariance[np.ix_(used, used)]

    means = {}
    for place in reading.averaged.keys() & places.keys():
        rows, shares = averaging(fitted.curves, place)
        term = design.terms[places[place]]
        means[place] = shares @ basis_of(term.effect, rows) @ term.to_basis

    def columns_at(points: Sequence[Array]) -> Array:
        def block(place: int, term: Term) -> Array:
            if place in means:
                return np.tile(means[place], (len(points[0]), 1))
            return term.columns(points, reading.derivative)

        blocks = [
            wanted[place] * block(place, design.terms[own])
            for place, own in places.items()
            if design.terms[own].size
        ]
        return np.hstack([*blocks, np.tile(linear, (len(points[0]), 1))])

    length = None
    if simultaneous:
        size = max([1, *(design.terms[own].size for own in places.values())])
        along = columns_at(fitted.curves.shown_points(reading.place, _GRID_STEPS * size))
        carried = along @ covariance
        length = path_length((carried * along).sum(axis=1), (carried[1:] * along[:-1]).sum(axis=1))
    columns = columns_at(values)
    variance = np.maximum(((columns @ covariance) * columns).sum(axis=1), 0)
    if is_robust(fitted) and not reading.derivative:
        # An effect that rests on ties moves by a step over its multiplier's range.
        by = fitted.curves.columns_of(reading.place)[1]
        variance += (
            errors(common_fit(fitted)).ties.variance / (1.0 if by is None else np.ptp(by)) ** 2
        )
    half = band_multiplier(level, known.df, length) * np.sqrt(variance)
    middle = reading.at(known.centre, unshrunk_beta(fitted), values, places)
    return middle - half, middle + half
