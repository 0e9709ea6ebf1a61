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

_RUNGS = np.linspace(0, 1, 24)  # of the ladder of variances that each kind tries

# The next four are variances of a term, over the variance of the mean of all the rows.
_FLAT = 1e-3  # of a term that is taken to be flat
_FAINTEST = 6.0  # the least of any other; fainter ones would shrink a real but weak curve away
_STIFFEST = 1e-4  # the least of any coordinate, which keeps the penalty finite
_LOOSEST = 1e9  # the most, which keeps a coefficient without rows from being undetermined


class Belief(NamedTuple):
    """What is expected of a term before the data are seen."""

    flat_odds: float  # that it is flat
    cost: float  # of a degree of freedom, in log likelihood
    largest: float  # variance of the term over the rows, in the response's units


@dataclass(frozen=True)
class LeastSquares:
    """A least-squares problem: ``D'WD``, ``D'Wy``, the sum of the weights, and its noise."""

    gram: Array
    moment: Array
    rows: float
    variance: float  # of an error, if the errors are independent and alike
    meat: Array | None  # the covariance of the moments, unless the errors are so


def updated_penalty(
    problem: LeastSquares,
    penalty: Array,
    terms: Sequence[tuple[slice, Prior]],
    belief: Belief,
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

        squares = readback @ gram[place, place] @ readback.T / problem.rows
        sizes = np.sum(prior.roots * (squares @ prior.roots), axis=(1, 2))
        roots = prior.roots / np.sqrt(sizes * problem.rows)[:, None, None]
        top = max(belief.largest * problem.rows / noise / _FAINTEST, 25)
        variances = np.r_[_FLAT, _FAINTEST * top**_RUNGS]
        mean = _mean_inverse(information, moment, roots, prior.chances, variances, belief)

        unit = problem.rows * squares.trace()
        mean += np.eye(len(mean)) * (_STIFFEST / unit)
        values, vectors = np.linalg.eigh(np.linalg.inv(mean) - information)
        directions = contrasts.T @ vectors
        penalty[place, place] = (directions * np.maximum(values, unit / _LOOSEST)) @ directions.T
        if values.min() < unit / _LOOSEST:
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
    belief: Belief,
) -> Array:
    """Give ``Σ_m p_m (G + S_m)⁻¹``. One eigendecomposition serves all the variances of a kind."""
    sizes, rotations = np.linalg.eigh(roots.transpose(0, 2, 1) @ information @ roots)
    directions = roots @ rotations
    # The axes are the kind, the variance and the direction.
    signals = variances[:, None] * np.maximum(sizes, 0)[:, None, :]
    posterior = variances[:, None] / (1 + signals)
    explained = posterior * (moment @ directions)[:, None, :] ** 2
    freedom = signals / (1 + signals)
    scores = ((explained - np.log1p(signals)) / 2 - belief.cost * freedom).sum(axis=2)
    scores += np.log(chances)[:, None]
    scores[:, 0] += np.log(belief.flat_odds * len(_RUNGS))
    shares = np.exp(scores - scores.max())
    weights = np.einsum("kv,kvd->kd", shares / shares.sum(), posterior)
    return ((directions * weights[:, None, :]) @ directions.transpose(0, 2, 1)).sum(axis=0)
