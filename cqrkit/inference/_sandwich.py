"""The covariance of the linear coefficients when the errors' law changes from row to row.

It is ``H⁻¹ V H⁻¹``, the finite-sample form of Theorem 2.2 of Kai, Li and Zou (2011). With ``f``
the rows' curvatures and ``D`` the refit's design, ``H = D' f D``. ``V`` adds up the squares of
``ψ_i (d_i − ξ_i)``, by row or by cluster, where ``ξ`` is what the pilot's curves take up of ``D``
when the rows are weighted by ``f``. A joint fit has the sandwich of its one penalised problem.
"""

from dataclasses import dataclass

import numpy as np

from ..model._fitted import Fitted, per_fit
from ..support._algebra import inverse_gram, pseudo_inverse
from ..support._stats import Array
from ._chosen import chosen_data, kept, refit_design
from ._groups import group_terms
from ._residuals import errors
from ._row_scores import RowScores, row_scores

_FEWEST_CLUSTERS = 3.5  # in effect, behind one coefficient


@dataclass(frozen=True)
class Sandwich:
    """The sandwich of the kept coefficients, which err by ``influence' (w ψ)``."""

    influence: Array  # (n, k)
    terms: Array  # (rows or clusters, k): their cross-products are the sampling covariance
    tie_variance: Array  # (k,): what ties in y add to each variance
    lone: Array  # (k,): whether a coefficient rests on too few clusters to show its error
    lone_variance: Array  # (k,): what raises such a one's variance to that of independent rows
    of_groups: list[tuple[Array, float]]  # each random effect's part of it, and that part's df

    @property
    def covariance(self) -> Array:
        """The covariance of the kept coefficients."""
        return self.terms.T @ self.terms + np.diag(self.tie_variance + self.lone_variance)


@per_fit
def sandwich(fitted: Fitted) -> Sandwich:
    """Give each row's influence on the kept coefficients."""
    data = fitted.data
    scores = row_scores(fitted)
    of_groups: list[tuple[Array, float]] = []
    if fitted.settings.is_joint:
        fit = fitted.smoother.penalised_fit(chosen_data(fitted), scores.curvature)
        readout = (fit.design.to_user(chosen_data(fitted))[fit.design.size :] @ fit.inverse).T
        influence = fit.matrix @ readout  # the columns of D (D'fD + S)⁻¹ that belong to β
    else:
        influence = _in_refit(fitted, scores.curvature)
    terms = scores.independent(influence * scores.score[:, None])[1]
    if fitted.effects.random:
        by_cluster, by_group = group_terms(fitted, fit, readout)
        terms = np.vstack([terms + by_cluster if len(by_cluster) else terms, by_group])
        freedom = fit.rows.freedom(fit.inverse)
        for own in fit.design.group_places.values():
            of_groups.append((by_group[own].T @ by_group[own], float(freedom[own] @ freedom[own])))
    ranges = np.ptp(data.z[:, kept(fitted)], axis=0)
    lone = np.zeros(len(ranges), bool)
    added = np.zeros(len(ranges))
    if data.clusters is not None:
        # The residuals of a cluster with its own dummy sum to 0, whatever its errors are.
        parts = scores.cluster_sums(influence**2 * (scores.multiplicity * scores.variance)[:, None])
        modelled = parts.sum(axis=0)
        lone = modelled**2 < _FEWEST_CLUSTERS * (parts**2).sum(axis=0)
        added = lone * np.maximum(modelled - (terms**2).sum(axis=0), 0)
    return Sandwich(
        influence, terms, errors(fitted).ties.variance / ranges**2, lone, added, of_groups
    )


def _in_refit(fitted: Fitted, curvature: Array) -> Array:
    """Give ``(D − ξ) H⁻¹``."""
    design = refit_design(fitted)
    weights = fitted.data.weights * curvature
    if not fitted.data.has_index:
        design = direction = design - weights @ design / weights.sum()
    elif design.shape[1]:
        direction = design - _taken_by_pilot(fitted, design, curvature)
    else:
        direction = design
    return direction @ inverse_gram(design, weights)


def _taken_by_pilot(fitted: Fitted, design: Array, curvature: Array) -> Array:
    """Give ``ξ``. The refit subtracts the pilot, read at the part of ``z`` that ``D`` lacks."""
    data, refit = fitted.data, fitted.linear.refit
    assert refit is not None
    linear_at = None
    if refit.stage.refit == "profile":
        data = data.with_linear(kept(fitted))
        linear_at = data.z - design
    pilot = fitted.smoother.linear_map(
        data, design, fitted.linear.pilot, curvature=curvature, linear_at=linear_at
    )
    return pilot.adjoint


def degrees_of_freedom(fitted: Fitted, contrasts: Array) -> tuple[float, float]:
    """Give the degrees of freedom behind the covariance of (m, k) contrasts of kept coefficients.

    The first is for ``V`` and the second for ``H``. Each matches the variance of that estimate to
    a Wishart matrix's, as Satterthwaite's does for one contrast. Few rows in a group, few clusters
    or a noisy density all make them small.
    """
    scores = row_scores(fitted)
    known = sandwich(fitted)
    influence = known.influence @ contrasts.T
    if not scores.variance.any():
        return np.inf, np.inf
    of_rows = _for_scores(scores, influence), _for_curvature(scores, influence)
    if not known.of_groups:
        return of_rows
    # The groups' variances are estimated too, and each counts by its share of the covariance.
    inverse = pseudo_inverse(contrasts @ known.covariance @ contrasts.T)[0] / len(contrasts)
    shares = np.array([np.vdot(inverse, contrasts @ c @ contrasts.T) for c, _ in known.of_groups])
    of_groups = np.sum(shares**2 / [df for _, df in known.of_groups])
    rest = (1 - shares.sum()) ** 2
    with np.errstate(divide="ignore"):
        return 1 / (rest / of_rows[0] + of_groups), of_rows[1] / rest


def _for_scores(scores: RowScores, influence: Array) -> float:
    count = influence.shape[1]
    weights = scores.data.counts
    whitened = _whiten(influence * np.sqrt(scores.multiplicity * scores.variance)[:, None])
    shares = (whitened**2).sum(axis=1)
    if scores.data.clusters is None:
        noise = (scores.roughness * shares**2 / weights).sum()
        return float(count * (count + 1) / noise) if noise > 0 else np.inf
    noise = (scores.cluster_sums(shares[:, None]) ** 2).sum()
    for column in whitened.T:
        noise += (scores.cluster_sums(whitened * column[:, None]) ** 2).sum()
    return float(min(count * (count + 1) / noise, scores.data.n_clusters - 1))


def _for_curvature(scores: RowScores, influence: Array) -> float:
    whitened = _whiten(influence * np.sqrt(scores.data.weights * scores.curvature)[:, None])
    shares = (whitened**2).sum(axis=1) / influence.shape[1]
    noise = scores.kernel_noise @ shares**2 + scores.model_noise
    # A variance goes as the inverse square of the curvature, and χ²(ν) / ν has variance 2 / ν.
    return float(2 / (4 * noise)) if noise > 0 else np.inf


def _whiten(columns: Array) -> Array:
    """Give orthonormal columns with the same span."""
    return np.linalg.qr(columns)[0]
