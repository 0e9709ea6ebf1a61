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

from ..model._automatic import common_fit
from ..model._by_level import Shrunk
from ..model._fitted import Fitted, per_fit
from ..support._algebra import noise_ratios
from ..support._stats import Array
from . import _iid
from ._chosen import chosen_data, is_robust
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
        together: Array = scores.level_score / data.n
        if data.clusters is not None:
            together = np.bincount(data.clusters, data.counts * together)[data.clusters]
        with_levels = fit.matrix.transposed_times(data.counts * scores.score * together)
        of_levels = float(data.counts @ (scores.level_score * together) / data.n)

    places = fit.design.places
    bias = np.zeros(meat.shape)
    ratios = noise_ratios(fit.inverse, fit.gram, meat, fit.penalty, places)
    for place, ratio in zip(places, ratios, strict=True):
        bias[place, place] = ratio * fit.penalty[place, place]
    readout = fit.design.to_user(data) @ fit.inverse
    intercept = fit.design.intercept(data)
    crossed = np.outer(intercept, readout @ with_levels + of_levels / 2 * intercept)
    covariance = readout @ (meat + bias) @ readout.T + crossed + crossed.T
    df = data.n_clusters - 1 if data.n_clusters else data.n - np.vdot(fit.inverse, fit.gram)
    settings = fitted.settings.plain()
    centre = smoother.free_fit(fitted.curve_data(), settings.loss, settings.choice)
    return Posterior(centre, fit.design, covariance, max(float(df), 1.0))


def joint_limits(
    fitted: Fitted, place: int, values: Sequence[Array], level: float, simultaneous: bool
) -> tuple[Array, Array]:
    """Give the limits of one effect that is left in the model, at some values of its columns."""
    known = posterior(fitted)
    own = known.design.effects.names.index(fitted.effects.names[place])
    term, coefficients = known.design.terms[own], known.design.places[own]
    covariance = known.covariance[coefficients, coefficients]
    length = None
    if simultaneous:
        along = term.columns(fitted.curves.shown_points(place, _GRID_STEPS * term.size))
        carried = along @ covariance
        length = path_length((carried * along).sum(axis=1), (carried[1:] * along[:-1]).sum(axis=1))
    columns = term.columns(values)
    variance = np.maximum(((columns @ covariance) * columns).sum(axis=1), 0)
    if is_robust(fitted):
        # An effect that rests on ties moves by a step over its multiplier's range.
        by = fitted.curves.columns_of(place)[1]
        variance += (
            errors(common_fit(fitted)).ties.variance / (1.0 if by is None else np.ptp(by)) ** 2
        )
    half = band_multiplier(level, known.df, length) * np.sqrt(variance)
    middle = known.centre.effect_at(own, values)
    return middle - half, middle + half
