"""Choose the penalties of a least-squares fit by averaging over kinds of curve.

Each kind, at each strength, gives a fit and a marginal likelihood. The mean of those fits, weighted
by their likelihoods, is steadier than the best one alone. It is also a penalised fit itself. With
``G`` the cross-products and ``S_m`` each penalty, it has the penalty ``S`` for which

    (G + S)⁻¹ = Σ_m p_m (G + S_m)⁻¹.

So the average is the solution of one convex problem, which can then take any loss and constraint.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...support._stats import Array
from ._design import with_ridge
from ._priors import Kinds

_RUNGS = np.linspace(0, 1, 24)  # of the ladder of variances that each kind tries

# The next four are relative to the variance of the mean of all the rows.
_ABSENT = 1e-3  # the variance of a term that is taken to be flat
_FAINTEST = 6.0  # the least variance of a term that is not flat
_STIFFEST = 1e-4  # the least variance of any coordinate, which keeps the penalty finite
_LOOSEST = 1e9  # the most, which keeps a coefficient without rows from being undetermined


@dataclass(frozen=True)
class Term:
    """Some coefficients that share a penalty, which acts on ``contrasts @ coefficients``."""

    place: slice
    contrasts: Array
    kinds: Kinds

    @cached_property
    def _readback(self) -> Array:
        return np.linalg.solve(self.contrasts @ self.contrasts.T, self.contrasts)

    def own_penalty(self, penalty: Array) -> Array:
        """Give its block of the whole penalty, as a penalty on the contrasts."""
        return self._readback @ penalty[self.place, self.place] @ self._readback.T


class Belief(NamedTuple):
    """What is expected of a term before the data are seen."""

    flat_odds: float  # that it is flat
    cost: float  # of a degree of freedom, in log likelihood
    largest: float  # variance, unless the term's own fit shows a larger one


def updated_penalty(
    gram: Array, moment: Array, penalty: Array, terms: Sequence[Term], rows: float, belief: Belief
) -> Array:
    """Choose each term's penalty in turn, given the others'.

    ``gram`` and ``moment`` are ``D'D`` and ``D'y`` for errors of variance 1, and ``rows`` is the
    sum of the weights in them. The result is the penalty's matrix on all the coefficients.
    """
    penalty = penalty.copy()
    covariance = np.linalg.inv(with_ridge(gram + penalty))
    for term in terms:
        place, contrasts = term.place, term.contrasts
        # What the rows say of this term, once the other coefficients are integrated out.
        reach = covariance[:, place] @ contrasts.T
        own = contrasts @ reach[place]
        precision = np.linalg.inv(own)
        estimate = moment @ reach
        information = precision - term.own_penalty(penalty)
        largest = belief.largest * max(1.0, float(np.mean(estimate**2)))
        ladder = _FAINTEST * max(largest * rows / _FAINTEST, 25) ** _RUNGS
        variances = np.concatenate([[_ABSENT], ladder]) / rows
        mean = _mean_covariance(information, precision @ estimate, term.kinds, variances, belief)

        mean += np.eye(len(mean)) * (_STIFFEST / rows)
        values, vectors = np.linalg.eigh(np.linalg.inv(mean) - information)
        directions = contrasts.T @ vectors
        penalty[place, place] = (directions * np.maximum(values, rows / _LOOSEST)) @ directions.T
        if values.min() < rows / _LOOSEST:
            covariance = np.linalg.inv(with_ridge(gram + penalty))
        else:  # only this term's part has changed
            carried = reach @ precision
            covariance = covariance + carried @ (mean - own) @ carried.T
    return penalty


def _mean_covariance(
    information: Array, moment: Array, kinds: Kinds, variances: Array, belief: Belief
) -> Array:
    """Give ``Σ_m p_m (G + S_m)⁻¹``. One eigendecomposition serves all the variances of a kind."""
    sizes, rotations = np.linalg.eigh(kinds.roots.transpose(0, 2, 1) @ information @ kinds.roots)
    directions = kinds.roots @ rotations
    # The axes are the kind, the variance and the direction.
    signals = variances[:, None] * np.maximum(sizes, 0)[:, None, :]
    posterior = variances[:, None] / (1 + signals)
    explained = posterior * (moment @ directions)[:, None, :] ** 2
    freedom = signals / (1 + signals)
    scores = ((explained - np.log1p(signals)) / 2 - belief.cost * freedom).sum(axis=2)
    scores += kinds.log_chances[:, None]
    scores[:, 0] += np.log(belief.flat_odds * len(_RUNGS))
    chances = np.exp(scores - scores.max())
    weights = np.einsum("kv,kvd->kd", chances / chances.sum(), posterior)
    return ((directions * weights[:, None, :]) @ directions.transpose(0, 2, 1)).sum(axis=0)
