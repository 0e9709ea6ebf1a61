"""The one covariance: a sandwich of the rows' influence and their scores.

For the paper's estimator it is the finite-sample form of Theorem 2.2 of Kai, Li and Zou (2011).
Separate slopes each have their own, and only their mean needs more: how the levels' errors are
correlated. docs/method.md gives the formulas.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..effects._design import LINEAR
from ..model._additive import AdditiveFit
from ..model._fit import Fit, Influence, per_fit, per_whole_fit
from ..model._separate import Stack
from ..problems._blocks import BlockMatrix
from ..support._algebra import pseudo_inverse, summing_by, with_ridge
from ..support._stats import Array
from ..theory._variance import level_covariance
from ._errors import errors, is_robust
from ._row_scores import RowScores, row_scores

_FEWEST_CLUSTERS = 3.5  # in effect, behind one coefficient


class Covariance(NamedTuple):
    """That of some estimates."""

    matrix: Array
    of_groups: list[tuple[Array, float]]  # each random effect's part of it, and that part's df

    @property
    def shared(self) -> Array:
        """The part that all the random effects give together."""
        return sum((part for part, _ in self.of_groups), start=np.zeros(self.matrix.shape))


def covariance(influence: Influence, scores: RowScores) -> Covariance:
    """Add up the squares of the rows' terms, or of the clusters' sums of them.

    A random group's effect adds a term of its own. If the group lies within a cluster, its estimate
    joins that cluster's sum, so the result does not trust the effects to have one variance.
    """
    data, groups, readout = scores.data, influence.groups, np.vstack(influence.readouts)
    counts, ones, size = data.counts, np.ones(len(data.y)), influence.designs[0].shape[1]
    meat = np.zeros((len(readout), len(readout)))
    for draw in scores.scores.transpose(1, 0, 2):
        terms = BlockMatrix.side_by_side(influence.designs, draw[:, : len(influence.designs)])
        if groups is None or data.clusters is None:
            meat += terms.score_covariance(ones, counts, data.clusters)
            continue
        sums, within = terms.sums(summing_by(data.clusters, counts)), groups.clusters >= 0
        own = (groups.weights * groups.estimates[:, None])[within]
        np.add.at(sums[:, :size], groups.clusters[within], own)
        meat += sums.T @ sums

    of_groups = []
    if groups is not None:
        modelled = groups.root @ groups.weights
        meat[:size, :size] += (modelled.T * (groups.clusters < 0)) @ modelled
        for place, df in groups.edf:
            own = modelled[place] @ influence.readouts[0]
            of_groups.append((own.T @ own, df))
    if influence.bias is not None:
        meat += influence.bias(meat)
    return Covariance(readout.T @ meat @ readout, of_groups)


@per_whole_fit
def coefficient_covariance(fitted: Fit) -> tuple[Covariance, float]:
    """That of all an additive fit's coefficients under the bands' penalties, and its df for t."""
    assert isinstance(fitted, AdditiveFit)
    data, scores = fitted.data, row_scores(fitted)
    influence, edf = fitted.coefficient_influence(scores.by_level, for_intervals=True)
    sizes = (own.stop - own.start for own in fitted.solution.design.group_places.values())
    df = min([data.n_clusters - 1 if data.n_clusters else data.n - edf, *(n - 1 for n in sizes)])
    return covariance(influence, scores), max(float(df), 1.0)


@per_whole_fit
def covariance_by_function(fitted: Fit) -> Array:
    """That of each function's share of shrunk slopes, as (m, p, m, p)."""
    assert isinstance(fitted, AdditiveFit)
    design, count = fitted.solution.design, len(fitted.function_shares)
    matrix = coefficient_covariance(fitted)[0].matrix.reshape(count, design.size, count, -1)
    return matrix[:, design.places[LINEAR], :, design.places[LINEAR]]


@dataclass(frozen=True)
class Sandwich:
    """The covariance of the kept linear coefficients, and what it rests on."""

    weights: Array  # (n, kinds, k): each row's influence
    sampling: Covariance
    tie_variance: Array  # (k,): what ties in y add to each variance
    lone: Array  # (k,): whether a coefficient rests on too few clusters to show its error
    lone_variance: Array  # (k,): what raises such a one's variance to that of independent rows

    @property
    def covariance(self) -> Array:
        """The whole of it."""
        return self.sampling.matrix + np.diag(self.tie_variance + self.lone_variance)


@per_fit
def sandwich(fitted: Fit) -> Sandwich:
    """Work it out for a fit of one problem."""
    data, scores = fitted.data, row_scores(fitted)
    influence = fitted.influence(scores.by_level)
    weights, sampling = influence.weights, covariance(influence, scores)
    if isinstance(fitted, AdditiveFit) and fitted.is_by_level:  # with the bias of the shrinkage
        mix = fitted.function_shares
        matrix = np.einsum("m,minj,n->ij", mix, covariance_by_function(fitted), mix)
        sampling = sampling._replace(matrix=matrix)

    ranges = np.ptp(data.z[:, fitted.kept], axis=0)
    lone, added = np.zeros(len(ranges), bool), np.zeros(len(ranges))
    if data.clusters is not None:
        # The residuals of a cluster with its own dummy sum to 0, whatever its errors are.
        kinds = scores.scores[:, 0, : weights.shape[1]]
        products = (kinds.T * data.counts) @ kinds
        squares = np.einsum("ilk,lm,imk->ik", weights, products / (products[0, 0] or 1.0), weights)
        parts = scores.cluster_sums(squares * (scores.multiplicity * scores.variance)[:, None])
        modelled = parts.sum(axis=0)
        lone = modelled**2 < _FEWEST_CLUSTERS * (parts**2).sum(axis=0)
        added = lone * np.maximum(modelled - sampling.matrix.diagonal(), 0)
    ties = errors(fitted).ties.variance if is_robust(fitted) else 0.0
    return Sandwich(weights, sampling, ties / ranges**2, lone, added)


def degrees_of_freedom(fitted: Fit, contrasts: Array) -> tuple[float, float]:
    """Find the degrees of freedom behind the covariance of (m, k) contrasts of kept coefficients.

    The first is for ``V`` and the second for ``H``. Each matches the variance of that estimate to
    a Wishart matrix's, as Satterthwaite's does for one contrast. Few rows in a group, few clusters
    or a noisy density all make them small.
    """
    scores = row_scores(fitted)
    known = sandwich(fitted)
    influence = known.weights[:, 0] @ contrasts.T
    if not scores.variance.any():  # the fit is exact, or the errors' law is taken as known
        return np.inf, np.inf
    of_rows = _for_scores(scores, influence), _for_curvature(scores, influence)
    parts = known.sampling.of_groups
    if not parts:
        return of_rows
    # The groups' variances are estimated too, and each counts by its share of the covariance.
    inverse = pseudo_inverse(contrasts @ known.covariance @ contrasts.T)[0] / len(contrasts)
    shares = np.array([np.vdot(inverse, contrasts @ c @ contrasts.T) for c, _ in parts])
    of_groups = np.sum(shares**2 / [df for _, df in parts])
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
    """Orthonormal columns with the same span."""
    return np.linalg.qr(columns)[0]


@per_fit
def _level_correlation(fitted: Stack) -> Array:
    """That between the levels' scores, summed by cluster."""
    data, products = fitted.data, level_covariance(fitted.taus)
    if data.clusters is not None:
        scores = fitted.taus - (data.y[:, None] < fitted.levels_on(data))
        sums = summing_by(data.clusters, data.counts) @ scores
        products = with_ridge(sums.T @ sums)
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def covariance_of_mean(fitted: Stack, roots: Array, shared: Array) -> Array:
    """That of the levels' mean, from a root of each level's own as (q, ..., k, k).

    ``shared``, as (q, ..., k), is the part of each variance that random effects give. Those move
    all the levels alike.
    """
    roots = np.einsum("k,k...->k...", fitted.shares, roots)
    shared = np.clip(shared, 0, 1)[..., None]
    together, apart = (roots * np.sqrt(shared)).sum(axis=0), roots * np.sqrt(1 - shared)
    correlated = np.tensordot(_level_correlation(fitted), apart, 1)
    return together @ together.swapaxes(-1, -2) + (apart @ correlated.swapaxes(-1, -2)).sum(axis=0)
