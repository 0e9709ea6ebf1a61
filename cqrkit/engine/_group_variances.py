"""Choose the variances of the random effects, by restricted maximum likelihood.

It is done for the least-squares fit to the scores, with Schall's (1991) iteration: an effect's
variance is the sum of its squared coefficients, over its degrees of freedom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from ..problems._groups import Eliminated
from ..support._algebra import with_ridge
from ..support._stats import Array

_MOST_STEPS = 100
_SETTLED = 1e-3  # the change in a ridge's logarithm, times the groups' mean degrees of freedom
_RIDGES = 1e-8, 1e4  # the least and the most, over what a group's rows say of it
_ABSORBED = 1e-3  # the share of its degrees of freedom that the other terms leave an effect


class GroupVariance(NamedTuple):
    """What was chosen for one random effect, with any multiplier standardised."""

    ridge: float  # the errors' variance over its own
    deviation: float  # its standard deviation
    unseen: float  # the variance that a new group's rows have beyond that of held-out rows
    df: float  # behind that variance


def group_variances(
    fit: Eliminated, penalty: Array, response: Array, noise: float, names: Sequence[str]
) -> tuple[GroupVariance, ...]:
    """Choose them for a response whose errors have the variance ``noise``, from the fit's own.

    ``penalty`` is that of the other coefficients.
    """
    products, groups = fit.products, fit.groups
    sizes = np.array(groups.sizes)
    information = groups.by_effect(products.of_groups.diagonal()) / sizes
    of_design = products.design.transposed_times(products.weights * response)
    of_groups = groups.matrix.T @ (products.weights * response)
    for _ in range(_MOST_STEPS):
        inverse = np.linalg.inv(with_ridge(fit.gram + penalty))
        others = inverse @ (of_design - fit.shifts.T @ of_groups)
        squares = groups.by_effect((fit.inverse @ of_groups - fit.shifts @ others) ** 2)
        freedom = groups.by_effect(fit.freedom(inverse))
        alone = groups.by_effect(fit.freedom(0 * inverse))  # if the other coefficients were known
        if (absorbed := freedom < _ABSORBED * alone / sizes).any():
            raise DataError(
                f"The model's other columns tell all the groups of {names[absorbed.argmax()]!r} "
                "apart, so its variance cannot be estimated; drop it, or them."
            )
        least, most = np.outer(_RIDGES, information)
        ridges = np.maximum(noise * freedom / np.maximum(squares, noise * freedom / most), least)
        if (np.abs(np.log(ridges / fit.groups.ridges)) * alone / sizes).max() < _SETTLED:
            break
        fit = Eliminated(products, groups.with_ridges(ridges))
    variances = noise / ridges
    # A held-out row errs by the part of its group's effect that the other rows leave open. A new
    # group's row errs by the rest too, and by the error of the coefficients that the groups share.
    unseen = variances * alone**2 / freedom / sizes
    columns = ridges, np.sqrt(variances), unseen, np.maximum(sizes * freedom / alone, 1)
    return tuple(GroupVariance(*each) for each in np.transpose(columns).tolist())
