"""What random effects add to the uncertainty of the other coefficients, and their own intervals.

An estimate errs by the rows' errors, and by the part of each group's effect that the fit takes for
something else. That second part is large for a column that is constant within the groups.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..effects._design import basis_of
from ..model._fitted import Fitted
from ..problems._groups import Eliminated
from ..smoothers._smoother import PenalisedFit
from ..support._algebra import summing_by
from ..support._stats import MOST_LEVERAGE, Array
from ._chosen import chosen_data


class GroupTerms(NamedTuple):
    """The groups' shares of an error, in the place of scores times influences.

    Attributes
    ----------
    by_cluster : ndarray of shape (clusters, k)
        From the estimated effects of the groups that lie within one cluster. These add to the
        clusters' own terms, so the result does not trust the effects to have one variance.
    by_group : ndarray of shape (groups, k)
        From the standard deviation of any other group.
    """

    by_cluster: Array
    by_group: Array


def group_terms(fitted: Fitted, fit: PenalisedFit, readout: Array) -> GroupTerms:
    """Give the terms of ``readout'`` times the moments of a fit with random effects."""
    rows, data = fit.rows, fitted.data
    assert isinstance(rows, Eliminated)
    pulls = rows.pulls @ readout
    modelled = pulls * rows.groups.for_each_group(fit.deviations)[:, None]
    if data.clusters is None:
        return GroupTerms(modelled[:0], modelled)
    members = rows.groups.matrix.tocoo()
    lowest, highest = np.full((2, len(pulls)), [[data.n_clusters], [-1]])
    np.minimum.at(lowest, members.col, data.clusters[members.row])
    np.maximum.at(highest, members.col, data.clusters[members.row])
    within = lowest == highest
    # An estimated effect is too small by its leverage on the other coefficients, as a residual is.
    leverages = np.einsum("ij,ij->i", rows.pulls @ fit.inverse, rows.shifts)
    estimates = fit.design.groups_to_user(inverse=True) @ fitted.curves.group_effects
    estimates *= within / np.sqrt(1 - np.minimum(leverages, MOST_LEVERAGE))
    sums = summing_by(np.where(within, lowest, 0), estimates)
    sums.resize((data.n_clusters, len(pulls)))
    return GroupTerms(sums @ pulls, modelled * ~within[:, None])


def group_limits(
    fitted: Fitted, place: int, labels: Array, level: float, simultaneous: bool
) -> tuple[Array, Array]:
    """Give Henderson's (1975) intervals for some groups' effects. A new one has their law."""
    data = chosen_data(fitted)
    fit = fitted.smoother.penalised_fit(data, None)
    rows, design = fit.rows, fit.design
    assert isinstance(rows, Eliminated)
    own = design.effects.names.index(fitted.effects.names[place])
    picks = basis_of(design.effects[own], [labels])
    to_user = design.groups_to_user()[design.group_places[own]]
    readout = picks @ to_user
    shifts = readout @ rows.shifts
    variance = rows.inverse.quadratic_forms(readout)
    variance += np.einsum("ij,ij->i", shifts @ fit.inverse, shifts)
    variance *= rows.groups.ridges[0] * fit.deviations[0] ** 2  # the errors' variance
    of_new = to_user[[0]].power(2) @ rows.groups.for_each_group(fit.deviations**2)
    variance = np.where(picks.data > 0, variance, of_new)
    count = to_user.shape[0]
    level = level ** (1 / count) if simultaneous else level
    half = stdtrit(count - 1, (1 + level) / 2) * np.sqrt(variance)
    estimate = fitted.curves.effect_at(place, [labels])
    return estimate - half, estimate + half
