"""Choose the penalties of a least-squares fit by Bayesian model averaging.

Each kind of prior, at each variance, gives a fit and a marginal likelihood. The mean of those fits,
weighted by their likelihoods, is steadier than the best one alone. It is also a penalised fit
itself. With ``G`` the cross-products and ``S_m`` each penalty, it has the penalty ``S`` for which

    (G + S)⁻¹ = Σ_m p_m (G + S_m)⁻¹.

So the average is the solution of one convex problem, which can then take any loss and constraint.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..effects._priors import Prior
from ..support._algebra import noise_ratios, with_ridge
from ..support._stats import Array

LOG_VARIANCE_GRID = np.linspace(0, 1, 24)  # from the least prior variance to the largest
# The next four are variances of a term, over the variance of the mean of all the rows.
FLAT_VARIANCE = 1e-3  # of a term that is taken to be flat
MIN_PRIOR_VARIANCE = 6.0  # of any other; smaller ones would shrink a real but weak curve away
MIN_COORDINATE_VARIANCE = 1e-4  # which keeps the penalty finite
MAX_COORDINATE_VARIANCE = 1e9  # which keeps a coefficient without rows from being undetermined


class Hyperprior(NamedTuple):
    """What is expected of a term before the data are seen."""

    flat_odds: float  # that it is flat
    cost: float  # of a degree of edf, in log likelihood
    largest: float  # variance of the term over the rows, in the response's units


@dataclass(frozen=True)
class Moments:
    """A least-squares problem: ``D'WD``, ``D'Wy``, the sum of the weights, and its noise."""

    gram: Array
    moment: Array
    rows: float
    variance: float  # of an error, if the errors are independent and alike
    meat: Array | None  # the covariance of the moments, unless the errors are so
    squares: Array  # the cross-products by which a term's size is measured


def updated_penalty(
    problem: Moments, penalty: Array, terms: Sequence[tuple[slice, Prior]], hyperprior: Hyperprior
) -> Array:
    """Choose each term's penalty in turn, given the others'.

    A term is its coefficients' place and their prior. Clusters or unequal spread may give a
    term more noise than ``variance`` says, and it is then smoothed more.
    """
    gram = problem.gram
    penalty = penalty.copy()
    inverse = np.linalg.inv(with_ridge(gram + penalty))
    noises = np.full(len(terms), problem.variance)
    if problem.meat is not None:
        places = [place for place, _ in terms]
        noises = np.maximum(noises, noise_ratios(inverse, gram, problem.meat, penalty, places))
    for (place, prior), noise in zip(terms, noises, strict=True):
        if prior.is_fixed:
            continue
        # What the rows say of this term, once the other coefficients are integrated out.
        contrasts, readback = prior.contrasts, prior.readback
        reach = inverse[:, place] @ contrasts.T
        own = contrasts @ reach[place]
        precision = np.linalg.inv(own)
        information = precision - readback @ penalty[place, place] @ readback.T
        moment = precision @ (problem.moment @ reach) / np.sqrt(noise)

        squares = readback @ problem.squares[place, place] @ readback.T / problem.rows
        sizes = np.sum(prior.roots * (squares @ prior.roots), axis=(1, 2))
        roots = prior.roots / np.sqrt(sizes * problem.rows)[:, None, None]
        top = max(hyperprior.largest * problem.rows / noise / MIN_PRIOR_VARIANCE, 25)
        variances = np.r_[FLAT_VARIANCE, MIN_PRIOR_VARIANCE * top**LOG_VARIANCE_GRID]
        mean = _mean_inverse(information, moment, roots, prior.chances, variances, hyperprior)

        unit = problem.rows * squares.trace()
        mean += np.eye(len(mean)) * (MIN_COORDINATE_VARIANCE / unit)
        values, vectors = np.linalg.eigh(np.linalg.inv(mean) - information)
        directions = contrasts.T @ vectors
        penalty[place, place] = (
            directions * np.maximum(values, unit / MAX_COORDINATE_VARIANCE)
        ) @ directions.T
        if values.min() < unit / MAX_COORDINATE_VARIANCE:
            inverse = np.linalg.inv(with_ridge(gram + penalty))
        else:  # only this term's part has changed
            carried = reach @ precision
            inverse = inverse + carried @ (mean - own) @ carried.T
    return penalty


def _mean_inverse(
    information: Array,
    moment: Array,
    roots: Array,
    chances: Array,
    variances: Array,
    hyperprior: Hyperprior,
) -> Array:
    """``Σ_m p_m (G + S_m)⁻¹``. One eigendecomposition serves all the variances of a kind."""
    sizes, rotations = np.linalg.eigh(roots.transpose(0, 2, 1) @ information @ roots)
    directions = roots @ rotations
    # The axes are the kind, the variance and the direction.
    signals = variances[:, None] * np.maximum(sizes, 0)[:, None, :]
    posterior = variances[:, None] / (1 + signals)
    explained = posterior * (moment @ directions)[:, None, :] ** 2
    edf = signals / (1 + signals)
    scores = ((explained - np.log1p(signals)) / 2 - hyperprior.cost * edf).sum(axis=2)
    scores += np.log(chances)[:, None]
    scores[:, 0] += np.log(hyperprior.flat_odds * len(LOG_VARIANCE_GRID))
    shares = np.exp(scores - scores.max())
    weights = np.einsum("kv,kvd->kd", shares / shares.sum(), posterior)
    return ((directions * weights[:, None, :]) @ directions.transpose(0, 2, 1)).sum(axis=0)
